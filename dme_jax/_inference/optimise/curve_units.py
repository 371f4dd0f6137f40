"""The unit in which the roughness of each `FreeCurve` is measured.

It depends on no first guess, and follows any change in the units of the trait or of time. It may
depend on other parameters. That of a selection gradient must: a larger V_A and a smaller gradient
give the same means, so with a fixed unit the fit would lower the penalty by inflating V_A.
"""

import numpy as np

from ..._model.forces import Forces
from ..._model.genetics.variances import Variances
from ..._model.model import Model, explicit, with_fields
from ..._model.unknowns.paths import force_path
from ..._model.unknowns.roles import Coordinate
from ..._model.unknowns.template import fill, has_parameters
from .coordinates import Vector
from .units import detectable_rate
from .unknowns import CurveHeights, Unknowns

_TINY = 1e-100  # Stands for no variance, or no effect.
_GRADIENT, _DIFFERENTIAL = force_path("selection"), force_path("selection", "mean")


class CurveUnits:
    """The unit of each curve's coordinates, as a function of the parameters' values.

    Attributes:
        parameters: The positions of the parameters on which a unit may depend.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, self._horizon = unknowns, unknowns.extent.horizon
        is_log = unknowns.coordinates.is_log
        has_unit = not all(is_log[curve.positions[0]] for curve in unknowns.curves)
        self.parameters = unknowns.positions_where(lambda path: path.is_genetic) if has_unit else []

    def _template(self, curve: CurveHeights) -> Model:
        return self._unknowns.models[curve.place.line or ""]

    def _observed_range(self, curve: CurveHeights) -> float:
        return self._unknowns.extent.of_traits((curve.place.leaf.path.trait,))[0]

    def is_response(self, curve: CurveHeights) -> bool:
        """Whether the curve is measured by the response that it causes in the trait's mean.

        That holds for a differential, and for a gradient on a trait whose effects are not known.
        """
        model, path = self._template(curve), curve.place.leaf.path.without_trait
        effects = model.start if isinstance(model.start, Variances) else model.loci.effects
        is_unknown = model.is_infinitesimal or has_parameters(effects)
        is_selection = path == _DIFFERENTIAL or (path == _GRADIENT and is_unknown)
        return is_selection and self._observed_range(curve) > 0

    def __call__(self, curve: CurveHeights, values: Vector) -> float:
        if self._unknowns.coordinates.is_log[curve.positions[0]]:
            return 1.0
        return self._of_force(curve, values) / float(curve.place.parameters.factor)

    def _of_force(self, curve: CurveHeights, values: Vector) -> float:
        template, leaf = self._template(curve), curve.place.leaf
        path, trait = leaf.path.without_trait, leaf.path.trait
        model = explicit(fill(with_fields(template, forces=None), values))
        i, counts = model.trait_names.index(trait) if trait else 0, model.loci.counts
        effects = abs(np.asarray(model.loci.by_trait[:, i]))
        if leaf.role.coordinate is Coordinate.POSITION or "optimum" in (path.field, *path.within):
            return self._observed_range(curve) or float(effects @ counts) or 1.0
        additive, phenotypic = max(float(effects**2 @ counts) / 2, _TINY), 1.0
        if isinstance(start := model.start, Variances):
            additive += float(model.square(start.mutational)[i, i]) * self._horizon
        in_differential = path.field == "selection" and bool(path.within)
        if in_differential:
            phenotypic = additive + float(model.square(model.environmental_variance)[i, i])
        if self.is_response(curve):
            return self._observed_range(curve) / self._horizon * phenotypic / additive
        if in_differential:
            return phenotypic ** (0.5 if path == _DIFFERENTIAL else 1)
        rate, size = 1 / self._horizon, template.forces.population_size
        if not has_parameters(size):
            rate = detectable_rate(Forces(population_size=size), model.population, self._horizon)
        return rate / max(effects.max(), _TINY) if path == _GRADIENT else rate
