"""How far `predict` is from simulated individuals under selection, and when it warns.

Every trait starts with V_A = 1, from equal loci. An error is the largest difference in the mean up
to some generation, as a share of the largest response. It is positive where `predict` is too high.
"""

import collections
import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
import dme_jax as dme

TIMES = np.arange(21)
LOCI = (2, 5, 10, 20, 50, 200, math.inf)
PARENTS = (5, 10, 20, 50, 200)
PARENTS_SIMULATED = 16_000  # Over all the replicates of one case.


class Design(NamedTuple):
    label: str
    selection: Any
    environmental: float
    frequency: float = 0.5
    scored_per_parent: float | None = None

    def model(self, parents: float, loci: float, selection: Any = None) -> dme.Model:
        scored = self.scored_per_parent and self.scored_per_parent * parents
        forces = dme.Forces(
            population_size=parents, selection=selection or self.selection, scored=scored
        )
        start = dme.Variances(
            additive=1, environmental=self.environmental, loci=loci, frequency=self.frequency
        )
        return dme.Model(forces, start)


FIFTH = Design("Top fifth, h² = 0.5", dme.Truncation(0.2), 1)
FIFTH_NOISY = Design("Top fifth, h² = 0.2", dme.Truncation(0.2), 4)
OPTIMUM = Design("Optimum 3, ω² = 5, h² = 0.5", dme.GaussianFitness(3, 5**0.5), 1)
MEASURED = Design("Differential 1, h² = 0.5", dme.Differential(1), 1)

# The means of 60 populations with 200 loci, from a separate simulation of individuals. Each has
# its parents, the effective size that goes with them, its generations and its means.
REFERENCES = [
    (FIFTH, 50, 41.7, [1, 2, 5, 10, 20], [0.985, 1.81, 4.14, 7.64, 13.21]),
    (FIFTH_NOISY, 50, 41.7, [1, 2, 5, 10, 20], [0.62, 1.20, 2.80, 5.29, 9.54]),
    (OPTIMUM, 300, 300, [1, 2, 5, 10, 40], [0.443, 0.781, 1.53, 2.24, 2.98]),
]
# The warning's constants are fitted to both lists. The second has harder designs.
DESIGNS = [FIFTH, FIFTH_NOISY, MEASURED, OPTIMUM]
OTHERS = [
    Design("Top twentieth, h² = 0.33", dme.Truncation(0.05), 2),
    Design("Top third of one sex, h² = 0.8", dme.Truncation(1 / 3, sexes=1), 0.25),
    Design("Top fifth, from p = 0.2", dme.Truncation(0.2), 1, frequency=0.2),
    Design("Top fifth, from p = 0.8", dme.Truncation(0.2), 1, frequency=0.8),
    Design("Top fifth, then bottom", dme.Truncation(0.2, dme.Steps([1, -1], at=[5])), 1),
    Design("Optimum 6, ω² = 10, 2N scored", dme.GaussianFitness(6, 10**0.5), 1, 0.5, 2),
]


def predict(model: dme.Model, times: Any, method: str = "diffusion") -> tuple[Any, bool]:
    """The prediction, and whether it warns of the closure for individuals."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prediction = dme.predict(model, times, method=method)
    return prediction, any("Selection on individuals" in str(w.message) for w in caught)


def worst(ours: Any, theirs: Any, scale: Any) -> float:
    errors = (np.asarray(ours) - theirs) / scale
    return float(errors[abs(errors).argmax()])


def table(*columns: Any) -> None:
    print("\n| " + " | ".join(map(str, columns)) + " |\n" + "|---" * len(columns) + "|")


def references() -> None:
    print("The largest error at any of the five generations, as a share of the mean then.")
    table("Design", "Against", "`simulate`", "diffusion", "general", "Infinite loci")
    for design, parents, effective, times, means in REFERENCES:
        model = design.model(parents, 200)
        own = dme.simulate(model, times, replicates=50_000 // parents, seed=1).trait_mean
        endless = dme.simulate(design.model(parents, math.inf), times, replicates=2000, seed=1)
        finite = design.model(effective, 200)
        closures = [predict(finite, times, method)[0] for method in ("diffusion", "general")]
        closures.append(predict(design.model(effective, math.inf), times)[0])
        curves = [own, *(closure.trait_mean for closure in closures)]
        for label, truths in (
            ("the reference", [means] * 4),
            ("`simulate`", [own] * 3 + [endless.trait_mean]),
        ):
            cells = [f"{worst(x, y, y):+.1%}" for x, y in zip(curves, truths, strict=True)]
            print(f"| {design.label} | {label} | {' | '.join(cells)} |", flush=True)


def case(design: Design, parents: int, loci: float, tally: collections.Counter) -> str:
    """The errors in the mean and in V_A, starred if it warns. `tally` counts shorter spans too."""
    model = design.model(parents, loci)
    runs = dme.simulate(model, TIMES, replicates=PARENTS_SIMULATED // parents, seed=1)
    if isinstance(design.selection, dme.Differential):
        applied = (
            dme.Steps(x, at=TIMES[1:-1]) for x in (runs.differentials, runs.variance_changes)
        )
        model = design.model(
            parents, loci, dme.Differential(next(applied), variance_change=next(applied))
        )
    for last in (5, 10, 20):
        times = np.minimum(TIMES, last)
        closure, warned = predict(model, times)
        error = worst(closure.trait_mean, runs.trait_mean[times], abs(runs.trait_mean[times]).max())
        tally[int(np.digitize(abs(error), [0.02, 0.03, 0.04])), warned] += 1
    variance_error = abs(worst(closure.genetic_variance, runs.genetic_variance, 1))
    return f"{error:+.1%} ({variance_error:.0%}){' *' * warned}"


def grid(designs: list[Design], all_loci: Any, all_parents: Any) -> None:
    print("\nOver 20 generations: the error in the mean (and in V_A). A star marks a warning.")
    table("Design", "Loci", *(f"N = {parents}" for parents in all_parents))
    tally = collections.Counter()
    for design in designs:
        for loci in all_loci:
            cells = [case(design, parents, loci, tally) for parents in all_parents]
            print(f"| {design.label} | {loci} | {' | '.join(cells)} |", flush=True)
    table("Error over 5, 10 or 20 generations", "Cases", "Warned")
    for i, band in enumerate(["Below 2%", "2 to 3%", "3 to 4%", "Above 4%"]):
        print(f"| {band} | {tally[i, True] + tally[i, False]} | {tally[i, True]} |")


if __name__ == "__main__":
    references()
    grid(DESIGNS, LOCI, PARENTS)
    grid(OTHERS, (5, 20, 100, math.inf), (8, 24, 100))
