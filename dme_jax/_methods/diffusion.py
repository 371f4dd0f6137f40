"""The Wright–Fisher diffusion, solved exactly for each class of loci."""

import numbers
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.loci import Loci
from .._model.model import Model
from .._model.numbers import Numbers, is_traced
from .._model.schedules import breaks_of
from .._model.starts import Frequency
from . import collocation
from .integrate import integrate, more_steps, plan_steps
from .interface import Method, Plan, Status, Trajectory, flag, rung, summarise, trait_offset, worst
from .rosenbrock import Blocks, State, System
from .stationary import more_start_nodes, plan_start
from .survey import survey
from .timeline import Rates, Timeline

NODES = (12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
SQUARINGS = (10, 14, 20, 28, 40, 56)
_TRACED = Plan(nodes=64, squarings=28)
_TOLERANCE = 1e-8
_SAME_LENGTH = 1e-10  # Intervals this close in length share a propagator.
_TABLE_SIZE = 2**22  # The most entries of propagators that are held at once.


class _Weights(System):
    """dw/dt = wG, for forces that change smoothly or depend on the trait mean."""

    timeline: Timeline
    loci: Loci
    velocities: Float[Array, "forces nodes"]
    offset: Float[Array, ""]

    def change(self, rates: Rates, pull: Array, y: State) -> State:
        p, first, second, _ = collocation.grid(y.shape[-1])
        velocity = rates.per_locus(self.loci, pull) @ self.velocities
        return (y * velocity) @ first + (y * (rates.drift * p * (1 - p) / 2)) @ second

    def jacobian(self, rates: Rates, pull: Array, y: State) -> Blocks:
        velocity = rates.per_locus(self.loci, pull) @ self.velocities
        return collocation.generator(velocity, rates.drift).mT

    def trait_mean(self, y: State) -> Array:
        contrast = y @ collocation.grid(y.shape[-1]).readout[:, 0]
        return self.offset + jnp.sum(self.loci.counts * self.loci.effects * contrast)

    def unresolved(self, duration: Array, rates: Rates, pull: Array | float) -> Int[Array, ""]:
        """Whether the nodes are too few for the forces in these stretches of time."""
        p, _, _, to_series = collocation.grid(self.velocities.shape[-1])
        force = abs(rates.per_locus(self.loci, pull))
        steepest = abs(self.velocities[4:, 1:-1] / (p * (1 - p))[1:-1]).max(axis=-1)
        selection = (force[..., 0] + force[..., 1] + force[..., 4:] @ steepest).max(axis=-1)
        needed = collocation.nodes_needed(jnp, duration, rates.drift, selection)
        # A user's function must itself be close to a polynomial of half the degree.
        series = abs(self.velocities[4:] @ to_series.T)
        rough = series[:, p.size // 2 :].max(axis=-1) > 1e-5 * series.max(axis=-1)
        return flag((needed > p.size) | rough.any(), Status.UNRESOLVED)


def _by_steps(system: _Weights, start: State, times: Array, plan: Plan) -> tuple[Array, Array]:
    solution = integrate(system, start, times, plan.steps, _TOLERANCE)
    ends = jnp.append(solution.probe_times, times.max())
    rates = system.timeline(solution.probe_times)
    pull = jax.vmap(system.pull)(rates, solution.probes)
    status = worst(solution.status, system.unresolved(jnp.diff(ends), rates, pull))
    return solution.states @ collocation.grid(plan.nodes).readout, status


def _by_epochs(system: _Weights, start: State, times: Array, plan: Plan) -> tuple[Array, Array]:
    """Multiply by one matrix exponential for each interval between outputs and switch times."""
    breaks = jnp.minimum(system.timeline.breaks, times.max())
    points = jnp.concatenate([times, breaks])
    order = jnp.argsort(points)
    ends, at_break = points[order], order >= times.size
    duration = jnp.diff(ends, prepend=0.0)
    rates = system.timeline(jax.lax.stop_gradient(ends - duration / 2))
    force = rates.per_locus(system.loci)

    def exponential(i: Array) -> Array:
        generator = collocation.generator(force[i] @ system.velocities, rates.drift[i])
        return collocation.propagator(
            generator * duration[i][..., None, None, None], plan.squarings
        )

    # Consecutive intervals share a propagator if they are equally long and no break is near.
    fresh = jnp.concatenate([jnp.ones(1, bool), _differs(duration) | at_break[1:] | at_break[:-1]])
    fresh = fresh | jnp.pad(at_break, (2, 0))[:-2]
    cells = jnp.arange(points.size)
    if plan.propagators >= points.size:
        fresh = jnp.ones_like(fresh)
    if min(plan.propagators, points.size) * start.size * plan.nodes <= _TABLE_SIZE:
        size = min(plan.propagators, points.size)
        (firsts,) = jnp.nonzero(fresh, size=size)
        table, which = jax.vmap(exponential)(firsts), jnp.cumsum(fresh) - 1

        def advance(w: State, i: Array) -> tuple[State, State]:
            w = w + jnp.sum(w[:, :, None] * table[i], axis=1)
            return w, w

        _, weights = jax.lax.scan(advance, start, which)
        short = fresh.sum() > size
    else:

        def renew(state: tuple[State, Array], i: Array) -> tuple[tuple[State, Array], State]:
            change = jax.lax.cond(fresh[i], exponential, lambda _: state[1], i)
            w = state[0] + jnp.sum(state[0][:, :, None] * change, axis=1)
            return (w, change), w

        _, weights = jax.lax.scan(renew, (start, jnp.zeros((*start.shape, plan.nodes))), cells)
        short = False
    reach = jnp.max(duration * (rates.drift + abs(force).sum(axis=-1).max(axis=-1)))
    long = collocation.squarings_needed(jnp, plan.nodes, reach) > plan.squarings
    status = worst(flag(long | short, Status.TOO_LONG), system.unresolved(duration, rates, 0.0))
    moments = weights @ collocation.grid(plan.nodes).readout
    return moments[jnp.argsort(order)[: times.size]], status


def _differs(duration: Numbers) -> Numbers:
    return abs(duration[1:] - duration[:-1]) > _SAME_LENGTH * duration[1:]


class Diffusion(Method):
    """The exact diffusion, by Chebyshev collocation. It is accurate to about 1e-7.

    Args:
        nodes: The size of the grid, up to 512. By default it suits the selection. Where that is
            traced it is 64, enough for Nβγ up to 50. A grid that is too coarse fails the solve.
    """

    name: ClassVar[str] = "diffusion"
    exact: ClassVar[bool] = True
    nodes: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.nodes is not None and not (
            isinstance(self.nodes, numbers.Integral) and 4 <= self.nodes <= NODES[-1]
        ):
            raise ValueError(f"nodes is {self.nodes!r}. Give a whole number from 4 to {NODES[-1]}.")

    def plan(self, model: Model, times: Numbers) -> Plan:
        forces = survey(model, times)
        gaps = None if is_traced(times) else np.diff(np.sort(times), prepend=0.0)
        if forces is None:
            nodes, squarings = self.nodes or _TRACED.nodes, _TRACED.squarings
        else:
            selection = forces.directional + forces.curving
            needed = collocation.nodes_needed(np, forces.duration, forces.drift, selection)
            if model.forces.is_stabilizing or model.selected:
                needed = max(needed, 32)  # The pull is not known until the model is solved.
            nodes = self.nodes or rung(NODES, needed)
            span = forces.duration if gaps is None else np.minimum(forces.duration, gaps.max())
            reach = np.max(span * (forces.drift + selection + 2 * forces.mutation))
            squarings = rung(SQUARINGS, collocation.squarings_needed(np, nodes, abs(reach)))
        start_nodes = 0 if isinstance(model.start, Frequency) else plan_start(model, nodes)
        if model.forces.is_stabilizing or not model.forces.is_stepwise:
            return Plan(nodes, start_nodes, steps=plan_steps(model, generous=forces is None))
        breaks = sum(breaks_of(f).size for f in model.forces.named().values() if callable(f))
        distinct = times.size if gaps is None else 1 + np.count_nonzero(_differs(gaps))
        shared = rung((2, 4, 8, 16, times.size), distinct) + 3 * breaks
        return Plan(nodes, start_nodes, 0, squarings, min(shared, times.size + breaks))

    def refine(self, plan: Plan, status: Status) -> Plan:
        if status == Status.UNRESOLVED and self.nodes is None:
            return plan._replace(nodes=rung(NODES, 1.5 * plan.nodes))
        if status == Status.START_UNRESOLVED:
            return plan._replace(start_nodes=more_start_nodes(plan.start_nodes))
        if status == Status.TOO_LONG:
            return plan._replace(squarings=rung(SQUARINGS, plan.squarings + 1))
        return more_steps(plan) if status == Status.TOO_MANY_STEPS else plan

    def remedy(self, status: Status) -> str:
        if status == Status.UNRESOLVED and self.nodes is not None:
            return f"It was given {self.nodes} nodes: give more, or leave `nodes` unset."
        if status == Status.UNRESOLVED:
            return (
                f"Its {NODES[-1]} nodes reach about Nβγ = 3,500. Check that the forces are per "
                "generation. Otherwise predict a shorter time, or use simulate()."
            )
        if status == Status.START_UNRESOLVED:
            return "Start from Frequency(p)."
        return "Check that the forces are per generation and the times in generations."

    def _solve(self, model: Model, times: Float[Array, " times"], plan: Plan) -> Trajectory:
        start, start_status = collocation.initial_weights(model, plan)
        offset = trait_offset(model, start @ collocation.grid(plan.nodes).readout[:, 0])
        velocities = collocation.velocities(model, plan.nodes)
        system = _Weights(Timeline.of(model), model.loci, velocities, offset)
        advance = _by_steps if plan.steps else _by_epochs
        moments, status = advance(system, start, times, plan)
        result = summarise(model, moments[..., 0], moments[..., 1], worst(start_status, status))
        return result.shifted(offset)
