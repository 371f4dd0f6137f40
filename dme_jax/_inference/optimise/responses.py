"""Reparametrising a curve of selection by its response, where V_A is free as well.

The data fix only the product of the gradient and V_A, so the loss has a narrow, curved valley. With
that product as the coordinate, the valley is straight.
"""

from collections.abc import Callable

import numpy as np

from ..._likelihoods.interface import Score
from . import scoring
from .coordinates import Box, Vector
from .scoring import Descent
from .smoothing import Roughness


def straight_move(roughness: Roughness, x: Vector, point: Vector) -> Vector:
    """Where a move from `x` towards `point` ends, if it is straight in the responses."""
    factors, jacobian = roughness.response_factors(x)
    return factors * (point + x * (jacobian @ (point - x))) / roughness.response_factors(point)[0]


def descend(
    roughness: Roughness,
    evaluate: Callable[[Vector], Score],
    start: Vector,
    box: Box,
    evaluations: int,
) -> Descent:
    """`scoring.descend`, with the responses as coordinates in place of the curves' heights."""

    def of_responses(y: Vector) -> Score:
        factors, jacobian = roughness.response_factors(y)
        x = y / factors
        loss, gradient, information = evaluate(x)
        change = np.diag(1 / factors) - x[:, None] * jacobian  # dx/dy
        return Score(loss, gradient @ change, change.T @ information @ change)

    start = start.clip(box.lower, box.upper)
    factors = roughness.response_factors(start)[0]
    inner = box._replace(base_step=np.where(factors == 1, box.base_step, 1.0))
    valley = scoring.Valley(roughness.curvatures(start) / factors**2)
    y, best, converged = scoring.descend(of_responses, start * factors, inner, evaluations, valley)
    x = y / roughness.response_factors(y)[0]
    return Descent(x, evaluate(x) if np.isfinite(best.loss) else best, converged)
