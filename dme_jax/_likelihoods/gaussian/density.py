"""The Gaussian density of a line's values, with its gradient and its Fisher information.

The same code runs in JAX where its arguments are traced, and otherwise in NumPy, which needs no
compiling and can leave out the missing values.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from ..._model.numbers import is_traced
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


class Density:
    """The density of the observed values, in order of time.

    `rows` are their places among all values. Under a trace those are all, and a missing value is
    an independent one of unit variance with no residual.
    """

    def __init__(self, data: LineData, expected: Expected) -> None:
        self.data, self.expected = data, expected
        self.xp = xp = jnp if is_traced((data.values, expected)) else np
        seen = ~xp.isnan(data.values).reshape(-1)
        self.rows: Any = np.flatnonzero(seen) if xp is np else slice(None)
        self.seen = seen[self.rows]
        misses = xp.where(xp.isnan(data.values), 0, xp.nan_to_num(data.values) - expected.means)
        self.residuals = misses.reshape(-1)[self.rows]
        self.measured = self._measurement_variances(misses).reshape(-1)[self.rows]
        self.covariance = self._together(expected.drift, xp.where(self.seen, self.measured, 1.0))
        self.inverse, self.deviations = self._whitening()
        self.whitened = self.whiten(self.residuals)

    @property
    def _per_copy(self) -> Float[Array, "times quantities"]:
        """One over the gene copies that were counted at a locus, in all populations, or 0."""
        data = self.data
        return data.inverse_samples * (data.inverse_replicates if data.drifts else 1)

    def _measurement_variances(self, misses: Array) -> Float[Array, "times quantities"]:
        """The part of the variance that is independent between observations."""
        data, expected, per_copy = self.data, self.expected, self._per_copy
        # Half a copy's worth is added to the binomial error, so that a fixed sample keeps one.
        sampling = per_copy * (
            abs(expected.binomial)[:, None] + per_copy / (2 * expected.loci) ** 2
        )
        variances = data.variances + sampling + expected.extra + data.floors
        if any(data.estimated):
            counts = self.xp.maximum((~self.xp.isnan(data.values)).sum(axis=0), 1)
            variances = variances + np.array(data.estimated) * (misses**2).sum(axis=0) / counts
        return variances

    def _together(self, drift: Any, diagonal: Any) -> Any:
        """The covariance, or only its diagonal without drift. Being linear, it takes slopes too."""
        if drift is None:
            return diagonal
        eye = np.eye(self.seen.size)
        weights = (
            self.data.inverse_replicates * self.seen[:, None] * self.seen * (1 + _JITTER * eye)
        )
        return drift[..., self.rows, :][..., self.rows] * weights + diagonal[..., None] * eye

    def _whitening(self) -> tuple[Any, Float[Array, " values"]]:
        """The inverse Cholesky factor, and each value's deviation given those before it."""
        spread = self.covariance
        if spread.ndim == 1:
            return spread**-0.5, spread**0.5
        if self.xp is jnp:
            factor = jnp.linalg.cholesky(spread)
            inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(factor)), lower=True)
            return inverse, jnp.diag(factor)
        factor, failed = scipy.linalg.lapack.dpotrf(spread, lower=True)  # pyright: ignore[reportAttributeAccessIssue]
        if failed:
            return spread * np.nan, np.diag(spread) * np.nan
        return scipy.linalg.lapack.dtrtri(factor, lower=True)[0], np.diag(factor)  # pyright: ignore[reportAttributeAccessIssue]

    def whiten(self, x: Float[Array, "... values"]) -> Float[Array, "... values"]:
        return x * self.inverse if self.inverse.ndim == 1 else x @ self.inverse.T

    @property
    def loss(self) -> Float[Array, ""]:
        """Minus the log-likelihood."""
        constant = np.log(2 * np.pi) / 2 * self.seen.sum()
        return self.whitened @ self.whitened / 2 + self.xp.log(self.deviations).sum() + constant

    def _flat(self, slopes: Float[Array, "parameters times quantities"]) -> Array:
        return slopes.reshape(len(slopes), self.data.values.size)[:, self.rows] * self.seen

    def score(self, slopes: Expected) -> tuple[Array, Array, Array]:
        """The loss, its gradient and the Fisher information, from the derivatives `slopes`."""
        xp, z, per_copy, expected = self.xp, self.whitened, self._per_copy, self.expected
        by_copy = (slopes.binomial * xp.sign(expected.binomial))[..., None]
        by_copy = by_copy - per_copy / (2 * expected.loci**3) * slopes.loci[:, None, None]
        changes = self._together(
            slopes.drift, self._flat(per_copy * by_copy + slopes.extra[:, None])
        )
        if self.covariance.ndim == 1:
            stretches, surprise = changes / self.covariance, 1 - z**2
        else:
            stretches = (self.inverse @ changes @ self.inverse.T).reshape(-1, z.size**2)
            surprise = (xp.eye(z.size) - xp.outer(z, z)).reshape(-1)
        shifts = self.whiten(self._flat(slopes.means))
        gradient = stretches @ surprise / 2 - shifts @ z
        return self.loss, gradient, shifts @ shifts.T + stretches @ stretches.T / 2

    def diagnosed(self) -> dict[str, Float[np.ndarray, " values"]]:
        """Each value's spread, and its whitened residual, which is NaN where it has none left."""
        spread, z = self.covariance, self.whitened
        total = spread if spread.ndim == 1 else np.diag(spread)
        least = np.tile(self.data.floors, len(self.data.times))[self.rows] + _JITTER * total
        # A value that should be exact and is not must still count against the model.
        informative = (self.deviations**2 > 10 * least) | (abs(z) > 3)
        return {
            "measurement_error": np.sqrt(self.measured),
            "drift_error": np.sqrt(np.maximum(total - self.measured, 0)),
            "whitened": np.where(informative, z, np.nan),
        }

    def conditioned(self, slopes: Expected) -> tuple[Array, Array, Array]:
        """Each true value's mean given the observed ones, with its derivatives and its variance.

        A chance deviation stays, so the data say where the populations go on from.
        """
        assert self.expected.drift is not None
        drift = self.expected.drift * self.data.inverse_replicates
        across = self.whiten(drift[:, self.rows])
        shifts = slopes.means.reshape(len(slopes.means), len(drift))
        return (
            self.expected.means.reshape(-1) + across @ self.whitened,
            shifts - self.whiten(self._flat(slopes.means)) @ across.T,
            self.xp.diag(drift) - (across**2).sum(axis=1),
        )
