"""Mean frequency and heterozygosity over sites, corrected for sampling."""

import numpy as np
from jaxtyping import Float

from ..._model.population import DIPLOID, heterozygosity
from ..replicates import ByLine, to_series
from .plan import SitePlan
from .samples import SampleColumns

SiteBySample = Float[np.ndarray, "sites samples"]


def sampling_noise(depth: np.ndarray, pool_size: np.ndarray | None) -> np.ndarray:
    """The sampling variance of a frequency, divided by pq.

    Drawing a pool and then its reads is like one binomial draw of 1 / this many gene copies.
    """
    noise = 1 / depth
    return noise if pool_size is None else noise + (1 - noise) / DIPLOID.gene_copies(pool_size)


class SiteMeans:
    """Running sums over sites, for each sample."""

    def __init__(self, samples: SampleColumns, plan: SitePlan, populations: float) -> None:
        self._samples, self._plan, self._populations = samples, plan, populations
        self._sums = np.zeros((5, samples.times.size))

    def add(self, frequency: SiteBySample, depth: SiteBySample) -> None:
        """Add a block of sites, with NaN where a value is missing."""
        noise = sampling_noise(depth, self._samples.pool_sizes(self._plan.pool_size))
        self._sums += np.nansum(_estimates(frequency, noise), axis=1)

    def result(self, notes: list[str]) -> ByLine:
        import pandas as pd

        samples, (count, *sums) = self._samples, self._sums
        for i in np.flatnonzero(count == 0)[:1]:
            raise ValueError(
                f"The sample at generation {samples.times[i]:g} has no data at any site that "
                "was kept. Leave it out."
            )
        columns = {"time": samples.times, "replicate": samples.replicates, "line": ""}
        for name, (total, variance) in {"frequency": sums[:2], "heterozygosity": sums[2:]}.items():
            if name in self._plan.means:
                columns |= {name: total / count, f"{name}_se": np.sqrt(variance) / count}
        records = pd.DataFrame(columns | {"replicates": self._populations})
        return to_series(records, self._plan.combine, notes, samples.labels)


def _estimates(p: SiteBySample, noise: SiteBySample) -> Float[np.ndarray, "5 sites samples"]:
    """The terms to sum, or NaN where missing: 1, p, its variance, unbiased 2pq, its variance."""
    h = heterozygosity(p)
    unbiased = h / (1 - noise)
    # The variance of `unbiased` in binomial samples of 1 / noise, evaluated at the sample's 2pq.
    h_variance = 2 * noise * h * (1 - h * (2 - 3 * noise) / (1 - noise))
    return np.stack([0 * p + 1, p, unbiased * noise / 2, unbiased, h_variance])
