"""Paths in the plane of two traits, with the ellipses of their genetic covariance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from .choices import Canvas, OriginalScale
from .curves import colour_of, escape

_MOST_NAMED = 10


class Track(NamedTuple):
    """One line's path in the plane: its expected means and G over time, and any observed means."""

    label: str
    means: Float[np.ndarray, "times 2"]
    variances: Float[np.ndarray, "times 2 2"]
    points: Float[np.ndarray, "observed 2"] | None = None

    @classmethod
    def of(
        cls,
        label: str,
        means: Float[np.ndarray, "times traits"],
        variances: Float[np.ndarray, "times traits traits"],
        pair: list[int],
    ) -> "Track":
        """The track of the two traits in `pair`, at the times when the line exists."""
        exists = np.isfinite(means).all(axis=1)
        return cls(label, means[exists][:, pair], variances[exists][:, pair][:, :, pair])


def ellipse(covariance: Float[np.ndarray, "2 2"]) -> Float[np.ndarray, "points 2"]:
    """The covariance ellipse at one standard deviation."""
    sizes, axes = np.linalg.eigh(covariance)
    angles = np.linspace(0, 2 * np.pi, 121)
    return np.column_stack([np.cos(angles), np.sin(angles)]) * sizes.clip(0) ** 0.5 @ axes.T


def plot_tracks(
    tracks: Sequence[Track], labels: Sequence[str], scale: OriginalScale, ax: Any, note: str = ""
) -> Figure:
    canvas = Canvas.of(ax, ["plane"], (6.4, 5.6))
    (axes,), shown = canvas.axes, scale.values
    for i, (_, means, variances, points) in enumerate(tracks):
        colour = colour_of(i)
        axes.plot(*shown(means).T, color=colour, marker="s", markevery=[0], ms=4)
        axes.plot(*shown(means[0] + ellipse(variances[0])).T, color="0.5", lw=1, ls="--")
        outline = means[-1] + ellipse(variances[-1])
        axes.fill(*shown(outline).T, fc=to_rgba(colour, 0.12), ec=colour, lw=1)
        if points is not None:
            axes.plot(*shown(points).T, color=colour, marker="o", ms=3, lw=0.6, ls=":")
    grey = colour_of(None)
    key = [
        (Line2D([], [], color=grey, marker="s", ms=4), "expected path, from the square"),
        (Line2D([], [], color="0.5", lw=1, ls="--"), "G at the start, at one s.d."),
        (Rectangle((0, 0), 1, 1, fc=(grey, 0.12), ec=grey), "G at the end"),
    ]
    if any(track.points is not None for track in tracks):
        key.append((Line2D([], [], color=grey, marker="o", ms=3, lw=0.6, ls=":"), "observed"))
    if 1 < len(tracks) <= _MOST_NAMED:
        key += [
            (Line2D([], [], color=colour_of(i), lw=3), escape(track.label))
            for i, track in enumerate(tracks)
        ]
    canvas.legend(*zip(*key, strict=True))
    axes.set(xlabel=escape(labels[0]), ylabel=escape(labels[1]))
    axes.spines[["top", "right"]].set_visible(False)
    canvas.caption(note)
    return canvas.figure
