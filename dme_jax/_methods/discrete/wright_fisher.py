"""The Wright–Fisher chain on the frequencies k/2N, which gives exact U_ε and V_ε."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlog1py, xlogy
from jaxtyping import Array, Float

from ..._model.model import Model
from ..._model.numbers import DEFAULT_EPSILON, EPSILON, Numbers, is_traced
from ..._model.population import contrast
from ..._model.quantities import locus_statistics
from ..._model.schedules import breaks_of
from ..._model.starts import Averages, Equilibrium, Frequency
from ..._model.unknowns.free import as_scalar
from ..._model.unknowns.paths import ParameterPath, start_path
from ..interface import Method, Plan, Status, Trajectory, flag, trait_offset, worst
from ..locus import LocusForces, Rates, after_pulse
from ..stationary import equilibrium_rates, plan_start, start_rule, stationary_masses
from ..survey import concrete, sample
from ..timeline import Timeline
from ..trait.generation_mean import generation_mean
from ..wright_density import OwnFunctions, slope

LARGEST_POPULATION = 1000
# Forces that change every generation need a new matrix each time. This is some minutes' work.
_MOST_ENTRIES = 2e10


def _gene_copies(drift: Array) -> Array:
    """2N, as a whole number."""
    return jax.lax.stop_gradient(jnp.maximum(jnp.round(1 / drift), 1))


def _mean_rates(timeline: Timeline, number: Float[Array, ""]) -> Rates:
    """Over a generation. A constant stays exactly as it is, so 2N is rounded as was planned."""
    middle = timeline(number + 0.5)
    change = generation_mean(timeline, number, lambda x: jax.tree.map(jnp.subtract, x, middle))
    return jax.tree.map(jnp.add, middle, change)


def _lattice(copies: Array, size: int) -> Float[Array, " size"]:
    """The frequencies k/2N, padded with 1 up to a fixed size."""
    return jnp.minimum(jnp.arange(size) / copies, 1)


def _by_class(force: LocusForces) -> LocusForces:
    """The forces with the classes as their first axis, to be taken one at a time."""
    shape = force.directional.shape

    def first(x: Array) -> Array:
        return jnp.moveaxis(jnp.broadcast_to(x, shape + x.shape[len(shape) :]), len(shape) - 1, 0)

    return jax.tree.map(first, force)


def _transition(p: Array, force: LocusForces, copies: Array, selected: OwnFunctions) -> Array:
    """The binomial chance of each number of copies, one generation after each frequency."""
    k = jnp.minimum(jnp.arange(p.size), copies)
    advantage = force.advantage(p, [slope(function, p) for function in selected])
    # Certain loss or fixation would make the derivative 0 × ∞.
    chance = jnp.clip(force.next_frequency(p, advantage), 1e-150, 1 - 1e-16)[:, None]
    ways = gammaln(copies + 1) - gammaln(k + 1) - gammaln(copies - k + 1)
    logs = ways + xlogy(k, chance) + xlog1py(copies - k, -chance)
    matrix = jnp.where(jnp.arange(p.size) <= copies, jnp.exp(logs), 0)
    return matrix / matrix.sum(axis=1, keepdims=True)


def _start(model: Model, plan: Plan) -> tuple[Array, Array, Array | int]:
    """The frequencies and their masses for each class, and a status."""
    start, size, loci = model.start, plan.nodes, model.loci
    shape = (loci.counts.size, size)
    if isinstance(start, Frequency):
        return jnp.broadcast_to(start.p.reshape(-1, 1), shape), jnp.full(shape, 1 / size), 0
    if isinstance(start, Averages):
        masses, status = stationary_masses(model, size - 2, 0)
        return jnp.broadcast_to(start_rule(size - 2).p, shape), masses, status
    assert isinstance(start, Equilibrium)
    rates = equilibrium_rates(model, start)
    copies = _gene_copies(rates.drift)
    p = _lattice(copies, size)

    def stationary(force: LocusForces) -> Array:
        matrix = _transition(p, force, copies, list(model.selected.values()))
        balance = (matrix - jnp.eye(size)).T.at[0].set(1.0)
        return jnp.linalg.solve(balance, jnp.eye(size)[0])

    masses = jax.lax.map(stationary, _by_class(rates.felt(loci)))
    return jnp.broadcast_to(p, shape), masses, flag(copies >= size, Status.UNRESOLVED)


class WrightFisher(Method):
    """The discrete chain itself, for N up to 1,000.

    2N is rounded to a whole number, each generation takes the means of the forces and of 1/2N over
    it, and results are interpolated between whole generations. It has no derivative in N or in a
    switch time.

    Args:
        epsilon: The ε at which U and V are truncated.
    """

    name: ClassVar[str] = "wright-fisher"
    exact: ClassVar[bool] = True
    takes_one_copy: ClassVar[bool] = True
    has_observables: ClassVar[bool] = True
    epsilon: Numbers

    def __init__(self, epsilon: Any = DEFAULT_EPSILON) -> None:
        self.epsilon = as_scalar("epsilon", epsilon, EPSILON)

    def require_derivative(self, path: ParameterPath) -> None:
        if path.field == "population_size" or "at" in path.within or path == start_path("at"):
            raise ValueError(
                f"The Wright–Fisher chain counts whole individuals and generations, so it cannot "
                f'fit {path}. Use method="diffusion".'
            )

    def plan(self, model: Model, times: Numbers) -> Plan:
        if model.is_stabilizing or model.forces.on_individuals:
            raise ValueError(
                "The Wright–Fisher chain follows one locus at a time, so it cannot take "
                'stabilizing selection, or selection on individuals. Use method="diffusion", or '
                "simulate()."
            )
        resting = [model.start.forces] if isinstance(model.start, Equilibrium) else []
        sizes = [forces.population_size for forces in (model.forces, *resting)]
        breaks = [breaks_of(f) for f in model.forces.named.values() if callable(f)]
        if is_traced((sizes, breaks, model.forces.pulse_times)) or concrete(times) is None:
            raise ValueError(
                "The Wright–Fisher chain needs population_size, the switch times and the output "
                'times as plain numbers, but one is traced. Use method="diffusion".'
            )
        generations = math.floor(np.max(concrete(times))) + 1  # pyright: ignore
        demography = type(model.forces)(population_size=sizes[0])
        sampled = sample(demography, generations, resolution=min(16 * generations, 10**5))[1]
        largest = max(np.max(sampled["population_size"]), *sizes[1:], 1)
        if largest > LARGEST_POPULATION:
            raise ValueError(
                f"population_size reaches {largest:g}, but the Wright–Fisher chain takes at most "
                f'{LARGEST_POPULATION}. Use method="diffusion", whose cost does not depend on N.'
            )
        size = round(model.population.gene_copies(float(largest))) + 1
        if isinstance(model.start, Averages):
            size = max(size, min(plan_start(model, 0), 2048) + 2)
        if model.forces.is_stepwise:
            return Plan(nodes=size, squarings=generations.bit_length())
        if generations * size**2 * model.loci.counts.size > _MOST_ENTRIES:
            raise ValueError(
                f"{generations} generations at population_size {largest:g} are too many for the "
                'Wright–Fisher chain when forces change smoothly. Use Steps, or method="diffusion".'
            )
        return Plan(nodes=size, steps=generations, squarings=1)

    def _solve(self, model: Model, times: Float[Array, " times"], plan: Plan) -> Trajectory:
        timeline, selected, loci = Timeline.of(model), list(model.selected.values()), model.loci
        whole = jnp.floor(jax.lax.stop_gradient(times))
        if plan.steps:
            ends = switches = jnp.arange(plan.steps + 1.0)
        else:
            # A generation with a switch inside it is an epoch of its own.
            arrivals = jnp.asarray(model.forces.pulse_times)
            breaks = jnp.concatenate([arrivals, *map(breaks_of, model.forces.schedules)])
            switches = jnp.sort(jnp.concatenate([jnp.floor(breaks), jnp.ceil(breaks)]))
            ends = jnp.sort(jnp.concatenate([whole, whole + 1, switches.clip(0, whole.max())]))
        counts = jnp.diff(ends, prepend=0.0).astype(int)
        rates = jax.vmap(lambda number: _mean_rates(timeline, number))(ends - counts)
        copies, forces = _gene_copies(rates.drift), rates.felt(loci)
        epoch = jnp.searchsorted(switches, ends - counts + 0.5)
        shares = timeline.pulses and timeline.pulses.share_in(ends - counts)
        sources = jax.tree.map(lambda x: x * jnp.ones_like(loci.counts), timeline.source_frequency)

        def read(p: Array, masses: Array) -> Array:
            logs = 2 * jnp.log(jnp.maximum(jnp.stack([p, 1 - p]), self.epsilon))
            own = (function(p) for function in selected)
            return jnp.stack([*locus_statistics(p).T, *logs, *own]) @ masses

        def follow(locus: tuple[Array, Array, LocusForces, Array | None]) -> Array:
            p, masses, force, source = locus
            cells = (counts, epoch.astype(float), copies, force, shares)
            return _run(p, masses, cells, source, plan.squarings, selected, read)

        p, masses, start_status = _start(model, plan)
        means = jax.lax.map(follow, (p, masses, _by_class(forces), sources)).swapaxes(0, 1)
        before, after = (means[jnp.searchsorted(ends, t)] for t in (whole, whole + 1))
        means = before + (times - whole)[:, None, None] * (after - before)
        used = counts > 0
        status = worst(
            start_status,
            flag(used & (copies >= plan.nodes), Status.UNRESOLVED),
            flag(
                used[:, None] & (abs(forces.directional) + abs(forces.quadratic) > 1),
                Status.BAD_VALUE,
            ),
            flag((counts >> plan.squarings > 0) | (ends[-1] <= whole.max()), Status.TOO_LONG),
        )
        statistics, rest = jnp.split(means, [means.shape[-1] - 2 - len(selected)], axis=-1)
        observables = jnp.concatenate([statistics[..., :2], rest], axis=-1)
        result = Trajectory.of(model, statistics, status)
        offset = trait_offset(model, jnp.sum(masses * contrast(p), axis=1))
        return result.with_offset(offset).with_observables(observables, loci)

    def remedy(self, status: Status) -> str:
        if status == Status.BAD_VALUE:
            return "It needs |βγ| + |hη| of at most 1 per generation."
        return super().remedy(status)


def _run(
    p: Array,
    masses: Array,
    cells: tuple,
    source: Any,
    levels: int,
    selected: OwnFunctions,
    read: Any,
) -> Array:
    """`read` after each cell: a count of generations, an epoch, a size, forces and any pulse."""

    def cross(state: tuple, cell: tuple) -> tuple[tuple, Array]:
        p, masses, powers, current = state
        count, epoch, copies, force, share = cell

        def enter() -> tuple:
            """Take an epoch's first generation from the old frequencies, and square its matrix."""
            lattice = _lattice(copies, p.size)
            stack = powers
            if levels > 1:
                matrix = _transition(lattice, force, copies, selected)
                stack = jax.lax.scan(lambda m, _: (m @ m, m), matrix, length=levels)[1]
            mixed = p if share is None else after_pulse(p, share, source)
            return lattice, masses @ _transition(mixed, force, copies, selected), stack, epoch

        entering = (count > 0) & (epoch != current)
        p, masses, powers, current = jax.lax.cond(entering, enter, lambda: state)
        for level in range(levels if levels > 1 else 0):
            wanted = ((count - entering) >> level) & 1 == 1
            masses = jax.lax.cond(wanted, lambda m, i=level: m @ powers[i], lambda m: m, masses)
        return (p, masses, powers, current), read(p, masses)

    powers = jnp.zeros((levels if levels > 1 else 0, p.size, p.size))
    return jax.lax.scan(jax.checkpoint(cross), (p, masses, powers, -1.0), cells)[1]  # pyright: ignore[reportPrivateImportUsage]
