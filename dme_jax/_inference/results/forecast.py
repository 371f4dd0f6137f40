"""What a fit says of other times: the observed quantities, and the forces, each with a band."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._likelihoods.gaussian import density as gaussian
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._model.observations import QUANTITIES
from ..._model.template import fill
from ..._numerics.compiled import compiled
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.smoothing import Matrix


def _spread(slopes: Float[np.ndarray, "values parameters"], covariance: Matrix) -> np.ndarray:
    """The variance of each value, to first order in the parameters."""
    return np.maximum(np.sum(slopes @ covariance * slopes, axis=1), 0)


def forecast(
    objective: Objective,
    x: Vector,
    covariance: Matrix,
    line: str,
    times: Numbers,
    *,
    same_populations: bool,
    quantile: float,
) -> dict[str, np.ndarray]:
    """The columns of `Fit.forecast` for one line."""
    series = objective.lines[line].series
    extended = dataclasses.replace(series, times=np.concatenate([series.times, times]))
    whole, slopes = objective.expected(objective.line(line, extended, x), x)
    known, past = series.values.size, series.times.size
    means = np.asarray(whole.means).reshape(-1)[known:]
    slopes = np.asarray(slopes.means).reshape(x.size, -1).T * objective.coordinates.slopes(x)
    ahead, drift = slopes[known:], np.zeros(means.size)
    if whole.drift is not None:
        shared = np.asarray(whole.drift) * series.inverse_replicates
        drift = np.diag(shared)[known:]
        if same_populations:  # A chance deviation stays, so the data say where they go on from.
            seen = whole._replace(
                means=whole.means[:past],
                binomial=whole.binomial[:past],
                drift=whole.drift[:known, :known],
            )
            across = shared[known:, :known] * ~np.isnan(series.values).reshape(-1)
            gain = np.linalg.solve(gaussian.covariance(series, seen), across.T).T
            means = means + gain @ np.asarray(gaussian.residuals(series, seen))
            ahead, drift = ahead - gain @ slopes[:known], drift - np.sum(gain * across, axis=1)
    narrow = _spread(ahead, covariance)
    wide = narrow + np.maximum(drift, 0)
    names = np.tile(series.names, len(times))
    limits = np.array([(QUANTITIES[name].lower, QUANTITIES[name].upper) for name in names]).T
    bands = {
        "mean": means,
        "lower": means - quantile * wide**0.5,
        "upper": means + quantile * wide**0.5,
        "parameter_lower": means - quantile * narrow**0.5,
        "parameter_upper": means + quantile * narrow**0.5,
    }
    labels = {"time": np.repeat(times, len(series.names)), "quantity": names}
    return labels | {name: band.clip(*limits) for name, band in bands.items()}


@compiled
def _force(template: Model, name: str, values: Array, times: Array) -> tuple[Array, Array]:
    def at(values: Array) -> Array:
        force: Any = fill(template, values).forces.named[name]
        return (
            jnp.ravel(jnp.asarray(jax.vmap(force)(times)))
            if callable(force)
            else jnp.full(times.shape, force)
        )

    return at(values), jax.jacfwd(at)(values)


def force_band(
    objective: Objective,
    x: Vector,
    covariance: Matrix,
    line: str,
    name: str,
    times: Numbers,
    quantile: float,
) -> dict[str, np.ndarray]:
    """The columns of `Fit.curve`. A force that cannot be negative has a band even in its log."""
    coordinates = objective.coordinates
    heights, slopes = _force(objective.unknowns.models[line], name, coordinates.values(x), times)
    errors = _spread(slopes * coordinates.slopes(x), covariance) ** 0.5
    positive = coordinates.is_log[abs(slopes).sum(axis=0) > 0].any() and (heights > 0).all()
    widths = quantile * errors * np.array([[-1], [1]])
    lower, upper = (
        heights * np.exp((widths / heights).clip(max=600)) if positive else heights + widths
    )
    return {
        "time": np.asarray(times),
        "estimate": heights,
        "standard_error": errors,
        "lower": lower,
        "upper": upper,
    }
