"""Densities of Wright's form, on fixed Gauss–Legendre nodes.

A density is exp(θ·A) / pq. Nodes lie in logit(p), whose Jacobian cancels the 1/pq. The mass
near each end has a closed form, proportional to 1/2θ_μ or 1/2θ_ν, and has nodes of its own.

A *state* is θ with its two mutation entries as logarithms. The effective rate of mutation away from
a boundary that holds no mass can fall far below the smallest float.

Tables are built in NumPy where they can be, and enter a program as constants. In JAX alone a first
prediction takes 0.4 to 0.6 s longer, which is 15% to 20% without the check.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.linear import namespace
from .._numerics.quadrature import legendre
from .locus import MUTATIONS

Theta = Float[Array, "*batch observables"]
OwnFunctions = Sequence[Callable[[Any], Array]]

FEW_NODES = 20  # With these, `truncated_rule` gives about 1e-7 for mild forces and the default ε.


def stacked(*tables: Any) -> Float[Array, "rows nodes"]:
    """`vstack` of rows and tables of rows, in NumPy if possible."""
    return namespace(*tables).vstack(tables)


def with_mutations(
    table: Float[Array, "rows nodes"], forward: Any, back: Any
) -> Float[Array, "rows nodes"]:
    """`table` with its rows for the two mutation rates replaced."""
    return stacked(table[: MUTATIONS.start], forward, back, table[MUTATIONS.stop :])


class Chebyshev(NamedTuple):
    """T_k(p − q), as an extra observable on which no true force acts."""

    degree: int

    def __call__(self, p: Any) -> Any:
        xp = namespace(p)
        return xp.cos(self.degree * xp.arccos(2 * p - 1))

    def derivative(self, p: Any) -> Any:
        """At fixed nodes, by the polynomial: that of `arccos` is infinite at 0 and 1."""
        return np.polynomial.Chebyshev.basis(self.degree, (0, 1)).deriv()(p)


class Rule(NamedTuple):
    """A quadrature rule in frequency. `inner_p` and `inner_q` are p and q truncated above 0."""

    p: Float[Array, " nodes"]
    q: Float[Array, " nodes"]
    inner_p: Float[Array, " nodes"]
    inner_q: Float[Array, " nodes"]
    log_weights: Float[Array, " nodes"]
    ends: Float[Array, "2 nodes"]  # 1 at the nodes that stand for loss, and for fixation.

    def observables(self, selected: OwnFunctions) -> Float[Array, "observables nodes"]:
        """A = (p − q, 2pq, 2 log p, 2 log q, ...), for a locus of unit effects."""
        p, q, inner = self.p, self.q, stacked(self.inner_p, self.inner_q)
        logs = 2 * namespace(inner).log(inner)
        return stacked(p - q, 2 * p * q, logs, *(function(p) for function in selected))

    def derivatives(self, selected: OwnFunctions) -> Float[Array, "observables nodes"]:
        """∂A/∂p, which is 0 for a logarithm where it is truncated."""
        lost, fixed = self.ends
        logs = 2 * (1 - lost) / self.inner_p, -2 * (1 - fixed) / self.inner_q
        own = (slope(function, self.p) for function in selected)
        return stacked(np.full(self.p.shape, 2.0), 2 * (self.q - self.p), *logs, *own)

    def exponents(self, selected: OwnFunctions) -> Float[Array, "observables+2 nodes"]:
        """A and the indicators of the two ends. The log density is `multipliers` times these."""
        return stacked(self.observables(selected), self.ends)


def slope(function: Callable[[Any], Array], p: Any) -> Float[Array, " nodes"]:
    """The derivative of a function of frequency, at each node."""
    if isinstance(function, Chebyshev):
        return function.derivative(p)
    return jax.vmap(jax.grad(function))(jnp.asarray(p))


def _end_indicators(total: int, each: int) -> Float[np.ndarray, "2 nodes"]:
    """`Rule.ends` for `total` nodes, of which `each` stand for loss, and as many for fixation."""
    lost = (np.arange(total) < each).astype(float)
    return np.stack([lost, lost[::-1]])


def _logit_rule(floor: Any, nodes: int) -> tuple[Any, Any]:
    """Frequencies from `floor` to 1 − `floor`, and their weights for an integral over logit(p).

    The density is a plain power of p far out, so the nodes thin out there. That halves the number
    which mild forces need.
    """
    xp, (x, w) = namespace(floor), legendre(nodes)
    limit = xp.arcsinh(xp.log((1 - floor) / floor) / 2)
    return 1 / (1 + xp.exp(-2 * xp.sinh(limit * x))), 2 * limit * xp.cosh(limit * x) * w


def truncated_rule(epsilon: Any, nodes: int) -> Rule:
    """A rule with `nodes` on [ε, 1 − ε], and about a sixteenth as many in each boundary layer."""
    xp, (between, weights) = namespace(epsilon), _logit_rule(epsilon, nodes)
    # Totals then suit SIMD registers.
    layer_x, layer_w = legendre(2 if nodes <= FEW_NODES else 4 * math.ceil(nodes / 64))
    layer = epsilon * (layer_x + 1) / 2
    p = xp.concatenate([layer, between, 1 - layer[::-1]])
    q, layer_weights = p[::-1], layer_w / 2 / (1 - layer)
    log_weights = xp.log(xp.concatenate([layer_weights, weights, layer_weights[::-1]]))
    ends: Any = _end_indicators(p.size, layer.size)
    return Rule(p, q, xp.maximum(p, epsilon), xp.maximum(q, epsilon), log_weights, ends)


def wright_rule(nodes: int, floor: float) -> Rule:
    """A constant rule on [0, 1], with all the mass within `floor` of an end as one node."""
    between, weights = _logit_rule(floor, nodes)
    p = np.r_[0, between, 1]
    q, log_weights, ends = p[::-1], np.log(np.r_[1, weights, 1]), _end_indicators(p.size, 1)
    return Rule._make((p, q, np.maximum(p, floor), np.maximum(q, floor), log_weights, ends))


def is_mutation(count: int) -> np.ndarray:
    """Which of `count` forces are mutation rates."""
    return np.isin(np.arange(count), np.arange(count)[MUTATIONS])


def to_state(theta: Theta) -> Theta:
    """θ with its mutation rates as logarithms."""
    logs = is_mutation(theta.shape[-1])
    return jnp.where(logs, jnp.log(jnp.where(logs, theta, 1.0)), theta)


def to_theta(state: Theta) -> Theta:
    """The inverse of `to_state`."""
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
