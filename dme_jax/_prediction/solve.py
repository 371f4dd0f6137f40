"""Running a method, with larger arrays if it asks for them."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from .._errors import SolveError
from .._methods.interface import Method, Plan, Status, Trajectory
from .._methods.maxent.closure import Closure
from .._methods.survey import concrete
from .._methods.timeline import Timeline
from .._model.model import Model
from .._model.numbers import Numbers, is_traced
from .._model.unknowns.parameters import require_values
from .._numerics.compiled import Packed, compiled
from .new_mutation import plan_of, trajectory_of


class Solved(NamedTuple):
    """A trajectory, with the (method, model, plan) that gave it."""

    trajectory: Trajectory
    ok: Bool[Array, ""]
    effective_forces: Float[Array, "times *classes forces"] | None
    source: Packed


def evaluate(method: Method, model: Model, plan: Plan, times: Numbers) -> tuple:
    """The arrays of `Solved`. This is pure, and may be traced."""
    trajectory, effective = trajectory_of(method, model, times, plan), None
    if isinstance(method, Closure) and trajectory.state is not None:
        drift = Timeline.of(model)(times).drift
        effective = method.groups(model).forces(trajectory.state) * drift[:, None, None]
        if effective.shape[1] == 1 and not method.per_class:
            effective = effective[:, 0]
    return trajectory, trajectory.status == Status.OK, effective


@compiled
def _evaluate(source: Packed, times: Numbers) -> tuple:
    method, model, plan = source.unpack()
    return evaluate(method, model, plan, times)


def solve(method: Method, model: Model, times: Numbers) -> Solved:
    """Solve, and raise if that fails. Where the outcome is traced, it is NaN and not `ok`."""
    plan = plan_of(method, model, times)
    while True:
        source = Packed.of((method.folded, model, plan))
        solved = Solved(*_evaluate(source, times), source)  # pyright: ignore[reportCallIssue]
        known = concrete(solved.trajectory.status)
        if not known:  # It is fine, or traced.
            return solved
        status = Status(int(known))
        larger = method.refine(plan, status)
        if larger == plan:
            break
        plan = larger
    if is_traced(solved.trajectory):
        return solved  # Under `grad`, the status is known though the values are traced.
    require_values(model)
    raise SolveError(method.explain(status))
