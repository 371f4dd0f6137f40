"""A scan's inflation λ: how far its likelihood ratios exceed those simulated under the null model.

Devlin and Roeder's λ is the median ratio over the median of chi-square. Here the median of the
simulations stands for chi-square's, as it does in the p-values.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from ..._model.data.genome import by_chromosome
from .null_distribution import TIE, NullDistribution, Ratios

_TOLERATED = 1.1
_COMMON = 0.05  # The early frequency of the minor allele from which a site counts towards λ.
_BLOCKS = 20  # Runs of neighbouring sites, from whose scatter the error of λ allows for linkage.
_ENOUGH_SITES = 200  # With fewer sites, λ is uncertain by over a third.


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


def _share_margin(is_above: Float[np.ndarray, " sites"], simulations: int) -> float:
    """The 95% margin of error in the share of sites above the median.

    It is the binomial one, or that from blocks if it is larger, with that of the simulations.
    """
    of_one = special.ndtri(0.975) ** 2 / 4
    squared = of_one / is_above.size
    if is_above.size >= 2 * _BLOCKS:
        variance = np.var([x.mean() for x in np.array_split(is_above, _BLOCKS)], ddof=1) / _BLOCKS
        squared = max(squared, special.stdtrit(_BLOCKS - 1, 0.975) ** 2 * variance)
    return float(np.sqrt(squared + of_one / simulations))


class RelativeRatios(NamedTuple):
    """Each site's ratio over the median of its stratum's simulations, and the number of those.

    It is NaN where a site says little about inflation. Its allele is then rare, so that its ratio
    depends on the model's start, or its ratio is 0, as for half of all sites if the null value is
    at a bound.
    """

    values: Ratios
    simulations: int
    order: Int[np.ndarray, " sites"]  # The rows along the genome.

    @classmethod
    def of(cls, null: NullDistribution, names: Iterable[Any]) -> "RelativeRatios":
        enough = min(_ENOUGH_SITES, np.count_nonzero(null.rarity >= 0) / 2)
        least = _COMMON if np.count_nonzero(null.rarity >= _COMMON) > enough else 0
        values, simulations = np.full(null.ratios.size, np.nan), 0
        for stratum in null.strata:
            simulated = stratum.ratios[(stratum.ratios > TIE) & (stratum.rarity >= least)]
            if simulated.size:
                values[stratum.sites] = null.ratios[stratum.sites] / _mid_quantiles(simulated, 0.5)
                simulations += simulated.size
        values[(null.ratios <= TIE) | (null.rarity < least)] = np.nan
        order = np.concatenate([*by_chromosome(names).values()])
        return cls(values, min(simulations, null.simulations), order)

    def inflation(self, among: Bool[np.ndarray, " sites"] | bool = True) -> Inflation:
        """Their median, with Woodruff's interval: the quantiles at ½ ± the margin of a share."""
        values = self.values[self.order][(np.isfinite(self.values) & among)[self.order]]
        if not values.size:
            return Inflation(np.nan, np.nan, np.nan, 0)
        median = float(_mid_quantiles(values, 0.5))
        margin = _share_margin((1 + np.sign(values - median)) / 2, self.simulations)
        if margin >= 0.5 - 0.5 / values.size:
            return Inflation(median, 0.0, np.inf, values.size)
        lower, upper = _mid_quantiles(values, 0.5 + margin * np.array([-1, 1])).tolist()
        return Inflation(median, lower, upper, values.size)


def inflation_warning(inflation: Inflation, is_controlled: bool) -> str:
    """What to say of a scan's inflation, which may be nothing."""
    if is_controlled and inflation.sites < _ENOUGH_SITES:
        return (
            f"Genomic control rests on only {inflation.sites} sites, which give {inflation}. It "
            "needs hundreds, most of them neutral. Scan more of the genome."
        )
    if is_controlled or not inflation.is_excessive:
        return ""
    return (
        f"The scan is inflated: {inflation}, where neutral sites would give 1. So its p-values are "
        "too small, and its intervals too narrow. The likely causes:\n"
        "- N is too large. If it is a guess, estimate it from the sites with fit_history "
        "(--estimate-size).\n"
        "- Gene flow, or a change of ancestry. Add a Migration to both models, and name the "
        "source's samples with `source`.\n"
        "- The samples hold fewer independent copies than were counted. The readers have "
        "`pool_size` for pools, `ploidy` for pseudo-haploid calls, `one_allele` for selfers, `sex` "
        "for the X, and `individual` for one person under two IDs.\n"
        "- Many sites are selected, or linked to selected ones, as in a small region or a list of "
        "candidates. The signal is then real, but most hits are not its cause.\n"
        "genomic_control=True (--genomic-control) corrects for any of these, but finds less than "
        "mending the cause does."
    )


def damage_warning(relative: RelativeRatios, substitutions: np.ndarray) -> str:
    """A warning if transitions are inflated, and more so than transversions."""
    transitions, transversions = (
        relative.inflation(substitutions == kind) for kind in ("transition", "transversion")
    )
    if not (transitions.is_excessive and transitions.exceeds(transversions)):
        return ""
    return (
        f"Transitions are inflated, with {transitions}, against {transversions.estimate:.2f} for "
        "transversions. Deamination does that in ancient DNA, where it turns C to T and G to A in "
        "the oldest samples. Read the file with transversions_only=True (--transversions-only). "
        "Genomic control does not mend it."
    )
