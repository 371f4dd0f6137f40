"""A population's chance deviations in its mean, its disequilibrium and its optimum.

They are linear and Gaussian. With infinitely many loci they are all of drift. With few, the loci
carry the drift of the mean, and these add only what the disequilibrium and the optimum cause.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.model import Model
from ..._numerics.decay import relaxed
from ..covariance.ledger import Forks, Ledger
from ..covariance.marching import Cell
from ..locus import Rates
from .bulmer import Bred, Generation, Scalar, breed

_SEEN = {"trait_mean": (1.0, 0.0, 0.0), "genetic_variance": (0.0, 1.0, 0.0)}


class Season(NamedTuple):
    """What selecting individuals does in a cell, which is all or part of a generation."""

    bred: Bred
    by_disequilibrium: Bred  # Its derivative.
    kept: Scalar  # The share of a deviation of the mean that outlasts the cell.
    chance: Scalar  # The variance that the cell adds to the mean, over that from drift alone.
    exposure: Scalar  # The share of a generation's response that is left at the cell's end.


class Deviations(NamedTuple):
    """Their covariance and its ledger, with the expectations that selecting individuals needs."""

    covariance: Float[Array, "3 3"]
    ledger: Ledger
    newborn: Generation  # At the last whole generation.
    disequilibrium: Scalar

    @classmethod
    def none(cls, values: int, forks: int, mean: Scalar, genic: Scalar) -> "Deviations":
        zero, ledger = jnp.zeros(()), Ledger.blank(1, 3, values, forks)
        return cls(jnp.zeros((3, 3)), ledger, Generation(mean, genic, zero), zero)

    def _moved(self, carry: list[list], noise: list[list]) -> "Deviations":
        matrix = jnp.array(carry, dtype=float)
        return self._replace(
            covariance=matrix @ self.covariance @ matrix.T + jnp.array(noise, dtype=float),
            ledger=self.ledger._replace(rows=self.ledger.rows @ matrix.T),
        )

    def pulled(
        self, rates: Rates, duration: Scalar, exposure: Scalar, drifted: Scalar | float
    ) -> "Deviations":
        """After constant forces, with ∫ V_A dt of `exposure`, and the variance from drift alone."""
        x = exposure * (0.0 if rates.stabilizing is None else rates.stabilizing)
        moved = 0.0 if rates.wandering is None else rates.wandering * duration
        followed = moved * (1 - relaxed(x))
        own = drifted * relaxed(2 * x) + moved * (1 - 2 * relaxed(x) + relaxed(2 * x))
        return self._moved(
            [[jnp.exp(-x), 0, -jnp.expm1(-x)], [0, 1, 0], [0, 0, 1]],
            [[own, 0, followed], [0, 0, 0], [followed, 0, moved]],
        )

    def season(self, cell: Cell, model: Model) -> Season:
        """The parts of a generation compose to the whole, however it is cut."""

        def at(disequilibrium: Scalar) -> Bred:
            assert cell.parts is not None
            now = self.newborn._replace(disequilibrium=disequilibrium)
            return breed(cell.parts, cell.rates, now, model)

        bred, slope = jax.jvp(at, (self.newborn.disequilibrium,), (jnp.ones(()),))
        whole = -jnp.log1p(-jnp.minimum(bred.pull, 1 - 1e-9))
        part = whole * cell.duration
        chance = bred.chance * relaxed(2 * part) / relaxed(2 * whole)
        exposure = cell.duration * relaxed(part) / relaxed(whole)
        return Season(bred, slope, jnp.exp(-part), chance, exposure)

    def after(
        self, season: Season, cell: Cell, drifted: Scalar | float, mean: Scalar, genic: Scalar
    ) -> "Deviations":
        """After a season, given the variance from drift alone, and the trait at its end."""
        (bred, slope, kept, chance, exposure), ends = season, cell.ends_generation
        moved = 0.0 if bred.rates.wandering is None else bred.rates.wandering
        lasting = jnp.where(ends, slope.disequilibrium, 1)
        later = self._moved(
            [[kept, slope.response * exposure, 1 - kept], [0, lasting, 0], [0, 0, 1]],
            [[drifted * chance, 0, 0], [0, ends * bred.scatter, 0], [0, 0, ends * moved]],
        )
        done, first = cell.start + cell.duration - cell.generation, self.newborn.disequilibrium
        now = Generation(mean, genic, first + done * (bred.disequilibrium - first))
        newborn = jax.tree.map(lambda new, old: jnp.where(ends, new, old), now, self.newborn)
        return later._replace(newborn=newborn, disequilibrium=now.disequilibrium)

    def entered(
        self, index: Array, forks: Forks, names: Sequence[str]
    ) -> tuple["Deviations", Float[Array, "rows quantities"]]:
        """As `Ledger.entered`, for the named quantities."""
        functions = jnp.asarray(np.reshape([_SEEN.get(x, (0.0,) * 3) for x in names], (1, -1, 3)))
        ledger, entry = self.ledger.entered(index, forks, functions, lambda f: f @ self.covariance)
        return self._replace(ledger=ledger), entry
