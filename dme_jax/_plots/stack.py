"""Rows of panels, one above another, on one axis of time."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from .choices import Canvas
from .curves import LINE_STYLES, Curve, Panel, colour_of, draw, escape, opacity
from .scales import AxisRange, axis_range

_MOST_COLUMNS = 5
_MOST_NAMES = 40  # On an axis of names.
_LONGEST_TITLE = 26


class TimeAxis(NamedTuple):
    """The time shown is `origin` + `step` × a curve's x. Later is always to the right."""

    label: str = "generation"
    origin: float = 0.0
    step: float = 1.0


class PanelRow(NamedTuple):
    """A row of a figure: one quantity, in one wide panel or in many small ones with titles.

    Attributes:
        minor: Whether it only explains the rows above, and so is drawn with less height.
        ratio: As in `axis_range`.
        names: If given, x is an index of these, and not a time.
        warning: A warning to write above its right corner.
        name: By which a user chooses it.
    """

    label: str
    panels: Sequence[Panel]
    minor: bool = False
    ratio: bool = False
    names: Sequence[str] = ()
    warning: str = ""
    name: str = ""


def _shorten(text: str) -> str:
    """Shorten text by cutting its middle, since the names of lines tend to differ at one end."""
    half = _LONGEST_TITLE // 2
    return escape(text if len(text) <= _LONGEST_TITLE else f"{text[: half - 1]}…{text[-half:]}")


def _legend_handle(style: str) -> Any:
    grey = colour_of(None)
    if style == "points":
        return Line2D([], [], color=grey, marker="o", ms=3, ls="")
    band = Patch(color=grey, alpha=opacity(style), lw=0)
    return band, Line2D([], [], color=grey, **LINE_STYLES.get(style, {}))


def _draw_panel(
    axes: Axes, panel: Panel, heights: AxisRange, time: TimeAxis, small: bool, has_margin: bool
) -> None:
    """The legend of the lines goes to the right if the figure `has_margin`, or else inside."""
    axes.set_yscale("log" if heights.log else "linear")
    axes.set_ylim(heights.lower, heights.upper)
    for curve in panel.curves:
        moved = curve._replace(x=time.origin + time.step * np.asarray(curve.x, dtype=float))
        draw(axes, heights.clip_band(moved), 2 if small else 3)
    axes.spines[["top", "right"]].set_visible(False)
    if small:
        axes.set_title(_shorten(panel.label), fontsize="small", pad=2, y=1)
        axes.tick_params(labelsize="small")
    elif named := {curve.label: curve.colour for curve in panel.curves if curve.label}:
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        axes.legend(
            [Line2D([], [], color=colour_of(colour), lw=3) for colour in named.values()],
            [_shorten(label) for label in named],
            borderaxespad=0.2,
            handlelength=1,
            frameon=False,
            fontsize="small",
            **beside if has_margin else {},
        )


def _label_names(axes: Axes, names: Sequence[str]) -> None:
    places = range(0, len(names), math.ceil(len(names) / _MOST_NAMES))
    labels = [_shorten(names[i]) for i in places]
    slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    kwargs: dict[str, Any] = slanted if len(labels) * max(map(len, labels)) > 80 else {}
    axes.set_xticks(places, labels, size="small", **kwargs)
    axes.set_xlim(-0.6, len(names) - 0.4)


def _time_limits(panel_rows: Sequence[PanelRow], time: TimeAxis) -> tuple[float, float, bool]:
    """The left and right ends, and whether ticks should be at whole numbers."""
    curves: list[Curve] = [c for t in panel_rows if not t.names for p in t.panels for c in p.curves]
    every = np.concatenate([np.ravel(curve.x) for curve in curves] or [[0.0]])
    margin = 0.025 * (np.ptp(every) or 1.0)
    left, right = time.origin + time.step * np.array([every.min() - margin, every.max() + margin])
    return left, right, abs(right - left) > 3


def _stacked(panel_rows: Sequence[PanelRow], columns: int, spare: float) -> Canvas:
    """A new figure with axes for every panel, and `spare` inches for legends and captions."""
    majors = sum(not panel_row.minor for panel_row in panel_rows)
    inches, places = [], []
    for panel_row in panel_rows:
        count, is_low = len(panel_row.panels), panel_row.minor and majors
        if count == 1:
            places.append(np.s_[len(inches), :])
            inches.append(1.3 if is_low else 3.4 if (majors or len(panel_rows)) == 1 else 2.3)
        else:
            places += [(len(inches) + i // columns, i % columns) for i in range(count)]
            inches += [1.1 if is_low else 1.45] * math.ceil(count / columns)
    spare += 0.6 * sum(bool(panel_row.names) for panel_row in panel_rows)
    figure = plt.figure(figsize=(max(8, 2.2 * columns), sum(inches) + spare), layout="constrained")
    grid = figure.add_gridspec(len(inches), columns, height_ratios=inches)
    return Canvas(figure, [figure.add_subplot(grid[place]) for place in places], True)


def plot_panel_rows(
    panel_rows: Sequence[PanelRow],
    time: TimeAxis,
    key: Sequence[tuple[str, str]] = (),
    note: str = "",
    ax: Any = None,
) -> Figure:
    """Plot the rows from the top down, or into the user's axes, which each get all their labels.

    `key` lists the styles and their meanings, for a new figure's legend. `note` is a caption.
    """
    most = max(len(panel_row.panels) for panel_row in panel_rows)
    columns = math.ceil(most / math.ceil(most / _MOST_COLUMNS))
    if ax is None:
        canvas = _stacked(panel_rows, columns, 0.6 + 0.4 * bool(key) + 0.3 * bool(note))
    else:
        canvas = Canvas.given(ax, [row.name for row in panel_rows for _ in row.panels])
    left, right, whole = _time_limits(panel_rows, time)

    remaining, leftmost, is_new = iter(canvas.axes), [], canvas.is_new
    for panel_row, below in zip(panel_rows, [*panel_rows[1:], None], strict=True):
        count, small = len(panel_row.panels), len(panel_row.panels) > 1
        heights = axis_range(
            [c for panel in panel_row.panels for c in panel.curves], ratio=panel_row.ratio
        )
        rows = math.ceil(count / columns)
        # A wide panel leaves the labels of the time axis to another wide one beneath it.
        marked = small or below is None or bool(below.names) or len(below.panels) > 1
        own = [next(remaining) for _ in panel_row.panels]
        for i, (axes, panel) in enumerate(zip(own, panel_row.panels, strict=True)):
            clock = TimeAxis() if panel_row.names else time
            _draw_panel(axes, panel, heights, clock, small, is_new)
            if panel_row.names:
                _label_names(axes, panel_row.names)
                continue
            lowest = (marked and i >= count - columns) or not is_new
            axes.set_xlim(left, right)
            most_ticks = 3 if small else 8 if is_new else "auto"
            axes.xaxis.set_major_locator(
                MaxNLocator(most_ticks, steps=[1, 2, 5, 10], integer=whole)
            )
            axes.ticklabel_format(axis="x", useOffset=False, scilimits=(-4, 7))
            axes.set_xlabel(escape(time.label) if lowest else "")
            if is_new:
                axes.tick_params(labelbottom=lowest, labelleft=i % columns == 0)
        leftmost.append(own[(rows - 1) // 2 * columns])
        is_low = panel_row.minor and rows == 1 and is_new
        for axes in leftmost[-1:] if is_new else own:
            axes.set_ylabel(escape(textwrap.fill(panel_row.label, 16 if is_low else 32)))
        if warning := panel_row.warning or "the band runs off the axis" * heights.cuts:
            kwargs: dict[str, Any] = {"ha": "right", "va": "bottom", "style": "italic", "size": 8}
            corner, lift = own[min(count, columns) - 1], (0, 13 * small)
            if not is_new and note and corner is canvas.axes[0]:
                note = f"{note} {warning.capitalize()}."
            else:
                corner.annotate(warning, (1, 1), lift, "axes fraction", "offset points", **kwargs)
    if is_new:
        canvas.figure.align_ylabels(leftmost)
    if key and is_new:
        canvas.figure.legend(
            [_legend_handle(style) for style, _ in key],
            [meaning for _, meaning in key],
            loc="outside upper center",
            ncols=2 if len(key) > 3 or columns < _MOST_COLUMNS else 3,
            frameon=False,
            fontsize="small",
        )
    canvas.caption(note)
    return canvas.figure
