"""Reading a time series from a table."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._model.data.observations import Labels
from ..._model.genetics.traits import split_key, trait_key
from ..options.of_sites import Aggregation, DesignOptions
from ..options.of_tables import Columns, Dialect, Trait
from ..options.registry import check_option, option_group, require_known
from ..replicates import ByLine, to_series
from ..saved_data import is_saved_fit
from ..sites.records import from_sites
from ..sites.series import SiteSeries
from ..text import FilePath, error_context
from .cells import as_generation, to_number
from .filters import apply_filters, leave_out_totals
from .records import to_records
from .roles import (
    ColumnRoles,
    expected_names,
    find_roles,
    label_names,
    listed_by_time,
    with_times,
    with_treatments,
)
from .samples.by_trait import TraitSpec, trait_specs
from .samples.correlations import with_correlations, with_sample_covariances
from .samples.join import join_traits
from .samples.measurements import (
    as_pools,
    require_errors,
    with_frequencies,
    with_pool_sizes,
    with_trait_means,
    with_variances_as_data,
)
from .samples.unused_errors import warn_of_unused_covariances, warn_of_unused_errors
from .source import file_by_name_too, take_source, with_source
from .table import Table, load_table, name_of

if TYPE_CHECKING:
    import pandas as pd

UNUSED = "Columns not used: "


@file_by_name_too
def read_observations(source: "FilePath | pd.DataFrame", /, **options: Any) -> Any:
    """Read a time series from a CSV, TSV, white-space or xlsx file, or from a DataFrame.

    Columns with usual names, such as `generation`, `trait_mean`, `frequency`, `se`, `replicate`
    and `line`, are found by themselves. An option names a column by its header, by its position
    from 1, or as `"IHO#2"` for the second of that name. For a wide table, give a list (of
    replicates), a dictionary (of lines) or a pattern such as `"F{time}.R{replicate}"`.

    Args:
        source: The file's path, or a DataFrame. Give it by position to use the option `source`.
        **options: The manual lists all under "Data files". The main ones are:

            - `time`, `line`, `replicate`, `site`: columns that say what a row is.
            - `trait_mean`, `trait` (of individuals), `frequency`, `count`, `heterozygosity`:
              columns of what was measured.
            - `standard_error`, `confidence_interval`, `variance`, `sample_size`: columns of how
              well it was measured.
            - `traits`: the columns of several traits, as a list, or a dictionary by their names.
              The options above then take a column for each. Set `of_individuals` if the
              rows are individuals, or `trait_name` if each trait has rows of its own.
            - `covariance`, `correlation`: a column that gives two traits' `error_correlations`.
            - `parents`: a column that marks the individuals that bred. It gives `differentials`.
            - `bridge`: interpolate the differential of a generation that has none.
            - `variances_as_data`: make the samples' variances `phenotypic_variance`.
            - `where`: conditions on rows, such as `"GEN <= 80"`.
            - `log`: take the trait's logarithm.
            - `generation_time`, `ages`, `origin`, `end`: how times become generations.
            - `times`: the times of columns that are listed, or that a pattern such as `"d{time}"`
              only numbers.
            - `source`, `source_sample_size`: the rows or the column of the source of migrants.
            - `combine`, `per_site`, `joint`: how replicates and sites are put together.
            - `sites`: the names of the sites to use.
            - `pool_size`: the individuals in each pool, where `sample_size` counts reads.

    Returns:
        `Observations`, in order of time. With lines, a dictionary of them by name. With
        `per_site=True`, a mapping from each site's name to its `Observations`.
    """
    with error_context(name_of(source)):
        require_known(options, "table")
        return from_table(open_table(source, options), options)[0]


def open_table(source: Any, options: dict[str, Any], column: Any = None) -> Table:
    """Load a table and find its header, which may also name the extra `column`."""
    if is_saved_fit(source):
        raise ValueError("This is a saved fit, which has no columns. Give the data's own table.")
    columns, dialect = option_group(Columns, options), option_group(Dialect, options)
    return load_table(source, dialect, expected_names(columns, column), label_names(columns))


class Measurements(NamedTuple):
    """A table's measurements, with a record for each sample.

    `roles` has each trait's column roles, under "" if the table names no traits. `notes` say what
    was read.
    """

    records: "pd.DataFrame"
    roles: dict[str, ColumnRoles]
    labels: Labels
    notes: list[str]


def read_measurements(table: Table, options: dict[str, Any]) -> Measurements:
    """The samples in the rows that `where` keeps, before replicates or sites are averaged."""
    columns, trait = option_group(Columns, options), option_group(Trait, options)
    total, source = len(table.rows), take_source(table, options)
    apply_filters(table, options.get("where"))
    filtered, specs = table.used, trait_specs(table, options)
    roles = _roles_by_trait(table, specs, source.columns if source else [])
    measurements, samples, axes, trait_notes, known = {}, {}, {}, {}, len(table.notes)
    with np.errstate(all="ignore"):  # What overflows is refused by `Observations`.
        for name, spec in specs.items():
            own = dataclasses.replace(roles[name], rows=spec.rows(table))
            with error_context(name and f"Trait {name!r}"):
                records, axes[name] = to_records(table, own, spec.options)
                records = records if own.rows is None else records.dropna(axis=1, how="all")
                measurements |= {name: records} if name else {}
                records = with_frequencies(table, records, _by_time("copies", records, options))
                records = with_pool_sizes(table, records, _by_time("pool_size", records, options))
                records = with_trait_means(table, records, trait)
                samples[name] = records = with_variances_as_data(table, records, trait)
                require_errors(table, records)
                warn_of_unused_errors(table, own, records, name)
                _require_distinct(table, own, records, columns.repeats, bool(name))
            trait_notes[name], table.notes[known:] = table.notes[known:], []
        table.notes += _prefix_notes(trait_notes)
        shares_rows = all(spec.name_column is None for spec in specs.values())
        records = join_traits(table, samples, shares_rows)
        records = with_sample_covariances(table, records, measurements, shares_rows, trait)
        records = with_correlations(table, records, list(specs), trait)
        warn_of_unused_covariances(table, roles)
        if source is not None:
            records = with_source(table, records, source, next(iter(roles.values())), options)
    if columns.replicates is not None:
        records = records.assign(replicates=columns.replicates)
    used = _columns_used(table, roles, filtered, source.columns if source else [])
    subject = "Each trait" if len(specs) > 1 else "The trait"
    logged = [f"{subject} is its logarithm to base {trait.log}."] if trait.log else []
    notes = [f"The table has {total:,} rows.", *used, *logged]
    return Measurements(records, roles, _common_labels(axes, trait), notes)


def _by_time(name: str, records: Any, options: dict[str, Any]) -> Any:
    """An option's value, or if that is a list, the number for each record's time."""
    given = None if options.get(name) is None else check_option(name, options[name])
    if not isinstance(given, tuple):
        return given
    times = option_group(DesignOptions, options).times
    if len(given) != len(times):
        raise ValueError(
            f"{name} has {len(given)} numbers, and `times` has {len(times)}. Give one number, or "
            "one for each of `times`."
        )
    numbers = (to_number(as_generation(time)) for time in times)
    return records["given"].map(dict(zip(numbers, given, strict=True)))


def _roles_by_trait(
    table: Table, specs: dict[str, TraitSpec], reserved: list[int]
) -> dict[str, ColumnRoles]:
    """Each trait's column roles. This drops the table's totals, and marks those columns as used.

    The `reserved` columns take no role.
    """
    found, used = {}, {}
    for name, (options, pairs, name_column, _) in specs.items():
        table.used = dict.fromkeys(reserved if name_column is None else [*reserved, name_column])
        times = option_group(DesignOptions, options).times
        with error_context(name and f"Trait {name!r}"):
            columns = listed_by_time(table, option_group(Columns, options), times)
            size = option_group(Aggregation, options).pool_size
            further = pairs | ({"pool_size": size} if isinstance(size, str) else {})
            roles = with_times(find_roles(table, columns, further), times)
            roles = with_treatments(table, roles, options)
        roles.labels |= {} if name_column is None else {"trait_name": [name_column]}
        found[name], used = roles, used | table.used
    table.used = used
    if len({tuple(part is None for part in x.keys[0]) for x in found.values()}) > 1:
        raise ValueError(
            "Only some traits have columns for each line, replicate or time. Give all alike."
        )
    _require_own_columns(table, found)
    first = next(iter(found.values()))
    table.require_no_overflow(whole="count" in first.values)
    leave_out_totals(table, first.time, first.labels)
    return found


def _require_own_columns(table: Table, by_trait: dict[str, ColumnRoles]) -> None:
    owners: dict[int, str] = {}
    for name, roles in by_trait.items():
        choice = {} if "trait_name" in roles.labels else roles.values[roles.measures[0]]
        for column, _ in (piece for pieces in choice.values() for piece in pieces):
            if owners.setdefault(column, name) != name:
                raise ValueError(
                    f"The column {table.label(column)} is given to both {owners[column]!r} and "
                    f"{name!r}. Give each trait its own."
                )


def _prefix_notes(trait_notes: dict[str, list[str]]) -> list[str]:
    """The traits' notes, each prefixed by its trait's name unless it holds for them all."""
    return [
        note if all(note in notes for notes in trait_notes.values()) else f"Trait {trait!r}: {note}"
        for trait, own in trait_notes.items()
        for note in own
    ]


def _common_labels(axes: dict[str, Labels], trait: Trait) -> Labels:
    """The labels of all traits together. A named trait's axis has its name, not its column's."""
    if len({axis.origin for axis in axes.values()}) > 1:
        raise ValueError("The traits' columns begin at different times. Set `origin` for them all.")
    if "" in axes:
        return axes[""]
    log = f"log{'' if trait.log == 'e' else trait.log}"
    names = tuple((trait_key("trait_mean", name), f"{log} {name}") for name in axes if trait.log)
    return next(iter(axes.values()))._replace(quantities=names)


def from_table(table: Table, options: dict[str, Any]) -> tuple[ByLine | SiteSeries, list[str]]:
    """The table's series, and sentences that say what was read."""
    aggregation = option_group(Aggregation, options)
    records, roles, labels, notes = read_measurements(table, options)
    with np.errstate(all="ignore"):
        if any("site" in x.labels for x in roles.values()) and not _is_lone_and_uncounted(
            records, aggregation
        ):
            options = _for_one_site(records, options, table.notes)
            series = from_sites(records, options, table.notes, labels)
        else:
            _require_no_site_options(aggregation)
            records, bridge = as_pools(records), bool(option_group(Columns, options).bridge)
            series = to_series(records, aggregation.combine, table.notes, labels, bridge=bridge)
    return series, [*notes, *table.notes]


def _is_lone_and_uncounted(records: "pd.DataFrame", aggregation: Aggregation) -> bool:
    """Whether there is one site, whose frequency comes without the coverage that sites need."""
    is_uncounted = "sample_size" not in records or "frequency_se" in records
    is_plain = aggregation == Aggregation(combine=aggregation.combine, source=aggregation.source)
    return is_uncounted and is_plain and len(records["site"].unique()) == 1


def _for_one_site(
    records: "pd.DataFrame", options: dict[str, Any], notes: list[str]
) -> dict[str, Any]:
    """The options, with `sites` set if the table has only one site.

    The default, a mean of its 2pq, would lose the direction of change.
    """
    aggregation, sites = option_group(Aggregation, options), records["site"].unique()
    is_chosen = (
        aggregation.sites or aggregation.per_site or aggregation.joint or options.get("means")
    )
    if len(sites) > 1 or is_chosen:
        return options
    notes.append(f"The only site is {sites[0]}, so the series is its frequency.")
    return options | {"sites": [sites[0]]}


def _require_distinct(
    table: Table, roles: ColumnRoles, records: "pd.DataFrame", repeats: bool, is_named: bool
) -> None:
    keys = [key for key in ("line", "replicate", "site", "time") if key in records]
    if not (again := records.duplicated(keys)).any():
        return
    if (repeats or roles.is_native) and "site" not in roles.labels:
        table.notes.append(f"{again.sum():,} rows measure a population again at the same time.")
        return
    second = records.loc[again].iloc[0]
    first = records.loc[(records[keys] == second[keys]).to_numpy().all(axis=1)].iloc[0]
    way = (
        "set `of_individuals`" if is_named and roles.rows is None else "name the trait with `trait`"
    )
    others = "`line` or `site`" if is_named else "`line`, `site` or `trait_name`"
    raise ValueError(
        f"{table.place(first['row'])} and {table.place(second['row']).lower()} are both for "
        f"generation {second['time']:g}. Name the column that tells them apart, with `replicate`, "
        f"{others}. If rows are individuals, {way}. If they measure one population again, set "
        "`repeats`."
    )


def _require_no_site_options(aggregation: Aggregation) -> None:
    for name, default in dataclasses.asdict(Aggregation()).items():
        if name not in ("combine", "pool_size", "source") and getattr(aggregation, name) != default:
            raise ValueError(f"`{name}` is for tables of sites. Set `site` to the sites' column.")


def _columns_used(
    table: Table, by_trait: dict[str, ColumnRoles], filtered: dict[int, None], source: list[int]
) -> list[str]:
    taken: dict[str, dict[int, None]] = {}
    for roles in by_trait.values():
        own = {"time": [] if roles.time is None else [roles.time], **roles.labels}
        for role, choice in roles.values.items():
            own[role] = [piece.column for pieces in choice.values() for piece in pieces]
        for role, found in own.items():
            taken.setdefault(split_key(role)[0], {}).update(dict.fromkeys(found))
    taken["source"] = dict.fromkeys(source)
    used = [f"{role} from {table.labels(found, 4)}" for role, found in taken.items() if found]
    unused = [i for i in range(len(table.names)) if i not in table.used and i not in filtered]
    unused = [i for i in unused if table.names[i] or table.has_value(i).any()]
    rest = [f"{UNUSED}{table.labels(unused, 12)}."] if unused else []
    return [f"Columns used: {'; '.join(used)}.", *rest]
