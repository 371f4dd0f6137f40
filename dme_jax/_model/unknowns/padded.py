"""A template in a standard form, so that one compiled program serves many models.

Every number becomes a `Blank`, and every force a table of one length. What is left of a model's
structure is its kind of start, its number of classes, whether its forces are stepwise or
stabilising, and any function of the user's.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..forces import DOMAINS, Absent, Forces
from ..model import Model
from ..schedules import Pieces, Ramp, Spline, Steps, Tabulated
from ..starts import Equilibrium
from .free import Value
from .template import Blank, is_blank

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


def as_blank(value: Value) -> Blank:
    """An array or a `Blank`, as a `Blank` whose three parts have one shape."""
    if not is_blank(value):
        value = Blank(np.asarray(value, dtype=float), np.full(np.shape(value), -1))
    return Blank(value.fixed, value.index, value.factor * np.ones(value.index.shape))


def _table(force: Value, knots: int, stepwise: bool) -> Tabulated:
    degree = _DEGREES.get(type(force), 0)
    values, at = (force.values, force.at) if isinstance(force, Tabulated) else (force, np.zeros(0))
    values, at = as_blank(values), as_blank(at)
    chosen = (np.arange(knots + 1) - (degree > 0)).clip(0, values.index.size - 1)
    values = jax.tree.map(lambda part: part.reshape(-1)[chosen], values)
    filling = as_blank(_NEVER * (1 + np.arange(knots - at.index.size)))
    at = jax.tree.map(lambda *parts: np.concatenate(parts), at, filling)
    if stepwise:
        return eqx.tree_at(lambda steps: (steps.values, steps.at), _STEPS, (values, at))
    kind = (np.asarray(x, dtype=float) for x in (degree, getattr(force, "log", False)))
    return AnyTable(values, at, *kind)


_STEPS = Steps([0.0], [])


def _with(forces: Forces, new: dict[str, Value]) -> Forces:
    def places(forces: Forces) -> list[Value]:
        return [
            getattr(forces, name) if name in DOMAINS else forces.selected[name].strength
            for name in new
        ]

    return eqx.tree_at(
        places, forces, list(new.values()), is_leaf=lambda x: x is None or isinstance(x, Absent)
    )


def _standard(forces: Forces) -> dict[str, Value]:
    """The forces that have a standard form."""
    return {
        name: force
        for name, force in forces.named.items()
        if type(force) in _DEGREES or not (callable(force) or isinstance(force, Absent))
    }


def padded(template: Model) -> Model:
    """A template that `fill` turns into the same model, in the standard form."""
    standard, start = _standard(template.forces), template.start
    tables = [force for force in standard.values() if isinstance(force, Tabulated)]
    longest = max((as_blank(table.at).index.size for table in tables), default=0)
    knots = _LEAST_KNOTS if longest <= _LEAST_KNOTS else max(16, 2 ** (longest - 1).bit_length())
    stepwise = template.forces.is_stepwise
    forces = _with(template.forces, {k: _table(f, knots, stepwise) for k, f in standard.items()})

    def blanks(tree: Any) -> Any:
        return jax.tree.map(as_blank, tree, is_leaf=is_blank)

    if isinstance(start, Equilibrium):
        resting = _with(start.forces, blanks(_standard(start.forces)))
        start = eqx.tree_at(lambda s: s.forces, start, resting)
    else:
        start = blanks(start)
    return eqx.tree_at(
        lambda m: (m.forces, m.start, m.loci, m.initial_trait_mean),
        template,
        (forces, start, *blanks((template.loci, template.initial_trait_mean))),
        is_leaf=lambda x: x is None,
    )
