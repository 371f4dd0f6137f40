"""⟨f⟩, B and C for one locus, from one `exp` and one product with a table."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .quadrature import Rule, Selected, multipliers


class Moments(NamedTuple):
    """For a locus of unit effects: d⟨f⟩/dt = `response` (α − θ/2N), and ∂⟨f⟩/∂θ.

    The two mutation columns of `susceptibility` are derivatives in log θ, which stay finite as θ
    goes to 0.
    """

    means: Float[Array, "*batch observables"]
    response: Float[Array, "*batch observables observables"]
    susceptibility: Float[Array, "*batch observables observables"]


def is_mutation(count: int) -> np.ndarray:
    """Which of `count` forces are mutation rates, and so are held as logarithms."""
    return np.isin(np.arange(count), (2, 3))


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

    def logits(self, theta: Float[Array, "*batch observables"]) -> Float[Array, "*batch nodes"]:
        """The log probability at each node, up to a constant."""
        return multipliers(theta) @ self.exponents + self.log_weights

    def density(
        self, theta: Array, p: Float[Array, " points"], layer: Any, selected: Selected
    ) -> Array:
        """The density at the frequencies `p`, for boundary layers of width `layer`."""
        both = jnp.stack([p, 1 - p])
        inner = jnp.maximum(both, jnp.maximum(layer, 1e-300))
        points = Rule(*both, *inner, -jnp.log(inner).sum(axis=0), (both < layer).astype(float))
        logs = multipliers(theta) @ points.exponents(selected) + points.log_weights
        return jnp.exp(logs - jax.nn.logsumexp(self.logits(theta), axis=-1, keepdims=True))

    def sums(self, theta: Array, columns: slice = slice(None)) -> Float[Array, "*batch columns"]:
        logits = self.logits(theta)
        peak = jax.lax.stop_gradient(logits.max(axis=-1, keepdims=True))
        sums = jnp.exp(logits - peak) @ self.integrands[:, columns]
        return sums / sums[..., :1]

    def averages(self, theta: Array) -> tuple[Float[Array, "*batch observables"], Array]:
        """⟨A⟩, and the masses at loss and at fixation."""
        count = theta.shape[-1]
        sums = self.sums(theta, slice(count + 3))
        means, ends = sums[..., 1 : count + 1], sums[..., count + 1 :]
        if self.lumped:
            means = means.at[..., 2:4].add(-ends / theta[..., 2:4])
        return means, ends

    def moments(self, theta: Float[Array, "*batch observables"]) -> Moments:
        batch, count = theta.shape[:-1], theta.shape[-1]
        sums, split = self.sums(theta), (count + 1) * (count + 3)
        products = sums[..., :split].reshape(*batch, count + 1, count + 3)
        covariance = products[..., 1:, 1:] - products[..., 1:, :1] * products[..., :1, 1:]
        # The masses at the ends fall as 1/θ, which adds to the two mutation columns.
        ends = jnp.pad(covariance[..., count:], [(0, 0)] * (len(batch) + 1) + [(2, count - 4)])
        scale = jnp.where(is_mutation(count), theta, 1.0)[..., None, :]
        return Moments(
            means=products[..., 1:, 0],
            response=sums[..., split:].reshape(*batch, count, count),
            susceptibility=covariance[..., :count] * scale - ends,
        )

    def divergence(self, theta: Array, reference: Array) -> Float[Array, "*batch"]:
        """The Kullback–Leibler divergence of the density at `theta` from that at `reference`."""
        own, other = (jax.nn.log_softmax(self.logits(x)) for x in (theta, reference))
        total = jnp.sum(jnp.exp(own) * (own - other), axis=-1)
        if not self.lumped:
            return total
        ratio = reference[..., 2:4] / theta[..., 2:4]
        return total + jnp.sum(self.averages(theta)[1] * (ratio - 1 - jnp.log(ratio)), axis=-1)
