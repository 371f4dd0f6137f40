"""The feedback of stabilising selection, which pulls each population's deviation back.

A deviation δz̄ of the trait mean adds −S δz̄ to the selection gradient. Within a time step δz̄ is an
Ornstein–Uhlenbeck process. So the step's correction to it is a linear function of δz̄ at the start,
of what δz̄ would be at the end without feedback, and of a little new noise.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.genetics.loci import Loci
from ..._model.genetics.matrices import diagonal, precision
from ..._numerics.collocation import grid
from ..._numerics.decay import Decay, phi1
from ..._numerics.linear import apply, product
from ..covariance.process import Vectors
from ..locus import PerPair, PerTrait, Rates
from . import generator

Weights = Float[Array, "classes nodes"]

# A step may change V_A by this share, and last this share of the time in which loci relax.
_VARIANCE_STEP, _RELAXATION_STEP = 0.08, 0.1


def trait_sums(loci: Loci, w: Weights) -> tuple[Array, Array]:
    """Σ γ (p − q), and G_g."""
    contrast, heterozygosity = (w @ generator.readout(w.shape[-1])[:, :2]).T
    return loci.trait_sum(contrast), loci.genic(heterozygosity)


def _slow_rate(rates: Rates, loci: Loci) -> Array:
    """How fast loci forget their frequencies, with the trait at its optimum."""
    return rates.drift + rates._replace(selection=0 * rates.selection).felt(loci).pace


def mean_over_step(
    rates: Rates, loci: Loci, w: Weights, velocities: Array, offset: Array, duration: Array
) -> PerTrait:
    """The expected trait mean, averaged over a step that starts from these weights."""
    assert rates.stabilizing is not None
    mean, variance = trait_sums(loci, w)
    velocity = rates.felt(loci, mean + offset).vector @ velocities
    mean_rate, variance_rate = trait_sums(loci, generator.forward(w, velocity, rates.drift))
    later = variance_rate * duration / 2 * phi1(_slow_rate(rates, loci) * duration)
    wanted, own = diagonal(later), abs(diagonal(variance))
    allowed = wanted.clip(-own / 2, own)
    later *= jnp.where(
        allowed == wanted, 1, allowed / jnp.where(allowed == wanted, 1, wanted)
    ).min()
    decay = Decay.of(product(variance + later, rates.stabilizing) * duration)
    mean_rate += apply(later, rates.gradient(mean + offset))
    return mean + offset + apply(decay.phi2, mean_rate) * duration


def excess(
    rates: Rates, loci: Loci, variances: Float[Array, "3 traits"], duration: Array, ahead: Array
) -> Array:
    """A step's length over the longest allowed, from V_A before it, after it, and at its peak."""
    before, after, peak = variances
    least = 0.02 * peak + 5e-5 * loci.counts @ loci.by_trait**2 + 1e-300
    change = abs(after - before) / (jnp.maximum(before, after) + least)
    longest = jnp.maximum(_RELAXATION_STEP / _slow_rate(rates, loci), ahead / 3)
    return jnp.maximum(change.max() / _VARIANCE_STEP, duration / longest)


class Feedback(NamedTuple):
    """A step's correction to δz̄: its two coefficients, and the variance of its noise."""

    on_start: PerPair
    on_end: PerPair
    noise: PerPair

    @classmethod
    def of_optimum(cls, rates: Rates, loci: Loci, variance: PerPair, duration: Array) -> "Feedback":
        """That of stabilising selection, given the mean of G over the step."""
        assert rates.stabilizing is not None
        decay = Decay.of(product(variance, rates.stabilizing) * duration)
        unexplained = decay.phi1_doubled - product(decay.phi1, decay.phi1)
        noise = loci.population.trait_drift(rates.drift) * duration * product(unexplained, variance)
        return cls(decay.exponential - decay.phi1, decay.phi1 - np.eye(len(variance)), noise)

    @classmethod
    def of_factors(cls, old: PerPair, new: Any) -> "Feedback":
        """That which multiplies the earlier deviation by `old`, and the step's own by `new`."""
        return cls(old - new, new - np.eye(len(new)), 0 * new)

    def correction(self, at_start: Array, at_end: Array) -> Float[Array, "rows traits"]:
        """Its expectation for each row of values of δz̄, or of covariances with δz̄."""
        return product(at_start, self.on_start.T) + product(at_end, self.on_end.T)


def response_direction(loci: Loci, w: Weights) -> Vectors:
    """For each trait, how the summed weights move when selection moves its mean by one unit."""
    p, first, _, _ = grid(w.shape[-1])
    per_unit = product(loci.by_trait, precision(trait_sums(loci, w)[1]))
    per_unit *= loci.population.selection_scale
    moved = (w * p * (1 - p) * loci.counts[:, None]) @ first
    return (per_unit.T[..., None] * moved).reshape(per_unit.shape[1], -1)
