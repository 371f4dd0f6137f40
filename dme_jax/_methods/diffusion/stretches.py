"""Cutting time into stretches, in each of which the diffusion is one matrix exponential."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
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
    fresh: Bool[Array, " cells"]  # False where the previous cell's propagator serves again.
    outputs: Int[Array, " times"]  # The cell that ends at each time asked for.


def differs(duration: Numbers) -> Numbers:
    """Whether each length after the first differs from the one before, beyond rounding."""
    return abs(duration[1:] - duration[:-1]) > _SAME_LENGTH * duration[1:]


def cut(timeline: Timeline, times: Float[Array, " times"]) -> Stretches:
    """Cells that end at each time and each break."""
    breaks = jnp.where(timeline.breaks < 0, 0.0, timeline.breaks)  # Some may precede the start.
    points = jnp.concatenate([times, jnp.minimum(breaks, times.max())])
    order = jnp.argsort(points)
    ends, at_break = points[order], order >= times.size
    duration = jnp.diff(ends, prepend=0.0)
    # The two cells beside a break move with it, so neither stands in for another.
    padded = jnp.pad(at_break, (2, 0))
    fresh = jnp.pad(differs(duration), (1, 0), constant_values=True)
    fresh = fresh | at_break | padded[1:-1] | padded[:-2]
    rates = timeline(jax.lax.stop_gradient(ends - duration / 2))
    return Stretches(ends, duration, rates, fresh, jnp.argsort(order)[: times.size])
