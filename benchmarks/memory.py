"""Time and peak memory of large sweeps to a store, each in a new process."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable

from peak import peak_megabytes
from timing import TAU, around_example_2, describe_machine, dme, example_2


def time_sweep(method: str, members: int) -> float:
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


def time_and_memory(work: Callable[..., float], *arguments: object) -> str:
    return f"{work(*arguments):.3g} | {peak_megabytes():.0f}"


if __name__ == "__main__":
    describe_machine()
    sweeps = [("general", 10**4), ("general", 10**5), *(("diffusion", 10**k) for k in (4, 5, 6))]
    cases = {
        f"`sweep`, {method}, {size:,} members": (time_sweep, method, size)
        for method, size in sweeps
    }
    print("| | Seconds | Peak memory (MB) |\n|---|---|---|")
    for name, case in cases.items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(f"| {name} | {pool.apply(time_and_memory, case)} |", flush=True)
