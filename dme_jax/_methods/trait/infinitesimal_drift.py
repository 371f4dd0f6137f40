"""Drift in the infinitesimal model, whose time steps have closed forms.

With a constant G under stabilising selection it is Lande's model, an Ornstein–Uhlenbeck process.
"""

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
from .deviations import Deviations, part_sizes
from .infinitesimal import Supply, trajectory

_VARIANCE_STEP = 0.02  # The share by which V_A may change in a step that is not exact.


class _Moments(NamedTuple):
    mean: PerTrait
    genic: PerPair
    deviations: Deviations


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
    """

    model: Model
    supply: Supply
    names: tuple[str, ...] = eqx.field(static=True)
    shape: StateShape = eqx.field(static=True)
    control: StepControl
    initial: _Moments

    def __init__(
        self, model: Model, times: Float[Array, " times"], names: Sequence[str], has_forks: bool
    ) -> None:
        timeline, mean = Timeline.of(model), jnp.asarray(model.initial_means())
        self.model, self.names = model, tuple(names)
        self.shape = self.shape_of(model, has_forks)
        self.supply = additive, _, typical = Supply.of(model, timeline, times)
        deviations = Deviations.zero(part_sizes(model, has_forks), mean, additive)
        self.initial = _Moments(mean, additive, deviations)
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
        genic, exposure = now.genic, duration * now.genic
        if not self._start.constant:
            lost, supplied = rates.drift * duration, self.supply.mutational * duration
            exposure = duration * (genic * phi1(lost) + supplied * phi2(lost))
            genic = genic * jnp.exp(-lost) + supplied * phi1(lost)
        change = apply(exposure, rates.gradient(now.mean))
        if rates.stabilizing is not None:
            change = apply(Decay.of(product(exposure, rates.stabilizing)).phi1, change)
        return now._replace(mean=now.mean + change, genic=genic), exposure

    def advance(
        self, moments: _Moments, vectors: Vectors, step: TimeStep
    ) -> tuple[_Moments, Vectors, Array | None]:
        duration = step.duration / step.rates.drift.size

        def part(before: tuple[_Moments, Vectors], rates: Rates) -> tuple[tuple, None]:
            now, exposure = self._expect(before[0], rates, duration)
            drift = self.model.population.trait_drift(rates.drift) * exposure
            deviations, moved = now.deviations.advance(before[1], rates, duration, exposure, drift)
            return (now._replace(deviations=deviations), moved), None

        (after, vectors), _ = jax.lax.scan(part, (moments, vectors), step.rates)
        # A step is exact unless the optimum wanders, or mutation turns G as selection pulls.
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
