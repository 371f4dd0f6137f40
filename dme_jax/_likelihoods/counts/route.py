"""The steps by which the chain goes through time, and the grid that they need.

Time is cut into cells. A cell of k generations follows the forces for (k + 1) / 2 of them, takes
all its drift in one kick, and follows the forces to its end. For k = 1 that is the Wright–Fisher
chain. Samples are taken at their own times, and a cell ends at one wherever the grid can hold so
little drift.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._methods.survey import survey
from ..._model.model import Model
from ..._numerics.sizes import padded_size
from .kernel import LEAST_DRIFT, spacing
from .samples import Samples

NODES = (32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
# The change in logit(p), and the drift, that a cell is planned for, and the most that it can take.
PLANNED, TOLERATED = (0.4, 0.02), (0.8, 0.05)
_LEAST_CELLS = 16  # Selection that is yet to be found gets this much room.
_LEAST_STEPS = 64
_SHARPEST = 0.81  # The copies between two kicks, times the squared spacing.

PerStep = Float[np.ndarray, " steps"]


class Route(NamedTuple):
    """Each step follows the forces up to its time, and then does at most one thing."""

    times: PerStep
    rows: Int[np.ndarray, " steps"]  # The sample that it takes, or −1.
    lengths: PerStep  # Of the cell whose drift it takes, or 0.
    ends: Int[np.ndarray, "2 steps"]  # The steps at which that cell begins and ends.
    ahead: PerStep  # At the edge of a cell, the time to the next edge, and otherwise 0.


class Grain(NamedTuple):
    """How finely to go, from the forces at a first guess."""

    knots: Float[np.ndarray, " stretches+1"]
    cells: Float[np.ndarray, " stretches"]  # For each generation, and likewise the drift.
    drift: Float[np.ndarray, " stretches"]
    origin: float
    fixed: tuple[float, ...]  # Times that must be edges.
    slack: float  # How much less drift than this the grid should hold.
    nodes: int = NODES[0]

    @classmethod
    def of(
        cls, model: Model, last: float, origin: float, fixed: tuple[float, ...], slack: float
    ) -> "Grain":
        found = survey(model, np.array([max(last, 1.0)]))
        assert found is not None
        duration, drift, *forces = map(np.atleast_1d, np.broadcast_arrays(*found))
        cells = np.maximum(sum(forces) / PLANNED[0], drift / PLANNED[1])
        cells = np.maximum(cells, _LEAST_CELLS / max(last - min(fixed, default=origin), 1))
        knots = np.r_[0, np.cumsum(duration)]
        kept = np.r_[True, duration > 0]
        return cls(knots[kept], cells[kept[1:]], drift[kept[1:]], origin, fixed, slack)

    def finer(self, factor: float) -> "Grain":
        return self._replace(cells=self.cells * factor)

    def _clock(self, rates: np.ndarray, last: float) -> tuple[np.ndarray, np.ndarray]:
        """Times and the sum of a rate up to them. Beyond the knots it stays as it is."""
        knots = np.r_[min(self.origin, 0) - 1, self.knots[1:-1], max(last, self.knots[-1]) + 1]
        return knots, np.r_[0, np.cumsum(np.diff(knots) * rates)]

    def edges(self, times: np.ndarray, closing: float) -> np.ndarray:
        """The edges of the cells, for samples at these times. One is at `closing`."""
        last = max(times.max(), closing)
        work = self._clock(np.minimum(self.cells, 1), last)
        drift = self._clock(self.drift, last)
        least = self.slack * LEAST_DRIFT * spacing(self.nodes) ** 2
        fixed = np.unique(np.clip([self.origin, *self.fixed, closing, last], None, last))
        anchors = np.union1d(times, fixed)
        clocks = np.stack([anchors, np.interp(anchors, *drift) / least, np.interp(anchors, *work)])

        def apart(i: int, j: int) -> bool:
            generations, drifts, cells = clocks[:, j] - clocks[:, i]
            return generations >= 1 and (drifts >= 1 or cells >= 0.5)

        kept, following = [0], np.searchsorted(anchors, fixed[np.searchsorted(fixed, anchors)])
        for i in range(1, anchors.size):
            if following[i] == i or (apart(kept[-1], i) and apart(i, following[i])):
                kept.append(i)
        edges = [anchors[:1]]
        for i, j in zip(kept, kept[1:], strict=False):
            count = min(np.ceil(clocks[2, j] - clocks[2, i] - 1e-6), anchors[j] - anchors[i])
            inner = np.linspace(clocks[2, i], clocks[2, j], max(int(count), 1) + 1)[1:-1]
            edges += [np.interp(inner, work[1], work[0]), anchors[j : j + 1]]
        return np.concatenate(edges)

    def route(self, samples: Samples, stops: Any = ()) -> Route:
        """Through the samples, and with a step at each of `stops` too."""
        taken = samples.times[: samples.count]
        edges = self.edges(np.r_[taken, stops], taken[-1])
        lengths, cells = np.diff(edges), np.arange(edges.size - 1)
        kicks = np.minimum(edges[:-1] + (lengths + 1) / 2, edges[1:])
        times = np.r_[kicks, edges, taken, stops]  # At one time, they come in this order.
        order = np.argsort(times.round(9), kind="stable")
        step, size = np.argsort(order), padded_size(order.size, _LEAST_STEPS)
        at_kicks, at_edges, at_rows, _ = np.split(
            step, np.cumsum([kicks.size, edges.size, taken.size])
        )
        route = Route(
            np.maximum.accumulate(np.pad(times[order], (0, size - order.size), mode="edge")),
            *(np.full(size, -1), np.zeros(size), np.zeros((2, size), int), np.zeros(size)),
        )
        route.rows[at_rows], route.lengths[at_kicks] = np.arange(taken.size), lengths
        route.ends[:, at_kicks] = at_edges[cells], at_edges[cells + 1]
        route.ahead[at_edges] = np.r_[lengths, 1e-9]
        return route

    def suiting(self, samples: Samples, strict: bool) -> "Grain | None":
        """With the least grid, from this one on, that holds both the drift and the samples."""
        for nodes in (n for n in NODES if n >= self.nodes):
            route = (grain := self._replace(nodes=nodes)).route(samples)
            clock = np.interp(route.times, *self._clock(self.drift, route.times[-1]))
            drifts = np.diff(clock[route.ends], axis=0)[0] / self.slack
            between = np.cumsum(route.lengths > 0)[route.rows >= 0]
            starts = np.unique(between, return_index=True)[1]
            copies = np.add.reduceat(samples.copies[: samples.count], starts).max()
            if copies * spacing(nodes) ** 2 <= _SHARPEST and not is_blurred(
                np, drifts, route, samples, nodes, strict
            ):
                return grain
        return None


def is_blurred(
    xp: Any, drifts: Any, route: Route, samples: Samples, nodes: int, strict: bool
) -> Any:
    """Whether the grid adds to the drift by enough for the samples to tell."""
    added = xp.sum(xp.maximum(LEAST_DRIFT * spacing(nodes) ** 2 - drifts, 0) * (route.lengths > 0))
    precision = xp.sqrt(xp.sum(xp.sum(samples.copies, axis=0) ** 2))
    return (added > 0.02 * xp.sum(drifts)) & (strict | (added * precision > 0.1))
