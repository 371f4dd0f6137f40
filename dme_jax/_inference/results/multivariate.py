"""Results for several traits: singular matrices, correlated responses, and the plane of two."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from ..._methods.interface import with_trait_axes
from ..._methods.registry import METHODS, method_for
from ..._model.data.observations import labels_of
from ..._model.genetics.traits import trait_key
from ..._model.lines import split_time
from ..._model.model import explicit
from ..._model.numbers import Numbers
from ..._model.unknowns.template import fill, has_parameters
from ..._plots.choices import Names, OriginalScale, choose_lines
from ..._prediction.responses import PARTS_OF_CHANGE, index_columns, parts_of_change
from ..._prediction.solve import solve
from ..optimise.cone import AT_BOUND
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Matrix
from ..optimise.unknowns import WEIGHTS

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_NEARLY_SINGULAR = 0.03  # A least eigenvalue of G's correlations. For two traits it is 1 − |r|.
_STEP = 0.05  # Of a standard error, for derivatives.


def _least_eigenpair(covariance: Matrix) -> tuple[float, Float[np.ndarray, " traits"]]:
    """The least eigenvalue of the correlations, and its weights on the traits. The largest is 1."""
    scales = np.sqrt(np.diag(covariance).clip(1e-300))
    sizes, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    weights = np.where(abs(vectors[:, 0]) > 0.01, vectors[:, 0], 0) / scales
    return float(sizes[0]), weights / weights[abs(weights).argmax()]


def _sum_of(weights: Vector, traits: list[str]) -> str:
    terms = [f"{x:+.3g} × {trait}" for x, trait in zip(weights, traits, strict=True) if x]
    return " ".join(terms).replace(" +", " + ").replace(" -", " − ").removeprefix("+")


def singular_matrix_warnings(objective: Objective, x: Vector) -> list[str]:
    """A warning for each free covariance matrix that has ended singular."""
    cone, traits, messages = objective.coordinates.box.cone, list(objective.spec.traits), []
    for name, matrix, _ in cone.singular_matrices(x) if cone else ():
        if name == WEIGHTS:
            messages.append(
                "One part of a mixture has ended with no weight, so the intervals of the others' "
                "weights are too narrow. Leave that part out."
            )
            continue
        scales = np.diag(matrix) ** 0.5
        correlations = np.triu(matrix / np.outer(scales, scales), 1)
        found = [
            f"the correlation of {traits[i]} and {traits[j]} is at its bound of "
            f"{np.sign(correlations[i, j]):.0f}"
            for i, j in np.argwhere(abs(correlations) > 1 - AT_BOUND)
        ]
        combination = _sum_of(_least_eigenpair(matrix)[1], traits)
        found = found or [f"the variance of {combination} is at its bound of 0"]
        messages.append(
            f"In {name}, {' and '.join(found)}. That often happens by chance where only drift "
            "tells of a trait's variance, as in a short series in which it was not selected. That "
            "variance is then too low. Profile intervals allow for it, but derived values and "
            "forecasts are too sure. If you know the variance, give it as a number."
        )
    return messages


def collinearity_warnings(objective: Objective, x: Vector) -> list[str]:
    """A warning if G is so nearly singular that a combination of free gradients has no effect."""
    traits, messages = objective.spec.traits, []
    for line in objective.spec.observations if len(traits) > 1 else ():
        template = objective.unknowns.models[line]
        forces = template.forces.named
        free = [
            i
            for i, one in enumerate(traits)
            if has_parameters(forces.get(trait_key("selection", one)))
        ]
        if len(free) < 2:
            continue
        model = explicit(fill(template, objective.coordinates.values(x)))
        # With no variance at the start, the loci's effects still say which directions can respond.
        genetic = model.loci.genic(0.5) + model.square(getattr(model.start, "mutational", 0.0))
        least, weights = _least_eigenpair(np.asarray(genetic)[np.ix_(free, free)])
        if least < _NEARLY_SINGULAR:
            messages.append(
                "G is nearly singular, so the data cannot determine selection on the combination "
                f"{_sum_of(weights, [traits[i] for i in free])}, which has almost no genetic "
                "variance. Any multiple of those weights can be added to the gradients. Hold one "
                "gradient fixed, or rely on G*beta in Fit.derived."
            )
    return list(dict.fromkeys(messages))


def responses(
    objective: Objective,
    x: Vector,
    covariance: Matrix,
    undetermined: np.ndarray,
    line: str,
    times: Numbers,
) -> dict[str, np.ndarray]:
    """The columns of `Fit.responses` for one line, with errors by the delta method."""
    coordinates, cone = objective.coordinates, objective.coordinates.box.cone

    def at(x: Vector) -> np.ndarray:
        model = explicit(fill(objective.unknowns.models[line], coordinates.values(x)))
        parts = parts_of_change(method_for(METHODS["diffusion"], model), model, times)
        return parts.reshape(len(PARTS_OF_CHANGE), -1)

    here, steps = at(x), _STEP * np.minimum(np.diag(covariance) ** 0.5, coordinates.units)
    jacobian = np.zeros((*here.shape, x.size))
    for i in np.flatnonzero(steps):
        for move in (steps[i], -steps[i]):
            near = x + move * (np.arange(x.size) == i)
            if (near == near.clip(*coordinates.limits)).all() and (not cone or cone.contains(near)):
                jacobian[..., i] = (at(near) - here) / move
                break
    errors = np.sum(jacobian @ covariance * jacobian, axis=-1).clip(0) ** 0.5
    errors[1:3] = np.where(jacobian[1:3, :, undetermined].any(axis=-1), np.inf, errors[1:3])
    columns = dict(zip(PARTS_OF_CHANGE, here, strict=True))
    columns |= {"direct_error": errors[1], "correlated_error": errors[2]}
    return index_columns(times, objective.spec.traits) | columns


def plane_figure(
    objective: Objective,
    x: Vector,
    residuals: "pd.DataFrame",
    pair: list[int],
    *,
    lines: Names,
    ax: Any,
    scale: OriginalScale,
) -> "Figure":
    """`Fit.plot_plane`, for the traits at these places."""
    from ..._plots.plane import Track, plot_tracks

    spec, tracks = objective.spec, []
    names = [spec.traits[i] for i in pair]
    rows = residuals.loc[residuals["quantity"] == "trait_mean"]
    rows = rows.assign(height=rows["observed"] - rows.get("shared", 0), line=rows.get("line", ""))
    for line in choose_lines(list(spec.observations), lines):
        model = explicit(fill(objective.unknowns.models[line], objective.coordinates.values(x)))
        times = np.linspace(split_time(spec.models[line]), spec.observations[line].times.max(), 101)
        path = solve(method_for(METHODS["diffusion"], model), model, times).trajectory
        means, variances = with_trait_axes(path)
        seen = rows.loc[rows["line"] == line].groupby(["time", "trait"])["height"].mean().unstack()
        points = seen.reindex(columns=names).dropna().to_numpy()
        track = Track.of(line, np.asarray(means), np.asarray(variances), pair)
        tracks.append(track._replace(points=points))
    note = "Points are less the estimated effect that all lines share." * ("shared" in rows)
    logged = dict(labels_of(next(iter(spec.observations.values()))).quantities)
    labels = [scale.label(logged.get(trait_key("trait_mean", name), name)) for name in names]
    return plot_tracks(tracks, labels, scale, ax, note)
