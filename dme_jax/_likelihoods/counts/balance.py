"""The balance of steady migration and selection, and the bias of a fit that frees both.

A frequency returns to that balance as an autoregressive series does to its mean. A short series
overestimates the rate of return, and the ratio statistic then averages about 1 + r², where r is the
relative error of that rate. Bartlett's correction divides the statistic by this.
"""

import numpy as np
from jaxtyping import Float

from ..._model.numbers import Numbers
from ..._model.unknowns.template import has_parameters
from .forces import integrate_forces
from .line import Line

_GREATEST = 1.6  # The 95% point, over chi-square's, in a series that says little of the rate.
_STEP = 1e-5


def _log_return_rates(line: Line, values: Numbers) -> Float[np.ndarray, " classes"]:
    """The logarithm of each class's rate of return, summed over time."""
    felt = integrate_forces(np, line.model(values), line.layout.time_grid).felt
    s, gain, loss = np.broadcast_arrays(felt.directional, felt.mutation, felt.back_mutation)
    # Minus the slope of s p q + gain q − loss p, where that is zero.
    rates = np.sqrt((s + gain - loss) ** 2 + 4 * gain * loss)
    return np.log(rates.sum(axis=0).ravel() + 1e-300)


def bartlett_factor(
    line: Line, values: Numbers, information: Float[np.ndarray, "parameters parameters"]
) -> float:
    """1 + r², up to a limit, if the line's rate of migration and its selection are free.

    r is that of the class whose rate is best known, since neutral loci fix the migration for all.
    """
    migration, selection = line.template.forces.migration, line.template.forces.selection
    if migration is None or not (has_parameters(migration.rate) and has_parameters(selection)):
        return 1.0
    scales = (np.diag(information) + 1e-100) ** -0.5
    steps = -_STEP * np.where(values == 0, -scales.clip(max=1), values)
    here = _log_return_rates(line, values)
    changes = np.array([_log_return_rates(line, values + x) - here for x in np.diag(steps)])
    slopes = changes * (scales / steps)[:, None]
    correlations = information * np.outer(scales, scales) + 1e-12 * np.eye(scales.size)
    variances = np.sum(slopes * np.linalg.solve(correlations, slopes), axis=0)
    return float(np.fmin(1 + abs(variances).min(), _GREATEST))
