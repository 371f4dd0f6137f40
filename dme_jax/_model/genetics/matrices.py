"""Covariance matrices: as the user gives them, and their roots and inverses.

Known matrices are handled in NumPy, so that they stay concrete under `jit`, and traced ones in JAX.
For one trait, the arithmetic is that of plain numbers.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..numbers import REAL, Domain, Numbers, array_library, as_numbers, is_traced
from ..unknowns.free import Entries, Value, as_scalar, guess, holds_marker, is_marker
from ..unknowns.template import is_parameter_index

Square = Float[Array | np.ndarray, "*batch traits traits"]

COVARIANCE = Domain("a finite number")  # Of each entry. The whole must be `is_semidefinite`.
_ROUNDING = 1e-9  # In a correlation.
_ROOT_STEPS = 40  # They reach eigenvalues down to 1e-12 of the largest.


def diagonal(matrix: Square) -> Any:
    return matrix[..., 0] if matrix.shape[-1] == 1 else matrix.diagonal(0, -2, -1)


def _standardise(matrix: Square) -> tuple[Any, Any]:
    """The standard deviations, and the correlations. A trait with no variance has a token one."""
    xp, variances = array_library(matrix), diagonal(matrix)
    scales = xp.sqrt(xp.where(variances > 0, variances, 1e-60))
    correlations = matrix / (scales[..., None] * scales[..., None, :])
    return scales, xp.where(np.eye(scales.shape[-1], dtype=bool), 1.0, correlations)


def is_semidefinite(matrix: Square) -> Bool[Array | np.ndarray, ""]:
    least = array_library(matrix).linalg.eigvalsh(_standardise(matrix)[1])[0]
    return (diagonal(matrix) >= 0).all() & (least >= -_ROUNDING)


def require_covariance(name: str, matrix: Square) -> None:
    """Raise unless a known matrix is symmetric and positive semi-definite."""
    if is_traced(matrix):
        return
    matrix = np.asarray(matrix)
    REAL.check(name, matrix)
    for i in np.flatnonzero(diagonal(matrix) < 0):
        raise ValueError(
            f"{name} is not positive semi-definite: {name}[{i},{i}] is {matrix[i, i]:g}. A "
            "variance must be 0 or more."
        )
    correlations = _standardise(matrix)[1]
    for i, j in np.argwhere(~np.isclose(correlations, correlations.T, _ROUNDING, _ROUNDING)):
        raise ValueError(
            f"{name} is not symmetric: {name}[{i},{j}] is {matrix[i, j]:g}, but {name}[{j},{i}] is "
            f"{matrix[j, i]:g}. Give one covariance in both places."
        )
    if not is_semidefinite(matrix):
        i, j = np.unravel_index(abs(np.triu(correlations, 1)).argmax(), matrix.shape)
        cause = "some combination of the traits would have a negative variance"
        if abs(correlations[i, j]) > 1:
            most = (matrix[i, i] * matrix[j, j]) ** 0.5
            cause = (
                f"{name}[{i},{j}] is {matrix[i, j]:g}, but the two variances allow at most {most:g}"
            )
        raise ValueError(f"{name} is not positive semi-definite: {cause}. Check the covariances.")


def is_table(value: Any) -> bool:
    """Whether a value has rows, in any of the forms that it takes between the user and a method."""
    if isinstance(value, list | tuple | Entries):
        items = value.items if isinstance(value, Entries) else value
        return any(isinstance(x, list | tuple | Entries) or np.ndim(guess(x)) for x in items)
    if is_parameter_index(value):
        return value.index.ndim == 2
    return getattr(guess(value), "ndim", 0) == 2


def as_table(name: str, value: Any) -> Value:
    """Rows of finite numbers, of which any or all may be `Free`."""
    if isinstance(value, list | tuple) and holds_marker(value):
        if len({len(row) if isinstance(row, list | tuple) else -1 for row in value} | {-1}) != 2:
            raise ValueError(f"{name} has rows of unequal length. Give each a list of numbers.")
        rows = [
            Entries(tuple(as_scalar(f"{name}[{i},{j}]", x, REAL) for j, x in enumerate(row)))
            for i, row in enumerate(value)
        ]
        return Entries(tuple(rows))
    value = value if is_marker(value) or isinstance(value, Entries) else as_numbers(name, value)
    REAL.check(name, guess(value))
    return value


def as_variance(name: str, value: Any, domain: Domain) -> Value:
    """A checked number, or a covariance matrix. Two `Free` entries that face each other are one."""
    if not is_table(value):
        if not is_marker(value) and isinstance(value, list | tuple | dict):
            raise ValueError(
                f"{name} is a {type(value).__name__} with no rows. Give one number, or for several "
                "traits a square matrix, such as [[1, 0.5], [0.5, 2]]."
            )
        return as_scalar(name, value, domain)
    value = as_table(name, value)
    numbers = guess(value)
    if numbers.ndim != 2 or numbers.shape[0] != numbers.shape[1]:
        raise ValueError(
            f"{name} has shape {numbers.shape}. Give a square matrix, with a row for each trait."
        )
    require_covariance(name, numbers)
    if not isinstance(value, Entries):
        return value if is_marker(value) else as_numbers(name, (value + value.T) / 2)

    def symmetric_entry(i: int, j: int) -> Value:
        upper, lower = (value.items[a].items[b] for a, b in (sorted((i, j)), sorted((i, j))[::-1]))
        return lower if is_marker(lower) and not is_marker(upper) else upper

    size = range(len(numbers))
    return Entries(tuple(Entries(tuple(symmetric_entry(i, j) for j in size)) for i in size))


def require_size(name: str, value: Value, traits: tuple[str, ...] | None) -> None:
    """Raise unless a variance has a row and a column for each trait."""
    shape, count = np.shape(guess(value)), len(traits or ())
    if shape and not traits:
        raise ValueError(
            f"{name} is a matrix of shape {shape}, but the model has no `traits`. Give Model a "
            "name for each row."
        )
    if shape != (count, count) and (shape or count > 1):
        raise ValueError(
            f"{name} has shape {shape}, but the model has the traits {traits}. Give a matrix of "
            f"shape {(count, count)}, in that order."
        )


def entries_of(table: Value) -> dict[tuple[int, int], Value]:
    """The entries on and above the diagonal. Any that are `Free` are at their guess."""
    if is_parameter_index(table):
        table = jax.tree.map(lambda x: np.broadcast_to(x, table.index.shape), table)
    else:
        table = guess(table)
    size = len(jax.tree.leaves(table)[0])
    pairs = ((i, j) for i in range(size) for j in range(i, size))
    return {pair: jax.tree.map(lambda x, at=pair: x[(*at, ...)], table) for pair in pairs}


def as_square(variance: Numbers, traits: int) -> Square:
    """A covariance matrix, from itself or from one variance for all traits."""
    return variance if np.ndim(variance) == 2 else variance * np.eye(traits)


def square_root(matrix: Square, largest: float) -> Square:
    """The square root of a matrix whose eigenvalues are real, above 0 and at most `largest`.

    The Newton–Schulz iteration, unlike eigenvectors, has derivatives where two are equal.
    """
    xp, eye = array_library(matrix), np.eye(matrix.shape[-1])
    if len(eye) == 1:
        return xp.sqrt(matrix)

    def iterate(pair: tuple[Any, Any], _: None = None) -> tuple[tuple[Any, Any], None]:
        correction = 1.5 * eye - pair[1] @ pair[0] / 2
        return (pair[0] @ correction, correction @ pair[1]), None

    pair = matrix / largest, eye
    if xp is jnp:
        return jax.lax.scan(iterate, pair, length=_ROOT_STEPS)[0][0] * largest**0.5
    for _ in range(_ROOT_STEPS):
        pair = iterate(pair)[0]
    return pair[0] * largest**0.5


def loadings(covariance: Square) -> Square:
    """Rows whose outer products add up to a covariance, whatever the traits' order and units."""
    if covariance.shape[-1] == 1:  # At 0 the root would have no derivative.
        return array_library(covariance).where(covariance == 0, 1e-60, covariance) ** 0.5
    (scales, correlations), size = _standardise(covariance), covariance.shape[-1]
    jitter = 10 * _ROUNDING
    root = square_root((correlations + jitter * np.eye(size)) / (1 + jitter), size)
    return root * array_library(covariance).where(diagonal(covariance) < 0, np.nan, scales)


def triangular_root(covariance: Float[np.ndarray, "*batch n n"]) -> Float[np.ndarray, "*batch n n"]:
    """The lower Cholesky factor of covariance matrices that may be singular."""
    if covariance.shape[-1] == 1:
        return np.sqrt(np.maximum(covariance, 0))
    left, root = np.array(covariance, dtype=float), np.zeros_like(covariance, float)
    for i in range(covariance.shape[-1]):
        pivot = left[..., i, i, None]
        varies = pivot > 1e-13 * covariance[..., i, i, None]
        root[..., i:, i] = left[..., i:, i] * varies / np.sqrt(np.where(varies, pivot, 1))
        left -= root[..., :, i, None] * root[..., None, :, i]
    return root


def inverse(matrix: Square) -> Square:
    return 1 / matrix if matrix.shape[-1] == 1 else array_library(matrix).linalg.inv(matrix)


def precision(covariance: Square) -> Square:
    """The inverse, where there is variance. It is 0 for a trait that has none."""
    # Below this, the square in the inverse's derivative would overflow.
    xp, varies = array_library(covariance), diagonal(covariance) > 1e-140
    if covariance.shape[-1] == 1:
        return xp.where(varies[..., None], 1 / xp.where(varies[..., None], covariance, 1), 0)
    (scales, correlations), eye = _standardise(covariance), np.eye(covariance.shape[-1])
    weights = varies / scales
    both = varies[..., None] & varies[..., None, :]
    inverted = inverse(xp.where(both, correlations, eye) + 1e-11 * eye)
    return inverted * weights[..., None] * weights[..., None, :]
