"""Array sizes from short ladders, so that few programs are compiled."""

from collections.abc import Sequence


def rung(ladder: Sequence[int], needed: float) -> int:
    """The first size that is large enough, or else the last. Few sizes mean few compilations."""
    return next((size for size in ladder if size >= needed), ladder[-1])
