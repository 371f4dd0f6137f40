"""Array sizes from short ladders, so that few programs are compiled."""

import bisect
import math
from collections.abc import Sequence


def first_size(ladder: Sequence[int], needed: float) -> int:
    """The first size that is large enough, or else the last. Few sizes mean few compilations."""
    needed = float(needed)
    return (
        ladder[-1]
        if math.isnan(needed)
        else ladder[bisect.bisect_left(ladder, needed, hi=len(ladder) - 1)]
    )


def padded_size(needed: int, least: int) -> int:
    """The first of `least`, and then 8, 12, 16, 24, 32, 48, ..., that is large enough."""
    if needed <= least:
        return least
    power = max(8, 2 ** (needed - 1).bit_length())
    return power * 3 // 4 if power > 8 and needed <= power * 3 // 4 else power
