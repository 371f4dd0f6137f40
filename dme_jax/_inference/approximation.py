"""How far a method's approximation moves a fit, measured against the exact diffusion."""

from typing import NamedTuple

import numpy as np

from .optimise.objective import Objective, in_coordinates
from .optimise.scoring import Descent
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


def discrepancy(objective: Objective, descent: Descent) -> Discrepancy:
    """Put the exact means in place of the approximate ones, and see where a Newton step leads.

    Raises:
        SolveError: The exact diffusion cannot be solved here.
    """
    x, here = descent.x, descent.best
    exactly = objective.likelihood.exact_score(objective.coordinates.values(x))
    there = objective.add_penalty(in_coordinates(objective.coordinates, x, exactly), x)
    covariance = covariance_of(objective.coordinates, x, there.information)
    errors = np.sqrt(np.diag(covariance_of(objective.coordinates, x, here.information)))
    # At the bound of a matrix the gradient does not vanish, so only its change counts.
    gradient = there.gradient - here.gradient * (objective.coordinates.box.cone is not None)
    shifts = abs(covariance @ gradient) / np.where(errors > 0, errors, np.inf)
    worst = objective.coordinates.names[shifts.argmax()]
    return Discrepancy(worst, float(shifts.max()), float(abs(there.loss - here.loss)))
