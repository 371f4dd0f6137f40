"""Gauss–Legendre and Gauss–Lobatto quadrature."""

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


@functools.cache
def legendre_projection(
    nodes: int,
) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, "nodes-1 nodes"]]:
    """Gauss–Lobatto nodes on [0, 1], and the matrix from values there to Legendre coefficients."""
    top = np.polynomial.Legendre.basis(nodes - 1)
    x = np.r_[-1, np.sort(top.deriv().roots().real), 1]
    weights = 1 / (nodes * (nodes - 1) * top(x) ** 2)
    basis = np.polynomial.legendre.legvander(x, nodes - 2).T
    return (x + 1) / 2, (2 * np.arange(nodes - 1) + 1)[:, None] * basis * weights
