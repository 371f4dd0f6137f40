"""A scan's inflation λ: how far its likelihood ratios exceed those simulated under the null model.

Devlin and Roeder's λ is the median ratio over the median of chi-square. Here the median of the
simulations stands for chi-square's, as it does in the p-values.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from .significance import TIE, NullDistribution, Ratios

_TOLERATED = 1.1
_BLOCKS = 20  # Runs of neighbouring sites, from whose scatter the error of λ allows for linkage.
_LEAST_TO_CONTROL = 200  # With fewer sites, λ is uncertain by over a third.


class Inflation(NamedTuple):
    """λ with its 95% interval, and the number of sites that it rests on. With none it is NaN."""

    estimate: float
    lower: float
    upper: float
    sites: int

    def __str__(self) -> str:
        return f"λ = {self.estimate:.2f} (95% interval {self.lower:.2f} to {self.upper:.2f})"

    @property
    def is_excessive(self) -> bool:
        return self.lower > _TOLERATED

    @property
    def divisor(self) -> float:
        """What genomic control divides the ratios by. It never makes a p-value smaller."""
        return float(np.fmax(self.estimate, 1))

    def exceeds(self, other: "Inflation") -> bool:
        """Whether this is higher than that of other sites, by more than chance."""
        below, above = np.log([self.estimate / self.lower, other.upper / other.estimate])
        return bool(np.log(self.estimate / other.estimate) > np.hypot(below, above))


def _mid_quantiles(values: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
    """Quantiles that count half of each tie, so that they do not jump between discrete values."""
    distinct, counts = np.unique(np.round(values / TIE) * TIE, return_counts=True)
    return np.asarray(np.interp(shares, (np.cumsum(counts) - counts / 2) / values.size, distinct))


def relative_ratios(null: NullDistribution) -> Ratios:
    """Each site's ratio over the median of its stratum's simulations.

    It is NaN where a site says nothing about inflation: its samples show one allele, or its ratio
    is 0, as for half of all sites if the null value is at a bound.
    """
    relative = np.full(null.ratios.size, np.nan)
    for sites, simulated in null.strata:
        if (positive := simulated[simulated > TIE]).size:
            relative[sites] = null.ratios[sites] / _mid_quantiles(positive, 0.5)
    return np.where(null.is_polymorphic & (null.ratios > TIE), relative, np.nan)


def measure_inflation(relative: Float[np.ndarray, " sites"], simulations: int) -> Inflation:
    """The median of `relative_ratios`, which are in the genome's order, with Woodruff's interval.

    That interval is between the quantiles at ½ ± the error in the share of sites above the median.
    The error is the binomial one, or that of blocks if it is larger, and that of the simulations.
    """
    relative = relative[np.isfinite(relative)]
    if not relative.size:
        return Inflation(np.nan, np.nan, np.nan, 0)
    median = float(_mid_quantiles(relative, 0.5))
    squared = special.ndtri(0.975) ** 2 / 4 * np.array([1 / relative.size, 1 / simulations])
    if relative.size >= 2 * _BLOCKS:
        shares = [np.mean(np.sign(x - median)) / 2 for x in np.array_split(relative, _BLOCKS)]
        of_blocks = special.stdtrit(_BLOCKS - 1, 0.975) ** 2 * np.var(shares, ddof=1) / _BLOCKS
        squared[0] = max(squared[0], of_blocks)
    if (margin := np.sqrt(squared.sum())) >= 0.5 - 0.5 / relative.size:
        return Inflation(median, 0.0, np.inf, relative.size)
    lower, upper = _mid_quantiles(relative, 0.5 + margin * np.array([-1, 1])).tolist()
    return Inflation(median, lower, upper, relative.size)


def inflation_warning(inflation: Inflation, is_controlled: bool) -> str:
    """What to say of a scan's inflation, which may be nothing."""
    if is_controlled and inflation.sites < _LEAST_TO_CONTROL:
        return (
            f"Genomic control rests on only {inflation.sites} sites, which give {inflation}. It "
            "needs hundreds, most of them neutral. Scan more of the genome."
        )
    if is_controlled or not inflation.is_excessive:
        return ""
    return (
        f"The scan is inflated: {inflation}, where neutral sites would give 1. So its p-values are "
        "too small, and its intervals too narrow. The likely causes:\n"
        "- N is too large. Estimate it from the sites, with --estimate-size.\n"
        "- Gene flow, or a change of ancestry among the samples.\n"
        "- The samples hold fewer independent copies than were counted. Give `pool_size` for reads "
        "from pools, and heed any warning of the reader.\n"
        "- Many sites are selected, or linked to selected ones, as in a small region or a list of "
        "candidates. The signal is then real, but most hits are not its cause.\n"
        "genomic_control=True (--genomic-control) corrects for any of these, at a cost in power."
    )


def damage_warning(
    relative: Ratios,
    simulations: int,
    is_transition: Bool[np.ndarray, " sites"],
    is_transversion: Bool[np.ndarray, " sites"],
) -> str:
    """A warning if transitions are inflated, and more so than transversions."""
    transitions, transversions = (
        measure_inflation(relative[some], simulations) for some in (is_transition, is_transversion)
    )
    if not (transitions.is_excessive and transitions.exceeds(transversions)):
        return ""
    return (
        f"Transitions are inflated, with {transitions}, against {transversions.estimate:.2f} for "
        "transversions. Deamination does that in ancient DNA, where it turns C to T and G to A in "
        "the oldest samples. Read the file with transversions_only=True (--transversions-only). "
        "Genomic control does not mend it."
    )
