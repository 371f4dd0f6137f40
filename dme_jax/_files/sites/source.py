"""The sample of the source of migrants, as a frequency and a number of independent gene copies."""

import numpy as np
from jaxtyping import Float

from .means import sampling_noise

SourceCells = Float[np.ndarray, "*sites 2"]  # NaN where the source has no data.

# The middles of equal steps in the angle arcsin √p, over which a sample's error is uniform.
_ANGLES = (np.arange(100) + 0.5) * np.pi / 200


def source_from_counts(
    cells: Float[np.ndarray, "sites 2"], pool_size: Float[np.ndarray, " 1"] | None
) -> SourceCells:
    """From a frequency and its depth, in gene copies or in the reads of a pool."""
    if pool_size is None:
        return cells
    return np.stack([cells[:, 0], 1 / sampling_noise(cells[:, 1], pool_size)], axis=-1)


def source_from_likelihoods(logs: Float[np.ndarray, "sites individuals 3"]) -> SourceCells:
    """From log10 genotype likelihoods.

    k of n copies would give the frequency a Beta(k + 1, n − k + 1) posterior. The result is the
    sample whose posterior has the same mean and variance as that from these likelihoods.
    """
    is_missing, is_haploid = np.isnan(logs[..., 0]), np.isnan(logs[..., 2])
    none, one, two = np.moveaxis(np.where(is_missing[..., None], 1, 10**logs), -1, 0)
    both, two = np.where(is_haploid, none + one, 2 * one), np.where(is_haploid, one, two)
    grid = np.sin(_ANGLES) ** 2
    posterior = np.stack(
        [np.log(none * (1 - p) ** 2 + both * p * (1 - p) + two * p**2).sum(axis=1) for p in grid],
        axis=1,
    )
    posterior = np.exp(posterior - posterior.max(axis=1, keepdims=True)) * np.sin(2 * _ANGLES)
    posterior /= posterior.sum(axis=1, keepdims=True)
    mean = posterior @ grid
    variance = (posterior * (grid - mean[:, None]) ** 2).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The grid cannot measure a sample of many thousands, whose copies are then the limit.
        most = np.where(is_missing, 0, 2 - is_haploid).sum(axis=1)
        copies = np.minimum(mean * (1 - mean) / variance - 3, most)
        frequency = ((mean * (copies + 2) - 1) / copies).clip(0, 1)
    return np.where(copies[:, None] > 0, np.stack([frequency, copies], axis=-1), np.nan)
