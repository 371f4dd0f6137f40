"""Taking a schedule from a column of a table, such as differentials, rainfall or census size."""

import collections
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import unknown_name
from ..._model.data.observations import Labels
from ..._model.genetics.traits import trait_key
from ..._model.schedules import Ramp, Steps, with_clock
from ..differentials import (
    COUNTS,
    FROM_PARENTS,
    per_generation,
    rounds_per_generation,
    warn_if_late_start,
)
from ..options.of_sites import Aggregation, DesignOptions
from ..options.of_tables import Clock, Columns
from ..options.registry import option_group, require_known
from ..replicates import by_line
from ..text import FilePath, error_context, first_few, note_and_warn
from .cells import MISSING, without_unit
from .filters import apply_filters, leave_out_totals
from .observations import open_table, read_measurements
from .records import long_form, require_labels
from .roles import schedule_roles, with_times, with_treatments
from .samples.by_trait import trait_spec
from .source import file_by_name_too, take_source
from .table import Table, name_of

if TYPE_CHECKING:
    import pandas as pd

KINDS = ("steps", "ramp", "differentials")
DIFFERENTIAL_NAMES = {"s", "differential", "differentials", "selectiondifferential"}
VARIANCE_CHANGE_NAMES = {"variancechange", "variancechanges"}

Schedules = Steps | Ramp | dict[str, Steps | Ramp]
Spans = Mapping[str, tuple[float, float]]  # The first and last generation observed in each line.


@file_by_name_too
def read_schedule(
    source: "FilePath | pd.DataFrame",
    /,
    column: Any,
    *,
    kind: str | None = None,
    for_trait: str | None = None,
    **options: Any,
) -> Any:
    """Read a measured cause, such as selection differentials, rainfall or census size.

    Args:
        source: The table's path, or a DataFrame.
        column: The column, in any form that `read_observations` takes. With `trait` and `parents`
            it may be "differential", "variance_change", "number_scored" or "number_chosen", which
            are computed from the individuals.
        kind: With "steps", the value in the row of generation g holds from g until the next row.
            With "ramp", the schedule runs straight between values. "differentials" are steps of
            one generation: a line with no values is a control, and in any other line only the last
            generation may lack one, unless `bridge` is set. That is the default for a column called
            S, differential or variance_change, and "steps" for the rest. Where rows are years and a
            generation takes several, those are steps of one year.
        for_trait: Whose schedule it is, where several traits have rows of their own or marked
            parents.
        **options: Those of `read_observations`, so that the same ones give the same lines and
            generations. Replicates are averaged.

    Returns:
        `Steps` or a `Ramp`. With lines, a dictionary of them by name.
    """
    with error_context(name_of(source)):
        require_known(options, "table")
        return from_column(
            open_table(source, options, column), column, kind, options, None, for_trait
        )


def from_column(
    table: Table,
    column: Any,
    kind: str | None,
    options: dict[str, Any],
    spans: Spans | None = None,
    trait: str | None = None,
    splits: Mapping[str, float] | None = None,
) -> Schedules:
    """The column's schedule, or one for each line. Differentials must cover the `spans`.

    `splits` gives the generation at which each branch leaves its parent line.
    """
    if kind is None:
        names = DIFFERENTIAL_NAMES | VARIANCE_CHANGE_NAMES
        kind = "differentials" if without_unit(str(column)) in names else "steps"
    if kind not in KINDS:
        raise unknown_name("kind", kind, KINDS)
    computed, bridge = [*FROM_PARENTS], bool(option_group(Columns, options).bridge)
    computed += [name for name in COUNTS if name not in table.names]
    if options.get("parents") is not None and isinstance(column, str) and column in computed:
        (records, roles, *_), clock = read_measurements(table, options), None
        if column in COUNTS:  # Every trait's individuals count, unless one is named.
            traits = [_choose_trait(trait, list(roles), column)] if trait else list(roles)
            counts = records[[trait_key(COUNTS[column], x) for x in traits]].max(axis=1)
            name, records = column, records.assign(**{column: counts})
            records = records.dropna(subset=name) if bridge else records
        else:
            name = trait_key(column, _choose_trait(trait, list(roles), column))
    else:
        name = "differential" if kind == "differentials" else "value"
        records, clock = _column_records(table, column, options, kind, trait)
        records = records.rename(columns={"schedule": name})
    schedules, splits = {}, splits or {}
    rounds = rounds_per_generation(records, option_group(Clock, options).generation_time or 1)
    if kind == "differentials" and rounds > 1:
        table.notes.append(
            f"Generations overlap, so each {column} acts for 1/{rounds:g} of a generation."
        )
    lines = by_line(records, option_group(Aggregation, options).combine)
    for line, rows in lines.items():
        span = spans.get(line, spans.get("")) if spans else None
        begins = splits.get(line, splits.get(line.rpartition("/")[0], 0))
        with error_context(line and f"Series {line!r}"):
            if kind == "differentials":
                last = span[1] if span else None
                values = per_generation(rows, name, table.notes, last, bridge=bridge, rounds=rounds)
                warn_if_late_start(rows, name, line, begins, table.notes)
                schedules[line] = _build_schedule(np.arange(values.size) / rounds, values, "steps")
                if not values.any():
                    who = f"Series {line!r}" if line else "The series"
                    what = f"{column} for {trait}" if trait else column
                    table.notes.append(f"{who} has no {what}, so that is 0, as in a control.")
            else:
                times, values = _levels(rows, name, kind)
                what = f"The column {column}" + (line and f" of the line {line!r}")
                _check_span(table, times, (begins, span[1] if span else math.inf), what)
                _warn_of_partial_means(table, rows, name, what)
                schedules[line] = _build_schedule(times, values, kind)
        if clock is not None:
            schedules[line] = with_clock(schedules[line], clock.origin, clock.step)
    # Rows that `where` leaves out for their empty cells are meant to be missing.
    if kind == "steps" and not (table.filter_values & MISSING or (bridge and name in COUNTS)):
        _warn_of_gaps(table, lines, name, column)
    return schedules.get("", schedules)


def _choose_trait(given: str | None, traits: list[str], column: str) -> str:
    if traits == [""] or (given is None and len(traits) == 1):
        return traits[0]
    if given is None:
        raise ValueError(
            f"Each trait has its {column}. Set `for_trait` to one of {first_few(traits)}."
        )
    if given not in traits:
        raise unknown_name("trait", given, traits)
    return given


def _column_records(
    table: Table, column: Any, options: dict[str, Any], kind: str, trait: str | None
) -> tuple[Any, Labels]:
    """A row for each line, replicate and time, with NaN for no value, and the file's time axis."""
    take_source(table, options)
    apply_filters(table, options.get("where"))
    table.used = {}
    roles = schedule_roles(table, option_group(Columns, options), column)
    roles = with_treatments(
        table, with_times(roles, option_group(DesignOptions, options).times), options
    )
    table.require_no_overflow()
    leave_out_totals(table, roles.time, roles.labels)
    spec = trait_spec(table, options, trait)
    roles.rows = spec.rows(table)
    # A covariate's last value before the origin still holds at the origin.
    records, clock = long_form(table, roles, options, keeps_outside=kind != "differentials")
    given = records["schedule"].notna().to_numpy()
    labelled = require_labels(table, roles, records, given)
    index_columns = {roles.time, *(i for columns in roles.labels.values() for i in columns)}
    index_columns.add(spec.name_column)
    others = [table.has_value(i) for i in range(len(table.names)) if i not in index_columns]
    is_filled = np.any(others, axis=0)
    records = records.loc[labelled & records["time"].notna() & is_filled[records["row"]]]
    if records.empty:
        raise ValueError(f"No row has a value for {column}. Check its column.")
    keys = ["line", "replicate", "time"]
    first = records.groupby(keys, observed=True)["schedule"].transform("first")
    differs = records["schedule"].notna() & (records["schedule"] != first)
    for i in np.flatnonzero(differs)[:1]:
        row = records.iloc[i]
        raise ValueError(
            f"{table.place(row['row'])} has {row['schedule']:g} for {column} in generation "
            f"{row['time']:g}, but an earlier row has {first.iloc[i]:g}. Give one value, or name "
            "the column that tells them apart, with `line` or `replicate`. If they are for "
            "different traits, choose one with `for_trait`."
        )
    return records.assign(schedule=first).drop_duplicates(keys), clock


def _levels(rows: Any, name: str, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """The times of one line's values, and their means over replicates."""
    levels = rows.groupby("time")[name].mean()
    given = levels.dropna()
    if given.empty:
        raise ValueError(
            "The column has no values. If it holds differentials, and this is a control, set "
            "`kind` to 'differentials'."
        )
    gaps = levels.index[:-1][levels.isna().to_numpy()[:-1]]
    for time in gaps[gaps >= 0][:1] if kind == "steps" else ():
        raise ValueError(
            f"The column has no value in generation {time:g}. Fill it in, set `kind` to 'ramp' to "
            "interpolate, or leave the row out with `where` to hold the value before it."
        )
    return given.index.to_numpy(), given.to_numpy()


def _check_span(table: Table, times: np.ndarray, span: tuple[float, float], what: str) -> None:
    """Warn if a schedule's `times` do not cover `span`, and raise if they begin after it."""
    first, last = span
    if times[0] > last:
        raise ValueError(
            f"The values begin at generation {times[0]:g}, but the data end at {last:g}. Check "
            "`origin` and `generation_time`."
        )
    if times[0] > first:
        note_and_warn(
            table.notes,
            f"{what} starts late, in generation {times[0]:g}, so that value holds before it too.",
            f"Add a row for generation {first:g}. If the experiment began later, set `origin`.",
        )
    if times[-1] < last - 1 < math.inf:
        note_and_warn(
            table.notes,
            f"{what} ends early, in generation {times[-1]:g}, so that value holds from then on.",
            f"Add rows until generation {last:g}, or stop the data sooner with `end`.",
        )


def _warn_of_partial_means(table: Table, rows: Any, name: str, what: str) -> None:
    """Warn if the mean at some time is of only some of a line's replicates."""
    counts, total = rows.groupby("time")[name].count(), rows["replicate"].nunique()
    for time, count in counts[(counts > 0) & (counts < total)].head(1).items():
        note_and_warn(
            table.notes,
            f"{what} has a value for only {count} of {total} replicates in generation "
            f"{time:g}, so its mean leaves the others out.",
            "Fill them in, or set `combine` to 'separate'.",
        )


def _warn_of_gaps(table: Table, lines: dict[str, Any], name: str, column: Any) -> None:
    """Warn if a line skips a generation that others have, and has no times of its own."""
    times = {line: set(rows.dropna(subset=name)["time"]) for line, rows in lines.items()}
    counts = collections.Counter(time for own in times.values() for time in own)
    for line, own in times.items():
        first, last = min(own), max(own)
        gaps = [time for time in counts.keys() - own if first < time < last and time >= 0]
        if gaps and all(counts[time] > 1 for time in own):
            note_and_warn(
                table.notes,
                f"The column {column} of the line {line!r} has no row for generation "
                f"{min(gaps):g}, which other lines have, so the value before it holds.",
                "Add that row, or set `kind` to 'ramp' to interpolate.",
            )


def _build_schedule(times: np.ndarray, values: np.ndarray, kind: str) -> Steps | Ramp:
    """`Steps` or a `Ramp` through the values, from generation 0 on."""
    later = times > 0
    if not later.all():
        initial = np.interp(0, times, values) if kind == "ramp" else values[~later][-1]
        times, values = np.append(0, times[later]), np.append(initial, values[later])
    if times.size == 1:
        times, values = times + [0, 1], values.repeat(2)
    return Ramp(values, times) if kind == "ramp" else Steps(values, times[1:])
