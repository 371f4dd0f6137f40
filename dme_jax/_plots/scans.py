"""A Manhattan and a Q–Q plot, of any number of sites."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import special

from .choices import Canvas, Names, choose
from .curves import escape

SiteValues = Float[np.ndarray, " sites"]
SiteMask = Bool[np.ndarray, " sites"]

FALSE_DISCOVERY_RATE = 0.05
_CELLS = 1200, 400  # Across and up. Of points in one cell, which look alike, only one is drawn.
_SHADES, _SIGNIFICANT = ("0.3", "0.62"), "C3"
_WIDTHS = {"manhattan": 8.25, "qq": 2.75}  # In inches.
_MOST_NAMED = 5
_LONGEST_NAME = 24


class SiteAxis(NamedTuple):
    """Where the sites lie along the axis."""

    x: SiteValues
    shaded: SiteMask  # Whether a site is on every second chromosome.
    label: str
    ticks: dict[float, str] | None = None


def chosen_panels(panels: Names) -> list[str]:
    return [[*_WIDTHS][i] for i in choose("panel", [*_WIDTHS], panels)]


def plot_manhattan(
    site_axis: SiteAxis,
    p: SiteValues,
    q: SiteValues,
    extrapolated: SiteMask,
    names: Sequence[Any],
    inflation: str,
    panels: Names = None,
    ax: Any = None,
) -> Figure:
    """Sites whose `p` is NaN are left out, and those where it is 0 are drawn above the rest.

    `inflation` is the heading of the Q–Q plot.
    """
    chosen = chosen_panels(panels)
    widths = [_WIDTHS[name] for name in chosen]
    canvas = Canvas.of(ax, chosen, (max(sum(widths), 7), 4), width_ratios=widths, sharey=True)
    heights = -np.log10(np.where(p == 0, 1, p))
    heights[p == 0] = 1.05 * np.nanmax(heights) + 1
    order = np.argsort(-heights, kind="stable")[: np.count_nonzero(~np.isnan(p))]
    x, y, hollow = site_axis.x[order], heights[order], extrapolated[order]
    significant = q[order] <= FALSE_DISCOVERY_RATE
    size, top = float(np.clip(8 - 1.5 * np.log10(y.size), 2, 5)), y[0]

    keys: list[Any] = []
    if significant.any():
        label = f"q ≤ {FALSE_DISCOVERY_RATE}: {significant.sum():,} of {y.size:,}"
        keys.append(_legend_handle(label, _SIGNIFICANT, _SIGNIFICANT))
    if hollow.any():
        keys.append(_legend_handle("p extrapolated beyond the simulations", _SHADES[0], "none"))
    for name, axes in zip(chosen, canvas.axes, strict=True):
        if name == "qq":
            _draw_points(axes, _draw_null(axes, y.size), y, 2 * significant, hollow, size)
            axes.set_title(inflation, fontsize="small")
            keys, top = [*keys, axes.collections[-1]], max(top, axes.dataLim.y1)
            continue
        colours = np.where(significant, 2, site_axis.shaded[order])
        _draw_points(axes, x, y, colours, hollow, size)
        _name_peaks(axes, x, y, significant, [names[i] for i in order[:2000]])
        _label_sites(axes, site_axis)
        if significant.any():
            axes.axhline(y[significant].min(), color=_SIGNIFICANT, lw=0.6, ls="--", zorder=1)
    for i, axes in enumerate(canvas.axes):
        axes.set(ylim=(0, 1.1 * top), ylabel="" if i and canvas.is_new else "−log₁₀ p")
        axes.spines[["top", "right"]].set_visible(False)
    canvas.legend(keys, [key.get_label() for key in keys])
    counts = {
        "Left out, with no p-value": p.size - y.size,
        "Drawn at the top, with p = 0": np.count_nonzero(p == 0),
    }
    canvas.caption("  ".join(f"{text}: {count:,}." for text, count in counts.items() if count))
    return canvas.figure


def _legend_handle(label: str, edge: str, face: str) -> Line2D:
    return Line2D([], [], ls="", marker="o", ms=5, mec=edge, mfc=face, label=label)


def _draw_points(
    axes: Axes,
    x: SiteValues,
    y: SiteValues,
    colours: Int[np.ndarray, " sites"],
    hollow: SiteMask,
    size: float,
) -> None:
    """Draw the points, thinned to one of each colour and fill in each of the `_CELLS`."""
    across, up = (
        np.round((z - z.min()) / (np.ptp(z) or 1) * cells).astype(int)
        for z, cells in zip((x, y), _CELLS, strict=True)
    )
    kinds = 2 * colours + hollow
    cell = (kinds * (_CELLS[0] + 1) + across) * (_CELLS[1] + 1) + up
    _, shown = np.unique(cell, return_index=True)
    for kind in np.unique(kinds[shown]).tolist():
        own, colour = shown[kinds[shown] == kind], (*_SHADES, _SIGNIFICANT)[kind // 2]
        kwargs: dict[str, Any] = {"ms": size + 1.5, "mfc": "none"} if kind % 2 else {"ms": size}
        axes.plot(x[own], y[own], "o", color=colour, mew=0.7, rasterized=own.size > 5000, **kwargs)


def _shorten(name: Any) -> str:
    text = " ".join(str(name).split())
    return escape(text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…")


def _name_peaks(
    axes: Axes, x: SiteValues, y: SiteValues, significant: SiteMask, names: Sequence[Any]
) -> None:
    """Label the highest significant sites that are far enough apart. Sites come highest first."""
    named, left, span = [], x.min(), np.ptp(x) or 1
    for i in np.flatnonzero(significant[: len(names)]).tolist():
        if len(named) < _MOST_NAMED and all(abs(x[i] - other) > span / 6 for other in named):
            named.append(x[i])
            share = (x[i] - left) / span
            side = "left" if share < 0.08 else "right" if share > 0.92 else "center"
            place: dict[str, Any] = {"xytext": (0, 5), "textcoords": "offset points", "ha": side}
            axes.annotate(_shorten(names[i]), (x[i], y[i]), fontsize="x-small", **place)


def _label_sites(axes: Axes, site_axis: SiteAxis) -> None:
    axes.set_xlabel(escape(site_axis.label))
    axes.margins(x=0.015)
    if site_axis.ticks is None:
        axes.locator_params(axis="x", nbins=6, integer=True)
        axes.xaxis.set_major_formatter("{x:,.0f}")
        return
    kept, gap = {}, np.ptp(site_axis.x) / 60
    for at, name in site_axis.ticks.items():
        if not kept or at - next(reversed(kept)) >= gap:
            kept[at] = _shorten(name)
    room = np.diff(list(kept)).min(initial=np.inf)
    upright = max(map(len, kept.values())) * gap * 0.7 <= room
    axes.set_xticks(list(kept), list(kept.values()), rotation=0 if upright else 90, size="small")


def _draw_null(axes: Axes, count: int) -> SiteValues:
    """Draw the Q–Q plot's null line and 95% band, and return each rank's median −log₁₀ p."""
    ranks = np.unique(np.geomspace(1, count, 300).round())
    low, middle, high = -np.log10(
        special.betaincinv(ranks, count + 1 - ranks, np.array([[0.975], [0.5], [0.025]]))
    )
    label = "95% range of independent null sites"
    axes.fill_between(middle, low, high, color="C0", alpha=0.2, lw=0, label=label)
    axes.plot([0, middle[0]], [0, middle[0]], color="C0", lw=0.8)
    axes.set_xlabel("expected −log₁₀ p")
    return np.interp(np.log(np.arange(1, count + 1)), np.log(ranks), middle)
