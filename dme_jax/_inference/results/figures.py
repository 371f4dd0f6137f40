"""The figures of a fit: its data with each population's path, and its residuals."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from ..._likelihoods.interface import PredictiveMoments
from ..._model.data.observations import Observations, labels_of
from ..._model.genetics.traits import dotted_key, trait_key
from ..._model.quantities import PHENOTYPIC_VARIANCE, label_of, quantity_of
from ..._plots.choices import Names, OriginalScale, choose
from ..._plots.curves import Curve, Panel
from ..._plots.stack import PanelRow, TimeAxis, plot_panel_rows
from ..optimise.coordinates import Mask, Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Matrix
from .force_panels import force_rows
from .forecast import band_of, forecast
from .line_panels import MOST_TOGETHER, LineSpan, arrange_panels, spans_of
from .uncertainty import NORMAL_QUANTILE

if TYPE_CHECKING:
    import pandas as pd

_PATH_TIMES = 64  # In a wide panel. A small one takes half as many.
_FORECAST_TIMES = 25
_CONTRASTS = "Only differences between lines count, so at each time one line has no residual."
_LESS_SHARED = "Points are the observations less the estimated effect that all lines share."
_STILL_LOGGED = "Only means and optima are on the original scale. The rest is of the logarithm."
_POSITIONS = ("trait_mean.", "optimum.")  # How the names of those panels begin.


def _time_axis(observations: Mapping[str, Observations]) -> TimeAxis:
    """The file's time, unless the lines came from files that count it differently."""
    axes = {TimeAxis(*labels_of(one)[:3]) for one in observations.values()}
    return axes.pop() if len(axes) == 1 else TimeAxis()


def _quantity_labels(observations: Mapping[str, Observations]) -> dict[str, str]:
    """Each quantity's column in the file, unless the lines have a column each."""
    columns: dict[str, set[str | None]] = {}
    for one in observations.values():
        for name in one.quantities:
            columns.setdefault(name, set()).add(dict(labels_of(one).quantities).get(name))
    return {
        name: (own.pop() if len(own) == 1 else None) or label_of(name)
        for name, own in columns.items()
    }


def _rows(table: Mapping[str, np.ndarray], line: str, quantity: str) -> dict[str, np.ndarray]:
    chosen = table["quantity"] == quantity
    if "line" in table:
        chosen &= table["line"] == line
    return {name: column[chosen] for name, column in table.items()}


def _columns(table: "pd.DataFrame") -> dict[str, np.ndarray]:
    columns = {str(name): table[name].to_numpy() for name in table.columns}
    if "trait" in columns:
        columns["quantity"] = np.array([*map(trait_key, columns["quantity"], columns["trait"])])
    return columns


def _around(centre: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return centre - NORMAL_QUANTILE * error, centre + NORMAL_QUANTILE * error


def _path_times(span: LineSpan, observed: np.ndarray, count: int, whole: bool) -> np.ndarray:
    """The observed times, at which a path bends, and more in the widest gaps up to `count`."""
    times = np.unique(np.r_[span.first, observed, span.last].clip(span.first, span.last))
    gaps, parts = np.diff(times), np.ones(times.size - 1, int)
    for _ in range(max(count - times.size, count // 4) if gaps.size else 0):
        parts[np.argmax(gaps / parts)] += 1
    between = [np.linspace(times[i], times[i + 1], n + 1)[1:-1] for i, n in enumerate(parts)]
    more = np.concatenate([[], *between])
    return np.union1d(times, (more.round() if whole else more).clip(span.first, span.last))


def _paths(
    state: tuple[Objective, Vector, Matrix],
    spans: Sequence[LineSpan],
    count: int,
    until: float | None,
) -> dict[str, dict[str, list[Curve]]]:
    """By line and quantity: the smoothed path, the prior expectation, and any forecast."""
    objective, x, _ = state
    past, both = {}, {}
    for span in spans:
        line = span.name
        whole = objective.unknowns.models[line].forces.on_individuals  # It acts once a generation.
        past[line] = _path_times(span, objective.spec.observations[line].times, count, whole)
        later = np.zeros(0)
        if until is not None and until > span.last:
            ahead = span._replace(first=span.last, last=until)
            later = _path_times(ahead, later, _FORECAST_TIMES, whole)
        both[line] = np.r_[past[line], later]
    tables = forecast(*state, both, same_populations=True, quantile=NORMAL_QUANTILE)
    priors = objective.likelihood.predictive_moments_by_line(
        objective.coordinates.values(x), past, given_data=False
    )
    return {x.name: _curves(x, both[x.name], tables[x.name], priors[x.name]) for x in spans}


def _curves(
    span: LineSpan, all_times: np.ndarray, table: Mapping[str, np.ndarray], prior: PredictiveMoments
) -> dict[str, list[Curve]]:
    """One line's. `table` is its forecast at `all_times`, and `prior` is of those that are past."""
    line, colour = span.name, span.colour
    times, later = np.split(all_times, [len(prior.means)])
    curves = {}
    for i, name in enumerate(prior.names):
        rows, past, future = _rows(table, line, name), np.s_[: times.size], np.s_[times.size :]
        band = rows["lower"][past], rows["upper"][past]
        own = curves[name] = [Curve(times, rows["mean"][past], None, "line", band, colour)]
        means, errors = prior.means[:, i], np.sqrt(np.maximum(prior.variances[:, i], 0))
        if errors.max() > 1e-6 * np.ptp(band):  # Without drift the two are one.
            ends = band_of(means, errors**2, NORMAL_QUANTILE, has_beta_bands=prior.has_beta_bands)
            domain = quantity_of(name).domain
            lower, upper = ends.clip(domain.lower, domain.upper)
            own.append(Curve(times, means, None, "expected", (lower, upper), colour))
        for prefix in ("", "parameter_") if later.size else ():
            band = rows[f"{prefix}lower"][future], rows[f"{prefix}upper"][future]
            own.append(Curve(later, rows["mean"][future], None, "forecast", band, colour))
    return curves


def _shared_effects(rows: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.nan_to_num(rows.get("shared", np.zeros(rows["time"].size)))


def _shared_effect_row(
    table: Mapping[str, np.ndarray], quantity: str, label: str
) -> list[PanelRow]:
    """The effect that is common to all lines at each time, if one was estimated."""
    chosen = table["quantity"] == quantity
    times, first = np.unique(table["time"][chosen], return_index=True)
    effects = _shared_effects(table)[chosen][first]
    if not effects.any():
        return []
    curves = [Curve(times, effects, style=style, colour=None) for style in ("points", "line")]
    label, name = f"shared effect on {label}", f"shared.{dotted_key(quantity)}"
    return [PanelRow(label, [Panel("", curves)], minor=True, name=name)]


def original_scale_of(objective: Objective, given: Any) -> OriginalScale:
    """The scale that the argument `original_scale` asks for."""
    series = [x for x in objective.spec.observations.values() if x.trait_mean is not None]
    if given and not series:
        raise ValueError("original_scale is for a trait's mean, which the data lack. Leave it out.")
    return OriginalScale.of(given, (labels_of(one).log for one in series))


def _is_position(row: PanelRow) -> bool:
    return f"{row.name}.".startswith(_POSITIONS)


def _on_scale(row: PanelRow, scale: OriginalScale) -> PanelRow:
    """The row on the original scale, if it shows a position on the trait's."""
    if not (scale.base and _is_position(row)):
        return row
    panels = [one._replace(curves=[*map(scale.curve, one.curves)]) for one in row.panels]
    label = scale.label(row.label) if row.name.startswith("trait_mean") else row.label
    return row._replace(label=label, panels=panels, ratio=False)


def _chosen(rows: Sequence[PanelRow], panels: Names) -> list[PanelRow]:
    return [rows[i] for i in choose("panel", [row.name for row in rows], panels)]


def _legend(
    panel_rows: Sequence[PanelRow], spans: Sequence[LineSpan], replicated: bool, chance: str
) -> list[tuple[str, str]]:
    styles = {curve.style for row in panel_rows for panel in row.panels for curve in panel.curves}
    whose = "the populations' mean" if replicated else "this population"
    whose = "each line" if len(spans) > 1 else whose
    path = f"where {whose} most likely was" if "expected" in styles else "fitted"
    meanings = {
        "points": "observed, with 95% error bars",
        "line": f"{path}, with 95% band",
        "expected": f"expected over all populations, with 95% range of {chance}",
        "forecast": "forecast, with 95% bands (inner: parameters alone)",
    }
    return [(style, meaning) for style, meaning in meanings.items() if style in styles]


def fit_figure(
    objective: Objective,
    x: Vector,
    covariance: Matrix,
    residuals: "pd.DataFrame",
    undetermined: Mask,
    until: float | None,
    *,
    panels: Names,
    lines: Names,
    ax: Any,
    scale: OriginalScale,
) -> Figure:
    """`Fit.plot`. `undetermined` marks the parameters that the data do not determine."""
    state, observations = (objective, x, covariance), objective.spec.observations
    spans, table = spans_of(objective.spec.models, observations, lines), _columns(residuals)
    onward = [
        one._replace(last=max(one.last, until or 0)) if one.name in observations else one
        for one in spans
    ]
    forces, recoloured = force_rows(state, onward, undetermined)
    spans = [
        span._replace(colour=other.colour)
        for span, other in zip(spans, recoloured, strict=True)
        if span.name in observations
    ]
    apart = len(spans) > MOST_TOGETHER
    labels = _quantity_labels(observations)
    if any((one.loci or 1) > 1 for one in observations.values()):
        labels["frequency"] = "mean frequency of + alleles"
    curves: dict[str, dict[str, list[Curve]]] = {name: {} for name in labels}
    by_line = _paths(state, spans, _PATH_TIMES // (1 + apart), until)
    for span in spans:
        for name, paths in by_line[span.name].items():
            rows = _rows(table, span.name, name)
            heights = rows["observed"] - _shared_effects(rows)
            bars = _around(heights, rows["measurement_error"])
            if quantity_of(name) is PHENOTYPIC_VARIANCE:  # Its error is of its logarithm.
                relative = rows["measurement_error"] / rows["fitted"]
                bars = tuple(np.exp(_around(np.log(heights), relative)))
            if own := objective.likelihood.points(objective.coordinates.values(x), span.name):
                rows, heights, bars = own, own["observed"], (own["lower"], own["upper"])
            points = Curve(rows["time"], heights, None, "points", bars, span.colour)
            curves[name][span.name] = [points, *paths] if heights.size else paths
    panel_rows = [
        PanelRow(labels[name], arrange_panels(own, apart=apart), name=dotted_key(name))
        for name, own in curves.items()
        if own
    ]
    shared = [row for name in labels for row in _shared_effect_row(table, name, labels[name])]
    is_random = any(model.forces.is_random for model in objective.spec.models.values())
    replicated = any(one.replicates > 1 for one in observations.values())
    shown = _chosen(panel_rows + shared + forces, panels)
    of_data = [row for row in shown if not row.minor]
    legend = _legend(of_data, spans, replicated, "chance" if is_random else "drift")
    notes = [_LESS_SHARED] * any(x.name == f"shared.{row.name}" for x in shared for row in of_data)
    if scale.base and not all(map(_is_position, shown)):
        notes.append(_STILL_LOGGED)
    shown = [_on_scale(row, scale) for row in shown]
    return plot_panel_rows(shown, _time_axis(observations), legend, " ".join(notes), ax)


def residual_figure(
    objective: Objective, residuals: "pd.DataFrame", *, panels: Names, lines: Names, ax: Any
) -> Figure:
    """The whitened residuals of each quantity, over the range that holds 95% of them."""
    observations, table = objective.spec.observations, _columns(residuals)
    spans = spans_of(objective.spec.models, observations, lines)
    spans = [one for one in spans if one.name in observations]
    apart, times = len(spans) > MOST_TOGETHER, np.linspace(0, table["time"].max(), 3)
    strip = Curve(times, np.zeros(3), None, "expected", _around(np.zeros(3), np.ones(3)), None)
    panel_rows = []
    for name, label in _quantity_labels(observations).items():
        curves = {}
        for span in spans:
            rows, colour = _rows(table, span.name, name), 0 if apart else span.colour
            if np.isfinite(rows["whitened"]).any():
                curves[span.name] = [
                    Curve(rows["time"], rows["whitened"], None, "points", colour=colour)
                ]
        own = arrange_panels(curves, apart=apart) if curves else [Panel("", [])]
        own = [Panel(one.label, [strip, *one.curves]) for one in own]
        panel_rows.append(PanelRow(f"whitened {label}", own, name=dotted_key(name)))
    legend = [("expected", "the range that holds 95% of them, if the model is right")]
    note = _CONTRASTS if objective.likelihood.basis.contrasted else ""
    return plot_panel_rows(_chosen(panel_rows, panels), _time_axis(observations), legend, note, ax)
