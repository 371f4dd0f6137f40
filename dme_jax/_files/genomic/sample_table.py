"""Reading a design from a sample sheet, a table with a row for each sample."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._model.numbers import POSITIVE, REAL
from ..clock import is_before_present, needs_generation_time, shows_direction, time_kind
from ..options.of_sites import Aggregation, VcfField
from ..options.of_tables import Clock, Dialect
from ..options.registry import option_group
from ..tables.cells import is_word, plain_name, without_unit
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
_SEX_HEADERS = ({"molecularsex", "geneticsex"}, {"sex"})
# 1 and 2 are PLINK's codes.
_SEXES: dict[str, str] = dict.fromkeys(("m", "male", "xy", "zz", "1"), "male")
_SEXES |= dict.fromkeys(("f", "female", "xx", "zw", "2"), "female")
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
        _keep_samples_in_file(table, columns["sample"], names)
    columns |= _columns_of_options(table, options)
    used = {role: column for role, column in columns.items() if column is not None}
    is_source = np.isin(table.rows, source_lines)
    if source_lines and not is_source.any():
        raise ValueError("The file has none of the samples of `source`. Choose others.")
    times, labels = _times_and_replicates(table, used, ~is_source, option_group(Clock, options))
    samples = _required_cells(table, used["sample"]) if "sample" in used else ()
    name = table.names[used["time"]]
    design = SampleDesign(
        samples,
        times,
        labels,
        _ploidies(table, used["ploidy"]) if "ploidy" in used else None,
        name if shows_direction(name) or "time" in given else "",
        _sexes(table, used["sex"]) if "sex" in used else None,
        tuple(table.text(used["individual"])) if "individual" in used else None,
        _pool_sizes(table, used["pool_size"]) if "pool_size" in used else None,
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
    _required_cells(own, used["time"])
    read = read_times(own, used["time"])
    own.require(used["time"], read, REAL)
    times, labels = np.full((2, is_own.size), "", dtype=object)
    times[is_own] = [*map(str, read)]
    if "replicate" not in used:
        return tuple(times), ()
    labels[is_own] = _required_cells(own, used["replicate"])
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


def _columns_of_options(table: Table, options: Mapping[str, Any]) -> dict[str, int | None]:
    """The columns that describe the samples further. Only that of sex is found by itself."""
    columns: dict[str, int | None] = {}
    if (ploidy := option_group(VcfField, options).ploidy) not in (None, *PLOIDY_WORDS):
        with error_context("ploidy is not 1, 2 or auto, so it names a column"):
            columns["ploidy"] = table.find(ploidy)
    if isinstance(size := option_group(Aggregation, options).pool_size, str):
        with error_context("pool_size is not a number, so it names a column"):
            columns["pool_size"] = table.find(size)
    for role in (role for role in ("individual", "sex") if options.get(role) is not None):
        with error_context(role):
            columns[role] = table.find(options[role])
    found = [column for headers in _SEX_HEADERS for column in table.columns_named(headers)]
    if found and "sex" not in columns and any(_sex_words(table, found[0])):
        columns["sex"] = found[0]
    return columns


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
    texts = _required_cells(table, column)
    words = [*map(_word, texts)]
    for row in [i for i, word in enumerate(words) if word not in _PLOIDIES][:1]:
        raise ValueError(
            f"{table.place(row, column)} is {texts[row][:40]!r}. Give a ploidy of 1 or 2."
        )
    return tuple(_PLOIDIES[word] for word in words)


def _word(cell: str) -> str:
    """A cell in lower case, without punctuation, or the .0 that a program gave to a code."""
    return plain_name(re.sub("[.,]0+$", "", cell))


def _sex_words(table: Table, column: int) -> tuple[str, ...]:
    words = [*map(_word, table.text(column))]
    # With 0 and 1 for codes, either may be male.
    is_ambiguous = "0" in words and "2" not in words
    return tuple("" if is_ambiguous else _SEXES.get(word, "") for word in words)


def _sexes(table: Table, column: int) -> tuple[str, ...]:
    if not any(sexes := _sex_words(table, column)):
        cells = [*dict.fromkeys(table.text(column))]
        raise ValueError(
            f"The column {table.label(column)} has {first_few(cells)}. For "
            "`sex`, write M and F, male and female, or 1 for male and 2 for female."
        )
    return sexes


def _pool_sizes(table: Table, column: int) -> tuple[float, ...]:
    _required_cells(table, column)
    table.require(column, sizes := table.numbers(column), POSITIVE)
    return tuple(sizes.tolist())


def _columns_used(table: Table, used: dict[str, int]) -> list[str]:
    parts = "; ".join(f"{role} from {table.label(column)}" for role, column in used.items())
    lines = [f"Columns of the design used: {parts}."]
    if "sample" not in used:
        lines.append("The design names no samples, so its rows go with the file's in order.")
    if unused := [i for i in range(len(table.names)) if i not in table.used]:
        lines.append(f"Columns of the design not used: {table.labels(unused)}.")
    return lines
