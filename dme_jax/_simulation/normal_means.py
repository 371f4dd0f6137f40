"""Populations of infinitely many loci, whose means take Gaussian steps in continuous time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._methods.locus import Rates
from .._methods.timeline import has_functions
from .._model.genetics.matrices import triangular_root
from .._model.genetics.variances import Variances
from .._model.model import Model
from .._model.quantities import Quantity
from .._model.schedules import breaks_of
from .._numerics.decay import Decay, phi1, phi2
from .._numerics.linear import apply
from .forces import bisect_where_rough, rates_at
from .interface import OnProgress, PerReplicate, Replicates, Times

PerCell = Float[np.ndarray, " cells"]

# Between two stops, forces that change smoothly are held constant in this many cells.
_FEWEST_CELLS, _CELLS_OF_TABLES, _CELLS_OF_FUNCTIONS = 1024, 2**12, 2**17
_CELLS_OF_A_PIECE = 16
_MOST_PROBED = 2**12  # The generations in each of which a user's function is searched for features.


class _Transition(NamedTuple):
    """A Gaussian step: x becomes `carry` x + `shift`, plus noise of covariance `noise`.

    The state x holds the deviations of the optima, and then the trait means.
    """

    carry: Float[np.ndarray, "*cells state state"]
    shift: Float[np.ndarray, "*cells state"]
    noise: Float[np.ndarray, "*cells state state"]

    def compose(self) -> "_Transition":
        """The one transition across all the cells, found by joining them in pairs."""
        if len(self.carry) == 1:
            return _Transition(*(x[0] for x in self))
        odd, even = len(self.carry) % 2, len(self.carry) // 2 * 2
        first, (carry, shift, noise) = (_Transition(*(x[i:even:2] for x in self)) for i in (0, 1))
        joined = (
            carry @ first.carry,
            apply(carry, first.shift) + shift,
            carry @ first.noise @ carry.mT + noise,
        )
        pairs = zip(joined, self, strict=True)
        return _Transition(
            *(np.concatenate([x, own[even : even + odd]]) for x, own in pairs)
        ).compose()


class NormalMeans(Replicates):
    """Each population's means, and the G that all of them share.

    They follow the Ornstein–Uhlenbeck process dz = G (β − S (z − optimum)) dt + √(G/N) dW. Its
    coefficients are constant in the time ∫G dt, so a step of any length under constant forces is
    exact, unless mutation rotates G.
    """

    def __init__(self, model: Model, replicates: int, rng: np.random.Generator) -> None:
        super().__init__(model, replicates, rng)
        assert isinstance(model.start, Variances)
        self.start = model.start
        self.variance = np.asarray(model.square(model.start.components[0]))
        self.means: PerReplicate = np.tile(model.initial_means(), (replicates, 1))

    def average(self, quantity: Quantity, trait: int) -> float:
        values = self.means.mean(axis=0) if quantity.moment == "mean" else np.diag(self.variance)
        return values[trait]

    def visit(self, stops: Times, on_progress: OnProgress | None = None) -> Iterator[int]:
        for i in np.argsort(stops).tolist():
            if stops[i] > self.now:
                edges = self._edges(float(stops[i]))
                self._step(np.diff(edges), rates_at(self.model, (edges[1:] + edges[:-1]) / 2))
                self.now = float(stops[i])
                if on_progress is not None:
                    on_progress(self.now)
            yield i

    def _edges(self, end: float) -> Float[np.ndarray, " cells+1"]:
        """A time grid from now to `end`, in each cell of which the forces count as constant."""
        forces, span = self.model.forces, end - self.now
        named = forces.named.values()
        breaks = np.concatenate([[self.now, end], *map(breaks_of, named)])
        edges = np.unique(breaks.clip(self.now, end))
        is_turning = forces.is_stabilizing and self.start.mutates and self.variance.size > 1
        if (forces.wanders or is_turning) and not self.start.constant:
            # The optimum keeps the ordinary clock, so G must be near constant within a cell. It
            # changes fastest just after a switch.
            shares = np.geomspace(1e-7, 1, max(64, _FEWEST_CELLS // (edges.size - 1)))[:-1]
            edges = np.union1d(edges, edges[:-1, None] + np.diff(edges)[:, None] * shares)
        elif forces.is_stepwise:
            return edges
        tables = not has_functions(named)
        if not tables and span <= _MOST_PROBED:
            each = np.linspace(self.now, end, math.ceil(span) + 1)
            edges = bisect_where_rough(self.model, np.union1d(edges, each))
        if not forces.is_stepwise:  # However short, a piece of a curve is more than one cell.
            pieces = np.unique(breaks.clip(self.now, end)) if tables else edges
            shares = np.arange(_CELLS_OF_A_PIECE) / _CELLS_OF_A_PIECE
            edges = np.union1d(edges, pieces[:-1, None] + np.outer(np.diff(pieces), shares))
        cells = np.clip(
            8 * span,
            _FEWEST_CELLS,
            _CELLS_OF_TABLES
            if tables
            else max(_CELLS_OF_FUNCTIONS // self.variance.size, _CELLS_OF_TABLES),
        )
        return np.union1d(edges, np.linspace(self.now, end, int(cells) + 1))

    def _advance_variance(self, widths: PerCell, drift: PerCell) -> Float[np.ndarray, "cells n n"]:
        """Carry G through the cells, and give its integral over each."""
        if self.start.constant:
            return np.multiply.outer(widths, self.variance)
        loss, supplied = drift * widths, [0.0]  # The generations' worth of V_m that is there.
        for kept, added in zip(np.exp(-loss).tolist(), (widths * phi1(loss)).tolist(), strict=True):
            supplied.append(supplied[-1] * kept + added)
        left, mutational = (
            np.exp(-np.cumsum(np.r_[0, loss])),
            self.model.square(self.start.mutational),
        )
        known = np.multiply.outer(left, self.variance) + np.multiply.outer(supplied, mutational)
        self.variance, lasting = known[-1], (widths * phi1(loss))[:, None, None]
        return known[:-1] * lasting + np.multiply.outer(widths**2 * phi2(loss), mutational)

    def _step(self, widths: PerCell, rates: Rates) -> None:
        """Advance through cells of these widths, with one random draw for all of them."""
        exposure, count = (
            self._advance_variance(widths, np.asarray(rates.drift)),
            len(self.variance),
        )
        zero, eye = 0 * exposure, np.eye(count)
        moves = (
            zero
            if rates.wandering is None
            else (rates.wandering * widths[:, None])[..., None] * eye
        )
        decay = Decay.of(zero if rates.stabilizing is None else exposure @ rates.stabilizing, moves)
        # An infinite population has a tiny rate of drift, which is dropped.
        drift = np.where(rates.drift > 1e-90, rates.drift, 0)
        lagging = decay.phi1 @ moves
        own = (
            decay.phi1_doubled @ exposure * self.model.population.trait_drift(drift)[:, None, None]
        )
        own += moves - lagging - lagging.mT + decay.gramian
        pushed = apply(decay.phi1 @ exposure, rates.gradient(np.zeros(count)))
        carry, shift, noise = _Transition(
            np.block([[zero + eye, zero], [decay.loss, decay.exponential]]),
            np.pad(pushed, ((0, 0), (count, 0))),
            np.block([[moves, (moves - lagging).mT], [moves - lagging, own]]),
        ).compose()
        draws = [
            self.rng.standard_normal(self.means.shape) if varies else 0 * self.means
            for varies in (moves.any(), moves.any() or drift.any())
        ]
        state = np.hstack([self.optimum_deviation, self.means]) @ carry.T + shift
        self.optimum_deviation, self.means = np.hsplit(
            state + np.hstack(draws) @ triangular_root(noise).T, 2
        )
