"""The ODEs that `integrate` solves, whose Jacobians are block diagonal plus low rank."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .linear import apply, invert, solve_with

State = Float[Array, "blocks size"]
Blocks = Float[Array, "blocks size size"]
Feedback = Float[Array, " feedbacks"]


class Jacobian(NamedTuple):
    """A Jacobian: block diagonal, plus the low-rank product of `response` and `gradient`."""

    blocks: Blocks
    response: Float[Array, "feedbacks blocks size"] | None  # Of dy/dt to each feedback.
    gradient: Float[Array, "feedbacks blocks size"] | None  # Of each feedback.


class System(eqx.Module):
    """An ODE whose state is in blocks, which are coupled only through `feedback`.

    It depends on time only through `inputs`.
    """

    has_large_blocks: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def breaks(self) -> Float[Array, " breaks"]:
        """The sorted times at which an input jumps or bends."""

    @property
    @abc.abstractmethod
    def stepwise(self) -> bool:
        """Whether the inputs are constant between breaks."""

    @property
    @abc.abstractmethod
    def opaque(self) -> bool:
        """Whether the inputs may jump or bend at times that `breaks` does not list."""

    @property
    @abc.abstractmethod
    def coupled(self) -> bool:
        """Whether dy/dt depends on the feedback."""

    @abc.abstractmethod
    def inputs(self, t: Float[Array, "*times"]) -> Any:
        """The ODE's time-dependent coefficients."""

    @abc.abstractmethod
    def pace(self, inputs: Any) -> Float[Array, "*times"]:
        """Roughly the fastest rate of change that these inputs cause."""

    @abc.abstractmethod
    def feedback(self, y: State) -> Feedback:
        """The few numbers through which the blocks act on each other."""

    @abc.abstractmethod
    def change(self, inputs: Any, feedback: Feedback | None, y: State) -> State:
        """dy/dt. `feedback` is None unless the system is coupled."""

    def jacobian(self, inputs: Any, feedback: Feedback | None, y: State) -> Blocks:
        """Each block's ∂(dy/dt)/∂y at a fixed feedback."""
        _, linear = jax.linearize(lambda y: self.change(inputs, feedback, y), y)
        basis = jnp.broadcast_to(jnp.eye(y.shape[-1])[:, None], (y.shape[-1], *y.shape))
        return jax.vmap(linear, out_axes=-1)(basis)

    def field(self, inputs: Any, y: State) -> State:
        """The vector field dy/dt, with the feedback that y itself gives."""
        return self.change(inputs, self.feedback(y) if self.coupled else None, y)

    def full_jacobian(self, inputs: Any, y: State) -> Jacobian:
        """The Jacobian of `field`, feedback included."""
        if not self.coupled:
            return Jacobian(self.jacobian(inputs, None, y), None, None)
        gradient, feedback = jax.jacrev(lambda y: (self.feedback(y),) * 2, has_aux=True)(y)
        response = jnp.moveaxis(jax.jacfwd(lambda x: self.change(inputs, x, y))(feedback), -1, 0)
        return Jacobian(self.jacobian(inputs, feedback, y), response, gradient)

    def resolvent(self, inputs: Any, y: State, shift: Array) -> Callable[[State], State]:
        """The function that solves (shift − J) x = b, for the whole Jacobian J."""
        blocks, response, gradient = self.full_jacobian(inputs, y)
        matrix = shift * np.eye(y.shape[-1]) - blocks
        inverse = invert(matrix)

        def blockwise(b: State) -> State:
            return solve_with(inverse, matrix, b)

        if response is None or gradient is None:
            return blockwise
        # Woodbury's formula inverts the part of low rank.
        columns = jax.vmap(blockwise)(response)
        capacitance = np.eye(len(columns)) - jnp.sum(gradient[:, None] * columns, axis=(2, 3))
        update = apply(invert(capacitance.T), jnp.moveaxis(columns, 0, -1))
        return lambda b: (x := blockwise(b)) + apply(update, jnp.sum(gradient * x, axis=(1, 2)))


class Step(eqx.Module):
    """A system during one step, with time rescaled to run from 0 to 1.

    Implicit solvers apply their tolerance to dy/dt, which in this time has the units of y.
    """

    system: System
    start: Float[Array, ""]
    length: Float[Array, ""]
    limits: tuple[Float[Array, ""], Float[Array, ""]]  # Between which the inputs are read.
    constant_inputs: Any  # The inputs, if they are constant.

    def __init__(
        self, system: System, t0: Float[Array, ""], t1: Float[Array, ""], end: Float[Array, ""]
    ) -> None:
        """`end` is the next break, or the horizon. Some solvers evaluate the field beyond `t1`."""
        # Inputs are read just inside the interval, so that a jump at either end is not seen.
        margin = 1e-14 * t1
        self.system, self.start, self.length = system, t0, t1 - t0
        self.limits = t0 + margin, end - margin
        self.constant_inputs = system.inputs(t0 + margin) if system.stepwise else None

    @property
    def stepwise(self) -> bool:
        return self.system.stepwise

    def inputs(self, fraction: Float[Array, ""]) -> Any:
        if self.stepwise:
            return self.constant_inputs
        t = self.start + fraction * self.length
        # Clipping changes the time's value, and leaves its derivative.
        fixed = jax.lax.stop_gradient(t)
        return self.system.inputs(jax.lax.stop_gradient(jnp.clip(t, *self.limits)) + (t - fixed))

    def field(self, inputs: Any, y: State) -> State:
        return self.length * self.system.field(inputs, y)

    def resolvent(self, inputs: Any, y: State, shift: Array | float) -> Callable[[State], State]:
        solve = self.system.resolvent(inputs, y, shift / self.length)
        return lambda b: solve(b / self.length)


def stop_gradients(tree: Any) -> Any:
    """`jax.lax.stop_gradient` of each array in a tree."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)
