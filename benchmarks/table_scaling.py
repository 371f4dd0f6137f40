"""Time and memory of `read_observations` on a large table, beside `pandas.read_csv`.

    python benchmarks/table_scaling.py [ROWS]

The table has a row for each individual: its generation, line and trait. Each reading runs in a
process of its own. Imports count towards neither figure, and the quickest of three is reported.
"""

import multiprocessing
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from peak import peak_megabytes


def write_table(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    columns = {
        "generation": np.arange(rows) * 100 // rows,
        "line": rng.choice(["high", "low", "control"], rows),
        "trait": rng.normal(10, 2, rows).round(5),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def measure(path: Path, reader: str) -> tuple[float, float]:
    """Processor seconds, and the MB by which the process's peak memory grew."""
    from dme_jax import read_observations

    read = {"pandas.read_csv": pd.read_csv, "read_observations": read_observations}[reader]
    began, before = time.process_time(), peak_megabytes()
    read(path)
    return time.process_time() - began, peak_megabytes() - before


def main() -> None:
    rows = int(sys.argv[1]) if sys.argv[1:] else 4_900_000
    apart = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with tempfile.TemporaryDirectory() as folder, apart:
        path = Path(folder) / "individuals.csv"
        apart.apply(write_table, (path, rows))
        print(f"{rows:,} rows, {path.stat().st_size / 2**20:.0f} MB")
        print("reader             seconds  memory MB")
        for reader in ("pandas.read_csv", "read_observations"):
            seconds, memory = min(apart.apply(measure, (path, reader)) for _ in range(3))
            print(f"{reader:18} {seconds:7.2f} {memory:10.0f}")


if __name__ == "__main__":
    main()
