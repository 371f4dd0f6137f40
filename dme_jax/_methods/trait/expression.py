"""From the inherited trait means, which the methods follow, to those that are expressed."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.forces import PLASTICITY
from ..._model.genetics.matrices import precision
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._numerics.compiled import tuned_jit
from ..._numerics.linear import apply
from ..interface import Trajectory, with_trait_axes
from ..locus import PerPair, PerTrait
from ..timeline import Timeline
from .bulmer import on_hidden_scale

_OVERLAPPING = "selection.overlapping"


def _within_generation(
    model: Model, times: Float[Array, " times"], means: PerTrait, additive: PerPair
) -> PerTrait:
    """How far differentials that change within a generation put the means ahead of an even pace.

    The methods spread a generation's response evenly over it. Where generations overlap, each
    year's differential acts in that year.
    """
    timeline, begun = Timeline.of(model), jnp.floor(times)
    edges = jnp.concatenate([np.zeros(1), timeline.breaks, begun.max()[None] + 1])
    edges = edges.clip(0, begun.max() + 1)
    breeding, widths = timeline((edges[1:] + edges[:-1]) / 2).breeding, jnp.diff(edges)
    assert breeding is not None
    phenotypic = additive + model.square(model.environmental_variance)

    def differentials(mean: PerTrait, variance: PerPair) -> Float[Array, "stretches traits"]:
        if (link := model.link) is None:
            return breeding.mean
        return jax.vmap(lambda one: on_hidden_scale(one, link, mean, variance)[0].mean)(breeding)

    each = jax.vmap(differentials)(means, phenotypic)

    def total(until: Array) -> PerTrait:
        return apply(each.mT, (until[:, None] - edges[:-1]).clip(0, widths) * breeding.share)

    ahead = total(times) - total(begun)
    ahead -= (times - begun)[:, None] * (total(begun + 1) - total(begun))
    measured = (breeding.measured > 0).any(axis=0)
    return apply(additive, apply(precision(phenotypic * jnp.outer(measured, measured)), ahead))


@tuned_jit
def _expressed_means(model: Model, times: Float[Array, " times"], path: Trajectory) -> Array:
    (means, additive), named = with_trait_axes(path), model.forces.named
    if PLASTICITY in named:
        means += Timeline.of(model).on_traits(PLASTICITY, times)
    if _OVERLAPPING in named:
        means += _within_generation(model, times, means, additive)
    return means.reshape(path.trait_mean.shape)


def expressed(model: Model, times: Numbers, path: Trajectory) -> Trajectory:
    """The trajectory of an `explicit` model, with the trait means as they are expressed."""
    if model.forces.named.keys().isdisjoint((PLASTICITY, _OVERLAPPING)):
        return path
    return path._replace(trait_mean=_expressed_means(model, times, path))


def as_measured(model: Model, times: Numbers, path: Trajectory) -> Trajectory:
    """The `expressed` trajectory, on the model's `scale`."""
    path, link = expressed(model, times, path), model.link
    if link is None:
        return path
    means, variances = with_trait_axes(path)
    return path.with_traits(link.measured(means), link.measured_variance(means, variances))
