"""How far the closure for selection on individuals is likely to be from real individuals.

The closure takes phenotypes as normal, the number scored as large, and N as the effective size.
The rules here estimate what that costs in the mean, as a share of the response. Their constants are
fitted to the designs of `benchmarks/closure.py`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special, stats
from jaxtyping import Array, Float

from .._methods.locus import Breeding
from .._methods.timeline import Timeline
from .._methods.trait.bulmer import Generation, breed
from .._model.genetics.variances import Variances
from .._model.model import Model
from .._model.numbers import Numbers
from .._model.starts import Frequency

_PROBES = 64  # Generations, spread over the whole span.
_LAG = 4  # Generations until the descendants of good parents have added to inbreeding.


class LikelyErrors(NamedTuple):
    """The closure's error from each cause. The two partly cancel, which is allowed for."""

    few_loci: Float[Array, ""]  # By which the mean is too low.
    few_parents: Float[Array, ""]  # By which it is too high.
    loci: Float[Array, ""]  # The equal loci at a frequency of ½ that the trait is like.


def _at_start(model: Model, path: Any) -> tuple[Array, Array]:
    """V_A, and the equivalent number of loci. The path need not include time 0."""
    loci, start = model.loci, model.start
    if isinstance(start, Variances):
        return jnp.maximum(start.components[0], path.genetic_variance.max()), jnp.asarray(jnp.inf)
    squares, heterozygosity = loci.effects**2, path.heterozygosity.max()
    additive = path.genetic_variance.max()
    if isinstance(start, Frequency):
        own = loci.counts * 2 * start.p * (1 - start.p)
        heterozygosity = jnp.maximum(heterozygosity, own.sum() / loci.counts.sum())
        additive = jnp.maximum(additive, own @ squares)
    count = (loci.counts @ squares) ** 2 / (loci.counts @ squares**2)
    return additive, jnp.maximum(count * 2 * heterozygosity, 1)


def _finite_sample(breeding: Breeding, drift: Array) -> Float[Array, " probes"]:
    """The share by which selection among few is weaker than among very many."""
    kept = jnp.minimum(breeding.kept, 1 - 1e-9)
    counted = breeding.scored > 0
    scored = breeding.share * jnp.where(counted, breeding.scored, 0.5 / (drift * kept))
    intensity = stats.norm.pdf(special.ndtri(kept)) / kept
    by_rank = (1 - kept) / (2 * intensity**2 * kept * (scored + 1))  # From order statistics.
    by_fitness = jnp.where(counted & (breeding.mean == 0), 1 / scored, 0)
    return jnp.where(breeding.kept < 1, by_rank, by_fitness)


def likely_errors(model: Model, times: Numbers, path: Any) -> LikelyErrors:
    """Those of an `explicit` model along this trajectory. This may be traced."""
    timeline, horizon = Timeline.of(model), jnp.max(times)
    additive, loci = _at_start(model, path)
    assert model.environmental_variance is not None
    heritability = additive / jnp.maximum(additive + model.environmental_variance, 1e-300)
    probes, width = (jnp.arange(_PROBES) + 0.5) * horizon / _PROBES, horizon / _PROBES

    order = jnp.argsort(times)
    known = path.trait_mean[order]
    first = known[0] if model.initial_trait_mean is None else model.initial_trait_mean
    means = jnp.interp(jnp.floor(probes), jnp.append(0, times[order]), jnp.append(first, known))

    def response(number: Array, mean: Array) -> Array:
        now = Generation(mean, additive, jnp.zeros(()))
        return breed(*timeline.generation(number), now, model).response

    # In additive standard deviations, as if the variance stayed as it began.
    moves = jax.vmap(response)(jnp.floor(probes), means) / jnp.sqrt(additive + 1e-300)
    paces = abs(moves)
    weights = paces / jnp.maximum(paces.sum(), 1e-300)
    rates = timeline(probes)
    assert rates.breeding is not None

    spent = jnp.minimum(1.1 * width * paces.sum() / jnp.sqrt(2 * loci), 1)  # Of all that is there.
    low = 0.175 * jnp.sqrt(heritability * (weights @ paces)) * loci**-0.4 * spent
    weaker = weights @ _finite_sample(rates.breeding, rates.drift)
    weaker *= 0.7 + 0.4 / jnp.maximum(horizon, 1)
    inbreeding = -jnp.expm1(-jnp.cumsum(rates.drift * width * (probes > _LAG)))
    intensities = paces / jnp.sqrt(heritability + 1e-300)
    lost = 0.065 * intensities @ jnp.diff(inbreeding, prepend=0)
    lost *= not (isinstance(model.start, Variances) and model.start.constant)
    # Where selection turns back, the errors add up while the response cancels.
    back = jnp.clip(paces.sum() / jnp.maximum(abs(jnp.cumsum(moves)).max(), 1e-300) - 1, 0, 1)
    high = weaker + lost * (1 + back)
    cancelled = jnp.minimum(1.4 * low, 0.6 * high) * (1 - back)
    return LikelyErrors(low - weaker * (1 - back), high - cancelled, loci)
