"""Solving from a `NewMutation`, on a clock that starts when it arises.

A method knows only starts at time 0. Any other start goes to it as it is.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._methods.interface import Method, Plan, Trajectory
from .._methods.timeline import Timeline
from .._model.forces import Forces
from .._model.migration import Migration, Pulses
from .._model.model import Model, require_source, with_fields
from .._model.numbers import Numbers, array_library, replace_fields
from .._model.quantities import locus_statistics
from .._model.schedules import Composite, Spliced, Steps, Tabulated, breaks_of
from .._model.starts import Frequency, NewMutation
from .._model.unknowns.free import Value


class _ShiftedSchedule(eqx.Module):
    """A user's schedule, with its time `origin` as 0."""

    schedule: Any
    origin: Numbers

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, ""]:
        return self.schedule(jnp.maximum(t + self.origin, 0))

    @property
    def breaks(self) -> Numbers:
        return array_library(self).append(breaks_of(self.schedule), 0.0) - self.origin


def _shift_schedule(force: Value, origin: Numbers) -> Value:
    """A force with the time `origin` as 0. Before its own time 0 it is as it was then."""
    if isinstance(force, Tabulated):
        at, xp = force.at - origin, array_library((force.at, origin))
        if isinstance(force, Steps):  # A value that ends at 0 never holds.
            at = xp.where(force.at > 0, at, xp.minimum(at, 0))
        return replace_fields(force, at=at)
    if isinstance(force, Composite):
        fields = {name: _shift_schedule(part, origin) for name, part in vars(force).items()}
        fields |= {"at": force.at - origin} if isinstance(force, Spliced) else {}
        return replace_fields(force, **fields)
    return _ShiftedSchedule(force, origin) if callable(force) else force


def _shift_pulses(migration: Migration | None, origin: Numbers) -> Migration | None:
    """The migration with the time `origin` as 0. A pulse before that brings no copy."""
    if migration is None or migration.pulses is None:
        return migration
    at, shares = migration.pulses.events()
    later = at >= origin
    return replace_fields(migration, pulses=Pulses(shares * later, (at - origin) * later))  # pyright: ignore[reportCallIssue]


def _from_origin(model: Model, times: Numbers) -> tuple[Model, Numbers]:
    """The model and the times, counted from when the mutation arises.

    The start is a placeholder. Earlier times become 0, and negative ones stay invalid.
    """
    origin = model.start.at  # pyright: ignore[reportAttributeAccessIssue]
    named = {name: _shift_schedule(force, origin) for name, force in model.forces.named.items()}
    migration, xp = _shift_pulses(model.forces.migration, origin), array_library((times, origin))
    forces = Forces.of_named(named, model.forces.selected, migration)
    ages = xp.where(times < 0, times, xp.where(times < origin, 0.0, times - origin))
    return with_fields(model, forces=forces, start=Frequency(0)), ages


def require_start(method: Method, model: Model) -> None:
    if isinstance(model.start, NewMutation) and not method.takes_one_copy:
        raise ValueError(
            f"The {method.name} method cannot follow a NewMutation, whose fate is decided "
            'while it has few copies. Use method="diffusion", which is exact.'
        )


def plan_of(method: Method, model: Model, times: Numbers) -> Plan:
    """`Method.plan`, for any start."""
    require_source(model)
    if isinstance(model.start, NewMutation):
        require_start(method, model)
        model, times = _from_origin(model, times)
    return method.plan(model, times)


def trajectory_of(method: Method, model: Model, times: Numbers, plan: Plan) -> Trajectory:
    """`Method.solve`, for any start."""
    if not isinstance(model.start, NewMutation):
        return method.solve(model, times, plan)
    own, ages = _from_origin(model, times)
    p = jnp.minimum(Timeline.of(own)(0.0).drift, 1)
    path = method.solve(
        with_fields(own, start=replace_fields(own.start, p=p)), ages, plan, given=model
    )
    return _absent_before(path, times < model.start.at, method, model, p)


def _absent_before(
    path: Trajectory, early: Bool[ArrayLike, " times"], method: Method, model: Model, p: Numbers
) -> Trajectory:
    """The trajectory with no copy at the `early` times, at which `path` has the frequency `p`."""
    loci, kept = model.loci, 1 - jnp.asarray(early, dtype=float)  # A product keeps a failure's NaN.

    def blend(present: Array, otherwise: Any = 0.0) -> Array:
        return (kept * present.T + (1 - kept) * otherwise).T

    one_copy = loci.trait_sum(2 * p * jnp.ones_like(loci.counts))  # p − q rises by 2p.
    absent = path._replace(
        trait_mean=path.trait_mean - jnp.outer(1 - kept, one_copy).reshape(path.trait_mean.shape),
        genetic_variance=blend(path.genetic_variance),
        frequency=blend(path.frequency),
        heterozygosity=blend(path.heterozygosity),
        overdominant=blend(path.overdominant),
        by_class=jax.tree.map(lambda x: blend(x, jnp.array([[[-1.0]], [[0.0]]])), path.by_class),
    )
    if path.additional is not None:
        lost = locus_statistics(jnp.zeros_like(loci.counts))
        without = Trajectory.of(model, lost, path.status).additional
        absent = absent._replace(additional=jax.tree.map(blend, path.additional, without))
    if path.observables is None:
        return absent
    own = (function(0.0) for function in model.selected.values())
    at_zero = jnp.array([2 * jnp.log(method.epsilon), 0.0, *own])  # pyright: ignore[reportAttributeAccessIssue]
    sums = jax.vmap(lambda share, now: share * now + (1 - share) * at_zero * jnp.sum(loci.counts))
    rest = sums(kept, path.observables[:, -at_zero.size :])
    return absent._replace(
        observables=jnp.column_stack([absent.trait_mean, absent.overdominant, rest])
    )
