"""What migrants do to a trait with infinitely many loci.

The source is a large population like the founders: it has their G, and differs in its means. Mixing
moves the means, restores the genic variance that drift has taken, and makes linkage disequilibrium.
All of the arithmetic serves NumPy and JAX alike, and any first axes of populations.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.genetics.variances import Variances
from ..._model.model import Model
from ..._model.numbers import array_library
from ..._model.population import Population
from ..._numerics.decay import phi1
from ..._numerics.linear import apply
from ..locus import PerPair, PerTrait, Rates

Scalar = Float[Array, ""]


def outer_square(x: Float[Any, "*batch n"]) -> Float[Any, "*batch n n"]:
    return x[..., :, None] * x[..., None, :]


def mixed_variance(
    own: Any, source: Any, gap: Float[Any, "*batch traits"], share: Any
) -> Float[Any, "*batch traits traits"]:
    """The variance once a `share` is replaced by migrants, whose mean differs by `gap`."""
    return (1 - share) * own + share * source + share * (1 - share) * outer_square(gap)


def gap_to_source(model: Model, source_mean: PerTrait | None, mean: PerTrait) -> PerTrait:
    """The source's means less `mean`, as far as mixing is taken to make disequilibrium.

    That is 0 with finitely many loci, whose source has no `source_mean`, and with a constant G.
    """
    if source_mean is None or not isinstance(model.start, Variances) or model.start.constant:
        return 0 * mean
    return source_mean - mean


def persistence(population: Population, drift: Any = 0.0) -> Any:
    """The share of a disequilibrium that outlasts a generation.

    Free recombination halves it. Selfed offspring keep it, but for what drift takes of their lines.
    """
    if not population.is_inbred:
        return 1 / 2
    return (1 + population.selfing) / 2 - population.selfing * drift


class Diversity(NamedTuple):
    """The genic variance G_g, as multiples of the founders' G and of a generation's V_m."""

    founders: Scalar
    mutations: Scalar
    # Between a gene from here and one from the source, the founders' G counts in full, with these.
    against_source: Scalar

    def genic(self, founders: PerPair, mutational: PerPair) -> PerPair:
        first, second = (x[..., None, None] for x in self[:2])
        return first * founders + second * mutational

    def change(self, drift: Scalar, migration: Any) -> "Diversity":
        """Its derivative in time. Either of a pair of genes may be replaced by a migrant's."""
        return Diversity(
            2 * migration * (1 - self.founders) - drift * self.founders,
            1 + 2 * migration * (self.against_source - self.mutations) - drift * self.mutations,
            1 / 2 - migration * self.against_source,
        )

    def advance(self, drift: Scalar, migration: Scalar, duration: Scalar) -> "Diversity":
        """After a short time, half of whose migrants come before its drift and half after."""
        share, lost = -jnp.expm1(-migration * duration / 2), drift * duration
        founders, mutations, against_source = self.mix(share)
        mutations = mutations * jnp.exp(-lost) + duration * phi1(lost)
        return Diversity(founders * jnp.exp(-lost), mutations, against_source + duration / 2).mix(
            share
        )

    def mix(self, share: Any) -> "Diversity":
        both_stay, one_stays = (1 - share) ** 2, 2 * share * (1 - share)
        return Diversity(
            1 - both_stay * (1 - self.founders),
            both_stay * self.mutations + one_stays * self.against_source,
            (1 - share) * self.against_source,
        )


OF_FOUNDERS = Diversity(np.ones(()), np.zeros(()), np.zeros(()))  # pyright: ignore[reportArgumentType]


class TraitState(NamedTuple):
    """The means, and the two parts of G."""

    mean: PerTrait
    disequilibrium: PerPair
    diversity: Diversity


class Inflow(NamedTuple):
    """The equations of a `TraitState`, in continuous time."""

    founders: PerPair  # G at the start, and in the source.
    mutational: PerPair
    population: Population
    varies: float  # 0 where G is held constant, and otherwise 1.
    is_expectation: bool  # Whether the state is that over populations, or else one population's.

    @classmethod
    def of(cls, model: Model, *, is_expectation: bool = True) -> "Inflow":
        start = model.start
        assert isinstance(start, Variances)
        founders, mutational = map(model.square, (start.components[0], start.mutational))
        return cls(
            founders, mutational, model.population, float(not start.constant), is_expectation
        )

    def genic(self, now: TraitState) -> PerPair:
        return now.diversity.genic(self.founders, self.mutational)

    def additive(self, now: TraitState) -> PerPair:
        return self.genic(now) + now.disequilibrium

    def divergence(self, now: TraitState) -> PerPair:
        """The covariance that drift alone gives the means.

        That much of their squared distance from the source lies within loci. Mixing turns it into
        genic variance, and not into disequilibrium.
        """
        founders, mutations, against_source = now.diversity
        parted = (1 - founders) * self.founders + (2 * against_source - mutations) * self.mutational
        return self.population.trait_drift(1.0) * parted

    def _between_loci(self, now: TraitState, gap: PerTrait) -> PerPair:
        """The square of the gap, less its part within loci. An expected gap has none of that."""
        return outer_square(gap) - (0.0 if self.is_expectation else self.divergence(now))

    def recombination(self) -> Any:
        """The rate at which disequilibrium decays, which is log 2 under random mating."""
        return -array_library(self.population).log(persistence(self.population))

    def change(self, now: TraitState, rates: Rates) -> TraitState:
        """The derivative in time.

        The disequilibrium decays as it does in whole generations, and tends to the value that it
        has among their newborn: m (z̄ − source)² under random mating.
        """
        rate, gap = _steady_inflow(now, rates)
        kept, decay = persistence(self.population), self.recombination() + rate
        if self.population.is_inbred:  # The tiny term gives complete selfing its limit.
            decay = decay + self.population.selfing * rates.drift
            supply = (self.recombination() + rate + 1e-12) / (1 - kept * (1 - rate) + 1e-12)
            supply = supply * kept * (1 + rate) * rate
        else:
            supply = decay * rate
        widening = supply * self._between_loci(now, gap) - decay * now.disequilibrium
        return TraitState(
            apply(self.additive(now), rates.gradient(now.mean)) + rate * gap,
            self.varies * widening,
            Diversity._make(self.varies * x for x in now.diversity.change(rates.drift, rate)),
        )

    def drift_covariance(self, now: TraitState, rates: Rates) -> PerPair:
        """What a generation's drift adds to the means. Each parent is a migrant by chance."""
        rate, gap = _steady_inflow(now, rates)
        among_parents = self.additive(now) + self.varies * rate * outer_square(gap)
        return self.population.trait_drift(rates.drift) * among_parents

    def after_pulse(self, now: TraitState, share: Any, source_mean: PerTrait) -> TraitState:
        gap, changed = source_mean - now.mean, self.varies * share
        return TraitState(
            now.mean + share * gap,
            (1 - changed) * (now.disequilibrium + changed * self._between_loci(now, gap)),
            now.diversity.mix(changed),
        )


def _steady_inflow(now: TraitState, rates: Rates) -> tuple[Any, PerTrait]:
    """The rate of migration, and the source's means less the population's."""
    if rates.migration is None or rates.source_mean is None:
        return 0.0, 0 * now.mean
    return rates.migration, rates.source_mean - now.mean
