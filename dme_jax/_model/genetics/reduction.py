"""Replacing a model's long list of loci by a few classes, once."""

import functools
import operator
from collections.abc import Mapping

import equinox as eqx
import numpy as np

from ..forces import PAIRED, Forces
from ..model import Model, with_fields
from ..numbers import is_traced, is_zero, replace_fields
from ..starts import Branch, Equilibrium, Frequency, InfiniteSites
from ..unknowns.free import Value, guess
from .classes import CLASSES, reduce_rows
from .loci import Loci
from .traits import split_key, trait_key

_TOLERATED = 0.05


class _Identity:
    """Arrays that are equal as a cache key only if they are the same objects."""

    def __init__(self, *arrays: Value) -> None:
        self.arrays = arrays

    def __hash__(self) -> int:
        return hash(tuple(map(id, self.arrays)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and all(map(operator.is_, self.arrays, other.arrays))


def _reduce(key: _Identity, directions: tuple) -> tuple[Loci, Frequency, Value, float]:
    """The classes, their starting frequencies, those of any source, and the error."""
    effects, weights, p, counts, *source = (np.asarray(0.5 if x is None else x) for x in key.arrays)
    rows = np.column_stack([effects, weights, np.broadcast_to(p, weights.shape), *source])
    rows, counts, error = reduce_rows(rows, counts, np.transpose(directions))
    traits = len(directions[0])
    weights, p, *source = rows[:, traits:].T
    effects = rows[:, :traits].reshape(-1, *effects.shape[1:])
    return Loci(effects, counts, weights), Frequency(p), source and source[0], error


def sources_by_class(model: Model) -> list[Value]:
    """The model's sources of migrants that have a frequency for each class of loci."""
    return [x for x in model.source_frequencies if guess(x).size > 1]


def can_reduce_apart(lines: Mapping[str, Model]) -> bool:
    """Whether founders' loci may be merged without their branches, which may list each one."""
    return not any(isinstance(x.start, Branch) and sources_by_class(x) for x in lines.values())


def _with_source(forces: Forces, old: Value, new: Value) -> Forces:
    own: Value = forces.migration and forces.migration.frequency
    if forces.migration is None or not np.array_equal(own, old):
        return forces
    return replace_fields(forces, migration=replace_fields(forces.migration, frequency=new))


def _directions(model: Model) -> np.ndarray:
    """Rows that span the selected combinations of traits. A constant gradient needs only one."""
    every, forces = np.eye(len(model.trait_names)), model.forces
    if len(every) == 1 or isinstance(model.start, Equilibrium) or is_traced(forces):
        return every
    named = forces.named
    if is_zero(named["stabilizing"]) and not any(split_key(x)[0] == PAIRED for x in named):
        acted_on = {split_key(key)[1] for key in named}
        every = (
            every[[trait in acted_on for trait in model.trait_names]] if acted_on - {""} else every
        )
    gradient = [named.get(trait_key("selection", trait), 0.0) for trait in model.trait_names]
    if forces.feeds_back or any(map(callable, gradient)) or not np.any(gradient):
        return every
    return np.array([gradient], dtype=float)


# Lines share their loci. Reducing 20,000 takes 0.12 s for each line, and a first `predict` 1 s.
_cached_reduce = functools.lru_cache(maxsize=4)(_reduce)


def reduce_loci(model: Model, *, for_its_forces: bool = False) -> tuple[Model, float]:
    """The model with its loci in few classes, and the relative error to expect from that.

    Loci that are traced, `Free` or from a distribution are left as they are. Classes that are made
    `for_its_forces`, which must be known, are more accurate under those, and valid under no others.
    """
    loci, start = model.loci, model.start
    if isinstance(start, InfiniteSites):  # Its effects may span many orders of magnitude.
        return model, 0.0
    if loci.distribution or getattr(loci.effects, "shape", (0,))[0] <= 3 * CLASSES // 2:
        return model, 0.0
    p = start.p if isinstance(start, Frequency) else None
    p = None if p is None or guess(p).size == 1 else p
    sources = sources_by_class(model)
    key = _Identity(loci.effects, loci.overdominance_effects, p, loci.counts, *sources[:1])
    arrays = [x for x in key.arrays if x is not None] + sources[1:]
    if is_traced(arrays) or not all(map(eqx.is_array, arrays)):
        return model, 0.0
    if sources[1:] and not np.array_equal(*sources):
        return model, 0.0
    frozen = all(not isinstance(x, np.ndarray) or not x.flags.writeable for x in arrays)
    directions = _directions(model) if for_its_forces else np.eye(loci.by_trait.shape[1])
    reduce = _cached_reduce if frozen else _reduce
    classes, frequencies, source, error = reduce(key, tuple(map(tuple, directions.tolist())))
    start = start if p is None else frequencies
    if sources:
        model = with_fields(model, forces=_with_source(model.forces, sources[0], source))
        if isinstance(start, Equilibrium):
            start = replace_fields(start, forces=_with_source(start.forces, sources[0], source))
    return with_fields(model, loci=classes.carried_by(model.population), start=start), error


def reduction_warnings(error: float, loci: Loci | None = None) -> list[str]:
    """A warning, if the classes stand poorly for the loci."""
    if error <= _TOLERATED:
        return []
    if loci and loci.distribution:
        return [
            f"The classes that stand for the distribution of effects are off by up to {error:.0%} "
            "in the trait's variance, its response or the heterozygosity. Give "
            "Loci.from_distribution more `classes`. If that does not help, effects rarer than 1 in "
            "10⁷ carry the variance: lighten the tail."
        ]
    return [
        f"The loci were reduced to a few hundred classes, which are off by up to {error:.0%} once "
        "selection has fixed many of them. Leave out traits that are not needed, or use simulate()."
    ]
