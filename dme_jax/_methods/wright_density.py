"""Densities of Wright's form, on fixed Gauss–Legendre nodes.

A density is exp(θ·A) / pq. Nodes lie evenly in logit(p), whose Jacobian cancels the 1/pq. The mass
near each end has a closed form, proportional to 1/2θ_μ or 1/2θ_ν, and has nodes of its own.

A *state* is θ with its two mutation entries as logarithms. The effective rate of mutation away from
a boundary that holds no mass can fall far below the smallest float.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.numbers import is_traced
from .._numerics.quadrature import legendre
from .locus import MUTATIONS

Theta = Float[Array, "*batch observables"]
OwnFunctions = Sequence[Callable[[Any], Array]]


def stacked(*tables: Any) -> Float[Array, "rows nodes"]:
    """Rows, and tables of them, as one. They stay in NumPy if they can, as constants."""
    return (np if all(isinstance(x, np.ndarray) for x in tables) else jnp).vstack(tables)  # pyright: ignore[reportReturnType]


def with_mutations(table: Any, forward: Any, back: Any) -> Float[Array, "rows nodes"]:
    """With other rows for the two mutation rates."""
    return stacked(table[: MUTATIONS.start], forward, back, table[MUTATIONS.stop :])


class Chebyshev(NamedTuple):
    """T_k(p − q), as a further observable on which no true force acts."""

    degree: int

    def __call__(self, p: Any) -> Any:
        xp = np if isinstance(p, np.ndarray) else jnp
        return xp.cos(self.degree * xp.arccos(2 * p - 1))

    def slope(self, p: Any) -> Any:
        return np.polynomial.Chebyshev.basis(self.degree, (0, 1)).deriv()(p)


class Rule(NamedTuple):
    """Nodes in frequency. `inner_p` and `inner_q` are p and q held back from 0."""

    p: Float[Array, " nodes"]
    q: Float[Array, " nodes"]
    inner_p: Float[Array, " nodes"]
    inner_q: Float[Array, " nodes"]
    log_weights: Float[Array, " nodes"]
    ends: Float[Array, "2 nodes"]  # 1 at the nodes that stand for loss, and for fixation.

    def observables(self, selected: OwnFunctions) -> Float[Array, "observables nodes"]:
        """A = (p − q, 2pq, 2 log p, 2 log q, ...), for a locus of unit effects."""
        p, q, inner = self.p, self.q, stacked(self.inner_p, self.inner_q)
        logs = 2 * inner.__array_namespace__().log(inner)
        return stacked(p - q, 2 * p * q, logs, *(function(p) for function in selected))

    def slopes(self, selected: OwnFunctions) -> Float[Array, "observables nodes"]:
        """∂A/∂p, which is 0 for a logarithm where it is held back."""
        lost, fixed = self.ends
        logs = 2 * (1 - lost) / self.inner_p, -2 * (1 - fixed) / self.inner_q
        own = (slope(function, self.p) for function in selected)
        return stacked(np.full(self.p.shape, 2.0), 2 * (self.q - self.p), *logs, *own)

    def exponents(self, selected: OwnFunctions) -> Float[Array, "observables+2 nodes"]:
        """What `multipliers` multiplies in the log density."""
        return stacked(self.observables(selected), self.ends)


def slope(function: Callable[[Any], Array], p: Any) -> Float[Array, " nodes"]:
    """The derivative of a function of frequency, at each node."""
    if isinstance(function, Chebyshev):
        return function.slope(p)
    return jax.vmap(jax.grad(function))(jnp.asarray(p))


def _mirrored(xp: Any, end: tuple, logit: Any, weights: Any, floor: Any) -> Rule:
    """A rule from its bulk in logit(p), and the nodes and weights that stand for loss."""
    near, mass = end
    p = xp.concatenate([near, 1 / (1 + xp.exp(-logit)), 1 - near[::-1]])
    q, lost = p[::-1], (np.arange(p.size) < near.size).astype(float)
    log_weights = xp.log(xp.concatenate([mass, weights, mass[::-1]]))
    ends = xp.stack([lost, lost[::-1]])
    return Rule(p, q, xp.maximum(p, floor), xp.maximum(q, floor), log_weights, ends)


def truncated_rule(epsilon: Any, nodes: int) -> Rule:
    """`nodes` on [ε, 1 − ε], and about a sixteenth as many in each layer, to fill whole vectors."""
    x, w = legendre(nodes)
    layer, layer_w = legendre(-(-nodes // 64) * 4)
    xp = jnp if is_traced(epsilon) else np
    reach, near = xp.log((1 - epsilon) / epsilon), epsilon * (layer + 1) / 2
    return _mirrored(xp, (near, layer_w / 2 / (1 - near)), reach * x, reach * w, epsilon)


@functools.cache
def wright_rule(nodes: int, floor: float) -> Rule:
    """The whole of [0, 1], with all the mass beyond `floor` as one node at each end."""
    x, w = legendre(nodes)
    # The density is a plain power of p far out, so the nodes can thin out there.
    reach = np.arcsinh(np.log((1 - floor) / floor) / 2)
    logit, weights = 2 * np.sinh(reach * x), 2 * reach * np.cosh(reach * x) * w
    return _mirrored(np, (np.zeros(1), np.ones(1)), logit, weights, floor)


def is_mutation(count: int) -> np.ndarray:
    """Which of `count` forces are mutation rates."""
    return np.isin(np.arange(count), np.arange(count)[MUTATIONS])


def to_state(theta: Theta) -> Theta:
    logs = is_mutation(theta.shape[-1])
    return jnp.where(logs, jnp.log(jnp.where(logs, theta, 1.0)), theta)


def to_theta(state: Theta) -> Theta:
    logs = is_mutation(state.shape[-1])
    return jnp.where(logs, jnp.exp(state * logs), state)


def multipliers(state: Theta, *more: float) -> Float[Array, "*batch observables+2"]:
    """θ, the logarithms of the two end factors 1/2θ_μ and 1/2θ_ν, and any further numbers."""
    rest = np.broadcast_to(more, (*state.shape[:-1], len(more)))
    return jnp.concatenate([to_theta(state), -np.log(2) - state[..., MUTATIONS], rest], axis=-1)


def masses(rule: Rule, selected: OwnFunctions, theta: Theta) -> Float[Array, "*batch nodes"]:
    """The probability at each node under the forces θ."""
    logits = multipliers(to_state(theta)) @ rule.exponents(selected) + rule.log_weights
    return jax.nn.softmax(logits)
