"""Computing a batch's members in blocks, so that one member's failure spares the others."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from .._errors import SolveError, cause_of
from .._progress import Progress
from .workers import on_workers

# Results by name, each with a first axis of members.
Outcomes = dict[str, np.ndarray]


class Block(NamedTuple):
    """Members that are computed and stored together. `fetch` loads them, if they are needed."""

    key: Any
    size: int
    fetch: Callable[[], Sequence | np.ndarray]


class Job(Protocol):
    """The computation that is applied to each member. For Dask it must pickle."""

    def compute(self, members: Any, /) -> Outcomes:
        """The outcomes of these members. None may depend on which others come with it."""
        ...

    def failure(self, cause: str, /) -> Outcomes:
        """The outcomes of one member that could not be computed."""
        ...


class Store(Protocol):
    """A store of outcomes by block. A block that it has already is not computed again."""

    def has(self, key: Any, /) -> bool: ...

    def write(self, key: Any, outcomes: Outcomes, /) -> None: ...


def concatenate(parts: Sequence[Any]) -> Any:
    """Trees of arrays, concatenated along their first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def in_chunks(function: Callable[[Any], Any], members: Any, size: int) -> Any:
    """Apply `function` to chunks of `size` along the first axis of a tree of arrays.

    The last chunk is padded with its last member, so that one compiled program serves all.
    """
    count, parts = len(jax.tree.leaves(members)[0]), []
    for first in range(0, count, size):
        rows = np.minimum(first + np.arange(size), count - 1)
        parts.append(function(jax.tree.map(lambda leaf, rows=rows: leaf[rows], members)))
    return jax.tree.map(lambda leaf: leaf[:count], concatenate(parts))


def _compute(job: Job, members: Sequence | np.ndarray) -> Outcomes:
    """The members' outcomes. If the job refuses them, bisect to find those at fault."""
    try:
        return job.compute(members)
    except (ValueError, SolveError) as error:
        cause = cause_of(error)
        if len(members) == 1:
            return job.failure(cause)
    half = len(members) // 2
    return concatenate([_compute(job, members[:half]), _compute(job, members[half:])])


def _compute_task(job: Job, task: tuple[int, Sequence | np.ndarray]) -> tuple[int, Outcomes]:
    return task[0], _compute(job, task[1])


def _grouped(blocks: list[Block], most: int) -> list[list[Block]]:
    """Runs of blocks, each of one block or else of at most `most` members."""
    groups, room = [], 0
    for block in blocks:
        if block.size > room:
            groups.append([])
            room = most
        groups[-1].append(block)
        room -= block.size
    return groups


def _fetch(group: list[Block]) -> Sequence | np.ndarray:
    return group[0].fetch() if len(group) == 1 else np.concatenate([x.fetch() for x in group])


def _split(group: list[Block], outcomes: Outcomes) -> list[Outcomes]:
    """The outcomes of each block."""
    if len(group) == 1:
        return [outcomes]
    edges = np.cumsum([block.size for block in group[:-1]])
    parts = {name: np.split(values, edges) for name, values in outcomes.items()}
    return [{name: parts[name][i] for name in parts} for i in range(len(group))]


def run(
    job: Job,
    blocks: Iterable[Block],
    store: Store,
    *,
    client: Any = None,
    progress: Progress | None = None,
    together: int = 0,
) -> None:
    """Compute the blocks that `store` lacks, on every local device or through a Dask `client`.

    Blocks whose members are arrays may be computed `together`, up to that many members. The devices
    go on with the next blocks while one is stored.
    """
    blocks = list(blocks)
    wanted = [block for block in blocks if not store.has(block.key)]
    total = sum(block.size for block in blocks)
    done = total - sum(block.size for block in wanted)
    groups = _grouped(wanted, together)
    tasks = enumerate(map(_fetch, groups))
    finished = on_workers(functools.partial(_compute_task, job), tasks, client)
    with contextlib.closing(finished):  # If a block cannot be written, the others stop too.
        for i, outcomes in finished:
            for block, own in zip(groups[i], _split(groups[i], outcomes), strict=True):
                store.write(block.key, own)
                done += block.size
                if progress is not None:
                    progress(done, total)


class _MemoryStore(dict[int, Outcomes]):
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
    """The outcomes of `run` in memory, in blocks of `size`. `fetch` loads a block's members."""
    parts = ((i, members[i : i + size]) for i in range(0, len(members), size))
    blocks = (Block(i, len(part), functools.partial(fetch, part)) for i, part in parts)
    store = _MemoryStore()
    run(job, blocks, store, client=client, progress=progress)
    return concatenate([store[key] for key in sorted(store)])
