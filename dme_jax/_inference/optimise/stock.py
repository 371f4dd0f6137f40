"""Descending with any optax optimiser, which sees only the loss and its gradient.

optax has no units, bounds or stopping rule. So it runs in rounds. Each begins at the best point so
far, in coordinates in which the optimum should be about 1 away and no curvature is above 1.
It cannot follow the curved bound of a covariance matrix, so scoring goes on from there.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._errors import unknown_name, wrong
from ..._likelihoods.differentiable import differentiable_loss
from ..._likelihoods.interface import Likelihood, Score
from ..._numerics.compiled import compiled
from . import scoring
from .coordinates import Box, Mask, Vector
from .objective import Objective
from .scoring import CLOSE, CLOSE_ENOUGH, Descent, newton_step
from .smoothing import Penalty

_ROUND = 100
_STEPS = 30  # For each evaluation that scoring would be allowed.
_SETBACKS = 6  # Rounds in a row that gain nothing, after which the descent has stalled.


@functools.cache
def _named() -> dict[str, Any]:
    import optax

    return {"lbfgs": optax.lbfgs(), "adam": optax.adam(0.05)}


def as_optimizer(optimizer: Any) -> Any:
    """An optax optimiser, or None for the default."""
    if isinstance(optimizer, str):
        if optimizer not in _named():
            raise unknown_name("optimizer", optimizer, _named())
        return _named()[optimizer]
    if optimizer is None or all(callable(getattr(optimizer, x, None)) for x in ("init", "update")):
        return optimizer
    raise wrong("optimizer", optimizer, "an optax optimiser, such as optax.lbfgs()")


class _Frame(NamedTuple):
    """A round's coordinates u, with x = origin + scale · u, and what turns x into a loss."""

    origin: Vector
    scale: Vector
    lower: Vector
    upper: Vector
    level: Float[np.ndarray, ""]  # The loss at the origin.
    unit: Float[np.ndarray, ""]  # Of the loss.
    is_log: Mask
    penalty: Penalty
    restriction: Score  # At the origin. Its gradient holds for the round.


@compiled
def _init(optimizer: Any, u: Array) -> Any:
    return optimizer.init(u)


@compiled
def _update(
    optimizer: Any,
    likelihood: Likelihood,
    frame: _Frame,
    u: Array,
    value: Array,
    gradient: Array,
    state: Any,
) -> tuple[Array, Any]:
    import optax

    def loss(u: Array) -> Array:
        """Only a line search calls this."""
        x = frame.origin + frame.scale * u
        x = jnp.where((frame.lower <= x) & (x <= frame.upper), x, x.clip(frame.lower, frame.upper))
        values = jnp.where(frame.is_log, jnp.exp(jnp.where(frame.is_log, x, 0.0)), x)
        roughness = jnp.sum(frame.penalty.residuals(x) ** 2) / 2
        roughness += frame.restriction.loss + frame.restriction.gradient @ (x - frame.origin)
        total = differentiable_loss([likelihood], values, warn=False) + roughness
        return (total - frame.level) / frame.unit

    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, u, value=value, grad=gradient, value_fn=loss
    )
    return jnp.asarray(optax.apply_updates(u, updates)), state


def _newton(score: Score, x: Vector, box: Box) -> Vector:
    movable = ~box.pressed(x, score.gradient)
    return newton_step(score.gradient, score.information, movable, box.reach(x))


def _distance(score: Score, x: Vector, box: Box) -> float:
    return float(score.gradient @ _newton(score, x, box))


def _frame(objective: Objective, descent: Descent, box: Box, caution: float) -> _Frame:
    x, score, reach = descent.x, descent.best, box.reach(descent.x)
    errors = (np.diag(score.information) + 1 / reach**2) ** -0.5
    span = np.max(np.minimum(abs(_newton(score, x, box)), reach) / errors) / caution
    steepest = max(np.linalg.eigvalsh(score.information * np.outer(errors, errors))[-1], 1.0)
    return _Frame(
        *(x, span * errors, *box.around(x)),
        level=np.asarray(score.loss),
        unit=np.asarray(span**2 * steepest * caution),
        is_log=objective.coordinates.is_log,
        penalty=objective.roughness.near(x),
        restriction=objective.restriction(x),
    )


def _round(
    objective: Objective, evaluate: Callable, best: Descent, box: Box, frame: _Frame, steps: int
) -> tuple[Descent, int]:
    """The best point after at most this many steps, and the steps taken."""
    optimizer, (x, score, _) = objective.optimizer, best
    inner = box._replace(lower=frame.lower, upper=frame.upper)
    state, pressed = _init(optimizer, np.zeros(x.size)), inner.pressed(x, score.gradient)
    for step in range(1, steps + 1):
        gradient = np.where(pressed, 0.0, score.gradient) * frame.scale / frame.unit
        here = (x - frame.origin) / frame.scale, np.asarray((score.loss - frame.level) / frame.unit)
        u, state = _update(optimizer, objective.likelihood, frame, *here, gradient, state)
        previous, x = x, np.clip(frame.origin + frame.scale * u, frame.lower, frame.upper)
        if not np.isfinite(x).all() or not np.isfinite((score := evaluate(x)).loss):
            return best, step
        if score.loss < best.best.loss:
            best = Descent(x, score, np.asarray(_distance(score, x, box) < CLOSE))
        stuck = (step > 1 and (x == previous).all()) or (box.cone and any(box.cone.pressed(x)))
        if best.converged or stuck or (inner.pressed(x, score.gradient) != pressed).any():
            return best, step
    return best, steps


def descend(
    objective: Objective,
    evaluate: Callable[[Vector], Score],
    start: Vector,
    box: Box,
    evaluations: int,
) -> Descent:
    """Minimise one loss with `objective.optimizer`."""
    x = start.clip(box.lower, box.upper)
    score, left, setbacks = evaluate(x), _STEPS * evaluations, 0
    if not np.isfinite(score.loss):
        return Descent(x, score, np.asarray(False))
    best = Descent(x, score, np.asarray(_distance(score, x, box) < CLOSE))
    while left > 0 and not best.converged and setbacks < _SETBACKS:
        frame = _frame(objective, best, box, 4.0**setbacks)
        after, taken = _round(objective, evaluate, best, box, frame, min(left, _ROUND))
        setbacks = 0 if after.best.loss < best.best.loss - 1e-7 else setbacks + 1
        if after.best.loss > best.best.loss - CLOSE_ENOUGH and not after.converged:
            if box.cone and any(box.cone.pressed(after.x)):
                return scoring.descend(evaluate, after.x, box, evaluations)
            # A line search cannot ask for larger arrays, so see whether it lacks them just ahead.
            ahead = after.x - frame.scale * np.sign(after.best.gradient) / 10
            evaluate(ahead.clip(frame.lower, frame.upper))
        best, left = after, left - taken
    stalled = setbacks == _SETBACKS and _distance(best.best, best.x, box) < CLOSE_ENOUGH
    return best._replace(converged=best.converged | stalled)
