"""Forecasts of the observed quantities, and the fitted forces, each with a pointwise band."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from ..._errors import FitWarning
from ..._likelihoods.interface import PredictiveMoments
from ..._model.forces import PAIRED, domain_of_force
from ..._model.genetics.traits import split_key
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._model.quantities import quantity_of
from ..._model.scales import Link
from ..._model.unknowns.template import fill
from ..._numerics.compiled import tuned_jit
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Matrix

_PLAIN_NAMES = {
    "selection": "selection gradient",
    "stabilizing": "stabilising selection",
    PAIRED: "stabilising selection",
    "migration.rate": "migration rate",
    "optimum.variance": "variance of the optimum's step",
    "selection.mean": "selection differential",
    "selection.variance_change": "change of variance",
    "selection.kept": "share kept",
    "selection.direction": "direction of selection",
    "selection.share": "share of sexes selected",
    "selection.width": "width of fitness",
    "selection.scored": "individuals scored",
}


def force_label(key: str) -> str:
    """A key of `Forces.named`, in plain words."""
    kind, trait = split_key(key)
    return _PLAIN_NAMES.get(kind, kind.replace("_", " ")) + f" ({trait})" * bool(trait)


def _delta_variances(
    jacobian: Float[np.ndarray, "values parameters"], covariance: Matrix
) -> np.ndarray:
    """The variance of each value, by the delta method."""
    return np.maximum(np.sum(jacobian @ covariance * jacobian, axis=1), 0)


def with_traits(columns: dict[str, np.ndarray], traits: tuple[str, ...]) -> dict[str, np.ndarray]:
    """With a column for the `trait` of each `quantity`, if the traits have names."""
    if not any(traits):
        return columns
    names, own = np.reshape([split_key(str(key)) for key in columns["quantity"]], (-1, 2)).T
    first = {"time": columns["time"], "quantity": names, "trait": own}
    return first | {name: column for name, column in columns.items() if name not in first}


def band_of(
    means: np.ndarray, variances: np.ndarray, quantile: float, *, has_beta_bands: bool
) -> Float[np.ndarray, "2 values"]:
    """The ends of a band: a normal one, or that of a Beta density."""
    sides = np.array([[-quantile], [quantile]])
    normal = means + sides * np.maximum(variances, 0) ** 0.5
    if not has_beta_bands:
        return normal
    size = (means * (1 - means) / variances.clip(1e-300) - 1).clip(1e-3, 1e9)
    beta = special.betaincinv(means * size, (1 - means) * size, special.ndtr(sides))
    ends = np.where(np.isfinite(beta) & (size < 1e9), beta, normal)
    # A density that is heaped at one bound would hide its variance beyond the far quantile.
    lower = np.where((1 - means) * size < 1, np.minimum(ends[0], normal[0]), ends[0])
    upper = np.where(means * size < 1, np.maximum(ends[1], normal[1]), ends[1])
    return np.stack([np.minimum(lower, means), np.maximum(upper, means)]).clip(0, 1)


def _within_bounds(means: np.ndarray, ends: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """A normal band's ends, as they are if it is normal on the hidden scale of a `Bounded`."""
    room = np.maximum((ends[1] - ends[0]) / 4, 1e-12 * abs(means) + 1e-100)
    link = Link(means, np.minimum(bounds[0], means - room), np.maximum(bounds[1], means + room))
    return np.where(np.isfinite(bounds).any(axis=0), link.measured(ends).clip(*bounds), ends)


def forecast(
    objective: Objective,
    x: Vector,
    covariance: Matrix,
    times: Mapping[str, Numbers],
    *,
    same_populations: bool,
    quantile: float,
) -> dict[str, dict[str, np.ndarray]]:
    """The columns of `Fit.forecast` for each of these lines, at its own times."""
    values, derivatives = objective.coordinates.values(x), objective.coordinates.derivatives(x)
    moments = objective.likelihood.predictive_moments_by_line(
        values, times, given_data=same_populations
    )
    columns = {}
    for line, own in times.items():
        columns[line] = _columns(moments[line], own, derivatives, covariance, quantile)
    return columns


def _columns(
    moments: PredictiveMoments,
    times: Numbers,
    derivatives: Vector,
    covariance: Matrix,
    quantile: float,
) -> dict[str, np.ndarray]:
    """One line's forecast. `derivatives` are those of the parameters in their coordinates."""
    means, jacobian = moments.means.reshape(-1), moments.jacobian.reshape(-1, derivatives.size)
    narrow = _delta_variances(jacobian * derivatives, covariance)
    wide = narrow + np.maximum(moments.variances.reshape(-1), 0)
    names = np.tile(moments.names, len(times))
    if (failed := np.isfinite(means) & np.isnan(wide)).any():
        first = np.repeat(times, len(moments.names))[failed].min()
        message = f"The band could not be computed at generation {first:g}. Ask for earlier times."
        warnings.warn(message, FitWarning, stacklevel=4)
    domains = [quantity_of(name).domain for name in names]
    limits = np.array([(domain.lower, domain.upper) for domain in domains]).T
    bounds = None if moments.bounds is None else np.tile(moments.bounds, len(times))
    bands = {"mean": means if bounds is None else means.clip(*bounds)}
    for prefix, variances in (("", wide), ("parameter_", narrow)):
        ends = band_of(means, variances, quantile, has_beta_bands=moments.has_beta_bands)
        ends = ends if bounds is None else _within_bounds(means, ends, bounds)
        bands[f"{prefix}lower"], bands[f"{prefix}upper"] = ends
    labels = {"time": np.repeat(times, len(moments.names)), "quantity": names}
    return labels | {name: band.clip(*limits) for name, band in bands.items()}


@tuned_jit
def _force(template: Model, name: str, values: Array, times: Array) -> tuple[Array, Array]:
    def at(values: Array) -> Array:
        force: Any = fill(template, values).forces.on_trait(name)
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
    """The columns of `Fit.curve`. The band of a positive force is symmetric in its logarithm."""
    coordinates = objective.coordinates
    heights, jacobian = _force(objective.unknowns.models[line], name, coordinates.values(x), times)
    errors = _delta_variances(jacobian * coordinates.derivatives(x), covariance) ** 0.5
    positive = coordinates.is_log[abs(jacobian).sum(axis=0) > 0].any() and (heights > 0).all()
    widths = quantile * errors * np.array([[-1], [1]])
    lower, upper = (
        heights * np.exp((widths / heights).clip(max=600)) if positive else heights + widths
    )
    domain = domain_of_force(name)
    return {
        "time": np.asarray(times),
        "estimate": heights,
        "standard_error": errors,
        "lower": lower.clip(domain.lower, domain.upper),
        "upper": upper.clip(domain.lower, domain.upper),
    }


def force_paths(
    objective: Objective,
    x: Vector,
    covariance: Matrix,
    times: Mapping[str, Numbers],
    quantile: float,
) -> dict[tuple[str, str], dict[str, np.ndarray]]:
    """The same for the random forces of these lines given the data, by line and key."""
    wider, paths = objective.copy(), {}
    wider.likelihood = objective.likelihood.with_random_forces(objective.coordinates.values(x))
    tables = forecast(wider, x, covariance, times, same_populations=True, quantile=quantile)
    for line, table in tables.items():
        for key in objective.unknowns.models[line].forces.keys_with("variance"):
            time, mean, lower, upper = (
                table[name][table["quantity"] == key] for name in ("time", "mean", "lower", "upper")
            )
            error = (upper - lower) / (2 * quantile)
            own = {"estimate": mean, "standard_error": error, "lower": lower, "upper": upper}
            paths[line, key] = {"time": time} | own
    return paths
