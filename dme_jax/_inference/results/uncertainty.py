"""Wald intervals, checked against the loss, and the parameters for which they would mislead.

The Fisher information gives a first interval. The loss is then evaluated at both its ends, with the
other parameters at their conditional optima in the quadratic model. A side on which it has risen
too little is widened. If it has not risen enough well beyond that, the parameter is unbounded.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._likelihoods.interface import Score
from ..optimise.coordinates import Coordinates, Mask, Vector
from ..optimise.scoring import Matrix
from ..optimise.smoothing import inverse

NORMAL_QUANTILE = 1.959963984540054  # For 95%.
# A variance that correlation with other parameters inflates this much marks a lack of rank.
_INFLATION = 1e9
_FARTHER = 2.5  # The distance of the second evaluation, as a multiple of the first.
_FARTHEST = 10.0  # A third for a variance, as the loss rises only with its logarithm.
COLLINEAR = "is not determined by the data: the information lacks full rank"
# What is said of a parameter that is unbounded on both sides, below, or above.
UNBOUNDED = (
    "is not determined by the data, which leave it unbounded",
    "is unbounded below: the data do not determine it",
    "is unbounded above: the data do not determine it",
)

Sides = Float[np.ndarray, "*fits 2 parameters"]  # Below the estimate, and above it.


def at_bounds(coordinates: Coordinates, x: Vector) -> tuple[Mask, Mask]:
    """Which parameters sit at their lower bound, and which at their upper."""
    return x <= coordinates.limits[0], x >= coordinates.limits[1]


def covariance_of(coordinates: Coordinates, x: Vector, information: Matrix) -> Matrix:
    """The covariance of the coordinates, with those at a bound held there."""
    inside = ~np.logical_or(*at_bounds(coordinates, x))
    block, covariance = np.ix_(inside, inside), np.zeros_like(information)
    covariance[block] = inverse(information[block], coordinates.box.max_step(x)[inside])[0]
    return covariance


class Uncertainty(NamedTuple):
    """The uncertainty of one fit's coordinates."""

    covariance: Matrix  # From the information alone.
    widening: Sides  # The factor by which each side of the Wald interval is widened.
    troubles: list[str]  # For each parameter, why it has no ordinary interval, or "".


def examine(
    coordinates: Coordinates,
    x: Float[np.ndarray, "fits parameters"],
    best: Score,
    losses: Callable[[Int[np.ndarray, " points"], Vector], Float[np.ndarray, " points"]],
    wanted: Mask | bool = True,
) -> list[Uncertainty]:
    """The uncertainty of each of a stack of fits.

    `losses(fits, points)` evaluates their losses, and is called for the `wanted` parameters only.
    """
    covariances = np.array(
        [covariance_of(coordinates[i], x[i], best.information[i]) for i in range(len(x))]
    )
    errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))[:, None] + 1e-150
    room = abs(np.stack(coordinates.limits, axis=1) - x[:, None])
    farthest = np.minimum(room, 4 * coordinates.box.max_step(x)[:, None])

    def deviance_roots(distances: Sides, asked: Mask) -> Sides:
        """√(2 × the rise in the loss). Where that is not known, it is the quadratic model's."""
        fits, sides, i = np.nonzero(asked & wanted & (errors > 1e-140) & (distances > 0))
        moves = (2 * sides - 1) * distances[fits, sides, i] / errors[fits, 0, i] ** 2
        points = (x[fits] + moves[:, None] * covariances[fits, i]).clip(*coordinates[fits].limits)
        rises = np.full(distances.shape, np.inf)
        if fits.size:
            rises[fits, sides, i] = losses(fits, points) - best.loss[fits]
        return np.where(np.isfinite(rises), np.sqrt(2 * rises.clip(0)), distances / errors)

    near, far, last = (
        np.minimum(k * NORMAL_QUANTILE * errors, farthest) for k in (1, _FARTHER, _FARTHEST)
    )
    near_root = deviance_roots(near, np.ones(near.shape, bool))
    too_flat = near_root < 0.9 * NORMAL_QUANTILE
    far_root = np.where(far > near, deviance_roots(far, too_flat & (far > near)), near_root)
    again = too_flat & (far_root < NORMAL_QUANTILE) & (last > far)
    again &= coordinates.is_variance[:, None]
    near, far = np.where(again, far, near), np.where(again, last, far)
    near_root, far_root = np.where(
        again, [far_root, deviance_roots(last, again)], [near_root, far_root]
    )
    flat = too_flat & (far_root < NORMAL_QUANTILE)
    with np.errstate(all="ignore"):
        between = near + (far - near) * (NORMAL_QUANTILE - near_root) / (far_root - near_root)
        ends = np.select([flat, too_flat], [far, between], near * NORMAL_QUANTILE / near_root)
    widening = np.fmax(ends / (NORMAL_QUANTILE * errors), 1)

    collinear = errors[:, 0] ** 2 * np.diagonal(best.information, axis1=1, axis2=2) > _INFLATION
    widening = np.where(collinear[:, None], 1, widening)  # It would spoil their product.
    (low, high), unbounded = at_bounds(coordinates, x), flat & (far < room)
    cases = {
        "is at its lower bound": low,
        "is at its upper bound": high,
        COLLINEAR: collinear,
        **dict(zip(UNBOUNDED, (flat.all(axis=1), unbounded[:, 0], unbounded[:, 1]), strict=True)),
    }
    troubles = np.select(list(cases.values()), list(cases), "").tolist()
    return [Uncertainty(*parts) for parts in zip(covariances, widening, troubles, strict=True)]


def table(
    coordinates: Coordinates, x: Vector, wald: Uncertainty, quantile: float = NORMAL_QUANTILE
) -> dict[str, Vector]:
    """Estimates, standard errors and intervals.

    A parameter at a bound has none. One that is not determined has its whole range.
    """
    errors = np.sqrt(np.diag(wald.covariance))
    errors = np.where([bool(trouble) for trouble in wald.troubles], np.inf, errors)
    below, above = (
        np.where(np.logical_or(*at_bounds(coordinates, x)), np.nan, errors) * wald.widening
    )
    return {
        "estimate": coordinates.reported_values(x),
        "standard_error": (below + above) / 2 * coordinates.derivatives(x),
        "lower": coordinates.reported_values(x - quantile * below),
        "upper": coordinates.reported_values(x + quantile * above),
    }
