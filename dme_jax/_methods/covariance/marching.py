"""Marching through time in steps of constant forces, with adaptive step lengths.

A step takes the mean of each force over it. Split in two halves that follow the force's trend, it
is a commutator-free Magnus scheme of order 4. The number of steps is found on the way, so no
compiled program depends on it. Derivatives are in forward mode only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._model.genetics.loci import Loci
from ..._model.genetics.matrices import diagonal
from ..._numerics.linear import apply
from ..._numerics.quadrature import legendre_projection
from ..interface import Status, flag
from ..locus import PerTrait, Rates
from ..timeline import Timeline

TOLERANCE = 3e-4  # The relative error that one step may add to a covariance.
_MOST_STEPS = 50_000  # Beyond one for each time.
_SAMPLES = 7  # Of the forces in a step, with both its ends among them.
_OPAQUE_STEPS = 32  # The fewest, where a force may hold features that nothing declares.
_WHOLE = 1e-9  # A time this close to a whole generation is one.
_SHORTEST = 1e-10  # As a fraction of the time. A step this short holds a jump, and is let pass.

_DELAY = 1e-12  # Of a pulse, as a fraction of its time.


class StepControl(eqx.Module):
    """What decides the lengths of the steps.

    Attributes:
        timeline: The forces.
        loci: What they act on.
        halves: Whether to split a step in two where the forces change smoothly.
        tolerance: The relative error allowed in each step.
        ranges: What a move of each optimum is measured against. By default, the loci's Σ|γ|.
    """

    timeline: Timeline
    loci: Loci
    halves: bool = eqx.field(static=True)
    tolerance: Array | float = TOLERANCE
    ranges: PerTrait | None = None


class TimeStep(NamedTuple):
    """An interval of time, with the rates in each of its one or two equal parts."""

    start: Float[Array, ""]
    duration: Float[Array, ""]
    rates: Rates
    ahead: Float[Array, ""]  # From its start to the next time that is asked for.


def generation_at(time: Float[Array, ""]) -> Float[Array, ""]:
    """The number of whole generations that have passed, allowing for rounding."""
    return jnp.floor(time + _WHOLE)


class _Progress(NamedTuple):
    time: Float[Array, ""]
    wanted: Float[Array, ""]  # The length of the next step.
    inbreeding: Float[Array, ""]  # ∫ dt/2N since the last time that was asked for.
    tried: Int[Array, ""]
    state: Any
    pulses: Int[Array, ""] | None = None  # How many have arrived.


def _variation(
    loci: Loci, ranges: PerTrait, series: Rates, duration: Array
) -> tuple[Array, Array, Array]:
    """The forces' Legendre coefficients in a step, as errors that they could cause.

    They are the largest for the forces that act in proportion to their size, and for those that
    only move the frequencies. Last comes the step's length in units of the fastest rate.
    """
    mean = jax.tree.map(lambda x: x[0], series)
    pace = mean.drift + mean.felt(loci).pace
    if mean.source_mean is not None:  # Loci feel any other inflow as mutation.
        pace += mean.migration
    floor = 1e-6 * mean.drift
    relative = [abs(series.drift) / mean.drift]
    supplies = series.mutation, series.back_mutation, series.migration
    relative += [abs(x) / (x[0] + floor) for x in supplies if x is not None]
    closed = {"mutation": 0 * series.drift, "back_mutation": 0 * series.drift, "migration": None}
    shift = series._replace(**closed).felt(loci).pace * jnp.minimum(duration, 1 / pace)
    if series.stabilizing is not None and series.optimum is not None:
        pace += mean.pull(loci)
        relative += [*(abs(diagonal(series.stabilizing)) / (diagonal(mean.stabilizing) + 1e-300)).T]
        shift += apply(abs(series.optimum), 4 / (ranges + 1e-300))
    if series.wandering is not None:
        relative += [*(abs(series.wandering) / (mean.wandering + 1e-300)).T]
    return jnp.stack(relative).max(axis=0), shift, pace * duration


def _error(
    loci: Loci, ranges: PerTrait, series: Rates, step: TimeStep, inbreeding: Array
) -> Float[Array, ""]:
    """An estimate of the relative error from holding the forces constant in the step's parts."""
    relative, shift, length = _variation(loci, ranges, series, step.duration)
    trend, variation = (relative + shift)[1], jnp.sum((relative + shift)[1:])
    stiff = jnp.minimum(length, 1)
    share = 1 / (1 + inbreeding / (series.drift[0] * step.duration))
    # A population that keeps up with the forces shows only their last values, and soon forgets.
    weight = jnp.maximum(step.duration / step.ahead, 1 - stiff)
    ordering = variation * stiff / 20
    if step.rates.drift.size == 2:  # The halves follow a trend to one order more than a bend.
        ordering = variation * stiff**3 / 4 + (variation - trend * (1 - stiff)) * stiff**2 / 12
    unsampled = jnp.sum((relative * share + shift)[-2:]) / 5
    return ordering * weight + variation**2 * stiff / 30 + unsampled


def _halves(series: Rates) -> Rates:
    """The rates of a step's two halves. One that cannot be negative stops at 0."""

    def halves(x: Array, positive: bool) -> Array:
        trend = 2 / 3 * x[1]
        trend = jnp.clip(trend, -0.99 * abs(x[0]), 0.99 * abs(x[0])) if positive else trend
        return jnp.stack([x[0] - trend, x[0] + trend])

    positive = ("drift", "mutation", "back_mutation", "migration", "stabilizing", "wandering")
    fields = series._asdict().items()
    return Rates(**{k: x if x is None else halves(x, k in positive) for k, x in fields})  # pyright: ignore[reportArgumentType]


def march(
    control: StepControl,
    times: Float[Array, " times"],
    state: Any,
    kept: Any,
    advance: Callable[[Any, TimeStep], tuple[Any, Any]],
    select: Callable[[Any, Array, Array], tuple[Any, Any]],
    mix: Callable[[Any, Array], Any],
    record: Callable[[Any, Any, Array], tuple[Any, Any, Any]],
) -> tuple[Any, Any, Any, Int[Array, ""]]:
    """The last state, what was last kept, the records at `times`, and a status.

    Args:
        control: The forces, and the error allowed.
        times: Where to record, in order.
        state: At time 0.
        kept: What passes from one record to the next, and no step changes.
        advance: Gives the state after a step, and its excess as in `Process.advance`.
        select: Takes its place where individuals are selected, with the start and the duration of
            part of a generation. It gives the state, and whether that has no variance left.
        mix: Gives the state after a pulse of migrants with this share.
        record: Gives the state, what to keep, and the record at the time with this index.
    """
    timeline, loci = control.timeline, control.loci
    nodes, projection = legendre_projection(_SAMPLES)
    nodes = nodes.clip(1e-9, 1 - 1e-9)  # A jump at either end is not the step's.
    longest = jax.lax.stop_gradient(times[-1]) / (_OPAQUE_STEPS if timeline.opaque else 1)
    breaks = jnp.append(timeline.breaks, jnp.inf)

    def within_generation(now: _Progress, target: Array) -> _Progress:
        stop = jnp.minimum(generation_at(now.time) + 1, target)
        state, is_fixed = select(now.state, now.time, stop - now.time)
        # Skip the generations with no variance and no mutation. For 20 loci under truncation, a
        # first forecast to generation 2,000 then takes about 11 s in place of 46.
        if is_fixed is not False and not timeline.opaque:
            until = jnp.minimum(generation_at(breaks[jnp.sum(breaks <= stop)]), target)
            later = timeline((stop + until) / 2)
            mutates = later.mutations.any() | (later.migration is not None and later.migration > 0)
            stop = jnp.where(is_fixed & ~mutates & (until > stop), until, stop)
        return now._replace(time=stop, tried=now.tried + 1, state=state)

    def attempt(now: _Progress, target: Array) -> _Progress:
        stop = jnp.minimum(breaks[jnp.sum(breaks <= now.time)], target)
        # Equal parts keep the steps, and so the error, from following every change in a force.
        parts = jnp.maximum(jnp.ceil(jax.lax.stop_gradient(stop - now.time) / now.wanted), 1)
        duration = (stop - now.time) / parts
        if timeline.stepwise:
            series = timeline(jax.lax.stop_gradient(now.time + duration / 2)[None])
        else:
            samples = timeline(now.time + duration * nodes)
            series = jax.tree.map(lambda x: jnp.tensordot(projection, x, 1), samples)
        split = control.halves and not timeline.stepwise
        rates = _halves(series) if split else jax.tree.map(lambda x: x[:1], series)
        step = TimeStep(now.time, duration, rates, target - now.time)
        state, excess = advance(now.state, step)

        time = jnp.where(parts == 1, stop, now.time + duration)
        if timeline.stepwise and excess is None:  # Each step is exact, and reaches its stop.
            return now._replace(time=time, tried=now.tried + 1, state=state)

        ranges = loci.counts @ abs(loci.by_trait) if control.ranges is None else control.ranges
        known = jax.lax.stop_gradient((loci, ranges, series, step, now.inbreeding))
        length, excess = known[3].duration, jax.lax.stop_gradient(0.0 if excess is None else excess)
        if not timeline.stepwise:
            excess = jnp.maximum(excess, jnp.cbrt(_error(*known) / control.tolerance))
        keep = ~(excess > 1) | (length <= _SHORTEST * target)
        growth = jnp.clip(0.85 / jnp.nan_to_num(jnp.asarray(excess, float)), 0.1, 3.0)
        # A step that a break cut short says nothing against the length wanted before it.
        wanted = jnp.maximum(growth * length, jnp.where(growth >= 3, now.wanted, 0.0))
        accepted = now._replace(
            time=time,
            wanted=jnp.minimum(wanted, longest),
            inbreeding=now.inbreeding + known[2].drift[0] * length,
            tried=now.tried + 1,
            state=state,
        )
        rejected = now._replace(wanted=accepted.wanted, tried=accepted.tried)
        return jax.tree.map(lambda a, b: jnp.where(keep, a, b), accepted, rejected)

    move = within_generation if timeline.on_individuals else attempt

    def move_or_mix(now: _Progress, target: Array) -> _Progress:
        assert timeline.pulses is not None and now.pulses is not None
        if timeline.on_individuals:
            at, shares = timeline.pulses.by_generations()
        else:  # A tiny step comes first, so a pulse at the time of a record has a derivative.
            at, shares = timeline.pulses.at * (1 + _DELAY) + _DELAY, timeline.pulses.shares
        count, following = now.pulses, jnp.append(at, jnp.inf)[now.pulses]
        return jax.lax.cond(
            following <= now.time,
            lambda: now._replace(state=mix(now.state, shares[count]), pulses=count + 1),
            lambda: move(now, jnp.where(following < target, following, target)),
        )

    def reach(before: tuple[_Progress, Any], place: tuple[Array, Array]) -> tuple[tuple, Any]:
        (now, kept), (index, target) = before, place
        now = jax.lax.while_loop(
            lambda now: (now.time < target) & (now.tried < _MOST_STEPS + times.size),
            lambda now: (move if timeline.pulses is None else move_or_mix)(now, target),
            now,
        )
        state, kept, own = record(now.state, kept, index)
        return (now._replace(inbreeding=jnp.zeros(()), state=state), kept), own

    zero, none = jnp.zeros(()), jnp.zeros((), int)
    first = _Progress(zero, longest, zero, none, state, None if timeline.pulses is None else none)
    (last, kept), records = jax.lax.scan(reach, (first, kept), (jnp.arange(times.size), times))
    return last.state, kept, records, flag(last.time < times[-1], Status.TOO_LONG)
