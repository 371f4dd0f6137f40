"""The rows of a sheet in an xlsx workbook."""

import contextlib
import io
import itertools
import warnings
import zipfile
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ...._errors import unknown_name
from ...text import MEGABYTE
from ..cells import is_number
from .grid import Grid, TextColumn, factorize
from .rows import HEADER_ROWS, Row, data_rows, find_header, preamble, require_size

MAX_UNPACKED = 200 * MEGABYTE


def is_workbook(start: bytes) -> bool:
    """Whether a file is a zip archive, as an xlsx file is, from its first bytes."""
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an old or locked Excel file. Save it as .xlsx, with no password.")
    return start.startswith(b"PK\x03\x04")


def sheet_grid(
    content: bytes, sheet: str | None, header: int | None, expected: Collection[str]
) -> Grid:
    """The table on a sheet. Plain names in `expected` help to tell its header from a title."""
    rows = _sheet_rows(content, sheet)
    top = find_header(rows, expected, header)
    above = preamble(rows, top)
    names, rows, notes = data_rows(rows, top)
    lines = np.array([row.number for row in rows])

    def texts(column: int) -> dict[int, TextColumn]:
        return {column: factorize([row.cells[column] for row in rows])}

    return Grid(names, lines, notes, {}, texts, preamble=above)


def _sheet_rows(content: bytes, sheet: str | None) -> list[Row]:
    """The rows that are not empty, all of one length, with each formula's saved value."""
    with (
        _open_workbook(content, values=True) as book,
        _open_workbook(content, values=False) as formulas,
    ):
        name = _choose_sheet(book, sheet)
        rows = list(_rows(book[name], formulas[name]))
    width = max((len(row.cells) for row in rows), default=0)
    require_size(width * len(rows))
    return [Row(row.number, row.cells + [""] * (width - len(row.cells))) for row in rows]


@contextlib.contextmanager
def _open_workbook(content: bytes, *, values: bool) -> Iterator[Any]:
    import openpyxl

    try:
        # zipfile never unpacks a member beyond the size that it declares.
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if sum(member.file_size for member in members) > MAX_UNPACKED:
            raise ValueError(
                f"The workbook unpacks to over {MAX_UNPACKED // MEGABYTE} MB, which is the limit. "
                "Save the sheet that you need as CSV."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and other things not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
            with contextlib.closing(book):
                yield book
    except ValueError:
        raise
    except Exception as error:  # openpyxl lets the errors of zip and XML parsers through.
        raise ValueError(
            f"This is not a readable xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from error


def _choose_sheet(book: Any, sheet: str | None) -> str:
    names = [worksheet.title for worksheet in book.worksheets]
    if sheet in names:
        return str(sheet)
    if sheet is not None:
        if sheet.isdecimal() and 1 <= int(sheet) <= len(names):
            return names[int(sheet) - 1]
        raise unknown_name("sheet", sheet, names)
    filled = [name for name in names if _holds_numbers(book[name])]
    if len(filled) > 1:
        raise ValueError(f"The sheets {', '.join(filled)} all hold data. Choose one with `sheet`.")
    return (filled or names)[0]


def _holds_numbers(sheet: Any) -> bool:
    sheet.reset_dimensions()
    rows = itertools.islice(sheet.iter_rows(values_only=True), HEADER_ROWS)
    return any(is_number(cell_text(value)) for row in rows for value in row if value is not None)


def _rows(values: Any, formulas: Any) -> Iterator[Row]:
    values.reset_dimensions()  # Some programs declare a wrong size, which would cut the sheet.
    formulas.reset_dimensions()
    count = 0
    for number, (cells, written) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        count += len(cells) + 1
        require_size(count)
        for cell, source in zip(cells, written, strict=True):
            if source.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise ValueError(
                    f"Cell {source.coordinate} is a formula with no saved value. Open the workbook "
                    "in a spreadsheet program and save it, or replace formulas by their values."
                )
        texts = [cell_text(cell.value) for cell in cells]
        if any(texts):
            yield Row(number, texts)


def cell_text(value: Any) -> str:
    """A cell's value as text. A float such as 1.234 gains a 0, so that it is not ambiguous."""
    if isinstance(value, float):
        text = repr(float(value)).removesuffix(".0")
        return f"{text}0" if text[-4:-3] == "." and text[-3:].isdecimal() else text
    return "" if value is None else str(value).strip()
