"""Individuals with a finite number of unlinked loci, and Mendelian segregation."""

import copy
from typing import Any

import numpy as np
from jaxtyping import Float, UInt8

from .._methods.locus import Rates
from .._methods.trait.inflow import persistence
from .._model.genetics.matrices import triangular_root
from .._model.population import heterozygosity
from .._model.quantities import Quantity
from .individuals import Individuals, Matings, PerParent
from .parents import Scores
from .populations import GenePools

Copies = UInt8[np.ndarray, "replicates individuals loci"]  # Of the counted allele.


def _sum_over_loci(copies: Copies, effects: Float[np.ndarray, "loci *more"]) -> np.ndarray:
    """Σ copies × effects, a column at a time, so that the genotypes are never copied as floats."""
    columns = effects.reshape(len(effects), -1).T.copy()
    sums = np.stack([np.einsum("ijk,k->ij", copies, column) for column in columns], axis=-1)
    return sums.reshape(*copies.shape[:2], *effects.shape[1:])


class Genotypes(Individuals):
    """Each parent's genotype at each locus.

    Forces on single loci, such as mutation and overdominance, act on the gametes. That takes
    heterozygotes, so among inbred individuals only mutation can.
    """

    def __init__(self, source: GenePools) -> None:
        self.effects: Float[np.ndarray, "loci traits"] = source.weights[:, None] * source.effects
        self.products = self.effects[:, :, None] * self.effects[:, None]
        genic = source.model.population.variance_scale * heterozygosity(source.p)
        variances = np.tensordot(genic, self.products, 1) + source.new_variance
        super().__init__(source, source.means, variances)
        # Of the mutations since time 0: each parent's value, their expected variance, and its part
        # within families.
        self.new_values = np.broadcast_to(source.new_means[..., None, :], self.values.shape)
        self.new_variance = self.new_segregation = source.new_variance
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

    def _draw(self, p: Float[np.ndarray, "... loci"], shape: tuple[int, int]) -> Copies:
        """Unrelated individuals, from a population in linkage equilibrium."""
        population, each = self.model.population, (*shape, self.loci)
        first = (self.rng.random(each) < p).view(np.uint8)
        if population.ploidy == 1:
            return first
        second = (self.rng.random(each) < p).view(np.uint8)
        if population.is_inbred:
            second = np.where(self.rng.random(each) < population.inbreeding, first, second)
        return first + second

    def _gametes(self, zygotes: Copies, which: Any, rates: Rates) -> Copies:
        """One from each of the diploid `zygotes[which]`."""
        selection = rates.selection, rates.overdominance, rates.own
        if not any(map(np.any, (*selection, rates.mutation, rates.back_mutation))):
            copies = zygotes[which]
            coins = np.unpackbits(
                np.frombuffer(self.rng.bytes(copies.size // 8 + 1), np.uint8), count=copies.size
            )
            return (copies + coins.reshape(copies.shape)) >> 1
        if self.model.population.is_inbred and any(map(np.any, selection)):
            raise ValueError(
                "With `inbreeding` and finitely many loci, simulate cannot join selection on "
                "individuals to a plain gradient, `overdominance` or `selected`, in one line or in "
                "its branches. Use a Differential in place of the gradient, or use predict()."
            )
        force, advantage = self.pool.felt(rates)
        # Only heterozygotes can favour an allele, and twice the advantage there is the same.
        chance = force.next_frequency(zygotes / 2, 2 * advantage[:, None])[which]
        return (self.rng.random(chance.shape) < chance).view(np.uint8)

    def _breeding_values(self, copies: Copies) -> Scores:
        return self._lowest + _sum_over_loci(copies, self.effects)

    @property
    def _lowest(self) -> Float[np.ndarray, " traits"]:
        """The value of an individual with none of the counted alleles."""
        return self.source.offset + self.model.population.genotypic_value(0) * self.effects.sum(0)

    def _make_offspring(self, pairs: Matings, rates: Rates) -> tuple[Scores, Copies]:
        # Migrants come as individuals, and stabilising selection acts on those.
        rates = rates._replace(migration=None, stabilizing=None)
        mothers, fathers = ((np.arange(self.replicates)[:, None], sex) for sex in pairs)
        if self.copies is None:
            force, advantage = (pool := self.pool).felt(rates)
            copies = self._draw(force.next_frequency(pool.p, advantage)[:, None], pairs.shape[1:])
        elif self.model.population.ploidy == 1:
            copies = self._gametes(self.copies[mothers] + self.copies[fathers], ..., rates)
        else:
            copies = np.add(*(self._gametes(self.copies, x, rates) for x in (mothers, fathers)))
        values = self._breeding_values(copies)
        if self.model.has_new_mutations:
            values += (self.new_values[mothers] + self.new_values[fathers]) / 2
            values += (rates.selection @ self.new_variance)[..., None, :]
            root = triangular_root(self.new_segregation)
            values += self.rng.standard_normal(values.shape) @ root.T
        return values, copies

    def _source_means(self, rates: Rates) -> Float[np.ndarray, " traits"]:
        copies = self.model.population.ploidy * self.source.by_locus(rates.source_frequency)
        return self._lowest + copies @ self.effects

    def _make_migrants(self, count: int, rates: Rates) -> tuple[np.ndarray, np.ndarray]:
        copies = self._draw(self.source.by_locus(rates.source_frequency), (1, count))
        return self._breeding_values(copies)[0], copies[0]

    def _set_parents(self, values: PerParent, inherited: Copies) -> None:
        self.values, self.copies = values, inherited
        self.segregation = self._segregation(inherited)
        if self.model.has_new_mutations:
            population, count, before = self.model.population, values.shape[1], self.new_variance
            self.new_values = values - self._breeding_values(inherited)
            lost = population.drift(count / (1 + population.inbreeding))
            self.new_variance = (1 - lost) * before + self.model.mutational
            between = persistence(population) * (1 - 1 / count) * before
            self.new_segregation = self.new_variance - between
            self.segregation = self.segregation + self.new_segregation / 2

    def _segregation(self, inherited: Copies) -> PerParent:
        """The covariance among each parent's gametes, at the founders' loci."""
        if self.model.population.ploidy == 2:
            return _sum_over_loci(inherited & 1, self.products / 4)
        # A haploid's offspring segregate where it differs from its mate, and each has half of that.
        p, q = (inherited[:, sex].mean(axis=1) for sex in self.sexes)
        each = np.tensordot(p + q - 2 * p * q, self.products / 8, 1)
        return np.broadcast_to(each[:, None], (*inherited.shape[:2], *each.shape[1:]))
