"""The limit of rare mutation, in which each locus is fixed for one allele or the other."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.genetics.loci import Loci
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._model.population import contrast
from ..._model.starts import Averages, Equilibrium, Frequency
from ..._numerics.ode import integrate
from ..._numerics.system import State
from ..dynamics import Dynamics, more_steps, plan_steps, status_of
from ..interface import Method, Plan, Status, Trajectory, flag, trait_offset, worst
from ..locus import Rates
from ..stationary import equilibrium_rates
from ..survey import concrete, survey, survey_start
from ..timeline import Timeline

_TOLERANCE = 1e-8


def _mean_frequency(x: Array) -> Array:
    """1 / (1 − e⁻ˣ) − 1/x, with a series across its removable singularity."""
    small = abs(x) < 0.01
    safe = jnp.where(small, 1.0, x)
    return 0.5 + jnp.where(small, x / 12 - x**3 / 720, 0.5 / jnp.tanh(safe / 2) - 1 / safe)


def _fixation(x: Array) -> Array:
    """x / (1 − e⁻ˣ): the rate of substitution, relative to the neutral one."""
    small = abs(x) < 0.01
    size = jnp.where(small, 1.0, abs(x))
    exact = size / -jnp.expm1(-size) * jnp.exp(jnp.minimum(x, 0))
    return jnp.where(small, 1 + x / 2 + x**2 / 12 - x**4 / 720, exact)


class _Fixation(Dynamics):
    """The ODE for the chance P that a locus is fixed for the counted allele."""

    timeline: Timeline
    loci: Loci
    maxent: bool = eqx.field(static=True)

    def flows(self, rates: Rates, y: State) -> tuple[Array, Array]:
        """dP/dt, and the heterozygosity that mutants in transit keep up."""
        force, chance = rates.felt(self.loci), y[:, 0]
        x = 2 * force.directional / rates.drift
        up, down = force.mutation * (1 - chance), force.back_mutation * chance
        if self.maxent:
            effective = jnp.log(down / up)
            supply = down / _fixation(effective)
            return (x - effective) * supply, 4 * supply / rates.drift
        transit = up * _mean_frequency(x) + down * _mean_frequency(-x)
        return up * _fixation(x) - down * _fixation(-x), 4 * transit / rates.drift

    def change(self, inputs: Rates, feedback: Array | None, y: State) -> State:
        return self.flows(inputs, y)[0][:, None]

    def feedback(self, y: State) -> Array:
        return self.loci.trait_sum(contrast(y[:, 0]))


class TwoState(Method):
    """The limit 4Nμ ≪ 1, under directional selection alone.

    Its heterozygosity is of first order in 4Nμ, and follows a change of forces with no delay.

    Args:
        maxent: Use the paper's MaxEnt approximation to the limit, not its exact rates.
    """

    name: ClassVar[str] = "two-state"
    maxent: bool = eqx.field(static=True, default=False)

    def plan(self, model: Model, times: Numbers) -> Plan:
        surveys = [s for s in (survey(model, times), survey_start(model)) if s is not None]
        coupled = model.is_stabilizing or model.forces.on_individuals
        if coupled or model.selected or any(np.any(s.quadratic) for s in surveys):
            raise ValueError(
                "The two-state limit takes directional selection only, but the model has "
                "overdominance, stabilizing, selected or selection on individuals. Use "
                'method="diffusion".'
            )
        if model.forces.has_pulses:
            raise ValueError(
                "The two-state limit has no segregating loci, but `pulses` of migrants leave them. "
                'Use method="diffusion".'
            )
        start = concrete(model.start)
        segregating = isinstance(start, Frequency) and np.any(start.p * (1 - start.p))
        if segregating or isinstance(model.start, Averages):
            raise ValueError(
                "The two-state limit has no segregating loci, but the start does. Start from an "
                'Equilibrium or from frequencies of 0 and 1, or use method="diffusion".'
            )
        return Plan(steps=plan_steps(model, generous=len(surveys) < 2))

    def refine(self, plan: Plan, status: Status) -> Plan:
        return more_steps(plan) if status == Status.TOO_MANY_STEPS else plan

    def _solve(self, model: Model, times: Float[Array, " times"], plan: Plan) -> Trajectory:
        system, loci = _Fixation(Timeline.of(model), model.loci, self.maxent), model.loci
        rates = system.timeline(times)
        other = jnp.any(rates.felt(loci).quadratic != 0)
        if isinstance(model.start, Equilibrium):
            before = equilibrium_rates(model, model.start)
            force = before.felt(loci)
            odds = 2 * force.directional / before.drift + jnp.log(
                force.mutation / force.back_mutation
            )
            start = jax.nn.sigmoid(odds)[:, None]
            initial, unmatched = system.flows(before, start)[1], force.quadratic != 0
        else:
            assert isinstance(model.start, Frequency)
            start = jnp.broadcast_to(model.start.p, loci.counts.shape)[:, None]
            initial, unmatched = 0.0, start * (1 - start) != 0
        solution = integrate(system, start, times.max(), plan.steps, _TOLERANCE, turns=plan.turns)
        states = solution.at(times)
        heterozygosity = jax.vmap(system.flows)(rates, states)[1]
        heterozygosity = jnp.where(times[:, None] == 0, initial, heterozygosity)
        result = Trajectory.of(
            model,
            jnp.stack([contrast(states[..., 0]), heterozygosity], axis=-1),
            worst(
                status_of(solution),
                flag(unmatched, Status.START_UNMATCHED),
                flag(other, Status.BAD_VALUE),
            ),
        )
        offset = trait_offset(model, contrast(start[:, 0]))
        return result.with_offset(offset)._replace(turns=solution.turns)
