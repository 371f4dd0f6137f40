"""How far the closure for selection on individuals is likely to be from real individuals.

The closure takes phenotypes as normal, the number scored as large, and N as the effective size.
The rules here estimate what that costs in the mean, as a share of the response. Their constants are
fitted to the designs of `benchmarks/closure.py`, and for selfers of `benchmarks/selfing.py`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special, stats
from jaxtyping import Array, Float

from .._methods.interface import with_trait_axes
from .._methods.locus import Breeding, PerPair, PerTrait
from .._methods.timeline import Timeline
from .._methods.trait.bulmer import Generation, breed
from .._methods.trait.inflow import persistence
from .._model.genetics.loci import Loci
from .._model.genetics.matrices import diagonal
from .._model.genetics.variances import Variances
from .._model.model import Model
from .._model.numbers import Numbers
from .._model.population import heterozygosity as heterozygosity_at
from .._model.starts import Frequency

_PROBES = 64  # Generations, spread over the whole span.
_LAG = 4  # Generations until the descendants of good parents have added to inbreeding.


class LikelyErrors(NamedTuple):
    """The closure's error from each cause. The two partly cancel, which is allowed for."""

    few_loci: Float[Array, ""]  # By which the mean is too low.
    few_parents: Float[Array, ""]  # By which it is too high.
    loci: Float[Array, ""]  # The equal loci at a frequency of ½ that the trait is like.


def equal_loci(loci: Loci) -> Float[Array, " traits"]:
    """How many loci of equal effect each trait's are like. With no effects, it is infinite."""
    squares = loci.by_trait**2
    fourth = loci.counts @ squares**2
    return jnp.where(fourth > 0, (loci.counts @ squares) ** 2 / fourth, jnp.inf)


def _at_start(model: Model, path: Any) -> tuple[PerPair, PerTrait]:
    """G at its largest, and the equivalent number of loci. The path need not include time 0."""
    loci, start, known = model.loci, model.start, with_trait_axes(path)[1]
    heterozygosity = jnp.inf if isinstance(start, Variances) else path.heterozygosity.max()
    if isinstance(start, Variances):
        known = jnp.concatenate([known, model.square(start.components[0])[None]])
    elif isinstance(start, Frequency):
        own = heterozygosity_at(start.p)
        heterozygosity = jnp.maximum(heterozygosity, (loci.counts * own).sum() / loci.counts.sum())
        known = jnp.concatenate([known, loci.genic(own)[None]])
    sizes = diagonal(known) / (diagonal(known).max(axis=0) + 1e-300)
    return known[sizes.sum(axis=1).argmax()], jnp.maximum(equal_loci(loci) * 2 * heterozygosity, 1)


def _finite_sample(breeding: Breeding, size: Array) -> Float[Array, " probes"]:
    """The share by which selection among few is weaker than among very many."""
    kept = jnp.minimum(breeding.kept.prod(axis=-1), 1 - 1e-9)
    counted = breeding.scored > 0
    scored = breeding.share * jnp.where(counted, breeding.scored, size / kept)
    intensity = stats.norm.pdf(special.ndtri(kept)) / kept
    by_rank = (1 - kept) / (2 * intensity**2 * kept * (scored + 1))  # From order statistics.
    by_fitness = jnp.where(counted & (breeding.mean == 0).all(axis=-1), 1 / scored, 0)
    return jnp.where((breeding.kept < 1).any(axis=-1), by_rank, by_fitness)


def _probes(horizon: Array) -> Float[Array, " probes"]:
    return (jnp.arange(_PROBES) + 0.5) * horizon / _PROBES


def likely_errors(model: Model, times: Numbers, path: Any) -> LikelyErrors:
    """The worst errors of an `explicit` model along this trajectory. This may be traced."""
    timeline, horizon = Timeline.of(model), jnp.max(times)
    (genetic, loci), traits = _at_start(model, path), len(model.trait_names)
    additive, total = map(diagonal, (genetic, genetic + model.square(model.environmental_variance)))
    heritability = additive / jnp.maximum(total, 1e-300)
    probes = _probes(horizon)

    order = jnp.argsort(times)
    known, when = with_trait_axes(path)[0][order], jnp.append(0, times[order])
    known = jnp.vstack([model.initial_means(known[0]), known])
    means = jax.vmap(jnp.interp, (None, None, 1), 1)(jnp.floor(probes), when, known)

    def response(number: Array, mean: Array) -> Array:
        now = Generation(mean, genetic, jnp.zeros((traits, traits)))
        return breed(timeline, number, now, model).response

    # In additive standard deviations, as if the variance stayed as it began.
    moves = jax.vmap(response)(jnp.floor(probes), means) / jnp.sqrt(additive + 1e-300)
    errors = jax.vmap(functools.partial(_errors_of_trait, model, horizon))(
        moves.T, heritability, loci
    )
    worst = errors.few_loci.argmax()
    return LikelyErrors(errors.few_loci[worst], errors.few_parents.max(), loci[worst])


def _errors_of_trait(
    model: Model, horizon: Array, moves: Float[Array, " probes"], heritability: Array, loci: Array
) -> LikelyErrors:
    probes, width = _probes(horizon), horizon / _PROBES
    paces = abs(moves)
    weights = paces / jnp.maximum(paces.sum(), 1e-300)
    rates = Timeline.of(model)(probes)
    assert rates.breeding is not None

    spent = jnp.minimum(1.1 * width * paces.sum() / jnp.sqrt(2 * loci), 1)  # Of all that is there.
    low = 0.175 * jnp.sqrt(heritability * (weights @ paces)) * loci**-0.4 * spent
    parents = model.population.census(model.population.size(rates.drift))
    weaker = weights @ _finite_sample(rates.breeding, parents)
    weaker *= 0.7 + 0.4 / jnp.maximum(horizon, 1)
    inbreeding = -jnp.expm1(-jnp.cumsum(rates.drift * width * (probes > _LAG)))
    intensities = paces / jnp.sqrt(heritability + 1e-300)
    lost = 0.065 * intensities @ jnp.diff(inbreeding, prepend=0)
    if model.population.is_inbred:  # A selfer's advantage stays with its descendants for longer.
        kept, lasting = persistence(model.population) - 1e-9, jnp.maximum(horizon, 1)
        lost *= ((1 - kept**lasting) / (1 - kept) / (2 - 2 * 0.5**lasting)) ** 1.6
    lost *= not (isinstance(model.start, Variances) and model.start.constant)
    # Where selection turns back, the errors add up while the response cancels.
    back = jnp.clip(paces.sum() / jnp.maximum(abs(jnp.cumsum(moves)).max(), 1e-300) - 1, 0, 1)
    # Selfing also keeps the skew that selection makes, however many the parents are.
    skewed = 0.06 * model.population.inbreeding**2 * (weights @ intensities)
    high = weaker + lost * (1 + back) + skewed
    cancelled = jnp.minimum(1.4 * low, 0.6 * high) * (1 - back)
    if model.has_new_mutations:  # Their part of the response has no error from few loci.
        founders = diagonal(model.loci.genic(0.5)) + 1e-300
        cancelled /= 1 + horizon * jnp.max(diagonal(model.mutational) / founders)
    return LikelyErrors(low - weaker * (1 - back), high - cancelled, loci)
