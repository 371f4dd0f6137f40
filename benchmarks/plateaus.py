"""How far `predict` is from individuals over the long term, and when it warns.

The individuals are those of tests/breeding.py, which shares no code with the package. Every trait
starts at 0 with V_A = 1, and N is given as the number of parents. An error is the largest
difference in the mean over eight generations, as a share of the largest response. It is positive
where `predict` responds too much.

Usage: python benchmarks/plateaus.py [LABEL ...]
"""

import math
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from breeding import LongTerm, measuring

import dme_jax as dme

jax.config.update("jax_enable_x64", True)

GENERATIONS, BLOCK = 32, 8
SCORED = 8000  # Over all the replicates.


class Case(NamedTuple):
    label: str
    parents: int = 100
    kept: float = 0.2
    environmental: float = 2.0
    loci: int = 256
    mutational: float = 0.0
    stabilizing: float = 0.0
    bounds: tuple[float, float] | None = None
    direction: int = 1
    measured: bool = False  # Whether the model is given the differentials.


CASES = [
    *(
        Case("mutation", parents, loci=loci, mutational=supply)
        for parents in (20, 100)
        for loci in (10, 50)
        for supply in (0.003, 0.03)
    ),
    *(
        Case("natural selection", parents, kept, loci=loci, stabilizing=strength)
        for parents, kept, loci in (
            (20, 0.2, 256),
            (100, 0.2, 256),
            (100, 0.5, 256),
            (100, 0.2, 50),
        )
        for strength in (0.03, 0.1, 0.5)
    ),
    *(
        Case("scale", bounds=bounds, direction=direction, measured=measured)
        for bounds, direction in (
            *(((-distance, math.inf), side) for distance in (16, 8, 4) for side in (-1, 1)),
            *(((-distance, distance), 1) for distance in (32, 16, 8, 4)),
            ((-8, 32), 1),
        )
        for measured in (False, True)
    ),
]


def individuals(case: Case, rng: np.random.Generator) -> np.ndarray:
    """By replicate, each generation's mean, differential and change of variance."""
    scored, rows = round(case.parents / case.kept), []
    herds = LongTerm(rng, SCORED // scored, scored, *case[3:7])
    measure = measuring(*case.bounds, 0, 1 + case.environmental) if case.bounds else np.asarray
    for _ in range(GENERATIONS + 1):
        everyone, parents = map(measure, herds.breed(lambda z: case.direction * z, case.parents))
        mean, change = everyone.mean(axis=1), parents.var(1, ddof=1) - everyone.var(1, ddof=1)
        rows.append([mean, parents.mean(axis=1) - mean, change])
    return np.transpose(rows, (2, 1, 0))


def compare(case: Case, rng: np.random.Generator) -> str:
    each, times = individuals(case, rng), np.arange(GENERATIONS + 1)
    means, *applied = each.mean(axis=0)
    selection = dme.Truncation(case.kept, case.direction)
    if case.measured:
        differentials, changes = (dme.Steps(x, times[1:]) for x in applied)
        selection = dme.Differential(differentials, variance_change=changes)
    forces = dme.Forces(
        population_size=case.parents,
        selection=selection,
        stabilizing=case.stabilizing,
        scored=case.parents / case.kept,
    )
    start = dme.Variances(
        additive=1, environmental=case.environmental, loci=case.loci, mutational=case.mutational
    )
    scale = case.bounds and dme.Bounded(*case.bounds)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = dme.Model(forces, start, initial_trait_mean=0, scale=scale)
        predicted = dme.predict(model, times, method="diffusion").trait_mean
    each = case.direction * (predicted - each[:, 0])[:, 1:] / abs(means).max()
    each = each.reshape(len(each), -1, BLOCK).mean(axis=2)
    errors = each.mean(axis=0)
    worst = abs(errors).argmax()
    noise = each[:, worst].std(ddof=1) / len(each) ** 0.5
    warned = "; ".join(str(x.message)[:50] for x in caught)
    return f"{errors[worst]:+.1%} ± {noise:.1%} {warned}"


if __name__ == "__main__":
    for seed, one in enumerate(CASES):
        if sys.argv[1:] and one.label not in sys.argv[1:]:
            continue
        given = {k: x for k, x in one._asdict().items() if x != Case._field_defaults.get(k)}
        print(given, compare(one, np.random.default_rng(seed)), flush=True)
