"""The search by an approximate method, checked against the exact diffusion, which may take over."""

from typing import NamedTuple

import numpy as np

from .._errors import SolveError
from .._methods.interface import Method
from .._methods.registry import METHODS
from .optimise.coordinates import Vector
from .optimise.objective import Objective, in_coordinates
from .optimise.search import Optimum, search
from .results.uncertainty import covariance_of

# The shift of an estimate, in standard errors, and of the log-likelihood, that may pass.
_SHIFT, _LIKELIHOOD_SHIFT = 0.2, 0.25


class Discrepancy(NamedTuple):
    """The largest shift of an estimate, in its standard errors, and that of the log-likelihood."""

    parameter: str
    shift: float
    likelihood: float

    @property
    def matters(self) -> bool:
        return not (self.shift <= _SHIFT and self.likelihood <= _LIKELIHOOD_SHIFT)

    def __str__(self) -> str:
        return (
            f"moves {self.parameter} by {self.shift:.2g} standard errors, and the log-likelihood "
            f"by {self.likelihood:.2g}"
        )


def _discrepancy(optimum: Optimum, other: Method) -> Discrepancy:
    """Put another method's means in place of the optimum's, and see where a Newton step leads.

    Raises:
        SolveError: That method cannot solve the model here.
    """
    objective, (x, here, _), _ = optimum
    score = objective.likelihood.score_with_means(objective.coordinates.values(x), other)
    there = objective.add_penalty(in_coordinates(objective.coordinates, x, score), x)
    covariance = covariance_of(objective.coordinates, x, there.information)
    errors = np.sqrt(np.diag(covariance_of(objective.coordinates, x, here.information)))
    # At the bound of a matrix the gradient does not vanish, so only its change counts.
    gradient = there.gradient - here.gradient * (objective.coordinates.box.cone is not None)
    shifts = abs(covariance @ gradient) / np.where(errors > 0, errors, np.inf)
    worst = objective.coordinates.names[shifts.argmax()]
    return Discrepancy(worst, float(shifts.max()), float(abs(there.loss - here.loss)))


def _check(optimum: Optimum, method: Method, can_refine: bool) -> tuple[str, bool]:
    """Why the method's optimum is unreliable, or "", and whether the exact one may be far off.

    The optimum may be the method's own, or that of the exact diffusion.
    """
    name, is_exact = method.name, optimum.objective.method.exact
    unsolved = f"The {name} method could not solve the model."
    if not np.isfinite(optimum.descent.best.loss):
        return unsolved, True
    if can_refine and not (optimum.descent.converged or is_exact):
        return f"The {name} method did not converge.", True
    try:
        found = _discrepancy(optimum, method if is_exact else METHODS["diffusion"])
    except SolveError as failure:
        unchecked = f"The {name} method could not be checked against the exact diffusion. {failure}"
        return (unsolved if is_exact else unchecked), True
    return (f"The {name} method's error {found}." if found.matters else ""), not found.shift < 1


def _is_slow(objective: Objective) -> bool:
    """Whether a search through the ODE has rounds of smoothing, or a solve in each generation."""
    models = objective.unknowns.models.values()
    return bool(objective.roughness.automatic) or any(x.forces.on_individuals for x in models)


def checked_search(
    objective: Objective, starts: list[Vector], *, can_refine: bool
) -> tuple[Optimum, str]:
    """The optimum, and why the objective's method is unreliable, or "".

    If it is, and the fit `can_refine`, the optimum is that of the exact diffusion.
    """
    method, diffusion, first = objective.method, METHODS["diffusion"], None
    # A slow search that the check then rejects is half of a fit. So there the check comes first,
    # at the exact optimum, from which the method's own is a step or two away if it passes.
    if can_refine and objective.optimizer is None and _is_slow(objective):
        exact = search(objective.with_method(diffusion), starts, multistart=True)
        if np.isfinite(exact.descent.best.loss):
            if reason := _check(exact, method, can_refine)[0]:
                return exact, reason
            first, starts = exact, [exact.descent.x]
            objective.roughness = exact.objective.roughness
            objective = objective.around(exact.descent.x)
    # The approximate search may stop early, if the exact diffusion can take over.
    found = search(objective, starts, multistart=first is None, may_give_up=can_refine)
    reason, far = ("", False) if method.exact else _check(found, method, can_refine)
    if not (reason and can_refine):
        return found._replace(gain=(first or found).gain), reason
    if first:
        return first, reason
    x = found.descent.x
    exact = search(found.objective.with_method(diffusion, x), [x, *starts], multistart=far)
    return exact._replace(gain=max(found.gain, exact.gain)), reason
