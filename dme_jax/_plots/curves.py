"""Panels of curves against time."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


class Curve(NamedTuple):
    """Values against `x`, in any order. A second axis of `y` gives a family of curves.

    `band` is (lower, upper): error bars for points, and otherwise a shaded strip.
    """

    x: Any
    y: Any
    label: str | None = None
    style: Literal["line", "reference", "points", "band"] = "line"
    band: tuple[Any, Any] | None = None
    colour: int = 0


class Panel(NamedTuple):
    label: str
    curves: Sequence[Curve]


def literal(text: object) -> str:
    """Text that matplotlib neither takes for mathematics nor hides from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def _draw(axes: Axes, curve: Curve) -> None:
    order = np.argsort(curve.x, kind="stable")
    x, y = np.asarray(curve.x)[order], np.asarray(curve.y)[order]
    band = None if curve.band is None else np.asarray(curve.band)[:, order]
    colour, label = f"C{curve.colour % 10}", None if curve.label is None else literal(curve.label)
    if curve.style == "points":
        errors = None if band is None else abs(band - y)
        axes.errorbar(x, y, errors, fmt="o", ms=3, lw=0.7, color=colour, label=label, zorder=3)
        return
    if band is not None:
        only = curve.style == "band"
        axes.fill_between(x, *band, color=colour, alpha=0.18, lw=0, label=label if only else None)
    if curve.style != "band":
        reference = curve.style == "reference"
        look: dict[str, Any] = {"color": "0.7", "lw": 4} if reference else {"color": colour}
        axes.plot(x, y, marker="o" if x.size < 3 else None, **look)[0].set_label(label)


def plot_panels(panels: Sequence[Panel], x_label: str = "generation") -> Figure:
    """The panels in two columns."""
    columns = min(2, len(panels))
    rows = math.ceil(len(panels) / columns)
    size = (max(4.8 * columns, 6), max(2.7 * rows, 3.4))
    figure = plt.figure(figsize=size, layout="constrained")
    for i, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, i + 1)
        for curve in panel.curves:
            _draw(axes, curve)
        axes.set_ylabel(literal(panel.label))
        axes.spines[["top", "right"]].set_visible(False)
        if i >= len(panels) - columns:
            axes.set_xlabel(literal(x_label))
        if any(curve.label for curve in panel.curves):
            axes.legend(frameon=False, fontsize="small")
    return figure
