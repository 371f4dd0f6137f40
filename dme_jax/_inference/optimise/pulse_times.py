"""Free times of pulses, in which the likelihood jumps at every observation.

Its gradient says nothing of the other gaps between observations, so a descent stays in one gap,
and a search tries each.
"""

import numpy as np

from .coordinates import Box, Vector
from .objective import Objective

_MOST_GAPS = 24


def pulse_positions(objective: Objective) -> list[int]:
    """Where the parameters hold the times of pulses."""
    return objective.unknowns.positions_where(lambda path: path.within == ("pulses", "at"))


def _edges(objective: Objective) -> np.ndarray:
    times = objective.spec.times.values()
    return np.unique(np.concatenate([[0.0], *times]).clip(0))


def starts_in_gaps(objective: Objective, x: Vector, *, adjacent: bool = False) -> list[Vector]:
    """`x` with one pulse in the middle of another gap: an `adjacent` one, or any of a spread."""
    edges, box, starts = _edges(objective), objective.coordinates.box, []
    for i in pulse_positions(objective):
        own = np.unique(edges.clip(box.lower[i], box.upper[i]))
        middles, here = (own[1:] + own[:-1]) / 2, np.searchsorted(own, x[i], "right") - 1
        spread = np.linspace(0, middles.size - 1, _MOST_GAPS).round().astype(int)
        gaps = set((here - 1, here + 1) if adjacent else spread) - {here}
        for gap in sorted(gaps.intersection(range(middles.size))):
            starts.append(np.where(np.arange(x.size) == i, middles[gap], x))
    return starts


def within_gaps(objective: Objective, x: Vector, box: Box) -> Box:
    """The box in which each pulse stays between the observations that it is between at `x`."""
    if not (box.lower < box.upper)[objective.coordinates.is_time].any():
        return box
    lower, upper, edges = box.lower.copy(), box.upper.copy(), np.append(_edges(objective), np.inf)
    for i in pulse_positions(objective):
        gap = np.searchsorted(edges, x[i], "right")
        lower[i] = max(lower[i], edges[gap - 1])
        upper[i] = min(upper[i], max(x[i], edges[gap] * (1 - 1e-6)))
    return box._replace(lower=lower, upper=upper)
