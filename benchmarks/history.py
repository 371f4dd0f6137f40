"""How often the intervals of `fit_history` cover the truth, and how long an estimate takes.

Usage: python benchmarks/history.py EXPERIMENTS [DESIGN ...]

The populations are simulated without the package, in tests/genomes.py.
"""

import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from timing import dme

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from genomes import diverged, evolve, sampled

TIMES, SIZE, SITES = [0, 10, 20, 30], 100, 1000
PULSE, RATE = 0.4, 0.02


def rare(rng: np.random.Generator) -> tuple[Any, Any, list[float]]:
    """Most alleles are rare, and sites that never vary are dropped, as the readers do."""
    paths = evolve(rng, rng.beta(0.3, 3, SITES), TIMES, 2 * SIZE)
    p = sampled(rng, TIMES, paths, 60).frequency
    return dme.Observations(TIMES, frequency=p[:, p.any(axis=0)], sample_sizes=60), None, []


def linked(rng: np.random.Generator) -> tuple[Any, Any, list[float]]:
    """Three replicates, in which runs of ten sites have one frequency but their own samples."""
    p = rng.uniform(0.05, 0.95, SITES // 10)
    paths = (np.repeat(evolve(rng, p, TIMES, 2 * SIZE), 10, axis=1) for _ in range(3))
    return {f"R{i}": sampled(rng, TIMES, x, 60) for i, x in enumerate(paths)}, None, []


def _inflow(rng: np.random.Generator, **inflow: Any) -> Any:
    p, source = diverged(rng, SITES)
    return sampled(rng, TIMES, evolve(rng, p, TIMES, 2 * SIZE, source=source, **inflow), 60, source)


def pulse(rng: np.random.Generator) -> tuple[Any, Any, list[float]]:
    return _inflow(rng, pulses={15: PULSE}), dme.Migration(pulses={15: dme.Free(0.3)}), [PULSE]


def steady(rng: np.random.Generator) -> tuple[Any, Any, list[float]]:
    return _inflow(rng, rate=RATE), dme.Migration(dme.Free(0.015)), [RATE]


def measure(design: Any, experiments: int) -> None:
    tables, began = [], time.process_time()
    for seed in range(experiments):
        sites, migration, truths = design(np.random.default_rng(seed))
        forces = dme.Forces(population_size=dme.Free(120), migration=migration)
        tables.append(dme.fit_history(dme.Model(forces, dme.Uniform()), sites).parameters)
    seconds = (time.process_time() - began) / experiments
    for name, truth in zip(tables[0].index, [SIZE, *truths], strict=True):
        estimate, _, lower, upper = np.array([table.loc[name] for table in tables]).T
        covered = np.count_nonzero((lower <= truth) & (truth <= upper))
        print(
            f"| {design.__name__} | {name} = {truth:g} | {estimate.mean():.4g} | "
            f"{estimate.std(ddof=1):.2g} | {covered} of {experiments} | {seconds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", dme.FitWarning)  # An estimate in doubt counts like the rest.
    designs = {design.__name__: design for design in (rare, linked, pulse, steady)}
    print("| Design | Truth | Mean | Scatter | Covered | Seconds |\n|---|---|---|---|---|---|")
    for name in sys.argv[2:] or designs:
        measure(designs[name], int(sys.argv[1]))
