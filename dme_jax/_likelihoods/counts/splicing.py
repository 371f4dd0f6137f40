"""Likelihoods under one chain up to some sample, and under another from there on.

Where one force acts only before that sample and another only after it, n chains thus give the
likelihoods at all n² pairs of their values.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .chains import FLOOR, Chain, Features, Message
from .transition import AnyArray

Pairs = Float[np.ndarray, "sites+1 early late"]


class Cut(NamedTuple):
    """The segments of a line in which the force that lies between the other two acts.

    The early force acts only before `middle`, and the late one only from there on.
    """

    first: int
    middle: int
    stop: int

    @classmethod
    def of(cls, count: int, early: list[int], between: list[int], late: list[int]) -> "Cut | None":
        """From the segments on which each force acts, or None if no cut parts early from late."""
        middle = min(late, default=count)
        if max(early, default=-1) >= middle:
            return None
        return cls(min([middle, *between]), middle, max([middle - 1, *between]) + 1)


def _carry(
    chains: Sequence[Chain], features: Features, segments: range, message: Message
) -> Message:
    """Carry each chain's message through these segments, which go forwards or backwards.

    The messages have a first axis of chains. Any that have the same emissions share them.
    """
    message, emissions = (
        Message(*map(np.array, message)),
        np.empty((len(features), chains[0].survives.size)),
    )
    for i in segments:
        bases = None
        for chain, own in zip(chains, message.scaled, strict=True):
            if (segment := chain.segments[i]).bases is not bases:
                chain.emit(features, segment, emissions)
            bases, matrix = segment.bases, segment.transposed
            if matrix is None:
                own *= emissions
            elif segments.step < 0:
                np.matmul(own * emissions, matrix, out=own)
            else:
                np.multiply(own @ matrix.T, emissions, out=own)
        message.rescale()
    return message


class Halves:
    """One line's early and late messages, for each value of the force between them in turn.

    Args:
        chains: At each value of the early and the late force, and any of the one between.
    """

    def __init__(self, chains: Sequence[Chain], features: Features, cut: Cut) -> None:
        self.features, self.cut, shape = features, cut, (len(chains), len(features))

        def start(states: AnyArray) -> Message:
            scaled = np.broadcast_to(states, (*shape, states.size))
            return Message(scaled.copy(), np.zeros(shape), np.full(shape, np.inf))

        later = range(len(chains[0].segments) - 1, cut.stop - 1, -1)
        self._first = _carry(chains, features, range(cut.first), start(chains[0].initial[:, 0]))
        self._last = _carry(chains, features, later, start(chains[0].survives))

    def early(self, chains: Sequence[Chain]) -> Message:
        return _carry(chains, self.features, range(*self.cut[:2]), self._first)

    def late(self, chains: Sequence[Chain]) -> Message:
        segments = range(self.cut.stop - 1, self.cut.middle - 1, -1)
        return _carry(chains, self.features, segments, self._last)


def _alone(halves: Halves, chains: Sequence[Chain]) -> tuple[Pairs, Pairs]:
    """For one line, the forward and the backward algorithm meet at the cut."""
    early, late = halves.early(chains), halves.late(chains)
    np.maximum(early.scaled, FLOOR, out=early.scaled)
    joint = np.maximum(early.scaled.transpose(1, 0, 2) @ late.scaled.transpose(1, 2, 0), FLOOR)
    least = np.minimum(np.minimum(early.least.T[..., None], late.least.T[:, None]), joint)
    return np.log(joint) + early.log_scale.T[..., None] + late.log_scale.T[:, None], least


def _from_founders(lines: Sequence[tuple[Halves, Sequence[Chain]]]) -> tuple[Pairs, Pairs]:
    """Lines with one start meet only there, so each late message goes back through every chain."""
    later, found = [halves.late(chains) for halves, chains in lines], []
    for i, one in enumerate(lines[0][1]):
        messages = (
            _carry([chains[i]] * len(chains), x.features, range(x.cut.middle - 1, -1, -1), late)
            for (x, chains), late in zip(lines, later, strict=True)
        )
        message = functools.reduce(Message.times, messages)
        first = np.maximum(message.scaled @ one.initial[:, 0], FLOOR)
        found.append([np.log(first) + message.log_scale, np.minimum(message.least, first)])
    logs, least = np.transpose(found, (1, 3, 0, 2))
    return logs, least


def splice(lines: Sequence[tuple[Halves, Sequence[Chain]]]) -> tuple[Pairs, Pairs]:
    """The log-likelihoods of lines with one start, and the least factor in each."""
    return _from_founders(lines) if lines[1:] else _alone(*lines[0])
