"""How far the closure for stabilising selection is from simulated populations, and when it warns.

Each population has N = 200 and 4Nμ = 0.5, and starts with every frequency at one half. The optimum
lies a little over one genetic standard deviation away.
"""

import warnings
from typing import NamedTuple

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
import dme_jax as dme

SIZE = 200
TIMES = np.array([0, 1, 2, 5, 10, 20, 50, 100, 200, 400, 600])
LOCI_SIMULATED = 60_000  # Over all the replicates of one case.


class Case(NamedTuple):
    label: str
    effects: list[float]
    counts: list[float]
    strength: float
    shift: float = 0.0


def equal(label: str, count: int, pull: float) -> Case:
    """Equal loci with a genetic variance of 1, so that S·V_A is `pull`."""
    return Case(label, [(2 / count) ** 0.5] * 2, [count / 2] * 2, pull)


CASES = [
    Case("100 loci of effect 0.3, optimum 3", [0.3, 0.3], [50, 50], 0.05, 3),
    Case("80 of 0.15 and 20 of 0.45, optimum 2", [0.15, 0.45], [80, 20], 0.03, 2),
    *(equal(f"{count} loci", count, 0.02) for count in (20, 10, 4)),
    *(equal(f"{count} loci, weak selection", count, 0.001) for count in (4,)),
    *(equal(f"{count} loci, strong selection", count, 0.2) for count in (50, 20, 10)),
    *(
        Case(
            f"2 large effects, {share:.0%} of V_A",
            [(0.02 * (1 - share)) ** 0.5, share**0.5],
            [100, 2],
            0.05,
        )
        for share in (0.3, 0.6, 0.9)
    ),
    *(equal("400 loci", 400, pull) for pull in (0.1, 0.5, 1.5)),
]


def row(case: Case) -> str:
    loci = dme.Loci(case.effects, case.counts)
    variance = loci.counts @ loci.effects**2 / 2
    shift = case.shift or 1.2 * variance**0.5
    forces = dme.Forces(
        population_size=SIZE, mutation=0.125 / SIZE, stabilizing=case.strength, optimum=shift
    )
    model = dme.Model(forces, dme.Frequency(0.5), loci)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        closure = dme.predict(model, TIMES, method=dme.Diffusion(nodes=64))
    runs = dme.simulate(model, TIMES, replicates=int(LOCI_SIMULATED / sum(case.counts)), seed=1)
    mean = abs(closure.trait_mean - runs.trait_mean) / shift
    variance_error = abs(closure.genetic_variance - runs.genetic_variance) / variance
    warned = any(w.category is dme.ApproximationWarning for w in caught)
    figures = " | ".join(f"{x.max():.1%}" for x in (mean, mean[TIMES >= 20], variance_error))
    verdict = "yes" if warned else "no"
    return f"| {case.label} | {case.strength * variance:.3g} | {figures} | {verdict} |"


if __name__ == "__main__":
    print(
        "| Case | S·V_A | Mean | Mean from generation 20 | Variance | Warns |\n"
        "|---|---|---|---|---|---|"
    )
    for case in CASES:
        print(row(case), flush=True)
