"""Refusing, before any work is done, a simulation that would not fit in memory or would not end."""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._methods.survey import sample
from .._model.forces import Forces
from .._model.population import Population
from .parents import require_enough

MOST_IN_PEDIGREE = 200  # Parents among whom the kinship of every pair is kept.

_MOST_BYTES = 4e9
_MOST_HOURS = 24
# Rough costs in seconds, on one core.
_PER_GENERATION, _PER_FREQUENCY, _PER_BYTE = 2e-4, 5e-8, 5e-10


def _bytes(replicates: int, scored: float, parents: float, loci: int, traits: int = 1) -> float:
    """The working memory of one generation of individuals."""
    kinships = 0 if loci or parents > MOST_IN_PEDIGREE else parents**2
    return replicates * (scored * (76 * traits + 24 * traits**2 + 20 * loci) + 40 * kinships)


def require_room(
    replicates: int, scored: float, parents: float, loci: int, traits: int = 1
) -> None:
    """Raise unless a generation of individuals fits in memory. Infinitely many `loci` are 0."""
    needed = _bytes(replicates, scored, parents, loci, traits)
    if needed > _MOST_BYTES:
        each = f"{scored:.0f} individuals" + (f" with {loci} loci" if loci else "")
        raise ValueError(
            f"{replicates} replicates of {each} would take {needed / 1e9:.3g} GB, and simulate "
            f"holds {_MOST_BYTES / 1e9:g} at once. "
            "Run fewer replicates with several seeds, or score fewer, or use predict()."
        )


@dataclasses.dataclass
class TimeBudget:
    """How long a job may take, the `option` that sets that, and the `seconds` planned so far."""

    hours: float = _MOST_HOURS
    option: str | None = None
    seconds: float = 0.0

    def take(self) -> float:
        """The seconds that have been planned since this was last asked."""
        seconds, self.seconds = self.seconds, 0.0
        return seconds


_BUDGET = contextvars.ContextVar[TimeBudget | None]("budget", default=None)


@contextlib.contextmanager
def time_limit(hours: float, option: str) -> Iterator[TimeBudget]:
    """Limit the total time of the simulations in this block. Otherwise each line may take a day."""
    token = _BUDGET.set(budget := TimeBudget(hours, option))
    try:
        yield budget
    finally:
        _BUDGET.reset(token)


def format_duration(seconds: float) -> str:
    """A duration to two digits, in the largest unit of which it holds two."""
    units = {"days": 86400, "hours": 3600, "minutes": 60}
    unit = next((name for name, length in units.items() if seconds >= 2 * length), "seconds")
    return f"{float(f'{seconds / units.get(unit, 1):.2g}'):g} {unit}"


def _require_time(generations: float, each: float) -> None:
    budget = _BUDGET.get() or TimeBudget()
    whole = " with the lines before it" if budget.seconds else ""
    budget.seconds += float(generations * (_PER_GENERATION + each))
    if budget.seconds > 3600 * budget.hours:
        override = f" To run it all the same, raise {budget.option}." if budget.option else ""
        raise ValueError(
            f"Simulating {generations:g} generations of this model would take about "
            f"{format_duration(budget.seconds)}{whole}, and the limit is {budget.hours:g} "
            f"hour{'s' * (budget.hours != 1)}. Run fewer generations or replicates, or use "
            "infinitely many loci with a gradient or `stabilizing`, whose steps may be of any "
            f"length.{override}"
        )


def require_frequencies_feasible(generations: float, replicates: int, loci: int) -> None:
    _require_time(generations, replicates * loci * _PER_FREQUENCY)


def require_individuals_feasible(
    forces: Forces, population: Population, begin: float, end: float, replicates: int, loci: int
) -> None:
    """Raise unless individuals can be bred under these forces, from `begin` to `end`."""
    if end <= begin:
        return
    durations, named = sample(forces, end)
    shares = [x for key, x in named.items() if key.startswith("selection.kept")]
    durations, sizes, scored, kept = np.broadcast_arrays(
        np.atleast_1d(durations),
        population.census(named["population_size"]),
        named.get("selection.scored", 0.0),
        math.prod(shares, start=1.0),
    )
    acts = (durations > 0) & (durations.cumsum() - durations / 2 > begin)
    acts[np.flatnonzero(durations)[-1]] = True
    sizes, scored, kept = sizes[acts], scored[acts], kept[acts]
    if np.isinf(sizes).any():
        raise ValueError(
            "population_size is inf, but selection on individuals is simulated one individual at a "
            "time. Give the number of parents, or use predict()."
        )
    for one in zip(sizes[scored > 0], scored[scored > 0], kept[scored > 0], strict=True):
        require_enough(*one)
    most = float(np.where(scored > 0, scored, sizes / kept).max())
    require_room(replicates, most, sizes.max(), loci)
    _require_time(end - begin, _bytes(replicates, most, sizes.max(), loci) * _PER_BYTE)
