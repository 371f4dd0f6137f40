"""The Gaussian density of observed values, with its gradient and its Fisher information.

The same code runs in JAX where its arguments are traced, and otherwise in NumPy, which needs no
compiling and can leave out the missing values.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from ..._model.numbers import is_traced
from .data import LineData, trait_places
from .occasions import Occasions
from .spread import Spread

# The drift covariance is good to about this fraction, so it is kept that far from singular.
_JITTER = 1e-6
# The last covariance and its factors. Many parameters move only the means.
_LAST: dict[str, tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]] = {}


def _factored(spread: Float[np.ndarray, "values values"]) -> tuple[np.ndarray, np.ndarray]:
    factor, failed = scipy.linalg.lapack.dpotrf(spread, lower=True)  # pyright: ignore[reportAttributeAccessIssue]
    if failed:
        return spread * np.nan, np.diag(spread) * np.nan
    return scipy.linalg.lapack.dtrtri(factor, lower=True)[0], factor.diagonal().copy()  # pyright: ignore[reportAttributeAccessIssue]


# A batch of LAPACK calls waits for XLA's threads, so as many batches as cores wait for ever.
@jax.custom_jvp
@jax.custom_batching.sequential_vmap
def _traced_factors(spread: Float[Array, "values values"]) -> tuple[Array, Array]:
    factor = jnp.linalg.cholesky(spread)
    inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    return inverse, jnp.diag(factor)


@_traced_factors.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, deviations = _traced_factors(*primals)
    whitened = inverse @ (tangents[0] + tangents[0].T) @ inverse.T / 2
    change = whitened * (np.tri(len(inverse)) - np.eye(len(inverse)) / 2)  # L⁻¹ dL
    return (inverse, deviations), (-change @ inverse, jnp.diag(change) * deviations)


class Density:
    """The density of the observed values of some lines, or of their `occasions`' combinations.

    `rows` are their places among all values. Under a trace those are all, and a missing value is
    an independent one of unit variance with no residual.
    """

    def __init__(
        self, lines: Sequence[LineData], spread: Spread, occasions: Occasions | None = None
    ) -> None:
        self.lines, self.spread, self.occasions = lines, spread, occasions
        self.xp = xp = jnp if is_traced(([one.values for one in lines], spread)) else np
        self.values = values = xp.concatenate([one.values.reshape(-1) for one in lines])
        missing = xp.isnan(values)
        self.rows: Any = np.flatnonzero(~missing) if xp is np else slice(None)
        self.seen = ~missing[self.rows]
        # Mostly only the padding is missing, and a slice then spares a copy of each matrix.
        leading = xp is np and not missing[: self.seen.size].any()
        self._block = slice(self.seen.size) if leading else self.rows
        self.residuals = xp.where(missing, 0, values - spread.means)[self.rows]
        self.covariance = self._together(spread, missing=1.0)
        if occasions is None:
            self.inverse, self.deviations = self._whitening(self.covariance)
        else:
            combined = occasions.combinations[:, self.rows]
            inverse, self.deviations = self._whitening(combined @ self.covariance @ combined.T)
            self.inverse = inverse @ combined
        self.whitened = self.whiten(self.residuals)

    def _together(self, spread: Spread, missing: float) -> Any:
        """The covariance, or its diagonal if that is all. Being linear, it takes slopes too."""
        diagonal = self.xp.where(self.seen, spread.measured[..., self.rows], missing)
        is_plain = self.occasions is None and spread.measured_with is None
        if spread.drift is None and is_plain:
            return diagonal
        if self.xp is np and is_plain:  # No value is missing, so none needs a mask.
            total = np.array(spread.drift[..., self._block, :][..., self._block])  # pyright: ignore[reportOptionalSubscript]
            own = np.einsum("...ii->...i", total)
            own += _JITTER * own + diagonal
            return total
        eye, both = np.eye(self.seen.size), self.seen[:, None] * self.seen
        total = diagonal[..., None] * eye
        if spread.drift is not None:
            drift = spread.drift[..., self._block, :][..., self._block]
            total = total + drift * (both * (1 + _JITTER * eye))
        if spread.measured_with is not None:
            sizes = [len(one.names) for one in self.lines for _ in range(one.times.size)]
            samples = np.repeat(np.arange(len(sizes)), sizes)
            total = total + self._between_traits(spread.measured_with, samples) * both
        return total if self.occasions is None else total + self._shared(spread) * both

    def _between_traits(self, covariances: Any, labels: Any) -> Float[Array, "... values values"]:
        """From each value's covariance with each other trait's mean that has the same label."""
        places = [np.tile(trait_places(x.names, x.traits), (x.times.size, 1)) for x in self.lines]
        whole = covariances[..., self.rows, :] @ np.concatenate(places)[self.rows].T
        return whole * (labels[self.rows, None] == labels[self.rows])

    def _shared(self, spread: Spread) -> Float[Array, "... values values"]:
        assert self.occasions is not None
        labels = self.occasions.labels[self.rows]
        shared = spread.shared[..., self.rows, None] * (labels[:, None] == labels)
        if spread.shared_with is None:
            return shared
        return shared + self._between_traits(spread.shared_with, self.occasions.moments)

    def _whitening(self, spread: Any) -> tuple[Any, Any]:
        """The inverse Cholesky factor, and each value's deviation given those before it."""
        if spread.ndim == 1:
            return spread**-0.5, spread**0.5
        if not spread.size:
            return spread, np.zeros(0)
        if self.xp is jnp:
            return _traced_factors(spread)
        last = _LAST.get("factored")
        if last is None or not np.array_equal(last[0], spread):
            last = _LAST["factored"] = spread, _factored(spread)
        return last[1]

    def whiten(self, x: Float[Array | np.ndarray, "... values"]) -> Float[Array, "... values"]:
        return x * self.inverse if self.inverse.ndim == 1 else x @ self.inverse.T

    @property
    def loss(self) -> Float[Array, ""]:
        """Minus the log-likelihood."""
        count = self.seen.sum() if self.occasions is None else self.occasions.owners.size
        constant = np.log(2 * np.pi) / 2 * count
        return self.whitened @ self.whitened / 2 + self.xp.log(self.deviations).sum() + constant

    def _shifts(self, slopes: Float[Array, "parameters values"]) -> Array:
        return self.whiten(self.xp.where(self.seen, slopes[:, self.rows], 0))

    def score(self, slopes: Spread) -> tuple[Array, Array, Array]:
        """The loss, its gradient and the Fisher information, from the derivatives `slopes`."""
        xp, z, changes = self.xp, self.whitened, self._together(slopes, missing=0.0)
        shifts, each = self._shifts(slopes.means), np.eye(len(changes))
        if xp is np:  # Many parameters move only the means.
            moving = changes.reshape(len(changes), -1 if changes.size else 0).any(axis=1)
            changes, each = changes[moving], each[:, moving]
        if self.covariance.ndim == 1:
            stretches = changes / self.covariance
            surprises = stretches @ (1 - z**2)
        else:
            left = self.inverse * changes[:, None] if changes.ndim == 2 else self.inverse @ changes
            stretches = left @ self.inverse.T
            surprises = stretches.trace(0, 1, 2) - stretches @ z @ z
            stretches = stretches.reshape(len(changes), z.size**2)
        gradient = each @ surprises / 2 - shifts @ z
        return (
            self.loss,
            gradient,
            shifts @ shifts.T + each @ (stretches @ stretches.T) @ each.T / 2,
        )

    def diagnosed(self) -> dict[str, Float[np.ndarray, " values"]]:
        """Each value's spread, and its whitened residual, which is NaN where it has none left."""
        spread, z, whitened = self.spread, self.whitened, np.full(self.values.size, np.nan)
        drift = 0 * spread.measured if spread.drift is None else np.diag(spread.drift).clip(0)
        floors = np.concatenate([np.tile(one.floors, one.times.size) for one in self.lines])
        least = floors + _JITTER * (drift + spread.measured)
        owners = self.rows if self.occasions is None else self.occasions.owners
        # A value that should be exact and is not must still count against the model.
        informative = (self.deviations**2 > 10 * least[owners]) | (abs(z) > 3)
        whitened[owners] = np.where(informative, z, np.nan)
        return {
            "measurement_error": np.sqrt(spread.measured),
            "drift_error": np.sqrt(drift),
            "whitened": whitened,
        }

    def shared_effects(self) -> Float[np.ndarray, " values"]:
        """For each observed value, the most likely effect of its occasion."""
        own, effects = self.covariance - self._shared(self.spread), np.zeros(self.values.size)
        effects[self.rows] = self.residuals - own @ (self.whitened @ self.inverse)
        return effects

    def conditioned(self, slopes: Float[Array, "parameters values"], wanted: Any) -> tuple:
        """The `wanted` true values' means given the data, their derivatives, and their variances.

        A chance deviation stays, so the data say where the populations go on from.
        """
        drift = self.spread.drift
        assert drift is not None
        across = self.whiten(drift[wanted][:, self.rows])
        return (
            self.spread.means[wanted] + across @ self.whitened,
            slopes[:, wanted] - self._shifts(slopes) @ across.T,
            np.diag(drift)[wanted] - (across**2).sum(axis=1),
        )
