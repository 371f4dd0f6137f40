"""The limit of infinitely many loci, in which selection moves no frequency.

dz̄/dt = βV_A and dV_A/dt = V_m − V_A/2N, whatever the method. No grid is needed. A prediction
integrates those. A fit crosses time in cells, in each of which they have a closed form.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._model.genetics.loci import Loci
from ..._model.genetics.variances import Variances
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._numerics.decay import built_up, relaxed
from ..._numerics.system import State
from ..covariance.ledger import Covariances, Forks
from ..covariance.marching import TOLERANCE, Cell, march
from ..dynamics import Dynamics, more_steps, plan_steps
from ..interface import Method, Plan, Status, Trajectory
from ..locus import Rates
from ..survey import survey
from ..timeline import Timeline
from .deviations import Deviations
from .generations import follow, plan_generations
from .lande import is_lande, lande_moments

_TOLERANCE = 1e-9
_VARIANCE_STEP = 0.02  # The share by which V_A may change in a cell, as the optimum wanders.


def trajectory(
    mean: Float[Array, " times"], variance: Float[Array, " times"], status: Int[Array, ""]
) -> Trajectory:
    """With NaN for the frequencies, of which the limit says nothing."""
    unknown = jnp.full_like(mean, jnp.nan)
    return Trajectory(mean, variance, unknown, unknown, status, jnp.zeros_like(mean))


def _typical_variance(start: Variances, timeline: Timeline, times: Array) -> Float[Array, ""]:
    supplied = start.mutational * jnp.minimum(times.max(), 1 / timeline(0.0).drift)
    total = jax.lax.stop_gradient(start.components[0] + supplied)
    return jnp.where(total > 0, total, 1.0)


class _Moments(Dynamics):
    """The mean's change, and V_g, in units of a typical variance."""

    timeline: Timeline
    loci: Loci
    start: Variances
    origin: Float[Array, ""]
    unit: Float[Array, ""]

    def feedback(self, y: State) -> Array:
        return self.origin + y[..., 0, 0] * self.unit**0.5

    def genic_variance(self, y: State) -> Array:
        return y[..., 0, 1] * self.unit

    def change(self, inputs: Rates, feedback: Array | None, y: State) -> State:
        rising = inputs.gradient(feedback) * y[0, 1] * self.unit**0.5
        widening = self.start.mutational / self.unit - inputs.drift * y[0, 1]
        return jnp.stack([rising, widening * (not self.start.constant)])[None]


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
        assert isinstance(start, Variances) and model.initial_trait_mean is not None
        additive = start.components[0]
        unit = _typical_variance(start, timeline, times)
        system = _Moments(timeline, model.loci, start, model.initial_trait_mean, unit)
        first = jnp.array([[0.0, additive / unit]])
        course = follow(system, model, first, times, plan, _TOLERANCE)
        variance = system.genic_variance(course.states)
        variance = jnp.where(variance < 0, 0.0, variance)
        return course.completed(trajectory(system.feedback(course.states), variance, course.status))


class _Limit(NamedTuple):
    mean: Float[Array, ""]
    genic: Float[Array, ""]
    deviations: Deviations


def _advanced(now: _Limit, start: Variances, rates: Rates, duration: Array) -> tuple[_Limit, Array]:
    """The mean and V_g after a time of constant forces, and ∫ V_g dt."""
    lost, supplied = rates.drift * duration * (not start.constant), start.mutational * duration
    exposure = duration * (now.genic * relaxed(lost) + supplied * built_up(lost))
    pulled = exposure * (0.0 if rates.stabilizing is None else rates.stabilizing)
    mean = now.mean + rates.gradient(now.mean) * exposure * relaxed(pulled)
    genic = now.genic * jnp.exp(-lost) + supplied * relaxed(lost)
    return now._replace(mean=mean, genic=genic), exposure


def limit_covariance(
    model: Model, times: Float[Array, " times"], names: Sequence[str], forks: Forks
) -> tuple[Covariances, Trajectory]:
    """The covariances of the named quantities at times in order, and the means."""
    start, timeline = model.start, Timeline.of(model)
    assert isinstance(start, Variances)
    if is_lande(model) and tuple(names) == ("trait_mean",) and not forks.size:
        means, within = lande_moments(model, times)
        additive, unforked = (
            jnp.full_like(means, start.components[0]),
            jnp.zeros((0, times.size, 3)),
        )
        path = trajectory(means, additive, jnp.asarray(Status.OK))
        return Covariances(within, unforked, unforked), path
    typical = _typical_variance(start, timeline, times)

    def cross(now: _Limit, cell: Cell) -> tuple[_Limit, Array | None]:
        if timeline.on_individuals:
            season = now.deviations.season(cell, model)
            after, exposure = _advanced(now, start, season.bred.rates, cell.duration)
            drifted = 2 * season.bred.rates.drift * exposure
            deviations = now.deviations.after(season, cell, drifted, after.mean, after.genic)
            return after._replace(deviations=deviations), None
        duration = cell.duration / cell.rates.drift.size

        def part(before: _Limit, rates: Rates) -> tuple[_Limit, None]:
            after, exposure = _advanced(before, start, rates, duration)
            drifted = 2 * rates.drift * exposure
            deviations = before.deviations.pulled(rates, duration, exposure, drifted)
            return after._replace(deviations=deviations), None

        after, _ = jax.lax.scan(part, now, cell.rates)
        if cell.rates.wandering is None or start.constant:
            return after, None
        change = abs(after.genic - now.genic) / (
            jnp.maximum(after.genic, now.genic) + typical / 1e3
        )
        return after, change / _VARIANCE_STEP

    def record(now: _Limit, index: Array) -> tuple[_Limit, tuple[Array, Array, Array]]:
        deviations, entry = now.deviations.entered(index, forks, names)
        additive = now.genic + deviations.disequilibrium
        return now._replace(deviations=deviations), (now.mean, additive, entry)

    mean, genic = jnp.asarray(model.initial_trait_mean), jnp.asarray(start.components[0])
    first = _Limit(mean, genic, Deviations.none(times.size * len(names), forks.size, mean, genic))
    scale = eqx.tree_at(lambda loci: loci.effects, model.loci, jnp.sqrt(2 * typical)[None])
    last, (means, variances, entries), status = march(
        timeline, scale, times, first, cross, record, halves=True, tolerance=TOLERANCE / 10
    )
    return last.deviations.ledger.closed(entries, forks), trajectory(means, variances, status)
