"""The limit of infinitely many loci, in which selection moves no frequency.

dz̄/dt = Gβ and dG/dt = V_m − G/2N, whatever the method. No grid is needed. A prediction
integrates those. A fit crosses time in cells, in each of which they have a closed form.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.genetics.loci import Loci
from ..._model.genetics.matrices import diagonal
from ..._model.genetics.traits import unkeyed
from ..._model.genetics.variances import Variances
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._numerics.decay import Decay, built_up, relaxed
from ..._numerics.linear import apply, product
from ..._numerics.system import State
from ..covariance.ledger import Covariances, Forks
from ..covariance.marching import TOLERANCE, Cell, march
from ..dynamics import Dynamics, more_steps, plan_steps
from ..interface import Method, Plan, Status, Trajectory
from ..locus import PerPair, PerTrait, Rates
from ..survey import survey
from ..timeline import Timeline
from .bulmer import additive_of
from .deviations import Deviations
from .generations import follow, plan_generations
from .lande import is_lande, lande_moments

_TOLERANCE = 1e-9
_VARIANCE_STEP = 0.02  # The share by which V_A may change in a cell that is not exact.


def trajectory(
    means: PerTrait, variances: PerPair, status: Int[Array | np.ndarray, ""]
) -> Trajectory:
    """With NaN for the frequencies, of which the limit says nothing."""
    unknown = np.full(len(means), np.nan)
    return Trajectory(means, variances, unknown, unknown, status, np.zeros(len(means)))  # pyright: ignore[reportArgumentType]


class _Supply(NamedTuple):
    """G at the start, what mutation adds, and each trait's typical variance."""

    additive: PerPair
    mutational: PerPair
    typical: PerTrait

    @classmethod
    def of(cls, model: Model, timeline: Timeline, times: Array) -> "_Supply":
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
        return "Check that the forces are per generation, and the variances in the trait's units."

    def _solve(self, model: Model, times: Float[Array, " times"], plan: Plan) -> Trajectory:
        start, timeline = model.start, Timeline.of(model)
        assert isinstance(start, Variances)
        additive, mutational, typical = _Supply.of(model, timeline, times)
        scales = typical**0.5
        units, origin = jnp.outer(scales, scales), model.initial_means()
        system = _Moments(timeline, model.loci, origin, scales, mutational / units, start.constant)
        first = jnp.pad(additive / units, ((0, 0), (1, 0)))
        course = follow(system, model, first, times, plan, _TOLERANCE)
        variances = additive_of(system.genic_variance(course.states), jnp.zeros(()))
        return course.completed(
            trajectory(system.feedback(course.states), variances, course.status)
        )


class _Limit(NamedTuple):
    mean: PerTrait
    genic: PerPair
    deviations: Deviations


def _advanced(
    now: _Limit, mutational: PerPair | None, rates: Rates, duration: Array
) -> tuple[_Limit, PerPair]:
    """The mean and G_g after a time of constant forces, and ∫ G_g dt. None holds G_g as it is."""
    genic, exposure = now.genic, duration * now.genic
    if mutational is not None:
        lost, supplied = rates.drift * duration, mutational * duration
        exposure = duration * (genic * relaxed(lost) + supplied * built_up(lost))
        genic = genic * jnp.exp(-lost) + supplied * relaxed(lost)
    moved = apply(exposure, rates.gradient(now.mean))
    if rates.stabilizing is not None:
        moved = apply(Decay.of(product(exposure, rates.stabilizing)).relaxed, moved)
    return now._replace(mean=now.mean + moved, genic=genic), exposure


def _optimum_ranges(timeline: Timeline, times: Float[Array, " times"]) -> PerTrait | None:
    """How far each optimum moves. V_A is no measure of that, as it may be in arbitrary units."""
    if timeline.stepwise or not timeline.stabilizing:
        return None
    probes = jnp.concatenate(
        [times[-1] * np.linspace(0, 1, 33), timeline.breaks.clip(0, times[-1])]
    )
    optima = jnp.asarray(timeline(probes).optimum)
    return jnp.ptp(optima, axis=0) + 1e-6 * abs(optima).max(axis=0)  # With room for rounding.


def limit_covariance(
    model: Model, times: Float[Array, " times"], names: Sequence[str], forks: Forks
) -> tuple[Covariances, Trajectory]:
    """The covariances of the named quantities at times in order, and the means."""
    start, timeline, traits = model.start, Timeline.of(model), model.trait_names
    assert isinstance(start, Variances)
    additive, mutational, typical = _Supply.of(model, timeline, times)
    if is_lande(model) and all(unkeyed(x)[0] == "trait_mean" for x in names) and not forks.size:
        means, within = lande_moments(model, times, [traits.index(unkeyed(x)[1]) for x in names])
        variances = jnp.broadcast_to(additive, (times.size, *additive.shape))
        unforked, path = (
            jnp.zeros((0, len(within), 0)),
            trajectory(means, variances, jnp.asarray(0)),
        )
        return Covariances(within, unforked, unforked), path.as_given(model)
    supply = None if start.constant else mutational
    # A cell is exact unless the optimum wanders, or mutation turns G as selection pulls.
    is_turning = len(traits) > 1 and timeline.stabilizing and np.ndim(start.mutational) > 0

    def cross(now: _Limit, cell: Cell) -> tuple[_Limit, Array | None]:
        if timeline.on_individuals:
            season = now.deviations.season(cell, model)
            after, exposure = _advanced(now, supply, season.bred.rates, cell.duration)
            drifted = 2 * season.bred.rates.drift * exposure
            deviations = now.deviations.after(season, cell, drifted, after.mean, after.genic)
            return after._replace(deviations=deviations), None
        duration = cell.duration / cell.rates.drift.size

        def part(before: _Limit, rates: Rates) -> tuple[_Limit, None]:
            after, exposure = _advanced(before, supply, rates, duration)
            drifted = 2 * rates.drift * exposure
            deviations = before.deviations.pulled(rates, duration, exposure, drifted)
            return after._replace(deviations=deviations), None

        after, _ = jax.lax.scan(part, now, cell.rates)
        if start.constant or (cell.rates.wandering is None and not is_turning):
            return after, None
        scales = (jnp.maximum(diagonal(after.genic), diagonal(now.genic)) + typical / 1e3) ** 0.5
        change = abs(after.genic - now.genic) / jnp.outer(scales, scales)
        return after, change.max() / _VARIANCE_STEP

    def record(now: _Limit, index: Array) -> tuple[_Limit, tuple[Array, Array, Array]]:
        deviations, entry = now.deviations.entered(index, forks, names, traits)
        additive = now.genic + deviations.disequilibrium
        return now._replace(deviations=deviations), (now.mean, additive, entry)

    mean, values = jnp.asarray(model.initial_means()), times.size * len(names)
    first = _Limit(mean, additive, Deviations.none(model, values, forks.size, mean, additive))
    scale = eqx.tree_at(lambda loci: loci.effects, model.loci, jnp.diag(jnp.sqrt(2 * typical)))
    last, (means, variances, entries), status = march(
        *(timeline, scale, times, first, cross, record),
        halves=True,
        tolerance=TOLERANCE / 10,
        ranges=_optimum_ranges(timeline, times),
    )
    path = trajectory(means, variances, status).as_given(model)
    return last.deviations.ledger.closed(entries, forks), path
