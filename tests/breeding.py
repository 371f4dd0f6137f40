"""Populations of individuals with unlinked loci, one to a bit, from NumPy alone. V_A is 1."""

import numpy as np


class Herds:
    """`count` populations of `scored` newborn, with 64 × `words` equal loci at a frequency of ½."""

    def __init__(self, rng, count, scored, environmental, words=4):
        self.rng, self.environmental, self.loci = rng, environmental, 64 * words
        self.genes = self._bits((count, scored, 2, words))
        self.mean = np.zeros(count)

    def _bits(self, shape):
        return self.rng.integers(0, 2**64, shape, dtype=np.uint64)

    def values(self):
        copies = np.bitwise_count(self.genes).sum(axis=(-1, -2), dtype=float)
        return (copies - self.loci) * (2 / self.loci) ** 0.5

    def breed(self, score, parents):
        """From the highest `score(phenotypes)`. Gives the phenotypes of all, and of the parents."""
        values = self.values()
        phenotypes = values + self.environmental**0.5 * self.rng.standard_normal(values.shape)
        chosen = np.argsort(-score(phenotypes), axis=1)[:, :parents]
        self.mean = np.take_along_axis(values, chosen, 1).mean(axis=1)
        count, scored = values.shape
        rows = np.arange(count)[:, None, None]
        mates = self.genes[rows, chosen[rows, self.rng.integers(0, parents, (count, scored, 2))]]
        mask = self._bits(self.genes.shape)
        self.genes = (mates[..., 0, :] & mask) | (mates[..., 1, :] & ~mask)
        return phenotypes, np.take_along_axis(phenotypes, chosen, 1)

    def at_random(self, phenotypes):
        return self.rng.random(phenotypes.shape)

    def by_fitness(self, optimum, width):
        """Gumbel noise makes the highest scores a sample in proportion to fitness."""
        return lambda z: self.rng.gumbel(size=z.shape) - (z - optimum) ** 2 / (2 * width**2)
