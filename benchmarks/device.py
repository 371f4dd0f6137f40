"""A sweep, a batch of gradients and a scan, on JAX's default device and on the CPU.

Usage: python benchmarks/device.py [SCALE]

SCALE multiplies the size of each job, and is 10 on an accelerator unless given. The script fails if
the two sides disagree. With only a CPU, the first side sweeps by the accelerator's path, in the
CPU's chunks, and merely repeats the other jobs.
"""

import contextlib
import sys
from collections.abc import Callable
from functools import partial
from unittest import mock

import jax
import numpy as np
from scans import STRONG_DRIFT
from timing import TAU, around_example_2, describe_machine, dme, example_2, time_calls

from dme_jax._batches.devices import Hardware

ALLOWED = 1e-4  # Of a result's range. Rounding can change which steps a solver takes.
Job = Callable[..., np.ndarray]


def sweep(method: str, count: int) -> Job:
    def run(**options: int) -> np.ndarray:
        grid = around_example_2(count)
        result = dme.sweep(example_2(), 1000 * TAU, grid, method=method, check=False, **options)
        return result.trait_mean.to_numpy()

    return run


def gradients(count: int) -> Job:
    def final_mean(selection: jax.Array) -> jax.Array:
        return dme.predict(example_2(selection=selection), 1000 * TAU, check=False).trait_mean[-1]

    program = jax.jit(jax.vmap(jax.grad(final_mean)))
    return lambda: np.asarray(program(np.linspace(0.5, 1, count)))


def scan(count: int) -> Job:
    series = [STRONG_DRIFT.observations(site) for site in STRONG_DRIFT.counts(count).T]
    model = STRONG_DRIFT.model(dme.Free(0.0))
    return lambda: dme.fit_each(model, series)["log_likelihood"].to_numpy()


def as_on_an_accelerator(job: Job) -> np.ndarray:
    with mock.patch.object(Hardware, "is_accelerator", True):
        return job(chunk_size=128)


def main() -> None:
    describe_machine()
    device, cpu = jax.local_devices()[0], jax.local_devices(backend="cpu")[0]
    scale = float(sys.argv[1]) if sys.argv[1:] else 1 if device == cpu else 10
    members, points, sites = (round(scale * count) for count in (10_000, 200, 2000))
    jobs = {
        f"`sweep`, general, {members:,} members": sweep("general", members),
        f"`sweep`, diffusion, {members:,} members": sweep("diffusion", members),
        f"{points:,} gradients": gradients(points),
        f"A scan of {sites:,} sites": scan(sites),
    }
    side = "CPU as an accelerator" if device == cpu else device.device_kind
    print(f"| | {side}: first; warm (s) | CPU: first; warm (s) | Difference |\n|---|---|---|---|")
    differing = []
    for name, job in jobs.items():
        stands_in = device == cpu and "sweep" in name
        there = time_calls(partial(as_on_an_accelerator, job) if stands_in else job, 0, 2)
        with contextlib.nullcontext() if device == cpu else jax.default_device(cpu):
            here = time_calls(job, 0, 2)
        difference = abs(there.result - here.result).max() / np.ptp(here.result)
        times = " | ".join(f"{x.first:.2f}; {x.warm:.3g}" for x in (there, here))
        print(f"| {name} | {times} | {difference:.0e} |", flush=True)
        differing += [name] * (not difference <= ALLOWED)
    if differing:
        sys.exit(f"The two sides disagree on: {'; '.join(differing)}.")


if __name__ == "__main__":
    main()
