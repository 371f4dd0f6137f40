"""Minimising with any optax optimiser, which sees only the loss and its gradient.

optax has no scaling, bounds or stopping rule, so it is restarted in rounds. Each begins at the best
point so far, in coordinates in which the optimum should be about 1 away and no curvature is above
1. It cannot follow the curved bound of a covariance matrix, so Fisher scoring takes over there.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._errors import unknown_name, wrong
from ..._likelihoods.differentiable import differentiable_loss
from ..._likelihoods.interface import Score
from ..._likelihoods.joint import JointLikelihood
from ..._numerics.compiled import tuned_jit
from . import scoring
from .coordinates import Box, Mask, Vector
from .objective import Objective
from .scoring import CLOSE, CLOSE_ENOUGH, Descent, newton_step
from .smoothing import Penalty

_ROUND = 100
_STEPS = 30  # For each evaluation that scoring would be allowed.
_MOST_SETBACKS = 6  # Rounds in a row that gain nothing, after which the descent has stalled.


@functools.cache  # A new optimiser is a new static argument, and would be compiled again.
def _optimizers() -> dict[str, Any]:
    import optax

    return {"lbfgs": optax.lbfgs(), "adam": optax.adam(0.05)}


def as_optimizer(optimizer: Any) -> Any:
    """An optax optimiser, or None for the default."""
    if isinstance(optimizer, str):
        if optimizer not in _optimizers():
            raise unknown_name("optimizer", optimizer, _optimizers())
        return _optimizers()[optimizer]
    if optimizer is None or all(callable(getattr(optimizer, x, None)) for x in ("init", "update")):
        return optimizer
    raise wrong("optimizer", optimizer, "an optax optimiser, such as optax.lbfgs()")


class _Scaling(NamedTuple):
    """A round's coordinates u, with x = origin + scale · u, and the terms of its scaled loss."""

    origin: Vector
    scale: Vector
    lower: Vector
    upper: Vector
    level: Float[np.ndarray, ""]  # The loss at the origin.
    unit: Float[np.ndarray, ""]  # Of the loss.
    is_log: Mask
    signs: Vector
    penalty: Penalty
    reml_term: Score  # At the origin. Its gradient holds for the round.


@tuned_jit
def _init(optimizer: Any, u: Array) -> Any:
    return optimizer.init(u)


@tuned_jit
def _update(
    optimizer: Any,
    likelihood: JointLikelihood,
    scaling: _Scaling,
    u: Array,
    value: Array,
    gradient: Array,
    state: Any,
) -> tuple[Array, Any]:
    import optax

    def loss(u: Array) -> Array:
        """Only a line search calls this."""
        x = scaling.origin + scaling.scale * u
        x = jnp.where(
            (scaling.lower <= x) & (x <= scaling.upper), x, x.clip(scaling.lower, scaling.upper)
        )
        sizes = jnp.exp(jnp.where(scaling.is_log, scaling.signs * x, 0.0))
        values = jnp.where(scaling.is_log, scaling.signs * sizes, x)
        roughness = jnp.sum(scaling.penalty.residuals(x) ** 2) / 2
        roughness += scaling.reml_term.loss + scaling.reml_term.gradient @ (x - scaling.origin)
        total = differentiable_loss([likelihood], values, warn=False) + roughness
        return (total - scaling.level) / scaling.unit

    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, u, value=value, grad=gradient, value_fn=loss
    )
    return jnp.asarray(optax.apply_updates(u, updates)), state


def _newton(score: Score, x: Vector, box: Box) -> Vector:
    movable = ~box.active_bounds(x, score.gradient)
    return newton_step(score.gradient, score.information, movable, box.max_step(x))


def _distance(score: Score, x: Vector, box: Box) -> float:
    return float(score.gradient @ _newton(score, x, box))


def _scaling(objective: Objective, descent: Descent, box: Box, shrinkage: float) -> _Scaling:
    x, score, max_step = descent.x, descent.best, box.max_step(descent.x)
    errors = (np.diag(score.information) + 1 / max_step**2) ** -0.5
    span = np.max(np.minimum(abs(_newton(score, x, box)), max_step) / errors) / shrinkage
    steepest = max(np.linalg.eigvalsh(score.information * np.outer(errors, errors))[-1], 1.0)
    return _Scaling(
        *(x, span * errors, *box.step_bounds(x)),
        level=np.asarray(score.loss),
        unit=np.asarray(span**2 * steepest * shrinkage),
        is_log=objective.coordinates.is_log,
        signs=objective.coordinates.signs,
        penalty=objective.roughness.penalty_at(x),
        reml_term=objective.reml_term(x),
    )


def _round(
    objective: Objective, evaluate: Callable, best: Descent, box: Box, scaling: _Scaling, steps: int
) -> tuple[Descent, int]:
    """The best point after at most this many steps, and the steps taken."""
    optimizer, (x, score, _) = objective.optimizer, best
    inner = box._replace(lower=scaling.lower, upper=scaling.upper)
    state, pressed = _init(optimizer, np.zeros(x.size)), inner.active_bounds(x, score.gradient)
    for step in range(1, steps + 1):
        gradient = np.where(pressed, 0.0, score.gradient) * scaling.scale / scaling.unit
        here = (
            (x - scaling.origin) / scaling.scale,
            np.asarray((score.loss - scaling.level) / scaling.unit),
        )
        u, state = _update(optimizer, objective.likelihood, scaling, *here, gradient, state)
        previous, x = x, np.clip(scaling.origin + scaling.scale * u, scaling.lower, scaling.upper)
        if not np.isfinite(x).all() or not np.isfinite((score := evaluate(x)).loss):
            return best, step
        if score.loss < best.best.loss:
            best = Descent(x, score, np.asarray(_distance(score, x, box) < CLOSE))
        stuck = (step > 1 and (x == previous).all()) or (
            box.cone and any(box.cone.singular_matrices(x))
        )
        if best.converged or stuck or (inner.active_bounds(x, score.gradient) != pressed).any():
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
    while left > 0 and not best.converged and setbacks < _MOST_SETBACKS:
        scaling = _scaling(objective, best, box, 4.0**setbacks)
        after, taken = _round(objective, evaluate, best, box, scaling, min(left, _ROUND))
        setbacks = 0 if after.best.loss < best.best.loss - 1e-7 else setbacks + 1
        if after.best.loss > best.best.loss - CLOSE_ENOUGH and not after.converged:
            if box.cone and any(box.cone.singular_matrices(after.x)):
                return scoring.descend(evaluate, after.x, box, evaluations)
            # A line search cannot enlarge the arrays, so an evaluation just ahead does that.
            ahead = after.x - scaling.scale * np.sign(after.best.gradient) / 10
            evaluate(ahead.clip(scaling.lower, scaling.upper))
        best, left = after, left - taken
    stalled = setbacks == _MOST_SETBACKS and _distance(best.best, best.x, box) < CLOSE_ENOUGH
    return best._replace(converged=best.converged | stalled)
