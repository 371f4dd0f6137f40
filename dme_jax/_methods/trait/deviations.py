"""A population's chance deviations in its mean, its disequilibrium and its optimum.

They are linear and Gaussian. With infinitely many loci they are all of drift. With few, the loci
carry the drift of the mean, and these add only what the disequilibrium and the optimum cause.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.genetics.matrices import inverse
from ..._model.genetics.traits import unkeyed
from ..._model.model import Model
from ..._numerics.decay import Decay
from ..._numerics.linear import product
from ..covariance.ledger import Forks, Ledger
from ..covariance.marching import Cell
from ..locus import PerPair, PerTrait, Rates
from .bulmer import Bred, Generation, Scalar, breed

# The parts of the state. The disequilibrium has an entry for each pair of traits.
_MEAN, _LINKAGE, _OPTIMUM = range(3)
Parts = dict[tuple[int, int], Any]  # The blocks of a matrix, by the parts of their row and column.


def _places(traits: int) -> np.ndarray:
    """Where the state holds each entry of the disequilibrium."""
    places = np.zeros((traits, traits), int)
    upper = np.triu_indices(traits)
    places[upper] = places.T[upper] = np.arange(upper[0].size)
    return places


def _upper(matrix: Array) -> Array:
    """A first axis of pairs of traits, in place of the first two."""
    return matrix[0] if len(matrix) == 1 else matrix[np.triu_indices(len(matrix))]


class Season(NamedTuple):
    """What selecting individuals does in a cell, which is all or part of a generation."""

    bred: Bred
    # The derivatives of its response and of its disequilibrium in the disequilibrium.
    by_disequilibrium: tuple[Float[Array, "traits pairs"], Float[Array, "pairs pairs"]]
    kept: PerPair  # The share of a deviation of the mean that outlasts the cell.
    chance: PerPair  # As in `Bred`.
    exposure: PerPair  # The share of a generation's response that is left at the cell's end.


class Deviations(eqx.Module):
    """Their covariance and its ledger, with the expectations that selecting individuals needs."""

    covariance: Float[Array, "state state"]
    ledger: Ledger
    newborn: Generation  # At the last whole generation.
    disequilibrium: PerPair
    sizes: tuple[int, int, int] = eqx.field(static=True)  # Of the parts.

    @classmethod
    def none(
        cls, model: Model, values: int, forks: int, mean: PerTrait, genic: PerPair
    ) -> "Deviations":
        """With only the parts that can deviate. Lines that fork must all have the same."""
        forces, traits, zero = model.forces, mean.size, jnp.zeros_like(genic)
        pairs = traits * (traits + 1) // 2 * bool(forks or forces.on_individuals)
        sizes = traits, pairs, traits * bool(forks or forces.wanders)
        ledger, first = Ledger.blank(1, sum(sizes), values, forks), Generation(mean, genic, zero)
        return cls(jnp.zeros((sum(sizes),) * 2), ledger, first, zero, sizes)

    def _whole(self, parts: Parts, diagonal: float) -> Float[Array, "state state"]:
        present = [(i, size) for i, size in enumerate(self.sizes) if size]
        rows = (
            [parts.get((i, j), np.eye(m, n) * diagonal * (i == j)) for j, n in present]
            for i, m in present
        )
        return jnp.vstack([jnp.hstack(row) for row in rows])

    def _moved(self, carry: Parts, noise: Parts) -> "Deviations":
        matrix, added = self._whole(carry, 1), self._whole(noise, 0)
        return dataclasses.replace(
            self,
            covariance=product(matrix, self.covariance, matrix.T) + (added + added.T) / 2,
            ledger=self.ledger._replace(rows=product(self.ledger.rows, matrix.T)),
        )

    def with_mean_scaled(self, factor: PerPair) -> "Deviations":
        """With each deviation of the mean multiplied by a matrix."""
        return self._moved({(_MEAN, _MEAN): factor}, {})

    def pulled(
        self, rates: Rates, duration: Scalar, exposure: PerPair, drifted: PerPair
    ) -> "Deviations":
        """After constant forces, with ∫ G dt of `exposure`, and the covariance from drift alone."""
        if rates.stabilizing is None:
            added = self._whole({(_MEAN, _MEAN): drifted}, 0)
            return dataclasses.replace(self, covariance=self.covariance + added)
        moved = None if rates.wandering is None else jnp.diag(rates.wandering * duration)
        decay = Decay.of(product(exposure, rates.stabilizing), moved)
        noise = {(_MEAN, _MEAN): product(decay.relaxed_twice, drifted)}
        if moved is not None:
            lagging = product(decay.relaxed, moved)
            noise[_MEAN, _MEAN] += moved - 2 * lagging + decay.spread
            noise |= {(_MEAN, _OPTIMUM): 2 * (moved - lagging), (_OPTIMUM, _OPTIMUM): moved}
        return self._moved({(_MEAN, _MEAN): decay.kept, (_MEAN, _OPTIMUM): decay.lost}, noise)

    def season(self, cell: Cell, model: Model) -> Season:
        """The parts of a generation compose to the whole, however it is cut."""
        traits = self.sizes[_MEAN]

        def at(pairs: Array) -> tuple[tuple[Array, Array], Bred]:
            assert cell.timeline is not None
            whole = pairs[None] if traits == 1 else pairs[_places(traits)]
            newborn = self.newborn._replace(disequilibrium=whole)
            bred = breed(cell.timeline, cell.generation, newborn, model, forward_only=True)
            return (bred.response, _upper(bred.disequilibrium)), bred

        slopes, bred = jax.jacfwd(at, has_aux=True)(_upper(self.newborn.disequilibrium))
        # A share f of the way through, f of the pull has acted, and f of the chance.
        eye, done = np.eye(traits), cell.start - cell.generation
        undone = inverse(eye - done * bred.pull)
        rate = product(bred.pull, undone)
        kept = eye - cell.duration * rate
        chance = product(eye + done * product(rate, eye + kept), bred.chance)
        return Season(bred, slopes, kept, chance, cell.duration * undone)

    def after(
        self, season: Season, cell: Cell, drifted: PerPair, mean: PerTrait, genic: PerPair
    ) -> "Deviations":
        """After a season, given the covariance from drift alone, and the traits at its end."""
        (bred, (response, lasting), kept, chance, exposure), ends = season, cell.ends_generation
        carry = {
            (_MEAN, _MEAN): kept,
            (_MEAN, _LINKAGE): product(exposure, response),
            (_MEAN, _OPTIMUM): np.eye(mean.size) - kept,
            (_LINKAGE, _LINKAGE): jnp.where(ends, lasting, np.eye(len(lasting))),
        }
        scatter = _upper(jnp.moveaxis(_upper(bred.scatter), 0, -1))
        noise = {(_MEAN, _MEAN): product(chance, drifted), (_LINKAGE, _LINKAGE): ends * scatter}
        if bred.rates.wandering is not None:
            noise[_OPTIMUM, _OPTIMUM] = jnp.diag(ends * bred.rates.wandering)
        done, first = cell.start + cell.duration - cell.generation, self.newborn.disequilibrium
        now = Generation(mean, genic, first + done * (bred.disequilibrium - first))
        newborn = jax.tree.map(lambda new, old: jnp.where(ends, new, old), now, self.newborn)
        later = self._moved(carry, noise)
        return dataclasses.replace(later, newborn=newborn, disequilibrium=now.disequilibrium)

    def entered(
        self, index: Array, forks: Forks, names: Sequence[str], traits: tuple[str, ...]
    ) -> tuple["Deviations", Float[Array, "rows quantities"]]:
        """As `Ledger.entered`, for the named quantities."""
        seen = np.zeros((1, len(names), sum(self.sizes)))
        for row, (name, trait) in zip(seen[0], map(unkeyed, names), strict=True):
            if name == "trait_mean":
                row[traits.index(trait)] = 1
            elif name == "genetic_variance" and self.sizes[_LINKAGE]:
                row[len(traits) + _places(len(traits)).diagonal()[traits.index(trait)]] = 1
        ledger, entry = self.ledger.entered(
            index, forks, jnp.asarray(seen), lambda f: product(f, self.covariance)
        )
        return dataclasses.replace(self, ledger=ledger), entry
