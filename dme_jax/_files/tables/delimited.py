"""Splitting text into cells, at commas, semicolons, tabs, bars or white space."""

import csv
import itertools
import re
from collections.abc import Collection, Iterator

from .cells import is_number, without_unit
from .rows import SEARCHED, Grid, Row, find_header, require_size, to_grid

MAX_LINES = 5_000_000

# In order of trust: a comma or a space may also stand inside a number or a name.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def split_text(
    text: str, delimiter: str | None, header: int | None, expected: Collection[str]
) -> Grid:
    """The table in `text`. Plain names in `expected` help to tell its header from a title."""
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"The table has over {MAX_LINES:,} lines, the limit. Split it up.")
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):  # Excel's own hint.
        delimiter, lines[0] = delimiter or declared[1], ""
    delimiter = _checked(delimiter) if delimiter else _detect(lines, header, expected)
    require_size(text.count(delimiter) if delimiter != " " else 0)
    rows = list(_rows(lines, delimiter))
    names = find_header(rows, expected, header)
    if names and _has_row_names(lines, rows, names):
        names = Row(names.number, ["", *names.cells])
    grid = to_grid(rows, names)
    grid.delimiter = delimiter
    return grid


def _checked(delimiter: str) -> str:
    character = _NAMED.get(delimiter.lower(), delimiter)
    if len(character) != 1 or character in '"\n\r.-' or character.isalnum():
        raise ValueError(f"delimiter is {delimiter!r}. Give 'tab', 'space' or a mark such as ';'.")
    return character


def _detect(lines: list[str], header: int | None, expected: Collection[str]) -> str:
    """The most trusted delimiter that fits most rows, and gives a familiar header if any does."""
    trials = {delimiter: _trial(lines, delimiter, header, expected) for delimiter in _DELIMITERS}
    most = max(count for _, count in trials.values())
    fitting = [d for d, (_, count) in trials.items() if count > most / 2]
    if not fitting:  # The likeliest delimiter then gives the most telling message.
        start = "".join(lines[:SEARCHED])
        return max(_DELIMITERS, key=start.count)
    return max(fitting, key=lambda delimiter: trials[delimiter][0])


def _trial(
    lines: list[str], delimiter: str, header: int | None, expected: Collection[str]
) -> tuple[bool, int]:
    """Whether the delimiter gives a familiar header, and how many of the first rows it fits."""
    try:
        rows = list(itertools.islice(_rows(lines, delimiter), SEARCHED))
        names = find_header(rows, expected, header)
    except ValueError:
        return False, 0
    data = [row for row in rows if len(row.cells) > 1 and not row.is_comment and row != names]
    data = [row for row in data if any(map(is_number, row.cells))]
    if data and (delimiter == " " or names is None):
        width = len((names or data[-1]).cells)
        data = [row for row in data if len(row.cells) - width in (0, 1)]
    return names is not None and any(without_unit(c) in expected for c in names.cells), len(data)


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not empty."""
    reader = csv.reader(
        (_prepared(line, delimiter) for line in lines), delimiter=delimiter, skipinitialspace=True
    )
    number, count = 1, 0
    try:
        for cells in reader:
            count += len(cells)
            require_size(count)
            if reader.line_num > number:
                _require_closed_quotes(number, cells, delimiter)
            trimmed = [cell.strip() for cell in cells]
            if any(trimmed):
                yield Row(number, trimmed)
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {number} cannot be split ({error}). Check its quotes.") from None


def _prepared(line: str, delimiter: str) -> str:
    if line.lstrip().startswith("#") and line.count('"') % 2:
        line = line.replace('"', "")
    if delimiter == " ":
        # The no-break space keeps a comment's # from counting as a column.
        line = re.sub("^# ", "#\xa0", " ".join(line.split()))
    return line + "\n"


def _require_closed_quotes(number: int, cells: list[str], delimiter: str) -> None:
    """A quoted cell may span lines, but a stray quote must not swallow rows of data."""
    for line in itertools.chain.from_iterable(cell.split("\n")[1:] for cell in cells):
        parts = line.split() if delimiter == " " else line.split(delimiter)
        if len(parts) > 1 and any(is_number(part.strip()) for part in parts):
            raise ValueError(
                f"Line {number} opens a quote that takes in later rows, such as {line[:60]!r}. "
                "Close the quote, or remove it."
            )


def _has_row_names(lines: list[str], rows: list[Row], header: Row) -> bool:
    """Whether R's write.table put a quoted name, with no header, in front of each row."""
    return lines[header.number - 1].startswith('"') and all(
        len(row.cells) == len(header.cells) + 1
        and row.cells[-1]
        and lines[row.number - 1].startswith('"')
        for row in rows
        if row.number > header.number and not row.is_comment
    )
