"""Populations of individuals with unlinked loci, one to a bit, from NumPy alone. V_A is 1."""

import numpy as np
from scipy import optimize, special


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

    def deviations(self, shape):
        return self.environmental**0.5 * self.rng.standard_normal(shape)

    def breed(self, score, parents):
        """From the highest `score(phenotypes)`. Gives the phenotypes of all, and of the parents."""
        values = self.values()
        phenotypes = values + self.deviations(values.shape)
        chosen = np.argsort(-score(phenotypes), axis=1)[:, :parents]
        count, scored = values.shape[:2]
        rows = np.arange(count)[:, None, None]
        self.mean = values[rows[:, 0], chosen].mean(axis=1)
        mates = self.genes[rows, chosen[rows, self.rng.integers(0, parents, (count, scored, 2))]]
        mask = self._bits(self.genes.shape)
        self.genes = (mates[..., 0, :] & mask) | (mates[..., 1, :] & ~mask)
        return phenotypes, phenotypes[rows[:, 0], chosen]

    def at_random(self, phenotypes):
        return self.rng.random(phenotypes.shape[:2])

    def by_fitness(self, optimum, width):
        """Gumbel noise makes the highest scores a sample in proportion to fitness."""
        return lambda z: self.rng.gumbel(size=z.shape) - (z - optimum) ** 2 / (2 * width**2)


class LongTerm(Herds):
    """Herds with any number of loci, new mutations at 100 more, and natural selection.

    The newborn are those who survive by exp(−`stabilizing` × breeding value² / 2).
    """

    def __init__(self, rng, count, scored, environmental, loci, mutational=0, stabilizing=0):
        super().__init__(rng, count, scored, environmental, -(-loci // 64))
        self.genes[..., -1] >>= np.uint64(self.loci - loci)
        self.loci, self.mutational, self.stabilizing = loci, mutational, stabilizing
        self.new = np.zeros((count, scored, 2, 100 * bool(mutational)), np.float32)

    def values(self):
        return super().values() + self.new.sum(axis=(-1, -2))

    def breed(self, score, parents):
        (count, scored), rng = self.genes.shape[:2], self.rng
        phenotypes = self.values() + self.deviations((count, scored))
        rows, born = np.arange(count)[:, None], scored * (10 if self.stabilizing else 1)
        chosen = np.argsort(-score(phenotypes), axis=1)[:, :parents]
        mates = rows[..., None], chosen[rows[..., None], rng.integers(0, parents, (count, born, 2))]
        genes, new = self.genes[mates], self.new[mates]
        mask = self._bits(genes[..., 0, :].shape)
        self.genes = (genes[..., 0, :] & mask) | (genes[..., 1, :] & ~mask)
        coins = rng.integers(2, size=new[..., 0, :].shape, dtype=bool)
        self.new = np.where(coins, new[..., 0, :], new[..., 1, :])
        self.new += (self.mutational / 200) ** 0.5 * rng.standard_normal(coins.shape, np.float32)
        if self.stabilizing:
            fitness = special.softmax(-self.stabilizing * self.values() ** 2 / 2, axis=1)
            pointers = (np.arange(scored) + rng.random()) / scored
            alive = np.array([np.searchsorted(x.cumsum(), pointers) for x in fitness])
            self.genes, self.new = self.genes[rows, alive], self.new[rows, alive]
        return phenotypes, phenotypes[rows, chosen]


def measuring(lower, upper, mean, variance):
    """The map that gives normal phenotypes about 0 these bounds, this mean and this variance."""
    nodes, weights = special.roots_hermitenorm(40)

    def measure(z, shift, factor):
        x = shift + factor * z
        return lower + (np.exp(x) if upper == np.inf else (upper - lower) * special.expit(x))

    def errors(numbers):
        values = measure(nodes * variance**0.5, *numbers)
        own = np.average(values, weights=weights)
        return own - mean, np.log(np.average((values - own) ** 2, weights=weights) / variance)

    shift = np.log(mean - lower) - (np.log(upper - mean) if upper < np.inf else 0)
    numbers = optimize.fsolve(errors, [shift, 1 / (mean - lower) + 1 / (upper - mean)])
    return lambda z: measure(z, *numbers)


class Pleiotropic(Herds):
    """Several traits, on the last axis. The loci of a word act as a column of G's factor."""

    def __init__(self, rng, count, scored, additive, environmental, words=2):
        super().__init__(rng, count, scored, environmental, words * len(additive))
        self.effects = (
            np.repeat(np.linalg.cholesky(additive).T, words, axis=0) / (32 * words) ** 0.5
        )

    def values(self):
        return (np.bitwise_count(self.genes).sum(axis=-2, dtype=float) - 64) @ self.effects

    def deviations(self, shape):
        return self.rng.standard_normal(shape) @ np.linalg.cholesky(self.environmental).T


class Islands(Herds):
    """Wright–Fisher populations that take in migrants from a source whose mean is `distance`.

    They may be haploid, or self at a given rate. V_A is 1 in both, at that rate's equilibrium.
    """

    def __init__(self, rng, count, size, distance, environmental, words=16, ploidy=2, selfing=0):
        self.rng, self.environmental, self.loci = rng, environmental, 64 * words
        self.ploidy, self.selfing, self.inbreeding = ploidy, selfing, selfing / (2 - selfing)
        self.effect = 2 / (ploidy * (1 + self.inbreeding) * self.loci) ** 0.5
        self.source = self._founders((8000,), 0.5 + distance / (ploidy * self.effect * self.loci))
        self.genes = self._founders((count, size), 0.5)

    def _founders(self, shape, p):
        shape = (*shape, self.ploidy, self.loci // 64)
        genes = self._biased_bits(shape, p)
        if self.selfing:
            identical = self._biased_bits(genes[..., 0, :].shape, self.inbreeding)
            genes[..., 1, :] = (genes[..., 0, :] & identical) | (genes[..., 1, :] & ~identical)
        return genes

    def _biased_bits(self, shape, p):
        """Each binary digit of p joins fair bits to those so far, by AND for 0 and by OR for 1."""
        bits = np.zeros(shape, np.uint64)
        for digit in f"{min(round(p * 2**14), 2**14 - 1):014b}".rstrip("0")[::-1]:
            bits = bits | self._bits(shape) if digit == "1" else bits & self._bits(shape)
        return bits

    def values(self):
        copies = np.bitwise_count(self.genes).sum(axis=(-1, -2), dtype=float)
        return (copies - self.ploidy * self.loci / 2) * self.effect

    def admit(self, share):
        """Migrants replace each individual with this chance. Gives those that they replaced."""
        replaced = self.rng.random(self.genes.shape[:2]) < share
        self.genes[replaced] = self.source[self.rng.integers(len(self.source), size=replaced.sum())]
        return replaced

    def generation(self, log_fitness, rate):
        """Selection on phenotypes, then migrants of average fitness, and then mating."""
        values = self.values()
        fitness = np.exp(log_fitness(values + self.deviations(values.shape)))
        fitness = np.where(self.admit(rate), 1, fitness / fitness.mean(axis=1, keepdims=True))
        count, size = fitness.shape
        families = self.rng.multinomial(2 * size, fitness / fitness.sum(axis=1, keepdims=True))
        parents = np.repeat(np.arange(count * size), families.ravel()).reshape(count, -1)
        parents = self.rng.permuted(parents, axis=1).reshape(count, size, 2)
        is_selfed = self.rng.random((count, size, 1)) < self.selfing
        mates = self.genes.reshape(-1, *self.genes.shape[2:])[
            np.where(is_selfed, parents[..., :1], parents)
        ]
        if self.ploidy == 1:
            mates = mates.swapaxes(2, 3)
        mask = self._bits(self.genes.shape)
        self.genes = (mates[..., 0, :] & mask) | (mates[..., 1, :] & ~mask)


def island_series(islands, log_fitness, generations, rate=0.0, pulses=None):
    """Each population's mean and genetic variance, in each generation from 0."""
    series = []
    for generation in range(generations + 1):
        values = islands.values()
        series.append([values.mean(axis=1), values.var(axis=1, ddof=1)])
        islands.admit((pulses or {}).get(generation, 0))
        islands.generation(log_fitness, rate)
    return np.swapaxes(series, 0, 1)
