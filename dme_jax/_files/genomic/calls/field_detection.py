"""Choosing a VCF file's default field, by whether its samples look like individuals or pools."""

import itertools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from ...options.of_sites import Aggregation
from ...options.registry import option_group
from ...sites.samples import SampleColumns
from ...text import FilePath
from . import fields
from .file import open_vcf

_MOST_RECORDS, _MOST_CELLS = 2000, 100_000  # Limits on the records and cells that are tested.
_MIN_DEPTH = 10  # Fewer reads say little against a call.
# Reads contradict a call if their share is this far from its own, and this many standard errors.
# Bias in mapping moves an individual's share by less.
_DISTANCE, _ERRORS = 0.15, 3
# The shares of contradicted calls that give a warning, and an error.
_WARNING_SHARE, _ERROR_SHARE = 0.1, 1 / 3
_ADVICE = "Set `field` to 'AD' to count a pool's reads, or to 'GT' to count genotypes."


def default_field(
    path: FilePath,
    declared: dict[str, str],
    samples: SampleColumns,
    options: Mapping[str, Any],
    notes: list[str],
) -> str:
    """The field to read if the user names none."""
    first = next((name for name in ("GT", "AD", "PL", "GL", "GP") if name in declared), None)
    if not fields.has_field(declared, "AD"):
        return first or "GT"
    is_sized = option_group(Aggregation, options).pool_size not in (None, math.inf)
    if first in (None, "AD") or is_sized or options.get("merge_pools") is not None:
        return "AD"
    if first != "GT":
        return first
    is_alone = len({*zip(samples.times, samples.replicates, strict=True)}) == len(samples.times)
    diagnostic = "Each time and replicate has one sample, which may be a pool or an individual."
    if is_alone and "AD" in declared:
        raise ValueError(f"{diagnostic} {_ADVICE}")
    if options.get("ploidy") is not None:  # That option implies genotype calls.
        return "GT"
    count, total, kind = _count_contradictions(path, samples.columns)
    if count > 1 and count >= _WARNING_SHARE * total:
        diagnostic = (
            f"In {count:,} of {total:,} {kind} calls the reads are far from the genotype, as they "
            "are in pools."
        )
        if count >= _ERROR_SHARE * total:
            raise ValueError(f"{diagnostic} {_ADVICE}")
    elif not is_alone:
        return "GT"
    notes.append(diagnostic)
    warnings.warn(f"{diagnostic} Genotypes are counted. {_ADVICE}", stacklevel=3)
    return "GT"


def has_identifiers(path: FilePath) -> bool:
    """Whether any of the first records has an ID."""
    with open_vcf(path) as file:
        return any(r.ids and not r.fault for r in itertools.islice(file, _MOST_RECORDS))


def _count_contradictions(
    path: FilePath, columns: Int[np.ndarray, " samples"]
) -> tuple[int, int, str]:
    """The number of calls that their reads contradict, the number tested, and their kind.

    The kind is heterozygous, homozygous or covered (both), whichever is contradicted most often.
    """
    copies, reads = _first_calls(path, columns)
    depth, ploidy = reads.sum(axis=1), copies.sum(axis=1)
    is_deep = (reads >= 0).all(axis=1) & (depth >= _MIN_DEPTH) & (ploidy > 0)
    depth, expected = depth[is_deep], copies[is_deep, 1] / ploidy[is_deep]
    distance = np.abs(reads[is_deep, 1] / depth - expected)
    # A homozygote's reads vary too, by errors of sequencing.
    error = np.sqrt(np.maximum(expected * (1 - expected), 0.03) / depth)
    is_far = distance > np.maximum(_DISTANCE, _ERRORS * error)
    is_mixed = (expected > 0) & (expected < 1)
    kinds = {"heterozygous": is_far[is_mixed], "homozygous": is_far[~is_mixed]}
    kinds["covered"] = is_far  # One of each kind is still two.
    found = [(int(far.sum()), far.size, kind) for kind, far in kinds.items()]
    return max(found, key=lambda x: x[0] / x[1] if x[0] > 1 else 0)


def _first_calls(path: FilePath, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The copies and the reads of two alleles, with a row for each call."""
    with open_vcf(path) as file:
        keys = fields.keys_of("AD", file.field_types)
        varying = (
            record
            for record in itertools.islice(file, 50 * _MOST_RECORDS)
            if record.passes and record.alternatives[:1] not in ((), ("<*>",), ("<NON_REF>",))
            if "GT" in record.fields and fields.has_field(record.fields, "AD")
        )
        most = min(_MOST_RECORDS, _MOST_CELLS // len(file.samples) + 1)
        records = list(itertools.islice(varying, most))
        pairs = zip(records, file.variants(records, {"GT", "FT", *keys}), strict=True)
        parsed = [pair for pair in pairs if not isinstance(pair[1], str)]
    found = [np.zeros((2, 0, 2), dtype=int)]
    for count in {len(record.alternatives) for record, _ in parsed} & {1, 2}:
        alike = [pair for pair in parsed if len(pair[0].alternatives) == count]
        calls, reads = fields.genotypes(alike, count + 1), fields.reads(alike, count + 1, keys)
        if valid := sorted({*range(len(alike))} - {*calls.faults, *reads.faults}):
            passes = ~fields.failed_filter(alike, len(file.samples))[0][valid][:, columns]
            found.append(
                np.stack([x.values[valid][:, columns][passes, :2] for x in (calls, reads)])
            )
    copies, reads = np.concatenate(found, axis=1)
    return copies, reads
