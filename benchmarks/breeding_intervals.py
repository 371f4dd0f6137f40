"""How often 95% intervals hold the truth in experiments on individuals.

Usage: python benchmarks/breeding_intervals.py [--experiments N] [DESIGN ...]

The individuals are those of tests/breeding.py, which uses none of the package. They have 256
unlinked loci, V_A = 1 and h² = 0.4. The data are what a breeder has: the mean of those scored, its
standard error, and the differentials. The fits assume infinitely many loci.
"""

import copy
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
from intervals import Outcomes, coverage, main

import dme_jax as dme
from dme_jax import Free, Steps

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from breeding import Herds, Pleiotropic

ENVIRONMENTAL, PARENTS, SCORED = 1.5, 20, 100


def breed_line(herd: Herds, scores: list[Any], parents: int = PARENTS) -> np.ndarray:
    """For each generation: the mean, its error, the differential and the change of variance."""
    rows = []
    for score in scores:
        (scored,), (kept,) = herd.breed(score, parents)
        variance = scored.var(ddof=1)
        selection = kept.mean() - scored.mean(), kept.var(ddof=1) - variance
        rows.append((scored.mean(), math.sqrt(variance / scored.size), *selection))
    return np.transpose(rows)


def series(records: np.ndarray, first: int = 0, effects: Any = 0) -> dme.Observations:
    times = first + np.arange(records.shape[1])
    return dme.Observations(times, records[0] + effects, standard_errors={"trait_mean": records[1]})


def line_model(records: np.ndarray, start: Any, first: int = 0) -> dme.Model:
    mean, change = (Steps(x[:-1], first + np.arange(1, x.size - 1)) for x in records[2:])
    selection = dme.Differential(mean, variance_change=change)
    return dme.Model(dme.Forces(population_size=PARENTS, selection=selection, scored=SCORED), start)


def unknown_heritability() -> dme.Variances:
    return dme.Variances(heritability=Free(0.3), phenotypic=1 + ENVIRONMENTAL)


def heritability(seed: int, method: str) -> Outcomes:
    """A line and its control for five generations, in a greenhouse that worsens."""
    rng, start = np.random.default_rng(seed), unknown_heritability()
    up, control = (Herds(rng, 1, SCORED, ENVIRONMENTAL) for _ in range(2))
    lines = {
        "up": breed_line(up, [np.positive] * 6),
        "control": breed_line(control, [control.at_random] * 6),
    }
    greenhouse = rng.normal(-0.3 * np.arange(6), 0.5)
    result = dme.fit(
        {name: line_model(records, start) for name, records in lines.items()},
        {name: series(records, effects=greenhouse) for name, records in lines.items()},
        shared_variance={"trait_mean": math.inf},
    )
    return coverage(result, {"start.heritability": 0.4})


def branch(seed: int, method: str) -> Outcomes:
    """A line selected up for six generations, and a branch selected down from the third."""
    herd = Herds(np.random.default_rng(seed), 1, SCORED, ENVIRONMENTAL)
    early = breed_line(herd, [np.positive] * 3)
    back = breed_line(copy.copy(herd), [np.negative] * 4)
    up = np.hstack([early, breed_line(herd, [np.positive] * 4)])
    models = {
        "up": line_model(up, unknown_heritability()),
        "back": line_model(back, dme.Branch("up", 3), 3),
    }
    result = dme.fit(models, {"up": series(up), "back": series(back[:, 1:], 4)})
    return coverage(result, {"start.heritability": 0.4})


def covariate(seed: int, method: str) -> Outcomes:
    """An optimum that follows the rain for 24 generations, with 50 parents among 1,000."""
    rng = np.random.default_rng(seed)
    herd, rain = Herds(rng, 1, 1000, ENVIRONMENTAL), rng.standard_normal(25)
    records = breed_line(herd, [herd.by_fitness(2 * one, 3) for one in rain], 50)
    optimum = dme.Tracking(Steps(rain, np.arange(1, 25)), Free(0.0), Free(0.0))
    model = dme.Model(
        dme.Forces(population_size=50, selection=dme.GaussianFitness(optimum, 3)),
        dme.Variances(additive=1, environmental=ENVIRONMENTAL),
    )
    return coverage(dme.fit(model, series(records)), {"selection.optimum.slope": 2})


def two_traits(rng: np.random.Generator, score: Any) -> Outcomes:
    """Eight generations of selection on one of two traits, whose genetic correlation is 0.7."""
    traits, additive = ("a", "b"), np.array([[1, 0.7], [0.7, 1]])
    environmental = ENVIRONMENTAL * np.array([[1, 0.3], [0.3, 1]])
    herd = Pleiotropic(rng, 1, SCORED, additive, environmental)
    scored = np.array([herd.breed(lambda z: score(z[..., 0]), PARENTS)[0][0] for _ in range(9)])
    means, errors = (
        dict(zip(traits, x.T, strict=True))
        for x in (scored.mean(axis=1), scored.std(axis=1, ddof=1) / SCORED**0.5)
    )
    data = dme.Observations(
        np.arange(9),
        means,
        standard_errors={"trait_mean": errors},
        error_correlations=[np.corrcoef(one.T) for one in scored],
    )
    forces = dme.Forces(population_size=PARENTS, selection={x: Free(0.0) for x in traits})
    result = dme.fit(dme.Model(forces, dme.Variances(additive=additive), traits=traits), data)
    return coverage(result, {"selection.b": 0})


def second_trait(seed: int, method: str) -> Outcomes:
    """Fitness is exp(0.2 z). Gumbel noise makes the highest scores a sample in proportion to it."""
    rng = np.random.default_rng(seed)
    return two_traits(rng, lambda z: 0.2 * z + rng.gumbel(size=z.shape))


def second_trait_truncated(seed: int, method: str) -> Outcomes:
    """The top fifth breed, so the effective size is below the number of parents."""
    return two_traits(np.random.default_rng(seed), np.positive)


if __name__ == "__main__":
    designs = (heritability, branch, covariate, second_trait, second_trait_truncated)
    main(__doc__, dict.fromkeys(designs, (1000, ("infinitesimal",))))
