"""The constraint that free covariance matrices stay positive definite.

Their entries are ordinary coordinates, and the feasible set is convex. A step that would leave it
goes instead to the minimum of the loss's quadratic model inside it. An interior-point method with a
logarithmic barrier finds that, with no further solve of the model.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

Point = Float[np.ndarray, " parameters"]
Hessian = Float[np.ndarray, "parameters parameters"]

_LEAST_BARRIER = 1e-6  # The barrier's final weight, which bounds the loss given up per constraint.
_NEWTON_STEPS = 60
AT_BOUND = 1e-4  # A least eigenvalue of a matrix of correlations that counts as 0.


class AffineMatrix(NamedTuple):
    """A matrix as an affine function of the parameters' values."""

    name: str
    fixed: Float[np.ndarray, "traits traits"]
    coefficients: Float[np.ndarray, "parameters traits traits"]

    def at(self, values: Point) -> Float[np.ndarray, "traits traits"]:
        return self.fixed + (self.coefficients.T @ values).T

    def least_eigenvalue(self, values: Point) -> float:
        """The least eigenvalue of its correlation matrix, which is 0 where it is singular."""
        matrix = self.at(values)
        if not (np.isfinite(matrix).all() and matrix.diagonal().min() > 0):
            return -np.inf
        scales = matrix.diagonal() ** 0.5
        return float(np.linalg.eigvalsh(matrix / (scales[:, None] * scales))[0])


@jax.tree_util.register_static
class Cone:
    """The coordinates at which all of `matrices` are positive definite.

    `is_log` says which coordinates are the logarithms of their values.
    """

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

    def contains(self, x: Point) -> bool:
        return all(matrix.least_eigenvalue(self._values(x)) > 0 for matrix in self.matrices)

    def singular_matrices(self, x: Point) -> Iterator[AffineMatrix]:
        """The matrices that are singular at `x`, each with its value there as `fixed`."""
        values = self._values(x)
        for matrix in self.matrices:
            if matrix.least_eigenvalue(values) < AT_BOUND:
                yield matrix._replace(fixed=matrix.at(values))

    def best_step(
        self, x: Point, gradient: Point, information: Hessian, lower: Point, upper: Point
    ) -> tuple[Point, float]:
        """The minimum of the quadratic model within the bounds and the cone, and the fall to it.

        `x` must be feasible. A logarithmic coordinate is solved for as the relative change u of its
        value, so that the matrices are linear in u.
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
        u, move = _barrier_minimum(g, h, matrices, low - 1e-12, high + 1e-12), np.zeros(x.size)
        move[moving] = u * scale[moving]
        move = np.where(self._is_log, np.log1p(move * self._is_log), move)
        return (x + move).clip(lower, upper), float(-u @ (g + h @ u / 2))

    def nearest(self, x: Point, wanted: Point, weights: Point) -> Point:
        """The projection of `wanted` on the cone in a weighted norm, from a feasible `x`."""
        if self.contains(wanted):
            return wanted
        offset = np.where(self._is_log, np.expm1((wanted - x) * self._is_log), wanted - x)
        room = (abs(wanted - x) + weights**-0.5 * 10) * self.is_entry
        room = np.where(self._is_log, room.clip(max=20), room)
        found, _ = self.best_step(x, -weights * offset, np.diag(weights), x - room, x + room)
        return np.where(self.is_entry, found, wanted)


def _barrier_minimum(
    g: Point, h: Hessian, matrices: list[AffineMatrix], low: Point, high: Point
) -> Point:
    """The minimum of g·u + u·h·u/2 inside the bounds and the matrices, by damped Newton steps."""
    u, weight = np.zeros(g.size), max(1.0, float(abs(g).max(initial=0)))
    while u.size:
        for _ in range(_NEWTON_STEPS):
            below, above = 1 / (u - low), 1 / (high - u)
            gradient = (g + h @ u) / weight - below + above
            hessian = h / weight + np.diag(below**2 + above**2)
            for matrix in matrices:
                solved = np.linalg.solve(matrix.at(u), matrix.coefficients)
                gradient -= np.trace(solved, axis1=1, axis2=2)
                hessian += solved.reshape(u.size, -1) @ solved.mT.reshape(u.size, -1).T
            scale = np.diag(hessian) ** -0.5
            step = (
                -scale
                * np.linalg.lstsq(hessian * np.outer(scale, scale), scale * gradient, 1e-15)[0]
            )
            size = np.sqrt(abs(gradient @ step))
            # A step of this length cannot cross a barrier, except by rounding.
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
