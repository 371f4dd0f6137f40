"""Array sizes from short ladders, so that few programs are compiled."""

from collections.abc import Sequence


def rung(ladder: Sequence[int], needed: float) -> int:
    """The first size that is large enough, or else the last. Few sizes mean few compilations."""
    return next((size for size in ladder if size >= needed), ladder[-1])


def padded_size(needed: int, least: int) -> int:
    """The first of `least`, and then 8, 12, 16, 24, 32, 48, ..., that is large enough."""
    if needed <= least:
        return least
    power = max(8, 2 ** (needed - 1).bit_length())
    return power * 3 // 4 if power > 8 and needed <= power * 3 // 4 else power
