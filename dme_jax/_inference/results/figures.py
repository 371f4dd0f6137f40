"""The panels of a fit's plots."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from ..._model.parameters import is_free
from ..._model.template import fill
from ..._plots.curves import Curve, Panel
from ..._prediction.solve import solve
from ..specification import ONLY_LINE
from .uncertainty import NORMAL_QUANTILE

if TYPE_CHECKING:
    import pandas as pd

    from .result import Fit


def _rows(table: "pd.DataFrame", line: str, quantity: str) -> dict[str, np.ndarray]:
    chosen = table["quantity"] == quantity
    if line != ONLY_LINE:
        chosen &= table["line"] == line
    return {str(name): table[name].to_numpy()[chosen] for name in table.columns}


def _around(centre: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return centre - NORMAL_QUANTILE * error, centre + NORMAL_QUANTILE * error


def data_panels(fit: "Fit", until: float | None) -> list[Panel]:
    """For each quantity: the data, the fitted curve, the spread from drift, and any forecast."""
    objective, curves = fit._objective, {}
    last = max(line.series.times.max() for line in objective.lines.values())
    ahead = None if until is None else fit.forecast(np.linspace(last, until, 25))
    for colour, (name, line) in enumerate(objective.lines.items()):
        times = np.linspace(0, line.series.times.max(), 201)
        model = fill(line.template, objective.coordinates.values(fit._x))
        path = solve(objective.method, model, times).trajectory
        for quantity in line.series.names:
            rows, own = _rows(fit.residuals, name, quantity), curves.setdefault(quantity, [])
            first = not own
            bars = _around(rows["observed"], rows["measurement_error"])
            own.append(
                Curve(rows["time"], rows["observed"], name or "observed", "points", bars, colour)
            )
            own.append(
                Curve(times, path.quantity(quantity), "fitted" if first else None, colour=colour)
            )
            if line.series.drifts:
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


def force_panels(fit: "Fit") -> list[Panel]:
    """Each force that is fitted or changes, with its 95% band."""
    curves = {}
    for colour, (line, model) in enumerate(fit._objective.spec.models.items()):
        times = np.linspace(0, fit._objective.lines[line].series.times.max(), 401)
        for name, force in model.forces.named.items():
            fitted = any(map(is_free, jax.tree.leaves(force, is_leaf=is_free)))
            if (fitted or callable(force)) and getattr(model.forces, name, force) is not None:
                table = fit.curve(name, times, line=line or None)
                band = table["lower"].to_numpy(), table["upper"].to_numpy()
                curve = Curve(times, table["estimate"], line or None, "line", band, colour)
                curves.setdefault(name, []).append(curve)
    return [Panel(name.replace("_", " "), own) for name, own in curves.items()]


def residual_panels(fit: "Fit") -> list[Panel]:
    """The whitened residuals of each quantity, over the range that holds 95% of them."""
    curves = {}
    for colour, (name, line) in enumerate(fit._objective.lines.items()):
        for quantity in line.series.names:
            rows, ends = (
                _rows(fit.residuals, name, quantity),
                np.linspace(0, line.series.times[-1], 3),
            )
            strip = Curve(ends, np.zeros(3), None, "line", _around(np.zeros(3), np.ones(3)), 7)
            points = Curve(rows["time"], rows["whitened"], name or None, "points", colour=colour)
            curves.setdefault(quantity, [strip]).append(points)
    return [Panel(f"whitened {name.replace('_', ' ')}", own) for name, own in curves.items()]
