"""A template in a standard form, so that one compiled program serves many models.

Every number becomes a `ParameterIndex`, and every force a table of one length. What is left of a
model's structure is its kind of start, its number of classes, whether its forces are stepwise,
stabilising or on individuals, and any schedule that is a user's own or is made of others.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..forces import Absent, Forces
from ..genetics.loci import without_metadata
from ..genetics.variances import Variances
from ..model import Model, replaced
from ..numbers import ENDLESS, unchecked
from ..schedules import Composite, Pieces, Ramp, Spliced, Spline, Steps, Tabulated, sources_of
from ..starts import Equilibrium
from .free import Value
from .template import ParameterIndex, is_parameter_index

_NEVER = 1e30  # The time of the first knot that only fills a table.
_LEAST_KNOTS = 4
_DEGREES = {Steps: 0, Ramp: 1, Spline: 3}


class AnyTable(Tabulated):
    """`Steps`, a `Ramp` or a `Spline`, told apart by numbers. `values[0]` holds before `at[0]`."""

    values: Value
    at: Value
    degree: Float[np.ndarray, ""]
    logarithmic: Float[np.ndarray, ""]

    def pieces(self) -> Pieces:
        at, log = jnp.asarray(self.at), jnp.asarray(self.logarithmic > 0)
        level = jnp.where(log, jnp.log(jnp.where(log, self.values, 1.0)), self.values)
        h = jnp.diff(at)
        slope = jnp.diff(level[1:]) / h * (self.degree > 0)
        bend = jnp.pad(_bends(h, slope, (self.degree == 3) & (at[2:] < _NEVER)), 1)
        linear = slope - h * (2 * bend[:-1] + bend[1:]) / 6
        inner = jnp.stack([jnp.diff(bend) / (6 * h), bend[:-1] / 2, linear], axis=1)
        coefficients = jnp.column_stack([jnp.pad(inner, ((1, 1), (0, 0))), level])
        return Pieces(at, jnp.concatenate([at[:1], at]), coefficients, log)


def _bends(h: Array, slope: Array, bending: Array) -> Float[Array, " knots-2"]:
    """A natural spline's second derivative at each inner knot, which is 0 unless `bending`."""
    below, above = (h[:-1] * bending).at[0].set(0), (h[1:] * bending).at[-1].set(0)
    turn = 6 * jnp.diff(slope) * bending
    return jax.lax.linalg.tridiagonal_solve(below, 2 * (h[:-1] + h[1:]), above, turn[:, None])[:, 0]


def _blank(fixed: np.ndarray, index: np.ndarray, factor: Any) -> ParameterIndex:
    """Every fit makes dozens, and Equinox's constructor is slow."""
    return unchecked(ParameterIndex, fixed=fixed, index=index, factor=factor * np.ones(index.shape))


def as_parameter_index(value: Value) -> ParameterIndex:
    """An array or a `ParameterIndex`, as a `ParameterIndex` whose three parts have one shape."""
    if not is_parameter_index(value):
        return _blank(np.asarray(value, dtype=float), np.full(np.shape(value), -1), 1.0)
    return _blank(value.fixed, value.index, value.factor)


def _parts(force: Value) -> tuple[ParameterIndex, ParameterIndex]:
    """The values and the knots of a number or a table."""
    values, at = (force.values, force.at) if isinstance(force, Tabulated) else (force, np.zeros(0))
    first, second = (
        _blank(x.fixed.ravel(), x.index.ravel(), x.factor.ravel())
        for x in map(as_parameter_index, (values, at))
    )
    return first, second


def _steps(values: ParameterIndex, at: ParameterIndex) -> Steps:
    return unchecked(Steps, values=values, at=at)


def _merged(force: Value) -> Value:
    """A splice of steps at known times, as one `Steps`."""
    if not isinstance(force, Spliced):
        return force
    sides = [_merged(side) for side in force.parts]
    if any(callable(side) and not isinstance(side, Steps) for side in sides):
        return Spliced(*sides, force.at)  # pyright: ignore[reportCallIssue]
    (before, early), (after, late) = map(_parts, sides)
    if (early.index >= 0).any() or (late.index >= 0).any():
        return Spliced(*sides, force.at)  # pyright: ignore[reportCallIssue]
    last, first = np.sum(early.fixed < force.at), np.sum(late.fixed <= force.at)
    values = jax.tree.map(lambda a, b: np.r_[a[: last + 1], b[first:]], before, after)
    return _steps(
        values, as_parameter_index(np.r_[early.fixed[:last], force.at, late.fixed[first:]])
    )


def _table(force: Value, knots: int, stepwise: bool) -> Tabulated:
    degree, (values, at) = _DEGREES.get(type(force), 0), _parts(force)
    chosen = (np.arange(knots + 1) - (degree > 0)).clip(0, values.index.size - 1)
    fixed = np.minimum(values.fixed, ENDLESS)
    values = _blank(fixed[chosen], values.index[chosen], values.factor[chosen])
    spare = np.ones(knots - at.index.size, int)
    parts = (at.fixed, _NEVER * spare.cumsum()), (at.index, -spare), (at.factor, spare)
    at = _blank(*map(np.concatenate, parts))
    if stepwise:
        return _steps(values, at)
    kind = (np.asarray(x, dtype=float) for x in (degree, getattr(force, "log", False)))
    return AnyTable(values, at, *kind)


def _is_standard(force: Value) -> bool:
    return type(force) in _DEGREES or not (callable(force) or isinstance(force, Absent))


def _blanks(tree: Any) -> Any:
    return jax.tree.map(as_parameter_index, tree, is_leaf=is_parameter_index)


def _forces(forces: Forces) -> Forces:
    named = {name: _merged(force) for name, force in forces.named.items()}
    tables = [x for force in named.values() for x in sources_of(force) if type(x) in _DEGREES]
    longest = max((as_parameter_index(table.at).index.size for table in tables), default=0)
    knots = _LEAST_KNOTS if longest <= _LEAST_KNOTS else max(16, 2 ** (longest - 1).bit_length())

    def standard(force: Value, *, inner: bool = False) -> Value:
        if isinstance(force, Composite):
            fields = {name: standard(part, inner=True) for name, part in vars(force).items()}
            return unchecked(type(force), **fields | ({"at": force.at} if "at" in fields else {}))  # pyright: ignore[reportAttributeAccessIssue]
        if not _is_standard(force):
            return force
        if inner and not callable(force):
            return as_parameter_index(force)
        return _table(force, knots, forces.is_stepwise)

    return Forces.of_named({name: standard(f) for name, f in named.items()}, forces.selected)


def padded(template: Model) -> Model:
    """A template that `fill` turns into the same model, in the standard form."""
    start, origin = template.start, template.initial_trait_mean
    if isinstance(start, Equilibrium):
        named = {k: _blanks(force) for k, force in start.forces.named.items()}
        start = unchecked(Equilibrium, forces=Forces.of_named(named, start.forces.selected))
    else:
        origin = np.zeros(()) if origin is None and isinstance(start, Variances) else origin
        start = _blanks(start)
    return replaced(
        template,
        forces=_forces(template.forces),
        start=start,
        loci=_blanks(without_metadata(template.loci)),
        initial_trait_mean=_blanks(origin),
        environmental_variance=_blanks(template.environmental_variance),
    )
