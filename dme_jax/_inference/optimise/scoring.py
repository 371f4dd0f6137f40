"""Damped Fisher scoring as an optax transformation, with bounds and a stopping rule.

Scaling the gradient by the information makes the steps independent of the parameters' units. The
damping (Levenberg and Marquardt) shortens them where the loss belies its quadratic model, or where
a solve fails.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.compiled import compiled
from .coordinates import Box, Vector

# The squared distance to the optimum, in standard errors, at which to stop. The second applies once
# the solvers' own error keeps the loss from falling further.
_CLOSE, _CLOSE_ENOUGH = 5e-5, 0.02


class Evaluation(NamedTuple):
    """The loss, infinite where a solve failed, with its gradient and the Fisher information."""

    loss: Float[np.ndarray, "*batch"]
    gradient: Float[np.ndarray, "*batch parameters"]
    information: Float[np.ndarray, "*batch parameters parameters"]


def _newton_step(
    gradient: Array, information: Array, movable: Array, reach: Array, damping: Array | float
) -> Float[Array, " parameters"]:
    # The term in `reach` keeps a parameter on which the data are silent from leaping.
    ridge = (damping + 1e-11) * jnp.diag(information) + (damping + 1e-3) / reach**2
    matrix = information * jnp.outer(movable, movable) + jnp.diag(ridge)
    scale = jnp.diag(matrix) ** -0.5
    return scale * jnp.linalg.solve(matrix * jnp.outer(scale, scale), scale * gradient * movable)


def scale_by_information() -> optax.GradientTransformationExtraArgs:
    """Turn a gradient into a damped Newton step. The state is the damping.

    `gain` is the last step's fall in the loss, over the fall that its quadratic model promised.
    """

    def init(params: Any) -> Any:
        return np.asarray(1e-2)

    def update(updates: Any, state: Any, params: Any = None, **given: Any) -> tuple[Any, Any]:
        gradient, damping, gain = updates, state, given["gain"]
        damping = jnp.select(
            [gain > 0.7, gain > 0.3, gain > 0],
            [damping / 8, damping, jnp.maximum(3 * damping, 1e-4)],
            jnp.maximum(10 * damping, 1e-3),
        )
        step = _newton_step(
            gradient, given["information"], given["movable"], given["reach"], damping
        )
        return step / jnp.maximum(1, jnp.max(abs(step) / given["reach"])), damping

    return optax.GradientTransformationExtraArgs(init, update)


_OPTIMISER = optax.chain(scale_by_information(), optax.scale(-1.0))


class Descent(NamedTuple):
    """The best point so far, and the next to try."""

    x: Vector
    best: Evaluation
    trial: Vector
    promised: Float[np.ndarray, "*batch"]
    converged: Bool[np.ndarray, "*batch"]
    stopped: Bool[np.ndarray, "*batch"]
    state: Any


def _corrected(information: Array, move: Array, change: Array) -> Array:
    """The information with the curvature that the last short move met, by a BFGS update.

    The two differ where the model fits poorly, and scoring alone then zigzags.
    """
    pushed = information @ move
    expected, met = move @ pushed, move @ change
    trusted = (expected > 0) & (expected < 25) & (met > 0.1 * expected) & (met < 10 * expected)
    update = jnp.outer(change, change) / met - jnp.outer(pushed, pushed) / expected
    return information + jnp.where(trusted, update, 0.0)


def _advance(descent: Descent, tried: Evaluation, box: Box) -> Descent:
    fall = descent.best.loss - tried.loss
    accept = fall > 0
    x, best = jax.tree.map(
        lambda new, old: jnp.where(accept, new, old),
        (descent.trial, tried),
        (descent.x, descent.best),
    )
    gradient = best.gradient
    secant = jnp.where(accept & jnp.isfinite(fall), descent.trial - descent.x, 0.0)
    information = _corrected(best.information, secant, gradient - descent.best.gradient)
    pressed = ((x <= box.lower) & (gradient >= 0)) | ((x >= box.upper) & (gradient <= 0))
    given = {"information": information, "movable": ~pressed, "reach": box.reach(x)}
    gain = jnp.where(accept, fall / abs(descent.promised), -1.0)
    step, state = _OPTIMISER.update(gradient, descent.state, x, gain=gain, **given)
    # Each time keeps to its own side of the midpoints between it and its neighbours.
    lower = jnp.where(box.earlier >= 0, x - 0.45 * (x - x[box.earlier]), -jnp.inf)
    upper = jnp.where(box.later >= 0, x + 0.45 * (x[box.later] - x), jnp.inf)
    bounds = jnp.maximum(lower, box.lower), jnp.minimum(upper, box.upper)
    trial: Any = optax.projections.projection_box(optax.apply_updates(x, step), *bounds)
    move = trial - x
    distance = gradient @ _newton_step(gradient, **given, damping=0.0)
    stalled = ~accept & (-gradient @ step < 1e-3 * jnp.minimum(distance, _CLOSE_ENOUGH))
    converged = jnp.isfinite(best.loss) & (distance < jnp.where(stalled, _CLOSE_ENOUGH, _CLOSE))
    stopped = converged | stalled | ~jnp.isfinite(best.loss)
    promised = -gradient @ move - move @ information @ move / 2
    return Descent(x, best, trial, promised, converged, stopped, state)


@compiled
def _advance_all(descent: Descent, tried: Evaluation, box: Box) -> Descent:
    advanced = jax.vmap(_advance, (0, 0, None))(descent, tried, box)
    keep = jax.vmap(
        lambda stopped, *pair: jax.tree.map(lambda a, b: jnp.where(stopped, a, b), *pair)
    )
    return keep(descent.stopped, descent, advanced)


def descend_all(
    evaluate: Callable[[Int[np.ndarray, " some"], Vector], Evaluation],
    starts: Float[np.ndarray, "batch parameters"],
    box: Box,
    evaluations: int,
    skip: Bool[np.ndarray, " batch"] | bool = False,
) -> Descent:
    """Minimise many losses. `evaluate(members, x)` is asked only for those still running."""
    count, size = starts.shape
    blank = Evaluation(
        np.full(count, np.inf), np.zeros((count, size)), np.zeros((count, size, size))
    )
    state = jax.tree.map(lambda x: np.full(count, x), _OPTIMISER.init(starts))
    x, no = starts.clip(box.lower, box.upper), np.zeros(count, bool)
    descent = Descent(x, blank, x, np.ones(count), no, no | skip, state)
    for _ in range(evaluations):
        running = np.flatnonzero(~descent.stopped)
        if not running.size:
            break
        tried = jax.tree.map(np.copy, blank)
        for whole, part in zip(tried, evaluate(running, descent.trial[running]), strict=True):
            whole[running] = part
        descent = _advance_all(descent, tried, box)
    return descent


def descend(
    evaluate: Callable[[Vector], Evaluation], start: Vector, box: Box, evaluations: int
) -> Descent:
    """Minimise one loss."""
    batch = descend_all(lambda _, x: evaluate(x[0]), start[None], box, evaluations)
    return jax.tree.map(lambda x: x[0], batch)
