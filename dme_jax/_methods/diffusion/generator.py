"""The backward generator of the diffusion, collocated on Chebyshev–Lobatto nodes.

A distribution is a row of signed weights w, with ⟨f⟩ = w · f(nodes) for smooth f and dw/dt = wG.
The generator vanishes or points inwards at both ends, so it needs no boundary conditions.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.model import Model
from ..._model.quantities import locus_statistics
from ..._model.starts import Frequency
from ..._numerics.collocation import grid, lagrange_basis
from ..interface import Plan, Status, flag
from ..locus import OWN, LocusForces, after_pulse
from ..stationary import start_rule, stationary_masses
from ..wright_density import slope


def readout(nodes: int) -> Float[np.ndarray, "nodes statistics"]:
    """p − q, 2pq and the other `locus_statistics` at the nodes."""
    return locus_statistics(grid(nodes).p)


def velocities(model: Model, nodes: int) -> Float[Array, "forces nodes"]:
    """The change in frequency that a unit of each entry of `LocusForces.vector` causes."""
    p = grid(nodes).p
    q = 1 - p
    own = [p * q * slope(function, p) / 2 for function in model.selected.values()]
    return jnp.stack([p * q, p * q * (q - p), q, -p, *own])


def backward(
    velocity: Float[Array, "*batch nodes"], drift: Float[Array, "*#batch"]
) -> Float[Array, "*batch nodes nodes"]:
    """G = M ∂ + (pq / 4N) ∂², for the mean change M at each node and `drift` = 1/2N."""
    p, first, second, _ = grid(velocity.shape[-1])
    return velocity[..., None] * first + drift[..., None, None] * (
        (p * (1 - p))[:, None] * second / 2
    )


def forward(
    w: Float[Array, "classes nodes"], velocity: Float[Array, "classes nodes"], drift: Array
) -> Float[Array, "classes nodes"]:
    """wG, without forming G."""
    p, first, second, _ = grid(w.shape[-1])
    return (w * velocity) @ first + (w * (drift * p * (1 - p) / 2)) @ second


def nodes_needed(xp: Any, duration: Any, drift: Any, selection: Any) -> Any:
    """Enough nodes for about 1e-8, given the strongest selection on a locus in each stretch.

    Selection makes the expectations vary over a range of starting frequencies that narrows
    exponentially in time, until drift holds it at 1/4Ns. `xp` is NumPy when a plan is made, and
    `jax.numpy` when a solve checks it.
    """
    strength = xp.where(duration > 0, 2 * selection / drift, 0).max()
    return nodes_for(xp, strength, xp.sum(duration * selection))


def nodes_for(xp: Any, strength: Any, exposure: Any) -> Any:
    """`nodes_needed`, from the largest 4Ns and from ∫ s dt."""
    narrowing = 18 * xp.expm1(xp.minimum(exposure, 50))
    return 3 + 4.3 * xp.sqrt(xp.minimum(strength, narrowing))


def squarings_needed(xp: Any, nodes: int, reach: Any) -> Any:
    """The squarings for the matrix exponential. `reach` is the largest duration × total rate."""
    return xp.log2(nodes**2 * reach + 1) + 1


def strongest_selection(
    velocities: Float[Array, "forces nodes"], force: LocusForces
) -> Float[Array, "*times"]:
    """A bound on the counted allele's advantage, at any frequency and in any class."""
    p = grid(velocities.shape[-1]).p
    steepest = abs(velocities[OWN, 1:-1] / (p * (1 - p))[1:-1]).max(axis=-1)
    return (abs(force.directional) + abs(force.quadratic) + abs(force.own) @ steepest).max(axis=-1)


def resolution_status(
    velocities: Float[Array, "forces nodes"],
    duration: Float[Array, " cells"],
    drift: Float[Array, " cells"],
    force: LocusForces,
) -> Int[Array, ""]:
    """A failing status if the nodes are too few for the forces in these stretches of time."""
    needed = nodes_needed(jnp, duration, drift, strongest_selection(velocities, force))
    return too_few(velocities, needed)


def too_few(
    velocities: Float[Array, "forces nodes"], needed: Array, slack: float = 1.0
) -> Int[Array, ""]:
    """A failing status if there are fewer nodes than `needed`, or a user's function needs more."""
    p, _, _, to_series = grid(velocities.shape[-1])
    # A user's function must itself be close to a polynomial of half the degree.
    series = abs(velocities[OWN] @ to_series.T)
    rough = series[:, p.size // 2 :].max(axis=-1) > 1e-4 * series.max(axis=-1)
    return flag((needed > slack * p.size) | rough.any(), Status.UNRESOLVED)


def too_long(duration: Array, drift: Array, force: LocusForces, plan: Plan) -> Int[Array, ""]:
    """A failing status if some stretch of time needs more squarings than the plan has."""
    reach = jnp.max(duration * (drift + force.pace))
    return flag(squarings_needed(jnp, plan.nodes, reach) > plan.squarings, Status.TOO_LONG)


def _start_basis(start_nodes: int, nodes: int) -> Float[np.ndarray, "start_nodes nodes"]:
    rule = start_rule(start_nodes)
    return np.polynomial.chebyshev.chebvander(rule.p - rule.q, nodes - 1) @ grid(nodes).to_series


def initial_weights(
    model: Model, plan: Plan
) -> tuple[Float[Array, "classes nodes"], Int[Array, ""]]:
    """The integral of each Lagrange polynomial against the start, and a status."""
    if not isinstance(model.start, Frequency):
        weights, status = stationary_masses(model, plan.start_nodes, plan.nodes, plan.turns > 0)
        return weights @ _start_basis(plan.start_nodes, plan.nodes), status
    p = jnp.broadcast_to(model.start.p, model.loci.counts.shape)
    return lagrange_basis(plan.nodes, p), jnp.asarray(0)


def pulse_change(
    nodes: int, share: Float[Array, ""], source: Float[Array, " #classes"] | None
) -> Float[Array, "#classes nodes nodes"]:
    """What a pulse multiplies the weights by, less I. It is exact for polynomials."""
    assert source is not None
    return lagrange_basis(nodes, after_pulse(grid(nodes).p, share, source[:, None])) - np.eye(nodes)
