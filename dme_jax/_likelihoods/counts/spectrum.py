"""The distribution of many sites' first frequencies, as a family that is fitted along with them.

The sites of a study are mostly rare, or were chosen for being common, and a uniform start would
mistake either for drift. The log density is therefore a sum of functions of the frequency: those of
a Beta density, and a few cosines of its angle. A source shares its ancestry with the population, so
with a sampled source the density is a joint one, with a term in the distance between the two.
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from .source_grid import SOURCE_ANGLES
from .transition import spacing, uniform_distribution

_WAVES = np.arange(1, 5)
_RARE = 0.002  # Samples cannot tell frequencies far below this apart.
_COUPLING = 5.0  # With a coefficient of 1, the two populations differ by an F_ST of 0.1.


def coefficient_count(has_source: bool) -> int:
    return 2 + _WAVES.size + has_source * (_WAVES.size + 1)


def _log_densities(
    coefficients: Float[np.ndarray, "starts terms"], own: np.ndarray, source: np.ndarray | None
) -> Float[np.ndarray, "sources states starts"]:
    """Up to a constant, at these angles of the population's frequency and of any source's."""
    x = own[None, :]
    p = np.sin(x / 2) ** 2
    terms = [np.log(p + _RARE), np.log(1 - p + _RARE), *(np.cos(k * x) for k in _WAVES)]
    if source is not None:
        y = source[:, None]
        terms += [*(np.cos(k * y) for k in _WAVES), -_COUPLING * (x - y) ** 2]
    return np.stack(np.broadcast_arrays(*terms), axis=-1) @ coefficients.T


def initial_distributions(
    coefficients: Float[np.ndarray, "starts terms"], nodes: int, groups: int, has_source: bool
) -> Float[np.ndarray, "sources states starts"]:
    """For each set of coefficients, the `initials` of `SiteCounts.log_likelihoods`.

    Each of the `groups` of lines draws a start, and takes an equal share of the source's density.
    """
    angles, weights = np.arange(nodes) * spacing(nodes), uniform_distribution(nodes)[:, None]
    logs = _log_densities(coefficients, angles, SOURCE_ANGLES if has_source else None)
    of_source: Any = special.logsumexp(logs, axis=1, b=weights, keepdims=True)
    logs = logs - of_source
    if has_source:
        joint = _log_densities(coefficients, angles, angles)
        total = special.logsumexp(joint, axis=(0, 1), b=weights[:, None] * weights)
        logs += (of_source - total) / groups
    return weights * np.exp(logs)
