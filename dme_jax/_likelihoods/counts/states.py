"""The hidden states, their initial distribution, and the transition matrix between them.

Each state stands for a frequency, which selection and mutation move. Each transition of drift takes
the probability back to the nodes of the grid. Further states hold a start that is finer than the
grid, or a new mutation that has just arisen (newborn) or is yet to (unborn).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..._methods.stationary import start_rule, stationary_masses
from ..._model.model import Model
from ..._model.starts import Frequency, NewMutation, Uniform
from ..._numerics.compiled import tuned_jit
from .forces import StepForces, apply_forces
from .transition import (
    AnyArray,
    Expansion,
    Frequencies,
    grid,
    transition_probabilities,
    uniform_distribution,
)

START_DEGREE = 24  # Of the polynomials that a stationary start integrates exactly.

PerState = Float[AnyArray, "classes states"]
_stationary_masses = tuned_jit(stationary_masses)


def _flatten(frequencies: Frequencies) -> Frequencies:
    return Frequencies(*(x.reshape(-1) for x in frequencies))


class StateSpace(NamedTuple):
    """The hidden states of one locus.

    Attributes:
        nodes: The size of the grid of frequencies.
        start_nodes: The size of the quadrature rule for a start of Wright's form, or else 0.
        has_new_mutation: Whether the start is a `NewMutation`.
    """

    nodes: int
    start_nodes: int
    has_new_mutation: bool

    @property
    def size(self) -> int:
        """A new mutation, and the rule of a start, each have two states beside their nodes."""
        return self.nodes + 2 if self.has_new_mutation else max(self.nodes, self.start_nodes + 2)

    def _mask(self, state: int) -> Bool[np.ndarray, " states"]:
        """True at one state if there is a new mutation, and otherwise nowhere."""
        return (np.arange(self.size) == state) & self.has_new_mutation

    @property
    def newborn(self) -> Bool[np.ndarray, " states"]:
        return self._mask(self.nodes)

    @property
    def unborn(self) -> Bool[np.ndarray, " states"]:
        return self._mask(self.nodes + 1)

    @property
    def lost(self) -> Bool[np.ndarray, " states"]:
        """Where a new mutation has been lost. Only its likelihood is conditional on survival."""
        return self._mask(0)

    def _pad(self, xp: Any, x: Any, classes: int, filling: float) -> PerState:
        x = xp.broadcast_to(xp.asarray(x), (classes, np.shape(x)[-1]))
        return xp.pad(x, ((0, 0), (0, self.size - x.shape[1])), constant_values=filling)

    def _zero_unborn(self, xp: Any, frequencies: Frequencies) -> Frequencies:
        p, q = frequencies
        return Frequencies(xp.where(self.unborn, 0.0, p), xp.where(self.unborn, 1.0, q))

    def grid_frequencies(self, xp: Any, classes: int) -> Frequencies:
        """The states' frequencies just after a transition."""
        nodes = Frequencies(*(self._pad(xp, x, classes, 0.5) for x in grid(self.nodes)))
        return self._zero_unborn(xp, nodes)

    def initial_distribution(self, xp: Any, model: Model) -> tuple[Frequencies, PerState, Any]:
        """The states' first frequencies and probabilities, and whether the start is too narrow."""
        start, classes, is_narrow = model.start, model.loci.counts.size, False
        if isinstance(start, Uniform | NewMutation):
            masses = (
                1.0 * self.unborn if self.has_new_mutation else uniform_distribution(self.nodes)
            )
            return self.grid_frequencies(xp, classes), self._pad(xp, masses, classes, 0), is_narrow
        if isinstance(start, Frequency):
            p = xp.reshape(start.p, (-1, 1))
            nodes, masses = (p, 1 - p), np.ones(1)
        else:
            nodes = start_rule(self.start_nodes)[:2]
            find = stationary_masses if xp is jnp else _stationary_masses
            masses, status = find(model, self.start_nodes, START_DEGREE)
            is_narrow = status != 0
        frequencies = Frequencies(*(self._pad(xp, x, classes, 0.5) for x in nodes))
        return frequencies, self._pad(xp, masses, classes, 0), is_narrow

    def advance(
        self, xp: Any, frequencies: Frequencies, forces: StepForces, functions: Any
    ) -> Frequencies:
        """The frequencies after one step's forces. Where a mutation arises, it is one copy."""
        frequencies = apply_forces(xp, frequencies, forces, functions)
        if not self.has_new_mutation:
            return frequencies
        arises = self.newborn & (forces.birth > 0)
        p = xp.where(arises, forces.one_copy, frequencies.p)
        q = xp.where(arises, 1 - forces.one_copy, frequencies.q)
        return self._zero_unborn(xp, Frequencies(p, q))

    def apply_birth(self, masses: Any, birth: Any) -> Any:
        """The probabilities after the share `birth` of the unborn state passes to the newborn."""
        if not self.has_new_mutation:
            return masses
        return masses + birth * masses[..., -1:] * (1.0 * self.newborn - self.unborn)

    def _as_matrix(self, xp: Any, rows: Any) -> Float[AnyArray, "classes states states"]:
        rows = xp.pad(rows, ((0, 0), (0, self.size - self.nodes)))
        matrix = rows.reshape(-1, self.size, self.size)
        return xp.where(self.unborn[:, None], 1.0 * self.unborn, matrix)

    def transition_matrix(
        self,
        xp: Any,
        frequencies: Frequencies,
        drift: Any,
        generations: Any,
        expansion: Expansion | None = None,
    ) -> tuple[Float[AnyArray, "classes states states"], Any]:
        """Drift's transition matrix, and its error, as in `transition_probabilities`.

        From an `expansion` that is near, it has a first derivative but no second.
        """
        flat = _flatten(frequencies)
        if expansion is not None:
            return self._as_matrix(xp, expansion.at(flat, drift)), expansion.error
        rows, error = transition_probabilities(xp, flat, drift, generations, self.nodes)
        return self._as_matrix(xp, rows), error

    def renew(
        self, last: Expansion | None, frequencies: Frequencies, drift: Any, generations: Any
    ) -> Expansion | None:
        """An expansion for a step's transition, which is the `last` one wherever that serves.

        Constant forces repeat a transition. A score of three replicates with four samples each
        then takes 6 ms, and not 10.
        """
        if last is None:
            return None
        inputs = jax.lax.stop_gradient((_flatten(frequencies), drift, generations))
        is_stale = (generations > 0) & ~last.is_near(*inputs)

        def expand(turn: Any, _: Expansion) -> Expansion:
            # Scaling by 1 + turn, which is 1, keeps XLA from moving the work out of the loop.
            return Expansion.of(*jax.tree.map(lambda x: x * (1 + turn), inputs), nodes=self.nodes)

        # A loop of one turn or none works in place, where `cond` would copy at every step.
        return jax.lax.fori_loop(0, is_stale.astype(int), expand, last)
