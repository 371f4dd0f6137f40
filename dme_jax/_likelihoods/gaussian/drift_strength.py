"""Where drift is too strong for the Gaussian likelihood's intervals."""

import numpy as np

from ..._methods.survey import sample
from ..._model.migration import MIGRATION_RATE
from ..._model.numbers import Numbers
from .line import Line

# Drift's standard deviation over the distance to loss or fixation. Above this, intervals for one
# locus held the truth too seldom in simulations.
_LARGEST_RATIO = 0.3

STRONG_DRIFT = (
    "The frequency can drift a good part of the way to loss or fixation. The likelihood is then "
    "only roughly Gaussian, and intervals tend to be too narrow: see Fit.bootstrap()."
)


def has_strong_drift(line: Line, values: Numbers) -> bool:
    """Whether the observed frequency, of few loci in few populations, may near a boundary."""
    data = line.data
    if "frequency" not in data.names:
        return False
    observed = data.values[:, data.names.index("frequency")]
    if np.isnan(observed).all():
        return False
    p, model = np.nanmean(observed), line.model(values)
    duration, forces = sample(model.forces, float(data.times.max()))
    drift = model.population.drift(forces["population_size"])
    # A steady inflow holds it below 1/(1 + 4Nm).
    balance = np.max(drift / (drift + 2 * forces.get(MIGRATION_RATE, 0.0)))
    inbreeding = min(-np.expm1(-np.sum(duration * drift)), balance)
    variance = inbreeding * p * (1 - p) * data.inverse_replicates / np.sum(model.loci.counts)
    return bool(variance > (_LARGEST_RATIO * min(p, 1 - p)) ** 2)
