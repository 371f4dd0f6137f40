"""Populations of infinitely many loci, whose means take Gaussian steps in continuous time."""

import math
import operator
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._methods.locus import Rates
from .._methods.timeline import has_functions
from .._methods.trait.forcing import forced_step, loading_of
from .._methods.trait.inflow import OF_FOUNDERS, Diversity, Inflow, TraitState
from .._model.genetics.matrices import diagonal, triangular_root
from .._model.genetics.variances import Variances
from .._model.model import Model
from .._model.quantities import Quantity
from .._model.schedules import breaks_of
from .._numerics.decay import Decay, phi1, phi2
from .._numerics.linear import apply
from .forces import bisect_where_rough, pulses_of, rates_at
from .interface import OnProgress, PerReplicate, Replicates, Times

PerCell = Float[np.ndarray, " cells"]

# Between two stops, forces that change smoothly are held constant in this many cells.
_FEWEST_CELLS, _CELLS_OF_TABLES, _CELLS_OF_FUNCTIONS = 1024, 2**12, 2**17
_CELLS_OF_A_PIECE = 16
_FEWEST_AMONG_MIGRANTS = 64  # Each cell is then a step of its own.
_MOST_PROBED = 2**12  # The generations in each of which a user's function is searched for features.
_SHORT_STEP = 0.3  # Among migrants, the longest step times the fastest rate.
_MOST_SHORT_STEPS = 1e8
_NEGLIGIBLE = 1e-10  # A disequilibrium below this share of G is dropped.


class _Transition(NamedTuple):
    """A Gaussian step: x becomes `carry` x + `shift`, plus noise of covariance `noise`.

    The state x holds the trait means, and then the deviations of any random forces.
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
    """Each population's means, and the genic variance that all of them share.

    They follow the Ornstein–Uhlenbeck process dz = G (β − S (z − optimum)) dt + √(G/N) dW. Its
    coefficients are constant in the time ∫G dt, so a step of any length under constant forces is
    exact, unless mutation rotates G. Migrants give each population a disequilibrium of its own,
    which follows its mean. While they come, or that lasts, the steps are short.
    """

    def __init__(self, model: Model, replicates: int, rng: np.random.Generator) -> None:
        super().__init__(model, replicates, rng)
        assert isinstance(model.start, Variances)
        self.start = model.start
        self.inflow, self.diversity = Inflow.of(model, is_expectation=False), OF_FOUNDERS
        self.means: PerReplicate = np.tile(model.initial_means(), (replicates, 1))
        self.disequilibrium: PerReplicate = np.zeros((1, *self.inflow.founders.shape))

    @property
    def genic(self) -> Float[np.ndarray, "traits traits"]:
        return np.asarray(self.inflow.genic(self._state))

    @property
    def _state(self) -> TraitState:
        return TraitState(self.means, self.disequilibrium, self.diversity)  # pyright: ignore[reportArgumentType]

    @_state.setter
    def _state(self, state: TraitState) -> None:
        self.means, self.disequilibrium, self.diversity = state  # pyright: ignore[reportAttributeAccessIssue]

    def average(self, quantity: Quantity, trait: int) -> float:
        if quantity.moment == "mean":
            return self.means.mean(axis=0)[trait]
        return (self.genic + self.disequilibrium.mean(axis=0))[trait, trait]

    def visit(self, stops: Times, on_progress: OnProgress | None = None) -> Iterator[int]:
        pulses = pulses_of(self.model)
        for i in np.argsort(stops).tolist():
            while stops[i] > self.now:
                end = min([float(stops[i]), *(at for at, _ in pulses if at > self.now)])
                edges = self._edges(end)
                rates = rates_at(self.model, (edges[1:] + edges[:-1]) / 2)
                for share in (share for at, share in pulses if at == self.now):
                    assert rates.source_mean is not None
                    self._state = self.inflow.after_pulse(self._state, share, rates.source_mean[0])
                if self._is_mixing(rates):
                    self._step_among_migrants(edges, rates, on_progress)
                else:
                    self._step(np.diff(edges), rates)
                self.now = end
                if on_progress is not None:
                    on_progress(self.now)
            yield i

    def _edges(self, end: float) -> Float[np.ndarray, " cells+1"]:
        """A time grid from now to `end`, in each cell of which the forces count as constant."""
        forces, span = self.model.forces, end - self.now
        named = forces.named.values()
        fewest = _FEWEST_CELLS if forces.migration is None else _FEWEST_AMONG_MIGRANTS
        breaks = np.concatenate([[self.now, end], *map(breaks_of, named)])
        edges = np.unique(breaks.clip(self.now, end))
        is_turning = forces.is_stabilizing and self.start.mutates and self.genic.size > 1
        if (forces.is_random or is_turning) and not self.start.constant:
            # A random force keeps the ordinary clock, so G must be near constant within a cell. It
            # changes fastest just after a switch.
            shares = np.geomspace(1e-7, 1, max(64, fewest // (edges.size - 1)))[:-1]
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
            fewest,
            _CELLS_OF_TABLES
            if tables
            else max(_CELLS_OF_FUNCTIONS // self.genic.size, _CELLS_OF_TABLES),
        )
        return np.union1d(edges, np.linspace(self.now, end, int(cells) + 1))

    def _advance_variance(self, widths: PerCell, drift: PerCell) -> Float[np.ndarray, "cells n n"]:
        """Carry G through the cells, and give its integral over each."""
        if self.start.constant:
            return np.multiply.outer(widths, self.genic)
        loss, supplied = drift * widths, [0.0]  # The generations' worth of V_m that is there.
        for kept, added in zip(np.exp(-loss).tolist(), (widths * phi1(loss)).tolist(), strict=True):
            supplied.append(supplied[-1] * kept + added)
        left, mutational = (
            np.exp(-np.cumsum(np.r_[0, loss])),
            self.model.square(self.start.mutational),
        )
        known = np.multiply.outer(left, self.genic) + np.multiply.outer(supplied, mutational)
        founders, mutations, against_source = self.diversity
        self.diversity = Diversity(
            founders * left[-1],
            mutations * left[-1] + supplied[-1],
            against_source + widths.sum() / 2,
        )
        lasting = (widths * phi1(loss))[:, None, None]
        return known[:-1] * lasting + np.multiply.outer(widths**2 * phi2(loss), mutational)

    def _is_mixing(self, rates: Rates) -> bool:
        return bool(np.any(rates.migration) or self.disequilibrium.any())

    def _step_among_migrants(
        self, edges: Float[np.ndarray, " cells+1"], rates: Rates, on_progress: OnProgress | None
    ) -> None:
        """Advance through the cells in short steps, until any mixing is over."""
        for i, left in enumerate(np.diff(edges).tolist()):
            own = jax.tree.map(operator.itemgetter(i), rates)
            while left > 0 and self._is_mixing(own):
                steps = max(left * self._pace(own) / _SHORT_STEP, 1)
                if steps > _MOST_SHORT_STEPS and own.migration:
                    raise ValueError(
                        f"A steady inflow is simulated in short steps, and this would take "
                        f"{steps:.2g} of them. Run fewer generations, or use predict()."
                    )
                duration = left / math.ceil(steps)
                self._short_step(own, duration)
                left -= duration
                if on_progress is not None:
                    on_progress(edges[i + 1] - left)
                scales = np.diag(self.genic) + np.diag(self.inflow.founders)
                if (diagonal(abs(self.disequilibrium)) <= _NEGLIGIBLE * scales).all():
                    self.disequilibrium = 0 * self.disequilibrium
            if left > 0:
                self._step(np.array([left]), jax.tree.map(lambda x: x[None], own))

    def _pace(self, rates: Rates) -> float:
        """A bound on the rates at which the state relaxes. Those of the means count twice."""
        additive, pull = self.inflow.additive(self._state), rates.migration or 0.0
        if rates.stabilizing is not None:
            pull = pull + (additive * rates.stabilizing).sum(axis=(-2, -1)).max()
        return float(2 * pull + self.inflow.varies * (self.inflow.recombination() + rates.drift))

    def _short_step(self, rates: Rates, duration: float) -> None:
        """A step of Heun's scheme, whose two stages share their noise."""
        now, own = self._state, rates.with_deviations(self.move_forces(rates, duration))
        draws = math.sqrt(duration) * self.rng.standard_normal((2, *self.means.shape))

        def euler(at: TraitState) -> TraitState:
            change = self.inflow.change(at, own)
            return jax.tree.map(lambda x, dx: x + duration * dx, now, change)

        # The noise has its variance at the middle of the step, before chance has moved that.
        first = euler(now)
        covariance = sum(self.inflow.drift_covariance(x, rates) for x in (now, first)) / 2
        noise = apply(triangular_root(np.asarray(covariance)), draws[0]) * (rates.drift > 1e-90)
        second = euler(first._replace(mean=first.mean + noise))
        after = jax.tree.map(lambda x, y: (x + y) / 2, first, second)
        self._state = after._replace(mean=after.mean + noise)

    def _step(self, widths: PerCell, rates: Rates) -> None:
        """Advance through cells of these widths, with one random draw for all of them."""
        exposure, count = self._advance_variance(widths, np.asarray(rates.drift)), len(self.genic)
        pull = 0 * exposure if rates.stabilizing is None else exposure @ rates.stabilizing
        # An infinite population has a tiny rate of drift, which is dropped.
        drift = self.model.population.trait_drift(np.where(rates.drift > 1e-90, rates.drift, 0))
        decay, drift, state = Decay.of(pull), exposure * drift[:, None, None], self.means
        pushed = apply(decay.phi1 @ exposure, rates.gradient(np.zeros(count)))
        carry, noise = decay.exponential, decay.phi1_doubled @ drift
        if rates.wandering is not None:
            carry, noise = forced_step(rates, widths, loading_of(pull, exposure), pull, drift)
            pushed = np.pad(pushed, ((0, 0), (0, 2 * count)))
            state = np.hstack([state, self.deviations])
        carry, shift, noise = _Transition(carry, pushed, noise).compose()
        state = state @ carry.T + shift
        if noise.any():
            state = state + self.rng.standard_normal(state.shape) @ triangular_root(noise).T
        self.means, deviations = np.hsplit(state, [count])
        self.deviations = deviations if deviations.size else 0 * self.deviations
