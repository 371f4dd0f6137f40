"""Merging neighbouring blocks of the genome, where they are too short to be independent."""

import numpy as np
from jaxtyping import Float, Int

Rows = Float[np.ndarray, "blocks values"]

LEAST_BLOCKS = 10


def _correlation(rows: Rows, minor: Int[np.ndarray, " values"]) -> float:
    """How alike neighbours are beside other pairs, in standard deviations for a random order.

    Rare alleles count most, since they are young and so lie on the longest haplotypes.
    """
    count, scales = len(rows), rows.std(axis=0) * np.sqrt(minor)
    z = (rows - rows.mean(axis=0)) / np.where(scales > 0, scales, np.inf)
    lengths, pairs = (z**2).sum(axis=1), count * (count - 1)
    mean = -lengths.sum() / pairs
    variance = (np.sum((z.T @ z) ** 2) - lengths @ lengths) / pairs - mean**2
    excess = np.sum(z[1:] * z[:-1]) - (count - 1) * mean
    return float(excess / np.sqrt((count - 1) * variance)) if variance > 0 else 0.0


def merge_linked(rows: Rows, minor: Int[np.ndarray, " values"]) -> Rows:
    """Add up pairs of blocks for as long as they seem correlated, and enough are left.

    Weak evidence suffices, since a needless merge costs little. `minor` is each value's number of
    copies of the rarer allele.
    """
    evidence = 0.0
    while (half := len(rows) // 2) >= LEAST_BLOCKS:
        # Merging about halves a correlation, which then shows less than it matters.
        if (evidence := max(_correlation(rows, minor), evidence / 2)) < 1:
            break
        odd = rows[2 * half :].sum(axis=0) / half  # Shared out, so that the sizes stay equal.
        rows = rows[: 2 * half].reshape(half, 2, -1).sum(axis=1) + odd
    return rows
