"""Which samples of a VCF file make up each spectrum."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import unknown_name
from ..._model.data.observations import Labels
from ..genomic.design import listed_columns
from ..genomic.sample_attributes import attribute_columns, read_ploidies, read_sexes, required_cells
from ..genomic.sample_table import SampleDesign, keep_samples_in_file
from ..options.of_sites import DesignOptions
from ..options.of_spectra import SpectrumOptions
from ..options.of_tables import Clock, Dialect
from ..options.registry import option_group
from ..sites.samples import SampleColumns
from ..tables.cells import plain_name
from ..tables.filters import apply_filters
from ..tables.table import Table, load_table, name_of
from ..tables.times import row_times
from ..text import error_context, first_few

_SAMPLE = {"sample", "samples", "samplename", "sampleid", "name", "id", "individual", "iid"}
_POPULATION = {"population", "pop"}
_NAMES = _SAMPLE | _POPULATION


def choose_samples(
    names: list[str], options: Mapping[str, Any], notes: list[str]
) -> tuple[SampleDesign, SampleColumns]:
    """The samples that are counted. Their `replicates` are populations."""
    given = option_group(DesignOptions, options)
    if given.design is None:
        for name in (
            "sample",
            "population",
            "populations",
            "time",
            "sex",
            "individual",
            *vars(Dialect()),
        ):
            if options.get(name) is not None:
                raise ValueError(f"`{name}` needs a table of the samples. Give that as `design`.")
        design = SampleDesign(given.samples, (), ())
    elif given.samples:
        raise ValueError("`design` lists the samples. Leave out `samples`, or choose with `where`.")
    else:
        with error_context(name_of(given.design) or "design"):
            design = _read_design(given.design, names, options, notes)
    columns = np.array(listed_columns(design, names))
    if unused := [names[i] for i in sorted({*range(len(names))} - {*columns})]:
        notes.append(f"Left out {len(unused):,} samples: {first_few(unused)}.")
    times = np.array(design.times or [0] * columns.size, dtype=float)
    populations = np.array(design.replicate_labels or [""] * columns.size)
    return design, SampleColumns(columns, times, populations, Labels())


def _read_design(
    source: Any, names: list[str], options: Mapping[str, Any], notes: list[str]
) -> SampleDesign:
    table = _load(source, names, options)
    apply_filters(table, options.get("where"))
    shared = [len({*names} & {*table.text(i)}) for i in range(len(table.names))]
    given = options.get("sample")
    columns = {"sample": int(np.argmax(shared)) if given is None else table.find(given)}
    keep_samples_in_file(table, columns["sample"], names)
    columns |= _population_column(table, columns["sample"], options)
    times: tuple[str, ...] = ()
    if options.get("time") is not None:
        columns["time"] = table.find(options["time"])
        required_cells(table, columns["time"])
        generations = row_times(table, columns["time"], option_group(Clock, options), False)[1]
        table.keep(~np.isnan(generations))
        times = tuple(map(str, generations[~np.isnan(generations)]))
    columns |= {role: x for role, x in attribute_columns(table, options).items() if x is not None}
    parts = "; ".join(f"{role} from {table.label(column)}" for role, column in columns.items())
    notes += [*table.notes, f"Columns of the design used: {parts}."]
    if unused := [i for i in range(len(table.names)) if i not in {*columns.values(), *table.used}]:
        notes.append(f"Columns of the design not used: {table.labels(unused)}.")
    return SampleDesign(
        required_cells(table, columns["sample"]),
        times,
        required_cells(table, columns["population"]) if "population" in columns else (),
        read_ploidies(table, columns["ploidy"]) if "ploidy" in columns else None,
        sexes=read_sexes(table, columns["sex"]) if "sex" in columns else None,
        individuals=tuple(table.text(columns["individual"])) if "individual" in columns else None,
    )


def _load(source: Any, names: list[str], options: Mapping[str, Any]) -> Table:
    """The table. Like dadi's, of a sample and its population in each row, it may have no header."""
    dialect = option_group(Dialect, options)
    given = [options[role] for role in ("sample", "population", "time") if role in options]
    has_named_columns = bool(given) or "where" in options
    if dialect.header is None and name_of(source):
        with contextlib.suppress(ValueError):  # Titles above a header may be of any width.
            bare = load_table(source, dataclasses.replace(dialect, header=0), ())
            first = {bare.text(i)[0] for i in range(len(bare.names))}
            is_pair = len(first) <= 2 and _NAMES.isdisjoint(map(plain_name, first))
            if first & {*names} or (is_pair and not has_named_columns):
                return bare
    return load_table(source, dialect, _NAMES | {plain_name(str(name)) for name in given})


def _population_column(table: Table, sample: int, options: Mapping[str, Any]) -> dict[str, int]:
    """Find any column of populations, and keep only the rows of those that are wanted."""
    if options.get("population") is not None:
        column = table.find(options["population"])
    elif not any(table.names) and len(table.names) > 1 >= sample:
        column = 1 - sample
    else:
        column = table.only_column(_POPULATION, "population")
    if wanted := option_group(SpectrumOptions, options).populations:
        if column is None:
            raise ValueError(f"`populations` needs `population`, out of {table.labels()}.")
        for name in (name for name in wanted if name not in table.text(column)):
            raise unknown_name("population", name, dict.fromkeys(table.text(column)))
        table.keep(np.isin(table.text(column), wanted))
    return {} if column is None else {"population": column}
