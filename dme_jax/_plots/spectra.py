"""Site frequency spectra, beside what a model expects."""

from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .curves import colour_of


class SpectrumSeries(NamedTuple):
    """The entries of one spectrum that are shown: `k` copies, and their numbers of sites."""

    label: str
    k: Int[np.ndarray, " entries"]
    observed: Float[np.ndarray, " entries"]
    expected: Float[np.ndarray, " entries"]


def _draw_counts(axes: Axes, series: SpectrumSeries, colour: int) -> None:
    axes.plot(series.k, series.observed, "o", ms=3, color=colour_of(colour))
    axes.plot(series.k, series.expected, lw=1.2, color=colour_of(colour))
    if series.observed.min() < 1:  # A logarithmic axis would hide the empty entries.
        axes.set_yscale("symlog", linthresh=1, linscale=0.4)
    else:
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.set_ylabel("sites")
    axes.spines[["top", "right"]].set_visible(False)


def plot_spectrum(series: SpectrumSeries, copies: int, folded: bool) -> Figure:
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    _draw_counts(axes, series, 0)
    axes.set_xlabel(f"copies of the {'minor' if folded else 'derived'} allele, of {copies}")
    axes.legend(["observed", "neutral, at a constant size"], frameon=False, fontsize="small")
    return figure
