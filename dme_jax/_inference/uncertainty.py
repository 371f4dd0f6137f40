"""Standard errors and quadratic intervals, and the parameters for which they would mislead."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .coordinates import Coordinates, Mask, Vector
from .smoothing import Matrix, inverse

NORMAL_QUANTILE = 1.959963984540054  # For 95%.
_RISE = NORMAL_QUANTILE**2 / 2  # Of the loss, at the end of a 95% interval.
# A variance that correlation with other parameters inflates this much marks a lack of rank.
_INFLATION = 1e9


def at_bounds(coordinates: Coordinates, x: Vector) -> tuple[Mask, Mask]:
    """Which parameters sit at their lower bound, and which at their upper."""
    return x <= coordinates.limits[0], x >= coordinates.limits[1]


def covariance_of(coordinates: Coordinates, x: Vector, information: Matrix) -> Matrix:
    """The covariance of the coordinates, with those at a bound held there."""
    inside = ~np.logical_or(*at_bounds(coordinates, x))
    block, covariance = np.ix_(inside, inside), np.zeros_like(information)
    covariance[block] = inverse(information[block], coordinates.box.reach(x)[inside])[0]
    return covariance


class Probes(NamedTuple):
    """Points well below and above each estimate, with the other parameters following it.

    Where the loss has hardly risen there, the data do not bound the parameter on that side.
    """

    points: Float[np.ndarray, "2 parameters parameters"]
    predicted: Float[np.ndarray, "2 parameters"]  # The rise by the quadratic model.
    at_limit: Mask  # The point stops at the parameter's own bound.


def probes(coordinates: Coordinates, x: Vector, covariance: Matrix) -> Probes:
    variances = np.maximum(np.diag(covariance), 1e-300)
    wanted = np.minimum(4 * variances**0.5, 4 * coordinates.box.reach(x))
    room = abs(np.array(coordinates.limits) - x)
    distances = np.minimum(wanted, room) * [[-1], [1]]
    points = x + distances[:, :, None] * (covariance / variances[:, None])
    return Probes(points.clip(*coordinates.limits), distances**2 / variances / 2, room < wanted)


def problems(
    coordinates: Coordinates,
    x: Vector,
    information: Matrix,
    covariance: Matrix,
    tried: Probes,
    rises: Float[np.ndarray, "2 parameters"],
) -> list[str]:
    """For each parameter, why it has no ordinary interval, or "". A rise is infinite if unknown."""
    flat = np.where(np.isfinite(rises), rises, tried.predicted) < _RISE
    below, above = flat & ~tried.at_limit
    tangled = np.diag(covariance) * np.diag(information) > _INFLATION
    low, high = at_bounds(coordinates, x)
    cases = {
        "is at its lower bound": low,
        "is at its upper bound": high,
        "is not determined by the data: the information lacks full rank": tangled,
        "is not determined by the data, which leave it unbounded": flat.all(axis=0),
        "is unbounded below: the data do not determine it": below,
        "is unbounded above: the data do not determine it": above,
    }
    return [next((text for text, holds in cases.items() if holds[i]), "") for i in range(x.size)]


def table(
    coordinates: Coordinates, x: Vector, covariance: Matrix, troubles: list[str], quantile: float
) -> dict[str, Vector]:
    """Estimates, standard errors and intervals, which are symmetric in the coordinates.

    A parameter at a bound has none. One that is not determined has its whole range.
    """
    errors = np.sqrt(np.diag(covariance))
    errors = np.where([bool(trouble) for trouble in troubles], np.inf, errors)
    errors = np.where(np.logical_or(*at_bounds(coordinates, x)), np.nan, errors)
    return {
        "estimate": coordinates.values(x),
        "standard_error": errors * coordinates.slopes(x),
        "lower": coordinates.values(x - quantile * errors),
        "upper": coordinates.values(x + quantile * errors),
    }
