"""Ploidy and inbreeding, and what follows: the rate of drift, and the values of genotypes.

The methods work with allele frequencies and the rate of drift. Whatever turns those into numbers of
individuals, or into the mean and variance of a trait, asks `Model.population` or `Loci.population`.
All of the arithmetic takes plain numbers, NumPy arrays and JAX arrays.
"""

from typing import Any

import equinox as eqx
import numpy as np

from .._errors import wrong
from .numbers import Absent, Domain, HostModule, is_zero
from .unknowns.free import Value, as_scalar

INBREEDING = Domain("an inbreeding coefficient, from 0 to 1", 0, 1)


def contrast(p: Any) -> Any:
    """p − q, the excess of the counted allele at frequency `p`."""
    return 2 * p - 1


def heterozygosity(p: Any) -> Any:
    """2pq, the chance that two gene copies drawn at random differ."""
    return 2 * p * (1 - p)


class Population(HostModule):
    """How gene copies make up individuals.

    Attributes:
        ploidy: The copies of each locus in an individual, k.
        inbreeding: F, the chance that an individual's two copies are identical by descent. Like any
            number of a model it may be traced, and it is `Absent` where mating is random.
    """

    ploidy: int = eqx.field(static=True)
    inbreeding: Value = Absent()

    @property
    def is_inbred(self) -> bool:
        """Whether F may be above 0."""
        return not isinstance(self.inbreeding, Absent)

    @property
    def is_standard(self) -> bool:
        """Whether it is diploid, and mates at random."""
        return self.ploidy == 2 and not self.is_inbred

    @property
    def selfing(self) -> Any:
        """The rate of selfing that keeps the inbreeding at F."""
        return 2 * self.inbreeding / (1 + self.inbreeding)

    def census(self, size: Any) -> Any:
        """(1 + F)N, the parents who have this effective size at that rate of selfing."""
        return (1 + self.inbreeding) * size

    def gene_copies(self, individuals: Any) -> Any:
        """kN, the copies of a locus in this many individuals."""
        return self.ploidy * individuals

    def independent_copies(self, individuals: Any) -> Any:
        """kn/(1 + F), the independent copies that tell as much as a sample of n individuals."""
        return self.ploidy * individuals / (1 + self.inbreeding)

    def drift(self, size: Any) -> Any:
        """1/kN, the share of heterozygosity lost in a generation at this effective size."""
        return 1 / self.gene_copies(size)

    def size(self, drift: Any) -> Any:
        """N, the effective size at this rate of drift."""
        return 1 / (self.ploidy * drift)

    def trait_drift(self, drift: Any) -> Any:
        """1/(1 + F)N, the variance that drift adds to a trait's mean in a generation, per V_A."""
        return self.ploidy / (1 + self.inbreeding) * drift

    def genotypic_value(self, copies: Any) -> Any:
        """That of a genotype with these copies of the counted allele, at a locus of effect 1."""
        return copies - self.ploidy / 2

    @property
    def mean_scale(self) -> float:
        """A locus of effect γ adds this times γ (p − q) to the trait's mean."""
        return self.ploidy / 2

    @property
    def variance_scale(self) -> Any:
        """A locus of effect γ adds this times γ² 2pq to the additive variance."""
        return self.ploidy / 2 * (1 + self.inbreeding)

    @property
    def selection_scale(self) -> Any:
        """A gradient β changes a locus of effect γ by this times βγ pq."""
        return 1 + self.inbreeding

    @property
    def fitness_scale(self) -> Any:
        """A locus changes by this times pq/2 times the slope of the log mean fitness in p."""
        return self.selection_scale / self.mean_scale

    @property
    def overdominance_scale(self) -> Any:
        """The heterozygotes' share of the population, over 2pq."""
        return (self.ploidy - 1) * (1 - self.inbreeding)

    @property
    def stabilizing_scale(self) -> Any:
        """Selection S against the trait's variance changes a locus by this times Sγ² pq (p − q)/2.

        It is the third central moment of an individual's copies, over k pq (q − p).
        """
        return 1 + 3 * self.inbreeding


DIPLOID = Population(ploidy=2)


def as_population(ploidy: Any, inbreeding: Any) -> Population:
    """The arguments of `Model`, checked."""
    is_number = isinstance(ploidy, int | float | np.number) and not isinstance(ploidy, bool)
    if not is_number or ploidy not in (1, 2):
        raise wrong("ploidy", ploidy, "1 for haploids or 2 for diploids. No other is supported")
    inbreeding = as_scalar("inbreeding", inbreeding, INBREEDING)
    if is_zero(inbreeding):
        return Population(int(ploidy))
    if ploidy == 1:
        raise ValueError(
            "The model has `inbreeding`, but a haploid has one copy of each locus, so it cannot be "
            "inbred. Leave it out, or set ploidy=2."
        )
    return Population(2, inbreeding)
