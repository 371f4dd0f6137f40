"""The infinitesimal model: infinitely many loci, of which selection moves no frequency.

dz̄/dt = Gβ and dG/dt = V_m − G/2N, whatever the method. No grid is needed. A prediction
integrates those equations, or with migrants those of `inflow.py`. A fit takes them with their drift
from `infinitesimal_drift.py`.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.genetics.loci import Loci
from ..._model.genetics.matrices import diagonal
from ..._model.genetics.variances import Variances
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._numerics.linear import apply
from ..._numerics.system import State
from ..dynamics import Dynamics, more_steps, plan_steps
from ..interface import Method, Plan, Status, Trajectory
from ..locus import PerPair, PerTrait, Rates
from ..survey import survey
from ..timeline import Timeline
from .bulmer import additive_of
from .generations import follow, plan_generations
from .inflow import OF_FOUNDERS, Diversity, Inflow, TraitState, outer_square

_TOLERANCE = 1e-9


def trajectory(
    means: PerTrait, variances: PerPair, status: Int[Array | np.ndarray, ""]
) -> Trajectory:
    """A `Trajectory` with NaN for the frequencies, of which the limit says nothing."""
    unknown = np.full(len(means), np.nan)
    return Trajectory(means, variances, unknown, unknown, status, np.zeros(len(means)))  # pyright: ignore[reportArgumentType]


class Supply(NamedTuple):
    """G at the start, what mutation adds, and each trait's typical variance."""

    additive: PerPair
    mutational: PerPair
    typical: PerTrait

    @classmethod
    def of(cls, model: Model, timeline: Timeline, times: Array) -> "Supply":
        start = model.start
        assert isinstance(start, Variances)
        additive, mutational = model.square(start.components[0]), model.square(start.mutational)
        supplied = mutational * jnp.minimum(times.max(), 1 / timeline(0.0).drift)
        total = jax.lax.stop_gradient(diagonal(additive + supplied))
        return cls(jnp.asarray(additive), mutational, jnp.where(total > 0, total, 1.0))


class _Moments(Dynamics):
    """For each trait, its mean's change and its row of G_g, in units of the typical variances."""

    timeline: Timeline
    loci: Loci
    origin: PerTrait
    scales: PerTrait
    mutational: PerPair  # In those units.
    constant: bool = eqx.field(static=True)

    def feedback(self, y: State) -> Array:
        return self.origin + y[..., 0] * self.scales

    def genic_variance(self, y: State) -> Array:
        return y[..., 1:] * jnp.outer(self.scales, self.scales)

    def change(self, inputs: Rates, feedback: Array | None, y: State) -> State:
        rising = apply(y[:, 1:], inputs.gradient(feedback) * self.scales)
        widening = self.mutational - inputs.drift * y[:, 1:]
        return jnp.column_stack([rising, widening * (not self.constant)])


class _AmongMigrants(Dynamics):
    """A `TraitState` as one block, in the units of `_Moments`."""

    timeline: Timeline
    loci: Loci
    origin: PerTrait
    scales: PerTrait
    inflow: Inflow
    # Whether the disequilibrium is left out, as `follow` carries it from generation to generation.
    by_generations: bool = eqx.field(static=True)

    @property
    def coupled(self) -> bool:
        return False

    def flatten(self, state: TraitState) -> State:
        """That of a change from the `origin`."""
        linkage = state.disequilibrium / outer_square(self.scales) * (not self.by_generations)
        parts = state.mean / self.scales, linkage.ravel(), jnp.stack(state.diversity)
        return jnp.concatenate(parts)[None]

    def unflatten(self, y: State) -> TraitState:
        traits = self.scales.size
        mean, linkage, diversity = jnp.split(y[..., 0, :], [traits, traits + traits**2], axis=-1)
        return TraitState(
            self.origin + mean * self.scales,
            linkage.reshape(*mean.shape, traits) * outer_square(self.scales),
            Diversity(*jnp.moveaxis(diversity, -1, 0)),
        )

    def feedback(self, y: State) -> Array:
        return self.unflatten(y).mean

    def genic_variance(self, y: State) -> Array:
        """With any disequilibrium that the state holds."""
        return self.inflow.additive(self.unflatten(y))

    def pace(self, inputs: Rates) -> Array:
        assert inputs.migration is not None
        return super().pace(inputs) + inputs.migration + self.inflow.varies * np.log(2)

    def change(self, inputs: Rates, feedback: Array | None, y: State) -> State:
        return self.flatten(self.inflow.change(self.unflatten(y), inputs))

    def after_pulse(self, y: State, share: Array, time: Array) -> tuple[State, Array]:
        assert self.timeline.source_mean is not None
        after = self.inflow.after_pulse(self.unflatten(y), share, self.timeline.source_mean)
        return self.flatten(after._replace(mean=after.mean - self.origin)), jnp.zeros((), int)


class Infinitesimal(Method):
    """The method for `Variances` with infinitely many loci."""

    name: ClassVar[str] = "infinitesimal"
    exact: ClassVar[bool] = True

    def plan(self, model: Model, times: Numbers) -> Plan:
        steps = plan_steps(model, generous=survey(model, times) is None)
        return Plan(steps=max(steps, 1024), generations=plan_generations(model, times))

    def refine(self, plan: Plan, status: Status) -> Plan:
        return more_steps(plan) if status == Status.TOO_MANY_STEPS else plan

    def remedy(self, status: Status) -> str:
        return (
            "Check that the forces are per generation, and the variances in the trait's units. "
            "Under migration, a strong gradient and the variance from mixing can raise each other "
            "without limit: add `stabilizing`, or give Variances its `loci`."
        )

    def _solve(self, model: Model, times: Float[Array, " times"], plan: Plan) -> Trajectory:
        start, timeline = model.start, Timeline.of(model)
        assert isinstance(start, Variances)
        additive, mutational, typical = Supply.of(model, timeline, times)
        scales = typical**0.5
        units, origin = jnp.outer(scales, scales), model.initial_means()
        common = timeline, model.loci, origin, scales
        if model.forces.migration is None:
            system = _Moments(*common, mutational / units, start.constant)
            first = jnp.pad(additive / units, ((0, 0), (1, 0)))
        else:
            system = _AmongMigrants(*common, Inflow.of(model), timeline.on_individuals)
            first = system.flatten(TraitState(0 * scales, 0 * additive, OF_FOUNDERS))
        course = follow(system, model, first, times, plan, _TOLERANCE)
        variances = additive_of(system.genic_variance(course.states), jnp.zeros(()))
        return course.finish(trajectory(system.feedback(course.states), variances, course.status))
