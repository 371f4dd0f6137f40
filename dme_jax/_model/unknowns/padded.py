"""Padding a template to a standard form, so that one compiled program serves many models.

Every number becomes a `ParameterIndex`, and every force a table of one length. A program then
depends only on the kind of start, the number of classes, whether the forces are stepwise,
stabilising or on individuals, and any schedule that is a user's own or is made of others.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..forces import Forces
from ..genetics.loci import without_metadata
from ..genetics.variances import Variances
from ..migration import Migration
from ..model import Model, with_fields
from ..numbers import HUGE_SIZE, Absent, construct_unchecked, replace_fields
from ..schedules import (
    NO_CLOCK,
    Composite,
    Pieces,
    Ramp,
    Spliced,
    Spline,
    Steps,
    Tabulated,
    sources_of,
)
from ..starts import Stationary
from .free import Value
from .template import ParameterIndex, is_parameter_index

_PADDING_TIME = 1e30  # The time of the first knot that is only padding.
_LEAST_KNOTS = 4
_DEGREES = {Steps: 0, Ramp: 1, Spline: 3}


class PaddedTable(Tabulated):
    """A `Steps`, `Ramp` or `Spline` whose kind is held in arrays, and not in its type.

    `degree` is that of the polynomial pieces. `values[0]` holds before `at[0]`.
    """

    values: Value
    at: Value
    degree: Float[np.ndarray, ""]
    logarithmic: Float[np.ndarray, ""]

    def pieces(self) -> Pieces:
        at, log = jnp.asarray(self.at), jnp.asarray(self.logarithmic > 0)
        level = jnp.where(log, jnp.log(jnp.where(log, self.values, 1.0)), self.values)
        h = jnp.diff(at)
        slope = jnp.diff(level[1:]) / h * (self.degree > 0)
        second = jnp.pad(
            _second_derivatives(h, slope, (self.degree == 3) & (at[2:] < _PADDING_TIME)), 1
        )
        linear = slope - h * (2 * second[:-1] + second[1:]) / 6
        inner = jnp.stack([jnp.diff(second) / (6 * h), second[:-1] / 2, linear], axis=1)
        coefficients = jnp.column_stack([jnp.pad(inner, ((1, 1), (0, 0))), level])
        return Pieces(at, jnp.concatenate([at[:1], at]), coefficients, log)


def _second_derivatives(h: Array, slope: Array, is_cubic: Array) -> Float[Array, " knots-2"]:
    """A natural spline's second derivative at each inner knot, which is 0 unless `bending`."""
    below, above = (h[:-1] * is_cubic).at[0].set(0), (h[1:] * is_cubic).at[-1].set(0)
    right_side = 6 * jnp.diff(slope) * is_cubic
    return jax.lax.linalg.tridiagonal_solve(
        below, 2 * (h[:-1] + h[1:]), above, right_side[:, None]
    )[:, 0]


def as_parameter_index(value: Value) -> ParameterIndex:
    """An array or a `ParameterIndex`, as a `ParameterIndex` whose three parts have one shape."""
    if not is_parameter_index(value):
        value = ParameterIndex(np.asarray(value, dtype=float), np.full(np.shape(value), -1))
    return ParameterIndex(value.fixed, value.index, value.factor * np.ones(value.index.shape))


def _values_and_knots(force: Value) -> tuple[ParameterIndex, ParameterIndex]:
    """The values and the knots of a number or a table."""
    values, at = (force.values, force.at) if isinstance(force, Tabulated) else (force, np.zeros(0))
    return jax.tree.map(np.ravel, (as_parameter_index(values), as_parameter_index(at)))


def _steps(values: ParameterIndex, at: ParameterIndex) -> Steps:
    return construct_unchecked(Steps, values=values, at=at, _clock=NO_CLOCK)


def _merge_steps(force: Value) -> Value:
    """A splice of step functions at known times as one `Steps`, and any other force as it is."""
    if not isinstance(force, Spliced):
        return force
    sides = [_merge_steps(side) for side in force.parts]
    if any(callable(side) and not isinstance(side, Steps) for side in sides):
        return Spliced(*sides, force.at)  # pyright: ignore[reportCallIssue]
    (before, early), (after, late) = map(_values_and_knots, sides)
    if (early.index >= 0).any() or (late.index >= 0).any():
        return Spliced(*sides, force.at)  # pyright: ignore[reportCallIssue]
    last, first = np.sum(early.fixed < force.at), np.sum(late.fixed <= force.at)
    values = jax.tree.map(lambda a, b: np.r_[a[: last + 1], b[first:]], before, after)
    return _steps(
        values, as_parameter_index(np.r_[early.fixed[:last], force.at, late.fixed[first:]])
    )


def _padded_table(force: Value, knots: int, stepwise: bool) -> Tabulated:
    """A number or a table, padded to this many knots."""
    degree, (values, at) = _DEGREES.get(type(force), 0), _values_and_knots(force)
    chosen = (np.arange(knots + 1) - (degree > 0)).clip(0, values.index.size - 1)
    fixed = np.minimum(values.fixed, HUGE_SIZE)
    values = ParameterIndex(fixed[chosen], values.index[chosen], values.factor[chosen])
    padding = np.ones(knots - at.index.size, int)
    parts = (at.fixed, _PADDING_TIME * padding.cumsum()), (at.index, -padding), (at.factor, padding)
    at = ParameterIndex(*map(np.concatenate, parts))
    if stepwise:
        return _steps(values, at)
    kind = (np.asarray(x, dtype=float) for x in (degree, getattr(force, "log", False)))
    return PaddedTable(values, at, *kind)


def _is_standard(force: Value) -> bool:
    return type(force) in _DEGREES or not (callable(force) or isinstance(force, Absent))


def _with_indices(tree: Any) -> Any:
    return jax.tree.map(as_parameter_index, tree, is_leaf=is_parameter_index)


def _source_and_pulses(migration: Migration | None) -> Migration | None:
    return migration and _with_indices(replace_fields(migration, rate=None))


def _forces(forces: Forces, keeps_constants: bool) -> Forces:
    named = {name: _merge_steps(force) for name, force in forces.named.items()}
    tables = [x for force in named.values() for x in sources_of(force) if type(x) in _DEGREES]
    longest = max((as_parameter_index(table.at).index.size for table in tables), default=0)
    knots = _LEAST_KNOTS if longest <= _LEAST_KNOTS else max(16, 2 ** (longest - 1).bit_length())

    def standardise(force: Value, *, inner: bool = False) -> Value:
        if isinstance(force, Composite):
            fields = {name: standardise(part, inner=True) for name, part in vars(force).items()}
            return construct_unchecked(
                type(force), **fields | ({"at": force.at} if "at" in fields else {})
            )  # pyright: ignore[reportAttributeAccessIssue]
        if not _is_standard(force):
            return force
        if inner and not callable(force):
            return as_parameter_index(force)
        if keeps_constants and not callable(force):
            return jax.tree.map(lambda x: x[0, ...], _padded_table(force, 0, True).values)
        return _padded_table(force, knots, forces.is_stepwise)

    named = {name: standardise(force) for name, force in named.items()}
    return Forces.of_named(named, forces.selected, _source_and_pulses(forces.migration))


def pad_template(template: Model, *, keeps_constants: bool = False) -> Model:
    """A template that `fill` turns into the same model, in the standard form.

    If it `keeps_constants`, a force that is a number does not become a table.
    """
    start, origin = template.start, template.initial_trait_mean
    if isinstance(start, Stationary):
        named = {k: _with_indices(force) for k, force in start.forces.named.items()}
        migration = _source_and_pulses(start.forces.migration)
        start = construct_unchecked(
            type(start), forces=Forces.of_named(named, start.forces.selected, migration)
        )
    else:
        origin = np.zeros(()) if origin is None and isinstance(start, Variances) else origin
        lacks_mutation = isinstance(getattr(start, "mutational", None), Absent)
        start = _with_indices(start)
        start = replace_fields(start, mutational=Absent()) if lacks_mutation else start
    return with_fields(
        template,
        forces=_forces(template.forces, keeps_constants),
        start=start,
        loci=_with_indices(without_metadata(template.loci)),
        initial_trait_mean=_with_indices(origin),
        scale=_with_indices(template.scale),
        environmental_variance=_with_indices(template.environmental_variance),
    )
