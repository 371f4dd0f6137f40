"""What the samples of VCF records hold: genotypes, reads or genotype likelihoods."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .vcf_records import Site

Alleles = Int[np.ndarray, "2 sites samples"]  # The reference, and then the alternative.

# htslib pads a list that is shorter than the longest with these, which differ from a missing value.
_INTEGER_END, _FLOAT_END, _QUIET = -(2**31) + 1, 0x7F800002, 0x00400000


def genotypes(sites: list[Site]) -> Alleles:
    """The copies of each allele in each call, however many it has."""
    calls = [_call(site) for site in sites]
    alleles = np.full((max(map(len, calls)), len(calls), calls[0].shape[1]), -1, dtype=np.int16)
    for row, call in enumerate(calls):
        alleles[: len(call), row] = call
    for row in np.flatnonzero(alleles.max(axis=(0, 2), initial=0) > 1)[:1]:
        raise ValueError(
            f"Site {sites[row].name}: GT has allele {alleles[:, row].max()}, which ALT does not "
            "list. Correct one."
        )
    return np.stack([(alleles == allele).sum(axis=0, dtype=np.int32) for allele in (0, 1)])


def reads(sites: list[Site]) -> Alleles:
    """The reads of each allele, from AD."""
    counts = np.stack([_reads(site) for site in sites]).transpose(2, 0, 1)
    return np.where((counts >= 0).all(axis=0), counts, 0).astype(np.int64)


def log_likelihoods(sites: list[Site], field: str) -> Float[np.ndarray, "sites samples 3"]:
    """log10 likelihoods of 0, 1 and 2 alternative copies. A haploid has NaN for the third.

    GL holds these, and PL holds −10 times them.
    """
    parts = [_likelihoods(site, field) for site in sites]
    values = np.full((len(sites), len(parts[0][0]), 3), np.nan)
    is_padding = np.ones(values.shape, dtype=bool)
    for row, (numbers, ends) in enumerate(parts):
        values[row, :, : numbers.shape[1]], is_padding[row, :, : numbers.shape[1]] = numbers, ends
    is_broken = (np.isnan(values) & ~is_padding).any(axis=-1) | is_padding[..., 1]
    logs = np.where(is_broken[..., None], np.nan, values / (-10 if field == "PL" else 1))
    lowest, highest = np.fmin.reduce(logs, axis=-1), np.fmax.reduce(logs, axis=-1)
    # A likelihood may be scaled to above 1, but then hardly all three at once.
    is_wrong = ((highest > 0) & ((lowest >= 0) | (field == "PL"))) | (highest == np.inf)
    for row, sample in np.argwhere(is_wrong)[:1]:
        scale = "−10 log10 of the likelihoods" if field == "PL" else "log10 of the likelihoods"
        shown = ",".join(f"{x:g}" for x in values[row, sample] if not np.isnan(x))
        raise ValueError(
            f"Site {sites[row].name}: {field} is {shown} in sample {sample + 1}, but must be "
            f"{scale}. Convert it, or set `field` to 'GT'."
        )
    return logs


def relative(logs: Float[np.ndarray, "*cells 3"]) -> Float[np.ndarray, "*cells 3"]:
    """Log likelihoods less their greatest. Equal ones, as with no reads, are missing."""
    lowest, highest = np.fmin.reduce(logs, axis=-1), np.fmax.reduce(logs, axis=-1)
    return logs - np.where(highest > lowest, highest, np.nan)[..., None]


def _call(site: Site) -> Int[np.ndarray, "ploidy samples"]:
    try:
        return site.record.genotype.array()[:, :-1].T  # The last column is the phase.
    except Exception as error:  # cyvcf2 raises plain Exception.
        raise _unreadable(site, "GT", error) from None


def _numbers(site: Site, field: str) -> Any:
    try:
        return site.record.format(field)
    except Exception as error:  # cyvcf2 raises plain Exception.
        raise _unreadable(site, field, error) from None


def _unreadable(site: Site, field: str, error: Exception) -> ValueError:
    return ValueError(
        f"Site {site.name}: {field} cannot be read ({error}). Check the file with bcftools."
    )


def _reads(site: Site) -> Int[np.ndarray, "samples 2"]:
    counts = _numbers(site, "AD")
    if counts is not None and counts.dtype.kind == "i":
        if counts.shape[1] == 2:
            return counts
        if (counts < 0).all():  # htslib marks a missing number with a negative one.
            return np.zeros((len(counts), 2), dtype=int)
    raise ValueError(
        f"Site {site.name}: AD must hold the reads of both alleles, such as 12,8, and be declared "
        "in the header with Number=R,Type=Integer."
    )


def _likelihoods(site: Site, field: str) -> tuple[np.ndarray, np.ndarray]:
    """The field's numbers with NaN where there is none, and which of those are only padding."""
    numbers = _numbers(site, field)
    if numbers is None or numbers.dtype.kind not in "if" or numbers.shape[1] > 3:
        raise ValueError(
            f"Site {site.name}: {field} must hold three numbers for a diploid, or two for a "
            "haploid, and be declared in the header with Number=G,Type="
            f"{'Integer' if field == 'PL' else 'Float'}."
        )
    if numbers.dtype.kind == "i":
        return np.where(numbers > _INTEGER_END, numbers, np.nan), numbers == _INTEGER_END
    ends = numbers.view(np.int32) & ~_QUIET == _FLOAT_END
    return np.where(np.isnan(numbers), np.float32(np.nan), numbers), ends
