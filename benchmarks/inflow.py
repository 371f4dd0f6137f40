"""How close a trait under inflow and stabilising selection is to simulated individuals.

Usage: python benchmarks/inflow.py [--cases]

Neither simulation uses the package. The first has 40,000 individuals with breeding values, over a
grid of rates, distances and strengths. The second has small populations with 2,048 unlinked loci,
from tests/breeding.py. V_A and V_E are 1, the optimum is at 0, and the runs last 40 generations.
The error in the mean is a share of its range, or of a fifth of a genetic standard deviation if that
is more. The error in the variance is a share of its value at the time.
"""

import argparse
import itertools
import math
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

jax.config.update("jax_enable_x64", True)
import dme_jax as dme

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from breeding import Islands, island_series

GENERATIONS, PULSE, MANY = 40, 10, 40_000
TIMES = np.arange(GENERATIONS + 1)
FORMS = ("GaussianFitness", "stabilizing")


class Case(NamedTuple):
    rate: float
    pulse: float
    distance: float  # From the optimum to the source.
    width: float  # ω²
    from_source: bool  # Whether the population begins at the source's mean, or at the optimum.
    selfing: float = 0.0
    ploidy: int = 2
    size: float = math.inf

    @property
    def inbreeding(self) -> float:
        return self.selfing / (2 - self.selfing)

    def model(self, form: str) -> dme.Model:
        """Fitness of the width ω on phenotypes is that of 1/(ω² + V_E) on breeding values."""
        selection = {"selection": dme.GaussianFitness(0, self.width**0.5)}
        selection = {"stabilizing": 1 / (self.width + 1)} if form == "stabilizing" else selection
        migration = dme.Migration(self.rate, pulses={PULSE: self.pulse}, trait_mean=self.distance)
        return dme.Model(
            dme.Forces(population_size=self.size, migration=migration, **selection),
            dme.Variances(additive=1, environmental=1),
            initial_trait_mean=self.distance * self.from_source,
            ploidy=self.ploidy,
            inbreeding=self.inbreeding,
        )


def breeding_values(case: Case, rng: np.random.Generator) -> np.ndarray:
    """The means and variances of many individuals, each with its own inbreeding f.

    The offspring's mean and variance are set to their expectations, which takes out most noise.
    """

    def standard(count: int) -> np.ndarray:
        x = rng.standard_normal(count)
        return (x - x.mean()) / x.std()

    def admit(share: float) -> None:
        if count := round(share * MANY):
            kept = z[count:]
            z[count:] = z.mean() + (kept - kept.mean()) * z.std() / kept.std()
            z[:count], f[:count] = case.distance + standard(count), case.inbreeding

    z, f = case.distance * case.from_source + standard(MANY), np.full(MANY, case.inbreeding)
    series = [(z.mean(), z.var())]
    for generation in range(GENERATIONS):
        admit(case.pulse * (generation == PULSE))
        weights = np.exp(-(z**2) / (2 * (case.width + 1)))
        mean = np.average(z, weights=weights)
        variance, gap = np.average((z - mean) ** 2, weights=weights), case.distance - mean
        mean += case.rate * gap
        variance += case.rate * (1 - variance + (1 - case.rate) * gap**2)
        pointers = (np.arange(MANY) + rng.random()) * weights.sum() / MANY
        chosen = rng.permutation(np.searchsorted(weights.cumsum(), pointers).clip(0, MANY - 1))
        z, f = z[chosen], f[chosen]
        admit(case.rate)
        is_selfed = rng.random(MANY) < case.selfing
        mates = np.where(is_selfed, np.arange(MANY), rng.permutation(MANY))
        within = (2 - f - f[mates]) / (4 * (1 + case.inbreeding))
        series.append((mean, (1 + case.selfing) / 2 * variance + within.mean()))
        order = rng.permutation(MANY)
        z = ((z + z[mates]) / 2 + within**0.5 * rng.standard_normal(MANY))[order]
        z = series[-1][0] + (z - z.mean()) * (series[-1][1] / z.var()) ** 0.5
        f = (is_selfed * (1 + f) / 2)[order]
    return np.transpose(series)


def genotypes(case: Case, rng: np.random.Generator) -> np.ndarray:
    """The same, as averages over populations that begin at the source's mean."""
    size = round(case.size * (1 + case.inbreeding))
    islands = Islands(rng, 100_000 // size, size, 0, 1, 32, case.ploidy, case.selfing)

    def log_fitness(z: np.ndarray) -> np.ndarray:
        return -((z + case.distance) ** 2) / (2 * case.width)

    series = island_series(islands, log_fitness, GENERATIONS, case.rate, {PULSE: case.pulse})
    return series.mean(axis=2) + np.array([[case.distance], [0]])


def compare(case: Case, form: str, simulated: np.ndarray) -> dict[str, object]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = dme.predict(case.model(form), TIMES)
    means, variances = simulated
    scale = max(np.ptp(means), variances.max() ** 0.5 / 5)
    return case._asdict() | {
        "form": form,
        "mean": float(abs(found.trait_mean - means).max() / scale),
        "variance": float(abs(found.genetic_variance / variances - 1).max()),
        "warns": any(issubclass(one.category, dme.ApproximationWarning) for one in caught),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", action="store_true", help="List every case of the grid.")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    inflows = ((0.005, 0), (0.02, 0), (0.1, 0), (0, 0.3))
    grid = itertools.product(inflows, (1, 2, 4), (100, 30, 10), (False, True), (0, 0.8))
    rows = []
    for inflow, *rest in grid:
        simulated = breeding_values(case := Case(*inflow, *rest), rng)
        rows += [compare(case, form, simulated) for form in FORMS]
    table = pd.DataFrame(rows).drop(columns=["ploidy", "size"])
    table["error"] = table[["mean", "variance"]].max(axis=1)
    if options.cases:
        print(table.round(3).to_string())
    bands = pd.cut(table["error"], [0, 0.01, 0.02, 0.03, math.inf])
    counts = table.groupby(["form", "selfing", bands], observed=False)["warns"]
    print(counts.agg(cases="size", warned="sum").to_string())
    print(table[~table["warns"]].groupby("form")[["mean", "variance"]].max().round(3))

    small = [
        Case(0.02, 0, 2, 30, True, size=100),
        Case(0.02, 0, 3, 30, True, size=500),
        Case(0.05, 0.3, 3, 30, True, size=200),
        Case(0.02, 0, 3, 30, True, ploidy=1, size=200),
        Case(0.02, 0, 2, 30, True, selfing=0.5, size=200),
        Case(0.02, 0, 2, 30, True, selfing=0.95, size=200),
        Case(0.02, 0, 4, 10, True, size=200),
    ]
    rows = [compare(case, FORMS[0], genotypes(case, rng)) for case in small]
    print(pd.DataFrame(rows).drop(columns=["form", "from_source"]).round(3).to_string())


if __name__ == "__main__":
    main()
