"""What a method must say of drift: how its state moves, its covariance, and what is read from it.

The deviation x of one population's state from its expectation has E[x(t) | x(s)] = A x(s), and
each observed quantity deviates by H x. So Cov(y(s), y(t)) = H Σ(s) Aᵀ Hᵀ for s ≤ t.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from ..interface import Trajectory
from .marching import StepControl, TimeStep

# Each row is a deviation of the state, or else a linear function of it.
Vectors = Float[Array, "rows state"]


class StateShape(NamedTuple):
    """A state in equal blocks that do not act on one another, so that A is block diagonal."""

    blocks: int
    block_size: int

    @property
    def size(self) -> int:
        return self.blocks * self.block_size


class Process(eqx.Module):
    """Drift in one population, as a linear state-space model.

    Its `moments` are any tree of arrays from which the expected state and its covariance Σ follow.
    It applies A and Σ to vectors, and need never form either matrix.

    Attributes:
        names: The keys of the quantities that are read.
        shape: That of the state.
        control: The forces, and how long a time step may be.
        initial: The moments at time 0.
    """

    names: eqx.AbstractVar[tuple[str, ...]]
    shape: eqx.AbstractVar[StateShape]
    control: eqx.AbstractVar[StepControl]
    initial: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def advance(
        self, moments: Any, vectors: Vectors, step: TimeStep
    ) -> tuple[Any, Vectors, Float[Array, ""] | None]:
        """The moments after a step of constant forces, and A times each vector.

        The last result is the step's length over the longest that is accurate, or None if any
        length is. Above 1, the step is tried again, shorter.
        """

    def advance_generation(
        self, moments: Any, vectors: Vectors, start: Float[Array, ""], duration: Float[Array, ""]
    ) -> tuple[Any, Vectors]:
        """Like `advance`, for all or part of a generation in which individuals are selected."""
        raise NotImplementedError(f"{type(self).__name__} cannot select individuals.")

    def after_pulse(
        self, moments: Any, vectors: Vectors, share: Float[Array, ""]
    ) -> tuple[Any, Vectors]:
        """Like `advance`, for the instant in which migrants replace this share."""
        raise NotImplementedError(f"{type(self).__name__} cannot take a pulse.")

    def is_fixed(self, moments: Any) -> Bool[Array, ""] | bool:
        """Whether no variance is left, so that selecting individuals changes nothing."""
        return False

    @abc.abstractmethod
    def readout(self, moments: Any, time: Float[Array, ""]) -> Float[Array, "quantities state"]:
        """The observation matrix H, which gives the quantities' deviations from the state's."""

    @abc.abstractmethod
    def covariance(self, moments: Any, functions: Vectors) -> Vectors:
        """Σ times each function: the covariance of its value with the state."""

    def summary(self, moments: Any) -> Any:
        """What `finish` needs of the moments at each time."""
        return None

    @abc.abstractmethod
    def finish(self, last: Any, summaries: Any) -> tuple[Trajectory | None, Int[Array, ""] | int]:
        """The expected values, if the process gives them, and its status."""
