"""Direct inversion of the MaxEnt ODE: the forces from a fully observed ⟨A(t)⟩."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import SolveError
from .._methods.locus import CONJUGATE
from .._methods.maxent.density import ResponseMatrix, TruncatedDensity
from .._methods.timeline import Timeline
from .._model.data.observations import Observations
from .._model.forces import Forces
from .._model.genetics.loci import Loci
from .._model.model import explicit
from .._model.numbers import DEFAULT_EPSILON, require_float64
from .._model.schedules import Steps, Tabulated
from .._model.unknowns.free import holds_marker
from .._model.unknowns.template import ParameterIndex, fill
from .._numerics.compiled import tuned_jit
from .optimise.coordinates import Vector
from .optimise.objective import Objective

if TYPE_CHECKING:
    import pandas as pd

_NEEDED = ("trait_mean", "heterozygosity", "U", "V")


@tuned_jit
def _forces(
    density: TruncatedDensity, demography: Forces, times: Array, averages: Float[Array, "times 4"]
) -> Float[Array, "times-1 4"]:
    """α = θ*/2N + B⁻¹ d⟨A⟩/dt, at the middle of each interval."""
    theta = jax.lax.map(density.match, (averages[1:] + averages[:-1]) / 2)
    change = jnp.diff(averages, axis=0) / jnp.diff(times)[:, None]
    excess = jnp.linalg.solve(jax.vmap(ResponseMatrix(density))(theta), change[..., None])[..., 0]
    return theta * Timeline(demography, ())((times[1:] + times[:-1]) / 2).drift[:, None] + excess


def invert(
    observations: Observations,
    *,
    population_size: Any,
    loci: Loci | None = None,
    epsilon: float = DEFAULT_EPSILON,
) -> "pd.DataFrame":
    """The forces between each pair of observations, by the general method's equation.

    It differentiates the data, so it suits dense series with little noise, and gives no errors.

    Args:
        observations: `trait_mean` (as Σ γ (p − q), not shifted), `heterozygosity`, `U` and `V`.
            Times that lack one of them are left out, and repeats are averaged.
        population_size: A number or a schedule.
        loci: The architecture, in which all loci have one η.
        epsilon: The ε at which U and V were truncated.

    Returns:
        A row for the middle of each interval: `time` and the four forces. They are NaN where no
        MaxEnt density has the observed averages.
    """
    import pandas as pd

    require_float64()
    missing = [name for name in _NEEDED if name not in observations.quantities]
    if missing:
        raise ValueError(f"invert needs all of {_NEEDED}, but {missing} are missing. Use fit().")
    density, demography = TruncatedDensity(loci, epsilon), Forces(population_size=population_size)
    if holds_marker((density, demography)):
        raise ValueError("invert needs numbers, but population_size or loci is Free. Use fit().")
    weights = density.loci.overdominance_effects
    if np.ptp(weights) > 0:
        raise ValueError(
            "overdominance_effects differ, so the mean heterozygosity does not give H. Use fit()."
        )
    complete: Any = observations.to_dataframe()[["time", *_NEEDED]].dropna().groupby("time").mean()
    if len(complete) < 2:
        raise ValueError(f"invert needs two or more times with all of {_NEEDED}.")
    times = complete.index.to_numpy()
    averages = complete.to_numpy() * [1, weights @ density.loci.counts, 1, 1]
    forces = np.asarray(_forces(density, demography, times, averages))
    if np.isnan(forces).all():
        raise SolveError(
            "No MaxEnt density has the observed averages. Check the loci and epsilon, and that "
            "the trait mean is not shifted."
        )
    columns = dict(zip(CONJUGATE, forces.T, strict=True))
    return pd.DataFrame({"time": (times[1:] + times[:-1]) / 2} | columns)


def _heights(force: Any, times: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """The values with which a constant or a schedule follows `curve`."""
    if not isinstance(force, Tabulated):
        return np.median(curve)
    if not isinstance(force, Steps):
        return np.interp(force.at, times, curve)
    epochs = np.searchsorted(force.at, times)
    parts = [curve[epochs == i] for i in range(force.values.size)]
    return np.array([np.median(part) if part.size else np.nan for part in parts])


def inverted_guess(objective: Objective) -> Vector | None:
    """A first guess from direct inversion, where the data allow one."""
    coordinates, found = objective.coordinates, False
    values = coordinates.values(coordinates.initial)
    for name, observed in objective.spec.observations.items():
        if "U" not in observed.quantities:
            continue
        template = objective.unknowns.models[name]
        model = explicit(fill(template, values))
        if (
            model.traits
            or model.initial_trait_mean is not None
            or model.is_stabilizing
            or model.selected
            or model.forces.migration
            or not model.population.is_standard
        ):
            continue
        try:
            inverted = invert(
                observed,
                population_size=model.forces.population_size,
                loci=model.loci,
                epsilon=getattr(objective.method, "epsilon", DEFAULT_EPSILON),
            ).dropna()
        except (ValueError, SolveError):
            continue
        for force in CONJUGATE:
            leaf = getattr(template.forces, force)
            leaf = leaf.values if isinstance(leaf, Tabulated) else leaf
            if isinstance(leaf, ParameterIndex):
                curve = inverted["time"].to_numpy(), inverted[force].to_numpy()
                heights = _heights(getattr(model.forces, force), *curve) / leaf.factor
                usable = (leaf.index >= 0) & (heights > coordinates.lower[leaf.index])
                values[leaf.index[usable]], found = heights[usable], True
    return coordinates.of(values).clip(*coordinates.box[:2]) if found else None
