"""The typical size of each number of a model, which scales the optimiser's steps."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._methods.survey import evaluate_force, sample
from ..._model.forces import Forces
from ..._model.genetics.matrices import is_table
from ..._model.genetics.traits import trait_key
from ..._model.model import Model, explicit
from ..._model.population import Population
from ..._model.quantities import PHENOTYPIC_VARIANCE, quantity_of
from ..._model.unknowns.parameters import Leaf, owner_of
from ..._model.unknowns.roles import Unit
from ..specification import Specification


class Extent(NamedTuple):
    """The span of the data, which is all that the parameters' units take from them."""

    horizon: float  # The last observed generation.
    ranges: tuple[tuple[str, float], ...]  # By key, on the scale on which each is fitted.

    @classmethod
    def of(cls, spec: Specification) -> "Extent":
        series, ranges = spec.observations.values(), {}
        for key in dict.fromkeys(key for one in series for key in one.quantities):
            values = np.concatenate([one.quantities.get(key, []) for one in series], axis=None)
            values = values[~np.isnan(values)]
            values = np.log(values) if quantity_of(key) is PHENOTYPIC_VARIANCE else values
            ranges[key] = float(np.ptp(values)) if values.size else 0.0
        horizon = max(max(times.max() for times in spec.times.values()), 1e-9)
        return cls(float(horizon), tuple(ranges.items()))

    def of_traits(self, traits: tuple[str, ...], quantity: str = "trait_mean") -> list[float]:
        """The range of a quantity for each trait, which is 0 if it was not observed."""
        ranges = dict(self.ranges)
        return [ranges.get(trait_key(quantity, x), ranges.get(quantity, 0.0)) for x in traits]

    def round_up(self) -> "Extent":
        """The ranges rounded up to powers of two, so that most series of a scan share them."""
        ranges = ((key, x and 2.0 ** math.frexp(x)[1]) for key, x in self.ranges)
        return self._replace(ranges=tuple(ranges))


def detectable_rate(forces: Forces, population: Population, horizon: float) -> float:
    """The least force on a locus that shows against drift, and within the data: 1/2N or 1/T."""
    least_size = np.min(sample(forces, horizon)[1]["population_size"])
    return max(population.drift(least_size), 1 / horizon)


def neutral_scales(model: Model, horizon: float) -> tuple[float, float]:
    """The rate of drift at the start, 1/2N₀, and the greatest selection before or after it."""
    before = getattr(model.start, "forces", model.forces)
    first, later = (sample(forces, horizon)[1] for forces in (before, model.forces))
    selection = max(np.max(abs(one.get("selection", np.zeros(())))) for one in (first, later))
    return float(model.population.drift(np.ravel(first["population_size"])[0])), float(selection)


def _sizes_for_spectra(model: Model, horizon: float) -> dict[Unit, float]:
    """A spectrum shows any force as strong as drift, however short the span of the data."""
    (drift, selection), loci = neutral_scales(model, horizon), model.loci
    effect, eta = (
        float(np.average(abs(np.ravel(x)), weights=loci.counts))
        for x in (loci.by_trait[:, 0], loci.overdominance_effects)
    )
    return {
        Unit.RATE: max(drift, selection * effect) / (eta or 1.0),
        Unit.GRADIENT: max(selection, drift / (effect or 1.0)),
        Unit.EFFECT: drift / (selection or 1.0),
    }


def _sizes(
    model: Model, trait: int, rate: float, horizon: float, observed_range: float
) -> dict[Unit, float]:
    """The size of each unit, for the trait with this index."""
    effects, counts = abs(np.asarray(model.loci.by_trait[:, trait])), model.loci.counts
    effect, additive = effects.max() or 1.0, float(effects**2 @ counts) / 2
    trait_range, gradient = observed_range + float(effects @ counts), rate / effect
    if model.is_infinitesimal:  # No variance is used up, so only the data limit the gradient.
        effect = effect if additive > 1e-30 else observed_range or 1.0
        gradient = max(rate / effect, observed_range / (effect**2 * horizon))
    given = model.environmental_variance
    environmental = 0.0 if given is None else float(model.square(given)[trait, trait])
    phenotypic = additive + environmental or 1.0
    return {
        Unit.ONE: 1.0,
        Unit.RATE: rate,
        Unit.GRADIENT: gradient,
        Unit.CURVATURE: rate / effect**2,
        Unit.EFFECT: effect,
        Unit.TRAIT_RANGE: trait_range,
        Unit.PHENOTYPIC_DEVIATION: phenotypic**0.5,
        Unit.PHENOTYPIC_VARIANCE: phenotypic,
        Unit.STEP_VARIANCE: trait_range**2 / horizon,
        Unit.MUTATIONAL_VARIANCE: additive * rate + observed_range**2 / horizon,
    }


class Units:
    """The typical sizes of one line's numbers.

    Args:
        own: The line's own model, with numbers throughout.
        lineage: Its whole lineage, likewise.
        extent: The span of the data.
        has_spectra: Whether the line's data are spectra.
    """

    def __init__(self, own: Model, lineage: Model, extent: Extent, has_spectra: bool) -> None:
        model, horizon = explicit(lineage), extent.horizon
        rate, traits = detectable_rate(model.forces, model.population, horizon), model.trait_names
        self._own, self._horizon = own, horizon
        self._sizes = {
            trait: _sizes(model, i, rate, horizon, size)
            | (_sizes_for_spectra(model, horizon) if has_spectra else {})
            for i, (trait, size) in enumerate(zip(traits, extent.of_traits(traits), strict=True))
        }

    def __call__(self, leaf: Leaf) -> float | Float[np.ndarray, "*rows traits"]:
        """A leaf's size. A table of effects has one for each column, a matrix for each entry."""
        if not is_table(leaf.value):
            return self._size(leaf, leaf.path.trait or next(iter(self._sizes)))
        each = np.array([self._size(leaf, trait) for trait in self._sizes])
        return np.outer(each, each) ** 0.5 if leaf.is_matrix else each

    def _size(self, leaf: Leaf, trait: str) -> float:
        size, coefficient = self._sizes[trait][leaf.role.unit], leaf.role.coefficient
        if coefficient is None:
            return size
        times = np.linspace(0, self._horizon, 257)
        heights = evaluate_force("", owner_of(leaf, self._own).covariate, times)
        span = float(np.ptp(heights) or np.max(abs(heights)) or 1.0)
        return size / span * (1.0 if coefficient == "slope" else span + np.max(abs(heights)))
