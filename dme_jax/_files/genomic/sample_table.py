"""Reading a design from a sample sheet, a table with a row for each sample."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._model.numbers import REAL
from ..clock import is_before_present, needs_generation_time, shows_direction, time_kind
from ..options.of_sites import VcfField
from ..options.of_tables import Clock, Dialect
from ..options.registry import option_group
from ..tables.cells import is_word, without_unit
from ..tables.filters import apply_filters
from ..tables.roles import dated_column
from ..tables.table import Table, load_table
from ..tables.times import read_times
from ..text import error_context, first_few

PLOIDY_WORDS = ("1", "2", "auto")

_HEADERS = {
    "sample": {"sample", "samples", "samplename", "sampleid", "name", "id", "pool"},
    "time": {"time", "generation", "generations", "gen", "year", "age"},
    "replicate": {"replicate", "rep"},
}
# In a table that was not written as a design, these may be any grouping of the individuals.
_POPULATIONS = {"population", "pop"}
_PLOIDIES = {"1": 1, "haploid": 1, "pseudohaploid": 1, "2": 2, "diploid": 2}


class SampleDesign(NamedTuple):
    """The samples to use, with their times and replicates. An empty field was not given."""

    samples: tuple[str, ...]
    times: tuple[str, ...]
    replicate_labels: tuple[str, ...]
    ploidies: tuple[int, ...] | None = None
    time_name: str = ""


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
    if has_named_columns and columns["sample"] is not None and any(names):
        _keep_samples_in_file(table, columns["sample"], names)
    ploidy = option_group(VcfField, options).ploidy
    if ploidy not in (None, *PLOIDY_WORDS):
        with error_context("ploidy is not 1, 2 or auto, so it names a column"):
            columns["ploidy"] = table.find(ploidy)
    used = {role: column for role, column in columns.items() if column is not None}
    _require_one_line(table, used.get("replicate"))
    _require_generations(table, used["time"], option_group(Clock, options))
    cells = {role: _required_cells(table, column) for role, column in used.items()}
    times = read_times(table, used["time"])
    table.require(used["time"], times, REAL)
    samples = cells.get("sample", ())
    ploidies = _ploidies(table, used["ploidy"]) if "ploidy" in used else None
    table.require_no_overflow()
    notes += [*table.notes, *_columns_used(table, used)]
    time_name = (
        name if shows_direction(name := table.names[used["time"]]) or "time" in given else ""
    )
    return SampleDesign(
        samples, tuple(map(str, times)), cells.get("replicate", ()), ploidies, time_name
    )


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


def _keep_samples_in_file(table: Table, column: int, names: list[str]) -> None:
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


def _required_cells(table: Table, column: int) -> tuple[str, ...]:
    table.used[column] = None
    cells = tuple(table.text(column))
    if "" in cells:
        raise ValueError(
            f"{table.explain_missing(cells.index(''), column)} Fill it, or leave such samples out "
            f"with where='{table.label(column)} != NA'."
        )
    return cells


def _ploidies(table: Table, column: int) -> tuple[int, ...]:
    texts = table.text(column)
    words = [text.casefold().replace("-", "").split(".0")[0].split(",0")[0] for text in texts]
    for row in [i for i, word in enumerate(words) if word not in _PLOIDIES][:1]:
        raise ValueError(
            f"{table.place(row, column)} is {texts[row][:40]!r}. Give a ploidy of 1 or 2."
        )
    return tuple(_PLOIDIES[word] for word in words)


def _columns_used(table: Table, used: dict[str, int]) -> list[str]:
    parts = "; ".join(f"{role} from {table.label(column)}" for role, column in used.items())
    lines = [f"Columns of the design used: {parts}."]
    if "sample" not in used:
        lines.append("The design names no samples, so its rows go with the file's in order.")
    if unused := [i for i in range(len(table.names)) if i not in table.used]:
        lines.append(f"Columns of the design not used: {table.labels(unused)}.")
    return lines
