"""Bounds on a model's forces, found on the host, from which a method sizes its arrays."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._model.forces import IDLE, PAIRED, Forces, domain_of_force
from .._model.genetics.loci import Loci
from .._model.genetics.traits import trait_key
from .._model.migration import MIGRATION_RATE
from .._model.model import Model
from .._model.numbers import KNOTS, Numbers, is_traced
from .._model.population import heterozygosity as heterozygosity_at
from .._model.schedules import Composite, Ramp, Spline, Steps, breaks_of
from .._model.starts import Averages, Stationary
from .._numerics.compiled import under_transformation

_SAMPLES = 256  # Of a force that changes smoothly.

PerStretch = Float[np.ndarray, " cells"] | float


class Survey(NamedTuple):
    """The size of each force on the most affected locus, in stretches of time."""

    duration: PerStretch
    drift: PerStretch
    directional: PerStretch
    quadratic: PerStretch  # Overdominance, and all else that bends the density.
    mutation: PerStretch  # The larger of the two rates, with any steady inflow.


def largest(x: PerStretch) -> float:
    return float(np.max(x))


def concrete(tree: Any) -> Any | None:
    """`tree` with plain values, which `grad` alone does not hide, or None if some are unknown."""
    if not (under_transformation() and is_traced(tree)):
        return tree
    leaves, structure = jax.tree.flatten(tree)
    known = [leaf.to_concrete_value() if is_traced(leaf) else leaf for leaf in leaves]
    return None if any(leaf is None for leaf in known) else jax.tree.unflatten(structure, known)


def _interpolate(force: Ramp | Spline, times: Float[np.ndarray, " cells"]) -> np.ndarray:
    """The curve at these times, in NumPy.

    Calling it in JAX instead adds 0.8 s of compiling to a first `predict` that takes 2.6 s.
    """
    at, levels = (
        np.asarray(force.at),
        (np.log if force.log else np.asarray)(np.asarray(force.values)),
    )
    if isinstance(force, Ramp) or not (np.isfinite(levels).all() and KNOTS.holds(at - at[0])):
        heights = np.interp(times, at, levels)
    else:
        from scipy.interpolate import CubicSpline

        heights = CubicSpline(at, levels, bc_type="natural")(times.clip(at[0], at[-1]))
    return np.exp(heights) if force.log else heights


def evaluate_force(
    name: str, force: Any, times: Float[np.ndarray, " cells"], *, in_jax: bool = False
) -> PerStretch:
    """A force at these times, checked against the range of its name.

    NumPy, which needs no compiling, may round a curve differently from how it is `in_jax`.
    """
    if isinstance(force, Steps):
        return np.asarray(force.values)[np.searchsorted(np.asarray(force.at), times, "right")]
    if not callable(force):
        return float(force)
    if isinstance(force, Composite):
        values = force.combine(
            np, times, *(evaluate_force("", part, times) for part in force.parts)
        )
    elif isinstance(force, Ramp | Spline) and not in_jax:
        values = _interpolate(force, times)
    else:
        with jax.ensure_compile_time_eval():
            values = np.asarray(_sample(force, times)).reshape(times.shape)
    domain = domain_of_force(name)
    if not domain.holds(values):
        i = next(i for i, value in enumerate(values) if not domain.holds(value))
        raise ValueError(
            f"{name} is {values[i]:g} at generation {times[i]:g}, but must be {domain.rule}. "
            "Change its schedule. A Spline with log=True stays above 0."
        )
    return values


_sample = eqx.filter_jit(lambda force, times: jax.vmap(force)(times))


def sample(
    forces: Forces, horizon: float, resolution: int = _SAMPLES, *, in_jax: bool = False
) -> tuple[PerStretch, dict[str, PerStretch]]:
    """The lengths of stretches that tile the time span, and each force within them."""
    named = forces.named
    changing = [force for force in named.values() if callable(force)]
    if not changing:
        return horizon, {name: float(force) for name, force in named.items()}
    grid = np.linspace(0, horizon, 2 if forces.is_stepwise else resolution + 1)
    edges = np.sort(np.concatenate([grid, *map(breaks_of, changing)]).clip(0, horizon))
    middles = (edges[1:] + edges[:-1]) / 2
    return np.diff(edges), {
        name: evaluate_force(name, f, middles, in_jax=in_jax) for name, f in named.items()
    }


def _rough_gradient(values: dict[str, PerStretch], trait: str, variance: float) -> PerStretch:
    """The approximate gradient of a differential or of truncation, at this phenotypic variance."""
    keys = (f"selection.{part}" for part in ("mean", "direction", "kept"))
    values = IDLE | values
    mean, direction, kept = (values.get(trait_key(key, trait), values[key]) for key in keys)
    return abs(mean) / variance + abs(direction) * np.sqrt(-1.4 * np.log(kept) / variance)


def _survey(
    loci: Loci, forces: Forces, traits: tuple[str, ...], horizon: float, environmental: Any = None
) -> Survey:
    """The survey up to `horizon`. Each trait adds its force on the locus that it affects most."""
    duration, values = sample(forces, horizon)
    effects, directional, bend = abs(np.asarray(loci.effects)).reshape(-1, len(traits)), 0.0, 0.0
    for i, trait in enumerate(traits):
        effect, gradient = (
            largest(effects[:, i]),
            abs(values.get(trait_key("selection", trait), 0.0)),
        )
        if environmental is not None and forces.on_individuals:
            # Once most of the genetic variance has gone.
            left = np.asarray(loci.counts) @ effects[:, i] ** 2 / 8
            variance = float(np.atleast_2d(np.asarray(environmental))[i, i] + left) or 1.0
            gradient = gradient + _rough_gradient(values, trait, variance)
        strength = values["stabilizing"]
        for key in (
            (trait_key("stabilizing", trait), trait_key(PAIRED, f"{i},{i}")) if trait else ()
        ):
            strength = strength + values.get(key, 0.0)
        directional, bend = directional + gradient * effect, bend + abs(strength) ** 0.5 * effect
    weight = largest(abs(np.asarray(loci.overdominance_effects)))
    population, weight = loci.population, weight * float(loci.population.overdominance_scale)
    quadratic = abs(values["overdominance"]) * weight
    quadratic = quadratic + float(population.stabilizing_scale) * bend**2 / 2
    for name, term in forces.selected.items():
        with jax.ensure_compile_time_eval():
            heights = np.asarray(_sample(term.function, np.linspace(0, 1, _SAMPLES + 1)))
        steepest = float(population.fitness_scale) * abs(np.diff(heights)).max() * _SAMPLES / 2
        quadratic = quadratic + abs(values[name]) * steepest
    forward, back = values["mutation"], values["back_mutation"]
    if forces.migration is not None:  # A source that was sampled may have any frequency.
        given, rate = forces.migration.frequency, values[MIGRATION_RATE]
        source = np.asarray([0, 1] if given is None else given)
        forward, back = forward + rate * source.max(), back + rate * (1 - source.min())
    return Survey(
        duration=duration,
        drift=loci.population.drift(abs(values["population_size"]) + 1e-300),
        directional=float(population.selection_scale) * directional,
        quadratic=quadratic,
        mutation=np.maximum(forward, back),
    )


def survey(model: Model, times: Numbers) -> Survey | None:
    """The forces up to the last of `times`, or None if they are traced."""
    known = concrete((model.forces, model.loci, times, model.environmental_variance))
    if known is None:
        return None
    forces, loci, times, environmental = known
    horizon = float(np.asarray(times).max())
    return _survey(loci, forces, model.trait_names, horizon, environmental)


def survey_start(model: Model) -> Survey | None:
    """The forces whose equilibrium the start is, or None if they are traced."""
    known = concrete((model.start, model.loci))
    if known is None:
        return None
    start, loci = known
    if isinstance(start, Stationary):
        return _survey(loci, start.forces, model.trait_names, 0.0)
    if isinstance(start, Averages):
        shapes = beta_shapes(float(start.frequency), float(start.heterozygosity))
        return Survey(0.0, 1.0, 0.0, 0.0, max(shapes) / 2)
    return Survey(0.0, 1.0, 0.0, 0.0, 0.0)


def beta_shapes(frequency: Any, heterozygosity: Any) -> tuple[Any, Any]:
    """The parameters of the Beta density with this mean p and mean 2pq."""
    total = heterozygosity / (heterozygosity_at(frequency) - heterozygosity)
    return total * frequency, total * (1 - frequency)
