"""Time and peak memory of `read_sync`, at two sizes a factor of ten apart.

    python benchmarks/sync_scaling.py [SITES]

Each reading runs in a process of its own, so that its peak memory is its own. The quickest of
three is reported.
"""

import multiprocessing
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from peak import peak_megabytes

TIMES = [0, 15, 37, 59] * 3
REPLICATES = [1] * 4 + [2] * 4 + [3] * 4


def write_sync(path: Path, sites: int) -> None:
    """Twelve pools at about 60 reads. A thousand rows of counts repeat at new positions."""
    rng = np.random.default_rng(0)
    depth = rng.poisson(60, (1000, len(TIMES)))
    reads = rng.binomial(depth, rng.uniform(0.1, 0.9, (1000, 1)))
    counts = np.stack([depth - reads, reads], axis=-1)
    rows = ["\t".join(f"{a}:{t}:0:0:0:0" for a, t in row) for row in counts]
    with path.open("w") as file:
        file.writelines(f"2L\t{i + 1}\tA\t{rows[i % 1000]}\n" for i in range(sites))


def measure(path: Path, per_site: bool) -> tuple[float, float]:
    """Processor seconds of reading, imports apart, and the process's peak memory in MB."""
    import pandas  # noqa: F401

    from dme_jax import read_sync

    began = time.process_time()
    read_sync(path, times=TIMES, replicate_labels=REPLICATES, per_site=per_site)
    return time.process_time() - began, peak_megabytes()


def measure_apart(path: Path, per_site: bool) -> tuple[float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, (path, per_site))


def main() -> None:
    largest = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
    print("sites      file MB  result    seconds  peak MB")
    for sites in (largest // 10, largest):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "pools.sync"
            write_sync(path, sites)
            for result in ("means", "per site"):
                seconds, peak = min(measure_apart(path, result == "per site") for _ in range(3))
                size = path.stat().st_size / 2**20
                print(f"{sites:<10,} {size:7.0f}  {result:9} {seconds:7.2f} {peak:8.0f}")


if __name__ == "__main__":
    main()
