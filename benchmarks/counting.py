"""Simulated counts, and peers in their own environments, for the benchmarks of counts."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from timing import dme

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import chain


class Design(NamedTuple):
    """`total` copies are counted at each time. A `p` of None is uniform over the sites."""

    size: int
    p: float | None
    times: np.ndarray
    total: int

    def __str__(self) -> str:
        start = "any p" if self.p is None else f"p = {self.p}"
        samples = f"{self.times.size} samples of {self.total} over {self.times[-1]} generations"
        return f"N = {self.size:,}, {start}, {samples}"

    def counts(self, sites: int, selection: Any = 0.0, seed: int = 0) -> np.ndarray:
        """A row for each time, and a column for each site."""
        rng = np.random.default_rng(seed)
        p = rng.random(sites) if self.p is None else np.full(sites, self.p)
        return rng.binomial(self.total, chain.frequencies(rng, p, self.times, self.size, selection))

    def observations(self, counts: np.ndarray) -> dme.Observations:
        return dme.Observations(self.times, frequency=counts / self.total, sample_sizes=self.total)

    def model(self, selection: Any = 0.0, loci: dme.Loci | None = None) -> dme.Model:
        forces = dme.Forces(population_size=self.size, selection=selection)
        return dme.Model(forces, dme.Uniform(), loci)

    def for_peer(self, counts: np.ndarray) -> dict[str, Any]:
        return {"counts": counts, "times": self.times, "total": self.total, "size": self.size}


def outside(python: str, script: str, **arrays: Any) -> dict[str, np.ndarray]:
    """What a script of the folder `outside` makes of these arrays, under another Python."""
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "given.npz"), Path(folder, "found.npz")
        np.savez(given, **arrays)
        subprocess.run(
            [python, Path(__file__).parent / "outside" / script, given, found], check=True
        )
        return dict(np.load(found))
