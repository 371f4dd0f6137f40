"""Linear algebra for small dense matrices, and Newton's method."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

# Up to this size, elimination written out beats a call to LAPACK for each matrix.
_UNROLLED = 8
_NEWTON_TURNS = 40  # In a loop of fixed length. A search usually takes under 25.


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of the values is a JAX array, traced or not, and otherwise NumPy."""
    return jnp if any(isinstance(x, jax.Array) for x in values) else np


@jax.custom_jvp
def invert(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The inverse. Small matrices use Gauss–Jordan elimination, and must need no pivoting."""
    size = matrix.shape[-1]
    if size == 1:
        return 1 / matrix
    if size > _UNROLLED:
        return jnp.linalg.inv(matrix)

    def eliminate(k: Array, matrix: Array) -> Array:
        row, column = (jax.lax.dynamic_slice_in_dim(matrix, k, 1, axis) for axis in (-2, -1))
        is_column = np.arange(size, dtype=np.uint32) == k
        pivot = jnp.where(is_column, 1.0, row) / jax.lax.dynamic_slice_in_dim(row, k, 1, -1)
        cleared = jnp.where(is_column, 0.0, matrix) - column * pivot
        return jnp.where(is_column[:, None], pivot, cleared)

    return jax.lax.fori_loop(np.uint32(0), np.uint32(size), eliminate, matrix)


@invert.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(primals[0])
    return inverse, -inverse @ tangents[0] @ inverse


def apply(
    matrix: Float[Array | np.ndarray, "*batch m n"], x: Float[Array | np.ndarray, "*batch n"]
) -> Any:
    """The matrix–vector product, in NumPy or JAX, written as a sum so that XLA can fuse it."""
    if x.shape[-1] == matrix.shape[-1] == 1:
        return matrix[..., 0] * x
    return (matrix * x[..., None, :]).sum(axis=-1)


def product(first: Any, *rest: Any) -> Any:
    """The product of square matrices. For 1 × 1 it is elementwise, so that XLA can fuse it."""
    for other in rest:
        first = first * other if other.shape[-1] == 1 else first @ other
    return first


@jax.custom_jvp
def solve_with(
    inverse: Float[Array, "*batch n n"],
    matrix: Float[Array, "*batch n n"],
    b: Float[Array, "*batch n"],
) -> Float[Array, "*batch n"]:
    """x with `matrix @ x = b`, given the inverse. Its derivative multiplies no two matrices."""
    return apply(inverse, b)


@solve_with.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    x = solve_with(*primals)
    return x, apply(primals[0], tangents[2] - apply(tangents[1], x))


def solve(
    matrix: Float[Array, "*batch n n"], b: Float[Array, "*batch n"]
) -> Float[Array, "*batch n"]:
    return solve_with(invert(matrix), matrix, b)


def newton(
    residual: Callable[[Float[Array, " n"]], Float[Array, " n"]],
    guess: Float[Array, " n"],
    *,
    largest_step: float = 1.0,
    tolerance: float = 1e-9,
    fixed_length: bool = False,
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """A root by damped Newton iteration, and whether that converged.

    The root is implicitly differentiable in what `residual` closes over. optimistix would do this,
    but its implicit derivatives call back to the host, which keeps a program from being exported
    for a GPU or cached on disk. A search of `fixed_length` suits a GPU, and gives up sooner.
    """

    def search(residual: Callable, guess: Array) -> tuple[Array, Array]:
        def improve(state: tuple) -> tuple:
            count, x, previous, limit = state
            jacobian, value = jax.jacfwd(lambda x: (residual(x),) * 2, has_aux=True)(x)
            step = -solve(jacobian, value)
            # Shortening the steps whenever they turn back keeps the search from cycling.
            limit = jnp.where(step @ previous < 0, limit / 2, limit * 1.2)
            return count + 1, x + step * jnp.minimum(1, limit / abs(step).max()), step, limit

        def is_unfinished(state: tuple) -> Array:
            return (state[0] == 0) | ((state[0] < 200) & (abs(state[2]).max() > tolerance))

        def turn(_: Array, state: tuple) -> tuple:
            choose = functools.partial(jnp.where, is_unfinished(state))
            return jax.tree.map(choose, improve(state), state)

        start = (0, guess, jnp.zeros_like(guess), largest_step / 1.2)
        if fixed_length:
            _, root, last, _ = jax.lax.fori_loop(0, _NEWTON_TURNS, turn, start)
        else:
            _, root, last, _ = jax.lax.while_loop(is_unfinished, improve, start)
        return root, abs(last).max()

    def tangent_solve(linear: Callable, change: Array) -> Array:
        return solve(jax.vmap(linear, out_axes=1)(np.eye(guess.size)), change)

    root, last = jax.lax.custom_root(residual, guess, search, tangent_solve, has_aux=True)
    return root, last <= tolerance
