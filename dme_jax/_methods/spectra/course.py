"""The forces on infinitely many sites, as a sequence of parts in which they are constant."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.model import Model
from ..._model.starts import InfiniteSites
from ..diffusion.stretches import cut
from ..interface import Plan
from ..stationary import equilibrium_rates
from ..timeline import Timeline
from .density import Coefficients

_FORGOTTEN = 60.0  # The ∫ |s| dt that purges every older allele, however common.
_THINNEST = 1e-6  # A thinner layer at frequency 0 holds too little to matter.
_GRADUAL = 5.0  # The weight that gave about the least error, under exponential growth and decline.
# A step of the commutator-free Magnus method of order 4 is two halves, with these mixtures of the
# forces at the two Gauss points.
_GAUSS = 1 / 2 + np.array([-1, 1]) / np.sqrt(12)
_MIXTURES = 1 / 2 + np.array([[1, -1], [-1, 1]]) / np.sqrt(3)


class Course(NamedTuple):
    """Cells that end at each output and each break, in parts of constant forces."""

    before: Coefficients  # Of the start.
    duration: Float[Array, "cells parts"]
    forces: Coefficients
    outputs: Int[Array, " times"]  # The cell that ends at each time asked for.

    @classmethod
    def of(cls, model: Model, times: Float[Array, " times"], plan: Plan) -> "Course":
        """With room for `plan.propagators` breaks. Those that only pad a template come last."""
        assert isinstance(model.start, InfiniteSites)
        timeline, start = Timeline.of(model), equilibrium_rates(model, model.start)
        cells, before = cut(timeline, times), Coefficients.of(start, model.loci)
        ends, duration, rates = jax.tree.map(
            lambda x: x[: times.size + plan.propagators, None],
            (cells.ends, cells.duration, cells.rates),
        )
        if not plan.steps:
            return cls(before, duration, Coefficients.of(rates, model.loci), cells.outputs)
        # Rare alleles remember only the recent past, so the steps shorten towards a cell's end.
        left = np.linspace(1, 0, plan.steps + 1) ** 3
        shares = -np.diff(left)
        before_end = left[:-1, None] - shares[:, None] * _GAUSS
        rates = timeline(ends[..., None] - duration[..., None] * before_end[None])
        forces = jax.tree.map(
            lambda x: jnp.einsum("hg,csg...->csh...", _MIXTURES, x).reshape(
                len(x), -1, *x.shape[3:]
            ),
            Coefficients.of(rates, model.loci),
        )
        return cls(before, duration * np.repeat(shares / 2, 2)[None], forces, cells.outputs)

    @property
    def stages(self) -> Coefficients:
        """The forces of the start, and then those of each part."""
        return jax.tree.map(
            lambda x, y: jnp.concatenate([x[None], y.reshape(-1, *x.shape)]),
            self.before,
            self.forces,
        )

    @property
    def acts(self) -> Bool[Array, "stages 1 1"]:
        """Whether each stage has any length."""
        return jnp.append(True, self.duration > 0)[:, None, None]

    @property
    def _ends(self) -> Int[Array, " times"]:
        """The stage that ends at each output."""
        return (self.outputs + 1) * self.duration.shape[1]

    def _integral(
        self, rate: Float[Array, "stages #classes 1"]
    ) -> Float[Array, "stages #classes 1"]:
        """From time 0 to the end of each stage."""
        return (rate * jnp.append(0, self.duration)[:, None, None]).cumsum(axis=0)

    @property
    def is_remembered(self) -> Bool[Array, "stages classes 1"]:
        """Whether any allele of a stage may outlast selection until the first output."""
        stages, first = self.stages, self._ends.min()
        purged = -self._integral(stages.directional + abs(stages.quadratic))
        is_later = jnp.arange(len(purged))[:, None, None] >= first
        return is_later | (purged[first][None] - purged < _FORGOTTEN)

    @property
    def sharpness(self) -> Float[Array, ""]:
        """The inverse width of the thinnest layer that a change in 4Nμ leaves at an output.

        That width is the ∫ dt/2N since the change. A gradual change leaves layers of every width,
        which add up to a term in p log p and need a finer grid.
        """
        stages, acts = self.stages, self.acts.ravel()
        clock = self._integral(stages.drift).ravel()
        level = stages.at_zero.ravel()[jax.lax.cummax(acts * np.arange(acts.size))]
        width = jnp.maximum(clock[self._ends, None] - clock[None], 0)
        thinness = width / (width**2 + _THINNEST**2)
        sudden = _change(level[self._ends, None], level[None]) * thinness
        is_within_cell = np.arange(acts.size - 1) % self.duration.shape[1] > 0
        gradual = thinness[:, :-1] @ (_change(level[1:], level[:-1]) * is_within_cell)
        return jnp.maximum(sudden.max(), _GRADUAL * gradual.max())


def _change(now: Float[Array, "..."], then: Float[Array, "..."]) -> Float[Array, "..."]:
    return abs(now - then) / (now + then + 1e-300)
