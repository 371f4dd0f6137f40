"""The size of a change that matters, for each number of a model."""

import functools
from typing import NamedTuple

import numpy as np

from ..._methods.survey import heights_of, sample
from ..._model.model import Model, explicit
from ..._model.schedules import Tracking
from ..._model.selection import IndividualSelection, Wandering
from ..specification import Specification


class Extent(NamedTuple):
    """All that the parameters take from the data, which sets their typical sizes."""

    horizon: float
    largest: float

    @classmethod
    def of(cls, spec: Specification) -> "Extent":
        series = spec.observations.values()
        observed = np.concatenate([x.ravel() for one in series for x in one.quantities.values()])
        horizon = max(max(one.times.max() for one in series), 1e-9)
        return cls(float(horizon), float(np.nanmax(abs(observed))))


class Units:
    """For one line, from its own model and its whole lineage, both at their first guesses."""

    def __init__(self, own: Model, lineage: Model, extent: Extent) -> None:
        model, (horizon, largest) = explicit(lineage), extent
        drift = 0.5 / np.min(sample(model.forces, horizon)[1]["population_size"])
        pace, effects = max(drift, 1 / horizon), abs(np.asarray(model.loci.effects))
        effect, additive = effects.max() or 1.0, float(effects**2 @ model.loci.counts) / 2
        trait, gradient = largest + float(effects @ model.loci.counts), pace / effect
        if model.is_infinitesimal:  # Nothing is exhausted, so only the data limit the gradient.
            effect = effect if additive > 1e-30 else largest or 1.0
            gradient = max(pace / effect, largest / (effect**2 * horizon))
        phenotypic = additive + float(model.environmental_variance or 0) or 1.0
        self._own, self._horizon = own, horizon
        self._units = {
            "selection": gradient,
            "optimum": trait,
            "initial_trait_mean": trait,
            "stabilizing": pace / effect**2,
            "loci.effects": effect,
            "mean": phenotypic**0.5,
            "width": phenotypic**0.5,
            "variance": trait**2 / horizon,
            "mutational": additive * pace + largest**2 / horizon,
        }
        variances = ("variance_change", "additive", "environmental", "environmental_variance")
        rates = ("overdominance", "mutation", "back_mutation", *model.selected)
        self._units |= dict.fromkeys(variances, phenotypic) | dict.fromkeys(rates, pace)

    def __call__(self, slot: str) -> float:
        """For the number of this name. A part of a force takes after the force."""
        slot = slot.removeprefix("start.")
        owner, _, last = slot.rpartition(".")
        if slot in self._units or not owner:
            return self._units.get(slot, 1.0)
        holder = functools.reduce(self._part, owner.split("."), self._own.forces)
        if isinstance(holder, Tracking) and last in ("slope", "intercept"):
            heights = heights_of("", holder.covariate, np.linspace(0, self._horizon, 257))
            span = float(np.ptp(heights) or np.max(abs(heights)) or 1.0)
            return self(owner) / span * (1.0 if last == "slope" else span + np.max(abs(heights)))
        if not isinstance(holder, IndividualSelection | Wandering):
            return 1.0
        return self._units.get("optimum" if last == "initial" else last, 1.0)

    def _part(self, holder: object, name: str) -> object:
        selected = self._own.forces.selected if holder is self._own.forces else {}
        return selected[name].strength if name in selected else getattr(holder, name, None)
