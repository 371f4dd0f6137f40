"""Individuals with infinitely many loci: breeding values, and a pedigree's inbreeding."""

import numpy as np
from jaxtyping import Bool, Float

from .._methods.locus import Rates
from .._model.genetics.matrices import triangular_root
from .._numerics.linear import apply, product
from .budget import MOST_IN_PEDIGREE
from .individuals import Individuals, Matings, PerParent
from .interface import PerReplicate
from .normal_means import NormalMeans
from .parents import Scores

Pairwise = Float[np.ndarray, "replicates #parents #parents sources"]

_MIGRANT = -1  # In place of the index of a parent.


class Pedigree(Individuals):
    """Offspring are normal about their parents' mean, with a variance that inbreeding lowers.

    This is the infinitesimal model. `diversity` is the genic variance between a gene of one parent
    and a gene of another: the first G times one less their kinship, plus what has mutated since. It
    is held as multiples of those two `sources`. Above `MOST_IN_PEDIGREE` parents, all pairs share
    one value. `own` is the same between a parent's own two genes, and `against_migrants` between a
    gene from here and a migrant's.
    """

    def __init__(self, source: NormalMeans) -> None:
        variances = source.genic + source.disequilibrium
        variances = np.broadcast_to(variances, (source.replicates, *source.genic.shape))
        super().__init__(source, source.means, variances)
        self.start, self.founders = source.start, np.asarray(source.inflow.founders)
        count = 1 + self.start.mutates
        # Inbreeding raises G above the genic variance of random mating by the factor 1 + F.
        self.sources = np.array(source.inflow[:count]) / (1 + self.model.population.inbreeding)
        self.diversity: Pairwise = np.tile(source.diversity[:count], (self.replicates, 1, 1, 1))
        self.own: PerParent | None = None  # There are no real parents yet.
        self.against_migrants: Pairwise = np.tile(
            [1, source.diversity.against_source][:count], (self.replicates, 1, 1, 1)
        )

    def _make_offspring(self, pairs: Matings, rates: Rates) -> tuple[Scores, np.ndarray]:
        rows = np.arange(self.replicates)[:, None]
        spread = triangular_root(np.add(*self.segregation[rows, pairs]))
        values = np.add(*self.values[rows, pairs]) / 2
        values += apply(spread, self.rng.standard_normal(values.shape))
        return values, pairs.transpose(1, 2, 0)

    def _candidates(self, pairs: Matings, rates: Rates) -> tuple[Scores, np.ndarray]:
        values, inherited = super()._candidates(pairs, rates)
        if rates.selection.any():  # A branch, or another trait, may be under a plain gradient.
            values += apply(self._candidate_moments(rates)[1], rates.selection)[:, None]
        return values, inherited

    def _source_means(self, rates: Rates) -> Float[np.ndarray, " traits"]:
        return np.asarray(rates.source_mean)

    def _make_migrants(self, count: int, rates: Rates) -> tuple[np.ndarray, np.ndarray]:
        noise = self.rng.standard_normal((count, len(self.founders)))
        values = self._source_means(rates) + noise @ triangular_root(self.founders).T
        return values, np.full((count, 2), _MIGRANT)

    def _set_parents(self, values: PerParent, inherited: np.ndarray) -> None:
        count, population = values.shape[1], self.model.population
        if self.start.constant:
            # Segregation makes up for the variance that a finite number of parents lacks.
            lacking = np.mean([1 / (sex.stop - sex.start) for sex in self.sexes])
            inbreeding = population.inbreeding
            own = self.diversity[:, 0] * (1 - inbreeding + lacking * (1 + 3 * inbreeding))
        else:
            own, diversity = self._descend(inherited.transpose(2, 0, 1))
            if (is_migrant := inherited[..., 0] == _MIGRANT).any():
                own, diversity = self._admit(is_migrant, own, diversity)
            if len(self.sources) > 1:
                # The parents mutate, and their offspring's variance is to gain all of V_m.
                mutated = np.array([0, 1 / max(1 - population.drift(count), 0.5)])
                root = triangular_root(mutated[1] * self.sources[1])
                values = values + product(self.rng.standard_normal(values.shape), root.T)
                own, diversity = own + mutated, diversity + mutated
                self.against_migrants = self.against_migrants + mutated / 2
            if count <= MOST_IN_PEDIGREE:  # One gene may be drawn twice.
                np.einsum("riik->rik", diversity)[:] = own * (1 - 1 / population.ploidy)
            self.own, self.diversity = own, diversity
            if population.ploidy == 1:  # Its offspring segregate where it differs from its mate.
                own = diversity.mean(axis=2) * (1 - (count > MOST_IN_PEDIGREE) / count)
        segregation = (own[..., None, None] * (self.sources / 4)).sum(axis=-3)
        self.values = values
        self.segregation = np.broadcast_to(segregation, (*values.shape, values.shape[-1]))

    def _descend(self, pairs: Matings) -> tuple[PerParent, Pairwise]:
        """The genic variance between each offspring's own two genes, and between offspring."""
        rows, (mothers, fathers) = np.arange(self.replicates)[:, None], pairs
        count, population = mothers.shape[1], self.model.population
        size = count if count <= MOST_IN_PEDIGREE else 1
        if self.own is None:
            own = self.diversity[:, 0] * (1 - population.inbreeding)
            return own, np.tile(self.diversity, (1, size, size, 1))
        if self.diversity.shape[1] < self.values.shape[1]:
            apart, same = self.diversity[:, 0], self._same_parent(pairs)[:, None, None]
            within = self.own * (1 - 1 / population.ploidy)
            own = between = apart + same * (within.mean(axis=1, keepdims=True) - apart)
            if population.is_inbred:
                selfed = np.broadcast_to(within, (*self.values.shape[:2], len(self.sources)))
                own = np.where((mothers == fathers)[..., None], selfed[rows, mothers], apart)
            return own, np.tile(between[:, None], (1, size, size, 1))
        own = self.diversity[rows, mothers, fathers]
        if size < count:
            others = np.roll(fathers, int(population.is_inbred), axis=1)  # Selfed pairs are alike.
            return own, self.diversity[rows, mothers, others].mean(axis=1)[:, None, None]
        half = (self.diversity[rows, mothers] + self.diversity[rows, fathers]).swapaxes(1, 2).copy()
        return own, (half[rows, mothers] + half[rows, fathers]) / 4

    def _same_parent(self, pairs: Matings) -> PerReplicate:
        """The chance that two of the gametes that made these offspring came from one parent.

        Under selfing, they must be the gametes of two different offspring.
        """
        parents, is_local = self.values.shape[1], pairs[0] != _MIGRANT
        places = (pairs + parents * np.arange(self.replicates)[:, None])[:, is_local]
        given = np.bincount(places.ravel(), minlength=self.replicates * parents)
        given, gametes = given.reshape(-1, parents), 2 * is_local.sum(axis=1)
        same, every = (given * (given - 1)).sum(axis=1), gametes * (gametes - 1)
        if self.model.population.is_inbred:
            same = same - 2 * (is_local & (pairs[0] == pairs[1])).sum(axis=1)
            every = every - gametes
        return same / np.maximum(every, 1)

    def _admit(
        self,
        is_migrant: Bool[np.ndarray, "replicates parents"],
        own: PerParent,
        diversity: Pairwise,
    ) -> tuple[PerParent, Pairwise]:
        """The results of `_descend`, with migrants who are related to nobody."""
        unrelated, across = np.eye(len(self.sources))[0], self.against_migrants
        share = is_migrant.mean(axis=1)[:, None, None, None]
        self.against_migrants = (1 - share) * across + share * unrelated
        first = is_migrant[:, :, None, None] * 1.0 if diversity.shape[1] > 1 else share
        second = first.swapaxes(1, 2)
        both, neither = first * second, (1 - first) * (1 - second)
        migrants_own = (1 - self.model.population.inbreeding) * unrelated
        return (
            np.where(is_migrant[..., None], migrants_own, own),
            neither * diversity + both * unrelated + (1 - both - neither) * across,
        )
