"""How often 95% intervals cover a migration rate, and the selection that opposes it.

The counts come from Wright–Fisher populations that are simulated here. The arguments are the number
of experiments and any of the designs' names.
"""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
from counting import dme

SIZE, START, SOURCE, COPIES, TIMES = 300, 0.05, 0.9, 100, np.arange(0, 81, 10)
TRUTH = {"migration.rate": 0.01, "selection": -0.03}


class Design(NamedTuple):
    populations: int
    source_copies: int | None  # None if the source's frequency is known.


DESIGNS = {"known": Design(1, None), "sampled": Design(3, 50)}


def experiment(design: Design, rng: np.random.Generator) -> dict[str, dme.Observations]:
    p, counts, source = np.full(design.populations, START), [], {}
    for generation in range(TIMES[-1] + 1):
        if generation in TIMES:
            counts.append(rng.binomial(COPIES, p))
        weight = p * np.exp(TRUTH["selection"])
        p = weight / (weight + 1 - p)
        p = rng.binomial(2 * SIZE, p + TRUTH["migration.rate"] * (SOURCE - p)) / (2 * SIZE)
    if size := design.source_copies:
        source = {"source_frequency": rng.binomial(size, SOURCE) / size, "source_sample_size": size}
    return {
        str(i): dme.Observations(TIMES, frequency=x / COPIES, sample_sizes=COPIES, **source)
        for i, x in enumerate(np.transpose(counts))
    }


def measure(design: Design, experiments: int) -> str:
    known = None if design.source_copies else SOURCE
    migration = dme.Migration(dme.Free(0.02), frequency=known)
    forces = dme.Forces(population_size=SIZE, selection=dme.Free(-0.01), migration=migration)
    model, tables, warned = dme.Model(forces, dme.Uniform()), [], 0
    for seed in range(experiments):
        observed = experiment(design, np.random.default_rng(seed))
        result = dme.fit(model, observed, shared_founders=False)
        tables.append(result.parameters.loc[list(TRUTH), ["lower", "estimate", "upper"]])
        warned += bool(result.warnings)
        lower, estimate, upper = np.transpose(tables)
        truth = np.array([*TRUTH.values()])[:, None]
        covered = np.mean((lower <= truth) & (truth <= upper), axis=1)
        row = f"{seed + 1} | {covered[0]:.1%} | {covered[1]:.1%} | "
        row += f"{np.median(estimate, axis=1).round(4)} | {warned} | {time.process_time():.0f}"
        if seed % 25 == 24:
            print(row, file=sys.stderr, flush=True)
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore", dme.FitWarning)
    print("| Source | Experiments | Rate | Selection | Medians | Warned | Seconds |")
    for name in sys.argv[2:] or DESIGNS:
        row = measure(DESIGNS[name], int(sys.argv[1]) if sys.argv[1:] else 400)
        print(f"| {name} | {row} |", flush=True)
