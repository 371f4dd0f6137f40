"""The distribution of the likelihood ratio under the null model, for each stratum of sites.

Its body comes from a parametric bootstrap, and its tail from importance sampling.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize, special, stats

from ..._batches.runner import Outcomes

Ratios = Float[np.ndarray, " sites"]

TIE = 1e-6  # Ratios that are as close as this count as equal.
_IN_STRATUM = 2000  # Simulations that a stratum is meant to have.
_LEAST_IN_STRATUM = 200
_LEAST_BEYOND = 10  # Simulations above a ratio, from which the bootstrap gives its p-value.
_LEAST_EFFECTIVE = 5  # Likewise for weighted ones, by Kish's effective number.
_TAIL = 0.05


def _log_tail(ratios: np.ndarray | float, degrees: int) -> np.ndarray:
    return np.log(np.maximum(special.chdtrc(degrees, ratios), 1e-300))


def _tail_scale(ordered: np.ndarray, degrees: int) -> float:
    """The scale of the chi-square that best fits the largest ratios. It is at least 1."""
    tail = ordered[-max(int(_TAIL * ordered.size), 2 * _LEAST_BEYOND) - 1 :].clip(TIE)

    def loss(scale: float) -> float:
        density = stats.chi2.logpdf(tail[1:], degrees, scale=scale)
        return -float(np.mean(density - _log_tail(tail[0] / scale, degrees)))

    return float(optimize.minimize_scalar(loss, bounds=(1, 20)).x)  # pyright: ignore[reportAttributeAccessIssue]


class Stratum(NamedTuple):
    """Some of the real sites, and the simulated ones that are like them."""

    sites: Int[np.ndarray, " some"]
    ratios: Float[np.ndarray, " simulated"]
    rarity: Float[np.ndarray, " simulated"]
    # From importance sampling. The weights of the ratios above a value add up to its p-value.
    tail_ratios: Float[np.ndarray, " weighted"]
    tail_weights: Float[np.ndarray, " weighted"]

    @property
    def reach(self) -> float:
        """The largest ratio whose p-value the bootstrap gives well."""
        return np.sort(self.ratios)[-min(_LEAST_BEYOND, self.ratios.size)]

    def _weighted_tail(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weighted ratios beyond `reach`, their p-values, and whether each is well known."""
        is_beyond = (self.tail_ratios > self.reach + TIE) & (self.tail_weights > 0)
        ratios, index = np.unique(
            np.round(self.tail_ratios[is_beyond] / TIE) * TIE, return_inverse=True
        )
        sums, squares = (
            np.cumsum(np.bincount(index, self.tail_weights[is_beyond] ** power)[::-1])[::-1]
            for power in (1, 2)
        )
        return ratios, sums, (sums**2 > _LEAST_EFFECTIVE * squares) & (squares > 0)

    def p_values(self, ratios: Ratios, degrees: int) -> tuple[Ratios, Bool[np.ndarray, " sites"]]:
        """The p-value of each ratio, and whether it is extrapolated beyond all simulations."""
        ordered = np.sort(self.ratios)
        beyond = ordered.size - np.searchsorted(ordered, ratios - TIE)
        at_reach = min((_LEAST_BEYOND + 1) / (ordered.size + 1), 1)
        further, sums, is_known = self._weighted_tail()
        knots, heights = np.r_[self.reach, further[is_known]], np.r_[at_reach, sums[is_known]]
        # The far tail of a likelihood ratio falls as chi-square's does, whatever its body.
        scale = 1 if is_known.any() else _tail_scale(ordered, degrees)
        fall = _log_tail(ratios / scale, degrees) - _log_tail(knots[-1] / scale, degrees)
        tail = np.exp(np.interp(ratios - TIE, knots, np.log(heights)) + np.minimum(fall, 0))
        # Between those knots a few heavy weights may show that the tail is higher.
        tail = np.maximum(tail, np.r_[sums, 0][np.searchsorted(further, ratios - TIE)])
        is_rare = beyond < _LEAST_BEYOND
        p = np.where(is_rare, np.minimum(tail, at_reach), (beyond + 1) / (ordered.size + 1))
        return p, is_rare & ((ratios > knots[-1] + TIE) | ~is_known.any())


def _stratifier(simulated: Outcomes) -> Callable[[Outcomes], Int[np.ndarray, " sites"]]:
    """A function that gives each site's stratum: by rarity, and by depth if that varies."""
    count = max(simulated["depth"].size // _IN_STRATUM, 1)
    low, high = np.quantile(simulated["depth"], [0.1, 0.9])
    depths = 2 if high > 1.5 * low and count >= 4 else 1
    shares = np.arange(1, count // depths) / (count // depths)
    edges = np.unique(np.r_[-0.5, np.quantile(simulated["rarity"], shares)])
    middle = np.median(simulated["depth"]) if depths > 1 else np.inf
    return lambda x: 2 * np.searchsorted(edges, x["rarity"]) + (x["depth"] > middle)


def _solved(outcomes: Outcomes) -> Outcomes:
    is_solved = np.isfinite(outcomes["likelihood_ratio"])
    return {name: x[is_solved] for name, x in outcomes.items()}


class NullDistribution(NamedTuple):
    """The sites' likelihood ratios, and the simulations that each is compared with."""

    ratios: Ratios
    rarity: Float[np.ndarray, " sites"]
    strata: list[Stratum]
    simulations: int

    @classmethod
    def of(
        cls, real: Outcomes, simulated: Outcomes, weighted: Outcomes | None = None
    ) -> "NullDistribution":
        """`weighted` is from importance sampling, and has a `weight` for each simulation."""
        simulated, strata = _solved(simulated), []
        if weighted is None:
            weighted = {name: np.zeros(0) for name in (*simulated, "weight")}
        weighted, ratios = _solved(weighted), real["likelihood_ratio"]
        if count := simulated["likelihood_ratio"].size:
            own, theirs, of_weighted = map(_stratifier(simulated), (real, simulated, weighted))
            for stratum in np.unique(own[np.isfinite(ratios)]):
                is_pooled = np.count_nonzero(theirs == stratum) < _LEAST_IN_STRATUM
                alike, tail = ((x == stratum) | is_pooled for x in (theirs, of_weighted))
                found = Stratum(
                    np.flatnonzero(np.isfinite(ratios) & (own == stratum)),
                    simulated["likelihood_ratio"][alike],
                    simulated["rarity"][alike],
                    weighted["likelihood_ratio"][tail],
                    weighted["weight"][tail] / (tail.size * alike.mean()),
                )
                strata.append(found)
        return cls(ratios, real["rarity"], strata, count)

    def needs_tail(self) -> bool:
        """Whether any site is beyond the bootstrap's reach."""
        return any(self.ratios[x.sites].max() > x.reach + TIE for x in self.strata)
