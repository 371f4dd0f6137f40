"""Examining a data file for `dme init`: its series, their selection and the traits' variances."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from ...._errors import unknown_name
from ...._model.data.observations import Observations
from ...._model.genetics.traits import UNNAMED, by_key, split_key, trait_key
from ...data import DataSource, open_data
from ...differentials import unrecorded_generations
from ...options.pairs import OF_A_PAIR
from ...tables.cells import plain_name
from ...tables.filters import apply_filters
from ...tables.observations import read_measurements
from ...tables.paleots import name_paleots_columns
from ...tables.roles import ALIASES
from ...tables.samples.by_trait import trait_specs
from ...tables.source import take_source
from ...tables.table import Table
from ...text import FilePath, error_context, first_few
from .columns import TraitColumns, columns_of, merge_options, pair_options
from .flags import InitFlags
from .selection import (
    Totals,
    are_contrasted,
    claimed_columns,
    cumulative_differentials,
    selection_columns,
)

_PARENTS = {"parent", "parents", "isparent", "selected", "chosen", "bred", "breeder"}
_MOST_BRIDGED = 0.25  # The share of generations that a draft bridges without being asked to.


@dataclasses.dataclass
class Findings:
    """What the data hold.

    Attributes:
        dataset: The data, with all the options that read them.
        traits: Their names, or "" for a lone trait.
        columns: The columns of the `mean` and `variance_change` of each trait's `Differential`.
        totals: Each line's cumulative differentials, in standard deviations for several traits.
        sample_variances: A row for each sample, with `time` and any `variance` and `individuals`.
        variance_source: Where those variances come from, as a phrase.
        notes: What was decided in reading them.
    """

    dataset: DataSource
    traits: tuple[str, ...] = UNNAMED
    columns: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)
    totals: Totals = dataclasses.field(default_factory=dict)
    sample_variances: Any = None
    variance_source: str = ""
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def lines(self) -> dict[str, Observations]:
        return self.dataset.lines

    @property
    def has_source(self) -> bool:
        """Whether the data hold a sample of the source of migrants."""
        lines = {} if self.dataset.holds_spectra else self.lines
        return any(line.source_frequency is not None for line in lines.values())

    @property
    def has_variances_as_data(self) -> bool:
        return any(line.phenotypic_variance is not None for line in self.lines.values())

    def earliest(self, quantity: str) -> tuple[float, float, bool]:
        """When a quantity was first seen, its mean over lines then, and whether that is exact."""
        samples = []
        for line in self.lines.values():
            values, errors = line.quantities[quantity], by_key(line.standard_errors).get(quantity)
            is_counted = quantity == "frequency" and line.sample_sizes is not None
            for i in np.flatnonzero(~np.isnan(values)):
                is_exact = not is_counted and (errors is None or errors[i] == 0)
                samples.append((line.times[i], values[i], is_exact))
        first = min(time for time, _, _ in samples)
        _, means, exact = zip(*(one for one in samples if one[0] == first), strict=True)
        return first, float(np.mean(means)), all(exact) and len(set(means)) == 1

    def control(self, flags: InitFlags) -> str | None:
        """The line that the user names as unselected, or that is called a control."""
        if flags.control is None:
            called = [name for name in self.lines if plain_name(name) == "control"]
            return called[0] if called and len(self.lines) > 1 else None
        if flags.control not in self.lines or "" in self.lines:
            raise unknown_name("line for --control:", flags.control, filter(None, self.lines))
        return flags.control


def examine(path: FilePath, options: dict[str, Any], flags: InitFlags) -> Findings:
    """Read the data, with the options completed from what the columns' names show."""
    found = Findings(DataSource(path, dict(options)))
    with error_context(path):
        format, table = open_data(path, options)
        if table is not None and format == "paleots":
            _find_variances(table, name_paleots_columns(table, options), found)
        elif table is not None:
            _examine_table(table, found, flags)
    return found


def _examine_table(table: Table, found: Findings, flags: InitFlags) -> None:
    given, kept = found.dataset.options, table.copy()
    take_source(kept, given)
    apply_filters(kept, given.get("where"))
    specs, traits = trait_specs(kept, given), dict[str, TraitColumns]()
    for name, spec in specs.items():
        if (own := columns_of(table, name, spec, claimed_columns(table, flags))) is None:
            return
        traits[name] = own
    found.traits, common = tuple(traits), pair_options(table, traits, given)
    if all(own.measure == "trait" for own in traits.values()) and "parents" not in given:
        marks = table.only_column(_PARENTS, "parents")
        common |= {} if marks is None else {"parents": table.label(marks)}
    options = merge_options(table, given, {name: x.options for name, x in traits.items()}) | common
    found.dataset.options = options
    by_trait = {name: x.options_with_variances for name, x in traits.items()}
    variance_options = merge_options(table, given, by_trait) | common
    if all(x.variance_options for x in traits.values()):
        variance_options["pool_variance"] = True
    found.columns = selection_columns(table, traits, options, flags)
    try:
        _find_selection(table, found, flags, variance_options)
    except ValueError:
        if not _bridge(read_measurements(table.copy(), options).records, found):
            raise
        _find_selection(table, found, flags, variance_options)
    records = read_measurements(table.copy(), options).records
    _set_origin(records, found)
    if "" in traits and traits[""].measure == "trait":
        _take_variances(records, found, flags)
    _find_variances(table, _on_same_lines(variance_options, options), found)


def _find_selection(
    table: Table, found: Findings, flags: InitFlags, variance_options: dict[str, Any]
) -> None:
    _detect_lines(table, found, flags, variance_options)
    if found.columns:
        found.totals = _totals(table, found, found.dataset.options, variance_options)
        _leave_out_unselected(found)


def _bridge(records: Any, found: Findings) -> bool:
    """Set `bridge` if a few generations have no rows, and say whether it did."""
    missing, options = unrecorded_generations(records), found.dataset.options
    if "bridge" in options or not 0 < len(missing) <= _MOST_BRIDGED * np.ptp(records["time"]):
        return False
    options["bridge"] = True
    found.notes.append(
        f"There is no record of generation {first_few(list(map(str, missing)))}. So that later "
        "ones count, `bridge` takes selection there to be as on either side. To stop before a "
        "gap instead, give --end."
    )
    return True


def _take_variances(records: Any, found: Findings, flags: InitFlags) -> None:
    """Make the variances among individuals data, if the model will have a V_P to estimate."""
    options = found.dataset.options
    has_total = found.columns or (flags.heritability, flags.population_size) != (None, None)
    is_open = flags.phenotypic_variance is None and "variances_as_data" not in options
    if has_total and is_open and (records["variance"] > 0).any():
        options["variances_as_data"] = True
        found.notes.append(
            "Each sample's variance is fitted too, as V_A + V_E. To fit only the means, give "
            "--no-variances-as-data."
        )


def _on_same_lines(variance_options: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """`variance_options`, with the same `line` and `origin` as `options`."""
    shared = {name: options[name] for name in ("line", "origin") if name in options}
    return variance_options | shared


def _find_variances(table: Table, options: dict[str, Any], found: Findings) -> None:
    table = table.copy()
    found.sample_variances, by_trait, *_ = read_measurements(table, options)
    sources = ("variance", "standard_deviation", "trait", *OF_A_PAIR)
    used = {
        piece.column: None
        for source in sources
        for roles in by_trait.values()
        for role, choice in roles.values.items()
        if split_key(role)[0] == source
        for pieces in choice.values()
        for piece in pieces
    }
    found.variance_source = table.labels(used, 4)
    selection = (column for own in found.columns.values() for column in own.values())
    found.dataset.also_used |= {*map(table.label, table.used), *selection}


def _totals(
    table: Table, found: Findings, options: dict[str, Any], variance_options: dict
) -> Totals:
    totals = cumulative_differentials(table, found.columns, options)
    if len(found.columns) == 1:
        return totals
    records = read_measurements(table.copy(), _on_same_lines(variance_options, options)).records
    scales = []
    for trait in found.columns:
        variances = records.get(trait_key("variance", trait))
        scales.append(
            records[trait_key("trait_mean", trait)].var() if variances is None else variances.mean()
        )
    scales = np.sqrt(np.where(np.array(scales) > 0, scales, 1))
    return {line: total / scales for line, total in totals.items()}


def _leave_out_unselected(found: Findings) -> None:
    """Drop the differentials of traits that no line selected, unless that is all traits."""
    is_selected = np.any(list(found.totals.values()), axis=0)
    if is_selected.any():
        found.columns = dict(itertools.compress(found.columns.items(), is_selected))


def _detect_lines(
    table: Table, found: Findings, flags: InitFlags, variance_options: dict[str, Any]
) -> None:
    """Read a column such as `Rep` as the lines, if its populations were not selected alike."""
    options, called = found.dataset.options, table.columns_named(ALIASES["replicate"])
    if (
        options.keys() & {"line", "replicate"}
        or table.columns_named(ALIASES["line"])
        or len(called) != 1
    ):
        return
    label, names = table.label(called[0]), set(table.text(called[0]))
    differ = flags.control in names or "control" in map(plain_name, names)
    if found.columns and not differ:
        differ = are_contrasted(_totals(table, found, options | {"line": label}, variance_options))
    if differ:
        options["line"] = label
        found.notes.append(f"The column {label} names lines, as they were not selected alike.")


def _set_origin(records: Any, found: Findings) -> None:
    """Put the origin at the first sample, if that is after 0 and all lines share it."""
    means = [trait_key("trait_mean", trait) for trait in found.traits]
    options, seen = found.dataset.options, records.dropna(subset=means, how="all")
    first = seen.loc[seen["time"] == seen["time"].min()]
    is_common = seen["line"].nunique() == 1 or (first[means].nunique() <= 1).all()
    if "origin" not in options and is_common and first["time"].iloc[0] > 0:
        options["origin"] = origin = float(first["given"].iloc[0])
        found.notes.append(f"The model starts with the first sample, at {origin:g}.")
