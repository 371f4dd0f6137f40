"""Spectral elements: equal parts of [0, 1], each with its Legendre–Gauss–Lobatto nodes."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Elements(NamedTuple):
    """Neighbours share a node. Each has its own *point* there, since derivatives may jump."""

    x: Float[np.ndarray, " nodes"]
    weights: Float[np.ndarray, " nodes"]
    node: Int[np.ndarray, " points"]  # Where each point lies.
    derivative: Float[np.ndarray, "nodes points"]  # From values at the nodes.
    # From f at the points to ∫ f ℓ′ dx, for each node's Lagrange polynomial ℓ.
    against_slopes: Float[np.ndarray, "points nodes"]
    to_series: Float[np.ndarray, "nodes degree+1 elements"]  # To Chebyshev coefficients.


@functools.cache
def elements(count: int, degree: int) -> Elements:
    k, identity = np.arange(1, degree - 1), np.eye(degree + 1)
    jacobi = np.diag(np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3))), -1)
    x = np.r_[-1, np.linalg.eigvalsh(jacobi), 1]
    legendre = np.polynomial.legendre.legval(x, identity[-1])
    off = np.outer(legendre, 1 / legendre) / (x[:, None] - x + identity) * (1 - identity)
    node = (degree * np.arange(count)[:, None] + np.arange(degree + 1)).ravel()
    points = np.eye(count * degree + 1)[node]
    derivative = np.kron(np.eye(count), 2 * count * (off - np.diag(off.sum(axis=1)))) @ points
    weights = np.tile(1 / (count * degree * (degree + 1) * legendre**2), count)
    series = np.linalg.inv(np.polynomial.chebyshev.chebvander(x, degree))
    return Elements(
        np.append(np.arange(count)[:, None] + (1 + x[:-1]) / 2, count) / count,
        weights @ points,
        node,
        derivative.T,
        weights[:, None] * derivative,
        (series @ points.reshape(count, degree + 1, -1)).T,
    )
