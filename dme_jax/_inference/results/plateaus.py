"""Where a line's response ends, and its half-life, if the forces stay as they were last."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..._errors import SolveError
from ..._likelihoods.interface import PredictiveMoments
from ..._methods.timeline import has_functions
from ..._methods.trait.bulmer import MOST_GENERATIONS
from ..._model.forces import has_infinite_size
from ..._model.genetics.traits import trait_key
from ..._model.genetics.variances import Variances
from ..._model.lines import split_time
from ..._model.model import Model
from ..._model.quantities import TRAIT_MEAN
from ..._model.schedules import breaks_of
from ..._model.unknowns.template import fill
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Matrix
from ..specification import Specification
from .derived import COLUMNS
from .uncertainty import NORMAL_QUANTILE

if TYPE_CHECKING:
    import pandas as pd

_SHARES = np.append(0, 2 ** np.arange(-15, 0.1, 0.5))  # Of a horizon, at which to solve.
_HORIZONS = 4.0 ** np.arange(1, 8)  # As multiples of the data's span.
_SETTLED = 1e-3  # The share of the response that the second half of a horizon may add.
_RUNAWAY = 1e6  # Times the distance to its only bound, away from which a mean has no limit.

Estimate = tuple[float, Vector]  # With its gradient in the parameters' values.


def explains_plateau(spec: Specification) -> bool:
    """Whether a model has a part that is there to make its response level off."""
    return any(
        model.scale
        or model.has_new_mutations
        or (model.forces.on_individuals and model.forces.is_stabilizing)
        for model in spec.models.values()
    )


def _may_settle(model: Model) -> bool:
    start, forces = model.start, model.forces
    if has_functions(forces.schedules):  # Nothing says that a user's function stops changing.
        return False
    lasts = isinstance(start, Variances) and (
        start.mutates or start.constant or has_infinite_size(forces)
    )
    return not lasts or bool(forces.has_optimum or forces.migration or model.scale)


def _long_run(
    objective: Objective, values: Vector, line: str, model: Model
) -> tuple[np.ndarray, PredictiveMoments, np.ndarray] | None:
    """Times until the means have settled or are given up, the moments, and which have settled."""
    begin = float(split_time(objective.spec.models[line]))
    breaks = (*map(breaks_of, model.forces.schedules), model.forces.pulse_times)
    last = np.concatenate([objective.spec.observations[line].times, *breaks]).max()
    most = MOST_GENERATIONS - begin if model.forces.on_individuals else np.inf
    found = None
    for horizon in np.unique(np.minimum(_HORIZONS * max(last - begin, 1), most)):
        times = begin + horizon * _SHARES
        try:
            moments = objective.likelihood.long_term_means(values, line, times)
        except SolveError:
            break
        if moments is None:
            break
        response = moments.means - moments.means[0]
        settled = abs(response[-1] - response[-3]) <= _SETTLED * abs(response[-1])
        found = times, moments, settled
        if settled[[name.startswith(TRAIT_MEAN.name) for name in moments.names]].all():
            break
    return found


def _of_line(
    objective: Objective, values: Vector, line: str
) -> Iterator[tuple[str, Estimate, tuple]]:
    """Each row's name, its estimate, and the range that its interval keeps to."""
    model = fill(objective.unknowns.models[line], values)
    observed = objective.spec.observations[line].quantities
    keys = {x: key for x in model.trait_names if (key := trait_key(TRAIT_MEAN.name, x)) in observed}
    found = keys and _may_settle(model) and _long_run(objective, values, line, model)
    if not found:
        return
    (times, moments, settled), link = found, model.link
    for trait, key in keys.items():
        i = moments.names.index(key)
        means, jacobian = moments.means[:, i], moments.jacobian[:, i]
        response = means[-1] - means[0]
        steepness = 0 if link is None else link.steepness[model.trait_names.index(trait)]
        if abs(response) <= 1e-9 * abs(means).max() or abs(response) * steepness > _RUNAWAY:
            continue
        if not settled[i]:
            continue
        # The half-life is between two times, where a finer grid gives it and the rate of change.
        after = np.argmax((means - means[0]) / response >= 0.5)
        fine = np.linspace(times[after - 1], times[after], _SHARES.size)
        near = objective.likelihood.long_term_means(values, line, fine)
        assert near is not None and moments.bounds is not None
        left = 0.5 - (near.means[:, i] - means[0]) / response
        j = max(int(np.argmax(left <= 0)), 1)
        rate = (near.means[j, i] - near.means[j - 1, i]) / (fine[j] - fine[j - 1])
        half_life = fine[j] + left[j] * response / rate - times[0]
        gradient = (
            (jacobian[0] + jacobian[-1]) / 2 - near.jacobian[j - 1 : j + 1, i].mean(0)
        ) / rate
        suffix, bounds = f".{trait}" * bool(trait), moments.bounds[:, i]
        reached = bounds[abs(bounds - means[-1]) <= _SETTLED * abs(response)]
        limit = (reached[0], 0 * gradient) if reached.size else (means[-1], jacobian[-1])
        yield f"limit{suffix}", limit, tuple(bounds)
        yield f"half_life{suffix}", (half_life, gradient), (0, np.inf)


def limit_table(
    objective: Objective, x: Vector, parameters: "pd.DataFrame", covariance: Matrix
) -> "pd.DataFrame":
    """The rows `limit` and `half_life` of `Fit.derived`, with errors by the delta method."""
    import pandas as pd

    coordinates, lines, rows = objective.coordinates, objective.spec.observations, {}
    errors = parameters["standard_error"].to_numpy()
    for line in lines:
        for name, (estimate, by_value), ends in _of_line(objective, coordinates.values(x), line):
            gradient = by_value * coordinates.derivatives(x)
            error = max(gradient @ covariance @ gradient, 0) ** 0.5
            moves = abs(gradient) * coordinates.units > _SETTLED * max(error, abs(estimate) / 100)
            error += np.sum(errors[moves & ~np.isfinite(errors)])  # Those have no ordinary error.
            widths = np.array([-1, 1]) * NORMAL_QUANTILE * error
            interval = estimate + widths
            if name.startswith("half_life"):  # It is symmetric in the logarithm.
                with np.errstate(over="ignore"):
                    interval = estimate * np.exp(widths / estimate)
            label = f"{line}.{name}" if len(lines) > 1 else name
            rows[label] = estimate, error, *interval.clip(*ends)
    index = pd.Index(rows, name="quantity")
    return pd.DataFrame(list(rows.values()), index, pd.Index(COLUMNS)).astype(float)
