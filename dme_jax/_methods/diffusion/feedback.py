"""How stabilising selection pulls each population's chance deviation back.

A deviation δz̄ of the trait mean adds −S δz̄ to the selection gradient. Within a cell δz̄ is an
Ornstein–Uhlenbeck process, which fixes the cell's push as a linear function of δz̄ at its start, of
what δz̄ would be at its end without the push, and of a little new noise.

Rows here are covariances with the weights summed over a class's loci, and move as weights do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._model.genetics.loci import Loci
from ..._numerics.collocation import grid
from ..._numerics.decay import built_up, relaxed
from ..covariance.ledger import Rows
from ..locus import Rates
from . import generator

Weights = Float[Array, "classes nodes"]

# A cell may change V_A by this share, and last this share of the time in which loci relax.
_VARIANCE_STEP, _RELAXATION_STEP = 0.08, 0.1


def trait_sums(loci: Loci, w: Weights) -> tuple[Array, Array]:
    """Σ γ (p − q), and V_A."""
    contrast, heterozygosity = (w @ generator.readout(w.shape[-1])).T
    return (loci.counts * loci.effects) @ contrast, (loci.counts * loci.effects**2) @ heterozygosity


def _slow_rate(rates: Rates, loci: Loci) -> Array:
    """How fast loci forget their frequencies, with the trait at its optimum."""
    return rates.drift + rates._replace(selection=0 * rates.selection).felt(loci).pace


def mean_over_cell(
    rates: Rates, loci: Loci, w: Weights, velocities: Array, offset: Array, duration: Array
) -> Float[Array, ""]:
    """The expected trait mean, averaged over a cell that starts from these weights."""
    assert rates.stabilizing is not None
    mean, variance = trait_sums(loci, w)
    velocity = rates.felt(loci, mean + offset).vector @ velocities
    rising, widening = trait_sums(loci, generator.forward(w, velocity, rates.drift))
    later = widening * duration / 2 * relaxed(_slow_rate(rates, loci) * duration)
    later = jnp.clip(later, -abs(variance) / 2, abs(variance))
    x = rates.stabilizing * (variance + later) * duration
    # The gradient changes nothing where no variance is left, so any value serves.
    share = jnp.where(variance > 0, (variance + later) / jnp.where(variance > 0, variance, 1), 1)
    pushed = variance * rates.gradient(mean + offset)
    return mean + offset + (rising + pushed * (share - 1)) * duration * built_up(x)


def excess(
    rates: Rates, loci: Loci, variances: Float[Array, " 3"], duration: Array, ahead: Array
) -> Array:
    """A cell's length over the longest allowed, from V_A before it, after it, and at its peak."""
    before, after, peak = variances
    least = 0.02 * peak + 5e-5 * loci.counts @ loci.effects**2 + 1e-300
    change = abs(after - before) / (jnp.maximum(before, after) + least)
    longest = jnp.maximum(_RELAXATION_STEP / _slow_rate(rates, loci), ahead / 3)
    return jnp.maximum(change / _VARIANCE_STEP, duration / longest)


class Push(NamedTuple):
    """A cell's push on the trait: its two coefficients, and the variance of its noise."""

    on_previous: Array | float
    on_unpushed: Array | float
    noise: Array | float

    @classmethod
    def over(cls, rates: Rates, variance: Array, duration: Array) -> "Push":
        assert rates.stabilizing is not None
        x = rates.stabilizing * variance * duration
        noise = 2 * variance * rates.drift * duration * (relaxed(2 * x) - relaxed(x) ** 2)
        return cls(jnp.exp(-x) - relaxed(x), relaxed(x) - 1, noise)


class Pushes(NamedTuple):
    """What the pushes so far have added to the weights' covariance: Σ (a bᵀ + b aᵀ) over cells."""

    rows: Float[Array, "classes 2*cells nodes"]  # Each a, followed by its b.
    used: Int[Array, ""]

    def times(self, functions: Float[Array, "classes names nodes"]) -> Rows:
        """The product of that sum with each function."""
        products = jnp.einsum("crn,cfn->rf", self.rows, functions)
        swapped = products.reshape(-1, 2, functions.shape[1])[:, ::-1].reshape(products.shape)
        return jnp.einsum("rf,crn->cfn", swapped, self.rows)

    def pushed(
        self, push: Push, loci: Loci, w: Weights, rows: Rows, before: Array, with_trait: Rows
    ) -> tuple["Pushes", Rows]:
        """The memory and the `rows` after a push at the end of a cell.

        Args:
            push: The cell's push.
            loci: The loci.
            w: Their weights at its end.
            rows: Covariances with the weights at its end, but for the push.
            before: Their covariances with δz̄ at its start, followed by the variance of that.
            with_trait: Two more such rows: of δz̄ at the start, and at the end but for the push.
        """
        p, first, _, _ = grid(w.shape[-1])
        trait = loci.effects[:, None] * (2 * p - 1)
        variance = trait_sums(loci, w)[1]
        direction = (w * p * (1 - p) * (loci.counts * loci.effects)[:, None]) @ first
        direction = jnp.where(variance > 0, direction / jnp.where(variance > 0, variance, 1), 0)
        a, b, noise = push
        across, unpushed = jnp.einsum("crn,cn->r", with_trait, trait)
        spread = a**2 * before[-1] + 2 * a * b * across + b**2 * unpushed + noise
        partner = a * with_trait[:, 0] + b * with_trait[:, 1] + spread / 2 * direction
        pair = jnp.stack([direction, partner], axis=1)
        memory = jax.lax.dynamic_update_slice_in_dim(self.rows, pair, self.used, axis=1)
        sizes = a * before[:-1] + b * jnp.einsum("crn,cn->r", rows, trait)
        return Pushes(memory, self.used + 2), rows + sizes[:, None] * direction[:, None]
