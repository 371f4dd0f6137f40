"""Parsing a cell's text: names, numbers with either decimal mark, and missing values."""

import re
import unicodedata
from collections.abc import Iterable

MISSING = frozenset({"", ".", "-", "–", "—", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"})


def _number_pattern(mark: str, groups: str) -> re.Pattern[str]:
    """A pattern for numbers with this decimal mark, and any of `groups` between thousands."""
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groups} \xa0\u202f\u2009'’][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    return re.compile(rf"[-+−]?(?:{digits}(?:[eE][-+−]?[0-9]+)?|(?i:inf))", re.ASCII)


_NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(f"{other} \xa0\u202f\u2009'’"))
    for mark, other in (".,", ",.")
}
# P1 and P2 are left out, since they are the two parents of a cross, or else passages.
GENERATION = r"(?:f|g|gen|generation)[ ._-]?[0-9]+|p0?|parents?|parental|founders?|base"
_AMBIGUOUS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")

_SUMMARY = r"(?:{})\s*(?:[:.]|\(.*\))?"
# The labels of summary rows. A total always is one, but the others may also be names of lines.
TOTAL = re.compile(_SUMMARY.format(r"(?:grand|sub)?[\s_-]*totals?"), re.IGNORECASE)
AVERAGE = re.compile(_SUMMARY.format("sum|means?|average|avg|overall|pooled"), re.IGNORECASE)
STATISTIC = re.compile(_SUMMARY.format("all|median|min|max|sd|sem?|n|count"), re.IGNORECASE)


def plain_name(name: str) -> str:
    """A name without its case, spacing or punctuation."""
    return "".join(c for c in unicodedata.normalize("NFKC", name).casefold() if c.isalnum())


def without_unit(name: str) -> str:
    """The plain name of a header such as `Time (years)`, less the part in brackets."""
    return plain_name(re.split(r"[(\[]", name)[0])


def to_number(cell: str, mark: str = ".") -> float | None:
    """The cell's number, read with this decimal mark, or None."""
    return (
        float(cell.translate(_TO_PYTHON[mark])) if _NUMBER_PATTERNS[mark].fullmatch(cell) else None
    )


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark, or a percentage."""
    return any(pattern.fullmatch(without_percent(cell)) for pattern in _NUMBER_PATTERNS.values())


def without_percent(cell: str) -> str:
    """The 45 of 45%. Any other cell stays as it is."""
    return cell[:-1].rstrip() or cell if cell.endswith("%") else cell


def as_generation(cell: str) -> str:
    """The number of a generation that is called P, F2, G2 or Gen 2. Any other cell stays."""
    match = re.fullmatch(GENERATION, cell, re.IGNORECASE)
    return (re.sub("[^0-9]", "", cell) or "0") if match else cell


def is_word(cell: str) -> bool:
    """Whether the cell is neither a number nor missing."""
    return cell.casefold() not in MISSING and not is_number(cell)


def is_ambiguous(cell: str) -> bool:
    """Whether the cell is like 1,234, whose mark may separate decimals or thousands."""
    return _AMBIGUOUS.fullmatch(cell) is not None


def usual_mark(delimiter: str | None) -> str:
    """The default decimal mark for a delimiter."""
    return "," if delimiter == ";" else "."


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of the cells that are not ambiguous."""
    marks = set()
    for cell in cells:
        if "," in cell or "." in cell:
            digits = without_percent(cell)
            fitting = [
                mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(digits)
            ]
            marks.update(fitting if len(fitting) == 1 else ())
    return marks
