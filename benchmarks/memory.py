"""Time and peak memory of large sweeps to a store and of a genome scan, each in a new process."""

import multiprocessing
import resource
import tempfile
import time
import warnings
from collections.abc import Callable

import numpy as np
from timing import TAU, around_example_2, describe_machine, dme, example_2


def sweeping(method: str, members: int) -> float:
    def run(count: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            dme.sweep(
                example_2(),
                1000 * TAU,
                around_example_2(count),
                method=method,
                check=False,
                store=folder,
            )

    run(1000)
    start = time.perf_counter()
    run(members)
    return time.perf_counter() - start


def scanning(count: int) -> float:
    """Series of 7 counts out of 100, a tenth of them missing. The time includes compiling."""
    rng, p = np.random.default_rng(0), [np.full(count, 0.4)]
    for _ in range(60):
        p.append(rng.binomial(600, p[-1]) / 600)
    seen = np.where(rng.random((7, count)) < 0.1, np.nan, rng.binomial(100, p[::10]) / 100)
    series = [
        dme.Observations(np.arange(0, 61, 10), frequency=row, sample_sizes=100) for row in seen.T
    ]
    model = dme.Model(
        dme.Forces(population_size=300, selection=dme.Free(0.0)), dme.Frequency(dme.Free(0.5))
    )
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=dme.FitWarning):
        print(f"({dme.fit_each(model, series).converged.sum():,} series converged.)")
    return time.perf_counter() - start


def measured(work: Callable[..., float], *arguments: object) -> str:
    return (
        f"{work(*arguments):.3g} | {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}"
    )


if __name__ == "__main__":
    describe_machine()
    sweeps = [("general", 10**4), ("general", 10**5), *(("diffusion", 10**k) for k in (4, 5, 6))]
    cases = {
        f"`sweep`, {method}, {size:,} members": (sweeping, method, size) for method, size in sweeps
    }
    print("| | Seconds | Peak memory (MB) |\n|---|---|---|")
    for name, case in (cases | {"`fit_each`, 10,000 series": (scanning, 10**4)}).items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(f"| {name} | {pool.apply(measured, case)} |", flush=True)
