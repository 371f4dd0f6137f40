"""Spectra of linked sites from msprime, by block. It runs in an environment that has msprime.

Usage: python msprime_spectra.py OUTPUT.npz EXPERIMENTS CHROMOSOMES LENGTH BLOCKS

The last two are those of each chromosome.
"""

import sys

import msprime
import numpy as np

BEFORE, AFTER, AGE = 10_000, 30_000, 6_000
MUTATION, RECOMBINATION = 2.5e-8, 1e-8
INDIVIDUALS = 10


def chromosome(seed: int, length: int, blocks: int) -> np.ndarray:
    """A spectrum for each of its blocks."""
    history = msprime.Demography.isolated_model([AFTER])
    history.add_population_parameters_change(AGE, initial_size=BEFORE)
    trees = msprime.sim_ancestry(
        INDIVIDUALS,
        demography=history,
        sequence_length=length,
        recombination_rate=RECOMBINATION,
        random_seed=seed,
    )
    trees = msprime.sim_mutations(trees, MUTATION, discrete_genome=False, random_seed=seed + 10**6)
    windows = np.linspace(0, length, blocks + 1)
    return trees.allele_frequency_spectrum(windows=windows, polarised=True, span_normalise=False)


if __name__ == "__main__":
    experiments, chromosomes, length, blocks = map(int, sys.argv[2:])
    counts = [chromosome(seed + 1, length, blocks) for seed in range(experiments * chromosomes)]
    np.savez(
        sys.argv[1],
        counts=np.reshape(counts, (experiments, chromosomes * blocks, -1)),
        truth=[BEFORE, AFTER, AGE],
        mutation=MUTATION,
        sites=chromosomes * length,
    )
