"""Telling apart the variants whose records share a position in a VCF file."""

from ...sites.filtering import SiteFilter
from .file import Record
from .two_alleles import UNSPECIFIED


def records_meant(records: list[Record], site_filter: SiteFilter) -> list[Record]:
    """Those of a position's records that the filter means, which are all unless it can tell."""
    ranks = [
        site_filter.rank(x.name, x.ids, [(x.reference, allele) for allele in x.alternatives])
        for x in records
    ]
    return [record for record, rank in zip(records, ranks, strict=True) if rank == max(ranks)]


def split_by_kind(records: list[Record]) -> list[list[Record]]:
    """The records of a substitution, and apart from them those of an indel.

    An indel begins after the base at its position, so it is not a third allele of that base. The
    substitution keeps the position as its name.
    """
    indels = [record for record in records if _is_indel(record)]
    others = [record for record in records if not _is_indel(record)]
    if not indels or not any({*record.alternatives} - UNSPECIFIED for record in others):
        return [records]
    return [others, _named_by_alleles(indels)]


def split_by_identifier(records: list[Record], site_filter: SiteFilter) -> list[list[Record]]:
    """A site's records, apart if they are wanted by their IDs, since an ID is one record's own."""
    if site_filter.lists(records[0].name):
        return [records]
    parts: dict[tuple, list[Record]] = {}
    for record in records:
        parts.setdefault((record.reference, record.alternatives), []).append(record)
    wanted = [x for x in parts.values() if any(site_filter.lists("", one.ids) for one in x)]
    if len(wanted) > 1:
        # One ID on several records is that of a site with several alternatives, which was split.
        if len({record.ids for part in wanted for record in part}) == 1:
            return [[record for part in wanted for record in part]]
        return [*map(_named_by_alleles, wanted)]
    return wanted or [records]


def _is_indel(record: Record) -> bool:
    length = len(record.reference)
    sequences = {*record.alternatives} - UNSPECIFIED - {"*"}
    return bool(sequences) and all(len(allele) != length for allele in sequences)


def _named_by_alleles(records: list[Record]) -> list[Record]:
    """The records under a name such as 2:1045:AT:A."""
    first = records[0]
    alleles = f":{first.reference}:{','.join(first.alternatives)}"
    name = first.name if first.name.endswith(alleles) else first.name + alleles
    return [record._replace(name=name) for record in records]
