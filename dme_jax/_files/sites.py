"""Allele frequencies at many sites, streamed into means or into one series for each site."""

import collections
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._model.data.observations import Labels, Observations, labelled
from .options import Pooling
from .replicates import ByLine, shared_times, to_series

MAX_SERIES = 10_000_000
MAX_VALUES = 100_000_000


class SiteSeries(Mapping[str, Observations]):
    """The frequencies of many sites. A site's `Observations` are made when it is looked up.

    Attributes:
        times: The generations, which all sites share.
        frequency: A row for each site and a column for each time, with NaN where missing.
        sample_sizes: The effective gene copies behind each frequency, in each population.
        replicates: The number of populations that each frequency averages.
    """

    def __init__(
        self,
        names: Sequence[str],
        times: np.ndarray,
        frequency: np.ndarray,
        sample_sizes: np.ndarray,
        replicates: float,
        labels: Labels,
    ) -> None:
        self.times, self.frequency, self.sample_sizes = times, frequency, sample_sizes
        self.replicates, self._labels = replicates, labels
        self._rows = {name: row for row, name in enumerate(names)}
        if len(self._rows) < len(names):
            twice = next(name for row, name in enumerate(names) if self._rows[name] != row)
            raise ValueError(f"The site {twice} appears twice. Keep one of its records.")

    def __getitem__(self, name: str) -> Observations:
        row = self._rows[name]
        sizes = self.sample_sizes[row]
        series = Observations(
            self.times,
            frequency=self.frequency[row],
            sample_sizes=None if np.isinf(sizes).any() else sizes,
            replicates=self.replicates,
        )
        return labelled(series, self._labels)

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<SiteSeries: {len(self):,} series at {self.times.size} times>"


@dataclasses.dataclass(frozen=True)
class Sites:
    """What was read from a file of sites. Printing it gives a summary.

    Attributes:
        observations: The means over sites. With `combine="separate"` there is a dictionary of
            them by replicate, and with `per_site` a mapping from each site's name to its series.
        kept: The number of sites used.
        dropped: The number of sites left out, for each reason.
        notes: What else was chosen or left out.
    """

    observations: ByLine | SiteSeries
    kept: int
    dropped: dict[str, int]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        total = self.kept + sum(self.dropped.values())
        reasons = [f"Dropped {count:,}: {why}." for why, count in self.dropped.items()]
        return "\n".join([f"Kept {self.kept:,} of {total:,} sites.", *reasons, *self.notes])


class Samples(NamedTuple):
    """For each sample, its column in the file, its generation and its replicate."""

    columns: np.ndarray
    times: np.ndarray
    replicates: np.ndarray
    labels: Labels  # How the file counts time.

    def where(self, mask: Any) -> "Samples":
        return Samples(self.columns[mask], self.times[mask], self.replicates[mask], self.labels)


class SiteCollector:
    """Takes blocks of sites, and holds only sums unless each site's series is wanted.

    `samples` are those given, less any that `combine` leaves out. Each has a time and a
    replicate of its own.
    """

    def __init__(
        self, samples: Samples, pooling: Pooling, notes: list[str], populations: float = 1
    ) -> None:
        _require_sensible(pooling)
        if pooling.combine != "separate":
            times, labels = samples.times, samples.replicates
            samples = samples.where(shared_times(times, labels, labels, pooling.combine, notes))
        self.samples, self.dropped = samples, collections.Counter[str]()
        self._pooling, self._notes, self._populations = pooling, notes, populations
        self._kept = self._gaps = 0
        self._sums = np.zeros((5, samples.times.size))
        self._names: list[str] = []
        self._blocks: list[np.ndarray] = []

    def sieve(self, kept: np.ndarray, faults: Mapping[str, Any]) -> np.ndarray:
        """`kept` less the faulty sites, each counted under its first fault."""
        for reason, faulty in faults.items():
            self.dropped[reason] += int((kept & faulty).sum())
            kept = kept & ~faulty
        return kept

    def add(self, names: np.ndarray, frequency: np.ndarray, depth: np.ndarray) -> None:
        """Take a row for each site and a column for each sample. `depth` counts reads or copies."""
        pooling = self._pooling
        seen = ~np.isnan(frequency) & (depth >= pooling.min_coverage)
        seen &= depth <= (pooling.max_coverage or math.inf)
        frequency = np.where(seen, frequency, np.nan)
        faults = {
            "missing in every sample": ~seen.any(axis=1),
            "no variation": ~((frequency > 0).any(axis=1) & (frequency < 1).any(axis=1)),
        }
        if not (pooling.per_site or pooling.keep_incomplete):
            faults["missing in some sample"] = ~seen.all(axis=1)
        kept = self.sieve(np.ones(len(names), dtype=bool), faults)
        # Drawing the pool and then the reads is like one draw of 1 / noise gene copies.
        noise = 1 / np.where(seen, depth, np.nan)[kept]
        noise += (1 - noise) / (2 * (pooling.pool_size or math.inf))
        self._gaps += int((~seen[kept]).sum())
        if pooling.per_site:
            self._add_series(names[kept], frequency[kept], noise)
        else:
            self._kept += int(kept.sum())
            self._sums += np.nansum(_estimates(frequency[kept], noise), axis=1)

    def result(self) -> Sites:
        """The means or the series, with the counts of sites."""
        dropped = {reason: count for reason, count in self.dropped.items() if count}
        if not self._kept:
            reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
            raise ValueError(
                f"No site is left ({reasons or 'the file has none'}). Check the file, leave out "
                "empty samples, or relax `min_coverage` or `keep_incomplete`."
            )
        if self._gaps:
            self._notes.append(f"Left out {self._gaps:,} missing values at the sites kept.")
        observations = self._series() if self._pooling.per_site else self._means()
        return Sites(observations, self._kept, dropped, tuple(self._notes))

    def _groups(self) -> dict[str, np.ndarray]:
        """The samples in each of a site's series, by the ending of that series' name."""
        labels = self.samples.replicates
        if self._pooling.combine == "separate":
            return {f"/{label}" if label else "": labels == label for label in np.unique(labels)}
        return {"": np.ones(labels.size, dtype=bool)}

    def _add_series(self, names: np.ndarray, frequency: np.ndarray, noise: np.ndarray) -> None:
        times, both = np.unique(self.samples.times), np.stack([frequency, noise])
        used = np.zeros(len(names), dtype=bool)
        for ending, members in self._groups().items():
            block = np.full((2, len(names), times.size), np.nan)
            for i, time in enumerate(times):
                if (chosen := members & (self.samples.times == time)).any():
                    block[..., i] = both[..., chosen].mean(axis=-1)  # NaN if a replicate is.
            enough = (~np.isnan(block[0])).sum(axis=1) >= min(2, times.size)
            self._names += [name + ending for name in names[enough]]
            self._blocks.append(block[:, enough])
            used |= enough
        self._kept += int(used.sum())
        self.dropped["fewer than two times with data"] += int((~used).sum())
        if len(self._names) > min(MAX_SERIES, MAX_VALUES // times.size):
            raise ValueError(
                f"There are over {MAX_SERIES:,} series or {MAX_VALUES:,} frequencies, the limit "
                "with `per_site`. Split the file, such as by chromosome."
            )

    def _series(self) -> SiteSeries:
        frequency, noise = np.concatenate(self._blocks, axis=1)
        self._blocks.clear()
        count = len(set(self.samples.replicates)) // len(self._groups()) * self._populations
        with np.errstate(divide="ignore"):
            sizes = np.reciprocal(noise, out=noise)
        times = np.unique(self.samples.times)
        return SiteSeries(self._names, times, frequency, sizes, count, self.samples.labels)

    def _means(self) -> ByLine:
        import pandas as pd

        count, *sums = self._sums
        for i in np.flatnonzero(count == 0)[:1]:
            raise ValueError(
                f"The sample at generation {self.samples.times[i]:g} has no data at any site that "
                "was kept. Leave it out."
            )
        columns = {"time": self.samples.times, "replicate": self.samples.replicates, "line": ""}
        for name, (total, variance) in {"frequency": sums[:2], "heterozygosity": sums[2:]}.items():
            if name in self._pooling.means:
                columns |= {name: total / count, f"{name}_se": np.sqrt(variance) / count}
        records = pd.DataFrame(columns | {"replicates": self._populations})
        return to_series(records, self._pooling.combine, self._notes, self.samples.labels)


def _estimates(p: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """1, then p and an unbiased 2pq, each followed by its sampling variance; NaN where missing."""
    h = 2 * p * (1 - p)
    unbiased = h / (1 - noise)
    # The variance of `unbiased` in binomial samples of 1 / noise, evaluated at the sample's 2pq.
    spread = 2 * noise * h * (1 - h * (2 - 3 * noise) / (1 - noise))
    return np.stack([0 * p + 1, p, unbiased * noise / 2, unbiased, spread])


def _require_sensible(pooling: Pooling) -> None:
    least = 1 if pooling.per_site else 2
    if pooling.min_coverage < least:
        raise ValueError(f"min_coverage is {pooling.min_coverage}. Give {least} or more.")
    if pooling.max_coverage is not None and pooling.max_coverage < pooling.min_coverage:
        raise ValueError(f"max_coverage is {pooling.max_coverage}. Give min_coverage or more.")
    if pooling.pool_size is not None and pooling.pool_size < 1:
        raise ValueError(f"pool_size is {pooling.pool_size:g}. Give 1 individual or more.")
    if not pooling.means:
        raise ValueError("means is empty. Give heterozygosity, frequency or both.")
