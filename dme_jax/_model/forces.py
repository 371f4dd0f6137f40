"""Selection, mutation and drift, each constant or changing in time."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._errors import unknown_name
from .functions import Function, frozen_module
from .numbers import NON_NEGATIVE, POSITIVE, RATE, REAL, Domain, as_numbers, is_traced
from .schedules import Multiple, Steps, Tabulated, breaks_of
from .unknowns.free import Value, as_scalar, guess, holds_marker, is_curve, is_marker, rescaled

DOMAINS = {
    "population_size": POSITIVE,
    "selection": REAL,
    "overdominance": REAL,
    "mutation": RATE,
    "back_mutation": RATE,
    "stabilizing": NON_NEGATIVE,
    "optimum": REAL,
}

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


def _as_force(name: str, force: Any, domain: Domain) -> Value:
    if isinstance(force, Tabulated):
        domain.check(name, guess(force.values))
    elif is_curve(force):
        domain.check(f"The `initial` of {name}'s FreeCurve", force.initial)
    elif callable(force):
        return (frozen_module if isinstance(force, eqx.Module) else Function)(name, force)
    else:
        numbers = guess(force) if is_marker(force) else as_numbers(name, force)
        if numbers.ndim:
            raise ValueError(
                f"{name} has shape {numbers.shape}, but must be one number or a schedule. Use "
                "Steps(values, at) for a force that changes, or sweep() to try several values."
            )
        return as_scalar(name, force, domain)
    return force


def _is_zero(force: Value) -> bool:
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
        self.strength = _as_force("strength", strength, REAL)


class Forces(eqx.Module):
    """The forces on a diploid population, per generation. Each is a number or a schedule.

    A schedule is `Steps`, `Ramp`, `Spline`, or any JAX function or Equinox module of time. One of
    your own that jumps should list the times in an attribute `breaks`.

    Args:
        population_size: The effective number of diploid individuals, N.
        selection: The gradient β on the trait. A locus of effect 1 has fitnesses 1 : 1+β : 1+2β.
        overdominance: Selection h on heterozygosity. It is not a dominance coefficient.
        mutation: The rate μ towards the counted allele.
        back_mutation: The rate ν away from it. By default it equals `mutation`.
        stabilizing: The strength S of selection towards `optimum`: log fitness falls by
            S (z − optimum)² / 2.
        optimum: The best trait value, in the same units as `Model.initial_trait_mean`.
        selected: Your own selected observables, as a `Selected` for each name.
    """

    population_size: Value
    selection: Value
    overdominance: Value
    mutation: Value
    back_mutation: Value | None
    stabilizing: Value
    optimum: Value
    selected: dict[str, Selected]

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
        **unknown: Any,
    ) -> None:
        _reject(unknown, [*DOMAINS, "selected"])

        def checked(name: str, force: Any) -> Value:
            return _as_force(name, force, DOMAINS[name])

        self.population_size = checked("population_size", population_size)
        self.selection = checked("selection", selection)
        self.overdominance = checked("overdominance", overdominance)
        self.mutation = checked("mutation", mutation)
        self.back_mutation = (
            None if back_mutation is None else checked("back_mutation", back_mutation)
        )
        stabilizing = checked("stabilizing", stabilizing)
        self.stabilizing = Absent() if _is_zero(stabilizing) else stabilizing
        self.optimum = checked("optimum", optimum)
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
                value = _as_force(name, value, REAL if multiple == 1 else NON_NEGATIVE)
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
        """Every force by name, with `back_mutation` filled in and the user's own ones last."""
        forces = dict(vars(self))  # Far quicker than reading each field through Equinox.
        selected = forces.pop("selected")
        if forces["back_mutation"] is None:
            forces["back_mutation"] = forces["mutation"]
        return {name: forces[name] for name in DOMAINS} | {
            name: selected[name].strength for name in sorted(selected)
        }

    @property
    def break_count(self) -> int:
        """How many times at which a force jumps or bends the schedules list."""
        return sum(breaks_of(force).size for force in self.named.values() if callable(force))

    @property
    def is_stabilizing(self) -> bool:
        """Whether stabilising selection may act."""
        return not isinstance(self.stabilizing, Absent)

    @property
    def is_stepwise(self) -> bool:
        """Whether every force is constant between switch times."""
        return all(isinstance(f, Steps) or not callable(f) for f in self.named.values())


def _per_generation(name: str, value: Value, size: Any, multiple: int) -> Value:
    if _is_zero(value):
        return value
    if callable(size) or is_marker(size):
        raise ValueError(
            f"{name} needs one known population_size to scale by, but that is a "
            f"{type(size).__name__}. Use Forces(...), with rates per generation."
        )
    return _multiply(name, value, 1 / (multiple * as_scalar("population_size", size, POSITIVE)))


def _from_dominance(name: str, s: Any, h: float) -> tuple[Value, Value]:
    """Selection and overdominance for the fitnesses 1 : 1+hs : 1+s."""
    s, dominance = _as_force(name, s, REAL), as_scalar("h", h, REAL)
    if holds_marker((s, dominance)) and dominance != 0.5:
        raise ValueError(
            f"{name} and h together set two forces, so they can be Free only as {name} with "
            "h=0.5. Fit Forces(selection=Free(...), overdominance=Free(...)) instead."
        )
    additive = not is_traced(dominance) and dominance == 0.5
    return _multiply(name, s, 0.5), 0.0 if additive else _multiply(name, s, dominance - 0.5)
