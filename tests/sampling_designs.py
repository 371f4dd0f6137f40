"""Files of neutral sites, sampled as real studies are. It uses none of the package."""

import functools
from pathlib import Path
from typing import NamedTuple

import chain
import numpy as np

SMALL = 500  # A size whose scans are quick.
SIZE, TIMES, INDIVIDUALS = 10_000, np.arange(0, 141, 20), 30
PULSE_TIME, PULSE = 70, 0.4
_CALLS = np.array(["0/0", "0/1", "1/1"], dtype=object)
_FIELDS = {"GT": "1,Type=String", "DP": "1,Type=Integer", "AD": "R,Type=Integer"}


class Study(NamedTuple):
    path: Path
    options: dict  # For its reader.
    size: float = SIZE


def first_frequencies(rng, sites):
    return rng.uniform(0.05, 0.95, sites)


def of_individuals(p):
    """From a row for each time to a row for each individual."""
    return np.repeat(p, INDIVIDUALS, axis=0)


def neutral(rng, sites, size=SIZE):
    """The frequency in each individual's population, at each site."""
    return of_individuals(chain.frequencies(rng, first_frequencies(rng, sites), TIMES, size))


def admixed(rng, sites, selection=0.0):
    """The frequencies at each time, and the source's.

    Those vary by 0.1 pq about the first ones, so Hudson's F_ST between the two is 0.05.
    """
    start = first_frequencies(rng, sites)
    source = rng.beta(9 * start, 9 * (1 - start))
    is_early = TIMES <= PULSE_TIME
    *before, last = chain.frequencies(rng, start, [*TIMES[is_early], PULSE_TIME], SIZE, selection)
    mixed = (1 - PULSE) * last + PULSE * source
    after = chain.frequencies(rng, mixed, TIMES[~is_early] - PULSE_TIME, SIZE, selection)
    return np.r_[before, after], source


def write_vcf(folder, cells, fields="GT", chromosome="1", alleles=None, times=None, **columns):
    """`cells` has a row for each sample. `columns` are further ones of the table of samples."""
    names = [f"S{i}" for i in range(len(cells))]
    with (folder / "study.vcf").open("w") as file:
        print(f"##fileformat=VCFv4.2\n##contig=<ID={chromosome}>", file=file)
        for name in fields.split(":"):
            print(f'##FORMAT=<ID={name},Number={_FIELDS[name]},Description="">', file=file)
        print("#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *names, sep="\t", file=file)
        for i, row in enumerate(cells.T.tolist()):
            pair = alleles[i] if alleles is not None else ("CT", "GA", "AC")[i % 3]
            place = chromosome, str(1000 * (i + 1)), ".", *pair, ".", ".", ".", fields
            print("\t".join([*place, *row]), file=file)
    table = {"sample": names, "time": of_individuals(TIMES) if times is None else times} | columns
    rows = [table, *zip(*table.values(), strict=True)]
    (folder / "samples.tsv").write_text("".join("\t".join(map(str, x)) + "\n" for x in rows))
    return Study(folder / "study.vcf", {"design": folder / "samples.tsv"})


def write_sync(folder, counts, depths, **options):
    cells = np.char.add(np.char.add((depths - counts).astype(str), ":"), counts.astype(str))
    with (folder / "study.sync").open("w") as file:
        for i, row in enumerate(cells.T.tolist(), 1):
            print(1, 1000 * i, "A", *(f"{cell}:0:0:0:0" for cell in row), sep="\t", file=file)
    return Study(folder / "study.sync", options)


def outbred(rng, folder, sites):
    return write_vcf(folder, _CALLS[rng.binomial(2, neutral(rng, sites, SMALL))])._replace(
        size=SMALL
    )


def rare_alleles(rng, folder, sites):
    """The first frequencies follow the neutral spectrum, 1/p."""
    p = chain.frequencies(rng, 0.002 ** rng.random(sites), TIMES, SMALL)
    return write_vcf(folder, _CALLS[rng.binomial(2, of_individuals(p))])._replace(size=SMALL)


def linked(rng, folder, sites):
    """Runs of 20 sites are in complete linkage disequilibrium."""
    genotypes = np.repeat(rng.binomial(2, neutral(rng, sites // 20, SMALL)), 20, axis=1)
    return write_vcf(folder, _CALLS[genotypes])._replace(size=SMALL)


def pulse(rng, folder, sites):
    p, _ = admixed(rng, sites)
    return write_vcf(folder, _CALLS[rng.binomial(2, of_individuals(p))])


def pulse_with_source(rng, folder, sites, selection):
    """The last 50 individuals are of the source. Every 50th site is under `selection`."""
    p, source = admixed(rng, sites, selection * (np.arange(sites) % 50 == 0))
    genotypes = rng.binomial(2, np.r_[of_individuals(p), np.tile(source, (50, 1))])
    groups = ["local"] * (len(genotypes) - 50) + ["source"] * 50
    times = np.r_[of_individuals(TIMES), np.zeros(50, int)]
    return write_vcf(folder, _CALLS[genotypes], times=times, origin=groups)


def replicates(rng, folder, sites, count=2, copied=False):
    """Pools of 50 reads. With `copied`, one sample of the founders is listed in every replicate."""
    times, size = [0, 15, 37, 59], 300
    start = np.tile(first_frequencies(rng, sites), (count, 1))
    counts = rng.binomial(50, chain.frequencies(rng, start, times, size))
    if copied:
        counts[0] = counts[0, 0]
    labels = {"times": np.repeat(times, count), "replicate_labels": [*range(count)] * len(times)}
    study = write_sync(folder, counts.reshape(-1, sites), 50, combine="together", **labels)
    return study._replace(size=size)


def selfers(rng, folder, sites, inbreeding):
    p = neutral(rng, sites)
    is_identical = rng.random(p.shape) < inbreeding
    genotypes = np.where(is_identical, 2 * rng.binomial(1, p), rng.binomial(2, p))
    return write_vcf(folder, _CALLS[genotypes])


def x_chromosome(rng, folder, sites):
    """Half of the individuals are males, whose one copy is written twice."""
    p = neutral(rng, sites)
    is_male = np.arange(len(p)) % 2 == 0
    genotypes = np.where(is_male[:, None], 2 * rng.binomial(1, p), rng.binomial(2, p))
    return write_vcf(
        folder, _CALLS[genotypes], chromosome="X", karyotype=np.where(is_male, "M", "F")
    )


def uncovered(rng, folder, sites):
    """The older a sample, the more of its calls have no read, from 70% to none."""
    p = neutral(rng, sites)
    is_missing = rng.random(p.shape) < of_individuals(np.linspace(0.7, 0, TIMES.size))[:, None]
    cells = np.where(is_missing, "0/0:0", (_CALLS + ":20")[rng.binomial(2, p)])
    return write_vcf(folder, cells, "GT:DP")


def duplicates(rng, folder, sites):
    """Every person has two IDs."""
    genotypes = np.repeat(rng.binomial(2, neutral(rng, sites)[::2]), 2, axis=0)
    return write_vcf(folder, _CALLS[genotypes], who=[f"P{i // 2}" for i in range(len(genotypes))])


def individuals_as_pools(rng, folder, sites):
    """Each individual has its own depth, from 6 to 200."""
    genotypes = rng.binomial(2, neutral(rng, sites))
    depths = np.geomspace(6, 200, INDIVIDUALS).round().astype(int)[:, None]
    depths = np.tile(depths, (TIMES.size, 1))
    options = {"times": of_individuals(TIMES), "merge_pools": "different", "pool_size": 1}
    return write_sync(folder, rng.binomial(depths, genotypes / 2), depths, **options)


def deaminated(rng, folder, sites, rate=0.05, size=SIZE):
    """Half of the sites are C/T, where the older half of the samples show `rate` of each C as T."""
    p, is_transition = neutral(rng, sites, size), np.arange(sites) % 2 == 0
    p[: len(p) // 2] += rate * is_transition * (1 - p[: len(p) // 2])
    alleles = np.where(is_transition, "CT", "CA")
    return write_vcf(folder, _CALLS[rng.binomial(2, p)], alleles=alleles)._replace(size=size)


CLEAN = {
    "Outbred individuals": outbred,
    "Mostly rare alleles": rare_alleles,
    "Linked sites": linked,
    "Two replicates of pools": replicates,
}
# Each with the option that mends it, if it needs one.
FAULTS = {
    "A pulse of 40% ancestry": (pulse, {"genomic_control": True}),
    "Founders copied into six replicates": (
        functools.partial(replicates, count=6, copied=True),
        {},
    ),
    "Selfers, F = 0.8": (functools.partial(selfers, inbreeding=0.8), {"one_allele": True}),
    "Selfers, F = 0.97": (functools.partial(selfers, inbreeding=0.97), {"one_allele": True}),
    "Males on the X": (x_chromosome, {"sex": "karyotype"}),
    "Missing calls as 0/0:0": (uncovered, {}),
    "Each person under two IDs": (duplicates, {"individual": "who"}),
    "Individuals merged as pools": (individuals_as_pools, {}),
    "Deamination": (deaminated, {"transversions_only": True}),
}
