"""The quadrature for one locus's ⟨f⟩, B and C, fused into one `exp` and one matrix product."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.quantities import locus_statistics
from ..locus import MUTATIONS
from ..spectra.sampling import binomial
from ..wright_density import (
    OwnFunctions,
    Rule,
    Theta,
    is_mutation,
    multipliers,
    stacked,
    to_theta,
)

_SHORT_RULE = 64


class Moments(NamedTuple):
    """For a locus of unit effects: d⟨f⟩/dt = `response` (α − θ/2N), and ∂⟨f⟩/∂state."""

    means: Float[Array, "*batch observables"]
    response: Float[Array, "*batch observables observables"]
    susceptibility: Float[Array, "*batch observables observables"]


class Integrands(eqx.Module):
    """The integrands of a closure, tabulated at the nodes of a quadrature rule.

    Args:
        rule: The nodes and weights.
        selected: The observables after the usual four.
        followed: The functions f whose means obey the true dynamics under the closure.
        response: The integrand of B: the rate at which each force changes each f.
        susceptibility: The integrand of C: each f times each row of `rule.exponents`.
            `moments` subtracts the products of their means, to give covariances.
        lumped: Whether each end node stands for a power-law tail, and not for a flat layer.
    """

    exponents: Float[Array, "observables+3 nodes"]  # The last row is the rule's log weights.
    integrands: Float[Array, "nodes columns"]  # 1, the exponents, f, and those of C and of B.
    lumped: bool = eqx.field(static=True)

    def __init__(
        self,
        rule: Rule,
        selected: OwnFunctions,
        followed: Float[Array, "observables nodes"],
        response: Float[Array, "observables observables nodes"],
        susceptibility: Float[Array, "observables observables+2 nodes"],
        *,
        lumped: bool,
    ) -> None:
        exponents, nodes = rule.exponents(selected), rule.p.size
        parts = np.ones(nodes), exponents, followed, susceptibility, response
        self.exponents = stacked(exponents, rule.log_weights)
        self.integrands = stacked(*(part.reshape(-1, nodes) for part in parts)).T
        self.lumped = lumped

    def as_float32(self) -> Self:
        """A copy that takes its sums over nodes in float32."""
        return jax.tree.map(lambda table: table.astype(np.float32), self)

    def _logits(self, state: Theta) -> Float[Array, "*batch nodes"]:
        """The logarithm of the probability at each node, up to a constant."""
        return multipliers(state, 1.0).astype(self.exponents.dtype) @ self.exponents

    def _means(self, state: Theta, columns: slice = slice(None)) -> Float[Array, "*batch columns"]:
        """The expectations of the integrands in `columns`, which must start with the first."""
        logits = self._logits(state)
        # Any shift near the peak keeps `exp` in range, and XLA takes two passes over a long row.
        some = logits[..., :: 2 if 32 < logits.shape[-1] <= _SHORT_RULE else 1]
        peak = jax.lax.stop_gradient(some.max(axis=-1, keepdims=True))
        sums = (jnp.exp(logits - peak) @ self.integrands[:, columns]).astype(float)
        return sums / sums[..., :1]

    def averages(self, state: Theta) -> tuple[Theta, Float[Array, "*batch 2"]]:
        """⟨A⟩, and the masses at loss and at fixation."""
        count = state.shape[-1]
        exponents = self._means(state, slice(count + 3))[..., 1:]
        means, ends = exponents[..., :count], exponents[..., count:]
        if self.lumped:  # Add the mean of 2 log p over each tail, relative to its node.
            means = means.at[..., MUTATIONS].add(
                -ends * jnp.exp(jnp.minimum(-state[..., MUTATIONS], 300))
            )
        return means, ends

    def statistics(self, state: Theta) -> Float[Array, "*batch statistics"]:
        """The means of `locus_statistics`, from which `Trajectory.of` reads the quantities."""
        p = (1 + self.exponents[0]) / 2  # The first observable is p − q.
        return (jax.nn.softmax(self._logits(state)) @ locus_statistics(p)).astype(float)

    def spectra(self, state: Theta, copies: int) -> Float[Array, "*batch copies+1"]:
        """The chance of each number of copies in a sample."""
        return jax.nn.softmax(self._logits(state)) @ binomial((1 + self.exponents[0]) / 2, copies)

    def moments(self, state: Theta) -> Moments:
        """⟨f⟩, B and C."""
        batch, count = state.shape[:-1], state.shape[-1]
        edges = np.cumsum([1, count + 2, count, count * (count + 2)])
        _, exponents, means, products, response = jnp.split(self._means(state), edges, axis=-1)
        products = products.reshape(*batch, count, count + 2)
        covariance = products - means[..., :, None] * exponents[..., None, :]
        # The masses at the ends fall as 1/θ, which adds to the two mutation columns.
        ends = jnp.pad(covariance[..., count:], [(0, 0)] * (len(batch) + 1) + [(2, count - 4)])
        scale = jnp.where(is_mutation(count), to_theta(state), 1.0)[..., None, :]
        return Moments(
            means=means,
            response=response.reshape(*batch, count, count),
            susceptibility=covariance[..., :count] * scale - ends,
        )

    def covariance(self, state: Theta) -> Float[Array, "*batch observables observables"]:
        """Cov(A, A) among populations."""
        values, weights = self.exponents[:-3], jax.nn.softmax(self._logits(state))
        centred = values - (weights @ values.T)[..., None]
        return (centred * weights[..., None, :]) @ centred.mT

    def density(
        self, state: Theta, p: Float[Array, " points"], layer: Any, selected: OwnFunctions
    ) -> Float[Array, "*batch points"]:
        """The density at the frequencies `p`, for boundary layers of width `layer`."""
        both = jnp.stack([p, 1 - p])
        inner = jnp.maximum(both, jnp.maximum(layer, 1e-300))
        ends = (both < layer).astype(float)
        points = Rule(both[0], both[1], inner[0], inner[1], -jnp.log(inner).sum(axis=0), ends)
        logs = multipliers(state) @ points.exponents(selected) + points.log_weights
        return jnp.exp(logs - jax.nn.logsumexp(self._logits(state), axis=-1, keepdims=True))

    def divergence(self, state: Theta, reference: Theta) -> Float[Array, "*batch"]:
        """The Kullback–Leibler divergence of one density from that at `reference`."""
        own, other = (jax.nn.log_softmax(self._logits(x)) for x in (state, reference))
        total = jnp.sum(jnp.exp(own) * (own - other), axis=-1)
        if not self.lumped:
            return total
        gap = reference[..., MUTATIONS] - state[..., MUTATIONS]
        return total + jnp.sum(self.averages(state)[1] * (jnp.expm1(gap) - gap), axis=-1)
