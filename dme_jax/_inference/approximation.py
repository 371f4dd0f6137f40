"""How far a method's approximation moves a fit, measured against the exact diffusion."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._errors import SolveError
from .._likelihoods.gaussian import density as gaussian
from .._methods.registry import METHODS
from .._numerics.compiled import compiled
from .optimise.coordinates import Vector
from .optimise.objective import Objective, in_coordinates
from .results.uncertainty import covariance_of

# The shift of an estimate, in standard errors, and of the log-likelihood, that may pass.
_SHIFT, _LIKELIHOOD_SHIFT = 0.2, 0.25

_score = compiled(gaussian.score)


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


def discrepancy(objective: Objective, x: Vector) -> Discrepancy:
    """Put the exact means in place of the approximate ones, and see where a Newton step leads.

    U and V have no exact counterpart, and stay as they are.

    Raises:
        SolveError: The exact diffusion cannot be solved here.
    """
    terms = np.zeros(()), np.zeros(x.size), np.zeros((x.size, x.size))
    for name, line in objective.lines.items():
        series = line.series
        expected, slopes = objective.expected(line, x)
        smooth = np.array([quantity not in ("U", "V") for quantity in series.names])
        # A stand-in keeps the columns in line, and is not used.
        names = tuple(np.where(smooth, series.names, "frequency").tolist())
        if not smooth.any():
            raise SolveError("It gives no U or V, and the observations hold nothing else.")
        plain = dataclasses.replace(
            series, names=names, drifts=series.drifts and smooth.all().item()
        )
        exact, _ = objective.expected(objective.line(name, plain, x, METHODS["diffusion"]), x)
        means = np.where(smooth, exact.means, expected.means)
        own = _score(series, expected._replace(means=means), slopes)
        terms = tuple(total + np.asarray(part) for total, part in zip(terms, own, strict=True))
    exactly = in_coordinates(objective.coordinates, x, terms, np.asarray(True))
    here, there = objective(x), objective.roughness.added_to(exactly, x)
    covariance = covariance_of(objective.coordinates, x, there.information)
    errors = np.sqrt(np.diag(covariance_of(objective.coordinates, x, here.information)))
    shifts = abs(covariance @ there.gradient) / np.where(errors > 0, errors, np.inf)
    worst = objective.coordinates.names[shifts.argmax()]
    return Discrepancy(worst, float(shifts.max()), float(abs(there.loss - here.loss)))
