"""Timing, and the paper's Example 2, for the benchmarks."""

import platform
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
import dme_jax as dme

TAU = np.linspace(0, 20, 101)


class Timing(NamedTuple):
    """Seconds for the first call, which compiles, and the least of the later ones."""

    first: float
    warm: float
    result: Any


def time_calls(run: Callable[[], Any], seconds: float = 1.0, least: int = 3) -> Timing:
    laps, result = [], None
    while len(laps) <= least or sum(laps[1:]) < seconds:
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        laps.append(time.perf_counter() - start)
    return Timing(laps[0], min(laps[1:] or laps), result)


def in_turns(runs: dict[str, Callable[[], Any]], rounds: int = 6) -> dict[str, Timing]:
    """Each run's best time in several rounds of all, so that a busy spell favours none."""
    timings = {name: time_calls(run, 0, 1) for name, run in runs.items()}
    for _ in range(rounds):
        for name, run in runs.items():
            first, warm, _ = (
                time_calls(run, 0.25, 1) if timings[name].warm < 0.5 else time_calls(run, 0, 0)
            )
            timings[name] = timings[name]._replace(warm=min(timings[name].warm, first, warm))
    return timings


def describe_machine() -> None:
    devices = ", ".join(device.device_kind for device in jax.local_devices())
    print(
        f"Devices: {devices} ({platform.machine()}). "
        f"jax {jax.__version__}, Python {platform.python_version()}.\n"
    )


def example_2(size: float = 500, selection: Any = 1.0, loci: dme.Loci | None = None) -> dme.Model:
    before = dme.Forces.scaled(
        population_size=size, N_selection=-1, N_overdominance=4, four_N_mutation=0.5
    )
    after = dme.Forces.scaled(population_size=size, N_selection=selection, four_N_mutation=0.1)
    return dme.Model(after, dme.Equilibrium(before), loci)


def around_example_2(members: int) -> dict[str, np.ndarray]:
    """A grid over Nβ from 0.5 to 1, and 4Nμ from 0.1 to 0.2."""
    return {
        "N_selection": np.linspace(0.5, 1, members // 100),
        "four_N_mutation": np.linspace(0.1, 0.2, 100),
    }
