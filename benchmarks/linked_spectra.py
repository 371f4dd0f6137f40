"""How often a history's 95% intervals cover the truth, from spectra of linked sites.

Usage: python benchmarks/linked_spectra.py SPECTRA.npz [BLOCKS ...]

benchmarks/outside/msprime_spectra.py writes that file. Its neighbouring blocks are merged into each
of the numbers given, of which 1 means that linkage is ignored.
"""

import sys
import warnings

import numpy as np
from timing import dme

NOW = 100_000


def model(mutation: float, sites: float) -> dme.Model:
    history = dme.Steps([first := dme.Free(15_000), dme.Free(15_000)], at=[dme.Free(NOW - 10_000)])
    before = dme.InfiniteSites(dme.Forces(population_size=first, mutation=mutation))
    forces = dme.Forces(population_size=history, mutation=mutation)
    return dme.Model(forces, before, dme.Loci.from_distribution(0, sites))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dme.FitWarning)  # They are counted.
    saved = np.load(sys.argv[1])
    history, (before, after, age) = model(saved["mutation"], saved["sites"]), saved["truth"]
    truth = np.array([before, after, NOW - age])
    for blocks in map(int, sys.argv[2:] or (1, saved["counts"].shape[1])):
        covered, warned = [], 0
        for counts in saved["counts"]:
            merged = counts.reshape(blocks, -1, counts.shape[-1]).sum(axis=1)
            result = dme.fit(history, dme.Spectrum(merged, time=NOW))
            lower, upper = (result.parameters[end].to_numpy() for end in ("lower", "upper"))
            covered.append((lower <= truth) & (truth <= upper))
            warned += bool(result.warnings)
        shares = np.mean(covered, axis=0)
        print(
            f"{blocks} blocks, {len(covered)} experiments, {warned} with a warning: N before "
            "{:.1%}, N after {:.1%}, the time {:.1%}".format(*shares),
            flush=True,
        )
