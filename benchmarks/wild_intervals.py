"""How often 95% intervals hold a fluctuating force's variance and timescale, and a plastic slope.

Usage: python benchmarks/wild_intervals.py [--experiments N] [DESIGN ...]

Each population has N = 200 and a constant V_A of 0.455, and each mean a standard error of 0.05. An
interval counts as it is printed, even where one of its ends is 0 or infinite.
"""

from typing import Any

import numpy as np
from intervals import Outcomes, main

import dme_jax as dme
from dme_jax import Free

START, ERRORS = dme.Variances(additive=0.455, constant=True), {"trait_mean": 0.05}


def experiment(seed: int, times: np.ndarray, name: str, truth: tuple, **forces: Any) -> Outcomes:
    """The force `name` has the variance and the timescale of `truth`, and the slope is 0.1."""
    weather = dme.Steps(np.random.default_rng(seed).standard_normal(times.size), times[1:])

    def model(mean: Any, variance: Any, timescale: Any, slope: Any, first: Any) -> dme.Model:
        own = {name: dme.Fluctuating(mean, variance, timescale), "population_size": 200} | forces
        plasticity = dme.Tracking(weather, slope)
        return dme.Model(dme.Forces(**own), START, None, first, plasticity=plasticity)

    data = dme.simulate(
        model(0, *truth, 0.1, 0), times, seed=seed, observe=["trait_mean"], standard_errors=ERRORS
    )
    result = dme.fit(model(*map(Free, (0.0, 0.5, 0.5, 0.0, 0.0))), data)
    true = {f"{name}.variance": truth[0], f"{name}.timescale": truth[1], "plasticity.slope": 0.1}
    true |= {f"{name}.variance*timescale": truth[0] * truth[1], f"{name}.mean": 0}
    ends = {k: x for table in (result.parameters, result.derived) for k, x in table.iterrows()}
    outcomes = {k: ends[k].lower <= x <= ends[k].upper for k, x in true.items()}
    return outcomes | {"converged": result.converged}


def finches(seed: int, method: str) -> Outcomes:
    """40 years of 4.5 to a generation, under a gradient like the finches'."""
    return experiment(seed, np.arange(40) / 4.5, "selection", (1, 0.236))


def optimum(seed: int, method: str) -> Outcomes:
    """60 generations under an optimum, with a known S of 0.3."""
    return experiment(seed, np.arange(60.0), "optimum", (1, 3), stabilizing=0.3)


def quick(seed: int, method: str) -> Outcomes:
    """As `finches`, but with a timescale of a twentieth of a year."""
    return experiment(seed, np.arange(40) / 4.5, "selection", (20, 0.011))


if __name__ == "__main__":
    main(__doc__, dict.fromkeys((finches, optimum, quick), (500, ("infinitesimal",))))
