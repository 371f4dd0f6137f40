"""Densities of allele frequency, with their masses at loss and fixation."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from .curves import escape


def plot_densities(
    p: Float[np.ndarray, " points"],
    densities: Float[np.ndarray, "curves points"],
    masses: Float[np.ndarray, "curves 2"],
    labels: Sequence[str],
) -> Figure:
    figure, (bulk, ends) = plt.subplots(
        1, 2, figsize=(8.5, 3.4), width_ratios=(3, 1), layout="constrained"
    )
    width = 0.8 / len(labels)
    for i, label in enumerate(labels):
        bulk.semilogy(p, densities[i], label=escape(label))
        ends.bar(np.arange(2) - 0.4 + (i + 0.5) * width, masses[i], width)
    bulk.set(xlabel="allele frequency", ylabel="density", xlim=(0, 1))
    bulk.set_ylim(bottom=max(densities.min() / 2, densities.max() * 1e-6))
    bulk.legend(frameon=False, fontsize="small")
    ends.set(
        xticks=[0, 1], xticklabels=["at loss", "at fixation"], ylabel="mass in the boundary layer"
    )
    for axes in (bulk, ends):
        axes.spines[["top", "right"]].set_visible(False)
    return figure
