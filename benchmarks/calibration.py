"""Scans of neutral sites in samples that are not ideal, from the file to the p-values.

Usage: python benchmarks/calibration.py [designs] [clean] [tails] [gene_flow] [--only WORD]

The populations and their files are simulated without the package, in tests/sampling_designs.py.
Each file is read and scanned as it is, and then with the option that its warning names.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from timing import describe_machine, dme

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import chain
import sampling_designs as designs
from weighted_sites import Experiment

SITES = 20_000
STRENGTHS = 0.3, 0.45, 0.6, 0.8, 1, 2, 4  # Of the gradients under which rare sites are simulated.
UNBOUNDED = "no ordinary result"  # The count of sites with a note, which clean data have too.


class Scan(NamedTuple):
    table: Any
    warnings: list[str]

    def __str__(self) -> str:
        rejected = np.mean(self.table["p_value"].dropna() <= 0.05)
        return f"{rejected:.1%} | {self.table.attrs['inflation']:.2f}"


def scan(
    study: designs.Study,
    seed: int = 0,
    genomic_control: bool = False,
    migration: Any = None,
    **options: Any,
) -> Scan:
    model, null = (
        dme.Model(
            dme.Forces(population_size=study.size, selection=x, migration=migration), dme.Uniform()
        )
        for x in (dme.Free(0.0), 0.0)
    )
    read = dme.read_vcf if study.path.suffix == ".vcf" else dme.read_sync
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sites = read(study.path, per_site=True, **study.options | options).observations
        table = dme.fit_each(model, sites, null=null, seed=seed, genomic_control=genomic_control)
    return Scan(table, [str(x.message) for x in caught if UNBOUNDED not in str(x.message)])


def faulty_designs(given: argparse.Namespace, folder: Path) -> None:
    print("| Design | As it is: rejected at 5% | λ | Option | Rejected | λ | Warnings left |")
    print("|---" * 7 + "|")
    for name, (simulate, remedy) in designs.FAULTS.items():
        if not any(word in name for word in given.only):
            continue
        study = simulate(np.random.default_rng(0), folder, SITES)
        plain = scan(study)
        cells = [name, str(plain), "none needed", "", "", str(len(plain.warnings))]
        if remedy:
            mended, option = scan(study, **remedy), next(iter(remedy))
            said = "named" if any(option in text for text in plain.warnings) else "NOT NAMED"
            cells[2:] = f"`{option}`, {said}", str(mended), str(len(mended.warnings))
        print("|", " | ".join(cells), "|", flush=True)


def clean(given: argparse.Namespace, folder: Path) -> None:
    print("| Clean design | Scans | With a warning | Mean λ | Intervals that hold 1 |")
    print("|---" * 5 + "|")
    for name, simulate in designs.CLEAN.items():
        if not any(word in name for word in given.only):
            continue
        rngs = map(np.random.default_rng, range(given.scans))
        scans = [scan(simulate(rng, folder, 2000), seed) for seed, rng in enumerate(rngs)]
        lower, upper = np.transpose([x.table.attrs["inflation_interval"] for x in scans])
        cells = (
            sum(bool(x.warnings) for x in scans),
            f"{np.mean([x.table.attrs['inflation'] for x in scans]):.2f}",
            np.count_nonzero((lower <= 1) & (upper >= 1)),
        )
        print("|", " | ".join(map(str, (name, len(scans), *cells))), "|", flush=True)


def tails(given: argparse.Namespace, folder: Path) -> None:
    """The chance that a neutral site gets a p-value below each level, over that level.

    Such sites are too rare to count, so some are simulated under selection, and weighted.
    """
    spectrum = np.r_[0, 1 / np.arange(1, 300), 0]
    spectrum /= spectrum.sum()
    experiments = {  # Each with a gradient that gives a p-value of about 1e-7.
        "Strong drift": (Experiment(chain.at_frequency(150, 0.1), np.arange(0, 31, 5), 100), 0.2),
        "Weak drift": (Experiment(chain.uniform(250), np.array([0, 4, 9, 15]), 50), 0.3),
        "Rare alleles": (Experiment(spectrum, np.arange(0, 15, 2), 20), 0.45),
        "Pools": (Experiment(spectrum, np.array([0, 15, 37, 59]), 60, 3, 100), 0.12),
    }
    levels = 10.0 ** -np.arange(3, 8)
    print("| Design |", " | ".join(f"{x:.0e}" for x in levels), "| Extrapolated, above 1e-7 |")
    print("|---" * (levels.size + 2) + "|")
    for name, (experiment, gradient) in experiments.items():
        if not any(word in name for word in given.only):
            continue
        rng, selections = np.random.default_rng(0), gradient * np.outer([-1, 1], STRENGTHS).ravel()
        selected, weights = experiment.weighted_counts(rng, 400, selections)
        counts = np.concatenate([selected, experiment.counts(rng, 2 * SITES, 0.0)], axis=-1)
        table = scan(experiment.written(folder, counts)).table
        is_polymorphic = counts.any(axis=(0, 1)) & (counts < experiment.depth).any(axis=(0, 1))
        expected = levels * is_polymorphic[weights.size :].mean()
        p, extrapolated = (table[x].to_numpy()[: weights.size] for x in ("p_value", "extrapolated"))
        found = weights * (p <= levels[:, None]) / expected[:, None]
        cells = [f"{x.sum():.2f} ± {np.linalg.norm(x):.2f}" for x in found]
        share = extrapolated[(p > 1e-7) & (p < 1e-3)].mean()
        print(f"| {name} |", " | ".join(cells), f"| {share:.0%} |", flush=True)


def gene_flow(_: argparse.Namespace, folder: Path) -> None:
    """A pulse that genomic control corrects, and one that the model holds, with its source."""
    study = designs.pulse_with_source(np.random.default_rng(0), folder, SITES, 0.015)
    pulse = dme.Migration(pulses={designs.PULSE_TIME: designs.PULSE})
    local: dict[str, Any] = {"where": "origin = local"}
    ways = {
        "Genomic control": local | {"genomic_control": True},
        "The pulse and its source": {"migration": pulse, "source": "origin = source"},
    }
    print("| | λ | Rejected at 5%; at 0.1% | Power at 0.1% | Processor time (s) |")
    print("|---" * 5 + "|")
    for name, options in ways.items():
        start = time.process_time()
        table = scan(study, keep_invariant=True, **options).table
        seconds, p = time.process_time() - start, table["p_value"].to_numpy()
        is_selected = np.arange(SITES) % 50 == 0
        rejected = "; ".join(f"{np.mean(p[~is_selected] <= x):.2%}" for x in (0.05, 0.001))
        power, inflation = np.mean(p[is_selected] <= 0.001), table.attrs["inflation"]
        print(
            f"| {name} | {inflation:.2f} | {rejected} | {power:.0%} | {seconds:.0f} |", flush=True
        )


if __name__ == "__main__":
    parts = {"designs": faulty_designs, "clean": clean, "tails": tails, "gene_flow": gene_flow}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--only", nargs="+", default=[""], help="Words of the designs to run.")
    parser.add_argument("--scans", type=int, default=25, help="Of each clean design.")
    arguments = parser.parse_args()
    describe_machine()
    with tempfile.TemporaryDirectory() as temporary:
        for part in arguments.parts:
            parts[part](arguments, Path(temporary))
