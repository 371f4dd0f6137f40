"""Computing many members a block at a time, with each failure kept to its own member."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from .._errors import SolveError, cause_of
from .workers import on_workers

# Called with the amount of work done, and the total.
Progress = Callable[[int, int], None]
# Results by name, each with a first axis of members.
Outcomes = dict[str, np.ndarray]


class Block(NamedTuple):
    """Members that are computed, and recorded, together. They are fetched only if needed."""

    key: Any
    size: int
    fetch: Callable[[], Sequence | np.ndarray]


class Job(Protocol):
    """What to compute. For Dask it must pickle."""

    def compute(self, members: Any, /) -> Outcomes:
        """The outcomes of these members. None may depend on which others come with it."""
        ...

    def failure(self, cause: str, /) -> Outcomes:
        """The outcomes of one member that could not be computed."""
        ...


class Register(Protocol):
    """Where outcomes go. A block that it has already is not computed again."""

    def has(self, key: Any, /) -> bool: ...

    def write(self, key: Any, outcomes: Outcomes, /) -> None: ...


def joined(parts: Sequence[Any]) -> Any:
    """Trees of arrays, end to end along their first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def in_chunks(function: Callable[[Any], Any], members: Any, size: int) -> Any:
    """`function` of a tree of arrays whose first axis is of members, `size` of them at a time.

    The last chunk is padded with its last member, so that one compiled program serves all.
    """
    count, parts = len(jax.tree.leaves(members)[0]), []
    for first in range(0, count, size):
        rows = np.minimum(first + np.arange(size), count - 1)
        parts.append(function(jax.tree.map(lambda leaf, rows=rows: leaf[rows], members)))
    return jax.tree.map(lambda leaf: leaf[:count], joined(parts))


def _kept_apart(job: Job, members: Sequence | np.ndarray) -> Outcomes:
    """Where computing is refused, halve the members until the one at fault stands alone."""
    try:
        return job.compute(members)
    except (ValueError, SolveError) as error:
        cause = cause_of(error)
        if len(members) == 1:
            return job.failure(cause)
    half = len(members) // 2
    return joined([_kept_apart(job, members[:half]), _kept_apart(job, members[half:])])


def _numbered(job: Job, task: tuple[int, Sequence | np.ndarray]) -> tuple[int, Outcomes]:
    return task[0], _kept_apart(job, task[1])


def run(
    job: Job,
    blocks: Iterable[Block],
    ledger: Register,
    *,
    client: Any = None,
    progress: Progress | None = None,
) -> None:
    """Compute the blocks that `ledger` lacks, on every local device or through a Dask `client`."""
    blocks = list(blocks)
    wanted = [block for block in blocks if not ledger.has(block.key)]
    total = sum(block.size for block in blocks)
    done = total - sum(block.size for block in wanted)
    tasks = ((i, block.fetch()) for i, block in enumerate(wanted))
    finished = on_workers(functools.partial(_numbered, job), tasks, client)
    with contextlib.closing(finished):  # If a block cannot be written, the others stop too.
        for i, outcomes in finished:
            ledger.write(wanted[i].key, outcomes)
            done += wanted[i].size
            if progress is not None:
                progress(done, total)


class _Gathered(dict[int, Outcomes]):
    def has(self, key: int) -> bool:
        return key in self

    def write(self, key: int, outcomes: Outcomes) -> None:
        self[key] = outcomes


def gather(
    job: Job,
    members: Sequence,
    size: int,
    *,
    fetch: Callable[[Sequence], Sequence] = list,
    client: Any = None,
    progress: Progress | None = None,
) -> Outcomes:
    """`run` in memory, in blocks of `size`. `fetch` turns some members into what the job takes."""
    parts = ((i, members[i : i + size]) for i in range(0, len(members), size))
    blocks = (Block(i, len(part), functools.partial(fetch, part)) for i, part in parts)
    ledger = _Gathered()
    run(job, blocks, ledger, client=client, progress=progress)
    return joined([ledger[key] for key in sorted(ledger)])
