"""The adaptive method: raising a closure's order until two orders agree."""

import math

from .._errors import SolveError
from .._methods.interface import Plan, Status
from .._methods.maxent.smooth import ORDERS, SmoothMaxEnt
from .._model.model import Model
from .._model.numbers import Numbers
from .._model.quantities import GENETIC_VARIANCE, MEAN_HETEROZYGOSITY, TRAIT_MEAN
from .._model.unknowns.parameters import require_values
from .error import errors_between, overall_error, with_start
from .new_mutation import require_start
from .solve import SolveResult, attempt

# The differences that count as agreement. The higher order is usually far closer than that.
_TOLERANCES = {
    TRAIT_MEAN.name: 5e-4,
    MEAN_HETEROZYGOSITY.name: 2.5e-3,
    GENETIC_VARIANCE.name: 2.5e-3,
}
DOUBTFUL = 5e-3  # A larger `order_error` is warned of.


def _at_order(method: SmoothMaxEnt, model: Model, plan: Plan, times: Numbers) -> SolveResult:
    """Solve at the plan's order, with more nodes if need be.

    An order that runs out of steps is nearly singular, so it is not tried again.
    """
    solved = attempt(method, model, plan, times, compares=False)
    if solved.trajectory.status != Status.UNRESOLVED:
        return solved
    larger = method.refine(plan, Status.UNRESOLVED)
    return solved if larger == plan else _at_order(method, model, larger, times)


def solve_adaptively(method: SmoothMaxEnt, model: Model, times: Numbers) -> SolveResult:
    """The first order that agrees with the one before, or else the highest that can be solved.

    Raises:
        SolveError: None can.
    """
    require_start(method, model)
    plan, timed = method.plan_for_any_order(model, times), with_start(times)
    best, status = None, Status.OK
    for order in ORDERS:
        solved = _at_order(method, model, method.at_order(plan, order), timed)
        if status := Status(int(solved.trajectory.status)):
            if status >= Status.START_UNRESOLVED:  # The fault is the model's.
                break
            continue
        if best is None:
            best = solved._replace(order_error=math.inf)
            continue
        errors = errors_between(best.without_start().trajectory, solved.trajectory, model.loci)
        best = solved._replace(order_error=float(overall_error(errors)))
        if all(errors[name] <= limit for name, limit in _TOLERANCES.items()):
            break
    if best is None:
        require_values(model)
        raise SolveError(method.explain(status))
    return best.without_start()


def convergence_warnings(order_error: float) -> list[str]:
    """A warning, if the orders did not agree."""
    if order_error <= DOUBTFUL:
        return []
    found = "Only one of its orders could be solved"
    if math.isfinite(order_error):
        found = f"Its last two orders differ by {order_error:.1%}"
    return [
        f'The adaptive method did not converge. {found}. Use method="diffusion", which is exact.'
    ]
