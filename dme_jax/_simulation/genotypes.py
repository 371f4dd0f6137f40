"""Individuals with a finite number of unlinked loci, which segregate as Mendel's did."""

import copy
import math

import numpy as np
from jaxtyping import Float, UInt8

from .._methods.locus import Rates
from .individuals import Individuals, Matings, PerParent
from .parents import Scores
from .populations import GenePools

Copies = UInt8[np.ndarray, "replicates individuals loci"]  # Of the counted allele: 0, 1 or 2.


class Genotypes(Individuals):
    """Each parent's genotype at each locus.

    Forces on single loci, such as mutation and overdominance, act on the gametes.
    """

    def __init__(self, source: GenePools) -> None:
        self.effects: Float[np.ndarray, " loci"] = source.weights * source.effects
        p = source.p
        super().__init__(source, source.trait_means, 2 * (p * (1 - p)) @ self.effects**2)
        self.source, self.loci = source, self.effects.size
        self.copies: Copies | None = None

    @property
    def pool(self) -> GenePools:
        """The parents' allele frequencies."""
        pool = copy.copy(self.source)
        pool.model, pool.rng = self.model, self.rng
        if self.copies is not None:
            pool.p = self._over_sexes(self.copies) / 2
        return pool

    def measure(self, name: str) -> float:
        if name in ("trait_mean", "genetic_variance"):
            return super().measure(name)
        return self.pool.measure(name)

    def _gametes(self, parents: np.ndarray, rates: Rates) -> Copies:
        shape, rows = (*parents.shape, self.loci), np.arange(self.replicates)[:, None]
        forces = rates.selection, rates.overdominance, rates.mutation, rates.back_mutation
        if self.copies is not None and not (any(forces) or rates.own.any()):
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

    def _conceive(self, pairs: Matings, rates: Rates) -> tuple[Scores, Copies]:
        copies = self._gametes(pairs[0], rates) + self._gametes(pairs[1], rates)
        lowest = self.source.offset - self.effects.sum()
        return lowest + np.einsum("ijk,k->ij", copies, self.effects), copies

    def _succeed(self, values: PerParent, inherited: Copies) -> None:
        self.values, self.copies = values, inherited
        self.segregation = np.einsum("ijk,k->ij", inherited & 1, self.effects**2 / 4)
