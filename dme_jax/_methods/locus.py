"""What a locus feels: the one place where forces on a trait become forces on its alleles.

Every method and the simulator go through `Rates.felt`. Its arithmetic serves NumPy and JAX alike.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.genetics.loci import Loci
from .._numerics.linear import apply

# The forces conjugate to A = (z̄, H, U, V). A user's selected observables follow them.
CONJUGATE = ("selection", "overdominance", "mutation", "back_mutation")
# Where a vector in that order holds the two mutation rates, and the user's own forces.
MUTATIONS, OWN = slice(2, 4), slice(4, None)

PerTrait = Float[Array, "*times traits"]
PerPair = Float[Array, "*times traits traits"]


def after_pulse(p: Any, share: Any, source: Any) -> Any:
    """The frequency once this share of the population has been replaced from the source."""
    return p + share * (source - p)


class LocusForces(NamedTuple):
    """The forces per generation on a locus of each class. An axis of 1 stands for all classes."""

    directional: Float[Array, "*times classes"]  # On p − q.
    quadratic: Float[Array, "*times classes"]  # On 2pq.
    # A steady inflow is part of these two, which otherwise have an axis of 1.
    mutation: Float[Array, "*times #classes"]
    back_mutation: Float[Array, "*times #classes"]
    own: Float[Array, "*times 1 own"]  # On the user's selected functions.

    @property
    def vector(self) -> Float[Array, "*times classes forces"]:
        """The forces in the order of the observables on which they act."""
        known = jnp.stack(jnp.broadcast_arrays(*self[:-1]), axis=-1)
        own = jnp.broadcast_to(self.own, (*known.shape[:-1], self.own.shape[-1]))
        return jnp.concatenate([known, own], axis=-1) if own.size else known

    @property
    def pace(self) -> Float[Array, "*times"]:
        """The total rate of change: the sum of the forces' sizes, in the class where it is most."""
        return abs(self.vector).sum(axis=-1).max(axis=-1)

    def with_inflow(self, rate: Any, source: Any) -> "LocusForces":
        """The forces with a steady inflow from a source that has this frequency."""
        return self._replace(
            mutation=self.mutation + rate * source,
            back_mutation=self.back_mutation + rate * (1 - source),
        )

    def advantage(self, p: Any, slopes: list[Any]) -> Any:
        """The counted allele's advantage, given the slopes of the user's functions at `p`."""
        total = self.directional + self.quadratic * (1 - 2 * p)
        for i, slope in enumerate(slopes):
            total = total + self.own[..., i] * slope / 2
        return total

    def next_frequency(self, p: Any, advantage: Any) -> Any:
        """The frequency after a generation's selection and then mutation, before drift."""
        p = p + advantage * p * (1 - p)
        return p + self.mutation * (1 - p) - self.back_mutation * p


class Breeding(NamedTuple):
    """Selection on individuals, by the names of `selection.PARTS`."""

    mean: PerTrait
    variance_change: PerTrait
    kept: PerTrait
    direction: PerTrait
    share: Float[Array, "*times"]
    width: PerTrait
    scored: Float[Array, "*times"]
    measured: PerTrait


class Rates(NamedTuple):
    """The forces on the traits per generation, in which `drift` is 1/kN for the ploidy k."""

    drift: Float[Array, "*times"]
    selection: PerTrait
    overdominance: Float[Array, "*times"]
    mutation: Float[Array, "*times"]
    back_mutation: Float[Array, "*times"]
    own: Float[Array, "*times own"]
    stabilizing: PerPair | None
    optimum: PerTrait | None  # For the inherited mean, so less any plasticity.
    # Of the random deviation of each optimum and then of each gradient: the variance of its moves,
    # and the rate at which it returns to 0.
    wandering: Float[Array, "*times 2*traits"] | None = None
    reversion: Float[Array, "*times 2*traits"] | None = None
    # Selection on individuals. `bulmer.breed` turns it into `selection` and `narrowing`.
    breeding: Breeding | None = None
    # Like `stabilizing`, but on the variance alone.
    narrowing: PerPair | None = None
    # The steady inflow, and its source: a frequency for loci, or else the traits' means.
    migration: Float[Array, "*times"] | None = None
    source_frequency: Float[Array, "*times #classes"] | None = None
    source_mean: PerTrait | None = None
    plasticity: PerTrait | None = None  # Only with a `scale`, whose slope depends on it.

    @property
    def conjugate(self) -> Float[Array, "*times forces"]:
        """α = (each β, h, μ, ν, ...), which the effective forces of MaxEnt approach."""
        known = (self.selection, self.overdominance[..., None], self.mutations, self.own)
        return jnp.concatenate(known, axis=-1)

    @property
    def mutations(self) -> Float[Array, "*times 2"]:
        return jnp.stack([self.mutation, self.back_mutation], axis=-1)

    def with_deviations(self, deviations: Float[Any, "*rows 2*traits"]) -> "Rates":
        """The rates that a population feels whose random forces deviate so."""
        traits = self.selection.shape[-1]
        optimum = None if self.optimum is None else self.optimum + deviations[..., :traits]
        return self._replace(optimum=optimum, selection=self.selection + deviations[..., traits:])

    def expressed(self, inherited: Any) -> Any:
        """Hidden values with any plasticity added, as a `scale` takes them."""
        return inherited if self.plasticity is None else inherited + self.plasticity

    def pull(self, loci: Loci) -> Float[Array, "*times"]:
        """An upper bound on S·V_A, the rate at which the means approach the optimum."""
        assert self.stabilizing is not None
        return (self.stabilizing * loci.genic(0.5)).sum(axis=(-2, -1))

    def gradient(self, trait_mean: Any) -> PerTrait:
        """The whole selection gradient. With no `trait_mean`, the trait is at its optimum."""
        if self.stabilizing is None or trait_mean is None:
            return self.selection
        return self.selection + apply(self.stabilizing, self.optimum - trait_mean)

    def felt(self, loci: Loci, trait_mean: Any = None) -> LocusForces:
        """The forces on each class of loci, in a population with this trait mean.

        A steady inflow acts as mutation towards the source's frequency, if that is known.
        """
        population, effects = loci.population, loci.by_trait
        weights = population.overdominance_scale * loci.overdominance_effects
        quadratic = self.overdominance[..., None] * weights
        for strength in (self.stabilizing, self.narrowing):
            # Selection against the trait's variance acts on each locus as underdominance.
            if strength is not None:
                square = (apply(strength[..., None, :, :], effects) * effects).sum(-1)
                quadratic = quadratic - population.stabilizing_scale / 2 * square
        felt = LocusForces(
            directional=population.selection_scale * apply(effects, self.gradient(trait_mean)),
            quadratic=quadratic,
            mutation=self.mutation[..., None],
            back_mutation=self.back_mutation[..., None],
            own=population.fitness_scale * self.own[..., None, :],
        )
        if self.migration is None or self.source_frequency is None:
            return felt
        return felt.with_inflow(self.migration[..., None], self.source_frequency)
