"""The ODE for the effective forces θ*, and which loci share them."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.genetics.loci import Loci
from ..._numerics.linear import apply, solve
from ..._numerics.system import State
from ..dynamics import Dynamics
from ..locus import Rates
from ..timeline import Timeline
from ..wright_density import is_mutation, to_theta
from .integrands import Integrands

# Where a boundary holds almost no mass, its effective mutation rate hardly moves any average, and
# the plain equations send it to 0 at unbounded speed. This much inertia in its logarithm bounds
# the speed. It enters only the equations for U and V, which it shifts by 1e-9 for each e-fold.
_INERTIA = 1e-9

Shared = Float[Array, "*times groups observables"]


def _normalised(effects: Float[Array, " classes"], counts: Array) -> tuple[Array, Array]:
    """The root mean square of the effects, and the effects in that unit (1 if all are 0)."""
    square = jnp.sum(counts * effects**2) / jnp.sum(counts)
    scale = jnp.sqrt(jnp.where(square > 0, square, 1.0))
    return jnp.where(square > 0, scale, 0.0), jnp.where(square > 0, effects / scale, 1.0)


class Groups(eqx.Module):
    """Which classes of loci share effective forces: all of them, or none.

    A group's state is that of a locus of its typical effect. It is of order 1 in any units, and
    stays defined when the effects are 0.
    """

    scales: Float[Array, "groups observables"]  # The typical effect on each observable.
    relative: Float[Array, "groups members observables"]  # Each class's effect in those units.
    shares: Float[Array, "groups members"]  # Of the group's loci.

    def __init__(self, loci: Loci, count: int, *, per_class: bool) -> None:
        def padded(trait: Array, heterozygosity: Array) -> Array:
            both = jnp.stack([trait, heterozygosity], axis=-1)
            return jnp.concatenate([both, jnp.ones((*trait.shape, count - 2))], axis=-1)

        classes = loci.effects.size
        if per_class or classes == 1:
            self.scales = padded(loci.effects, loci.overdominance_effects)
            self.relative, self.shares = jnp.ones((classes, 1, count)), jnp.ones((classes, 1))
        else:
            trait = _normalised(loci.effects, loci.counts)
            heterozygosity = _normalised(loci.overdominance_effects, loci.counts)
            self.scales = padded(trait[0], heterozygosity[0])[None]
            self.relative = padded(trait[1], heterozygosity[1])[None]
            self.shares = (loci.counts / jnp.sum(loci.counts))[None]

    @property
    def is_pooled(self) -> bool:
        return self.shares.shape[1] > 1

    def spread(self, state: Shared) -> Float[Array, "*times groups members observables"]:
        """The state of each class."""
        return state[..., None, :] * self.relative if self.is_pooled else state[..., None, :]

    def gather(self, states: Float[Array, "classes observables"]) -> Shared:
        """The inverse of `spread`."""
        return self.pool(states.reshape(self.relative.shape))

    def pool(self, x: Float[Array, "groups members n ..."]) -> Float[Array, "groups n ..."]:
        """The mean over each group's loci of a vector or matrix for unit effects."""
        if not self.is_pooled:
            return x[:, 0]
        weights = self.shares[..., None] * self.relative
        if x.ndim == 4:
            weights = weights[..., None] * self.relative[..., None, :]
        return jnp.sum(weights * x, axis=1)

    def forces(self, state: Shared) -> Shared:
        """θ* = 2Nα* for the whole trait. A force on effects of 0 is NaN."""
        known = self.scales != 0
        return jnp.where(known, to_theta(state) / jnp.where(known, self.scales, 1.0), jnp.nan)


class EffectiveForces(Dynamics):
    """The ODE for the followed entries of the groups' states. The rest keep their first values."""

    timeline: Timeline
    loci: Loci
    table: Integrands
    groups: Groups
    initial: Shared
    offset: Float[Array, ""]
    damping: Float[np.ndarray, " further"]  # For each observable that has no true force.
    followed: tuple[int, ...] = eqx.field(static=True)

    def keep(self, x: Array, axis: int = -1) -> Array:
        """The followed entries along an axis."""
        complete = len(self.followed) == self.initial.shape[-1]
        return x if complete else jnp.take(x, np.array(self.followed), axis=axis)

    def complete(self, y: Float[Array, "*times groups followed"]) -> Shared:
        """The whole state, from its followed entries."""
        if len(self.followed) == self.initial.shape[-1]:
            return y
        whole = jnp.broadcast_to(self.initial, (*y.shape[:-1], self.initial.shape[-1]))
        return whole.at[..., np.array(self.followed)].set(y)

    def classes(self, y: Array) -> Float[Array, "*times groups members observables"]:
        """The whole state of each class."""
        return self.groups.spread(self.complete(y))

    def flow(self, rates: Rates, trait_mean: Array | None, y: State) -> tuple[State, Array]:
        """d⟨f⟩/dt, and C = ∂⟨f⟩/∂y, as means over each group's loci."""
        state = self.classes(y)
        _, response, susceptibility = self.table.moments(state)
        true, further = rates.felt(self.loci, trait_mean).vector, self.damping.size
        true = (jnp.pad(true, ((0, 0), (0, further))) if further else true).reshape(state.shape)
        excess = true - rates.drift * to_theta(state)
        flow = self.groups.pool(apply(response, excess))
        own = _INERTIA * is_mutation(state.shape[-1] - further)
        inertia = jnp.append(own, self.damping) if further else own
        susceptibility = self.groups.pool(susceptibility) + inertia * np.eye(state.shape[-1])
        return self.keep(flow), self.keep(self.keep(susceptibility), axis=-2)

    @eqx.filter_jit  # It is traced many times over.
    def change(self, inputs: Rates, feedback: Array | None, y: State) -> State:
        flow, susceptibility = self.flow(inputs, feedback, y)
        return solve(susceptibility, flow)

    def feedback(self, y: State) -> Array:
        contrast = self.table.moments(self.classes(y)).means[..., 0].reshape(-1)
        return self.offset + jnp.sum(self.loci.counts * self.loci.effects * contrast)

    def genic_variance(self, y: State) -> Array:
        heterozygosity = self.table.moments(self.classes(y)).means[..., 1].reshape(-1)
        return jnp.sum(self.loci.counts * self.loci.effects**2 * heterozygosity)
