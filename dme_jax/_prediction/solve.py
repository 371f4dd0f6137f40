"""Running a method: plan, solve, and refine the plan if the solve fails."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._errors import SolveError
from .._methods.interface import Method, Plan, Status, Trajectory
from .._methods.maxent.closure import Closure
from .._methods.maxent.smooth import ORDERS
from .._methods.survey import concrete
from .._methods.timeline import Timeline
from .._model.model import Model
from .._model.numbers import Numbers, is_traced
from .._model.unknowns.parameters import require_values
from .._numerics.compiled import Packed, tuned_jit, under_transformation
from .._numerics.system import stop_gradients
from .error import overall_error, relative_errors, with_start
from .new_mutation import plan_of, trajectory_of

_LEAST_TIMES = 12  # Shorter lists are padded, so that they all share one compiled program.


class SolveResult(NamedTuple):
    """A trajectory, with the (method, model, plan) that gave it."""

    trajectory: Trajectory
    ok: Bool[Array, ""]
    effective_forces: Float[Array, "times *classes forces"] | None
    order_error: Float[Array, ""] | float | None
    source: Packed

    def at(self, some: slice) -> "SolveResult":
        """With only some of its times."""
        path, forces = jax.tree.map(
            lambda x: x[some] if x.ndim else x, (self.trajectory, self.effective_forces)
        )
        return self._replace(trajectory=path, effective_forces=forces)

    def without_start(self) -> "SolveResult":
        """From a solve at `with_start(times)`, on the host."""
        return self.at(slice(1, None))


def evaluate(
    method: Method, model: Model, plan: Plan, times: Numbers, *, compares: bool = True
) -> tuple:
    """The arrays of `SolveResult`. This is pure, and may be traced.

    An adaptive method that `compares` also solves at the order before the plan's.
    """
    trajectory, effective = trajectory_of(method, model, times, plan), None
    if isinstance(method, Closure) and trajectory.state is not None:
        drift = Timeline.of(model)(times).drift
        effective = method.groups(model, plan).forces(trajectory.state) * drift[:, None, None]
        if effective.shape[1] == 1 and not method.per_class:
            effective = effective[:, 0]
    order_error = None
    if method.is_adaptive and compares:
        lower = plan._replace(order=ORDERS[ORDERS.index(plan.order) - 1])
        before = trajectory_of(method, model, with_start(times), lower)
        order_error = overall_error(
            relative_errors(*stop_gradients((trajectory, before, model.loci)))
        )
    return trajectory, trajectory.status == Status.OK, effective, order_error


@tuned_jit
def _evaluate(source: Packed, times: Numbers, compares: bool) -> tuple:
    method, model, plan = source.unpack()
    return evaluate(method, model, plan, times, compares=compares)


def attempt(
    method: Method, model: Model, plan: Plan, times: Numbers, *, compares: bool = True
) -> SolveResult:
    """One solve, which may fail."""
    source = Packed.of((method.with_constants, model, plan))
    return SolveResult(*_evaluate(source, times, compares), source)  # pyright: ignore[reportCallIssue]


def solve(method: Method, model: Model, times: Numbers) -> SolveResult:
    """Solve, and raise if that fails. Where the outcome is traced, it is NaN and not `ok`."""
    if (count := len(times)) < _LEAST_TIMES and not under_transformation():
        filled = np.append(times, np.full(_LEAST_TIMES - count, np.max(times)))
        return solve(method, model, filled).at(slice(count))
    plan = plan_of(method, model, times)
    while True:
        solved = attempt(method, model, plan, times)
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
