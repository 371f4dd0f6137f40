"""The density by one Cholesky factor of the whole covariance, whose cost is cubic in the values."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from .cholesky import inverse_cholesky
from .density import Density, PerValue, Smoothed
from .kinship import Fork
from .layout import Layout
from .moments import SolvedLine, drift_covariance, drift_variance, take, total_covariance


class Dense(Density):
    """Under a trace, padding is an independent value of unit variance with no residual.

    Attributes:
        index: The observed values, in the order of the matrix.
        covariance: Theirs, before any contrasts are taken.
        whitening: The matrix that turns their residuals into standardised innovations.
    """

    def __init__(self, lines: Sequence[SolvedLine], forks: Sequence[Fork], layout: Layout) -> None:
        super().__init__(lines, forks, layout)
        index, owners = layout.index[0], layout.owners[0]
        if self.xp is np:
            index, owners = index[index >= 0], owners[owners >= 0]
        self.index, self.owners = index, owners
        self.covariance = total_covariance(self.moments, layout, index) + self.xp.diag(index < 0)
        if layout.contrasts is None:
            self.whitening, self.deviations = inverse_cholesky(self.covariance)
        else:
            contrasts = layout.contrasts[0]
            whitening, self.deviations = inverse_cholesky(contrasts @ self.covariance @ contrasts.T)
            self.whitening = whitening @ contrasts
        self.z = self._whiten(self.residuals)

    def _whiten(self, x: Float[Any, "*series values"]) -> Float[Any, "*series innovations"]:
        return self.xp.where(self.index >= 0, take(x, self.index), 0) @ self.whitening.T

    def innovations(self) -> tuple[Any, Any, Any]:
        return self.z, self.deviations, self.owners

    @functools.cached_property
    def _covariance_jacobian(self) -> Float[Any, "parameters values values"]:
        return total_covariance(self.jacobian, self.layout, self.index)

    def score(self) -> tuple[Array, Array, Array]:
        z, of_means = self.z, self._whiten(self.jacobian.means)
        changes = self._covariance_jacobian
        parameters = np.eye(len(changes))
        if self.xp is np:  # Many parameters move only the means.
            moving = changes.any(axis=(1, 2))
            changes, parameters = changes[moving], parameters[:, moving]
        of_covariance = self.whitening @ changes @ self.whitening.T
        gradient = parameters @ (of_covariance.trace(0, 1, 2) - of_covariance @ z @ z) / 2
        flat = of_covariance.reshape(len(changes), z.size**2)
        information = parameters @ (flat @ flat.T) @ parameters.T / 2
        return self.loss(), gradient - of_means @ z, information + of_means @ of_means.T

    def inner_products(self, series: Float[np.ndarray, "series values"]) -> tuple[Any, Any]:
        z = self._whiten(series)
        weights = z @ self.whitening
        return z @ z.T, -weights @ self._covariance_jacobian @ weights.T

    def smooth(
        self, series: Float[np.ndarray, "series values"], wanted: Int[np.ndarray, " wanted"]
    ) -> Smoothed:
        with_z = drift_covariance(self.moments, self.layout, wanted, self.index) @ self.whitening.T
        z, weights = self._whiten(series), np.zeros((len(series), *self.layout.index.shape))
        weights[:, 0, : self.index.size] = z @ self.whitening
        variances = drift_variance(self.moments, self.layout, wanted) - (with_z**2).sum(axis=1)
        return Smoothed(z @ with_z.T, variances, weights)  # pyright: ignore[reportArgumentType]

    def sample(self, rng: np.random.Generator) -> PerValue:
        order, residuals = np.argsort(self.index), np.zeros(self.values.size)
        factor = np.linalg.cholesky(self.covariance[np.ix_(order, order)])
        residuals[self.index[order]] = factor @ rng.standard_normal(order.size)
        return residuals
