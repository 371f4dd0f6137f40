"""A table from any source, with its columns found by name or position and read as numbers."""

import copy
import dataclasses
import functools
import numbers as abstract
import os
import re
import unicodedata
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..._errors import unknown_name
from ..._model.numbers import Domain
from ..options.of_tables import Dialect
from ..text import MEGABYTE, as_utf8, is_code_page, note_and_warn, read_bytes
from ..writing import unescape_formula
from . import cells
from .grids.delimited import text_grid
from .grids.frames import frame_grid
from .grids.grid import Grid, TextColumn
from .grids.rows import needed_cells
from .grids.workbook import is_workbook, sheet_grid

MAX_BYTES = 100 * MEGABYTE

_LONGEST_LABEL, _SHORTENED = 60, 40  # Characters.


def name_of(source: Any) -> str:
    """What to call a table's source in a message."""
    return str(source) if isinstance(source, str | os.PathLike) else ""


def load_table(
    source: Any, dialect: Dialect, expected: Collection[str], labels: Collection[str] = ()
) -> "Table":
    """The table in a file or a DataFrame.

    `expected` holds plain names likely in its header, and `labels` those of columns of names.
    """
    if hasattr(source, "itertuples"):
        return Table(frame_grid(source), dataclasses.replace(dialect, header=0), expected, "Row")
    content = read_bytes(source, MAX_BYTES)
    if is_workbook(content):
        grid = sheet_grid(content, dialect.sheet, dialect.header, expected)
        return Table(grid, dialect, expected, "Row")
    if dialect.sheet is not None:
        raise ValueError(f"sheet is {dialect.sheet!r}, but this is not a workbook. Leave it out.")
    is_guessed = dialect.encoding is None and is_code_page(content)
    content = as_utf8(content, dialect.encoding)
    grid = text_grid(content, dialect, expected, labels)
    if is_guessed:
        grid.notes.append("The text is read as Windows-1252. If names look wrong, set encoding.")
    return Table(grid, dialect, expected, "Line")


class Table:
    """Named columns of text. Methods give the rows that filters have kept.

    A column is given by its index from 0. `rows` holds each row's line in the file, `used` the
    columns that have a role, and `notes` what has been left out so far.
    """

    def __init__(self, grid: Grid, dialect: Dialect, expected: Collection[str], unit: str) -> None:
        self.names = [unescape_formula(name) for name in grid.names]
        self.notes, self.rows, self.preamble = grid.notes, grid.lines, grid.preamble
        self._kept: np.ndarray | None = None
        self._text_columns: dict[int, TextColumn] = {}  # Of all rows, so that copies can share it.
        self.used: dict[int, None] = {}
        self.filter_values = frozenset[
            str
        ]()  # The values that filters ask for or against, in lower case.
        self._grid, self._dialect, self._unit = grid, dialect, unit
        self._is_header_sure = dialect.header is not None or bool(self.columns_named(expected))
        self._missing = cells.MISSING | {mark.strip().casefold() for mark in dialect.missing}
        self._missing_numbers = [x for x in map(cells.to_number, dialect.missing) if x is not None]

    def copy(self) -> "Table":
        """A table that can be read and filtered without changing this one."""
        other_table = copy.copy(self)
        other_table.notes, other_table.used = list(self.notes), dict(self.used)
        return other_table

    def keep(self, mask: Bool[np.ndarray, " rows"]) -> None:
        """Leave out the rows where `mask` is false."""
        if not np.all(mask):
            kept = np.flatnonzero(mask)
            self._kept = kept if self._kept is None else self._kept[kept]
            self.rows = self.rows[kept]

    def place(self, row: int, column: int | None = None) -> str:
        """Where a row or a cell is, for a message."""
        line = f"{self._unit} {self.rows[row]}"
        return line if column is None else f"{line}, column {self.label(column)}"

    def label(self, column: int) -> str:
        """The text that `find` takes for this column."""
        name = self.names[column]
        if not name:
            return f"#{column + 1}"
        same_name = [i for i, other in enumerate(self.names) if other == name]
        if len(name) > _LONGEST_LABEL:  # Some tables explain each column in its header.
            short = name[: _SHORTENED + 1].rpartition(" ")[0].split(" (")[0].split(" [")[0] + "..."
            if self._columns_beginning(short) == [column]:
                return short
        return name if len(same_name) == 1 else f"{name}#{same_name.index(column) + 1}"

    def labels(self, columns: Collection[int] | None = None, most: int = 24) -> str:
        """The labels of some columns, or of all, as one phrase."""
        chosen = list(range(len(self.names)) if columns is None else columns)
        more = f" and {len(chosen) - most} more" if len(chosen) > most else ""
        return ", ".join(self.label(column) for column in chosen[:most]) + more

    def columns_named(self, names: Collection[str]) -> list[int]:
        """The columns with one of these plain names, ignoring any unit in brackets."""
        return [i for i, name in enumerate(self.names) if cells.without_unit(name) in names]

    def only_column(self, names: Collection[str], option: str) -> int | None:
        """The column with one of these plain names, if there is one. Several are an error."""
        found = self.columns_named(names)
        if len(found) > 1:
            raise ValueError(
                f"The columns {self.labels(found)} could each be `{option}`. "
                f"Choose one with that option, such as {option}={self.label(found[0])!r}."
            )
        return found[0] if found else None

    def columns_matching(self, name: str) -> list[int]:
        """The columns of this name: exactly, or else apart from case, spacing and units."""
        if name not in self.names and (found := self._columns_beginning(name)):
            return found
        for form in (str.strip, str.casefold, cells.plain_name):
            found = [i for i, other in enumerate(self.names) if form(other) == form(name) != ""]
            if found:
                return found
        return self.columns_named({cells.plain_name(name)} - {""})

    def _columns_beginning(self, name: str) -> list[int]:
        """For a name that ends in three dots, the columns whose names begin with the rest."""
        start = cells.plain_name(name) if name.endswith("...") else ""
        return [
            i for i, x in enumerate(self.names) if start and cells.plain_name(x).startswith(start)
        ]

    def find(self, choice: Any) -> int:
        """The column for a name, a position from 1, or `name#2` for the second of that name."""
        column = self._locate(choice)
        if not self._is_header_sure and cells.is_number(self.names[column]):
            raise ValueError(
                f"Column {choice!r} is headed {self.names[column]!r}, which may be data. Set "
                "`header` to 0 if the table has no header, or else to the header's line."
            )
        if not isinstance(choice, str) and str(choice) in set(self.names) - {self.names[column]}:
            raise ValueError(
                f"{choice} is one column's position and another's name. Write '#{choice}' for the "
                f"position, or '{choice}', in quotes, for the name."
            )
        return column

    def _locate(self, choice: Any) -> int:
        if isinstance(choice, bool) or not isinstance(choice, str | abstract.Integral):
            raise ValueError(f"{choice!r} is not a column. Give a name, or a position from 1.")
        if not isinstance(choice, str):
            return self._at(int(choice), range(len(self.names)), choice)
        numbered = re.fullmatch(r"(?:(.*)#)?([0-9]{1,9})", choice.strip())
        if numbered and choice.strip() not in self.names:
            among = self.columns_matching(numbered[1]) if numbered[1] else range(len(self.names))
            return self._at(int(numbered[2]), among, choice)
        found = self.columns_matching(choice)
        if len(found) > 1:
            raise ValueError(
                f"{len(found)} columns are called {choice!r}. Choose one of {self.labels(found)}, "
                f"or give its position: {' or '.join(str(i + 1) for i in found[:9])}."
            )
        if not found:
            raise unknown_name("column", choice, map(self.label, range(len(self.names))[:200]))
        return found[0]

    def _at(self, position: int, among: Any, choice: Any) -> int:
        if not 1 <= position <= len(among):
            raise ValueError(
                f"There is no column {choice!r}. Count from 1, or choose from: {self.labels()}."
            )
        return among[position - 1]

    def text_column(self, column: int) -> TextColumn:
        """The column's cells, with "" for a missing one."""
        if column not in self._text_columns:
            self._text_columns[column] = self._grid.text(column).map(self._clean)
        return (
            self._text_columns[column]
            if self._kept is None
            else self._text_columns[column].take(self._kept)
        )

    def _clean(self, cell: str) -> str:
        text = unicodedata.normalize("NFC", unescape_formula(cell))
        return "" if text.casefold() in self._missing else text

    def raw_column(self, column: int) -> TextColumn:
        """The column's cells as the file has them, with its marks of a missing value."""
        cells = self._grid.text(column)
        return cells if self._kept is None else cells.take(self._kept)

    def explain_missing(self, row: int, column: int) -> str:
        """A sentence on why a cell that should hold a name counts as missing."""
        mark = self.raw_column(column).at(row)
        if not mark:
            return f"{self.place(row, column)} is empty."
        return (
            f"{self.place(row, column)} is {mark!r}, which marks a missing value. If that is a "
            "name, spell it in another way."
        )

    def text(self, column: int) -> list[str]:
        """The column's cells as a list, with "" for a missing one."""
        return self.text_column(column).tolist()

    def distinct_cells(self, column: int) -> list[str]:
        """The distinct cells of a column, or none if it is known to hold only numbers."""
        return (
            []
            if column in self._grid.floats
            else list(filter(None, self.text_column(column).texts))
        )

    def last_cell(self, column: int) -> str:
        """The column's last cell, or "" if it is known to hold only numbers."""
        last = -1 if self._kept is None else self._kept[-1]
        return "" if column in self._grid.floats else self._grid.text(column).at(last)

    def has_value(self, column: int) -> Bool[np.ndarray, " rows"]:
        """Which rows have a cell that is not missing."""
        if column in self._grid.floats:
            return ~np.isnan(self.numbers(column))
        return self.text_column(column).where(bool)

    def numbers(self, column: int, bare: Callable[[str], str] = str) -> Float[np.ndarray, " rows"]:
        """The column's numbers, with NaN for a missing one. `bare` takes a unit off a cell."""
        grid = self._grid
        if column in grid.floats:
            values = grid.floats[column]
            values = values.copy() if self._kept is None else values[self._kept]
        else:
            text = self.text_column(column)
            values = self._parse_numbers(column, text, bare)[text.codes]
        for number in self._missing_numbers:
            values[values == number] = np.nan
        return values

    def _parse_numbers(
        self, column: int, text: TextColumn, bare: Callable[[str], str]
    ) -> Float[np.ndarray, " texts"]:
        """Parse each distinct cell of a column that pandas could not read as numbers."""
        mark, grouped = self._decimal(column, bare)
        digits = [bare(cell) for cell in text.texts]
        values = [cells.to_number(cell, mark) if cell else np.nan for cell in digits]
        ambiguous = {x for x in digits if not grouped and mark not in x and cells.is_ambiguous(x)}
        faulty = [x in ambiguous or value is None for x, value in zip(digits, values, strict=True)]
        if not any(faulty):
            return np.array(values, dtype=float)
        row = int(np.argmax(np.array(faulty)[text.codes]))
        if bare(text.at(row)) in ambiguous:
            raise self._ambiguity_error(column, self.rows[row], bare(text.at(row)))
        raise ValueError(
            f"{self.place(row, column)} is {text.at(row)[:40]!r}, which is not a number with the "
            f"decimal mark {mark!r}. Correct it, list it in `missing`, or leave its row out with "
            "`where`."
        )

    def require(
        self, column: int, values: np.ndarray, domain: Domain, whole: bool = False, hint: str = ""
    ) -> None:
        """Raise for the first of the column's values that is present but not allowed."""
        above = values > domain.lower if domain.excludes_lower else values >= domain.lower
        allowed = above & (values <= domain.upper) & np.isfinite(values)
        if whole:
            allowed &= values == np.floor(values)
        for row in np.flatnonzero(~allowed & ~np.isnan(values))[:1]:
            raise ValueError(
                f"{self.place(row, column)} is {values[row]:g}, but must be {domain.rule}. "
                f"Correct it, or list it in `missing`.{hint}"
            )

    def warn_if_thousands(self, column: int, sizes: Float[np.ndarray, " rows"]) -> None:
        """Warn if sample sizes are fractional only because each is written like 1.200."""
        if self._dialect.decimal or not self._grid.delimiter or not (sizes > np.floor(sizes)).any():
            return
        marked = [cell for cell in self.text_column(column).texts if "." in cell or "," in cell]
        if marked and all(map(cells.is_ambiguous, marked)):
            found = (
                f"The size {marked[0]} in the column {self.label(column)} is read as a fraction."
            )
            other = "," if "." in marked[0] else "."
            note_and_warn(
                self.notes, found, f"If its mark parts thousands, set `decimal` to {other!r}."
            )

    def require_no_overflow(self, whole: bool = False) -> None:
        """Raise for unused numbers just past the last name, if a stray delimiter may explain them.

        `whole` says that the table holds counts, in which no decimal comma is expected.
        """
        past = needed_cells(self.names)
        if not self._grid.delimiter or past == len(self.names) or past in self.used:
            return
        extra = self.text_column(past)
        numeric = extra.where(cells.is_number)
        if not numeric.any():
            return
        for row in np.flatnonzero(numeric & self._may_have_shifted(past, whole))[:1]:
            raise ValueError(
                f"{self.place(row)} has {extra.at(row)!r} beyond the last named column, so its "
                "cells may have shifted, as they do at a decimal comma. Check its delimiters, or "
                "name that column."
            )
        found = f"Column {past + 1} has numbers but no name, and is not used."
        note_and_warn(self.notes, found, "Check that each name stands above its own column.")

    def _may_have_shifted(self, past: int, whole: bool) -> Bool[np.ndarray, " rows"]:
        """The rows that look as if they had a doubled delimiter, or a comma in a number."""
        shifted, is_full = np.zeros(len(self.rows), dtype=bool), self.has_value(past).all()
        for column in () if is_full else self.used:
            shifted |= ~self.has_value(column)
        if self._grid.delimiter != "," or self._dialect.decimal == ".":
            return shifted
        pointed = [i for i in range(past + 1) if self._has_points(i)]
        if not pointed:
            return shifted | (not (whole and is_full))
        for column in [] if is_full else [i for i in pointed if i < past]:
            is_whole = self.text_column(column).where(lambda cell: cell.lstrip("+-−").isdecimal())
            shifted |= is_whole & self.text_column(column + 1).where(str.isdecimal)
        return shifted

    def _has_points(self, column: int) -> bool:
        return any("." in cell and cells.is_number(cell) for cell in self._grid.text(column).texts)

    def _decimal(self, column: int, bare: Callable[[str], str]) -> tuple[str, bool]:
        """The column's decimal mark, and whether the other mark surely separates thousands."""
        if self._dialect.decimal:
            return self._dialect.decimal, True
        text = self._grid.text(column).map(bare)
        proven = cells.decimal_marks(text.texts)
        ambiguous = min(filter(cells.is_ambiguous, text.texts), default=None)
        if proven or not ambiguous:
            grouped = any("," in x and "." in x and cells.is_number(x) for x in text.texts)
            return "," if proven == {","} else ".", grouped
        mark, delimiter = ambiguous[-4], self._grid.delimiter
        if mark == "." and delimiter == ",":
            return mark, False
        if (self._decimal_marks or {cells.usual_mark(delimiter)}) != {mark}:
            raise self._ambiguity_error(column, self._grid.lines[text.first(ambiguous)], ambiguous)
        return mark, False

    @functools.cached_property
    def _decimal_marks(self) -> set[str]:
        columns = map(self._grid.text, range(len(self.names)))
        return cells.decimal_marks(cell for column in columns for cell in column.texts)

    def _ambiguity_error(self, column: int, line: int, text: str) -> ValueError:
        return ValueError(
            f"{self._unit} {line}, column {self.label(column)} is {text!r}, which may be "
            f"{text.replace(',', '.')} or {text[:-4]}{text[-3:]}. Set `decimal` to '.' or ','."
        )
