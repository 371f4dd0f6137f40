"""The derivatives of a solution, along steps that the driver has taken already.

Both ways here are linear in the tangents, so they serve forward and reverse mode alike.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .linear import apply, invert
from .rosenbrock import Rodas5P, through
from .stepper import Dense, Stepper, interpolate
from .system import Linearised, State, System

# Radau IIA with four stages: order 7, L-stable, and a quartic like Rodas5P's own dense output.
_NODES = (1 + np.polynomial.legendre.legroots([0, 0, 0, -1, 1]).real) / 2
_POWERS = np.vander(_NODES, increasing=True)
_WEIGHTS = (_POWERS * _NODES[:, None] / np.arange(1, 5)) @ np.linalg.inv(_POWERS)

Stages = Float[Array, "stages blocks size"]


class Taken(NamedTuple):
    """Some consecutive steps. Those that are not `active` only fill the arrays."""

    ends: tuple[Float[Array, " steps"], Float[Array, " steps"]]
    d_ends: tuple[Any, Any]
    dense: Dense
    active: Bool[Array, " steps"]


class Tangents(NamedTuple):
    """A system, its own tangent, and how it was solved."""

    system: System
    d_system: Any
    stepper: Stepper
    term: Any

    def across(self, dy: State, steps: Taken) -> tuple[State, Dense]:
        """The tangent of the state after the steps, and of each one's record."""
        small = isinstance(self.stepper.solver, Rodas5P) and not self.system.has_large_blocks
        return self._collocated(dy, steps) if small else self._retraced(dy, steps)

    def _retraced(self, dy: State, steps: Taken) -> tuple[State, Dense]:
        """Differentiate the solver's own step."""

        def one(dy: State, step: Taken) -> tuple[State, Dense]:
            y0 = interpolate(self.stepper.solver, step.dense, jnp.zeros(()))
            _, (d_y1, tangent) = eqx.filter_jvp(
                lambda system, t0, t1, y: self.stepper.retrace(
                    self.term, system, t0, t1, y, step.dense
                ),
                (self.system, *step.ends, y0),
                (self.d_system, *step.d_ends, dy),
            )
            return jnp.where(step.active, d_y1, dy), tangent

        return jax.lax.scan(jax.checkpoint(one, prevent_cse=False), dy, steps)  # pyright: ignore[reportPrivateImportUsage]

    def _at(self, step: Taken, node: Float[Array, ""]) -> tuple[Linearised, State]:
        """J and F in d(tangent)/d(fraction of the step) = J tangent + F."""
        y, own = interpolate(self.stepper.solver, step.dense, node), self.stepper.step_of
        _, push = eqx.filter_jvp(
            lambda *inputs: self.term.vf(node, y, own(*inputs)),
            (self.system, *step.ends),
            (self.d_system, *step.d_ends),
        )
        here = own(self.system, *step.ends)
        blocks, response, gradient = self.system.linearised(here.inputs(node), y)
        blocks, response = jax.tree.map(lambda x: x * here.length, (blocks, response))
        return Linearised(blocks, response, gradient), jnp.zeros_like(y) if push is None else push

    def _collocated(self, dy: State, steps: Taken) -> tuple[State, Dense]:
        """Solve the tangent's linear ODE, whose coefficients are found for all steps at once.

        A Rosenbrock step holds a Jacobian, so its own derivative would need second derivatives of
        the field, for each parameter. This is several times quicker to compile and to run.
        """
        repeated = jax.tree.map(lambda x: jnp.repeat(x, _NODES.size, axis=0), steps)
        found = jax.vmap(jax.jit(self._at))(repeated, np.tile(_NODES, steps.active.size))
        slopes, pushes = jax.tree.map(lambda x: x.reshape(-1, _NODES.size, *x.shape[1:]), found)
        (count, stages, blocks, size), order = pushes.shape, _NODES.size * dy.shape[-1]
        matrix = _WEIGHTS[:, None, :, None] * slopes.blocks.transpose(0, 2, 3, 1, 4)[:, :, None]
        inverses = jnp.linalg.inv(np.eye(order) - matrix.reshape(count, blocks, order, order))

        def blockwise(inverse: Array, right: Stages) -> Stages:
            found = apply(inverse, right.swapaxes(0, 1).reshape(blocks, order))
            return found.reshape(blocks, stages, size).swapaxes(0, 1)

        def one(dy: State, step: tuple) -> tuple[State, tuple[State, Stages]]:
            inverse, pushed, response, gradient, active = step
            found = blockwise(inverse, dy + pushed)
            if response is not None:  # Woodbury's formula adds the feedback at each stage.
                rights = _WEIGHTS.T[:, None, :, None, None] * response[:, :, None]
                echoes = jax.vmap(blockwise, (None, 0))(inverse, rights.reshape(-1, *found.shape))
                heard = jnp.einsum("ifbn,jibn->ifj", gradient, echoes).reshape(len(echoes), -1)
                direct = jnp.sum(gradient * found[:, None], axis=(2, 3)).reshape(-1)
                feedback = apply(invert(np.eye(len(echoes)) - heard), direct)
                found = found + jnp.tensordot(feedback, echoes, 1)
            return jnp.where(active, found[-1], dy), (dy, found - dy)

        pushed = jnp.einsum("ij,sjbn->sibn", _WEIGHTS, pushes)
        dy, moves = jax.lax.scan(one, dy, (inverses, pushed, *slopes[1:], steps.active))
        return dy, jax.vmap(lambda start, changes: through(_NODES, start, changes))(*moves)
