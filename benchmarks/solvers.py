"""The default ODE solver against diffrax's own, at matched accuracy.

    python benchmarks/solvers.py

Each solver gets the loosest tolerance from which on it meets `ACCURACY`. Times are of the
processor, summed over threads, and the best of several.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from timing import TAU, describe_machine, example_2

import dme_jax as dme
from dme_jax._methods.interface import Plan
from dme_jax._numerics.compiled import tuned_jit
from dme_jax._numerics.integrate import integrate
from dme_jax._numerics.ode import as_solver

SOLVERS = {"Rodas5P": None, "Tsit5": "Tsit5", "Kvaerno3": "Kvaerno3", "Kvaerno5": "Kvaerno5"}
ACCURACY = 3e-5  # The largest error in p − q and in 2pq, at any time.
TOLERANCES = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3)
STEPS = tuple(2**power for power in range(6, 18))
N = 500


class Case(NamedTuple):
    model: Callable[[Any], dme.Model]  # From Nβ.
    selection: Any
    times: np.ndarray
    nodes: int
    most_steps: int = 2**12
    derivative: bool = False  # Whether to add the derivative in Nβ, as a fit does.


def forces(selection: Any, mutation: float) -> dme.Forces:
    return dme.Forces.scaled(population_size=N, N_selection=selection, four_N_mutation=mutation)


def example(selection: Any) -> dme.Model:
    return example_2(N, selection)


def rare(selection: Any) -> dme.Model:
    return dme.Model(forces(selection, 0.01), dme.Equilibrium(forces(-1, 0.01)))


def narrow(selection: Any) -> dme.Model:
    return dme.Model(forces(selection, 1e-4), dme.Frequency(0.1))


CASES = {
    "Example 2": Case(example, 1.0, 2 * N * TAU, 48),
    "Example 2, with a derivative": Case(example, 1.0, 2 * N * TAU, 48, derivative=True),
    "Example 2, a batch of 128": Case(example, np.linspace(0.5, 1, 128), 2 * N * TAU, 48),
    "Rare mutation, to t/2N = 600": Case(rare, 1.0, 2 * N * 30 * TAU, 48, 2**17),
    "From `Frequency(0.1)`": Case(narrow, 2.0, 2 * N * TAU / 5, 256, 2**15),
}


def program(case: Case, solver: str | None, steps: int) -> Callable[[float], tuple]:
    """The means, the steps taken and whether it failed, as a function of the tolerance."""

    def one(selection: Any, tolerance: Any) -> tuple:
        system, _ = dme.GeneralMaxEnt().system(case.model(selection), Plan(nodes=case.nodes))
        path = integrate(
            system, system.initial, case.times.max(), steps, tolerance, as_solver(solver)
        )
        means = system.table.averages(system.classes(path.at(case.times)))[0]
        return means[..., :2], (path.last + 1, path.failed)

    @tuned_jit
    def run(selection: Any, tolerance: Any) -> tuple:
        if case.derivative:
            means, derivative, rest = jax.jvp(
                lambda s: one(s, tolerance), (selection,), (1.0,), has_aux=True
            )
            return means, rest, derivative
        return (jax.vmap(one, (0, None)) if selection.ndim else one)(selection, tolerance)

    return lambda tolerance: run(np.asarray(case.selection), np.asarray(tolerance))


def seconds(run: Callable[[float], tuple], tolerance: float) -> float:
    start = time.process_time()
    run(tolerance)
    return time.process_time() - start


def measure(case: Case, solver: str | None, truth: np.ndarray) -> str:
    trial, best = program(case._replace(derivative=False), solver, case.most_steps), None
    for tolerance in TOLERANCES:
        means, (taken, failed) = trial(tolerance)
        error = np.max(abs(means - truth))
        if not failed.any() and error <= ACCURACY:
            best = tolerance, error, taken.max()
        elif best:
            break
    if best is None:
        return "fails | | | |"
    tolerance, error, taken = best
    # The buffer of steps costs time, so each solver gets one that fits, with room for rejections.
    for steps in (steps for steps in STEPS if steps >= 1.5 * taken):
        jax.clear_caches()
        run = program(case, solver, steps)
        first = seconds(run, tolerance)
        if not run(tolerance)[1][1].any():
            break
    jax.clear_caches()
    run = program(case, solver, steps)
    first = min(first, seconds(run, tolerance))
    laps = []
    while len(laps) < 5 or sum(laps) < 0.5:
        laps.append(seconds(run, tolerance))
    return f"{tolerance:.0e} | {error:.0e} | {taken:,} | {first:.1f} | {1e3 * min(laps):,.2f}"


def main() -> None:
    describe_machine()
    print("| Case | Solver | Tolerance | Error | Steps | First call, s | Warm, ms |")
    print("|---|---|---|---|---|---|---|")
    for title, case in CASES.items():
        truth, (_, failed) = program(case._replace(derivative=False), "Kvaerno5", 2**13)(3e-7)
        assert not failed.any()
        for i, (name, solver) in enumerate(SOLVERS.items()):
            print(f"| {'' if i else title} | {name} | {measure(case, solver, truth)} |", flush=True)


if __name__ == "__main__":
    main()
