"""Batched fits: many independent searches, evaluated by one compiled program."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from ..._batches.runner import in_chunks
from ..._likelihoods.interface import Dataset, Score
from ..._likelihoods.joint import JointLikelihood
from ..._numerics.compiled import Packed, tuned_jit
from .coordinates import Coordinates, Vector
from .objective import in_coordinates
from .scoring import Descent, descend_all

# Members that are evaluated together. Few outgrow their first arrays, and those are slow to solve.
_CHUNK, _SMALL_CHUNK = 16, 2
_EVALUATIONS = 60
_MOST_NODES = 96


class Member(NamedTuple):
    """One fit among many, and where its search starts."""

    likelihood: JointLikelihood
    coordinates: Coordinates
    start: Vector


@tuned_jit
def _score_all(members: tuple[Packed, Array]) -> tuple:
    return jax.vmap(lambda likelihood, values: likelihood.unpack().score(values))(*members)


@tuned_jit
def _score_datasets(likelihood: JointLikelihood, datasets: Dataset, values: Array) -> tuple:
    return jax.vmap(lambda own, at: likelihood.with_dataset(own).score(at))(datasets, values)


def descend_datasets(
    likelihood: JointLikelihood,
    datasets: Sequence[Dataset],
    coordinates: Coordinates,
    start: Vector,
) -> Descent:
    """The optimum for each data set of one design. The likelihood's arrays are not enlarged."""
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *datasets)
    each = coordinates[None][np.zeros(len(datasets), int)]

    def evaluate(rows: Int[np.ndarray, " some"], x: Vector) -> Score:
        arguments = jax.tree.map(lambda array: array[rows], stacked), coordinates.values(x)
        score, statuses = in_chunks(
            lambda own: _score_datasets(likelihood, *own), arguments, _CHUNK
        )
        return in_coordinates(coordinates, x, score, ~statuses.any(axis=1))

    return descend_all(evaluate, np.tile(start, (len(datasets), 1)), each.box, _EVALUATIONS)


class Stack:
    """The batched objective of members whose likelihoods have one structure and shape."""

    def __init__(self, members: Sequence[Member], packed: Sequence[Packed], chunk: int) -> None:
        self.members, self._chunk = members, chunk
        arrays = zip(*(one.arrays for one in packed), strict=True)
        self._packed = Packed([np.stack(parts) for parts in arrays], packed[0].rest)
        self.coordinates = Coordinates.stack([one.coordinates for one in members])
        self.failures: dict[int, Int[np.ndarray, " solves"]] = {}  # Each member's latest.

    def __call__(self, rows: Int[np.ndarray, " some"], x: Vector) -> Score:
        coordinates = self.coordinates[rows]
        values = coordinates.values(x)
        if self.members[0].likelihood.is_stackable:
            arguments = jax.tree.map(lambda array: array[rows], self._packed), values
            score, statuses = in_chunks(_score_all, arguments, self._chunk)
        else:
            each = (self.members[i].likelihood.score(v) for i, v in zip(rows, values, strict=True))
            score, statuses = jax.tree.map(lambda *parts: np.stack(parts), *each)
        failed = statuses.any(axis=1)
        self.failures.update(zip(rows[failed].tolist(), statuses[failed], strict=True))
        return in_coordinates(coordinates, x, score, ~failed)


class Finished(NamedTuple):
    """The members of a stack whose searches have ended, at these positions among all given."""

    stack: Stack
    descent: Descent
    rows: Int[np.ndarray, " some"]
    positions: list[int]


def descend_each(members: dict[int, Member]) -> Iterator[Finished]:
    """Search for every member's optimum. One whose arrays prove too small goes on with larger."""
    chunk = _CHUNK
    while members:
        groups: dict[Any, dict[int, Packed]] = {}
        for position, member in members.items():
            packed = Packed.of(member.likelihood)
            form = packed.rest, tuple(array.shape for array in packed.arrays)
            groups.setdefault(form, {})[position] = packed
        waiting = {}
        for group in groups.values():
            positions = list(group)
            stack = Stack([members[i] for i in positions], list(group.values()), chunk)
            starts = np.stack([one.start for one in stack.members])
            descent = descend_all(stack, starts, stack.coordinates.box, _EVALUATIONS)
            for row, statuses in stack.failures.items():
                member = stack.members[row]
                larger = member.likelihood.enlarge(
                    statuses, _MOST_NODES if member.likelihood.is_stackable else None
                )
                if larger is not None and not descent.converged[row]:
                    waiting[positions[row]] = member._replace(
                        likelihood=larger, start=descent.x[row]
                    )
            rows = np.flatnonzero([position not in waiting for position in positions])
            yield Finished(stack, descent, rows, [positions[row] for row in rows])
        members, chunk = waiting, _SMALL_CHUNK
