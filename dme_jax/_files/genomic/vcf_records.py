"""Opening a VCF or BCF file through cyvcf2, and walking over its sites with two alleles."""

import collections
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..sites.picking import Picker
from ..text import FilePath, existing_file, first_bytes

_MOST_SITES, _MOST_CELLS = 2048, 2**18  # In a block.


class Site(NamedTuple):
    name: str
    ids: str
    record: Any


def is_vcf(start: bytes) -> bool:
    """Whether a file that begins so, once unpacked, is VCF or BCF."""
    return start.startswith((b"##fileformat=VCF", b"BCF\x02"))


def open_vcf(path: FilePath) -> Any:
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


def usable_sites(
    reader: Any, field: str, picker: Picker, dropped: collections.Counter[str]
) -> Iterator[Site]:
    """The wanted sites that have two alleles and this field. The others are counted by reason."""
    for name, group in itertools.groupby(_records(reader), lambda r: f"{r.CHROM}:{r.POS}"):
        passed, ids = [], {}
        for record in group:
            if record.ALT or record.FORMAT:  # cyvcf2 crashes on the ID of a line cut before it.
                ids[record.ID] = None
            if not record.FILTER and len(passed) < 2:
                passed.append(record)
        if not picker.wants(name, ";".join(filter(None, ids))):
            dropped[picker.reason] += 1
        elif not passed:
            dropped["failed the file's FILTER"] += 1
        elif len(passed) > 1 or len(passed[0].ALT) > 1:
            dropped["more than two alleles"] += 1
        elif not passed[0].ALT:
            dropped["no variation"] += 1
        elif field not in passed[0].FORMAT:
            dropped[f"no field {field}"] += 1
        else:
            yield Site(name, passed[0].ID or "", passed[0])


def in_blocks(sites: Iterator[Site], samples: int) -> Iterator[list[Site]]:
    """The sites, as many at a time as take little memory."""
    while block := list(itertools.islice(sites, min(_MOST_SITES, _MOST_CELLS // samples + 1))):
        yield block
