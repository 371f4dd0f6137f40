"""Integrating a method's ODE: in one run, or by generations where individuals are selected."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._numerics.ode import Solution, Solver, integrate
from ..._numerics.sizes import padded_size
from ..._numerics.system import State
from ..dynamics import Dynamics, status_of
from ..interface import Plan, Status, Trajectory, flag, worst
from ..locus import Rates
from ..survey import concrete
from ..timeline import ConstantRates
from .bulmer import Generation, additive_of, breed, require_few_generations
from .inflow import gap_to_source, mixed_variance

_TRACED_GENERATIONS = 128
_STEP_SHARE = 8  # A generation may take this fraction of a plan's steps.


def plan_generations(model: Model, times: Numbers) -> int:
    """The generations to make room for, or 0 if the forces do not act by generations."""
    known = concrete(times)
    if not model.forces.on_individuals:
        return 0
    if known is None:
        return _TRACED_GENERATIONS
    require_few_generations(known)
    return padded_size(math.ceil(np.max(np.asarray(known))), 8)


class OdePath(NamedTuple):
    """An ODE's states at the times asked for, and a few others on which to check it."""

    states: Float[Array, "times blocks size"]
    disequilibrium: Float[Array, "times traits traits"] | None
    probes: Float[Array, "probes blocks size"]
    probe_rates: Rates
    probe_durations: Float[Array, " probes"]
    status: Int[Array, ""]
    turns: Int[Array, ""]  # Of the longest of its loops.
    # By generations: the states before and after each time, and the share of the way between them.
    between: tuple[Float[Array, "2 times blocks size"], Float[Array, " times"]] | None = None

    def read(self, function: Callable[[Array], Array]) -> Float[Array, "times ..."]:
        """A function of the states. Between two generations, it is that which is interpolated."""
        if self.between is None:
            return function(self.states)
        low, high = function(self.between[0])
        return low + (self.between[1] * (high - low).T).T

    def finish(self, path: Trajectory) -> Trajectory:
        """The trajectory with its turns, and with V_A: the genic variance and disequilibrium."""
        path = path._replace(turns=self.turns)
        if self.disequilibrium is None:
            return path
        additive = additive_of(path.genetic_variance, self.disequilibrium)
        return path._replace(genetic_variance=additive)


def _between_pulses(
    system: Dynamics, start: State, times: Float[Array, " times"], solve: Callable[..., Solution]
) -> OdePath:
    """Integrate from each pulse to the next. One after the last time does nothing."""
    assert system.timeline.pulses is not None
    (at, shares), horizon = system.timeline.pulses, times.max()
    is_seen = at < horizon
    edges = jnp.concatenate([jnp.zeros(1), jnp.where(is_seen, at, horizon), horizon[None]])

    def stretch(y: State, part: tuple[Array, Array, Array]) -> tuple[State, tuple]:
        begin, end, share = part
        solution = solve(y, end, begin=begin)
        inside = jnp.where((times >= begin) & (times <= end), times, begin)
        y, status = system.after_pulse(solution.at(end), share, end)
        probes = solution.probes, solution.probe_times
        return y, (solution.at(inside), *probes, worst(status, status_of(solution)), solution.turns)

    parts = edges[:-1], edges[1:], jnp.append(shares * is_seen, 0.0)
    _, (states, probes, checked, statuses, turns) = jax.lax.scan(stretch, start, parts)
    states, checked = states[jnp.searchsorted(at, times), np.arange(times.size)], checked.ravel()
    return OdePath(
        *(states, None, probes.reshape(-1, *start.shape), system.timeline(checked)),
        *(jnp.diff(checked, append=horizon), statuses.max(), turns.max()),
    )


def follow(
    system: Dynamics,
    model: Model,
    start: State,
    times: Float[Array, " times"],
    plan: Plan,
    tolerance: float,
    solver: Solver | None = None,
) -> OdePath:
    """Integrate from `start`. Between whole generations of selection, interpolate."""
    horizon, pulses = times.max(), system.timeline.pulses
    options = {"tolerance": tolerance, "solver": solver, "turns": plan.turns}
    if not system.timeline.on_individuals:
        solve = functools.partial(integrate, system, steps=plan.steps, **options)
        if pulses is not None:
            return _between_pulses(system, start, times, solve)
        solution = solve(start, horizon)
        checked = solution.probe_times
        return OdePath(
            *(solution.at(times), None, solution.probes, system.timeline(checked)),
            *(jnp.diff(checked, append=horizon), status_of(solution), solution.turns),
        )

    def generation(before: tuple[State, Array], number: Array) -> tuple[Any, Any]:
        (y, disequilibrium), wanted = before, number < horizon
        status = 0
        if pulses is not None:
            share = pulses.share_in(number) * wanted
            gap = gap_to_source(model, system.timeline.source_mean, system.feedback(y))
            disequilibrium = mixed_variance(disequilibrium, 0.0, gap, share)
            y, status = system.after_pulse(y, share, number)
        now = Generation(system.feedback(y), system.genic_variance(y), disequilibrium)
        bred = breed(system.timeline, jnp.where(wanted, number, 0.0), now, model)
        length = wanted.astype(float)
        constant = eqx.tree_at(lambda s: s.timeline, system, ConstantRates(bred.rates))
        solution = integrate(constant, y, length, plan.steps // _STEP_SHARE, **options)
        after = solution.at(length), bred.disequilibrium
        status = worst(status, status_of(solution))
        return after, (after, bred.rates, length, status, solution.turns)

    first = start, jnp.zeros((len(model.trait_names),) * 2)
    numbers = jnp.arange(float(plan.generations))
    _, (later, rates, lengths, statuses, turns) = jax.lax.scan(generation, first, numbers)
    whole = (jnp.ceil(times).astype(int) - 1).clip(0, plan.generations - 1)

    def around(initial: Array, ends: Array) -> Array:
        return jnp.stack([jnp.concatenate([initial[None], ends])[whole], ends[whole]])

    pairs, share = jax.tree.map(around, first, later), times - whole
    states, disequilibrium = (low + (share * (high - low).T).T for low, high in pairs)
    status = worst(statuses.max(), flag(horizon > plan.generations, Status.TOO_MANY_GENERATIONS))
    between = pairs[0], share
    return OdePath(states, disequilibrium, later[0], rates, lengths, status, turns.max(), between)
