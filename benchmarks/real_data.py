"""Fits to published experiments. docs/real-data.md says where their data come from.

Usage: python benchmarks/real_data.py FOLDER [PICTURE_FOLDER]
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import jax

import dme_jax as dme
from dme_jax import Free

jax.config.update("jax_enable_x64", True)


def illinois(folder: Path) -> dict[str, dme.Fit]:
    def maize(selection: Any) -> dme.Model:
        forces = dme.Forces(population_size=20, selection=selection)
        return dme.Model(forces, dme.Frequency(0.25), dme.Loci([0.0058], [200]), start)

    def fit(model: Any, columns: Any) -> dme.Fit:
        oil = dme.read_observations(
            folder / "illinois_maize.csv", trait_mean=columns, log=True, end=80
        )
        return dme.fit(model, oil, method="diffusion", extra_variance={"trait_mean": Free(0.01)})

    lineage, start = "IHO#2 until 48, IRHO#2 until 55, ISHO#2", Free(1.0)
    return {
        "illinois_steps": fit(maize(dme.Steps(Free([1.0] * 3), Free([10.0, 20]))), lineage),
        "illinois_curve": fit(maize(dme.FreeCurve(17)), lineage),
    }


def illinois_branches(folder: Path) -> dict[str, dme.Fit]:
    """The high, reverse and switchback lines, under the gradients that their breeders applied."""
    columns = {"high": "IHO#2", "reverse": "IRHO#2", "switchback": "ISHO#2"}
    oil = dme.read_observations(folder / "illinois_maize.csv", trait_mean=columns, log=True, end=80)

    def fit(**variances: Any) -> dme.Fit:
        def line(gradient: float, *start: Any) -> dme.Model:
            return dme.Model(dme.Forces(population_size=20, selection=gradient), *start)

        models = {
            "high": line(18, dme.Variances(additive=Free(0.002), **variances), None, Free(1.5)),
            "reverse": line(-16, dme.Branch("high", 48)),
            "switchback": line(15, dme.Branch("reverse", 55)),
        }
        noise = {key: {"trait_mean": Free(0.002)} for key in ("extra_variance", "shared_variance")}
        return dme.fit(models, oil, method="diffusion", **noise)

    return {
        "illinois_infinite": fit(),
        "illinois_free_loci": fit(loci=Free(200.0)),
        "illinois_mutation": fit(mutational=Free(1e-5)),
    }


def sticklebacks(folder: Path) -> dict[str, dme.Fit]:
    """With an additive variance of 0.02, on which only N, β and S depend."""
    spines = dme.read_paleots(
        folder / "stickleback_spines.csv",
        where=["tt > 4.4", "nn > 0"],
        pool_below=5,
        generation_time=0.002,
    )

    def fit(**forces: Any) -> dme.Fit:
        given = dme.Forces(population_size=Free(2000.0), **forces)
        start = dme.Variances(additive=0.02, constant=True)
        return dme.fit(dme.Model(given, start, initial_trait_mean=Free(1.3)), spines)

    best = fit(stabilizing=Free(0.1), optimum=Free(1.0))
    table = dme.compare({"drift": fit(), "directional": fit(selection=Free(0.0)), "optimum": best})
    print(table.to_string(), "\n")
    return {"stickleback_optimum": best}


if __name__ == "__main__":
    warnings.simplefilter("ignore", dme.FitWarning)  # The summaries show them.
    for study in (illinois_branches, sticklebacks, illinois):
        for name, result in study(Path(sys.argv[1])).items():
            print(f"{name}\n{result}\n", flush=True)
            if sys.argv[2:]:
                result.plot().savefig(Path(sys.argv[2]) / f"{name}.png", dpi=80)
