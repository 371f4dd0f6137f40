"""Individuals with infinitely many loci: breeding values, and a pedigree's inbreeding."""

import numpy as np
from jaxtyping import Float

from .._methods.locus import Rates
from .._model.genetics.matrices import triangular_root
from .._numerics.linear import apply, product
from .budget import MOST_IN_PEDIGREE
from .individuals import Individuals, Matings, PerParent
from .interface import PerReplicate
from .normal_means import NormalMeans
from .parents import Scores


class Pedigree(Individuals):
    """Offspring are normal about their parents' mean, with a variance that inbreeding lowers.

    This is the infinitesimal model. `diversity` is the genic variance between a gene of one parent
    and a gene of another: the first G times one less their kinship, plus what has mutated since. It
    is held as multiples of those two `sources`. Above `MOST_IN_PEDIGREE` parents, all pairs share
    one value.
    """

    def __init__(self, source: NormalMeans) -> None:
        super().__init__(source, source.means, np.tile(source.variance, (source.replicates, 1, 1)))
        self.start = start = source.start
        self.sources = np.array(
            [source.variance, *[self.model.square(start.mutational)] * start.mutates]
        )
        self.diversity: Float[np.ndarray, "replicates parents parents sources"] = np.tile(
            np.eye(len(self.sources))[0], (self.replicates, 1, 1, 1)
        )

    def _make_offspring(self, pairs: Matings, rates: Rates) -> tuple[Scores, np.ndarray]:
        rows = np.arange(self.replicates)[:, None]
        spread = triangular_root(np.add(*self.segregation[rows, pairs]))
        values = np.add(*self.values[rows, pairs]) / 2
        values += apply(spread, self.rng.standard_normal(values.shape))
        if rates.selection.any():  # A branch, or another trait, may be under a plain gradient.
            values += (self.variances @ rates.selection)[:, None]
        return values, pairs.transpose(1, 2, 0)

    def _set_parents(self, values: PerParent, inherited: np.ndarray) -> None:
        count = values.shape[1]
        if self.start.constant:
            # Segregation makes up for the variance that a finite number of parents lacks.
            lacking = np.mean([1 / (sex.stop - sex.start) for sex in self.sexes])
            own = self.diversity[:, 0] * (1 + lacking)
        else:
            own, diversity = self._descend(inherited.transpose(2, 0, 1))
            if len(self.sources) > 1:
                # The parents mutate, and their offspring's variance is to gain all of V_m.
                mutated = np.array([0, 1 / (1 - self.model.population.drift(count))])
                root = triangular_root(mutated[1] * self.sources[1])
                values = values + product(self.rng.standard_normal(values.shape), root.T)
                own, diversity = own + mutated, diversity + mutated
            if count <= MOST_IN_PEDIGREE:
                np.einsum("riik->rik", diversity)[:] = own / 2  # One gene may be drawn twice.
            self.diversity = diversity
        segregation = (own[..., None, None] * (self.sources / 4)).sum(axis=-3)
        self.values = values
        self.segregation = np.broadcast_to(segregation, (*values.shape, values.shape[-1]))

    def _descend(self, pairs: Matings) -> tuple[PerParent, Float[np.ndarray, "replicates n n k"]]:
        """The genic variance between each offspring's own two genes, and between offspring."""
        rows, (mothers, fathers) = np.arange(self.replicates)[:, None], pairs
        count = mothers.shape[1]
        size = count if count <= MOST_IN_PEDIGREE else 1
        if self.diversity.shape[1] < self.values.shape[1]:
            own = self.diversity[:, 0] * (1 - self._same_parent(pairs)[:, None, None] / 2)
            return own, np.tile(own[:, None], (1, size, size, 1))
        own = self.diversity[rows, mothers, fathers]
        if size < count:
            return own, own.mean(axis=1)[:, None, None]
        half = (self.diversity[rows, mothers] + self.diversity[rows, fathers]).swapaxes(1, 2).copy()
        return own, (half[rows, mothers] + half[rows, fathers]) / 4

    def _same_parent(self, pairs: Matings) -> PerReplicate:
        """The chance that two of the gametes that made these offspring came from one parent."""
        parents, gametes = self.values.shape[1], 2 * pairs.shape[-1]
        places = pairs + parents * np.arange(self.replicates)[:, None]
        given = np.bincount(places.ravel(), minlength=self.replicates * parents).reshape(
            -1, parents
        )
        return (given * (given - 1)).sum(axis=1) / (gametes * (gametes - 1))
