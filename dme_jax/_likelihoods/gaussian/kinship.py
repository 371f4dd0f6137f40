"""How lines are related: where they fork, and which samples of one past they list twice."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ..._model.genetics.loci import without_metadata
from ..._model.genetics.traits import unkeyed
from ..._model.genetics.variances import Variances
from ..._model.lines import ancestry, fork_time, split_time
from ..._model.model import Model
from .data import LineData

# One sample's error may be rounded in several ways.
_SAME_ERROR = 0.05

Pairs = dict[tuple[str, str], float]


def in_order(templates: Mapping[str, Model], names: Any) -> list[str]:
    """With every line after its ancestors, whatever the order of the dictionaries."""
    return sorted(names, key=lambda name: (len(ancestry(templates, name)), name))


def forks_of(templates: Mapping[str, Model], names: list[str]) -> Pairs:
    """For each pair of lines with the same founders, the last time at which they were one.

    The second of a pair begins no earlier than that.
    """
    pairs = {}
    for pair in itertools.combinations(names, 2):
        if (time := fork_time(templates, *pair)) is not None:
            pairs[pair] = time
    return pairs


def _origin(founders: Model, quantity: str) -> Any:
    """What decides a quantity at time 0."""
    mean, (quantity, trait) = founders.initial_trait_mean, unkeyed(quantity)
    mean = mean.get(trait) if isinstance(mean, dict) else mean
    if quantity == "trait_mean" and (mean is not None or isinstance(founders.start, Variances)):
        return np.zeros(()) if mean is None else mean
    return founders.start, without_metadata(founders.loci)


def _without_copies(
    first: LineData, second: LineData, until: float, quantities: list[str]
) -> tuple[LineData, set[float]]:
    """The second line's data without what the first lists up to a time, and the times of those."""
    values, times = second.values.copy(), set()
    for name in quantities:
        i, j = first.names.index(name), second.names.index(name)
        ours, theirs = first.variances[:, i, None] ** 0.5, second.variances[:, j] ** 0.5
        same = (first.times[:, None] == second.times) & (second.times <= until)
        same &= np.isclose(first.values[:, i, None], values[:, j], rtol=1e-12, atol=0)
        same &= np.isclose(ours, theirs, rtol=_SAME_ERROR, atol=0)
        # Separate counts, and values that are known exactly, can be equal with no common sample.
        same &= (second.inverse_samples[:, j] == 0) & (
            (theirs > 0) | (unkeyed(name)[0] == "trait_mean")
        )
        values[same.any(axis=0), j] = np.nan
        times |= set(second.times[same.any(axis=0)].tolist())
    return dataclasses.replace(second, values=values), times


def merged(
    templates: Mapping[str, Model], data: Mapping[str, LineData], forks: Pairs
) -> tuple[dict[str, LineData], tuple[str, ...]]:
    """The data, in the order of `in_order`, with each sample of a common past once, and a note."""
    data, times = dict(data), set()
    founders = {name: templates[ancestry(templates, name)[0]] for name in data}
    for first, second in itertools.combinations(data, 2):
        common = [
            name
            for name in data[first].names
            if name in data[second].names
            and eqx.tree_equal(_origin(founders[first], name), _origin(founders[second], name))
        ]
        until = forks.get((first, second), 0.0)
        data[second], found = _without_copies(data[first], data[second], until, common)
        times |= found
    when = ", ".join(f"{time:g}" for time in sorted(times)[:5]) + ", …" * (len(times) > 5)
    note = (
        f"Several lines list one sample of their common past (generation {when}). It counts once."
    )
    return data, (note,) if times else ()


def require_related(
    templates: Mapping[str, Model], data: Mapping[str, LineData], forks: Pairs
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
