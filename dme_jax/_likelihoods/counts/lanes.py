"""Loci that feel the same forces share a lane, and with it the work of drifting.

Many different effects share a ladder of Chebyshev points instead. Every locus then runs in every
lane, and its results are interpolated to its own effect.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import chebyshev

from ..._model.genetics.loci import Loci
from ..._model.model import Model, replaced
from ..._model.numbers import unchecked
from ..._model.starts import Frequency
from ..._model.unknowns.padded import as_parameter_index

RUNGS = (7, 13, 25)


class Lanes(NamedTuple):
    """Each lane's columns of the samples, which end with the empty one, and their weights."""

    columns: Int[np.ndarray, "lanes sites"]
    weights: Float[np.ndarray, "lanes sites"]
    tail: Float[np.ndarray, " lanes"]  # What gives the last coefficient of the interpolation.

    def gathered(self, xp: Any, values: Any, count: int) -> Any:
        """For each of `count` columns, from a value for each of the lanes' sites."""
        if xp is np:
            return np.bincount(self.columns.ravel(), (values * self.weights).ravel(), count)
        return xp.zeros(count).at[self.columns].add(values * self.weights)


def classes_of(loci: Loci, columns: int) -> Int[np.ndarray, " columns"] | None:
    """The class of each column, or None if the loci are not as many. One locus serves for all."""
    counts = as_parameter_index(loci.counts)
    if (counts.index >= 0).any() or (counts.fixed % 1).any():
        return None
    if counts.fixed.sum() == 1:
        return np.zeros(columns, int)
    if counts.fixed.sum() != columns:
        return None
    return np.repeat(np.arange(counts.fixed.size), counts.fixed.astype(int))


def in_lanes(template: Model, columns: int, rungs: int) -> tuple[Model, Lanes]:
    """The template with a class of loci for each lane."""
    loci, start, classes = template.loci, template.start, classes_of(template.loci, columns)
    parts = [loci.effects, loci.overdominance_effects]
    parts += [start.p] if isinstance(start, Frequency) else []
    count = as_parameter_index(loci.counts).index.size
    parts = jax.tree.map(
        lambda x: np.broadcast_to(x, (count, *x.shape[1:]))[classes],
        [*map(as_parameter_index, parts)],
    )
    traits = np.column_stack(jax.tree.leaves(parts))
    _, firsts, lane = np.unique(traits, axis=0, return_index=True, return_inverse=True)
    effects, alike = parts[0], len(np.unique(traits[:, 1:], axis=0)) == 1
    if firsts.size > rungs and alike and effects.index.ndim == 1 and (effects.index < 0).all():
        points, span = chebyshev.chebpts2(rungs), (effects.fixed.min(), effects.fixed.max())
        coefficients = np.linalg.inv(chebyshev.chebvander(points, rungs - 1))
        weights = chebyshev.chebvander(np.interp(effects.fixed, span, (-1, 1)), rungs - 1)
        weights = np.pad((weights @ coefficients).T, ((0, 0), (0, 1)))
        lanes = Lanes(np.tile(np.arange(columns + 1), (rungs, 1)), weights, coefficients[-1])
        parts = jax.tree.map(lambda x: np.repeat(x[:1], rungs), parts)
        parts[0] = as_parameter_index(np.interp(points, (-1, 1), span))
    else:
        sizes, order = np.bincount(lane.ravel()), np.argsort(lane.ravel(), kind="stable")
        table = np.full((sizes.size, sizes.max() + 1), columns)
        table[np.arange(sizes.max() + 1) < sizes[:, None]] = order
        lanes = Lanes(table, 1.0 * (table < columns), np.zeros(sizes.size))
        parts = jax.tree.map(lambda x: x[firsts], parts)
    own = {"effects": parts[0], "overdominance_effects": parts[1]}
    loci = unchecked(Loci, **vars(loci) | own | {"counts": np.ones(len(lanes.tail))})
    start = unchecked(Frequency, p=parts[2]) if isinstance(start, Frequency) else start
    return replaced(template, loci=loci, start=start), lanes
