"""The matrix of genotypes: as text, packed by SNP, or packed by individual.

A genotype is the number of reference alleles. Packed, it takes two bits, with the first of four in
a byte's highest, and 3 is missing.
"""

import abc
import contextlib
import gzip
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple, TextIO

import numpy as np
from jaxtyping import Int, UInt8

from ...text import MEGABYTE, first_bytes, open_bytes, open_text

Rows = Int[np.ndarray, " sites"]
Columns = Int[np.ndarray, " samples"]
Genotypes = UInt8[np.ndarray, "sites samples"]

MISSING = 3

_HEADER = re.compile(rb"(T?GENO) +([0-9]+) +([0-9]+) +([0-9a-f]+) +([0-9a-f]+)")
_HEADER_BYTES = 48  # Also the least that a SNP's record takes.
_WINDOW = 32 * MEGABYTE  # Read at a time from a transposed file, over all the samples.


class Header(NamedTuple):
    """What a packed file says of itself. The checksums are of the two other files' IDs."""

    is_transposed: bool
    individuals: int
    snps: int
    individual_checksum: int
    snp_checksum: int


def read_header(start: bytes) -> Header | None:
    """The header with which a file starts, or None if it is not packed."""
    if not (match := _HEADER.match(start)):
        return None
    sizes, checksums = map(int, match.group(2, 3)), (int(x, 16) for x in match.group(4, 5))
    return Header(match[1] == b"TGENO", *sizes, *checksums)


class Matrix(abc.ABC):
    """The genotypes of some columns, which are asked for in the order of the SNPs."""

    @abc.abstractmethod
    def take(self, rows: Rows) -> Genotypes:
        """These rows, which rise, and lie after all that were taken before."""

    @abc.abstractmethod
    def count(self) -> int:
        """The number of SNPs. Nothing can be taken after this."""


@contextlib.contextmanager
def open_matrix(path: Path, individuals: int, columns: Columns) -> Iterator[Matrix]:
    header = read_header(first_bytes(path, _HEADER_BYTES))
    if header is None:
        with open_text(path) as text:
            yield _Text(text, individuals, columns)
        return
    if header.individuals != individuals:
        raise ValueError(
            f"It has {header.individuals:,} individuals, but the .ind file has {individuals:,}. "
            "Use the .ind file that came with it, and choose samples in the `design`."
        )
    with open_bytes(path) as stream:
        packed = (_ByIndividual if header.is_transposed else _BySnp)(stream, header, columns)
        if not isinstance(stream, gzip.GzipFile):
            packed.require_size(path.stat().st_size)
        elif header.is_transposed:
            raise ValueError("A transposed (TGENO) file cannot be read while gzipped. Unzip it.")
        yield packed


class _Text(Matrix):
    def __init__(self, text: TextIO, individuals: int, columns: Columns) -> None:
        self._lines = enumerate(filter(None, map(str.strip, text)))
        self._width, self._columns, self._read = individuals, columns, 0

    def take(self, rows: Rows) -> Genotypes:
        wanted, lines = set(rows.tolist()), []
        for row, line in itertools.islice(self._lines, rows[-1] + 1 - self._read):
            self._read += 1
            if len(line) != self._width or not line.isascii():
                raise self._error(row, line)
            if row in wanted:
                lines.append(line)
        if len(lines) < rows.size:
            raise different_counts(self._read, "more")
        digits = np.frombuffer("".join(lines).encode(), np.uint8).reshape(rows.size, -1) - ord("0")
        for i in np.flatnonzero(((digits > 2) & (digits != 9)).any(axis=1))[:1]:
            raise self._error(int(rows[i]), lines[i])
        return np.minimum(digits[:, self._columns], MISSING)

    def count(self) -> int:
        return self._read + sum(1 for _ in self._lines)

    def _error(self, row: int, line: str) -> ValueError:
        return ValueError(
            f"The genotypes of SNP {row + 1:,} begin {line[:20]!r}, and have {len(line):,} "
            f"characters. There must be a 0, 1, 2 or 9 for each of the {self._width:,} lines of "
            "the .ind file. Convert another format with convertf."
        )


class _Packed(Matrix):
    """Records of `width` bytes, which follow a header of `start` bytes."""

    start: int
    width: int
    records: int

    def __init__(self, stream: BinaryIO, header: Header, columns: Columns) -> None:
        self._stream, self._header, self._columns = stream, header, columns
        if header.is_transposed:
            self.start, self.width = _HEADER_BYTES, math.ceil(header.snps / 4)
        else:
            self.start = self.width = max(_HEADER_BYTES, math.ceil(header.individuals / 4))
        self.records = header.individuals if header.is_transposed else header.snps

    def count(self) -> int:
        return self._header.snps

    def require_size(self, size: int) -> None:
        if size != (expected := self.start + self.records * self.width):
            raise ValueError(
                f"The file has {size:,} bytes, but its header calls for {expected:,}. Copy it "
                "again, as a binary file."
            )

    def _require_rows(self, rows: Rows) -> None:
        if rows[-1] >= self._header.snps:
            raise different_counts(self._header.snps, "more")

    def _bytes(self, record: int, offset: int, count: int) -> UInt8[np.ndarray, " count"]:
        self._stream.seek(self.start + record * self.width + offset)
        if len(content := self._stream.read(count)) < count:
            self.require_size(self._stream.tell())
        return np.frombuffer(content, np.uint8)


class _BySnp(_Packed):
    def take(self, rows: Rows) -> Genotypes:
        self._require_rows(rows)
        first, count = int(rows[0]), int(rows[-1] - rows[0] + 1)
        records = self._bytes(first, 0, count * self.width).reshape(count, -1)
        return _unpack(records[rows - first][:, self._columns // 4], self._columns)


class _ByIndividual(_Packed):
    def __init__(self, stream: BinaryIO, header: Header, columns: Columns) -> None:
        super().__init__(stream, header, columns)
        self._first, self._window = 0, np.zeros((columns.size, 0), np.uint8)

    def take(self, rows: Rows) -> Genotypes:
        self._require_rows(rows)
        offsets = rows // 4
        if offsets[-1] >= self._first + self._window.shape[1]:
            self._first = first = int(offsets[0])
            count = max(_WINDOW // self._columns.size, int(offsets[-1]) + 1 - first)
            count = min(count, self.width - first)
            self._window = np.stack([self._bytes(i, first, count) for i in self._columns.tolist()])
        return np.ascontiguousarray(_unpack(self._window[:, offsets - self._first], rows).T)


def _unpack(packed: UInt8[np.ndarray, "records n"], places: Int[np.ndarray, " n"]) -> np.ndarray:
    """The genotype that each byte holds for these places in its record."""
    return packed >> (6 - 2 * (places % 4)).astype(np.uint8) & 3


def different_counts(genotypes: int, snps: str) -> ValueError:
    return ValueError(
        f"It has the genotypes of {genotypes:,} SNPs, but the .snp file has {snps}. Use the files "
        "that came together, and choose SNPs with `sites`."
    )
