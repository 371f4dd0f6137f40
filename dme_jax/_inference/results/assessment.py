"""From an optimum to a `Fit`: intervals, residuals, goodness of fit and warnings."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from scipy import special

from ..._likelihoods.gaussian import density as gaussian
from ..._likelihoods.gaussian.drift_strength import STRONG_DRIFT, has_strong_drift
from ..._model.template import fill
from ..._numerics.compiled import compiled
from ..._prediction.limits import stabilizing_limits
from ..._prediction.solve import solve
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Descent
from ..specification import ONLY_LINE
from . import uncertainty
from .result import Fit, GoodnessOfFit

if TYPE_CHECKING:
    import pandas as pd

_POOR_FIT = 1e-3

_diagnose = compiled(gaussian.diagnose)


def _residuals(objective: Objective, x: Vector) -> "pd.DataFrame":
    import pandas as pd

    frames = []
    for name, line in objective.lines.items():
        series, expected = line.series, objective.expected(line, x)[0]
        columns = {
            "line": name,
            "time": np.repeat(series.times, len(series.names)),
            "quantity": np.tile(series.names, len(series.times)),
            "observed": series.values.reshape(-1),
            "fitted": expected.means.reshape(-1),
        }
        spread = {key: np.asarray(column) for key, column in _diagnose(series, expected).items()}
        frames.append(pd.DataFrame(columns | spread).dropna(subset="observed"))
    table = pd.concat(frames, ignore_index=True)
    return table.drop(columns="line") if ONLY_LINE in objective.lines else table


def _examine(objective: Objective, descent: Descent) -> uncertainty.Verdict:
    # The heights of a curve are tied to one another by its penalty, so the first stands for all.
    wanted = np.ones(descent.x.size, bool)
    for curve in objective.roughness.curves:
        wanted[curve.positions[1:]] = False

    def losses(_: np.ndarray, points: Vector) -> np.ndarray:
        return np.array([objective.tentatively(point).loss for point in points])

    x, best = jax.tree.map(lambda one: np.asarray(one)[None], (descent.x, descent.best))
    return uncertainty.examine(objective.coordinates, x, best, losses, wanted)[0]


def stabilizing_doubts(objective: Objective, x: Vector) -> list[str]:
    """Warnings where the fitted model is past the limits of the stabilising closure."""
    doubts = []
    for line in objective.lines.values():
        if line.template.is_stabilizing:
            model = fill(line.template, objective.coordinates.values(x))
            path = solve(objective.method, model, line.series.times).trajectory
            doubts += stabilizing_limits(model, line.series.times, path)
    return list(dict.fromkeys(doubts))


def assess(objective: Objective, descent: Descent, notes: list[str], doubts: list[str]) -> Fit:
    """The `Fit` at the end of a descent."""
    import pandas as pd

    coordinates, x, names = objective.coordinates, descent.x, objective.coordinates.names
    failure, likelihood = objective.failure, objective.likelihood(x)
    covariance, widening, troubles = _examine(objective, descent)
    # A penalised curve counts as fewer parameters than it has knots.
    used = x.size - np.trace(covariance @ (descent.best.information - likelihood.information))
    covariance = objective.roughness.widened(covariance, likelihood, x)

    residuals = _residuals(objective, x)
    estimated = sum(sum(line.series.estimated) for line in objective.lines.values())
    whitened = residuals["whitened"].dropna().to_numpy()
    count = len(residuals) if estimated else whitened.size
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
    if used > len(residuals):
        messages.append(
            f"{x.size} free values are more than {len(residuals)} observations can determine, so "
            "the fit lacks full rank. Free fewer, or use a FreeCurve."
        )
        troubles = [trouble or "is not determined by so few data" for trouble in troubles]
    for trouble in dict.fromkeys(filter(None, troubles)):
        which = ", ".join(name for name, own in zip(names, troubles, strict=True) if own == trouble)
        each = "Each of " if troubles.count(trouble) > 1 else ""
        messages.append(f"{each}{which} {trouble}. It has no ordinary interval: see Fit.profile().")
    values = coordinates.values(x)
    if any(
        has_strong_drift(fill(one.template, values), one.series) for one in objective.lines.values()
    ):
        messages.append(f"The frequency {STRONG_DRIFT}")
    if p_value < _POOR_FIT:
        messages.append(
            f"The data scatter more than the model allows (chi-square {chi_square:.4g} on "
            f"{spare:.3g} degrees of freedom), so the estimates may be biased and the intervals "
            "are too narrow. Give standard_errors, fit an extra_variance, count linked loci as "
            "fewer, or change the model."
        )
    verdict = uncertainty.Verdict(covariance, widening, troubles)
    table = uncertainty.table(coordinates, x, verdict, float(quantile))
    weights = objective.roughness.weights.tolist()
    return Fit(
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
