"""The design of an experiment: when and in which replicate each sample of a file was taken."""

import collections
import os
from typing import NamedTuple

import numpy as np

from ..clock import to_generations
from ..options import Clock, Sampling, Saving
from ..sites import Samples
from ..tables.cells import to_number
from ..tables.roles import time_kind
from ..tables.table import load_table
from ..text import MEGABYTE, FilePath, located, read_text

_HEADERS = {
    "samples": {"sample", "samples", "samplename", "sampleid", "name", "id", "pool"},
    "times": {"time", "generation", "generations", "gen", "year", "age"},
    "replicate_labels": {"replicate", "rep", "population", "pop"},
}


class _Design(NamedTuple):
    samples: tuple[str, ...]
    times: tuple[str, ...]
    replicate_labels: tuple[str, ...]


def match_samples(
    path: FilePath, names: list[str], sampling: Sampling, clock: Clock, notes: list[str]
) -> Samples:
    """The samples to use, out of the file's `names`, which are "" where it gives none."""
    design = _design(path, sampling, clock, notes)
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
        notes.append(f"Left out {len(unused):,} samples not in the design: {_some(unused)}.")
    generations, axis = to_generations(np.array(times), clock, notes)
    samples = Samples(np.array(columns), generations, np.array(labels), axis)
    return samples.where(~np.isnan(generations))


def require_one_pool_each(samples: Samples) -> None:
    """Raise if two pools have the same time and replicate."""
    pairs = collections.Counter(zip(samples.times, samples.replicates, strict=True))
    (time, label), count = pairs.most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"{count} pools are from generation {time:g}{label and f' of replicate {label}'}. "
            "Give each population its own label in `replicate_labels` or the design. Merge pools "
            "of one population first, or choose one with `samples`."
        )


def _some(names: list[str]) -> str:
    return ", ".join(names[:12]) + (", ..." if names[12:] else "")


def _design(path: FilePath, sampling: Sampling, clock: Clock, notes: list[str]) -> _Design:
    listed = _Design(sampling.samples, sampling.times, sampling.replicate_labels)
    file = sampling.design
    if file is not None and any(listed):
        raise ValueError("`design` gives the samples, times and replicates. Leave those out.")
    if file is None and not any(listed):
        beside = f"{str(path).removesuffix('.gz')}.pops"
        file = beside if os.path.isfile(beside) else None
    if file is None:
        if not listed.times:
            raise ValueError(
                "The file does not say when its samples were taken. Give `times` (and "
                "`replicate_labels`), one for each sample, or a table of them as `design`."
            )
        return listed
    notes.append(f"The times and replicates are from {file}.")
    with located(file):
        return (
            _from_pops(file) if file.lower().endswith(".pops") else _from_table(file, clock, notes)
        )


def _from_pops(path: str) -> _Design:
    lines = read_text(path, MEGABYTE).split("\n")
    pairs = [entry.split(",") for line in lines for entry in line.split("#")[0].split()]
    for pair in pairs or [[""]]:
        if len(pair) != 2 or not all(pair):
            raise ValueError(f"{','.join(pair)!r} is not generation,replicate. Write it like 15,2.")
    times, labels = zip(*pairs, strict=True)
    return _Design((), times, labels)


def _from_table(path: str, clock: Clock, notes: list[str]) -> _Design:
    known = set().union(*_HEADERS.values())
    table = load_table(path, Saving(), known)
    for column in table.called({"line", "treatment"}):
        if len(set(table.text(column))) > 1:
            raise ValueError(
                f"The column {table.label(column)} has several values, but a design is for the "
                "replicates of one line. Write a design for each."
            )
    if unused := sorted(set(range(len(table.names))) - set(table.called(known))):
        notes.append(f"Columns of the design not used: {table.listed(unused)}.")
    fields = {}
    for field, names in _HEADERS.items():
        found = table.called(names)
        if len(found) > 1 or (not found and field == "times"):
            raise ValueError(
                f"The design has the columns {table.listed()}. Give it one called time, and at "
                "most one each for the sample and the replicate."
            )
        fields[field] = tuple(table.text(found[0])) if found else ()
        if "" in fields[field]:
            raise ValueError(f"{table.place(fields[field].index(''), found[0])} is empty. Fill it.")
    column = table.called(_HEADERS["times"])[0]
    kind = time_kind(table.names[column])
    is_unsettled = kind == "ages" and clock.ages is None
    if is_unsettled or (kind in ("ages", "units") and clock.generation_time is None):
        raise ValueError(
            f"The column {table.label(column)} does not count generations from the start. Set "
            "`generation_time`, and for ages also `ages`."
        )
    return _Design(**fields | {"times": tuple(map(str, table.numbers(column)))})


def _columns(samples: tuple[str, ...], names: list[str]) -> list[int]:
    known = {name: i for i, name in enumerate(names) if name}
    if any(names) and len(known) < len(names):
        raise ValueError(f"The file's samples, {_some(names)}, repeat a name. Rename one.")
    if not any(name.isdecimal() for name in known):
        known |= {str(i + 1): i for i in range(len(names))}
    if absent := [sample for sample in samples if sample not in known]:
        have = f"has {_some(names)}" if any(names) else "does not name its samples"
        raise ValueError(
            f"The design names the samples {_some(absent)}, but the file {have}. Use the file's "
            f"names, or positions from 1 to {len(names)}."
        )
    columns = [known[sample] for sample in samples]
    if len(set(columns)) < len(columns):
        twice = collections.Counter(columns).most_common(1)[0][0]
        raise ValueError(f"The sample {names[twice] or twice + 1} is listed twice. List it once.")
    return columns
