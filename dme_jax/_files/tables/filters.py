"""Dropping a table's summary rows, and the rows that fail `where`, which is never executed."""

import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..text import error_context, first_few, note_and_warn
from .cells import (
    AVERAGE,
    MISSING,
    STATISTIC,
    TOTAL,
    as_generation,
    is_number,
    to_number,
    without_percent,
)
from .grids.workbook import cell_text
from .table import Table

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONDITION = re.compile(r"([^<>=!]+)(<=|>=|==|!=|<|>|=)([^<>]*)")


def apply_filters(table: Table, where: Any, *, may_skip: bool = False) -> None:
    """Leave out the rows that fail a condition, and any totals at the foot, and note how many.

    With `may_skip`, a condition that no row meets is passed over, and is not an error.
    """
    conditions = _conditions(where)
    table.filter_values |= {value.casefold() for _, _, values in conditions for value in values}
    _leave_out_footer(table)
    for column, relation, values in conditions:
        shown = f"{column} {relation} {'|'.join(values)}"
        with error_context(f"where {shown!r}"):
            index = table.find(column)
            try:
                mask = _condition_mask(table, index, relation, values)
                if not mask.any():
                    raise _no_rows_error(table, index)
            except ValueError:
                if may_skip:
                    continue
                raise
        table.used[index] = None
        if not mask.all():
            table.notes.append(f"Left out {(~mask).sum():,} rows that fail {shown}.")
        table.keep(mask)


def is_condition(text: str) -> bool:
    return _CONDITION.fullmatch(text) is not None


def rows_meeting(table: Table, where: Any) -> np.ndarray:
    """A mask of the rows that meet all the conditions, as some must."""
    mask = np.ones(len(table.rows), dtype=bool)
    for column, relation, values in _conditions(where):
        table.used[index := table.find(column)] = None
        mask &= _condition_mask(table, index, relation, values)
        if not mask.any():
            raise _no_rows_error(table, index)
    return mask


def leave_out_totals(table: Table, time: int | None, labels: Mapping[str, list[int]]) -> None:
    """Leave out the rows whose time or label shows that they sum up others."""
    if time is not None:
        _leave_out(table, time, _is_summary)
    for role, columns in labels.items():
        for column in columns:
            _leave_out(table, column, TOTAL.fullmatch)
            if role in ("replicate", "individual"):
                _leave_out(table, column, AVERAGE.fullmatch)
            elif names := _summary_labels(table, column, AVERAGE.fullmatch):
                note_and_warn(
                    table.notes,
                    f"{first_few(names)} is read as a {role}, but may only sum up the others.",
                    f"If it does, set where='{table.label(column)} != {names[0]}'.",
                )


def _is_summary(cell: str) -> bool:
    return any(kind.fullmatch(cell) for kind in (TOTAL, AVERAGE, STATISTIC))


def _leave_out_footer(table: Table) -> None:
    """Drop summary rows at the foot of the table, by their first cell.

    Below numbers, a word such as Mean marks a summary. Below names it may be another name, so only
    a total is dropped.
    """
    if not _is_summary(last := table.last_cell(0)):
        return
    is_total = TOTAL.fullmatch(last) or last.casefold() == "sum"
    others = [cell for cell in table.distinct_cells(0) if not _is_summary(cell)]
    if others and all(is_number(as_generation(cell)) for cell in others):
        _leave_out(table, 0, _is_summary)
    elif is_total and table.text_column(0).where(last.__eq__).sum() == 1:
        _leave_out(table, 0, last.__eq__)


def _summary_labels(table: Table, column: int, test: Callable[[str], object]) -> list[str]:
    """The distinct cells that pass `test` and that `where` does not name.

    There are none if all cells would be.
    """
    cells = table.distinct_cells(column)
    found = [cell for cell in filter(test, cells) if cell.casefold() not in table.filter_values]
    return found if len(found) < len(cells) else []


def _leave_out(table: Table, column: int, test: Callable[[str], object]) -> None:
    if names := _summary_labels(table, column, test):
        rows = table.text_column(column).where(names.__contains__)
        first, more = table.place(int(np.argmax(rows))).lower(), rows.sum() - 1
        note_and_warn(
            table.notes,
            f"Left out {first}{f' and {more:,} more' if more else ''} as a summary of other rows: "
            f"{table.label(column)} is {first_few(names)}.",
            "If such a row is data, rename it, or ask for it with `where`.",
        )
        table.keep(~rows)


def _conditions(where: Any) -> list[tuple[Any, str, list[str]]]:
    if isinstance(where, Mapping):
        listed = {c: v if isinstance(v, list | tuple) else [v] for c, v in where.items()}
        return [(column, "=", [cell_text(v) for v in values]) for column, values in listed.items()]
    conditions = []
    for text in where if isinstance(where, list | tuple) else [where] * (where is not None):
        match = _CONDITION.fullmatch(text) if isinstance(text, str) else None
        if match is None or "=" in match[3][1:]:
            raise ValueError(
                f"where is {text!r}. Give a column, one of = != < <= > >=, and a value, such as "
                "'GEN <= 80' or 'line = high|low'. Give several conditions as a list."
            )
        values = [value.strip().strip("'\"") for value in match[3].split("|")]
        conditions.append((match[1].strip(), match[2], values))
    return conditions


def _condition_mask(table: Table, column: int, relation: str, values: list[str]) -> np.ndarray:
    """Which rows meet one condition."""
    if relation in _ORDERS:
        bare = without_percent if values[0].endswith("%") else as_generation
        bound = to_number(bare(values[0])) if len(values) == 1 and "," not in values[0] else None
        if bound is None:
            raise ValueError(f"{relation} needs one number. Write it like 80 or 4.5.")
        return _ORDERS[relation](table.numbers(column, bare), bound)
    equal = np.zeros(len(table.rows), dtype=bool)
    for value in values:
        found = _equals(table, column, value, values)
        if not found.any() and relation != "!=":
            raise _no_rows_error(table, column)
        equal |= found
    return ~equal if relation == "!=" else equal


def _equals(table: Table, column: int, value: str, listed: list[str]) -> np.ndarray:
    if value.casefold() in MISSING:
        return table.text_column(column).where(operator.not_)
    if to_number(value) is not None and all(
        is_number(x) and "%" not in x for x in table.distinct_cells(column)
    ):
        return table.numbers(column) == to_number(value)
    cells = table.text_column(column)
    spellings = sorted(text for text in cells.texts if text.casefold() == value.casefold())
    if len(spellings) > 1 and not set(spellings) <= set(listed):
        raise ValueError(
            f"The column has {' and '.join(map(repr, spellings))}, which differ only in case. "
            "Spell them alike, or rename one."
        )
    return cells.where(spellings.__contains__)


def _no_rows_error(table: Table, column: int) -> ValueError:
    seen = list(dict.fromkeys(table.text(column)))
    return ValueError(
        f"No row has such a value. Choose from what the column holds: {', '.join(seen[:12])}"
        f"{', ...' if seen[12:] else '.'}"
    )
