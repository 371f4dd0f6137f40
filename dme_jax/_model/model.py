"""A whole model: forces, a start and loci."""

from collections.abc import Collection, Sequence
from dataclasses import InitVar
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import wrong
from .forces import Forces, has_infinite_size
from .functions import Function, array_bytes
from .genetics.loci import Loci, default_loci, is_default, listed_shape, without_metadata
from .genetics.matrices import as_square, as_variance, loadings, require_size
from .genetics.traits import UNNAMED, as_traits, for_each, require_traits, trait_key
from .genetics.variances import Variances
from .migration import Migration
from .numbers import (
    NON_NEGATIVE,
    REAL,
    HostModule,
    array_library,
    construct_unchecked,
    is_traced,
    is_zero,
    replace_fields,
)
from .population import Population, as_population, heterozygosity
from .scales import Bounded, Link, as_scale
from .schedules import Tabulated, as_schedule
from .starts import (
    Averages,
    Branch,
    Equilibrium,
    Frequency,
    InfiniteSites,
    NewMutation,
    Start,
    Stationary,
    Uniform,
    require_one_way,
)
from .unknowns.free import Entries, Free, Value, as_scalar, guess


class _StartFunction(NamedTuple):
    """A start's selected function that closes over other arrays than its later namesake."""

    name: str
    is_redundant: bool  # Whether it is a sum of multiples of the other observables.


class Model(HostModule):
    """A trait, its state at time 0, and the forces on it from then on.

    Args:
        forces: The forces from time 0.
        start: `Variances`, `Equilibrium`, `Frequency`, `Averages`, `Uniform`, `NewMutation` or
            `InfiniteSites`. For one of several lines, it may be a `Branch`.
        loci: The architecture. The default is one locus of effect 1. `Variances` needs none.
        initial_trait_mean: If given, the trait is shifted so that its expected mean begins here,
            and data can keep their own units.
        environmental_variance: V_E, which selection on individuals needs if `loci` are listed.
        traits: The names of several traits. Matrices, and the columns of the loci's effects, follow
            their order. `initial_trait_mean` is then a mapping from those names.
        ploidy: 2 for diploids, or 1 for haploids, whose loci still recombine freely.
        inbreeding: The inbreeding coefficient F of diploids. Selfing at the rate σ gives
            σ/(2 − σ). It does not lower `population_size`, which is the effective size already.
        plasticity: A schedule that is added to the expressed mean, and is not inherited.
            `initial_trait_mean` is the mean without it. For several traits it is a mapping from
            their names. A `Branch` that has none keeps that of its line.
        scale: `Bounded`, if the trait is additive only on a hidden scale. For several traits it is
            a mapping from their names.
    """

    forces: Forces
    start: Start
    loci: Loci
    initial_trait_mean: Value | None
    environmental_variance: Value | None
    scale: Bounded | dict[str, Bounded] | None
    traits: tuple[str, ...] | None = eqx.field(static=True)
    # Where an `explicit` model keeps the `mutational` variance of a finite number of loci.
    _mutational: Value | None = eqx.field(init=False, repr=False, default=None)
    # Decided at construction, as the functions' arrays are traced by the time that it matters.
    _start_functions: tuple[_StartFunction, ...] | None = eqx.field(
        static=True, init=False, repr=False, default=None
    )
    if not TYPE_CHECKING:  # So `dataclasses.replace` passes on the properties with these names.
        ploidy: InitVar[int]
        inbreeding: InitVar[Value]
        plasticity: InitVar[Value | None]

    def __init__(
        self,
        forces: Forces,
        start: Start,
        loci: Loci | None = None,
        initial_trait_mean: Any = None,
        *,
        environmental_variance: Any = None,
        traits: Sequence[str] | None = None,
        ploidy: int = 2,
        inbreeding: Any = 0.0,
        plasticity: Any = 0,
        scale: Any = None,
    ) -> None:
        _require_no_duplicates(start, loci, initial_trait_mean, environmental_variance, scale)
        self.forces, self.start, self.traits = forces, start, as_traits(traits)
        loci, population = (
            default_loci() if loci is None else loci,
            as_population(ploidy, inbreeding),
        )
        self.loci = loci.carried_by(population) if isinstance(loci, Loci) else loci
        self.initial_trait_mean = (
            None
            if initial_trait_mean is None
            else for_each("initial_trait_mean", initial_trait_mean, _as_mean)
        )
        self.environmental_variance = (
            None
            if environmental_variance is None
            else as_variance("environmental_variance", environmental_variance, NON_NEGATIVE)
        )
        plasticity = for_each("plasticity", 0 if plasticity is None else plasticity, _as_plasticity)
        if isinstance(forces, Forces) and not (is_zero(plasticity) and forces.plasticity is None):
            own = None if is_zero(plasticity) else plasticity
            self.forces = replace_fields(forces, plasticity=own)
        self._start_functions = _start_functions(forces, start, self.loci)
        self.scale = None if scale is None else for_each("scale", scale, as_scale) or None
        self._mutational = None

    def __check_init__(self) -> None:
        for name, kind, wanted in (
            ("forces", Forces, "Forces(...)"),
            ("start", Start, "Variances(...), Equilibrium(forces), Frequency(p) or another start"),
            ("loci", Loci, "Loci(effects)"),
        ):
            if not isinstance(getattr(self, name), kind):
                raise ValueError(
                    f"{name} is a {type(getattr(self, name)).__name__}. Give {wanted}."
                )
        if not isinstance(self.start, Branch):
            self._require_sizes()
            self.require_start_on_scale()
            require_forces_apply(self.forces, self)
        if isinstance(self.start, Stationary):
            require_forces_apply(self.start.forces, self)
        if isinstance(self.start, Frequency):
            given, classes = guess(self.start.p).size, listed_shape(self.loci)[0]
            if given not in (1, classes):
                raise ValueError(
                    f"start.frequency has {given} entries, but the loci have {classes} effects. "
                    "Give one frequency for all, or list an effect for each frequency."
                )
        if isinstance(self.start, Equilibrium):
            for name, term in self.start.forces.selected.items():
                later = self.forces.selected.get(name, term)
                if term.function.program.text != later.function.program.text:
                    raise ValueError(
                        f"selected[{name!r}] is one function at the start and another later. "
                        "Give different functions different names."
                    )
            for own, name in self.namesakes.items():
                if own in self.start.forces.selected or own in self.forces.selected:
                    raise ValueError(
                        f"selected has the entry {own!r}, but that is the name of the start's "
                        f"function {name!r}, which differs from the later one. Rename it."
                    )

    def _require_sizes(self) -> None:
        traits, start, shape = self.traits, self.start, listed_shape(self.loci)
        require_traits("initial_trait_mean", self.initial_trait_mean, traits)
        if self.environmental_variance is not None:
            require_size("environmental_variance", self.environmental_variance, traits)
        if isinstance(start, Stationary):
            start.forces.require_traits(traits, "start.")
        if isinstance(start, Variances):
            start.require_sizes(traits)
        elif self.loci.distribution and len(traits or ()) > 1:
            raise ValueError(
                f"The loci come from a distribution, which gives effects on one trait, but the "
                f"model has the traits {traits}. Give Loci a row of effects for each locus."
            )
        elif shape[1:] and not traits:
            raise ValueError(
                f"loci.effects has shape {shape}, but the model has no `traits`. Give Model a name "
                "for each column, or give a flat list."
            )
        elif traits and (*shape, 1)[1] != len(traits):
            raise ValueError(
                f"loci.effects has shape {shape}, but the model has the traits {traits}. Give Loci "
                f"a row of {len(traits)} effects for each locus, or start from Variances(...)."
            )

    def require_start_on_scale(self) -> None:
        """Raise unless each trait with a `scale` starts between its bounds."""
        require_traits("scale", self.scale, self.traits)
        for trait, scale in self.scales.items():
            name = trait_key("initial_trait_mean", trait)
            if (mean := _of_trait(self.initial_trait_mean, trait)) is None:
                raise ValueError(
                    f"The model has a `scale`, but no {name}, which says where on that scale its "
                    "variances were measured. Give it, or make it Free."
                )
            scale.require_inside(name, mean)

    @property
    def scales(self) -> dict[str, Bounded]:
        """The scale of each trait that has one."""
        scales = {trait: _of_trait(self.scale, trait) for trait in self.trait_names}
        return {trait: scale for trait, scale in scales.items() if scale is not None}

    @property
    def link(self) -> Link | None:
        """The map to the measured scale, if there is a `scale`. Nothing may be left to fit."""
        if not (scales := self.scales):
            return None
        ends = [scales[x].ends if x in scales else (-np.inf, np.inf) for x in self.trait_names]
        return Link(self.initial_means(), *array_library(ends).array(ends).T)

    @property
    def has_new_mutations(self) -> bool:
        """Whether a `mutational` variance acts beside a finite number of loci."""
        if not isinstance(self.start, Variances):
            return self._mutational is not None
        return not (self.start.is_infinitesimal or is_zero(self.start.mutational))

    @property
    def mutational(self) -> Float[Array, "traits traits"]:
        """V_m, which is 0 unless the start is or was `Variances`."""
        given = getattr(self.start, "mutational", self._mutational)
        return self.square(0.0 if given is None else given)

    @property
    def plasticity(self) -> Value | None:
        return self.forces.plasticity

    @property
    def population(self) -> Population:
        """The ploidy and the inbreeding. Those of a `Branch` are its `lineage`'s."""
        return self.loci.population

    @property
    def ploidy(self) -> int:
        return self.population.ploidy

    @property
    def inbreeding(self) -> Value:
        return self.population.inbreeding

    @property
    def source_frequencies(self) -> list[Value]:
        """The `Migration.frequency` of the forces, and that of an `Equilibrium`, where given."""
        stages = [self.forces, self.start.forces if isinstance(self.start, Equilibrium) else None]
        flows = [one.migration for one in stages if one and one.migration]
        return [flow.frequency for flow in flows if flow.frequency is not None]

    @property
    def trait_names(self) -> tuple[str, ...]:
        return self.traits or UNNAMED

    def initial_means(self, otherwise: Any = None) -> Float[Array, " traits"]:
        """`initial_trait_mean` for each trait, or else that of `otherwise`, or 0."""
        given, names = self.initial_trait_mean, self.trait_names
        otherwise = np.zeros(len(names)) if otherwise is None else otherwise
        if not isinstance(given, dict):
            return otherwise if given is None else given * np.ones(len(names))
        means = [given.get(name, otherwise[i]) for i, name in enumerate(names)]
        return array_library(means).stack(means)

    def square(self, variance: Any) -> Float[Array, "traits traits"]:
        """One of its variances as a matrix."""
        return as_square(variance, len(self.trait_names))  # pyright: ignore[reportReturnType]

    @property
    def namesakes(self) -> dict[str, str]:
        """For each observable "start.NAME", the NAME that its function shares with a later one."""
        if self._start_functions is None or not isinstance(self.start, Equilibrium):
            return {}
        names = [one.name for one in self._start_functions]
        return {f"start.{name}": name for name in names if name in self.start.forces.selected}

    @property
    def selected(self) -> dict[str, Function]:
        """The user's selected functions, before or after time 0, in the order of their names.

        Those that the start keeps apart from a later namesake come last, as "start.NAME".
        """
        before = self.start.forces.selected if isinstance(self.start, Equilibrium) else {}
        terms = before | self.forces.selected
        kept = {own: before[name].function for own, name in self.namesakes.items()}
        return {name: terms[name].function for name in sorted(terms)} | kept

    def follows(self, name: str, asked: Collection[str]) -> bool:
        """Whether a closure that is asked for some observables follows the one called `name`.

        A start's function goes with its namesake, unless the others already add up to it.
        """
        for one in self._start_functions or ():
            if name == f"start.{one.name}" and one.name in asked:
                return not one.is_redundant
        return name in asked

    @property
    def is_stabilizing(self) -> bool:
        """Whether stabilising selection may act, before or after time 0."""
        before = isinstance(self.start, Equilibrium) and self.start.forces.is_stabilizing
        return before or self.forces.is_stabilizing

    @property
    def is_infinitesimal(self) -> bool:
        return isinstance(self.start, Variances) and self.start.is_infinitesimal


def _of_trait(given: Any, trait: str) -> Any:
    """A trait's own, from a mapping or from one value for all."""
    return given.get(trait) if isinstance(given, dict) else given


def _as_mean(name: str, value: Any) -> Value:
    if isinstance(value, list | tuple):
        raise wrong(name, value, "one number, or for several traits a mapping from their names")
    return as_scalar(name, value, REAL)


def _as_plasticity(name: str, value: Any) -> Value:
    return as_schedule(name, value, REAL)


def with_fields(model: Model, **fields: Any) -> Model:
    """The model with other fields. Nothing is checked, so they may hold parameter indices."""
    return replace_fields(model, **fields)


def explicit(model: Model) -> Model:
    """The model as the methods take it: with the loci of its `Variances` or distribution listed.

    Infinitely many loci keep their start, and get a locus for each trait, with their V_A at ½.
    """
    # Polymorphism under infinitely many sites comes from effects of every order of magnitude.
    loci = without_metadata(model.loci).in_classes(many=isinstance(model.start, InfiniteSites))
    start, model = model.start, with_fields(model, loci=loci)
    if isinstance(start, Uniform):
        return with_fields(model, start=_FLAT)
    if not isinstance(start, Variances):
        return model
    additive, environmental = start.components
    infinite, xp = start.is_infinitesimal, array_library(start)
    count, p = (xp.ones(()), 0.5) if infinite else (start.loci, start.frequency)
    square = additive / (model.population.variance_scale * count * heterozygosity(p))
    effects, ones = loadings(model.square(square)), np.ones(len(model.trait_names))
    sizes = {"counts": count * ones, "overdominance_effects": ones}
    loci = replace_fields(_ONE_LOCUS, effects=effects if model.traits else effects[0], **sizes)
    origin = model.initial_trait_mean
    if isinstance(origin, dict):
        origin = dict.fromkeys(model.trait_names, np.zeros(())) | origin
    return with_fields(
        model,
        start=start if infinite else construct_unchecked(Frequency, p=p),
        loci=loci.carried_by(model.population),
        initial_trait_mean=np.zeros(()) if origin is None else origin,
        environmental_variance=None if environmental is None else xp.asarray(environmental),
        _mutational=start.mutational if model.has_new_mutations else None,
    )


_ONE_LOCUS = Loci()
_FLAT = Averages(1 / 2, 1 / 3)


def _require_no_duplicates(
    start: Any, loci: Any, initial_trait_mean: Any, environmental: Any, scale: Any
) -> None:
    """Refuse an argument that a start of `Variances`, or a `Branch`, determines already."""
    given = {"environmental_variance": environmental}
    given["loci"] = None if isinstance(loci, Loci) and is_default(loci) else loci
    if isinstance(start, Branch):
        given |= {"initial_trait_mean": initial_trait_mean, "scale": scale}
    for name, value in given.items() if isinstance(start, Variances | Branch) else ():
        if value is not None:
            source = "takes that from its line" if isinstance(start, Branch) else "stands for that"
            raise ValueError(
                f"The model has `{name}`, but its {type(start).__name__} {source}. Leave it out."
            )


def require_forces_apply(forces: Forces, founders: Model) -> None:
    """Raise unless these forces can act on the trait that `founders` describes."""
    start = founders.start
    forces.require_traits(founders.traits)
    if isinstance(start, InfiniteSites):
        require_one_way(forces)
    if founders.ploidy == 1 and not (is_zero(h := forces.overdominance) or is_traced(h)):
        raise ValueError(
            "The forces have `overdominance`, but a haploid has no heterozygotes. Leave it out, or "
            "set ploidy=2. For selection that depends on frequency, use `selected`."
        )
    if forces.migration is not None:
        _require_source_fits(forces.migration, founders)
    _require_positions_on_scale(forces, founders)
    if founders.has_new_mutations and (force := against_new_mutations(forces)):
        way = ", or use GaussianFitness for the optimum" * forces.is_stabilizing
        raise ValueError(
            f"`mutational` beside a finite number of loci does not go with {force}. Leave out "
            f"`loci`, or give Forces a rate of `mutation` in its place{way}."
        )
    if forces.on_individuals and isinstance(start, NewMutation):
        raise ValueError(
            f"selection is a {forces.selection_kind}, which needs a trait that varies "
            "already, but the start is a NewMutation. Give `selection` as a gradient."
        )
    known = isinstance(start, Variances) and start.has_environment
    if forces.on_individuals and not known and founders.environmental_variance is None:
        way = (
            "Give Variances a second number, such as `phenotypic` or `heritability`."
            if isinstance(start, Variances)
            else "Give Model an `environmental_variance`."
        )
        raise ValueError(
            f"selection is a {forces.selection_kind}, whose effect depends on the "
            f"phenotypic variance V_P, but that is not known. {way}"
        )
    if not founders.is_infinitesimal:
        if has_infinite_size(forces):
            raise ValueError(
                "population_size is inf, which needs infinitely many loci. Give a finite number, "
                "or start from Variances(...)."
            )
        return
    named = forces.named
    for name in ("mutation", "back_mutation", "overdominance", *forces.selected):
        if not (is_zero(named[name]) or is_traced(named[name])):
            raise ValueError(
                f"`{name}` acts on allele frequencies, so it needs a finite number of loci. Give "
                "Variances its `loci`" + ", or a `mutational` variance." * ("mutation" in name)
            )


def against_new_mutations(forces: Forces) -> str:
    """The name of a force that cannot act where a model `has_new_mutations`, or else ""."""
    if forces.migration is not None:
        return "`migration`"
    if forces.is_random:
        return "a random force"
    return "`stabilizing` alone" * (forces.is_stabilizing and not forces.on_individuals)


def _require_positions_on_scale(forces: Forces, founders: Model) -> None:
    """Raise if an optimum that acts, or a source's mean, is outside its trait's bounds."""
    for trait, scale in founders.scales.items():
        key = trait_key("optimum", trait)
        optimum = forces.named.get(key) if forces.has_optimum else None
        source = forces.migration and _of_trait(forces.migration.trait_mean, trait)
        for name, value in {key: optimum, trait_key("migration.trait_mean", trait): source}.items():
            value = value.values if isinstance(value, Tabulated) else value
            if isinstance(value, np.ndarray | Free | Entries):
                scale.require_inside(name, value)


def _require_source_fits(migration: Migration, founders: Model) -> None:
    means, traits = migration.trait_mean, founders.traits
    if not founders.is_infinitesimal:
        if means is not None:
            raise ValueError(
                "migration.trait_mean is for infinitely many loci, but the model has a finite "
                "number. Give the source's `frequency` at those loci."
            )
        given = 1 if migration.frequency is None else guess(migration.frequency).size
        if given not in (1, classes := listed_shape(founders.loci)[0]):
            raise ValueError(
                f"migration.frequency has {given} entries, but the loci have {classes} "
                f"effect{'s' * (classes > 1)}. Give the source one frequency for all loci, or one "
                "for each effect."
            )
        return
    if means is None:
        lacks = "no source" if migration.frequency is None else "a `frequency`"
        raise ValueError(
            f"The migration has {lacks}, but infinitely many loci need the source's `trait_mean`. "
            "Give that, or give Variances its `loci` and the source a `frequency`."
        )
    require_traits("migration.trait_mean", means, traits)
    for name in traits or ():
        if not isinstance(means, dict) or name not in means:
            raise ValueError(
                f"migration.trait_mean has no value for the trait {name!r}. Give a mapping with "
                f"the source's mean for each of {traits}."
            )


def require_source(model: Model) -> None:
    """Raise if migrants come from a source of which the model says nothing."""
    migration = model.forces.migration
    if migration is not None and migration.frequency is None and migration.trait_mean is None:
        raise ValueError(
            "The migration has no source. Give Migration the source's `frequency`. Only a fit to "
            "counts can take that from a sample, which is the observations' `source_frequency`."
        )


def is_same_function(first: Function, second: Function) -> bool:
    """Whether two functions of one formula are known to close over the same numbers."""
    return first.program.digest == second.program.digest and all(
        a is b or (not is_traced((a, b)) and array_bytes(a) == array_bytes(b))
        for a, b in zip(first.constants, second.constants, strict=True)
    )


def _with_random_constants(functions: Any) -> Any:
    """The functions with random numbers in place of traced ones, to test their independence."""
    rng, drawn = np.random.default_rng(0), {}

    def known(x: Any) -> Any:
        if not is_traced(x):
            return x
        span = (0.2, 0.8) if jnp.issubdtype(x.dtype, jnp.floating) else (1, 100)
        return drawn.setdefault(id(x), rng.uniform(*span, x.shape).astype(x.dtype))

    return jax.tree.map(known, functions)


def _start_functions(forces: Any, start: Any, loci: Any) -> tuple[_StartFunction, ...] | None:
    """The start's functions that need observables of their own, or None if none does."""
    if not (isinstance(forces, Forces) and isinstance(start, Equilibrium)):
        return None
    before = start.forces.selected
    apart = {
        name: before[name].function
        for name in sorted(before.keys() & forces.selected.keys())
        if not is_same_function(before[name].function, forces.selected[name].function)
    }
    if not apart or not isinstance(loci, Loci):
        return None
    others = [term.function for term in (before | forces.selected).values()]
    others, apart = _with_random_constants((others, apart))
    p = np.linspace(0, 1, 43)[1:-1]
    # Selection and overdominance act on each class by its own effect, but these act on all alike.
    is_one_class = not loci.distribution and listed_shape(loci)[0] == 1
    rows = [np.ones_like(p), *([p, p * (1 - p)] if is_one_class else [])]

    def rank() -> int:
        finite = np.nan_to_num(np.array(rows), posinf=0, neginf=0)
        sizes = abs(finite).max(axis=1, keepdims=True)
        return int(np.linalg.matrix_rank(finite / np.where(sizes > 0, sizes, 1), rtol=1e-10))

    found = []
    with jax.ensure_compile_time_eval():
        rows += [np.asarray(function(p)) for function in others]
        for name, function in apart.items():
            without = rank()
            rows.append(np.asarray(function(p)))
            found.append(_StartFunction(name, is_redundant=rank() == without))
    return tuple(found)
