"""Panels of curves against time."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .choices import Canvas, Names, choose

LINE_STYLES: dict[str, dict[str, Any]] = {
    "reference": {"color": "0.7", "lw": 4},
    "expected": {"ls": "--", "lw": 1},
    "forecast": {"ls": ":"},
}


class Curve(NamedTuple):
    """Values against `x`, in any order. A second axis of `y` gives a family of curves.

    `band` is (lower, upper): error bars for points, and otherwise a shaded band. An "expected"
    curve is dashed, and its band is faint. `colour` is a place in matplotlib's cycle, or None for
    dark grey.
    """

    x: Any
    y: Any
    label: str | None = None
    style: Literal["line", "expected", "forecast", "reference", "points", "band"] = "line"
    band: tuple[Any, Any] | None = None
    colour: int | None = 0


class Panel(NamedTuple):
    label: str
    curves: Sequence[Curve]
    name: str = ""  # By which a user chooses it.


def escape(text: object) -> str:
    """Escape text, so that matplotlib neither sets it as mathematics nor hides it from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def colour_of(colour: int | None) -> str:
    return "0.25" if colour is None else f"C{colour % 10}"


def draw(axes: Axes, curve: Curve, marker_size: float = 3) -> None:
    order = np.argsort(curve.x, kind="stable")
    x, y = np.asarray(curve.x)[order], np.asarray(curve.y)[order]
    band = None if curve.band is None else np.asarray(curve.band)[:, order]
    colour, label = colour_of(curve.colour), None if curve.label is None else escape(curve.label)
    if curve.style == "points":
        errors = None if band is None else abs(band - y)
        axes.errorbar(
            x, y, errors, fmt="o", ms=marker_size, lw=0.7, color=colour, label=label, zorder=3
        )
        return
    if band is not None:
        own = label if curve.style == "band" else None
        axes.fill_between(x, *band, color=colour, alpha=opacity(curve.style), lw=0, label=own)
    if curve.style != "band":
        kwargs: dict[str, Any] = {"color": colour} | LINE_STYLES.get(curve.style, {})
        axes.plot(x, y, marker="o" if x.size < 3 else None, **kwargs)[0].set_label(label)


def opacity(style: str) -> float:
    """The opacity of a style's band."""
    return {"expected": 0.08, "forecast": 0.14}.get(style, 0.25)


def plot_panels(panels: Sequence[Panel], wanted: Names = None, ax: Any = None) -> Figure:
    """The `wanted` panels against time, in two columns or in the user's axes."""
    panels = [panels[i] for i in choose("panel", [panel.name for panel in panels], wanted)]
    canvas, last = Canvas.grid(ax, [panel.name for panel in panels], 2, (4.8, 2.7)), None
    for i, (axes, panel) in enumerate(zip(canvas.axes, panels, strict=True)):
        for curve in panel.curves:
            draw(axes, curve)
        axes.set_ylabel(escape(panel.label))
        axes.spines[["top", "right"]].set_visible(False)
        if i >= len(panels) - 2 or not canvas.is_new:
            axes.set_xlabel("generation")
        labels = [curve.label for curve in panel.curves]
        if any(labels) and (labels != last or len(labels) < 3):  # A long legend is not repeated.
            axes.legend(frameon=False, fontsize="small")
        last = labels
    return canvas.figure
