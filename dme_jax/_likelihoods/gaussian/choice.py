"""Choosing the algorithm for a family's density by its size, or refusing one that is too large."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._methods.covariance.process import StateShape
from ..._model.data.observations import Observations
from .data import LineData
from .kinship import Fork
from .layout import Algorithm, Labels, observed_values, steps_of

MOST_DENSE = 6_000  # Values in one matrix.
# The entries that may be held for each parameter, which take 1.2 GB. A dense matrix is held four
# times over.
MOST_ENTRIES = 4 * MOST_DENSE**2
_MOST_LINES = 32  # The filter by time is compiled line by line.
# In multiplications for each evaluation: compiling a filter, spread over a fit; and a step's calls.
_COMPILING, _STEP = 1e8, 5e4


class _Cost(NamedTuple):
    """Rough counts for one parameter."""

    multiplications: float
    entries: float


def _costs(
    lines: Sequence[LineData],
    shapes: Sequence[StateShape],
    forks: Sequence[Fork],
    contrasted: bool,
    shares: bool,
) -> dict[Algorithm, _Cost]:
    """That of each algorithm that applies."""
    pairs, values = list(zip(lines, shapes, strict=True)), float(sum(x.seen.sum() for x in lines))
    # The solves move a vector for each value, or else one for each column of a block of A.
    moving = sum(5.0 * x.times.size * x.values.size * s.size * s.block_size for x, s in pairs)
    costs = {Algorithm.DENSE: _Cost(moving + values**3, 4 * values**2)}
    if costs[Algorithm.DENSE].multiplications < _COMPILING:
        return costs
    labels, seen = Labels.of(lines), observed_values(lines)

    def of_filter(algorithm: Algorithm, state: int, block: int, solving: _Cost) -> _Cost:
        steps = steps_of(algorithm, labels, forks, alone=not (shares or lines[1:]))
        count, width = steps.max() + 1.0, float(np.bincount(steps[seen], minlength=1).max())
        step = _STEP + 20 * (state + width) ** 2 * (block + width)
        entries = 4 * count * width * (width + state) + 16 * (state + width) ** 2
        return _Cost(_COMPILING + solving[0] + count * step, solving[1] + entries)

    if len(lines) <= _MOST_LINES:
        state, block = sum(s.size for s in shapes), max(s.block_size for s in shapes)
        held = sum(float(x.times.size) * s.size * s.block_size for x, s in pairs)
        solving = _Cost(5 * held * block, held)
        costs[Algorithm.BY_TIME] = of_filter(Algorithm.BY_TIME, state, block, solving)
    if shares and not contrasted:
        solving = _Cost(moving, sum(float(x.values.size) ** 2 for x in lines))
        occasions = np.unique(labels.occasion[seen]).size
        costs[Algorithm.BY_LINE] = of_filter(Algorithm.BY_LINE, occasions, 0, solving)
    return costs


def choose_algorithm(
    lines: Sequence[LineData],
    shapes: Sequence[StateShape],
    forks: Sequence[Fork],
    *,
    contrasted: bool,
    shares: bool,
) -> Algorithm:
    """The quickest that fits in memory, given the shape of each line's state.

    Raises:
        ValueError: None fits.
    """
    costs = _costs(lines, shapes, forks, contrasted, shares)
    if possible := [algorithm for algorithm, x in costs.items() if x.entries <= MOST_ENTRIES]:
        return min(possible, key=lambda algorithm: costs[algorithm].multiplications)
    values = observed_values(lines).size
    if len(lines) > _MOST_LINES and contrasted:
        remedy = "Give shared_variance a finite value, or average the lines of each treatment."
        raise _too_large(values, len(lines), remedy)
    remedy = "Average neighbouring times or replicate lines, or use fewer classes of loci."
    raise _too_large(values, len(lines), remedy)


def algorithm_with_environment(lines: Sequence[LineData], *, is_held: bool) -> Algorithm:
    """That of lines that share a random force, whose covariance has no filter."""
    if is_held:
        raise ValueError(
            "Several lines share a Fluctuating force, whose covariance cannot be held fixed. Leave "
            "out hold_covariance."
        )
    if (values := sum(one.values.size for one in lines)) > MOST_DENSE:
        remedy = "Average the lines that are alike, and give their `replicates`."
        raise _too_large(values, len(lines), remedy)
    return Algorithm.DENSE


def require_few_relatives(lines: Sequence[Observations]) -> None:
    """Raise for related lines that no algorithm could take, before their pairs are worked out."""
    if len(lines) <= _MOST_LINES:
        return
    values = sum(np.isfinite(x).sum() for one in lines for x in one.quantities.values())
    if values > MOST_DENSE:
        remedy = "Average replicate branches into one line, and give its `replicates`."
        raise _too_large(int(values), len(lines), remedy)


def _too_large(values: int, lines: int, remedy: str) -> ValueError:
    return ValueError(
        f"The observations hold {values:,} values that are correlated, in {lines:,} "
        f"line{'s' * (lines > 1)}. One covariance matrix may have {MOST_DENSE:,}, and the model's "
        f"state is too large for a Kalman filter. {remedy}"
    )
