"""Selection, mutation and drift, each constant or changing in time."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from .._errors import unknown_name
from .functions import Function
from .genetics.matrices import as_variance, entries_of, is_table, require_size
from .genetics.traits import by_key, for_each, require_traits, split_key, trait_key
from .migration import MIGRATION_RATE, Migration, as_migration
from .numbers import (
    NON_NEGATIVE,
    POSITIVE,
    RATE,
    REAL,
    SIZE,
    Absent,
    Domain,
    HostModule,
    Numbers,
    as_numbers,
    construct_unchecked,
    is_traced,
    is_zero,
    replace_fields,
)
from .random_forces import RANDOM_FORCES, RANDOM_KEYS, Fluctuating, RandomForce
from .schedules import Multiple, Tabulated, as_schedule, breaks_of, is_stepwise
from .selection import (
    COMMON_PARTS,
    PARTS,
    AnySelection,
    GaussianFitness,
    IndividualSelection,
    as_optimum,
    flatten_selection,
    require_compatible,
)
from .unknowns.free import Value, as_scalar, holds_marker, is_marker, rescale

DOMAINS = {
    "population_size": SIZE,
    "selection": REAL,
    "overdominance": REAL,
    "mutation": RATE,
    "back_mutation": RATE,
    "stabilizing": NON_NEGATIVE,
    "optimum": REAL,
}

PLASTICITY = "plasticity"

# The keys of `Forces.named`, but for the user's own.
NAMED_DOMAINS = (
    DOMAINS
    | {f"selection.{name}": domain for name, (_, domain) in PARTS.items()}
    | {"optimum.variance": NON_NEGATIVE, MIGRATION_RATE: RATE, PLASTICITY: REAL}
    | dict.fromkeys(RANDOM_KEYS, NON_NEGATIVE)
)

# The values that leave a trait alone.
IDLE = {f"selection.{name}": idle for name, (idle, _) in PARTS.items()}
# The entries of a matrix of `stabilizing` have this name, and a pair of places as their trait.
PAIRED = "stabilizing.pair"
_OF_A_TRAIT = ("selection", "stabilizing", "optimum")
_COMMON = tuple(f"selection.{name}" for name in COMMON_PARTS)

# The paper's units: each name's force, and the multiple of N that scales it.
SCALED = {
    "N_selection": ("selection", 1),
    "N_overdominance": ("overdominance", 1),
    "four_N_mutation": ("mutation", 4),
    "four_N_back_mutation": ("back_mutation", 4),
}


def domain_of_force(key: str) -> Domain:
    """The range of the force with this key of `Forces.named`."""
    return NAMED_DOMAINS.get(split_key(key)[0], REAL)


def _each(force: Value) -> Iterable[Value]:
    return force.values() if isinstance(force, dict) else (force,)


def _as_selection(name: str, given: Any) -> Value:
    is_compound = isinstance(given, IndividualSelection | Fluctuating)
    return given if is_compound else as_schedule(name, given, REAL)


def _as_strength(name: str, given: Any) -> Value:
    return as_schedule(name, given, NON_NEGATIVE)


def _for_traits(forces: dict[str, Value]) -> dict[str, Value]:
    """Take what is given for single traits out of `forces`, and give it under their keys."""
    selection, stabilizing, optimum = (
        forces[name] if isinstance(forces[name], dict) else {} for name in _OF_A_TRAIT
    )
    own, zero = {}, np.zeros(())
    if is_table(strength := forces["stabilizing"]):
        own = {trait_key(PAIRED, f"{i},{j}"): x for (i, j), x in entries_of(strength).items()}
    elif not isinstance(strength, dict | Absent):
        stabilizing = dict.fromkeys(optimum, strength)
    forces |= {name: zero for name in _OF_A_TRAIT if isinstance(forces[name], dict)}
    forces |= {"stabilizing": zero} if own or stabilizing else {}
    own |= {trait_key("stabilizing", trait): stabilizing[trait] for trait in sorted(stabilizing)}
    for trait in sorted({*selection, *optimum}):
        for name, x in flatten_selection(selection.get(trait), optimum.get(trait)).items():
            if x is not None:
                own[name if name in _COMMON else trait_key(name, trait)] = x
                own |= {name: zero} if name in RANDOM_KEYS else {}
    return own


def _multiply(name: str, force: Value, factor: Any) -> Value:
    """`force` times a number, keeping its kind where it can. A `Free` needs a positive one."""
    if isinstance(force, Fluctuating):
        mean = _multiply(name, force.mean, factor)
        return replace_fields(force, mean=mean, variance=_multiply(name, force.variance, factor**2))
    positive = not is_traced(factor) and factor > 0
    if isinstance(force, Tabulated) and (not getattr(force, "log", False) or positive):
        return eqx.tree_at(lambda f: f.values, force, _multiply(name, force.values, factor))
    if callable(force):
        return Multiple(force, as_numbers("factor", factor))

    def multiply(x: Value) -> Value:
        return rescale(x, float(factor), name) if is_marker(x) else as_numbers(name, x * factor)

    return jax.tree.map(multiply, force, is_leaf=is_marker)


def _reject(extra: Mapping[str, Any], known: list[str]) -> None:
    for name in extra:
        raise unknown_name("force", name, known)


class Selected(eqx.Module):
    """Selection on a user's own function of the allele frequency.

    Each locus adds `strength * function(p)` to the log mean fitness, and so changes by
    `strength * pq * function'(p) / 2` in a generation. It changes by twice that in a haploid, and
    by 1 + F times that with inbreeding.

    Args:
        function: A smooth JAX function of one frequency in [0, 1].
        strength: A number or a schedule, per generation.
    """

    belongs: ClassVar[str] = "which goes under a name of your own, as selected={name: ...}."
    function: Function
    strength: Value

    def __init__(self, function: Callable, strength: Any) -> None:
        self.function = Function("The selected function", function)
        self.strength = as_schedule("strength", strength, REAL)


class Forces(HostModule):
    """The forces on a population, per generation. Each is a number or a schedule.

    A schedule is `Steps`, `Ramp`, `Spline`, or any JAX function or Equinox module of time. One of
    your own that jumps should list the times in an attribute `breaks`.

    For several traits, `selection`, `optimum` and `stabilizing` are mappings from a trait's name.
    A trait that they leave out is not selected directly. One number as `stabilizing` holds for each
    trait that has an `optimum`, and a matrix S gives correlational selection.

    Args:
        population_size: The effective number of individuals, N, of the model's ploidy. With
            infinitely many loci it may be `math.inf`, for no drift.
        selection: The gradient β on the trait. A locus of effect 1 has fitnesses 1 : 1+β : 1+2β,
            or 1 : 1+β in a haploid. It may be `Fluctuating`. Or else selection on individuals:
            `Differential`, `Truncation` or `GaussianFitness`.
        overdominance: Selection h on heterozygosity. It is not a dominance coefficient.
        mutation: The rate μ towards the counted allele.
        back_mutation: The rate ν away from it. By default it equals `mutation`.
        stabilizing: The strength S of selection towards `optimum`: log fitness falls by
            S (z − optimum)² / 2. Beside a `Differential` or `Truncation` it is natural selection
            on the offspring's breeding values, before they are scored.
        optimum: The best trait value, in the same units as `Model.initial_trait_mean`. It may be
            `Fluctuating` or `Wandering`.
        selected: Your own selected observables, as a `Selected` for each name.
        scored: The individuals measured in a generation, from whom the N parents are chosen. It
            sharpens the drift covariance. For `Truncation` it is N / `kept` by default.
        migration: Inflow from an outside source, as a `Migration`.
    """

    population_size: Value
    selection: Value
    overdominance: Value
    mutation: Value
    back_mutation: Value | None
    stabilizing: Value
    optimum: Value
    selected: dict[str, Selected]
    scored: Value | None
    migration: Migration | None
    # The model's. It lies here, since it changes in time and along a lineage as a force does.
    plasticity: Value | None
    # What `of_named` was given for single traits, and the parts of random forces.
    _keyed: dict[str, Value] | None = eqx.field(repr=False)

    def __init__(
        self,
        *,
        population_size: Any,
        selection: Any = 0.0,
        overdominance: Any = 0.0,
        mutation: Any = 0.0,
        back_mutation: Any = None,
        stabilizing: Any = 0.0,
        optimum: Any = 0.0,
        selected: Mapping[str, Selected] | None = None,
        scored: Any = None,
        migration: Migration | None = None,
        **unknown: Any,
    ) -> None:
        _reject(unknown, [*DOMAINS, "selected", "scored", "migration"])

        def as_force(name: str, force: Any) -> Value:
            return as_schedule(name, force, DOMAINS[name])

        self.population_size = as_force("population_size", population_size)
        self.selection, self._keyed = for_each("selection", selection, _as_selection), None
        if isinstance(self.selection, dict):
            require_compatible(self.selection)
        self.overdominance = as_force("overdominance", overdominance)
        self.mutation = as_force("mutation", mutation)
        self.back_mutation = (
            None if back_mutation is None else as_force("back_mutation", back_mutation)
        )
        if is_table(stabilizing):
            stabilizing = as_variance("stabilizing", stabilizing, NON_NEGATIVE)
        else:
            stabilizing = for_each("stabilizing", stabilizing, _as_strength)
        self.stabilizing = Absent() if is_zero(stabilizing) else stabilizing
        self.optimum = for_each("optimum", optimum, as_optimum)
        self.scored = None if scored is None else as_schedule("scored", scored, POSITIVE)
        self.migration, self.plasticity = as_migration(migration), None
        if self.on_individuals and not (is_zero(stabilizing) and is_zero(self.optimum)):
            _require_natural_selection_applies(self)
        for optimum in _each(self.optimum) if is_zero(stabilizing) else ():
            if isinstance(optimum, RandomForce):
                kind = type(optimum).__name__
                raise ValueError(
                    f"The optimum is {kind}, but `stabilizing` is 0. Give it a strength."
                )
        self.selected = dict(selected or {})
        for name, term in self.selected.items():
            if not (isinstance(name, str) and isinstance(term, Selected)) or name in (
                *DOMAINS,
                PLASTICITY,
            ):
                raise ValueError(
                    f"selected has the entry {name!r}. Give {{name: Selected(function, strength)}}"
                    ", with a name that no other force has."
                )

    @classmethod
    def scaled(
        cls,
        *,
        population_size: Any,
        N_selection: Any = 0.0,
        N_overdominance: Any = 0.0,
        four_N_mutation: Any = 0.0,
        four_N_back_mutation: Any = None,
        migration: Migration | None = None,
        **unknown: Any,
    ) -> "Forces":
        """Forces from Nβ, Nh, 4Nμ and 4Nν. Times and `migration` stay in generations.

        Args:
            population_size: The one constant N that scales the rest.
            N_selection: Nβ. Like the next three, it may be a schedule or `Free`.
            N_overdominance: Nh.
            four_N_mutation: 4Nμ.
            four_N_back_mutation: 4Nν. By default it equals `four_N_mutation`.
            migration: As in `Forces`.
        """
        _reject(unknown, ["population_size", *SCALED, "migration"])
        given = (N_selection, N_overdominance, four_N_mutation, four_N_back_mutation)
        forces = {}
        for (name, (force, multiple)), value in zip(SCALED.items(), given, strict=True):
            if value is not None:
                scale = functools.partial(_per_generation, size=population_size, multiple=multiple)
                forces[force] = for_each(name, value, scale)
        return cls(population_size=population_size, migration=migration, **forces)

    @classmethod
    def from_dadi(
        cls,
        *,
        population_size: Any,
        gamma: Any = 0.0,
        h: float = 0.5,
        theta: Any = 0.0,
        back_theta: Any = None,
    ) -> "Forces":
        """Forces from dadi's and moments' parameters, for a diploid locus of effect 1.

        Args:
            population_size: The reference size N.
            gamma: 2Ns, for fitnesses 1 : 1+2hs : 1+2s.
            h: The dominance coefficient.
            theta: 4Nμ for one site (`theta_fd` in moments).
            back_theta: 4Nν (`theta_bd`). By default it equals `theta`.
        """
        selection, overdominance = _from_dominance("gamma", gamma, h)
        return cls.scaled(
            population_size=population_size,
            N_selection=selection,
            N_overdominance=overdominance,
            four_N_mutation=theta,
            four_N_back_mutation=back_theta,
        )

    @classmethod
    def from_slim(
        cls,
        *,
        population_size: Any,
        s: Any = 0.0,
        h: float = 0.5,
        mutation: Any = 0.0,
        back_mutation: Any = None,
        migration: Migration | None = None,
    ) -> "Forces":
        """Forces from SLiM's fitnesses 1 : 1+hs : 1+s, for a diploid locus of effect 1.

        Args:
            population_size: The number of diploid individuals, N.
            s: The selection coefficient of the homozygote.
            h: The dominance coefficient.
            mutation: As in `Forces`, like `back_mutation` and `migration`.
        """
        selection, overdominance = _from_dominance("s", s, h)
        return cls(
            population_size=population_size,
            selection=selection,
            overdominance=overdominance,
            mutation=mutation,
            back_mutation=back_mutation,
            migration=migration,
        )

    @property
    def named(self) -> dict[str, Value]:
        """Every force by name as a number or a schedule, with the user's own ones last.

        `back_mutation` is filled in. Selection on individuals adds the `PARTS` it sets, such as
        `selection.kept`, and a random force its `RANDOM_PARTS`, such as `optimum.variance`. A value
        for one of several traits has a key such as `selection[gland]`, and the plain name holds for
        the rest. A `Migration` adds `migration.rate`, but not its source or its pulses. Any
        `plasticity` is among them.
        """
        forces, selected = {name: getattr(self, name) for name in DOMAINS}, self.selected
        if forces["back_mutation"] is None:
            forces["back_mutation"] = forces["mutation"]
        own = (self._keyed or {}) | _for_traits(forces)
        own = flatten_selection(forces["selection"], forces["optimum"]) | own
        if self.on_individuals:
            acting = {*_COMMON, *(split_key(key)[0] for key in own)}
            forces |= {name: np.asarray(idle) for name, idle in IDLE.items() if name in acting}
            own |= {} if self.scored is None else {"selection.scored": self.scored}
        if self.plasticity is not None:
            own |= {PLASTICITY: np.zeros(())} | by_key({PLASTICITY: self.plasticity})
        forces |= own | ({MIGRATION_RATE: self.migration.rate} if self.migration else {})
        return forces | {name: selected[name].strength for name in sorted(selected)}

    def on_trait(self, key: str) -> Value | None:
        """The force with a key of `named`, or else the one that holds for a trait with none."""
        named = self.named
        return named.get(key, named.get(split_key(key)[0]))

    @classmethod
    def of_named(
        cls,
        named: Mapping[str, Value],
        selected: Mapping[str, Selected],
        migration: Migration | None,
    ) -> "Forces":
        """The inverse of `named`. Nothing is checked.

        It keeps the functions of `selected`, and the source and the pulses of `migration`.
        """
        fields = {name: named[name] for name in DOMAINS}
        fields["migration"] = migration and replace_fields(migration, rate=named[MIGRATION_RATE])
        if parts := {name: named[key] for name in PARTS if (key := f"selection.{name}") in named}:
            fields["selection"] = AnySelection(parts | {"gradient": named["selection"]})
        own = {name: replace_fields(term, strength=named[name]) for name, term in selected.items()}
        rest = (key for key in named if split_key(key)[1] or key in (*RANDOM_KEYS, PLASTICITY))
        keyed = {key: named[key] for key in rest if key not in selected}
        return construct_unchecked(
            cls, **fields, selected=own, scored=None, plasticity=None, _keyed=keyed or None
        )

    def with_plasticity_of(self, earlier: "Forces") -> "Forces":
        """These forces, with the earlier plasticity of each trait for which they have none."""
        before, own = earlier.plasticity, self.plasticity
        if isinstance(before, dict) and isinstance(own, dict):
            own = before | own
        return replace_fields(self, plasticity=before if own is None else own)

    @property
    def on_individuals(self) -> bool:
        """Whether selection acts on individuals, once a generation."""
        return bool(self.selection_kind)

    @property
    def selection_kind(self) -> str:
        """The name of a class of selection on individuals that it has, or else ""."""
        for one in _each(self.selection):
            if isinstance(one, IndividualSelection):
                return type(one).__name__
        return ""

    @property
    def has_optimum(self) -> bool:
        by_fitness = any(isinstance(one, GaussianFitness) for one in _each(self.selection))
        return by_fitness or self.is_stabilizing

    def require_traits(self, traits: tuple[str, ...] | None, owner: str = "") -> None:
        """Raise unless these forces say which of the `traits` they act on."""
        for name in (*_OF_A_TRAIT, *[PLASTICITY] * (self.plasticity is not None)):
            force = getattr(self, name)
            require_traits(owner + name, force, traits)
            if name == "stabilizing":
                if is_table(force):
                    require_size(owner + name, force, traits)
            elif traits and not (isinstance(force, dict) or is_zero(force)):
                raise ValueError(
                    f"{owner}{name} names no trait, but the model has the traits {traits}. Give a "
                    f"mapping, such as {name}={{{traits[0]!r}: ...}}."
                )

    @property
    def feeds_back(self) -> bool:
        """Whether what a locus feels depends on the state of the trait."""
        return self.is_stabilizing or self.on_individuals

    @property
    def has_pulses(self) -> bool:
        return self.migration is not None and self.migration.pulses is not None

    @property
    def pulse_times(self) -> Numbers:
        """The known times of any pulses."""
        pulses = self.migration and self.migration.pulses
        return pulses.events()[0] if pulses else np.zeros(0)

    @property
    def is_random(self) -> bool:
        """Whether a gradient or an optimum is `Fluctuating` or `Wandering`."""
        return not self.named.keys().isdisjoint(RANDOM_KEYS)

    def keys_with(self, part: str) -> list[str]:
        """The keys in `named` of the random forces whose `part`, such as "shared", may not be 0."""
        kinds = {f"{force}.{part}": force for force in RANDOM_FORCES}
        keys = (split_key(key) for key, x in self.named.items() if not is_zero(x))
        return [trait_key(kinds[name], trait) for name, trait in keys if name in kinds]

    def map_random(self, function: Callable[[str, RandomForce], Value]) -> "Forces":
        """A copy with `function(key, force)` in place of each random force, as it was given."""

        def visit(name: str, trait: str, force: Value) -> Value:
            if isinstance(force, dict):
                return {own: visit(name, own, x) for own, x in force.items()}
            if isinstance(force, GaussianFitness):
                return replace_fields(force, optimum=visit("optimum", trait, force.optimum))
            is_random = isinstance(force, RandomForce)
            return function(trait_key(name, trait), force) if is_random else force

        return replace_fields(self, **{x: visit(x, "", getattr(self, x)) for x in RANDOM_FORCES})

    @property
    def random(self) -> dict[str, RandomForce]:
        """The random forces as they were given, by their keys. A lineage's are not among them."""
        found: dict[str, RandomForce] = {}
        self.map_random(found.setdefault)
        return found

    @property
    def shared(self) -> dict[str, Fluctuating]:
        """Those of `random` that all lines feel."""
        return {k: x for k, x in self.random.items() if isinstance(x, Fluctuating) and x.shared}

    @property
    def has_random_gradient(self) -> bool:
        return "selection.variance" in self.named

    @property
    def schedules(self) -> list[Any]:
        """The forces that change in time."""
        return list(filter(callable, self.named.values()))

    @property
    def break_count(self) -> int:
        """How many times at which a force jumps or bends the schedules list."""
        return sum(breaks_of(force).size for force in self.schedules)

    @property
    def is_stabilizing(self) -> bool:
        """Whether stabilising selection may act."""
        return not isinstance(self.stabilizing, Absent)

    @property
    def is_stepwise(self) -> bool:
        """Whether every force is constant between switch times."""
        return all(map(is_stepwise, self.schedules))


def _require_natural_selection_applies(forces: Forces) -> None:
    """Raise unless `stabilizing` and `optimum` can oppose this selection on individuals."""
    if any(isinstance(one, GaussianFitness) for one in _each(forces.selection)):
        raise ValueError(
            "selection is a GaussianFitness, which does not go with `stabilizing` or `optimum`, "
            "since it has an optimum of its own. Keep one of the two."
        )
    if not forces.is_stabilizing:
        raise ValueError(
            f"selection is a {forces.selection_kind}, on which `optimum` has no effect by itself. "
            "For natural selection towards it, give `stabilizing` a strength."
        )
    if forces.migration is not None:
        raise ValueError(
            f"selection is a {forces.selection_kind}, which does not go with both `stabilizing` "
            "and `migration`. Leave one of those out."
        )


def _per_generation(name: str, value: Value, size: Any, multiple: int) -> Value:
    if not (name.startswith("N_selection") and isinstance(value, Fluctuating)):
        value = as_schedule(name, value, REAL if multiple == 1 else NON_NEGATIVE)
    if is_zero(value):
        return value
    if callable(size) or is_marker(size):
        raise ValueError(
            f"{name} needs one known population_size to scale by, but that is a "
            f"{type(size).__name__}. Use Forces(...), with rates per generation."
        )
    return _multiply(name, value, 1 / (multiple * as_scalar("population_size", size, POSITIVE)))


def _from_dominance(name: str, s: Any, h: float) -> tuple[Value, Value]:
    """Selection and overdominance for the fitnesses 1 : 1+hs : 1+s."""
    s, dominance = as_schedule(name, s, REAL), as_scalar("h", h, REAL)
    if holds_marker((s, dominance)) and dominance != 0.5:
        raise ValueError(
            f"{name} and h together set two forces, so they can be Free only as {name} with "
            "h=0.5. Fit Forces(selection=Free(...), overdominance=Free(...)) instead."
        )
    additive = not is_traced(dominance) and dominance == 0.5
    return _multiply(name, s, 0.5), 0.0 if additive else _multiply(name, s, dominance - 0.5)


def has_infinite_size(forces: Forces) -> bool:
    sizes = jax.tree.leaves(forces.population_size, is_leaf=is_marker)
    return any(isinstance(x, np.ndarray) and np.isinf(x).any() for x in sizes)
