"""Reading a table's times, which may be numbers or names of generations, such as F2."""

import dataclasses
import re

import numpy as np
from jaxtyping import Float

from ..._model.data.observations import Labels
from ..._model.numbers import REAL
from ..clock import is_before_present, needs_generation_time, time_kind, to_generations
from ..options.of_tables import Clock
from .cells import as_generation, plain_name
from .table import Table

_COUNTED_BACK = re.compile(r"[0-9][\s_.]*((?:cal)?\s?(?:BCE?|y?BP|[km]ya))(?![a-z])", re.IGNORECASE)


def read_times(table: Table, column: int) -> Float[np.ndarray, " rows"]:
    """The times in the file's own units. P is generation 0, and F2 or G2 is generation 2."""
    names = _generation_names(table, column)
    series = {name[0].casefold(): name for name in names if as_generation(name) != "0"}
    if len(series) > 1:
        raise ValueError(
            f"The column {table.label(column)} has {' and '.join(series.values())}, which may be "
            "counted from different starts. Write the generations as numbers."
        )
    if not names or time_kind(table.names[column]) in ("ages", "units"):
        return table.numbers(column)
    shown = ", ".join(f"{name} is {int(as_generation(name))}" for name in names[:3])
    table.notes.append(f"Generations are read from their names: {shown}.")
    return table.numbers(column, as_generation)


def _generation_names(table: Table, column: int) -> list[str]:
    return [cell for cell in table.distinct_cells(column) if as_generation(cell) != cell]


def row_times(
    table: Table, column: int, clock: Clock, is_native: bool
) -> tuple[np.ndarray, np.ndarray, Labels]:
    """Each row's time, in the file's units and in generations."""
    times, name = read_times(table, column), table.label(column)
    table.require(column, times, REAL)
    if np.isnan(times).all():
        raise ValueError(f"The column {name} is empty. Set `time` to the column of times.")
    kind, is_fossil = time_kind(name), plain_name(name) == "tt"
    kind = "generations" if _generation_names(table, column) else kind
    falls = is_fossil and times.size > 1 and (np.diff(times) < 0).all()
    if clock.ages is None and (kind == "ages" or falls) and not is_before_present(name):
        raise ValueError(
            f"The column {name} may hold ages before the present. Set `ages` to true if larger "
            "numbers are older, or to false if they are later."
        )
    if clock.generation_time is None and needs_generation_time(name):
        raise ValueError(
            f"The column {name} does not count generations. Set `generation_time` to the length "
            "of a generation in its units, even if that is 1."
        )
    if kind == "generations" and clock.generation_time not in (None, 1):
        raise ValueError(
            f"The column {name} counts generations already. Leave out `generation_time`, or set "
            "`time` to the column that it applies to."
        )
    if kind is None and not (is_native or is_fossil):
        require_no_calendar(times, clock)
    if is_fossil and clock.generation_time is None:
        table.notes.append("Times are taken as generations. If they are not, set generation_time.")
        clock = dataclasses.replace(clock, generation_time=1.0)
    return times, *to_generations(times, clock, table.notes, table.names[column])


def unit_in_header(name: str) -> str:
    """The unit in a wide table's header such as `freq_3000BC`, if it counts back, or else ""."""
    unit = match[1] if (match := _COUNTED_BACK.search(name)) else ""
    return "years BC" if unit.upper() == "BC" else unit


def require_no_calendar(times: np.ndarray, clock: Clock) -> None:
    first, last = np.nanmin(times), np.nanmax(times)
    if clock.generation_time is None and clock.origin is None and 1800 <= first <= last <= 2100:
        raise ValueError(
            f"The times run from {first:g} to {last:g}, and may be calendar years. If they are, "
            "set `generation_time`. If they are generations, set `origin` to 0."
        )
