"""Selection, mutation and drift, each constant or changing in time."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._errors import unknown_name
from .functions import Function
from .numbers import (
    NON_NEGATIVE,
    POSITIVE,
    RATE,
    REAL,
    SIZE,
    Lean,
    as_numbers,
    is_traced,
    unchecked,
)
from .schedules import Multiple, Tabulated, as_schedule, breaks_of, is_stepwise
from .selection import (
    PARTS,
    AnySelection,
    GaussianFitness,
    IndividualSelection,
    Wandering,
    as_optimum,
)
from .unknowns.free import Value, as_scalar, holds_marker, is_marker, rescaled

DOMAINS = {
    "population_size": SIZE,
    "selection": REAL,
    "overdominance": REAL,
    "mutation": RATE,
    "back_mutation": RATE,
    "stabilizing": NON_NEGATIVE,
    "optimum": REAL,
}

# The keys of `Forces.named`, but for the user's own.
NAMED_DOMAINS = (
    DOMAINS
    | {f"selection.{name}": domain for name, (_, domain) in PARTS.items()}
    | {"optimum.variance": NON_NEGATIVE}
)

# The paper's units: each name's force, and the multiple of N that scales it.
SCALED = {
    "N_selection": ("selection", 1),
    "N_overdominance": ("overdominance", 1),
    "four_N_mutation": ("mutation", 4),
    "four_N_back_mutation": ("back_mutation", 4),
}


@jax.tree_util.register_static
class Absent(float):
    """A zero that stays known under `jax.jit`, so that no work is compiled for its force."""


def is_zero(force: Value) -> bool:
    return isinstance(force, np.ndarray | Absent) and bool(force == 0)


def _multiply(name: str, force: Value, factor: Any) -> Value:
    """`force` times a number, keeping its kind where it can. A `Free` needs a positive one."""
    positive = not is_traced(factor) and factor > 0
    if isinstance(force, Tabulated) and (not getattr(force, "log", False) or positive):
        return eqx.tree_at(lambda f: f.values, force, _multiply(name, force.values, factor))
    if callable(force):
        return Multiple(force, as_numbers("factor", factor))

    def multiplied(x: Value) -> Value:
        return rescaled(x, float(factor), name) if is_marker(x) else as_numbers(name, x * factor)

    return jax.tree.map(multiplied, force, is_leaf=is_marker)


def _reject(extra: Mapping[str, Any], known: list[str]) -> None:
    for name in extra:
        raise unknown_name("force", name, known)


class Selected(eqx.Module):
    """Selection on a user's own function of the allele frequency.

    Each locus adds `strength * function(p)` to the log mean fitness, and so changes by
    `strength * pq * function'(p) / 2` in a generation.

    Args:
        function: A smooth JAX function of one frequency in [0, 1].
        strength: A number or a schedule, per generation.
    """

    function: Function
    strength: Value

    def __init__(self, function: Callable, strength: Any) -> None:
        self.function = Function("The selected function", function)
        self.strength = as_schedule("strength", strength, REAL)


class Forces(Lean):
    """The forces on a diploid population, per generation. Each is a number or a schedule.

    A schedule is `Steps`, `Ramp`, `Spline`, or any JAX function or Equinox module of time. One of
    your own that jumps should list the times in an attribute `breaks`.

    Args:
        population_size: The effective number of diploid individuals, N. With infinitely many loci
            it may be `math.inf`, for no drift.
        selection: The gradient β on the trait. A locus of effect 1 has fitnesses 1 : 1+β : 1+2β.
            Or else selection on individuals: `Differential`, `Truncation` or `GaussianFitness`.
        overdominance: Selection h on heterozygosity. It is not a dominance coefficient.
        mutation: The rate μ towards the counted allele.
        back_mutation: The rate ν away from it. By default it equals `mutation`.
        stabilizing: The strength S of selection towards `optimum`: log fitness falls by
            S (z − optimum)² / 2.
        optimum: The best trait value, in the same units as `Model.initial_trait_mean`. It may be
            `Wandering`.
        selected: Your own selected observables, as a `Selected` for each name.
        scored: The individuals measured in a generation, from whom the N parents are chosen. It
            sharpens the drift covariance. For `Truncation` it is N / `kept` by default.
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
        **unknown: Any,
    ) -> None:
        _reject(unknown, [*DOMAINS, "selected", "scored"])

        def checked(name: str, force: Any) -> Value:
            return as_schedule(name, force, DOMAINS[name])

        self.population_size = checked("population_size", population_size)
        on_individuals = isinstance(selection, IndividualSelection)
        self.selection = selection if on_individuals else checked("selection", selection)
        self.overdominance = checked("overdominance", overdominance)
        self.mutation = checked("mutation", mutation)
        self.back_mutation = (
            None if back_mutation is None else checked("back_mutation", back_mutation)
        )
        stabilizing = checked("stabilizing", stabilizing)
        self.stabilizing = Absent() if is_zero(stabilizing) else stabilizing
        self.optimum = as_optimum("optimum", optimum)
        self.scored = None if scored is None else as_schedule("scored", scored, POSITIVE)
        if on_individuals and not (is_zero(stabilizing) and is_zero(self.optimum)):
            raise ValueError(
                f"selection is a {type(selection).__name__}, which does not go with `stabilizing` "
                "or `optimum`. For an optimum that acts on individuals, use GaussianFitness alone."
            )
        if isinstance(optimum, Wandering) and is_zero(stabilizing):
            raise ValueError(
                "The optimum is Wandering, but `stabilizing` is 0. Give it a strength."
            )
        self.selected = dict(selected or {})
        for name, term in self.selected.items():
            if not (isinstance(name, str) and isinstance(term, Selected)) or name in DOMAINS:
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
        **unknown: Any,
    ) -> "Forces":
        """Forces from Nβ, Nh, 4Nμ and 4Nν. Schedules keep their times in generations."""
        _reject(unknown, ["population_size", *SCALED])
        given = (N_selection, N_overdominance, four_N_mutation, four_N_back_mutation)
        forces = {}
        for (name, (force, multiple)), value in zip(SCALED.items(), given, strict=True):
            if value is not None:
                value = as_schedule(name, value, REAL if multiple == 1 else NON_NEGATIVE)
                forces[force] = _per_generation(name, value, population_size, multiple)
        return cls(population_size=population_size, **forces)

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
        """Forces from dadi's and moments' parameters, for a locus of effect 1.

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
    ) -> "Forces":
        """Forces from SLiM's fitnesses 1 : 1+hs : 1+s, for a locus of effect 1."""
        selection, overdominance = _from_dominance("s", s, h)
        return cls(
            population_size=population_size,
            selection=selection,
            overdominance=overdominance,
            mutation=mutation,
            back_mutation=back_mutation,
        )

    @property
    def named(self) -> dict[str, Value]:
        """Every force by name as a number or a schedule, with the user's own ones last.

        `back_mutation` is filled in. Selection on individuals adds its `PARTS`, such as
        `selection.kept`, and a wandering optimum adds `optimum.variance`.
        """
        fields = vars(self)  # Far quicker than reading each field through Equinox.
        forces, selected = {name: fields[name] for name in DOMAINS}, fields["selected"]
        if forces["back_mutation"] is None:
            forces["back_mutation"] = forces["mutation"]
        if isinstance(selection := forces["selection"], IndividualSelection):
            parts = {name: np.asarray(idle) for name, (idle, _) in PARTS.items()} | selection.acting
            forces["selection"] = parts.pop("gradient", np.zeros(()))
            parts |= {} if fields["scored"] is None else {"scored": fields["scored"]}
            forces |= {f"selection.{name}": parts[name] for name in PARTS}
            if isinstance(selection, GaussianFitness):
                forces["optimum"] = selection.optimum
        if isinstance(optimum := forces["optimum"], Wandering):
            forces |= {"optimum": optimum.initial, "optimum.variance": optimum.variance}
        return forces | {name: selected[name].strength for name in sorted(selected)}

    @classmethod
    def of_named(cls, named: Mapping[str, Value], selected: Mapping[str, Selected]) -> "Forces":
        """The inverse of `named`, with the functions of `selected`. Nothing is checked."""
        fields = {name: named[name] for name in DOMAINS}
        if "selection.mean" in named:
            parts = {name: named[f"selection.{name}"] for name in PARTS}
            fields["selection"] = AnySelection(parts | {"gradient": named["selection"]})
        if "optimum.variance" in named:
            variance = named["optimum.variance"]
            fields["optimum"] = unchecked(Wandering, initial=named["optimum"], variance=variance)
        own = {
            name: unchecked(Selected, function=term.function, strength=named[name])
            for name, term in selected.items()
        }
        return unchecked(cls, **fields, selected=own, scored=None)

    @property
    def on_individuals(self) -> bool:
        """Whether selection acts on individuals, once a generation."""
        return isinstance(self.selection, IndividualSelection)

    @property
    def feeds_back(self) -> bool:
        """Whether what a locus feels depends on the state of the trait."""
        return self.is_stabilizing or self.on_individuals

    @property
    def wanders(self) -> bool:
        return "optimum.variance" in self.named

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


def _per_generation(name: str, value: Value, size: Any, multiple: int) -> Value:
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
