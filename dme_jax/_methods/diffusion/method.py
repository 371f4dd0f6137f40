"""The Wright–Fisher diffusion, solved exactly for each class of loci."""

import numbers
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._errors import SolveError
from ..._model.genetics.loci import Loci
from ..._model.genetics.matrices import diagonal
from ..._model.model import Model
from ..._model.numbers import Numbers, is_traced
from ..._model.schedules import is_stepwise
from ..._model.starts import Frequency
from ..._numerics.collocation import grid, propagator
from ..._numerics.sizes import first_size
from ..._numerics.system import Blocks, State
from ..dynamics import Dynamics, more_steps, plan_steps
from ..interface import Method, Plan, Status, Trajectory, flag, trait_offset, worst
from ..locus import Rates
from ..spectra.sampling import binomial
from ..stationary import more_start_nodes, plan_start
from ..survey import largest, survey
from ..timeline import Timeline
from ..trait.generations import follow, plan_generations
from . import generator
from .feedback import trait_sums
from .stretches import cut, distinct_lengths, gaps_of

NODES = (12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
SQUARINGS = (10, 14, 20, 28, 40, 56)
_TRACED = Plan(nodes=64, squarings=28)
_TOLERANCE = 1e-7
_LOST = 1e-4  # The probability that rounding in float32 may lose or gain.
_UNROLLED = 4
_TABLE_SIZE = 2**22  # The most entries of propagators that are held at once.


class _Weights(Dynamics):
    """dw/dt = wG, for forces that change smoothly or depend on the trait mean."""

    has_large_blocks: ClassVar[bool] = True
    timeline: Timeline
    loci: Loci
    velocities: Float[Array, "forces nodes"]
    offset: Float[Array, " traits"]

    def change(self, inputs: Rates, feedback: Array | None, y: State) -> State:
        velocity = inputs.felt(self.loci, feedback).vector @ self.velocities
        return generator.forward(y, velocity, inputs.drift)

    def jacobian(self, inputs: Rates, feedback: Array | None, y: State) -> Blocks:
        velocity = inputs.felt(self.loci, feedback).vector @ self.velocities
        return generator.backward(velocity, inputs.drift).mT

    def feedback(self, y: State) -> Array:
        return self.offset + trait_sums(self.loci, y)[0]

    def genic_variance(self, y: State) -> Array:
        return trait_sums(self.loci, y)[1]

    def pulse_change(self, share: Array) -> Blocks:
        nodes = self.velocities.shape[-1]
        return generator.pulse_change(nodes, share, self.timeline.source_frequency)

    def after_pulse(self, y: State, share: Array, time: Array) -> tuple[State, Array]:
        return _moved(y, self.pulse_change(share)), jnp.asarray(0)


class _WithNewMutations(_Weights):
    """The weights, and for each trait a block with the new mutations' mean and its row of G.

    Those are in units of `scales`, and padded with zeros.
    """

    scales: Float[Array, " traits"]
    mutational: Float[Array, "traits traits"]

    def _split(self, y: State) -> list[State]:
        return jnp.split(y, [len(y) - self.scales.size])

    def _change_of_block(self, inputs: Rates, block: Array, supply: Array) -> Array:
        genic = block[1 : 1 + supply.size]
        change = jnp.append(genic @ (inputs.selection * self.scales), supply - inputs.drift * genic)
        return jnp.pad(change, (0, block.size - change.size))

    def _by_block(self, function: Callable, inputs: Rates, blocks: State) -> Array:
        supply = self.mutational / jnp.outer(self.scales, self.scales)
        return jax.vmap(function, (None, 0, 0))(inputs, blocks, supply)

    def change(self, inputs: Rates, feedback: Array | None, y: State) -> State:
        w, new = self._split(y)
        own = self._by_block(self._change_of_block, inputs, new)
        return jnp.vstack([super().change(inputs, feedback, w), own])

    def jacobian(self, inputs: Rates, feedback: Array | None, y: State) -> Blocks:
        w, new = self._split(y)
        own = self._by_block(jax.jacfwd(self._change_of_block, 1), inputs, new)
        return jnp.concatenate([super().jacobian(inputs, feedback, w), own])

    def feedback(self, y: State) -> Array:
        w, new = self._split(y)
        return super().feedback(w) + new[:, 0] * self.scales

    def genic_variance(self, y: State) -> Array:
        (w, new), units = self._split(y), jnp.outer(self.scales, self.scales)
        return super().genic_variance(w) + new[:, 1 : 1 + self.scales.size] * units


def _moved(w: State, change: Blocks, moving: Array | int = 1) -> State:
    return w + jnp.sum(w[:, :, None] * change, axis=1) * moving


def _with_spectra(path: Trajectory, weights: Array, plan: Plan) -> Trajectory:
    if not plan.copies:
        return path
    return path._replace(spectra=weights @ binomial(grid(plan.nodes).p, plan.copies))


def _by_steps(system: _Weights, model: Model, start: State, times: Array, plan: Plan) -> Trajectory:
    classes = len(start)
    if model.has_new_mutations:
        scales = jax.lax.stop_gradient(diagonal(model.loci.genic(0.5) + model.mutational) ** 0.5)
        scales, fields = jnp.where(scales > 0, scales, 1.0), vars(system)
        system = _WithNewMutations(**fields, scales=scales, mutational=model.mutational)
        start = jnp.pad(start, ((0, scales.size), (0, 0)))
    course = follow(system, model, start, times, plan, _TOLERANCE)
    rates, moments = course.probe_rates, course.states[:, :classes] @ generator.readout(plan.nodes)
    force = rates.felt(system.loci, jax.vmap(system.feedback)(course.probes))
    coarse = generator.resolution_status(
        system.velocities, course.probe_durations, rates.drift, force
    )
    path = Trajectory.of(model, moments, worst(course.status, coarse))
    if model.has_new_mutations:
        path = path._replace(
            trait_mean=jax.vmap(system.feedback)(course.states) - system.offset,
            genetic_variance=jax.vmap(system.genic_variance)(course.states),
        )
    return _with_spectra(course.finish(path), course.states[:, :classes], plan)


def _by_epochs(
    system: _Weights, model: Model, start: State, times: Array, plan: Plan
) -> Trajectory:
    """Multiply by one matrix exponential for each interval between outputs and switch times."""
    cells, start = cut(system.timeline, times), start.astype(np.float32 if plan.single else float)
    drift, force = cells.rates.drift, cells.rates.felt(system.loci)
    # With a propagator to spare for every cell, each output time has its own derivative.
    size = min(plan.propagators, cells.ends.size)
    spare = size == cells.ends.size
    fresh, moving = cells.fresh | spare, ~cells.idle | spare

    def exponential(i: Array) -> Blocks:
        operator = generator.backward(force.vector[i] @ system.velocities, drift[i])
        return propagator((operator * cells.duration[i]).astype(start.dtype), plan.squarings)

    pulses = system.timeline.pulses
    mixing = pulses and jax.vmap(system.pulse_change)(pulses.shares).astype(start.dtype)

    def advance(w: State, change: Blocks, moving: Array, pulse: Array) -> State:
        w = _moved(w, change, moving)
        return w if mixing is None else _moved(w, mixing[pulse.clip(0)], pulse >= 0)

    if size * start.size * plan.nodes <= _TABLE_SIZE:
        table = jax.vmap(exponential)(jnp.nonzero(fresh, size=size)[0])
        # Idle cells fill up the last run of the loop. A remainder adds a fifth to a sweep.
        each = (fresh.cumsum() - 1).clip(0).astype(np.uint32), moving, cells.pulses + 1
        index, moves, pulse = (jnp.pad(x, (0, -x.size % _UNROLLED)) for x in each)
        _, weights = jax.lax.scan(
            lambda w, cell: (after := advance(w, table[cell[0]], *cell[1:]), after),
            *(start, (index, moves, pulse - 1)),
            unroll=_UNROLLED,
        )
        short = flag(fresh.sum() > size, Status.TOO_LONG)
    else:

        def cross(state: tuple[State, Blocks], i: Array) -> tuple[tuple[State, Blocks], State]:
            change = jax.lax.cond(fresh[i], exponential, lambda _: state[1], i)
            return (w := advance(state[0], change, moving[i], cells.pulses[i]), change), w

        unset = jnp.zeros((*start.shape, plan.nodes), start.dtype)
        weights, short = jax.lax.scan(cross, (start, unset), jnp.arange(fresh.size))[1], 0
    status = worst(
        short,
        flag(abs(weights[-1].sum(axis=-1) - 1) > _LOST, Status.UNRESOLVED) if plan.single else 0,
        generator.too_long(cells.duration, drift, force, plan),
        generator.resolution_status(system.velocities, cells.duration, drift, force),
    )
    moments = (weights @ generator.readout(plan.nodes).astype(start.dtype))[cells.outputs]
    path = Trajectory.of(model, moments.astype(float), status)
    return _with_spectra(path, weights[cells.outputs], plan)


def _with_nodes(plan: Plan, nodes: int) -> Plan:
    """The plan on a finer grid, which needs more squarings and a finer start."""
    squarings = plan.squarings and first_size(SQUARINGS, plan.squarings + 1)
    start_nodes = plan.start_nodes and max(plan.start_nodes, 256 if nodes <= 32 else 2048)
    return plan._replace(nodes=nodes, squarings=squarings, start_nodes=start_nodes)


class Diffusion(Method):
    """The exact diffusion, by Chebyshev collocation. It is accurate to about 1e-7.

    Args:
        nodes: The size of the grid, up to 512. By default it suits the selection. Where that is
            traced it is 64, enough for Nβγ up to 50. A grid that is too coarse fails the solve.
    """

    name: ClassVar[str] = "diffusion"
    exact: ClassVar[bool] = True
    takes_one_copy: ClassVar[bool] = True
    nodes: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.nodes is not None and not (
            isinstance(self.nodes, numbers.Integral) and 4 <= self.nodes <= NODES[-1]
        ):
            raise ValueError(f"nodes is {self.nodes!r}. Give a whole number from 4 to {NODES[-1]}.")

    def plan(self, model: Model, times: Numbers) -> Plan:
        forces = survey(model, times)
        gaps = None if is_traced(times) else gaps_of(times)
        if forces is None:
            nodes, squarings = self.nodes or _TRACED.nodes, _TRACED.squarings
        else:
            selection = forces.directional + forces.quadratic
            needed = generator.nodes_needed(np, forces.duration, forces.drift, selection)
            if NODES[-1] < needed < np.inf:
                raise SolveError(self.explain(Status.UNRESOLVED))
            if model.forces.feeds_back or model.selected:
                needed = max(needed, 24)  # The pull is not known until the model is solved.
            nodes = self.nodes or first_size(NODES, needed)
            span = forces.duration if gaps is None else np.minimum(forces.duration, largest(gaps))
            reach = largest(span * (forces.drift + selection + 2 * forces.mutation))
            squarings = first_size(SQUARINGS, generator.squarings_needed(np, nodes, abs(reach)))
        start_nodes = 0 if isinstance(model.start, Frequency) else plan_start(model, nodes)
        schedules = model.forces.schedules
        if (
            model.forces.feeds_back
            or model.has_new_mutations
            or not all(map(is_stepwise, schedules))
        ):
            steps = plan_steps(model, generous=forces is None)
            return Plan(nodes, start_nodes, steps, generations=plan_generations(model, times))
        breaks = (model.forces.break_count if schedules else 0) + model.forces.pulse_times.size
        distinct = times.size if gaps is None else distinct_lengths(gaps)
        shared = first_size((1, 2, 4, 8, 16, max(times.size, 16)), distinct) + 3 * breaks
        return Plan(nodes, start_nodes, 0, squarings, min(shared, times.size + breaks))

    def can_be_single(self, plan: Plan) -> bool:
        return not plan.steps

    def with_headroom(self, plan: Plan) -> Plan:
        return _with_nodes(plan, self.nodes or max(plan.nodes, 24))

    def with_spectra(self, plan: Plan, copies: int) -> Plan:
        # The Chebyshev coefficients of a binomial chance fall as exp(−degree²/2n).
        needed = min(copies + 1, 6 * copies**0.5)
        if self.nodes is not None and self.nodes < needed:
            raise ValueError(
                f"nodes is {self.nodes}, but a spectrum of {copies} copies needs "
                f"{np.ceil(needed):.0f}. Give more, or leave `nodes` unset."
            )
        nodes = self.nodes or first_size(NODES, np.hypot(plan.nodes, needed))
        return _with_nodes(plan, nodes)._replace(copies=copies)

    def refine(self, plan: Plan, status: Status) -> Plan:
        if status == Status.UNRESOLVED and self.nodes is None:
            return _with_nodes(plan, first_size(NODES, 1.6 * plan.nodes))
        if status == Status.START_UNRESOLVED:
            return plan._replace(start_nodes=more_start_nodes(plan.start_nodes))
        if status == Status.TOO_LONG:
            return plan._replace(squarings=first_size(SQUARINGS, plan.squarings + 1))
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
        start, start_status = generator.initial_weights(model, plan)
        offset = trait_offset(model, start @ generator.readout(plan.nodes)[:, 0])
        velocities = generator.velocities(model, plan.nodes)
        system = _Weights(Timeline.of(model), model.loci, velocities, offset)
        advance = _by_steps if plan.steps else _by_epochs
        result = advance(system, model, start, times, plan)
        return result._replace(status=worst(start_status, result.status)).with_offset(offset)
