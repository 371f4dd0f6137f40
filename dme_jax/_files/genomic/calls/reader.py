"""Reading a VCF file's biallelic sites in blocks."""

import collections
import itertools
import math
import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Num

from ...sites.filtering import SiteFilter
from ..lines import REPEATED, MalformedSites
from . import fields, two_alleles
from .block import SiteBlock
from .file import Bcf, Record, TextVcf
from .two_alleles import UNSPECIFIED, is_countable
from .variants import records_meant, split_by_identifier, split_by_kind

_MOST_SITES, _MOST_CELLS = 2048, 2**18  # In a block.
_MANY, _SYMBOLIC = "more than two alleles", "a symbolic allele, such as * or <DEL>"
_CONFLICT = "listed twice, with different values"


class FieldRequest(NamedTuple):
    """Which field to read, of which samples.

    `tolerance` is the share of reads that may be errors. A call is missing unless its reads,
    where the file gives them, are within `depths`.
    """

    field: str
    columns: Int[np.ndarray, " samples"]
    tolerance: float = 0.0
    keep_structural: bool = False
    depths: tuple[float, float] = (1, math.inf)


class _Outcome(NamedTuple):
    """Which of one record's alternative alleles the samples carry."""

    record: Record
    allele: str  # The one whose values were taken.
    carried: int  # How many are carried.
    is_noise: bool  # The alternatives have so few reads that those may be errors.


class SiteReader:
    """Reads the wanted biallelic sites that have the field.

    `dropped` counts the others by reason.
    """

    def __init__(self, file: TextVcf | Bcf, request: FieldRequest, site_filter: SiteFilter) -> None:
        self.dropped, self.malformed = collections.Counter[str](), MalformedSites()
        self.failed = 0  # The samples' values that fail FT.
        self.uncovered = 0  # The calls whose depth is out of bounds.
        self._file, self._request, self._site_filter = file, request, site_filter
        self._keys = fields.keys_of(request.field, file.field_types)
        self._depth_key = fields.depth_key(file.field_types)
        if request.field == "GT":
            self._keys.add(self._depth_key)

    def blocks(self, most: int | None = None) -> Iterator[SiteBlock]:
        """The sites, or the first `most` of them, in blocks of bounded size."""
        sites = itertools.islice(self._wanted_sites(), most)
        size = min(_MOST_SITES, _MOST_CELLS // len(self._file.samples) + 1)
        while batch := list(itertools.islice(sites, size)):
            if (block := self._block(batch)).alleles:
                yield block

    def _wanted_variants(self) -> Iterator[list[Record]]:
        """The records of each variant that the filter wants."""
        site_filter = self._site_filter
        takes_all = site_filter.takes_all
        for _, group in itertools.groupby(self._file, operator.itemgetter(0)):
            records = list(itertools.islice(group, _MOST_SITES))
            records = records_meant(records, site_filter) if len(records) > 1 else records
            for variant in split_by_kind(records) if len(records) > 1 else (records,):
                if takes_all:
                    yield variant
                    continue
                parts = (
                    [variant] if len(variant) == 1 else split_by_identifier(variant, site_filter)
                )
                for part in parts:
                    if site_filter.wants(part[0].name, _identifiers(part)):
                        yield part
                    else:
                        self.dropped[site_filter.reason] += 1

    def _wanted_sites(self) -> Iterator[list[Record]]:
        """Each site's records, of which there are several if its alternatives were split."""
        field = self._request.field
        for records in self._wanted_variants():
            first = records[0]
            if len(records) == 1 and first.passes and first.alternatives and field in first.fields:
                yield records  # As nearly every site is.
                continue
            usable = [record for record in records if record.passes and record.alternatives]
            if len(usable) < len(records) and (faults := [r.fault for r in records if r.fault]):
                self.malformed.add(faults[0])
            elif not usable:
                passes = any(record.passes for record in records)
                self._drop("no variation" if passes else "failed the file's FILTER")
            elif all(fields.has_field(record.fields, field) for record in usable):
                yield usable
            else:
                self._drop(_MANY if _lists_several(usable) else f"no field {field}")

    def _drop(self, reason: str) -> None:
        self.dropped[reason] += 1
        self.malformed.valid += 1

    def _block(self, sites: list[list[Record]]) -> SiteBlock:
        records = [record for site in sites for record in site]
        outcomes, values = self._read(records)
        rows, kept, row = [], [], 0
        for site in sites:
            own = outcomes[row : row + len(site)]
            choice = self._choose_record(own, values[row : row + len(site)])
            if choice is not None:
                rows.append(row + choice)
                kept.append(own[choice])
            row += len(site)
        self.malformed.valid += len(kept)
        return SiteBlock(
            np.array([one.record.name for one in kept], dtype=object),
            np.array([one.record.ids for one in kept], dtype=object),
            [(one.record.reference, one.allele) for one in kept],
            values if len(rows) == len(records) else values[rows],
            [one.record for one in kept],
        )

    def _choose_record(self, outcomes: list, values: np.ndarray) -> int | None:
        """The index of the record that gives a site's second allele, or None if it is dropped.

        An outcome that is a string is an error message, or a reason to drop the site.
        """
        keeps, choice = self._request.keep_structural, 0
        for one in outcomes:
            if isinstance(one, str):
                return self._drop(one) if one == _MANY else self.malformed.add(one)
        if len(outcomes) > 1:
            alleles = [(one.record.reference, one.record.alternatives) for one in outcomes]
            firsts = [*map(alleles.index, alleles)]
            if not np.array_equal(values, values[firsts], equal_nan=True):
                return self._drop(_CONFLICT)
            self.dropped[REPEATED] += len(firsts) - len(set(firsts))
            shown = [i for i in set(firsts) if outcomes[i].carried and not outcomes[i].is_noise]
            if len(shown) > 1:
                return self._drop(_MANY)
            ranks = [(one.carried > 0, is_countable(one.allele, keeps)) for one in outcomes]
            choice = shown[0] if shown else ranks.index(max(ranks))
        _, allele, carried, _ = outcomes[choice]
        if carried > 1:
            return self._drop(_MANY)
        # A site that lists only <*>, which nobody has, is simply one with no variation.
        if is_countable(allele, keeps) or (allele in UNSPECIFIED and not carried):
            return choice
        return self._drop(_SYMBOLIC)

    def _read(self, records: list[Record]) -> tuple[list, Num[np.ndarray, "records samples parts"]]:
        """Each record's outcome, and its values for the reference and one alternative."""
        field, columns = self._request[:2]
        outcomes = self._file.variants(records, {*self._keys, "FT"})
        groups = collections.defaultdict[int, list[int]](list)
        for row, (record, variant) in enumerate(zip(records, outcomes, strict=True)):
            if isinstance(variant, str):
                continue
            count = len(record.alternatives)
            if count > 1 and fields.lists_only_called_alleles(record, variant, self._keys):
                outcomes[row] = _MANY
            else:
                groups[count + 1].append(row)
        shape = len(records), len(columns)
        values = np.zeros((*shape, 2), int) if field in ("GT", "AD") else np.empty((*shape, 3))
        for alleles, rows in groups.items():
            # The genotypes of many alleles are many, so fewer records are taken at a time.
            step = len(rows) if alleles < 4 else max(1, len(records) * 6 // alleles**2)
            for part in (rows[i : i + step] for i in range(0, len(rows), step)):
                found, reduced = self._read_biallelic(
                    [(records[i], outcomes[i]) for i in part], alleles
                )
                if len(part) == len(records):
                    return found, reduced
                values[part] = reduced
                for row, outcome in zip(part, found, strict=True):
                    outcomes[row] = outcome
        return outcomes, values

    def _read_biallelic(self, parsed: fields.Parsed, alleles: int) -> tuple[list, np.ndarray]:
        """The same, for records that all have this number of `alleles`."""
        field, _, tolerance, keeps, _ = self._request
        values, faults = self._values(parsed, alleles)
        if field in ("GT", "AD"):
            share = tolerance if field == "AD" else 0
            totals = np.einsum("rsa->ra", np.maximum(values, 0))
            carried = two_alleles.carried_in_counts(totals, share)
            is_noise = totals[:, 1:].sum(axis=1) <= share * totals.sum(axis=1)
        else:
            carried = two_alleles.carried_in_likelihoods(values, alleles)
            is_noise = np.zeros(len(parsed), dtype=bool)
        chosen = np.ones(len(parsed), dtype=int)
        if alleles > 2:
            countable = [[is_countable(x, keeps) for x in one.alternatives] for one, _ in parsed]
            chosen += ((2 - is_noise[:, None]) * carried + 1.5 * np.array(countable)).argmax(axis=1)
        shown = zip(
            parsed, chosen.tolist(), carried.sum(axis=1).tolist(), is_noise.tolist(), strict=True
        )
        outcomes = [
            faults.get(row) or _Outcome(record, record.alternatives[allele - 1], count, noise)
            for row, ((record, _), allele, count, noise) in enumerate(shown)
        ]
        reduce = two_alleles.counts_of if field in ("GT", "AD") else two_alleles.likelihoods_of
        return outcomes, reduce(values, chosen)

    def _values(self, parsed: fields.Parsed, alleles: int) -> fields.SampleValues:
        """The field's values in the chosen samples, with those that fail FT as missing."""
        field, columns = self._request[:2]
        if field == "GT":
            values, faults = fields.genotypes(parsed, alleles)
        elif field == "AD":
            values, faults = fields.reads(parsed, alleles, self._keys)
        else:
            values, faults = fields.log_likelihoods(parsed, alleles, field)
        samples = len(self._file.samples)
        if values.shape[1] != samples:  # No record could be read.
            values = np.zeros((len(parsed), samples, values.shape[2]), values.dtype)
        failed, unreadable = fields.failed_filter(parsed, samples)
        values, failed = values[:, columns], failed[:, columns]
        if failed.any():
            values[failed] = 0 if field in ("GT", "AD") else np.nan
            self.failed += int(failed.sum())
        if field == "GT" and any(self._depth_key in record.fields for record, _ in parsed):
            depths, unread = fields.depths(parsed, samples, self._depth_key)
            depths, (least, most) = depths[:, columns, 0], self._request.depths
            is_outside = (depths < least) | (depths > most)
            self.uncovered += int(values[is_outside].any(axis=-1).sum())
            values[is_outside], unreadable = 0, unreadable | unread
        return fields.SampleValues(values, unreadable | faults)


def _identifiers(records: list[Record]) -> str:
    if len(records) == 1:
        return records[0].ids
    return ";".join(dict.fromkeys(record.ids for record in records if record.ids))


def _lists_several(records: list[Record]) -> bool:
    return len(records) > 1 or len(records[0].alternatives) > 1
