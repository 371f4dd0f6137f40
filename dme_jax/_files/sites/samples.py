"""The samples that all the sites of a file share."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ..._model.data.observations import Labels

# A sample of the source of migrants has no generation. This stands for one, and sorts last.
SOURCE_TIME = math.inf


class SampleColumns(NamedTuple):
    """For each sample, its column in the file, its generation and its replicate."""

    columns: Int[np.ndarray, " samples"]
    times: Float[np.ndarray, " samples"]
    replicates: Shaped[np.ndarray, " samples"]
    labels: Labels  # How the file counts time.
    # Each pool's size, in units of `pool_size` diploids. None stands for 1.
    multiples: Float[np.ndarray, " samples"] | None = None

    @property
    def is_source(self) -> Bool[np.ndarray, " samples"]:
        return self.times == SOURCE_TIME

    def where(self, mask: Any) -> "SampleColumns":
        multiples = None if self.multiples is None else self.multiples[mask]
        return SampleColumns(
            self.columns[mask], self.times[mask], self.replicates[mask], self.labels, multiples
        )

    def pool_sizes(self, pool_size: float | None) -> Float[np.ndarray, " samples"] | None:
        """The diploid individuals that hold as many gene copies as each pool."""
        if pool_size is None:
            return None
        return pool_size * (np.ones(self.times.size) if self.multiples is None else self.multiples)

    def in_order(self) -> "SampleColumns":
        """The samples in order of time."""
        return self.where(np.argsort(self.times, kind="stable"))

    def by_replicate(self) -> dict[str, np.ndarray]:
        """Which samples belong to each replicate."""
        return {str(label): self.replicates == label for label in np.unique(self.replicates)}

    def firsts(self) -> Int[np.ndarray, " times"]:
        """The index of each time's first sample. The samples must be in order."""
        return np.unique(self.times, return_index=True)[1]


class Merger(NamedTuple):
    """Adds up the counts of those samples of a file that share a time and a replicate."""

    columns: Int[np.ndarray, " given"]  # The file's columns, sorted by time and replicate.
    firsts: Int[np.ndarray, " samples"]  # Where each sum begins among those.
    samples: SampleColumns  # The sums.

    @classmethod
    def of(cls, samples: SampleColumns, *, apart: bool = False) -> "Merger":
        """The merger of these samples. With `apart` it only sorts them."""
        samples = samples.where(np.lexsort((samples.replicates, samples.times)))
        times, labels = samples.times, samples.replicates
        is_first = np.r_[True, (times[1:] != times[:-1]) | (labels[1:] != labels[:-1])]
        firsts = np.flatnonzero(is_first | apart)
        merged = samples.where(firsts)._replace(columns=np.arange(firsts.size))
        return cls(samples.columns, firsts, merged)

    def sum_counts(
        self, counts: Int[np.ndarray, "sites given parts"], used: SampleColumns
    ) -> Int[np.ndarray, "sites used parts"]:
        """The summed counts of the `used` samples, from the counts of `columns`."""
        if self.firsts.size < self.columns.size:
            counts = np.add.reduceat(counts, self.firsts, axis=1)
        is_all = np.array_equal(used.columns, self.samples.columns)
        return counts if is_all else counts[:, used.columns]
