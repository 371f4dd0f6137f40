"""Parsing text that is delimited by commas, semicolons, tabs, bars or white space.

The delimiter and the header are detected from the first rows. Irregular lines are split and checked
here, one by one, and then pandas parses all the data.
"""

import itertools
import re
from collections.abc import Collection

import numpy as np
from jaxtyping import Bool

from ...options.of_tables import Dialect
from ..cells import MISSING, decimal_marks, is_number, to_number, usual_mark, without_unit
from .grid import Grid
from .lines import Offsets, RowShape, collapse_spaces, scan_lines
from .parsing import Body
from .rows import HEADER_ROWS, Row, data_rows, find_header, needed_cells, preamble, require_size
from .splitting import lines_from, split_rows

MAX_LINES = 5_000_000

# In order of trust: a comma or a space may also stand inside a number or a name.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_BLOCK_CELLS, _LEAST_BLOCK_ROWS = 2**19, 2**11


def text_grid(
    content: bytes, dialect: Dialect, expected: Collection[str], labels: Collection[str]
) -> Grid:
    """The table in UTF-8 text. Plain names in `expected` help to tell its header from a title.

    Columns with a plain name in `labels` are read as text at once, which spares a second pass.
    """
    content, delimiter = _with_delimiter(content, dialect, expected)
    first = _first_rows(content, delimiter, dialect.header)
    header = find_header(first, expected, dialect.header)
    top = header.number if header else 0
    sample = [row for row in first if row.number > top and not row.is_comment]
    if header and _has_row_names(content, sample, header):
        header = Row(header.number, ["", *header.cells])
    width = max((len(row.cells) for row in sample if not row.is_caption), default=1)
    names = header.cells if header else [""] * width
    starts, plain = scan_lines(content, RowShape(delimiter, needed_cells(names), len(names), names))
    plain[:top] = False
    rows = _irregular_rows(content, delimiter, starts, plain)
    names, rows, notes = data_rows(rows, header)
    body, lines = _body(content, delimiter, starts, plain, rows, len(names))
    grid = Grid(names, lines, notes, {}, body.texts, preamble=preamble(first, header))
    return _fill_grid(body, grid, sample, dialect, content, labels)


def _with_delimiter(
    content: bytes, dialect: Dialect, expected: Collection[str]
) -> tuple[bytes, str]:
    """The text, ending in a newline, and its delimiter, which is made a single byte."""
    if np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")) > MAX_LINES:
        raise ValueError(f"The table has over {MAX_LINES:,} lines, the limit. Split it up.")
    content, given = content if content.endswith(b"\n") else content + b"\n", dialect.delimiter
    hint = next(lines_from(content))  # Excel's own.
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', hint, re.IGNORECASE):
        given, content = given or declared[1], content[content.index(b"\n") :]
    delimiter = (
        _check_delimiter(given) if given else _detect_delimiter(content, dialect.header, expected)
    )
    if not delimiter.isascii():
        return content.replace(delimiter.encode(), b"\x01"), "\x01"
    return collapse_spaces(content) if delimiter == " " else content, delimiter


def _check_delimiter(delimiter: str) -> str:
    character = _NAMED.get(delimiter.lower(), delimiter)
    if len(character) != 1 or character in '"\n\r.-' or character.isalnum():
        raise ValueError(f"delimiter is {delimiter!r}. Give 'tab', 'space' or a mark such as ';'.")
    return character


def _detect_delimiter(content: bytes, header: int | None, expected: Collection[str]) -> str:
    """The first of `_DELIMITERS` that fits most rows, preferring one that gives a known header."""
    # Passing over delimiters that split nothing takes two fifths off reading a table of 170 rows.
    # Any white space counts as a space, so that one is always tried.
    present = [d for d in _DELIMITERS if d == " " or d.encode() in content]
    trials = {d: _try_delimiter(content, d, header, expected) for d in present}
    most = max(count for _, count in trials.values())
    fitting = [d for d, (_, count) in trials.items() if count > most / 2]
    if not fitting:  # The likeliest delimiter then gives the most useful message.
        start = "".join(itertools.islice(lines_from(content), HEADER_ROWS))
        return max(_DELIMITERS, key=start.count)
    return max(fitting, key=lambda delimiter: trials[delimiter][0])


def _try_delimiter(
    content: bytes, delimiter: str, header: int | None, expected: Collection[str]
) -> tuple[bool, int]:
    """Whether the delimiter gives a known header, and how many of the first rows it fits."""
    try:
        rows = _first_rows(content, delimiter, None)
        if all(len(row.cells) == 1 for row in rows):
            return False, 0
        names = find_header(rows, expected, header)
    except ValueError:
        return False, 0
    data = [row for row in rows if len(row.cells) > 1 and not row.is_comment and row != names]
    data = [row for row in data if any(map(is_number, row.cells))]
    if data and (delimiter == " " or names is None):
        width = len((names or data[-1]).cells)
        data = [row for row in data if len(row.cells) - width in (0, 1)]
    return names is not None and any(without_unit(c) in expected for c in names.cells), len(data)


def _first_rows(content: bytes, delimiter: str, header: int | None) -> list[Row]:
    """The first rows that are not empty, counted from the header's line if that is given."""
    rows = (row for row, _ in split_rows(lines_from(content), delimiter) if any(row.cells))
    return list(itertools.islice(rows, HEADER_ROWS + min(max(header or 0, 0), MAX_LINES)))


def _has_row_names(content: bytes, rows: list[Row], header: Row) -> bool:
    """Whether R's write.table put a quoted name, with no header, in front of each row."""
    lines = list(itertools.islice(lines_from(content), (rows or [header])[-1].number))
    return lines[header.number - 1].startswith('"') and all(
        len(row.cells) == len(header.cells) + 1
        and row.cells[-1]
        and lines[row.number - 1].startswith('"')
        for row in rows
    )


def _irregular_rows(
    content: bytes, delimiter: str, starts: Offsets, plain: Bool[np.ndarray, " lines"]
) -> list[Row]:
    """Split the rows that may not be data, and mark their lines as not `plain`.

    They are the irregular lines, and the rows at either end, which may be titles or footnotes.
    """

    def split(line: int) -> tuple[Row, int]:
        row, last = next(split_rows(lines_from(content, starts[line]), delimiter, line + 1))
        plain[line:last] = False
        return row, last

    rows, done = [], 0
    odd = np.flatnonzero(~plain)
    for line in odd[starts[odd + 1] - starts[odd] > 1].tolist():
        if line >= done:
            row, done = split(line)
            rows.append(row)
    for lines in (range(plain.size), reversed(range(plain.size))):
        for line in filter(plain.__getitem__, lines):
            rows.append(split(line)[0])
            if not rows[-1].is_caption:
                break
    return sorted(row for row in rows if any(row.cells))


def _body(
    content: bytes,
    delimiter: str,
    starts: Offsets,
    plain: Bool[np.ndarray, " lines"],
    rows: list[Row],
    width: int,
) -> tuple[Body, Offsets]:
    """The `plain` lines and the other data `rows` in the file's order, and their line numbers."""
    written = {row.number - 1: _encode_row(row, delimiter) for row in rows}
    kept = plain.copy()
    kept[list(written)] = True
    lines = np.arange(1, kept.size + 1, dtype=np.int32)[kept]
    require_size(lines.size * width)
    blocks, whole = [], memoryview(content)
    step = max(_BLOCK_CELLS // width, _LEAST_BLOCK_ROWS)
    for first in range(0, plain.size, step):
        pieces, start, last = [], starts[first], min(first + step, plain.size)
        for line in (first + np.flatnonzero(~plain[first:last])).tolist():
            pieces += [whole[start : starts[line]], written.get(line, b"")]
            start = starts[line + 1]
        rest = whole[start : starts[last]]
        blocks.append(b"".join([*pieces, rest]) if pieces else rest)
    return Body([block for block in blocks if block], delimiter, width, lines.size), lines


def _encode_row(row: Row, delimiter: str) -> bytes:
    quoted = ('"' + cell.replace('"', '""') + '"' for cell in row.cells)
    return (delimiter.join(quoted) + "\n").encode()


def _fill_grid(
    body: Body,
    grid: Grid,
    sample: list[Row],
    dialect: Dialect,
    content: bytes,
    labels: Collection[str],
) -> Grid:
    """Fill the grid with its cells. The first rows, `sample`, show which columns are numeric."""
    sample = [row for row in sample if row.number in grid.lines[:HEADER_ROWS]]
    cells = [{x for row in sample for x in row.cells[i : i + 1]} for i in range(body.width)]
    proven = [decimal_marks(column) for column in cells]
    marks, usual = set().union(*proven), usual_mark(body.delimiter)
    mark = dialect.decimal or (min(marks) if len(marks) == 1 else usual)
    missing = MISSING | {text.strip().casefold() for text in dialect.missing}
    numeric = {
        i
        for i, column in enumerate(cells)
        if all(x.casefold() in missing or to_number(x, mark) is not None for x in column)
        and without_unit(grid.names[i]) not in labels
    }
    # pandas reads 1.234 as a decimal, though its point may separate thousands.
    is_certain = dialect.decimal or (mark, body.delimiter) == (".", ",")
    is_certain = is_certain or (marks <= {mark} == {usual} and _other_mark(mark) not in content)
    numeric = {i for i in numeric if is_certain or proven[i] == {mark}}
    grid.floats, grid.texts = body.parse(numeric, mark, missing)
    grid.delimiter = body.delimiter
    return grid


def _other_mark(mark: str) -> bytes:
    return b"," if mark == "." else b"."
