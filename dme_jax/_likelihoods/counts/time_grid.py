"""The time grid of the hidden Markov model, and the resolution of that grid and of the frequencies.

Time is cut into cells, and the forces and drift are applied in turn (Strang splitting). A cell of k
generations follows the forces for (k + 1) / 2 of them, takes all its drift in one transition, and
follows the forces to its end. For k = 1 that is the Wright–Fisher chain. Samples are taken at their
own times, and a cell ends at one wherever the grid of frequencies can resolve so little drift.
Where samples have too many dates for that, the cells are of one length, and shorter.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._methods.survey import survey
from ..._model.model import Model
from ..._numerics.sizes import first_size, padded_size
from .emission import Samples
from .transition import LEAST_DRIFT, spacing

NODES = (32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
MOST_NODES = 256  # Unless it is asked for, the exact likelihood is too slow with more.
# The change in logit(p), and the drift, that a cell is planned for, and the most that it can take.
_PLANNED_CHANGE, _PLANNED_DRIFT = 0.4, 0.02
MOST_CHANGE, MOST_DRIFT = 0.8, 0.05
_LEAST_CELLS = 16  # A search may find selection where the first guess has none.
_LEAST_STEPS = 64
_DATING_ERROR = 0.03  # In the log-likelihood. A fit warns of 0.1.
_SHARPEST = 0.81  # The most copies sampled between two transitions, times the squared spacing.

PerStep = Float[np.ndarray, " steps"]


class TimeGrid(NamedTuple):
    """The steps. Each follows the forces up to its time, and then drifts, or samples, or neither.

    Attributes:
        rows: The row of the sample that a step takes, or −1.
        lengths: The length of the cell whose drift it takes, or 0.
        ends: The steps at which that cell begins and ends.
        to_next_edge: At the edge of a cell, the time to the next edge, and otherwise 0.
        bracket: The times of the last step before this one, and of the first from this one on, that
            take no drift. A pulse of migrants between the two is shared between them.
    """

    times: PerStep
    rows: Int[np.ndarray, " steps"]
    lengths: PerStep
    ends: Int[np.ndarray, "2 steps"]
    to_next_edge: PerStep
    bracket: Float[np.ndarray, "2 steps"]


class Resolution(NamedTuple):
    """How fine the grids of time and of frequency are, judged from the forces at a first guess.

    Attributes:
        knots: The ends of the stretches of time over which the next two are constant.
        cells: The number of cells for each generation.
        drift: The drift in each generation.
        origin: The first time. It is negative where a mutation may arise before time 0.
        fixed: Times that must be edges of cells.
        slack: The grid of frequencies should resolve drift that is weaker by this factor.
        nodes: The size of the grid of frequencies.
        pulses: The known times of pulses of migrants, which are edges too.
        is_even: Whether the cells take no account of the samples' times.
    """

    knots: Float[np.ndarray, " stretches+1"]
    cells: Float[np.ndarray, " stretches"]
    drift: Float[np.ndarray, " stretches"]
    origin: float
    fixed: tuple[float, ...]
    slack: float
    nodes: int = NODES[0]
    pulses: tuple[float, ...] = ()
    is_even: bool = False

    @classmethod
    def of(
        cls, model: Model, last: float, origin: float, fixed: tuple[float, ...], slack: float
    ) -> "Resolution":
        """The resolution in time for a model up to the time `last`, with the fewest nodes."""
        found = survey(model, np.array([max(last, 1.0)]))
        assert found is not None
        duration, drift, *forces = map(np.atleast_1d, np.broadcast_arrays(*found))
        cells = np.maximum(sum(forces) / _PLANNED_CHANGE, drift / _PLANNED_DRIFT)
        cells = np.maximum(cells, _LEAST_CELLS / max(last - min(fixed, default=origin), 1))
        knots = np.r_[0, np.cumsum(duration)]
        kept = np.r_[True, duration > 0]
        return cls(knots[kept], cells[kept[1:]], drift[kept[1:]], origin, fixed, slack)

    def with_more_cells(self, factor: float) -> "Resolution":
        return self._replace(cells=self.cells * factor)

    def with_more_nodes(self) -> "Resolution":
        return self._replace(nodes=first_size(NODES, 1.3 * self.nodes))

    def _integrate(self, rates: np.ndarray, last: float) -> tuple[np.ndarray, np.ndarray]:
        """Times, and the integral of a rate up to them. Beyond the knots the rate is constant."""
        knots = np.r_[min(self.origin, 0) - 1, self.knots[1:-1], max(last, self.knots[-1]) + 1]
        return knots, np.r_[0, np.cumsum(np.diff(knots) * rates)]

    def edges(self, times: np.ndarray, last_sample: float) -> np.ndarray:
        """The edges of the cells: at as many of `times` as can be, and always at `last_sample`."""
        last = max(times.max(), last_sample)
        knots, cells_so_far = self._integrate(np.minimum(self.cells, 1), last)
        least = self.slack * LEAST_DRIFT * spacing(self.nodes) ** 2
        fixed = [self.origin, *self.fixed, *self.pulses, last_sample, last]
        fixed = np.unique(np.clip(fixed, None, last))
        candidates = fixed if self.is_even else np.union1d(times, fixed)
        cells = np.interp(candidates, knots, cells_so_far)
        drifts = np.interp(candidates, *self._integrate(self.drift, last)) / least

        def are_apart(i: int, j: int) -> bool:
            is_resolved = drifts[j] - drifts[i] >= 1 or cells[j] - cells[i] >= 0.5
            return candidates[j] - candidates[i] >= 1 and is_resolved

        kept, next_fixed = [0], np.searchsorted(candidates, fixed[fixed.searchsorted(candidates)])
        for i in range(1, candidates.size):
            if next_fixed[i] == i or (are_apart(kept[-1], i) and are_apart(i, next_fixed[i])):
                kept.append(i)
        edges = [candidates[:1]]
        for i, j in zip(kept, kept[1:], strict=False):
            count = min(np.ceil(cells[j] - cells[i] - 1e-6), candidates[j] - candidates[i])
            inner = np.linspace(cells[i], cells[j], max(int(count), 1) + 1)[1:-1]
            edges += [np.interp(inner, cells_so_far, knots), candidates[j : j + 1]]
        return np.concatenate(edges)

    def time_grid(self, samples: Samples, stops: Any = ()) -> TimeGrid:
        """The grid through the samples' times, with a step at each of the times `stops` too."""
        sample_times = samples.times[: samples.count]
        edges = self.edges(np.r_[sample_times, stops], sample_times[-1])
        lengths, cells = np.diff(edges), np.arange(edges.size - 1)
        transitions = np.minimum(edges[:-1] + (lengths + 1) / 2, edges[1:])
        times = np.r_[transitions, edges, sample_times, stops]  # Ties come in this order.
        order = np.argsort(times.round(9), kind="stable")
        size = padded_size(order.size, _LEAST_STEPS)
        at_transitions, at_edges, at_samples, _ = np.split(
            np.argsort(order), np.cumsum([transitions.size, edges.size, sample_times.size])
        )
        grid = TimeGrid(
            times=np.maximum.accumulate(np.pad(times[order], (0, size - order.size), mode="edge")),
            rows=np.full(size, -1),
            lengths=np.zeros(size),
            ends=np.zeros((2, size), int),
            to_next_edge=np.zeros(size),
            bracket=np.zeros((2, size)),
        )
        grid.rows[at_samples] = np.arange(sample_times.size)
        grid.lengths[at_transitions] = lengths
        grid.ends[:, at_transitions] = at_edges[cells], at_edges[cells + 1]
        grid.to_next_edge[at_edges] = np.r_[lengths, 1e-9]
        undrifted, steps = np.flatnonzero(grid.lengths == 0), np.arange(size)
        after = np.searchsorted(undrifted, steps)
        grid.bracket[:] = grid.times[undrifted[np.stack([(after - 1).clip(0), after])]].round(9)
        return grid

    def _drifts(self, grid: TimeGrid) -> PerStep:
        """The drift that each step takes."""
        drift_so_far = np.interp(grid.times, *self._integrate(self.drift, grid.times[-1]))
        return np.diff(drift_so_far[grid.ends], axis=0)[0]

    def dating_error(self, samples: Samples) -> float:
        """The typical error in a locus's log-likelihood, from samples that lie inside cells.

        Those see all of their cell's drift d, or none. The samples reveal a move of about
        d (n/d)^¼ there, and their own trend across the cell has the variance n/12, for n copies.
        """
        if self.cells.min() >= 1:  # This is the chain itself.
            return 0.0
        grid, times = self.time_grid(samples), samples.times[: samples.count]
        edges, copies = grid.times[grid.to_next_edge > 0], samples.copies[: samples.count, :-1]
        cells = np.searchsorted(edges, times - 1e-6)
        is_inside = edges[cells] > times + 1e-6
        inside = np.bincount(cells, copies.mean(axis=1) * is_inside, edges.size)[1:]
        return float(np.sum((inside * self._drifts(grid)[grid.lengths > 0]) ** 1.5) / 12) ** 0.5

    def for_dates(self, samples: Samples, strict: bool, most_entries: float) -> "Resolution":
        """With cells short enough for the samples inside them, as far as that stays quick.

        Args:
            strict: As in `is_blurred`.
            most_entries: Of the transition matrices of all the cells.
        """
        # The errors of separate loci partly cancel.
        allowed = _DATING_ERROR * (samples.copies.shape[1] - 1) ** 0.5
        best, least, finer = self, self.dating_error(samples), self._replace(is_even=True)
        while least > allowed:
            finer = finer.with_more_cells(2**0.25).with_enough_nodes(samples, strict)
            if finer is None or finer.nodes > max(self.nodes, MOST_NODES):
                break
            if np.count_nonzero(finer.time_grid(samples).lengths) * finer.nodes**2 > most_entries:
                break
            if (error := finer.dating_error(samples)) < least:
                best, least = finer, error
        return best

    def with_enough_nodes(self, samples: Samples, strict: bool) -> "Resolution | None":
        """With the fewest nodes that resolve both the drift and the samples, or None if none do.

        `strict` is as in `is_blurred`.
        """
        for nodes in (n for n in NODES if n >= self.nodes):
            resolution = self._replace(nodes=nodes)
            grid = resolution.time_grid(samples)
            drifts = self._drifts(grid) / self.slack
            transitions_before = np.cumsum(grid.lengths > 0)[grid.rows >= 0]
            starts = np.unique(transitions_before, return_index=True)[1]
            copies = np.add.reduceat(samples.copies[: samples.count], starts).max()
            resolves_samples = copies * spacing(nodes) ** 2 <= _SHARPEST
            if resolves_samples and not is_blurred(np, drifts, grid, samples, nodes, strict):
                return resolution
        return None


def is_blurred(
    xp: Any, drifts: Any, time_grid: TimeGrid, samples: Samples, nodes: int, strict: bool
) -> Any:
    """Whether the numerical diffusion of the grid of frequencies adds over 2% to the drift.

    Unless `strict`, the samples must also be large enough to tell.
    """
    shortfall = xp.maximum(LEAST_DRIFT * spacing(nodes) ** 2 - drifts, 0)
    added = xp.sum(shortfall * (time_grid.lengths > 0))
    precision = xp.sqrt(xp.sum(xp.sum(samples.copies, axis=0) ** 2))
    return (added > 0.02 * xp.sum(drifts)) & (strict | (added * precision > 0.1))
