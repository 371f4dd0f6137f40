"""Densities of allele frequency, with their masses at loss and fixation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from .choices import Canvas, Names, choose
from .curves import escape

_WIDTHS = {"density": 6.4, "masses": 2.1}  # In inches.


def plot_densities(
    p: Float[np.ndarray, " points"],
    densities: Float[np.ndarray, "curves points"],
    masses: Float[np.ndarray, "curves 2"],
    labels: Sequence[str],
    panels: Names = None,
    ax: Any = None,
) -> Figure:
    names = [[*_WIDTHS][i] for i in choose("panel", [*_WIDTHS], panels)]
    widths = [_WIDTHS[name] for name in names]
    canvas = Canvas.of(ax, names, (max(sum(widths), 4), 3.4), width_ratios=widths)
    for name, axes in zip(names, canvas.axes, strict=True):
        if name == "density":
            for i, label in enumerate(labels):
                axes.semilogy(p, densities[i], label=escape(label))
            axes.set(xlabel="allele frequency", ylabel="density", xlim=(0, 1))
            axes.set_ylim(bottom=max(densities.min() / 2, densities.max() * 1e-6))
        else:
            width = 0.8 / len(labels)
            for i, label in enumerate(labels):
                axes.bar(np.arange(2) - 0.4 + (i + 0.5) * width, masses[i], width, label=label)
            axes.set_xticks([0, 1], ["at loss", "at fixation"])
            axes.set_ylabel("mass in the boundary layer")
        if name == "density" or len(names) == 1:
            axes.legend(frameon=False, fontsize="small")
        axes.spines[["top", "right"]].set_visible(False)
    return canvas.figure
