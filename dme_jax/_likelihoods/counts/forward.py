"""The forward algorithm, compiled, with its derivatives in the parameters."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.model import Model
from ..._model.starts import NewMutation
from ..._model.unknowns.parameters import is_valid
from ..._model.unknowns.template import fill
from ..._numerics.compiled import tuned_jit
from .classes import LocusClasses
from .emission import LOG_ZERO, Samples
from .forces import integrate_forces
from .states import StateSpace
from .status import CountsStatus, worst_failure
from .time_grid import MOST_CHANGE, MOST_DRIFT, TimeGrid, is_blurred
from .transition import AnyArray

Masses = Float[AnyArray, "classes sites states"]  # The probability of each hidden state.
_MOST_TRANSITION_ERROR = 0.02
_MOST_INTERPOLATION_ERROR = 0.02  # In the log-likelihood of each locus.


class Layout(NamedTuple):
    """The data and the grids: all that the forward algorithm needs besides the model."""

    samples: Samples
    classes: LocusClasses
    time_grid: TimeGrid
    states: StateSpace


class Evaluation(NamedTuple):
    """The log-likelihood of each column of the samples, with its gradient."""

    log_likelihoods: Float[Any, " columns"]
    gradients: Float[Any, "columns parameters"]
    information: Float[Any, "parameters parameters"]  # Of all the columns, and approximate.
    status: Int[Any, ""]


def condition(
    xp: Any, masses: Masses, log_emissions: Masses
) -> tuple[Masses, Float[AnyArray, "classes sites"]]:
    """Bayes' rule: the states' probabilities given a sample, and the sample's log probability."""
    stop_gradient = jax.lax.stop_gradient if xp is jnp else np.asarray
    joint = xp.where(masses > 0, xp.log(xp.maximum(masses, 1e-300)) + log_emissions, LOG_ZERO)
    shift = stop_gradient(joint.max(axis=-1, keepdims=True))
    masses = masses * xp.exp(xp.minimum(log_emissions - shift, 690))
    total = xp.maximum(masses.sum(axis=-1, keepdims=True), 1e-300)
    return masses / total, (xp.log(total) + shift)[..., 0]


def _forward(model: Model, layout: Layout) -> tuple[tuple[Array, Array], Array]:
    """Each column's log-likelihood, the predicted E[p] and E[p²] at each sample, and a status."""
    samples, classes, time_grid, states = layout
    samples, forces = jax.tree.map(jnp.asarray, samples), integrate_forces(jnp, model, time_grid)
    frequencies, masses, is_narrow = states.initial_distribution(jnp, model)
    count, functions = samples.totals.shape[1], list(model.selected.values())
    no_gain, no_moments = jnp.zeros(classes.columns.shape), jnp.zeros((2, count))
    no_error = jnp.zeros(())

    def step(carry: tuple, inputs: tuple) -> tuple:
        (frequencies, masses, total), (own, row, length) = carry, inputs
        frequencies = states.advance(jnp, frequencies, own, functions)
        masses = states.apply_birth(masses, own.birth)

        def skip() -> tuple:
            return frequencies, masses, no_gain, no_moments, no_error

        def drift() -> tuple:
            matrix, error = states.transition_matrix(jnp, frequencies, own.drift, length)
            nodes = states.grid_frequencies(jnp, len(masses))
            return nodes, masses @ matrix, no_gain, no_moments, error

        def observe() -> tuple:
            p = frequencies.p
            sums = (masses * ~states.lost) @ jnp.stack([jnp.ones_like(p), p, p**2], axis=-1)
            moments = [sums[..., i] / jnp.maximum(sums[..., 0], 1e-100) for i in (1, 2)]
            moments = jnp.stack([classes.by_column(jnp, x, count) for x in moments])
            log_emissions = samples.log_emissions(jnp, row, classes.columns, frequencies)
            return frequencies, *condition(jnp, masses, log_emissions), moments, no_error

        branch = (length > 0) + 2 * (row >= 0)
        *after, gain, moments, error = jax.lax.switch(branch, (skip, drift, observe))
        return (*after, total + gain), (moments, error)

    masses = jnp.broadcast_to(masses[:, None], (*classes.columns.shape, states.size))
    (_, masses, logs), (moments, errors) = jax.lax.scan(
        step, (frequencies, masses, no_gain), (forces, time_grid.rows, time_grid.lengths)
    )
    is_early = False
    if isinstance(model.start, NewMutation):
        logs += condition(jnp, masses, np.where(states.lost | states.unborn, LOG_ZERO, 0.0))[1]
        is_early = model.start.at < time_grid.times[0]
    is_impossible = (logs < LOG_ZERO / 10).any()
    logs -= logs[:, -1:]  # The empty column holds the probability that a new mutation survives.

    too_long = (forces.strength > MOST_CHANGE) | (forces.drift > MOST_DRIFT)
    blurs = is_blurred(jnp, forces.drift, time_grid, samples, states.nodes, states.has_new_mutation)
    unresolved = {
        CountsStatus.COARSE_TIME_GRID: too_long & (time_grid.lengths >= 2),
        CountsStatus.EARLY_MUTATION: is_early,
        CountsStatus.COARSE_FREQUENCY_GRID: blurs | (errors.max() > _MOST_TRANSITION_ERROR),
        CountsStatus.NARROW_START: is_narrow,
    }
    interpolation_error = abs(classes.last_coefficient @ logs).sum()
    status = worst_failure(
        {
            **unresolved,
            CountsStatus.TOO_FEW_EFFECTS: interpolation_error > _MOST_INTERPOLATION_ERROR * count,
            # Counts may only seem impossible because a grid is too coarse.
            CountsStatus.IMPOSSIBLE_COUNTS: is_impossible & (worst_failure(unresolved) == 0),
            CountsStatus.OUT_OF_RANGE: ~is_valid(model) | jnp.isnan(forces.strength + forces.drift),
        }
    )
    return (classes.by_column(jnp, logs, count), moments), status


def _information(moments: Array, jacobian: Array, layout: Layout) -> Array:
    """An approximate Fisher information, from the Jacobian of each sample's predicted moments."""
    rows = layout.time_grid.rows
    copies = jnp.where(rows[:, None] >= 0, jnp.asarray(layout.samples.copies)[rows], 0)
    mean, d_mean = moments[:, 0].clip(1e-12, 1 - 1e-12), jacobian[:, 0]
    variance = (moments[:, 1] - mean**2).clip(0)
    d_variance = jacobian[:, 1] - 2 * mean[..., None] * d_mean
    pq = mean * (1 - mean)
    precision = copies / jnp.maximum(pq + (copies - 1) * variance, 1e-3 * pq)
    shared = jnp.maximum(copies - 1, 0) / jnp.maximum(copies, 1)
    second = (shared * precision) ** 2 / (2 + 6 / jnp.maximum(precision * pq**2, 1e-30))
    pairs = ((precision, d_mean), (second, d_variance))
    return sum(jnp.einsum("sc,sci,scj->ij", weight, d, d) for weight, d in pairs)  # pyright: ignore[reportReturnType]


@tuned_jit
def log_likelihoods(template: Model, values: Array, layout: Layout) -> tuple[Array, Array]:
    """The log-likelihood of each column of the samples, and a status."""
    (logs, _), status = _forward(fill(template, values), layout)
    return logs, status


@functools.partial(tuned_jit, heavy=True)
def evaluate(template: Model, values: Array, layout: Layout) -> Evaluation:
    """The forward algorithm, differentiated in forward mode."""

    def at(values: Array) -> tuple:
        found, status = _forward(fill(template, values), layout)
        return found, (found, status)

    (gradients, jacobian), ((logs, moments), status) = jax.jacfwd(at, has_aux=True)(values)
    return Evaluation(logs, gradients, _information(moments, jacobian, layout), status)
