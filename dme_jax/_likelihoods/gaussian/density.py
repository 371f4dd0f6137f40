"""The Gaussian likelihood of a series, with its gradient and its Fisher information."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from ..._numerics.compiled import compiled
from .data import LineData

# The drift covariance is good to about this fraction, so it is kept that far from singular.
_JITTER = 1e-6


class Expected(NamedTuple):
    """What a model says of a series. Its derivatives add a first axis of parameters."""

    means: Float[Array, "times quantities"]
    # A sampled frequency's variance for one gene copy: pq, over the number of loci.
    binomial: Float[Array, " times"]
    loci: Float[Array, ""]
    extra: Float[Array, " quantities"]
    drift: Float[Array, "values values"] | None = None  # In one population.


def _seen(data: LineData) -> Bool[Array, " values"]:
    return ~jnp.isnan(data.values).reshape(-1)


def residuals(data: LineData, expected: Expected) -> Float[Array, " values"]:
    """Observed less expected, in order of time, and 0 where missing."""
    return jnp.where(_seen(data), (jnp.nan_to_num(data.values) - expected.means).reshape(-1), 0)


def measurement_variances(data: LineData, expected: Expected) -> Float[Array, " values"]:
    """The part of the variance that is independent between observations."""
    # Half a copy's worth is added to the binomial error, so that a fixed sample keeps one.
    inverse, share = data.inverse_samples, jnp.where(data.drifts, data.inverse_replicates, 1)
    sampling = (
        inverse
        * share
        * (abs(expected.binomial)[:, None] + inverse * share / (2 * expected.loci) ** 2)
    )
    variances = data.variances + sampling + expected.extra + data.floors
    if any(data.estimated):
        squares = jax.lax.stop_gradient(residuals(data, expected)).reshape(data.values.shape) ** 2
        counts = jnp.maximum(_seen(data).reshape(squares.shape).sum(axis=0), 1)
        variances += np.array(data.estimated) * squares.sum(axis=0) / counts
    return jnp.ravel(variances)


def covariance(data: LineData, expected: Expected) -> Float[Array, "values *values"]:
    """The covariance, or only its diagonal without drift. A missing value has unit variance."""
    seen = _seen(data)
    diagonal = jnp.where(seen, measurement_variances(data, expected), 1.0)
    if expected.drift is None:
        return diagonal
    drift = expected.drift * (data.inverse_replicates * jnp.outer(seen, seen))
    return drift + jnp.diag(diagonal + _JITTER * abs(jnp.diag(drift)))


def _whitening(spread: Array) -> tuple[Array, Float[Array, " values"]]:
    """The inverse Cholesky factor, and each value's standard deviation given those before it."""
    if spread.ndim == 1:
        return spread**-0.5, spread**0.5
    factor = jnp.linalg.cholesky(spread)
    return solve_triangular(factor, jnp.eye(len(factor)), lower=True), jnp.diag(factor)


def _whiten(inverse: Array, x: Float[Array, "... values"]) -> Float[Array, "... values"]:
    return x * inverse if inverse.ndim == 1 else x @ inverse.T


def _loss(data: LineData, whitened: Array, deviations: Array) -> Float[Array, ""]:
    constant = np.log(2 * np.pi) / 2 * _seen(data).sum()
    return whitened @ whitened / 2 + jnp.log(deviations).sum() + constant


def loss(data: LineData, expected: Expected) -> Float[Array, ""]:
    """Minus the log-likelihood."""
    inverse, deviations = _whitening(covariance(data, expected))
    return _loss(data, _whiten(inverse, residuals(data, expected)), deviations)


def score(
    data: LineData, expected: Expected, slopes: Expected
) -> tuple[Float[Array, ""], Float[Array, " parameters"], Float[Array, "parameters parameters"]]:
    """The loss, its gradient and the Fisher information, from the derivatives `slopes`."""
    spread, linear = jax.linearize(lambda e: covariance(data, e), expected)
    inverse, deviations = _whitening(spread)
    z = _whiten(inverse, residuals(data, expected))
    shifts = _whiten(inverse, slopes.means.reshape(-1, z.size) * _seen(data))
    changes = jax.vmap(linear)(slopes)
    if spread.ndim == 1:
        stretches, surprise = changes / spread, 1 - z**2
    else:
        stretches = (inverse @ changes @ inverse.T).reshape(-1, z.size**2)
        surprise = (jnp.eye(z.size) - jnp.outer(z, z)).reshape(-1)
    gradient = stretches @ surprise / 2 - shifts @ z
    return _loss(data, z, deviations), gradient, shifts @ shifts.T + stretches @ stretches.T / 2


def diagnose(data: LineData, expected: Expected) -> dict[str, Float[Array, " values"]]:
    """Each value's spread, and its whitened residual, which is NaN where it has no spread left."""
    spread = covariance(data, expected)
    inverse, deviations = _whitening(spread)
    total = spread if spread.ndim == 1 else jnp.diag(spread)
    least = jnp.tile(data.floors, len(data.times)) + _JITTER * total
    z = _whiten(inverse, residuals(data, expected))
    # A value that should be exact and is not must still count against the model.
    informative = _seen(data) & ((deviations**2 > 10 * least) | (abs(z) > 3))
    measured = measurement_variances(data, expected)
    return {
        "measurement_error": measured**0.5,
        "drift_error": jnp.maximum(total - measured, 0) ** 0.5,
        "whitened": jnp.where(informative, z, jnp.nan),
    }


def conditioned(
    data: LineData, expected: Expected, slopes: Expected
) -> tuple[Float[Array, " values"], Float[Array, "parameters values"], Float[Array, " values"]]:
    """Each true value's mean given the observed ones, with its derivatives and its variance.

    A chance deviation stays, so the data say where the populations go on from.
    """
    assert expected.drift is not None
    drift, shifts = (
        expected.drift * data.inverse_replicates,
        slopes.means.reshape(-1, _seen(data).size),
    )
    inverse = _whitening(covariance(data, expected))[0]
    across = _whiten(inverse, drift * _seen(data))
    return (
        expected.means.reshape(-1) + across @ _whiten(inverse, residuals(data, expected)),
        shifts - _whiten(inverse, shifts * _seen(data)) @ across.T,
        jnp.diag(drift) - jnp.sum(across**2, axis=1),
    )


compiled_covariance = compiled(covariance)
