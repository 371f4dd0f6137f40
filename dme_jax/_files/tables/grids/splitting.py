"""Splitting single rows into cells, to find how a table was saved and what is wrong with it."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

from ..cells import is_number
from .rows import Row, require_size


def lines_from(content: bytes, offset: int = 0) -> Iterator[str]:
    """The lines of UTF-8 text, from the one that starts at this byte."""
    stream = io.BytesIO(content)
    stream.seek(offset)
    return (line.decode().removesuffix("\n") for line in stream)


def split_rows(lines: Iterator[str], delimiter: str, first: int = 1) -> Iterator[tuple[Row, int]]:
    """Each row, even an empty one, and its last line. The lines are numbered from `first`."""
    reader = csv.reader(
        (_normalise(line, delimiter) for line in lines), delimiter=delimiter, skipinitialspace=True
    )
    number, count = first, 0
    try:
        for cells in reader:
            count += len(cells)
            require_size(count)
            last = first + reader.line_num - 1
            if last > number:
                _require_closed_quotes(number, cells, delimiter)
            yield Row(number, [cell.strip() for cell in cells]), last
            number = last + 1
    except csv.Error as error:
        raise ValueError(f"Line {number} cannot be split ({error}). Check its quotes.") from None


def _normalise(line: str, delimiter: str) -> str:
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
