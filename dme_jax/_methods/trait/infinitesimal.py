"""The limit of infinitely many loci, in which selection moves no frequency.

dz̄/dt = βV_A and dV_A/dt = V_m − V_A/2N, whatever the method. No grid is needed.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._model.genetics.loci import Loci
from ..._model.genetics.variances import Variances
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._numerics.system import State
from ..dynamics import Dynamics, more_steps, plan_steps
from ..interface import Method, Plan, Status, Trajectory
from ..locus import Rates
from ..survey import survey
from ..timeline import Timeline
from .generations import follow, plan_generations

_TOLERANCE = 1e-9


def trajectory(
    mean: Float[Array, " times"], variance: Float[Array, " times"], status: Int[Array, ""]
) -> Trajectory:
    """With NaN for the frequencies, of which the limit says nothing."""
    unknown = jnp.full_like(mean, jnp.nan)
    return Trajectory(mean, variance, unknown, unknown, status, jnp.zeros_like(mean))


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
        supplied = start.mutational * jnp.minimum(times.max(), 1 / timeline(0.0).drift)
        unit = jax.lax.stop_gradient(jnp.where(additive + supplied > 0, additive + supplied, 1.0))
        system = _Moments(timeline, model.loci, start, model.initial_trait_mean, unit)
        first = jnp.array([[0.0, additive / unit]])
        course = follow(system, model, first, times, plan, _TOLERANCE)
        variance = system.genic_variance(course.states)
        variance = jnp.where(variance < 0, 0.0, variance)
        return course.completed(trajectory(system.feedback(course.states), variance, course.status))
