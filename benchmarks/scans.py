"""Scans of simulated Wright–Fisher counts: their calibration, power, speed and growth.

Usage: python benchmarks/scans.py [--diplo-locus PYTHON] [calibration] [speed] [growth] [agreement]

PYTHON is that of an environment with diplo-locus 1.2.0 and NumPy 1. Without it only our side runs.
Both sides start from a uniform frequency, and the peer tries 51 gradients. Set
OPENBLAS_NUM_THREADS=1, so that idle threads count for neither.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import peak
from counting import Design, chain, dme, outside
from scipy import interpolate, stats
from timing import describe_machine

STRONG_DRIFT = Design(300, 0.1, np.arange(0, 61, 10), 100)
# Each with the gradient at which power is measured, and the widest that the peer tries.
DESIGNS = (
    (STRONG_DRIFT, 0.04, 0.25),
    (Design(10_000, 0.02, np.arange(0, 321, 40), 40), 0.006, 0.05),
    (Design(1000, None, np.array([0, 15, 37, 59]), 50), 0.02, 0.25),
)
NEUTRAL, SELECTED, TIMED, CHECKED = 10_000, 2000, 30_000, 1000

SEVERAL_FORCES = {
    "Two steps": {"selection": dme.Steps(dme.Free([0.0, 0.0]), at=[30])},
    "Three steps": {"selection": dme.Steps(dme.Free([0.0, 0.0, 0.0]), at=[20, 40])},
    "Dominance": {"selection": dme.Free(0.0), "overdominance": dme.Free(0.0)},
}


def with_forces(name: str) -> dme.Model:
    forces = dme.Forces(population_size=STRONG_DRIFT.size, **SEVERAL_FORCES[name])
    return dme.Model(forces, dme.Uniform())


def write_sync(path: Path, design: Design, sites: int, counts: np.ndarray | None = None) -> None:
    cells = np.array([f"{design.total - k}:{k}:0:0:0:0" for k in range(design.total + 1)])
    with path.open("w") as file:
        for first in range(0, sites, 50_000):
            some = design.counts(50_000, seed=first) if counts is None else counts[:, first:]
            for i, row in enumerate(cells[some.T[:50_000]].tolist(), first + 1):
                print("1", i, "A", *row, sep="\t", file=file)


def scan(design: Design, counts: np.ndarray, **options: Any) -> Any:
    series = [design.observations(column) for column in counts.T]
    return dme.fit_each(design.model(dme.Free(0.0)), series, **options)


def peer_scan(python: str, design: Design, counts: np.ndarray, widest: float, states: int) -> Any:
    given = design.for_peer(counts)
    return outside(python, "diplo_locus_scan.py", widest=widest, states=states, **given)


def power(statistics: np.ndarray) -> str:
    """At the threshold that rejects 5% of the neutral sites."""
    return f"{np.mean(statistics[NEUTRAL:] > np.quantile(statistics[:NEUTRAL], 0.95)):.1%}"


def calibration(python: str | None) -> None:
    print("| Design | Rejected at 5%; 1% | Covered | Power | Peer: rejected | Power |")
    print("|---" * 6 + "|")
    for design, selection, widest in DESIGNS:
        counts = np.c_[design.counts(NEUTRAL), design.counts(SELECTED, selection, seed=1)]
        table = scan(design, counts, null=design.model(), seed=0)
        truth, p = selection * (np.arange(len(table)) >= NEUTRAL), table["p_value"].to_numpy()
        covered = (table["selection_lower"] <= truth) & (truth <= table["selection_upper"])
        cells = [
            "; ".join(f"{np.mean(p[:NEUTRAL] <= level):.1%}" for level in (0.05, 0.01)),
            "; ".join(f"{x.mean():.1%}" for x in (covered[:NEUTRAL], covered[NEUTRAL:])),
            power(-p),
        ]
        if python:
            ratios = peer_scan(python, design, counts, widest, 401)["ratios"]
            theirs = stats.chi2.sf(ratios[:NEUTRAL], 1)
            cells += ["; ".join(f"{np.mean(theirs <= x):.1%}" for x in (0.05, 0.01)), power(ratios)]
        print(f"| {design}; β = {selection} |", " | ".join(cells), "|", flush=True)


def speed(python: str | None) -> None:
    """The error is the 95th percentile in the ratio statistic, against the whole chain."""
    design, _, widest = DESIGNS[0]
    counts, grid = design.counts(TIMED), np.linspace(-widest, widest, 51)
    logs = chain.surface(counts[:, :CHECKED], design.total, design.times, design.size, grid)
    curves = interpolate.CubicSpline(grid, logs, axis=1)(np.linspace(-widest, widest, 1001))
    exact, inside = 2 * (curves.max(axis=1) - logs[:, 25]), abs(curves.argmax(axis=1) - 500) < 500

    def row(name: str, seconds: float, ratios: np.ndarray) -> str:
        error = np.quantile(abs(ratios[:CHECKED] - exact)[inside], 0.95)
        return f"| {name} | {error:.3f} | {seconds:.3g} | {seconds / plain:.1f} |"

    with tempfile.TemporaryDirectory() as folder:
        write_sync(path := Path(folder, "sites.sync"), design, TIMED, counts)
        sites = dme.read_sync(path, times=design.times, per_site=True).observations
        laps = [time.process_time()]
        for options in ({}, {"null": design.model(), "seed": 0}):
            table = dme.fit_each(design.model(dme.Free(0.0)), sites, **options)
            laps.append(time.process_time())
    (plain, tested), ratios = np.diff(laps), table["likelihood_ratio"].to_numpy()
    print("| | Error | Processor time (s) | Times ours |\n|---|---|---|---|")
    print(
        row("`fit_each`, first call", plain, ratios), row("With `null`", tested, ratios), sep="\n"
    )
    for states in (101, 201, 401) if python else ():
        found = peer_scan(python, design, counts, widest, states)
        print(row(f"diplo-locus, {states} states", found["seconds"], found["ratios"]), flush=True)


def against_constant(name: str, sites: int = 8192) -> float:
    """The time of a scan with several forces over that with one. A tenth of the sites are selected.

    The first includes building its matrices. The second is of five times the sites, to hide that.
    """
    design, each = STRONG_DRIFT, []
    scan(design, design.counts(1))  # For its imports.
    warnings.simplefilter("ignore", dme.FitWarning)
    for model, count in ((design.model(dme.Free(0.0)), 5 * sites), (with_forces(name), sites)):
        counts = np.c_[design.counts(count - count // 10), design.counts(count // 10, 0.06, seed=1)]
        with tempfile.TemporaryDirectory() as folder:
            write_sync(path := Path(folder, "sites.sync"), design, count, counts)
            series = dme.read_sync(path, times=design.times, per_site=True).observations
            start = time.process_time()
            table = dme.fit_each(model, series)
            each.append((time.process_time() - start) / count)
        medians = table.iloc[-(count // 10) :, :-4:4].median().round(4).to_dict()
        print(f"{1e3 * each[-1]:.3f} ms a site. The selected sites' median estimates: {medians}")
    return each[1] / each[0]


def agreement(_: str | None) -> None:
    """Scans with several forces against `fit`, at 10 neutral sites and 10 selected ones."""
    design = STRONG_DRIFT
    series = [*map(design.observations, np.c_[design.counts(10), design.counts(10, 0.06, 1)].T)]
    print(
        "| Free | Bounded sites | Log-likelihood | Estimates | Ends | Errors | The others' gain |"
    )
    print("|---" * 7 + "|")
    for name in SEVERAL_FORCES:
        table, bounded, gains = dme.fit_each(with_forces(name), series), [], [0.0]
        for (_, row), observed in zip(table.iterrows(), series, strict=True):
            alone = dme.fit(with_forces(name), observed)
            gain, theirs = alone.log_likelihood - row["log_likelihood"], alone.parameters.to_numpy()
            if row["note"]:
                gains.append(gain)
                continue
            gaps = abs(row.to_numpy()[:-4].reshape(-1, 4) - theirs) / theirs[:, 1:2]
            bounded.append([abs(gain), gaps[:, 0].max(), gaps[:, 2:].max(), gaps[:, 1].max()])
        cells = " | ".join(f"{x:.3f}" for x in np.max(bounded, axis=0))
        print(f"| {name} | {len(bounded)} | {cells} | {max(gains):.2f} |", flush=True)


def growth(_: str | None) -> None:
    """The whole command, from a sync file to a table of p-values."""
    print("| Sites | Seconds | Peak memory (MB) |\n|---|---|---|")
    for sites in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            write_sync(Path(folder, "sites.sync"), STRONG_DRIFT, sites)
            dme.write_model(STRONG_DRIFT.model(dme.Free(0.0)), Path(folder, "locus.toml"))
            times = ",".join(map(str, STRONG_DRIFT.times))
            words = (
                f"fit locus.toml sites.sync --times {times} --per-site --each --null selection=0"
            )
            command = [sys.executable, "-m", "dme_jax", *words.split(), "-o", "scan.csv"]
            start = time.perf_counter()
            megabytes = subprocess.check_output(
                [sys.executable, peak.__file__, *command], cwd=folder, stderr=subprocess.DEVNULL
            )
            seconds = time.perf_counter() - start
        print(f"| {sites:,} | {seconds:.0f} | {float(megabytes):.0f} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, calibration, growth, agreement)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--diplo-locus")
    given = parser.parse_args()
    warnings.simplefilter("ignore", dme.FitWarning)
    describe_machine()
    for name in given.parts:
        parts[name](given.diplo_locus)
