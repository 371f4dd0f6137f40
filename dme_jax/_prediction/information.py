"""The density, its entropy, and the flux of fitness, from a solved model."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._methods.interface import Method, Plan, with_trait_axes
from .._methods.locus import MUTATIONS
from .._methods.maxent.closure import Closure
from .._methods.maxent.integrands import Integrands
from .._methods.timeline import Timeline
from .._methods.wright_density import to_state
from .._model.model import Model
from .._model.starts import NewMutation
from .._numerics.compiled import tuned_jit
from .new_mutation import trajectory_of

States = Float[Array, "times groups observables"]
_FLUX_INTERVALS = 2000


def _densities(
    method: Closure, model: Model, plan: Plan, state: States
) -> tuple[Integrands, Array]:
    """The closure's table, and the state of each class at each time."""
    groups = method.groups(model, plan)
    theta = groups.scatter(state).reshape(state.shape[0], -1, groups.size)
    return method.table(plan.nodes, method.functions(model, plan)), theta


def _mean_over_loci(model: Model, x: Float[Array, "times classes n"]) -> Float[Array, "times n"]:
    return model.loci.counts @ x / jnp.sum(model.loci.counts)


@tuned_jit
def density(method: Closure, model: Model, plan: Plan, state: States, p: Array) -> Array:
    table, theta = _densities(method, model, plan, state)
    selected = method.functions(model, plan)
    return _mean_over_loci(model, table.density(theta, p, method.layer, selected))


@tuned_jit
def boundary_masses(method: Closure, model: Model, plan: Plan, state: States) -> Array:
    table, theta = _densities(method, model, plan, state)
    return _mean_over_loci(model, table.averages(theta)[1])


@tuned_jit
def entropy(
    method: Closure, model: Model, plan: Plan, state: States, times: Array
) -> tuple[Float[Array, " times"], Float[Array, ""]]:
    """The entropy at each time, and at time 0."""
    initial = method.system(model, plan)[0].initial
    table, theta = _densities(method, model, plan, jnp.concatenate([initial[None], state]))
    rates = Timeline.of(model)(jnp.concatenate([jnp.zeros(1), times]))
    mutations = rates.felt(model.loci).vector[..., MUTATIONS] / rates.drift[:, None, None]
    neutral = jnp.zeros_like(theta).at[..., MUTATIONS].set(mutations)
    values = -table.divergence(theta, to_state(neutral)) @ model.loci.counts
    return values[1:], values[0]


def flux_grid(model: Model, times: Array) -> Float[Array, " points"]:
    """Times between which each force is constant, or nearly so."""
    stepwise = model.forces.is_stepwise and not model.forces.is_stabilizing
    grid = jnp.linspace(0, 1, 2 if stepwise else _FLUX_INTERVALS + 1) ** 2 * jnp.max(times)
    breaks = jnp.minimum(Timeline.of(model).breaks, jnp.max(times))
    if isinstance(model.start, NewMutation):
        breaks = jnp.append(breaks, jnp.clip(model.start.at, 0, jnp.max(times)))
    return jnp.sort(jnp.concatenate([grid, breaks, times]))


@tuned_jit
def fitness_flux(method: Method, model: Model, plan: Plan, times: Array) -> Float[Array, " times"]:
    """Φ = ∫ (β d⟨z̄⟩ + h d⟨H⟩), with like terms for the other kinds of selection."""
    grid = flux_grid(model, times)
    if plan.propagators:
        plan = plan._replace(
            propagators=grid.size + model.forces.break_count + model.forces.pulse_times.size
        )
    path = trajectory_of(method, model, grid, plan)
    rates = Timeline.of(model)((grid[1:] + grid[:-1]) / 2)
    means, variances = with_trait_axes(path)
    work = jnp.sum(rates.gradient((means[1:] + means[:-1]) / 2) * jnp.diff(means, axis=0), axis=1)
    work += model.population.overdominance_scale * rates.overdominance * jnp.diff(path.overdominant)
    if rates.stabilizing is not None:
        work -= jnp.sum(rates.stabilizing / 2 * jnp.diff(variances, axis=0), axis=(1, 2))
    if model.selected and path.observables is not None:
        own = path.observables[:, -len(model.selected) :]
        work += jnp.sum(rates.own * jnp.diff(own, axis=0), axis=1)
    if isinstance(model.start, NewMutation):  # Its arising is no work of selection.
        work *= grid[:-1] >= model.start.at
    return jnp.pad(jnp.cumsum(work), (1, 0))[jnp.searchsorted(grid, times)]
