"""A population's random deviations in its trait means, its disequilibrium and its forces.

They are a linear Gaussian process. With infinitely many loci they are all of drift. With few, the
loci carry the drift of the mean, and these add only what the disequilibrium and the forces cause.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from ..._model.genetics.matrices import inverse
from ..._model.model import Model
from ..._model.quantities import quantity_of, trait_index
from ..._model.random_forces import RANDOM_FORCES
from ..._numerics.decay import Decay
from ..._numerics.linear import product
from ..covariance.marching import generation_at
from ..covariance.process import Vectors
from ..locus import PerPair, PerTrait, Rates
from ..timeline import Timeline
from .bulmer import Generation, Scalar, SelectionResponse, breed
from .forcing import ForcedStep, forced_step, loading_of
from .inflow import mixed_variance

# The parts of the state. The disequilibrium has an entry for each pair of traits, and the
# forces have one for each optimum and then for each gradient.
_MEAN, _LINKAGE, _FORCES = range(3)
Blocks = dict[tuple[int, int], Any]  # Of a matrix, by the parts of their row and column.


def part_sizes(model: Model, has_forks: bool) -> tuple[int, int, int]:
    """The size of each part, or 0 if it cannot deviate. Lines that fork must all have the same."""
    forces, traits = model.forces, len(model.trait_names)
    pairs = traits * (traits + 1) // 2
    mixes = model.is_infinitesimal and forces.migration is not None
    return (
        traits,
        pairs if has_forks or forces.on_individuals or mixes else 0,
        2 * traits if has_forks or forces.is_random else 0,
    )


def pair_indices(traits: int) -> np.ndarray:
    """Where the state holds each entry of the disequilibrium."""
    places = np.zeros((traits, traits), int)
    triangle = np.triu_indices(traits)
    places[triangle] = places.T[triangle] = np.arange(triangle[0].size)
    return places


def upper(matrix: Array) -> Array:
    """The upper triangle, as a first axis of pairs of traits in place of the first two."""
    return matrix[0] if len(matrix) == 1 else matrix[np.triu_indices(len(matrix))]


def _blocks(step: ForcedStep, traits: int) -> tuple[Blocks, Blocks]:
    """Its transition and its noise, by parts."""
    parts = {_MEAN: slice(traits), _FORCES: slice(traits, None)}
    transition, noise = (
        {(i, j): x[parts[i], parts[j]] for i in parts for j in parts} for x in step
    )
    return transition, noise


class SelectionStep(NamedTuple):
    """Selection on individuals over all or part of a generation, linearised in the deviations."""

    bred: SelectionResponse
    # The derivatives of its response and of its disequilibrium in the disequilibrium.
    by_disequilibrium: tuple[Float[Array, "traits pairs"], Float[Array, "pairs pairs"]]
    kept: PerPair  # The share of a deviation of the mean that outlasts the step.
    chance: PerPair  # As in `SelectionResponse`.
    exposure: PerPair  # The share of a generation's response that is left at the step's end.
    done: Scalar  # The share of the generation that has passed by then.
    ends_generation: Bool[Array, ""]
    duration: Scalar
    # The derivative of the disequilibrium in the mean, through mixing with migrants.
    by_mean: Float[Array, "pairs traits"] | None


class Deviations(eqx.Module):
    """Their covariance, with the expectations that selecting individuals needs.

    The methods that move it also move `vectors`, as `Process.advance` does.
    """

    covariance: Float[Array, "state state"]
    newborn: Generation  # At the last whole generation.
    disequilibrium: PerPair
    sizes: tuple[int, int, int] = eqx.field(static=True)

    @classmethod
    def initial(
        cls, sizes: tuple[int, int, int], timeline: Timeline, mean: PerTrait, genic: PerPair
    ) -> "Deviations":
        """Those at time 0, given the trait means and G_g. Only the forces deviate by then."""
        zero, variances = jnp.zeros_like(genic), jnp.zeros(sum(sizes))
        if timeline.is_random:
            variances = variances.at[-sizes[_FORCES] :].set(timeline.initial_variances)
        return cls(jnp.diag(variances), Generation(mean, genic, zero), zero, sizes)

    def readout(
        self, names: Sequence[str], traits: tuple[str, ...]
    ) -> Float[np.ndarray, "quantities state"]:
        """H for the named quantities."""
        matrix = np.zeros((len(names), sum(self.sizes)))
        for row, name in zip(matrix, names, strict=True):
            moment, trait = quantity_of(name).moment, trait_index(name, traits)
            if moment == "mean":
                row[trait] = 1
            elif moment == "variance" and self.sizes[_LINKAGE]:
                row[len(traits) + pair_indices(len(traits))[trait, trait]] = 1
            elif moment in RANDOM_FORCES and self.sizes[_FORCES]:
                row[RANDOM_FORCES.index(moment) * len(traits) + trait - self.sizes[_FORCES]] = 1
        return matrix

    def _matrix(self, blocks: Blocks, diagonal: float) -> Float[Array, "state state"]:
        """The matrix with these blocks, and elsewhere `diagonal` times the identity."""
        present = [(i, size) for i, size in enumerate(self.sizes) if size]
        rows = (
            [blocks.get((i, j), np.eye(m, n) * diagonal * (i == j)) for j, n in present]
            for i, m in present
        )
        return jnp.vstack([jnp.hstack(row) for row in rows])

    def _move(
        self, vectors: Vectors, transition: Blocks, noise: Blocks
    ) -> tuple["Deviations", Vectors]:
        """Σ ← A Σ Aᵀ + Q, where Q is the symmetric part of `noise`."""
        return self.move(vectors, self._matrix(transition, 1), self._matrix(noise, 0))

    def move(
        self, vectors: Vectors, matrix: Float[Array, "full full"], added: Float[Array, "full full"]
    ) -> tuple["Deviations", Vectors]:
        """The same for whole matrices, which may lack the forces if none is random."""
        if idle := sum(self.sizes) - len(matrix):
            matrix, added = block_diag(matrix, np.eye(idle)), jnp.pad(added, (0, idle))
        covariance = product(matrix, self.covariance, matrix.T) + (added + added.T) / 2
        return dataclasses.replace(self, covariance=covariance), product(vectors, matrix.T)

    def scale_mean(self, vectors: Vectors, factor: PerPair) -> tuple["Deviations", Vectors]:
        """Multiply the deviation of the mean by a matrix."""
        return self._move(vectors, {(_MEAN, _MEAN): factor}, {})

    def after_pulse(
        self, vectors: Vectors, share: Scalar, after: Generation, gap: PerTrait
    ) -> tuple["Deviations", Vectors]:
        """A pulse that leaves the expectations `after`, with `gap` as in `gap_to_source`."""
        by_gap = jax.jacfwd(lambda x: upper(mixed_variance(0.0, 0.0, x, share)))(gap)
        transition = {(i, i): (1 - share) * np.eye(self.sizes[i]) for i in (_MEAN, _LINKAGE)}
        later, vectors = self._move(vectors, transition | {(_LINKAGE, _MEAN): -by_gap}, {})
        later = dataclasses.replace(later, newborn=after, disequilibrium=after.disequilibrium)
        return later, vectors

    def advance(
        self,
        vectors: Vectors,
        rates: Rates,
        duration: Scalar,
        exposure: PerPair,
        drift: PerPair,
        lost: Scalar | float = 0.0,
    ) -> tuple["Deviations", Vectors]:
        """An Ornstein–Uhlenbeck step under constant forces.

        `exposure` is ∫ G dt, and `drift` the covariance that drift alone would add to the means.
        What random forces have done to the means decays by a further `lost` e-folds.
        """
        if rates.stabilizing is None and rates.wandering is None:
            added = self._matrix({(_MEAN, _MEAN): drift}, 0)
            return dataclasses.replace(self, covariance=self.covariance + added), vectors
        pull = 0 * exposure if rates.stabilizing is None else product(exposure, rates.stabilizing)
        if rates.wandering is None:
            decay, own = Decay.of(pull), (_MEAN, _MEAN)
            noise = product(decay.phi1_doubled, drift)
            return self._move(vectors, {own: decay.exponential}, {own: noise})
        loading, decay = loading_of(pull, exposure), pull + lost * np.eye(len(pull))
        step = forced_step(rates, duration, loading, decay, drift)
        return self._move(vectors, *_blocks(step, len(pull)))

    def selection_step(
        self, timeline: Timeline, model: Model, start: Scalar, duration: Scalar
    ) -> SelectionStep:
        """That of part of a generation. The parts compose to the whole, however it is cut."""
        traits, generation = self.sizes[_MEAN], generation_at(start)

        def at(pairs: Array, mean: PerTrait) -> tuple[tuple[Array, Array], SelectionResponse]:
            whole = pairs[None] if traits == 1 else pairs[pair_indices(traits)]
            newborn = self.newborn._replace(mean=mean, disequilibrium=whole)
            bred = breed(timeline, generation, newborn, model, forward_only=True)
            return (bred.response, upper(bred.disequilibrium)), bred

        mixes = timeline.source_mean is not None
        (response, linkage), bred = jax.jacfwd(at, (0, 1) if mixes else (0,), has_aux=True)(
            upper(self.newborn.disequilibrium), self.newborn.mean
        )
        # A share f of the way through, f of the pull has acted, and f of the chance.
        eye, done = np.eye(traits), start - generation
        undone = inverse(eye - done * bred.pull)
        rate = product(bred.pull, undone)
        kept = eye - duration * rate
        chance = product(eye + done * product(rate, eye + kept), bred.chance)
        ends = generation_at(start + duration) > generation
        return SelectionStep(
            *(bred, (response[0], linkage[0]), kept, chance, duration * undone),
            *(done + duration, ends, duration, linkage[1] if mixes else None),
        )

    def _forcing(self, step: SelectionStep) -> tuple[Blocks, Blocks]:
        """What the random forces add to a step of selection, which feels their average over it."""
        rates, traits = step.bred.rates, self.sizes[_MEAN]
        assert rates.wandering is not None and rates.reversion is not None
        additive = self.newborn.genic + self.newborn.disequilibrium
        loading = loading_of(np.eye(traits) - step.kept, product(step.exposure, additive))
        # A Brownian optimum moves only between generations.
        within = rates.wandering * (rates.reversion > 0)
        moved = forced_step(rates._replace(wandering=within), step.duration, loading)
        transition, noise = _blocks(moved, traits)
        noise[_FORCES, _FORCES] += jnp.diag(step.ends_generation * (rates.wandering - within))
        return transition, noise

    def select(
        self, vectors: Vectors, step: SelectionStep, drift: PerPair, mean: PerTrait, genic: PerPair
    ) -> tuple["Deviations", Vectors]:
        """A step of selection, given `drift` as for `advance`, and the means and G_g at its end."""
        bred, (response, persistence), ends = (
            step.bred,
            step.by_disequilibrium,
            step.ends_generation,
        )
        transition = {
            (_MEAN, _MEAN): step.kept,
            (_MEAN, _LINKAGE): product(step.exposure, response),
            (_LINKAGE, _LINKAGE): jnp.where(ends, persistence, np.eye(len(persistence))),
        }
        scatter = upper(jnp.moveaxis(upper(bred.scatter), 0, -1))
        noise = {(_MEAN, _MEAN): product(step.chance, drift), (_LINKAGE, _LINKAGE): ends * scatter}
        if bred.rates.wandering is not None:
            moved, added = self._forcing(step)
            transition = moved | transition
            noise = added | noise | {(_MEAN, _MEAN): added[_MEAN, _MEAN] + noise[_MEAN, _MEAN]}
        if bred.rates.migration is not None:
            staying = jnp.exp(-bred.rates.migration * step.duration)
            transition |= {key: staying * x for key, x in transition.items() if key[0] == _MEAN}
            noise |= {key: staying * x for key, x in noise.items() if _MEAN in key}
            noise[_MEAN, _MEAN] += step.duration * bred.of_migrants
        if step.by_mean is not None:
            transition[_LINKAGE, _MEAN] = ends * step.by_mean
        first = self.newborn.disequilibrium
        now = Generation(mean, genic, first + step.done * (bred.disequilibrium - first))
        newborn = jax.tree.map(lambda new, old: jnp.where(ends, new, old), now, self.newborn)
        later, vectors = self._move(vectors, transition, noise)
        later = dataclasses.replace(later, newborn=newborn, disequilibrium=now.disequilibrium)
        return later, vectors
