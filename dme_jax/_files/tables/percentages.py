"""Columns in percent. A proportion is divided by 100, and a trait keeps the percent as its unit."""

import re

from ..text import note_and_warn
from .cells import is_number, to_number
from .roles import ColumnRoles
from .table import Table

PROPORTIONS = ("frequency", "heterozygosity")

_TRAITS = ("trait", "trait_mean")
_DISPERSIONS = ("trait_mean_se", "standard_deviation", "variance")
_PERCENT_HEADER = re.compile(r"%|per[ _]?cent|pct", re.IGNORECASE)


def divisors(table: Table, roles: ColumnRoles, percent: bool | None) -> dict[int, float]:
    """The divisor, 100 or 1, of each column in percent.

    `percent` decides for those with no % sign.
    """
    columns = {
        role: list(dict.fromkeys(piece.column for pieces in choice.values() for piece in pieces))
        for role, choice in roles.values.items()
    }
    if percent and not columns.keys() & {*PROPORTIONS, "schedule"}:
        raise ValueError("`percent` is for `frequency` or `heterozygosity`. Leave it out.")
    found = _trait_divisors(table, columns)
    for role in columns.keys() & PROPORTIONS:
        found |= _proportion_divisors(table, columns[role], columns.get(f"{role}_se", []), percent)
    for column in _with_percent_signs(table, columns.get("schedule", [])):
        if percent is None:
            raise ValueError(
                f"The column {table.label(column)} is in percent. Set `percent` to true to read "
                "20% as 0.2, or to false to read it as 20."
            )
        found[column] = 100 if percent else 1
    if divided := [column for column, divisor in found.items() if divisor != 1]:
        table.notes.append(f"Read as percentages, and divided by 100: {table.labels(divided, 4)}.")
    return found


def _with_percent_signs(table: Table, columns: list[int]) -> list[int]:
    """The columns whose cells end in %. Only a 0 among them may lack that."""
    found = []
    for column in columns:
        words = table.distinct_cells(column)
        if signed := [cell for cell in words if cell.endswith("%") and is_number(cell)]:
            cells = table.text_column(column)
            bare = (x for x in words if is_number(x) and not x.endswith("%"))
            for cell in [x for x in bare if to_number(x.replace(",", ".")) != 0][:1]:
                raise ValueError(
                    f"{table.place(cells.first(signed[0]), column)} is {signed[0]!r}, but "
                    f"{table.place(cells.first(cell)).lower()} has {cell!r}. Write all of the "
                    "column with a % sign, or none of it."
                )
            found.append(column)
    return found


def _with_percent_headers(table: Table, columns: list[int]) -> list[int]:
    """The columns whose headers say that they are in percent."""
    return [column for column in columns if _PERCENT_HEADER.search(table.names[column])]


def _proportion_divisors(
    table: Table, values: list[int], errors: list[int], percent: bool | None
) -> dict[int, float]:
    signed = _with_percent_signs(table, [*values, *errors])
    if percent is not None:
        return dict.fromkeys([*values, *errors] if percent else signed, 100)
    headed = [column for column in _with_percent_headers(table, values) if column not in signed]
    # A spreadsheet shows 45% where it holds 0.45.
    if headed and not any((table.numbers(column) > 1).any() for column in headed):
        raise ValueError(
            f"The column {table.label(headed[0])} is headed as if in percent, but has no value "
            "above 1. Set `percent` to true if 0.5 means 0.5%, or to false if it means a half."
        )
    marked = [*signed, *headed, *_with_percent_headers(table, errors)]
    for column in [i for i in errors if i not in marked and not set(signed).isdisjoint(values)][:1]:
        raise ValueError(
            f"The column {table.label(values[0])} has % signs, but its errors in "
            f"{table.label(column)} have none. Set `percent` to true if they are out of 100 too, "
            "or to false if they are out of 1."
        )
    return dict.fromkeys([*marked, *(errors if headed else [])], 100)


def _trait_divisors(table: Table, columns: dict[str, list[int]]) -> dict[int, float]:
    values = [i for role in _TRAITS for i in columns.get(role, [])]
    dispersions = [i for role in _DISPERSIONS for i in columns.get(role, [])]
    signed = _with_percent_signs(table, values)
    if not signed and not _with_percent_headers(table, values):
        return {}  # An error in percent of the mean is then refused, as not being a number.
    alike = [
        i for i in _with_percent_signs(table, dispersions) if i not in columns.get("variance", [])
    ]
    kept = f"The trait is in percent, so {table.labels(signed, 4)} is not divided by 100."
    if signed and (others := [i for i in (*values, *dispersions) if i not in (*signed, *alike)]):
        note_and_warn(
            table.notes, kept, f"Check that {table.labels(others, 4)} is on that scale too."
        )
    elif signed:
        table.notes.append(kept)
    return dict.fromkeys([*signed, *alike], 1)
