"""The size of a change that matters, for each number of a model."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._methods.survey import heights_of, sample
from ..._model.forces import Forces
from ..._model.genetics.matrices import COVARIANCE, is_table
from ..._model.genetics.traits import keyed
from ..._model.model import Model, explicit
from ..._model.schedules import Tracking
from ..._model.selection import IndividualSelection, Wandering
from ..._model.unknowns.parameters import Leaf
from ..specification import Specification


class Extent(NamedTuple):
    """All that the parameters take from the data, which sets their typical sizes."""

    horizon: float
    spreads: tuple[tuple[str, float], ...]  # The range of each observed quantity, by its key.

    @classmethod
    def of(cls, spec: Specification) -> "Extent":
        series, spreads = spec.observations.values(), {}
        for key in dict.fromkeys(key for one in series for key in one.quantities):
            values = np.concatenate([one.quantities.get(key, []) for one in series], axis=None)
            values = values[~np.isnan(values)]
            spreads[key] = float(np.ptp(values)) if values.size else 0.0
        horizon = max(max(one.times.max() for one in series), 1e-9)
        return cls(float(horizon), tuple(spreads.items()))

    def of_traits(self, traits: tuple[str, ...], quantity: str = "trait_mean") -> list[float]:
        """The range of a quantity for each trait, which is 0 if it was not observed."""
        spreads = dict(self.spreads)
        return [spreads.get(keyed(quantity, x), spreads.get(quantity, 0.0)) for x in traits]

    def rounded(self) -> "Extent":
        """The same for most series of one kind."""
        spreads = ((key, x and 2.0 ** math.frexp(x)[1]) for key, x in self.spreads)
        return self._replace(spreads=tuple(spreads))


def pace_of(forces: Forces, horizon: float) -> float:
    """The rate that a force on a locus needs, to show within the data and against drift."""
    return max(0.5 / np.min(sample(forces, horizon)[1]["population_size"]), 1 / horizon)


def _of_a_trait(
    model: Model, i: int, pace: float, horizon: float, spread: float
) -> dict[str, float]:
    effects, counts = abs(np.asarray(model.loci.by_trait[:, i])), model.loci.counts
    effect, additive = effects.max() or 1.0, float(effects**2 @ counts) / 2
    trait, gradient = spread + float(effects @ counts), pace / effect
    if model.is_infinitesimal:  # Nothing is exhausted, so only the data limit the gradient.
        effect = effect if additive > 1e-30 else spread or 1.0
        gradient = max(pace / effect, spread / (effect**2 * horizon))
    environmental = model.environmental_variance
    phenotypic = (
        additive + float(0 if environmental is None else model.square(environmental)[i, i]) or 1.0
    )
    units = {
        "selection": gradient,
        "optimum": trait,
        "initial_trait_mean": trait,
        "stabilizing": pace / effect**2,
        "loci.effects": effect,
        "mean": phenotypic**0.5,
        "width": phenotypic**0.5,
        "variance": trait**2 / horizon,
        "mutational": additive * pace + spread**2 / horizon,
    }
    variances = ("variance_change", "additive", "environmental", "environmental_variance")
    units |= dict.fromkeys((*variances, "phenotypic"), phenotypic)
    return units | dict.fromkeys(
        ("overdominance", "mutation", "back_mutation", *model.selected), pace
    )


class Units:
    """For one line, from its own model and its whole lineage, both with numbers throughout."""

    def __init__(self, own: Model, lineage: Model, extent: Extent) -> None:
        model, horizon = explicit(lineage), extent.horizon
        pace, traits = pace_of(model.forces, horizon), model.trait_names
        self._own, self._horizon = own, horizon
        self._units = {
            trait: _of_a_trait(model, i, pace, horizon, spread)
            for i, (trait, spread) in enumerate(zip(traits, extent.of_traits(traits), strict=True))
        }

    def __call__(self, slot: Leaf) -> Any:
        """For a slot's numbers. A table has one for each column, or for each entry."""
        name = slot.kind.removeprefix("start.")
        if not is_table(slot.value):
            return self._unit(name, slot.trait or next(iter(self._units)))
        each = np.array([self._unit(name, trait) for trait in self._units])
        return np.outer(each, each) ** 0.5 if slot.domain is COVARIANCE else each

    def _unit(self, slot: str, trait: str) -> float:
        """A part of a force takes after the force."""
        (owner, _, last), units = slot.rpartition("."), self._units[trait]
        if slot in units or not owner:
            return units.get(slot, 1.0)
        holder: Any = self._own.forces
        for name in owner.split("."):
            holder = self._part(holder, name)
            holder = holder.get(trait) if isinstance(holder, dict) else holder
        if isinstance(holder, Tracking) and last in ("slope", "intercept"):
            heights = heights_of("", holder.covariate, np.linspace(0, self._horizon, 257))
            span = float(np.ptp(heights) or np.max(abs(heights)) or 1.0)
            per_unit = self._unit(owner, trait) / span
            return per_unit * (1.0 if last == "slope" else span + np.max(abs(heights)))
        if not isinstance(holder, IndividualSelection | Wandering):
            return 1.0
        return units.get("optimum" if last == "initial" else last, 1.0)

    def _part(self, holder: object, name: str) -> object:
        selected = self._own.forces.selected if holder is self._own.forces else {}
        return selected[name].strength if name in selected else getattr(holder, name, None)
