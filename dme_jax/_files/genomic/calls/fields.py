"""The FORMAT fields of VCF records as arrays: genotypes, read counts or genotype likelihoods.

Each reader takes records with the same number of alleles, and reports those that are malformed.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Num

from .file import Record

Parsed = list[tuple[Record, Any]]  # Each with cyvcf2's variant.

# htslib pads a list that is shorter than the longest with these, which differ from a missing value.
_INTEGER_END, _FLOAT_END, _QUIET = -(2**31) + 1, 0x7F800002, 0x00400000
_PASSING = ("PASS", ".", "")
_SCALES = {
    "PL": "−10 log10 of the likelihoods",
    "GL": "log10 of the likelihoods",
    "GP": "probabilities that add up to 1, or −10 log10 of those",
}
_ROUNDING = 0.15  # How far from 1 rounded probabilities may add up to.


class SampleValues(NamedTuple):
    """One field's values for some records, and a message for each malformed record.

    The values are counts by allele, which are negative if missing, or log10 likelihoods by
    genotype, which are NaN if missing.
    """

    values: Num[np.ndarray, "records samples parts"]
    faults: dict[int, str]  # By row.


def keys_of(field: str, declared: dict[str, str]) -> set[str]:
    """The keys of FORMAT that may hold what the option `field` asks for."""
    if field != "AD":
        return {field}
    # Callers of structural variants give these names to other things.
    return {"AD", *(x for x in ("RD", "RO", "AO") if declared.get(x, "Integer") == "Integer")}


def has_field(fields: Collection[str], field: str) -> bool:
    return field in fields or (field == "AD" and "RO" in fields and "AO" in fields)


def genotypes(parsed: Parsed, alleles: int) -> SampleValues:
    """The copies of each allele in each genotype call, of any ploidy."""
    calls, faults = _read_each(parsed, "GT", lambda _, variant: variant.genotype.array()[:, :-1].T)
    samples = max((call.shape[1] for call in calls.values()), default=0)
    ploidy = max(map(len, calls.values()), default=0)
    called = np.full((ploidy, len(parsed), samples), -1, dtype=np.int16)
    for row, call in calls.items():
        called[: len(call), row] = call
    for row in np.flatnonzero(called.max(axis=(0, 2), initial=0) >= alleles).tolist():
        faults[row] = (
            f"Site {parsed[row][0].name}: GT has allele {called[:, row].max()}, which ALT does not "
            "list. Correct one."
        )
    counts = [(called == allele).sum(axis=0, dtype=np.int32) for allele in range(alleles)]
    return SampleValues(np.moveaxis(np.stack(counts), 0, -1), faults)


def reads(parsed: Parsed, alleles: int, keys: Collection[str]) -> SampleValues:
    """The reads of each allele, from AD, VarScan's RD and AD, or freeBayes's RO and AO."""
    found, faults = _read_each(parsed, "AD", lambda record, one: _reads(record, one, alleles, keys))
    samples = max(map(len, found.values()), default=0)
    counts = np.zeros((len(parsed), samples, alleles), dtype=np.int64)
    for row, numbers in found.items():
        counts[row] = numbers
    for row in np.flatnonzero(((counts < 0) & (counts > _INTEGER_END)).any(axis=(1, 2))).tolist():
        faults[row] = f"Site {parsed[row][0].name}: A number of reads is negative. Correct it."
    return SampleValues(counts, faults)


def log_likelihoods(parsed: Parsed, alleles: int, field: str) -> SampleValues:
    """log10 likelihoods of a diploid's genotypes. A haploid has one for each allele, then NaN.

    GL holds these, and PL holds −10 times them. GP's probabilities are taken as likelihoods.
    """
    width = alleles * (alleles + 1) // 2
    found, faults = _read_each(parsed, field, lambda _, one: _likelihoods(one, field, width))
    samples = max((len(numbers) for numbers, _ in found.values()), default=0)
    values = np.full((width, len(parsed), samples), np.nan)
    is_padding = np.ones(values.shape, dtype=bool)
    for row, (numbers, ends) in found.items():
        values[: ends.shape[1], row], is_padding[: ends.shape[1], row] = numbers.T, ends.T
    is_haploid = is_padding[alleles] & ~is_padding[alleles - 1]
    is_broken = (np.isnan(values) & ~is_padding).any(axis=0) | (is_padding[-1] & ~is_haploid)
    logs, is_wrong = _as_logarithms(np.where(is_broken, np.nan, values), field)
    for row in np.flatnonzero(is_wrong.any(axis=1)).tolist():
        sample = is_wrong[row].argmax()
        shown = ",".join(f"{x:g}" for x in values[:, row, sample] if not np.isnan(x))
        faults[row] = (
            f"Site {parsed[row][0].name}: {field} is {shown} in sample {sample + 1}, but must be "
            f"{_SCALES[field]}. Convert it, or set `field` to 'GT'."
        )
    return SampleValues(np.moveaxis(logs, 0, -1), faults)


def _as_logarithms(
    values: Float[np.ndarray, "genotypes *cells"], field: str
) -> tuple[Float[np.ndarray, "genotypes *cells"], Bool[np.ndarray, "*cells"]]:
    """The field's values as log10, and the cells that cannot be on its scale."""
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    if field == "PL":
        return values / -10, lowest < 0
    if field == "GL":  # A likelihood may be scaled to above 1, but then hardly all three at once.
        return values, ((highest > 0) & (lowest >= 0)) | (highest == np.inf)
    # Before version 4.3, the specification put GP on the phred scale. Few programs followed it.
    is_phred = highest > 1
    chances = np.where(is_phred, 10 ** (values.clip(0) / -10), values)
    is_wrong = (lowest < 0) | ((highest > 0) & (abs(np.nansum(chances, axis=0) - 1) > _ROUNDING))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log10(chances), is_wrong


def depth_key(declared: Collection[str]) -> str:
    """The key of FORMAT that gives the reads behind a call."""
    return "AD" if "DP" not in declared and "AD" in declared and "RD" not in declared else "DP"


def depths(parsed: Parsed, samples: int, key: str) -> SampleValues:
    """The reads behind each call, as its only part, or NaN where they are not given."""
    found, faults = _read_each(
        parsed, key, lambda record, variant: variant.format(key) if key in record.fields else None
    )
    given = {row: x for row, x in found.items() if x is not None and x.dtype.kind in "if"}
    width = max((x.shape[1] for x in given.values()), default=1)
    reads = np.full((width, len(parsed), samples), np.nan, dtype=np.float32)
    for row, numbers in given.items():
        reads[: numbers.shape[1], row] = numbers.T
    totals = np.where(reads[0] >= 0, np.fmax(reads, 0).sum(axis=0), np.nan)
    return SampleValues(totals[..., None], faults)


def normalise_likelihoods(logs: Float[np.ndarray, "*cells 3"]) -> Float[np.ndarray, "*cells 3"]:
    """Log likelihoods, normalised so that the greatest is 0.

    Equal ones, as from no reads, become NaN.
    """
    lowest, highest = np.fmin.reduce(logs, axis=-1), np.fmax.reduce(logs, axis=-1)
    return logs - np.where(highest > lowest, highest, np.nan)[..., None]


def failed_filter(parsed: Parsed, samples: int) -> tuple[Bool[np.ndarray, "records samples"], dict]:
    """The samples that fail FT, and the records in which it cannot be read."""
    failed = np.zeros((len(parsed), samples), dtype=bool)
    if not any("FT" in record.fields for record, _ in parsed):
        return failed, {}
    found, faults = _read_each(parsed, "FT", _filter_field)
    for row, filters in found.items():
        failed[row] = np.logical_and.reduce([filters != mark for mark in _PASSING])
    return failed, faults


def lists_only_called_alleles(record: Record, variant: Any, keys: Collection[str]) -> bool:
    """Whether AD omits the reference, which is in RD, and does not count every alternative."""
    if "RD" not in keys or not {"RD", "AD"} <= {*record.fields}:
        return False
    return variant.format("AD").shape[1] <= len(record.alternatives)


def _read_each(
    parsed: Parsed, field: str, read: Callable[[Record, Any], Any]
) -> tuple[dict[int, Any], dict[int, str]]:
    """Apply `read` to each record. Return the results by row, and the error messages by row."""
    found, faults = {}, {}
    for row, (record, variant) in enumerate(parsed):
        try:
            found[row] = read(record, variant)
        except UnicodeDecodeError:
            faults[row] = (
                f"Site {record.name}: a cell has a character that is not ASCII. Remove it."
            )
        except ValueError as error:
            faults[row] = f"Site {record.name}: {error}"
        except Exception as error:  # cyvcf2 raises plain Exception.
            faults[row] = (
                f"Site {record.name}: {field} cannot be read ({error}). Check it with bcftools."
            )
    return found, faults


def _filter_field(record: Record, variant: Any) -> np.ndarray:
    return variant.format("FT") if "FT" in record.fields else np.array(["."])


def _reads(
    record: Record, variant: Any, alleles: int, keys: Collection[str]
) -> Int[np.ndarray, "samples alleles"]:
    own, other = ("AD", "RD") if "AD" in record.fields else ("AO", "RO")
    counts = variant.format(own)
    if counts is not None and counts.dtype.kind == "i":
        if own == "AD" and counts.shape[1] == alleles:
            return counts
        if counts.shape[1] == alleles - 1 and other in record.fields and other in keys:
            reference = variant.format(other)
            if reference.shape[1] == 1:
                return np.hstack([reference, counts])
        if (counts <= _INTEGER_END).all():
            return np.zeros((len(counts), alleles), dtype=int)
    raise ValueError(
        "AD must hold the reads of every allele, such as 12,8; or those of the alternative, beside "
        "the reference's in RD. RO and AO may stand for those two."
    )


def _likelihoods(variant: Any, field: str, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The field's numbers, with NaN where there is none, and a mask of htslib's padding."""
    numbers = variant.format(field)
    if numbers is None or numbers.dtype.kind not in "if" or numbers.shape[1] > width:
        raise ValueError(
            f"{field} must hold a number for each genotype. With two alleles, that is three "
            "numbers for a diploid, or two for a haploid."
        )
    if numbers.dtype.kind == "i":
        return np.where(numbers > _INTEGER_END, numbers, np.nan), numbers == _INTEGER_END
    ends = numbers.view(np.int32) & ~_QUIET == _FLOAT_END
    return np.where(np.isnan(numbers), np.float32(np.nan), numbers), ends
