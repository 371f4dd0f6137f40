"""Several traits: the cost of a fit, the memory of many loci, and responses against individuals.

Usage: python benchmarks/several_traits.py [speed] [matrix] [memory] [responses]

The individuals are those of tests/breeding.py, which uses none of the package.
"""

import itertools
import math
import multiprocessing
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from memory import time_and_memory
from timing import describe_machine, dme, in_turns

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from breeding import Pleiotropic


def correlation_matrix(count: int, correlation: float) -> np.ndarray:
    return correlation + (1 - correlation) * np.eye(count)


def fit_call(count: int, unknown: str) -> Any:
    """A fit of one line at 50 times. One trait has no `traits`, and so takes its quickest form."""
    traits, additive = tuple("abcdefghij"[:count]), correlation_matrix(count, 0.4)

    def each(values: Any) -> Any:
        return dict(zip(traits, values, strict=True)) if count > 1 else values[0]

    def model(gradients: Any, additive: Any, size: Any = 50) -> dme.Model:
        forces = dme.Forces(population_size=size, selection=each(gradients))
        return dme.Model(
            forces, dme.Variances(additive=additive), traits=traits if count > 1 else None
        )

    additive, start = (x if count > 1 else 1.0 for x in (additive, np.eye(count)))
    gradients, errors = np.linspace(0.1, -0.05, count), {"trait_mean": each([0.1] * count)}
    options = {"seed": 0, "observe": ["trait_mean"], "standard_errors": errors}
    data = dme.simulate(model(gradients, additive), np.arange(1, 51), **options)
    free = [dme.Free(0.0) for _ in traits]
    models = {
        "gradients": lambda: model(free, additive),
        "gradients and N": lambda: model(free, additive, dme.Free(100.0)),
        "G": lambda: model(gradients, dme.Free(start)),
    }
    return partial(dme.fit, models[unknown](), data)


def speed() -> None:
    print("| Unknown | One trait (ms) | Ten traits (ms) | Ratio |\n|---|---|---|---|")
    for unknown in ("gradients", "gradients and N"):
        timings = in_turns({str(count): fit_call(count, unknown) for count in (1, 10)}, rounds=3)
        assert all(timing.result.converged for timing in timings.values())
        one, ten = (1e3 * timing.warm for timing in timings.values())
        print(f"| {unknown} | {one:.3g} | {ten:.0f} | {ten / one:.3g} |", flush=True)


def matrix() -> None:
    print("| Traits, with all of G free | First call (s) | Converged |\n|---|---|---|")
    for count in (2, 4, 10):
        run, start = fit_call(count, "G"), time.perf_counter()
        converged = run().converged
        print(f"| {count} | {time.perf_counter() - start:.0f} | {converged} |", flush=True)


def time_prediction(method: str, turns: bool) -> float:
    effects = np.random.default_rng(0).multivariate_normal(
        np.zeros(3), correlation_matrix(3, 0.4), 10**5
    )
    first = dme.Steps([0.01, -0.01], [50]) if turns else 0.01
    forces = dme.Forces(population_size=100, selection={"a": first, "b": -0.005}, mutation=0.002)
    model = dme.Model(forces, dme.Averages(0.4, 0.4), dme.Loci(effects), traits=("a", "b", "c"))
    start = time.perf_counter()
    assert dme.predict(model, np.linspace(0, 100, 51), method=method).ok
    return time.perf_counter() - start


def memory() -> None:
    print("| 100,000 loci, three traits | First call (s) | Peak memory (MB) |\n|---|---|---|")
    for method in ("diffusion", "general"):
        for turns in (False, True):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                row = pool.apply(time_and_memory, (time_prediction, method, turns))
            print(f"| {method}, {'turning' if turns else 'steady'} gradient | {row} |", flush=True)


def responses() -> None:
    """The worst errors over 12 generations of keeping the top 50 of 200, in 2,000 populations."""
    print("| Correlation | Their loci | Ours | Direct | Correlated |\n|---|---|---|---|---|")
    forces = dme.Forces(population_size=50, selection={"a": dme.Truncation(0.25)})
    for correlation, (words, loci) in itertools.product(
        (-0.7, 0.3, 0.7), [(2, 128), (16, math.inf)]
    ):
        additive, environmental = correlation_matrix(2, correlation), correlation_matrix(2, 0.3)
        rng, means = np.random.default_rng(0), np.zeros((12, 2))
        for _ in range(4):
            herds = Pleiotropic(rng, 500, 200, additive, environmental, words)
            for mean in means:
                herds.breed(lambda z: z[..., 0], 50)
                mean += herds.mean.mean(axis=0) / 4
        start = dme.Variances(additive=additive, environmental=environmental, loci=loci)
        model = dme.Model(forces, start, traits=("a", "b"))
        found = dme.predict(model, np.arange(1, 13), method="diffusion").trait_mean
        errors = " | ".join(f"{x:.1%}" for x in abs(found / means - 1).max(axis=0))
        print(f"| {correlation} | {herds.loci} | {2 * loci} | {errors} |", flush=True)


if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore", dme.FitWarning)
    for part in (speed, matrix, memory, responses):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
            print()
