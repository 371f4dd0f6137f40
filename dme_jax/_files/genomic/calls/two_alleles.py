"""Reducing multiallelic records to the reference and one alternative allele."""

import functools
import re

import numpy as np
from jaxtyping import Bool, Float, Int

# These stand for any allele that is not listed.
UNSPECIFIED = {"<*>", "<NON_REF>", "<X>"}

AlleleMask = Bool[np.ndarray, "records alternatives"]
AlleleIndex = Int[np.ndarray, " records"]  # The index of an allele, of which the reference has 0.


# The cache saves an eighth of the time to read 30,000 sites of 10 samples (0.58 s against 0.66 s).
@functools.lru_cache(maxsize=1024)
def is_countable(allele: str, keep_structural: bool) -> bool:
    """Whether an alternative is a sequence, or a structural variant where those are kept."""
    if allele in ("*", ".", "") or allele in UNSPECIFIED:
        return False
    return keep_structural or not re.search(r"^[<.]|[\[\]]|\.$", allele)


def carried_in_counts(totals: Int[np.ndarray, "records alleles"], share: float) -> AlleleMask:
    """Which alternative alleles have a count.

    All but the commonest are ignored as errors if together they are at most `share` of the total.
    """
    others = totals[:, 1:]
    is_first = np.arange(others.shape[1]) == others.argmax(axis=1)[:, None]
    is_noise = others.sum(axis=1) - others.max(axis=1) <= share * totals.sum(axis=1)
    return (others > 0) & (is_first | ~is_noise[:, None])


def carried_in_likelihoods(
    logs: Float[np.ndarray, "records samples genotypes"], alleles: int
) -> AlleleMask:
    """Which alternative alleles are needed for some sample's most likely genotype."""
    second, first = np.tril_indices(alleles)  # The order of the VCF specification.
    is_haploid, best = np.isnan(logs[..., -1:]), np.fmax.reduce(logs, axis=-1)
    carried = []
    for allele in range(1, alleles):
        holds = (first == allele) | (second == allele)
        holds = np.where(is_haploid, np.arange(holds.size) == allele, holds)
        carried.append((np.fmax.reduce(np.where(holds, np.nan, logs), axis=-1) < best).any(axis=1))
    return np.stack(carried, axis=1)


def counts_of(
    counts: Int[np.ndarray, "records samples alleles"], chosen: AlleleIndex
) -> Int[np.ndarray, "records samples 2"]:
    """The counts of the reference and the chosen allele, with zeros where either is missing."""
    if counts.shape[-1] > 2:
        counts = np.stack([counts[..., 0], counts[np.arange(len(chosen)), :, chosen]], axis=-1)
    if counts.min(initial=0) >= 0:
        return counts
    return np.where((counts[..., :1] >= 0) & (counts[..., 1:] >= 0), counts, 0)


def likelihoods_of(
    logs: Float[np.ndarray, "records samples genotypes"], chosen: AlleleIndex
) -> Float[np.ndarray, "records samples 3"]:
    """The likelihoods of 0, 1 and 2 copies of the chosen allele. A haploid has NaN for 2."""
    if logs.shape[-1] == 3:
        return logs
    rows, heterozygote = np.arange(len(chosen)), chosen * (chosen + 1) // 2
    is_haploid = np.isnan(logs[..., -1])
    one = np.where(is_haploid, logs[rows, :, chosen], logs[rows, :, heterozygote])
    two = np.where(is_haploid, np.nan, logs[rows, :, heterozygote + chosen])
    return np.stack([logs[..., 0], one, two], axis=-1)
