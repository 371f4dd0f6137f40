"""How lines are related: where they fork, and which samples of one past they list twice."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..._model.genetics.loci import without_metadata
from ..._model.genetics.traits import split_key
from ..._model.genetics.variances import Variances
from ..._model.lines import ancestry, fork_time, split_time
from ..._model.model import Model
from ..._model.quantities import TRAIT_MEAN, quantity_of
from .data import LineData

# One sample's error may be rounded in several ways.
_SAME_ERROR = 0.05

ForkTimes = dict[tuple[str, str], float]


class Fork(NamedTuple):
    """Two lines with a common past, by their places in a family. The second begins at the fork."""

    first: int
    second: int
    time: float
    # The place of that time among each line's `fork_times`.
    first_index: int
    second_index: int


def parent_forks(forks: Sequence[Fork]) -> list[Fork]:
    """For each line with earlier relatives, the fork from the closest, with parents first.

    These make a tree. A parent has itself joined the tree by the time of its child's fork.
    """
    chosen: dict[int, Fork] = {}
    for fork in sorted(forks, key=lambda fork: (fork.second, fork.time, fork.first)):
        if fork.first not in chosen or chosen[fork.first].time <= fork.time:
            chosen[fork.second] = fork
    return list(chosen.values())


def first_relatives(forks: Sequence[Fork], lines: int) -> list[int]:
    """For each line, the first that has the same founders."""
    first = list(range(lines))
    for fork in forks:
        first[fork.second] = min(first[fork.second], fork.first)
    return first


def ancestors_first(templates: Mapping[str, Model], names: Any) -> list[str]:
    """The names with every line after its ancestors, whatever the order of the dictionaries."""
    return sorted(names, key=lambda name: (len(ancestry(templates, name)), name))


def by_founders(templates: Mapping[str, Model], names: Iterable[str]) -> list[list[str]]:
    """The lines, in groups that have the same founders."""
    groups = collections.defaultdict(list)
    for name in names:
        groups[ancestry(templates, name)[0]].append(name)
    return list(groups.values())


def fork_times(templates: Mapping[str, Model], names: list[str]) -> ForkTimes:
    """For each pair of lines with the same founders, the last time at which they were one.

    The second of a pair begins no earlier than that.
    """
    times = {}
    for relatives in by_founders(templates, names):
        times |= {x: fork_time(templates, *x) for x in itertools.combinations(relatives, 2)}
    return times


def _origin(founders: Model, quantity: str) -> Any:
    """What decides a quantity at time 0."""
    mean, (quantity, trait) = founders.initial_trait_mean, split_key(quantity)
    mean = mean.get(trait) if isinstance(mean, dict) else mean
    if quantity == TRAIT_MEAN.name and (mean is not None or isinstance(founders.start, Variances)):
        return np.zeros(()) if mean is None else mean
    return founders.start, without_metadata(founders.loci)


class _Sample(NamedTuple):
    line: str
    value: float
    error: float


def merge_common_samples(
    templates: Mapping[str, Model], data: Mapping[str, LineData], forks: ForkTimes
) -> tuple[dict[str, LineData], tuple[str, ...]]:
    """The data, with ancestors first, with each sample of a common past once, and a note."""
    founders = {name: templates[ancestry(templates, name)[0]] for name in data}
    last_fork = max(forks.values(), default=0.0)
    earlier: dict[tuple[str, float], list[_Sample]] = collections.defaultdict(list)

    def is_copy(first: _Sample, second: _Sample, quantity: str, time: float) -> bool:
        return (
            math.isclose(first.value, second.value, rel_tol=1e-12)
            and abs(first.error - second.error) <= _SAME_ERROR * second.error
            and first.line != second.line
            and time <= forks.get((first.line, second.line), 0.0)
            and bool(
                eqx.tree_equal(*(_origin(founders[x.line], quantity) for x in (first, second)))
            )
        )

    merged, times = dict(data), set()
    for line, own in data.items():
        values = own.values.copy()
        for row, column in np.argwhere(own.seen & (own.times <= last_fork)[:, None]):
            key = quantity, time = own.names[column], float(own.times[row])
            sample = _Sample(line, values.item(row, column), own.variances.item(row, column) ** 0.5)
            # Separate counts, and values that are known exactly, can be equal by chance.
            is_measured = sample.error > 0 or quantity_of(quantity) is TRAIT_MEAN
            can_be_copy = is_measured and own.inverse_samples[row, column] == 0
            if can_be_copy and any(is_copy(other, sample, *key) for other in earlier[key]):
                values[row, column] = np.nan
                merged[line] = dataclasses.replace(own, values=values)
                times.add(time)
            else:
                earlier[key].append(sample)
    when = ", ".join(f"{time:g}" for time in sorted(times)[:5]) + ", …" * (len(times) > 5)
    note = (
        f"Several lines list one sample of their common past (generation {when}). It counts once."
    )
    return merged, (note,) if times else ()


def require_related(
    templates: Mapping[str, Model], data: Mapping[str, LineData], forks: ForkTimes
) -> None:
    """Raise unless the lines' data suit the way in which they branch."""
    for name, own in data.items():
        begins, times = split_time(templates[name]), own.times[own.seen.any(axis=1)]
        if (times < begins).any():
            raise ValueError(
                f"The line {name!r} branches at generation {begins:g}, but has a value at "
                f"{times.min():g}. List that under the line that it comes from, or move the branch."
            )
    for first, second in forks:
        if data[first].inverse_replicates != data[second].inverse_replicates:
            raise ValueError(
                f"The lines {first!r} and {second!r} have a common past, but different numbers of "
                "replicates. Each population must have one ancestor: give each a line of its own."
            )
        if data[first].has_logarithms or data[second].has_logarithms:
            raise ValueError("The drift in U and V is not known across a branch. Leave them out.")
