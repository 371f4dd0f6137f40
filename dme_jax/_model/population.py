"""Ploidy, and what follows from it: the rate of drift, and the values of genotypes.

The methods work with allele frequencies and the rate of drift. Whatever turns those into numbers of
individuals, or into the mean and variance of a trait, asks `Model.population` or `Loci.population`.
All of the arithmetic takes plain numbers, NumPy arrays and JAX arrays.
"""

import dataclasses
from typing import Any


def contrast(p: Any) -> Any:
    """p − q, the excess of the counted allele at frequency `p`."""
    return 2 * p - 1


def heterozygosity(p: Any) -> Any:
    """2pq, the chance that two gene copies drawn at random differ."""
    return 2 * p * (1 - p)


@dataclasses.dataclass(frozen=True)
class Population:
    """How gene copies make up individuals, in a population that mates at random.

    Attributes:
        ploidy: The copies of each locus in an individual.
    """

    ploidy: int

    def gene_copies(self, individuals: Any) -> Any:
        """2N, the copies of a locus in this many individuals."""
        return self.ploidy * individuals

    def drift(self, size: Any) -> Any:
        """1/2N, the share of heterozygosity lost in a generation at this effective size."""
        return 1 / self.gene_copies(size)

    def size(self, drift: Any) -> Any:
        """N, the effective size at this rate of drift."""
        return 1 / (self.ploidy * drift)

    def trait_drift(self, drift: Any) -> Any:
        """1/N, the variance that drift adds to a trait's mean in a generation, per unit of V_A."""
        return self.ploidy * drift

    def genotypic_value(self, copies: Any) -> Any:
        """That of a genotype with these copies of the counted allele, at a locus of effect 1."""
        return copies - self.ploidy / 2

    @property
    def mean_scale(self) -> float:
        """A locus of effect γ adds this times γ (p − q) to the trait's mean."""
        return self.ploidy / 2

    @property
    def variance_scale(self) -> float:
        """A locus of effect γ adds this times γ² 2pq to the additive variance."""
        return self.ploidy / 2


DIPLOID = Population(ploidy=2)
