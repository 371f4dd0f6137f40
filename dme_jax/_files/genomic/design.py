"""The design of an experiment: when and in which replicate each sample of a file was taken."""

import collections
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from ..clock import to_generations
from ..options.of_sites import DesignOptions
from ..options.of_tables import SHARED_DIALECT, Clock, Dialect
from ..options.registry import option_group
from ..sites.samples import SampleColumns
from ..tables.cells import to_number
from ..tables.table import name_of
from ..text import MEGABYTE, FilePath, error_context, first_few, read_text
from .sample_table import SampleDesign, read_sample_table


def read_design(
    path: FilePath, names: list[str], options: Mapping[str, Any], notes: list[str]
) -> SampleDesign:
    """The design that the options give. `names` are the file's samples, or "" if it names none."""
    design_options = option_group(DesignOptions, options)
    listed = SampleDesign(
        design_options.samples, design_options.times, design_options.replicate_labels
    )
    file = design_options.design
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
        return listed
    notes.append(f"The times and replicates are from {name_of(file) or 'the design'}.")
    with error_context(name_of(file) or "design"):
        if not name_of(file).lower().endswith(".pops"):
            return read_sample_table(file, names, options, notes)
        _require_no_table_options(options)
        return _from_pops(file)


def match_samples(
    design: SampleDesign, names: list[str], clock: Clock, notes: list[str]
) -> SampleColumns:
    """The column, generation and replicate of each sample that the design lists."""
    columns = _columns(design.samples, names) if design.samples else list(range(len(names)))
    labels = design.replicate_labels or ("",) * len(columns)
    for what, listed in (("times", design.times), ("replicate labels", labels)):
        if len(listed) != len(columns):
            raise ValueError(
                f"There are {len(columns)} samples but {len(listed)} {what}. Give one for each "
                "sample, in order, or choose samples with `samples`."
            )
    times = [None if "," in time else to_number(time) for time in design.times]
    for text, time in zip(design.times, times, strict=True):
        if time is None or not np.isfinite(time):
            raise ValueError(f"A sample's time is {text!r}. Give a number, such as 15.")
    if unused := [names[i] or f"#{i + 1}" for i in sorted(set(range(len(names))) - set(columns))]:
        notes.append(f"Left out {len(unused):,} samples not in the design: {first_few(unused)}.")
    generations, axis = to_generations(np.array(times), clock, notes, design.time_name)
    samples = SampleColumns(np.array(columns), generations, np.array(labels), axis)
    return samples.where(~np.isnan(generations))


def declared_haploids(
    design: SampleDesign, ploidy: str | None, names: list[str], columns: Int[np.ndarray, " samples"]
) -> Bool[np.ndarray, " samples"]:
    """Which of the file's `columns` the option `ploidy`, a number or a column, makes haploid."""
    if ploidy in (None, "1", "2"):
        return np.full(len(columns), ploidy == "1")
    if design.ploidies is None:
        raise ValueError(f"ploidy is {ploidy!r}. Give 1, 2, 'auto', or a column of the `design`.")
    listed = _columns(design.samples, names) if design.samples else range(len(names))
    return np.isin(columns, [i for i, n in zip(listed, design.ploidies, strict=True) if n == 1])


def _require_no_table_options(options: Mapping[str, Any]) -> None:
    shared = SHARED_DIALECT if options.get("effects") is not None else ()
    for name in ("sample", "time", "replicate", *vars(Dialect())):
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


def _columns(samples: tuple[str, ...], names: list[str]) -> list[int]:
    known = {name: i for i, name in enumerate(names) if name}
    if any(names) and len(known) < len(names):
        raise ValueError(f"The file's samples, {first_few(names)}, repeat a name. Rename one.")
    if not any(name.isdecimal() for name in known):
        known |= {str(i + 1): i for i in range(len(names))}
    if absent := [sample for sample in samples if sample not in known]:
        have = f"has {first_few(names)}" if any(names) else "does not name its samples"
        raise ValueError(
            f"The design names the samples {first_few(absent)}, but the file {have}. Use the "
            f"file's names, or positions from 1 to {len(names)}."
        )
    columns = [known[sample] for sample in samples]
    if len(set(columns)) < len(columns):
        twice = collections.Counter(columns).most_common(1)[0][0]
        raise ValueError(f"The sample {names[twice] or twice + 1} is listed twice. List it once.")
    return columns
