"""Time and peak memory of `read_vcf` for a scan, at two sizes a factor of ten apart.

    python benchmarks/vcf_scaling.py [SITES]

Each reading runs once, in a process of its own. It is followed by one pass over the sites, a block
at a time, as `fit_each` makes.
"""

import multiprocessing
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from peak import peak_megabytes

INDIVIDUALS, BLOCK = 200, 2000
# By field: its declaration, and the cells of either allele and of a sample with no reads.
FIELDS = {
    "GT": ("Number=1,Type=String", ["0", "1", "."]),
    "PL": ("Number=G,Type=Integer", ["0,3,30", "30,3,0", "."]),
}


def write_vcf(path: Path, sites: int, field: str) -> None:
    """Individuals of one read or none. A thousand rows of them repeat at new positions."""
    declaration, cells = FIELDS[field]
    rows = ["\t".join(row) for row in np.random.default_rng(0).choice(cells, (1000, INDIVIDUALS))]
    names = " ".join(f"s{i}" for i in range(INDIVIDUALS))
    with path.open("w") as file:
        file.write("##fileformat=VCFv4.2\n##contig=<ID=2>\n")
        file.write(f'##FORMAT=<ID={field},{declaration},Description="">\n')
        file.write(f"#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT {names}\n".replace(" ", "\t"))
        for i in range(sites):
            file.write(f"2\t{i + 1}\trs{i}\tA\tG\t.\t.\t.\t{field}\t{rows[i % 1000]}\n")


def measure(path: Path) -> tuple[float, float, float]:
    """Processor seconds of reading and of the pass, and the process's peak memory in MB."""
    from dme_jax import read_vcf

    began = time.process_time()
    series = read_vcf(path, times=range(INDIVIDUALS), per_site=True).observations
    read = time.process_time()
    for first in range(0, len(series), BLOCK):
        series.stacked(range(first, min(first + BLOCK, len(series))))
    megabytes = peak_megabytes()
    return read - began, time.process_time() - read, megabytes


def main() -> None:
    largest = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
    print("sites      field  file MB  reading s  pass s  peak MB")
    for field in FIELDS:
        for sites in (largest // 10, largest):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / "individuals.vcf"
                write_vcf(path, sites, field)
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    reading, passing, peak = pool.apply(measure, (path,))
                size = path.stat().st_size / 2**20
                print(
                    f"{sites:<10,} {field:5} {size:8.0f} {reading:10.1f} {passing:7.1f} {peak:8.0f}"
                )


if __name__ == "__main__":
    main()
