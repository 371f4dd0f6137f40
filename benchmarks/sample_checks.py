"""How often `read_vcf` warns of the samples, in clean files and in faulty ones.

    python benchmarks/sample_checks.py [FILES]

Each file is from its own population of diploids, who have two parents each and whose sites
recombine over 1 cM, one chromosome of 1 M, or 20 of those. So some samples are relatives, and the
sites are linked.
"""

import collections
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dme_jax as dme

# The words by which each warning is known.
WARNINGS = {"inbred": "with F =", "pseudo-haploid": "look pseudo", "repeated": "one individual"}
FAULTS = ("none", "none, pseudo-haploid", "selfing", "one sample repeated")


def chromosomes(sites: int, morgans: float) -> np.ndarray:
    return (np.arange(sites) * morgans / sites).astype(int) + 1


def sample(
    rng: np.random.Generator, selfing: float, morgans: float
) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the alleles by site, individual and copy, of an experiment of random size."""
    size, sites, each = map(rng.choice, ([100, 300], [30, 300, 1000], [1, 3, 10, 30]))
    genomes = rng.random((size, 2, sites)) < rng.beta(0.7, 0.7, sites)
    times, taken = [], []
    for generation in range(-5, 21):
        parents = rng.integers(size, size=(size, 2))
        parents = np.where(rng.random((size, 1)) < selfing, parents[:, :1], parents)
        crossovers = np.zeros((2 * size, sites), dtype=bool)
        starts = np.flatnonzero(np.diff(chromosomes(sites, morgans), prepend=0))
        crossovers[:, starts] = rng.random((2 * size, starts.size)) < 0.5
        crossovers.ravel()[rng.integers(crossovers.size, size=rng.poisson(2 * size * morgans))] ^= (
            True
        )
        is_second = np.logical_xor.accumulate(crossovers, axis=1).reshape(size, 2, sites)
        genomes = np.where(is_second, genomes[parents, 1], genomes[parents, 0])
        if generation >= 0 and generation % (1 if each == 1 else 10) == 0:
            times += [generation] * each
            taken.append(genomes[rng.choice(size, each, replace=False)])
    return np.array(times), np.concatenate(taken).transpose(2, 0, 1).astype(int)


def warnings_of(path: Path, fault: str, morgans: float, rng: np.random.Generator) -> set[str]:
    """The kinds of warning that one new file gives."""
    times, alleles = sample(rng, 0.9 if fault == "selfing" else 0, morgans)
    if fault == "one sample repeated":
        times, alleles = np.r_[times, times[0]], np.concatenate([alleles, alleles[:, :1]], axis=1)
    cells = np.array(["0/0", "0/1", "1/1"])[alleles.sum(axis=2)]
    if fault == "none, pseudo-haploid":
        chosen = rng.integers(2, size=(*cells.shape, 1))
        cells = np.take_along_axis(alleles, chosen, axis=2)[..., 0].astype(str)
    cells[rng.random(cells.shape) < 0.1] = "."
    header = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
    rows = [[*header, *(f"s{i}" for i in range(times.size))]]
    places = enumerate(zip(chromosomes(len(cells), morgans), cells.tolist(), strict=True), 1)
    rows += [[str(chromosome), str(i), *".AG...", "GT", *row] for i, (chromosome, row) in places]
    path.write_text("##fileformat=VCFv4.2\n" + "".join("\t".join(row) + "\n" for row in rows))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dme.read_vcf(path, times=times, per_site=True)
    texts = [str(one.message) for one in caught]
    found = {kind for kind, words in WARNINGS.items() if any(words in text for text in texts)}
    return found | ({"any"} if texts else set())


def main() -> None:
    files, rng = int(sys.argv[1]) if sys.argv[1:] else 240, np.random.default_rng(0)
    rows = collections.defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        for fault in FAULTS:
            for _ in range(files if fault.startswith("none") else files // 4):
                morgans = rng.choice([0.01, 1, 20])
                found = warnings_of(Path(folder, "calls.vcf"), fault, morgans, rng)
                rows[fault, morgans].append([kind in found for kind in (*WARNINGS, "any")])
    counts = {key: [len(found), *np.sum(found, axis=0)] for key, found in sorted(rows.items())}
    table = pd.DataFrame(counts, index=["files", *WARNINGS, "any"]).T
    print(table.rename_axis(["fault", "morgans"]))


if __name__ == "__main__":
    main()
