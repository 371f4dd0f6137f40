"""The diffusion's propagator over one cell, with derivatives that cost little."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.collocation import propagator
from ..._numerics.compiled import batch_max
from ..locus import LocusForces
from . import generator

Strengths = Float[Array, "classes forces+1"]  # `LocusForces.vector`, and then the drift.
Change = Float[Array, "classes nodes nodes"]  # exp(Gt) − I

MOST_SQUARINGS = 60


class Propagator(NamedTuple):
    """A cell's propagator and its derivatives, kept since the next cell is often the same."""

    strengths: Strengths
    duration: Float[Array, ""]
    change: Change
    by_time: Change
    by_strength: Float[Array, "forces+1 classes nodes nodes"]

    @classmethod
    def zeros(cls, classes: int, velocities: Float[Array, "forces nodes"]) -> "Propagator":
        count, nodes = len(velocities) + 1, velocities.shape[-1]
        zero = jnp.zeros((classes, nodes, nodes))
        by_strength = jnp.zeros((count, *zero.shape))
        return cls(jnp.zeros((classes, count)), jnp.zeros(()), zero, zero, by_strength)


def squarings_for(nodes: int, force: LocusForces, drift: Array, duration: Array) -> Array:
    return jnp.ceil(generator.squarings_needed(jnp, nodes, duration * (drift + force.pace)))


def propagate(
    last: Propagator,
    velocities: Float[Array, "forces nodes"],
    force: LocusForces,
    drift: Float[Array, ""],
    duration: Float[Array, ""],
    varying: Bool[Array, " forces+1"] | None,
) -> tuple[Change, Propagator]:
    """exp(Gt) − I for each class, and what to pass as `last` the next time.

    However many parameters there are, they act on a cell through a few strengths and its length.
    `varying` promises that only first derivatives are wanted, and only in the strengths it marks.
    """
    strengths = jnp.pad(force.vector, ((0, 0), (0, 1))).at[:, -1].set(drift)
    squarings = squarings_for(velocities.shape[-1], force, drift, duration)
    squarings = jnp.nan_to_num(squarings).clip(0, MOST_SQUARINGS).astype(int)

    def backward(strengths: Strengths, velocities: Array) -> Change:
        return generator.backward(strengths[:, :-1] @ velocities, strengths[:, -1])

    if varying is None:
        return propagator(backward(strengths, velocities) * duration, squarings), last
    here, length, basis = jax.lax.stop_gradient((strengths, duration, velocities))

    def differentiate(k: Array, known: tuple[Change, Array]) -> tuple[Change, Array]:
        i = jnp.argmax(jnp.cumsum(varying) > k)
        direction = jnp.broadcast_to(jnp.arange(varying.size) == i, here.shape).astype(float)
        change, along = jax.jvp(
            lambda x: propagator(backward(x, basis) * length, squarings), (here,), (direction,)
        )
        return change, known[1].at[i].set(along)

    def recompute() -> Propagator:
        count = jnp.maximum(batch_max(varying.sum()), 1)
        change, by_strength = jax.lax.fori_loop(
            0, count, differentiate, (last.change, last.by_strength)
        )
        operator = backward(here, basis)
        return Propagator(here, length, change, operator + operator @ change, by_strength)

    same = (here == last.strengths).all() & (abs(length - last.duration) <= 1e-10 * length)
    known = jax.lax.cond(batch_max(~same), recompute, lambda: last)
    moved = jnp.einsum("ci,icmn->cmn", strengths - here, known.by_strength)
    return known.change + known.by_time * (duration - known.duration) + moved, known
