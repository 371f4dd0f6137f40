"""Intervals by profile likelihood and by the bootstrap."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._batches.runner import Outcomes, Progress, gather
from ..._likelihoods.interface import Dataset
from ..._model.numbers import as_numbers
from ..._simulation.populations import true_values
from ..optimise.batched import descend_datasets
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.pulse_times import pulse_positions
from ..optimise.restricted import Restricted, restrict
from ..optimise.scoring import Matrix
from ..optimise.search import iterate_to_fixed_point, local_optimum

NOTABLE_BARTLETT = 1.1  # Uncorrected, a test at 5% would reject 6% of true hypotheses.
_PROFILE_POINTS = 24
_STACK = 256  # Refits that are made together, where the likelihood is cheap.
_FINEST_JUMP = 2e-3  # To which a jump in the loss is located, as a share of a step of the search.
_NEAR_THE_END = 1.25  # A start within this many quantiles needs no other tried beside it.
_LEAST_GAIN = 0.1  # In the log-likelihood, that shows the fit to be only a local optimum.
_STALLED = (
    "is where the search over the other parameters did not converge, so the interval may be too "
    "narrow. Free fewer, or compare it with bootstrap()."
)
_NOT_THE_BEST = (
    "passes a better fit than the estimates, which are only a local optimum. Fit again, with a "
    "guess on that side."
)


def require_level(level: float) -> float:
    if as_numbers("level", level).ndim or not 0 < level < 1:
        raise ValueError(f"level is {level}. Give a fraction between 0 and 1, such as 0.95.")
    return float(level)


class End(NamedTuple):
    """One end of a profile interval, as a coordinate, and any warning about it."""

    x: float
    warning: str = ""


class Profile(NamedTuple):
    """A parameter's interval, as two points that differ from the estimates only in it."""

    ends: Float[np.ndarray, "2 parameters"]
    warnings: list[str]


def profiles(
    objective: Objective,
    x: Vector,
    covariance: Matrix,
    positions: Sequence[int],
    quantile: float,
    restricted: Restricted | None = None,
) -> Iterator[Profile]:
    """The `profile` of each parameter. Where REML applies it is that one, and holds `x` too.

    `restricted` is REML's optimum, if it has been found already.
    """
    restricted = restricted or (restrict(objective, x) if positions else None)
    objective, optimum, own = restricted or (objective, x, covariance)
    for i in positions:
        ends, messages = profile(objective, optimum, own, i, quantile)
        ends[:, i] = np.minimum(ends[0, i], x[i]), np.maximum(ends[1, i], x[i])
        # A better restricted likelihood says nothing against the estimates, and only widens this.
        yield Profile(ends, [one for one in messages if not (restricted and _NOT_THE_BEST in one)])


def profile(
    objective: Objective, x: Vector, covariance: Matrix, i: int, quantile: float
) -> Profile:
    """The profile-likelihood interval of parameter `i`, out to this normal quantile.

    Each end is sought with its own copy of the objective, so neither depends on earlier calls.
    """
    ends, messages = np.tile(x, (2, 1)), []
    for point, side, word in zip(ends, (-1, 1), ("lower", "upper"), strict=True):
        point[i], warning = _end(objective.copy(), x, covariance, i, side, quantile)
        if warning:
            name = objective.coordinates.names[i]
            messages.append(f"The {word} end of the profile of {name} {warning}")
    return Profile(ends, messages)


def _end(
    objective: Objective, x: Vector, covariance: Matrix, i: int, side: int, quantile: float
) -> End:
    """Where, below (−1) or above (+1) `x[i]`, the profiled loss has risen enough.

    It is the parameter's bound if that never happens, and NaN if the model cannot be solved there.
    """
    coordinates, best = objective.coordinates, objective(x, patience=0).loss
    quantile *= (objective.inflation * objective.bartlett_factor) ** 0.5
    quantile *= objective.sandwich[i] ** 0.5
    box, limit = coordinates.box, coordinates.limits[side > 0][i]
    room, max_step = abs(limit - x[i]), box.max_step(x)[i]
    variance = covariance[i, i] or 1 / max(objective(x).information[i, i], 1e-300)
    regression = covariance[i] / variance * (variance**0.5 < max_step)
    # Distances from the estimate, each with the root of twice the rise, which is nearly linear.
    inside, outside, point, width = (0.0, 0.0), None, x, np.inf
    distance, warning, not_best = min(quantile * variance**0.5, max_step), "", ""
    for _ in range(_PROFILE_POINTS):
        distance = min(distance, room)
        held = np.arange(x.size) == i
        target = x[i] + side * distance
        starts = [
            np.where(held, target, point + k * regression * (target - point[i])) for k in (1, 0)
        ]
        starts = [_reorder_times(objective, s.clip(*coordinates.limits), i) for s in starts]
        if box.cone:
            weights = (1 + 1e6 * held) / (abs(np.diag(covariance)) + 1e-300).clip(
                max=box.max_step(x) ** 2
            )
            starts = [box.cone.nearest(point, start, weights) for start in starts]
            reached = max(side * (start[i] - x[i]) for start in starts)
            if reached < (1 - 1e-3) * distance:  # No valid matrix lies further.
                room, limit = (distance := reached), x[i] + side * reached
            starts = [s for s in starts if side * (s[i] - x[i]) >= (1 - 1e-3) * distance]
        start = starts[0]
        if not objective(start).loss < best + (_NEAR_THE_END * quantile) ** 2 / 2:
            start = min(starts, key=lambda s: float(objective(s).loss))
        objective(start, patience=0)  # This enlarges the arrays at once, if they are too small.
        descent = local_optimum(objective, start, box.with_fixed(held, start), 60)
        root = np.sqrt(2 * max(descent.best.loss - best, 0))
        # A search that stalls leaves the loss too high, which matters only from the end outwards.
        if not descent.converged and quantile - 0.005 < root < np.inf:
            descent = local_optimum(objective, descent.x, box.with_fixed(held, start))
            root = np.sqrt(2 * max(descent.best.loss - best, 0))
        stalled = _STALLED * (not descent.converged)
        if descent.best.loss < best - _LEAST_GAIN and not objective.spec.hold_covariance:
            not_best = _NOT_THE_BEST
        if abs(root - quantile) < 0.005:
            return End(target, not_best or stalled)
        if root > quantile:
            outside, warning = (distance, root), stalled
        elif distance == room:
            return End(limit, not_best)
        else:
            inside, point = (distance, root), descent.x
        if outside is None:
            distance *= min(quantile / max(root, 1e-9) * 1.05, 3)
            if distance > 10 * max_step:
                return End(limit, not_best)
        else:
            share = (
                (quantile - inside[1]) / (outside[1] - inside[1]) if outside[1] < np.inf else 0.5
            )
            # Where the root is far from linear, interpolation creeps up on the end from one side.
            width, before = outside[0] - inside[0], width
            if width < _FINEST_JUMP * max_step and i in pulse_positions(objective):
                return End(x[i] + side * outside[0], not_best or warning)
            share = 0.5 if width > 0.7 * before else np.clip(share, 0.05, 0.95)
            distance = inside[0] + width * share
    if outside is None:
        return End(limit, not_best)
    if outside[1] == np.inf:
        return End(np.nan, f"lies where the model cannot be solved. {objective.failure}".strip())
    return End(x[i] + side * distance, not_best or warning)


def _reorder_times(objective: Objective, x: Vector, i: int) -> Vector:
    """`x` with the times on either side of time `i` pushed along, to keep their order."""
    box, x, gap = objective.coordinates.box, x.copy(), 1e-3 * objective.coordinates.units[i]
    for neighbours, sign in ((box.later, 1), (box.earlier, -1)):
        j = i
        while (k := neighbours[j]) >= 0:
            x[k], j = sign * max(sign * x[k], sign * x[j] + gap), k
    return x


def _is_stacked(objective: Objective) -> bool:
    return objective.likelihood.is_cheap and not objective.roughness.curves


class _Refits(NamedTuple):
    """The job of refitting bootstrap samples."""

    objective: Objective
    x: Vector

    def compute(self, seeds: Sequence[np.random.SeedSequence]) -> Outcomes:
        likelihood, coordinates = self.objective.likelihood, self.objective.coordinates
        rngs = [np.random.default_rng(seed) for seed in seeds]
        datasets = likelihood.resample(coordinates.values(self.x), rngs, true_values)
        x = np.full((len(seeds), self.x.size), np.nan)
        if _is_stacked(self.objective):
            descent = descend_datasets(likelihood, datasets, coordinates, self.x)
            x[descent.converged] = descent.x[descent.converged]
        for i in np.flatnonzero(np.isnan(x[:, 0])):
            x[i] = self._refit(datasets[i])
        x = self.x + (x - self.x) * self.objective.inflation**0.5
        return {"estimates": coordinates.values(x)}

    def failure(self, cause: str) -> Outcomes:
        return {"estimates": np.full((1, self.x.size), np.nan)}

    def _refit(self, dataset: Dataset) -> Vector:
        coordinates = self.objective.coordinates
        again = self.objective.with_dataset(dataset)
        descent = iterate_to_fixed_point(
            again, local_optimum(again, self.x, coordinates.box), update_weights=False
        )
        return np.where(descent.converged, descent.x, np.nan)


def seeds_from(seed: Any, count: int) -> list[np.random.SeedSequence]:
    """A stream for each sample, so that none depends on the order in which they are computed."""
    return np.random.SeedSequence(np.random.default_rng(seed).integers(2**62)).spawn(count)


def bootstrap_sample(objective: Objective, x: Vector, seed: np.random.SeedSequence) -> Dataset:
    """A parametric bootstrap sample: data simulated from the model at `x`."""
    values, rng = objective.coordinates.values(x), np.random.default_rng(seed)
    return objective.likelihood.simulate(values, rng, true_values)


def bootstrap(
    objective: Objective, x: Vector, samples: int, seed: int | None, progress: Progress | None
) -> Float[np.ndarray, "samples parameters"]:
    """The estimates from bootstrap samples, with NaN where a fit failed."""
    seeds, size = seeds_from(seed, samples), _STACK if _is_stacked(objective) else 1
    return gather(_Refits(objective, x), seeds, size, progress=progress)["estimates"]
