"""Plots of a sweep over one or two parameters: families of curves, and heat maps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .choices import Canvas
from .curves import escape

Axis = tuple[str, np.ndarray]

_MOST_CURVES = 60
_CROSS: dict[str, Any] = {"ls": "", "marker": "x", "color": "C3"}
_DOTTED: dict[str, Any] = {"ls": ":", "color": "0.3"}


class UnreliableMembers(NamedTuple):
    """A mask over the swept axes of the members whose values cannot be trusted, and why."""

    members: np.ndarray
    reason: str


def _add_legend(canvas: Canvas, unreliable: UnreliableMembers, kwargs: dict[str, Any]) -> None:
    label = f"{unreliable.reason}: {unreliable.members.sum():,} of {unreliable.members.size:,}"
    canvas.legend([Line2D([], [], **kwargs)], [label])


def _is_geometric(x: np.ndarray) -> bool:
    """Whether the values are more evenly spaced as logarithms."""
    if x.size < 3 or x[0] <= 0 or x[-1] < 20 * x[0]:
        return False
    plain, logs = np.diff(x), np.diff(np.log(x))
    return logs.std() / logs.mean() < plain.std() / plain.mean()


def _edges(x: np.ndarray) -> np.ndarray:
    if _is_geometric(x):
        return np.exp(_edges(np.log(x) - np.log(x[-1]))) * x[-1]
    halves = np.diff(x) / 2 if x.size > 1 else np.array([abs(x[0]) / 10 or 0.5])
    return np.r_[x[0] - halves[0], x[:-1] + halves[: x.size - 1], x[-1] + halves[-1]]


def plot_family(
    axes: Sequence[Axis],
    values: np.ndarray,
    label: str,
    unreliable: UnreliableMembers | None = None,
    ax: Any = None,
) -> Figure:
    """One curve against the first axis, or one against time for each value of it."""
    canvas = Canvas.of(ax, [label], (6.4, 3.8))
    (panel,) = canvas.axes
    name, swept = axes[0]
    marked = np.zeros(swept.size, bool) if unreliable is None else unreliable.members
    if len(axes) == 1:
        panel.plot(swept, values, marker="o" if swept.size < 30 else None)
        if marked.any():
            panel.plot(swept[marked], values[marked], ms=9, **_CROSS)
        panel.set(xlabel=escape(name), xscale="log" if _is_geometric(swept) else "linear")
    else:
        norm = (LogNorm if _is_geometric(swept) else Normalize)(swept[0], swept[-1])
        colours = ScalarMappable(norm, "viridis")
        for i in np.unique(np.linspace(0, swept.size - 1, _MOST_CURVES).round().astype(int)):
            style = _DOTTED["ls"] if marked[i] else "-"
            panel.plot(axes[1][1], values[i], color=colours.to_rgba(swept[i]), ls=style)
        panel.figure.colorbar(colours, ax=panel, label=escape(name))
        panel.set_xlabel("generation")
    if unreliable is not None and marked.any():
        _add_legend(canvas, unreliable, _CROSS if len(axes) == 1 else _DOTTED)
    panel.set_ylabel(escape(label))
    panel.spines[["top", "right"]].set_visible(False)
    return canvas.figure


def plot_heat_map(
    axes: Sequence[Axis],
    values: np.ndarray,
    label: str,
    unreliable: UnreliableMembers | None = None,
    ax: Any = None,
) -> Figure:
    """The first axis across and the second up. Failed members are grey."""
    canvas = Canvas.of(ax, [label], (6.4, 4.4))
    (panel,) = canvas.axes
    (x_name, x), (y_name, y) = axes
    colours = plt.get_cmap("viridis").with_extremes(bad="0.8")
    mesh = panel.pcolormesh(_edges(x), _edges(y), values.T, cmap=colours)
    scales = ["log" if _is_geometric(axis) else "linear" for axis in (x, y)]
    panel.set(xlabel=escape(x_name), ylabel=escape(y_name), xscale=scales[0], yscale=scales[1])
    for axis_artist, swept in ((panel.xaxis, x), (panel.yaxis, y)):
        if swept.size == 1:  # Its cell's width is arbitrary, and would read as a range.
            axis_artist.set_ticks(swept)
    if unreliable is not None and unreliable.members.any():
        across, up = np.nonzero(unreliable.members)
        size = float(np.clip(150 / max(x.size, y.size), 1, 5))  # In points, to fit in a cell.
        panel.plot(x[across], y[up], ms=size, rasterized=across.size > 5000, **_CROSS)
        _add_legend(canvas, unreliable, _CROSS)
    panel.figure.colorbar(mesh, ax=panel, label=escape(label))
    return canvas.figure
