"""Averages of an exponential decay, which stay accurate where it is slow."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def relaxed(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """(1 − e⁻ˣ) / x, the mean of a decay over a time in which it runs x e-folds."""
    safe = jnp.where(x > 1e-6, x, 1.0)
    return jnp.where(x > 1e-6, -jnp.expm1(-safe) / safe, 1 - x / 2)


def built_up(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """(1 − `relaxed`(x)) / x, the mean of what a unit supply has built up against that decay."""
    safe = jnp.where(x > 1e-4, x, 1.0)
    return jnp.where(x > 1e-4, (1 - relaxed(safe)) / safe, 0.5 - x / 6 + x**2 / 24)
