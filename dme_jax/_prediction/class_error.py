"""How well a distribution's classes stand for it, under a model's own selection."""

import numpy as np

from .._methods.survey import sample
from .._model.forces import Forces
from .._model.genetics.classes import Column, trial_error
from .._model.genetics.traits import split_key
from .._model.model import Model
from .._model.numbers import Numbers, is_traced
from .._model.starts import Equilibrium, InfiniteSites

_LEAST_LEFT = 0.1  # An error in the polymorphism that is left counts against at least this share.


def _strength(forces: Forces, horizon: float, longest: float) -> float:
    """The greatest gradient, times the 2N generations or fewer for which it acts."""
    values = sample(forces, horizon)[1]
    gradient = max(np.max(np.abs(x)) for k, x in values.items() if split_key(k)[0] == "selection")
    return gradient * min(2 * np.max(values["population_size"]), longest)


def _polymorphism(effects: Column, counts: Column, strength: float) -> float:
    """Roughly the share of it that selection leaves. Weak effects hold most of that."""
    return float(np.average(1 / np.hypot(1, strength * effects), weights=counts))


def distribution_error(model: Model, times: Numbers) -> float:
    """The relative error to expect from the classes of a known distribution, or else 0.

    It is the largest of those in the variance, in trial responses, and in the polymorphism.
    `InfiniteSites` keeps the distribution's whole rule.
    """
    loci, start = model.loci, model.start
    if loci.distribution is None or isinstance(start, InfiniteSites) or is_traced((model, times)):
        return 0.0
    effects, weights = map(np.asarray, loci.distribution.points())
    if not (square := weights @ effects**2):
        return 0.0
    listed, horizon = loci.in_classes(), float(times.max())
    both = (listed.effects, listed.counts), (effects, weights)
    strengths = [_strength(model.forces, horizon, horizon)]
    strengths += [_strength(start.forces, 0.0, np.inf)] if isinstance(start, Equilibrium) else []
    left, exact = (_polymorphism(*one, max(strengths)) for one in both)
    rows = ((np.column_stack([x, np.ones(x.size), np.full(x.size, 0.5)]), w) for x, w in both)
    return max(
        trial_error(next(rows), next(rows), np.full((1, 1), square**-0.5)),
        float(abs(1 - np.average(listed.effects**2, weights=listed.counts) / square)),
        abs(left - exact) / max(exact, _LEAST_LEFT),
    )
