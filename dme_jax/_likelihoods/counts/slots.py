"""The chain's states: slots that each hold some chance, at a frequency that moves with the forces.

Drift gathers the slots onto the nodes of the grid. Further slots hold a start that is finer than
the grid, or a mutation that is newborn or unborn.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..._methods.stationary import start_rule, stationary_masses
from ..._model.model import Model
from ..._model.starts import Frequency, NewMutation, Uniform
from ..._numerics.compiled import compiled
from .kernel import Either, Places, drifted, even_masses, grid
from .legs import Legs, flowed

START_DEGREE = 24  # Of the polynomials that a stationary start integrates exactly.

PerSlot = Float[Either, "lanes slots"]
_stationary_masses = compiled(stationary_masses)


class Slots(NamedTuple):
    """The sizes of the chain. `start_nodes` is 0 unless the start is a density of Wright's form."""

    nodes: int
    start_nodes: int
    is_new: bool

    @property
    def size(self) -> int:
        """A new mutation, and the rule of a start, each have two slots beside their nodes."""
        return self.nodes + 2 if self.is_new else max(self.nodes, self.start_nodes + 2)

    def _only(self, slot: int) -> Bool[np.ndarray, " slots"]:
        return (np.arange(self.size) == slot) & self.is_new

    @property
    def newborn(self) -> Bool[np.ndarray, " slots"]:
        return self._only(self.nodes)

    @property
    def unborn(self) -> Bool[np.ndarray, " slots"]:
        return self._only(self.nodes + 1)

    @property
    def lost(self) -> Bool[np.ndarray, " slots"]:
        """Where a new mutation has been lost. Other alleles are studied whether they are or not."""
        return self._only(0)

    def _filled(self, xp: Any, x: Any, lanes: int, filling: float) -> PerSlot:
        x = xp.broadcast_to(x, (lanes, np.shape(x)[-1]))
        return xp.pad(x, ((0, 0), (0, self.size - x.shape[1])), constant_values=filling)

    def on_grid(self, xp: Any, lanes: int) -> Places:
        return self._unborn_at_0(
            xp, Places(*(self._filled(xp, x, lanes, 0.5) for x in grid(self.nodes)))
        )

    def _unborn_at_0(self, xp: Any, places: Places) -> Places:
        return Places(xp.where(self.unborn, 0.0, places.p), xp.where(self.unborn, 1.0, places.q))

    def start(self, xp: Any, model: Model) -> tuple[Places, PerSlot, Any]:
        """Each lane's frequencies and chances at the start, and whether it is too narrow."""
        start, lanes, narrow = model.start, model.loci.counts.size, False
        if isinstance(start, Uniform | NewMutation):
            masses = 1.0 * self.unborn if self.is_new else even_masses(self.nodes)
            return self.on_grid(xp, lanes), self._filled(xp, masses, lanes, 0), narrow
        if isinstance(start, Frequency):
            p = xp.reshape(start.p, (-1, 1))
            places, masses = (p, 1 - p), np.ones(1)
        else:
            places = start_rule(self.start_nodes)[:2]
            find = stationary_masses if xp is jnp else _stationary_masses
            masses, status = find(model, self.start_nodes, START_DEGREE)
            narrow = status != 0
        filled = functools.partial(self._filled, xp, lanes=lanes)
        return (
            Places(*(filled(xp.asarray(x), filling=0.5) for x in places)),
            filled(masses, filling=0),
            narrow,
        )

    def moved(self, xp: Any, places: Places, leg: Legs, functions: Any) -> Places:
        """At the end of a step's flow. At the edge of a cell, the newborn slot is one copy."""
        places = flowed(xp, places, leg.felt, functions)
        if not self.is_new:
            return places
        fresh = self.newborn & (leg.born > 0)
        places = Places(
            xp.where(fresh, leg.copy, places.p), xp.where(fresh, 1 - leg.copy, places.q)
        )
        return self._unborn_at_0(xp, places)

    def after_births(self, masses: Any, share: Any) -> Any:
        if not self.is_new:
            return masses
        return masses + share * masses[..., -1:] * (1.0 * self.newborn - self.unborn)

    def kick(
        self, xp: Any, places: Places, drift: Any, generations: Any
    ) -> tuple[Float[Either, "lanes slots slots"], Any]:
        """The chances of drifting from each slot to each, and their misfit."""
        flat = Places(*(x.reshape(-1) for x in places))
        chances, misfit = drifted(xp, flat, drift, generations, self.nodes)
        chances = xp.pad(chances, ((0, 0), (0, self.size - self.nodes)))
        chances = chances.reshape(-1, self.size, self.size)
        return xp.where(self.unborn[:, None], 1.0 * self.unborn, chances), misfit
