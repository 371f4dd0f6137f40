"""The processor time of whole jobs, each in a process of its own, from its imports to its answer.

    python benchmarks/whole_jobs.py [NAME ...]

A name is that of a `dme example`, or `examples` for all of them, or that of a job below. The unit
is a process that imports jax, diffrax, optax and pandas, and jits one trivial function. It runs
between the jobs, and each job is divided by the mean of the units on either side of it.
"""

import compileall
import importlib.resources
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

UNIT = "import jax, diffrax, optax, pandas; jax.jit(lambda x: x + 1)(1.0)"
PACKAGE = Path(str(importlib.resources.files("dme_jax")))
DATA = Path(__file__).parent / "data"
EXAMPLES = sorted(path.stem for path in (PACKAGE / "examples").glob("*.toml"))


class Job(NamedTuple):
    title: str
    required: float
    goal: float
    run: Callable[[], float | None]


JOBS: dict[str, Job] = {}


def job(title: str, *, required: float, goal: float) -> Callable:
    """List a function as a job. It runs with no cache, and imports what it needs itself.

    It prints its estimates, so that a loss of accuracy shows. If it returns a ratio that it has
    measured, that stands in the table in place of its units.
    """

    def register(run: Callable[[], float | None]) -> Callable:
        JOBS[run.__name__] = Job(title, required, goal, run)
        return run

    return register


@job("Three `FreeCurve`s, fitted to a mean and a heterozygosity", required=8, goal=4)
def curves() -> None:
    """The data are two of the four averages that `notebooks/fitting_curves.ipynb` simulates."""
    import dme_jax as dme

    forces = dme.Forces(
        population_size=500,
        selection=dme.FreeCurve(),
        overdominance=dme.FreeCurve(),
        mutation=dme.FreeCurve(initial=5e-4),
    )
    start = dme.Equilibrium(dme.Forces(population_size=500, mutation=5e-4))
    data = dme.read_observations(DATA / "three_curves.csv", replicates=100)
    result = dme.fit(dme.Model(forces, start, dme.Loci(1, 100)), data)
    print(result, result.smoothness, sep="\n")


@job("A free number of loci, on 100 generations of truncation", required=6, goal=3)
def loci() -> None:
    """The data are from `simulate`, with 100 loci and V_A = 1, and have errors of 0.1 added."""
    import dme_jax as dme

    forces = dme.Forces(population_size=50, selection=dme.Truncation(0.2))
    start = dme.Variances(additive=dme.Free(0.5), environmental=2, loci=dme.Free(50))
    data = dme.read_observations(DATA / "truncation.csv")
    print(dme.fit(dme.Model(forces, start, initial_trait_mean=0), data))


@job(
    "Three steps of selection, on 780 ancient individuals with their own dates", required=5, goal=3
)
def individuals() -> None:
    """One allele is called in each, over 180 generations. The steps are 0, 0.03 and 0.01."""
    import numpy as np

    import dme_jax as dme

    rng, size, p = np.random.default_rng(0), 5000, [0.1]
    for selection in np.repeat([0, 0.03, 0.01], 61):
        odds = p[-1] / (1 - p[-1]) * np.exp(selection)
        p.append(rng.binomial(2 * size, odds / (1 + odds)) / (2 * size))
    times = np.sort(rng.uniform(0, 180, 780))
    times -= times[0]
    calls = rng.binomial(1, np.array(p)[times.astype(int)])
    steps = dme.Steps(dme.Free([0.0, 0.0, 0.0]), at=[60, 120])
    model = dme.Model(dme.Forces(population_size=size, selection=steps), dme.Uniform())
    print(dme.fit(model, dme.Observations(times, frequency=calls, sample_sizes=1)))


def _scan(name: str) -> float:
    from scans import against_constant

    return against_constant(name)


@job("A scan with two steps of selection, against a constant one", required=30, goal=10)
def two_steps() -> float:
    return _scan("Two steps")


@job("A scan with three steps, against a constant one", required=30, goal=10)
def three_steps() -> float:
    return _scan("Three steps")


@job("A scan in which dominance is free too, against a constant one", required=30, goal=10)
def dominance() -> float:
    return _scan("Dominance")


def seconds(*arguments: str, cache: str = "", quiet: bool = False) -> float:
    """The processor time of Python with these arguments, and with JAX's cache if one is named."""
    settings = {"JAX_ENABLE_X64": "1", "JAX_COMPILATION_CACHE_DIR": cache}
    settings["JAX_ENABLE_COMPILATION_CACHE"] = str(bool(cache))
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    process = subprocess.Popen(
        [sys.executable, *arguments],
        env=os.environ | settings,
        stderr=subprocess.DEVNULL if quiet else None,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(status, arguments)
    return usage.ru_utime + usage.ru_stime


def time_example(name: str) -> list[float]:
    """The seconds of an example's first run, with an empty cache, and of its second."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
        command = "-m", "dme_jax", "example", name, "--directory", folder
        return [seconds(*command, cache=cache, quiet=True) for _ in range(2)]


def time_job(name: str) -> tuple[float, float | None]:
    """The seconds of a job, and any ratio that it returned."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ratio")
        taken = seconds(__file__, "--run", name, str(path))
        return taken, float(path.read_text()) if path.exists() else None


def main(names: list[str]) -> None:
    names = [x for name in names for x in (EXAMPLES if name == "examples" else [name])]
    if unknown := set(names) - {*EXAMPLES, *JOBS}:
        sys.exit(f"There is no job {unknown.pop()}. Choose from: {', '.join([*EXAMPLES, *JOBS])}.")
    compileall.compile_dir(PACKAGE, quiet=1)  # As pip does when it installs.
    units, rows = [seconds("-c", UNIT)], []
    for name in names:
        print(f"\n{name}:", flush=True)
        if name in EXAMPLES:
            times, ratio = time_example(name), None
            title, targets = f"`dme example {name}`: first run; second run", "3.5; 2 | 2; 1.3"
        else:
            (taken, ratio), own = time_job(name), JOBS[name]
            times, kind = [taken], "" if ratio is None else " times"
            title, targets = own.title, f"{own.required:g}{kind} | {own.goal:g}{kind}"
        units.append(seconds("-c", UNIT))
        unit = sum(units[-2:]) / 2
        figure = "; ".join(f"{x / unit:.2f}" for x in times)
        figure = figure if ratio is None else f"{ratio:.0f} times"
        rows.append(f"| {title} | {'; '.join(f'{x:.1f}' for x in times)} | {figure} | {targets} |")
    print(f"\nThe unit took from {min(units):.1f} to {max(units):.1f} s.\n")
    print("| Job | Processor time (s) | Units | Required | Goal |\n|---|---|---|---|---|")
    print(*rows, sep="\n")


if __name__ == "__main__":
    if sys.argv[1:2] != ["--run"]:
        main(sys.argv[1:] or ["examples", *JOBS])
    elif (ratio := JOBS[sys.argv[2]].run()) is not None:
        Path(sys.argv[3]).write_text(str(ratio))
