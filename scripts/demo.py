"""Predict the paper's Example 2, and fit a changing selection. Plots go to the given folder."""

import sys
from pathlib import Path

import jax
import matplotlib
import numpy as np

import dme_jax as dme

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")


def predict_example_2(picture: Path) -> None:
    before = dme.Forces.scaled(
        population_size=500, N_selection=-1, N_overdominance=4, four_N_mutation=0.5
    )
    after = dme.Forces.scaled(population_size=500, N_selection=1, four_N_mutation=0.1)
    prediction = dme.predict(dme.Model(after, dme.Equilibrium(before)), np.linspace(0, 10_000, 201))
    prediction.plot().savefig(picture, dpi=110)
    print(
        f"Example 2: MaxEnt is within {prediction.error:.1%} of the exact curve. See {picture}.\n"
    )


def fit_changing_selection(picture: Path) -> None:
    def model(values: object) -> dme.Model:
        forces = dme.Forces(
            population_size=100, selection=dme.Steps(values, at=[40, 80]), mutation=0.002
        )
        start = dme.Equilibrium(dme.Forces(population_size=100, mutation=0.002))
        return dme.Model(forces, start, dme.Loci(effects=[0.5], counts=[100]))

    truth = [0.02, -0.02, 0.01]
    noise = {"observe": ["trait_mean"], "standard_errors": {"trait_mean": 0.3}}
    observed = dme.simulate(model(truth), np.arange(0, 121, 5), replicates=4, seed=1, **noise)
    result = dme.fit(model(dme.Free([0.0, 0.0, 0.0])), observed)
    result.plot().savefig(picture, dpi=110)
    print(f"Four simulated populations under selection {truth}:\n{result}\nSee {picture}.\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    predict_example_2(folder / "prediction.png")
    fit_changing_selection(folder / "fit.png")
