"""A scan's p-values and intervals, calibrated by simulations of the null model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special, stats

from ..optimise.coordinates import Coordinates
from .null_distribution import NullDistribution, Ratios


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
    for stratum in null.strata:
        sites = stratum.sites
        p[sites], extrapolated[sites] = stratum.p_values(null.ratios[sites] / divisor, degrees)
        excess = np.quantile(stratum.ratios, 0.95) / special.chdtri(degrees, 0.05)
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
