"""Site frequency spectra beside what a model expects, and the history and effects behind them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from .choices import Canvas, Names, choose
from .curves import Panel, colour_of, draw, escape
from .scales import axis_range

_MOST_COLUMNS, _WIDTH = 3, 3.4


class SpectrumSeries(NamedTuple):
    """The entries of one spectrum that are shown: `k` of so many `copies`, and their sites."""

    label: str
    copies: int
    folded: bool
    k: Int[np.ndarray, " entries"]
    observed: Float[np.ndarray, " entries"]
    expected: Float[np.ndarray, " entries"]
    colour: int = 0


class Inferred(NamedTuple):
    """A panel of curves with bands, on a logarithmic x axis or else at `names`."""

    panel: Panel
    x_label: str
    names: Sequence[str] = ()
    is_history: bool = False  # x is then an age, and the present is to the right.
    warning: str = ""


def _draw_points(axes: Axes, series: SpectrumSeries, heights: np.ndarray) -> None:
    size = 3 if series.k.size < 60 else 1.8
    axes.plot(series.k, heights, "o", ms=size, color=colour_of(series.colour))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    allele = "minor" if series.folded else "derived"
    axes.set_xlabel(f"copies of the {allele} allele, of {series.copies}")
    axes.set_title(escape(series.label), fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)


def _draw_counts(axes: Axes, series: SpectrumSeries, expected: str = "fitted") -> None:
    """`expected` is the curve's name in the legend. Without one there is no legend."""
    _draw_points(axes, series, series.observed)
    axes.plot(series.k, series.expected, lw=1, color=colour_of(None))
    if series.observed.min() < 1:  # A logarithmic axis would hide the empty entries.
        axes.set_yscale("symlog", linthresh=1, linscale=0.4)
        axes.set_ylim(-0.15, 1.5 * max(series.observed.max(), series.expected.max(), 1))
    else:
        axes.set_yscale("log")
        if series.observed.max() < 200 * series.observed.min():
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:,.10g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set_ylabel("sites")
    if expected:
        axes.legend(axes.lines[-2:], ["observed", expected], frameon=False, fontsize="small")


def plot_spectrum(series: SpectrumSeries, ax: Any) -> Figure:
    canvas = Canvas.of(ax, ["spectrum"], (6, 3.6))
    _draw_counts(canvas.axes[0], series, "neutral, at a constant size")
    return canvas.figure


def _draw_residuals(axes: Axes, series: SpectrumSeries) -> None:
    axes.axhspan(-1.96, 1.96, color=colour_of(None), alpha=0.12, lw=0)
    residuals = (series.observed - series.expected) / np.sqrt(series.expected.clip(1e-300))
    _draw_points(axes, series, residuals)
    axes.set_ylabel("Pearson\nresidual")


def _draw_inferred(axes: Axes, inferred: Inferred) -> None:
    curves, warning = inferred.panel.curves, inferred.warning
    if inferred.is_history:
        heights = axis_range(curves, ratio=True)
        curves = [heights.clip_band(curve) for curve in curves]
        axes.set_yscale("log" if heights.log else "linear")
        axes.set_ylim(heights.lower, heights.upper)
        axes.set(xscale="log", xlim=(max(curves[0].x), min(curves[0].x)))
        warning = warning or "the band runs off the axis" * heights.cuts
    for i, curve in enumerate(curves):
        if inferred.names:
            width = 0.8 / len(curves)
            x = np.asarray(curve.x) - 0.4 + (i + 0.5) * width
            axes.bar(x, curve.y, width, color=colour_of(curve.colour), alpha=0.45)
            curve = curve._replace(x=x)
        draw(axes, curve)
    if inferred.names:
        axes.set_xticks(range(len(inferred.names)), inferred.names, size="small")
    elif not inferred.is_history:
        axes.set_xscale("log")
        axes.set_ylim(bottom=0)
    axes.set(xlabel=inferred.x_label, ylabel=escape(inferred.panel.label))
    axes.set_title(warning, loc="right", style="italic", size=8)
    axes.spines[["top", "right"]].set_visible(False)
    if any(curve.label for curve in curves):
        axes.legend(frameon=False, fontsize="small")


def plot_fitted_spectra(
    spectra: Sequence[SpectrumSeries], inferred: Sequence[Inferred], panels: Names, ax: Any
) -> Figure:
    """The spectra, their residuals and what was inferred, or the chosen `panels` of those."""
    if panels is None and ax is None:
        return _plot_all(spectra, inferred)
    parts: list[tuple[str, Any, Any]] = [("spectrum", _draw_counts, one) for one in spectra]
    parts += [("residuals", _draw_residuals, one) for one in spectra]
    parts += [(one.panel.name, _draw_inferred, one) for one in inferred]
    parts = [parts[i] for i in choose("panel", [name for name, *_ in parts], panels)]
    canvas = Canvas.grid(ax, [name for name, *_ in parts], _MOST_COLUMNS, (_WIDTH, 2.8))
    for axes, (_, draw_part, part) in zip(canvas.axes, parts, strict=True):
        draw_part(axes, part)
    return canvas.figure


def _plot_all(spectra: Sequence[SpectrumSeries], inferred: Sequence[Inferred]) -> Figure:
    """Each spectrum above its residuals, and then what was inferred, with 95% bands."""
    heights, grids = [], []
    for count, inches in ((len(spectra), 3.5), (len(inferred), 2.8)):
        if rows := math.ceil(count / _MOST_COLUMNS):
            heights.append(rows * inches)
            grids.append((rows, math.ceil(count / rows)))
    width = max(6, _WIDTH * max(columns for _, columns in grids))
    figure = plt.figure(figsize=(width, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    cells = parts[0].subfigures(*grids[0], squeeze=False).flat
    for i, series in enumerate(spectra):
        upper, lower = cells[i].subplots(2, sharex=True, height_ratios=(2, 1))
        _draw_counts(upper, series, "" if i else "fitted")
        _draw_residuals(lower, series._replace(label=""))
        upper.set_xlabel("")
    for i, one in enumerate(inferred):
        _draw_inferred(parts[1].add_subplot(*grids[1], i + 1), one)
    return figure
