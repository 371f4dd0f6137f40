"""The forward algorithm of one line in JAX, and the backward one for lines that share a start."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.model import Model
from ..._model.starts import NewMutation
from ..._model.unknowns.parameters import is_valid
from .classes import LocusClasses
from .emission import LOG_ZERO, Samples, safe_log
from .forces import StepForces, integrate_forces
from .source import SampledSource
from .states import StateSpace
from .status import CountsStatus, worst_failure
from .time_grid import MOST_CHANGE, MOST_DRIFT, TimeGrid, is_blurred
from .transition import AnyArray, Expansion, Frequencies

Masses = Float[AnyArray, "classes sites states"]  # The probability of each hidden state.
_MOST_TRANSITION_ERROR = 0.02
_MOST_INTERPOLATION_ERROR = 0.02  # In the log-likelihood of each locus.


class Layout(NamedTuple):
    """The data and the grids: all that the forward algorithm needs besides the model."""

    samples: Samples
    classes: LocusClasses
    time_grid: TimeGrid
    states: StateSpace
    source: SampledSource | None = None

    def by_source(self, xp: Any, values: Any) -> Float[AnyArray, "sources columns"]:
        """As in `LocusClasses`."""
        return self.classes.by_source(xp, values, self.samples.totals.shape[1])

    def source_shares(self, xp: Any, logs: Any = 0.0) -> Float[AnyArray, "sources columns"]:
        """`SampledSource.shares`, or ones if the source's frequency is known."""
        zeros = np.zeros((self.classes.sources, self.samples.totals.shape[1]))
        return zeros + 1 if self.source is None else self.source.shares(xp, zeros + logs)


def condition(
    xp: Any, masses: Float[AnyArray, "*loci states"], log_emissions: Float[AnyArray, "*loci states"]
) -> tuple[Float[AnyArray, "*loci states"], Float[AnyArray, "*loci"]]:
    """Bayes' rule: the states' probabilities given a sample, and the sample's log probability."""
    stop_gradient = jax.lax.stop_gradient if xp is jnp else np.asarray
    joint = xp.where(masses > 0, xp.log(xp.maximum(masses, 1e-300)) + log_emissions, LOG_ZERO)
    shift = stop_gradient(joint.max(axis=-1, keepdims=True))
    masses = masses * xp.exp(xp.minimum(log_emissions - shift, 690))
    total = xp.maximum(masses.sum(axis=-1, keepdims=True), 1e-300)
    return masses / total, (xp.log(total) + shift)[..., 0]


def sample_moments(xp: Any, states: StateSpace, masses: AnyArray, p: AnyArray) -> list[AnyArray]:
    """E[p] and E[p²] for each class and site, given that any new mutation is not lost."""
    sums = (masses * ~states.lost) @ xp.stack([xp.ones_like(p), p, p**2], axis=-1)
    return [sums[..., i] / xp.maximum(sums[..., 0], 1e-100) for i in (1, 2)]


def status_of(
    xp: Any,
    model: Model,
    layout: Layout,
    forces: StepForces,
    logs: Float[AnyArray, "classes sites"],
    error: Any,
    is_narrow: Any,
) -> Int[AnyArray, ""]:
    """That of a valid model's pass, from its log-likelihoods and its transitions' worst error."""
    samples, classes, time_grid, states, _ = layout
    is_impossible, logs = (logs < LOG_ZERO / 10).any(), logs - logs[:, -1:]
    too_long = (forces.strength > MOST_CHANGE) | (forces.drift > MOST_DRIFT)
    blurs = is_blurred(xp, forces.drift, time_grid, samples, states.nodes, states.has_new_mutation)
    is_early = isinstance(model.start, NewMutation) and model.start.at < time_grid.times[0]
    unresolved = {
        CountsStatus.COARSE_TIME_GRID: too_long & (time_grid.lengths >= 2),
        CountsStatus.EARLY_MUTATION: is_early,
        CountsStatus.COARSE_FREQUENCY_GRID: blurs | (error > _MOST_TRANSITION_ERROR),
        CountsStatus.NARROW_START: is_narrow,
    }
    coefficients = (classes.last_coefficient[:, None] * logs).reshape(
        classes.sources, -1, logs.shape[1]
    )
    interpolation_error = abs(coefficients.sum(axis=1)).sum(axis=1).mean() / samples.totals.shape[1]
    failures = {
        CountsStatus.TOO_FEW_EFFECTS: interpolation_error > _MOST_INTERPOLATION_ERROR,
        # Counts may only seem impossible because a grid is too coarse.
        CountsStatus.IMPOSSIBLE_COUNTS: is_impossible & (worst_failure(xp, unresolved) == 0),
        CountsStatus.OUT_OF_RANGE: xp.isnan(forces.strength + forces.drift),
    }
    return worst_failure(xp, unresolved | failures)


def _first_expansion(layout: Layout, is_first_order: bool) -> Expansion | None:
    size = len(layout.classes.columns) * layout.states.size
    return Expansion.empty(size, layout.states.nodes) if is_first_order else None


def forward(
    model: Model, layout: Layout, is_first_order: bool
) -> tuple[Float[Array, "classes sites"], Float[Array, "steps 2 columns"], Int[Array, ""]]:
    """The log-likelihoods, the predicted E[p] and E[p²] at each sample, and a status.

    They are those of the line alone, which counts any sample of its founders itself. It is quicker
    if it `is_first_order`, and will be differentiated only once.
    """
    samples, classes, time_grid, states, _ = layout
    samples, shares = dataclasses.replace(samples, is_copy=None), layout.source_shares(jnp)
    samples, forces = jax.tree.map(jnp.asarray, samples), integrate_forces(jnp, model, time_grid)
    frequencies, masses, is_narrow = states.initial_distribution(jnp, model)
    count, functions = samples.totals.shape[1], list(model.selected.values())
    no_gain, no_moments = jnp.zeros(classes.columns.shape), jnp.zeros((2, count))
    no_error = jnp.zeros(())

    def step(carry: tuple, inputs: tuple) -> tuple:
        (frequencies, masses, total, expansion), (own, row, length) = carry, inputs
        frequencies = states.advance(jnp, frequencies, own, functions)
        masses = states.apply_birth(masses, own.birth)
        expansion = states.renew(expansion, frequencies, own.drift, length)

        def skip() -> tuple:
            return frequencies, masses, no_gain, no_moments, no_error

        def drift() -> tuple:
            matrix, error = states.transition_matrix(jnp, frequencies, own.drift, length, expansion)
            nodes = states.grid_frequencies(jnp, len(masses))
            return nodes, masses @ matrix, no_gain, no_moments, error

        def observe() -> tuple:
            moments = sample_moments(jnp, states, masses, frequencies.p)
            moments = jnp.stack([(shares * layout.by_source(jnp, x)).sum(axis=0) for x in moments])
            log_emissions = samples.log_emissions(jnp, row, classes.columns, frequencies)
            return frequencies, *condition(jnp, masses, log_emissions), moments, no_error

        branch = (length > 0) + 2 * (row >= 0)
        *after, gain, moments, error = jax.lax.switch(branch, (skip, drift, observe))
        return (*after, total + gain, expansion), (moments, error)

    masses = jnp.broadcast_to(masses[:, None], (*classes.columns.shape, states.size))
    first = frequencies, masses, no_gain, _first_expansion(layout, is_first_order)
    (_, masses, logs, _), (moments, errors) = jax.lax.scan(
        step, first, (forces, time_grid.rows, time_grid.lengths)
    )
    if states.has_new_mutation:
        logs += condition(jnp, masses, np.where(states.lost | states.unborn, LOG_ZERO, 0.0))[1]
    status = status_of(jnp, model, layout, forces, logs, errors.max(), is_narrow)
    status = jnp.where(is_valid(model), status, int(CountsStatus.OUT_OF_RANGE))
    # The empty column holds the probability that a new mutation survives.
    return logs - logs[:, -1:], moments, status


def backward(
    model: Model, layout: Layout, is_first_order: bool
) -> tuple[Float[AnyArray, "classes states"], Masses]:
    """The first states' probabilities, and the log-likelihood from each, with no new mutation."""
    samples, classes, time_grid, states, _ = layout
    samples, forces = jax.tree.map(jnp.asarray, samples), integrate_forces(jnp, model, time_grid)
    first, initial, _ = states.initial_distribution(jnp, model)
    nodes, functions = states.grid_frequencies(jnp, len(initial)), list(model.selected.values())
    no_gain = jnp.zeros(classes.columns.shape)

    def advance(frequencies: Frequencies, inputs: tuple) -> tuple:
        own, length = inputs
        moved = states.advance(jnp, frequencies, own, functions)
        return jax.tree.map(lambda a, b: jnp.where(length > 0, a, b), nodes, moved), moved

    def step(carry: tuple, inputs: tuple) -> tuple:
        (message, total, expansion), (frequencies, amount, row, length) = carry, inputs
        expansion = states.renew(expansion, frequencies, amount, length)

        def drift() -> tuple:
            matrix, _ = states.transition_matrix(jnp, frequencies, amount, length, expansion)
            return message @ matrix.mT, no_gain

        def observe() -> tuple:
            log_emissions = samples.log_emissions(jnp, row, classes.columns, frequencies)
            return condition(jnp, message, log_emissions)

        branch = (length > 0) + 2 * (row >= 0)
        earlier, gain = jax.lax.switch(branch, (lambda: (message, no_gain), drift, observe))
        return (earlier, total + gain, expansion), None

    _, moved = jax.lax.scan(advance, first, (forces, time_grid.lengths))
    inputs = moved, forces.drift, time_grid.rows, time_grid.lengths
    last = (
        jnp.ones((*no_gain.shape, states.size)),
        no_gain,
        _first_expansion(layout, is_first_order),
    )
    (message, total, _), _ = jax.lax.scan(step, last, inputs, reverse=True)
    return initial, safe_log(jnp, message) + total[..., None]
