"""Drift in the infinitesimal model, whose time steps have closed forms unless migrants come.

With a constant G under stabilising selection it is Lande's model, an Ornstein–Uhlenbeck process.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.genetics.matrices import diagonal
from ..._model.genetics.variances import Variances
from ..._model.model import Model
from ..._numerics.decay import Decay, phi1, phi2
from ..._numerics.linear import apply, product
from ..covariance.marching import TOLERANCE, StepControl, TimeStep
from ..covariance.process import Process, StateShape, Vectors
from ..interface import Trajectory
from ..locus import PerPair, PerTrait, Rates
from ..timeline import Timeline
from .bulmer import Generation
from .deviations import Deviations, part_sizes
from .infinitesimal import Supply, trajectory
from .inflow import OF_FOUNDERS, Diversity, Inflow, TraitState, gap_to_source
from .inflow_steps import inflow_step

_VARIANCE_STEP = 0.02  # The share by which V_A may change in a step that is not exact.


class _Moments(NamedTuple):
    mean: PerTrait
    genic: PerPair
    deviations: Deviations
    diversity: Diversity | None  # What makes up `genic`, where migrants come.

    @property
    def state(self) -> TraitState:
        assert self.diversity is not None
        return TraitState(self.mean, self.deviations.disequilibrium, self.diversity)


def _optimum_ranges(timeline: Timeline, times: Float[Array, " times"]) -> PerTrait | None:
    """How far each optimum moves. V_A is no measure of that, as it may be in arbitrary units."""
    if timeline.stepwise or not timeline.stabilizing:
        return None
    probes = jnp.concatenate(
        [times[-1] * np.linspace(0, 1, 33), timeline.breaks.clip(0, times[-1])]
    )
    optima = jnp.asarray(timeline(probes).optimum)
    return jnp.ptp(optima, axis=0) + 1e-6 * abs(optima).max(axis=0)  # With room for rounding.


class InfinitesimalDrift(Process):
    """The process whose state is the `Deviations` of the traits.

    Args:
        model: One with infinitely many loci.
        times: Those at which it will be solved.
        names: The keys of the quantities to read.
        has_forks: Whether it shares a past with another line.
        shared_weight: As in `Timeline`.
    """

    model: Model
    supply: Supply
    names: tuple[str, ...] = eqx.field(static=True)
    shape: StateShape = eqx.field(static=True)
    control: StepControl
    initial: _Moments

    def __init__(
        self,
        model: Model,
        times: Float[Array, " times"],
        names: Sequence[str],
        has_forks: bool,
        shared_weight: Array | float = 1.0,
    ) -> None:
        timeline, mean = Timeline.of(model, shared_weight), jnp.asarray(model.initial_means())
        self.model, self.names = model, tuple(names)
        self.shape = self.shape_of(model, has_forks)
        self.supply = additive, _, typical = Supply.of(model, timeline, times)
        deviations = Deviations.initial(part_sizes(model, has_forks), timeline, mean, additive)
        diversity = None if model.forces.migration is None else OF_FOUNDERS
        self.initial = _Moments(mean, additive, deviations, jax.tree.map(jnp.asarray, diversity))
        # One locus with all of a trait's variance sets the scale of the forces' errors.
        loci = eqx.tree_at(lambda loci: loci.effects, model.loci, jnp.diag(jnp.sqrt(2 * typical)))
        ranges = _optimum_ranges(timeline, times)
        self.control = StepControl(timeline, loci, True, TOLERANCE / 10, ranges)

    @staticmethod
    def shape_of(model: Model, has_forks: bool) -> StateShape:
        return StateShape(1, sum(part_sizes(model, has_forks)))

    @property
    def _start(self) -> Variances:
        assert isinstance(self.model.start, Variances)
        return self.model.start

    def _expect(self, now: _Moments, rates: Rates, duration: Array) -> tuple[_Moments, PerPair]:
        """The mean and G_g after a time of constant forces, and ∫ G_g dt."""
        if now.diversity is not None:
            return self._expect_among_migrants(now, rates, duration)
        genic, exposure = now.genic, duration * now.genic
        if not self._start.constant:
            lost, supplied = rates.drift * duration, self.supply.mutational * duration
            exposure = duration * (genic * phi1(lost) + supplied * phi2(lost))
            genic = genic * jnp.exp(-lost) + supplied * phi1(lost)
        change = apply(exposure, rates.gradient(now.mean))
        if rates.stabilizing is not None:
            change = apply(Decay.of(product(exposure, rates.stabilizing)).phi1, change)
        return now._replace(mean=now.mean + change, genic=genic), exposure

    def _expect_among_migrants(
        self, now: _Moments, rates: Rates, duration: Array
    ) -> tuple[_Moments, PerPair]:
        """The same, for at most a generation of selection on individuals."""
        assert rates.migration is not None and rates.source_mean is not None
        inflow, arrived = Inflow.of(self.model), rates.migration * duration
        diversity = now.state.diversity.advance(
            rates.drift, rates.migration, inflow.varies * duration
        )
        genic = diversity.genic(inflow.founders, inflow.mutational)
        exposure = duration * (now.genic + genic) / 2
        change = apply(exposure, rates.selection) + arrived * (rates.source_mean - now.mean)
        return _Moments(
            now.mean + phi1(arrived) * change, genic, now.deviations, diversity
        ), exposure

    def _with_state(self, state: TraitState, deviations: Deviations) -> _Moments:
        deviations = dataclasses.replace(deviations, disequilibrium=state.disequilibrium)
        return _Moments(state.mean, Inflow.of(self.model).genic(state), deviations, state.diversity)

    def _advance_among_migrants(
        self, moments: _Moments, vectors: Vectors, step: TimeStep
    ) -> tuple[_Moments, Vectors, Array]:
        inflow, duration = Inflow.of(self.model), step.duration / step.rates.drift.size

        def part(before: tuple[_Moments, Vectors], rates: Rates) -> tuple[tuple, Array]:
            now, vectors = before
            own = inflow_step(inflow, now.state, rates, duration, self.supply.typical)
            deviations, vectors = now.deviations.move(vectors, own.transition, own.noise)
            return (self._with_state(own.after, deviations), vectors), own.excess

        (after, vectors), excesses = jax.lax.scan(part, (moments, vectors), step.rates)
        return after, vectors, jnp.nanmax(excesses)

    def after_pulse(
        self, moments: _Moments, vectors: Vectors, share: Array
    ) -> tuple[_Moments, Vectors]:
        inflow, source = Inflow.of(self.model), self.control.timeline.source_mean
        assert source is not None
        state = inflow.after_pulse(moments.state, share, source)
        after = Generation(state.mean, inflow.genic(state), state.disequilibrium)
        gap = gap_to_source(self.model, source, moments.mean)
        deviations, vectors = moments.deviations.after_pulse(vectors, share, after, gap)
        return self._with_state(state, deviations), vectors

    def advance(
        self, moments: _Moments, vectors: Vectors, step: TimeStep
    ) -> tuple[_Moments, Vectors, Array | None]:
        if moments.diversity is not None:
            return self._advance_among_migrants(moments, vectors, step)
        duration = step.duration / step.rates.drift.size

        def part(before: tuple[_Moments, Vectors], rates: Rates) -> tuple[tuple, None]:
            now, exposure = self._expect(before[0], rates, duration)
            drift = self.model.population.trait_drift(rates.drift) * exposure
            deviations, moved = now.deviations.advance(before[1], rates, duration, exposure, drift)
            return (now._replace(deviations=deviations), moved), None

        (after, vectors), _ = jax.lax.scan(part, (moments, vectors), step.rates)
        # A step is exact unless a force is random, or mutation turns G as selection pulls.
        is_pulled = moments.mean.size > 1 and step.rates.stabilizing is not None
        is_turning = is_pulled and np.ndim(self._start.mutational) > 0
        if self._start.constant or (step.rates.wandering is None and not is_turning):
            return after, vectors, None
        variances = jnp.maximum(diagonal(after.genic), diagonal(moments.genic))
        scales = (variances + self.supply.typical / 1e3) ** 0.5
        change = abs(after.genic - moments.genic) / jnp.outer(scales, scales)
        return after, vectors, change.max() / _VARIANCE_STEP

    def advance_generation(
        self, moments: _Moments, vectors: Vectors, start: Array, duration: Array
    ) -> tuple[_Moments, Vectors]:
        step = moments.deviations.selection_step(self.control.timeline, self.model, start, duration)
        now, exposure = self._expect(moments, step.bred.rates, duration)
        drift = self.model.population.trait_drift(step.bred.rates.drift) * exposure
        deviations, vectors = now.deviations.select(vectors, step, drift, now.mean, now.genic)
        return now._replace(deviations=deviations), vectors

    def readout(self, moments: _Moments, time: Array) -> Float[Array, "quantities state"]:
        return jnp.asarray(moments.deviations.readout(self.names, self.model.trait_names))

    def covariance(self, moments: _Moments, functions: Vectors) -> Vectors:
        return product(functions, moments.deviations.covariance)

    def summary(self, moments: _Moments) -> tuple[PerTrait, PerPair]:
        return moments.mean, moments.genic + moments.deviations.disequilibrium

    def finish(self, last: _Moments, summaries: tuple[PerTrait, PerPair]) -> tuple[Trajectory, int]:
        return trajectory(*summaries, jnp.asarray(0)).squeeze_traits(self.model), 0
