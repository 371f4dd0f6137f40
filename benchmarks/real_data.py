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


def one_allele(size: int, observed: Any) -> dme.Fit:
    def locus(selection: Any) -> dme.Model:
        return dme.Model(dme.Forces(population_size=size, selection=selection), dme.Uniform())

    result = dme.fit(locus(Free(0.0)), observed)
    print(dme.compare({"neutral": locus(0.0), "selected": result}).to_string(), "\n")
    return result


def ancient(folder: Path) -> dict[str, dme.Fit]:
    columns = {"site": "ID", "count": "d{time}", "sample_size": "n{time}"}
    dates = {"times": [20000, 13100, 3700, 2800, 1100, 500], "ages": True, "generation_time": 5}
    path = folder / "horse_coat_counts.txt"
    horses = dme.read_observations(path, per_site=True, **columns, **dates)
    people = {"design": folder / "britain_samples.tsv", "sample": "GenID", "time": "MeanYBP"}
    people |= {"ages": True, "generation_time": 28.1}
    lactase = dme.read_vcf(folder / "britain_lactase.vcf.gz", sites="rs4988235", **people)
    fits = {gene: one_allele(2500, observed) for gene, observed in horses.items()}
    return fits | {"lactase": one_allele(5000, lactase.observations)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", dme.FitWarning)  # The summaries show them.
    for study in (ancient, illinois_branches, sticklebacks, illinois):
        for name, result in study(Path(sys.argv[1])).items():
            print(f"{name}\n{result}\n", flush=True)
            if sys.argv[2:]:
                result.plot().savefig(Path(sys.argv[2]) / f"{name}.png", dpi=80)
