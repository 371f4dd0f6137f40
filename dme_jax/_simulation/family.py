"""Running lines in turn, each from its founders or from its parent's populations at the split."""

import copy
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .._batches.runner import Progress
from .._model.lines import ancestry, split_time
from .._model.model import Model, explicit
from .._model.numbers import DEFAULT_EPSILON
from .._model.starts import Uniform
from .budget import require_frequencies_feasible, require_individuals_feasible
from .genotypes import Genotypes
from .individuals import Individuals
from .normal_means import NormalMeans
from .pedigree import Pedigree
from .populations import GenePools, locus_count, origin_of, whole_times
from .stock import Stock, Stops, Tick


class LinePlan(NamedTuple):
    """What one line has to do."""

    model: Model
    founders: Model  # With its loci written out.
    on_individuals: bool  # Whether it, or an ancestor, selects them.
    begin: float
    times: Stops  # When it is observed, which may be before it begins.
    splits: dict[str, float]  # When each of its branches leaves.

    @property
    def end(self) -> float:
        return max([self.begin, *self.times, *self.splits.values()])


def course_of(
    lines: Mapping[str, Model], name: str, times: Mapping[str, Stops], replicates: int
) -> LinePlan:
    """A line's checked course. It runs as far as the lines that have `times` need it to."""
    chains = [ancestry(lines, observed) for observed in times]
    heirs = {chain[chain.index(name) + 1] for chain in chains if name in chain[:-1]}
    splits = {heir: float(split_time(lines[heir])) for heir in sorted(heirs)}
    ancestors = [lines[one] for one in ancestry(lines, name)]
    model, founders = lines[name], ancestors[0]
    if not isinstance(founders.start, Uniform):  # That is drawn from directly.
        founders = explicit(founders)
    on_individuals = any(one.forces.on_individuals for one in ancestors)
    begin, own = float(split_time(model)), times.get(name, np.zeros(0))
    if founders.is_infinitesimal and not on_individuals:
        return LinePlan(model, founders, False, begin, own, splits)

    def whole(at: float) -> float:
        return float(whole_times(at, "A Branch's `at`")[0])

    own = np.asarray(whole_times(own)) if own.size else own
    splits = {heir: whole(at) for heir, at in splits.items()}
    course = LinePlan(model, founders, on_individuals, whole(begin), own, splits)
    loci = 0 if founders.is_infinitesimal else locus_count(founders, replicates)
    if on_individuals:
        require_individuals_feasible(model.forces, course.begin, course.end, replicates, loci)
    else:
        first = min(origin_of(model), 0) + course.begin
        require_frequencies_feasible(course.end - first, replicates, loci)
    return course


def _begun(
    course: LinePlan, parent: Stock | None, replicates: int, rng: np.random.Generator
) -> Stock:
    if parent is not None:
        stock = parent.branch(course.model.forces, rng)
        stock.now = course.begin
    elif course.founders.is_infinitesimal:
        stock = NormalMeans(course.founders, replicates, rng)
    else:
        stock = GenePools(course.founders, replicates, rng, DEFAULT_EPSILON)
    if not course.on_individuals or isinstance(stock, Individuals):
        return stock
    return Genotypes(stock) if isinstance(stock, GenePools) else Pedigree(stock)  # pyright: ignore[reportArgumentType]


def _ticker(progress: Progress | None, before: float, total: float) -> Tick | None:
    if progress is None:
        return None
    return lambda now: progress(min(math.ceil(before + now), math.ceil(total)), math.ceil(total))


def run_lines(
    courses: Mapping[str, LinePlan],
    replicates: int,
    rngs: Mapping[str, np.random.Generator],
    progress: Progress | None,
) -> Iterator[tuple[str, int, Stock]]:
    """Each line's populations at each of its times from its beginning, with that time's position.

    A line comes after its ancestors in `courses`.
    """
    done, total = 0.0, sum(course.end - course.begin for course in courses.values())
    parents: dict[str, Stock] = {}
    for name, course in courses.items():
        stock = _begun(course, parents.pop(name, None), replicates, rngs[name])
        seen, heirs = np.flatnonzero(course.times >= course.begin), list(course.splits)
        stops = np.array([*course.times[seen], *course.splits.values()])
        for i in stock.visit(stops, _ticker(progress, done - course.begin, total)):
            if i < seen.size:
                yield name, int(seen[i]), stock
            else:
                parents[heirs[i - seen.size]] = copy.copy(stock)
        done += course.end - course.begin
