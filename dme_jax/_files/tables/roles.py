"""Assigning roles to a table's columns, from the options and the header."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..._model.data.correlations import CORRELATION
from ..._model.genetics.traits import split_key
from ..._model.quantities import QUANTITIES
from ..clock import AGES, GENERATIONS, UNITS, shows_direction
from ..options.of_sites import Aggregation
from ..options.of_tables import Columns
from ..options.registry import option_group
from ..replicates import name_different_treatments
from ..text import error_context, first_few, note_and_warn
from .cells import as_generation, is_word, plain_name, to_number, without_unit
from .column_choices import ByTime, Choice, Key, Piece, choose
from .table import Table

MEASURES = (*QUANTITIES, "trait", "count")
ERROR_OPTIONS = ("standard_error", "confidence_interval")
INTERVAL_NAMES = {"ci", "ci95", "95ci", "confidenceinterval"}

_TIMES = GENERATIONS | {"time", "times", "t", "tt"}
_PERCENT = ("", "percent", "pct")

# The plain names under which a column is found without an option. A quantity that is not listed
# is found under its own name.
ALIASES = {name: {plain_name(name)} for name in QUANTITIES} | {
    "trait_mean": {"traitmean", "meantrait", "mean", "mm"},
    "trait": {"trait", "phenotype"},
    "frequency": {
        name + unit for name in ("frequency", "freq", "allelefrequency") for unit in _PERCENT
    },
    "count": {"count", "allelecount"},
    "heterozygosity": {name + unit for name in ("heterozygosity", "het") for unit in _PERCENT},
    "standard_error": {"standarderror", "se", "sem", "stderr"},
    "variance": {"variance", "var", "vv"},
    "standard_deviation": {"standarddeviation", "sd", "stdev"},
    "sample_size": {"samplesize", "samplesizes", "n", "nn", "coverage", "depth", "total"},
    "line": {"line"},
    "replicate": {"replicate", "rep"},
    "replicates": {"replicates"},
    "site": {"snp", "locus"},
}
CONTIGS, POSITIONS = {"chr", "chrom", "chromosome", "contig"}, {"pos", "position"}
_NATIVE_NAMES = {
    "time",
    "samplesize",
    "replicates",
    "line",
    "replicate",
    "differential",
    "variancechange",
    "sourcefrequency",
    "sourcesamplesize",
}
_NATIVE_NAMES |= {plain_name(name + suffix) for name in QUANTITIES for suffix in ("", "_se")}
KNOWN_NAMES = _TIMES.union(
    AGES, UNITS, _NATIVE_NAMES, {"traitname"}, CONTIGS, POSITIONS, *ALIASES.values()
)

# What may describe each kind of measure.
_COMPANIONS = {
    "trait_mean": ("variance", "standard_deviation", "sample_size"),
    "trait": ("parents",),
    "frequency": ("sample_size",),
    "count": ("sample_size", "other_count"),
}


@dataclasses.dataclass
class ColumnRoles:
    """The roles of a table's columns.

    Attributes:
        labels: The columns that give each row's `line`, `replicate`, `site` and `individual`.
        values: The columns of each measure, and of what describes it, such as `frequency_se`.
        is_own: Whether the table is laid out as `Observations.to_dataframe` does it.
        rows: The rows to read, if the others are for other traits.
    """

    time: int | None
    labels: dict[str, list[int]]
    values: dict[str, Choice]
    is_native: bool
    rows: Bool[np.ndarray, " rows"] | None = None

    @property
    def measures(self) -> list[str]:
        return [name for name in MEASURES if name in self.values]

    @property
    def keys(self) -> list[Key]:
        """The keys of the first measure's columns, or of a schedule's."""
        return list(self.values[(self.measures or ["schedule"])[0]])


def given_measures(columns: Columns) -> dict[str, Any]:
    """The columns that the options name for measures. A quantity need not have such an option."""
    options = vars(columns)
    return {role: options[role] for role in MEASURES if options.get(role) is not None}


def expected_names(columns: Columns, also: Any = None) -> set[str]:
    """The plain names that mark a row as the header."""
    given = [value for value in (*vars(columns).values(), also) if isinstance(value, str)]
    traits = columns.traits.values() if isinstance(columns.traits, Mapping) else columns.traits
    for text in (
        traits if isinstance(traits, Collection) and not isinstance(traits, str) else [traits]
    ):
        given += [x.rpartition("=")[2] for x in text.split(",")] if isinstance(text, str) else []
    return KNOWN_NAMES | set(filter(is_word, (without_unit(name.split("#")[0]) for name in given)))


def label_names(columns: Columns) -> set[str]:
    """The plain names of the columns that are likely to hold labels, even if they are numbers."""
    given = (columns.line, columns.replicate, columns.site, columns.individual, columns.parents)
    named = {without_unit(name) for name in (*given, columns.trait_name) if isinstance(name, str)}
    named.add("traitname")
    return named.union(ALIASES["line"], ALIASES["replicate"], ALIASES["site"], CONTIGS, POSITIONS)


def is_native_layout(table: Table) -> bool:
    """Whether the columns are named as `Observations.to_dataframe` names them."""
    names = {plain_name(name) for name in table.names} - {""}
    if any(table.has_value(column).any() for column in table.columns_named({"traitname"})):
        names = {name for name in names if not name.startswith(plain_name(CORRELATION))}
        names.discard("traitname")
    return "time" in names and names <= _NATIVE_NAMES


def find_roles(table: Table, columns: Columns, further: Mapping[str, Any]) -> ColumnRoles:
    """The roles that the options give, completed from the header.

    `further` holds the columns of the pools' sizes, or of the trait's covariances or correlations
    with other traits.
    """
    roles = _index_roles(table, columns, list(given_measures(columns).values()))
    _find_measures(table, columns, roles)
    for role, given in further.items():
        with error_context(kind := split_key(role)[0]):
            if "trait" in roles.values:
                raise ValueError(f"The individuals give their own {kind}. Leave this out.")
            _assign(table, roles, role, choose(table, given))
    _find_companions(table, columns, roles)
    _find_labels(table, roles)
    _require_matching(roles)
    return roles


def schedule_roles(table: Table, columns: Columns, given: Any) -> ColumnRoles:
    """The roles for reading only a `schedule`, by the time, line and replicate."""
    roles = _index_roles(table, dataclasses.replace(columns, site=None, individual=None), [given])
    _assign(table, roles, "schedule", choose(table, given))
    _find_labels(table, roles)
    return roles


def with_treatments(table: Table, roles: ColumnRoles, options: dict[str, Any]) -> ColumnRoles:
    """The roles, with a column such as `Rep` read as lines if it holds names such as Up and Down.

    This applies only if the user has not called them replicates, and they would be averaged.
    """
    aggregation, columns = option_group(Aggregation, options), roles.labels.get("replicate")
    is_apart = aggregation.per_site or aggregation.combine in ("separate", "together")
    if not columns or is_apart or options.get("replicate") is not None:
        return roles
    label, names = table.label(columns[0]), table.distinct_cells(columns[0])
    if not name_different_treatments(names):
        return roles
    found = f"The column {label} holds {first_few(names)}, which are treatments and not replicates"
    if "line" in roles.labels or roles.keys[0].line is not None:
        raise ValueError(
            f"{found}. To keep them apart, set `combine` to 'separate'. To average them all the "
            f"same, set replicate={label!r}."
        )
    advice = f"To say so, set line={label!r}. To average them, set replicate={label!r}."
    note_and_warn(table.notes, f"{found}, so each is read as a line.", advice)
    others = {role: found for role, found in roles.labels.items() if role != "replicate"}
    return dataclasses.replace(roles, labels={"line": columns} | others)


def listed_by_time(table: Table, columns: Columns, times: tuple[str, ...]) -> Columns:
    """The options, with each plain list of columns taken as one for each of any `times`."""
    lists = {}
    for role in (*MEASURES, *ERROR_OPTIONS, *itertools.chain(*_COMPANIONS.values())):
        given = getattr(columns, role, None) if times else None
        if isinstance(given, str) and not table.columns_matching(given):
            given = [name.strip() for name in given.split(",")]
        if isinstance(given, list | tuple) and given[1:] and not {*"{="} & {*str(given)}:
            if len(given) != len(times):
                raise ValueError(
                    f"`{role}` lists {len(given)} columns, but there are {len(times)} `times`. "
                    "Give a column for each."
                )
            lists[role] = ByTime(given)
    return dataclasses.replace(columns, **lists)


def with_times(roles: ColumnRoles, times: tuple[str, ...]) -> ColumnRoles:
    """The roles, with `times` in place of the numbers in the headers, from the lowest up."""
    if not times:
        return roles
    numbers = sorted({key.time for key in roles.keys if key.time is not None})
    if not numbers:
        raise ValueError(
            "`times` is for columns that are numbered, which a pattern such as 'd{time}' names, "
            "or for a list of columns. For a column of times, set `time` in its place."
        )
    values = [None if "," in text else to_number(as_generation(text)) for text in times]
    is_valid = all(value is not None and math.isfinite(value) for value in values)
    if not is_valid or not len(set(values)) == len(values) == len(numbers):
        raise ValueError(
            f"times is {', '.join(times)}, but the columns are numbered "
            f"{', '.join(f'{number:g}' for number in numbers)}. Give a different number for each."
        )
    new = dict(zip(numbers, values, strict=True))
    choices = {
        role: {key._replace(time=new.get(key.time)): pieces for key, pieces in choice.items()}  # pyright: ignore[reportArgumentType]
        for role, choice in roles.values.items()
    }
    return dataclasses.replace(roles, values=choices)


def _index_roles(table: Table, columns: Columns, measures: list[Any]) -> ColumnRoles:
    """The roles of the time column, and of the label columns that the options name."""
    roles = ColumnRoles(None, {}, {}, is_native_layout(table))
    if columns.time is not None:
        roles.time = _single(table, "time", columns.time)
    for role in ("line", "replicate", "site", "individual"):
        if (given := getattr(columns, role)) is not None:
            listed = given if isinstance(given, list | tuple) else [given]
            roles.labels[role] = [_single(table, role, choice) for choice in listed]
    if not any(isinstance(given, ByTime) or "{time}" in str(given) for given in measures):
        roles.time = _time_column(table) if roles.time is None else roles.time
    return roles


def _single(table: Table, role: str, given: Any) -> int:
    with error_context(role):
        is_one = isinstance(given, list | tuple) and len(given) == 1
        column = table.find(given[0] if is_one else given)
    table.used[column] = None
    return column


def _time_column(table: Table) -> int:
    column = table.only_column(_TIMES, "time")
    column = table.only_column(UNITS | AGES, "time") if column is None else column
    if column is None:
        column = dated_column(table)
    if column is None:
        found = f"Its columns are {table.labels()}" if any(table.names) else "It has no header"
        raise ValueError(
            f"The table has no column called time or generation. {found}. Set `time` to a "
            "column's name or position, or `header` to the line that names the columns. If each "
            "time has its own columns, name them by a pattern, such as count='d{time}'."
        )
    table.used[column] = None
    return column


def dated_column(table: Table) -> int | None:
    """The column whose header says which way its times run, such as `Date (BCE)`, or None."""
    # Alone, AD is more likely a depth of reads.
    names = [name for name in table.names if shows_direction(name) and plain_name(name) != "ad"]
    return table.only_column(set(map(without_unit, names)), "time")


def _assign(table: Table, roles: ColumnRoles, role: str, choice: Choice) -> None:
    """Give the chosen columns a role. A column that has one already is an error."""
    taken = {piece.column: None for pieces in choice.values() for piece in pieces}
    if twice := [column for column in taken if column in table.used]:
        raise ValueError(
            f"The column {table.label(twice[0])} has another part already. Use another."
        )
    roles.values[role] = choice
    table.used |= taken


def _assign_given(table: Table, roles: ColumnRoles, role: str, given: Any) -> None:
    if given is not None:
        with error_context(role):
            _assign(table, roles, role, choose(table, given))


def _unused_column(table: Table, names: set[str], option: str) -> int | None:
    """The column with one of these plain names, unless all such columns have roles."""
    if all(column in table.used for column in table.columns_named(names)):
        return None
    return table.only_column(names, option)


def _assign_by_name(table: Table, roles: ColumnRoles, role: str, names: set[str]) -> None:
    option = "standard_error" if role.endswith("_se") else role
    if role not in roles.values and (column := _unused_column(table, names, option)) is not None:
        _assign(table, roles, role, {Key(): [Piece(column)]})


def _find_measures(table: Table, columns: Columns, roles: ColumnRoles) -> None:
    for role, given in given_measures(columns).items():
        _assign_given(table, roles, role, given)
    if not roles.values:
        # Alone among other names, a V is as likely to be a variance.
        has_logs = roles.is_native or (table.columns_named({"u"}) and table.columns_named({"v"}))
        skipped = set() if has_logs else {"U", "V"}
        # Without errors of its own, a phenotypic variance may only describe the mean.
        if not table.columns_named({"phenotypicvariancese"}):
            skipped.add("phenotypic_variance")
        for role in QUANTITIES:
            if role not in skipped:
                _assign_by_name(table, roles, role, ALIASES[role])
    for role in () if roles.values else ("trait", "count"):
        _assign_by_name(table, roles, role, ALIASES[role])
    if not roles.values:
        raise ValueError(
            f"No column's name says what was measured. The table has: {table.labels()}. Name one "
            "with `trait_mean`, `trait` (for individuals), `frequency`, `count` or "
            "`heterozygosity`, or several traits with `traits`."
        )
    for pair in (("trait", "trait_mean"), ("count", "frequency"), ("trait", "count")):
        if set(pair) <= set(roles.values):
            raise ValueError(f"`{pair[0]}` and `{pair[1]}` cannot be read together. Give one.")


def _find_companions(table: Table, columns: Columns, roles: ColumnRoles) -> None:
    measures = roles.measures
    allowed = {role for measure in measures for role in _COMPANIONS.get(measure, ())}
    for role in ("variance", "standard_deviation", "sample_size", "other_count", "parents"):
        if getattr(columns, role) is not None and role not in allowed:
            raise ValueError(f"`{role}` does not describe {' or '.join(measures)}. Leave it out.")
        _assign_given(table, roles, role, getattr(columns, role))
    given = [option for option in ERROR_OPTIONS if getattr(columns, option) is not None]
    if given[1:]:
        raise ValueError("`standard_error` and `confidence_interval` are both given. Keep one.")
    for option in given:
        if len(measures) > 1 or measures[0] not in QUANTITIES:
            raise ValueError(
                f"`{option}` cannot describe {' and '.join(measures)}. Leave it out, and "
                "name each column of errors after its quantity, such as trait_mean_se."
            )
        _assign_given(table, roles, f"{measures[0]}_se", getattr(columns, option))
    if columns.replicates is None:
        _assign_by_name(table, roles, "replicates", ALIASES["replicates"])
    for measure in measures:
        (key, pieces), *others = roles.values[measure].items()
        if key == Key() and not others and len(pieces) == 1:
            _find_errors(table, columns, roles, measure, table.names[pieces[0].column])


def _find_errors(
    table: Table, columns: Columns, roles: ColumnRoles, measure: str, name: str
) -> None:
    """Take the columns whose names show that they describe the measure's one column."""
    values, error = roles.values, f"{measure}_se"
    has_variance = any(role in values for role in ("variance", "standard_deviation"))
    if measure in QUANTITIES and not (has_variance and measure == "trait_mean"):
        _assign_by_name(table, roles, error, {without_unit(name) + "se"})
    others = (
        set(range(len(table.names)))
        - set(table.used)
        - set(table.columns_named(KNOWN_NAMES | {""}))
    )
    # Beside another trait, a column called only "se" or "n" might describe that one.
    if others and without_unit(name) not in ALIASES[measure]:
        return
    if roles.measures == [measure] and measure in QUANTITIES and not has_variance:
        _assign_by_name(table, roles, error, ALIASES["standard_error"])
    if measure == "trait_mean" and error not in values:
        if "sample_size" in values or table.columns_named(ALIASES["sample_size"]):
            for role in ("variance", "standard_deviation"):
                if not values.keys() & {"variance", "standard_deviation"}:
                    _assign_by_name(table, roles, role, ALIASES[role])
        if values.keys() & {"variance", "standard_deviation"}:
            _assign_by_name(table, roles, "sample_size", ALIASES["sample_size"])
    if measure in ("frequency", "count") and columns.copies is None and "other_count" not in values:
        _assign_by_name(table, roles, "sample_size", ALIASES["sample_size"] - {"n", "nn"})
        if "sample_size" not in values and error not in values and table.columns_named({"n"}):
            raise ValueError(
                "The column n may count individuals or gene copies. If it counts copies, set "
                "sample_size='n'. If not, add a column sample_size that does."
            )


def _find_labels(table: Table, roles: ColumnRoles) -> None:
    key = roles.keys[0]
    if key.time is not None and roles.time is not None:
        raise ValueError("The times are given both by `time` and by the columns. Leave out `time`.")
    if key.time is None and roles.time is None:
        roles.time = _time_column(table)
    for role in ("line", "replicate"):
        if getattr(key, role) is not None and role in roles.labels:
            raise ValueError(f"The {role} is given by `{role}` and by the columns. Give it once.")
    has_sites = roles.measures in (["frequency"], ["count"])
    if "site" in roles.labels and not has_sites:
        raise ValueError("`site` goes with `frequency` or `count` alone. Give one of those.")
    if "individual" in roles.labels and "trait" not in roles.values:
        raise ValueError("`individual` goes with `trait`, which has a row for each measurement.")
    for role in ("line", "replicate", "site")[: 2 + has_sites]:
        is_given = role in roles.labels or getattr(key, role, None) is not None
        if not is_given and (found := _unused_column(table, ALIASES[role], role)) is not None:
            roles.labels[role] = [found]
    place = (
        [table.only_column(names, "site") for names in (CONTIGS, POSITIONS)]
        if has_sites
        else [None]
    )
    if "site" not in roles.labels and None not in place:
        roles.labels["site"] = [column for column in place if column is not None]
    table.used |= {column: None for columns in roles.labels.values() for column in columns}


def _require_matching(roles: ColumnRoles) -> None:
    """Raise unless all roles have columns for the same lines, replicates and times."""
    first = roles.measures[0]
    keys = set(roles.values[first])
    for role, choice in roles.values.items():
        if set(choice) != keys and (role in MEASURES or set(choice) != {Key()}):
            odd = min((set(choice) ^ keys) - {Key()}, key=str)
            which = ", ".join(f"{k} {v}" for k, v in odd._asdict().items() if v is not None)
            raise ValueError(
                f"Only one of `{first}` and `{role}` has a column for {which}. Give both for the "
                "same lines, replicates and times."
            )
