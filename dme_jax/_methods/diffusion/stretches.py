"""Cutting time into stretches, in each of which the diffusion is one matrix exponential."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.numbers import Numbers
from ..locus import Rates
from ..timeline import Timeline

_SAME_LENGTH = 1e-10


class Stretches(NamedTuple):
    """Consecutive stretches of time from 0, each with the forces at its middle."""

    ends: Float[Array, " cells"]
    duration: Float[Array, " cells"]
    rates: Rates
    fresh: Bool[Array, " cells"]  # False where the previous cell's propagator can be reused.
    idle: Bool[Array, " cells"]  # True where it has no length, and no break could give it one.
    outputs: Int[Array, " times"]  # The cell that ends at each time asked for.
    pulses: Int[Array, " cells"]  # The pulse that arrives at each cell's end, or less than 0.


def differs(duration: Numbers) -> Numbers:
    """Whether each length after the first differs from the one before, beyond rounding."""
    return abs(duration[1:] - duration[:-1]) > _SAME_LENGTH * duration[1:]


def gaps_of(times: Numbers) -> Float[np.ndarray, " times"]:
    """From 0 to the first of some known times, and from each to the next."""
    gaps = np.sort(times)
    gaps[1:] -= gaps[:-1].copy()
    return gaps


def distinct_lengths(gaps: Float[np.ndarray, " times"]) -> int:
    """How many of the cells that `cut` makes of these gaps alone are fresh."""
    return int(gaps[0] > 0) + int(np.count_nonzero(differs(gaps) & (gaps[1:] > 0)))


def cut(timeline: Timeline, times: Float[Array, " times"]) -> Stretches:
    """Cells that end at each time, each break and each pulse, in that order where they meet."""
    breaks = jnp.where(timeline.breaks < 0, 0.0, timeline.breaks)  # Some may precede the start.
    first_pulse = times.size + breaks.size
    if timeline.pulses is not None:
        breaks = jnp.append(breaks, timeline.pulses.at)
    points = jnp.concatenate([times, jnp.minimum(breaks, times.max())])
    order = jnp.argsort(points)
    ends, at_break = points[order], order >= times.size
    duration = jnp.diff(ends, prepend=0.0)
    # The two cells beside a break move with it, so neither stands in for another.
    padded = jnp.pad(at_break, (2, 0))
    fresh = jnp.pad(differs(duration), (1, 0), constant_values=True)
    beside = at_break | padded[1:-1] | padded[:-2]
    idle = (duration == 0) & ~beside
    rates = timeline(jax.lax.stop_gradient(ends - duration / 2))
    places = jnp.zeros_like(order).at[order].set(np.arange(order.size), unique_indices=True)
    fresh = (fresh | beside) & ~idle
    return Stretches(ends, duration, rates, fresh, idle, places[: times.size], order - first_pulse)
