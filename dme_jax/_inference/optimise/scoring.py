"""The default optimiser: Fisher scoring with Levenberg–Marquardt damping, within bounds.

Scaling the gradient by the information makes the steps independent of the parameters' units. The
damping shortens them where the loss departs from its quadratic model, or where a solve fails. The
loop runs on the host, over a batch of losses, since an evaluation may need to compile.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._likelihoods.interface import Score
from .coordinates import Box, Mask, Vector

# The squared distance to the optimum, in standard errors, at which to stop. The second applies once
# the solvers' own error keeps the loss from falling further.
CLOSE, CLOSE_ENOUGH = 5e-5, 0.02
# Thresholds on the ratio of the actual to the predicted fall, and each range's change of damping.
_GAINS = np.array([0, 0.3, 0.7])
_DAMPING_FACTORS, _LEAST_DAMPINGS = np.array([[10, 3, 1, 1 / 8], [1e-3, 1e-4, 0, 0]])
_LEAST_CORRECTION_DAMPING = 1e-5
_DAMPED_OR_NOT = np.array([[1.0], [0.0]])
# A fit with a free matrix keeps one BFGS pair for this many parameters. Other fits keep one pair.
_PER_SECANT = 5
_ROUNDING = 1e-9  # As a share of a step.

Matrix = Float[np.ndarray, "*batch parameters parameters"]
Each = Float[np.ndarray, "*batch"]


class Descent(NamedTuple):
    """The best point found, and its score."""

    x: Vector
    best: Score
    converged: Bool[np.ndarray, "*batch"]


class Valley(NamedTuple):
    """Says that a single loss has a narrow, bent valley, which takes other steps than usual.

    They are damped until they fit the trust region, and have a second-order correction.

    Attributes:
        penalty: The curvature that any penalty adds in each coordinate.
    """

    penalty: Vector

    def damped(self, score: Score) -> Vector:
        """The curvatures to damp. A penalty is quadratic, and so needs no damping.

        Damping a stiff one would also hold the level of a flat curve, which it does not bind.
        """
        return np.diagonal(score.information, 0, -2, -1) - self.penalty


class _Search(NamedTuple):
    """The state of a descent, with the next point to try."""

    descent: Descent
    trial: Vector
    predicted: Each  # The fall in the loss there, by its quadratic model.
    damping: Each
    stopped: Bool[np.ndarray, "*batch"]
    # The last moves, oldest first, each with its change in the gradient.
    secants: tuple[tuple[Vector, Vector], ...]


def _outer(a: Vector) -> Matrix:
    return a[..., :, None] * a[..., None, :]


def _matvec(matrix: Matrix, x: Vector) -> Vector:
    return (matrix @ x[..., None])[..., 0]


def _damped_information(
    information: Matrix,
    movable: Mask,
    max_step: Vector,
    damping: Each | float,
    damped: Vector | None = None,
) -> Matrix:
    damping, diagonal = np.asarray(damping)[..., None], np.diagonal(information, 0, -2, -1)
    ridge = 1e-11 * abs(diagonal) + damping * abs(diagonal if damped is None else damped)
    ridge += (damping + 1e-3) / max_step**2  # For a parameter that has no information.
    return information * _outer(movable) + ridge[..., None] * np.eye(max_step.shape[-1])


def _within_cone(
    x: Vector, gradient: Vector, information: Matrix, box: Box, damping: float = 0.0
) -> tuple[Vector, float]:
    """For one loss, the end of a step that keeps the matrices valid, and its predicted fall."""
    assert box.cone is not None
    movable, max_step = ~box.active_bounds(x, gradient), box.max_step(x)
    ends = np.clip([x - max_step * movable, x + max_step * movable], *box.step_bounds(x))
    return box.cone.best_step(
        x, gradient, _damped_information(information, movable, max_step, damping), *ends
    )


def newton_step(
    gradient: Vector,
    information: Matrix,
    movable: Mask,
    max_step: Vector,
    damping: Each | float = 0.0,
    damped: Vector | None = None,
) -> Vector:
    """Minus the step to the minimum of the damped quadratic model.

    The damping is a share of the curvatures `damped`, which by default are the information's.
    """
    matrix = _damped_information(information, movable, max_step, damping, damped)
    scale = abs(np.diagonal(matrix, 0, -2, -1)) ** -0.5
    scaled = scale * gradient * movable
    return scale * np.linalg.solve(matrix * _outer(scale), scaled[..., None])[..., 0]


def _bfgs_update(information: Matrix, move: Vector, change: Vector) -> Matrix:
    """The information, corrected by the curvature observed along a short move.

    The expected and the observed curvature differ where the model fits poorly, and scoring alone
    then zigzags.
    """
    product = _matvec(information, move)
    expected, observed = (np.vecdot(move, x)[..., None, None] for x in (product, change))
    trusted = (
        (expected > 0) & (expected < 25) & (observed > 0.1 * expected) & (observed < 10 * expected)
    )
    return information + np.where(
        trusted, _outer(change) / observed - _outer(product) / expected, 0.0
    )


def _onto_bounds(trial: Vector, step: Vector, box: Box) -> Vector:
    """`trial`, moved onto any bound that it misses by rounding.

    Just inside a bound, the loss cannot be seen to fall, yet the bound would not count as active.
    """
    for bound in (box.lower, box.upper):
        trial = np.where(abs(trial - bound) < _ROUNDING * abs(step), bound, trial)
    return trial


def _corrected(
    search: _Search, tried: Score, box: Box, valley: Valley, evaluate: Callable[[Vector], Score]
) -> tuple[_Search, Score]:
    """The trial of one loss and its score, after a second-order correction if it did poorly.

    A long step runs up the side of a bent valley, and a more damped step from there regains its
    floor. That halves the evaluations of three curves that can stand in for one another.
    """
    x, best = search.trial, search.descent.best.loss
    if box.cone or not best - _GAINS[1] * search.predicted < tried.loss < np.inf:
        return search, tried
    movable, max_step = ~box.active_bounds(x, tried.gradient), box.max_step(x)
    damping = np.maximum(10 * search.damping, _LEAST_CORRECTION_DAMPING)
    step = newton_step(*tried[1:], movable, max_step, damping, valley.damped(tried))
    if tried.loss - np.vecdot(tried.gradient, step) / 2 > best or (abs(step) > max_step).any():
        return search, tried
    there = evaluate(x := (x - step).clip(*box.step_bounds(x)))
    return (search._replace(trial=x), there) if there.loss < tried.loss else (search, tried)


def _advance(search: _Search, tried: Score, box: Box, valley: Valley | None) -> _Search:
    """Accept or reject the trial points given their scores, and propose the next."""
    old = search.descent
    fall = old.best.loss - tried.loss
    accept = fall > 0
    x, best = search.trial, tried
    if not accept.all():
        x, best = jax.tree.map(lambda a, b: np.where(accept, a.T, b.T).T, (x, best), old[:2])
    gradient, max_step = best.gradient, box.max_step(x)
    secant = np.where((accept & np.isfinite(fall))[:, None], search.trial - old.x, 0.0)
    secants = (*search.secants[1:], (secant, gradient - old.best.gradient))
    information = best.information
    for pair in secants:
        information = _bfgs_update(information, *pair)
    model = gradient, information, ~box.active_bounds(x, gradient), max_step

    gain = np.where(accept, fall / abs(search.predicted), -1.0)
    grade = (gain[:, None] > _GAINS).sum(axis=1)
    damping = np.maximum(_DAMPING_FACTORS[grade] * search.damping, _LEAST_DAMPINGS[grade])
    damped = valley.damped(best) if valley else None
    step, whole = newton_step(*model, damping * _DAMPED_OR_NOT, damped)
    # Scaling a step down would let its least known direction shorten it in all the others.
    # Damping it instead saves a third of the evaluations.
    while valley and (abs(step) > max_step).any() and damping < 1:
        step = newton_step(*model, damping := 3 * damping + 1e-9, damped)
    step /= -np.maximum(1, (abs(step) / max_step).max(axis=-1, keepdims=True))
    trial = _onto_bounds(x + step, step, box).clip(*box.step_bounds(x))
    distance = np.vecdot(gradient, whole)
    for i in np.flatnonzero(np.isfinite(best.loss)) if box.cone else ():
        own = x[i], gradient[i], information[i], jax.tree.map(lambda field, i=i: field[i], box)
        if box.cone and not box.cone.contains(x[i] - whole[i]):
            distance[i] = 2 * _within_cone(*own)[1]
        if box.cone and not box.cone.contains(trial[i]):
            trial[i] = _within_cone(*own, damping[i])[0]
            step[i] = trial[i] - x[i]
    move = trial - x

    stalled = ~accept & (-np.vecdot(gradient, step) < 1e-3 * np.minimum(distance, CLOSE_ENOUGH))
    converged = np.isfinite(best.loss) & (distance < np.where(stalled, CLOSE_ENOUGH, CLOSE))
    stopped = converged | stalled | ~np.isfinite(best.loss)
    predicted = -np.vecdot(move, gradient + _matvec(information, move) / 2)
    return _Search(Descent(x, best, converged), trial, predicted, damping, stopped, secants)


def _set_rows(search: _Search, rows: Int[np.ndarray, " some"], some: _Search) -> _Search:
    search = jax.tree.map(np.array, search)  # The caller may still hold its scores.
    for whole, part in zip(jax.tree.leaves(search), jax.tree.leaves(some), strict=True):
        whole[rows] = part
    return search


def descend_all(
    evaluate: Callable[[Int[np.ndarray, " some"], Vector], Score],
    starts: Float[np.ndarray, "batch parameters"],
    boxes: Box,
    evaluations: int,
    valley: Valley | None = None,
) -> Descent:
    """Minimise many losses. `evaluate(members, x)` is asked only for those still running."""
    count, size = starts.shape
    unscored = Score(np.full(count, np.inf), np.zeros((count, size)), np.zeros((count, size, size)))
    x, no = starts.clip(boxes.lower, boxes.upper), np.zeros(count, bool)
    secants = ((0 * x, 0 * x),) * (max(size // _PER_SECANT, 1) if boxes.cone else 1)
    search = _Search(Descent(x, unscored, no), x, np.ones(count), np.full(count, 1e-2), no, secants)
    for _ in range(evaluations):
        running = np.flatnonzero(~search.stopped)
        if not running.size:
            break
        some, box = search, boxes
        if running.size < count:
            some, box = jax.tree.map(lambda field, rows=running: field[rows], (search, boxes))
        tried = evaluate(running, some.trial)
        if valley:
            some, tried = _corrected(some, tried, box, valley, partial(evaluate, running))
        with np.errstate(all="ignore"):
            some = _advance(some, tried, box, valley)
        search = some if running.size == count else _set_rows(search, running, some)
    return search.descent


def descend(
    evaluate: Callable[[Vector], Score],
    start: Vector,
    box: Box,
    evaluations: int,
    valley: Valley | None = None,
) -> Descent:
    """Minimise one loss."""

    def one(tree: Any) -> Any:
        return jax.tree.map(lambda field: np.asarray(field)[None], tree)

    batch = descend_all(
        lambda _, x: one(evaluate(x[0])), start[None], one(box), evaluations, valley
    )
    return jax.tree.map(lambda field: field[0], batch)
