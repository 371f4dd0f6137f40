"""⟨f⟩, B and C for one locus, from one `exp` and one product with a table.

Forces come here as a *state*: θ with its two mutation entries as logarithms. The effective rate of
mutation away from a boundary that holds no mass can fall far below the smallest float.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .quadrature import Rule, Selected

Forces = Float[Array, "*batch observables"]


class Moments(NamedTuple):
    """For a locus of unit effects: d⟨f⟩/dt = `response` (α − θ/2N), and ∂⟨f⟩/∂state."""

    means: Float[Array, "*batch observables"]
    response: Float[Array, "*batch observables observables"]
    susceptibility: Float[Array, "*batch observables observables"]


def is_mutation(count: int) -> np.ndarray:
    """Which of `count` forces are mutation rates."""
    return np.isin(np.arange(count), (2, 3))


def to_state(theta: Forces) -> Forces:
    logs = is_mutation(theta.shape[-1])
    return jnp.where(logs, jnp.log(jnp.where(logs, theta, 1.0)), theta)


def to_theta(state: Forces) -> Forces:
    logs = is_mutation(state.shape[-1])
    return jnp.where(logs, jnp.exp(jnp.where(logs, state, 0.0)), state)


def multipliers(state: Forces) -> Float[Array, "*batch observables+2"]:
    """θ, followed by the logarithms of the two end factors 1/2θ_μ and 1/2θ_ν."""
    return jnp.concatenate([to_theta(state), -np.log(2) - state[..., 2:4]], axis=-1)


def masses(rule: Rule, selected: Selected, theta: Forces) -> Float[Array, "*batch nodes"]:
    """The probability at each node under the forces θ."""
    logits = multipliers(to_state(theta)) @ rule.exponents(selected) + rule.log_weights
    return jax.nn.softmax(logits)


class Table(eqx.Module):
    """The integrands of a closure, at the nodes of its rule.

    Args:
        rule: The nodes.
        selected: The user's selected observables.
        followed: The functions f whose means the closure keeps right.
        response: The rate at which each force changes each of them.
        lumped: Whether each end node stands for a power-law tail, and not for a flat layer.
    """

    exponents: Float[Array, "observables+2 nodes"]
    log_weights: Float[Array, " nodes"]
    integrands: Float[Array, "nodes columns"]
    lumped: bool = eqx.field(static=True)

    def __init__(
        self,
        rule: Rule,
        selected: Selected,
        followed: Float[Array, "observables nodes"],
        response: Float[Array, "observables observables nodes"],
        *,
        lumped: bool,
    ) -> None:
        self.exponents, self.log_weights = rule.exponents(selected), jnp.asarray(rule.log_weights)
        self.lumped = lumped
        ones = jnp.ones_like(self.log_weights)[None]
        left, right = jnp.concatenate([ones, followed]), jnp.concatenate([ones, self.exponents])
        products = (left[:, None] * right).reshape(-1, ones.size)
        self.integrands = jnp.concatenate([products, response.reshape(-1, ones.size)]).T

    def _logits(self, state: Forces) -> Float[Array, "*batch nodes"]:
        return multipliers(state) @ self.exponents + self.log_weights

    def _sums(self, state: Forces, columns: slice = slice(None)) -> Float[Array, "*batch columns"]:
        logits = self._logits(state)
        peak = jax.lax.stop_gradient(logits.max(axis=-1, keepdims=True))
        sums = jnp.exp(logits - peak) @ self.integrands[:, columns]
        return sums / sums[..., :1]

    def averages(self, state: Forces) -> tuple[Forces, Float[Array, "*batch 2"]]:
        """⟨A⟩, and the masses at loss and at fixation."""
        count = state.shape[-1]
        sums = self._sums(state, slice(count + 3))
        means, ends = sums[..., 1 : count + 1], sums[..., count + 1 :]
        if self.lumped:
            means = means.at[..., 2:4].add(-ends * jnp.exp(jnp.minimum(-state[..., 2:4], 300)))
        return means, ends

    def moments(self, state: Forces) -> Moments:
        batch, count = state.shape[:-1], state.shape[-1]
        sums, split = self._sums(state), (count + 1) * (count + 3)
        products = sums[..., :split].reshape(*batch, count + 1, count + 3)
        covariance = products[..., 1:, 1:] - products[..., 1:, :1] * products[..., :1, 1:]
        # The masses at the ends fall as 1/θ, which adds to the two mutation columns.
        ends = jnp.pad(covariance[..., count:], [(0, 0)] * (len(batch) + 1) + [(2, count - 4)])
        scale = jnp.where(is_mutation(count), to_theta(state), 1.0)[..., None, :]
        return Moments(
            means=products[..., 1:, 0],
            response=sums[..., split:].reshape(*batch, count, count),
            susceptibility=covariance[..., :count] * scale - ends,
        )

    def covariance(self, state: Forces) -> Float[Array, "*batch observables observables"]:
        """Cov(A, A) among populations."""
        values, weights = self.exponents[:-2], jax.nn.softmax(self._logits(state))
        centred = values - (weights @ values.T)[..., None]
        return (centred * weights[..., None, :]) @ centred.mT

    def density(
        self, state: Forces, p: Float[Array, " points"], layer: Any, selected: Selected
    ) -> Float[Array, "*batch points"]:
        """The density at the frequencies `p`, for boundary layers of width `layer`."""
        both = jnp.stack([p, 1 - p])
        inner = jnp.maximum(both, jnp.maximum(layer, 1e-300))
        ends = (both < layer).astype(float)
        points = Rule(both[0], both[1], inner[0], inner[1], -jnp.log(inner).sum(axis=0), ends)
        logs = multipliers(state) @ points.exponents(selected) + points.log_weights
        return jnp.exp(logs - jax.nn.logsumexp(self._logits(state), axis=-1, keepdims=True))

    def divergence(self, state: Forces, reference: Forces) -> Float[Array, "*batch"]:
        """The Kullback–Leibler divergence of one density from that at `reference`."""
        own, other = (jax.nn.log_softmax(self._logits(x)) for x in (state, reference))
        total = jnp.sum(jnp.exp(own) * (own - other), axis=-1)
        if not self.lumped:
            return total
        gap = reference[..., 2:4] - state[..., 2:4]
        return total + jnp.sum(self.averages(state)[1] * (jnp.expm1(gap) - gap), axis=-1)
