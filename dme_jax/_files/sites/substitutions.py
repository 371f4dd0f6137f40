"""Whether a site's two alleles differ by a transition or by a transversion."""

import functools
from collections.abc import Iterable

import numpy as np
from jaxtyping import Int

SUBSTITUTIONS = ("", "transition", "transversion")
UNKNOWN, TRANSITION, TRANSVERSION = range(3)

Substitutions = Int[np.ndarray, " sites"]  # Indices of `SUBSTITUTIONS`.


def substitutions_of(alleles: Iterable[tuple[str, str]]) -> Substitutions:
    """The kind of each pair of alleles. It is unknown unless they differ in one base."""
    return np.array([_substitution(*pair) for pair in alleles], dtype=np.int8)


@functools.lru_cache(maxsize=1024)
def _substitution(first: str, second: str) -> int:
    if len(first) != len(second):
        return UNKNOWN
    changes = [{a, b} for a, b in zip(first.upper(), second.upper(), strict=True) if a != b]
    if len(changes) != 1 or not changes[0] <= set("ACGT"):
        return UNKNOWN
    return TRANSITION if changes[0] in ({"A", "G"}, {"C", "T"}) else TRANSVERSION
