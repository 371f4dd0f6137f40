"""Fixed rules of quadrature."""

import functools

import numpy as np
from jaxtyping import Float


@functools.cache
def legendre(nodes: int) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Gauss–Legendre nodes and weights on [−1, 1]."""
    if nodes <= 512:
        return np.polynomial.legendre.leggauss(nodes)
    from scipy.special import roots_legendre

    return roots_legendre(nodes)  # pyright: ignore[reportReturnType]
