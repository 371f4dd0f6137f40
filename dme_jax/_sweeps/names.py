"""Looking up the names in a sweep's grid among the numbers of a model, or of several lines."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Int

from .._errors import unknown_name
from .._model.forces import SCALED
from .._model.genetics.variances import VARIANCE_DOMAINS, Infinite, Variances
from .._model.lines import ancestry
from .._model.model import Model, against_new_mutations
from .._model.numbers import Absent, is_zero
from .._model.population import Population
from .._model.starts import Branch, Equilibrium, InfiniteSites
from .._model.unknowns.parameters import leaves_of
from .._model.unknowns.paths import (
    INITIAL_TRAIT_MEAN,
    Entry,
    ParameterPath,
    Section,
    force_path,
    start_path,
)

EPSILON = "epsilon"
_NEED_A_TRAIT = ("selection", "optimum")
_LOCUS_COUNT = start_path("loci")
_INBREEDING = ParameterPath(Section.MODEL, "inbreeding")
_LOCI = [ParameterPath(Section.LOCI, x) for x in ("effects", "counts", "overdominance_effects")]


class Axis(NamedTuple):
    """One swept number of a line.

    Attributes:
        name: As the user typed it, without the line.
        path: The number that it sets.
        multiple: For a name in the paper's units, the multiple of N that scales it.
    """

    name: str
    path: ParameterPath
    multiple: int | None = None


def _split_entry(name: str) -> tuple[str, Entry]:
    """A typed name without its index, and the index."""
    match = re.fullmatch(r"(.*)\[(\d+(?:, ?\d+)?)\]", name)
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (name, ())


def _spellings(path: ParameterPath) -> Iterator[Axis]:
    """The names of a number: its own, any in the paper's units, and those of a model file."""
    fields: dict[str, int | None] = {path.field: None}
    fields |= {name: multiple for name, (force, multiple) in SCALED.items() if force == path.field}
    for field, multiple in fields.items():
        for trait in (path.trait, f"traits.{path.trait}") if path.trait else ("",):
            yield Axis(str(path._replace(field=field, trait=trait)), path, multiple)


def _defaults(model: Model) -> dict[ParameterPath, tuple[Any, Any]]:
    """The numbers that the model leaves unset, each with its `where` and a value to put there."""
    defaults: dict[ParameterPath, tuple[Any, Any]] = {
        INITIAL_TRAIT_MEAN: (lambda m: m.initial_trait_mean, np.zeros(())),
        force_path("back_mutation"): (lambda m: m.forces.back_mutation, model.forces.mutation),
    }
    if model.forces.on_individuals:
        defaults[force_path("scored")] = (lambda m: m.forces.scored, np.ones(()))
    if isinstance(model.start, InfiniteSites):
        del defaults[force_path("back_mutation")]
    if isinstance(model.start, Equilibrium):
        mutation = model.start.forces.mutation
        defaults[start_path("back_mutation")] = (lambda m: m.start.forces.back_mutation, mutation)
    defaults = {path: pair for path, pair in defaults.items() if pair[0](model) is None}
    if model.population.is_standard:
        defaults[_INBREEDING] = (lambda m: m.loci._population, Population(2, np.zeros(())))
    if model.is_infinitesimal:
        defaults[_LOCUS_COUNT] = (lambda m: m.start.loci, np.ones(()))
    return defaults


# The numbers that a trait may be left without, which are then 0.
_ZERO_BY_TRAIT = {
    force_path("selection"): lambda m: m.forces.selection,
    INITIAL_TRAIT_MEAN: lambda m: m.initial_trait_mean,
}


def _set(model: Model, where: Callable[[Model], Any], value: Any) -> Model:
    return eqx.tree_at(where, model, value, is_leaf=lambda x: x is None or isinstance(x, Infinite))


def with_defaults(model: Model, paths: Collection[ParameterPath]) -> Model:
    """The model with a leaf for each of these numbers that it leaves unset."""
    wanted = {path._replace(within=(), entry=()) for path in paths}
    for path, (where, default) in _defaults(model).items():
        if path in wanted:
            model = _set(model, where, default)
    if _LOCUS_COUNT in wanted and is_zero(getattr(model.start, "mutational", None)):
        model = _set(model, lambda m: m.start.mutational, Absent())
    for path, where in _ZERO_BY_TRAIT.items():
        if traits := [x for x in model.traits or () if path._replace(trait=x) in wanted]:
            given = where(model)
            if given is None or is_zero(given):
                given = {}
            elif not isinstance(given, dict):
                given = dict.fromkeys(model.trait_names, given)
            model = _set(model, where, dict.fromkeys(traits, np.zeros(())) | given)
    return model


def _shapes(model: Model) -> dict[ParameterPath, tuple[int, ...]]:
    return {x.path: np.shape(x.value) for x in leaves_of(model) if eqx.is_array_like(x.value)}


def _paths(model: Model) -> list[ParameterPath]:
    """The paths of the model's numbers, with those that it leaves unset."""
    by_trait = [path._replace(trait=x) for path in _ZERO_BY_TRAIT for x in model.traits or ()]
    models = (with_defaults(model, unset) for unset in (_defaults(model), by_trait))
    return list(dict.fromkeys(path for one in models for path in _shapes(one)))


def _refusals(ancestors: Sequence[Model], counts_loci: bool) -> dict[ParameterPath, str]:
    """The last model's numbers that would have no effect or make no sense, with the reasons."""
    start, own = ancestors[0].start, ancestors[-1].start
    reasons, is_stabilizing = {}, ancestors[-1].forces.is_stabilizing
    if isinstance(own, Branch):
        reason = f"a Branch takes that from {own.line!r}. Sweep it there"
        reasons |= dict.fromkeys([*_LOCI, INITIAL_TRAIT_MEAN, _INBREEDING], reason)
    if any(one.forces.on_individuals for one in ancestors) and not is_stabilizing:
        reason = "beside selection on individuals, the forces need a `stabilizing` above 0 already"
        reasons |= dict.fromkeys(map(force_path, ("stabilizing", "optimum")), reason)
    if ancestors[0].ploidy == 1:
        paths = _INBREEDING, force_path("overdominance"), start_path("overdominance")
        reasons |= dict.fromkeys(paths, "a haploid has no heterozygotes")
    if traits := ancestors[0].traits:
        for path in (of(name) for of in (force_path, start_path) for name in _NEED_A_TRAIT):
            example = path._replace(trait=traits[0])
            reasons[path] = f"it names no trait. Sweep one's own, such as {example}"
    if not isinstance(start, Variances):
        return reasons
    reasons |= dict.fromkeys(_LOCI, "Variances stands for the loci. Sweep start.loci")
    if start.is_infinitesimal and not counts_loci:
        forces = map(force_path, ("mutation", "back_mutation", "overdominance"))
        reason = "it needs a finite number of loci. Give Variances its `loci`"
        reasons |= dict.fromkeys([*forces, start_path("frequency")], reason)
    if start.constant:
        reasons[start_path("mutational")] = "`constant` holds V_A fixed. Leave that out"
        reasons[_LOCUS_COUNT] = "`constant` needs infinitely many. Leave that out"
    elif (counts_loci or not start.is_infinitesimal) and not start.mutates:
        reason = "beside a finite number of loci, Variances needs one above 0 already"
        reasons[start_path("mutational")] = reason
    elif start.mutates and (force := against_new_mutations(ancestors[-1].forces)):
        reasons[_LOCUS_COUNT] = f"with `mutational` and {force}, they must be infinitely many"
    if sum(getattr(start, name) is not None for name in VARIANCE_DOMAINS) > 2:
        reason = "the other variances fix it. Give Variances only two"
        reasons |= dict.fromkeys(map(start_path, VARIANCE_DOMAINS), reason)
    return reasons


def _look_up(ancestors: Sequence[Model], name: str, counts_loci: bool) -> Axis | ValueError:
    """The last model's number of this name, or else the reason that it has none to sweep."""
    paths, reasons = _paths(ancestors[-1]), _refusals(ancestors, counts_loci)
    axes = {axis.name: axis for path in paths for axis in _spellings(path)}
    base, entry = (name, ()) if name in axes else _split_entry(name)
    axis = axes.get(base)
    if base == "ploidy":
        return ValueError(
            "ploidy cannot be swept. Give a line for each, as a dictionary of models."
        )
    if axis is None and base.startswith("migration") and not ancestors[-1].forces.migration:
        return ValueError(f"{name} cannot be swept: the forces have no Migration. Give them one.")
    if axis is None:
        own = [path for path in paths if path not in reasons and path.within[-1:] != ("breaks",)]
        scaled = [one for one, (force, _) in SCALED.items() if force_path(force) in own]
        known = [one for one in (*map(str, own), *scaled, EPSILON) if one != base]
        return unknown_name("number of this model and method:", name, known)
    if axis.path in reasons:
        return ValueError(f"{name} cannot be swept: {reasons[axis.path]}.")
    return Axis(name, axis.path._replace(entry=entry), axis.multiple)


def axes_by_line(lines: Mapping[str, Model], names: Sequence[str]) -> dict[str, dict[int, Axis]]:
    """For each line, the columns of the grid that apply to it, and the number that each sets.

    `LINE.name` applies to that line, and any other name to every line that has such a number.
    """
    found: dict[str, dict[int, Axis]] = {line: {} for line in lines}
    chains = {line: ancestry(lines, line) for line in lines}

    def look_up(line: str, name: str) -> Axis | ValueError:
        counts_loci = str(_LOCUS_COUNT) in names or f"{chains[line][0]}.{_LOCUS_COUNT}" in names
        return _look_up([lines[one] for one in chains[line]], name, counts_loci)

    for column, name in enumerate(names):
        if name == EPSILON:
            continue
        readings = [{line: name[len(line) + 1 :]} for line in lines if name.startswith(f"{line}.")]
        errors = []
        for reading in [*readings, dict.fromkeys(lines, name)]:
            results = {line: look_up(line, own) for line, own in reading.items()}
            if axes := {line: x for line, x in results.items() if isinstance(x, Axis)}:
                for line, axis in axes.items():
                    found[line][column] = axis
                break
            errors += results.items()
        else:
            line, error = errors[0]
            if len(lines) == 1:
                raise ValueError(str(error))
            raise ValueError(
                f"No line can sweep {name!r}. In the line {line!r}: {error} For one line alone, "
                f"write LINE.name, where LINE is one of: {', '.join(lines)}."
            )
    return found


def column_indices(
    model: Model, axes: Mapping[int, Axis]
) -> dict[ParameterPath, Int[np.ndarray, "*shape"]]:
    """For each swept leaf, the column that fills each of its entries, or −1."""
    shapes, indices = _shapes(model), {}
    symmetric = {leaf.path for leaf in leaves_of(model) if leaf.is_matrix}
    for column, (name, path, _) in axes.items():
        array, entry = path.without_entry, path.entry
        if array not in shapes:
            raise ValueError(f"{name} is swept both for all traits and for one. Keep one.")
        index = indices.setdefault(array, np.full(shapes[array], -1))
        entry = (0,) * index.ndim if index.size == 1 and not any(entry) else entry
        if len(entry) != index.ndim or any(np.greater_equal(entry, index.shape)):
            first, last = (0,) * (index.ndim or 1), tuple(n - 1 for n in index.shape or (1,))
            raise ValueError(
                f"{name} does not name one number, as {array} has {index.size}. Name one "
                f"of {array._replace(entry=first)} to {array._replace(entry=last)}."
            )
        if (earlier := index[entry]) >= 0:
            raise ValueError(f"{axes[earlier].name} and {name} set one number. Keep one.")
        index[entry] = index[entry[::-1] if array in symmetric else entry] = column
    return indices
