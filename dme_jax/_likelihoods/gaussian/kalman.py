"""A Kalman filter that needs no process noise, with its score and its smoother.

It is given the state's covariance Σ, through H Σ. It carries the state's conditional mean m, and
the part M of Σ that the data so far explain. With the residual r and its covariance V, a step is

    m ← A m      M ← A M Aᵀ      L Lᵀ = V − H M Hᵀ      W = L⁻¹ H (Σ − M)      z = L⁻¹ (r − H m)
    m ← m + Wᵀ z      M ← M + Wᵀ W

and the standardised innovations z are independent. Σ need not be positive definite, which the
diffusion's is not. That rules out the filters of dynamax and cuthbert, which take the covariance
of the process noise. tinygp's solver has this recursion, but for one value at a time, and gives no
Fisher information.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.compiled import tuned_jit
from .cholesky import inverse_cholesky

Vectors = Float[Array, "*rows state"]
Square = Float[Array, "state state"]
Rows = Float[Array, "*steps width state"]


class Measurements(NamedTuple):
    """The values of each step. Padding has no residual, no readout and a variance of 1."""

    residuals: Float[Array, "*steps width"]
    covariance: Float[Array, "*steps width width"]  # V, with the errors of measurement.
    readout: Rows  # H
    with_state: Rows  # H Σ


class Dynamics(NamedTuple):
    """How the state moves. It holds each line's state in turn, or with no lines stays as it is."""

    transitions: tuple[Float[Array, "*times blocks size size"], ...]  # As in `StateSpace`.
    at_forks: tuple[Square, ...]  # The parent's Σ at each fork.


class Timetable(eqx.Module):
    """When the lines move, and when one takes a copy of its parent's state."""

    rows: Int[np.ndarray, "*steps lines"]  # The index of each line's transition, or −1 for none.
    is_fork: Int[np.ndarray, "*steps forks"]
    forks: tuple[tuple[int, int], ...] = eqx.field(static=True)  # Parents and children, in order.


class Targets(NamedTuple):
    """Further Gaussian values of each step, for the smoother to estimate."""

    variances: Float[Array, "*steps targets"]
    with_measurements: Float[Array, "*steps targets width"]
    readout: Float[Array, "*steps targets state"]
    with_state: Float[Array, "*steps targets state"]


class _Gain(NamedTuple):
    whitening: Float[Array, "width width"]  # L⁻¹
    deviations: Float[Array, " width"]  # The diagonal of L.
    to_state: Float[Array, "width state"]  # W


def _at_step(dynamics: Dynamics, when: Timetable) -> Dynamics:
    """With each line's transition for one step. It takes a Jacobian too."""
    transitions = (
        jax.lax.dynamic_index_in_dim(own, when.rows[i], own.ndim - 4, keepdims=False)
        for i, own in enumerate(dynamics.transitions)
    )
    return dynamics._replace(transitions=tuple(transitions))


def _places(dynamics: Dynamics) -> list[slice]:
    """Where the state holds each line."""
    ends = np.cumsum([0, *(own.shape[0] * own.shape[1] for own in dynamics.transitions)])
    return list(map(slice, ends[:-1], ends[1:]))


def _move(x: Vectors, dynamics: Dynamics, when: Timetable) -> Vectors:
    parts = []
    for i, (own, place) in enumerate(zip(dynamics.transitions, _places(dynamics), strict=True)):
        part = x[..., place]
        moved = jnp.einsum("...bi,bij->...bj", part.reshape(*x.shape[:-1], *own.shape[:2]), own)
        parts.append(jnp.where(when.rows[i] >= 0, moved.reshape(part.shape), part))
    return jnp.concatenate(parts, axis=-1) if parts else x


def _predict_mean(mean: Vectors, dynamics: Dynamics, when: Timetable) -> Vectors:
    """A m."""
    mean, places = _move(mean, dynamics, when), _places(dynamics)
    for i, (parent, child) in enumerate(when.forks):
        copied = mean.at[..., places[child]].set(mean[..., places[parent]])
        mean = jnp.where(when.is_fork[i], copied, mean)
    return mean


def _predict_explained(explained: Square, dynamics: Dynamics, when: Timetable) -> Square:
    """A M Aᵀ. A line knows only its own Σ, so M also carries minus the covariance between lines."""
    explained, places = _move(_move(explained, dynamics, when).T, dynamics, when), _places(dynamics)
    for i, (pair, common) in enumerate(zip(when.forks, dynamics.at_forks, strict=True)):
        parent, child = (places[line] for line in pair)
        copied = explained.at[child].set(explained[parent])
        copied = copied.at[:, child].set(copied[:, parent])
        copied = copied.at[parent, child].add(-common).at[child, parent].add(-common.T)
        explained = jnp.where(when.is_fork[i], copied, explained)
    return explained


def _update_explained(explained: Square, step: Measurements) -> tuple[Square, _Gain]:
    known = step.readout @ explained
    whitening, deviations = inverse_cholesky(step.covariance - known @ step.readout.T)
    to_state = whitening @ (step.with_state - known)
    return explained + to_state.T @ to_state, _Gain(whitening, deviations, to_state)


def _update_mean(mean: Vectors, step: Measurements, gain: _Gain) -> tuple[Vectors, Array]:
    z = (step.residuals - mean @ step.readout.T) @ gain.whitening.T
    return mean + z @ gain.to_state, z


@tuned_jit
def innovations(
    measurements: Measurements, dynamics: Dynamics, timetable: Timetable
) -> tuple[Float[Array, "steps width"], Float[Array, "steps width"]]:
    """Each value's standardised innovation, and its standard deviation given the earlier ones."""

    def one(before: tuple[Array, Array], inputs: tuple) -> tuple[tuple, tuple]:
        (mean, explained), (step, when) = before, inputs
        now = _at_step(dynamics, when)
        explained, gain = _update_explained(_predict_explained(explained, now, when), step)
        mean, z = _update_mean(_predict_mean(mean, now, when), step, gain)
        return (mean, explained), (z, gain.deviations)

    size = measurements.readout.shape[-1]
    first = jnp.zeros(size), jnp.zeros((size, size))
    return jax.lax.scan(one, first, (measurements, timetable))[1]


@tuned_jit
def sample(
    measurements: Measurements,
    dynamics: Dynamics,
    timetable: Timetable,
    z: Float[Array, "steps width"],
) -> Float[Array, "steps width"]:
    """The residuals that have these standardised innovations."""

    def one(before: tuple[Array, Array], inputs: tuple) -> tuple[tuple, Array]:
        (mean, explained), (step, when, z) = before, inputs
        now = _at_step(dynamics, when)
        explained, gain = _update_explained(_predict_explained(explained, now, when), step)
        mean = _predict_mean(mean, now, when)
        innovation = jax.scipy.linalg.solve_triangular(gain.whitening, z, lower=True)
        return (mean + z @ gain.to_state, explained), step.readout @ mean + innovation

    size = measurements.readout.shape[-1]
    first = jnp.zeros(size), jnp.zeros((size, size))
    return jax.lax.scan(one, first, (measurements, timetable, z))[1]


def _along_each(function: Any, point: tuple, directions: tuple) -> tuple[Any, Any]:
    """A function's value, and its derivative along each of several directions."""
    return jax.vmap(lambda one: jax.jvp(function, point, one), out_axes=(None, 0))(directions)


@tuned_jit
def inner_products(
    inputs: tuple[Measurements, Dynamics],
    jacobians: tuple[Measurements, Dynamics],
    timetable: Timetable,
    series: Float[Array, "series steps width"],
) -> tuple[Float[Array, "series series"], Float[Array, "parameters series series"]]:
    """Those of the innovations of some fixed series of residuals, and their Jacobian."""

    def products(measurements: Measurements, dynamics: Dynamics) -> Array:
        def whiten(residuals: Array) -> Array:
            return innovations(measurements._replace(residuals=residuals), dynamics, timetable)[0]

        z = jax.vmap(whiten)(series).reshape(len(series), -1)
        return z @ z.T

    return _along_each(products, inputs, jacobians)


@tuned_jit
def score(
    measurements: Measurements,
    dynamics: Dynamics,
    jacobians: tuple[Measurements, Dynamics],
    timetable: Timetable,
) -> tuple[Float[Array, ""], Float[Array, " parameters"], Float[Array, "parameters parameters"]]:
    """Σ (z²/2 + log diag L), its gradient, and the Fisher information.

    The information is Σ E[∂z ∂zᵀ] + ∂log diag L ∂log diag Lᵀ. Under the model, m and its
    derivatives follow a linear recursion that the innovations drive, so their second moments give
    that expectation exactly. The `jacobians` have a first axis of parameters.
    """
    count, _, width, size = jacobians[0].readout.shape
    carried = (1 + count) * size  # m and its derivatives, end to end.

    def one(before: tuple, inputs: tuple) -> tuple[tuple, None]:
        (means, moments, explained, d_explained, totals), (index, step, when) = before, inputs
        d_step = jax.tree.map(lambda x: x[:, index], jacobians[0])
        now, d_now = _at_step(dynamics, when), _at_step(jacobians[1], when)

        def explain(explained: Square, now: Dynamics, step: Measurements) -> tuple:
            explained = _predict_explained(explained, now, when)
            covariance = step.covariance - step.readout @ explained @ step.readout.T
            return *_update_explained(explained, step), covariance

        (explained, gain, covariance), (d_explained, d_gain, _) = _along_each(
            explain, (explained, now, step), (d_explained, d_now, d_step)
        )

        def update(mean: Array, now: Dynamics, step: Measurements, gain: _Gain) -> tuple:
            return _update_mean(_predict_mean(mean, now, when), step, gain)

        def recur(means: Array, residuals: Array, weight: Any) -> tuple[Array, Array, Array]:
            """The next `means`, z and ∂z. `weight` multiplies the residuals' derivatives."""
            point = means[:size], now, step._replace(residuals=residuals), gain
            d_own = d_step._replace(residuals=weight * d_step.residuals)
            directions = means[size:].reshape(count, size), d_now, d_own, d_gain
            (mean, z), (d_mean, d_z) = _along_each(update, point, directions)
            return jnp.concatenate([mean, d_mean.ravel()]), z, d_z

        def linear(x: Array) -> Array:
            """The recursion, from (`means`, 1, the innovation) to (`means`, 1, ∂z)."""
            means, weight, innovation = jnp.split(x, [carried, carried + 1])
            residuals = step.readout @ _predict_mean(means[:size], now, when) + innovation
            means, _, d_z = recur(means, residuals, weight)
            return jnp.concatenate([means, weight, d_z.ravel()])

        means, z, d_z = recur(means, step.residuals, 1.0)
        moments = jax.scipy.linalg.block_diag(moments, covariance)
        moments = jax.vmap(linear)(jax.vmap(linear)(moments).T)
        of_z = moments[carried + 1 :, carried + 1 :].reshape(count, width, count, width)
        d_log = d_gain.deviations / gain.deviations
        terms = (
            z @ z / 2 + jnp.log(gain.deviations).sum(),
            d_z @ z + d_log.sum(axis=1),
            of_z.trace(axis1=1, axis2=3) + d_log @ d_log.T,
        )
        totals = jax.tree.map(jnp.add, totals, terms)
        return (means, moments[: carried + 1, : carried + 1], explained, d_explained, totals), None

    first = (
        jnp.zeros(carried),
        jnp.zeros((carried + 1, carried + 1)).at[-1, -1].set(1),
        jnp.zeros((size, size)),
        jnp.zeros((count, size, size)),
        (jnp.zeros(()), jnp.zeros(count), jnp.zeros((count, count))),
    )
    steps = jnp.arange(len(measurements.residuals)), measurements, timetable
    return jax.lax.scan(one, first, steps)[0][-1]


@tuned_jit
def smooth(
    measurements: Measurements, dynamics: Dynamics, timetable: Timetable, targets: Targets
) -> tuple[Array, Array, Array]:
    """The modified Bryson–Frazier smoother, for several series of residuals at once.

    `measurements.residuals` has the shape (steps, series, width).

    Returns:
        By step: the targets' means given each series, their variances given one, and each series
        times the inverse of the whole covariance.
    """

    def forward(before: tuple[Array, Array], inputs: tuple) -> tuple[tuple, tuple]:
        (mean, explained), (step, when, target) = before, inputs
        now = _at_step(dynamics, when)
        mean, explained = _predict_mean(mean, now, when), _predict_explained(explained, now, when)
        prior, known = mean @ target.readout.T, target.readout @ explained
        explained, gain = _update_explained(explained, step)
        mean, z = _update_mean(mean, step, gain)
        with_z = (target.with_measurements - known @ step.readout.T) @ gain.whitening.T
        variances = target.variances - (known * target.readout).sum(1) - (with_z**2).sum(1)
        with_state = target.with_state - known - with_z @ gain.to_state
        return (mean, explained), (prior + z @ with_z.T, variances, with_state, z, gain)

    def backward(later: tuple[Array, Array], inputs: tuple) -> tuple[tuple, tuple]:
        # What the later data say of the state, and the variance of that.
        adjoint, precision = later
        readout, when, (means, variances, with_state, z, gain) = inputs
        means = means + adjoint @ with_state.T
        variances = variances - (with_state @ precision * with_state).sum(1)
        weights = (z - adjoint @ gain.to_state.T) @ gain.whitening
        whitened, now = gain.whitening @ readout, _at_step(dynamics, when)
        kept = jnp.eye(size) - gain.to_state.T @ whitened

        def back(x: Vectors) -> Vectors:
            return jax.vjp(lambda x: _predict_mean(x, now, when), x)[1](x)[0]

        precision = back(back(whitened.T @ whitened + kept.T @ precision @ kept).T)
        return (back(adjoint + weights @ readout), precision), (means, variances, weights)

    series, size = measurements.residuals.shape[1], measurements.readout.shape[-1]
    first = jnp.zeros((series, size)), jnp.zeros((size, size))
    filtered = jax.lax.scan(forward, first, (measurements, timetable, targets))[1]
    inputs = measurements.readout, timetable, filtered
    return jax.lax.scan(backward, first, inputs, reverse=True)[1]
