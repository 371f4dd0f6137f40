"""The ODEs of classes of loci, for the methods that integrate one."""

import equinox as eqx
from jaxtyping import Array, Float, Int

from .._model.genetics.loci import Loci
from .._model.model import Model
from .._numerics.ode import Solution
from .._numerics.sizes import first_size
from .._numerics.system import State, System
from .interface import Plan, Status, flag, worst
from .locus import Rates
from .timeline import Timeline

_STEPS = (256, 1024, 4096, 32768)


def plan_steps(model: Model, *, generous: bool) -> int:
    """A limit on the steps. It is `generous` where a failed solve cannot be tried again."""
    breaks = 0 if model.forces.on_individuals else model.forces.break_count
    usual = 200 if model.forces.is_stepwise else 400
    needed = 4 * usual + 20 * breaks if generous else usual + 9 * breaks
    # The last of `_STEPS` is far above the others, and too large a buffer slows derivatives.
    return first_size(_STEPS, needed) if needed <= _STEPS[2] else 2 ** (needed - 1).bit_length()


def more_steps(plan: Plan) -> Plan:
    return plan._replace(steps=max(plan.steps, first_size(_STEPS, 8 * plan.steps)))


def status_of(solution: Solution) -> Int[Array, ""]:
    return worst(
        flag(solution.failed, Status.SINGULAR), flag(solution.out_of_steps, Status.TOO_MANY_STEPS)
    )


class Dynamics(System):
    """An ODE driven by a model's forces. Its feedback is the trait means, in the user's units."""

    timeline: eqx.AbstractVar[Timeline]
    loci: eqx.AbstractVar[Loci]

    @property
    def breaks(self) -> Float[Array, " breaks"]:
        return self.timeline.breaks

    @property
    def stepwise(self) -> bool:
        return self.timeline.stepwise

    @property
    def opaque(self) -> bool:
        return self.timeline.opaque

    @property
    def coupled(self) -> bool:
        return self.timeline.stabilizing

    def genic_variance(self, y: State) -> Float[Array, "traits traits"]:
        """Σ 2pq γγᵀ, which a method needs if it takes selection on individuals."""
        raise NotImplementedError

    def after_pulse(self, y: State, share: Array, time: Array) -> tuple[State, Int[Array, ""]]:
        """The state once migrants have replaced this share at this time, and a status."""
        raise NotImplementedError

    def inputs(self, t: Float[Array, "*times"]) -> Rates:
        return self.timeline(t)

    def pace(self, inputs: Rates) -> Float[Array, "*times"]:
        pace = inputs.drift + inputs.felt(self.loci).pace
        if inputs.stabilizing is None:
            return pace
        return pace + inputs.pull(self.loci)
