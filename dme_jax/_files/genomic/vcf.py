"""Genotypes or read counts in VCF and BCF files, through cyvcf2."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..options import Clock, Pooling, Sampling, VcfField, chosen, require_known
from ..sites import Samples, SiteCollector, Sites
from ..text import FilePath, existing_file, first_bytes, located
from .design import match_samples, require_one_pool_each

_BLOCK = 2048


def read_vcf(path: FilePath, **options: Any) -> Sites:
    """Stream a local VCF or BCF file into means over sites, or one series for each site.

    The counted allele is the alternative one. Individuals of one time and replicate make one
    sample. This needs the extra `vcf`: `pip install "dme-jax[vcf]"`.

    Args:
        path: The file, gzipped or not.
        **options: `field` is "GT" to count individuals' genotypes, or "AD" to count pools' reads.
            The others are as in `read_sync`, and `design` or `times` is needed.

    Returns:
        A record of the `observations`, the number of sites `kept`, and those `dropped` by reason.
    """
    with located(path):
        require_known(options, "vcf")
        with contextlib.closing(_open(path)) as reader:
            notes: list[str] = []
            sampling, clock = chosen(Sampling, options), chosen(Clock, options)
            samples = match_samples(path, list(reader.samples), sampling, clock, notes)
            pairs = list(zip(samples.times, samples.replicates, strict=True))
            groups = {pair: i for i, pair in enumerate(dict.fromkeys(pairs))}
            field = chosen(VcfField, options).field or _field(reader, len(groups) < len(pairs))
            if field == "AD":
                require_one_pool_each(samples)
            notes.append(f"The counted allele is the alternative one, from the field {field}.")
            times, labels = (np.array(part) for part in zip(*groups, strict=True))
            merged = Samples(np.arange(len(groups)), times, labels, samples.labels)
            collector = SiteCollector(merged, _pooling(options, field), notes)
            membership = np.array([groups[pair] for pair in pairs])
            _stream(_sites(reader, field, collector), samples.columns, membership, collector)
        return collector.result()


def is_vcf(start: bytes) -> bool:
    """Whether a file that begins so, once unpacked, is VCF or BCF."""
    return start.startswith((b"##fileformat=VCF", b"BCF\x02"))


def _open(path: FilePath) -> Any:
    # htslib would fetch a URL, follow the links in other formats, or load an index named in a path.
    file = existing_file(path).resolve()
    if not is_vcf(first_bytes(file)) or "##idx##" in str(file):
        raise ValueError(
            "This is not a plain VCF file, which begins with ##fileformat=VCF. Save it in UTF-8, "
            "with no byte-order mark and nothing above that line."
        )
    try:
        import cyvcf2
    except ImportError:
        raise ValueError('Reading VCF needs cyvcf2. Run: pip install "dme-jax[vcf]"') from None
    try:
        reader = cyvcf2.VCF(str(file))
        names = reader.samples
    except Exception as error:  # cyvcf2 raises plain Exception.
        raise ValueError(
            f"The header cannot be read ({error}). Check it with bcftools, and save it in UTF-8."
        ) from None
    if not names:
        reader.close()
        raise ValueError("The file has no samples. Give one with genotypes or read counts.")
    return reader


def _field(reader: Any, has_individuals: bool) -> str:
    declared = [name for name in ("GT", "AD") if reader.contains(name.encode())]
    if declared == ["AD"]:
        return "AD"
    if has_individuals:
        return "GT"
    raise ValueError(
        "Each time and replicate has one sample, which may be a pool or an individual. Set `field` "
        "to 'AD' to count a pool's reads, or to 'GT' to count genotypes."
    )


def _pooling(options: dict[str, Any], field: str) -> Pooling:
    pooling = chosen(Pooling, options)
    if field == "GT" and pooling.pool_size is not None:
        raise ValueError("`pool_size` is for reads. Leave it out, or set `field` to 'AD'.")
    return pooling


def _records(reader: Any) -> Iterator[Any]:
    place = "the header"
    try:
        for record in reader:
            if record.CHROM:  # htslib makes a record of an empty line.
                yield record
                place = f"{record.CHROM}:{record.POS}"
    except Exception as error:  # cyvcf2 raises plain Exception.
        raise ValueError(
            f"The record after {place} cannot be read ({error}). Check that the file is whole, "
            "with tabs between its columns, and no empty lines or stray spaces."
        ) from None


def _sites(reader: Any, field: str, collector: SiteCollector) -> Iterator[tuple[str, np.ndarray]]:
    """Each usable site's name, and the copies of its two alleles in each of the file's samples."""
    for name, group in itertools.groupby(_records(reader), lambda r: f"{r.CHROM}:{r.POS}"):
        passed = list(itertools.islice((record for record in group if not record.FILTER), 2))
        if not passed:
            collector.dropped["failed the file's FILTER"] += 1
        elif len(passed) > 1 or len(passed[0].ALT) > 1:
            collector.dropped["more than two alleles"] += 1
        elif not passed[0].ALT:
            collector.dropped["no variation"] += 1
        elif field not in passed[0].FORMAT:
            collector.dropped[f"no field {field}"] += 1
        else:
            with located(f"Site {name}"):
                counts = _genotypes(passed[0]) if field == "GT" else _reads(passed[0])
            yield name, counts


def _genotypes(record: Any) -> np.ndarray:
    try:
        alleles = record.genotype.array()[:, :-1]  # The last column is the phase.
    except Exception as error:  # cyvcf2 raises plain Exception.
        raise ValueError(f"GT cannot be read ({error}). Check the file with bcftools.") from None
    if alleles.max(initial=0) > 1:
        raise ValueError(f"GT has allele {alleles.max()}, which ALT does not list. Correct one.")
    return np.stack([(alleles == 0).sum(axis=1), (alleles == 1).sum(axis=1)])


def _reads(record: Any) -> np.ndarray:
    try:
        reads = record.format("AD")
    except Exception as error:  # cyvcf2 raises plain Exception.
        raise ValueError(f"AD cannot be read ({error}). Check the file with bcftools.") from None
    if reads is not None and reads.dtype.kind == "i":
        if (reads < 0).all():  # htslib marks a missing number with a negative one.
            return np.zeros((2, len(reads)), dtype=int)
        if reads.shape[1] == 2:
            return np.where((reads >= 0).all(axis=1), reads.T, 0)
    raise ValueError(
        "AD must hold the reads of both alleles, such as 12,8, and be declared in the header with "
        "Number=R,Type=Integer."
    )


def _stream(
    sites: Iterator[tuple[str, np.ndarray]],
    columns: np.ndarray,
    membership: np.ndarray,
    collector: SiteCollector,
) -> None:
    """Add up the chosen columns within each time and replicate, a block of sites at a time."""
    summed = (
        (name, [np.bincount(membership, weights=allele[columns]) for allele in counts])
        for name, counts in sites
    )
    while block := list(itertools.islice(summed, _BLOCK)):
        names, sums = zip(*block, strict=True)
        counts = np.array(sums)[..., collector.samples.columns]
        depth = counts.sum(axis=1)
        collector.add(np.array(names, dtype=object), counts[:, 1] / np.maximum(depth, 1), depth)
