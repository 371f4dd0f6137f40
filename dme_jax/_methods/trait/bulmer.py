"""Selection on individuals, as forces on loci and as linkage disequilibrium between them.

Choosing parents by phenotype lowers the variance among them by a share k. Half of what that does to
V_A lasts a generation, as negative disequilibrium d (Bulmer 1971), and more under selfing. The
closure takes phenotypes as normal, and holds through a generation the forces that follow from the
state at its start. The migrants of a steady inflow join the parents once those are chosen. Any
stabilising selection acts on the offspring's breeding values, before they are scored.

With several traits each variance is a matrix, and a locus feels the gradient G_g⁻¹Gβ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Float

from ..._model.genetics.matrices import diagonal, inverse, precision
from ..._model.genetics.variances import Variances
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._model.scales import Link
from ..._numerics.decay import phi1
from ..._numerics.linear import apply, product
from ..locus import Breeding, PerPair, PerTrait, Rates
from ..timeline import Timeline
from .generation_mean import generation_mean
from .inflow import Inflow, gap_to_source, mixed_variance, persistence

Scalar = Float[Array, ""]

MOST_GENERATIONS = 20_000
IDLE_WIDTH = 1e30  # Fitness this wide stands for none.
MOST_INTENSE = 4.0  # Near a bound, a differential stops at this many standard deviations.


class Generation(NamedTuple):
    """The traits among those from whom parents are chosen."""

    mean: PerTrait  # In the user's units.
    genic: PerPair  # G_g = Σ 2pq γγᵀ
    disequilibrium: PerPair  # G − G_g


class SelectionResponse(NamedTuple):
    """The response to one generation of selection on individuals."""

    rates: Rates  # With the selection as a gradient and a narrowing.
    gradient: PerTrait  # β, on the phenotypes.
    response: PerTrait  # The change in the mean.
    disequilibrium: PerPair  # In the next generation.
    pull: PerPair  # The share of a chance deviation of the mean that is undone.
    chance: PerPair  # What turns the covariance from drift alone into that of the mean's change.
    # The covariance of chance changes in the disequilibrium.
    scatter: Float[Array, "traits traits traits traits"]
    of_migrants: PerPair  # The covariance that chance in the migrants adds to the mean.


class _ParentSelection(NamedTuple):
    """How the parents' phenotypes differ from those of their generation."""

    gradient: PerTrait
    narrowing: PerPair  # −P⁻¹ ΔP P⁻¹, or k/V_P for one trait.
    # Likewise, for the fall in the variance of their mean below that of parents picked at random.
    # A measured differential leaves only the chance in the mean of those scored (Hill 1972).
    known: PerPair


def additive_of(genic: PerPair, disequilibrium: PerPair) -> PerPair:
    """G, in which no variance is below 0."""
    total = genic + disequilibrium
    spent = diagonal(total) < 0
    return jnp.where(spent[..., None] | spent[..., None, :], 0.0, total)


@jax.custom_jvp
def _cut(kept: PerTrait) -> PerTrait:
    """The point above which this share of a standard normal lies."""
    return -special.ndtri(kept)


@_cut.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    cut = _cut(*primals)  # The derivative of `ndtri`'s own series is slow to compile.
    return cut, -tangents[0] * jnp.exp(cut**2 / 2) * np.sqrt(2 * np.pi)


def _by_truncation(breeding: Breeding, parents: Scalar, total: PerPair) -> _ParentSelection:
    """Truncation on each trait in turn. Those who are left are taken as normal."""
    kept, truncating = jnp.minimum(breeding.kept, 1 - 1e-12), abs(breeding.direction)
    cut = _cut(kept)
    intensity = jnp.exp(-(cut**2) / 2) / (jnp.sqrt(2 * jnp.pi) * kept)
    by_cut = truncating * intensity * (intensity - cut)
    moving_cut = truncating * (1 - kept) * (intensity - cut) ** 2
    moving_cut *= jnp.minimum(parents / kept.prod(), 1)
    gradient, narrowing, known = jnp.zeros_like(kept), *[jnp.zeros_like(total)] * 2
    for i, unit in enumerate(np.eye(kept.size)):
        index: Any = unit - apply(narrowing, total[i]) if i else unit
        index = index / jnp.sqrt(jnp.sum(total[i] * index))
        gradient = gradient + breeding.direction[i] * intensity[i] * index
        square = jnp.outer(index, index)
        narrowing = narrowing + by_cut[i] * square
        known = known + (by_cut[i] - moving_cut[i]) * square
    return _ParentSelection(gradient, narrowing, known)


def _by_fitness(
    before: _ParentSelection, width: PerTrait, distance: PerTrait, total: PerPair
) -> tuple[_ParentSelection, PerPair]:
    """Gaussian fitness after truncation, and the gradient's derivative in the `distance`."""
    eye, weights = np.eye(width.size), 1 / jnp.outer(width, width)
    left = eye - product(before.narrowing, total)
    slope = product(left, weights * inverse(eye + weights * product(total, left)))
    gradient = apply(slope, distance - apply(total, before.gradient))
    narrowing = product(slope, left.T)
    return jax.tree.map(jnp.add, before, _ParentSelection(gradient, narrowing, narrowing)), slope


def _by_differentials(breeding: Breeding, parents: Scalar, total: PerPair) -> _ParentSelection:
    """Selection from the measured differentials. Correlations are taken to stay as they were."""

    def over(chosen: Array) -> Any:
        return precision(total * jnp.outer(chosen, chosen))

    ratio = jnp.maximum(1 + breeding.variance_change / diagonal(total), 1e-12)
    weights, change = over(breeding.measured > 0), total * (jnp.outer(ratio, ratio) ** 0.5 - 1)
    known = over(breeding.mean != 0) * (breeding.scored > 0) * (1 - jnp.minimum(parents, 1))
    return _ParentSelection(
        apply(weights, breeding.mean), -product(weights, change, weights), known
    )


def on_hidden_scale(
    breeding: Breeding, link: Link, mean: PerTrait, total: PerPair
) -> tuple[Breeding, PerTrait]:
    """Differentials on the hidden scale, to second order, and their derivatives in its mean."""
    variance = diagonal(total)
    most = jnp.where(link.steepness * variance**0.5 > 1e-30, MOST_INTENSE * variance**0.5, np.inf)

    def convert(mean: PerTrait) -> tuple[PerTrait, PerTrait]:
        slope, bend = link.slope(mean), link.curvature(mean)
        first = jnp.clip(breeding.mean / slope, -most, most)
        change = jnp.minimum(breeding.variance_change / slope**2, most**2).clip(-variance)
        second = jnp.clip(bend * (first**2 + change) / 2, -abs(first) / 2, abs(first) / 2)
        # The parents' variance was measured where they are. A change of 0 stands for none given.
        stretch = jnp.expm1(jnp.clip(-2 * bend * first, -1, 1)) * (variance + change)
        return first - second, change + stretch * jnp.minimum(2 * abs(change) / variance, 1)

    (differential, change), (derivative, _) = jax.jvp(convert, (mean,), (jnp.ones_like(mean),))
    return breeding._replace(mean=differential, variance_change=change), derivative


def select_parents(rates: Rates, now: Generation, model: Model) -> tuple[_ParentSelection, PerPair]:
    """All kinds of selection together, and how steeply the gradient falls as the mean rises.

    Only those that the model has are compiled.
    """
    breeding, mean, additive = rates.breeding, now.mean, additive_of(now.genic, now.disequilibrium)
    assert breeding is not None and rates.optimum is not None
    total = additive + model.square(model.environmental_variance)
    total = jnp.where((np.eye(mean.size) > 0) & (total <= 0), 1.0, total)
    acting, size = model.forces.named, model.population.census(model.population.size(rates.drift))
    counted = breeding.scored > 0
    scored = jnp.where(counted, breeding.scored, 1)
    parents = jnp.where(counted, size / scored, breeding.kept.prod())
    slope = jnp.zeros_like(total)
    choice = _ParentSelection(jnp.zeros_like(mean), slope, slope)
    if "selection.kept" in acting:
        choice = _by_truncation(breeding, parents, total)
    if "selection.width" in acting:
        choice, slope = _by_fitness(choice, breeding.width, rates.optimum - mean, total)
    if "selection.mean" in acting:
        if (link := model.link) is not None:
            breeding, rising = on_hidden_scale(breeding, link, rates.expressed(mean), total)
            measured = breeding.measured > 0
            slope -= precision(total * jnp.outer(measured, measured)) * rising
        choice = jax.tree.map(jnp.add, choice, _by_differentials(breeding, parents, total))
    return jax.tree.map(lambda x: breeding.share * x, (choice, slope))


def _expressed(genic: PerPair, additive: PerPair) -> PerPair:
    """G_g⁻¹ G, which turns a gradient on the traits into the one that a locus feels."""
    linked = product(precision(genic), additive - genic)
    return np.eye(len(genic)) + linked / jnp.maximum(diagonal(linked).mean() / 3, 1)


def _with_natural_selection(
    bred: SelectionResponse, now: Generation, changing: float
) -> SelectionResponse:
    """The response once the offspring have survived by exp(−S (breeding value − optimum)² / 2)."""
    rates, eye = bred.rates, np.eye(now.mean.size)
    assert rates.stabilizing is not None and rates.optimum is not None
    lost = changing * rates.drift
    genic = now.genic * jnp.exp(-lost)
    additive = additive_of(genic, bred.disequilibrium)
    narrowing = product(rates.stabilizing, inverse(eye + product(additive, rates.stabilizing)))
    gradient = apply(narrowing, rates.optimum - now.mean - bred.response)
    expressed, pull = _expressed(genic, additive), product(additive, narrowing)
    felt = apply(expressed, gradient) * jnp.exp(-lost) / phi1(lost)
    return bred._replace(
        rates=rates._replace(
            selection=rates.selection + felt,
            narrowing=rates.narrowing + product(expressed, narrowing, expressed.T),
            stabilizing=None,
        ),
        gradient=bred.gradient + gradient,
        response=bred.response + apply(additive, gradient),
        disequilibrium=bred.disequilibrium - changing * product(pull, additive),
        pull=bred.pull + product(pull, eye - bred.pull),
        chance=product(eye - pull, bred.chance, eye - pull),
    )


def _response(rates: Rates, now: Generation, model: Model) -> SelectionResponse:
    breeding, start, eye = rates.breeding, model.start, np.eye(now.mean.size)
    assert breeding is not None and model.environmental_variance is not None
    changing = float(not (isinstance(start, Variances) and start.constant))
    additive = additive_of(now.genic, now.disequilibrium)
    choice, slope = select_parents(rates, now, model)
    gradient, narrowing, known = choice
    expressed = _expressed(now.genic, additive)
    # Drift lowers G_g through the generation, but the parents were chosen before that.
    lasting = phi1(changing * rates.drift)

    is_modelled = ((breeding.direction != 0) | (breeding.width < IDLE_WIDTH)).any()
    is_measured = (breeding.mean != 0).any()
    chance = product(eye - product(additive, known), expressed.T)
    among_parents = additive - product(additive, narrowing, additive)
    pairs = among_parents[:, None, :, None] * among_parents[:, None]
    # Without the number scored, plain drift stands for all chance, and errs on the wide side.
    is_detailed = is_modelled | (is_measured & (breeding.scored > 0))
    population, selection = model.population, rates.selection + apply(expressed, gradient) / lasting
    response, linkage = apply(additive, gradient), now.disequilibrium + among_parents - additive
    kept, by_drift = persistence(population, rates.drift), population.trait_drift(rates.drift)
    migration, of_migrants = rates.migration, 0 * additive
    if migration is not None:
        share = jnp.minimum(migration, 1 - 1e-9)
        if model.is_infinitesimal:  # A plain gradient also acts on the variance from mixing.
            selection += apply(expressed - eye, rates.selection)
            response += apply(additive, rates.selection)
            gap = gap_to_source(model, rates.source_mean, now.mean + response)
            of_migrants = by_drift * mixed_variance(0.0, Inflow.of(model).founders, gap, share)
            linkage = mixed_variance(linkage, 0.0, gap, share)
        else:
            linkage *= 1 - share
        # These rates, held for a generation, give what selection and then migration do.
        migration = -jnp.log1p(-share)
        selection *= (1 - share) / phi1(migration)
    bred = SelectionResponse(
        rates=rates._replace(
            selection=selection,
            migration=migration,
            narrowing=product(expressed, narrowing, expressed.T),
            breeding=None,
        ),
        gradient=rates.selection + gradient,
        response=response,
        disequilibrium=changing * kept * linkage,
        pull=product(additive, slope),
        chance=jnp.where(is_modelled | is_measured, chance / lasting, expressed.T),
        scatter=changing * is_detailed * kept**2 * by_drift * (pairs + pairs.mT),
        of_migrants=of_migrants,
    )
    return bred if rates.stabilizing is None else _with_natural_selection(bred, now, changing)


def breed(
    timeline: Timeline, number: Scalar, now: Generation, model: Model, *, forward_only: bool = False
) -> SelectionResponse:
    """The response in generation `number`, averaged over any change of forces within it."""
    return generation_mean(
        timeline, number, lambda rates: _response(rates, now, model), forward_only=forward_only
    )


def require_few_generations(times: Numbers) -> None:
    if times.max() > MOST_GENERATIONS:
        raise ValueError(
            f"Selection on individuals is followed a generation at a time, for at most "
            f"{MOST_GENERATIONS:,}, but the times reach {times.max():g}. Over so long, use a plain "
            "gradient as `selection`, or `stabilizing` and `optimum`."
        )
