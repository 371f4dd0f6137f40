"""How far a `Bounded` scale's first-order map of a population is likely to be from its individuals.

A population's mean and variance are mapped as if the scale were straight within it. The constant
here is fitted to the designs of `benchmarks/plateaus.py`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._methods.interface import with_trait_axes
from .._methods.locus import PerPair, PerTrait
from .._methods.timeline import Timeline
from .._methods.trait.bulmer import IDLE_WIDTH
from .._methods.trait.forcing import ForcedStep, forced_step, loading_of
from .._model.genetics.matrices import diagonal
from .._model.genetics.variances import Variances
from .._model.model import Model
from .._model.numbers import Numbers
from .._model.population import heterozygosity
from .._model.starts import Frequency
from .fluctuation_limits import strength_of_optimum

_PER_SQUARED_LOGIT = 0.4  # The error in the response, over the phenotypic variance in logits.
_SAMPLES = np.linspace(0, 1, 65)  # Where the forces are looked at, besides the times asked for.


class ScaleErrors(NamedTuple):
    """The worst over the times and the traits."""

    mean: Float[Array, ""]  # As a share of the response, or of a standard deviation if larger.
    intensity: Float[Array, ""]  # That of any `Differential`, in standard deviations.
    optimum_outside: Bool[Array, ""]  # Whether one that acts reaches a bound, as a schedule may.


def _grid(times: Numbers) -> Float[Array, " points"]:
    return jnp.sort(jnp.concatenate([times, times.max() * _SAMPLES]))


def _spread_by_forces(model: Model, times: Numbers, additive: PerPair) -> PerTrait:
    """The variance that random forces put between populations' means, at increasing times.

    `additive` is G in the interval that ends at each.
    """
    timeline, grid, traits = Timeline.of(model), _grid(times), additive.shape[-1]
    rates, durations = timeline((grid[1:] + grid[:-1]) / 2), jnp.diff(grid)
    additive = additive[jnp.searchsorted(times, grid[1:])]
    exposure = additive * durations[:, None, None]
    pull = decay = exposure @ strength_of_optimum(model, rates, additive)
    if rates.migration is not None:
        decay += (rates.migration * durations)[:, None, None] * np.eye(traits)

    def advance(covariance: Array, step: ForcedStep) -> tuple[Array, Array]:
        covariance = step.transition @ covariance @ step.transition.T + step.noise
        return covariance, diagonal(covariance)[:traits]

    first = jnp.diag(jnp.pad(timeline.initial_variances, (traits, 0)))
    steps = forced_step(rates, durations, loading_of(pull, exposure), decay)
    return jax.lax.scan(advance, first, steps)[1][jnp.searchsorted(grid[1:], times)]


def _is_optimum_outside(model: Model, times: Numbers) -> Bool[Array, ""]:
    timeline, grid, link = Timeline.of(model), _grid(times), model.link
    assert link is not None
    rates = timeline(grid)
    if rates.optimum is None:
        return jnp.asarray(False)
    acts = False if rates.stabilizing is None else diagonal(rates.stabilizing) > 0
    if rates.breeding is not None:
        acts |= rates.breeding.width < IDLE_WIDTH
    optimum = timeline.on_traits("optimum", grid)
    return (acts & ((optimum <= link.lower) | (optimum >= link.upper))).any()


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
    if model.forces.is_random:
        earlier = jnp.concatenate([first[None], variances[:-1]])
        between += _spread_by_forces(model, times, (earlier + variances) / 2)
    means = rates.expressed(means)
    slope = link.slope(means)
    bent = abs(link.curvature(means) * slope * (additive[1:] - additive[0] + between)) / 2
    response = jnp.maximum(abs(link.measured(means) - link.origin).max(axis=0), total[0] ** 0.5)
    error = bent.max(axis=0) / (response + 1e-300)
    error += _PER_SQUARED_LOGIT * link.steepness**2 * total.max(axis=0)
    wanted = 0.0 if rates.breeding is None else abs(rates.breeding.mean)
    intensity = jnp.max(wanted / (slope * total[1:] ** 0.5 + 1e-300))
    return ScaleErrors(error.max(), intensity, _is_optimum_outside(model, times))
