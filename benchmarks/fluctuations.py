"""The mean and the spread of populations under fluctuating forces, against simulation.

Usage: python benchmarks/fluctuations.py

Each population has its own deviations. V_A and V_E start at 1. With selection on individuals they
are real ones. The errors are the largest at generations 5, 10 and 20: that of the mean as a share
of its range or of a genetic standard deviation, and that of the populations' standard deviation.
"""

import warnings
from typing import Any

import jax
import numpy as np

import dme_jax as dme
from dme_jax._inference.optimise.objective import Objective
from dme_jax._inference.specification import specify
from dme_jax._simulation.lines import plan_line, run_lines

jax.config.update("jax_enable_x64", True)
TIMES = np.array([5, 10, 20.0])


def trait(loci: float = np.inf, plasticity: Any = 0, size: int = 100, **forces: Any) -> dme.Model:
    start = dme.Variances(additive=1, environmental=1, loci=loci)
    return dme.Model(dme.Forces(population_size=size, **forces), start, plasticity=plasticity)


def fitness(variance: float, timescale: float) -> dme.GaussianFitness:
    return dme.GaussianFitness(dme.Fluctuating(2, variance, timescale), 3)


MODELS = {
    "individuals, slow optimum": trait(size=50, selection=fitness(1, 3)),
    "individuals, quick optimum, plasticity": trait(
        size=50, selection=fitness(4, 0.3), plasticity=dme.Ramp([0, 1], [0, 20])
    ),
    "individuals, 40 loci": trait(40, size=50, selection=fitness(1, 3)),
    "weak optimum, 100 loci": trait(100, stabilizing=0.035, optimum=dme.Fluctuating(2, 1, 3)),
    "optimum, 100 loci": trait(100, stabilizing=0.05, optimum=dme.Fluctuating(2, 1, 3)),
    "gradient, 100 loci": trait(100, selection=dme.Fluctuating(0.1, 0.02, 2)),
    "gradient, 22 loci": trait(22, selection=dme.Fluctuating(0.1, 0.01, 2)),
    "gradient, 10 loci": trait(10, selection=dme.Fluctuating(0.05, 0.02, 2)),
}


def errors(model: dme.Model, populations: int) -> tuple[float, float, bool]:
    plans, means = {"": plan_line({"": model}, "", {"": TIMES}, populations)}, []
    for _, _, now in run_lines(plans, populations, {"": np.random.default_rng(0)}, None):
        means.append((now.measure("trait_mean"), now.means.std()))
    mean, spread = np.transpose(means)
    data = dme.Observations(TIMES, 0 * TIMES)
    likelihood = Objective(specify(model, data), dme.Diffusion()).likelihood
    found = likelihood.predictive_moments(np.zeros(0), "", TIMES, given_data=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dme.predict(model, TIMES, method="diffusion")
    in_mean = abs(found.means[:, 0] - mean).max() / max(abs(mean).max(), 1)
    return in_mean, abs(found.variances[:, 0] ** 0.5 / spread - 1).max(), bool(caught)


if __name__ == "__main__":
    print("| Model | Mean | Spread | Warns |\n|---|---|---|---|")
    for name, model in MODELS.items():
        mean, spread, warns = errors(model, 5000 if model.forces.on_individuals else 25_000)
        print(f"| {name} | {mean:.1%} | {spread:.1%} | {'yes' if warns else 'no'} |", flush=True)
