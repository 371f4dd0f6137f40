"""Starting values from the data's moments, in case the user's first guesses are poor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._methods.survey import sample
from ..._model.genetics.traits import trait_key
from ..._model.model import Model, explicit
from ..._model.unknowns.paths import (
    INITIAL_TRAIT_MEAN,
    NOISE_SECTIONS,
    ParameterPath,
    force_path,
    start_path,
)
from ..._model.unknowns.template import fill, has_parameters
from ..specification import Specification
from .coordinates import Vector
from .unknowns import Place, Unknowns

# S·V_A times the data's span, for a slow approach to an optimum and for a quick one.
_STRENGTHS = (3.0, 30.0)


class _Summary(NamedTuple):
    """Summary statistics of one trait's observed means."""

    first: float
    late: float  # The mean of the last third.
    step_variance: float  # Of one population's change in a generation, if all of it is drift.
    scatter: float  # The variance about a constant mean, if all of the change is noise.


def _summarise(spec: Specification, line: str | None, trait: str) -> _Summary | None:
    """The summary of this line, or else of any that has the trait's mean at two times."""
    for name in sorted(spec.observations, key=lambda name: name != line):
        observed = spec.observations[name]
        means = observed.quantities.get(trait_key("trait_mean", trait))
        if means is None:
            continue
        seen = ~np.isnan(means)
        times, which = np.unique(observed.times[seen], return_inverse=True)
        means = np.bincount(which, means[seen]) / np.bincount(which)
        if times.size > 1 and (squares := np.sum(np.diff(means) ** 2)) > 0:
            replicates = observed.replicates if np.isfinite(observed.replicates) else 1
            step_variance = replicates * squares / np.ptp(times)
            late = means[2 * times.size // 3 :].mean()
            return _Summary(means[0], late, step_variance, squares / (2 * (times.size - 1)))
    return None


class _Suggestions:
    """Starting values by path. Those of the forces depend on those of the variances."""

    def __init__(self, spec: Specification, unknowns: Unknowns) -> None:
        self._spec, self._unknowns, self._horizon = spec, unknowns, unknowns.extent.horizon
        self.values = unknowns.coordinates.values(unknowns.coordinates.initial)

    def _model(self, line: str) -> Model:
        return explicit(fill(self._unknowns.models[line], self.values))

    def of_variances(self, line: str | None, trait: str) -> dict[ParameterPath, float]:
        if (series := _summarise(self._spec, line, trait)) is None:
            return {}
        if line is None:
            return {ParameterPath(x, "trait_mean"): series.scatter / 2 for x in NOISE_SECTIONS}
        size = self._horizon
        if not has_parameters(self._unknowns.models[line].forces.population_size):
            known = np.min(sample(self._model(line).forces, self._horizon)[1]["population_size"])
            size = known if np.isfinite(known) else size
        additive = size * series.step_variance
        return {
            INITIAL_TRAIT_MEAN: series.first,
            start_path("additive"): additive,
            start_path("environmental"): additive,
            start_path("phenotypic"): 2 * additive,
            start_path("heritability"): 0.5,
            start_path("mutational"): additive / self._horizon,
        }

    def of_forces(
        self, line: str | None, trait: str, relative_strength: float
    ) -> dict[ParameterPath, float]:
        if line is None:
            return {}
        directional = ((), ("mean",), ("slope",), ("intercept",))
        found = {force_path("selection", *within): 0.0 for within in directional}
        found[force_path("overdominance")] = 0.0
        found[force_path("population_size")] = max(self._horizon, 10.0)
        if (series := _summarise(self._spec, line, trait)) is None:
            return found
        model = self._model(line)
        i = model.trait_names.index(trait)
        additive = float(model.loci.genic(0.5)[i, i])
        for optimum in (("optimum",), ("selection", "optimum")):
            for within in ((), ("initial",), ("mean",), ("intercept",)):
                found[force_path(*optimum, *within)] = series.late
            found[force_path(*optimum, "slope")] = 0.0
            found[force_path(*optimum, "variance")] = series.step_variance
        if additive > 0:
            found[force_path("population_size")] = additive / series.step_variance
            found[force_path("stabilizing")] = strength = relative_strength / (
                additive * self._horizon
            )
            found[force_path("selection", "width")] = strength**-0.5
        return found

    def take(self, suggest: Callable[..., dict[ParameterPath, float]], *arguments: Any) -> None:
        """Put in `values` what `suggest(line, trait, ...)` has for each place."""
        coordinates, values = self._unknowns.coordinates, self.values.copy()
        for place in reversed(self._unknowns.places):
            wanted, index = self._suggestion(place, suggest, arguments), place.parameters.index
            wanted = np.broadcast_to(wanted / place.parameters.factor, index.shape)
            usable = (index >= 0) & np.isfinite(wanted)
            usable &= (wanted > 0) | ~coordinates.is_log[index]
            values[index[usable]] = wanted[usable]
        self.values = values.clip(coordinates.lower, coordinates.upper)

    def _suggestion(self, place: Place, suggest: Callable, arguments: tuple) -> np.ndarray:
        """The value for one leaf, or NaN if there is none. A matrix is diagonal."""
        leaf, traits = place.leaf, self._spec.traits
        own = traits if leaf.is_matrix else [leaf.path.trait or traits[0]]
        path = leaf.path.without_trait
        each = [suggest(place.line, trait, *arguments).get(path, np.nan) for trait in own]
        if not leaf.is_matrix:
            return np.asarray(each[0])
        return np.diag(each) if np.isfinite(each).all() else np.asarray(np.nan)


def suggested_starts(spec: Specification, unknowns: Unknowns) -> list[Vector]:
    """Distinct starts other than the user's. A parameter with no suggestion keeps its guess."""
    coordinates, suggestions = unknowns.coordinates, _Suggestions(spec, unknowns)
    starts, cone = [coordinates.initial], coordinates.box.cone
    guesses = suggestions.values
    suggestions.take(suggestions.of_variances)
    if cone and not cone.contains(coordinates.of(suggestions.values)):
        suggestions.values = guesses
    for relative_strength in (
        _STRENGTHS if any(one.forces.has_optimum for one in spec.models.values()) else [1.0]
    ):
        suggestions.take(suggestions.of_forces, relative_strength)
        x = coordinates.of(suggestions.values)
        is_new = not any(np.allclose(x, other, rtol=1e-12, atol=0) for other in starts)
        if is_new and (cone is None or cone.contains(x)):
            starts.append(x)
    return starts[1:]
