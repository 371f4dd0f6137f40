"""A report's model in words, and its tables of what was assumed and what was estimated."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ..._inference.optimise.unknowns import Unknowns, misidentified_leaves, noise_leaves
from ..._inference.results.forecast import force_label
from ..._inference.results.line_panels import group_name
from ..._inference.specification import Specification
from ..._model.forces import DOMAINS, Forces
from ..._model.genetics.loci import is_default
from ..._model.genetics.traits import by_key, split_key, trait_key
from ..._model.genetics.variances import Variances
from ..._model.model import Model
from ..._model.numbers import is_zero
from ..._model.quantities import label_of
from ..._model.random_forces import Fluctuating, Wandering
from ..._model.schedules import Multiple, Ramp, Spline, Steps, Tabulated, Tracking
from ..._model.selection import Differential, GaussianFitness, Truncation
from ..._model.starts import (
    Averages,
    Branch,
    Equilibrium,
    Frequency,
    InfiniteSites,
    NewMutation,
    Stationary,
    Uniform,
)
from ..._model.unknowns.free import Entries, entries, holds_marker, is_curve, is_marker
from ..._model.unknowns.parameters import Leaf, is_free, leaves_of
from ..._model.unknowns.paths import ParameterPath, Section
from .data import span, table_of
from .document import Heading, Items, Part, Table, listing, number

_MOST_LISTED = 9  # Values of one array.
_SCHEDULES = {
    Steps: "changes in steps",
    Ramp: "changes gradually between knots",
    Spline: "follows a cubic spline",
    Tracking: "is linear in a measured covariate",
}
_ON_INDIVIDUALS = {
    Differential: "Parents are selected{}, with measured selection differentials.",
    Truncation: "Parents are selected by truncation{}.",
    GaussianFitness: "Fitness{} is a Gaussian function of the phenotype.",
}
_STARTS = {
    Frequency: "Each locus starts from one frequency.",
    Averages: "The first frequencies have a Beta density, with a stated mean and heterozygosity.",
    Uniform: "The first frequency is unknown, and every value is as likely.",
    NewMutation: "The allele arises as one copy, and is not lost by the last sample.",
    Equilibrium: "The loci start at the equilibrium of earlier forces (Wright's distribution).",
    InfiniteSites: "Each mutation arises at a new site, and their flow is steady at the start.",
}
# In words, by a path's field, or by its field and what lies within.
_MEANINGS = {
    "population_size": "effective population size",
    "stabilizing": "strength of stabilising selection",
    "mutation": "mutation rate",
    "back_mutation": "rate of back mutation",
    "scored": "individuals scored",
    "additive": "additive genetic variance",
    "environmental": "environmental variance",
    "phenotypic": "phenotypic variance",
    "mutational": "mutational variance",
    "loci": "number of loci",
    "counts": "number of loci",
    "frequency": "allele frequency",
    "effects": "effects of loci",
    "inbreeding": "inbreeding coefficient",
    "scale": "bound of the scale",
    "misidentified": "share of sites with the wrong ancestral allele",
    "migration.rate": "migration rate",
    "migration.pulses": "share of migrants in a pulse",
    "migration.frequency": "allele frequency in the source",
    "migration.trait_mean": "trait mean in the source",
}
_NOISE = {
    Section.EXTRA_VARIANCE: "further variance of each observed {}",
    Section.SHARED_VARIANCE: "variance of an effect on the {} that all lines share at one time",
}


def _is_number(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic | jax.Array | float) and np.size(value) > 0


def _values(value: Any) -> str:
    if isinstance(value, Entries):
        return ", ".join("estimated" if is_marker(x) else number(x) for _, x in entries(value))
    if np.size(value) > _MOST_LISTED:
        return f"{np.size(value)} values: {span(value)}"
    return "; ".join(", ".join(map(number, row)) for row in np.atleast_2d(value))


def _course(force: Any) -> str:
    """What a force does, as the predicate of a sentence."""
    if is_free(force):
        return "is estimated" + " as a smooth curve in time" * is_curve(force)
    if isinstance(force, Multiple):
        return _course(force.schedule)
    if isinstance(force, Wandering):
        return "moves as a Brownian motion"
    if isinstance(force, Fluctuating):
        whose = "alike in all populations" if force.shared else "separately in each population"
        return (
            f"fluctuates as an Ornstein–Uhlenbeck process, {whose}, about a mean that "
            f"{_course(force.mean)}"
        )
    if type(force) in _SCHEDULES:
        ending = ", as estimated" if holds_marker(force) else ", as given"
        return _SCHEDULES[type(force)] + ending
    return "follows a function of the author's" if callable(force) else f"is {_values(force)}"


def _words(key: str) -> str:
    name, trait = split_key(key)
    return _MEANINGS[name] + f" ({trait})" * bool(trait) if name in _MEANINGS else force_label(key)


def _is_idle(force: Any) -> bool:
    """Whether a force is 0 throughout, as are the differentials of a control line."""
    if isinstance(force, Differential):
        return _is_idle(force.mean) and _is_idle(force.variance_change)
    if isinstance(force, Truncation):
        return _is_idle(force.direction)
    values = force.values if isinstance(force, Tabulated) else force
    return values is None or (_is_number(values) and not np.any(values))


def _acting(forces: Forces) -> dict[str, Any]:
    """The forces that act, by key. An optimum of 0 does, under stabilising selection."""
    given = by_key({name: getattr(forces, name) for name in (*DOMAINS, "plasticity")})
    return {
        key: force
        for key, force in given.items()
        if (forces.is_stabilizing if split_key(key)[0] == "optimum" else not _is_idle(force))
    }


def _of_forces(forces: Forces) -> Iterator[str]:
    for key, force in _acting(forces).items():
        if type(force) in _ON_INDIVIDUALS:
            trait = split_key(key)[1]
            yield _ON_INDIVIDUALS[type(force)].format(f" on {trait}" * bool(trait))
            if isinstance(force, GaussianFitness):
                yield f"Its optimum {_course(force.optimum)}."
        else:
            yield f"The {_words(key)} {_course(force)}."
    for name in forces.selected:
        yield f"Selection also acts on {name}, a function of the author's."
    if migration := forces.migration:
        ways = [f"at a rate that {_course(migration.rate)}"] * (not is_zero(migration.rate))
        ways += ["in pulses"] * forces.has_pulses
        yield f"Migrants come from one unchanging source, {listing(ways) or 'at a rate of 0'}."


def _of_founders(model: Model) -> Iterator[str]:
    mating = "is inbred" if model.population.is_inbred else "mates at random"
    yield "The population is " + ("haploid." if model.ploidy == 1 else f"diploid, and {mating}.")
    start, loci = model.start, model.loci
    if model.traits:
        yield f"The traits are {listing(model.traits)}."
    if isinstance(start, Variances):
        if start.is_infinitesimal:
            yield "Infinitely many unlinked loci add up to the genetic value."
        else:
            yield f"The number of loci, which are unlinked and equal, {_course(start.loci)}."
        if start.constant:
            yield "The genetic variance stays constant."
        elif start.mutates:
            yield "New mutations add to the genetic variance."
    elif loci.distribution:
        yield f"The effects of loci have a {type(loci.distribution).__name__.lower()} distribution."
    elif _is_idle(loci.effects) and isinstance(start, InfiniteSites):
        yield "The sites are neutral."
    elif is_default(loci):
        yield "There is one locus, with two alleles."
    else:
        count = "The" if holds_marker(loci.counts) else number(np.sum(loci.counts))
        yield f"{count} loci are unlinked, have two alleles each, and act additively."
    if type(start) in _STARTS:
        yield _STARTS[type(start)]
    if model.scale is not None:
        yield "Genes add up on a hidden scale, and the scale of measurement is bounded."


def _sentences(model: Model) -> Iterator[str]:
    if isinstance(start := model.start, Branch):
        yield f"The line splits from {start.line} in generation {number(start.at)}."
    else:
        yield from _of_founders(model)
    yield from _of_forces(model.forces)
    acting = {split_key(key)[0] for key in _acting(model.forces)}
    is_on_loci = not (isinstance(start, Variances | Branch) or model.forces.on_individuals)
    if is_on_loci and "selection" in acting:  # Other programs have other conventions.
        effect = "" if is_default(model.loci) else " times its effect"
        yield f"Each copy of the counted allele adds the gradient{effect} to relative fitness."
    has = {
        "selection": acting & {"selection", "stabilizing", "overdominance"}
        or model.forces.selected,
        "mutation": acting & {"mutation", "back_mutation"}
        or isinstance(start, Branch)
        or (isinstance(start, Variances) and start.mutates),
        "migration": model.forces.migration,
    }
    if absent := [name for name, is_present in has.items() if not is_present]:
        yield f"There is no {listing(absent, 'or')}."


def _by_lines(items: Mapping[str, Iterable[Any]]) -> dict[Any, tuple[str, ...]]:
    """Each distinct item, with the lines that have it."""
    found: dict[Any, dict[str, None]] = {}
    for line, own in items.items():
        for item in own:
            found.setdefault(item, {})[line] = None
    return {item: tuple(lines) for item, lines in found.items()}


def _names(lines: tuple[str, ...]) -> str:
    return listing(lines) if len(lines) < 6 else group_name(lines)


def describe_model(spec: Specification) -> list[Part]:
    """A paragraph for what all lines have in common, and an item for each group that differs."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for sentence, lines in _by_lines({k: _sentences(x) for k, x in spec.models.items()}).items():
        groups.setdefault(lines, []).append(sentence)
    common = groups.pop(tuple(spec.models), [])
    if len(spec.models) > 1:
        kind = "lines" if spec.observations else "classes of sites"
        common.insert(0, f"There are {len(spec.models)} {kind}: {_names(tuple(spec.models))}.")
    own = [f"In {_names(lines)}: {' '.join(sentences)}" for lines, sentences in groups.items()]
    return [" ".join(common), *[Items(own)] * bool(own)]


def _meaning(path: ParameterPath, model: Model | None) -> str:
    if model is None or path.is_noise:
        return _NOISE[path.section].format(label_of(trait_key(path.field, path.trait)))
    if path.section is Section.START and path.field == "at":
        return "generation of the " + ("split" if isinstance(model.start, Branch) else "mutation")
    name, within = path.field, path.within
    pair = ".".join([name, *within[:1]])
    if within and (pair in _MEANINGS or (name == "selection" and model.forces.on_individuals)):
        name, within = pair, within[1:]
    words = _words(trait_key(name, path.trait)).replace("selection.", "")
    if path.section is Section.START:
        words += " before the start" if isinstance(model.start, Stationary) else " at the start"
    parts = ["times" if part == "at" else part.replace("_", " ") for part in within]
    return ": ".join([words, *parts])


def _matters(leaf: Leaf, model: Model) -> bool:
    """Whether a number that was given says more than the model in words does."""
    path, acting = leaf.path, {split_key(key)[0] for key in _acting(model.forces)}
    if path.section is Section.LOCI and is_default(model.loci):
        return False
    if path.field == "overdominance_effects":
        return "overdominance" in acting
    if path.field in ("loci", "frequency") and model.is_infinitesimal:
        return False
    is_position = path.field in (*acting & {"optimum"}, "effects", "initial_trait_mean", "at")
    return is_position or path.within not in ((), ("rate",)) or not is_zero(leaf.value)


def _is_given(value: Any) -> bool:
    """Whether a leaf has any number that is not free."""
    return any(_is_number(x) for _, x in entries(value))


def _assumed(spec: Specification) -> Table:
    found = {}
    for line, model in spec.models.items():
        shares = (leaf for whose, leaf in misidentified_leaves(spec) if whose == line)
        found[line] = [
            (_meaning(leaf.path, model), str(leaf.path), _values(leaf.value))
            for leaf in (*leaves_of(model), *shares, *noise_leaves(spec))
            if _is_given(leaf.value) and _matters(leaf, model)
        ]
    by_row, everywhere = _by_lines(found), "all" * (len(found) > 1)
    order = [name for _, name, _ in by_row]
    rows = [
        dict(zip(("Assumed", "Name", "Value"), row, strict=True))
        | {"Lines": everywhere if len(lines) == len(found) else _names(lines)}
        for row, lines in sorted(by_row.items(), key=lambda item: order.index(item[0][1]))
    ]
    return table_of(rows or [{"Assumed": "No number was fixed."}])


def _estimated(spec: Specification, unknowns: Unknowns) -> Table:
    coordinates, meanings = unknowns.coordinates, {}
    for line, leaf, parameters in unknowns.places:
        meaning = _meaning(leaf.path, None if line is None else spec.models[line])
        for entry, i in np.ndenumerate(parameters.index):
            traits = dict.fromkeys(spec.traits[j] for j in sorted(entry) if leaf.is_matrix)
            own = f"{meaning} ({' with '.join(traits)})" if any(traits) else meaning
            meanings.setdefault(int(i), {})[
                own.replace("variance", "covariance", len(traits) > 1)
            ] = None
    names = dict(enumerate(unknowns.short_names))
    for curve in unknowns.curves:  # Its first height stands for all.
        first, *others = curve.positions.tolist()
        names = {i: name for i, name in names.items() if i not in others}
        names[first] += f" to {unknowns.short_names[curve.positions[-1]]}"
    guesses, *bounds = map(coordinates.reported_values, (coordinates.initial, *coordinates.limits))
    rows = (
        {
            "Estimated": ", and ".join(meanings[i]),
            "Name": name,
            "First guess": float(guesses[i]),
            "Allowed range": " to ".join(number(bound[i]) for bound in bounds),
        }
        for i, name in names.items()
    )
    return table_of(rows)


def describe_values(spec: Specification, unknowns: Unknowns) -> list[Part]:
    return [
        Heading("Assumed and estimated"),
        _estimated(spec, unknowns),
        "The values below were taken as known, so the intervals allow for no error in them. Rates "
        "are for one generation, and times are in generations from the start.",
        _assumed(spec),
    ]
