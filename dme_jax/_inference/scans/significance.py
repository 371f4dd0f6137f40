"""A scan's p-values and intervals, calibrated by a parametric bootstrap under the null model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize, special, stats

from ..._batches.runner import Outcomes
from ..optimise.coordinates import Coordinates

Ratios = Float[np.ndarray, " sites"]

_IN_STRATUM = 2000  # Simulations that a stratum is meant to have.
_LEAST_IN_STRATUM = 200
_LEAST_BEYOND = 10  # With fewer simulations above a ratio, its p-value is extrapolated.
_TAIL = 0.05
TIE = 1e-6


def _strata(real: Outcomes, simulated: Outcomes) -> tuple[Int[np.ndarray, " sites"], ...]:
    """The stratum of each site and of each simulation: by rarity, and by depth if that varies."""
    count = max(simulated["depth"].size // _IN_STRATUM, 1)
    low, high = np.quantile(simulated["depth"], [0.1, 0.9])
    depths = 2 if high > 1.5 * low and count >= 4 else 1
    shares = np.arange(1, count // depths) / (count // depths)
    edges = np.unique(np.r_[-0.5, np.quantile(simulated["rarity"], shares)])
    middle = np.median(simulated["depth"]) if depths > 1 else np.inf
    return tuple(
        2 * np.searchsorted(edges, x["rarity"]) + (x["depth"] > middle) for x in (real, simulated)
    )


def _log_tail(ratios: np.ndarray | float, degrees: int) -> np.ndarray:
    return np.log(np.maximum(special.chdtrc(degrees, ratios), 1e-300))


def _tail_scale(ordered: np.ndarray, degrees: int) -> float:
    """The scale of the chi-square that best fits the largest ratios. It is at least 1."""
    tail = ordered[-max(int(_TAIL * ordered.size), 2 * _LEAST_BEYOND) - 1 :].clip(TIE)

    def loss(scale: float) -> float:
        density = stats.chi2.logpdf(tail[1:], degrees, scale=scale)
        return -float(np.mean(density - _log_tail(tail[0] / scale, degrees)))

    return float(optimize.minimize_scalar(loss, bounds=(1, 20)).x)  # pyright: ignore[reportAttributeAccessIssue]


def _p_values(
    ratios: Ratios, null: np.ndarray, degrees: int
) -> tuple[Ratios, Bool[np.ndarray, " sites"]]:
    """Monte Carlo p-values against the ratios `null`, and whether each is extrapolated."""
    ordered = np.sort(null)
    beyond = ordered.size - np.searchsorted(ordered, ratios - TIE)
    last, scale = ordered[-min(_LEAST_BEYOND, ordered.size)], _tail_scale(ordered, degrees)
    further = np.exp(_log_tail(ratios / scale, degrees) - _log_tail(last / scale, degrees))
    extrapolated = beyond < _LEAST_BEYOND
    count = np.where(extrapolated, (_LEAST_BEYOND + 1) * further, beyond + 1)
    return np.minimum(count / (ordered.size + 1), 1), extrapolated


class NullDistribution(NamedTuple):
    """The sites' likelihood ratios, and the simulated ones that each is compared with."""

    ratios: Ratios
    is_polymorphic: Bool[np.ndarray, " sites"]
    strata: list[tuple[Int[np.ndarray, " some"], Float[np.ndarray, " simulated"]]]
    simulations: int

    @classmethod
    def of(cls, real: Outcomes, simulated: Outcomes) -> "NullDistribution":
        ratios, solved = real["likelihood_ratio"], np.isfinite(simulated["likelihood_ratio"])
        tested, strata = np.isfinite(ratios) & solved.any(), []
        if tested.any():
            simulated = {name: x[solved] for name, x in simulated.items()}
            own, theirs = _strata(real, simulated)
            for stratum in np.unique(own[tested]):
                alike = theirs == stratum
                null = simulated["likelihood_ratio"][alike | (alike.sum() < _LEAST_IN_STRATUM)]
                strata.append((np.flatnonzero(tested & (own == stratum)), null))
        return cls(ratios, real["rarity"] >= 0, strata, int(solved.sum()))


class Significance(NamedTuple):
    p_value: Ratios
    q_value: Ratios  # Of Benjamini and Hochberg.
    extrapolated: Bool[np.ndarray, " sites"]
    widening: Ratios  # √(the null ratios' 95th percentile / chi-square's), and at least 1.


def significance(null: NullDistribution, degrees: int, divisor: float = 1) -> Significance:
    """Test each real site against the simulated ones of its stratum.

    `degrees` is the number of degrees of freedom. Genomic control gives a `divisor` of the ratios.
    """
    count = null.ratios.size
    (p, q), widening = np.full((2, count), np.nan), np.ones(count)
    extrapolated = np.zeros(count, bool)
    for sites, simulated in null.strata:
        p[sites], extrapolated[sites] = _p_values(null.ratios[sites] / divisor, simulated, degrees)
        excess = np.quantile(simulated, 0.95) / special.chdtri(degrees, 0.05)
        widening[sites] = np.sqrt(max(excess, 1) * divisor)
    if (tested := np.isfinite(p)).any():
        q[tested] = stats.false_discovery_control(p[tested])
    return Significance(p, q, extrapolated, widening)


def widen_intervals(
    parameters: Float[np.ndarray, "sites parameters*4"], coordinates: Coordinates, widening: Ratios
) -> Float[np.ndarray, "sites parameters*4"]:
    """The estimates, errors and intervals, with each interval widened within its bounds."""
    estimate, error, *ends = np.moveaxis(parameters.reshape(widening.size, -1, 4), -1, 0)
    with np.errstate(all="ignore"):
        centre = coordinates.of(estimate)
        far = [centre + widening[:, None] * (coordinates.of(end) - centre) for end in ends]
        far = [
            np.where(np.isnan(x), end, coordinates.reported_values(x))
            for x, end in zip(far, ends, strict=True)
        ]
    lower, upper = np.minimum(ends[0], far[0]), np.maximum(ends[1], far[1])
    return np.stack([estimate, error, lower, upper], axis=-1).reshape(parameters.shape)
