"""P-values of a scan's likelihood ratios, from those of sites simulated under the null model."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize, special, stats

from ..._batches.runner import Outcomes

Ratios = Float[np.ndarray, " sites"]

_IN_STRATUM = 2000  # Simulations that a stratum is meant to have.
_LEAST_IN_STRATUM = 200
_LEAST_BEYOND = 10  # With fewer simulations above a ratio, its p-value is extrapolated.
_TAIL = 0.05
_TIE = 1e-6


def _strata(real: Outcomes, simulated: Outcomes) -> tuple[Int[np.ndarray, " sites"], ...]:
    """Sites and simulations in groups of like rarity, and of like depth where that varies."""
    count = max(simulated["depth"].size // _IN_STRATUM, 1)
    low, high = np.quantile(simulated["depth"], [0.1, 0.9])
    depths = 2 if high > 1.5 * low and count >= 4 else 1
    shares = np.arange(1, count // depths) / (count // depths)
    edges = np.unique(np.r_[-0.5, np.quantile(simulated["rarity"], shares)])
    middle = np.median(simulated["depth"]) if depths > 1 else np.inf
    return tuple(
        2 * np.searchsorted(edges, x["rarity"]) + (x["depth"] > middle) for x in (real, simulated)
    )


def _log_tail(ratios: np.ndarray | float, freedom: int) -> np.ndarray:
    return np.log(np.maximum(special.chdtrc(freedom, ratios), 1e-300))


def _scale(ordered: np.ndarray, freedom: int) -> float:
    """Of the chi-square that best fits the largest ratios. It is at least 1."""
    tail = ordered[-max(int(_TAIL * ordered.size), 2 * _LEAST_BEYOND) - 1 :].clip(_TIE)

    def loss(scale: float) -> float:
        density = stats.chi2.logpdf(tail[1:], freedom, scale=scale)
        return -float(np.mean(density - _log_tail(tail[0] / scale, freedom)))

    return float(optimize.minimize_scalar(loss, bounds=(1, 20)).x)  # pyright: ignore[reportAttributeAccessIssue]


def _against(
    ratios: Ratios, null: np.ndarray, freedom: int
) -> tuple[Ratios, Bool[np.ndarray, " sites"]]:
    ordered = np.sort(null)
    beyond = ordered.size - np.searchsorted(ordered, ratios - _TIE)
    last, scale = ordered[-min(_LEAST_BEYOND, ordered.size)], _scale(ordered, freedom)
    further = np.exp(_log_tail(ratios / scale, freedom) - _log_tail(last / scale, freedom))
    extrapolated = beyond < _LEAST_BEYOND
    count = np.where(extrapolated, (_LEAST_BEYOND + 1) * further, beyond + 1)
    return np.minimum(count / (ordered.size + 1), 1), extrapolated


def significance(real: Outcomes, simulated: Outcomes, freedom: int) -> dict[str, np.ndarray]:
    """The columns `p_value`, `q_value` (of Benjamini and Hochberg) and `extrapolated`."""
    ratios, solved = real["likelihood_ratio"], np.isfinite(simulated["likelihood_ratio"])
    p, q = np.full((2, ratios.size), np.nan)
    extrapolated, tested = np.zeros(ratios.size, bool), np.isfinite(ratios) & solved.any()
    if tested.any():
        simulated = {name: x[solved] for name, x in simulated.items()}
        own, theirs = _strata(real, simulated)
        for stratum in np.unique(own[tested]):
            some, alike = tested & (own == stratum), theirs == stratum
            alike |= alike.sum() < _LEAST_IN_STRATUM
            p[some], extrapolated[some] = _against(
                ratios[some], simulated["likelihood_ratio"][alike], freedom
            )
        q[tested] = stats.false_discovery_control(p[tested])
    return {"p_value": p, "q_value": q, "extrapolated": extrapolated}
