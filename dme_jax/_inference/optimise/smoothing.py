"""The roughness of free curves, and choosing its weight from the data.

The penalty is λ/2 ∫ f′(u)² du, with u the fraction of the way along the knots and f in the unit of
`curve_unit`. It is the prior of a random walk, which allows abrupt turns. λ maximises the marginal
likelihood, in Laplace's approximation.

A unit may depend on other parameters, and then moves with them. If it did not, a larger V_A and a
smaller gradient would give the same means for a lower penalty, and so inflate V_A.
"""

import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._likelihoods.interface import Score
from .coordinates import Coordinates, Vector
from .scoring import Matrix
from .unknowns import Unknowns

WEIGHTS = np.logspace(-6, 6, 49)
SETTLED = 5e-4  # A gain in the log marginal likelihood that is not worth a new weight.
_STEP = 1e-6  # Of a coordinate's unit, for the derivatives of the curves' units.

PerCurve = Float[np.ndarray, " curves"]


def inverse(information: Matrix, reach: Vector) -> tuple[Matrix, float]:
    """The inverse, huge but finite where there is no information, and the log-determinant."""
    scale = (np.diag(information) + 1e-16 / reach**2) ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    values, vectors = np.maximum(values, 1e-13), vectors * scale[:, None]
    return (vectors / values) @ vectors.T, float(np.log(values).sum() - 2 * np.log(scale).sum())


class Penalty(NamedTuple):
    """The penalty near `origin`, as half a sum of squares: one for each gap between knots."""

    origin: Vector
    differences: Float[np.ndarray, "gaps parameters"]
    scales: Float[np.ndarray, " gaps"]  # The root of the curve's weight, over its unit.
    scale_gradients: Float[np.ndarray, "gaps parameters"]

    def residuals(self, x: Float[Array | np.ndarray, " parameters"]) -> Float[Array, " gaps"]:
        return (self.scales + self.scale_gradients @ (x - self.origin)) * (self.differences @ x)  # pyright: ignore[reportReturnType]

    def added_to(self, likelihood: Score) -> Score:
        """At the origin, with the curvature of Gauss and Newton."""
        steps = self.differences @ self.origin
        residuals = self.scales * steps
        jacobian = self.scales[:, None] * self.differences + steps[:, None] * self.scale_gradients
        own = residuals @ residuals / 2, residuals @ jacobian, jacobian.T @ jacobian
        return Score(*(a + b for a, b in zip(likelihood, own, strict=True)))


class Roughness:
    """The penalties on a fit's curves, with their current weights.

    `fixed_units` holds the unit of any curve, by name, that is not to follow `curve_unit`.
    """

    def __init__(self, unknowns: Unknowns, coordinates: Coordinates) -> None:
        self.curves, self._unknowns, self._coordinates = unknowns.curves, unknowns, coordinates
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
        self._owners = np.array([i for i, rows in enumerate(differences) for _ in rows], int)

    def copy(self, coordinates: Coordinates | None = None) -> "Roughness":
        other = copy.copy(self)
        other.weights, other._coordinates = self.weights.copy(), coordinates or self._coordinates
        return other

    def _inverse_units(self, x: Vector) -> PerCurve:
        values = self._coordinates.values(x)
        units = [
            self.fixed_units.get(curve.name) or self._unknowns.curve_unit(curve, values)
            for curve in self.curves
        ]
        return 1 / np.array(units)

    def near(self, x: Vector) -> Penalty:
        """The penalty at `x`, with the current weights."""
        return self._weighted(self._unweighted(x), self.weights)

    def _unweighted(self, x: Vector) -> Penalty:
        coordinates, gradients = self._coordinates, np.zeros((len(self.curves), x.size))
        for i in self._unknowns.genetic_parameters if self.curves else ():
            move = _STEP * coordinates.units * (np.arange(x.size) == i)
            low, high = (x - move).clip(*coordinates.limits), (x + move).clip(*coordinates.limits)
            change = self._inverse_units(high) - self._inverse_units(low)
            gradients[:, i] = change / (high[i] - low[i])
        scales = self._inverse_units(x)
        return Penalty(x, self._differences, scales[self._owners], gradients[self._owners])

    def _weighted(self, penalty: Penalty, weights: PerCurve) -> Penalty:
        roots = np.sqrt(weights)[self._owners]
        return penalty._replace(
            scales=roots * penalty.scales, scale_gradients=roots[:, None] * penalty.scale_gradients
        )

    def added_to(self, likelihood: Score, x: Vector) -> Score:
        is_needed = self.curves and np.isfinite(likelihood.loss)
        return self.near(x).added_to(likelihood) if is_needed else likelihood

    def _alternatives(
        self, i: int, candidates: Float[np.ndarray, " weights"], likelihood: Score, x: Vector
    ) -> tuple[Float[np.ndarray, " weights"], list[Matrix]]:
        """For each weight of curve `i`: minus the log evidence, and the squared error of `x`."""
        scores, errors, penalty = [], [], self._unweighted(x)
        for weight in candidates:
            weights = np.where(np.arange(len(self.curves)) == i, weight, self.weights)
            loss, gradient, information = self._weighted(penalty, weights).added_to(likelihood)
            covariance, log_determinant = inverse(information, self._coordinates.box.stride)
            step, rank = covariance @ gradient, self.curves[i].positions.size - 1
            scores.append(loss + (log_determinant - gradient @ step - rank * np.log(weight)) / 2)
            errors.append(covariance + np.outer(step, step))
        return np.array(scores), errors

    def reweigh(self, likelihood: Score, x: Vector) -> float:
        """Move each automatic weight to its best value. Returns the largest gain in evidence."""
        gains = [0.0]
        for i in self.automatic:
            scores = self._alternatives(i, WEIGHTS, likelihood, x)[0]
            # Once a curve is flat, the evidence hardly changes with its weight.
            k = scores.size - 1 if scores[-1] < scores.min() + SETTLED else scores.argmin()
            best = WEIGHTS[k]
            if 0 < k < scores.size - 1:  # The vertex of a parabola in the logarithm.
                before, here, after = scores[k - 1 : k + 2]
                share = (before - after) / (2 * (before - 2 * here + after))
                best *= (WEIGHTS[1] / WEIGHTS[0]) ** share
            now, then = self._alternatives(i, np.array([self.weights[i], best]), likelihood, x)[0]
            if now - then > SETTLED or best == WEIGHTS[-1]:
                self.weights[i] = best
                gains.append(now - then)
        return max(gains)

    def widened(self, covariance: Matrix, likelihood: Score, x: Vector) -> Matrix:
        """The covariance, averaged over the weights that the data leave plausible."""
        averages = []
        for i in self.automatic:
            scores, errors = self._alternatives(i, WEIGHTS, likelihood, x)
            # The prior is flat in the walk's step.
            chances = np.exp(scores.min() - scores) * WEIGHTS**-0.5
            averages.append(np.average(errors, axis=0, weights=chances))
        return np.mean(averages, axis=0) if averages else covariance
