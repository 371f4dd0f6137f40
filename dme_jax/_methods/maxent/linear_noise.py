"""The covariance that drift causes in U and V, which the exact diffusion cannot follow.

The general method's equation for ⟨A⟩ is linearised: with J its Jacobian in ⟨A⟩, the covariance
obeys dΣ/dt = JΣ + ΣJᵀ + B/N, and J carries it between times. Below 4Nμ = 1 this errs on the wide
side.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._model.model import Model
from ..._model.starts import Frequency
from ..._numerics.linear import invert
from ..diffusion.drift import Covariance, subdivisions, symmetrised
from ..diffusion.stretches import cut
from ..interface import Plan, summarise
from ..locus import Rates
from .general import GeneralMaxEnt

_DOUBLINGS = 28


def _over_a_cell(jacobian: Array, noise: Array, duration: Array) -> tuple[Array, Array]:
    """exp(J t), and the covariance that builds up in that time, by repeated doubling."""
    h = duration * 2.0**-_DOUBLINGS

    def double(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        change, built = pair
        carried = built + change @ built
        return (2 * change + change @ change, built + carried + carried @ change.mT), None

    (change, built), _ = jax.lax.scan(double, (jacobian * h, noise * h), length=_DOUBLINGS)
    return change + jnp.eye(change.shape[-1]), built


def linear_noise_covariance(
    method: GeneralMaxEnt,
    model: Model,
    times: Float[Array, " times"],
    names: Sequence[str],
    plan: Plan,
) -> tuple[Covariance, Int[Array, ""]]:
    """The covariance of the named quantities in one population, and the status of the solve."""
    system, _ = method.system(model, plan)
    cells = cut(system.timeline, times, subdivisions(times.size))
    path = method.solve(model, jnp.concatenate([cells.ends - cells.duration / 2, cells.ends]), plan)
    assert path.state is not None
    middles, ends = jnp.split(path.state, 2)
    groups, count = system.groups, cells.ends.size
    loci_in = model.loci.counts.reshape(groups.shares.shape).sum(axis=1)[:, None, None]

    def per_average(by_state: Array, y: Array) -> Array:
        """Derivatives in the state, as derivatives in the group's averages."""
        susceptibility = system.flow(system.timeline(0.0), None, y)[1]
        return by_state @ invert(susceptibility)

    def dynamics(rates: Rates, y: Array, duration: Array) -> tuple[Array, Array]:
        shift = jnp.zeros(y.shape[-1])
        by_state = jax.jacfwd(lambda shift: system.flow(rates, None, y + shift)[0])(shift)
        response = groups.pool(system.table.moments(system.classes(y)).response)
        return _over_a_cell(
            per_average(by_state, y), 2 * rates.drift * response / loci_in, duration
        )

    def quantities(y: Array) -> Array:
        means = system.table.averages(system.classes(y))[0].reshape(1, -1, y.shape[-1])
        sums = summarise(model, means[..., 0], means[..., 1], path.status).observing(
            means, model.loci
        )
        return jnp.concatenate([sums.quantity(name) for name in names])

    def cross(state: tuple, cell: tuple) -> tuple[tuple, Array]:
        (covariance, rows), (i, carry, built, read) = state, cell
        covariance = carry @ covariance @ carry.mT + built
        rows = jax.lax.dynamic_update_slice_in_dim(
            rows @ carry.mT, read @ covariance, i * len(names), 1
        )
        lagged = jnp.einsum("grn,gfn->rf", rows, read)
        return (covariance, rows), lagged.reshape(count, len(names), -1)

    carries, built = jax.vmap(dynamics)(cells.rates, middles, cells.duration)
    reads = jax.vmap(lambda y: per_average(jax.jacfwd(quantities)(y).swapaxes(0, 1), y))(ends)
    initial = groups.pool(system.table.covariance(system.classes(system.initial))) / loci_in
    if isinstance(model.start, Frequency):
        initial = jnp.zeros_like(initial)
    rows = jnp.zeros((initial.shape[0], count * len(names), initial.shape[-1]))
    _, lagged = jax.lax.scan(cross, (initial, rows), (jnp.arange(count), carries, built, reads))
    return symmetrised(lagged)[cells.outputs][:, :, cells.outputs], path.status
