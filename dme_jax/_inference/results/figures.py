"""The panels of a fit's plots."""

from typing import TYPE_CHECKING

import numpy as np

from ..._model.unknowns.free import holds_marker
from ..._plots.curves import Curve, Panel
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Matrix
from ..specification import ONLY_LINE
from .forecast import force_band
from .uncertainty import NORMAL_QUANTILE

if TYPE_CHECKING:
    import pandas as pd


def _rows(table: "pd.DataFrame", line: str, quantity: str) -> dict[str, np.ndarray]:
    chosen = table["quantity"] == quantity
    if line != ONLY_LINE:
        chosen &= table["line"] == line
    return {str(name): table[name].to_numpy()[chosen] for name in table.columns}


def _around(centre: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return centre - NORMAL_QUANTILE * error, centre + NORMAL_QUANTILE * error


def data_panels(
    objective: Objective, x: Vector, residuals: "pd.DataFrame", ahead: "pd.DataFrame | None"
) -> list[Panel]:
    """For each quantity: the data, the fitted curve, the spread from drift, and any forecast."""
    curves = {}
    for colour, (name, observed) in enumerate(objective.spec.observations.items()):
        times = np.linspace(0, observed.times.max(), 201)
        means = objective.likelihood.means(objective.coordinates.values(x), name, times)
        for quantity in observed.quantities:
            rows, own = _rows(residuals, name, quantity), curves.setdefault(quantity, [])
            first = not own
            bars = _around(rows["observed"], rows["measurement_error"])
            own.append(
                Curve(rows["time"], rows["observed"], name or "observed", "points", bars, colour)
            )
            own.append(Curve(times, means[quantity], "fitted" if first else None, colour=colour))
            if np.isfinite(observed.replicates):
                band, label = _around(rows["fitted"], rows["drift_error"]), "95% range of drift"
                own.append(
                    Curve(
                        rows["time"], rows["fitted"], label if first else None, "band", band, colour
                    )
                )
            if ahead is not None:
                rows, shade = _rows(ahead, name, quantity), colour + (name == ONLY_LINE)
                wide, narrow = (
                    (rows["lower"], rows["upper"]),
                    (rows["parameter_lower"], rows["parameter_upper"]),
                )
                own.append(
                    Curve(
                        rows["time"],
                        rows["mean"],
                        "forecast" if first else None,
                        "line",
                        wide,
                        shade,
                    )
                )
                own.append(Curve(rows["time"], rows["mean"], None, "band", narrow, shade))
    return [Panel(quantity.replace("_", " "), own) for quantity, own in curves.items()]


def force_panels(objective: Objective, x: Vector, covariance: Matrix) -> list[Panel]:
    """Each force that is fitted or changes, with its 95% band."""
    curves = {}
    for colour, (line, model) in enumerate(objective.spec.models.items()):
        times = np.linspace(0, objective.spec.observations[line].times.max(), 401)
        for name, force in model.forces.named.items():
            fitted = holds_marker(force)
            if (fitted or callable(force)) and getattr(model.forces, name, force) is not None:
                table = force_band(objective, x, covariance, line, name, times, NORMAL_QUANTILE)
                band = table["lower"], table["upper"]
                curve = Curve(times, table["estimate"], line or None, "line", band, colour)
                curves.setdefault(name, []).append(curve)
    return [Panel(name.replace("_", " "), own) for name, own in curves.items()]


def residual_panels(objective: Objective, residuals: "pd.DataFrame") -> list[Panel]:
    """The whitened residuals of each quantity, over the range that holds 95% of them."""
    curves = {}
    for colour, (name, observed) in enumerate(objective.spec.observations.items()):
        for quantity in observed.quantities:
            rows, ends = (
                _rows(residuals, name, quantity),
                np.linspace(0, observed.times.max(), 3),
            )
            strip = Curve(ends, np.zeros(3), None, "line", _around(np.zeros(3), np.ones(3)), 7)
            points = Curve(rows["time"], rows["whitened"], name or None, "points", colour=colour)
            curves.setdefault(quantity, [strip]).append(points)
    return [Panel(f"whitened {name.replace('_', ' ')}", own) for name, own in curves.items()]
