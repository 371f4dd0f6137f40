"""The roughness penalty of free curves, and the choice of its weight by marginal likelihood.

The penalty is λ/2 ∫ f′(u)² du, with u the fraction of the way along the knots and f in the unit of
`CurveUnits`. It is the prior of a random walk, which allows abrupt turns. λ maximises the marginal
likelihood, in Laplace's approximation.

A curve of selection absorbs some of the drift, so variances fitted with it would be too small. They
are therefore estimated by restricted maximum likelihood (REML).
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._likelihoods.interface import Score
from ..._model.random_forces import RANDOM_FORCES
from ..._model.unknowns.paths import ParameterPath
from .coordinates import Coordinates, Vector
from .curve_units import CurveUnits
from .scoring import Matrix
from .unknowns import Unknowns

WEIGHTS = np.logspace(-6, 6, 49)
WEIGHT_TOLERANCE = 5e-4  # A gain in the log marginal likelihood that is not worth a new weight.
_STEP = 1e-6  # Of a coordinate's unit, for the derivatives of the curves' units.
_VARIANCE_STEP = 1e-3  # Of a standard error, for the derivatives of the information.
_ROUNDING = 1e-9  # Of the eigenvalues of a correlation matrix.

PerCurve = Float[np.ndarray, " curves"]


def inverse(information: Matrix, max_step: Vector) -> tuple[Matrix, float]:
    """The inverse of an information matrix, and the logarithm of its determinant.

    The inverse is huge but finite in directions that have no information.
    """
    scale = (np.diag(information) + 1e-16 / max_step**2) ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    values, vectors = np.maximum(values, 1e-13), vectors * scale[:, None]
    return (vectors / values) @ vectors.T, float(np.log(values).sum() - 2 * np.log(scale).sum())


def add_scores(first: Score, second: Score) -> Score:
    return Score(*(a + b for a, b in zip(first, second, strict=True)))


def _sets_a_variance(path: ParameterPath) -> bool:
    """Whether a parameter scales the drift or the noise, and so is estimated by REML."""
    is_random = path.field in RANDOM_FORCES and path.within[-1:] in (("variance",), ("timescale",))
    return path.is_genetic or path.is_noise or path.field == "population_size" or is_random


class Penalty(NamedTuple):
    """The penalty near `origin`, as half a sum of squares: one for each gap between knots."""

    origin: Vector
    differences: Float[np.ndarray, "gaps parameters"]
    scales: Float[np.ndarray, " gaps"]  # The root of the curve's weight, over its unit.
    scale_gradients: Float[np.ndarray, "gaps parameters"]

    def residuals(self, x: Float[Array | np.ndarray, " parameters"]) -> Float[Array, " gaps"]:
        return (self.scales + self.scale_gradients @ (x - self.origin)) * (self.differences @ x)  # pyright: ignore[reportReturnType]

    @property
    def jacobian(self) -> Float[np.ndarray, "gaps parameters"]:
        """Of the residuals, at the origin."""
        steps = self.differences @ self.origin
        return self.scales[:, None] * self.differences + steps[:, None] * self.scale_gradients

    def add_to(self, likelihood: Score) -> Score:
        """A score plus the penalty at the origin, with the Gauss–Newton Hessian."""
        residuals, jacobian = np.asarray(self.residuals(self.origin)), self.jacobian
        own = Score(residuals @ residuals / 2, residuals @ jacobian, jacobian.T @ jacobian)
        return add_scores(likelihood, own)


class Roughness:
    """The penalties on a fit's curves, with their current weights.

    `fixed_units` holds the unit of any curve, by name, that is not to follow `CurveUnits`.
    """

    def __init__(self, unknowns: Unknowns, coordinates: Coordinates) -> None:
        self.curves, self._coordinates = unknowns.curves, coordinates
        self._units = CurveUnits(unknowns)
        self._variances = unknowns.positions_where(_sets_a_variance)
        self.weights = np.array(
            [1.0 if c.smoothness == "auto" else c.smoothness for c in self.curves], dtype=float
        )
        self.fixed_units: dict[str, float] = {}
        self.automatic = [i for i, curve in enumerate(self.curves) if curve.smoothness == "auto"]
        eye = np.eye(len(coordinates.names))
        differences = [
            np.diff(eye[c.positions], axis=0) * np.sqrt(np.ptp(c.knots) / np.diff(c.knots))[:, None]
            for c in self.curves
        ]
        self._differences = np.concatenate([eye[:0], *differences])
        # From each curve's first height and its steps, to its heights.
        self._sums = eye.copy()
        for curve in self.curves:
            self._sums[np.ix_(curve.positions, curve.positions)] = np.tri(curve.positions.size)
        self._owners = np.array([i for i, rows in enumerate(differences) for _ in rows], int)

    def copy(self, coordinates: Coordinates | None = None) -> "Roughness":
        other = copy.copy(self)
        other.weights, other._coordinates = self.weights.copy(), coordinates or self._coordinates
        return other

    def _inverse_units(self, x: Vector) -> PerCurve:
        values = self._coordinates.values(x)
        units = [
            self.fixed_units.get(curve.name) or self._units(curve, values) for curve in self.curves
        ]
        return 1 / np.array(units)

    def penalty_at(self, x: Vector) -> Penalty:
        """The penalty at `x`, with the current weights."""
        return self._apply_weights(self._unit_penalty(x), self.weights)

    def curvatures(self, x: Vector) -> Vector:
        """The penalty's in each coordinate, with the curves' units held."""
        return (self.weights * self._inverse_units(x) ** 2)[self._owners] @ self._differences**2

    def _scales(self, x: Vector) -> tuple[PerCurve, Float[np.ndarray, "curves parameters"]]:
        """The inverse of each curve's unit, and its gradient."""
        coordinates, gradients = self._coordinates, np.zeros((len(self.curves), x.size))
        for i in self._units.parameters:
            move = _STEP * coordinates.units * (np.arange(x.size) == i)
            low, high = (x - move).clip(*coordinates.limits), (x + move).clip(*coordinates.limits)
            change = self._inverse_units(high) - self._inverse_units(low)
            gradients[:, i] = change / (high[i] - low[i])
        return self._inverse_units(x), gradients

    def _unit_penalty(self, x: Vector) -> Penalty:
        return Penalty(x, self._differences, *(part[self._owners] for part in self._scales(x)))

    @property
    def has_moving_units(self) -> bool:
        return bool(self._responses and self._units.parameters)

    @property
    def _responses(self) -> list[int]:
        """The curves whose unit is their response."""
        named = ((i, x) for i, x in enumerate(self.curves) if x.name not in self.fixed_units)
        return [i for i, curve in named if self._units.is_response(curve)]

    @property
    def restricted(self) -> list[int]:
        """The positions of the variances that are estimated by REML."""
        return self._variances if self._responses else []

    def response_factors(self, x: Vector) -> tuple[Vector, Matrix]:
        """The factors from each coordinate to its response, and the Jacobian of their logarithms.

        They are 1 except for the heights of curves of selection, and do not depend on the heights.
        """
        (scales, gradients), factors = self._scales(x), np.ones(x.size)
        jacobian = np.zeros((x.size, x.size))
        for i in self._responses:
            rows = self.curves[i].positions
            factors[rows], jacobian[rows] = scales[i], gradients[i] / scales[i]
        return factors, jacobian

    def _apply_weights(self, penalty: Penalty, weights: PerCurve) -> Penalty:
        roots = np.sqrt(weights)[self._owners]
        return penalty._replace(
            scales=roots * penalty.scales, scale_gradients=roots[:, None] * penalty.scale_gradients
        )

    def reml_term(self, x: Vector, information: Callable[[Vector], Matrix]) -> Score:
        """What restricted likelihood adds to the loss, given the likelihood's information.

        That is half the log-determinant of the curves' penalised information, in their units.
        """
        curves, gradient = self._responses, np.zeros(x.size)
        if not self.restricted:
            return Score(np.zeros(()), gradient, np.diag(gradient))
        heights = np.concatenate([self.curves[i].positions for i in curves])
        owners = np.repeat(curves, [self.curves[i].positions.size for i in curves])
        differences = np.sqrt(self.weights)[self._owners, None] * self._differences[:, heights]

        def term(x: Vector, whole: Matrix) -> float:
            units = 1 / self._inverse_units(x)[owners]
            own = whole[np.ix_(heights, heights)] * np.outer(units, units)
            return inverse(own + differences.T @ differences, np.ones(heights.size))[1] / 2

        here, coordinates = term(x, whole := information(x)), self._coordinates
        steps = _VARIANCE_STEP * (np.diag(whole) + coordinates.units**-2.0) ** -0.5
        for i in self._variances:
            step = steps[i] if x[i] + steps[i] < coordinates.limits[1][i] else -steps[i]
            moved = x + step * (np.arange(x.size) == i)
            if (there := information(moved)).any():  # It is 0 where a solve fails.
                gradient[i] = (term(moved, there) - here) / step
        return Score(np.asarray(here), gradient, np.zeros_like(whole))

    def _evidence(
        self, i: int, candidates: Float[np.ndarray, " weights"], likelihood: Score, x: Vector
    ) -> tuple[Float[np.ndarray, " weights"], list[Matrix]]:
        """For each weight of curve `i`: minus the log evidence, and the squared error of `x`.

        It works in the differences between heights. In the heights themselves, a large weight would
        round the data's information away.
        """
        scores, errors, unweighted, sums = [], [], self._unit_penalty(x), self._sums
        gradient, information = likelihood.gradient @ sums, sums.T @ likelihood.information @ sums
        for weight in candidates:
            weights = np.where(np.arange(len(self.curves)) == i, weight, self.weights)
            penalty, rank = (
                self._apply_weights(unweighted, weights),
                self.curves[i].positions.size - 1,
            )
            residuals, jacobian = penalty.residuals(x), penalty.jacobian @ sums
            whole = information + jacobian.T @ jacobian
            covariance, log_determinant = inverse(whole, self._coordinates.box.base_step)
            step = covariance @ (gradient + residuals @ jacobian)
            least = likelihood.loss + step @ (information @ step / 2 - gradient)
            least += np.sum((residuals - jacobian @ step) ** 2) / 2
            scores.append(least + (log_determinant - rank * np.log(weight)) / 2)
            errors.append(sums @ (covariance + np.outer(step, step)) @ sums.T)
        return np.array(scores), errors

    def update_weights(self, likelihood: Score, x: Vector) -> float:
        """Move each automatic weight to its best value. Returns the largest gain in evidence."""
        gains = [0.0]
        for i in self.automatic:
            scores = self._evidence(i, WEIGHTS, likelihood, x)[0]
            # Once a curve is flat, the evidence hardly changes with its weight.
            k = scores.size - 1 if scores[-1] < scores.min() + WEIGHT_TOLERANCE else scores.argmin()
            best = WEIGHTS[k]
            if 0 < k < scores.size - 1:  # The vertex of a parabola in the logarithm.
                before, here, after = scores[k - 1 : k + 2]
                share = (before - after) / (2 * (before - 2 * here + after))
                best *= (WEIGHTS[1] / WEIGHTS[0]) ** share
            now, then = self._evidence(i, np.array([self.weights[i], best]), likelihood, x)[0]
            if now - then > WEIGHT_TOLERANCE or best == WEIGHTS[-1]:
                self.weights[i] = best
                gains.append(now - then)
        return max(gains)

    def average_covariance(self, covariance: Matrix, likelihood: Score, x: Vector) -> Matrix:
        """The covariance of the estimates, averaged over the posterior of the automatic weights.

        Each weight is varied with the others held, and what they add is summed. That is exact for
        curves that are independent.
        """
        averages = []
        for i in self.automatic:
            scores, errors = self._evidence(i, WEIGHTS, likelihood, x)
            # The prior is flat in the walk's step.
            posterior = np.exp(scores.min() - scores) * WEIGHTS**-0.5
            averages.append(np.average(errors, axis=0, weights=posterior))
        if len(averages) < 2:
            return averages[0] if averages else covariance
        (held,) = self._evidence(0, self.weights[:1], likelihood, x)[1]
        total = held + np.sum(averages - held, axis=0)
        # Weights that each narrow the same direction would overdo it together.
        scales = np.diag(held) ** -0.5
        is_covariance = np.linalg.eigvalsh(total * np.outer(scales, scales))[0] > -_ROUNDING
        return total if is_covariance else np.mean(averages, axis=0)
