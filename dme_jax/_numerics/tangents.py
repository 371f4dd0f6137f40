"""Forward sensitivities of an ODE's solution, along the steps that the solver accepted.

Both methods here are linear in the tangents, so they serve forward and reverse mode alike.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .linear import apply, invert
from .rosenbrock import Rodas5P, dense_output
from .stepper import Dense, Stepper, interpolate
from .system import Jacobian, State, System

# Radau IIA with four stages: order 7, L-stable, and a quartic like Rodas5P's own dense output.
_NODES = (1 + np.polynomial.legendre.legroots([0, 0, 0, -1, 1]).real) / 2
_POWERS = np.vander(_NODES, increasing=True)
_WEIGHTS = (_POWERS * _NODES[:, None] / np.arange(1, 5)) @ np.linalg.inv(_POWERS)

Stages = Float[Array, "stages blocks size"]


class AcceptedSteps(NamedTuple):
    """Consecutive accepted steps. Those that are not `active` are padding."""

    ends: tuple[Float[Array, " steps"], Float[Array, " steps"]]
    d_ends: tuple[Any, Any]
    dense: Dense
    active: Bool[Array, " steps"]


class Sensitivities(NamedTuple):
    """The sensitivity equations of `system`, for a change `d_system` in its parameters."""

    system: System
    d_system: Any
    stepper: Stepper
    term: Any

    def propagate(self, dy: State, steps: AcceptedSteps) -> tuple[State, Dense]:
        """The tangent of the state after the steps, and of each one's dense output."""
        small = isinstance(self.stepper.solver, Rodas5P) and not self.system.has_large_blocks
        return self._by_collocation(dy, steps) if small else self._by_replay(dy, steps)

    def _by_replay(self, dy: State, steps: AcceptedSteps) -> tuple[State, Dense]:
        """Differentiate the solver's own step."""

        def one(dy: State, step: AcceptedSteps) -> tuple[State, Dense]:
            y0 = interpolate(self.stepper.solver, step.dense, jnp.zeros(()))
            _, (d_y1, tangent) = eqx.filter_jvp(
                lambda system, t0, t1, y: self.stepper.replay(
                    self.term, system, t0, t1, y, step.dense
                ),
                (self.system, *step.ends, y0),
                (self.d_system, *step.d_ends, dy),
            )
            return jnp.where(step.active, d_y1, dy), tangent

        return jax.lax.scan(jax.checkpoint(one, prevent_cse=False), dy, steps)  # pyright: ignore[reportPrivateImportUsage]

    def _coefficients(self, step: AcceptedSteps, node: Float[Array, ""]) -> tuple[Jacobian, State]:
        """J and F in d(tangent)/d(fraction of the step) = J tangent + F."""
        y, step_of = interpolate(self.stepper.solver, step.dense, node), self.stepper.step_of
        _, forcing = eqx.filter_jvp(
            lambda *inputs: self.term.vf(node, y, step_of(*inputs)),
            (self.system, *step.ends),
            (self.d_system, *step.d_ends),
        )
        here = step_of(self.system, *step.ends)
        blocks, response, gradient = self.system.full_jacobian(here.inputs(node), y)
        blocks, response = jax.tree.map(lambda x: x * here.length, (blocks, response))
        forcing = jnp.zeros_like(y) if forcing is None else forcing
        return Jacobian(blocks, response, gradient), forcing

    def _by_collocation(self, dy: State, steps: AcceptedSteps) -> tuple[State, Dense]:
        """Solve the tangent's linear ODE by Radau collocation.

        A Rosenbrock step holds a Jacobian, so its own derivative would need second derivatives of
        the field, for each parameter. This is several times quicker to compile and to run.
        """
        repeated = jax.tree.map(lambda x: jnp.repeat(x, _NODES.size, axis=0), steps)
        found = jax.vmap(jax.jit(self._coefficients))(repeated, np.tile(_NODES, steps.active.size))
        jacobians, forcings = jax.tree.map(
            lambda x: x.reshape(-1, _NODES.size, *x.shape[1:]), found
        )
        (count, stages, blocks, size), order = forcings.shape, _NODES.size * dy.shape[-1]
        matrix = _WEIGHTS[:, None, :, None] * jacobians.blocks.transpose(0, 2, 3, 1, 4)[:, :, None]
        inverses = jnp.linalg.inv(np.eye(order) - matrix.reshape(count, blocks, order, order))

        def blockwise(inverse: Array, right: Stages) -> Stages:
            found = apply(inverse, right.swapaxes(0, 1).reshape(blocks, order))
            return found.reshape(blocks, stages, size).swapaxes(0, 1)

        def one(dy: State, step: tuple) -> tuple[State, tuple[State, Stages]]:
            inverse, integrated, response, gradient, active = step
            found = blockwise(inverse, dy + integrated)
            if response is not None:  # Woodbury's formula adds the feedback at each stage.
                rights = _WEIGHTS.T[:, None, :, None, None] * response[:, :, None]
                columns = jax.vmap(blockwise, (None, 0))(inverse, rights.reshape(-1, *found.shape))
                gain = jnp.einsum("ifbn,jibn->ifj", gradient, columns).reshape(len(columns), -1)
                direct = jnp.sum(gradient * found[:, None], axis=(2, 3)).reshape(-1)
                feedback = apply(invert(np.eye(len(columns)) - gain), direct)
                found = found + jnp.tensordot(feedback, columns, 1)
            return jnp.where(active, found[-1], dy), (dy, found - dy)

        integrated = jnp.einsum("ij,sjbn->sibn", _WEIGHTS, forcings)
        dy, changes = jax.lax.scan(one, dy, (inverses, integrated, *jacobians[1:], steps.active))
        return dy, jax.vmap(lambda start, changes: dense_output(_NODES, start, changes))(*changes)
