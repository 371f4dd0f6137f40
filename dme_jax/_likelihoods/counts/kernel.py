"""Drift, as positive chances of going from any frequency to the nodes of a grid.

The nodes are even in the angle x of p = sin²(x/2), in which drift is uniform. A row starts from the
asymptotic form of the Wright–Fisher chain's own law, which is right far into its tails. It is then
tilted to the exact mean and variance. All of it is smooth, and serves NumPy and JAX alike.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Either = np.ndarray | Array

LEAST_DRIFT = 0.45  # In squared spacings. The grid cannot hold a narrower spread, and blurs to it.
_TILTS = 3
_RARE = 0.05  # Of the drift. Below this frequency, copies are lost or spread independently.
_UNDERFLOW = -340.0  # Products of two chances then stay normal numbers, which are far quicker.


class Places(NamedTuple):
    """Frequencies, with their complements, which stay precise near fixation."""

    p: Float[Either, "*places"]
    q: Float[Either, "*places"]


def exp_of(xp: Any, logs: Any) -> Any:
    return xp.where(logs > _UNDERFLOW, xp.exp(xp.maximum(logs, _UNDERFLOW)), 0)


def _dot(xp: Any, x: Any, y: Any) -> Float[Either, "rows 1"]:
    """Row by row. XLA fuses the plain form, and NumPy does not."""
    return (jnp.sum(x * y, axis=1) if xp is jnp else np.einsum("ij,ij->i", x, y))[:, None]


def spacing(nodes: int) -> float:
    return np.pi / (nodes - 1)


@functools.cache
def grid(nodes: int) -> Places:
    """The first node is loss, and the last is fixation."""
    p = np.sin(np.arange(nodes) * spacing(nodes) / 2) ** 2
    return Places(p, p[::-1].copy())


@functools.cache
def even_masses(nodes: int) -> Float[np.ndarray, " nodes"]:
    """The uniform distribution on the grid, by the rule of Clenshaw and Curtis."""
    angles, orders = np.arange(nodes) * spacing(nodes), np.arange(0, nodes, 2)
    halved = np.where(orders % (nodes - 1) == 0, 0.5, 1.0)
    weights = np.cos(np.outer(angles, orders)) @ (halved / (1 - orders**2.0))
    weights[[0, -1]] /= 2
    return weights / weights.sum()


def _untilted(xp: Any, m: Places, drift: Any, generations: Any, nodes: int) -> tuple[Any, Any]:
    """The log of each chance, and its large part, which is minus a distance over the drift.

    One generation has the binomial's distance, and many have the diffusion's. The mixture between
    them has the chain's third cumulant.
    """
    (p, q), h, time = grid(nodes), spacing(nodes), -xp.log1p(-drift)
    # For a few copies, the binomial's form is of no use between whole numbers.
    single = 1 / xp.maximum(generations, 1) / (1 + (2 * drift / (m.p * m.q)) ** 2)
    entropy = p * np.log(p + 1e-300) + q * np.log(q + 1e-300)
    divergence = entropy - p * xp.log(m.p) - q * xp.log(m.q)
    angle = 2 * xp.arctan2(xp.sqrt(m.p), xp.sqrt(m.q))
    squared = (np.arange(nodes) * h - angle) ** 2 / 2
    distance = single * divergence / drift + (1 - single) * squared / time
    # A rational form of the Bessel function in Feller's density, and Stirling's correction.
    own, theirs = 2 * xp.sqrt(m.p * m.q), 2 * np.sqrt(p * q) + 1e-30
    z = own * theirs / time
    diffusing = 2 * xp.log(own) + np.log(theirs) - 1.5 * xp.log(time)
    diffusing = diffusing - 0.75 * xp.log(z * (z + 0.5) + 0.74)
    sampling = -0.5 * xp.log1p(drift / 1.5 / theirs**2)
    factor = xp.log(h / xp.sqrt(2 * np.pi * time)) + single * sampling + (1 - single) * diffusing
    return xp.where(p * q > 0, factor, 0) - distance, distance


def drifted(
    xp: Any, places: Places, drift: Any, generations: Any, nodes: int
) -> tuple[Float[Either, "places nodes"], Float[Either, ""]]:
    """The chances after some generations that add the variance `drift` × pq, and their misfit."""
    if xp is jnp:
        return _traced(nodes, Places(*places), drift, generations)
    return _drifted(np, places, drift, generations, nodes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced(nodes: int, places: Places, drift: Array, generations: Array) -> tuple[Any, Any]:
    return _drifted(jnp, places, drift, generations, nodes)


@_traced.defjvp
def _traced_slopes(nodes: int, given: tuple, moves: tuple) -> tuple[tuple, tuple]:
    """A row depends on its own frequency and the drift, so two derivatives serve any parameters."""
    (places, drift, generations), (move, more, _) = given, moves

    def along(way: Array) -> tuple:
        step = jnp.full_like(places.p, way[0])
        at = functools.partial(_drifted, jnp, generations=generations, nodes=nodes)
        return jax.jvp(at, (places, drift), (Places(step, -step), way[1]))

    found, (slopes, _) = jax.vmap(along, out_axes=(None, 0))(jnp.eye(2))
    shift = jnp.where(places.p <= places.q, move.p, -move.q)
    return found, (slopes[0] * shift[:, None] + slopes[1] * more, jnp.zeros_like(found[1]))


def _drifted(xp: Any, places: Places, drift: Any, generations: Any, nodes: int) -> tuple[Any, Any]:
    drift = xp.maximum(drift, LEAST_DRIFT * spacing(nodes) ** 2)
    (p, q), low = grid(nodes), (places.p <= places.q)[:, None]
    minor = xp.where(low, places.p[:, None], places.q[:, None])
    # A rare allele is either lost for certain, or as likely to be as a less rare one.
    taken = xp.maximum(minor, _RARE * drift)
    variance = taken * (drift * (1 - minor) + minor - taken)
    m = Places(xp.where(low, taken, 1 - taken), xp.where(low, 1 - taken, taken))
    logs, distance = _untilted(xp, m, drift, generations, nodes)
    move = (xp.where(low, p, q) - taken) / xp.sqrt(variance)
    excess = move**2 - 1

    def tilted(tilt: tuple) -> Any:
        return exp_of(xp, xp.minimum(logs + tilt[0] * move + tilt[1] * distance, 50))

    def newton(_: Any, tilt: tuple) -> tuple:
        first, second = (chances := tilted(tilt)) * move, chances * excess
        total = functools.partial(xp.sum, axis=1, keepdims=True)
        a, b, c, d = (_dot(xp, x, y) for x in (first, second) for y in (move, distance))
        mean, spread, determinant = total(first), total(second), a * d - b * c
        along = (d * mean - b * spread) / determinant
        across = (a * spread - c * mean) / determinant
        damping = xp.maximum(1, 3 * abs(across))
        return tilt[0] - along / damping, tilt[1] - across / damping

    tilt = (0 * taken, 0 * taken)
    if xp is jnp:
        tilt = jax.lax.fori_loop(0, _TILTS, newton, tilt)
    else:
        tilt = functools.reduce(lambda tilt, i: newton(i, tilt), range(_TILTS), tilt)
    chances = tilted(tilt)
    chances = chances / chances.sum(axis=1, keepdims=True)
    misfit = abs((chances * move).sum(axis=1)) + abs((chances * excess).sum(axis=1))
    share = minor / taken
    return share * chances + (1 - share) * xp.where(low, p == 0, q == 0), misfit.max()
