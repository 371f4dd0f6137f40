"""The explanations of a plateau, fitted to the Illinois protein lines for docs/real-data.md.

Usage: python benchmarks/illinois_plateau.py FOLDER [PICTURE]
"""

import math
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import dme_jax as dme
from dme_jax import Free

jax.config.update("jax_enable_x64", True)

LINES = {"high": ("IHP", 1), "low": ("ILP", -1)}
START = 10.93  # The founders' mean, in per cent.
TIMES = np.linspace(0, 200, 51)


def explanations(direction: int) -> dict[str, dme.Model]:
    def model(loci: Any = math.inf, scale: Any = None, **natural: Any) -> dme.Model:
        selection = dme.Truncation(0.2, direction, sexes=1)
        forces = dme.Forces(population_size=20, selection=selection, **natural)
        start = dme.Variances(
            additive=Free(0.3), environmental=Free(1.0), loci=loci, mutational=Free(0.003)
        )
        return dme.Model(forces, start, initial_trait_mean=START, scale=scale)

    bounds = (0, Free(60.0, upper=100)) if direction > 0 else (Free(2.0), 100)
    few = 100.0 if direction > 0 else 4.0  # The number of loci has more than one local optimum.
    return {
        "drift alone": model(),
        "few loci": model(loci=Free(200.0)),
        "natural selection": model(stabilizing=Free(0.03), optimum=START),
        "0 to 100%": model(scale=dme.Bounded(0, 100)),
        "a fitted bound": model(scale=dme.Bounded(*bounds)),
        "few loci and 0 to 100%": model(loci=Free(few), scale=dme.Bounded(0, 100)),
    }


def fits_of(data: dme.Observations, direction: int) -> dict[str, dme.Fit]:
    fits, noise = {}, {"trait_mean": Free(0.3), "phenotypic_variance": Free(0.2)}
    for name, model in explanations(direction).items():
        begun = time.process_time()
        fits[name] = fit = dme.fit(model, data, method="diffusion", extra_variance=noise)
        print(f"\n{name}, in {time.process_time() - begun:.1f} s\n{fit}")
        print(fit.derived.filter(["limit", "half_life"], axis=0), flush=True)
    print(dme.compare(fits).to_string())
    return fits


def draw(axes: Any, data: dme.Observations, fits: dict[str, dme.Fit]) -> None:
    panels = dict(zip(("trait_mean", "phenotypic_variance"), axes, strict=True))
    for quantity, panel in panels.items():
        panel.plot(data.times, getattr(data, quantity), ".", color="0.5", markersize=4)
    for (name, fit), style in zip(fits.items(), ("-", ":", "-.", "-", "--"), strict=False):
        expected = fit.forecast(TIMES, same_populations=False)
        for quantity, rows in expected.groupby("quantity"):
            panels[quantity].plot(rows["time"], rows["mean"], style, label=name)
        print(name, fit.forecast([200]).iloc[0].to_dict(), flush=True)
    axes[1].set(yscale="log", xlabel="generation")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The summaries show them.
    path = Path(sys.argv[1]) / "illinois_ears.csv"
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
    for own, (line, (column, direction)) in zip(axes.T, LINES.items(), strict=True):
        data = dme.read_observations(path, trait=column, variances_as_data=True)
        draw(own, data, fits_of(data, direction))
        own[0].set_title(f"{line} protein")
    axes[0, 0].set_ylabel("mean (%)")
    axes[1, 0].set_ylabel("variance between ears")
    axes[0, 1].legend(frameon=False)
    if sys.argv[2:]:
        figure.savefig(sys.argv[2], dpi=80)
