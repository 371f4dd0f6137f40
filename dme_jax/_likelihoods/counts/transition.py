"""The transition probabilities of drift, from any frequency to the nodes of a grid.

The nodes are even in the angle x of p = sin²(x/2), in which drift is uniform. A row of the matrix
starts from the asymptotic form of the Wright–Fisher chain's transition law, which is right far into
its tails. Exponential tilting then gives it the exact mean and variance. No entry is negative, and
all are smooth in the parameters.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

AnyArray = np.ndarray | Array

LEAST_DRIFT = 0.45  # In squared spacings. The grid cannot resolve less, so less is raised to it.
_NEWTON_STEPS = 3
_NEAR = 1e-7  # The relative change within which an `Expansion` serves.
_RARE = 0.05  # Of the drift. Below this frequency, copies are lost or spread independently.
_UNDERFLOW = -340.0  # A product of two probabilities is then not subnormal, which would be slow.


class Frequencies(NamedTuple):
    """Frequencies, with their complements, which stay precise near fixation."""

    p: Float[AnyArray, "*states"]
    q: Float[AnyArray, "*states"]


def safe_exp(xp: Any, logs: Any) -> Any:
    """The exponential, flushed to 0 well before it underflows."""
    return xp.where(logs > _UNDERFLOW, xp.exp(xp.maximum(logs, _UNDERFLOW)), 0)


def spacing(nodes: int) -> float:
    """The distance between nodes, in the angle."""
    return np.pi / (nodes - 1)


@functools.cache
def grid(nodes: int) -> Frequencies:
    """The grid of frequencies. The first node is loss, and the last is fixation."""
    p = np.sin(np.arange(nodes) * spacing(nodes) / 2) ** 2
    return Frequencies(p, p[::-1].copy())


@functools.cache
def uniform_distribution(nodes: int) -> Float[np.ndarray, " nodes"]:
    """The uniform distribution on the grid, by the rule of Clenshaw and Curtis."""
    angles, orders = np.arange(nodes) * spacing(nodes), np.arange(0, nodes, 2)
    halved = np.where(orders % (nodes - 1) == 0, 0.5, 1.0)
    weights = np.cos(np.outer(angles, orders)) @ (halved / (1 - orders**2.0))
    weights[[0, -1]] /= 2
    return weights / weights.sum()


def _asymptotic_logs(
    xp: Any, m: Frequencies, drift: Any, generations: Any, nodes: int, band: np.ndarray
) -> tuple[Any, Any]:
    """The asymptotic log transition probabilities from `m` to `band`, and their exponent.

    The exponent is a distance over the drift. One generation has the binomial's Kullback–Leibler
    divergence, and many have the diffusion's squared angle. The mixture between them has the
    chain's third cumulant.
    """
    (p, q), h, time = grid(nodes), spacing(nodes), -xp.log1p(-drift)
    # For a few copies, the binomial's form is of no use between whole numbers.
    single = 1 / xp.maximum(generations, 1) / (1 + (2 * drift / (m.p * m.q)) ** 2)
    entropy = p * np.log(p + 1e-300) + q * np.log(q + 1e-300)
    p, q, entropy = p[band], q[band], entropy[band]
    divergence = entropy - p * xp.log(m.p) - q * xp.log(m.q)
    angle = 2 * xp.arctan2(xp.sqrt(m.p), xp.sqrt(m.q))
    squared = (band * h - angle) ** 2 / 2
    distance = single * divergence / drift + (1 - single) * squared / time
    # A rational form of the Bessel function in Feller's density, and Stirling's correction.
    own, theirs = 2 * xp.sqrt(m.p * m.q), 2 * np.sqrt(p * q) + 1e-30
    z = own * theirs / time
    diffusing = 2 * xp.log(own) + np.log(theirs) - 1.5 * xp.log(time)
    diffusing = diffusing - 0.75 * xp.log(z * (z + 0.5) + 0.74)
    sampling = -0.5 * xp.log1p(drift / 1.5 / theirs**2)
    factor = xp.log(h / xp.sqrt(2 * np.pi * time)) + single * sampling + (1 - single) * diffusing
    return xp.where(p * q > 0, factor, 0) - distance, distance


def transition_probabilities(
    xp: Any, frequencies: Frequencies, drift: Any, generations: Any, nodes: int
) -> tuple[Float[AnyArray, "states nodes"], Float[AnyArray, ""]]:
    """The probability of drifting from each frequency to each node, and the error in the moments.

    Args:
        drift: The variance that drift adds, as a share of pq.
        generations: The number over which it is added.

    Returns:
        A row for each frequency, and the largest standardised error in a row's mean and variance.
    """
    if xp is jnp:
        return _traced_probabilities(nodes, Frequencies(*frequencies), drift, generations)
    return _probabilities(np, frequencies, drift, generations, nodes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced_probabilities(
    nodes: int, frequencies: Frequencies, drift: Array, generations: Array
) -> tuple[Any, Any]:
    return _probabilities(jnp, frequencies, drift, generations, nodes)


class Expansion(NamedTuple):
    """`transition_probabilities` to first order, about these frequencies and this drift.

    A row depends on its own frequency and the drift, so two derivatives serve any parameters.
    """

    frequencies: Frequencies
    drift: Float[Array, ""]
    generations: Float[Array, ""]
    rows: Float[Array, "states nodes"]
    error: Float[Array, ""]
    jacobian: Float[Array, "2 states nodes"]

    @classmethod
    def of(cls, frequencies: Frequencies, drift: Any, generations: Any, nodes: int) -> "Expansion":
        def jvp_along(direction: Array) -> tuple:
            step = jnp.full_like(frequencies.p, direction[0])
            at = functools.partial(_probabilities, jnp, generations=generations, nodes=nodes)
            return jax.jvp(at, (frequencies, drift), (Frequencies(step, -step), direction[1]))

        (rows, error), (jacobian, _) = jax.vmap(jvp_along, out_axes=(None, 0))(jnp.eye(2))
        return cls(frequencies, drift, generations, rows, error, jacobian)

    @classmethod
    def empty(cls, states: int, nodes: int) -> "Expansion":
        """One that is near nothing."""
        p, zero, jacobian = jnp.zeros(states), jnp.zeros(()), jnp.zeros((2, states, nodes))
        return cls(Frequencies(p, p), zero, zero, jacobian[0], zero, jacobian)

    def is_near(self, frequencies: Frequencies, drift: Any, generations: Any) -> Bool[Array, ""]:
        ours, theirs = (*self.frequencies, *self[1:3]), (*frequencies, drift, generations)
        return jnp.allclose(jnp.hstack(ours), jnp.hstack(theirs), rtol=_NEAR, atol=0)

    def change(self, frequencies: Frequencies, drift: Any) -> Float[Array, "states nodes"]:
        """That of the rows, for these changes in the frequencies and in the drift."""
        p, q = self.frequencies
        shift = jnp.where(p <= q, frequencies.p, -frequencies.q)
        return self.jacobian[0] * shift[:, None] + self.jacobian[1] * drift

    def at(self, frequencies: Frequencies, drift: Any) -> Float[Array, "states nodes"]:
        shifts = jax.tree.map(jnp.subtract, frequencies, self.frequencies)
        return self.rows + self.change(shifts, drift - self.drift)


@_traced_probabilities.defjvp
def _traced_jvp(nodes: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    found = Expansion.of(*primals, nodes=nodes)
    return (found.rows, found.error), (found.change(*tangents[:2]), jnp.zeros_like(found.error))


def _band(m: Frequencies, drift: float, nodes: int) -> Int[np.ndarray, "*states width"]:
    """The nodes that drift can reach from each frequency, before the probability underflows.

    Leaving out the others makes a matrix of 192 nodes three times as quick.
    """
    reach = np.sqrt(2 * _UNDERFLOW * np.log1p(-drift)) / spacing(nodes) + 2
    if not 3 * reach < nodes:
        return np.arange(nodes)
    centres, width = 2 * np.arctan2(np.sqrt(m.p), np.sqrt(m.q)) / spacing(nodes), int(2 * reach)
    return np.nan_to_num(centres - reach + 1).astype(int).clip(0, nodes - width) + np.arange(width)


def _probabilities(
    xp: Any, frequencies: Frequencies, drift: Any, generations: Any, nodes: int
) -> tuple[Any, Any]:
    drift = xp.maximum(drift, LEAST_DRIFT * spacing(nodes) ** 2)
    (p, q), low = grid(nodes), (frequencies.p <= frequencies.q)[:, None]
    minor = xp.where(low, frequencies.p[:, None], frequencies.q[:, None])
    # A rare allele is either lost for certain, or as likely to be as a less rare one.
    taken = xp.maximum(minor, _RARE * drift)
    variance = taken * (drift * (1 - minor) + minor - taken)
    m = Frequencies(xp.where(low, taken, 1 - taken), xp.where(low, 1 - taken, taken))
    band = _band(m, drift, nodes) if xp is np else np.arange(nodes)
    logs, distance = _asymptotic_logs(xp, m, drift, generations, nodes, band)
    move = (xp.where(low, p[band], q[band]) - taken) / xp.sqrt(variance)
    excess = move**2 - 1

    def apply_tilt(tilt: tuple) -> Any:
        return safe_exp(xp, xp.minimum(logs + tilt[0] * move + tilt[1] * distance, 50))

    def newton(_: Any, tilt: tuple) -> tuple:
        first, second = (rows := apply_tilt(tilt)) * move, rows * excess
        total = functools.partial(xp.sum, axis=1, keepdims=True)
        a, b, c, d = (total(x * y) for x in (first, second) for y in (move, distance))
        mean, spread, determinant = total(first), total(second), a * d - b * c
        along = (d * mean - b * spread) / determinant
        across = (a * spread - c * mean) / determinant
        damping = xp.maximum(1, 3 * abs(across))
        return tilt[0] - along / damping, tilt[1] - across / damping

    tilt = (0 * taken, 0 * taken)
    if xp is jnp:
        tilt = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, tilt)
    else:
        tilt = functools.reduce(lambda tilt, i: newton(i, tilt), range(_NEWTON_STEPS), tilt)
    rows = apply_tilt(tilt)
    rows = rows / rows.sum(axis=1, keepdims=True)
    error = abs((rows * move).sum(axis=1)) + abs((rows * excess).sum(axis=1))
    if band.ndim > 1:
        within, rows = rows, np.zeros((len(rows), nodes))
        np.put_along_axis(rows, band, within, axis=1)
    share = minor / taken
    return share * rows + (1 - share) * xp.where(low, p == 0, q == 0), error.max()
