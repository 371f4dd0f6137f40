"""Differentiable ways to move a fine quadrature's weights onto few effects."""

import numpy as np
from jaxtyping import Array, Float

from ..numbers import array_library

Points = Float[np.ndarray | Array, " points"]
Classes = Float[np.ndarray | Array, " classes"]

_STENCIL = 6  # Nodes in each interpolating polynomial.


def gauss_classes(sizes: Points, weights: Points, count: int) -> tuple[Classes, Classes]:
    """Gaussian quadrature in asinh of the size, as `effect_classes` gives for known effects.

    A QR factorisation stands in for the Lanczos process, so there is no loop to compile.
    """
    xp, total = array_library((sizes, weights)), weights.sum()
    unit = xp.sqrt(weights @ sizes**2 / total) / 4
    x = xp.arcsinh(sizes / unit)
    middle, half = (x.max() + x.min()) / 2, 0.501 * (x.max() - x.min())
    x = (x - middle) / half
    chebyshev = xp.cos(xp.arccos(x)[:, None] * np.arange(count)[None])
    basis = xp.linalg.qr(xp.sqrt(weights)[:, None] * chebyshev)[0]
    nodes, vectors = xp.linalg.eigh(xp.nan_to_num(basis.T @ (x[:, None] * basis)))  # Or it raises.
    return unit * xp.sinh(middle + half * nodes), total * vectors[0] ** 2


def interpolation_weights(x: Points, weights: Points, grid: Classes, unit: float) -> Classes:
    """Share each point's weight among the nearest nodes, by Lagrange's rule in asinh(x / unit)."""
    xp, own = array_library((x, weights, grid, unit)), array_library((grid, unit))
    size, nodes = min(_STENCIL, len(grid)), own.arcsinh(grid / unit)
    at = xp.clip(xp.arcsinh(x / unit), nodes[0], nodes[-1])
    stencils = nodes[np.arange(len(grid) - size + 1)[:, None] + np.arange(size)]
    others = np.array([np.delete(np.arange(size), i) for i in range(size)])
    denominators = (stencils[:, :, None] - stencils[:, others]).prod(axis=2)
    first = (at[:, None] >= nodes[None, size // 2 : len(grid) - (size + 1) // 2]).sum(axis=1)
    gaps, shares = at[:, None] - xp.asarray(stencils)[first], 1 / xp.asarray(denominators)[first]
    for column in others.T:
        shares = shares * gaps[:, column]
    index, shares = first[:, None] + np.arange(size)[None], weights[:, None] * shares
    if xp is np:
        return np.bincount(index.ravel(), shares.ravel(), len(grid))
    return xp.zeros(len(grid)).at[index].add(shares)
