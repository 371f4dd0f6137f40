"""Classes of loci, which feel the same forces and so share their transition matrices.

Where there are many different effects, the classes are Chebyshev points of the effect instead.
Every locus is then run in every class, and its results are interpolated to its own effect.
"""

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

CHEBYSHEV_POINTS = (7, 13, 25)


class LocusClasses(NamedTuple):
    """Which loci are run in each class.

    Attributes:
        columns: The loci's columns of the samples. Each class's last is the empty column.
        weights: The share of a column's result that comes from this class.
        last_coefficient: The weights that give the last Chebyshev coefficient, which measures the
            error of interpolation. They are 0 where nothing is interpolated.
    """

    columns: Int[np.ndarray, "classes sites"]
    weights: Float[np.ndarray, "classes sites"]
    last_coefficient: Float[np.ndarray, " classes"]

    def by_column(self, xp: Any, values: Any, count: int) -> Any:
        """A value for each of `count` columns, from one for each class and site."""
        if xp is np:
            return np.bincount(self.columns.ravel(), (values * self.weights).ravel(), count)
        return xp.zeros(count).at[self.columns].add(values * self.weights)


def class_of_columns(loci: Loci, columns: int) -> Int[np.ndarray, " columns"] | None:
    """Each column's class in `loci`, or None if their numbers differ. One locus serves for all."""
    counts = as_parameter_index(loci.counts)
    if (counts.index >= 0).any() or (counts.fixed % 1).any():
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


def _per_locus(model: Model) -> list[Any]:
    """The properties in which a model's loci may differ, with their effects first."""
    parts = [model.loci.effects, model.loci.overdominance_effects]
    parts += [model.start.p] if isinstance(model.start, Frequency) else []
    return parts + [one.frequency for one in _migrations(model) if one.frequency is not None]


def _with_classes(model: Model, parts: list[Any]) -> Model:
    """The model with one locus of each class, whose properties are in the order of `_per_locus`."""
    effects, weights, *rest = parts
    own = {"effects": effects, "overdominance_effects": weights}
    loci, start = replace_fields(model.loci, **own, counts=np.ones(len(weights.index))), model.start

    def with_source(forces: Forces) -> Forces:
        if forces.migration is None or forces.migration.frequency is None:
            return forces
        migration = replace_fields(forces.migration, frequency=rest.pop(0))
        return replace_fields(forces, migration=migration)

    start = replace_fields(start, p=rest.pop(0)) if isinstance(start, Frequency) else start
    forces = with_source(model.forces)
    if isinstance(start, Equilibrium):
        start = replace_fields(start, forces=with_source(start.forces))
    return with_fields(model, loci=loci, start=start, forces=forces)


def group_loci(template: Model, columns: int, chebyshev_points: int) -> tuple[Model, LocusClasses]:
    """Group the columns into classes, with `chebyshev_points` of them if effects are interpolated.

    Returns:
        The template with one locus of each class, and the classes.
    """
    loci, given = template.loci, class_of_columns(template.loci, columns)
    count = as_parameter_index(loci.counts).index.size
    parts = jax.tree.map(
        lambda x: np.broadcast_to(x, (count, *x.shape[1:]))[given],
        [*map(as_parameter_index, _per_locus(template))],
    )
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
    return _with_classes(template, parts), classes
