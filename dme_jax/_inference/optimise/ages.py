"""Reparametrising the times of a history by the logarithms of their ages, for spectra.

A spectrum is about as sensitive to a factor in an event's age, whether that is 50 generations or
50,000. Ages also trade off against sizes, along a valley that is straight in their logarithms.
"""

from collections.abc import Callable

import numpy as np

from ..._likelihoods.interface import Score
from . import scoring
from .coordinates import Box, Mask, Vector
from .scoring import Descent

_YOUNGEST = 1e-5  # Added to every age, as a share of the span, so that 0 has a logarithm.


def descend(
    times: Mask,
    horizon: float,
    evaluate: Callable[[Vector], Score],
    start: Vector,
    box: Box,
    evaluations: int,
) -> Descent:
    """`scoring.descend`, with −log(age) in place of these `times`, which end at the `horizon`."""
    end = horizon * (1 + _YOUNGEST)

    def of_times(x: Vector) -> Vector:
        return np.where(times, -np.log(np.where(times, end - x, 1.0)), x)

    inner = box._replace(
        lower=of_times(box.lower),
        upper=of_times(box.upper),
        base_step=np.where(times, 1.0, box.base_step),
    )

    def to_times(y: Vector) -> tuple[Vector, Vector]:
        """The coordinates, exactly at any bound, and their derivatives."""
        ages = np.exp(-y * times)
        cases = [y <= inner.lower, y >= inner.upper, times]
        return np.select(cases, [box.lower, box.upper, end - ages], y), ages

    def of_ages(y: Vector) -> Score:
        x, derivatives = to_times(y)
        return _scaled(evaluate(x), derivatives)

    start = of_times(start.clip(box.lower, box.upper))
    y, best, converged = scoring.descend(of_ages, start, inner, evaluations)
    x, derivatives = to_times(y)
    return Descent(x, _scaled(best, 1 / derivatives), converged)


def _scaled(score: Score, factors: Vector) -> Score:
    loss, gradient, information = score
    return Score(loss, gradient * factors, information * np.outer(factors, factors))
