"""Selection on individuals, as forces on loci and as linkage disequilibrium between them.

Choosing parents by phenotype lowers the variance among them by a share k. Half of what that does to
V_A lasts a generation, as negative disequilibrium d (Bulmer 1971). The closure takes phenotypes as
normal, and holds through a generation the forces that follow from the state at its start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float

from ..._model.genetics.variances import Variances
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._numerics.decay import relaxed
from ..locus import Breeding, Rates

Scalar = Float[Array, ""]

MOST_GENERATIONS = 20_000
_IDLE_WIDTH = 1e30  # Fitness this wide stands for none.


class Generation(NamedTuple):
    """The trait among the newborn."""

    mean: Scalar  # In the user's units.
    genic: Scalar  # V_g = Σ 2γ²pq
    disequilibrium: Scalar  # V_A − V_g


class Bred(NamedTuple):
    """What one generation's selection does."""

    rates: Rates  # With the selection as a gradient and a narrowing.
    response: Scalar  # The change in the mean.
    disequilibrium: Scalar  # In the next generation.
    pull: Scalar  # The share of a chance deviation of the mean that is undone.
    chance: Scalar  # The variance of the mean's chance change, over that from drift alone.
    scatter: Scalar  # The variance of the chance change in the disequilibrium.


class _Choice(NamedTuple):
    """How the parents' phenotypes differ from those of their generation."""

    gradient: Scalar
    narrowed: Scalar  # k
    # The variance of their mean, over that of parents picked at random. A differential that was
    # measured leaves only the chance in the mean of those scored (Hill 1972).
    unknown: Scalar


def _choice(rates: Rates, breeding: Breeding, mean: Scalar, variance: Scalar) -> _Choice:
    """The three kinds together, of which at most one acts."""
    assert rates.optimum is not None
    kept, truncating = jnp.minimum(breeding.kept, 1 - 1e-12), abs(breeding.direction)
    cut = -special.ndtri(kept)
    intensity = jnp.exp(-(cut**2) / 2) / (jnp.sqrt(2 * jnp.pi) * kept)
    by_cut, closeness = (
        truncating * intensity * (intensity - cut),
        1 / (breeding.width**2 + variance),
    )
    gradient = breeding.mean / variance + breeding.direction * intensity / jnp.sqrt(variance)
    narrowed = by_cut + variance * closeness - breeding.variance_change / variance

    counted = breeding.scored > 0
    parents = jnp.where(counted, 0.5 / (rates.drift * jnp.where(counted, breeding.scored, 1)), kept)
    moving_cut = truncating * (1 - kept) * (intensity - cut) ** 2 * jnp.minimum(parents / kept, 1)
    unknown = 1 - by_cut + moving_cut - variance * closeness
    unknown *= jnp.where(counted & (breeding.mean != 0), jnp.minimum(parents, 1), 1)
    return _Choice(
        breeding.share * (gradient + (rates.optimum - mean) * closeness),
        breeding.share * jnp.minimum(narrowed, 1),
        1 - breeding.share * (1 - unknown),
    )


def _bred(rates: Rates, now: Generation, model: Model) -> Bred:
    breeding, start = rates.breeding, model.start
    assert breeding is not None and model.environmental_variance is not None
    changing = float(not (isinstance(start, Variances) and start.constant))
    additive = jnp.where(now.genic + now.disequilibrium < 0, 0.0, now.genic + now.disequilibrium)
    total = additive + model.environmental_variance
    total = jnp.where(total > 0, total, 1.0)
    gradient, narrowed, unknown = _choice(rates, breeding, now.mean, total)
    heritability, varied = additive / total, now.genic > 0
    expressed = jnp.where(varied, additive / jnp.where(varied, now.genic, 1), 1).clip(max=4)
    # Drift lowers V_g through the generation, but the parents were chosen before that.
    lasting = relaxed(changing * rates.drift)

    is_modelled = (breeding.direction != 0) | (breeding.width < _IDLE_WIDTH)
    is_measured = breeding.mean != 0
    chance = expressed * (1 - heritability * (1 - unknown))
    among_parents = additive * (1 - narrowed * heritability)
    # Without the number scored, plain drift stands for all chance, and errs on the wide side.
    is_detailed = is_modelled | (is_measured & (breeding.scored > 0))
    return Bred(
        rates=rates._replace(
            selection=rates.selection + gradient * expressed / lasting,
            narrowing=narrowed / total * expressed**2,
            breeding=None,
        ),
        response=gradient * additive,
        disequilibrium=changing * (now.disequilibrium + among_parents - additive) / 2,
        pull=breeding.share * additive / (breeding.width**2 + total),
        chance=jnp.where(is_modelled | is_measured, chance / lasting, expressed),
        scatter=changing * is_detailed * among_parents**2 * rates.drift,
    )


def breed(shares: Float[Array, " parts"], rates: Rates, now: Generation, model: Model) -> Bred:
    """A generation, from `Timeline.generation`. A switch within it mixes the two regimes."""
    parts = jax.vmap(lambda one: _bred(one, now, model))(rates)
    return jax.tree.map(lambda x: jnp.tensordot(shares, x, 1), parts)


def require_few_generations(times: Numbers) -> None:
    if times.max() > MOST_GENERATIONS:
        raise ValueError(
            f"Selection on individuals is followed a generation at a time, for at most "
            f"{MOST_GENERATIONS:,}, but the times reach {times.max():g}. Over so long, use a plain "
            "gradient as `selection`, or `stabilizing` and `optimum`."
        )
