"""Fits to published experiments. docs/real-data.md says where their data come from.

Usage: python benchmarks/real_data.py FOLDER [PICTURE_FOLDER]
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import dme_jax as dme
from dme_jax import Free

jax.config.update("jax_enable_x64", True)


def illinois(folder: Path) -> dict[str, dme.Fit]:
    def maize(selection: Any, p: float = 0.25, effect: float = 0.0058) -> dme.Model:
        forces = dme.Forces(population_size=20, selection=selection)
        return dme.Model(forces, dme.Frequency(p), dme.Loci([effect], [200]), start)

    def fit(model: Any, columns: Any, end: int = 80) -> dme.Fit:
        oil = dme.read_observations(
            folder / "illinois_maize.csv", trait_mean=columns, log=True, end=end
        )
        return dme.fit(model, oil, method="diffusion", extra_variance={"trait_mean": Free(0.01)})

    lineage, start = "IHO#2 until 48, IRHO#2 until 55, ISHO#2", Free(1.0)
    lines = {"high": "IHO#2", "low": "ILO#2"}
    return {
        "illinois_steps": fit(maize(dme.Steps(Free([1.0] * 3), Free([10.0, 20]))), lineage),
        "illinois_curve": fit(maize(dme.FreeCurve(17)), lineage),
        "illinois_lines": fit({name: maize(Free(0.0), 0.5, 0.01) for name in lines}, lines, end=40),
    }


def sticklebacks(folder: Path, size: Any, extra: dict[str, Free] | None) -> dict[str, dme.Fit]:
    """1,000 equal loci at frequency one half, with an additive variance of 0.02."""
    spines = dme.read_observations(
        folder / "stickleback_spines.csv", generation_time=0.002, origin=4.5
    )
    loci = dme.Loci([np.sqrt(2 * 0.02 / 1000)], [1000])

    def fit(**forces: Any) -> dme.Fit:
        given = dme.Forces(population_size=size, mutation=1e-5, **forces)
        model = dme.Model(given, dme.Frequency(0.5), loci, Free(1.3))
        return dme.fit(model, spines, method="diffusion", extra_variance=extra)

    best = fit(stabilizing=Free(0.1), optimum=Free(1.0))
    table = dme.compare({"drift": fit(), "directional": fit(selection=Free(0.0)), "optimum": best})
    print(table.to_string(), f"\nThe later half averages {spines.trait_mean[-30:].mean():.3f}.\n")
    return {"stickleback_optimum" + "_free_size" * isinstance(size, Free): best}


if __name__ == "__main__":
    warnings.simplefilter("ignore", dme.FitWarning)  # The summaries show them.
    for study, *assumed in (
        (illinois,),
        (sticklebacks, 20_000, {"trait_mean": Free(1e-3)}),
        (sticklebacks, Free(2000.0), None),
    ):
        for name, result in study(Path(sys.argv[1]), *assumed).items():
            print(f"{name}\n{result}\n", flush=True)
            if sys.argv[2:]:
                result.plot().savefig(Path(sys.argv[2]) / f"{name}.png", dpi=80)
