"""The Gaussian density of a family's values: what it gives, whichever algorithm computes it."""

import abc
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.numbers import array_library
from .kinship import Fork
from .layout import Layout
from .moments import (
    JITTER,
    Moments,
    SolvedLine,
    drift_variance,
    error_covariance,
    moments_of,
    take,
)

PerValue = Float[np.ndarray, " values"]


class Smoothed(NamedTuple):
    """What several series of residuals say of the drift in some `wanted` values."""

    means: Float[np.ndarray, "series wanted"]
    variances: Float[np.ndarray, " wanted"]
    weights: Float[np.ndarray, "series steps width"]  # The series times the inverse covariance.


class Density(abc.ABC):
    """The density at one vector of parameters. Only `loss` and `score` can be traced.

    Attributes:
        values: All of the family's, with NaN where one is missing.
        residuals: Their distances from their means, with 0 where one is missing.
    """

    def __init__(self, lines: Sequence[SolvedLine], forks: Sequence[Fork], layout: Layout) -> None:
        self.lines, self.forks, self.layout = lines, forks, layout
        self.xp = xp = array_library((lines, layout))
        self.moments = moments_of(lines, forks)
        self.values = xp.concatenate([line.data.values.reshape(-1) for line in lines])
        self.residuals = xp.where(xp.isnan(self.values), 0, self.values - self.moments.means)

    @abc.abstractmethod
    def innovations(self) -> tuple[Any, Any, Any]:
        """The standardised innovations, their standard deviations, and the value that each is of.

        For padding those are 0, 1 and −1.
        """

    @abc.abstractmethod
    def score(self) -> tuple[Array, Array, Array]:
        """The loss, its gradient and the Fisher information."""

    @abc.abstractmethod
    def inner_products(self, series: Float[np.ndarray, "series values"]) -> tuple[Any, Any]:
        """The matrix XΣ⁻¹Xᵀ of some fixed series X, and its Jacobian."""

    @abc.abstractmethod
    def smooth(
        self, series: Float[np.ndarray, "series values"], wanted: Int[np.ndarray, " wanted"]
    ) -> Smoothed:
        """Condition the drift in the `wanted` values on each series of residuals."""

    @abc.abstractmethod
    def sample(self, rng: np.random.Generator) -> PerValue:
        """Random residuals of the observed values."""

    @functools.cached_property
    def jacobian(self) -> Moments:
        return moments_of(self.lines, self.forks, jacobian=True)

    @property
    def constant(self) -> Any:
        """The part of the loss that depends only on the number of values."""
        return np.log(2 * np.pi) / 2 * self.layout.size

    def loss(self) -> Float[Array, ""]:
        """Minus the log-likelihood."""
        z, deviations, _ = self.innovations()
        return (z**2).sum() / 2 + self.xp.log(deviations).sum() + self.constant

    def residual_columns(self) -> dict[str, PerValue]:
        """Each value's two standard errors, and its innovation, which is NaN if it has no room."""
        z, deviations, owners = self.innovations()
        z, deviations, owners = z[owners >= 0], deviations[owners >= 0], owners[owners >= 0]
        drift = drift_variance(self.moments, self.layout, np.arange(self.values.size)).clip(0)
        floors = np.concatenate([np.tile(x.data.floors, x.data.times.size) for x in self.lines])
        least = floors + JITTER * (drift + self.moments.error)
        # A value that should be exact and is not must still count against the model.
        is_informative = (deviations**2 > 10 * least[owners]) | (abs(z) > 3)
        whitened = np.full(self.values.size, np.nan)
        whitened[owners] = np.where(is_informative, z, np.nan)
        return {
            "measurement_error": np.sqrt(self.moments.error),
            "drift_error": np.sqrt(drift),
            "whitened": whitened,
        }

    def shared_effects(self) -> PerValue:
        """For each observed value, the likeliest effect of its occasion: what the rest leaves."""
        index, effects = self.layout.index, np.zeros(self.values.size)
        seen, matrices = index[index >= 0], error_covariance(self.moments, self.layout, index)
        drift, _, weights = self.smooth(self.residuals[None], seen)
        errors = np.einsum("sij,sj->si", matrices, weights[0])
        errors += JITTER * drift_variance(self.moments, self.layout, index) * weights[0]
        effects[seen] = (take(self.residuals, index) - errors)[index >= 0] - drift[0]
        return effects

    def condition(self, wanted: Int[np.ndarray, " wanted"]) -> tuple[np.ndarray, ...]:
        """The `wanted` true values given the data: their means, its Jacobian, and their variances.

        A deviation by drift stays, so the data say where the populations go on from.
        """
        prior = np.vstack([self.moments.means, self.jacobian.means])
        drift, variances, _ = self.smooth(np.vstack([self.residuals, -prior[1:]]), wanted)
        posterior = prior[:, wanted] + drift
        return posterior[0], posterior[1:], variances
