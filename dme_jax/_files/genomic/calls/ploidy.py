"""Pseudo-haploid calls: one read's allele, written twice as 0/0 or 1/1."""

import warnings

import numpy as np
from jaxtyping import Bool, Float, Int

from ...._model.population import heterozygosity
from ...sites.filtering import SiteFilter
from ...text import FilePath, first_few
from ..design import declared_haploids
from ..sample_table import SampleDesign
from .file import open_vcf
from .reader import FieldRequest, SiteBlock, SiteReader

BySample = Bool[np.ndarray, " samples"]

_TESTED_SITES = 5_000  # The number of sites that are tested before a warning.
# A lack of heterozygotes is evidence once random mating would give this many: in all the samples
# together, or in one, which may well be homozygous along a stretch of linked sites.
_EXPECTED_IN_ALL, _EXPECTED_IN_ONE = 10, 30


def haploid_samples(
    path: FilePath,
    names: list[str],
    columns: Int[np.ndarray, " samples"],
    design: SampleDesign,
    ploidy: str | None,
    field: str,
    notes: list[str],
) -> BySample:
    """Which of the sample `columns` are haploid.

    Without `ploidy` none is, and any that look pseudo-haploid give a warning.
    """
    used = np.array(names)[columns]
    if ploidy == "auto" and field != "GT":
        raise ValueError(f"ploidy={ploidy!r} is for calls. Leave it out, or set `field` to 'GT'.")
    if ploidy is None and field == "GT":
        _warn_of_pseudo_haploids(
            used[_lack_heterozygotes(path, columns, _TESTED_SITES)].tolist(), len(used), notes
        )
    if ploidy in (None, "2"):
        return np.zeros(len(used), dtype=bool)
    if ploidy == "auto":
        haploid = _lack_heterozygotes(path, columns, None)
    else:
        haploid = declared_haploids(design, ploidy, names, columns)
    listed = f": {first_few(used[haploid].tolist())}" if haploid.any() and not haploid.all() else ""
    notes.append(f"{haploid.sum():,} of {len(used):,} samples are taken as haploid{listed}.")
    return haploid


def count_haploids_once(
    block: SiteBlock, haploid: BySample, names: list[str]
) -> Int[np.ndarray, "sites samples 2"]:
    """The block's allele counts, with one copy for each `haploid` sample."""
    alleles = block.values
    if not haploid.any():
        return alleles
    for row, sample in np.argwhere((alleles[..., 0] > 0) & (alleles[..., 1] > 0) & haploid)[:1]:
        raise ValueError(
            f"Site {block.names[row]}: The sample {names[sample]} is heterozygous, but `ploidy` "
            "makes it haploid. If only some samples are, set `ploidy` to 'auto', or to a column "
            "of the design that holds 1 or 2."
        )
    return np.where(haploid[:, None], np.minimum(alleles, 1), alleles)


def without_heterozygotes(
    logs: Float[np.ndarray, "sites samples 3"], haploid: BySample
) -> Float[np.ndarray, "sites samples 3"]:
    """Genotype likelihoods, with those of the `haploid` samples reduced to two alleles.

    A haploid's reads are as likely as those of the homozygote for its allele.
    """
    rewritten = logs[..., [0, 2, 1]] * [1, 1, np.nan]
    return np.where((haploid & ~np.isnan(logs[..., 2]))[..., None], rewritten, logs)


def _lack_heterozygotes(
    path: FilePath, columns: Int[np.ndarray, " samples"], most: int | None
) -> BySample:
    """The samples whose diploid calls are all homozygous, where that cannot be chance."""
    seen, expected = np.zeros((2, len(columns)))
    with open_vcf(path) as file:
        for block in SiteReader(file, FieldRequest("GT", columns), SiteFilter()).blocks(most):
            alleles = np.moveaxis(block.values, -1, 0)
            totals = alleles.sum(axis=2)
            p = totals[1] / np.maximum(totals.sum(axis=0), 1)
            seen += (alleles > 0).all(axis=0).sum(axis=0)
            expected += heterozygosity(p) @ (alleles.sum(axis=0) > 1)
    if not seen.any() and expected.sum() >= _EXPECTED_IN_ALL:
        return expected > 0
    return (seen == 0) & (expected >= _EXPECTED_IN_ONE)


def _warn_of_pseudo_haploids(suspects: list[str], total: int, notes: list[str]) -> None:
    if suspects:
        found = f"{len(suspects):,} of {total:,} samples look pseudo-haploid"
        notes.append(f"{found}, but their calls count as two copies.")
        warnings.warn(
            f"{found}: they are written as diploid, and are never heterozygous "
            f"({first_few(suspects)}). Counting each call twice makes errors too small. Set "
            "`ploidy` to 'auto' to count theirs once, to 1 to count all once, or to 2 if they are "
            "truly diploid.",
            stacklevel=4,
        )
