"""The processor time of a scan with gene flow and a sampled source, against one with neither.

There are 6,000 neutral sites with N = 10,000, in eight samples of 60 copies, 20 generations apart.
The source has 100 copies, at an F_ST of 0.1. They are simulated in tests/genomes.py.
"""

import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from timing import dme

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from genomes import Genome, diverged, evolve, sampled

TIMES, SIZE, SITES = list(range(0, 141, 20)), 10_000, 6000
INFLOWS = {"none": {}, "pulse": {"pulses": {70: 0.4}}, "steady": {"rate": 0.006}}


def scan(inflow: dict[str, Any]) -> tuple[float, float]:
    """The processor time, and the share of the sites that are rejected at 5%."""
    rng = np.random.default_rng(0)
    p, source = diverged(rng, SITES)
    paths = evolve(rng, p, TIMES, 2 * SIZE, source=source, **inflow)
    sites = Genome(sampled(rng, TIMES, paths, 60, source if inflow else None))
    migration = dme.Migration(**inflow) if inflow else None
    model, null = (
        dme.Model(dme.Forces(population_size=SIZE, selection=x, migration=migration), dme.Uniform())
        for x in (dme.Free(0.0), 0.0)
    )
    fit_each, began = dme.fit_each, time.process_time()  # Its import is not counted.
    table = fit_each(model, sites, null=null, seed=1)
    return time.process_time() - began, float(np.mean(table["p_value"] <= 0.05))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dme.FitWarning)
    print(
        "| Inflow | Processor time (s) | Times that with none | Rejected at 5% |\n|---|---|---|---|"
    )
    closed = None
    for name, inflow in INFLOWS.items():
        seconds, rejected = scan(inflow)
        closed = closed or seconds
        print(f"| {name} | {seconds:.0f} | {seconds / closed:.1f} | {rejected:.1%} |", flush=True)
