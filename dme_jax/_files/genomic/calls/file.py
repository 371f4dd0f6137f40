"""Opening a VCF or BCF file, and iterating over its records.

The lines of a VCF file are split here, and htslib is given only the samples' cells of the wanted
records, under a header of our own. It would reject a byte-order mark, ignore surplus cells, and
crash on a faulty record of a contig that the header does not declare.
"""

import contextlib
import functools
import itertools
import re
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ...text import MEGABYTE, FilePath, detect_encoding, existing_file, first_bytes, open_text
from ..lines import SiteLines, position_in

MAX_LINE = 256 * MEGABYTE

_BLOCK = MEGABYTE // 4
_TYPES: dict[str, str] = dict.fromkeys(("AD", "RD", "RO", "AO", "PL", "DP"), "Integer")
_TYPES |= dict.fromkeys(("GL", "GP"), "Float")
_FIXED = "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT"
_PASSING = {".", "PASS", ""}


class Record(NamedTuple):
    """One line. If it has a `fault`, only its name and identifiers are known."""

    name: str
    ids: str
    reference: str = ""
    alternatives: tuple[str, ...] = ()
    passes: bool = False
    fields: tuple[str, ...] = ()
    cells: Any = None  # Their text, or cyvcf2's variant in a BCF file.
    line: int = 0
    info: str = ""  # Empty in a BCF file, whose `cells` hold it.
    fault: str = ""

    def info_value(self, key: str) -> str | None:
        """The text of one key of INFO, which is empty for a flag, or None if it is absent."""
        if not isinstance(self.cells, str):
            value = self.cells.INFO.get(key)
            if value is None or isinstance(value, bool):
                return "" if value else None
            return ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
        found = _info_pattern(key).search(f";{self.info};")
        return found and (found[1] or "")


@functools.cache
def _info_pattern(key: str) -> re.Pattern[str]:
    return re.compile(f";{re.escape(key)}(?:=([^;]*))?;")


def is_vcf(start: bytes) -> bool:
    """Whether a file is VCF or BCF, from its first bytes after decompression."""
    text = start[:4096].decode(detect_encoding(start) or "latin-1", errors="replace")
    return start.startswith(b"BCF\x02") or text.lstrip('" \t\r\n').startswith("##fileformat=VCF")


@contextlib.contextmanager
def open_vcf(path: FilePath) -> Iterator["TextVcf | Bcf"]:
    # htslib would fetch a URL, follow the links in other formats, or load an index named in a path.
    file = existing_file(path).resolve()
    start = first_bytes(file)
    if not is_vcf(start) or "##idx##" in str(file):
        raise ValueError(
            "This is not a plain VCF file, which begins with ##fileformat=VCF. Save it as text, "
            "with nothing above that line."
        )
    _cyvcf2()
    if start.startswith(b"BCF"):
        with contextlib.closing(_reader(str(file))) as reader:
            yield Bcf(reader)
    else:
        with open_text(file) as stream:
            yield TextVcf(SiteLines(stream, _BLOCK, MAX_LINE))


class TextVcf:
    """A VCF text file, as an iterable of `Record`.

    `samples` holds the samples' names, and `field_types` the declared type of each FORMAT field.
    `info_lines` has the header's line for each key of INFO.
    """

    def __init__(self, lines: SiteLines) -> None:
        self._lines, self._rest = lines, itertools.chain.from_iterable(lines)
        above = []
        for _, line in self._rest:
            if line.startswith("#CHROM") or not line.startswith("#"):
                break
            above.append(line)
        else:
            line = ""
        self.samples, self.field_types = _samples(line), _field_types(above)
        self.info_lines = _declarations(above, "INFO")
        self._version = re.match(r"##fileformat=VCF[\w.]*", above[0])[0]  # pyright: ignore[reportOptionalSubscript]

    def __iter__(self) -> Iterator[Record]:
        tabs = len(self.samples) + 8
        for number, line in self._rest:
            if line[0] == "#":
                self._require_same_samples(number, line)
                continue
            parts = line.split("\t", 9)
            if line.count("\t") != tabs or not parts[1].isdecimal() or parts[1][0] == "0":
                parts = _split_leniently(line)
                if fault := _fault(number, line, parts, tabs + 1):
                    self._lines.require_not_truncated(number, fault)
                    yield Record(":".join(parts[:2]), "".join(parts[2:3]), fault=fault)
                    continue
                parts[9:] = ["\t".join(parts[9:])]
            contig, position, ids, reference, others, _, filters, info, fields, cells = parts
            yield Record(
                f"{contig}:{position}",
                "" if ids == "." else ids,
                reference,
                _split(others, ","),
                filters in _PASSING,
                _split(fields, ":"),
                cells,
                number,
                info,
            )

    def variants(self, records: list[Record], needed: Collection[str]) -> list[Any]:
        """Parse the records with cyvcf2. A malformed one gives an error message instead.

        Fields that are not `needed` are left as text, so that their faults do no harm.
        """
        keys = {
            fields: [x if x in needed else f"x{i}" for i, x in enumerate(fields)]
            for fields in {record.fields for record in records}
        }
        starts = {fields: f"\t.\tN\t.\t.\t.\t.\t{':'.join(x)}\t" for fields, x in keys.items()}
        lines = [
            self._version,
            "##contig=<ID=line>",
            *map(self._declaration, set().union(*keys.values())),
            self._columns,
            # What htslib prints of a fault then ends "at line:12".
            *(f"line\t{one.line}{starts[one.fields]}{one.cells}" for one in records),
            "",
        ]
        try:
            # On Windows, htslib could not open a NamedTemporaryFile while that is open here.
            with tempfile.TemporaryDirectory(prefix="dme-", ignore_cleanup_errors=True) as folder:
                file = Path(folder, "records.vcf")
                file.write_bytes(_without_leading_separators("\n".join(lines)).encode())
                with contextlib.closing(_reader(str(file))) as reader:
                    return [self._next(reader, record) for record in records]
        except OSError as error:
            raise ValueError(
                f"The records cannot be kept in a temporary file ({error.strerror}). Make room, "
                "or set the environment variable TMPDIR to a folder that has some."
            ) from None

    @functools.cached_property
    def _columns(self) -> str:
        return "\t".join([_FIXED, *map(str, range(len(self.samples)))])

    def _declaration(self, field: str) -> str:
        is_float = field in ("PL", "DP") and self.field_types.get(field) == "Float"
        kind = "Float" if is_float else _TYPES.get(field, "String")
        number = "G" if field in ("PL", "GL", "GP") else "1" if kind == "String" else "."
        return f'##FORMAT=<ID={field},Number={number},Type={kind},Description="">'

    def _next(self, reader: Any, record: Record) -> Any:
        try:
            return next(reader)
        except Exception:  # cyvcf2 raises plain Exception, and then goes on with the next line.
            fault = (
                f"Line {record.line}, of site {record.name}, has a cell that does not fit its "
                f"FORMAT, {':'.join(record.fields)[:60]}. Write a call like 0/1, counts like 12,8, "
                "and a full stop for a missing value."
            )
        self._lines.require_not_truncated(record.line, fault)
        return fault

    def _require_same_samples(self, number: int, line: str) -> None:
        if line.startswith("#CHROM") and _samples(line) != self.samples:
            raise ValueError(
                f"Line {number} is a second header, with other samples than the first. Join the "
                "files with bcftools."
            )


class Bcf:
    """A BCF file, with the interface of `TextVcf`."""

    def __init__(self, reader: Any) -> None:
        self._reader, lines = reader, reader.raw_header.strip().split("\n")
        self.samples, self.field_types = _samples(lines[-1]), _field_types(lines)
        self.info_lines = _declarations(lines, "INFO")

    def __iter__(self) -> Iterator[Record]:
        name = "the header"
        try:
            for one in self._reader:
                name = f"{one.CHROM}:{one.POS}"
                alleles = one.REF, tuple(one.ALT)
                yield Record(name, one.ID or "", *alleles, not one.FILTER, tuple(one.FORMAT), one)
        except Exception as error:  # cyvcf2 raises plain Exception.
            raise ValueError(
                f"The record after {name} cannot be read ({error}). Copy the file again."
            ) from None

    def variants(self, records: list[Record], needed: Collection[str]) -> list[Any]:
        return [record.cells for record in records]


def _without_leading_separators(text: str) -> str:
    """From version 4.4 a call may be /0/1 or |0|1, which older releases of htslib reject."""
    for mark in "/|":
        text = text.replace(f"\t{mark}", "\t") if mark in text else text
    return text


def _cyvcf2() -> Any:
    try:
        import cyvcf2
    except ImportError:
        raise ValueError('Reading VCF needs cyvcf2. Run: pip install "dme-jax[vcf]"') from None
    return cyvcf2


def _reader(path: str) -> Any:
    try:
        return _cyvcf2().VCF(path)
    except Exception as error:  # cyvcf2 raises plain Exception.
        raise ValueError(f"The header cannot be read ({error}). Check it with bcftools.") from None


# The cache saves a fifth of the time to read 30,000 sites of 10 samples (0.58 s against 0.74 s).
@functools.lru_cache(maxsize=1024)
def _split(text: str, mark: str) -> tuple[str, ...]:
    return () if text in (".", "") else tuple(text.split(mark))


def _samples(line: str) -> list[str]:
    names = line.split("\t" if "\t" in line else None)
    if names[:2] != ["#CHROM", "POS"] or names[8:9] not in ([], ["FORMAT"]):
        raise ValueError(
            "The header must end with a line of #CHROM, POS, ID, REF, ALT, QUAL, FILTER, INFO, "
            f"FORMAT and the samples, with tabs between them. It ends with {line[:60]!r}."
        )
    if not names[9:]:
        raise ValueError("The file has no samples. Give one with genotypes or read counts.")
    return names[9:]


def _declarations(lines: list[str], kind: str) -> dict[str, str]:
    names = ((re.search(r"[<,] *ID=([\w.]+)", x), x) for x in lines if x.startswith(f"##{kind}="))
    return {name[1]: line for name, line in names if name}


def _field_types(lines: list[str]) -> dict[str, str]:
    declared = _declarations(lines, "FORMAT")
    kinds = {name: re.search(r"[<,] *Type=(\w+)", line) for name, line in declared.items()}
    return {name: kind[1] if kind else "" for name, kind in kinds.items()}


def _split_leniently(line: str) -> list[str]:
    """A line's cells, if spaces separate them or a spreadsheet has reformatted the position."""
    parts = line.split("\t" if "\t" in line else None)
    return [*parts[:1], *(position_in(x) or x for x in parts[1:2]), *parts[2:]]


def _fault(number: int, line: str, parts: list[str], columns: int) -> str:
    if len(parts) != columns:
        return (
            f"Line {number} is {line[:60]!r}, with {len(parts)} columns. The header has {columns}, "
            "with tabs between them."
        )
    if not parts[1].isdecimal():
        return f"Line {number} has the position {parts[1][:40]!r}. Give a whole number."
    return ""
