"""Individuals with a finite number of unlinked loci, and Mendelian segregation."""

import copy
import math

import numpy as np
from jaxtyping import Float, UInt8

from .._methods.locus import Rates
from .._model.population import heterozygosity
from .._model.quantities import Quantity
from .individuals import Individuals, Matings, PerParent
from .parents import Scores
from .populations import GenePools

Copies = UInt8[np.ndarray, "replicates individuals loci"]  # Of the counted allele: 0, 1 or 2.


def _sum_over_loci(copies: Copies, effects: Float[np.ndarray, "loci *more"]) -> np.ndarray:
    """Σ copies × effects, a column at a time, so that the genotypes are never copied as floats."""
    columns = effects.reshape(len(effects), -1).T.copy()
    sums = np.stack([np.einsum("ijk,k->ij", copies, column) for column in columns], axis=-1)
    return sums.reshape(*copies.shape[:2], *effects.shape[1:])


class Genotypes(Individuals):
    """Each parent's genotype at each locus.

    Forces on single loci, such as mutation and overdominance, act on the gametes.
    """

    def __init__(self, source: GenePools) -> None:
        self.effects: Float[np.ndarray, "loci traits"] = source.weights[:, None] * source.effects
        self.products = self.effects[:, :, None] * self.effects[:, None]
        genic = source.model.population.variance_scale * heterozygosity(source.p)
        super().__init__(source, source.trait_means, np.tensordot(genic, self.products, 1))
        self.source, self.loci = source, len(self.effects)
        self.copies: Copies | None = None

    @property
    def pool(self) -> GenePools:
        """The parents' allele frequencies."""
        pool = copy.copy(self.source)
        pool.model, pool.rng = self.model, self.rng
        if self.copies is not None:
            pool.p = self._over_sexes(self.copies) / self.model.population.ploidy
        return pool

    def average(self, quantity: Quantity, trait: int) -> float:
        if quantity.of_trait:
            return super().average(quantity, trait)
        return self.pool.average(quantity, trait)

    def _gametes(self, parents: np.ndarray, rates: Rates) -> Copies:
        shape, rows = (*parents.shape, self.loci), np.arange(self.replicates)[:, None]
        forces = rates.selection, rates.overdominance, rates.mutation, rates.back_mutation
        if self.copies is not None and not any(map(np.any, (*forces, rates.own))):
            count = math.prod(shape)
            coins = np.unpackbits(
                np.frombuffer(self.rng.bytes(count // 8 + 1), np.uint8), count=count
            )
            return (self.copies[rows, parents] + coins.reshape(shape)) >> 1
        pool = self.pool
        force, advantage = pool.felt(rates)
        if self.copies is None:
            chance = force.next_frequency(pool.p, advantage)[:, None]
        else:
            # Only heterozygotes can favour an allele, and twice the advantage there is the same.
            by_parent = force.next_frequency(self.copies / 2, 2 * advantage[:, None])
            chance = by_parent[rows, parents]
        return (self.rng.random(shape) < chance).view(np.uint8)

    def _make_offspring(self, pairs: Matings, rates: Rates) -> tuple[Scores, Copies]:
        copies = self._gametes(pairs[0], rates) + self._gametes(pairs[1], rates)
        lowest = self.source.offset + self.model.population.genotypic_value(0) * self.effects.sum(0)
        return lowest + _sum_over_loci(copies, self.effects), copies

    def _set_parents(self, values: PerParent, inherited: Copies) -> None:
        self.values, self.copies = values, inherited
        self.segregation = _sum_over_loci(inherited & 1, self.products / 4)
