"""The design of an experiment: when and in which replicate each sample of a file was taken."""

import collections
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from ..clock import to_generations
from ..options.of_sites import Aggregation, DesignOptions
from ..options.of_tables import SHARED_DIALECT, Clock, Dialect
from ..options.registry import option_group
from ..sites.samples import SOURCE_TIME, SampleColumns
from ..tables.cells import to_number
from ..tables.table import name_of
from ..text import MEGABYTE, FilePath, error_context, first_few, read_text
from .annotation import is_annotation, read_annotation
from .sample_table import SampleDesign, read_sample_table


def read_design(
    path: FilePath, names: list[str], options: Mapping[str, Any], notes: list[str]
) -> SampleDesign:
    """The design that the options give. `names` are the file's samples, or "" if it names none."""
    design_options = option_group(DesignOptions, options)
    listed = SampleDesign(
        design_options.samples, design_options.times, design_options.replicate_labels
    )
    file, source = design_options.design, option_group(Aggregation, options).source
    if file is not None and any(listed):
        raise ValueError("`design` gives the samples, times and replicates. Leave those out.")
    if file is None and not any(listed):
        beside = f"{str(path).removesuffix('.gz')}.pops"
        file = beside if os.path.isfile(beside) else None
    if file is None:
        _require_no_table_options(options)
        if not listed.times:
            raise ValueError(
                "The file does not say when its samples were taken. Give `times` (and "
                "`replicate_labels`), one for each sample, or a table of them as `design`."
            )
        return listed._replace(source=source)
    notes.append(f"The times and replicates are from {name_of(file) or 'the design'}.")
    with error_context(name_of(file) or "design"):
        if is_annotation(file):
            return read_annotation(file, names, options, notes)
        if not name_of(file).lower().endswith(".pops"):
            return read_sample_table(file, names, options, notes)
        _require_no_table_options(options)
        return _from_pops(file)._replace(source=source)


def match_samples(
    design: SampleDesign, names: list[str], clock: Clock, notes: list[str]
) -> SampleColumns:
    """The column, generation and replicate of each sample that the design lists.

    The source's samples have the generation `SOURCE_TIME`.
    """
    listed = listed_columns(design, names)
    labels = design.replicate_labels or ("",) * len(listed)
    for what, given in (("times", design.times), ("replicate labels", labels)):
        if len(given) != len(listed):
            raise ValueError(
                f"There are {len(listed)} samples but {len(given)} {what}. Give one for each "
                "sample, in order, or choose samples with `samples`."
            )
    source = {*_source_columns(design, names), *(listed[row] for row in design.source_rows)}
    rows = [row for row, column in enumerate(listed) if column not in source]
    if not rows:
        raise ValueError("`source` names every sample. Name only those of the migrants' source.")
    times = [_time(design.times[row]) for row in rows]
    called = [name or f"#{i + 1}" for i, name in enumerate(names)]
    if unused := [called[i] for i in sorted({*range(len(names))} - {*listed, *source})]:
        notes.append(f"Left out {len(unused):,} samples not in the design: {first_few(unused)}.")
    if others := sorted(source):
        shown = first_few([called[i] for i in others])
        notes.append(f"{len(others):,} samples are of the source: {shown}.")
    generations, axis = to_generations(np.array(times), clock, notes, design.time_name)
    samples = SampleColumns(
        np.array([*(listed[row] for row in rows), *others]),
        np.r_[generations, [SOURCE_TIME] * len(others)],
        np.array([*(labels[row] for row in rows), *[""] * len(others)]),
        axis,
    )
    return samples.where(~np.isnan(samples.times))


def by_column(
    design: SampleDesign, values: Sequence, names: list[str], columns: Int[np.ndarray, " samples"]
) -> list:
    """The design's `values` for the file's `columns`, with None for one that it does not list."""
    known = dict(zip(listed_columns(design, names), values, strict=True))
    return [known.get(column) for column in columns.tolist()]


def declared_haploids(
    design: SampleDesign, ploidy: str | None, names: list[str], columns: Int[np.ndarray, " samples"]
) -> Bool[np.ndarray, " samples"]:
    """Which of the file's `columns` the option `ploidy`, a number or a column, makes haploid."""
    if ploidy in (None, "1", "2"):
        return np.full(len(columns), ploidy == "1")
    if design.ploidies is None:
        raise ValueError(f"ploidy is {ploidy!r}. Give 1, 2, 'auto', or a column of the `design`.")
    ploidies = by_column(design, design.ploidies, names, columns)
    if None in ploidies:
        raise ValueError("The design gives no `ploidy` for the source. Add a row for each sample.")
    return np.array(ploidies) == 1


def listed_columns(design: SampleDesign, names: list[str]) -> list[int]:
    """The file's column for each of the design's rows, which need not include the source."""
    if design.samples:
        return _columns(design.samples, names)
    source = _source_columns(design, names) if len(design.times) < len(names) else []
    return [column for column in range(len(names)) if column not in source]


def _source_columns(design: SampleDesign, names: list[str]) -> list[int]:
    """The columns that `source` names, or whose replicate it names."""
    labelled = {i for i, label in enumerate(design.replicate_labels) if label in design.source}
    named = tuple(name for name in design.source if name not in design.replicate_labels)
    listed = _columns(design.samples, names) if design.samples else range(len(names))
    columns = _columns(named, names, "`source`") if named else []
    return [*columns, *(column for row, column in enumerate(listed) if row in labelled)]


def _time(text: str) -> float:
    time = None if "," in text else to_number(text)
    if time is None or not np.isfinite(time):
        raise ValueError(f"A sample's time is {text!r}. Give a number, such as 15.")
    return time


def _require_no_table_options(options: Mapping[str, Any]) -> None:
    shared = SHARED_DIALECT if options.get("effects") is not None else ()
    for name in ("sample", "time", "replicate", "sex", "individual", *vars(Dialect())):
        if options.get(name) is not None and name not in shared:
            raise ValueError(
                f"`{name}` is for a table of the samples. Give that as `design`, or leave it out."
            )


def _from_pops(path: str) -> SampleDesign:
    lines = read_text(path, MEGABYTE).split("\n")
    pairs = [entry.split(",") for line in lines for entry in line.split("#")[0].split()]
    for pair in pairs or [[""]]:
        if len(pair) != 2 or not all(pair):
            raise ValueError(f"{','.join(pair)!r} is not generation,replicate. Write it like 15,2.")
    times, labels = zip(*pairs, strict=True)
    return SampleDesign((), times, labels)


def _columns(samples: tuple[str, ...], names: list[str], subject: str = "The design") -> list[int]:
    known = {name: i for i, name in enumerate(names) if name}
    if any(names) and len(known) < len(names):
        raise ValueError(f"The file's samples, {first_few(names)}, repeat a name. Rename one.")
    if not any(name.isdecimal() for name in known):
        known |= {str(i + 1): i for i in range(len(names))}
    if absent := [sample for sample in samples if sample not in known]:
        have = f"has {first_few(names)}" if any(names) else "does not name its samples"
        raise ValueError(
            f"{subject} names the samples {first_few(absent)}, but the file {have}. Use the "
            f"file's names, or positions from 1 to {len(names)}."
        )
    columns = [known[sample] for sample in samples]
    if len(set(columns)) < len(columns):
        twice = collections.Counter(columns).most_common(1)[0][0]
        raise ValueError(f"The sample {names[twice] or twice + 1} is listed twice. List it once.")
    return columns
