"""What a fit should say of fluctuating forces, and of the covariates that forces track."""

import jax
import numpy as np

from ..._model.data.observations import Observations, labels_of
from ..._model.genetics.traits import split_key
from ..._model.quantities import TRAIT_MEAN
from ..._model.schedules import Steps, Tabulated, Tracking, clock_of
from ..._model.unknowns.free import guess
from ..optimise.objective import Objective
from ..specification import Specification
from .forecast import force_label

_FEWEST_SWITCHES = 4  # Fewer may mark single events, and need not go on to the end.


def size_from_one_trait(objective: Objective) -> list[str]:
    """A note if a free N is measured by nothing but the fluctuations of one trait's mean."""
    spec = objective.spec
    keys = {key for one in spec.observations.values() for key in getattr(one, "quantities", ())}
    if [split_key(key)[0] for key in keys] != [TRAIT_MEAN.name]:
        return []
    if not objective.unknowns.positions_where(lambda path: path.field == "population_size"):
        return []
    return [
        "population_size comes from the fluctuations of one trait, so it is only a lower bound: "
        "selection that changes between samples looks like drift. If N is known, fix it and fit a "
        "Fluctuating gradient."
    ]


def _fault_of(covariate: Tabulated, observed: Observations) -> str:
    """How a covariate fails to go with the data, or ""."""
    (name, origin, step, *_), clock = labels_of(observed), clock_of(covariate)
    if clock and (origin, step) != (0, 1) and not np.allclose(clock, (origin, step)):
        return (
            f"was read with the origin {clock[0]:g} and a generation of {abs(clock[1]):g}, but the "
            f"data with {origin:g} and {abs(step):g}, so their times do not match"
        )
    at, first, last = guess(covariate.at), observed.times.min(), observed.times.max()
    if not at.size:
        return ""
    is_steps, gap = isinstance(covariate, Steps), np.diff(at).max(initial=0) * (1 + 1e-6)
    if is_steps and at.size < _FEWEST_SWITCHES and at[0] < last:
        return ""
    if (
        at[0] >= last
        or at[0] > first + gap * is_steps + 1e-6
        or at[-1] < last - gap * is_steps - 1e-6
    ):
        begins, ends, start, end = origin + step * np.array([at[0], at[-1], first, last])
        return (
            f"does not span the data: it changes from {name} {begins:g} to {ends:g}, and they run "
            f"from {start:g} to {end:g}. Its nearest value holds outside that"
        )
    return ""


def covariate_warnings(spec: Specification) -> list[str]:
    """A warning for each tabulated covariate whose times do not cover those of its line's data."""
    messages = []
    for line, observed in spec.observations.items():
        for key, force in spec.models[line].forces.named.items():
            parts = jax.tree.leaves(force, is_leaf=lambda x: isinstance(x, Tracking))
            for covariate in (x.covariate for x in parts if isinstance(x, Tracking)):
                if isinstance(covariate, Tabulated) and (fault := _fault_of(covariate, observed)):
                    messages.append(
                        f"The covariate of the {force_label(key)} {fault}. Give it values for the "
                        "whole span, and read it with the data's `origin` and `generation_time`."
                    )
    return list(dict.fromkeys(messages))
