"""Warnings for a question about times that the data do not reach."""

from collections.abc import Collection

import numpy as np

from ..._methods.survey import evaluate_force
from ..._methods.timeline import has_functions
from ..._model.data.observations import Labels, labels_of
from ..._model.forces import PLASTICITY
from ..._model.genetics.traits import split_key
from ..._model.numbers import Numbers
from ..._model.schedules import breaks_of, sources_of
from ..._model.unknowns.template import fill
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..specification import Specification
from .forecast import force_label

_FAR = 2.0  # As a multiple of the last observed generation.


def _last(spec: Specification) -> float:
    return max(float(times.max()) for times in spec.times.values())


def _outside(time: float, last: float, name: str, origin: float) -> str:
    return (
        f"Generation {time:g} is far outside the data, which end at generation {last:g}. Times "
        f"count generations from the origin, which is {name} {origin:g}"
    )


def in_other_units(spec: Specification, times: Numbers) -> list[str]:
    """A warning if a time seems to be in the file's units, such as a year, and not a generation."""
    last, time = _last(spec), float(times.max())
    for name, origin, step, *_ in map(labels_of, spec.observations.values()):
        generation = (time - origin) / step + 0.0
        distance = max(generation - last, -generation)
        # With no origin, a long forecast cannot be told from a short one in the file's units.
        if time > _FAR * last and distance < ((time - last) / 2 if origin else 0):
            advice = f"For {name} {time:g}, ask for {generation:g}. Fit.generation converts times."
            return [f"{_outside(time, last, name, origin)}. {advice}"]
    return []


def far_outside(spec: Specification, times: Numbers) -> list[str]:
    """A warning if the data say nothing of the forces at a time."""
    last, time = _last(spec), float(times.max())
    if time <= _FAR * last:
        return []
    name, origin, *_ = next(map(labels_of, spec.observations.values()), Labels())
    return [f"{_outside(time, last, name, origin)}, and a table of values keeps its last."]


def held_schedules(
    objective: Objective, x: Vector, times: Numbers, stated: Collection[str] = ()
) -> list[str]:
    """A note for each line with forces that changed within its data, and are held after them.

    The `stated` lines go on under other forces, and keep only their plasticity.
    """
    models, messages = fill(objective.unknowns.whole, objective.coordinates.values(x)), []
    for line, observed in objective.spec.observations.items():
        last, held = float(observed.times.max()), []
        for key, force in models[line].forces.named.items() if times.max() > last else ():
            sources = sources_of(force)
            is_replaced = line in stated and split_key(key)[0] != PLASTICITY
            if is_replaced or not sources or has_functions([force]):
                continue
            changes = any(np.any(one.values != one.values[0]) for one in sources)
            is_copy = key == "back_mutation" and models[line].forces.back_mutation is None
            if changes and not is_copy and breaks_of(force).max() <= last:
                value = np.ravel(evaluate_force("", force, np.array([last + 1])))[0]
                held.append(f"the {force_label(key)} at {value:.3g}")
        if held:
            whose = f" of the line {line!r}" * bool(line)
            messages.append(
                f"After the data{whose} end, at generation {last:g}, each schedule's last value is "
                f"held: {', and '.join(held)}. For another future, add its steps to the schedule."
            )
    return messages
