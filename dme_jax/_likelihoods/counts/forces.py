"""The forces integrated over each step of a time grid, and how they move the frequencies."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._methods.locus import CONJUGATE, LocusForces, Rates
from ..._methods.survey import evaluate_force
from ..._methods.timeline import Timeline, has_functions
from ..._methods.wright_density import slope
from ..._model.genetics.traits import trait_key
from ..._model.migration import MIGRATION_RATE
from ..._model.model import Model, require_source
from ..._model.schedules import breaks_of
from ..._model.starts import NewMutation
from .time_grid import TimeGrid
from .transition import AnyArray, Frequencies

# A smooth force is integrated by two-point Gauss quadrature, between the steps and the ends of this
# many even stretches. A user's function gets more, since it may jump where no break is declared.
_STRETCHES, _STRETCHES_OF_FUNCTIONS = 64, 1024
_GAUSS = np.array([-1, 1]) / 12**0.5
_STRONGEST_DRIFT = 0.5  # In one generation.
_ALMOST_ALL = 1 - 1e-9


class StepPulses(NamedTuple):
    """The shares that migrants replace before each step's other forces, and after them."""

    before: Float[AnyArray, "*steps"]
    after: Float[AnyArray, "*steps"]
    source: Float[AnyArray, "*steps #classes 1"]  # Their frequency.


class StepForces(NamedTuple):
    """The integrated forces of each step, or of one.

    Attributes:
        felt: Selection, mutation and inflow since the step before, by class and state.
        drift: That of the cell whose transition the step takes, as a share of pq.
        strength: The sum of the other forces' sizes over that cell.
        one_copy: The frequency of one copy.
        birth: The probability that a new mutation arises here, if it has not yet.
        pulses: Any pulses of migrants.
    """

    felt: LocusForces
    drift: Float[AnyArray, "*steps"]
    strength: Float[AnyArray, "*steps"]
    one_copy: Float[AnyArray, "*steps"]
    birth: Float[AnyArray, "*steps"]
    pulses: StepPulses | None

    def at_steps(self, steps: Int[np.ndarray, " some"]) -> "StepForces":
        """Those of several steps, for frequencies that have a first axis of those steps."""
        return jax.tree.map(lambda x: x[steps, None, None] if x.ndim == 1 else x[steps], self)


def _host_rates(model: Model, times: np.ndarray) -> Rates:
    """What `Timeline` gives, in NumPy.

    To compile the integration instead makes a scan of 10,000 sites take 7.0 s, and not 5.7.
    """

    def at(name: str) -> np.ndarray:
        return evaluate_force(name, model.forces.named.get(name, 0.0), times) + 0 * times

    own = np.reshape([at(name) for name in model.selected], (-1, times.size)).T
    conjugate: Any = {name: at(name) for name in CONJUGATE[1:]}
    conjugate["selection"] = np.stack(
        [at(trait_key("selection", x)) for x in model.trait_names], -1
    )
    drift = model.population.drift(at("population_size"))
    if (migration := model.forces.migration) is not None:
        conjugate["migration"] = at(MIGRATION_RATE)
        conjugate["source_frequency"] = np.reshape(migration.frequency, -1)  # pyright: ignore
    return Rates(drift, **conjugate, own=own, stabilizing=None, optimum=None)  # pyright: ignore[reportArgumentType]


def _births(xp: Any, model: Model, time_grid: TimeGrid) -> Float[AnyArray, " steps"]:
    """`StepForces.birth`. One inside a cell is shared between its edges, so its date can move."""
    if not isinstance(model.start, NewMutation):
        return np.zeros(time_grid.times.size)
    is_edge = time_grid.to_next_edge > 0
    lengths = xp.where(is_edge, time_grid.to_next_edge, 1)
    return xp.clip((time_grid.times + lengths - model.start.at) / lengths, 0, 1) * is_edge


def _pulses(xp: Any, model: Model, time_grid: TimeGrid) -> StepPulses | None:
    """`StepForces.pulses`. One between two steps is shared between them, so its date can move."""
    migration = model.forces.migration
    if migration is None or migration.pulses is None:
        return None
    (at, shares), (first, last) = migration.pulses.events(), time_grid.bracket[..., None]
    shares = shares * ((first <= at + 1e-9) & (at + 1e-9 < last))
    early = shares * (last - at) / xp.where(last > first, last - first, 1)
    late = (shares - early) / (1 - _ALMOST_ALL * early)
    drifts = time_grid.lengths > 0
    return StepPulses(
        before=(1 - xp.prod(1 - early, axis=1)) * ~xp.roll(drifts, 1),
        after=(1 - xp.prod(1 - late, axis=1)) * ~drifts,
        source=xp.reshape(migration.frequency, (-1, 1)) * xp.ones((drifts.size, 1, 1)),
    )


def integrate_forces(xp: Any, model: Model, time_grid: TimeGrid) -> StepForces:
    """The forces of every step of the grid."""
    require_source(model)
    first, last, steps = time_grid.times[0], time_grid.times[-1], time_grid.times.size
    if xp is jnp:
        rates_at = Timeline.of(model)
        breaks = [rates_at.breaks]
    else:
        rates_at = lambda times: _host_rates(model, times)  # noqa: E731
        breaks = [breaks_of(force) for force in model.forces.named.values() if callable(force)]
    stretches = _STRETCHES_OF_FUNCTIONS if has_functions(model.forces.schedules) else _STRETCHES
    even = last * np.linspace(0, 1, 1 if model.forces.is_stepwise else stretches + 1)
    edges = xp.concatenate([time_grid.times, xp.clip(xp.concatenate([even, *breaks]), first, last)])
    order = xp.argsort(edges, stable=True)
    edges, of_steps = edges[order], xp.argsort(order)[:steps]
    widths = xp.diff(edges)
    inner = (edges[:-1] + widths / 2)[:, None] + widths[:, None] * _GAUSS
    rates = rates_at(xp.maximum(xp.concatenate([inner.reshape(-1), time_grid.times]), 0))
    if rates.migration is not None:  # As in the chain, (1 − m)^t is left after t generations.
        rates = rates._replace(migration=-xp.log1p(-_ALMOST_ALL * rates.migration))
    felt, drift = rates.felt(model.loci), xp.minimum(rates.drift, _STRONGEST_DRIFT)

    def cumulative(rate: Any) -> Any:
        """The integral from the first step to each."""
        means = rate[:-steps].reshape(widths.size, 2, *rate.shape[1:]).mean(axis=1)
        parts = (means.T * widths).T
        return xp.concatenate([0 * parts[:1], xp.cumsum(parts, axis=0)])[of_steps]

    def in_cell(rate: Any) -> Any:
        return xp.diff(cumulative(rate)[time_grid.ends], axis=0)[0]

    def in_step(rate: Any) -> Any:
        total = cumulative(rate)
        return xp.diff(total, axis=0, prepend=total[:1])[:, :, None]

    strength = sum(abs(x).reshape(x.shape[0], -1).max(axis=1, initial=0) for x in felt)
    return StepForces(
        felt=LocusForces(*map(in_step, felt)),
        drift=-xp.expm1(in_cell(xp.log1p(-drift))),
        strength=in_cell(strength),
        one_copy=drift[-steps:],
        birth=_births(xp, model, time_grid),
        pulses=_pulses(xp, model, time_grid),
    )


def apply_forces(
    xp: Any, frequencies: Frequencies, forces: StepForces, functions: Sequence[Any]
) -> Frequencies:
    """The frequencies after one step's mutation, selection and migration, with no drift.

    Half of the mutation comes first and half last. Selection adds to logit(p), by the midpoint
    rule. `functions` are the user's functions of p that are under selection.
    """
    felt, pulses = forces.felt, forces.pulses

    def mutate(p: Any, q: Any) -> Frequencies:
        if xp is np and not (felt.mutation.any() or felt.back_mutation.any()):
            return Frequencies(p, q)
        flux = felt.mutation * q - felt.back_mutation * p
        twice = 2 * (felt.mutation + felt.back_mutation)
        flux = flux * 2 / xp.maximum(4 + felt.mutation + felt.back_mutation, twice)
        return Frequencies(p + flux, q - flux)

    def select(p: Any, q: Any, at: Any, share: float) -> Frequencies:
        derivatives = [xp.asarray(slope(f, at.reshape(-1))).reshape(at.shape) for f in functions]
        p = p * xp.exp(xp.clip(share * felt.advantage(at, derivatives), -50, 50))
        return Frequencies(p / (p + q), q / (p + q))

    def steady(frequencies: Frequencies) -> Frequencies:
        p, q = mutate(*frequencies)
        return mutate(*select(p, q, select(p, q, p, 0.5).p, 1.0))

    if pulses is None:
        return steady(frequencies)
    frequencies = steady(_admix(frequencies, pulses.before, pulses.source))
    return _admix(frequencies, pulses.after, pulses.source)


def _admix(frequencies: Frequencies, share: Any, source: Any) -> Frequencies:
    p, q = frequencies
    return Frequencies((1 - share) * p + share * source, (1 - share) * q + share * (1 - source))
