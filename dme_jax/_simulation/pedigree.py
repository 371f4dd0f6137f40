"""Individuals with infinitely many loci: breeding values, and a pedigree's inbreeding."""

import numpy as np
from jaxtyping import Float

from .._methods.locus import Rates
from .._model.genetics.matrices import triangular_root
from .._numerics.linear import apply, product
from .budget import MOST_IN_PEDIGREE
from .individuals import Individuals, Matings, PerParent
from .normal_means import NormalMeans
from .parents import Scores
from .stock import PerReplicate


class Pedigree(Individuals):
    """Offspring are normal about their parents' mean, with a variance that inbreeding lowers.

    `unlike` is the genic covariance between a gene of one parent and a gene of another: the first G
    times one less their kinship, and what has mutated since. It is held as the multiples of those
    `sources`. Many parents share one such number.
    """

    def __init__(self, source: NormalMeans) -> None:
        super().__init__(source, source.means, np.tile(source.variance, (source.replicates, 1, 1)))
        self.start = start = source.start
        self.sources = np.array(
            [source.variance, *[self.model.square(start.mutational)] * start.mutates]
        )
        self.unlike: Float[np.ndarray, "replicates parents parents sources"] = np.tile(
            np.eye(len(self.sources))[0], (self.replicates, 1, 1, 1)
        )

    def _conceive(self, pairs: Matings, rates: Rates) -> tuple[Scores, np.ndarray]:
        rows = np.arange(self.replicates)[:, None]
        spread = triangular_root(np.add(*self.segregation[rows, pairs]))
        values = np.add(*self.values[rows, pairs]) / 2
        values += apply(spread, self.rng.standard_normal(values.shape))
        if rates.selection.any():  # A branch, or another trait, may be under a plain gradient.
            values += (self.variances @ rates.selection)[:, None]
        return values, pairs.transpose(1, 2, 0)

    def _succeed(self, values: PerParent, inherited: np.ndarray) -> None:
        count = values.shape[1]
        if self.start.constant:
            # Segregation makes up for the variance that a finite number of parents lacks.
            lacking = np.mean([1 / (sex.stop - sex.start) for sex in self.sexes])
            own = self.unlike[:, 0] * (1 + lacking)
        else:
            own, unlike = self._descend(inherited.transpose(2, 0, 1))
            if len(self.sources) > 1:
                # The parents mutate, and their offspring's variance is to gain all of V_m.
                mutated = np.array([0, 1 / (1 - self.model.population.drift(count))])
                root = triangular_root(mutated[1] * self.sources[1])
                values = values + product(self.rng.standard_normal(values.shape), root.T)
                own, unlike = own + mutated, unlike + mutated
            if count <= MOST_IN_PEDIGREE:
                np.einsum("riik->rik", unlike)[:] = own / 2  # One gene may be drawn twice.
            self.unlike = unlike
        segregation = (own[..., None, None] * (self.sources / 4)).sum(axis=-3)
        self.values = values
        self.segregation = np.broadcast_to(segregation, (*values.shape, values.shape[-1]))

    def _descend(self, pairs: Matings) -> tuple[PerParent, Float[np.ndarray, "replicates n n k"]]:
        """The genic variance between each offspring's own two genes, and between offspring."""
        rows, (mothers, fathers) = np.arange(self.replicates)[:, None], pairs
        count = mothers.shape[1]
        size = count if count <= MOST_IN_PEDIGREE else 1
        if self.unlike.shape[1] < self.values.shape[1]:
            own = self.unlike[:, 0] * (1 - self._same_parent(pairs)[:, None, None] / 2)
            return own, np.tile(own[:, None], (1, size, size, 1))
        own = self.unlike[rows, mothers, fathers]
        if size < count:
            return own, own.mean(axis=1)[:, None, None]
        half = (self.unlike[rows, mothers] + self.unlike[rows, fathers]).swapaxes(1, 2).copy()
        return own, (half[rows, mothers] + half[rows, fathers]) / 4

    def _same_parent(self, pairs: Matings) -> PerReplicate:
        """The chance that two of the gametes that made these offspring came from one parent."""
        parents, gametes = self.values.shape[1], 2 * pairs.shape[-1]
        places = pairs + parents * np.arange(self.replicates)[:, None]
        given = np.bincount(places.ravel(), minlength=self.replicates * parents).reshape(
            -1, parents
        )
        return (given * (given - 1)).sum(axis=1) / (gametes * (gametes - 1))
