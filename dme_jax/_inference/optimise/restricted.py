"""The restricted likelihood (REML), which gives intervals where few values tell of a variance.

Estimates and log-likelihoods stay those of maximum likelihood, so that fits can be compared.
"""

from typing import NamedTuple

import numpy as np

from ..._model.random_forces import Fluctuating
from ..._model.unknowns.parameters import owner_of
from ..._model.unknowns.paths import Section
from .coordinates import Mask, Vector
from .objective import Objective
from .scoring import Matrix
from .search import local_optimum
from .smoothing import inverse


def fluctuation_positions(objective: Objective) -> list[int]:
    """The positions of the parameters that are a `Fluctuating` force's variance or timescale."""
    models = objective.spec.models
    return sorted(
        {
            int(parameters.index)
            for line, leaf, parameters in objective.unknowns.places
            if line is not None and leaf.path.within[-1:] in (("variance",), ("timescale",))
            if isinstance(owner_of(leaf, models[line]), Fluctuating)
        }
    )


def scarce_variances(objective: Objective) -> Mask:
    """The parameters that are known mostly from the scatter about fitted means.

    They are the entries of G and its like, the variance and timescale of a `Fluctuating` force, and
    the variances beside a curve of selection.
    """
    found = np.zeros(len(objective.coordinates.names), bool)
    for _, leaf, parameters in objective.unknowns.places:
        if leaf.is_matrix and leaf.path.section is Section.START:
            found[parameters.index[parameters.index >= 0]] = True
    found[fluctuation_positions(objective) + objective.roughness.restricted] = True
    return found


def needs_reml(objective: Objective) -> bool:
    """Whether a variance is scarce. A fit with curves or a residual variance allows for that."""
    is_plain = not (objective.roughness.curves or objective.likelihood.hidden_parameters)
    return bool(is_plain and scarce_variances(objective).any())


class Restricted(NamedTuple):
    """REML's objective, its optimum, and the covariance there."""

    objective: Objective
    x: Vector
    covariance: Matrix


def restrict(objective: Objective, x: Vector) -> Restricted | None:
    """REML about the estimates `x`, if it is needed."""
    if not needs_reml(objective):
        return None
    other = objective.copy()
    other.likelihood = other.likelihood.restrict(objective.coordinates.values(x))
    optimum, best, _ = local_optimum(other, x, box := other.coordinates.box)
    return Restricted(other, optimum, inverse(best.information, box.max_step(optimum))[0])
