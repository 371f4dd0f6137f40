"""The forces as the solvers see them: the rates at each time."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._model.forces import (
    DOMAINS,
    IDLE,
    NAMED_DOMAINS,
    PAIRED,
    PLASTICITY,
    Forces,
    domain_of_force,
)
from .._model.genetics.traits import UNNAMED, split_key, trait_key
from .._model.migration import MIGRATION_RATE
from .._model.model import Model
from .._model.numbers import HUGE_SIZE
from .._model.population import DIPLOID, Population
from .._model.random_forces import RANDOM_FORCES, RANDOM_PARTS
from .._model.scales import Link
from .._model.schedules import Composite, Pieces, Tabulated, breaks_of, is_stepwise, sources_of
from .._model.selection import COMMON_PARTS
from .locus import CONJUGATE, Breeding, PerPair, PerTrait, Rates

# Each force runs ahead of the clock by its own multiple of this fraction. No two forces then
# switch at one instant, or at an output time, so each switch time has its own derivative.
_STAGGER = 1e-12
_SHORTEST = 1e-200  # An earlier break is at 0, since a solver divides by the length of its step.
_LEAST_VARIANCE = 1e-60  # Of a shared force, whose square root must have a derivative.


def _nan_outside_domain(name: str, value: Float[Array, ""]) -> Float[Array, ""]:
    """The value, or NaN if it is out of range, as a curve can be between its checked points."""
    return jnp.where(domain_of_force(name).holds(value), value, jnp.nan)


def has_functions(forces: Iterable[Any]) -> bool:
    """Whether a force is a user's function, which may hold features that nothing declares."""
    return not all(isinstance(one, Tabulated) for force in forces for one in sources_of(force))


def _stack(forces: dict[str, Any]) -> tuple[tuple[str, ...], Pieces | None]:
    """The names of the tables and their pieces, if there are several and they are alike."""
    tables = {name: force for name, force in forces.items() if isinstance(force, Tabulated)}
    forms = {(jax.tree.structure(table), table.at.shape) for table in tables.values()}
    if len(tables) < 2 or len(forms) > 1:
        return (), None
    together = jax.tree.map(lambda *leaves: jnp.stack(leaves), *tables.values())
    return tuple(tables), jax.vmap(lambda table: table.pieces())(together)


def _to_pieces(force: Any) -> Any:
    """The force with each table as `Pieces`, which are cheap to evaluate."""
    if isinstance(force, Composite):
        return jax.tree.map(
            lambda node: node.pieces() if isinstance(node, Tabulated) else node,
            force,
            is_leaf=lambda node: not isinstance(node, Composite),
        )
    return force.pieces() if isinstance(force, Tabulated) else force


class Arrivals(NamedTuple):
    """The pulses of migrants. Each replaces its share just after any sample at its time."""

    at: Float[Array, " pulses"]  # In increasing order.
    shares: Float[Array, " pulses"]

    def by_generations(self) -> "Arrivals":
        """At whole generations. One between two is shared between them, so its time can move."""
        whole = jnp.floor(jax.lax.stop_gradient(self.at))
        first = self.shares * (1 + whole - self.at)
        second = (self.shares - first) / jnp.where(first < 1, 1 - first, 1.0)
        at, shares = jnp.append(whole, whole + 1), jnp.append(first, second)
        order = jnp.argsort(at)
        return Arrivals(at[order], shares[order])

    def share_in(self, generation: Float[Array, "*times"]) -> Float[Array, "*times"]:
        """The share that is replaced as a whole generation begins."""
        at, shares = self.by_generations()
        return 1 - jnp.prod(1 - shares * (at == generation[..., None]), axis=-1)


class Timeline(eqx.Module):
    """`Forces` made ready to evaluate many times."""

    forces: dict[str, Any]
    stack: Pieces | None  # Tables of one kind and length, which are evaluated together.
    stacked: tuple[str, ...] = eqx.field(static=True)
    breaks: Float[Array, " breaks"]  # Sorted times at which some force jumps or bends.
    selected: tuple[str, ...] = eqx.field(static=True)
    traits: tuple[str, ...] = eqx.field(static=True)
    population: Population
    pulses: Arrivals | None
    # Of the source of any migrants.
    source_frequency: Float[Array, " #classes"] | None
    source_mean: Float[Array, " traits"] | None
    # What multiplies the variance of a shared force. A mean over replicates has all of that
    # variance, and only its share of any other.
    shared_weight: Float[Array, ""] | None
    link: Link | None  # The rates are on its hidden scale.
    trait_keys: tuple[str, ...] = eqx.field(static=True)  # The forces on single traits.
    stepwise: bool = eqx.field(static=True)
    stabilizing: bool = eqx.field(static=True)
    on_individuals: bool = eqx.field(static=True)
    functions: tuple[str, ...] = eqx.field(static=True)  # The forces that hold a user's function.

    def __init__(
        self,
        forces: Forces,
        selected: Sequence[str],
        traits: tuple[str, ...] = UNNAMED,
        population: Population = DIPLOID,
        shared_weight: ArrayLike = 1.0,
        link: Link | None = None,
    ) -> None:
        self.shared_weight = jnp.asarray(shared_weight) if forces.is_random else None
        named, self.traits, self.population = forces.named, traits, population
        migration = forces.migration
        pulses, source = (migration.pulses, migration.frequency) if migration else (None, None)
        self.pulses = None if pulses is None else Arrivals(*map(jnp.asarray, pulses.events()))
        self.source_frequency = None if source is None else jnp.reshape(source, -1)
        means = migration.source_means(traits) if migration else None
        self.link = link
        self.source_mean = None if means is None else self._hidden(jnp.asarray(means))
        self.trait_keys = tuple(name for name in named if split_key(name)[1])
        if forces.back_mutation is None:
            del named["back_mutation"]
        self.selected, self.stabilizing = tuple(selected), forces.is_stabilizing
        self.on_individuals = forces.on_individuals
        if not self.stabilizing:
            del named["stabilizing"]
        if not (self.stabilizing or self.on_individuals):
            del named["optimum"]
        # Plasticity acts on the population only through an optimum.
        unfelt = () if "optimum" in named else (PLASTICITY,)
        acting = {key: x for key, x in named.items() if split_key(key)[0] not in unfelt}
        self.stepwise = all(map(is_stepwise, acting.values()))
        self.functions = tuple(name for name, force in acting.items() if has_functions([force]))
        self.stacked, self.stack = _stack(named)
        self.forces = {name: _to_pieces(f) for name, f in named.items() if name not in self.stacked}
        breaks = [breaks_of(force) / self._clock(name) for name, force in acting.items()]
        times = jnp.sort(jnp.concatenate(breaks))
        # Subtracting a constant keeps the derivative in a time that is rounded to 0.
        self.breaks = times - jax.lax.stop_gradient(jnp.where(abs(times) < _SHORTEST, times, 0))

    @classmethod
    def of(cls, model: Model, shared_weight: ArrayLike = 1.0) -> "Timeline":
        """The model's forces from time 0."""
        traits, population = model.trait_names, model.population
        return cls(
            model.forces, list(model.selected), traits, population, shared_weight, model.link
        )

    @property
    def is_random(self) -> bool:
        return self.shared_weight is not None

    def _hidden(self, position: Any) -> Any:
        return position if position is None or self.link is None else self.link.hidden(position)

    @property
    def opaque(self) -> bool:
        return bool(self.functions)

    def of_functions(self, t: Float[Array, ""]) -> Float[Array, " functions"]:
        """The values of the forces in `functions`, which compile far sooner than all the rates."""
        return jnp.stack([self._force(name, t) for name in self.functions])

    def _clock(self, name: str) -> float:
        return 1 + _STAGGER * (
            1 + [*DOMAINS, *self.selected, *NAMED_DOMAINS, *self.trait_keys].index(name)
        )

    def _force(self, name: str, t: Float[Array, ""]) -> Float[Array, ""]:
        force = self.forces.get(name, 0.0)
        if not callable(force):
            return jnp.asarray(force, dtype=float)
        value = jnp.asarray(force(t * self._clock(name)), dtype=float).reshape(())
        return _nan_outside_domain(name, value)

    def __call__(self, t: Float[ArrayLike, "*times"]) -> Rates:
        t = jnp.asarray(t, dtype=float)
        return jax.vmap(self)(t) if t.ndim else self._at(t)

    def _values(self, t: Float[Array, ""]) -> dict[str, Any]:
        values: dict[str, Any] = dict(IDLE)
        values |= {name: self._force(name, t) for name in (*self.forces, *self.selected)}
        if self.stack is not None:
            clocks = t * np.array([self._clock(name) for name in self.stacked])
            together = jax.vmap(Pieces.__call__)(self.stack, clocks)
            values |= {
                name: _nan_outside_domain(name, together[i]) for i, name in enumerate(self.stacked)
            }
        values.setdefault("back_mutation", values["mutation"])
        return values

    def _each(self, values: dict[str, Any], name: str) -> Any:
        """A force on each trait, or None if there is no such force."""
        if name not in values or name.removeprefix("selection.") in COMMON_PARTS:
            return values.get(name)
        return jnp.array([values.get(trait_key(name, x), values[name]) for x in self.traits], float)

    def on_traits(self, name: str, times: Float[ArrayLike, " times"]) -> PerTrait:
        """A force of `Forces.named` on each trait, as it was given."""
        return jax.vmap(lambda t: self._each(self._values(t), name))(jnp.asarray(times, float))

    def _random(self, values: dict[str, Any]) -> tuple[Array, Array, Array]:
        """The `wandering` and `reversion` of `Rates`, and the variances at which those balance."""
        assert self.shared_weight is not None
        keys = ([f"{force}.{part}" for force in RANDOM_FORCES] for part in RANDOM_PARTS)
        variance, timescale, shared = (
            jnp.concatenate([self._each({key: 0.0} | values, key) for key in own]) for own in keys
        )
        variance = jnp.where(
            shared > 0, (variance + _LEAST_VARIANCE) * self.shared_weight, variance
        )
        returns = timescale > 0
        reversion = returns / jnp.where(returns, timescale, 1.0)
        return variance * jnp.where(returns, 2 * reversion, 1.0), reversion, variance * returns

    @property
    def initial_variances(self) -> Float[Array, " 2*traits"]:
        """Those of the random forces' deviations, for the founders even if a line parts at 0."""
        return self._random(self._values(jnp.asarray(-_SHORTEST)))[2]

    @eqx.filter_jit  # It is traced many times over.
    def _at(self, t: Float[Array, ""]) -> Rates:
        values = self._values(t)
        each = functools.partial(self._each, values)
        optimum, plasticity = self._hidden(each("optimum")), each(PLASTICITY)
        random = self._random(values) if self.is_random else (None, None)
        parts = (each(f"selection.{name}") for name in Breeding._fields)
        return Rates(
            drift=self.population.drift(jnp.minimum(values["population_size"], HUGE_SIZE)),
            selection=each("selection"),
            **{name: values[name] for name in CONJUGATE[1:]},
            own=jnp.array([values[name] for name in self.selected], dtype=float),
            stabilizing=self._strengths(values) if self.stabilizing else None,
            optimum=optimum if optimum is None or plasticity is None else optimum - plasticity,
            wandering=random[0],
            reversion=random[1],
            plasticity=None if self.link is None else plasticity,
            breeding=Breeding(*parts) if self.on_individuals else None,
            migration=values.get(MIGRATION_RATE),
            source_frequency=self.source_frequency,
            source_mean=self.source_mean,
        )

    def _strengths(self, values: dict[str, Array]) -> PerPair:
        """The matrix S: the sum of `stabilizing` for all traits, for single ones and for pairs."""
        matrix = values["stabilizing"] * np.eye(len(self.traits))
        for key in self.trait_keys:
            name, trait = split_key(key)
            if name == "stabilizing":
                matrix += values[key] * np.diag(np.array(self.traits) == trait)
            elif name == PAIRED:
                place = np.zeros(matrix.shape)
                place[tuple(map(int, trait.split(",")))] = 1
                matrix += values[key] * np.maximum(place, place.T)
        return matrix


class ConstantRates(eqx.Module):
    """A timeline whose rates stay as they are."""

    rates: Rates
    breaks: ClassVar[np.ndarray] = np.zeros(0)
    stepwise: ClassVar[bool] = True
    opaque: ClassVar[bool] = False
    stabilizing: ClassVar[bool] = False

    def __call__(self, t: Float[Array, "*times"]) -> Rates:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (*jnp.shape(t), *x.shape)), self.rates)
