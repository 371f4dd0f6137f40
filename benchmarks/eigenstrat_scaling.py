"""Time and peak memory of `read_eigenstrat`, for some samples of a large packed file.

python benchmarks/eigenstrat_scaling.py [SNPS]

Each reading runs once, in a process of its own.
"""

import multiprocessing
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from peak import peak_megabytes

INDIVIDUALS, USED, TIMES = 2000, 500, 100


def write_fileset(path: Path, snps: int, layout: str) -> None:
    """Pseudo-haploid calls, half of them missing. A thousand SNPs repeat at new positions."""
    calls = np.random.default_rng(0).choice(np.uint8([0, 2, 3, 3]), (1000, INDIVIDUALS))
    rows = calls if layout == "GENO" else calls.T
    packed = (rows.reshape(len(rows), -1, 4) @ np.uint8([64, 16, 4, 1])).astype(np.uint8)
    header = f"{layout} {INDIVIDUALS:7} {snps:7} 0 0".encode()
    with path.open("wb") as file:
        file.write(header.ljust(packed.shape[1] if layout == "GENO" else 48, b"\0"))
        for part in [packed] if layout == "GENO" else packed:
            file.writelines([part.tobytes()] * (snps // 1000))
    with path.with_suffix(".snp").open("w") as file:
        file.writelines(f"rs{i} 2 0.0 {i + 1} A G\n" for i in range(snps))
    path.with_suffix(".ind").write_text("".join(f"s{i} U G\n" for i in range(INDIVIDUALS)))


def measure(path: Path, options: dict[str, Any]) -> tuple[float, float]:
    """Processor seconds of reading, and the process's peak memory in MB."""
    from dme_jax import read_eigenstrat

    samples = [f"s{i}" for i in range(0, INDIVIDUALS, INDIVIDUALS // USED)]
    began = time.process_time()
    read_eigenstrat(path, samples=samples, times=np.arange(USED) % TIMES, **options)
    return time.process_time() - began, peak_megabytes()


def main() -> None:
    snps = int(sys.argv[1]) // 1000 * 1000 if sys.argv[1:] else 300_000
    print("layout  option    reading s  peak MB")
    for layout in ("GENO", "TGENO"):
        with tempfile.TemporaryDirectory() as folder:
            write_fileset(path := Path(folder) / "calls.geno", snps, layout)
            for name, value in {"sites": f"rs{snps // 2}", "per_site": True}.items():
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    seconds, peak = pool.apply(measure, (path, {name: value}))
                print(f"{layout:7} {name:9} {seconds:9.1f} {peak:8.0f}", flush=True)


if __name__ == "__main__":
    main()
