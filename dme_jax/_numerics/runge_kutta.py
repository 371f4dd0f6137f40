"""The stability limit and implicit stages of a Runge–Kutta solver, from its Butcher tableau."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .system import State, Step, stop_gradients


def _matrix(tableau: diffrax.ButcherTableau) -> Float[np.ndarray, "stages stages"]:
    matrix = np.zeros((tableau.num_stages, tableau.num_stages))
    matrix[np.tril_indices(tableau.num_stages, -1)] = np.concatenate(tableau.a_lower)
    return matrix if tableau.a_diagonal is None else matrix + np.diag(tableau.a_diagonal)


def stability_limit(tableau: diffrax.ButcherTableau) -> float:
    """The largest step, in units of 1/λ, in which an explicit scheme damps dy/dt = −λy."""
    count = tableau.num_stages
    lengths = np.linspace(0, 2 * count**2, 100 * count**2)[1:]  # No scheme is stable beyond.
    stages = np.linalg.inv(np.eye(count) + lengths[:, None, None] * _matrix(tableau)).sum(axis=-1)
    return float(lengths[np.argmax(abs(1 - lengths * (stages @ tableau.b_sol)) >= 1)])


def implicit_step(
    tableau: diffrax.ButcherTableau,
    term: diffrax.AbstractTerm,
    y0: State,
    step: Step,
    stages: Float[Array, "stages blocks size"],
) -> tuple[State, dict[str, Array]]:
    """A step from its known `stages`, differentiated by the implicit function theorem.

    diffrax's own derivative calls back to the host, and raises if any member of a batch is NaN.
    """
    matrix, fixed = _matrix(tableau), stop_gradients(step)

    def stage(stages: Array, row: tuple) -> tuple[Array, None]:
        i, weights, node = row
        y = y0 + jnp.tensordot(weights, stages, 1)
        residual = term.vf(node, y, step) - stages[i]
        residual = residual - stop_gradients(residual)
        shift = 1 / jnp.where(weights[i] == 0, 1.0, weights[i])
        solved = shift * fixed.resolvent(fixed.inputs(node), stop_gradients(y), shift)(residual)
        return stages.at[i].add(jnp.where(weights[i] == 0, residual, solved)), None

    nodes = np.append(tableau.c1 or 0.0, tableau.c)
    stages, _ = jax.lax.scan(stage, stages, (np.arange(nodes.size), matrix, nodes))
    y1 = y0 + jnp.tensordot(tableau.b_sol, stages, 1)
    return y1, {"y0": y0, "y1": y1, "k": stages}
