"""A long series' ledger in chapters, so that a step costs the same however many came before.

Between two chapters the covariance is of low rank: that of the earlier value with the state, times
the later value's response to the state. So a chapter carries only its own values' rows, and a row
for the response to each entry of a block. That needs blocks which do not act on one another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .ledger import Rows


def chapter_length(times: int, quantities: int, size: int) -> int | None:
    """The times in a chapter, or None if one ledger for all is about as cheap."""
    length = 8 if times <= 128 else 16
    saves = 1.4 * (length * quantities + size) <= times * quantities
    return length if saves and times % length == 0 else None


def first_rows(blocks: int, size: int, values: int) -> Rows:
    """Those of a chapter's values, and then of the responses."""
    return jnp.broadcast_to(jnp.eye(values + size, size, -values), (blocks, values + size, size))


class Chapters(NamedTuple):
    entries: Float[Array, "times rows quantities"]  # From `Ledger.entered`.
    responses: Float[Array, "times blocks size quantities"]
    last_rows: Float[Array, "chapters blocks rows size"]

    def joined(self) -> Float[Array, "times values quantities"]:
        """The entries that one ledger for the whole series would have."""
        count, blocks, rows, size = self.last_rows.shape
        values, put = rows - size, jax.lax.dynamic_update_slice_in_dim

        def one(older: Rows, chapter: tuple) -> tuple[Rows, Array]:
            first, entries, responses, last = chapter
            across = jnp.einsum("crn,tcnf->trf", older, responses)
            older = put(older @ last[:, values:], last[:, :values], first, 1)
            return older, put(across, entries[:, :values], first, 1)

        parts = (x.reshape(count, -1, *x.shape[1:]) for x in (self.entries, self.responses))
        chapters = (jnp.arange(count) * values, *parts, self.last_rows)
        _, entries = jax.lax.scan(one, jnp.zeros((blocks, count * values, size)), chapters)
        return entries.reshape(-1, *entries.shape[2:])
