"""Haploids, selfers and gene flow at loci.

`errors` gives the closures' errors against the exact diffusion. `intervals` gives how often a
Gaussian fit's 95% intervals hold the truth.
"""

import sys
import warnings
from typing import Any

import jax
import numpy as np

import dme_jax as dme

TIMES = np.array([0, 5, 10, 20, 20.001, 22, 25, 30, 40, 60, 100, 200])
METHODS = ("general", "smooth", "adaptive")


def scenario(
    size: int = 500,
    rate: float = 0.0,
    share: float = 0.0,
    four_N_mutation: float = 0.0,
    **population: Any,
) -> dme.Model:
    """Selection of 0.01 from a frequency of 0.2, or else from an equilibrium under −0.002."""
    mutation, start = 1e-4, dme.Frequency(0.2)
    if four_N_mutation:
        mutation = four_N_mutation / (4 * size)
        before = dme.Forces(population_size=size, selection=-0.002, mutation=mutation)
        start = dme.Equilibrium(before)
    flow = dme.Migration(rate, pulses={20: share} if share else None, frequency=0.8)
    forces = dme.Forces(population_size=size, selection=0.01, mutation=mutation, migration=flow)
    return dme.Model(forces, start, **population)


SCENARIOS = {
    "Haploid": scenario(ploidy=1),
    "F = 0.8": scenario(inbreeding=0.8),
    "Inflow of 0.006": scenario(rate=0.006),
    "A pulse of 40%": scenario(share=0.4),
    "A pulse of 90%": scenario(share=0.9),
    "A pulse of 40%, N = 10,000": scenario(10_000, share=0.4),
    "A pulse of 40%, from 4Nμ = 0.2": scenario(share=0.4, four_N_mutation=0.2),
    "A pulse of 2%, from 4Nμ = 0.02": scenario(share=0.02, four_N_mutation=0.02),
}


def errors() -> None:
    print("| Scenario |", " | ".join(METHODS), "|")
    for name, model in SCENARIOS.items():
        found = (dme.predict(model, TIMES, method=method).error for method in METHODS)
        print(f"| {name} |", " | ".join(f"{100 * x:.2g}%" for x in found), "|", flush=True)


def trait(selection: Any, rate: Any = 0.0, pulses: Any = None) -> dme.Model:
    flow = dme.Migration(rate, pulses=pulses, frequency=[0.1, 0.6])
    forces = dme.Forces(population_size=300, selection=selection, migration=flow)
    return dme.Model(forces, dme.Frequency(0.4), dme.Loci([0.1, 0.2], [30, 10]), inbreeding=0.5)


def coverage(truth: dme.Model, model: dme.Model, values: list[float], count: int) -> None:
    times, held = np.arange(0, 101, 10), []
    errors = {"trait_mean": 0.05, "frequency": 0.005}
    for seed in range(count):
        series = dme.simulate(truth, times, seed=seed, observe=list(errors), standard_errors=errors)
        table = dme.fit(model, series, method="diffusion").parameters
        held.append((table.lower <= values) & (table.upper >= values))
    print(f"Of {count} fits:", (sum(held) / count).round(3).to_dict(), flush=True)


def intervals() -> None:
    free = dme.Free
    coverage(trait(0.05, 0.005), trait(free(0.0), free(0.01)), [0.05, 0.005], 400)
    truth, model = trait(0.05, pulses={44: 0.3}), trait(free(0.0), pulses={free(75): free(0.1)})
    coverage(truth, model, [0.05, 0.3, 44], 40)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    {"errors": errors, "intervals": intervals}[sys.argv[1]]()
