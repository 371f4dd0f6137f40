"""Collocation on Chebyshev–Lobatto nodes in [0, 1], and exponentials of its operators."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Operator = Float[np.ndarray, "nodes nodes"]


class Nodes(NamedTuple):
    """Chebyshev–Lobatto nodes, with their first and second differentiation matrices.

    `to_series` maps values at the nodes to Chebyshev coefficients.
    """

    p: Float[np.ndarray, " nodes"]
    first: Operator
    second: Operator
    to_series: Operator


@functools.cache
def grid(nodes: int) -> Nodes:
    angles = np.pi * np.arange(nodes) / (nodes - 1)
    p = np.sin(angles / 2) ** 2
    weights = (-1.0) ** np.arange(nodes) * np.pad(np.ones(nodes - 2), 1, constant_values=0.5)
    # Differences of nodes as products of sines, which do not cancel near the ends.
    gaps = np.sin(np.add.outer(angles, angles) / 2) * np.sin(np.subtract.outer(angles, angles) / 2)
    inverse = (1 - np.eye(nodes)) / (gaps + np.eye(nodes))

    def with_zero_row_sums(matrix: Operator) -> Operator:
        return matrix - np.diag(matrix.sum(axis=1))

    first = with_zero_row_sums(np.outer(1 / weights, weights) * inverse)
    second = with_zero_row_sums(2 * first * (np.diag(first)[:, None] - inverse))
    vandermonde = np.polynomial.chebyshev.chebvander(2 * p - 1, nodes - 1)
    return Nodes(p, first, second, np.linalg.inv(vandermonde))


def lagrange_basis(nodes: int, p: Float[Array, "*points"]) -> Float[Array, "*points nodes"]:
    """Each node's Lagrange polynomial at `p`: the matrix that interpolates from the nodes."""
    x = 2 * p - 1

    # The recurrence, unlike cos(k arccos x), has a derivative at the ends.
    def recur(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * x * pair[1] - pair[0]), pair[0]

    _, polynomials = jax.lax.scan(recur, (jnp.ones_like(x), x), length=nodes)
    return jnp.moveaxis(polynomials, 0, -1) @ grid(nodes).to_series


def propagator(
    exponent: Float[Array, "*batch nodes nodes"], squarings: int | Int[Array, ""]
) -> Float[Array, "*batch nodes nodes"]:
    """The matrix exponential less I, by scaling and squaring a Taylor series of degree 4.

    Leaving out the identity keeps needless squarings from costing accuracy.
    """
    x = exponent * 2.0**-squarings
    square = x @ x
    change = x + square / 2 + square @ (x / 6 + square / 24)
    return jax.lax.fori_loop(0, squarings, lambda _, e: 2 * e + e @ e, change)
