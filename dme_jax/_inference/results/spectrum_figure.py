"""The figure of a fit to spectra: the counts and their residuals, the history, and the effects."""

import itertools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.figure import Figure

from ..._model.model import Model
from ..._model.partition import partition_by
from ..._model.unknowns.template import fill, parameters_of
from ..._numerics.compiled import tuned_jit
from ..._plots.choices import Names, choose_lines
from ..._plots.curves import Curve, Panel
from ..._plots.spectra import Inferred, SpectrumSeries, plot_fitted_spectra
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Matrix
from .effects import BY_STRENGTH, effect_shares, lines_with_shares, shares_in
from .forecast import force_label
from .line_panels import group_name

if TYPE_CHECKING:
    import pandas as pd

Draws = Float[np.ndarray, "draws parameters"]

_FORCES = ("population_size", "selection", "overdominance", "mutation")
_DRAWS, _AGES = 500, 300
_YOUNGEST = 1e-5  # As a share of the time from the start.
_EDGES = 10.0 ** np.arange(-2.125, 6.2, 0.25)  # Of |2Ns|.
_STRENGTH = "|2Ns|, for the ancestral N"
_STRENGTHS = ("< 1", "1 to 10", "10 to 100", "> 100")


def spectrum_figure(
    objective: Objective,
    x: Vector,
    covariance: Matrix,
    parameters: "pd.DataFrame",
    residuals: "pd.DataFrame",
    *,
    panels: Names,
    lines: Names,
    ax: Any,
) -> Figure:
    names = list(objective.spec.spectra)
    colours = {line: names.index(line) for line in choose_lines(names, lines)}
    draws = _draws(objective, x, covariance)
    inferred = _histories(objective, draws, parameters, colours)
    inferred += _effects(objective, x, covariance, draws, parameters, colours)
    return plot_fitted_spectra(_series(objective, residuals, colours), inferred, panels, ax)


def _draws(objective: Objective, x: Vector, covariance: Matrix) -> Draws:
    """The estimates, and then draws from their normal approximation.

    The delta method would miss the doubt in a step's date, and pinch a band at a density's peak.
    """
    coordinates, reach = objective.coordinates, 50 * objective.coordinates.units
    deviates = np.random.default_rng(0).multivariate_normal(
        np.zeros(x.size), covariance, _DRAWS, check_valid="ignore"
    )
    points = (x + np.r_[[0 * x], deviates.clip(-reach, reach)]).clip(*coordinates.limits)
    return np.array([coordinates.values(point) for point in points])


def _band(heights: Float[np.ndarray, "draws points"]) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.quantile(heights[1:], [0.025, 0.975], axis=0)
    return np.minimum(lower, heights[0]), np.maximum(upper, heights[0])


def _series(
    objective: Objective, residuals: "pd.DataFrame", colours: dict[str, int]
) -> list[SpectrumSeries]:
    series = []
    for line, colour in colours.items():
        spectra = objective.spec.spectra[line]
        rows = residuals[residuals["line"] == line] if "line" in residuals else residuals
        k, time, copies, *counts = (
            np.asarray(rows[name]) for name in ("count", "time", "copies", "observed", "expected")
        )
        is_next = (np.diff(k) <= 0) | (np.diff(time) != 0) | (np.diff(copies) != 0)
        for own in np.split(np.arange(k.size), np.flatnonzero(is_next) + 1):
            when, n = time[own[0]], int(copies[own[0]])
            folded = any(one.folded for one in spectra if (one.time, one.copies) == (when, n))
            label = ", ".join(filter(None, (line, f"generation {when:g}" * (len(spectra) > 1))))
            entries = k[own], counts[0][own], counts[1][own]
            series.append(SpectrumSeries(label, n, folded, *entries, colour))
    return series


@tuned_jit
def _force_at(
    template: Model, name: str, values: Float[Array, "draws parameters"], times: Array
) -> Float[Array, "draws times"]:
    """A force at these times, of which a negative one lies before the start."""

    def at(values: Array) -> Array:
        model = fill(template, values)
        force: Any = model.forces.on_trait(name)
        since: Any = jax.vmap(force)(times.clip(0)) if callable(force) else force
        before = getattr(model.start, "forces", None)
        earlier = jnp.nan if before is None else before.on_trait(name)
        return jnp.where(times < 0, earlier, jnp.ravel(since))

    return jax.vmap(at)(values)


def _histories(
    objective: Objective, draws: Draws, parameters: "pd.DataFrame", colours: dict[str, int]
) -> list[Inferred]:
    """The forces that change, against the time before the last sample."""
    models = objective.unknowns.models
    end = max(one.time for spectra in objective.spec.spectra.values() for one in spectra)
    ages, panels = np.geomspace(_YOUNGEST, 2, _AGES) * end, []
    errors = parameters["standard_error"].to_numpy()
    is_vague = objective.coordinates.is_time & (errors > (end - draws[0]) / 2)  # As an age.
    is_loose = ~np.isfinite(errors) | is_vague
    for name in _FORCES if end else ():
        curves, warning = [], ""
        for lines in _alike(models, list(colours), name):
            heights = np.asarray(_force_at(models[lines[0]], name, draws, end - ages))
            if np.unique(heights[0, np.isfinite(heights[0])]).size < 2:
                continue
            fitted = list(parameters_of(_stages(models[lines[0]], name)))
            band = _band(heights) if fitted else None
            label = None if len(lines) == len(colours) else group_name(lines)
            colour = None if label is None else colours[lines[0]]
            curves.append(Curve(ages, heights[0], label, band=band, colour=colour))
            warning = warning or "poorly determined: the band is rough" * bool(
                is_loose[fitted].any()
            )
        if curves:
            panel = Panel(force_label(name), _around_changes(curves), name)
            panels.append(Inferred(panel, "generations before the last sample", (), True, warning))
    return panels


def _stages(model: Model, name: str) -> list[Any]:
    """A force, and its value before the start if the start has one."""
    stages = model.forces, getattr(model.start, "forces", None)
    return [forces.on_trait(name) for forces in stages if forces is not None]


def _alike(models: dict[str, Model], lines: list[str], name: str) -> list[list[str]]:
    """The lines, in groups that share a force."""
    stages = {line: _stages(models[line], name) for line in lines}
    return partition_by((x for x in lines if stages[x][0] is not None), stages.__getitem__)


def _around_changes(curves: list[Curve]) -> list[Curve]:
    """The curves without the most recent times, long after their last change."""
    changes = min(curve.x[np.argmax(curve.y != curve.y[0])] for curve in curves)
    kept = curves[0].x > changes / 30
    return [
        x._replace(x=x.x[kept], y=x.y[kept], band=x.band and tuple(end[kept] for end in x.band))
        for x in curves
    ]


def _effects(
    objective: Objective,
    x: Vector,
    covariance: Matrix,
    draws: Draws,
    parameters: "pd.DataFrame",
    colours: dict[str, int],
) -> list[Inferred]:
    """Each distribution as a density in log |2Ns|, and as the shares of `Fit.derived`."""
    densities, shares, warning = [], [], ""
    middles, decades = np.sqrt(_EDGES[1:] * _EDGES[:-1]), np.log10(_EDGES[1] / _EDGES[0])
    bins = list(itertools.pairwise(_EDGES))
    signed = [*([(-high, -low)] for low, high in bins), *([pair] for pair in bins)]
    for line in filter(lines_with_shares(objective, x).__contains__, colours):
        template, ranges = objective.unknowns.whole[line], dict(enumerate(signed))
        heights = np.array([shares_in(fill(template, one), ranges) for one in draws]) / decades
        for own, word in zip(np.split(heights, 2, axis=1), ("", "favoured"), strict=True):
            if own[0].any():
                label = ", ".join(filter(None, (line, word))) or None
                style = "forecast" if word else "line"
                densities.append(Curve(middles, own[0], label, style, _band(own), colours[line]))
        table = effect_shares(objective, x, parameters, covariance, line, BY_STRENGTH)
        estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
        shares.append(Curve(range(4), estimate, None, "points", (lower, upper), colours[line]))
        warning = warning or "no bars: a value is at its bound" * bool(np.isnan(lower).any())
    panels = [
        Inferred(
            Panel("share of new mutations\nper tenfold range", densities, "effects"), _STRENGTH
        ),
        Inferred(
            Panel("share of new mutations", shares, "shares"),
            _STRENGTH,
            _STRENGTHS,
            warning=warning,
        ),
    ]
    return [one for one in panels if one.panel.curves]
