"""Finding the files that go together, and reading those of the individuals and the SNPs."""

import functools
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...text import MEGABYTE, FilePath, error_context, existing_file, open_text, read_text
from ..lines import SiteLines, position_in

_SUFFIXES = {
    "geno": ("geno", "eigenstratgeno", "packedancestrymapgeno", "tgeno"),
    "snp": ("snp",),
    "ind": ("ind",),
    "anno": ("anno",),
}
_NAME = re.compile(
    rf"(.+)\.({'|'.join(itertools.chain(*_SUFFIXES.values()))})(\.txt)?(\.b?gz)?", re.IGNORECASE
)
_SEXES = {"M": "male", "F": "female", "U": ""}
_OTHER_CHROMOSOMES = {90: "MT", 91: "XY"}


def companion(path: FilePath, kind: str) -> Path | None:
    """The file of this kind, such as "snp", that has the same stem as `path`, or None."""
    file = existing_file(path)
    match = _NAME.fullmatch(file.name)
    if match[2].lower() in _SUFFIXES[kind] if match else kind == "geno":
        return file
    stem = match[1] if match else Path(file.name.removesuffix(".gz")).stem
    endings = itertools.product(_SUFFIXES[kind], ("", ".txt"), ("", ".gz"))
    others = (file.with_name(f"{stem}.{''.join(ending)}") for ending in endings)
    return next(filter(os.path.isfile, others), None)


def is_of_fileset(path: FilePath) -> bool:
    """Whether a file is named as one of an EIGENSTRAT set, and has another of them beside it."""
    is_named = _NAME.fullmatch(Path(path).name) is not None
    return is_named and sum(companion(path, x) is not None for x in ("geno", "snp", "ind")) > 1


def required_companion(path: FilePath, kind: str) -> Path:
    if (file := companion(path, kind)) is None:
        raise ValueError(
            f"There is no .{kind} file of the same name beside it. EIGENSTRAT has three files, "
            "such as data.geno, data.snp and data.ind. Put them in one folder, named alike."
        )
    return file


class Individuals(NamedTuple):
    names: list[str]
    sexes: list[str]
    groups: list[str]


def read_individuals(path: Path) -> Individuals:
    """The .ind file, whose lines are an ID, a sex and a group."""
    with error_context(path.name):
        lines = enumerate(read_text(path, 100 * MEGABYTE).split("\n"), 1)
        rows = {n: line.split() for n, line in lines if line.strip()[:1] not in ("", "#")}
        for number, cells in rows.items():
            if len(cells) < 3 or cells[1].upper() not in _SEXES:
                raise ValueError(
                    f"Line {number} is {' '.join(cells)[:60]!r}. Write a sample's ID, its sex as "
                    "M, F or U, and its group."
                )
    names, sexes, groups = ([cells[i] for cells in rows.values()] for i in range(3))
    return Individuals(names, [_SEXES[sex.upper()] for sex in sexes], groups)


class Snps(NamedTuple):
    """Successive lines of the .snp file. The alleles are "" where it gives none."""

    names: list[str]  # Such as 2:136608646 or X:2700157.
    ids: list[str]
    alleles: list[tuple[str, str]]  # The reference, and the variant.


def read_snps(path: Path, autosomes: int, count: int) -> Iterator[Snps]:
    """The .snp file, `count` lines at a time."""
    with error_context(path.name), open_text(path) as stream:
        lines = itertools.chain.from_iterable(SiteLines(stream, MEGABYTE, MEGABYTE))
        lines = (line for line in lines if not line[1].startswith("#"))
        previous = ""
        while batch := list(itertools.islice(lines, count)):
            snps = Snps([], [], [])
            for number, line in batch:
                cells = line.split()
                place = _place(number, cells, autosomes)
                alleles = (cells[4].upper(), cells[5].upper()) if cells[5:] else ("", "")
                # A second SNP at one position is told apart by its alleles, as in a VCF file.
                snps.names.append(place if place != previous else ":".join((place, *alleles)))
                snps.ids.append(cells[0])
                snps.alleles.append(alleles)
                previous = place
            yield snps


def _place(number: int, cells: list[str], autosomes: int) -> str:
    if len(cells) in (4, 6):
        position = cells[3] if cells[3].isdecimal() else position_in(cells[3])
        if position is not None:
            return f"{chromosome_name(cells[1], autosomes)}:{position}"
    raise ValueError(
        f"Line {number} is {' '.join(cells)[:60]!r}. Write a SNP's ID, its chromosome, its genetic "
        "position, its position in bases, and then both alleles or neither."
    )


@functools.lru_cache(maxsize=1024)
def chromosome_name(code: str, autosomes: int) -> str:
    """The name of a chromosome. As in convertf, X and Y follow the autosomes, and 90 is MT."""
    digits = code.lower().removeprefix("chr")
    if not digits.isdecimal() or (number := int(digits)) <= autosomes:
        return code
    names = _OTHER_CHROMOSOMES | {autosomes + 1: "X", autosomes + 2: "Y"}
    if number not in names:
        raise ValueError(
            f"There is a chromosome {number}, but {autosomes + 1} and {autosomes + 2} are taken "
            "for X and Y. Set `autosomes` to the number that the species has."
        )
    return names[number]


def checksum(ids: Sequence[str], start: int = 0) -> int:
    """The hash of IDs that a packed file's header holds, continued from that of earlier ones."""
    texts = np.array([name.encode() for name in ids], dtype=bytes)
    own = np.zeros(len(ids), dtype=np.uint32)
    for byte in texts.view(np.uint8).reshape(len(ids), texts.itemsize).T:
        own = np.where(byte > 0, own * np.uint32(23) + byte, own)
    return functools.reduce(lambda total, x: (total * 17 ^ x) & 0xFFFFFFFF, own.tolist(), start)
