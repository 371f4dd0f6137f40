"""Covariances between times, and between lines, from a state whose deviations move linearly.

A row holds the covariance of some earlier value with the present state, and moves as a deviation
does. Lines that fork share only their state at the fork. So Cov(a, b) is the covariance of a with
that state, times the response of b to it, and each line can work out its own half.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Rows = Float[Array, "blocks rows size"]
Forks = Int[Array, " forks"]  # For each fork, the first position of its time among the times.

NO_FORKS = np.zeros(0, int)


class Covariances(NamedTuple):
    """Of one population's values, which are in order of time and then of quantity."""

    within: Float[Array, "values values"]
    with_forks: Float[Array, "forks values state"]
    from_forks: Float[Array, "forks values state"]  # The response, which is 0 before the fork.

    def plus(self, other: "Covariances") -> "Covariances":
        """With the deviations of another, independent state."""
        halves = (jnp.concatenate(pair, axis=-1) for pair in zip(self[1:], other[1:], strict=True))
        return Covariances(self.within + other.within, *halves)


def symmetrised(lagged: Float[Array, "later earlier f g"]) -> Float[Array, "times f times g"]:
    """The whole covariance, from Cov(f at an earlier time, g at a later one or the same)."""
    count = lagged.shape[0]
    upper = lagged.transpose(1, 2, 0, 3) * (np.tri(count).T - np.eye(count) / 2)[:, None, :, None]
    return upper + upper.transpose(2, 3, 0, 1)


class Ledger(NamedTuple):
    """A row for each value, and then two for each entry of the state at each fork."""

    rows: Rows
    early: Float[Array, "forks values state"]  # The values' rows, as they were at each fork.

    @classmethod
    def blank(cls, blocks: int, size: int, values: int, forks: int) -> "Ledger":
        state = blocks * size
        rows = jnp.zeros((blocks, values + 2 * forks * state, size))
        return cls(rows, jnp.zeros((forks, values, state)))

    def entered(
        self, index: Array, forks: Forks, functions: Rows, present: Callable[[Rows], Rows]
    ) -> tuple["Ledger", Float[Array, "rows quantities"]]:
        """With the quantities at the time `index`, and their covariances with every row.

        The quantities are linear `functions` of the state. `present` gives the rows of any such.
        """
        (blocks, count, size), (_, values, state) = functions.shape, self.early.shape
        rows = jax.lax.dynamic_update_slice_in_dim(self.rows, present(functions), index * count, 1)
        early = self.early
        if forks.size:
            units = jnp.eye(state).reshape(state, blocks, size).swapaxes(0, 1)
            here, own = (forks == index)[:, None, None], rows[:, :values]
            fresh = jnp.concatenate([present(units), units], axis=1)[:, None]
            carried = jnp.where(here, fresh, rows[:, values:].reshape(blocks, -1, 2 * state, size))
            rows = jnp.concatenate([own, carried.reshape(blocks, -1, size)], axis=1)
            early = jnp.where(here, own.swapaxes(0, 1).reshape(values, state), early)
        return Ledger(rows, early), jnp.einsum("crn,cfn->rf", rows, functions)

    def closed(self, entries: Float[Array, "times rows quantities"], forks: Forks) -> Covariances:
        """From all that `entered` gave."""
        (times, _, count), (_, values, state) = entries.shape, self.early.shape
        within = symmetrised(entries[:, :values].reshape(times, times, count, count))
        later = entries[:, values:].reshape(times, forks.size, 2, state, count)
        later = later.transpose(2, 1, 0, 4, 3).reshape(2, *self.early.shape)
        is_early = (np.repeat(np.arange(times), count) <= forks[:, None])[..., None]
        return Covariances(
            within.reshape(values, values), jnp.where(is_early, self.early, later[0]), later[1]
        )
