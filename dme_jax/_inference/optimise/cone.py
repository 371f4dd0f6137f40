"""Keeping free covariance matrices valid, while their entries move as ordinary coordinates.

Valid matrices are a convex set. A step that would leave it goes instead to the best point inside by
the loss's quadratic model, which an interior-point method finds with no further solve of a model.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

Point = Float[np.ndarray, " parameters"]
Curvature = Float[np.ndarray, "parameters parameters"]

_LEAST_BARRIER = 1e-6  # Its last weight, which is the loss that it may cost for each bound.
_NEWTON_STEPS = 60
AT_BOUND = 1e-4  # A least eigenvalue of a matrix of correlations that counts as 0.


class AffineMatrix(NamedTuple):
    """A matrix that must stay positive definite, and how each parameter's value adds to it."""

    name: str
    fixed: Float[np.ndarray, "traits traits"]
    coefficients: Float[np.ndarray, "parameters traits traits"]

    def at(self, values: Point) -> Float[np.ndarray, "traits traits"]:
        return self.fixed + (self.coefficients.T @ values).T

    def least_eigenvalue(self, values: Point) -> float:
        """The least eigenvalue of its correlations, which is 0 at a bound."""
        matrix = self.at(values)
        if not (np.isfinite(matrix).all() and matrix.diagonal().min() > 0):
            return -np.inf
        scales = matrix.diagonal() ** 0.5
        return float(np.linalg.eigvalsh(matrix / (scales[:, None] * scales))[0])


@jax.tree_util.register_static
class Cone:
    """The coordinates at which some matrices are valid. Their entries are plain, or logarithms."""

    def __init__(
        self, matrices: Sequence[AffineMatrix], is_log: Bool[np.ndarray, " parameters"]
    ) -> None:
        self.matrices = matrices
        self.is_entry = np.any(
            [matrix.coefficients.any(axis=(1, 2)) for matrix in matrices], axis=0
        )
        self._is_log = is_log & self.is_entry

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cone) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @property
    def _content(self) -> tuple[bytes, ...]:
        return tuple(x.tobytes() for matrix in self.matrices for x in matrix[1:])

    def _values(self, x: Point) -> Point:
        return np.where(self._is_log, np.exp(np.where(self._is_log, x, 0)), x) * self.is_entry

    def holds(self, x: Point) -> bool:
        return all(matrix.least_eigenvalue(self._values(x)) > 0 for matrix in self.matrices)

    def pressed(self, x: Point) -> Iterator[AffineMatrix]:
        """The matrices that are at a bound, each as the fixed part of one."""
        values = self._values(x)
        for matrix in self.matrices:
            if matrix.least_eigenvalue(values) < AT_BOUND:
                yield matrix._replace(fixed=matrix.at(values))

    def best_step(
        self, x: Point, gradient: Point, information: Curvature, lower: Point, upper: Point
    ) -> tuple[Point, float]:
        """The best point between these bounds from a valid `x`, and the fall that is expected.

        A logarithm moves by the share u of its value here, so that the matrices are linear in u.
        """
        moving, values = upper > lower, self._values(x)
        scale = (abs(np.diag(information)) + 1 / np.where(moving, upper - lower, 1) ** 2) ** -0.5
        ends = (
            np.where(self._is_log, np.expm1((end - x) * self._is_log), end - x)
            for end in (lower, upper)
        )
        low, high = ((end / scale)[moving] for end in ends)
        stretch = (scale * np.where(self._is_log, values, 1))[:, None, None]
        matrices = [
            AffineMatrix("", one.at(values), (one.coefficients * stretch)[moving])
            for one in self.matrices
        ]
        g, h = (scale * gradient)[moving], (information * np.outer(scale, scale))[moving][:, moving]
        u, move = _inside(g, h, matrices, low - 1e-12, high + 1e-12), np.zeros(x.size)
        move[moving] = u * scale[moving]
        move = np.where(self._is_log, np.log1p(move * self._is_log), move)
        return (x + move).clip(lower, upper), float(-u @ (g + h @ u / 2))

    def nearest(self, x: Point, wanted: Point, weights: Point) -> Point:
        """The valid point nearest to one that is wanted, by these weights, from a valid `x`."""
        if self.holds(wanted):
            return wanted
        pull = np.where(self._is_log, np.expm1((wanted - x) * self._is_log), wanted - x)
        room = (abs(wanted - x) + weights**-0.5 * 10) * self.is_entry
        room = np.where(self._is_log, room.clip(max=20), room)
        found, _ = self.best_step(x, -weights * pull, np.diag(weights), x - room, x + room)
        return np.where(self.is_entry, found, wanted)


def _inside(g: Point, h: Curvature, matrices: list[AffineMatrix], low: Point, high: Point) -> Point:
    """The minimum of g·u + u·h·u/2 inside the bounds and the matrices, by damped Newton steps."""
    u, weight = np.zeros(g.size), max(1.0, float(abs(g).max(initial=0)))
    while u.size:
        for _ in range(_NEWTON_STEPS):
            below, above = 1 / (u - low), 1 / (high - u)
            slope = (g + h @ u) / weight - below + above
            curvature = h / weight + np.diag(below**2 + above**2)
            for matrix in matrices:
                turned = np.linalg.solve(matrix.at(u), matrix.coefficients)
                slope -= np.trace(turned, axis1=1, axis2=2)
                curvature += turned.reshape(u.size, -1) @ turned.mT.reshape(u.size, -1).T
            scale = np.diag(curvature) ** -0.5
            step = (
                -scale
                * np.linalg.lstsq(curvature * np.outer(scale, scale), scale * slope, 1e-15)[0]
            )
            size = np.sqrt(abs(slope @ step))
            # A step of this length cannot cross a barrier, but for rounding.
            after = u + step / (1 + size)
            if not all(matrix.least_eigenvalue(after) > 1e-14 for matrix in matrices):
                return u
            u = after.clip(low + (u - low) / 1e3, high - (high - u) / 1e3)
            if size < 0.3:
                break
        if weight <= _LEAST_BARRIER:
            break
        weight = max(weight / 10, _LEAST_BARRIER)
    return u
