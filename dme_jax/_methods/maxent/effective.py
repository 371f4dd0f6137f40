"""The ODE for the effective forces θ* = 2Nα*, and the groups of loci that share them."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.genetics.loci import Loci
from ..._model.genetics.matrices import inverse, loadings, precision
from ..._model.population import DIPLOID
from ..._numerics.linear import apply, product, solve
from ..._numerics.ode import integrate
from ..._numerics.system import State
from ..dynamics import Dynamics, status_of
from ..locus import Rates
from ..timeline import ConstantRates, Timeline
from ..wright_density import is_mutation, to_theta
from .integrands import Integrands
from .reduced_drift import ReducedDrift

# Where a boundary holds almost no mass, its effective mutation rate hardly moves any average, and
# the plain equations send it to 0 at unbounded speed. This ridge on C's diagonal bounds the speed.
# It enters only the equations for U and V, which it shifts by 1e-9 for each e-fold of the rate.
_RIDGE = 1e-9
_PULSE_STEPS, _PULSE_TURNS, _PULSE_TOLERANCE = 512, 48, 3e-5

GroupState = Float[Array, "*times groups observables"]


def _whiten(effects: Float[Array, "classes n"], shares: Array) -> tuple[Array, Array]:
    """The whitening matrix of the effects, and the whitened effects.

    Those are uncorrelated between traits, with mean square 1 under the weights `shares`. If all
    effects are 0, the matrix is NaN and the whitened effects are equal.
    """
    square = jnp.sum(shares[:, None, None] * effects[..., None] * effects[:, None], axis=0)
    whitening, nonzero = inverse(loadings(square)), (square > 0).any()
    whitened = jnp.where(nonzero, product(effects, whitening), len(square) ** -0.5)
    return jnp.where(nonzero, whitening, jnp.nan), whitened


class Groups(eqx.Module):
    """Which classes of loci share effective forces: all of them, or none.

    A group's state is that of a locus of its typical effect. It is of order 1 in any units, and
    stays defined when the effects are 0. Pooled loci have a force for each trait, of which all but
    the first come at the end of the state. A class feels their sum, weighted by its effects.

    Args:
        loci: The classes of loci.
        count: The number of observables of one class.
        per_class: Whether each class is a group of its own.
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
        (_, traits), (_, weights) = self._whiten_effects()
        columns = traits[:, :1], weights, jnp.ones((classes, count - 2)), traits[:, 1:]
        self.relative = jnp.hstack(columns)[None]

    def _whiten_effects(self) -> list[tuple[Array, Array]]:
        """`_whiten` of the effects on the traits, and of the overdominance effects."""
        shares = self.loci.counts / jnp.sum(self.loci.counts)
        both = self.loci.by_trait, self.loci.overdominance_effects[:, None]
        return [_whiten(jnp.asarray(effects), shares) for effects in both]

    @property
    def is_pooled(self) -> bool:
        return self.shares.shape[1] > 1

    @property
    def other_traits(self) -> range:
        """Where the state holds the forces on all traits but the first."""
        return range(self.size, self.relative.shape[-1])

    @property
    def null_space(self) -> Float[Array | np.ndarray, "entries entries"]:
        """The projection onto combinations of traits that no locus affects.

        Added to C, it keeps C invertible, and the forces on those combinations constant.
        """
        traits, count = self.relative[0][:, (0, *self.other_traits)], self.relative.shape[-1]
        residual = np.eye(traits.shape[1]) - (self.shares.T * traits).T @ traits
        embedding = np.eye(count)[[0, *self.other_traits]]
        return embedding.T @ residual @ residual @ embedding

    def scatter(self, state: GroupState) -> Float[Array, "*times groups members observables"]:
        """The state of each class, from that of its group."""
        own = state[..., None, :] * self.relative if self.is_pooled else state[..., None, :]
        if not self.other_traits:
            return own
        return own[..., : self.size].at[..., 0].add(own[..., self.size :].sum(axis=-1))

    def gather(self, states: Float[Array, "classes observables"]) -> GroupState:
        """The state of each group, from those of its classes."""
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

    def _scales(self, entries: int) -> Float[Array, " entries"] | float:
        """How ploidy and inbreeding multiply each force. With no heterozygotes, h* acts on 2pq."""
        population = self.loci.population
        if population.is_standard:
            return 1.0
        on_traits, on_pairs = population.selection_scale, population.overdominance_scale
        own = [population.fitness_scale] * (self.size - 4)
        known = [on_traits, jnp.where(on_pairs > 0, on_pairs, 1.0), 1.0, 1.0, *own]
        return jnp.array(known + [on_traits] * (entries - self.size))

    def forces(self, state: GroupState) -> Float[Array, "*times groups forces"]:
        """θ* = 2Nα*, with those on the traits first. A force on effects of 0 is NaN."""
        theta, effects = to_theta(state) / self._scales(state.shape[-1]), self.loci.by_trait
        if self.is_pooled:
            (whitening, _), (unit, _) = self._whiten_effects()
            traits = apply(whitening, theta[..., (0, *self.other_traits)])
            return jnp.concatenate([traits, theta[..., 1:2] * unit, theta[..., 2 : self.size]], -1)
        own, common, direction = theta[..., :1], 0.0, effects
        if effects.shape[1] > 1:
            # The gradient that best describes all classes, moved as little as gives each its own.
            direction = effects @ precision(self.loci.carried_by(DIPLOID).genic(1.0))
            common = ((theta[..., 0] * self.loci.counts) @ direction)[..., None, :]
            own = own - jnp.sum(common * effects, axis=-1, keepdims=True)
        traits = common + direction * _divide_or_nan(
            own, jnp.sum(direction * effects, -1, keepdims=True)
        )
        weighted = _divide_or_nan(theta[..., 1:2], self.loci.overdominance_effects[:, None])
        return jnp.concatenate([traits, weighted, theta[..., 2:]], axis=-1)


def _divide_or_nan(force: Array, effect: Array) -> Array:
    return jnp.where(effect != 0, force / jnp.where(effect != 0, effect, 1.0), jnp.nan)


class EffectiveForces(Dynamics):
    """The ODE C dθ*/dt = B (α − α*) for the effective forces θ* = 2Nα*.

    Its state `y` holds θ* for each group of loci, with the mutation rates as logarithms.

    Args:
        timeline: The true forces α(t), and the rate of drift.
        loci: The classes of loci.
        table: The source of ⟨A⟩, B and C. The general method's is `fuse` of `TruncatedDensity`,
            `ResponseMatrix` and `SusceptibilityMatrix`.
        groups: Which classes share effective forces.
        initial: The whole state at time 0.
        offset: What is added to Σ γ (p − q) to put each trait in the user's units.
        damping: A ridge on C's diagonal for each Chebyshev observable.
        followed: The entries of the state that evolve. The rest keep their initial values.
        pulse_table: Like `table`, with a B that is exact for inflow, if the model has pulses.
        own_drift: Each class's rate of drift, in place of the timeline's, during a pulse.
        turns: As in `Plan`. A pulse's own loop then has a fixed length too.
    """

    timeline: Timeline
    loci: Loci
    table: Integrands
    groups: Groups
    initial: GroupState
    offset: Float[Array, " traits"]
    damping: Float[np.ndarray, " chebyshev"]
    followed: tuple[int, ...] = eqx.field(static=True)
    pulse_table: Integrands | None = None
    own_drift: Float[Array, "groups members 1"] | None = None
    turns: int = eqx.field(static=True, default=0)

    def keep(self, x: Array, axis: int = -1) -> Array:
        """The followed entries along an axis."""
        complete = len(self.followed) == self.initial.shape[-1]
        return x if complete else jnp.take(x, np.array(self.followed), axis=axis)

    def complete(self, y: Float[Array, "*times groups followed"]) -> GroupState:
        """The whole state, from its followed entries."""
        if len(self.followed) == self.initial.shape[-1]:
            return y
        whole = jnp.broadcast_to(self.initial, (*y.shape[:-1], self.initial.shape[-1]))
        return whole.at[..., np.array(self.followed)].set(y)

    def classes(self, y: Array) -> Float[Array, "*times groups members observables"]:
        """The whole state of each class."""
        return self.groups.scatter(self.complete(y))

    def flow(self, rates: Rates, trait_mean: Array | None, y: State) -> tuple[State, Array]:
        """d⟨f⟩/dt = B (α − α*), and C = ∂⟨f⟩/∂y, as means over each group's loci."""
        state = self.classes(y)
        _, response, susceptibility = self.table.moments(state)
        true_forces = rates.felt(self.loci, trait_mean).vector
        if self.damping.size:  # No true force acts on a Chebyshev observable.
            true_forces = jnp.pad(true_forces, ((0, 0), (0, self.damping.size)))
        drift = rates.drift if self.own_drift is None else self.own_drift
        effective_forces = drift * to_theta(state)
        flow = self.groups.pool(
            apply(response, true_forces.reshape(state.shape) - effective_forces)
        )
        susceptibility = self.groups.pool(susceptibility) + self._ridge()
        return self.keep(flow), self.keep(self.keep(susceptibility), axis=-2)

    def _ridge(self) -> Float[Array | np.ndarray, "entries entries"]:
        """What is added to C to keep it invertible."""
        diagonal = _RIDGE * is_mutation(self.groups.size - self.damping.size)
        if self.damping.size:
            diagonal = jnp.append(diagonal, self.damping)
        ridge = diagonal * np.eye(self.groups.size)
        if other_traits := len(self.groups.other_traits):
            return jnp.pad(ridge, (0, other_traits)) + self.groups.null_space
        return ridge

    @eqx.filter_jit  # The solver calls it many times, and it is then traced only once.
    def change(self, inputs: Rates, feedback: Array | None, y: State) -> State:
        """dy/dt = C⁻¹ B (α − α*), the vector field that diffrax integrates."""
        flow, susceptibility = self.flow(inputs, feedback, y)
        return solve(susceptibility, flow)

    def feedback(self, y: State) -> Array:
        """The trait means, on which stabilising selection depends."""
        contrast = self.table.moments(self.classes(y)).means[..., 0].reshape(-1)
        return self.offset + self.loci.trait_sum(contrast)

    def after_pulse(self, y: State, share: Array, time: Array) -> tuple[State, Int[Array, ""]]:
        """The forces whose density has the averages after the pulse, found by continuation.

        A pulse is an inflow of rate 1 for the time −log(1 − share), with no selection. The averages
        of polynomials obey closed equations meanwhile, so they are matched, and not approximated.
        """
        rates, length = self.timeline(0.0), -jnp.log1p(-jnp.minimum(share, 1 - 1e-9))
        inflow = jax.tree.map(jnp.zeros_like, rates._replace(breeding=None))._replace(
            migration=jnp.ones(()), source_frequency=rates.source_frequency
        )
        drift = None
        if isinstance(self.timeline, ReducedDrift):
            means = self.table.moments(state := self.classes(y)).means.reshape(-1, state.shape[-1])
            drift = self.timeline.drift_in_pulse(time, share, (1 + means[:, 0]) / 2, means[:, 1])
            drift = drift.reshape(*state.shape[:-1], 1)
        system = dataclasses.replace(
            self, timeline=ConstantRates(inflow), table=self.pulse_table, own_drift=drift
        )
        turns = self.turns and max(self.turns, _PULSE_TURNS)
        solution = integrate(system, y, length, _PULSE_STEPS, _PULSE_TOLERANCE, turns=turns)
        return solution.at(length), status_of(solution)

    def genic_variance(self, y: State) -> Array:
        heterozygosity = self.table.moments(self.classes(y)).means[..., 1].reshape(-1)
        return self.loci.genic(heterozygosity)
