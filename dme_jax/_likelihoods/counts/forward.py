"""The chain's likelihood and its derivatives, as one compiled pass forwards through a route."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.model import Model
from ..._model.starts import NewMutation
from ..._model.unknowns.parameters import is_valid
from ..._model.unknowns.template import fill
from ..._numerics.compiled import compiled
from .kernel import Either, Places
from .lanes import Lanes
from .legs import legs_of
from .route import TOLERATED, Route, is_blurred
from .samples import NEVER, Samples
from .slots import Slots
from .status import CountsStatus, worst_failure

Masses = Float[Either, "lanes sites slots"]
_MISFIT = 0.02
_LADDER_ERROR = 0.02  # For each locus.


class Passage(NamedTuple):
    """All that a pass needs besides the model."""

    samples: Samples
    lanes: Lanes
    route: Route
    slots: Slots


def weighed(xp: Any, masses: Masses, logs: Masses) -> tuple[Masses, Float[Either, "lanes sites"]]:
    """The masses given a sample with these log chances, and the log of its own chance."""
    held = jax.lax.stop_gradient if xp is jnp else np.asarray
    joint = xp.where(masses > 0, xp.log(xp.maximum(masses, 1e-300)) + logs, NEVER)
    shift = held(joint.max(axis=-1, keepdims=True))
    masses = masses * xp.exp(xp.minimum(logs - shift, 690))
    total = xp.maximum(masses.sum(axis=-1, keepdims=True), 1e-300)
    return masses / total, (xp.log(total) + shift)[..., 0]


def _pass(model: Model, course: Passage) -> tuple[tuple[Array, Array], Array]:
    """Each column's log-likelihood, the mean and mean square of p before each step, a status."""
    samples, lanes, route, slots = course
    samples, legs = jax.tree.map(jnp.asarray, samples), legs_of(jnp, model, route)
    places, masses, narrow = slots.start(jnp, model)
    count, functions = samples.totals.shape[1], list(model.selected.values())
    nothing = jnp.zeros(lanes.columns.shape), jnp.zeros((2, count)), jnp.zeros(())

    def step(state: tuple, given: tuple) -> tuple:
        (places, masses, total), (leg, row, length) = state, given
        places, masses = (
            slots.moved(jnp, places, leg, functions),
            slots.after_births(masses, leg.born),
        )

        def kicked() -> tuple:
            chances, misfit = slots.kick(jnp, places, leg.drift, length)
            return slots.on_grid(jnp, len(masses)), masses @ chances, *nothing[:2], misfit

        def sampled() -> tuple:
            present = masses * ~slots.lost
            powers = jnp.stack([jnp.ones_like(places.p), places.p, places.p**2], axis=-1)
            sums = present @ powers
            moments = [sums[..., i] / jnp.maximum(sums[..., 0], 1e-100) for i in (1, 2)]
            moments = jnp.stack([lanes.gathered(jnp, x, count) for x in moments])
            logs = samples.log_chances(jnp, row, lanes.columns, places)
            return places, *weighed(jnp, masses, logs), moments, nothing[2]

        branches = (lambda: (places, masses, *nothing), kicked, sampled)
        *after, gain, moments, misfit = jax.lax.switch((length > 0) + 2 * (row >= 0), branches)
        return (*after, total + gain), (moments, misfit)

    masses = jnp.broadcast_to(masses[:, None], (*lanes.columns.shape, slots.size))
    state = Places(*places), masses, nothing[0]
    (_, masses, logs), (moments, misfits) = jax.lax.scan(
        step, state, (legs, route.rows, route.lengths)
    )
    early = False
    if isinstance(model.start, NewMutation):  # The empty column gives the chance of surviving.
        logs += weighed(jnp, masses, np.where(slots.lost | slots.unborn, NEVER, 0.0))[1]
        early = model.start.at < route.times[0]
    impossible = (logs < NEVER / 10).any()
    logs -= logs[:, -1:]
    coarse = (route.lengths >= 2) & ((legs.pace > TOLERATED[0]) | (legs.drift > TOLERATED[1]))
    blurred = is_blurred(jnp, legs.drift, route, samples, slots.nodes, slots.is_new)
    rough = abs(lanes.tail @ logs).sum() > _LADDER_ERROR * count
    unresolved = {
        CountsStatus.COARSE_TIME_GRID: coarse,
        CountsStatus.EARLY_MUTATION: early,
        CountsStatus.COARSE_FREQUENCY_GRID: blurred | (misfits.max() > _MISFIT),
        CountsStatus.NARROW_START: narrow,
    }
    status = worst_failure(
        {
            **unresolved,
            CountsStatus.TOO_FEW_EFFECTS: rough,
            # Counts may only seem impossible because a grid is too coarse.
            CountsStatus.IMPOSSIBLE_COUNTS: impossible & (worst_failure(unresolved) == 0),
            CountsStatus.OUT_OF_RANGE: ~is_valid(model) | jnp.isnan(legs.pace + legs.drift),
        }
    )
    return (lanes.gathered(jnp, logs, count), moments), status


def _information(moments: Array, slopes: Array, course: Passage) -> Array:
    """From how each sample's expected mean and variance move. It only guides the search."""
    rows = course.route.rows
    copies = jnp.where(rows[:, None] >= 0, jnp.asarray(course.samples.copies)[rows], 0)
    mean, d_mean = moments[:, 0].clip(1e-12, 1 - 1e-12), slopes[:, 0]
    spread = (moments[:, 1] - mean**2).clip(0)
    d_spread = slopes[:, 1] - 2 * mean[..., None] * d_mean
    most = mean * (1 - mean)
    precision = copies / jnp.maximum(most + (copies - 1) * spread, 1e-3 * most)
    shared = jnp.maximum(copies - 1, 0) / jnp.maximum(copies, 1)
    second = (shared * precision) ** 2 / (2 + 6 / jnp.maximum(precision * most**2, 1e-30))
    pairs = ((precision, d_mean), (second, d_spread))
    return sum(jnp.einsum("sc,sci,scj->ij", weight, d, d) for weight, d in pairs)  # pyright: ignore[reportReturnType]


@compiled
def log_likelihoods(template: Model, values: Array, course: Passage) -> tuple[Array, Array]:
    """Of each column, and a status."""
    (logs, _), status = _pass(fill(template, values), course)
    return logs, status


@functools.partial(compiled, heavy=True)
def with_slopes(template: Model, values: Array, course: Passage) -> tuple[Array, ...]:
    """Each column's log-likelihood and its gradient, the information of all, and a status."""

    def at(values: Array) -> tuple:
        found, status = _pass(fill(template, values), course)
        return found, (found, status)

    (gradients, slopes), ((logs, moments), status) = jax.jacfwd(at, has_aux=True)(values)
    return logs, gradients, _information(moments, slopes, course), status
