"""From an optimum to a `Fit`: intervals, residuals, goodness of fit and warnings."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np
from scipy import special

from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Descent
from ..specification import ONLY_LINE
from . import uncertainty
from .doubts import default_locus, scatter
from .intervals import profile_end
from .result import Fit, GoodnessOfFit

if TYPE_CHECKING:
    import pandas as pd


def _residuals(objective: Objective, x: Vector) -> "pd.DataFrame":
    import pandas as pd

    tables = objective.likelihood.residuals(objective.coordinates.values(x))
    if ONLY_LINE in tables:
        return pd.DataFrame(tables[ONLY_LINE])
    frames = [pd.DataFrame({"line": name} | columns) for name, columns in tables.items()]
    return pd.concat(frames, ignore_index=True)


def _examine(objective: Objective, descent: Descent) -> uncertainty.Verdict:
    # The heights of a curve are tied to one another by its penalty, so the first stands for all.
    wanted = np.ones(descent.x.size, bool)
    for curve in objective.roughness.curves:
        wanted[curve.positions[1:]] = False

    def losses(_: np.ndarray, points: Vector) -> np.ndarray:
        return np.array([objective.loss_at(point) for point in points])

    x, best = jax.tree.map(lambda one: np.asarray(one)[None], (descent.x, descent.best))
    return uncertainty.examine(objective.coordinates[None], x, best, losses, wanted)[0]


def assess(objective: Objective, descent: Descent, notes: list[str], doubts: list[str]) -> Fit:
    """The `Fit` at the end of a descent."""
    import pandas as pd

    coordinates, x, names = objective.coordinates, descent.x, objective.coordinates.names
    failure, likelihood = objective.failure, objective.unpenalised(x)
    covariance, widening, troubles = _examine(objective, descent)
    # A penalised curve counts as fewer parameters than it has knots.
    used = x.size - np.trace(covariance @ (descent.best.information - likelihood.information))
    covariance = objective.roughness.widened(covariance, likelihood, x)

    residuals = _residuals(objective, x)
    estimated = objective.likelihood.hidden_parameters
    whitened = residuals["whitened"].dropna().to_numpy()
    size = objective.likelihood.basis.size
    count = size if estimated else whitened.size
    spare, quantile = count - used, uncertainty.NORMAL_QUANTILE
    if estimated and spare > 0:  # The error's size came from the same residuals.
        covariance, quantile = covariance * count / spare, special.stdtrit(spare, 0.975)
        widening = np.ones_like(widening)  # It would count that a second time.
    chi_square = float(whitened @ whitened)
    p_value = special.chdtrc(spare, chi_square) if spare >= 1 and not estimated else np.nan

    messages = list(doubts)
    if not descent.converged:
        messages.append(
            f"The fit did not converge, so do not rely on its estimates. {failure}".strip()
        )
    if used > size:
        messages.append(
            f"{x.size} free values are more than {size} observations can determine, so "
            "the fit lacks full rank. Free fewer, or use a FreeCurve."
        )
        troubles = [trouble or "is not determined by so few data" for trouble in troubles]
    said = np.where(coordinates.is_loci, "", troubles).tolist()  # Those have profiles.
    for trouble in dict.fromkeys(filter(None, said)):
        which = ", ".join(name for name, own in zip(names, said, strict=True) if own == trouble)
        each = "Each of " if said.count(trouble) > 1 else ""
        messages.append(f"{each}{which} {trouble}. It has no ordinary interval: see Fit.profile().")
    messages += filter(None, [objective.likelihood.doubt(coordinates.values(x))])
    messages += default_locus(objective.spec)
    messages += scatter(chi_square, spare) if np.isfinite(p_value) else []
    verdict = uncertainty.Verdict(covariance, widening, troubles)
    table = uncertainty.table(coordinates, x, verdict, float(quantile))
    for i in np.flatnonzero(coordinates.is_loci):
        ends = np.tile(x, (2, 1))
        ends[:, i] = [profile_end(objective, x, covariance, i, s, float(quantile)) for s in (-1, 1)]
        table["lower"][i], table["upper"][i] = coordinates.reported(ends)[:, i]
        if table["upper"][i] == np.inf:
            notes = [*notes, f"The data allow {names[i]} to be infinite: no variance is used up."]
    weights = objective.roughness.weights.tolist()
    result = Fit(
        parameters=pd.DataFrame(table, index=pd.Index(names, name="parameter")),
        converged=bool(descent.converged),
        log_likelihood=-float(likelihood.loss),
        effective_parameters=float(used + estimated),
        goodness_of_fit=GoodnessOfFit(chi_square, float(spare), float(p_value)),
        residuals=residuals,
        smoothness={c.name: w for c, w in zip(objective.roughness.curves, weights, strict=True)},
        warnings=tuple(messages),
        notes=tuple(notes),
        _objective=objective,
        _x=x,
        _covariance=covariance * np.outer(*2 * [widening.mean(axis=0)]),
    )
    return _with_products(result) if np.isinf(table["standard_error"]).any() else result


def _with_products(result: Fit) -> Fit:
    """With a note on any products that the data fix, though they fix none of the factors."""
    errors = result.derived["standard_error"]
    fixed = [str(name) for name in result.derived.index[np.isfinite(errors)] if "V_A" in name]
    if not fixed or np.isfinite(errors.filter(regex=r"(^|\.)V_A$")).all():
        return result
    note = f"The data do not fix V_A, but only the products {', '.join(fixed)}: see Fit.derived."
    return dataclasses.replace(result, notes=(*result.notes, note))
