"""Parsing a sync file: its header, and the counts in its lines."""

import collections
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from .lines import NumberedLines, SiteLines, position_in

BASES = "ATCG"

_CELL = r"(?:[0-9]{1,9}(?::[0-9]{1,9}){5}|\.(?::\.){5}|-)"
# What may follow the counts, such as the p-value and odds ratio of PoPoolation2's cmh-test.pl.
_APPENDED = r"(?!\S*:\S*:|-(?!\S))\S+"
_MASKED_AS_ZERO = str.maketrans(":.", " 0")
_FIRST_SITES = 50  # The number of columns is the commonest among this many first sites.


class SyncBlock(NamedTuple):
    """A block of sites. A reference is an index of `BASES`, or -1."""

    names: Shaped[np.ndarray, " sites"]
    references: Int[np.ndarray, " sites"]
    counts: Int[np.ndarray, "sites samples 6"]
    faults: list[tuple[str, str]]  # The name of each malformed site, and what is wrong.


class SyncText:
    """A sync file, as an iterable of `SyncBlock`. The samples' `names` are "" without a header.

    A line that is the same as the one before is left out, and counted in `repeats`.
    """

    def __init__(self, lines: SiteLines, notes: list[str]) -> None:
        self._lines, blocks = lines, iter(lines)
        self.repeats, self._last = 0, ""
        self._header, first = _header_and_first_sites(blocks)
        self._blocks = itertools.chain([first], blocks)
        sites = (line for _, line in first if _is_site(line))
        shapes = collections.Counter(map(_shape, itertools.islice(sites, _FIRST_SITES)))
        named = len(self._header)
        count, has_more = max(shapes, key=lambda x: (shapes[x], x[0] == named, x[0]))
        if count < 1:
            raise ValueError(_fault(*first[0], 1))
        if named not in (0, count) and not (has_more and named > count):
            raise ValueError(
                f"The header names {named} samples, but the lines have {count}. Give the contig, "
                "the position, the reference, then each sample."
            )
        if has_more:
            notes.append(f"Left out what follows the counts of the {count} samples.")
        self.names = self._header[:count] or [""] * count
        self._pattern = re.compile(
            rf"(\S+)\s+([0-9]+)\s+([A-Za-z.*-])((?:[ \t]+{_CELL}){{{count}}})"
            + rf"(?:[ \t]+{_APPENDED})*" * has_more
        )

    def __iter__(self) -> Iterator[SyncBlock]:
        return map(self._parse, self._blocks)

    def _parse(self, lines: NumberedLines) -> SyncBlock:
        names, references, cells, faults = [], [], [], []
        matching = self._pattern.fullmatch
        for number, line in lines:
            match = None if line[0] == "#" else matching(line) or matching("\t".join(_fields(line)))
            if match is not None and line == self._last:
                self.repeats += 1
            elif match is not None:
                self._last = line
                names.append(f"{match[1]}:{match[2]}")
                references.append(BASES.find(match[3].upper()))
                cells.append(match[4])
            elif not self._is_skipped(number, line):
                fault = _fault(number, line, len(self.names))
                self._lines.require_not_truncated(number, fault)
                faults.append((":".join(_fields(line)[:2]), fault))
        text = "".join(cells).replace("-", ".:.:.:.:.:.").translate(_MASKED_AS_ZERO)
        counts = np.fromstring(text, dtype=np.int64, sep=" ").reshape(
            len(names), len(self.names), 6
        )
        return SyncBlock(np.array(names, dtype=object), np.array(references, int), counts, faults)

    def _is_skipped(self, number: int, line: str) -> bool:
        """Whether a line is a comment, a row of empty cells, or the header of a joined file."""
        fields = _fields(line)
        names = _names(line) if fields[1:] and fields[1].casefold().startswith("pos") else []
        if names and self._header and names != self._header:
            raise ValueError(
                f"Line {number} is a second header, with other samples than the first. Join only "
                "files that have the same samples in the same order."
            )
        return line[0] == "#" or bool(names) or not fields


def is_sync(start: str) -> bool:
    """Whether a file is a sync file, from its first characters."""
    return re.search(r'[\s",;][0-9.]{1,9}(?::[0-9.]{1,9}){5}(?:[\s",;]|$)', start) is not None


def _header_and_first_sites(blocks: Iterator[NumberedLines]) -> tuple[list[str], NumberedLines]:
    header: list[str] = []
    for lines in blocks:
        for i, (_, line) in enumerate(lines):
            if _is_site(line):
                first = lines[i:]
                while len(first) < _FIRST_SITES and (more := next(blocks, None)) is not None:
                    first += more
                return header, first
            header = _names(line) or header
    raise ValueError("The file has no sites. Check that it is the right sync file.")


def _names(line: str) -> list[str]:
    """The samples that a line names, if it is a header."""
    delimiter = next((mark for mark in "\t;," if line.count(mark) > 2), None)
    fields = [field.strip() for field in line.split(delimiter)]
    fields = fields[1:] if fields[:1] in (["#"], [""]) else fields
    is_header = len(fields) > 3 and (delimiter == "\t" or fields[1].casefold().startswith("pos"))
    return fields[3:] if is_header else []


def _is_site(line: str) -> bool:
    """Whether a line is meant as a site, well formed or not."""
    looks_so = re.match(r"\S+\s+[0-9]+\s+\S(\s|$)", line) or re.search(
        r"[0-9]:[0-9]+:[0-9]+:|\.:\.:\.:", line
    )
    return bool(looks_so) and not line.startswith("#")


def _fields(line: str) -> list[str]:
    """A line's cells, after undoing any changes that R or a spreadsheet made in saving it."""
    parts = line.split("\t", 2)
    if len(parts) == 3 and (position := position_in(parts[1])):  # It may hold spaces.
        line = f"{parts[0]} {position} {parts[2]}"
    fields = line.split()
    if len(fields) < 4 or fields[0][-1] in ";,":
        delimiter = ";" if ";" in line else ","
        fields = [x.strip() for x in line.split(delimiter)] if delimiter in line else fields
    fields = list(filter(None, fields))
    if len(fields) > 4 and fields[0].isdecimal() and position_in(fields[2]):  # R's row names.
        del fields[0]
    if len(fields) > 2:
        fields[1] = position_in(fields[1]) or fields[1]
    return fields


def _shape(line: str) -> tuple[int, bool]:
    """The number of a line's samples, and whether anything follows them."""
    cells = _fields(line)[3:]
    extra = len(list(itertools.takewhile(re.compile(_APPENDED).fullmatch, reversed(cells))))
    return len(cells) - extra, extra > 0


def _fault(number: int, line: str, samples: int) -> str:
    cells = _fields(line)[3:]
    odd = next((cell for cell in cells[:samples] if not re.fullmatch(_CELL, cell)), None)
    fault = f"has the cell {odd[:40]!r}" if odd else f"is {line[:60]!r}, with {len(cells)} samples"
    return (
        f"Line {number} {fault}. Each line needs a contig, a position, a reference base and "
        f"{samples} cells of counts, A:T:C:G:N:del."
    )
