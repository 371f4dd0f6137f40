"""The ODE for the effective forces θ*, and which loci share them."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.genetics.loci import Loci
from ..._model.genetics.matrices import inverse, loadings, precision
from ..._numerics.linear import apply, product, solve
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


def _normalised(effects: Float[Array, "classes n"], shares: Array) -> tuple[Array, Array]:
    """What turns effects into uncorrelated ones of mean square 1, and the effects so turned.

    If all are 0, that is NaN and they are taken as equal.
    """
    square = jnp.sum(shares[:, None, None] * effects[..., None] * effects[:, None], axis=0)
    turn, varies = inverse(loadings(square)), (square > 0).any()
    turned = jnp.where(varies, product(effects, turn), len(square) ** -0.5)
    return jnp.where(varies, turn, jnp.nan), turned


class Groups(eqx.Module):
    """Which classes of loci share effective forces: all of them, or none.

    A group's state is that of a locus of its typical effect. It is of order 1 in any units, and
    stays defined when the effects are 0. Pooled loci have a force for each trait, of which all but
    the first come at the end of the state. One class feels only their sum.
    """

    loci: Loci
    relative: Float[Array, "groups members entries"]  # Each class's effect in the state's units.
    shares: Float[Array, "groups members"]  # Of the group's loci.
    size: int = eqx.field(static=True)  # The observables of one class.

    def __init__(self, loci: Loci, count: int, *, per_class: bool) -> None:
        self.loci, self.size, classes = loci, count, loci.counts.size
        if per_class or classes == 1:
            self.relative, self.shares = jnp.ones((classes, 1, count)), jnp.ones((classes, 1))
            return
        self.shares = (loci.counts / jnp.sum(loci.counts))[None]
        (_, traits), (_, weights) = self._turned()
        columns = traits[:, :1], weights, jnp.ones((classes, count - 2)), traits[:, 1:]
        self.relative = jnp.hstack(columns)[None]

    def _turned(self) -> list[tuple[Array, Array]]:
        shares = self.loci.counts / jnp.sum(self.loci.counts)
        both = self.loci.by_trait, self.loci.overdominance_effects[:, None]
        return [_normalised(jnp.asarray(effects), shares) for effects in both]

    @property
    def is_pooled(self) -> bool:
        return self.shares.shape[1] > 1

    @property
    def other_traits(self) -> range:
        """Where the state holds the forces on all traits but the first."""
        return range(self.size, self.relative.shape[-1])

    @property
    def slack(self) -> Float[Array | np.ndarray, "entries entries"]:
        """1 along any combination of traits on which no locus acts, whose force then stays put."""
        traits, count = self.relative[0][:, (0, *self.other_traits)], self.relative.shape[-1]
        lacking = np.eye(traits.shape[1]) - (self.shares.T * traits).T @ traits
        places = np.eye(count)[[0, *self.other_traits]]
        return places.T @ lacking @ lacking @ places

    def spread(self, state: Shared) -> Float[Array, "*times groups members observables"]:
        """The state of each class."""
        own = state[..., None, :] * self.relative if self.is_pooled else state[..., None, :]
        if not self.other_traits:
            return own
        return own[..., : self.size].at[..., 0].add(own[..., self.size :].sum(axis=-1))

    def gather(self, states: Float[Array, "classes observables"]) -> Shared:
        """The inverse of `spread`."""
        return self.pool(states.reshape(*self.shares.shape, -1))

    def pool(self, x: Float[Array, "groups members n ..."]) -> Float[Array, "groups n ..."]:
        """The mean over each group's loci of a vector or matrix for unit effects."""
        if not self.is_pooled:
            return x[:, 0]
        for axis in range(2, x.ndim) if self.other_traits else ():
            x = jnp.take(x, np.pad(np.arange(self.size), (0, len(self.other_traits))), axis)
        weights = self.shares[..., None] * self.relative
        if x.ndim == 4:
            weights = weights[..., None] * self.relative[..., None, :]
        return jnp.sum(weights * x, axis=1)

    def forces(self, state: Shared) -> Float[Array, "*times groups forces"]:
        """θ* = 2Nα*, with those on the traits first. A force on effects of 0 is NaN."""
        theta, effects = to_theta(state), self.loci.by_trait
        if self.is_pooled:
            (turn, _), (unit, _) = self._turned()
            traits = apply(turn, theta[..., (0, *self.other_traits)])
            return jnp.concatenate([traits, theta[..., 1:2] * unit, theta[..., 2 : self.size]], -1)
        own, common, direction = theta[..., :1], 0.0, effects
        if effects.shape[1] > 1:
            # The gradient that best describes all classes, moved as little as gives each its own.
            direction = effects @ precision(self.loci.genic(1.0))
            common = ((theta[..., 0] * self.loci.counts) @ direction)[..., None, :]
            own = own - jnp.sum(common * effects, axis=-1, keepdims=True)
        traits = common + direction * _over(own, jnp.sum(direction * effects, -1, keepdims=True))
        weighted = _over(theta[..., 1:2], self.loci.overdominance_effects[:, None])
        return jnp.concatenate([traits, weighted, theta[..., 2:]], axis=-1)


def _over(force: Array, effect: Array) -> Array:
    return jnp.where(effect != 0, force / jnp.where(effect != 0, effect, 1.0), jnp.nan)


class EffectiveForces(Dynamics):
    """The ODE for the followed entries of the groups' states. The rest keep their first values."""

    timeline: Timeline
    loci: Loci
    table: Integrands
    groups: Groups
    initial: Shared
    offset: Float[Array, " traits"]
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
        inertia = inertia * np.eye(state.shape[-1])
        if more := len(self.groups.other_traits):
            inertia = jnp.pad(inertia, (0, more)) + self.groups.slack
        susceptibility = self.groups.pool(susceptibility) + inertia
        return self.keep(flow), self.keep(self.keep(susceptibility), axis=-2)

    @eqx.filter_jit  # It is traced many times over.
    def change(self, inputs: Rates, feedback: Array | None, y: State) -> State:
        flow, susceptibility = self.flow(inputs, feedback, y)
        return solve(susceptibility, flow)

    def feedback(self, y: State) -> Array:
        contrast = self.table.moments(self.classes(y)).means[..., 0].reshape(-1)
        return self.offset + self.loci.trait_sum(contrast)

    def genic_variance(self, y: State) -> Array:
        heterozygosity = self.table.moments(self.classes(y)).means[..., 1].reshape(-1)
        return self.loci.genic(heterozygosity)
