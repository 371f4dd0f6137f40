"""Spectra in the text formats of dadi, which moments shares, and of polyDFE."""

import math
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ..._model.data.spectrum import Spectrum
from ..tables.cells import to_number
from ..text import MEGABYTE, FilePath, error_context, read_text
from .keys import ByKey, Key

MAX_BYTES = 200 * MEGABYTE

_SHAPE = re.compile(r"((?:[0-9]{1,7}\s+)*[0-9]{1,7})(?:\s+(unfolded|folded)\b(.*))?", re.IGNORECASE)

Lines = list[tuple[int, str]]


def _lines(text: str) -> Lines:
    """The lines that are neither empty nor comments, with their numbers."""
    lines = enumerate((line.strip() for line in text.split("\n")), 1)
    return [(number, line) for number, line in lines if line and not line.startswith("#")]


def detect_program(start: str) -> str | None:
    """ "dadi" or "polydfe", if a file that begins with this text is theirs."""
    first, second, *_ = [line.partition("#")[0].strip() for _, line in _lines(start)] + ["", ""]
    if not (header := _SHAPE.fullmatch(first)):
        return None
    sizes, cells = [*map(int, header[1].split())], len(second.split())
    if header[2] or (cells == math.prod(sizes) > len(sizes) and min(sizes) > 2):
        return "dadi"
    return "polydfe" if len(sizes) == 3 < cells and 0 <= cells - sizes[2] <= 2 else None


def _numbers(number: int, line: str) -> Float[np.ndarray, " cells"]:
    cells = line.partition("#")[0].split()
    values = [math.nan if cell.lower() == "nan" else to_number(cell) for cell in cells]
    for cell, value in zip(cells, values, strict=True):
        if value is None or "," in cell:
            raise ValueError(
                f"Line {number} has {cell[:40]!r}. Give numbers with a decimal point, and white "
                "space between them."
            )
    return np.array(values, dtype=float)


def read_dadi(path: FilePath, notes: list[str]) -> ByKey:
    """Each population's spectrum, as a class that is named after the file."""
    (number, first), *rows = _lines(read_text(path, MAX_BYTES)) or [(1, "")]
    if not (header := _SHAPE.fullmatch(first)):
        raise ValueError(
            f"Line {number} is {first[:60]!r}. A dadi file begins with each population's number of "
            'entries, as in: 21 unfolded "YRI".'
        )
    shape, is_folded = [*map(int, header[1].split())], (header[2] or "").lower() == "folded"
    size, parts = math.prod(shape), [_numbers(*row) for row in rows]
    if len(parts) not in (1, 2) or any(part.size != size for part in parts):
        found = " and ".join(f"{part.size:,}" for part in parts[:3]) or "no"
        raise ValueError(
            f"Line {number} calls for a line of {size:,} counts, and then a line of as many masks, "
            f"but {len(parts)} lines follow, with {found} numbers. Copy the file again."
        )
    counts, mask = parts[0], parts[1] if parts[1:] else np.zeros(size)
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(f"Line {rows[1][0]} should hold masks. Give 1 for a masked entry, else 0.")
    counts = np.where(mask, np.nan, counts).reshape(shape)
    if (counts < 0).any():
        raise ValueError(
            f"Line {rows[0][0]} has the count {np.nanmin(counts):g}, which is negative."
        )
    if is_folded:  # The masks above half of all the copies hide no sites.
        is_major = 2 * sum(np.indices(shape, sparse=True)) > sum(shape) - len(shape)
        if (counts[is_major] > 0).any():
            raise ValueError(
                f"Line {number} says folded, but {np.nansum(counts[is_major]):g} sites have over "
                "half of the copies. Write unfolded there, and set `folded` to fold them."
            )
        counts[is_major] = 0
    names = re.findall('"([^"]+)"', header[3] or "") or (header[3] or "").split()
    if len(set(names)) != len(shape):
        names = [f"population{i + 1}" * (len(shape) > 1) for i in range(len(shape))]
    if len(shape) > 1:
        notes.append(f"For each of {', '.join(names)}, the joint spectrum is summed over the rest.")
    site_class, spectra = Path(Path(path).name.removesuffix(".gz")).stem, {}
    for axis, name in enumerate(names):
        own = Spectrum(np.moveaxis(counts, axis, 0).reshape(shape[axis], -1).sum(axis=1))
        spectra[Key(site_class, name)] = own.fold() if is_folded else own
    return spectra


def read_polydfe(path: FilePath, notes: list[str]) -> ByKey:
    """The neutral and the selected spectrum, each summed over its fragments."""
    (number, first), *rows = _lines(read_text(path, MAX_BYTES)) or [(1, "")]
    sizes = first.partition("#")[0].split()
    if len(sizes) != 3 or not all(size.isdecimal() for size in sizes):
        raise ValueError(
            f"Line {number} is {first[:60]!r}. A polyDFE file begins with the numbers of neutral "
            "and of selected fragments, and of gene copies, as in: 1 1 20."
        )
    neutral, selected, copies = map(int, sizes)
    if len(rows) != neutral + selected or not rows:
        raise ValueError(
            f"Line {number} calls for {neutral} neutral and {selected} selected fragments, but "
            f"{len(rows)} lines follow. Give a line for each."
        )
    fragments = [_numbers(*row) for row in rows]
    for (number, _), fragment in zip(rows, fragments, strict=True):
        if fragment.size not in (copies, copies + 2):
            raise ValueError(
                f"Line {number} has {fragment.size} numbers. Give {copies - 1} counts and the "
                "number of sites, and then either two numbers for divergence or none."
            )
        if (fragment < 0).any():
            raise ValueError(f"Line {number} has {np.nanmin(fragment):g}, which is negative.")
    if any(fragment.size > copies for fragment in fragments):
        notes.append("The counts of divergence are not used.")
    if max(neutral, selected) > 1:
        notes.append(f"{neutral:,} neutral and {selected:,} selected fragments are added up.")
    spectra = {}
    for name, own in (("neutral", fragments[:neutral]), ("selected", fragments[neutral:])):
        if own:
            *counts, sites = np.sum([fragment[:copies] for fragment in own], axis=0)
            with error_context(name):
                spectra[Key(name)] = Spectrum([np.nan, *counts, np.nan], sites=sites)
    return spectra
