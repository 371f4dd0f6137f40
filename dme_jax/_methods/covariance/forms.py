"""A process solved at given times, in the form for a Kalman filter or in that for a dense matrix.

Two lines that fork share only their state at the fork. So each form also holds what its line
knows of that state, and every line can be solved by itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..interface import Trajectory, worst
from .marching import TimeStep, march
from .process import Process, StateShape, Vectors

Times = Float[Array | np.ndarray, " times"]
Forks = Int[Array | np.ndarray, " forks"]  # For each fork, the first index of its time.
Slopes = Float[Array, "times quantities quantities"]
_State = tuple[Any, Vectors]  # The moments, and the vectors that move with them.

NO_FORKS = np.zeros(0, int)


class StateSpace(NamedTuple):
    """The matrices at each time. Their size is linear in the number of times."""

    # Aᵀ from the time before, by its diagonal blocks.
    transitions: Float[Array, "times blocks size size"]
    readouts: Float[Array, "times quantities state"]  # H
    with_state: Float[Array, "times quantities state"]  # H Σ
    variances: Float[Array, "times quantities quantities"]  # H Σ Hᵀ
    at_forks: Float[Array, "forks state state"]  # Σ

    def rescaled(self, slopes: Slopes) -> "StateSpace":
        """That of other quantities, which have these derivatives in the present ones."""
        return self._replace(
            readouts=slopes @ self.readouts,
            with_state=slopes @ self.with_state,
            variances=slopes @ self.variances @ slopes.mT,
        )


class Covariances(NamedTuple):
    """The covariances of all the values, which are in order of time and then of quantity."""

    within: Float[Array, "values values"]
    with_forks: Float[Array, "forks values state"]  # With the state at each fork.
    responses: Float[Array, "forks values state"]  # H A from each fork, or 0 before it.

    def rescaled(self, slopes: Slopes) -> "Covariances":
        """As for a `StateSpace`."""

        def by_rows(x: Array) -> Array:
            by_time = x.reshape(*x.shape[:-2], *slopes.shape[:2], x.shape[-1])
            return (slopes @ by_time).reshape(x.shape)

        within, with_forks, responses = map(by_rows, self)
        return Covariances(by_rows(within.T), with_forks, responses)


class Solution(NamedTuple):
    """A process at given times: its covariance in either form, any means, and a status."""

    form: StateSpace | Covariances
    means: Trajectory | None
    status: Int[Array, ""]


def _units(shape: StateShape) -> Vectors:
    """The vectors that A turns into itself. The blocks do not mix, so one serves a row of each."""
    return jnp.tile(jnp.eye(shape.block_size), shape.blocks)


def _transition(units: Vectors) -> Float[Array, "blocks size size"]:
    """Aᵀ by its blocks, from the `_units` that it has moved."""
    return units.reshape(len(units), -1, len(units)).swapaxes(0, 1)


def _solve(
    process: Process,
    times: Float[Array, " times"],
    vectors: Vectors,
    kept: Any,
    record: Callable[[Any, Vectors, Any, Array], tuple[Vectors, Any, Any]],
) -> tuple[Any, Any, Trajectory | None, Int[Array, ""]]:
    """Move the vectors through time. Gives what was last kept, the records, the means and a status.

    `record(moments, vectors, kept, index)` gives the vectors to go on with, what to keep until the
    next time, and the record.
    """

    def advance(now: _State, step: TimeStep) -> tuple[tuple, Array | None]:
        moments, vectors, excess = process.advance(*now, step)
        return (moments, vectors), excess

    def select(now: _State, start: Array, duration: Array) -> tuple[tuple, Any]:
        moments, vectors = process.advance_generation(*now, start, duration)
        return (moments, vectors), process.is_fixed(moments)

    def mix(now: _State, share: Array) -> tuple:
        return process.after_pulse(*now, share)

    def record_both(now: _State, kept: Any, index: Array) -> tuple[tuple, Any, tuple]:
        vectors, kept, own = record(*now, kept, index)
        return (now[0], vectors), kept, (own, process.summary(now[0]))

    (last, _), kept, (records, summaries), status = march(
        process.control, times, (process.initial, vectors), kept, advance, select, mix, record_both
    )
    means, own_status = process.finish(last, summaries)
    return kept, records, means, worst(status, own_status)


def state_space(
    process: Process, times: Times, forks: Forks = NO_FORKS, scale: ArrayLike = 1.0
) -> Solution:
    """The `StateSpace` at times in order, with Σ multiplied by `scale`."""
    size, units = process.shape.size, _units(process.shape)

    def record(moments: Any, moved: Vectors, at_forks: Array, index: Array) -> tuple:
        readout = process.readout(moments, times[index])
        with_state = scale * process.covariance(moments, readout)
        if forks.size:
            whole = scale * process.covariance(moments, jnp.eye(size))
            at_forks = jnp.where((forks == index)[:, None, None], whole, at_forks)
        return units, at_forks, (_transition(moved), readout, with_state, readout @ with_state.T)

    times, at_forks = jnp.asarray(times), jnp.zeros((forks.size, size, size))
    at_forks, matrices, means, status = _solve(process, times, units, at_forks, record)
    return Solution(StateSpace._make((*matrices, at_forks)), means, status)


def covariances(
    process: Process, times: Times, forks: Forks = NO_FORKS, scale: ArrayLike = 1.0
) -> Solution:
    """The `Covariances` at times in order, with Σ multiplied by `scale`.

    It moves each value's covariance with the state, and each fork adds the rows of Σ and of the
    identity. If those are more than the rows of A, and smooth forces take several steps from one
    time to the next, the steps move A, which then moves them.
    """
    count, size = len(process.names), process.shape.size
    values, timeline = times.size * count, process.control.timeline
    rows = values + 2 * forks.size * size
    is_smooth = not (timeline.stepwise or timeline.on_individuals)
    units = _units(process.shape) if is_smooth and process.shape.block_size < rows else None

    def record(moments: Any, vectors: Vectors, kept: tuple, index: Array) -> tuple:
        waiting, at_forks = kept
        if units is not None:
            by_block = waiting.reshape(rows, *process.shape)
            vectors = jnp.einsum("rbm,bmn->rbn", by_block, _transition(vectors)).reshape(rows, size)
        readout = process.readout(moments, times[index])
        with_state = scale * process.covariance(moments, readout)
        vectors = jax.lax.dynamic_update_slice_in_dim(vectors, with_state, index * count, 0)
        if forks.size:
            is_here, own = (forks == index)[:, None, None], vectors[:values]
            whole = scale * process.covariance(moments, jnp.eye(size))
            since_forks = vectors[values:].reshape(forks.size, 2 * size, size)
            since_forks = jnp.where(is_here, jnp.vstack([whole, jnp.eye(size)]), since_forks)
            vectors = jnp.vstack([own, since_forks.reshape(-1, size)])
            at_forks = jnp.where(is_here, own, at_forks)
        moving, waiting = divide(vectors)
        return moving, (waiting, at_forks), vectors @ readout.T

    def divide(vectors: Vectors) -> tuple[Vectors, Vectors | None]:
        return (vectors, None) if units is None else (units, vectors)

    times, (moving, waiting) = jnp.asarray(times), divide(jnp.zeros((rows, size)))
    kept = waiting, jnp.zeros((forks.size, values, size))
    (_, at_forks), read, means, status = _solve(process, times, moving, kept, record)

    lagged = read[:, :values].reshape(times.size, times.size, count, count).transpose(1, 2, 0, 3)
    upper = lagged * (np.tri(times.size).T - np.eye(times.size) / 2)[:, None, :, None]
    upper = upper.reshape(values, values)
    later = read[:, values:].reshape(times.size, forks.size, 2, size, count)
    with_forks, responses = later.transpose(2, 1, 0, 4, 3).reshape(2, forks.size, values, size)
    is_early = (np.repeat(np.arange(times.size), count) <= forks[:, None])[..., None]
    with_forks = jnp.where(is_early, at_forks, with_forks)
    return Solution(Covariances(upper + upper.T, with_forks, responses), means, status)
