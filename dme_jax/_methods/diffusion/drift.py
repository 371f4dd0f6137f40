"""The covariance that drift causes between one population's values at different times.

For one locus and s ≤ t, Cov(f(s), g(t)) = w(s) · [(f − ⟨f⟩) ⊙ P(s→t) g], with the weights and the
propagator of the exact diffusion. Loci add.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..._model.loci import Loci
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._model.starts import Equilibrium
from ..._numerics.collocation import grid as grid_of
from ..._numerics.collocation import propagator
from ..._numerics.sizes import rung
from ..interface import Plan, Trajectory, summarise, trait_offset, worst
from ..stationary import resting_rates
from ..survey import survey
from ..timeline import Timeline
from . import generator as collocation
from .method import SQUARINGS, Diffusion
from .stretches import Stretches, cut

Covariance = Float[Array, "times quantities times quantities"]

# A fit needs about 1e-6 of the diffusion, not 1e-8.
_SLACK = 1.2


def subdivisions(times: int) -> int:
    """The even cells that, with the times' own, are short enough to hold smooth forces constant."""
    return max(48 - times, 16)


def plan_drift(method: Diffusion, model: Model, times: Numbers) -> Plan:
    """The sizes for `drift_covariance`. `Diffusion.refine` enlarges them."""
    plan, forces = method.plan(model, times), survey(model, times)
    squarings = plan.squarings or SQUARINGS[3]
    if not plan.squarings and forces is not None:
        pace = np.max(forces.drift + forces.directional + forces.curving + 2 * forces.mutation)
        reach = pace * np.sum(forces.duration) / subdivisions(times.size)
        squarings = rung(SQUARINGS, collocation.squarings_needed(np, plan.nodes, reach))
    return Plan(plan.nodes, plan.start_nodes, squarings=squarings)


def is_piecewise(model: Model) -> bool:
    """Whether the means that come with `drift_covariance` are exact."""
    return model.forces.is_stepwise and not model.is_stabilizing


def _functions(loci: Loci, names: Sequence[str], nodes: int) -> Float[Array, "classes names nodes"]:
    """What a locus of each class adds to each quantity, up to a constant."""
    contrast, heterozygosity = collocation.readout(nodes).T
    share = jnp.ones_like(loci.effects) / jnp.sum(loci.counts)
    known = {
        "trait_mean": (loci.effects, contrast),
        "genetic_variance": (loci.effects**2, heterozygosity),
        "frequency": (share / 2, contrast),
        "heterozygosity": (share, heterozygosity),
    }
    return jnp.stack([jnp.outer(*known[name]) for name in names], axis=1)


def _relaxed(x: Array) -> Array:
    """(1 − e⁻ˣ) / x, the mean of a decay over a cell in which it runs x e-folds."""
    safe = jnp.where(x > 1e-6, x, 1.0)
    return jnp.where(x > 1e-6, -jnp.expm1(-safe) / safe, 1 - x / 2)


class _Record(NamedTuple):
    """What is known at the end of each cell."""

    moments: Float[Array, "cells classes 2"]
    pull: Float[Array, " cells"]
    # The mean, at this cell's end, of each quantity under each earlier cell's rows of weights.
    lagged: Float[Array, "cells cells rows quantities"]


def _propagator(
    strengths: Float[Array, "classes forces+1"],
    duration: Array,
    velocities: Array,
    squarings: int,
    varying: tuple[int, ...] | None,
) -> Float[Array, "classes nodes nodes"]:
    """exp(Gt) − I, for each class's forces followed by the drift."""

    def generator(strengths: Array) -> Array:
        return collocation.backward(strengths[:, :-1] @ velocities, strengths[:, -1])

    if varying is None:
        return propagator(generator(strengths) * duration, squarings)
    # However many parameters there are, they act on a cell through a few strengths and its length.
    here, length = jax.lax.stop_gradient((strengths, duration))
    change, slope = jax.linearize(lambda x: propagator(generator(x) * length, squarings), here)
    total = change + (generator(here) + generator(here) @ change) * (duration - length)
    for i in varying:
        along = slope(jnp.zeros_like(here).at[:, i].set(1.0))
        total += along * (strengths - here)[:, i, None, None]
    return total


def _carry_rows(
    model: Model,
    cells: Stretches,
    start: Array,
    functions: Array,
    plan: Plan,
    offset: Array,
    varying: Any,
) -> _Record:
    """Propagate the weights, and add rows for each quantity at the end of each cell.

    Under stabilising selection, one more row gives the response to a brief push on the trait.
    """
    loci, grid = model.loci, grid_of(plan.nodes)
    velocities, count = collocation.velocities(model, plan.nodes), cells.ends.size
    width = functions.shape[1] + model.is_stabilizing

    def cross(state: tuple, i: Array) -> tuple[tuple, _Record]:
        w, rows, change = state
        rates, duration = jax.tree.map(lambda x: x[i], (cells.rates, cells.duration))
        pull = jnp.zeros(())
        if rates.stabilizing is not None:
            now = summarise(
                model,
                w @ collocation.readout(plan.nodes)[:, 0],
                w @ collocation.readout(plan.nodes)[:, 1],
                jnp.asarray(0),
            )
            gradient = rates.gradient(now.trait_mean + offset)
            fading = _relaxed(rates.stabilizing * now.genetic_variance * duration)
            pull = gradient * fading - rates.selection

        def exponential() -> Array:
            force = rates._replace(selection=rates.selection + pull).felt(loci).vector
            strengths = jnp.pad(force, ((0, 0), (0, 1))).at[:, -1].set(rates.drift)
            return _propagator(strengths, duration, velocities, plan.squarings, varying)

        change = jax.lax.cond(eqxi.unvmap_any(cells.fresh[i]), exponential, lambda: change)
        w = w + jnp.sum(w[:, :, None] * change, axis=1)
        new = w[:, None] * (functions - jnp.sum(w[:, None] * functions, axis=-1, keepdims=True))
        if model.is_stabilizing:
            push = (w * velocities[0] * loci.effects[:, None]) @ grid.first
            new = jnp.concatenate([new, push[:, None]], axis=1)
        rows = rows + rows @ change
        rows = jax.lax.dynamic_update_slice_in_dim(rows, new, i * width, axis=1)
        lagged = jnp.einsum("krn,kfn->rf", rows, functions * loci.counts[:, None, None])
        return (w, rows, change), _Record(
            w @ collocation.readout(plan.nodes), pull, lagged.reshape(count, width, -1)
        )

    classes, nodes = start.shape
    state = (start, jnp.zeros((classes, count * width, nodes)), jnp.zeros((classes, nodes, nodes)))
    return jax.lax.scan(cross, state, jnp.arange(count))[1]


def symmetrised(lagged: Float[Array, "later earlier f g"]) -> Covariance:
    """The whole covariance, from Cov(f at an earlier cell, g at a later one or the same)."""
    count = lagged.shape[0]
    upper = lagged.transpose(1, 2, 0, 3) * (np.tri(count).T - np.eye(count) / 2)[:, None, :, None]
    return upper + upper.transpose(2, 3, 0, 1)


def _pulled_back(
    model: Model, cells: Stretches, free: Covariance, response: Array, variance: Array
) -> Covariance:
    """The covariance when each population is pushed back towards the optimum.

    `free` is that without feedback, with the trait first among the quantities. Within a cell the
    trait's deviation is an Ornstein–Uhlenbeck process, which fixes the cell's push as a linear
    function of what came before, and of a little new noise. That holds for cells of any length.
    """
    count, size = free.shape[0], free.shape[0] * free.shape[1]
    kernel = response / jnp.maximum(variance, 1e-300)[None, :, None]  # Per unit of trait pushed.
    average = (variance + jnp.concatenate([variance[:1], variance[:-1]])) / 2
    strength = 0.0 if cells.rates.stabilizing is None else cells.rates.stabilizing
    x = strength * average * cells.duration
    on_previous, on_unpushed = jnp.exp(-x) - _relaxed(x), _relaxed(x) - 1
    if isinstance(model.start, Equilibrium) and model.start.forces.is_stabilizing:
        before = resting_rates(model, model.start)
        assert before.stabilizing is not None
        narrowing = 1 + before.stabilizing * free[0, 0, 0, 0] / before.drift
        on_unpushed = on_unpushed.at[0].set(narrowing**-0.5 - 1)
    noise = 2 * average * cells.rates.drift * cells.duration * (_relaxed(2 * x) - _relaxed(x) ** 2)

    previous, identity = on_previous[:, None] * jnp.eye(count, k=-1), jnp.eye(count)
    system = (
        identity - previous @ kernel[..., 0] - on_unpushed[:, None] * jnp.tril(kernel[..., 0], -1)
    )
    from_noise = kernel.transpose(0, 2, 1).reshape(size, count) @ solve_triangular(
        system, identity, lower=True
    )
    from_trait = from_noise @ (previous + jnp.diag(on_unpushed))
    mixing = jnp.eye(size).at[:, :: free.shape[1]].add(from_trait)
    total = mixing @ free.reshape(size, size) @ mixing.T + (from_noise * noise) @ from_noise.T
    return total.reshape(free.shape)


def drift_covariance(
    model: Model,
    times: Float[Array, " times"],
    names: Sequence[str],
    plan: Plan,
    varying: tuple[int, ...] | None = None,
) -> tuple[Covariance, Trajectory]:
    """The covariance of the named quantities in one population, and their means.

    The means are exact only if `is_piecewise(model)`. Their status covers both.

    `varying` promises that only first derivatives are wanted, and only of these forces, by their
    position in `Rates.alpha` or −1 for the population size. That makes many derivatives cheap.
    """
    cells = cut(Timeline.of(model), times, 0 if is_piecewise(model) else subdivisions(times.size))
    start, start_status = collocation.initial_weights(model, plan)
    offset = trait_offset(model, start @ collocation.readout(plan.nodes)[:, 0])
    carried = list(dict.fromkeys(["trait_mean", *names] if model.is_stabilizing else names))
    record = _carry_rows(
        model, cells, start, _functions(model.loci, carried, plan.nodes), plan, offset, varying
    )

    force = cells.rates._replace(selection=cells.rates.selection + record.pull).felt(model.loci)
    velocities = collocation.velocities(model, plan.nodes)
    status = worst(
        start_status,
        collocation.unresolved(velocities, cells.duration, cells.rates.drift, force, _SLACK),
        collocation.too_long(cells.duration, cells.rates.drift, force, plan),
    )
    means = summarise(model, record.moments[..., 0], record.moments[..., 1], status).shifted(offset)
    covariance = symmetrised(record.lagged[:, :, : len(carried)])
    if model.is_stabilizing:
        response = record.lagged[:, :, -1]
        covariance = _pulled_back(model, cells, covariance, response, means.genetic_variance)
    wanted = np.array([carried.index(name) for name in names])
    covariance = covariance[cells.outputs][:, wanted][:, :, cells.outputs][..., wanted]
    return covariance, jax.tree.map(lambda x: x[cells.outputs] if x.ndim else x, means)
