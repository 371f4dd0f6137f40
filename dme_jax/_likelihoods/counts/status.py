"""The ways in which the likelihood of counts can fail, and their messages."""

import enum
from collections.abc import Mapping
from typing import Any

from jaxtyping import ArrayLike, Bool, Int


class CountsStatus(enum.IntEnum):
    """How a pass of the forward algorithm ended. Of several failures, the highest is reported.

    Larger arrays may cure those below `IMPOSSIBLE_COUNTS`.
    """

    OK = 0
    TOO_FEW_SOURCES = 1
    TOO_FEW_EFFECTS = 2
    COARSE_TIME_GRID = 3
    EARLY_MUTATION = 4
    COARSE_FREQUENCY_GRID = 5
    NARROW_START = 6
    IMPOSSIBLE_COUNTS = 7
    OUT_OF_RANGE = 8


_CAUSES = {
    CountsStatus.TOO_FEW_SOURCES: (
        "it changes too sharply with the source's frequency to be averaged over that. Give the "
        "Migration a `frequency`, which may be Free, in place of the source's sample"
    ),
    CountsStatus.TOO_FEW_EFFECTS: (
        "selection differs too much between the loci. Bound the Free values"
    ),
    CountsStatus.COARSE_TIME_GRID: (
        "the forces are too strong for so long a time. Bound the Free values"
    ),
    CountsStatus.EARLY_MUTATION: (
        "the mutation arises too long before the samples. Give its `at` a lower bound"
    ),
    CountsStatus.COARSE_FREQUENCY_GRID: (
        "drift is too weak, or the samples too large, for its grid of frequencies. There "
        'likelihood="gaussian" is accurate, unless the allele is rare'
    ),
    CountsStatus.NARROW_START: "the start is too narrow for its grid. Use Frequency(p)",
    CountsStatus.IMPOSSIBLE_COUNTS: (
        "the counts are impossible under the model. An allele was seen where the start has none "
        "and nothing mutates, or before a NewMutation arose. Change the start, or add mutation"
    ),
    CountsStatus.OUT_OF_RANGE: "a force, a start or a time is out of its range",
}


def worst_failure(xp: Any, failures: Mapping[CountsStatus, Bool[ArrayLike, "..."]]) -> Int[Any, ""]:
    """The highest status whose flags are not all false, or else `OK`."""
    return xp.stack([xp.any(flags) * int(status) for status, flags in failures.items()]).max()


def explain(status: int) -> str:
    return f"The exact likelihood failed: {_CAUSES[CountsStatus(status)]}."
