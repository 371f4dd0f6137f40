"""Crossing time in cells of constant forces, whose lengths keep the error small.

A cell takes the mean of each force over it. Split in two halves that lean as the force does, it is
a commutator-free Magnus scheme of order 4. The number of cells is found on the way, so no compiled
program depends on it. Derivatives are in forward mode only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._model.genetics.loci import Loci
from ..._model.genetics.matrices import diagonal
from ..._numerics.linear import apply
from ..._numerics.quadrature import legendre_projection
from ..interface import Status, flag
from ..locus import PerTrait, Rates
from ..timeline import Timeline

TOLERANCE = 3e-4  # The relative error that one cell may add to a covariance.
_MOST_CELLS = 50_000
_SAMPLES = 7  # Of the forces in a cell, with both its ends among them.
_OPAQUE_CELLS = 32  # The fewest, where a force may hold features that nothing declares.
_WHOLE = 1e-9  # A time this close to a whole generation is one.
_SHORTEST = 1e-10  # As a fraction of the time. A cell this short holds a jump, and is let pass.


class Cell(NamedTuple):
    """A stretch of time, with the rates in each of its one or two equal parts.

    Where individuals are selected it lies within a generation, all of which counts. It then has
    the `timeline` in place of rates.
    """

    start: Float[Array, ""]
    duration: Float[Array, ""]
    rates: Rates
    ahead: Float[Array, ""]  # From its start to the next time that is asked for.
    timeline: Timeline | None = None

    @property
    def generation(self) -> Float[Array, ""]:
        return jnp.floor(self.start + _WHOLE)

    @property
    def ends_generation(self) -> Bool[Array, ""]:
        return self.start + self.duration + _WHOLE >= self.generation + 1


class _Progress(NamedTuple):
    time: Float[Array, ""]
    wanted: Float[Array, ""]  # The length of the next cell.
    drifted: Float[Array, ""]  # ∫ dt/2N since the last time that was asked for.
    tried: Int[Array, ""]
    state: Any


def _variation(
    loci: Loci, ranges: PerTrait, series: Rates, duration: Array
) -> tuple[Array, Array, Array]:
    """The forces' Legendre coefficients in a cell, as errors that they could cause.

    They are the largest for the forces that act in proportion to their size, and for those that
    only push the frequencies. Last comes the cell's length in units of the fastest rate.
    """
    mean = jax.tree.map(lambda x: x[0], series)
    pace = mean.drift + mean.felt(loci).pace
    floor = 1e-6 * mean.drift
    relative = [abs(series.drift) / mean.drift]
    relative += [abs(x) / (x[0] + floor) for x in (series.mutation, series.back_mutation)]
    push = (
        series._replace(mutation=0 * series.drift, back_mutation=0 * series.drift).felt(loci).pace
    )
    push = push * jnp.minimum(duration, 1 / pace)
    if series.stabilizing is not None and series.optimum is not None:
        pace += mean.pull(loci)
        relative += [*(abs(diagonal(series.stabilizing)) / (diagonal(mean.stabilizing) + 1e-300)).T]
        push += apply(abs(series.optimum), 4 / (ranges + 1e-300))
    if series.wandering is not None:
        relative += [*(abs(series.wandering) / (mean.wandering + 1e-300)).T]
    return jnp.stack(relative).max(axis=0), push, pace * duration


def _error(
    loci: Loci, ranges: PerTrait, series: Rates, cell: Cell, drifted: Array
) -> Float[Array, ""]:
    """An estimate of the relative error from holding the forces constant in the cell's parts."""
    relative, push, length = _variation(loci, ranges, series, cell.duration)
    spread, stiff = jnp.sum((relative + push)[1:]), jnp.minimum(length, 1)
    share = 1 / (1 + drifted / (series.drift[0] * cell.duration))
    # A population that keeps up with the forces shows only their last values, and soon forgets.
    felt = jnp.maximum(cell.duration / cell.ahead, 1 - stiff)
    ordering = stiff**2 / 12 + stiff**3 / 4 if cell.rates.drift.size == 2 else stiff / 20
    unsampled = jnp.sum((relative * share + push)[-2:]) / 5
    return spread * ordering * felt + spread**2 * stiff / 30 + unsampled


def _leaning(series: Rates) -> Rates:
    """The rates of a cell's two halves. One that cannot be negative leans no further than to 0."""

    def halves(x: Array, positive: bool) -> Array:
        lean = 2 / 3 * x[1]
        lean = jnp.clip(lean, -0.99 * abs(x[0]), 0.99 * abs(x[0])) if positive else lean
        return jnp.stack([x[0] - lean, x[0] + lean])

    positive = ("drift", "mutation", "back_mutation", "stabilizing", "wandering")
    fields = series._asdict().items()
    return Rates(**{k: x if x is None else halves(x, k in positive) for k, x in fields})  # pyright: ignore[reportArgumentType]


def march(
    timeline: Timeline,
    loci: Loci,
    times: Float[Array, " times"],
    state: Any,
    cross: Callable[[Any, Cell], tuple[Any, Any]],
    record: Callable[[Any, Array], tuple[Any, Any]],
    *,
    halves: bool,
    tolerance: Array | float = TOLERANCE,
    ranges: PerTrait | None = None,
    is_fixed: Callable[[Any], Bool[Array, ""]] | None = None,
    chapters: tuple[int, Callable[[Any], tuple[Any, Any]]] | None = None,
) -> tuple[Any, Any, Int[Array, ""]]:
    """The last state, the records at `times`, which are in order, and a status.

    Args:
        timeline: The forces.
        loci: What they act on.
        times: Where to record.
        state: At time 0.
        cross: Gives the state after a cell, and the cell's length over the longest that the state
            allows, or None if it allows any. Above 1, the cell is tried again, shorter.
        record: Gives the state, and what to keep, at the time with this index.
        halves: Split the cells where the forces change smoothly.
        tolerance: For each cell.
        ranges: What a move of each optimum is measured against. By default, the loci's Σ|γ|.
        is_fixed: Whether a state has no variance left. Selection on individuals then skips the
            generations in which mutation brings none. For 20 loci under truncation, a first
            forecast to generation 2,000 then takes about 11 s in place of 46.
        chapters: A number of times, and what gives the state and a record after each such run.
            Indices then count within a run, and the records are a pair: of times, and of runs.
    """
    nodes, projection = legendre_projection(_SAMPLES)
    nodes = nodes.clip(1e-9, 1 - 1e-9)  # A jump at either end is not the cell's.
    longest = jax.lax.stop_gradient(times[-1]) / (_OPAQUE_CELLS if timeline.opaque else 1)
    breaks = jnp.append(timeline.breaks, jnp.inf)
    spans = loci.counts @ abs(loci.by_trait) if ranges is None else ranges

    def within_generation(now: _Progress, target: Array) -> _Progress:
        number = jnp.floor(now.time + _WHOLE)
        stop, unused = jnp.minimum(number + 1, target), cast(Rates, None)
        cell = Cell(now.time, stop - now.time, unused, target - now.time, timeline)
        state = cross(now.state, cell)[0]
        if is_fixed is not None and not timeline.opaque:
            until = jnp.minimum(jnp.floor(breaks[jnp.sum(breaks <= stop)] + _WHOLE), target)
            mutates = timeline((stop + until) / 2).mutations.any()
            stop = jnp.where(is_fixed(state) & ~mutates & (until > stop), until, stop)
        return now._replace(time=stop, tried=now.tried + 1, state=state)

    def attempt(now: _Progress, target: Array) -> _Progress:
        stop = jnp.minimum(breaks[jnp.sum(breaks <= now.time)], target)
        # Equal parts keep the cells, and so the error, from following every change in a force.
        parts = jnp.maximum(jnp.ceil(jax.lax.stop_gradient(stop - now.time) / now.wanted), 1)
        duration = (stop - now.time) / parts
        if timeline.stepwise:
            series = timeline(jax.lax.stop_gradient(now.time + duration / 2)[None])
        else:
            samples = timeline(now.time + duration * nodes)
            series = jax.tree.map(lambda x: jnp.tensordot(projection, x, 1), samples)
        split = halves and not timeline.stepwise
        rates = _leaning(series) if split else jax.tree.map(lambda x: x[:1], series)
        cell = Cell(now.time, duration, rates, target - now.time)
        state, excess = cross(now.state, cell)

        time = jnp.where(parts == 1, stop, now.time + duration)
        if timeline.stepwise and excess is None:  # Each cell is exact, and reaches its stop.
            return now._replace(time=time, tried=now.tried + 1, state=state)

        known = jax.lax.stop_gradient((loci, spans, series, cell, now.drifted))
        length, excess = known[3].duration, jax.lax.stop_gradient(0.0 if excess is None else excess)
        if not timeline.stepwise:
            excess = jnp.maximum(excess, jnp.cbrt(_error(*known) / tolerance))
        keep = ~(excess > 1) | (length <= _SHORTEST * target)
        growth = jnp.clip(0.85 / jnp.nan_to_num(jnp.asarray(excess, float)), 0.1, 3.0)
        # A cell that a break cut short says nothing against the length wanted before it.
        wanted = jnp.maximum(growth * length, jnp.where(growth >= 3, now.wanted, 0.0))
        moved = _Progress(
            time=time,
            wanted=jnp.minimum(wanted, longest),
            drifted=now.drifted + known[2].drift[0] * length,
            tried=now.tried + 1,
            state=state,
        )
        stayed = now._replace(wanted=moved.wanted, tried=moved.tried)
        return jax.tree.map(lambda a, b: jnp.where(keep, a, b), moved, stayed)

    def reach(now: _Progress, place: tuple[Array, Array]) -> tuple[_Progress, Any]:
        index, target = place
        now = jax.lax.while_loop(
            lambda now: (now.time < target) & (now.tried < _MOST_CELLS),
            lambda now: (within_generation if timeline.on_individuals else attempt)(now, target),
            now,
        )
        state, kept = record(now.state, index)
        return now._replace(drifted=jnp.zeros(()), state=state), kept

    first = _Progress(jnp.zeros(()), longest, jnp.zeros(()), jnp.zeros((), int), state)
    if chapters is None:
        last, records = jax.lax.scan(reach, first, (jnp.arange(times.size), times))
    else:
        length, turn = chapters

        def run(now: _Progress, times: Array) -> tuple[_Progress, Any]:
            now, kept = jax.lax.scan(reach, now, (jnp.arange(length), times))
            state, page = turn(now.state)
            return now._replace(state=state), (kept, page)

        last, (kept, pages) = jax.lax.scan(run, first, times.reshape(-1, length))
        records = jax.tree.map(lambda x: x.reshape(times.size, *x.shape[2:]), kept), pages
    return last.state, records, flag(last.time < times[-1], Status.TOO_LONG)
