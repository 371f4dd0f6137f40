"""The unit in which the roughness of each `FreeCurve` is measured.

It depends on no first guess, and follows any change in the units of the trait or of time. It may
depend on other parameters, and then moves with them. A gradient's must: a larger V_A and a smaller
gradient give the same means, so any fixed unit would lower the penalty by inflating V_A.
"""

import numpy as np

from ..._model.forces import Forces
from ..._model.genetics.variances import Variances
from ..._model.model import Model, explicit, replaced
from ..._model.unknowns.template import fill, has_parameters
from .coordinates import Vector
from .units import pace_of
from .unknowns import GENETIC, CurveHeights, Unknowns

_TINY = 1e-100  # Stands for no variance, or no effect.


class CurveUnits:
    """Called with a curve and the parameters' values, it gives a change in the curve's coordinates.

    Attributes:
        parameters: The positions of those on which a unit may depend.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, self._horizon = unknowns, unknowns.extent.horizon
        is_log = unknowns.coordinates.is_log
        has_unit = not all(is_log[curve.positions[0]] for curve in unknowns.curves)
        self.parameters = unknowns.positions_of(GENETIC if has_unit else ())

    def _template(self, curve: CurveHeights) -> Model:
        return self._unknowns.models[curve.place.line or ""]

    def _spread(self, curve: CurveHeights) -> float:
        return self._unknowns.extent.of_traits((curve.place.slot.trait,))[0]

    def is_response(self, curve: CurveHeights) -> bool:
        """Whether it is selection on a trait of unknown effects, whose unit is its response."""
        model, kind = self._template(curve), curve.place.slot.kind
        effects = model.start if isinstance(model.start, Variances) else model.loci.effects
        is_unknown = model.is_infinitesimal or has_parameters(effects) or kind == "selection.mean"
        return kind in ("selection", "selection.mean") and is_unknown and self._spread(curve) > 0

    def __call__(self, curve: CurveHeights, values: Vector) -> float:
        if self._unknowns.coordinates.is_log[curve.positions[0]]:
            return 1.0
        return self._of_force(curve, values) / float(curve.place.blank.factor)

    def _of_force(self, curve: CurveHeights, values: Vector) -> float:
        template, (_, _, kind, trait, _) = self._template(curve), curve.place.slot
        model = explicit(fill(replaced(template, forces=None), values))
        i, counts = model.trait_names.index(trait) if trait else 0, model.loci.counts
        effects = abs(np.asarray(model.loci.by_trait[:, i]))
        if "optimum" in kind:
            return self._spread(curve) or float(effects @ counts) or 1.0
        additive, phenotypic = max(float(effects**2 @ counts) / 2, _TINY), 1.0
        if isinstance(start := model.start, Variances):
            additive += float(model.square(start.mutational)[i, i]) * self._horizon
        if kind.startswith("selection."):  # A part of a `Differential`.
            phenotypic = additive + float(model.square(model.environmental_variance)[i, i])
        if self.is_response(curve):
            return self._spread(curve) / self._horizon * phenotypic / additive
        if kind.startswith("selection."):
            return phenotypic ** (0.5 if kind == "selection.mean" else 1)
        pace, size = 1 / self._horizon, template.forces.population_size
        if not has_parameters(size):
            pace = pace_of(Forces(population_size=size), self._horizon)
        return pace / max(effects.max(), _TINY) if kind == "selection" else pace
