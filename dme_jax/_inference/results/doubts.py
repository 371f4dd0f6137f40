"""Reasons to doubt a fit that lie in its model, or in how the data scatter about it."""

from scipy import special

from ..._model.genetics.loci import is_default
from ..._model.unknowns.template import fill
from ..._prediction.limits import closure_limits
from ..._prediction.solve import solve
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..specification import Specification

_UNLIKELY = 1e-3


def default_locus(spec: Specification) -> list[str]:
    """A warning if a trait was observed, and nothing was said of its loci."""
    if not any(
        is_default(spec.models[line].loci)
        and {"trait_mean", "genetic_variance"} & {*one.quantities}
        for line, one in spec.observations.items()
    ):
        return []
    return [
        "The model has no `loci`, so the trait is taken to be one locus of effect 1. That sets its "
        "genetic variance and its drift, and with them every estimate. Give Loci(effects, counts) "
        "in the trait's own units, or Loci() if one such locus is meant."
    ]


def scatter(chi_square: float, freedom: float) -> list[str]:
    """A warning if the residuals are far larger, or far smaller, than the model expects."""
    found = f"(chi-square {chi_square:.4g} on {freedom:.3g} degrees of freedom)"
    if special.chdtrc(freedom, chi_square) < _UNLIKELY:
        return [
            f"The data scatter more than the model allows {found}, so the estimates may be biased "
            "and the intervals are too narrow. Give standard_errors, fit an extra_variance, count "
            "linked loci as fewer, or change the model."
        ]
    if special.chdtr(freedom, chi_square) < _UNLIKELY:
        return [
            f"The data scatter far less than the model expects {found}, so its drift or its errors "
            "are too large, and the estimates and intervals may be wrong. Check the loci's effects "
            "and counts, population_size, replicates, and that standard_errors are those of means."
        ]
    return []


def stabilizing_doubts(objective: Objective, x: Vector) -> list[str]:
    """Warnings where the fitted model is past the limits of the stabilising closure."""
    doubts = []
    for line, template in objective.unknowns.models.items():
        if template.is_stabilizing:
            model = fill(template, objective.coordinates.values(x))
            times = objective.spec.observations[line].times
            path = solve(objective.method, model, times).trajectory
            doubts += closure_limits(model, times, path)
    return list(dict.fromkeys(doubts))
