"""The φ-functions of exponential integrators, at −x, in forms that stay accurate for small x.

NumPy arrays stay in NumPy, since the simulator calls these without compiling anything.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .linear import namespace, product

Operators = Float[Array | np.ndarray, "*batch n n"]

_TERMS = 8  # Of series in a matrix whose trace has been halved to below 1/8.


def phi1(x: Any) -> Float[Array, "*shape"]:
    """(1 − e⁻ˣ) / x, the mean of a decay over a time in which it runs x e-folds."""
    xp = namespace(x)
    safe = xp.where(x > 1e-6, x, 1.0)
    return xp.where(x > 1e-6, -xp.expm1(-safe) / safe, 1 - x / 2)


def phi2(x: Any) -> Float[Array, "*shape"]:
    """(1 − `phi1`(x)) / x, the mean of what a unit supply has built up against that decay."""
    xp = namespace(x)
    safe = xp.where(x > 1e-4, x, 1.0)
    return xp.where(x > 1e-4, (1 - phi1(safe)) / safe, 0.5 - x / 6 + x**2 / 24)


class Decay(NamedTuple):
    """The exponential and the φ-functions of a matrix x, whose eigenvalues are real and ≥ 0."""

    loss: Any  # I − e⁻ˣ
    phi1: Any
    phi2: Any
    gramian: Any  # The mean of e⁻ᵘˣ M (e⁻ᵘˣ)ᵀ over u from 0 to 1, if a `noise` M was given.

    @classmethod
    def of(cls, x: Operators, noise: Operators | None = None) -> "Decay":
        """Compute them by scaling and squaring, with derivatives in forward mode only."""
        xp, eye = namespace(x, noise), np.eye(x.shape[-1])
        if len(eye) == 1:
            gramian = None if noise is None else noise * phi1(2 * x)
            return cls(-xp.expm1(-x), phi1(x), phi2(x), gramian)
        size = xp.nan_to_num(xp.trace(x, axis1=-2, axis2=-1).max())
        doublings = xp.ceil(xp.log2(8 * abs(size) + 1)).clip(0, 200).astype(int)
        x, second, gramian = x * 2.0**-doublings, 0 * x, noise
        for k in range(_TERMS, 0, -1):
            second = eye / math.factorial(k + 1) - x @ second
            if noise is not None and gramian is not None:
                gramian = noise - (x @ gramian + gramian @ x.mT) / (k + 1)
        first = eye - x @ second
        decay = cls(x @ first, first, second, gramian)
        if xp is jnp:
            return jax.lax.fori_loop(0, doublings, lambda _, one: one._double(), decay)
        for _ in range(doublings):
            decay = decay._double()
        return decay

    @property
    def exponential(self) -> Any:
        """e⁻ˣ."""
        return np.eye(self.loss.shape[-1]) - self.loss

    @property
    def phi1_doubled(self) -> Any:
        """φ₁ at twice x."""
        return self.phi1 - product(self.phi1, self.loss) / 2

    def _double(self) -> "Decay":
        gramian, exponential = self.gramian, self.exponential
        return Decay(
            2 * self.loss - self.loss @ self.loss,
            self.phi1_doubled,
            (self.phi1 @ self.phi1 + 2 * self.phi2) / 4,
            None if gramian is None else (gramian + exponential @ gramian @ exponential.mT) / 2,
        )
