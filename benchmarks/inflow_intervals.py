"""How often 95% intervals hold a trait's rate of migration, and the selection beside it.

Usage: python benchmarks/inflow_intervals.py [--experiments N] [DESIGN ...]

The individuals are those of tests/breeding.py, which uses none of the package. Each population has
N = 500, 256 unlinked loci, and V_A = V_E = 1. A sample of 200 is measured in every second
generation, and the fits assume infinitely many loci.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from intervals import Outcomes, coverage, main

import dme_jax as dme
from dme_jax import Free

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from breeding import Islands

SIZE, SAMPLE, GENERATIONS, SOURCE = 500, 200, 60, 2.0


def observe(
    seed: int, log_fitness: Callable, rate: float, pulses: dict[int, float], selfing: float = 0.0
) -> dme.Observations:
    rng, rows = np.random.default_rng(seed), []
    census = round(SIZE * 2 / (2 - selfing))
    island = Islands(rng, 1, census, SOURCE, 1, words=4, selfing=selfing)
    for generation in range(GENERATIONS + 1):
        if generation % 2 == 0:
            sample = rng.choice(island.values()[0], SAMPLE) + island.deviations(SAMPLE)
            rows.append((generation, sample.mean(), sample.std(ddof=1) / SAMPLE**0.5))
        island.admit(pulses.get(generation, 0))
        island.generation(log_fitness, rate)
    times, means, errors = np.transpose(rows)
    return dme.Observations(times, means, standard_errors={"trait_mean": errors})


def model(pulses: Any = None, inbreeding: float = 0.0, **selection: Any) -> dme.Model:
    migration = dme.Migration(Free(0.03), pulses=pulses, trait_mean=SOURCE)
    forces = dme.Forces(population_size=SIZE, migration=migration, **selection)
    return dme.Model(forces, dme.Variances(additive=1, environmental=1), inbreeding=inbreeding)


def optimum(seed: int, method: str) -> Outcomes:
    """The optimum is at 1, and fitness has the known width 6."""
    data = observe(seed, lambda z: -((z - 1) ** 2) / 72, 0.05, {})
    result = dme.fit(model(selection=dme.GaussianFitness(Free(0.0), 6)), data)
    return coverage(result, {"migration.rate": 0.05, "selection.optimum": 1})


def strength(seed: int, method: str) -> Outcomes:
    """`stabilizing` towards a known optimum at 0, where a pulse of unknown size also arrives."""
    data = observe(seed, lambda z: -(z**2) / 48, 0.02, {20: 0.4})
    result = dme.fit(model({20: Free(0.2)}, stabilizing=Free(0.02)), data)
    truth = {"migration.rate": 0.02, "migration.pulses[0]": 0.4, "stabilizing": 1 / 25}
    covered = coverage(result, truth)
    # Where a parameter is unbounded on one side, the fit's warning sends the user to its profile.
    for name in (x for x in truth if np.isinf(result.parameters.standard_error[x])):
        ends = result.profile(name).loc[name]
        covered[name] = ends.lower <= truth[name] <= ends.upper
    return covered | {"all determined": np.isfinite(result.parameters.standard_error).all()}


def gradient(seed: int, method: str) -> Outcomes:
    """Fitness is exp(0.03 z), in a population that selfs half of the time."""
    data = observe(seed, lambda z: 0.03 * z, 0.05, {}, selfing=0.5)
    result = dme.fit(model(inbreeding=1 / 3, selection=Free(0.0)), data)
    return coverage(result, {"migration.rate": 0.05, "selection": 0.03})


if __name__ == "__main__":
    experiments = {optimum: 1000, gradient: 650, strength: 250}
    main(__doc__, {design: (count, ("infinitesimal",)) for design, count in experiments.items()})
