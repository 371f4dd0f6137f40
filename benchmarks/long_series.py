"""How a Gaussian fit's time and memory grow with the times and the lines.

Usage: python benchmarks/long_series.py [times] [lines] [plots]

Each row is a process of its own. The data are drawn here, as random walks with a trend.
"""

import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from peak import peak_megabytes
from timing import describe_machine, dme

ERROR = 0.1


def series(times: np.ndarray, step_variance: float, trend: float, seed: int, shift: Any = 0) -> Any:
    rng = np.random.default_rng(seed)
    steps = trend + step_variance**0.5 * rng.standard_normal(times.size)
    means = steps.cumsum() + shift + ERROR * rng.standard_normal(times.size)
    return dme.Observations(times, means, standard_errors={"trait_mean": ERROR})


def lande(count: int) -> Callable:
    """A gradient and N, with a constant V_A."""
    forces = dme.Forces(population_size=dme.Free(300.0), selection=dme.Free(0.0))
    model = dme.Model(forces, dme.Variances(additive=1.0, constant=True))
    return partial(dme.fit, model, series(1.0 + np.arange(count), 0.01, 0.001, 0))


def loci(count: int, method: str) -> Callable:
    """A gradient on 40 loci, at evenly spaced times within 200 generations."""

    def model(gradient: Any) -> Any:
        forces = dme.Forces(population_size=500, selection=gradient, mutation=0.001)
        return dme.Model(forces, dme.Frequency(0.4), dme.Loci([0.2], [40]))

    times, gap = np.linspace(0, 200, count + 1)[1:], 200 / count
    expected = np.asarray(dme.predict(model(0.01), times, method="diffusion").trait_mean)
    data = series(times, 0.75 / 500 * gap, 0, 0, expected)
    return partial(dme.fit, model(dme.Free(0.0)), data, method=method)


def shared(count: int) -> Callable:
    """A gradient, N and the variance of an environment that the lines share, at ten times."""
    forces = dme.Forces(population_size=dme.Free(30.0), selection=dme.Free(0.0))
    times, years = 1.0 + np.arange(10), 0.3 * np.random.default_rng(0).standard_normal(10)
    data = {str(i): series(times, 0.02, 0.1, 1 + i, years) for i in range(count)}
    model = dme.Model(forces, dme.Variances(additive=1.0, constant=True))
    return partial(dme.fit, model, data, shared_variance={"trait_mean": dme.Free(0.05)})


def measure(job: Callable, count: int) -> tuple[float, float, float]:
    """The processor seconds of a first fit and of the best later one, and the peak in MB."""
    warnings.simplefilter("ignore", dme.FitWarning)
    run, seconds = job(count), []
    for _ in range(3):
        start = time.process_time()
        assert run().converged
        seconds.append(time.process_time() - start)
    return seconds[0], min(seconds[1:]), peak_megabytes()


def table(jobs: dict[str, Callable], unit: str, counts: tuple[int, int]) -> None:
    print(f"| | {unit} | First (s) | Warm (s) | Ratio | Peak (MB) |\n|---|---|---|---|---|---|")
    for name, job in jobs.items():
        base = None
        for count in counts:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                first, warm, peak = pool.apply(measure, (job, count))
            base = base or warm
            row = f"{count:,} | {first:.1f} | {warm:.2f} | {warm / base:.1f} | {peak:.0f}"
            print(f"| {name} | {row} |", flush=True)


def plots(counts: tuple[int, int]) -> None:
    for count in counts:
        result = shared(count)()
        start = time.process_time()
        result.plot()
        print(f"Plotting {count} lines takes {time.process_time() - start:.1f} s.")


if __name__ == "__main__":
    describe_machine()
    parts = sys.argv[1:] or ["times", "lines", "plots"]
    if "times" in parts:
        jobs = {f"40 loci, {x}": partial(loci, method=x) for x in ("diffusion", "general")}
        table({"Constant V_A": lande} | jobs, "Times", (1_000, 10_000))
    if "lines" in parts:
        print()
        table({"A shared environment": shared}, "Lines", (20, 200))
    if "plots" in parts:
        plots((20, 200))
