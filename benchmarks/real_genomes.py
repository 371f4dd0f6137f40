"""Whole jobs on real genomes: from the file as saved to N, a scan and a plot, and a history.

Usage: python benchmarks/real_genomes.py FOLDER [flies] [yeast] [snails]

docs/real-data.md says where the files come from. A job's processor time is that of its commands,
with no cache, in units of a process that imports jax, diffrax, optax and pandas.
"""

import shlex
import sys
import tempfile
from pathlib import Path
from typing import Any

from whole_jobs import seconds

UNIT = "import jax, diffrax, optax, pandas"
MODEL = """start = "uniform"

[forces]
population_size = { free = 1000 }
selection = { free = 0 }

[null]
selection = 0
"""
SCAN = "--per-site --combine together --each --estimate-size --seed 1"
TABLES = {
    "flies": "fly_pool_seq.csv --frequency F{time}.R{replicate}.freq "
    "--sample-size F{time}.R{replicate}.cov --pool-size 500",
    "yeast": "yeast_pool_seq.csv --count R{replicate}.F{time}.C "
    "--sample-size R{replicate}.F{time}.D",
}


def whole_job(folder: Path, name: str) -> None:
    table, *flags = shlex.split(f"{TABLES[name]} {SCAN}")
    with tempfile.TemporaryDirectory() as work:
        model = Path(work) / "pools.toml"
        model.write_text(MODEL)
        outputs = ["--output", f"{work}/scan.csv", "--plot", f"{work}/scan.png"]
        unit = min(seconds("-c", UNIT) for _ in range(2))
        own = seconds("-m", "dme_jax", "fit", str(model), str(folder / table), *flags, *outputs)
    print(f"{name}: {own:.1f} s, which is {own / unit:.1f} units of {unit:.1f} s\n", flush=True)


def snails(folder: Path) -> None:
    """A constant size and rate, and then the authors' model, with their rate of growth."""
    import equinox as eqx
    import jax.numpy as jnp
    from timing import dme

    class Logistic(eqx.Module):
        first: float
        capacity: float

        def __call__(self, t: Any) -> Any:
            return self.capacity / (1 + (self.capacity / self.first - 1) * jnp.exp(-0.12 * t))

    class Share(eqx.Module):
        migrants: float
        size: Logistic

        def __call__(self, t: Any) -> Any:
            return self.migrants / self.size(t)

    sites = dme.read_observations(
        folder / "snail_control_snps.txt",
        site="cp",
        frequency=["pC1992", "pS2005", "pS2018", "pS2021"],
        times=[0, 26, 52, 58],
        copies=[36, 62, 90, 68],
        source="pW0000",
        source_sample_size=154,
        per_site=True,
        keep_invariant=True,
    )
    first, capacity = dme.Free(30, 10, 300, name="first"), dme.Free(600, 300, 1e4, name="capacity")
    growing = Logistic(first, capacity)
    histories = (
        (dme.Free(200), dme.Free(0.01)),
        (growing, Share(dme.Free(1, 0, 10, name="migrants"), growing)),
    )
    for size, rate in histories:
        forces = dme.Forces(population_size=size, migration=dme.Migration(rate))
        print(dme.fit_history(dme.Model(forces, dme.Uniform(), ploidy=1), sites), "\n", flush=True)


if __name__ == "__main__":
    for study in sys.argv[2:] or (*TABLES, "snails"):
        if study == "snails":
            snails(Path(sys.argv[1]))
        else:
            whole_job(Path(sys.argv[1]), study)
