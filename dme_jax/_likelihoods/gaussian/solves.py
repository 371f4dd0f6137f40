"""The two compiled programs of a line: its means by a method, and its drift by a process.

Each is compiled for a padded template and padded data, so that another line, table or choice of
free values compiles as little as it can.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._methods.covariance.forms import Slopes, Solution, covariances, state_space
from ..._methods.covariance.process import Process, StateShape
from ..._methods.diffusion.drift import DiffusionDrift
from ..._methods.diffusion.new_mutations import WithNewMutations
from ..._methods.interface import Method, Plan, Status, Trajectory, flag, with_trait_axes, worst
from ..._methods.locus import CONJUGATE, MUTATIONS, PerTrait
from ..._methods.maxent.general import GeneralMaxEnt
from ..._methods.maxent.linear_noise import LinearNoise
from ..._methods.timeline import Timeline
from ..._methods.trait.expression import expressed
from ..._methods.trait.infinitesimal_drift import InfinitesimalDrift
from ..._model.genetics.traits import split_key
from ..._model.genetics.variances import Variances
from ..._model.model import Model, explicit
from ..._model.quantities import (
    LOGARITHMS,
    MEAN_HETEROZYGOSITY,
    TRAIT_MEAN,
    are_sample_variances,
    locus_statistics,
    quantity_of,
    trait_index,
)
from ..._model.random_forces import RANDOM_FORCES
from ..._model.schedules import Tabulated
from ..._model.starts import Frequency
from ..._model.unknowns.parameters import is_valid
from ..._model.unknowns.template import FlatTemplate, has_parameters
from ..._numerics.compiled import tuned_jit
from .data import Design, trait_indicators
from .moments import Table

Varying = Bool[Array | np.ndarray, " forces+1"]


def _process(
    method: Method,
    model: Model,
    plan: Plan,
    design: Design,
    varying: Varying | None,
    shared_weight: Array,
) -> Process:
    """The process of drift that goes with a method."""
    times = jnp.asarray(design.times)
    names, has_forks = design.names if design.drifts else (), bool(design.fork_times.size)
    if isinstance(method, GeneralMaxEnt):
        return LinearNoise(method, model, plan, names, times[-1])
    if model.is_infinitesimal:
        return InfinitesimalDrift(model, times, names, has_forks, shared_weight)
    populations = 1 / jnp.asarray(design.inverse_replicates) if design.drifts else 1.0
    varying = None if varying is None else jnp.asarray(varying)
    process = DiffusionDrift(model, plan, names, has_forks, varying, populations, shared_weight)
    return WithNewMutations(process) if model.has_new_mutations else process


def state_shape(method: Method, model: Model, plan: Plan, has_forks: bool) -> StateShape:
    """The shape of the state of `_process`, or a bound on it, found without a solve."""
    if isinstance(method, GeneralMaxEnt):
        return StateShape(model.loci.counts.size, len(CONJUGATE) + len(model.selected))
    if model.is_infinitesimal:
        return InfinitesimalDrift.shape_of(model, has_forks)
    shape = DiffusionDrift.shape_of(model, plan, has_forks)
    return StateShape(1, shape.size + len(model.trait_names)) if model.has_new_mutations else shape


def _hidden_values(model: Model, path: Trajectory, design: Design) -> tuple[Table, PerTrait]:
    """The expected quantities before any `scale` or logarithm, and the traits' means there."""
    path = expressed(model, design.times, path)

    def series(name: str) -> Array:
        if (force := split_key(name)[0]) in RANDOM_FORCES:
            on_traits = Timeline.of(model).on_traits(force, design.times)
            if force == "optimum" and model.link is not None:
                on_traits = model.link.hidden(on_traits)
            return on_traits[:, trait_index(name, model.trait_names)]
        later, quantity = path.quantity(name, model.trait_names), quantity_of(name)
        if not isinstance(model.start, Frequency) or quantity in (TRAIT_MEAN, *LOGARITHMS):
            return later
        # A closure's stand-in for a single frequency is a little wide.
        p = jnp.broadcast_to(model.start.p, (1, model.loci.counts.size))
        start = Trajectory.of(model, locus_statistics(p), path.status).squeeze_traits(model)
        return jnp.where(design.times == 0, start.quantity(name, model.trait_names), later)

    values = jnp.stack([series(name) for name in design.names], axis=1)
    if (is_variance := are_sample_variances(design.names)).any():
        traits = np.array([trait_index(name, model.trait_names) for name in design.names])
        values += is_variance * model.square(model.environmental_variance)[traits, traits]
    return values, with_trait_axes(path)[0]


def _as_observed(model: Model, names: tuple[str, ...], values: Array, means: PerTrait) -> Array:
    """`_hidden_values` as `LineData` holds them: measured, with sample variances as logarithms."""
    if (link := model.link) is not None:
        traits = np.array([trait_index(name, model.trait_names) for name in names])
        moments = np.array([str(quantity_of(name).moment) for name in names])
        optima = jax.tree.map(lambda x: x[traits], link).measured(values)
        values = jnp.where(moments == "optimum", optima, values)
        values = jnp.where(moments == "mean", link.measured(means)[..., traits], values)
        values *= jnp.where(moments == "variance", link.slope(means)[..., traits] ** 2, 1)
    if (is_variance := are_sample_variances(names)).any():
        values = jnp.where(is_variance, jnp.log(jnp.where(is_variance, values, 1)), values)
    return values


def _slopes(model: Model, path: Trajectory, design: Design) -> Slopes:
    """The Jacobian of `_as_observed` at each time. On a scale, a variance moves with the mean."""
    places = trait_indicators(design.names, model.trait_names)

    def moved(change: Array, values: Array, means: PerTrait) -> Array:
        return _as_observed(model, design.names, values + change, means + change @ places)

    hidden, zero = _hidden_values(model, path, design), jnp.zeros(len(places))
    return jax.vmap(jax.jacfwd(moved), (None, 0, 0))(zero, *hidden)


def _means_and_sampling(model: Model, path: Trajectory, design: Design) -> tuple[Table, Table]:
    """The means of the observed quantities, and their sampling variances."""

    def sampling(name: str, inverse_copies: Array) -> Array:
        variance = quantity_of(name).sampling_variance
        if variance is None:
            return jnp.zeros(design.times.size)
        own = design._replace(names=(MEAN_HETEROZYGOSITY.name,))
        heterozygosity = _hidden_values(model, path, own)[0][:, 0]
        return jnp.asarray(variance(inverse_copies, heterozygosity, model.loci.counts.sum()))

    means = _as_observed(model, design.names, *_hidden_values(model, path, design))
    inverse_copies = design.inverse_independent_copies(model.population)
    return means, jnp.stack([*map(sampling, design.names, inverse_copies.T)], axis=1)


def solve_means(model: Model, method: Method, plan: Plan, design: Design) -> tuple:
    """The means and the sampling variances by a method, and then its status and trajectory."""
    path = method.solve(model, design.times, plan)
    return _means_and_sampling(model, path, design), (path.status, path)


def drift_of(
    model: Model,
    method: Method,
    plan: Plan,
    design: Design,
    varying: Varying | None,
    is_filtered: bool,
    shared_weight: Array,
) -> Solution:
    """The drift in the replicates' mean. `shared_weight` is as in `Timeline`."""
    process = _process(method, model, plan, design, varying, shared_weight)
    forks = jnp.searchsorted(design.times, design.fork_times)
    form = state_space if is_filtered else covariances
    drift, path, status = form(process, design.times, forks, design.inverse_replicates)
    if design.drifts and (model.scale or are_sample_variances(design.names).any()):
        assert path is not None
        drift = drift.rescaled(_slopes(model, path, design))
    return Solution(drift, path, status)


def solve_drift(model: Model, method: Method, plan: Plan, design: Design, *options: Any) -> tuple:
    """As `solve_means`, with the form of `drift_of` for its `options` before any means."""
    drift, path, status = drift_of(model, method, plan, design, *options)
    means = None if path is None else _means_and_sampling(model, path, design)
    status = worst(status, flag(~is_valid(model), Status.BAD_VALUE))
    return (drift if design.drifts else None, means), (status, path)


@tuned_jit
def differentiate(
    solve: Callable,
    template: FlatTemplate,
    numbers: Float[Array, " numbers"],
    directions: Float[Array, "parameters numbers"] | None,
    *arguments: Any,
) -> tuple:
    """Solve the template that holds `numbers`: the first result, any Jacobian, and the second."""

    def at(numbers: Array) -> tuple:
        return solve(explicit(template.unflatten(numbers)), *arguments)

    def along(direction: Array) -> tuple:
        return jax.jvp(at, (numbers,), (direction,), has_aux=True)

    if directions is None:
        result, auxiliary = at(numbers)
        return result, None, auxiliary
    return jax.vmap(along, out_axes=(None, 0, None))(directions)


def varying_forces(template: Model) -> Varying:
    """Which forces on a locus the parameters can change, with the drift last."""
    forces, loci = template.forces.named, template.loci
    sources = {name: [forces.get(name)] for name in (*CONJUGATE, *template.selected)}
    sources["selection"] += [x for key, x in forces.items() if split_key(key)[0] == "selection"]
    sources["population_size"] = [forces["population_size"]]
    effects = template.start if isinstance(template.start, Variances) else loci.effects
    sources["selection"].append(template if template.forces.feeds_back else effects)
    weights = loci.overdominance_effects
    sources["overdominance"].append(effects if weights is None else weights)
    for name in (*CONJUGATE[:2], *template.selected):
        sources[name].append(loci.population)
    if migration := template.forces.migration:
        for name in CONJUGATE[MUTATIONS]:
            sources[name] += [migration.rate, migration.frequency]
    if template.forces.is_stabilizing:
        sources["overdominance"] += [
            effects,
            *(x for key, x in forces.items() if key.startswith("stabilizing")),
        ]
    if template.forces.on_individuals:
        sources["overdominance"].append(template)
    # A moving knot moves the times at which every smooth force is read.
    knots = [f.at if isinstance(f, Tabulated) else f for f in forces.values() if callable(f)]
    moving = not template.forces.is_stepwise and has_parameters(knots)
    return np.array([moving or has_parameters(source) for source in sources.values()])
