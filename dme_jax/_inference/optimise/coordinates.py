"""The optimiser's coordinates: the transforms, scales and bounds of the parameters."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._model.genetics.variances import MOST_LOCI
from ..._model.unknowns.roles import Coordinate
from .cone import AffineMatrix, Cone

Vector = Float[np.ndarray, "*batch parameters"]
Mask = Bool[np.ndarray, "*batch parameters"]

# How far a logarithm may go from its guess, where nothing else bounds it.
_LOG_RANGE = 20.0
_BASE_STEP = 1.5  # In units.


class Box(NamedTuple):
    """The constraints on the coordinates, and the trust region of a step.

    In each coordinate a step is at most `base_step + growth * |x − centre|` long.
    """

    lower: Vector
    upper: Vector
    base_step: Vector
    growth: Vector
    centre: Vector
    earlier: Int[np.ndarray, "*batch parameters"]  # The free time just before each time, or −1.
    later: Int[np.ndarray, "*batch parameters"]
    cone: Cone | None = None  # If some coordinates are the entries of covariance matrices.

    def max_step(self, x: Vector) -> Vector:
        return self.base_step + self.growth * abs(x - self.centre)

    def active_bounds(self, x: Vector, gradient: Vector) -> Mask:
        """Which coordinates are at a bound, with the gradient pushing them beyond it."""
        return ((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0))

    def step_bounds(self, x: Vector) -> tuple[Vector, Vector]:
        """The bounds of one step from `x`, which keep the free times in order."""
        if self.later.max(initial=-1) < 0:
            return self.lower, self.upper
        before, after = (np.take_along_axis(x, i, -1) for i in (self.earlier, self.later))
        lower = np.where(self.earlier >= 0, x - 0.45 * (x - before), -np.inf)
        upper = np.where(self.later >= 0, x + 0.45 * (after - x), np.inf)
        return np.maximum(lower, self.lower), np.minimum(upper, self.upper)

    def with_fixed(self, fixed: Mask, x: Vector) -> "Box":
        """The box in which the `fixed` coordinates cannot move from `x`."""
        return self._replace(
            lower=np.where(fixed, x, self.lower), upper=np.where(fixed, x, self.upper)
        )


class Parameter(NamedTuple):
    """One number to fit. `lower` and `upper` join the user's bounds with the number's own range."""

    name: str
    initial: float
    lower: float
    upper: float
    unit: float  # Its typical size, unless it is fitted as a logarithm.
    kind: Coordinate


class Coordinates:
    """The map between the parameters' values and the optimiser's coordinates `x`.

    Sizes and rates move as logarithms, and a number of loci as −1/√L. Results are smooth in that,
    so infinitely many loci are an ordinary bound. A negative number that keeps its sign moves as
    −log(−value), so that every coordinate rises with its value. All else moves as it is.

    Args:
        parameters: In the order of the vector.
        ordered: The positions of each pair of times that must stay in order.
        matrices: Those that must stay positive definite.
    """

    def __init__(
        self,
        parameters: list[Parameter],
        ordered: set[tuple[int, int]],
        matrices: Sequence[AffineMatrix] = (),
    ) -> None:
        self.names = [p.name for p in parameters]
        initial, self.lower, self.upper, units = (
            np.array([p[i] for p in parameters], dtype=float) for i in range(1, 5)
        )
        is_kind = {k: np.array([p.kind is k for p in parameters], bool) for k in Coordinate}
        self.is_log, self.is_time = is_kind[Coordinate.LOG], is_kind[Coordinate.TIME]
        self.is_loci, self.is_variance = is_kind[Coordinate.LOCI], is_kind[Coordinate.VARIANCE]
        self._is_position = is_kind[Coordinate.POSITION]
        self.signs = np.where(self.is_log & (initial < 0), -1.0, 1.0)
        self.initial, self.units = self.of(initial), np.where(self.is_log, 1.0, units)
        # The parameters' own bounds. The box is narrower where a logarithm has none.
        self.limits = self.of(self.lower), self.of(self.upper)
        span = np.where(self.is_log, _LOG_RANGE, np.inf)
        earlier, later = np.full((2, len(parameters)), -1)
        for first, second in ordered:
            earlier[second], later[first] = first, second
        self.box = Box(
            lower=np.where(np.isinf(self.limits[0]), self.initial - span, self.limits[0]),
            upper=np.where(np.isinf(self.limits[1]), self.initial + span, self.limits[1]),
            base_step=_BASE_STEP * self.units,
            growth=(is_kind[Coordinate.PLAIN] | self.is_variance | self._is_position).astype(float),
            centre=np.where(self._is_position, self.initial, 0.0),
            earlier=earlier,
            later=later,
            cone=Cone(matrices, self.is_log) if matrices else None,
        )

    def around(self, x: Vector, units: Vector) -> "Coordinates":
        """A copy with these units, whose box and trust region are centred on `x`."""
        other, box, span = copy.copy(self), self.box, np.where(self.is_log, _LOG_RANGE, np.inf)
        other.units = np.where((box.growth > 0) & (units > 0), units, self.units)
        other.box = box._replace(
            lower=np.where(np.isinf(self.limits[0]), np.minimum(box.lower, x - span), box.lower),
            upper=np.where(np.isinf(self.limits[1]), np.maximum(box.upper, x + span), box.upper),
            base_step=_BASE_STEP * other.units,
            centre=np.where(self._is_position, x, 0.0),
        )
        return other

    @classmethod
    def stack(cls, several: Sequence["Coordinates"]) -> "Coordinates":
        """The coordinates of several fits of the same parameters, along a first axis."""
        return several[0]._with_arrays(
            jax.tree.map(lambda *parts: np.stack(parts), *(one._arrays for one in several))
        )

    def __getitem__(self, fits: Any) -> "Coordinates":
        """Some of the stacked fits. `None` makes a stack of one."""
        return self._with_arrays(jax.tree.map(lambda array: array[fits], self._arrays))

    @property
    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "names"}

    def _with_arrays(self, arrays: dict[str, Any]) -> "Coordinates":
        other = copy.copy(self)
        vars(other).update(arrays)
        return other

    def of(self, values: Vector) -> Vector:
        """The coordinates of these values."""
        values = np.where(self.is_loci, -(np.where(self.is_loci, values, 1.0) ** -0.5), values)
        with np.errstate(divide="ignore"):
            logarithms = np.log(np.where(self.is_log, self.signs * values, 1.0))
        return np.where(self.is_log, self.signs * logarithms, values)

    def values(self, x: Vector) -> Vector:
        """The values at these coordinates."""
        with np.errstate(over="ignore"):
            values = np.where(self.is_log, self.signs * np.exp(self.signs * x), x)
        if self.is_loci.any():
            values = np.where(self.is_loci, np.minimum(x, -1e-9) ** -2.0, values)
        return np.minimum(np.maximum(values, self.lower), self.upper)

    def reported_values(self, x: Vector) -> Vector:
        """The values as a user sees them, with the upper bound of a number of loci as infinity."""
        values = self.values(x)
        return np.where(self.is_loci & (values > 0.999 * MOST_LOCI), np.inf, values)

    def derivatives(self, x: Vector) -> Vector:
        """The derivative of each value in its coordinate: the diagonal of the Jacobian."""
        sizes = abs(self.values(x))
        return np.where(self.is_log, sizes, np.where(self.is_loci, 2 * sizes**1.5, 1.0))
