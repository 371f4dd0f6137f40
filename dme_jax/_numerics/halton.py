"""The Halton sequence. SciPy's needs `scipy.stats`, whose import takes a second."""

import itertools

import numpy as np
from jaxtyping import Float


def halton(count: int, dimensions: int) -> Float[np.ndarray, "count dimensions"]:
    """The first points after the origin, which cover the unit cube evenly."""
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, n)))
    bases = np.fromiter(primes, int, dimensions)
    left, points = np.arange(1, count + 1)[:, None], np.zeros((count, dimensions))
    for place in range(1, count.bit_length() + 1):
        left, digits = np.divmod(left, bases)
        points += digits / bases.astype(float) ** place
    return points
