"""The inverse Cholesky factor, which whitens Gaussian residuals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

Square = Float[Array, "values values"]


def inverse_cholesky(covariance: Any) -> tuple[Any, Any]:
    """L⁻¹ and the diagonal of L, where L Lᵀ is the covariance. They are NaN if it has no such L."""
    if len(covariance) <= 1:
        return covariance**-0.5, covariance.diagonal() ** 0.5
    if not isinstance(covariance, np.ndarray):
        return _in_jax(covariance)
    factor, failed = scipy.linalg.lapack.dpotrf(covariance, lower=True)  # pyright: ignore[reportAttributeAccessIssue]
    if failed:
        return covariance * np.nan, np.diag(covariance) * np.nan
    return scipy.linalg.lapack.dtrtri(factor, lower=True)[0], factor.diagonal()  # pyright: ignore[reportAttributeAccessIssue]


# A batch of LAPACK calls waits for XLA's threads, so as many batches as cores wait for ever.
@jax.custom_jvp
@jax.custom_batching.sequential_vmap
def _in_jax(covariance: Square) -> tuple[Square, Float[Array, " values"]]:
    factor = jnp.linalg.cholesky(covariance)
    inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    return inverse, jnp.diag(factor)


@_in_jax.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[tuple, tuple]:
    inverse, diagonal = _in_jax(*primals)
    whitened = inverse @ (tangents[0] + tangents[0].T) @ inverse.T / 2
    change = whitened * (np.tri(len(inverse)) - np.eye(len(inverse)) / 2)  # L⁻¹ dL
    return (inverse, diagonal), (-change @ inverse, jnp.diag(change) * diagonal)
