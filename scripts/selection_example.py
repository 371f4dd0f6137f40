"""Simulate the data of `dme example selection`, and write them among the package's examples."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import dme_jax as dme

HEADING = (
    "# Simulated data, not a real experiment: h2 = 0.4, V_P = 1, 200 loci, 20 parents from 100.\n"
    "# The greenhouse moves all lines alike, by chance and by -0.15 a generation.\n"
)
SCORED, GENERATIONS = 100, np.arange(9)


def table() -> pd.DataFrame:
    start = dme.Variances(heritability=0.4, phenotypic=1, loci=200)
    models = {
        name: dme.Model(
            dme.Forces(population_size=20, selection=dme.Truncation(0.2, direction)),
            start,
            initial_trait_mean=10,
        )
        for name, direction in {"up": 1, "down": -1, "control": 0}.items()
    }
    lines = dme.simulate(
        models,
        GENERATIONS,
        seed=1,
        observe=["trait_mean"],
        standard_errors={"trait_mean": SCORED**-0.5},
        shared_variance={"trait_mean": 0.3**2},
    )
    rows = []
    for name, line in lines.items():
        means = line.trait_mean - 0.15 * GENERATIONS
        means[0] = 10  # One sample of the base stands for all the lines.
        own = pd.DataFrame({"line": name, "generation": GENERATIONS, "mean": means})
        applied = {"differential": line.differentials, "variance_change": line.variance_changes}
        own = own.assign(se=SCORED**-0.5)
        rows.append(own if name == "control" else own.join(pd.DataFrame(applied)))
    return pd.concat(rows).round(3)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    path = Path(__file__).resolve().parents[1] / "dme_jax" / "examples" / "selection.csv"
    path.write_text(HEADING + table().to_csv(index=False, lineterminator="\n"), encoding="utf-8")
