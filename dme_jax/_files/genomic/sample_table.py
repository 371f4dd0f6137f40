"""Reading a design from a sample sheet, a table with a row for each sample."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._model.numbers import REAL
from ..clock import is_before_present, needs_generation_time, shows_direction, time_kind
from ..options.of_sites import Aggregation
from ..options.of_tables import Clock, Dialect
from ..options.registry import option_group
from ..tables.cells import is_word, without_unit
from ..tables.filters import apply_filters
from ..tables.roles import dated_column
from ..tables.table import Table, load_table
from ..tables.times import read_times
from ..text import error_context, first_few
from .sample_attributes import (
    attribute_columns,
    read_ploidies,
    read_pool_sizes,
    read_sexes,
    required_cells,
)

_HEADERS = {
    "sample": {"sample", "samples", "samplename", "sampleid", "name", "id", "pool"},
    "time": {"time", "generation", "generations", "gen", "year", "age"},
    "replicate": {"replicate", "rep"},
}
# In a table that was not written as a design, these may be any grouping of the individuals.
_POPULATIONS = {"population", "pop"}
_RULE = re.compile("[<=>]")


class SampleDesign(NamedTuple):
    """The samples to use, with their times and replicates. An empty field was not given."""

    samples: tuple[str, ...]
    times: tuple[str, ...]
    replicate_labels: tuple[str, ...]
    ploidies: tuple[int, ...] | None = None
    time_name: str = ""
    sexes: tuple[str, ...] | None = None  # "male", "female", or "" if it is not known.
    individuals: tuple[str, ...] | None = None
    pool_sizes: tuple[float, ...] | None = None
    # The source of migrants: the names of its samples or of its replicate, and rows of the design.
    source: tuple[str, ...] = ()
    source_rows: tuple[int, ...] = ()


def read_sample_table(
    source: Any, names: list[str], options: Mapping[str, Any], notes: list[str]
) -> SampleDesign:
    """The design for a file with these sample `names`.

    If the options name the column of samples or times, the table may list other samples too.
    """
    given = {role: options[role] for role in _HEADERS if options.get(role) is not None}
    has_named_columns = "sample" in given or "time" in given
    expected = {without_unit(name) for name in given.values() if isinstance(name, str)}
    table = load_table(source, option_group(Dialect, options), expected.union(*_HEADERS.values()))
    whole = table.copy()
    apply_filters(table, options.get("where"))
    columns = {role: _column(table, role, given.get(role), has_named_columns) for role in _HEADERS}
    if columns["time"] is None:
        columns["time"] = dated_column(table)
    if columns["time"] is None:
        raise ValueError(
            f"The design has no column called time. Set `time` to one of {table.labels()}."
        )
    if columns["sample"] is None:
        columns["sample"] = _column_of_names(table, names, has_named_columns)
    source_lines, unlisted = _find_source(whole, columns, option_group(Aggregation, options).source)
    if absent := [name for name in unlisted if name not in names and not name.isdecimal()]:
        raise ValueError(
            f"`source` names {first_few(absent)}, which is no sample, replicate or population. "
            "Name the source's samples, or give a rule such as 'Group = Steppe'."
        )
    if source_lines:  # `where` chooses the population, and leaves its source alone.
        whole.keep(np.isin(whole.rows, [*table.rows, *source_lines]))
        whole.notes, whole.used, table = table.notes, whole.used | table.used, whole
    if has_named_columns and columns["sample"] is not None and any(names):
        keep_samples_in_file(table, columns["sample"], names)
    columns |= attribute_columns(table, options)
    used = {role: column for role, column in columns.items() if column is not None}
    is_source = np.isin(table.rows, source_lines)
    if source_lines and not is_source.any():
        raise ValueError("The file has none of the samples of `source`. Choose others.")
    times, labels = _times_and_replicates(table, used, ~is_source, option_group(Clock, options))
    samples = required_cells(table, used["sample"]) if "sample" in used else ()
    name = table.names[used["time"]]
    design = SampleDesign(
        samples,
        times,
        labels,
        read_ploidies(table, used["ploidy"]) if "ploidy" in used else None,
        name if shows_direction(name) or "time" in given else "",
        read_sexes(table, used["sex"]) if "sex" in used else None,
        tuple(table.text(used["individual"])) if "individual" in used else None,
        read_pool_sizes(table, used["pool_size"]) if "pool_size" in used else None,
        unlisted,
        tuple(np.flatnonzero(is_source).tolist()),
    )
    table.used |= dict.fromkeys(used.values())
    table.require_no_overflow()
    notes += [*table.notes, *_columns_used(table, used)]
    return design


def _times_and_replicates(
    table: Table, used: dict[str, int], is_own: np.ndarray, clock: Clock
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """These for every row, of which only the population's own need them."""
    if not is_own.any():
        raise ValueError("`source` names every sample. Name only those of the migrants' source.")
    own = table.copy()
    own.notes = table.notes
    own.keep(is_own)
    _require_one_line(own, used.get("replicate"))
    _require_generations(own, used["time"], clock)
    required_cells(own, used["time"])
    read = read_times(own, used["time"])
    own.require(used["time"], read, REAL)
    times, labels = np.full((2, is_own.size), "", dtype=object)
    times[is_own] = [*map(str, read)]
    if "replicate" not in used:
        return tuple(times), ()
    labels[is_own] = required_cells(own, used["replicate"])
    return tuple(times), tuple(labels)


def _find_source(
    table: Table, columns: dict[str, int | None], source: tuple[str, ...]
) -> tuple[list[int], tuple[str, ...]]:
    """The lines of the source's rows, and those of its names that no row has.

    A name is that of a sample, of a replicate or of a population.
    """
    lines, unlisted = [], []
    if rules := [item for item in source if _RULE.search(item)]:
        chosen = table.copy()
        with error_context("source"):
            apply_filters(chosen, rules)
        lines, table.used = chosen.rows.tolist(), chosen.used
    labelled = [columns["sample"], columns["replicate"], *table.columns_named(_POPULATIONS)]
    cells = [np.array(table.text(column)) for column in labelled if column is not None]
    for name in (item for item in source if item not in rules):
        if (rows := next((x == name for x in cells if name in x), None)) is None:
            unlisted.append(name)
        else:
            lines += table.rows[rows].tolist()
    return lines, tuple(unlisted)


def _column(table: Table, role: str, given: Any, has_named_columns: bool) -> int | None:
    if given is not None:
        with error_context(role):
            return table.find(given)
    further = _POPULATIONS if role == "replicate" and not has_named_columns else set()
    return table.only_column(_HEADERS[role] | further, role)


def _column_of_names(table: Table, names: list[str], has_named_columns: bool) -> int | None:
    """The column that holds the file's sample names, under any header, or None.

    Without one, rows are matched to samples by their order.
    """
    known = set(filter(is_word, names))
    shared = [len(known.intersection(table.text(i))) for i in range(len(table.names))]
    best = [i for i, count in enumerate(shared) if count == max(shared) > 0]
    if len({tuple(table.text(i)) for i in best}) > 1 or (
        has_named_columns and any(names) and not best
    ):
        raise ValueError(
            f"It is not clear which column names the file's samples, {first_few(names[:3])} and "
            f"so on. Set `sample` to one of {table.labels(best or None)}."
        )
    return best[0] if best else None


def keep_samples_in_file(table: Table, column: int, names: list[str]) -> None:
    listed, known = table.text(column), set(names)
    present = np.array([name in known for name in listed])
    if not present.any():
        raise ValueError(
            f"The column {table.label(column)} has {first_few(listed)}, but the file's samples are "
            f"{first_few(names)}. Set `sample` to the column that has the file's names."
        )
    if absent := [name for name in listed if name not in known]:
        table.notes.append(f"Left out {len(absent):,} rows not in the file: {first_few(absent)}.")
    table.keep(present)


def _require_one_line(table: Table, replicate: int | None) -> None:
    for column in table.columns_named({"line", "treatment"}):
        if column != replicate and len(set(table.text(column))) > 1:
            raise ValueError(
                f"The column {table.label(column)} has several values, but a design is for the "
                "replicates of one line. Keep one with `where`."
            )


def _require_generations(table: Table, column: int, clock: Clock) -> None:
    kind = time_kind(name := table.names[column])
    is_ambiguous = kind == "ages" and clock.ages is None and not is_before_present(name)
    if is_ambiguous or (needs_generation_time(name) and clock.generation_time is None):
        raise ValueError(
            f"The column {table.label(column)} does not count generations from the start. Set "
            "`generation_time`, and for ages also `ages`."
        )


def _columns_used(table: Table, used: dict[str, int]) -> list[str]:
    parts = "; ".join(f"{role} from {table.label(column)}" for role, column in used.items())
    lines = [f"Columns of the design used: {parts}."]
    if "sample" not in used:
        lines.append("The design names no samples, so its rows go with the file's in order.")
    if unused := [i for i in range(len(table.names)) if i not in table.used]:
        lines.append(f"Columns of the design not used: {table.labels(unused)}.")
    return lines
