"""Lines that branch from one another."""

from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from .._errors import unknown_name
from .forces import IDLE, PLASTICITY, Forces
from .genetics.traits import split_key
from .genetics.variances import MOST_LOCI, Infinite, Variances
from .migration import Migration, SplicedPulses
from .model import Model, is_same_function, require_forces_apply, with_fields
from .numbers import Absent, is_traced, replace_fields
from .random_forces import Wandering
from .schedules import Spliced
from .starts import Branch
from .unknowns.free import Value, guess

_INSTANT = 1e-9  # The timescale of a random force that has ended, so that its deviation vanishes.


def ancestry(models: Mapping[str, Model], name: str) -> list[str]:
    """The lines through which this one descends, from the founding line to itself."""
    names = [name]
    while isinstance(start := models[names[0]].start, Branch):
        if start.line not in models:
            raise unknown_name(f"line, from which {names[0]!r} branches:", start.line, models)
        if start.line in names:
            circle = " from ".join(map(repr, [*reversed(names), start.line]))
            raise ValueError(f"The lines branch in a circle: {circle}. Give one of them a start.")
        names.insert(0, start.line)
    return names


def split_time(model: Model) -> Any:
    """When a line begins."""
    return guess(model.start.at) if isinstance(model.start, Branch) else 0.0


def as_lines(models: Any) -> dict[str, Model]:
    """A checked model for each name."""
    lines = {str(name): model for name, model in models.items()}
    for name, model in lines.items():
        if not isinstance(model, Model):
            raise ValueError(f"The line {name!r} is a {type(model).__name__}. Give a Model.")
    if not lines:
        raise ValueError("The dictionary of lines is empty. Give a Model for each line's name.")
    founders = {name: x.traits for name, x in lines.items() if not isinstance(x.start, Branch)}
    if len(set(founders.values())) > 1:
        listed = ", ".join(f"{name!r} has {traits}" for name, traits in founders.items())
        raise ValueError(
            f"The lines differ in `traits`: {listed}. Give all the same, in one order."
        )
    for name, model in lines.items():
        *ancestors, _ = (lines[one] for one in ancestry(lines, name))
        if ancestors:
            try:
                _require_valid_branch(model, ancestors)
            except ValueError as error:
                raise ValueError(f"In the line {name!r}: {error}") from None
    _require_one_environment(lines)
    return lines


def lines_for_series(
    parents: Mapping[str, str | None], series: Collection[str]
) -> dict[str, tuple[str, str | None]]:
    """For each line, the given line whose model it takes, and the line that it branches from.

    `parents` has the given lines. A line `large` is replaced by a copy for each of the `series`
    `large/0`, `large/1` ... that has no line of its own.
    """
    copies = {name: name.rpartition("/")[0] for name in series if name not in parents}
    copies = {name: given for name, given in copies.items() if given in parents}
    divided = set(copies.values()) - set(series)
    sources = {name: name for name in parents if name not in divided} | copies
    lines = {}
    for name, given in sources.items():
        if (parent := parents[given]) in divided:
            parent = f"{parent}/{name.rpartition('/')[2]}"
            if parent not in sources or parent == name:
                own = ", ".join(one for one in copies if copies[one] == parents[given])
                raise ValueError(
                    f"The line {name!r} branches from {parents[given]!r}, which stands for {own}. "
                    "Give it a model of its own, which names the one that it comes from."
                )
        lines[name] = given, parent
    return lines


def for_series(models: Mapping[str, Model], series: Collection[str]) -> dict[str, Model]:
    """The models, with that of a line `large` serving the `series` `large/0`, `large/1` ..."""
    starts = {name: m.start for name, m in models.items() if isinstance(m.start, Branch)}
    parents = {name: starts[name].line if name in starts else None for name in models}
    lines = {}
    for name, (given, parent) in lines_for_series(parents, series).items():
        lines[name] = models[given]
        if parent != parents[given]:
            start = replace_fields(starts[given], line=parent)
            lines[name] = with_fields(models[given], start=start)
    return lines


def _is_same(first: Any, second: Any) -> bool:
    """Whether two parts of models are equal. Traced ones are taken to be."""
    return is_traced((first, second)) or bool(eqx.tree_equal(first, second))


def _require_one_environment(lines: Mapping[str, Model]) -> None:
    """Raise unless the lines that share a force agree on how it fluctuates."""
    first: dict[str, tuple[str, list]] = {}
    for name, model in lines.items():
        for key, force in model.forces.shared.items():
            own = [getattr(x, "identity", x) for x in (force.variance, force.timescale)]
            if not _is_same(own, first.setdefault(key, (name, own))[1]):
                raise ValueError(
                    f"The lines {first[key][0]!r} and {name!r} share the fluctuations of {key}, "
                    "but differ in their variance or timescale. Give both the same numbers, or the "
                    "same Free."
                )


def _require_valid_branch(model: Model, ancestors: list[Model]) -> None:
    if model.traits not in (None, ancestors[0].traits):
        raise ValueError(
            f"It has the traits {model.traits}, but its ancestor has {ancestors[0].traits}. A "
            "Branch takes those from its line, so leave them out."
        )
    own, inherited = model.population, ancestors[0].population
    if not (own.is_standard or _is_same(own, inherited)):
        raise ValueError(
            "Its `ploidy` or `inbreeding` differs from its ancestor's. A Branch takes those from "
            "its line, so leave them out."
        )
    own, parents = split_time(model), split_time(ancestors[-1])
    if not is_traced((own, parents)) and own < parents:
        raise ValueError(
            f"It branches at {own:g}, but its line begins only at {parents:g}. Branch it from an "
            "earlier line, or later."
        )
    require_can_follow(model.forces, ancestors)
    wanders = any(isinstance(x, Wandering) for one in ancestors for x in one.forces.random.values())
    if model.forces.has_optimum and not model.forces.is_random and wanders:
        raise ValueError(
            "Its ancestor's optimum wanders, and its own does not. Give it Wandering(initial, 0), "
            "which stays as far from `initial` as the ancestor's had strayed."
        )


def require_can_follow(later: Forces, ancestors: list[Model]) -> None:
    """Raise unless these forces can act on a population after those of its ancestors."""
    require_forces_apply(later, ancestors[0])
    forces = [*(one.forces for one in ancestors), later]
    flows = [one.migration for one in forces if one.migration is not None]
    sources = [(flow.frequency, flow.trait_mean) for flow in flows]
    if not all(_is_same(source, sources[0]) for source in sources):
        raise ValueError(
            "Its migrants have another source than its ancestor's, and several sources in one "
            "lineage are not supported. Give both the same `frequency` or `trait_mean`."
        )
    if any(one.on_individuals for one in forces) and any(one.is_stabilizing for one in forces):
        if any(one.is_stabilizing and not one.on_individuals for one in forces):
            raise ValueError(
                "Its lineage has both selection on individuals and a line with `stabilizing` "
                "alone, which is in continuous time. Give that line selection=Truncation(1)."
            )
        if flows:
            raise ValueError(
                "Its lineage has selection on individuals, `stabilizing` and `migration`, which do "
                "not all go together. Leave one out."
            )
    for name, term in later.selected.items():
        earlier = (one.selected[name] for one in ancestors if name in one.selected)
        if not all(is_same_function(term.function, other) for other in earlier):
            raise ValueError(f"selected[{name!r}] differs from its ancestor's. Rename one.")


def _splice_pulses(before: Forces, after: Forces, at: Value) -> Migration | None:
    """A lineage's one source, with the pulses that reach it."""
    migration = before.migration or after.migration
    if migration is None or not (before.has_pulses or after.has_pulses):
        return migration
    pulses = (one.migration and one.migration.pulses for one in (before, after))
    return replace_fields(migration, pulses=SplicedPulses(*pulses, at))  # pyright: ignore[reportCallIssue]


def splice(before: Forces, after: Forces, at: Value) -> Forces:
    """One set of forces until `at`, and then another. Plasticity lasts unless it is replaced."""

    def force(name: str) -> Value:
        kind = split_key(name)[0]
        first = both[0].get(name, IDLE.get(kind, 0.0))
        ended = _INSTANT if kind.endswith(".timescale") else IDLE.get(kind, 0.0)
        second = both[1].get(name, first if kind == PLASTICITY else ended)
        if isinstance(first, Absent) and isinstance(second, Absent):
            return first
        first, second = (np.asarray(x) if isinstance(x, float) else x for x in (first, second))
        is_same = first is second or (
            not is_traced((first, second)) and eqx.tree_equal(first, second)
        )
        return first if is_same else Spliced(first, second, at)

    both = before.named, after.named
    named = {name: force(name) for name in both[0] | both[1]}
    return Forces.of_named(
        named, before.selected | after.selected, _splice_pulses(before, after, at)
    )


def lineage(models: Mapping[str, Model], name: str) -> Model:
    """A line's whole history as one model: its founders, under each ancestor's forces in turn.

    The models may hold parameter indices, but no `Free`.
    """
    founders, *descendants = (models[one] for one in ancestry(models, name))
    forces = founders.forces
    for descendant in descendants:
        assert isinstance(descendant.start, Branch)
        forces = splice(forces, descendant.forces, descendant.start.at)
    return with_fields(founders, forces=forces) if descendants else founders


def fork_time(models: Mapping[str, Model], first: str, second: str) -> float | None:
    """The last time at which two lines were one, or None if they have different founders."""
    ours, theirs = ancestry(models, first), ancestry(models, second)
    if ours[0] != theirs[0]:
        return None
    common = len(set(ours) & set(theirs))
    return min(float(split_time(models[own[common]])) for own in (ours, theirs) if own[common:])


def with_infinite_loci(models: dict[str, Model]) -> dict[str, Model]:
    """Models with infinitely many loci where a fit reached `MOST_LOCI`, if the forces allow."""

    def to_limit(model: Model) -> Model:
        start = model.start
        if not isinstance(start, Variances) or start.loci < 0.999 * MOST_LOCI:
            return model
        infinite = {"loci": Infinite("inf"), "mutational": np.asarray(start.mutational)}
        return with_fields(model, start=replace_fields(start, **infinite))

    changed = {name: to_limit(model) for name, model in models.items()}
    try:
        for name, model in changed.items():
            require_forces_apply(model.forces, changed[ancestry(changed, name)[0]])
    except ValueError:
        return models
    return changed
