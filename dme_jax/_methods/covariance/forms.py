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
from .process import Process, Vectors

Times = Float[Array | np.ndarray, " times"]
Forks = Int[Array | np.ndarray, " forks"]  # For each fork, the first index of its time.
Slopes = Float[Array, "times quantities quantities"]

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


class _Carried(NamedTuple):
    moments: Any
    vectors: Vectors
    at_forks: Array


def _solve(
    process: Process,
    times: Float[Array, " times"],
    first: _Carried,
    record: Callable[[_Carried, Array], tuple[_Carried, Any]],
) -> tuple[_Carried, Any, Trajectory | None, Int[Array, ""]]:
    """Move the vectors through time. Gives the last state, the records, the means and a status."""

    def advance(now: _Carried, step: TimeStep) -> tuple[_Carried, Array | None]:
        moments, vectors, excess = process.advance(now.moments, now.vectors, step)
        return _Carried(moments, vectors, now.at_forks), excess

    def select(now: _Carried, start: Array, duration: Array) -> tuple[_Carried, Any]:
        moments, vectors = process.advance_generation(now.moments, now.vectors, start, duration)
        return _Carried(moments, vectors, now.at_forks), process.is_fixed(moments)

    def mix(now: _Carried, share: Array) -> _Carried:
        return _Carried(*process.after_pulse(now.moments, now.vectors, share), now.at_forks)

    def record_both(now: _Carried, index: Array) -> tuple[_Carried, tuple]:
        now, own = record(now, index)
        return now, (own, process.summary(now.moments))

    last, (records, summaries), status = march(
        process.control, times, first, advance, select, mix, record_both
    )
    means, own_status = process.finish(last.moments, summaries)
    return last, records, means, worst(status, own_status)


def state_space(
    process: Process, times: Times, forks: Forks = NO_FORKS, scale: ArrayLike = 1.0
) -> Solution:
    """The `StateSpace` at times in order, with Σ multiplied by `scale`."""
    (blocks, block_size), size = process.shape, process.shape.size
    # The blocks do not mix, so one vector finds a column of each at once.
    units = jnp.tile(jnp.eye(block_size), blocks)

    def record(now: _Carried, index: Array) -> tuple[_Carried, tuple]:
        transition = now.vectors.reshape(block_size, blocks, block_size).swapaxes(0, 1)
        readout, at_forks = process.readout(now.moments, times[index]), now.at_forks
        with_state = scale * process.covariance(now.moments, readout)
        if forks.size:
            whole = scale * process.covariance(now.moments, jnp.eye(size))
            at_forks = jnp.where((forks == index)[:, None, None], whole, at_forks)
        matrices = transition, readout, with_state, readout @ with_state.T
        return _Carried(now.moments, units, at_forks), matrices

    times = jnp.asarray(times)
    first = _Carried(process.initial, units, jnp.zeros((forks.size, size, size)))
    last, matrices, means, status = _solve(process, times, first, record)
    return Solution(StateSpace._make((*matrices, last.at_forks)), means, status)


def covariances(
    process: Process, times: Times, forks: Forks = NO_FORKS, scale: ArrayLike = 1.0
) -> Solution:
    """The `Covariances` at times in order, with Σ multiplied by `scale`.

    It moves each value's covariance with the state in place of A, which is the smaller while there
    are fewer values than entries of the state. Each fork adds the rows of Σ and of the identity.
    """
    count, size = len(process.names), process.shape.size
    values = times.size * count

    def record(now: _Carried, index: Array) -> tuple[_Carried, Array]:
        readout, at_forks = process.readout(now.moments, times[index]), now.at_forks
        with_state = scale * process.covariance(now.moments, readout)
        vectors = jax.lax.dynamic_update_slice_in_dim(now.vectors, with_state, index * count, 0)
        if forks.size:
            is_here, own = (forks == index)[:, None, None], vectors[:values]
            whole = scale * process.covariance(now.moments, jnp.eye(size))
            since_forks = vectors[values:].reshape(forks.size, 2 * size, size)
            since_forks = jnp.where(is_here, jnp.vstack([whole, jnp.eye(size)]), since_forks)
            vectors = jnp.vstack([own, since_forks.reshape(-1, size)])
            at_forks = jnp.where(is_here, own, at_forks)
        return _Carried(now.moments, vectors, at_forks), vectors @ readout.T

    times, vectors = jnp.asarray(times), jnp.zeros((values + 2 * forks.size * size, size))
    first = _Carried(process.initial, vectors, jnp.zeros((forks.size, values, size)))
    last, read, means, status = _solve(process, times, first, record)

    lagged = read[:, :values].reshape(times.size, times.size, count, count).transpose(1, 2, 0, 3)
    upper = lagged * (np.tri(times.size).T - np.eye(times.size) / 2)[:, None, :, None]
    upper = upper.reshape(values, values)
    later = read[:, values:].reshape(times.size, forks.size, 2, size, count)
    with_forks, responses = later.transpose(2, 1, 0, 4, 3).reshape(2, forks.size, values, size)
    is_early = (np.repeat(np.arange(times.size), count) <= forks[:, None])[..., None]
    with_forks = jnp.where(is_early, last.at_forks, with_forks)
    return Solution(Covariances(upper + upper.T, with_forks, responses), means, status)
