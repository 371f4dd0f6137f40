"""Counting one allele of a call, as for pseudo-haploid calls that are written 0/0 or 1/1."""

import zlib
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped, UInt64

from .block import Calls, SiteBlock, copies, is_heterozygous

BySample = Bool[np.ndarray, " samples"]
ByCall = Bool[np.ndarray, "*sites samples"]
Likelihoods = Float[np.ndarray, "sites samples 3"]


def require_homozygous(
    block: SiteBlock, haploid: BySample, names: Shaped[np.ndarray, " n"]
) -> None:
    if not haploid.any():
        return
    for row, sample in np.argwhere(is_heterozygous(block.values) & haploid)[:1]:
        raise ValueError(
            f"Site {block.names[row]}: The sample {names[sample]} is heterozygous, but `ploidy` "
            "makes it haploid. If only some samples are, set `ploidy` to 'auto', or to a column "
            "of the design that holds 1 or 2. For inbred diploids, set `one_allele` in its place."
        )


def count_haploids_once(calls: Calls, haploid: BySample) -> Calls:
    """The calls, with one copy of the allele for each `haploid` sample."""
    return np.where(haploid[:, None], np.minimum(calls, 1), calls) if haploid.any() else calls


def draw_one_allele(
    calls: Calls, chosen: ByCall, sites: Iterable[str], columns: Int[np.ndarray, " samples"]
) -> Calls:
    """The calls, with each `chosen` one replaced by one of its alleles, drawn at random.

    The draw depends only on the site's name and the sample's column in the file, so a site gives
    the same counts whichever others are read with it.
    """
    drawn = np.where(chosen[..., None], np.minimum(calls, 1), calls)
    rows, samples = np.nonzero(is_heterozygous(calls) & chosen)
    seeds = np.array([zlib.crc32(site.encode()) for site in sites], dtype=np.uint64)
    chances = _uniform(seeds[rows] << np.uint64(32) | columns[samples].astype(np.uint64))
    is_counted = chances * copies(calls[rows, samples]) < calls[rows, samples, 1]
    drawn[rows, samples] = np.stack([~is_counted, is_counted], axis=-1)
    return drawn


def _uniform(keys: UInt64[np.ndarray, " keys"]) -> Float[np.ndarray, " keys"]:
    """A number from 0 to 1 for each key, by the generator SplitMix64."""
    state = keys * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ state >> np.uint64(shift)) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2.0**53


def without_heterozygotes(logs: Likelihoods, haploid: ByCall) -> Likelihoods:
    """Genotype likelihoods, with those of the `haploid` samples reduced to two alleles.

    A haploid's reads are as likely as those of the homozygote for its allele.
    """
    rewritten = logs[..., [0, 2, 1]] * [1, 1, np.nan]
    return np.where((haploid & ~np.isnan(logs[..., 2]))[..., None], rewritten, logs)


def most_likely_calls(logs: Likelihoods) -> Calls:
    """The most likely genotypes, from log likelihoods of which the greatest is 0."""
    ploidy = (~np.isnan(logs[..., 1:])).sum(axis=-1)
    counted = (logs == 0).argmax(axis=-1)
    return np.stack([ploidy - counted, counted], axis=-1)
