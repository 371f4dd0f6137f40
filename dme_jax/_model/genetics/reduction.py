"""Replacing a model's long list of loci by a few classes, once."""

import functools
import operator

import equinox as eqx
import numpy as np

from ..model import Model
from ..numbers import is_traced
from ..starts import Frequency
from ..unknowns.free import Value, guess
from .classes import CLASSES, reduce_rows
from .loci import Loci


class _Identity:
    """Arrays that are equal as a cache key only if they are the same objects."""

    def __init__(self, *arrays: Value) -> None:
        self.arrays = arrays

    def __hash__(self) -> int:
        return hash(tuple(map(id, self.arrays)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and all(map(operator.is_, self.arrays, other.arrays))


def _reduce(key: _Identity) -> tuple[Loci, Frequency, float]:
    effects, weights, p, counts = (np.asarray(0.5 if x is None else x) for x in key.arrays)
    rows, counts, error = reduce_rows(np.stack(np.broadcast_arrays(effects, weights, p), 1), counts)
    return Loci(rows[:, 0], counts, rows[:, 1]), Frequency(rows[:, 2]), error


_remembered = functools.lru_cache(maxsize=4)(_reduce)


def reduce_loci(model: Model) -> tuple[Model, float]:
    """The model with its loci in few classes, and the relative error to expect from that.

    Loci that are traced or `Free` are left as they are.
    """
    loci, start = model.loci, model.start
    if getattr(loci.effects, "size", 0) <= 3 * CLASSES // 2:
        return model, 0.0
    p = start.p if isinstance(start, Frequency) else None
    p = None if p is None or guess(p).size == 1 else p
    key = _Identity(loci.effects, loci.overdominance_effects, p, loci.counts)
    arrays = [x for x in key.arrays if x is not None]
    if is_traced(arrays) or not all(map(eqx.is_array, arrays)):
        return model, 0.0
    frozen = all(not isinstance(x, np.ndarray) or not x.flags.writeable for x in arrays)
    classes, frequencies, error = (_remembered if frozen else _reduce)(key)
    start = start if p is None else frequencies
    return eqx.tree_at(lambda m: (m.loci, m.start), model, (classes, start)), error
