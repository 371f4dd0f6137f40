"""How a site's cells are stored, and how they become `Observations`.

A cell is a frequency and its depth, or the chances of 0, 1 and 2 copies. NaN is missing.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Num

from ..._model.data.many_sites import Populations
from ..._model.data.observations import Observations, with_labels
from .means import sampling_noise
from .plan import SitePlan
from .samples import SampleColumns
from .source import SourceCells

Stored = Num[np.ndarray, "sites samples parts"]
Cells = Float[np.ndarray, "*sites samples parts"]
SiteByTime = Float[np.ndarray, "*sites times"]


def pack(cells: Cells, *, is_whole: bool) -> Stored:
    """The cells as they are stored. Whole counts take the smallest type that holds them."""
    if not is_whole:
        return cells
    counts = np.nan_to_num(cells)
    counts[..., 0] = np.rint(counts[..., 0] * counts[..., 1])
    return counts.astype(np.min_scalar_type(int(counts.max(initial=0))))


def unpack(stored: Stored) -> Cells:
    """The inverse of `pack`. Genotype likelihoods are stored as log10, and returned plain."""
    cells = stored.astype(float)
    if stored.shape[-1] == 3:
        return 10**cells
    if stored.dtype.kind == "u":
        cells[..., 1][stored[..., 1] == 0] = np.nan
        cells[..., 0] /= cells[..., 1]
    return cells


class Layout(NamedTuple):
    """How the cells of a site map to times and replicates.

    `samples` are in order of time, and each already averages this number of `populations`.
    """

    samples: SampleColumns
    plan: SitePlan
    populations: float
    independent_copies: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.samples.times.size, 3 if self.plan.source == "likelihoods" else 2

    @property
    def replicates_per_mean(self) -> int:
        """The number of replicates in each frequency."""
        return len(set(self.samples.replicates)) if self.plan.averages_replicates else 1

    @property
    def groups(self) -> dict[str, np.ndarray]:
        """The samples of each population, if a site is a dictionary of several."""
        groups = self.samples.by_replicate()
        return groups if self.plan.combine == "together" and len(groups) > 1 else {}

    def has_times(self, seen: Bool[np.ndarray, "sites samples"]) -> Bool[np.ndarray, "sites times"]:
        """The times at which each site has a value. A mean needs every replicate."""
        join = np.logical_and if self.replicates_per_mean > 1 else np.logical_or
        return join.reduceat(seen, self.samples.firsts(), axis=-1)

    def series(self, cells: Cells, source: SourceCells | None) -> Populations:
        """One site's series, or that of several with a column for each."""
        if not (groups := self.groups):
            return self._population(cells, source)
        return {
            label: self._replace(samples=self.samples.where(own))._population(
                cells[..., own, :], source
            )
            for label, own in groups.items()
            if not np.isnan(cells[..., own, 0]).all()
        }

    def by_time(self, cells: Cells) -> tuple[SiteByTime, SiteByTime]:
        """The frequency at each time, and the effective gene copies in each population."""
        frequency, depth = cells[..., 0], cells[..., 1]
        if self.replicates_per_mean == 1 and self.plan.pool_size is None:
            return self._merge_replicates(frequency), self._merge_replicates(depth)
        noise = self._merge_replicates(
            sampling_noise(depth, self.samples.pool_sizes(self.plan.pool_size))
        )
        with np.errstate(divide="ignore"):
            return self._merge_replicates(frequency), 1 / noise

    def _merge_replicates(self, values: Float[np.ndarray, "*sites samples"]) -> SiteByTime:
        """One value for each time: the replicates' mean, or that of the only one not masked."""
        firsts = self.samples.firsts()
        if firsts.size == values.shape[-1]:
            return values
        if self.replicates_per_mean > 1:
            return np.add.reduceat(values, firsts, axis=-1) / self.replicates_per_mean
        return np.fmax.reduceat(values, firsts, axis=-1)

    def _population(self, cells: Cells, source: SourceCells | None) -> Observations:
        sampled: dict[str, Any] = {}
        if source is not None:
            sampled = {"source_frequency": source[..., 0], "source_sample_size": source[..., 1]}
        if self.plan.source == "likelihoods":
            series = Observations(
                self.samples.times, genotype_likelihoods=np.moveaxis(cells, -2, 0), **sampled
            )
        else:
            series = Observations(
                np.unique(self.samples.times),
                replicates=self.replicates_per_mean * self.populations,
                independent_copies=self.independent_copies,
                **self._counts(cells),
                **sampled,
            )
        return with_labels(series, self.samples.labels)

    def _pool_sizes(
        self, pools: Float[np.ndarray, " samples"], cells: Cells
    ) -> Float[np.ndarray, " times"]:
        """The size of the pool at each time: that of the replicate which is not masked."""
        is_seen = ~np.isnan(cells[..., 1]).reshape(-1, pools.size).all(axis=0)
        sizes = self._merge_replicates(np.where(is_seen, pools, np.nan))
        return np.where(np.isnan(sizes), self._merge_replicates(pools), sizes)

    def _counts(self, cells: Cells) -> dict[str, Any]:
        frequency, sizes = self.by_time(cells)
        pools = self.samples.pool_sizes(self.plan.pool_size)
        if pools is not None and self.replicates_per_mean * self.populations == 1:
            reads = self._merge_replicates(cells[..., 1])
            if not np.isinf(reads).any():
                return {
                    "frequency": frequency.T,
                    "reads": reads.T,
                    "pool_size": self._pool_sizes(pools, cells),
                }
        is_exact = np.isinf(sizes).any()
        if is_exact and frequency.ndim > 1:
            raise ValueError(
                "The frequencies are given as exact, but a column for each site needs counts. "
                "Give a finite `copies`, or `sample_size`."
            )
        return {"frequency": frequency.T, "sample_sizes": None if is_exact else sizes.T}
