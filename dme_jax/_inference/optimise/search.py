"""The global search: several starts, and then updates of held covariances and penalties."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._errors import SolveError
from ..._likelihoods.interface import Score
from ..._numerics.halton import halton
from . import ages, optax_descent, responses, scoring
from .coordinates import Box, Coordinates, Vector
from .objective import Objective
from .pulse_times import starts_in_gaps, within_gaps
from .scoring import Descent
from .smoothing import WEIGHT_TOLERANCE, add_scores, inverse
from .spectrum_starts import stages
from .starts import suggested_starts

EVALUATIONS = 150
_ROUNDS = 20
BETTER = 0.01  # A gain in the log-likelihood that tells two optima apart.
_TRIAL_EVALUATIONS = 30  # Evaluations after which a start is dropped,
_MOST_LAG = 20.0  # if its log-likelihood is this far behind that of another.
_ROUND_EVALUATIONS = 7  # Evaluations for an optimum that is about to move again.


def descend(
    objective: Objective,
    start: Vector,
    box: Box,
    evaluations: int,
    *,
    without_resizing: bool = False,
) -> Descent:
    """One run of the objective's optimiser.

    If the arrays grow on the way, the best loss so far may be from the coarser ones, and lower than
    any that the finer can reach. The run then starts again from there.
    """
    evaluate = objective.score_without_resizing if without_resizing else objective
    while True:
        before = objective.likelihood
        descent = _run(objective, evaluate, start, within_gaps(objective, start, box), evaluations)
        if descent.converged or objective.likelihood is before:
            return descent
        if not descent.best.loss < objective.score_without_resizing(descent.x).loss < np.inf:
            return descent
        start = descent.x


def _run(
    objective: Objective,
    evaluate: Callable[[Vector], Score],
    start: Vector,
    box: Box,
    evaluations: int,
) -> Descent:
    if objective.optimizer is not None:
        return optax_descent.descend(objective, evaluate, start, box, evaluations)
    holds_height = any(
        (box.lower == box.upper)[x.positions].any() for x in objective.roughness.curves
    )
    if objective.roughness.has_moving_units and not holds_height:
        return responses.descend(objective.roughness, evaluate, start, box, evaluations)
    times, horizon = objective.coordinates.is_time, objective.unknowns.extent.horizon
    if not objective.spec.observations and times.any() and (box.upper[times] <= horizon).all():
        return ages.descend(times, horizon, evaluate, start, box, evaluations)
    # Curves can stand in for one another, and a number of loci for the genetic variance.
    has_valley = objective.roughness.curves or objective.coordinates.is_loci.any()
    valley = scoring.Valley(objective.roughness.curvatures(start)) if has_valley else None
    return scoring.descend(evaluate, start, box, evaluations, valley)


def local_optimum(
    objective: Objective, start: Vector, box: Box, evaluations: int = EVALUATIONS
) -> Descent:
    """The optimum nearest to `start`.

    The loss has a kink wherever a switch time meets an observation. The gradient does not vanish at
    an optimum there, so the search also stops when the loss no longer falls.
    """
    times = objective.coordinates.is_time & (box.lower < box.upper)
    if not times.any():
        return descend(objective, start, box, evaluations)
    descent = descend(objective, start, box, evaluations // 5)
    for _ in range(4):
        if descent.converged or not np.isfinite(descent.best.loss):
            break
        held = descend(objective, descent.x, box.with_fixed(times, descent.x), evaluations // 5)
        descent = descend(objective, held.x, box, evaluations // 10)
        if held.converged and held.best.loss - descent.best.loss < 0.002:
            return descent._replace(converged=np.asarray(True))
    return descent


def _in_order(coordinates: Coordinates, x: Vector) -> Vector | None:
    """`x` with each run of times sorted, or None if their bounds then put them out of order."""
    x, box = x.copy(), coordinates.box
    firsts = np.flatnonzero(box.later >= 0)
    for _ in firsts:
        for i in firsts:
            x[[i, box.later[i]]] = np.sort(x[[i, box.later[i]]])
    x = x.clip(box.lower, box.upper)
    return x if (x[firsts] < x[box.later[firsts]]).all() else None


def _spaced_starts(objective: Objective, x: Vector) -> list[Vector]:
    """Starts whose times cover their ranges evenly, by a Halton sequence, and `starts_in_gaps`."""
    coordinates = objective.coordinates
    times, box = coordinates.is_time, coordinates.box
    count = int(times.sum())
    low = np.where(np.isinf(box.lower), x - 8 * coordinates.units, box.lower)[times]
    high = np.minimum(box.upper, x + 8 * coordinates.units)[times]
    starts = np.tile(x, (min(2 + 5 * count, 24), 1))
    fractions = halton(len(starts), count)
    starts[:, times] = low + (high - low) * fractions
    starts = [*starts, *starts_in_gaps(objective, x)]
    return [one for start in starts if (one := _in_order(coordinates, start)) is not None]


def _screen(objective: Objective, starts: list[Vector], box: Box, stages: tuple) -> list[Vector]:
    """Successive halving: each stage takes some steps from every start, and keeps the best few."""
    for evaluations, kept in stages:
        descents = [descend(objective, x, box, evaluations, without_resizing=True) for x in starts]
        starts = [d.x for d in sorted(descents, key=lambda d: float(d.best.loss))[:kept]]
    return starts


def _start_for_spectra(objective: Objective, x: Vector) -> Vector:
    """The best of several starts for the parameters of each stage in turn."""
    coordinates = objective.coordinates
    for stage in stages(objective):
        part = stage.objective()
        x = stage.with_observed_total(part, x)
        if (others := stage.distributions(x)) and np.isfinite(part(x, patience=0).loss):
            held, box = part.copy(), coordinates.box.with_fixed(~stage.own | stage.solved, x)
            held.likelihood = part.likelihood.hold_solves(coordinates.values(x))
            rounds = ((8, 2), (30, 1)) if stage.has_mixture else ((1, 1), (30, 1))
            (x,) = _screen(held, [x, *others], box, rounds)
        others = [_in_order(coordinates, one) for one in stage.histories(x)]
        if others := [one for one in others if one is not None]:
            part(others[0], patience=0)  # This enlarges the arrays at once, if they are too small.
            box = coordinates.box.with_fixed(~stage.own, x)
            is_simple = np.sum(stage.own & coordinates.is_time) < 2
            (x,) = _screen(part, [x, *others], box, ((3, 2) if is_simple else (8, 3), (25, 1)))
    return x


def _neighbouring_starts(objective: Objective, x: Vector) -> list[Vector]:
    """Starts with one time moved past the next observation, where another optimum often lies."""
    observed = np.unique(np.concatenate(list(objective.spec.times.values())))
    coordinates, spacing = objective.coordinates, np.median(np.diff(observed, prepend=0.0))
    moves = [d * spacing * row for row in np.eye(x.size)[coordinates.is_time] for d in (-1.5, 1.5)]
    starts = [*(x + move for move in moves), *starts_in_gaps(objective, x, adjacent=True)]
    return [one for start in starts if (one := _in_order(coordinates, start)) is not None]


def _best_over_times(
    objective: Objective, starts: list[Vector], multistart: bool, evaluations: int
) -> Descent:
    """The optimum from the best of these starts, with other switch times too if `multistart`."""
    box, multistart = objective.coordinates.box, multistart and any(objective.coordinates.is_time)
    start = min(starts, key=lambda x: float(objective(x, patience=0).loss))
    if multistart:
        others = _spaced_starts(objective, start)
        (start,) = _screen(objective, [start, *others], box, ((7, 4), (10, 1)))
    descent = local_optimum(objective, start, box, evaluations)
    for _ in range(3 if multistart and descent.converged else 0):
        nearby = _screen(
            objective, [descent.x, *_neighbouring_starts(objective, descent.x)], box, ((5, 1),)
        )[0]
        if objective.score_without_resizing(nearby).loss > descent.best.loss - BETTER:
            break
        descent = local_optimum(objective, nearby, box, evaluations)
    return descent


class Optimum(NamedTuple):
    """Where a search ended, with an objective whose units are taken there."""

    objective: Objective
    descent: Descent
    gain: float = 0.0  # In the log-likelihood, over the optimum to which the given starts led.

    @property
    def loss(self) -> float:
        """The loss, with any held covariance updated here so that two optima can be compared."""
        objective, (x, best, _) = self.objective.copy(), self.descent
        if not (objective.spec.hold_covariance and np.isfinite(best.loss)):
            return float(best.loss)
        objective.hold(x)
        return float(objective(x).loss)

    @property
    def is_determined(self) -> bool:
        """Whether every parameter's standard error is within a step of the search."""
        (x, best, _), coordinates = self.descent, self.objective.coordinates
        max_step = coordinates.box.max_step(x)
        errors = np.sqrt(np.diag(inverse(best.information, max_step)[0]))
        return bool((errors < max_step)[~coordinates.is_loci].all())


def _optimum(
    objective: Objective, starts: list[Vector], multistart: bool, evaluations: int
) -> Optimum:
    """A local optimum. The search is repeated if the units there show its steps were too small."""
    descent, before = (
        _best_over_times(objective, starts, multistart, evaluations),
        objective.coordinates,
    )
    if not np.isfinite(descent.best.loss):
        return Optimum(objective, descent)
    objective, x, gradient = objective.around(descent.x), descent.x, descent.best.gradient
    box = objective.coordinates.box
    was_out_of_range = before.box.active_bounds(x, gradient) != box.active_bounds(x, gradient)
    if (was_out_of_range | (box.max_step(x) > 10 * before.box.max_step(x))).any():
        descent = local_optimum(objective, x, box, evaluations)
        objective = objective.around(descent.x)
    return Optimum(objective, descent)


def _starts_from_data(objective: Objective) -> Iterator[tuple[Objective, Vector]]:
    """Each start that the data suggest, with an objective whose units are taken there."""
    spec = objective.spec
    for start in suggested_starts(spec, objective.unknowns) if spec.observations else ():
        with contextlib.suppress(SolveError):
            fresh = objective.around(start)
            if fresh.spec.hold_covariance:
                fresh.hold(start)
            yield fresh, start


def search(
    objective: Objective, starts: list[Vector], *, multistart: bool, may_give_up: bool = False
) -> Optimum:
    """The best optimum that can be found.

    Values that the data suggest are tried too: always where solves are quick, and otherwise if the
    given starts lead to no clear optimum.

    Args:
        objective: What to minimise.
        starts: The search begins at the best of these.
        multistart: Whether to try other switch times.
        may_give_up: Take fewer steps, and accept failure, as another method can take over.
    """
    evaluations = EVALUATIONS // 3 if may_give_up else EVALUATIONS
    if multistart and objective.spec.spectra:
        starts = [_start_for_spectra(objective, starts[0]), *starts[1:]]
        multistart = bool(objective.spec.observations)
    is_quick = all(model.is_infinitesimal for model in objective.unknowns.models.values())
    if is_quick and objective.coordinates.box.cone is None:
        # A poor start can be slow to converge, so all are compared after a few steps.
        own = [*((objective, start) for start in starts), *_starts_from_data(objective)]
        trials = [
            Optimum(x, descend(x, at, x.coordinates.box, _TRIAL_EVALUATIONS)) for x, at in own
        ]
        least = min(losses := [trial.loss for trial in trials])
        found = [
            trial
            if loss > least + _MOST_LAG
            else _optimum(trial.objective, [trial.descent.x], multistart, evaluations)
            for trial, loss in zip(trials, losses, strict=True)
        ]
    else:
        found = [first := _optimum(objective, starts, multistart, evaluations)]
        if not (first.is_determined if first.descent.converged else may_give_up):
            found += [
                _optimum(x, [at], multistart, evaluations) for x, at in _starts_from_data(objective)
            ]
    best = found[0]
    for other in found[1:]:  # Of two that are as good, the one that converged, or else the first.
        margin = BETTER * (-1 if other.descent.converged > best.descent.converged else 1)
        if other.loss < best.loss - margin:
            best = other._replace(gain=found[0].loss - other.loss)
    descent = _try_infinite_loci(best.objective, best.descent)
    return best._replace(
        descent=iterate_to_fixed_point(best.objective, descent, evaluations, update_weights=True)
    )


def _try_infinite_loci(objective: Objective, descent: Descent) -> Descent:
    """Move to infinitely many loci if that is no worse. The loss is too flat to lead there."""
    coordinates = objective.coordinates
    for i in np.flatnonzero(coordinates.is_loci):
        x = np.where(np.arange(descent.x.size) == i, coordinates.box.upper, descent.x)
        if (there := objective.score_without_resizing(x)).loss <= descent.best.loss:
            descent = descent._replace(x=x, best=there)
    return descent


def iterate_to_fixed_point(
    objective: Objective, descent: Descent, evaluations: int = EVALUATIONS, *, update_weights: bool
) -> Descent:
    """Update a held covariance, and the smoothness of curves, until the optimum stops moving."""
    box, held = objective.coordinates.box, objective.spec.hold_covariance
    update_weights = update_weights and bool(objective.roughness.curves)
    if not (held or update_weights) or not np.isfinite(descent.best.loss):
        return descent
    roughness, gain = objective.roughness, 0.0
    shares, last_moves = np.ones(roughness.weights.size), np.zeros(roughness.weights.size)
    for _ in range(_ROUNDS):
        x = descent.x
        if held:
            objective.hold(x)
        if update_weights:
            likelihood = add_scores(objective.unpenalised_score(x), objective.reml_term(x))
            before = roughness.weights.copy()
            gain = roughness.update_weights(likelihood, x)
            # Where the model is far from linear a weight overshoots, so a reversal halves its step.
            moves = np.log(roughness.weights / before)
            shares, last_moves = np.where(moves * last_moves < 0, shares / 2, shares), moves
            roughness.weights *= np.exp((shares - 1) * moves * (gain > WEIGHT_TOLERANCE))
        moved = gain > WEIGHT_TOLERANCE
        descent = local_optimum(objective, x, box, _ROUND_EVALUATIONS if moved else evaluations)
        shift = descent.x - x
        if not moved and (not held or shift @ descent.best.information @ shift < 1e-3):
            return descent
    descent = local_optimum(objective, descent.x, box, evaluations)
    return descent._replace(
        converged=descent.converged & (not held and gain < 100 * WEIGHT_TOLERANCE)
    )
