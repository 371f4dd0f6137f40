"""Rounding array sizes up to a few standard ones, so that few programs are compiled."""

import bisect
import math
from collections.abc import Sequence


def first_size(sizes: Sequence[int], needed: float) -> int:
    """The first of the ascending `sizes` that is at least `needed`, or else the last."""
    needed = float(needed)
    return (
        sizes[-1]
        if math.isnan(needed)
        else sizes[bisect.bisect_left(sizes, needed, hi=len(sizes) - 1)]
    )


def padded_size(needed: int, least: int) -> int:
    """The first of `least`, and then 8, 12, 16, 24, 32, 48, ..., that is large enough."""
    if needed <= least:
        return least
    power = max(8, 2 ** (needed - 1).bit_length())
    return power * 3 // 4 if power > 8 and needed <= power * 3 // 4 else power
