"""Finding the header and the data among the rows of a file."""

import collections
from collections.abc import Collection
from typing import NamedTuple

from ..cells import is_number, is_word, without_unit

MAX_CELLS = 20_000_000

# The header is looked for in this many rows that are not empty.
HEADER_ROWS = 200


class Row(NamedTuple):
    """The trimmed cells of a row, and its line in the file, counted from 1."""

    number: int
    cells: list[str]

    @property
    def nonempty(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def is_comment(self) -> bool:
        """Whether the row starts with #, other than in a spreadsheet's error code."""
        first = self.cells[0]
        return first.startswith("#") and first != "#NA" and not first.startswith(_ERROR_CODES)

    @property
    def is_caption(self) -> bool:
        """Whether the row is a single cell of words, as a title or a footnote is."""
        return len(self.nonempty) == 1 and is_word(self.cells[0])


_ERROR_CODES = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!")


def require_size(cells: int) -> None:
    """Raise for a table with too many cells."""
    if cells > MAX_CELLS:
        raise ValueError(
            f"The table has more than {MAX_CELLS:,} cells, which is the limit. Keep only the "
            "rows and columns that you need. Sync and VCF files have no such limit."
        )


def find_header(rows: list[Row], expected: Collection[str], line: int | None) -> Row | None:
    """The row that names the columns: that on `line`, or else the likeliest above the data."""
    if line is not None:
        header = next((row for row in rows if row.number == line), None)
        if line and header is None:
            raise ValueError(f"header is {line}, but that line is empty. Count lines from 1.")
        return header and _uncomment(header)
    top = _down_to_data(rows[:HEADER_ROWS])

    def header_score(row: Row) -> tuple[bool, bool, int, int]:
        words = [without_unit(cell) for cell in row.nonempty if is_word(cell)]
        is_text = len(words) == len(row.nonempty)
        # Among numbers, a single letter is more likely a base or a label than a column's name.
        is_known = any(word in expected and (is_text or len(word) > 1) for word in words)
        fits = is_known and len(top[-1].cells) - len(row.cells) in (0, 1)
        return is_known, fits, len(words), row.number if is_text else -row.number

    least = min(2, max((len(row.cells) for row in top if not row.is_comment), default=2))
    named = [r for r in top if not r.is_comment and len(r.nonempty) >= least and header_score(r)[2]]
    header = max(named, key=header_score, default=None)
    if header is None or not header_score(header)[0]:
        comments = [_uncomment(row) for row in top if row.is_comment][-1:]
        for row in comments:
            if header_score(row)[0] and len(row.cells) == len(top[-1].cells):
                return row
    return header


def preamble(rows: list[Row], header: Row | None) -> list[str]:
    """The text of each row above the header."""
    top = header.number if header else 0
    return [" ".join(row.nonempty) for row in rows[:HEADER_ROWS] if row.number < top]


def _uncomment(row: Row) -> Row:
    return Row(row.number, [row.cells[0].lstrip("#").strip(), *row.cells[1:]])


def _down_to_data(rows: list[Row]) -> list[Row]:
    """The rows up to the first that must be data. The header is among them."""
    numeric = [r for r in rows if not r.is_comment and sum(map(is_number, r.cells)) > 1]
    widths = collections.Counter(len(row.cells) for row in numeric)
    first = next((r for r in numeric if widths[len(r.cells)] == max(widths.values())), None)
    return rows if first is None else rows[: rows.index(first) + 1]


def data_rows(rows: list[Row], header: Row | None) -> tuple[list[str], list[Row], list[str]]:
    """The column names, the rows of data, and a note on any titles, comments and footnotes."""
    below = [row for row in rows if header is None or row.number > header.number]
    repeats = header.cells if header else None
    body = [row for row in below if not row.is_comment and row.cells != repeats]
    while body and body[-1].is_caption and (header is None or len(header.nonempty) > 1):
        body.pop()
    if header is None:
        body = body[next((i for i, row in enumerate(body) if not row.is_caption), 0) :]
    names = header.cells if header else [""] * max((len(row.cells) for row in body), default=0)
    _require_plain_comments(below, body, len(names))
    if not body:
        found = f"the header {', '.join(header.nonempty[:12])}, but " if header else ""
        raise ValueError(f"The table has {found}no rows of data. Check that it is the right file.")
    require_size(len(body) * len(names))
    skipped = len(rows) - len(body) - (header is not None)
    notes = [f"Lines left out as titles or comments: {skipped:,}."] if skipped else []
    needed = needed_cells(names)
    return names, [_fit_to_width(row, needed, len(names)) for row in body], notes


def needed_cells(names: list[str]) -> int:
    """How many cells a row must have: it may stop short only of columns with no name."""
    return max((i + 1 for i, name in enumerate(names) if name), default=len(names))


def _require_plain_comments(rows: list[Row], body: list[Row], width: int) -> None:
    """Raise for a comment such as `#1,4.7` that may be data, where rows begin with names."""
    if body and not is_word(body[0].cells[0]):
        return
    for row in rows:
        glued = row.is_comment and row.cells[0][1:2].strip() not in ("", "#")
        if glued and len(row.cells) == width and any(map(is_number, row.cells)):
            raise ValueError(
                f"Line {row.number} begins with {row.cells[0]!r}, which may be a name or a "
                "comment. Put a space after the # of a comment, or take the # out of the name."
            )


def _fit_to_width(row: Row, needed: int, width: int) -> Row:
    """The row, padded or trimmed to `width`. Too few or too many cells are an error."""
    if len(row.cells) < needed or any(row.cells[width:]):
        raise ValueError(
            f"Line {row.number} has {len(row.cells)} cells, but the table has {width} columns: "
            f"{' | '.join(row.cells)[:80]!r}. Write NA for a missing value, quote a cell that "
            "holds the delimiter, and start a comment with #. Or set `delimiter` or `header`."
        )
    if len(row.cells) == width:
        return row
    return Row(row.number, (row.cells + [""] * width)[:width])
