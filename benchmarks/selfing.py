"""How close selection on individuals is to simulation, in haploids and partial selfers.

Usage: python benchmarks/selfing.py

V_A and V_E are 1, and the loci are infinitely many. The error is the largest in the mean up to a
horizon, as a share of the response.
"""

import itertools
import warnings

import jax
import numpy as np
import pandas as pd

jax.config.update("jax_enable_x64", True)
import dme_jax as dme

SELECTION = {"top 30%": dme.Truncation(0.3), "optimum 4, ω² = 10": dme.GaussianFitness(4, 10**0.5)}
MATING = [{"ploidy": 1}, *({"inbreeding": x} for x in (0.2, 0.5, 0.8, 0.95))]
TIMES = np.arange(21)

if __name__ == "__main__":
    rows = []
    for name, mating, size in itertools.product(SELECTION, MATING, (15, 50, 300)):
        forces = dme.Forces(population_size=size, selection=SELECTION[name])
        model = dme.Model(forces, dme.Variances(additive=1, environmental=1), **mating)
        simulated = dme.simulate(model, TIMES, replicates=6000 // size + 40, seed=0).trait_mean
        for horizon in (5, 10, 20):
            with warnings.catch_warnings(record=True, action="always") as caught:
                predicted = dme.predict(model, TIMES.clip(0, horizon)).trait_mean
            error = abs(predicted - simulated)[: horizon + 1].max() / simulated[horizon]
            rows.append((name, str(mating), size, horizon, float(error), bool(caught)))
    table = pd.DataFrame(rows, columns=["selection", "mating", "N", "horizon", "error", "warns"])
    table["cell"] = table["error"].map("{:.1%}".format) + np.where(table["warns"], " *", "")
    print(table.pivot(index=["selection", "mating", "N"], columns="horizon", values="cell"))
    bands = pd.cut(table["error"], [0, 0.02, 0.03, 0.04, np.inf])
    print(table.groupby(bands, observed=False)["warns"].agg(cases="size", warned="sum"))
