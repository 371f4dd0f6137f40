"""A line at times that were not observed, which join its data as missing values."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from ..._batches.runner import in_chunks
from ..._methods.covariance.forms import StateSpace
from ..._model.numbers import Numbers
from .data import LineData
from .family import Family
from .line import Line

Times = Float[np.ndarray, " times"]
# The means, their Jacobian and the variances, by time and quantity.
ForecastMoments = tuple[np.ndarray, np.ndarray, np.ndarray]

_FORECAST_TIMES = 32  # The fewest that are solved together.
_MOST_SOLVES = 64  # Up to this many of a compiled size are quicker than compiling another.


def means_at(line: Line, values: Numbers, times: Times) -> Float[np.ndarray, "times quantities"]:
    """The line's expectation at times in order. They replace its own, so nothing is compiled."""

    def solve(times: Times) -> Numbers:
        data = dataclasses.replace(line.data, times=times)
        return dataclasses.replace(line, data=data).resize_and_solve(values).moments.means

    return in_chunks(solve, times, line.data.times.size)


def _unconditional(line: Line, values: Numbers, rows: Int[np.ndarray, " some"]) -> ForecastMoments:
    """The moments of a new population."""
    _, (means, *_, drift), jacobian = line.resize_and_solve(values)
    assert jacobian is not None
    variances = np.zeros(means.shape)
    if drift is not None:
        blocks = drift.variances if isinstance(drift, StateSpace) else drift.within
        variances = np.diagonal(blocks, axis1=-2, axis2=-1).reshape(means.shape)
    by_time = np.asarray(jacobian.means).transpose(1, 2, 0)
    return np.asarray(means)[rows], by_time[rows], variances[rows]


def _conditional(
    family: Family, name: str, values: Numbers, rows: Int[np.ndarray, " some"]
) -> ForecastMoments:
    """The moments of the observed populations, given all the family's data."""
    place = family.names.index(name)
    first = sum(line.data.values.size for line in family.lines[:place])
    shape = rows.size, len(family.lines[place].data.names)
    wanted = first + rows[:, None] * shape[1] + np.arange(shape[1])
    means, jacobian, variances = family.density_at(values).condition(wanted.reshape(-1))
    return means.reshape(shape), jacobian.T.reshape(*shape, len(values)), variances.reshape(shape)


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


def predict(
    family: Family, name: str, values: Numbers, times: Times, *, given_data: bool
) -> ForecastMoments:
    """The moments of a line's true values at `times`, given the data if `given_data`."""
    own = family.lines[family.names.index(name)]
    given_data = given_data and own.data.drifts
    if given_data and own.held is not None:  # Held drift would not suit the line's new grid.
        family = family.with_lines(dataclasses.replace(line, held=None) for line in family.lines)

    def at(line: Line, rows: Int[np.ndarray, " some"]) -> ForecastMoments:
        if given_data:
            return _conditional(family.with_line(name, line), name, values, rows)
        return _unconditional(line, values, rows)

    def with_more(times: Times) -> ForecastMoments:
        data, rows = own.data.with_times(times)
        return at(own.replan(data, own.methods[0], values), rows)

    copies = _in_padding(own.data, times, _MOST_SOLVES // (len(family.lines) if given_data else 1))
    if not copies:
        return in_chunks(with_more, times, max(_FORECAST_TIMES, own.data.times.size // 2))
    lines = (own.replan(data, own.methods[0], values) for data in copies)
    rows = np.arange(own.data.times.size)
    parts = [at(dataclasses.replace(line, plans=own.plans), rows) for line in lines]
    found, first = np.unique([data.times for data in copies], return_index=True)
    rows = first[np.searchsorted(found, times)]
    means, jacobian, variances = (np.concatenate(x)[rows] for x in zip(*parts, strict=True))
    return means, jacobian, variances
