"""Finding the best optimum: several starts, and rounds of updates."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._errors import SolveError
from . import responses, scoring, stock
from .coordinates import Box, Coordinates, Vector
from .objective import Objective
from .scoring import Descent
from .smoothing import SETTLED, inverse, summed
from .starts import suggested_starts

EVALUATIONS = 150
_ROUNDS = 20
BETTER = 0.01  # A gain in the log-likelihood that tells two optima apart.
_TRIAL = 30  # Evaluations after which a start is dropped,
_HOPELESS = 20.0  # if its log-likelihood is this far behind that of another.
_BRIEF = 7  # Evaluations for an optimum that is about to move again.


def descend(
    objective: Objective, start: Vector, box: Box, evaluations: int, *, tentatively: bool = False
) -> Descent:
    """One run of the objective's optimiser."""
    evaluate = objective.tentatively if tentatively else objective
    if objective.optimizer is not None:
        return stock.descend(objective, evaluate, start, box, evaluations)
    holds_height = any(
        (box.lower == box.upper)[x.positions].any() for x in objective.roughness.curves
    )
    if objective.roughness.has_moving_units and not holds_height:
        return responses.descend(objective.roughness, evaluate, start, box, evaluations)
    return scoring.descend(evaluate, start, box, evaluations)


def settle(
    objective: Objective, start: Vector, box: Box, evaluations: int = EVALUATIONS
) -> Descent:
    """The nearest optimum.

    The loss has a corner wherever a switch time meets an observation. An optimum there has no
    vanishing gradient, and is known instead by the loss ceasing to fall.
    """
    times = objective.coordinates.is_time & (box.lower < box.upper)
    if not times.any():
        return descend(objective, start, box, evaluations)
    descent = descend(objective, start, box, evaluations // 5)
    for _ in range(4):
        if descent.converged or not np.isfinite(descent.best.loss):
            break
        held = descend(objective, descent.x, box.holding(times, descent.x), evaluations // 5)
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


def _scattered(coordinates: Coordinates, x: Vector) -> list[Vector]:
    """Starts whose times are spread evenly over their ranges."""
    from scipy.stats import qmc

    times, box = coordinates.is_time, coordinates.box
    count = int(times.sum())
    low = np.where(np.isinf(box.lower), x - 8 * coordinates.units, box.lower)[times]
    high = np.minimum(box.upper, x + 8 * coordinates.units)[times]
    starts = np.tile(x, (min(2 + 5 * count, 24), 1))
    fractions = qmc.Halton(count, scramble=False).random(len(starts) + 1)[1:]
    starts[:, times] = low + (high - low) * fractions
    return [one for start in starts if (one := _in_order(coordinates, start)) is not None]


def _screen(objective: Objective, starts: list[Vector], box: Box, stages: tuple) -> list[Vector]:
    """Give every start a few steps, and the best of them a few more."""
    for evaluations, kept in stages:
        descents = [descend(objective, x, box, evaluations, tentatively=True) for x in starts]
        starts = [d.x for d in sorted(descents, key=lambda d: float(d.best.loss))[:kept]]
    return starts


def _hops(objective: Objective, x: Vector) -> list[Vector]:
    """Starts with one time moved across the neighbouring observations, where optima are close."""
    observed = np.unique(
        np.concatenate([one.times for one in objective.spec.observations.values()])
    )
    coordinates, spacing = objective.coordinates, np.median(np.diff(observed, prepend=0.0))
    moves = [d * spacing * row for row in np.eye(x.size)[coordinates.is_time] for d in (-1.5, 1.5)]
    return [one for move in moves if (one := _in_order(coordinates, x + move)) is not None]


def _with_any_times(
    objective: Objective, starts: list[Vector], widely: bool, evaluations: int
) -> Descent:
    """The optimum from the best of these starts, with other switch times too if `widely`."""
    box, widely = objective.coordinates.box, widely and objective.coordinates.is_time.any()
    start = min(starts, key=lambda x: float(objective(x, patience=0).loss))
    if widely:
        others = _scattered(objective.coordinates, start)
        (start,) = _screen(objective, [start, *others], box, ((7, 4), (10, 1)))
    descent = settle(objective, start, box, evaluations)
    for _ in range(3 if widely and descent.converged else 0):
        nearby = _screen(objective, [descent.x, *_hops(objective, descent.x)], box, ((5, 1),))[0]
        if objective.tentatively(nearby).loss > descent.best.loss - BETTER:
            break
        descent = settle(objective, nearby, box, evaluations)
    return descent


class Optimum(NamedTuple):
    """Where a search ended, with an objective whose coordinates suit that place."""

    objective: Objective
    descent: Descent
    gain: float = 0.0  # In the log-likelihood, over the optimum to which the given starts led.

    @property
    def loss(self) -> float:
        """With the covariance of this place, if that is held, so that two can be compared."""
        objective, (x, best, _) = self.objective.copy(), self.descent
        if not (objective.spec.hold_covariance and np.isfinite(best.loss)):
            return float(best.loss)
        objective.hold(x)
        return float(objective(x).loss)

    @property
    def is_determined(self) -> bool:
        """Whether every parameter's standard error is within a step of the search."""
        (x, best, _), coordinates = self.descent, self.objective.coordinates
        reach = coordinates.box.reach(x)
        errors = np.sqrt(np.diag(inverse(best.information, reach)[0]))
        return bool((errors < reach)[~coordinates.is_loci].all())


def _optimum(objective: Objective, starts: list[Vector], widely: bool, evaluations: int) -> Optimum:
    """Steps of the wrong size can stop a search early, so it goes on if its own prove so."""
    descent, before = _with_any_times(objective, starts, widely, evaluations), objective.coordinates
    if not np.isfinite(descent.best.loss):
        return Optimum(objective, descent)
    objective, x, gradient = objective.around(descent.x), descent.x, descent.best.gradient
    box = objective.coordinates.box
    was_out_of_range = before.box.pressed(x, gradient) != box.pressed(x, gradient)
    if (was_out_of_range | (box.reach(x) > 10 * before.box.reach(x))).any():
        descent = settle(objective, x, box, evaluations)
        objective = objective.around(descent.x)
    return Optimum(objective, descent)


def _suggested(objective: Objective) -> Iterator[tuple[Objective, Vector]]:
    """Each start that the data suggest, with an objective that suits it."""
    for start in suggested_starts(objective.spec, objective.unknowns):
        with contextlib.suppress(SolveError):
            fresh = objective.around(start)
            if fresh.spec.hold_covariance:
                fresh.hold(start)
            yield fresh, start


def search(
    objective: Objective, starts: list[Vector], *, widely: bool, may_give_up: bool = False
) -> Optimum:
    """The best optimum that can be found.

    Values that the data suggest are tried too: always where solves are quick, and otherwise if the
    given starts lead to no clear optimum.

    Args:
        objective: What to minimise.
        starts: The search begins at the best of these.
        widely: Whether to try other switch times.
        may_give_up: Spend less, and end at a failure, as another method can take over.
    """
    evaluations = EVALUATIONS // 3 if may_give_up else EVALUATIONS
    is_quick = all(model.is_infinitesimal for model in objective.unknowns.models.values())
    if is_quick and objective.coordinates.box.cone is None:
        # A wild guess can be slow to follow, so each start first has a few steps to catch up.
        own = [*((objective, start) for start in starts), *_suggested(objective)]
        trials = [Optimum(x, descend(x, at, x.coordinates.box, _TRIAL)) for x, at in own]
        least = min(losses := [trial.loss for trial in trials])
        found = [
            trial
            if loss > least + _HOPELESS
            else _optimum(trial.objective, [trial.descent.x], widely, evaluations)
            for trial, loss in zip(trials, losses, strict=True)
        ]
    else:
        found = [first := _optimum(objective, starts, widely, evaluations)]
        if not (first.is_determined if first.descent.converged else may_give_up):
            found += [_optimum(x, [at], widely, evaluations) for x, at in _suggested(objective)]
    best = found[0]
    for other in found[1:]:  # Of two that are as good, the one that converged, or else the first.
        margin = BETTER * (-1 if other.descent.converged > best.descent.converged else 1)
        if other.loss < best.loss - margin:
            best = other._replace(gain=found[0].loss - other.loss)
    descent = _endless(best.objective, best.descent)
    return best._replace(descent=in_rounds(best.objective, descent, evaluations, reweigh=True))


def _endless(objective: Objective, descent: Descent) -> Descent:
    """With infinitely many loci if that is no worse. The loss is too flat there to lead to it."""
    coordinates = objective.coordinates
    for i in np.flatnonzero(coordinates.is_loci):
        x = np.where(np.arange(descent.x.size) == i, coordinates.box.upper, descent.x)
        if (there := objective.tentatively(x)).loss <= descent.best.loss:
            descent = descent._replace(x=x, best=there)
    return descent


def in_rounds(
    objective: Objective, descent: Descent, evaluations: int = EVALUATIONS, *, reweigh: bool
) -> Descent:
    """Update a held covariance, and the smoothness of curves, until the optimum stops moving."""
    box, held = objective.coordinates.box, objective.spec.hold_covariance
    reweigh = reweigh and bool(objective.roughness.curves)
    if not (held or reweigh) or not np.isfinite(descent.best.loss):
        return descent
    roughness, gain = objective.roughness, 0.0
    shares, last_moves = np.ones(roughness.weights.size), np.zeros(roughness.weights.size)
    for _ in range(_ROUNDS):
        x = descent.x
        if held:
            objective.hold(x)
        if reweigh:
            likelihood = summed(objective.unpenalised(x), objective.restriction(x))
            before = roughness.weights.copy()
            gain = roughness.reweigh(likelihood, x)
            # Where the model is far from linear a weight overshoots, so each turn halves its moves.
            moves = np.log(roughness.weights / before)
            shares, last_moves = np.where(moves * last_moves < 0, shares / 2, shares), moves
            roughness.weights *= np.exp((shares - 1) * moves * (gain > SETTLED))
        moved = gain > SETTLED
        descent = settle(objective, x, box, _BRIEF if moved else evaluations)
        shift = descent.x - x
        if not moved and (not held or shift @ descent.best.information @ shift < 1e-3):
            return descent
    descent = settle(objective, descent.x, box, evaluations)
    return descent._replace(converged=descent.converged & (not held and gain < 100 * SETTLED))
