"""Many simulated sites, as a reader would give them. The simulation uses none of the package."""

import numpy as np

import dme_jax as dme
from dme_jax._inference.scans.series import SiteColumns, as_lines
from dme_jax._model.data.many_sites import ManySites


class Genome(ManySites):
    """Observations with a column for each site, or a dictionary of such, as named sites."""

    def __init__(self, populations, names=None):
        self.columns = SiteColumns(as_lines(populations))
        names = names or [f"1:{i}" for i in range(len(self.columns))]
        self.rows = {name: i for i, name in enumerate(names)}

    def __getitem__(self, name):
        lines = self.columns[self.rows[name]]
        return lines.get("", lines)

    def __iter__(self):
        return iter(self.rows)

    def __len__(self):
        return len(self.rows)

    def stacked(self, rows):
        lines = self.columns[np.asarray(rows)].lines
        return lines.get("", lines)


def diverged(rng, sites, fst=0.1):
    """Two populations' frequencies, by Balding and Nichols's model."""
    ancestral, scale = rng.uniform(0.05, 0.95, sites), 1 / fst - 1
    return rng.beta(scale * ancestral, scale * (1 - ancestral), (2, sites))


def evolve(rng, p, times, copies, *, selection=0.0, rate=0.0, pulses=None, source=0.0):
    """The Wright–Fisher frequencies at each time, in a population of this many gene copies."""
    found = []
    for t in range(max(times) + 1):
        found += [p] * (t in times)
        p = p + (pulses or {}).get(t, 0) * (source - p)
        p = p * np.exp(selection) / (p * np.exp(selection) + 1 - p)
        p = rng.binomial(copies, (p + rate * (source - p)).clip(0, 1)) / copies
    return np.array(found)


def sampled(rng, times, p, copies, source=None, source_copies=100, inbreeding=0.0):
    """Counts from these frequencies, and from any source's."""
    twice = rng.binomial(copies // 2, inbreeding, p.shape)
    counts = 2 * rng.binomial(twice, p) + rng.binomial(copies - 2 * twice, p)
    of_source = {}
    if source is not None:
        seen = rng.binomial(source_copies, source) / source_copies
        of_source = {"source_frequency": seen, "source_sample_size": source_copies}
    return dme.Observations(times, frequency=counts / copies, sample_sizes=copies, **of_source)
