"""Fits to published spectra. docs/real-data.md says where they come from.

Usage: python benchmarks/real_spectra.py FOLDER
"""

import sys
import time
import warnings
from pathlib import Path
from typing import Any

from timing import dme

Free = dme.Free
NOW, MUTATION = 50_000, 1e-8
RATES = {"syn": 0.1441975, "mis": 0.3425561, "lof": 0.0255940}  # Of all the sites of a class.


def sites(first: Any, history: Any, effects: Any, count: float) -> dme.Model:
    before, after = (
        dme.Forces(population_size=size, selection=1, mutation=MUTATION)
        for size in (first, history)
    )
    return dme.Model(after, dme.InfiniteSites(before), dme.Loci.from_distribution(effects, count))


def timed_fit(title: str, *arguments: Any, **options: Any) -> dme.Fit:
    began = time.process_time()
    result = dme.fit(*arguments, **options)
    print(f"{title}, in {time.process_time() - began:.2f} s\n{result}\n", flush=True)
    return result


def mende(folder: Path) -> None:
    spectra = dme.read_spectra(folder / "mende_spectra.csv", sampled_at=NOW)

    def fit(title: str, first: Any, history: Any, names: list[str]) -> dme.Fit:
        effects = {name: dme.Gamma(Free(-0.001), Free(0.5)) for name in RATES} | {"syn": 0}
        models = {x: sites(first, history, effects[x], RATES[x] / MUTATION) for x in names}
        wrong = {name: Free(0.01) for name in names}
        return timed_fit(title, models, {x: spectra[x] for x in names}, misidentified=wrong)

    first = Free(10_000)
    history = dme.Steps([first, Free(10_000)], at=[Free(NOW / 2)])
    found = fit("The history", first, history, ["syn"]).model["syn"].forces.population_size
    held = fit("The effects, with that held", found.values[0], found, ["mis", "lof"])
    joint = fit("Both together", first, history, list(RATES))
    for table in ("parameters", "derived"):
        wide, narrow = (getattr(x, table).eval("standard_error / estimate") for x in (joint, held))
        print(f"Relative errors, joint over held:\n{(wide / narrow).dropna()}")


def distortion(folder: Path) -> None:
    spectra = dme.read_spectra(folder / "fastdfe_spectra.csv")
    effects = {"neutral": 0, "selected": dme.Gamma(Free(-0.001), Free(0.5))}
    models = {x: sites(10_000, 10_000, effects[x], spectra[x].total.sum()) for x in effects}
    timed_fit(
        "fastDFE's example, where S is 40,000 times the effect", models, spectra, distortion=True
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", dme.FitWarning)  # The summaries show them.
    distortion(Path(sys.argv[1]))
    mende(Path(sys.argv[1]))
