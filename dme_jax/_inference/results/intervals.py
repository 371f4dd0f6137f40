"""Intervals by profile likelihood and by parametric bootstrap."""

import numpy as np
from jaxtyping import Float

from ..._batches.runner import Progress
from ..._likelihoods.gaussian import density as gaussian
from ..._likelihoods.gaussian.line import Line
from ..._model.numbers import as_numbers
from ..._model.template import fill
from ..._simulation.simulate import simulate
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.search import in_rounds, settle
from ..optimise.smoothing import Matrix

_PROFILE_POINTS = 14
_MOST_SIMULATED = 3e7  # Loci × populations × generations, for one bootstrap sample.


def require_level(level: float) -> float:
    if as_numbers("level", level).ndim or not 0 < level < 1:
        raise ValueError(f"level is {level}. Give a fraction between 0 and 1, such as 0.95.")
    return float(level)


def profile_end(
    objective: Objective, x: Vector, covariance: Matrix, i: int, side: int, quantile: float
) -> float:
    """The coordinate, below (−1) or above (+1) `x[i]`, at which the profiled loss has risen enough.

    It is the parameter's bound if that never happens, and NaN if the model cannot be solved there.
    """
    coordinates, best = objective.coordinates, objective(x, patience=0).loss
    box, limit = coordinates.box, coordinates.limits[side > 0][i]
    room, reach = abs(limit - x[i]), box.reach(x)[i]
    variance = covariance[i, i] or 1 / max(objective(x).information[i, i], 1e-300)
    following = covariance[i] / variance * (variance**0.5 < reach)
    # Distances from the estimate, each with the root of twice the rise, which is nearly linear.
    inside, outside, point = (0.0, 0.0), None, x
    distance = min(quantile * variance**0.5, reach)
    for _ in range(_PROFILE_POINTS):
        distance = min(distance, room)
        held = np.arange(x.size) == i
        target = x[i] + side * distance
        starts = [
            np.where(held, target, point + k * following * (target - point[i])) for k in (1, 0)
        ]
        starts = [_making_room(objective, s.clip(*coordinates.limits), i) for s in starts]
        start = min(starts, key=lambda s: float(objective(s).loss))
        descent = settle(objective, start, box.holding(held, start), 60)
        root = np.sqrt(2 * max(descent.best.loss - best, 0))
        if abs(root - quantile) < 0.005:
            return target
        if root > quantile:
            outside = (distance, root)
        elif distance == room:
            return limit
        else:
            inside, point = (distance, root), descent.x
        if outside is None:
            distance *= min(quantile / max(root, 1e-9) * 1.05, 3)
            if distance > 10 * reach:
                return limit
        else:
            share = (
                (quantile - inside[1]) / (outside[1] - inside[1]) if outside[1] < np.inf else 0.5
            )
            distance = inside[0] + (outside[0] - inside[0]) * np.clip(share, 0.05, 0.95)
    if outside is None:
        return limit
    return x[i] + side * distance if outside[1] < np.inf else np.nan


def _making_room(objective: Objective, x: Vector, i: int) -> Vector:
    """`x` with the times on either side of time `i` pushed along, to keep their order."""
    box, x, gap = objective.coordinates.box, x.copy(), 1e-3 * objective.coordinates.units[i]
    for neighbours, sign in ((box.later, 1), (box.earlier, -1)):
        j = i
        while (k := neighbours[j]) >= 0:
            x[k], j = sign * max(sign * x[k], sign * x[j] + gap), k
    return x


def _draw(objective: Objective, line: Line, x: Vector, rng: np.random.Generator) -> np.ndarray:
    """New values for a series: from simulated populations, or else from the fitted Gaussian."""
    series, expected = line.series, objective.expected(line, x)[0]
    model = fill(line.template, objective.coordinates.values(x))
    replicates = 1 / float(series.inverse_replicates) if series.drifts else np.inf
    whole = np.r_[series.times, replicates]
    work = replicates * np.sum(model.loci.counts) * max(series.times.max(), 1)
    if work < _MOST_SIMULATED and np.allclose(whole, np.round(whole), rtol=0, atol=1e-6):
        run = simulate(
            model,
            series.times,
            replicates=round(replicates),
            seed=int(rng.integers(2**62)),
            observe=series.names,
        )
        values = np.stack([run.quantities[name] for name in series.names], axis=1)
        counted = series.inverse_samples > 0
        copies = np.ceil(replicates * expected.loci / series.inverse_samples[counted]).astype(int)
        values[counted] = rng.binomial(copies, values[counted]) / copies
        values += np.sqrt(series.variances + expected.extra) * rng.standard_normal(values.shape)
    else:
        spread = np.asarray(gaussian.covariance(series, expected))
        factor = np.diag(spread**0.5) if spread.ndim == 1 else np.linalg.cholesky(spread)
        values = expected.means + (factor @ rng.standard_normal(len(factor))).reshape(
            series.values.shape
        )
    return np.where(np.isnan(series.values), np.nan, values)


def bootstrap(
    objective: Objective, x: Vector, samples: int, seed: int | None, progress: Progress | None
) -> Float[np.ndarray, "samples parameters"]:
    """The estimates from series drawn from the fitted model, with NaN where a fit failed."""
    rng, estimates = np.random.default_rng(seed), np.full((samples, x.size), np.nan)
    for k in range(samples):
        values = {name: _draw(objective, line, x, rng) for name, line in objective.lines.items()}
        resampled = objective.with_values(values)
        descent = in_rounds(
            resampled, settle(resampled, x, objective.coordinates.box), reweigh=False
        )
        if descent.converged:
            estimates[k] = objective.coordinates.values(descent.x)
        if progress is not None:
            progress(k + 1, samples)
    return estimates
