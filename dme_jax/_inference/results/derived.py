"""What follows from the parameters: V_A and h² at the start, and their products with the forces.

A series often fixes such a product where it fixes neither factor.
"""

from typing import TYPE_CHECKING

import numpy as np

from ..._model.forces import Absent
from ..._model.genetics.variances import Variances
from ..._model.lines import ancestry
from ..._model.model import Model
from ..._model.schedules import Tabulated
from ..._model.starts import Frequency
from ..._model.unknowns.template import fill
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Matrix
from .uncertainty import NORMAL_QUANTILE

if TYPE_CHECKING:
    import pandas as pd

_STEP = 1e-5  # Of a coordinate's unit, for derivatives.
# A variance that is this share of its undetermined parameters' own has had those cancel.
_CANCELLED = 1e-6
COLUMNS = ("estimate", "standard_error", "lower", "upper")


def _variances(founders: Model) -> tuple | None:
    start, loci = founders.start, founders.loci
    if isinstance(start, Variances):
        return start.components
    if not isinstance(start, Frequency):
        return None
    additive = np.sum(loci.counts * loci.effects**2 * 2 * start.p * (1 - start.p))
    return additive, founders.environmental_variance


def _of_line(own: Model, founders: Model) -> dict[str, float]:
    if (variances := _variances(founders)) is None:
        return {}
    (additive, environmental), found = variances, {"V_A": variances[0]}
    if environmental is not None:
        found["h2"] = additive / (additive + environmental)
    products = {
        "beta*V_A": (own.forces.selection, 1),
        "V_A/N": (own.forces.population_size, -1),
        "S*V_A": (own.forces.stabilizing, 1),
    }
    for name, (force, power) in products.items():
        if isinstance(force, Tabulated):
            found |= {f"{name}[{i}]": additive * x**power for i, x in enumerate(force.values)}
        elif isinstance(force, np.ndarray) and not isinstance(force, Absent):
            found[name] = additive * force**power
    return {name: float(value) for name, value in found.items()}


def _quantities(objective: Objective, x: Vector) -> dict[tuple[str, str], float]:
    models = fill(objective.unknowns.reduced, objective.coordinates.values(x))
    with np.errstate(all="ignore"):
        return {
            (name, line): value
            for line in objective.spec.models
            for name, value in _of_line(models[line], models[ancestry(models, line)[0]]).items()
        }


def _interval(
    objective: Objective,
    x: Vector,
    key: tuple[str, str],
    estimate: float,
    slopes: Vector,
    parameters: "pd.DataFrame",
    covariance: Matrix,
) -> tuple[float, float, float]:
    """The standard error and the two ends."""
    coordinates, used = objective.coordinates, slopes != 0
    errors, variance = parameters["standard_error"].to_numpy(), slopes @ covariance @ slopes
    least = -np.inf if key[0].startswith("beta") else 0.0
    most = 1.0 if key[0] == "h2" else np.inf
    if np.isnan(errors[used]).any():
        return np.nan, np.nan, np.nan
    loose = np.sum((slopes**2 * np.diag(covariance))[np.isinf(errors)])
    if np.isinf(errors[used]).any() and not 0 < variance < _CANCELLED * loose:
        return np.inf, least, most
    error = variance**0.5
    if used.sum() == 1:
        bounds = (coordinates.of(parameters[end].to_numpy()) for end in ("lower", "upper"))
        ends = [_quantities(objective, np.where(used, end, x))[key] for end in bounds]
    elif coordinates.is_log[used].all() and least == 0 < estimate:
        ends = estimate * np.exp(np.array([-1, 1]) * NORMAL_QUANTILE * error / estimate)
    else:
        ends = estimate + np.array([-1, 1]) * NORMAL_QUANTILE * error
    lower, upper = np.sort(ends).clip(least, most)
    return float(error), lower, upper


def derived_table(
    objective: Objective, x: Vector, parameters: "pd.DataFrame", covariance: Matrix
) -> "pd.DataFrame":
    """A row for each quantity that the parameters move. Lines that differ in one have their own."""
    import pandas as pd

    here, limits, columns = _quantities(objective, x), objective.coordinates.limits, []
    for i, move in enumerate(np.diag(_STEP * objective.coordinates.units)):
        low, high = (x - move).clip(*limits), (x + move).clip(*limits)
        ends = [np.array(list(_quantities(objective, end).values())) for end in (low, high)]
        columns.append((ends[1] - ends[0]) / (high[i] - low[i]))
    slopes = dict(zip(here, np.transpose(columns), strict=True))
    rows = {}
    for (name, line), estimate in here.items():
        own = slopes[name, line]
        alike = [
            here.get((name, other)) == estimate and np.array_equal(slopes[name, other], own)
            for other in objective.spec.models
        ]
        label = name if all(alike) else f"{line}.{name}"
        if own.any() and label not in rows:
            spread = _interval(objective, x, (name, line), estimate, own, parameters, covariance)
            rows[label] = (estimate, *spread)
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="quantity"), pd.Index(COLUMNS))
    return table.astype(float)
