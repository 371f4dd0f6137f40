"""Small dense systems of equations, linear and not."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

# Up to this size, elimination written out beats a call to LAPACK for each matrix.
_UNROLLED = 8


def eliminate(
    matrix: Float[Array, "*batch n n"], right: Float[Array, "*batch n k"]
) -> Float[Array, "*batch n k"]:
    """Solve `matrix @ x = right`. Small matrices must be safe without pivoting."""
    size = matrix.shape[-1]
    if size > _UNROLLED:
        return jnp.linalg.solve(matrix, right)
    rows = jnp.concatenate([matrix, right], axis=-1)
    for k in range(size):
        # The finished column is dropped each time, so the pivot is always in column 0.
        pivot = rows[..., k : k + 1, 1:] / rows[..., k : k + 1, :1]
        is_pivot = (np.arange(size) == k)[:, None]
        rows = jnp.where(is_pivot, pivot, rows[..., 1:] - rows[..., :1] * pivot)
    return rows


def newton(
    residual: Callable[[Float[Array, " n"]], Float[Array, " n"]],
    guess: Float[Array, " n"],
    *,
    largest_step: float = 1.0,
    tolerance: float = 1e-9,
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """A root, differentiable in what `residual` closes over, and whether it was found.

    optimistix would do this, but its implicit derivatives call back to the host, which keeps a
    program from being exported for a GPU or cached on disk.
    """

    def correction(x: Array) -> Array:
        jacobian, value = jax.jacfwd(lambda x: (residual(x),) * 2, has_aux=True)(x)
        return -eliminate(jacobian, value[:, None])[:, 0]

    def improve(state: tuple) -> tuple:
        count, x, previous, limit = state
        step = jax.lax.stop_gradient(correction(x))
        # Shortening the steps whenever they turn back keeps the search from cycling.
        limit = jnp.where(step @ previous < 0, limit / 2, limit * 1.2)
        return count + 1, x + step * jnp.minimum(1, limit / abs(step).max()), step, limit

    def unfinished(state: tuple) -> Array:
        return (state[0] == 0) | ((state[0] < 200) & (abs(state[2]).max() > tolerance))

    start = (0, jax.lax.stop_gradient(guess), jnp.zeros_like(guess), largest_step / 1.2)
    _, root, last, _ = jax.lax.while_loop(unfinished, improve, start)
    # One more step from the root carries the derivative of the implicit function.
    return root + correction(root), abs(last).max() <= tolerance
