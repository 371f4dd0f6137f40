"""The sample of the source of migrants, which a table holds in rows or in columns of its own."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np

from ..options.of_sites import Aggregation
from ..options.of_tables import Columns
from ..options.registry import option_group
from ..text import error_context
from .cells import to_number
from .column_choices import Choice, Key, Piece
from .filters import apply_filters, is_condition, rows_meeting
from .records import long_form, require_labels
from .roles import ColumnRoles
from .samples.measurements import with_frequencies
from .table import Table

if TYPE_CHECKING:
    import pandas as pd

Reader = TypeVar("Reader", bound=Callable[..., Any])


def file_by_name_too(reader: Reader) -> Reader:
    """Let a reader's first argument be given by its name, `source`, which an option has too.

    The keyword is the file if none is given by position, and otherwise the source of migrants.
    """

    @functools.wraps(reader)
    def read(*arguments: Any, **options: Any) -> Any:
        if not arguments and "source" in options:
            arguments = (options.pop("source"),)
        return reader(*arguments, **options)

    signature = inspect.signature(reader)
    file, *others = signature.parameters.values()
    parameters = [file.replace(kind=file.POSITIONAL_OR_KEYWORD), *others]
    read.__signature__ = signature.replace(parameters=parameters)  # pyright: ignore[reportAttributeAccessIssue]
    return cast(Reader, read)


class TableSource(NamedTuple):
    """Where a table holds the source.

    Attributes:
        rows: A table of the source's own rows, if it has those.
        values: Otherwise its columns, of counts or frequencies as the table's others are.
        sizes: A column of gene copies for each of those.
        copies: The gene copies in each of its samples, if that is given as a number.
    """

    rows: Table | None
    values: list[int]
    sizes: list[int]
    copies: float | None

    @property
    def columns(self) -> list[int]:
        return [*self.values, *self.sizes]


def take_source(table: Table, options: dict[str, Any]) -> TableSource | None:
    """Find what the option `source` names, and take any rows of it out of the table."""
    names = option_group(Aggregation, options).source
    names = names or tuple(map(table.label, table.columns_named({"sourcefrequency"})))
    size = option_group(Columns, options).source_sample_size
    if not names:
        if size is not None:
            raise ValueError("`source_sample_size` describes a `source`. Name that too.")
        return None
    with error_context("source_sample_size"):
        sizes, copies = _sizes(table, size)
    with error_context("source"):
        if all(table.columns_matching(name) or name.startswith("#") for name in names):
            return TableSource(None, list(map(table.find, names)), sizes, copies)
        if sizes:
            raise ValueError("Its rows have sizes as others do. Leave out `source_sample_size`.")
        rules = list(names) if all(map(is_condition, names)) else _rule_for(table, names)
        is_source = rows_meeting(table, rules)
        if is_source.all():
            raise ValueError("It names every row. Name only those of the migrants' source.")
    rows = table.copy()
    rows.keep(is_source)
    apply_filters(rows, options.get("where"), may_skip=True)
    table.keep(~is_source)
    table.notes.append(f"{len(rows.rows):,} rows are of the source.")
    return TableSource(rows, [], [], copies)


def with_source(
    table: Table,
    records: "pd.DataFrame",
    source: TableSource,
    roles: ColumnRoles,
    options: dict[str, Any],
) -> "pd.DataFrame":
    """The records, each with its site's `source_frequency` and `source_sample_size`."""
    if not {"frequency", "sample_size"} <= set(records):
        raise ValueError(
            "`source` is for allele counts. Give `count` or `frequency`, with `sample_size` or "
            "`copies`, or else describe the source in the model's migration."
        )
    if isinstance(option_group(Aggregation, options).pool_size, tuple | str):
        raise ValueError(
            "With a `source`, the pools of a table must have one size. Give `pool_size` as a "
            "number, or read a sync or VCF file."
        )
    with error_context("source"):
        samples = _samples(source.rows or table, source, roles, options)
    sizes = samples["sample_size"].groupby(samples["site"]).transform("sum")
    shares = (samples["sample_size"] / sizes).where(np.isfinite(sizes), 1.0)
    if samples["site"][np.isinf(sizes)].duplicated().any():
        raise ValueError("The source has several exact frequencies for one site. Keep one.")
    if (most := samples["site"].value_counts().max()) > 1:
        table.notes.append(f"The source's samples are added up, of which a site has up to {most}.")
    pooled = samples.assign(frequency=shares * samples["frequency"]).groupby("site")
    pooled = pooled[["frequency", "sample_size"]].sum().reindex(records["site"].astype(str))
    if pooled["frequency"].isna().all():
        raise ValueError("The source has no value at any of the table's sites. Check `source`.")
    return records.assign(
        source_frequency=pooled["frequency"].clip(0, 1).to_numpy(),
        source_sample_size=pooled["sample_size"].to_numpy(),
    )


def _sizes(table: Table, given: Any) -> tuple[list[int], float | None]:
    """The columns that `source_sample_size` names, or else its number."""
    if given is None:
        return table.columns_named({"sourcesamplesize"}), None
    listed = list(given) if isinstance(given, list | tuple) else [given]
    number = to_number(str(listed[0])) if len(listed) == 1 else None
    if number is None:
        return list(map(table.find, listed)), None
    if not number > 0:
        raise ValueError(f"It is {number:g}. Give a number of gene copies above 0, or a column.")
    return [], number


def _rule_for(table: Table, labels: tuple[str, ...]) -> dict[str, list[str]]:
    """The rule that picks the rows with these labels, which one column must hold."""
    columns = [i for i in range(len(table.names)) if set(labels) <= set(table.distinct_cells(i))]
    if len(columns) != 1:
        found = (
            f"The columns {table.labels(columns)} each hold" if columns else "No column is or has"
        )
        raise ValueError(
            f"{found} {', '.join(labels)}. Give a column out of {table.labels()}, or a rule for "
            f"its rows, such as 'population = {labels[0]}'."
        )
    return {table.label(columns[0]): list(labels)}


def _samples(table: Table, source: TableSource, roles: ColumnRoles, options: dict[str, Any]) -> Any:
    """The `site`, `frequency` and `sample_size` of each of the source's samples that has data."""
    values = _own_columns(table, source, roles) if source.rows is None else _of_rows(source, roles)
    labels = {role: found for role, found in roles.labels.items() if role == "site"}
    own = dataclasses.replace(roles, time=None, labels=labels, values=values)
    copies = source.copies
    if copies is None and len(values) == 1:
        copies = option_group(Columns, options).copies
        if not isinstance(copies, float):
            raise ValueError(
                "Its gene copies are not known. Give their number or their column as "
                "`source_sample_size`, or inf if the frequencies are exact."
            )
    records = with_frequencies(table, long_form(table, own, options)[0], copies)
    require_labels(table, own, records, records["frequency"].notna())
    records = records.dropna(subset="frequency").astype({"site": str})
    if source.rows is not None:
        return records
    records = records.drop_duplicates(["site", "replicate", "frequency", "sample_size"])
    for row in records["row"][records.duplicated(["site", "replicate"])][:1]:
        raise ValueError(
            f"{table.place(row)} differs in {table.labels(source.columns)} from an earlier row of "
            "its site, but there is one source, which does not change. Give it one value."
        )
    return records


def _own_columns(table: Table, source: TableSource, roles: ColumnRoles) -> dict[str, Choice]:
    def choice(columns: list[int]) -> Choice:
        return {Key(replicate=str(i)): [Piece(column)] for i, column in enumerate(columns)}

    if source.sizes and len(source.sizes) != len(source.values):
        raise ValueError("Give a column of `source_sample_size` for each of its columns.")
    are_counts = "count" in roles.values and not table.columns_named({"sourcefrequency"})
    values = {"count" if are_counts else "frequency": choice(source.values)}
    return values | ({"sample_size": choice(source.sizes)} if source.sizes else {})


def _of_rows(source: TableSource, roles: ColumnRoles) -> dict[str, Choice]:
    if roles.keys != [Key()]:
        raise ValueError("In a table with a column for each sample, name the source's column.")
    sizes = ("sample_size", "other_count") if source.copies is None else ()
    return {role: x for role, x in roles.values.items() if role in ("count", "frequency", *sizes)}
