"""Atomic writes, and tables that are safe from formula injection."""

import contextlib
import io
import math
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .text import FilePath

if TYPE_CHECKING:
    import pandas as pd

_SEPARATORS = {"": ",", ".csv": ",", ".tsv": "\t", ".tab": "\t", ".txt": "\t"}
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384

# These start a formula, or in the case of # a comment, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*[=+\-@#\t\r]")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def escape_formula(cell: Any) -> Any:
    """Escape text that a spreadsheet would take for a formula, with a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unescape_formula(cell: str) -> str:
    """The inverse of `escape_formula`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


@contextlib.contextmanager
def atomic_write(path: FilePath) -> Iterator[Path]:
    """Write atomically: yield a temporary path, which replaces `path` if the block succeeds."""
    target = Path(os.path.expanduser(path))
    if os.path.isdir(target):
        raise ValueError(f"{path} is a folder. Give the name of a file to write.")
    try:
        if target.exists() and not target.is_file():  # A device or a pipe must not be replaced.
            yield target
        else:
            with _replace_on_success(Path(os.path.realpath(target)), target.suffix) as temporary:
                yield temporary
    except BrokenPipeError:
        raise
    except OSError as error:
        raise ValueError(
            f"{path} cannot be written ({error.strerror or error}). Check that its folder "
            "exists, that you may write there, and that no other program has it open."
        ) from error


@contextlib.contextmanager
def _replace_on_success(target: Path, suffix: str) -> Iterator[Path]:
    temporary = target.with_name(f".dme-{secrets.token_hex(8)}{suffix}")
    temporary.touch(exist_ok=False)
    try:
        yield temporary
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        # Windows refuses while a failed writer has it open, which must not hide that failure.
        with contextlib.suppress(OSError):
            temporary.unlink()


def is_same_file(first: FilePath, second: FilePath) -> bool:
    """Whether two paths lead to one place. On Windows and macOS they may differ in case."""
    try:
        return os.path.samefile(first, second)
    except OSError:
        paths = [os.path.realpath(path) for path in (first, second)]
        ignores_case = sys.platform in ("win32", "darwin")
        return len({path.casefold() if ignores_case else path for path in paths}) == 1


def require_writable(path: FilePath) -> None:
    """Raise if a file could not be written there. Call it before long work, to fail early."""
    target = Path(path).expanduser()
    if target.is_dir() or not os.access(target if target.exists() else target.parent, os.W_OK):
        raise ValueError(f"{path} cannot be written. Name a file in a folder that exists.")


def table_suffix(path: FilePath) -> str:
    """The checked suffix of a table's path. Call it before long work, to fail early."""
    suffix = Path(path).suffix.lower()
    if suffix not in (*_SEPARATORS, ".xlsx"):
        raise ValueError(f"{path} ends in {suffix}. End a table's name in .csv, .tsv or .xlsx.")
    return suffix


def write_table(frame: "pd.DataFrame", path: FilePath | None = None) -> None:
    """Write CSV, TSV or xlsx by the suffix of `path`, or CSV to standard output.

    The index is written too, unless it only numbers the rows.
    """
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index()
    if path is None:
        _write_text(frame, sys.stdout, ",")
        return
    suffix = table_suffix(path)
    with atomic_write(path) as temporary:
        if suffix == ".xlsx":
            _write_workbook(frame, temporary)
        else:
            _write_text(frame, temporary, _SEPARATORS[suffix])


def table_text(frame: "pd.DataFrame") -> str:
    """The table as CSV, without its index."""
    _write_text(frame, text := io.StringIO(), ",")
    return text.getvalue()


def _write_text(frame: "pd.DataFrame", target: Any, separator: str) -> None:
    safe = frame.rename(columns=escape_formula)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "iufb":
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(escape_formula))
    safe.to_csv(target, sep=separator, index=False, lineterminator="\n")


def _write_workbook(frame: "pd.DataFrame", path: Path) -> None:
    import openpyxl

    if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise ValueError(
            f"The table has {len(frame):,} rows and {frame.shape[1]:,} columns, more than a "
            "sheet holds. Write it as .csv."
        )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("table")
    values = frame.astype(object).where(frame.notna(), None)
    for row in (frame.columns, *values.itertuples(index=False)):
        sheet.append([_cell(sheet, value) for value in row])
    book.save(path)


def _cell(sheet: Any, value: Any) -> Any:
    from openpyxl.cell import WriteOnlyCell

    if value is None or (isinstance(value, int | float) and math.isfinite(value)):
        return value
    text = _NOT_IN_XML.sub(" ", str(value))
    cell = WriteOnlyCell(sheet, escape_formula(text) if text.startswith(("#", "'")) else text)
    cell.data_type = "s"  # Left alone, openpyxl makes a formula of text that begins with "=".
    return cell
