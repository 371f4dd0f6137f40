"""Starting distributions of Wright's form, as the forces θ on each class of loci."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.model import Model
from .._model.starts import Averages, Equilibrium, Stationary
from .._numerics.linear import newton
from .._numerics.sizes import first_size
from .interface import Status, flag, worst
from .locus import CONJUGATE, MUTATIONS, Rates
from .survey import beta_shapes, survey_start
from .timeline import Timeline
from .wright_density import Rule, masses, wright_rule

_NODES = (256, 512, 2048, 8192)
_TRACED_NODES = 1024
_FLOOR = 1e-12


def _nodes_needed(xp: Any, steepness: Any, degree: int) -> Any:
    """Enough nodes to integrate a polynomial against the density to about 1e-9.

    `steepness` bounds the curvature of the log density in logit(p).
    """
    return 2 * degree + 100 + 55 * xp.sqrt(steepness)


def plan_start(model: Model, degree: int) -> int:
    """The nodes with which `stationary_masses` integrates polynomials up to `degree`."""
    start = survey_start(model)
    if start is None:
        return first_size((_TRACED_NODES, *_NODES[2:]), 4 * degree)
    steepness = (2 * start.mutation + start.quadratic / 2) / start.drift
    return first_size(_NODES, _nodes_needed(np, abs(steepness), degree))


def more_start_nodes(nodes: int) -> int:
    return first_size(_NODES, nodes + 1)


def beta_theta(model: Model, frequency: Any, heterozygosity: Any) -> Float[Array, "classes forces"]:
    """θ for the Beta density with these averages."""
    shapes = jnp.stack(jnp.broadcast_arrays(*beta_shapes(frequency, heterozygosity)), axis=-1)
    shapes = jnp.broadcast_to(shapes, (model.loci.counts.size, 2))
    return jnp.pad(shapes / 2, ((0, 0), (2, len(model.selected))))


def equilibrium_rates(model: Model, start: Stationary) -> Rates:
    """The forces before time 0."""
    # A force that the start has on a function of its own changes places with its namesake.
    swapped = model.namesakes | {later: own for own, later in model.namesakes.items()}
    selected = [swapped.get(name, name) for name in model.selected]
    return Timeline(start.forces, selected, model.trait_names, model.population, link=model.link)(
        0.0
    )


def stationary_theta(
    model: Model, fixed_length: bool = False
) -> tuple[Float[Array, "classes forces"], Int[Array, ""]]:
    """θ for each class at an `Equilibrium` or `Averages` start, and whether it was found.

    `fixed_length` is as for `newton`.
    """
    start, loci = model.start, model.loci
    if isinstance(start, Averages):
        return beta_theta(model, start.frequency, start.heterozygosity), jnp.asarray(0)
    assert isinstance(start, Equilibrium)
    rates = equilibrium_rates(model, start)
    given, count = model.initial_trait_mean, len(model.trait_names)
    is_known = len(given) == count if isinstance(given, dict) else given is not None
    if rates.stabilizing is None or is_known:
        return rates.felt(loci, model.initial_means()).vector / rates.drift, jnp.asarray(0)

    # The pull sets the trait mean, and the trait mean sets the pull.
    rule, selected = wright_rule(512, _FLOOR), list(model.selected.values())
    unit = rates.drift / jnp.maximum(abs(loci.by_trait).max(axis=0), 1e-100)

    def theta_under(scaled_pull: Array) -> Array:
        pulled = rates._replace(selection=rates.selection + scaled_pull * unit)
        return pulled.felt(loci).vector / rates.drift

    def imbalance(scaled_pull: Array) -> Array:
        contrast = masses(rule, selected, theta_under(scaled_pull)) @ (rule.p - rule.q)
        gradient = rates.gradient(model.initial_means(loci.trait_sum(contrast)))
        return scaled_pull - (gradient - rates.selection) / unit

    scaled_pull, found = newton(imbalance, jnp.zeros(count), fixed_length=fixed_length)
    return theta_under(scaled_pull), flag(~found, Status.START_UNMATCHED)


def start_rule(nodes: int) -> Rule:
    """The frequencies at which `stationary_masses` places the start."""
    return wright_rule(nodes, _FLOOR)


def stationary_masses(
    model: Model, nodes: int, degree: int, fixed_length: bool = False
) -> tuple[Float[Array, "classes nodes"], Int[Array, ""]]:
    """The starting distribution of each class, on the nodes of `start_rule`."""
    theta, status = stationary_theta(model, fixed_length)
    steepness = jnp.max(
        2 * theta[:, MUTATIONS].max(axis=-1) + abs(theta[:, CONJUGATE.index("overdominance")]) / 2
    )
    narrow = _nodes_needed(jnp, steepness, degree) > nodes
    weights = masses(start_rule(nodes), list(model.selected.values()), theta)
    return weights, worst(status, flag(narrow, Status.START_UNRESOLVED))
