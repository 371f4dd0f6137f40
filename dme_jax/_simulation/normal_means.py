"""Populations of infinitely many loci, whose means take Gaussian steps in continuous time."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.special import exprel

from .._methods.locus import Rates
from .._model.genetics.variances import Variances
from .._model.model import Model
from .._model.schedules import Tabulated, breaks_of, sources_of
from .stock import PerReplicate, Stock, Stops, Tick, rates_at

PerCell = Float[np.ndarray, " cells"]

# Between two stops, forces that change smoothly are held constant in this many cells.
_FEWEST_CELLS, _CELLS_OF_TABLES, _CELLS_OF_FUNCTIONS = 1024, 2**12, 2**17


class NormalMeans(Stock):
    """Each population's mean, and the V_A that all of them share.

    The mean follows dz = V_A (β − S (z − optimum)) dt + √(V_A/N) dW. That is linear, with constant
    coefficients in the time ∫V_A dt, so a step of any length under constant forces is exact.
    """

    def __init__(self, model: Model, replicates: int, rng: np.random.Generator) -> None:
        super().__init__(model, replicates, rng)
        assert isinstance(model.start, Variances)
        self.start = model.start
        self.variance = float(model.start.components[0])
        self.means: PerReplicate = np.full(replicates, float(model.initial_trait_mean))  # pyright: ignore[reportArgumentType]

    def measure(self, name: str) -> float:
        return float(self.means.mean()) if name == "trait_mean" else self.variance

    def visit(self, stops: Stops, tick: Tick | None = None) -> Iterator[int]:
        for i in np.argsort(stops).tolist():
            if stops[i] > self.now:
                edges = self._edges(float(stops[i]))
                self._step(np.diff(edges), rates_at(self.model, (edges[1:] + edges[:-1]) / 2))
                self.now = float(stops[i])
                if tick is not None:
                    tick(self.now)
            yield i

    def _edges(self, end: float) -> Float[np.ndarray, " cells+1"]:
        """Those of cells from now to `end`, in each of which the forces count as constant."""
        forces, span = self.model.forces, end - self.now
        named = forces.named.values()
        breaks = np.concatenate([[self.now, end], *map(breaks_of, named)])
        edges = np.unique(breaks.clip(self.now, end))
        if forces.wanders and not self.start.constant:
            # The optimum keeps the ordinary clock, so V_A must be near constant within a cell. It
            # changes fastest just after a switch.
            shares = np.geomspace(1e-7, 1, max(64, _FEWEST_CELLS // (edges.size - 1)))[:-1]
            edges = np.union1d(edges, edges[:-1, None] + np.diff(edges)[:, None] * shares)
        elif forces.is_stepwise:
            return edges
        tables = all(isinstance(one, Tabulated) for force in named for one in sources_of(force))
        cells = np.clip(
            8 * span, _FEWEST_CELLS, _CELLS_OF_TABLES if tables else _CELLS_OF_FUNCTIONS
        )
        return np.union1d(edges, np.linspace(self.now, end, int(cells) + 1))

    def _spend_variance(self, widths: PerCell, drift: PerCell) -> PerCell:
        """Carry V_A through the cells, and give its integral over each."""
        if self.start.constant:
            return self.variance * widths
        loss, gain = drift * widths, float(self.start.mutational) * widths
        lasting, firsts = exprel(-loss), []
        for kept, added in zip(np.exp(-loss).tolist(), (gain * lasting).tolist(), strict=True):
            firsts.append(self.variance)
            self.variance = self.variance * kept + added
        small = loss < 1e-5  # Where 1 − `lasting` cancels.
        gained = np.where(small, 0.5 - loss / 6, (1 - lasting) / np.where(small, 1, loss))
        return widths * (np.array(firsts) * lasting + gain * gained)

    def _step(self, widths: PerCell, rates: Rates) -> None:
        """One draw for all the cells together."""
        drift, selection, pull, optimum, wandering = (
            np.zeros(widths.size) if x is None else np.asarray(x)
            for x in (
                rates.drift,
                rates.selection,
                rates.stabilizing,
                rates.optimum,
                rates.wandering,
            )
        )
        exposure = self._spend_variance(widths, drift)
        decay = pull * exposure
        later = np.append(np.cumsum(decay[:0:-1])[::-1], 0.0)
        # What is left at the end of a push within each cell: its mean, and its mean square.
        left, square = np.exp(-later) * exprel(-decay), np.exp(-2 * later) * exprel(-2 * decay)
        pushed = (left * exposure) @ (selection + pull * optimum)
        means = self.means + pushed - np.expm1(-decay.sum()) * (self.strayed - self.means)
        variance = (square * exposure) @ (2 * drift)
        moves = wandering * widths
        if (total := moves.sum()) > 0:
            moved = np.sqrt(total) * self.rng.standard_normal(self.replicates)
            followed = moves @ (1 - left) / total
            means, self.strayed = means + followed * moved, self.strayed + moved
            variance += max(moves @ (1 - 2 * left + square) - followed**2 * total, 0)
        if drift.max() > 1e-90 or total > 0:  # An infinite population has a token drift.
            means = means + np.sqrt(variance) * self.rng.standard_normal(self.replicates)
        self.means = means
