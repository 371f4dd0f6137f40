"""The linear noise approximation of the general method, for the drift in U and V.

The exact diffusion cannot follow those. With J the Jacobian of the general method's equation for
⟨A⟩, the covariance obeys dΣ/dt = JΣ + ΣJᵀ + B/N, and J carries it between times. Below 4Nμ = 1 this
errs on the wide side.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._model.model import Model
from ..._model.starts import Frequency
from ..._numerics.linear import invert
from ..._numerics.ode import Solution
from ..covariance.marching import StepControl, TimeStep
from ..covariance.process import Process, StateShape, Vectors
from ..dynamics import status_of
from ..interface import Plan, Trajectory, worst
from .general import GeneralMaxEnt

Blocks = Float[Array, "groups observables observables"]

_NOISE_STEP = 0.1  # The share by which the noise may change within a step.
_DOUBLINGS = 28


def _transition_and_noise(
    jacobian: Blocks, noise: Blocks, duration: Array
) -> tuple[Blocks, Blocks]:
    """exp(J t), and the covariance that builds up in that time, by repeated doubling."""
    h = duration * 2.0**-_DOUBLINGS

    def double(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        change, built = pair
        carried = built + change @ built
        return (2 * change + change @ change, built + carried + carried @ change.mT), None

    (change, built), _ = jax.lax.scan(double, (jacobian * h, noise * h), length=_DOUBLINGS)
    return change + jnp.eye(change.shape[-1]), built


def _block_matvec(blocks: Blocks, vectors: Vectors) -> Vectors:
    """A block-diagonal matrix times each vector."""
    by_group = vectors.reshape(len(vectors), *blocks.shape[:2])
    return jnp.einsum("gmn,rgn->rgm", blocks, by_group).reshape(vectors.shape)


class LinearNoise(Process):
    """The process whose state is ⟨A⟩ in each group of loci. Its moments are Σ's diagonal blocks.

    Args:
        method: The closure that is linearised.
        model: One without feedback from the trait mean.
        plan: The method's own.
        names: The keys of the quantities to read.
        horizon: The last time that will be asked for.
    """

    model: Model
    system: Any  # The closure's ODE.
    solution: Solution
    status: Int[Array, ""]
    loci_in_groups: Float[Array, "groups 1 1"]
    names: tuple[str, ...] = eqx.field(static=True)
    shape: StateShape = eqx.field(static=True)
    control: StepControl
    initial: Blocks

    def __init__(
        self, method: GeneralMaxEnt, model: Model, plan: Plan, names: Sequence[str], horizon: Array
    ) -> None:
        system, start_status = method.system(model, plan)
        self.model, self.system, self.names = model, system, tuple(names)
        self.solution = method.integrate(system, horizon, plan)
        self.status = worst(start_status, status_of(self.solution))
        self.control = StepControl(system.timeline, model.loci, halves=False)
        counts = model.loci.counts.reshape(system.groups.shares.shape)
        self.loci_in_groups = counts.sum(axis=1)[:, None, None]
        initial = system.groups.pool(system.table.covariance(system.classes(system.initial)))
        self.initial = initial / self.loci_in_groups * (not isinstance(model.start, Frequency))
        self.shape = StateShape(*initial.shape[:2])

    def _per_average(self, by_forces: Array, y: Array) -> Array:
        """Derivatives in the effective forces y, as derivatives in each group's averages."""
        return by_forces @ invert(self.system.flow(self.system.timeline(0.0), None, y)[1])

    def advance(
        self, moments: Blocks, vectors: Vectors, step: TimeStep
    ) -> tuple[Blocks, Vectors, Array]:
        system, rates = self.system, jax.tree.map(lambda x: x[0], step.rates)

        def response(y: Array) -> Blocks:
            return system.groups.pool(system.table.moments(system.classes(y)).response)

        states = self.solution.at(step.start + step.duration * jnp.array([0, 0.5, 1]))
        y, responses = states[1], jax.vmap(response)(states)
        by_forces = jax.jacfwd(lambda shift: system.flow(rates, None, y + shift)[0])(0 * y[0])
        noise = 2 * rates.drift * responses[1] / self.loci_in_groups
        jacobian = self._per_average(by_forces, y)
        transition, added = _transition_and_noise(jacobian, noise, step.duration)
        sizes = jnp.diagonal(responses, axis1=-2, axis2=-1)
        change = jnp.ptp(sizes, axis=0) / (sizes.max(axis=0) + 1e-6)
        moments = transition @ moments @ transition.mT + added
        return moments, _block_matvec(transition, vectors), change.max() / _NOISE_STEP

    def readout(self, moments: Blocks, time: Array) -> Float[Array, "quantities state"]:
        model, system, y = self.model, self.system, self.solution.at(time)

        def quantities(y: Array) -> Array:
            theta = system.classes(y).reshape(1, -1, system.groups.size)
            means = system.table.averages(theta)[0]
            sums = Trajectory.of(model, system.table.statistics(theta), self.status)
            sums = sums.with_observables(means, model.loci).squeeze_traits(model)
            return jnp.concatenate([sums.quantity(x, model.trait_names) for x in self.names])

        by_group = self._per_average(jax.jacfwd(quantities)(y).swapaxes(0, 1), y)
        return by_group.swapaxes(0, 1).reshape(len(self.names), -1)

    def covariance(self, moments: Blocks, functions: Vectors) -> Vectors:
        return _block_matvec(moments.mT, functions)

    def finish(self, last: Blocks, summaries: None) -> tuple[None, Int[Array, ""]]:
        return None, self.status
