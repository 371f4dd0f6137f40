"""Importance sampling of a scan's null model, for p-values beyond the reach of its bootstrap.

A neutral site seldom looks strongly selected. So sites are simulated under a mixture of forces from
the grid, and each is weighted by its probability under the null model over that under the mixture.
"""

import numpy as np
from jaxtyping import Float, Int

from ..._likelihoods.counts.many_sites import SiteCounts
from .grid_search import GridSearch

# The roots of the likelihood ratios at which each side of the mixture aims. A force scatters its
# sites about 1 around that, so together they serve p-values from about 1e-2 to 1e-9. A rare allele
# that rises overshoots, and so needs the first.
_AIMS = np.array([2.2, 3.7, 5.2])


def _mixtures(
    falls: Float[np.ndarray, "sites points"], middle: int
) -> Int[np.ndarray, "sites components"]:
    """Each site's points of the grid, from the falls in its log-likelihood below the null's."""
    misses = abs(np.sqrt(2 * abs(falls))[..., None] - _AIMS)
    return np.c_[misses[:, :middle].argmin(axis=1), middle + misses[:, middle:].argmin(axis=1)]


def importance_sample(
    search: GridSearch, sites: SiteCounts, rng: np.random.Generator
) -> tuple[SiteCounts, Float[np.ndarray, " sites"]] | None:
    """A simulated site like each of these, and its weight, or None if a chain cannot be built."""
    assert search.null is not None
    null, found = search.null.chains(()), search.full.inner_chains()
    forces = [chains for chains in found if chains]
    if null is None or len(forces) < len(found):
        return None
    heights = np.stack([sites.log_likelihoods(x)[0].max(axis=1) for x in (null, *forces)], axis=1)
    mixtures = _mixtures(heights[:, :1] - heights[:, 1:], len(forces) // 2)
    chosen = mixtures[np.arange(len(sites)), rng.integers(mixtures.shape[1], size=len(sites))]
    simulated, nodes = sites.simulate(forces, chosen, rng)
    logs = np.empty(mixtures.shape)
    for point in np.unique(mixtures).tolist():
        some = np.flatnonzero((mixtures == point).any(axis=1))
        own = sites.log_predictive(forces[point], simulated, nodes, some)
        logs[some] = np.where(mixtures[some] == point, own[:, None], logs[some])
    neutral = sites.log_predictive(null, simulated, nodes, np.arange(len(sites)))
    return simulated, np.exp(neutral - np.logaddexp.reduce(logs, axis=1)) * mixtures.shape[1]
