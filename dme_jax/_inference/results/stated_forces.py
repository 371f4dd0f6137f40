"""A fit's objective with other forces after the last observation, for forecasts."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import unknown_name, wrong
from ..._model.forces import Forces
from ..._model.lines import ancestry, lineage, require_can_follow, splice
from ..._model.model import with_fields
from ..._model.unknowns.free import holds_marker
from ..._model.unknowns.template import fill
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..specification import Specification


def forces_by_line(spec: Specification, forces: Any) -> dict[str, Forces]:
    """The stated forces of each observed line that has any."""
    if forces is None:
        return {}
    by_line = forces if isinstance(forces, Mapping) else dict.fromkeys(spec.observations, forces)
    stated: dict[str, Any] = dict(by_line)
    for line, own in stated.items():
        if not isinstance(own, Forces):
            raise wrong("forces", forces, "Forces(...), or a mapping from lines' names to those")
        if line not in spec.observations:
            raise unknown_name("line in forces:", line, spec.observations)
        if holds_marker(own):
            raise ValueError(
                "forces holds a Free value, but a forecast fits nothing. Give numbers, such as "
                "the estimates in Fit.parameters."
            )
    return stated


def with_stated_forces(objective: Objective, x: Vector, stated: Mapping[str, Forces]) -> Objective:
    """An objective with the same likelihood, whose lines go on under other forces."""
    if not stated:
        return objective
    spec, unknowns = objective.spec, copy.copy(objective.unknowns)
    last = np.asarray(max(float(one.times.max()) for one in spec.observations.values()))
    fitted = fill(unknowns.reduced, objective.coordinates.values(x))
    unknowns.reduced = dict(unknowns.reduced)
    for line, forces in stated.items():
        require_can_follow(forces, [fitted[name] for name in ancestry(fitted, line)])
        own = unknowns.reduced[line]
        unknowns.reduced[line] = with_fields(own, forces=splice(own.forces, forces, last))
    unknowns.models = {line: lineage(unknowns.reduced, line) for line in unknowns.reduced}
    return Objective(spec._replace(hold_covariance=False), objective.method, x, unknowns)
