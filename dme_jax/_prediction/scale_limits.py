"""How far a `Bounded` scale's first-order map of a population is likely to be from its individuals.

A population's mean and variance are mapped as if the scale were straight within it. The constant
here is fitted to the designs of `benchmarks/plateaus.py`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._methods.interface import with_trait_axes
from .._methods.timeline import Timeline
from .._model.genetics.matrices import diagonal
from .._model.genetics.variances import Variances
from .._model.model import Model
from .._model.numbers import Numbers
from .._model.population import heterozygosity
from .._model.starts import Frequency

_PER_SQUARED_LOGIT = 0.4  # The error in the response, over the phenotypic variance in logits.


class ScaleErrors(NamedTuple):
    """The worst over the times and the traits."""

    mean: Float[Array, ""]  # As a share of the response, or of a standard deviation if larger.
    intensity: Float[Array, ""]  # That of any `Differential`, in standard deviations.


def scale_errors(model: Model, times: Numbers, path: Any) -> ScaleErrors:
    """Those of an `explicit` model along a trajectory on the hidden scale. This may be traced."""
    link, start, order = model.link, model.start, jnp.argsort(times)
    assert link is not None
    means, variances = (x[order] for x in with_trait_axes(path))
    first, times = variances[0], times[order]
    if isinstance(start, Variances | Frequency):
        first = model.loci.genic(0.5 if isinstance(start, Variances) else heterozygosity(start.p))
    additive, given = diagonal(jnp.concatenate([first[None], variances])), 0 * first
    if model.environmental_variance is not None:
        given = model.square(model.environmental_variance)
    total, rates = additive + diagonal(given), Timeline.of(model)(times)

    # The variance between populations, which bends their average as that within them does.
    drift = model.population.trait_drift(rates.drift)[:, None]
    steps = jnp.diff(times, prepend=0)[:, None] * (additive[1:] + additive[:-1]) / 2
    between = jnp.cumsum(drift * steps, axis=0)
    if rates.stabilizing is not None:
        between = jnp.minimum(between, drift / (2 * diagonal(rates.stabilizing) + 1e-300))
    means = rates.expressed(means)
    slope = link.slope(means)
    bent = abs(link.curvature(means) * slope * (additive[1:] - additive[0] + between)) / 2
    response = jnp.maximum(abs(link.measured(means) - link.origin).max(axis=0), total[0] ** 0.5)
    error = bent.max(axis=0) / (response + 1e-300)
    error += _PER_SQUARED_LOGIT * link.steepness**2 * total.max(axis=0)
    wanted = 0.0 if rates.breeding is None else abs(rates.breeding.mean)
    return ScaleErrors(error.max(), jnp.max(wanted / (slope * total[1:] ** 0.5 + 1e-300)))
