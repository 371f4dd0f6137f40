"""The closures' errors against the exact diffusion, for haploids, selfers and gene flow."""

import warnings

import jax
import numpy as np

import dme_jax as dme

TIMES = np.array([0, 5, 10, 20, 20.001, 22, 25, 30, 40, 60, 100, 200])
METHODS = ("general", "smooth", "adaptive")


def scenario(size=500, rate=0.0, share=0.0, four_N_mutation=None, **population):
    """Selection of 0.01 from a frequency of 0.2, or else from an equilibrium under −0.002."""
    mutation, start = 1e-4, dme.Frequency(0.2)
    if four_N_mutation is not None:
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


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", dme.ApproximationWarning)
    print("| Scenario |", " | ".join(METHODS), "|")
    for name, model in SCENARIOS.items():
        errors = (dme.predict(model, TIMES, method=method).error for method in METHODS)
        print(f"| {name} |", " | ".join(f"{100 * x:.2g}%" for x in errors), "|", flush=True)


if __name__ == "__main__":
    main()
