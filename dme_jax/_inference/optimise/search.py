"""Finding the best optimum: several starts for switch times, and rounds of updates."""

import numpy as np

from . import scoring, stock
from .coordinates import Box, Coordinates, Vector
from .objective import Objective
from .scoring import Descent

EVALUATIONS = 150
_ROUNDS = 12
_BRIEF = 7  # Evaluations for an optimum that is about to move again.


def descend(
    objective: Objective, start: Vector, box: Box, evaluations: int, *, tentatively: bool = False
) -> Descent:
    """One run of the objective's optimiser."""
    evaluate = objective.tentatively if tentatively else objective
    if objective.optimizer is None:
        return scoring.descend(evaluate, start, box, evaluations)
    return stock.descend(objective, evaluate, start, box, evaluations)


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


def search(
    objective: Objective, starts: list[Vector], *, widely: bool, evaluations: int = EVALUATIONS
) -> Descent:
    """The best optimum from these starts, and from others too if `widely`."""
    box, widely = objective.coordinates.box, widely and objective.coordinates.is_time.any()
    start = min(starts, key=lambda x: float(objective(x, patience=0).loss))
    if widely:
        others = _scattered(objective.coordinates, start)
        (start,) = _screen(objective, [start, *others], box, ((7, 4), (10, 1)))
    descent = settle(
        objective, start, box, 2 * _BRIEF if objective.roughness.curves else evaluations
    )
    for _ in range(3 if widely and descent.converged else 0):
        nearby = _screen(objective, [descent.x, *_hops(objective, descent.x)], box, ((5, 1),))[0]
        if objective.tentatively(nearby).loss > descent.best.loss - 0.01:
            break
        descent = settle(objective, nearby, box, evaluations)
    return in_rounds(objective, _endless(objective, descent), evaluations, reweigh=True)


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
    for _ in range(_ROUNDS):
        x = descent.x
        if held:
            objective.hold(x)
        moved = reweigh and objective.roughness.reweigh(objective.unpenalised(x), x)
        descent = settle(objective, x, box, _BRIEF if moved else evaluations)
        shift = descent.x - x
        if not moved and (not held or shift @ descent.best.information @ shift < 1e-3):
            return descent
    descent = settle(objective, descent.x, box, evaluations)
    return descent._replace(converged=descent.converged & (not held))
