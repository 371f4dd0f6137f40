"""Classes of loci, which feel the same forces and so share their transition matrices.

Where there are many different effects, the classes are Chebyshev points of the effect instead.
Every locus is then run in every class, and its results are interpolated to its own effect.
With a sampled source, all the classes are repeated for each of several frequencies of the source.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import chebyshev

from ..._model.forces import Forces
from ..._model.genetics.loci import Loci
from ..._model.migration import Migration
from ..._model.model import Model, with_fields
from ..._model.numbers import replace_fields
from ..._model.starts import Equilibrium, Frequency
from ..._model.unknowns.padded import as_parameter_index
from ..._model.unknowns.template import ParameterIndex
from .transition import AnyArray

CHEBYSHEV_POINTS = (7, 13, 25)


class LocusClasses(NamedTuple):
    """Which loci are run in each class.

    Attributes:
        columns: The loci's columns of the samples. Each class's last is the empty column.
        weights: The share of a column's result that comes from this class.
        last_coefficient: The weights that give the last Chebyshev coefficient, which measures the
            error of interpolation. They are 0 where nothing is interpolated.
        sources: The number of times that the classes are repeated.
    """

    columns: Int[np.ndarray, "classes sites"]
    weights: Float[np.ndarray, "classes sites"]
    last_coefficient: Float[np.ndarray, " classes"]
    sources: int = 1

    def by_source(self, xp: Any, values: Any, count: int) -> Float[AnyArray, "sources count"]:
        """A value for each source and each of `count` columns, from one for each class and site."""
        repeat = np.arange(len(self.columns)) * self.sources // len(self.columns)
        places, size = self.columns + count * repeat[:, None], self.sources * count
        if xp is np:
            found = np.bincount(places.ravel(), (values * self.weights).ravel(), size)
        else:
            found = xp.zeros(size).at[places].add(values * self.weights)
        return found.reshape(self.sources, count)

    def nearest(self, count: int) -> tuple[Int[np.ndarray, " count"], ...]:
        """For each of `count` columns, the class and the site that have the most weight in it."""
        order = np.lexsort((self.weights.ravel(), self.columns.ravel()))
        last = np.searchsorted(self.columns.ravel()[order], np.arange(count), "right") - 1
        return np.unravel_index(order[last], self.columns.shape)


def class_of_columns(loci: Loci, columns: int) -> Int[np.ndarray, " columns"] | None:
    """Each column's class in `loci`, or None if their numbers differ. One locus serves for all."""
    counts = as_parameter_index(loci.counts)
    if loci.distribution or (counts.index >= 0).any() or (counts.fixed % 1).any():
        return None
    if counts.fixed.sum() == 1:
        return np.zeros(columns, int)
    if counts.fixed.sum() != columns:
        return None
    return np.repeat(np.arange(counts.fixed.size), counts.fixed.astype(int))


def _interpolating_classes(
    effects: Float[np.ndarray, " columns"], count: int
) -> tuple[Float[np.ndarray, " classes"], LocusClasses]:
    """`count` Chebyshev points that span these effects, and classes that each run every column."""
    points, span = chebyshev.chebpts2(count), (effects.min(), effects.max())
    coefficients = np.linalg.inv(chebyshev.chebvander(points, count - 1))
    weights = chebyshev.chebvander(np.interp(effects, span, (-1, 1)), count - 1) @ coefficients
    columns = np.tile(np.arange(effects.size + 1), (count, 1))
    classes = LocusClasses(columns, np.pad(weights.T, ((0, 0), (0, 1))), coefficients[-1])
    return np.interp(points, (-1, 1), span), classes


def _distinct_classes(labels: Int[np.ndarray, " columns"]) -> LocusClasses:
    """Classes that each run the columns with one label."""
    sizes, empty = np.bincount(labels), labels.size
    columns = np.full((sizes.size, sizes.max() + 1), empty)
    columns[np.arange(sizes.max() + 1) < sizes[:, None]] = np.argsort(labels, kind="stable")
    return LocusClasses(columns, 1.0 * (columns < empty), np.zeros(sizes.size))


def _migrations(model: Model) -> list[Migration]:
    """The model's migration, and that of the equilibrium from which it starts."""
    stages = [model.forces, *([model.start.forces] if isinstance(model.start, Equilibrium) else [])]
    return [one.migration for one in stages if one.migration is not None]


def _with_frequencies(model: Model, change: Callable[[Any], Any]) -> Model:
    """The model with another frequency of the source in each of its `_migrations`, in order."""

    def changed(forces: Forces) -> Forces:
        if (old := forces.migration) is None:
            return forces
        new = replace_fields(old, frequency=change(old.frequency))
        return replace_fields(forces, migration=new)

    forces, start = changed(model.forces), model.start
    if isinstance(start, Equilibrium):
        start = replace_fields(start, forces=changed(start.forces))
    return with_fields(model, forces=forces, start=start)


def lacks_source(model: Model) -> bool:
    """Whether it has migrants whose frequency must come from the observations."""
    return any(one.frequency is None for one in _migrations(model))


def has_source(model: Model) -> bool:
    """Whether it gives the frequency of any migrants itself."""
    return any(one.frequency is not None for one in _migrations(model))


def with_source(model: Model, frequency: Any) -> Model:
    """The model with this frequency for any migrants that lack one."""
    return _with_frequencies(model, lambda own: np.asarray(frequency) if own is None else own)


def _properties(model: Model, classes: Int[np.ndarray, " loci"]) -> list[ParameterIndex]:
    """All in which the loci of these classes may differ, with their effects first."""
    parts = [model.loci.effects, model.loci.overdominance_effects]
    parts += [model.start.p] if isinstance(model.start, Frequency) else []
    parts += [one.frequency for one in _migrations(model) if one.frequency is not None]
    count = as_parameter_index(model.loci.counts).index.size
    return jax.tree.map(
        lambda x: np.broadcast_to(x, (count, *x.shape[1:]))[classes],
        [*map(as_parameter_index, parts)],
    )


def _with_properties(model: Model, parts: list[ParameterIndex]) -> Model:
    """The model with one locus for each entry of these `_properties`."""
    effects, weights, *rest = parts
    own = {"effects": effects, "overdominance_effects": weights}
    loci, start = replace_fields(model.loci, **own, counts=np.ones(len(weights.index))), model.start
    start = replace_fields(start, p=rest.pop(0)) if isinstance(start, Frequency) else start
    model = with_fields(model, loci=loci, start=start)
    return _with_frequencies(model, lambda own: None if own is None else rest.pop(0))


def with_own_sources(template: Model, frequencies: Float[np.ndarray, " columns"]) -> Model:
    """The template with a locus for each column, whose source has its own frequency."""
    given = class_of_columns(template.loci, frequencies.size)
    assert given is not None
    return with_source(_with_properties(template, _properties(template, given)), frequencies)


def repeat_for_sources(
    grouped: Model, classes: LocusClasses, frequencies: Float[np.ndarray, " sources"]
) -> tuple[Model, LocusClasses]:
    """The results of `group_loci`, repeated for each of these frequencies of the source."""
    source, own = np.divmod(
        np.arange(frequencies.size * len(classes.columns)), len(classes.columns)
    )
    grouped = with_source(_with_properties(grouped, _properties(grouped, own)), frequencies[source])
    return grouped, LocusClasses(*(x[own] for x in classes[:3]), frequencies.size)  # pyright: ignore


def group_loci(template: Model, columns: int, chebyshev_points: int) -> tuple[Model, LocusClasses]:
    """Group the columns into classes, with `chebyshev_points` of them if effects are interpolated.

    Returns:
        The template with one locus of each class, and the classes.
    """
    given = class_of_columns(template.loci, columns)
    assert given is not None
    parts = _properties(template, given)
    properties = np.column_stack(jax.tree.leaves(parts))
    _, firsts, labels = np.unique(properties, axis=0, return_index=True, return_inverse=True)
    effects = parts[0]
    only_effects_differ = len(np.unique(properties[:, 1:], axis=0)) == 1
    are_known_numbers = effects.index.ndim == 1 and (effects.index < 0).all()
    if firsts.size > chebyshev_points and only_effects_differ and are_known_numbers:
        points, classes = _interpolating_classes(effects.fixed, chebyshev_points)
        parts = jax.tree.map(lambda x: np.repeat(x[:1], chebyshev_points), parts)
        parts[0] = as_parameter_index(points)
    else:
        classes = _distinct_classes(labels.ravel())
        parts = jax.tree.map(lambda x: x[firsts], parts)
    return _with_properties(template, parts), classes
