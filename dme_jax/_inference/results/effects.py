"""The shares of a fitted distribution of effects in ranges of the scaled strength 2Ns.

s is `selection` times the effect, as in dadi's γ. N and `selection` are those of the start's
forces, or else those at time 0.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from scipy import special

from ..._methods.survey import evaluate_force
from ..._model.genetics.traits import trait_key
from ..._model.model import Model
from ..._model.unknowns.template import fill
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Matrix
from .uncertainty import NORMAL_QUANTILE

if TYPE_CHECKING:
    import pandas as pd

# Each share is the sum over some ranges of 2Ns, each from above its first number to its second.
Ranges = Mapping[Any, list[tuple[float, float]]]
Shares = Float[np.ndarray, " shares"]

_STEP = 1e-5  # Of a coordinate's unit, for derivatives.
_ROUNDING = 1e-9  # A share this near 0 or 1 has no reliable derivative.
BY_STRENGTH: Ranges = {
    "share(|2Ns|<1)": [(-1, 1)],
    "share(1<|2Ns|<10)": [(-10, -1), (1, 10)],
    "share(10<|2Ns|<100)": [(-100, -10), (10, 100)],
    "share(|2Ns|>100)": [(-np.inf, -100), (100, np.inf)],
}
_FAVOURED: Ranges = {"share(2Ns>0)": [(0, np.inf)]}


def strength_of_unit_effect(model: Model) -> float:
    """2Ns for an effect of 1. It is 0 where no gradient gives it."""
    before, key = getattr(model.start, "forces", None), trait_key("selection", model.trait_names[0])

    def first(force: Any) -> float:
        return float(np.ravel(evaluate_force("", force, np.zeros(1)))[0])

    size = first((before or model.forces).population_size)
    stages = [x for x in (before, model.forces) if x and not x.on_individuals]
    return 2 * size * next(filter(None, (first(x.on_trait(key)) for x in stages)), 0.0)


def shares_in(model: Model, ranges: Ranges) -> Shares:
    assert model.loci.distribution is not None
    scale, pairs = strength_of_unit_effect(model), [pair for own in ranges.values() for pair in own]
    with np.errstate(all="ignore"):
        edges = np.divide(pairs, scale)
        # An effect of 0 is not favoured, whichever sign selection has.
        edges = np.where((edges == 0) & (scale < 0), -1e-300, edges)
        masses = abs(np.diff(model.loci.distribution.cdf(edges)))[:, 0]
    return np.add.reduceat(masses, np.cumsum([0, *map(len, ranges.values())])[:-1]).clip(0, 1)


def lines_with_shares(objective: Objective, x: Vector) -> dict[str, Model]:
    """The fitted lines that have a distribution of their own, and selection to scale it by."""
    templates = {k: one for k, one in objective.unknowns.whole.items() if one.loci.distribution}
    models = fill(templates, objective.coordinates.values(x))
    return {line: one for line, one in models.items() if strength_of_unit_effect(one)}


def effect_shares(
    objective: Objective,
    x: Vector,
    parameters: "pd.DataFrame",
    covariance: Matrix,
    line: str,
    ranges: Ranges,
) -> "pd.DataFrame":
    """A line's shares, each with its standard error and interval.

    They come from the delta method, on the scale of logits. A share can also be flat in a parameter
    and still change within its interval, as when a point mass crosses an edge. That is added.
    """
    import pandas as pd

    coordinates, template = objective.coordinates, objective.unknowns.whole[line]

    def at(point: Vector) -> Shares:
        return shares_in(fill(template, coordinates.values(point)), ranges)

    here, columns, jumps = at(x), [], []
    is_inside = (here > _ROUNDING) & (here < 1 - _ROUNDING)
    ends = coordinates.of(parameters[["lower", "upper"]].to_numpy().T)
    ends = np.where(np.isnan(ends), x, ends).clip(
        x - 50 * coordinates.units, x + 50 * coordinates.units
    )
    for i, move in enumerate(np.diag(_STEP * coordinates.units)):
        low, high = (x - move).clip(*coordinates.limits), (x + move).clip(*coordinates.limits)
        columns.append((at(high) - at(low)) / (high[i] - low[i]) * is_inside)
        is_flat = columns[-1] == 0
        moved = [at(np.where(move > 0, end, x)) for end in ends] if is_flat.any() else [here] * 2
        jumps += [np.nan_to_num(one - here) * is_flat for one in moved]
    gradients = np.transpose(columns)
    error = np.sqrt(((gradients @ covariance) * gradients).sum(axis=1).clip(0))
    half_width = NORMAL_QUANTILE * error / np.where(is_inside, here * (1 - here), 1)
    lower, upper = special.expit(special.logit(here) + np.outer([-1, 1], half_width))
    lower, upper = lower + np.min(jumps, axis=0).clip(max=0), upper + np.max(jumps, axis=0).clip(0)
    table = {"standard_error": error, "lower": lower.clip(0, here), "upper": upper.clip(here, 1)}
    # A parameter at a bound is held there, so the doubt that it adds is not known.
    is_held = gradients[:, np.isnan(parameters["standard_error"].to_numpy())].any(axis=1)
    table = {name: np.where(is_held, np.nan, column) for name, column in table.items()}
    return pd.DataFrame({"estimate": here} | table, pd.Index(ranges, name="quantity"))


def share_tables(
    objective: Objective, x: Vector, parameters: "pd.DataFrame", covariance: Matrix
) -> "list[pd.DataFrame]":
    """The rows of `Fit.derived` for each distribution whose shares the parameters move."""
    tables = {}
    for line, model in lines_with_shares(objective, x).items():
        has_both_signs = model.loci.distribution and all(model.loci.distribution.signs)
        ranges = {**BY_STRENGTH, **(_FAVOURED if has_both_signs else {})}
        table = effect_shares(objective, x, parameters, covariance, line, ranges)
        if not np.all(table["upper"] - table["lower"] < _ROUNDING):
            tables[line] = table
    own = list(tables.values())
    if len(own) == len(objective.spec.models) and all(one.equals(own[0]) for one in own):
        return own[:1]
    return [table.add_prefix(f"{line}.", axis=0) for line, table in tables.items()]
