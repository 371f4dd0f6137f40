"""Residuals of counts of sites, which stay standard normal where the entries are sparse."""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

Counts = Float[np.ndarray, " values"]

_LEAST_VARIANCE = 5.0  # Of a pool of entries: the usual rule for a chi-square test.


def given_earlier(
    counts: Float[np.ndarray, "rows values"], expected: Counts, groups: Int[np.ndarray, " values"]
) -> tuple[Float[np.ndarray, "rows values"], Counts]:
    """The residuals and their variances, given the total of each group up to that value.

    The counts are then binomial, whatever factor the group shares. Its first has the variance 0.
    """
    residuals, variances = np.zeros(counts.shape), np.zeros(expected.shape)
    for group in np.unique(groups):
        own = np.flatnonzero(groups == group)
        totals, shares = counts[:, own].cumsum(axis=1), expected[own] / expected[own].cumsum()
        residuals[:, own] = counts[:, own] - shares * totals
        variances[own] = shares * (1 - shares) * totals.sum(axis=0)
    return residuals, variances


def whiten(residuals: Float[np.ndarray, "blocks entries"], variances: Counts) -> Counts:
    """One spectrum's residuals over their standard deviations, which any blocks may raise.

    Sparse neighbours are pooled. The last entry of each pool has its residual, and the rest NaN.
    """
    ends, pooled = [], 0.0
    for i, variance in enumerate(variances):
        if (pooled := pooled + variance) >= _LEAST_VARIANCE:
            ends, pooled = [*ends, i], 0.0
    whitened = np.full(variances.size, np.nan)
    if not variances.any():
        return whitened
    ends = np.array([*ends[:-1], variances.size - 1])
    starts = np.r_[0, ends[:-1] + 1]
    sums, variances = (np.add.reduceat(x, starts, axis=-1) for x in (residuals, variances))
    if len(sums) > 1:
        variances = np.maximum(variances, len(sums) * sums.var(axis=0, ddof=1))
    whitened[ends] = ratios = sums.sum(axis=0) / np.sqrt(variances)
    if len(sums) > 1:  # An estimated variance makes that Student's t.
        tails = special.stdtr(len(sums) - 1, -abs(ratios)).clip(1e-300)
        whitened[ends] = -np.sign(ratios) * special.ndtri(tails)
    return whitened
