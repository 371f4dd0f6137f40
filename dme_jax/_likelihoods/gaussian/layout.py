"""The order in which a family's observed values enter its density."""

import enum
from collections.abc import Collection, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from ..._model.numbers import HostModule
from ..._numerics.sizes import padded_size
from .data import LineData, trait_indicators
from .kalman import Timetable
from .kinship import Fork, first_relatives, parent_forks

PerValue = Int[np.ndarray, " values"]
Index = Int[np.ndarray, "*steps width"]  # Of values, with −1 for padding.


class Algorithm(enum.Enum):
    """How the density is computed. All three give the same one."""

    DENSE = "dense"  # One Cholesky factor for all the values.
    BY_TIME = "by time"  # A Kalman filter, whose state is the lines' drift.
    BY_LINE = "by line"  # A Kalman filter, whose state is the effects that the lines share.


class Labels(NamedTuple):
    """What each value is. The values are in order of line, time and quantity, with missing ones."""

    line: PerValue
    position: PerValue  # Among its line's values.
    sample: PerValue  # Its row, counted through all the lines.
    time: PerValue  # The rank of its time.
    occasion: PerValue  # The rank of its time and quantity together.
    trait: PerValue  # That of which it is the mean, or −1.

    @classmethod
    def of(cls, lines: Sequence[LineData]) -> "Labels":
        names, parts, first = sorted({name for one in lines for name in one.names}), [], 0
        for i, one in enumerate(lines):
            row, column = np.indices(one.values.shape).reshape(2, -1)
            traits = trait_indicators(one.names, one.traits) @ np.arange(1, len(one.traits) + 1) - 1
            own = np.full(row.size, i), np.arange(row.size), first + row, one.times.round(9)[row]
            parts.append((*own, np.searchsorted(names, one.names)[column], traits[column]))
            first += one.times.size
        line, position, sample, times, name, trait = map(np.concatenate, zip(*parts, strict=True))
        time = np.unique(times, return_inverse=True)[1]
        return cls(line, position, sample, time, time * len(names) + name, trait.astype(int))


def observed_values(lines: Sequence[LineData]) -> Int[np.ndarray, " observed"]:
    """The indices of the values that are not missing."""
    return np.flatnonzero(np.concatenate([one.seen.reshape(-1) for one in lines]))


def steps_of(
    algorithm: Algorithm, labels: Labels, forks: Sequence[Fork], *, alone: bool
) -> PerValue:
    """The step in which each value enters. One line that shares no effects is `alone`."""
    if algorithm is Algorithm.BY_TIME:
        return labels.sample if alone else labels.time
    if algorithm is Algorithm.BY_LINE:
        relatives = first_relatives(forks, labels.line[-1] + 1)
        return np.unique(relatives, return_inverse=True)[1][labels.line]
    return np.zeros_like(labels.line)


def by_step(values: Index, steps: Index, shape: tuple[int, int]) -> Index:
    """The values in a row for each of their `steps`, in the order given, and then padding."""
    order = np.argsort(steps, kind="stable")
    table, steps = np.full(shape, -1), steps[order]
    table[steps, np.arange(steps.size) - np.searchsorted(steps, steps)] = values[order]
    return table


def _contrasts(
    index: Index, occasions: PerValue, is_contrasted: np.ndarray
) -> tuple[Float[np.ndarray, "steps rows width"], Index]:
    """Helmert contrasts within the contrasted occasions, and the value that each row brings in."""
    steps, places = np.nonzero(index >= 0)
    values = index[steps, places]
    is_first = np.diff(occasions[values], prepend=-1) != 0
    has_row = ~(is_first & is_contrasted[values])
    shape = len(index), np.bincount(steps[has_row], minlength=1).max()
    owners = by_step(values[has_row], steps[has_row], shape)
    matrices, filled = np.zeros((*shape, index.shape[1])), np.zeros(len(index), int)
    firsts = np.flatnonzero(is_first)
    for first, count in zip(firsts, np.diff(firsts, append=values.size), strict=True):
        block = -scipy.linalg.helmert(count) if is_contrasted[values[first]] else np.eye(count)
        step, row, column = steps[first], filled[steps[first]], places[first]
        matrices[step, row : row + len(block), column : column + count] = block
        filled[step] += len(block)
    return matrices, owners


def _drift_blocks(
    lines: Sequence[LineData], forks: Sequence[Fork], *, by_time: bool
) -> tuple[Int[np.ndarray, "lines lines"], Int[np.ndarray, " lines"]]:
    """Where `Moments.drift` holds each block, or −1, and the length of a row for each line."""
    lengths = np.array([len(one.names) if by_time else one.values.size for one in lines])
    pairs = [(i, i) for i, one in enumerate(lines) if one.drifts]
    pairs += [] if by_time else [x for i, j, *_ in forks for x in ((i, j), (j, i))]
    starts, end = np.full((len(lines), len(lines)), -1), 0
    for i, j in pairs:
        starts[i, j], end = end, end + lines[i].values.size * lengths[j]
    return starts, lengths


def _timetable(
    lines: Sequence[LineData], forks: Sequence[Fork], labels: Labels, steps: PerValue, count: int
) -> Timetable:
    """That of the lines that drift. Of several rows at one time, only the first moves the state."""
    drifting = [i for i, one in enumerate(lines) if one.drifts]
    of_rows = {i: steps[labels.line == i][:: len(lines[i].names)] for i in drifting}
    rows = np.full((count, len(drifting)), -1)
    for column, i in enumerate(drifting):
        own, first = np.unique(of_rows[i], return_index=True)
        rows[own, column] = first
    forks = parent_forks(forks)
    at = [of_rows[x.second][np.searchsorted(lines[x.second].times, x.time)] for x in forks]
    pairs = tuple((drifting.index(x.first), drifting.index(x.second)) for x in forks)
    return Timetable(rows, np.arange(count)[:, None] == np.array(at, int), pairs)


class Layout(HostModule):
    """A family's observed values, as the steps of an `Algorithm`. The dense one has a single step.

    Attributes:
        labels: Of all the values.
        steps: That of each value, whether it is observed or not.
        index: The observed values of each step.
        contrasts: The combinations of those that count, if a shared variance is infinite.
        owners: The value that each combination brings in, or else `index`.
        block_starts: Where `Moments.drift` holds the covariances of each pair of lines, or −1.
        block_widths: The length of a row there, for each line.
        timetable: For the Kalman filter.
        effects: By line, a value from each occasion, whose shared effect is an entry of the state.
        shares: Whether there are shared effects.
    """

    labels: Labels
    steps: PerValue
    index: Index
    contrasts: Float[np.ndarray, "steps rows width"] | None
    owners: Index
    block_starts: Int[np.ndarray, "lines lines"]
    block_widths: Int[np.ndarray, " lines"]
    timetable: Timetable | None
    effects: Int[np.ndarray, " occasions"] | None
    algorithm: Algorithm = eqx.field(static=True)
    shares: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        algorithm: Algorithm,
        lines: Sequence[LineData],
        forks: Sequence[Fork],
        contrasted: Collection[str],
        shares: bool,
    ) -> "Layout":
        labels, seen, alone = Labels.of(lines), observed_values(lines), not (shares or lines[1:])
        steps, by_time = (
            steps_of(algorithm, labels, forks, alone=alone),
            algorithm is Algorithm.BY_TIME,
        )
        count = int(steps.max()) + 1
        if alone:  # Room for every value lets series with other gaps share a program.
            shape = count, steps.size // count
        else:
            seen = seen[np.argsort(labels.occasion[seen], kind="stable")]
            count = padded_size(count, 32) if by_time else count
            shape = count, np.bincount(steps[seen], minlength=1).max()
        contrasts, owners = None, (index := by_step(seen, steps[seen], shape))
        if contrasted:
            names = np.concatenate([np.tile(one.names, one.times.size) for one in lines])
            contrasts, owners = _contrasts(index, labels.occasion, np.isin(names, list(contrasted)))
        timetable = _timetable(lines, forks, labels, steps, count) if by_time else None
        effects = None
        if algorithm is Algorithm.BY_LINE:
            timetable = Timetable(np.zeros((count, 0), int), np.zeros((count, 0), bool), ())
            effects = seen[np.unique(labels.occasion[seen], return_index=True)[1]]
        blocks = _drift_blocks(lines, forks, by_time=by_time)
        return cls(
            labels, steps, index, contrasts, owners, *blocks, timetable, effects, algorithm, shares
        )

    @property
    def size(self) -> Int[np.ndarray, ""]:
        """How many numbers the density is of."""
        return (self.owners >= 0).sum()
