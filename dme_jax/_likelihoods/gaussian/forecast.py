"""Lines at times that were not observed, which join their data as missing values."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._batches.runner import concatenate, in_chunks
from ..._methods.covariance.forms import StateSpace
from ..._methods.diffusion.method import Diffusion
from ..._model.numbers import Numbers
from ..._model.quantities import are_sample_variances
from .data import LineData
from .family import Family
from .layout import Algorithm
from .line import Line

Times = Float[np.ndarray, " times"]
Rows = Int[np.ndarray, " some"]
# The means, their Jacobian and the variances, by time and quantity.
ForecastMoments = tuple[np.ndarray, np.ndarray, np.ndarray]

_FORECAST_TIMES = 32  # The fewest that are solved together.
_MOST_SOLVES = 64  # Up to this many of a compiled size are quicker than compiling another.
_MOST_DENSE_VALUES = 2048  # That are conditioned at once by a dense matrix, to bound its memory.


class _Copy(NamedTuple):
    """A line with other times, and the rows of it that are wanted."""

    line: Line
    rows: Rows


def means_at(line: Line, values: Numbers, times: Times) -> Float[np.ndarray, "times quantities"]:
    """The line's expectation at times in order. They replace its own, so nothing is compiled."""

    def solve(times: Times) -> Numbers:
        data = dataclasses.replace(line.data, times=times)
        return dataclasses.replace(line, data=data).resize_and_solve(values).moments.means

    return _as_measured(line, in_chunks(solve, times, line.data.times.size))[0]


def exact_means_at(line: Line, values: Numbers, times: Times) -> tuple[np.ndarray, np.ndarray]:
    """Likewise by the diffusion, with the Jacobian, at times that may be far beyond its own."""
    padded = np.pad(times, (0, max(line.data.times.size - times.size, 0)), mode="edge")
    exact = line.replan(dataclasses.replace(line.data, times=padded), Diffusion(), values)
    own, fitted = exact.plans[1], line.plans[1]
    plans = exact.plans[0], own.cover(fitted) if own and fitted else own
    exact = dataclasses.replace(exact, plans=plans)
    means, jacobian, _ = _unconditional(exact, values, np.arange(times.size))
    means, factors = _as_measured(line, means)
    return means, jacobian * factors[..., None]


def _as_measured(line: Line, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means with variances in place of their logarithms, and the derivative of that map."""
    is_variance = are_sample_variances(line.data.names)
    factors = np.exp(np.where(is_variance, means, 0))
    return np.where(is_variance, factors, means), factors


def _unconditional(line: Line, values: Numbers, rows: Rows) -> ForecastMoments:
    """The moments of a new population."""
    _, (means, *_, drift), jacobian, _ = line.resize_and_solve(values)
    assert jacobian is not None
    variances = np.zeros(means.shape)
    if drift is not None:
        blocks = drift.variances if isinstance(drift, StateSpace) else drift.within
        variances = np.diagonal(blocks, axis1=-2, axis2=-1).reshape(means.shape)
    by_time = np.asarray(jacobian.means).transpose(1, 2, 0)
    return np.asarray(means)[rows], by_time[rows], variances[rows]


def _conditional(
    family: Family, copies: Mapping[str, _Copy], values: Numbers
) -> dict[str, ForecastMoments]:
    """The moments of the observed populations of these lines, given all the family's data."""
    family = family.with_other_times({name: copy.line for name, copy in copies.items()})
    firsts = np.cumsum([0, *(line.data.values.size for line in family.lines)])
    firsts, wanted = dict(zip(family.names, firsts[:-1], strict=True)), {}
    for name, (line, rows) in copies.items():
        width = len(line.data.names)
        wanted[name] = firsts[name] + rows[:, None] * width + np.arange(width)
    flat = np.concatenate([index.reshape(-1) for index in wanted.values()])
    means, jacobian, variances = family.density_at(values).condition(flat)
    ends, found = np.cumsum([index.size for index in wanted.values()]), {}
    for (name, index), end in zip(wanted.items(), ends, strict=True):
        own = np.arange(end - index.size, end).reshape(index.shape)
        found[name] = means[own], jacobian.T[own], variances[own]
    return found


def _in_padding(data: LineData, times: Times, most: int) -> list[LineData]:
    """Copies of the data that between them hold these times in place of their padding.

    Those need no new program. There are none if it would take over `most`, or a longer span.
    """
    bare = data.without_padding()
    room, fresh = data.times.size - bare.times.size, np.setdiff1d(times, bare.times)
    if times.max() > data.times[-1] or fresh.size > room * most:
        return []
    if not fresh.size:
        return [data]
    filled = np.pad(fresh, (0, -fresh.size % room), mode="edge")
    return [bare.with_times(some)[0] for some in filled.reshape(-1, room)]


def _copies(line: Line, values: Numbers, times: Times, most: int) -> tuple[list[_Copy], Rows]:
    """Copies of a line that between them hold `times`, and where those are among all their rows."""

    def planned(data: LineData) -> Line:
        return line.replan(data, line.methods[0], values)

    if filled := _in_padding(line.data, times, most):
        rows = np.arange(line.data.times.size)
        copies = [_Copy(dataclasses.replace(planned(x), plans=line.plans), rows) for x in filled]
        found, first = np.unique([data.times for data in filled], return_index=True)
        return copies, first[np.searchsorted(found, times)]
    size = max(_FORECAST_TIMES, line.data.times.size // 2)
    chunks = np.pad(times, (0, -times.size % size), mode="edge").reshape(-1, size)
    longer = map(line.data.with_times, chunks)
    return [_Copy(planned(data), rows) for data, rows in longer], np.arange(times.size)


def _groups(family: Family, copies: Mapping[str, _Copy]) -> Iterator[dict[str, _Copy]]:
    """The lines that are conditioned together: all, unless a dense matrix would grow too large."""
    group, size = {}, 0
    for name, copy in copies.items():
        group[name], size = copy, size + copy.line.data.values.size
        if size > _MOST_DENSE_VALUES and family.layout.algorithm is Algorithm.DENSE:
            yield group
            group, size = {}, 0
    if group:
        yield group


def predict(
    family: Family, values: Numbers, times: Mapping[str, Times], *, given_data: bool
) -> dict[str, ForecastMoments]:
    """The moments of these lines' true values at their `times`, given the data if `given_data`.

    Conditioning solves the whole family, so one solve serves a copy of every line.
    """
    lines = dict(zip(family.names, family.lines, strict=True))
    conditioned = {name for name in times if given_data and lines[name].data.drifts}
    if any(lines[name].held is not None for name in conditioned):  # It would not suit a new grid.
        family = family.with_lines(dataclasses.replace(line, held=None) for line in family.lines)
    copies, order, parts = {}, {}, {name: [] for name in times}
    for name, own in times.items():
        most = _MOST_SOLVES // (len(lines) if name in conditioned else 1)
        found, order[name] = _copies(lines[name], values, own, most)
        if name in conditioned:
            copies[name] = found
        else:
            parts[name] = [_unconditional(line, values, rows) for line, rows in found]
    for i in range(max(map(len, copies.values()), default=0)):
        for group in _groups(family, {k: own[i] for k, own in copies.items() if i < len(own)}):
            for name, moments in _conditional(family, group, values).items():
                parts[name].append(moments)
    predicted = {}
    for name, i in order.items():
        means, jacobian, variances = (x[i] for x in concatenate(parts[name]))
        means, factors = _as_measured(lines[name], means)
        predicted[name] = means, jacobian * factors[..., None], variances * factors**2
    return predicted
