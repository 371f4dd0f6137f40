"""From frequencies in the population to the numbers of copies in a sample."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._errors import wrong
from ..._model.numbers import array_library

MOST_COPIES = 5000


def as_copies(copies: Any, name: str = "copies") -> int:
    """The size of a sample, checked."""
    is_number = isinstance(copies, int | float | np.integer) and not isinstance(copies, bool)
    if not is_number or not copies >= 2 or copies % 1 != 0:
        raise wrong(name, copies, "a whole number of gene copies, at least 2")
    if copies > MOST_COPIES:
        raise ValueError(
            f"A spectrum of {int(copies):,} copies is asked for, but the limit is {MOST_COPIES:,}. "
            "Use a smaller sample, such as Spectrum.project(1000) gives."
        )
    return int(copies)


def binomial(p: Float[Any, " points"], copies: int) -> Float[Any, "points copies+1"]:
    """The chance of each number of copies at each frequency, in NumPy or in JAX."""
    k, xp = np.arange(copies + 1), array_library(p)
    ways = np.cumsum(np.log(np.r_[1, k[:0:-1] / k[1:]]))
    log_p, log_q = (xp.log(xp.maximum(x, 1e-300))[:, None] for x in (p, 1 - p))
    logarithm = ways[None] + k[None] * log_p + (copies - k[None]) * log_q
    return xp.exp(logarithm) * (logarithm > -200)  # Products that underflow are slow.


@functools.lru_cache(maxsize=8)
def logit_rule(copies: int, density: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """p, q and the weights of a trapezoidal rule for ∫ dp/pq, which resolves `binomial`.

    The points are even in a sum of logit(p), which resolves selection of any strength, and of
    arcsin √p, in which every binomial chance has one width.
    """

    def position(y: np.ndarray) -> np.ndarray:
        return density * (y / 0.3 + 2 * np.sqrt(copies) * np.arctan(np.exp(y / 2)))

    def slope(y: np.ndarray) -> np.ndarray:
        return density * (1 / 0.3 + np.sqrt(copies) / (2 * np.cosh(y / 2)))

    table = np.linspace(-42, 24, 2000)
    even = np.arange(*position(table[[0, -1]]))
    y = np.interp(even, position(table), table)
    for _ in range(2):
        y -= (position(y) - even) / slope(y)
    return 1 / (1 + np.exp(-y)), 1 / (1 + np.exp(y)), 1 / slope(y)
