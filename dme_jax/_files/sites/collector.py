"""Filtering blocks of sites, and accumulating them as means or as a series for each site."""

import collections
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Num, Shaped

from ..replicates import shared_times
from .layout import Cells, Layout, pack
from .means import SiteMeans
from .names import encode_names
from .plan import SERIES_OPTIONS, SitePlan
from .result import Sites
from .samples import SampleColumns
from .series import SiteLabels, SiteSeries
from .source import SourceCells, source_from_counts, source_from_likelihoods
from .spool import Spool
from .substitutions import TRANSITION, UNKNOWN, Substitutions

MAX_JOINT = 20_000_000  # Sites times samples.

Texts = Shaped[np.ndarray, " sites"]
SiteMask = Bool[np.ndarray, " sites"]


class SiteCollector:
    """Accumulates blocks of sites. It holds only sums, unless each site's series is wanted.

    `samples` are those given, in order of time, less any that `combine` leaves out. Unless they are
    individuals with genotype likelihoods, each has a time and a replicate of its own. The source of
    migrants comes last. `keeps_all` keeps uninformative sites too, so that a series has a column
    for every site given.
    """

    def __init__(
        self,
        samples: SampleColumns,
        plan: SitePlan,
        notes: list[str],
        populations: float = 1,
        *,
        keeps_all: bool = False,
    ) -> None:
        own = samples.where(~samples.is_source)
        if plan.averages_replicates:
            own = _at_shared_times(own, plan, notes)
        is_used = samples.is_source | np.isin(samples.columns, own.columns)
        self.samples, self.dropped = samples.where(is_used).in_order(), collections.Counter[str]()
        self._plan, self._notes, self._keeps_all = plan, notes, keeps_all
        self._layout = Layout(own.in_order(), plan, populations)
        self._means = SiteMeans(self._layout.samples, plan, populations)
        self._spool, self._labels = Spool(self._layout.shape), list[SiteLabels]()
        self._source = Spool((2,)) if samples.is_source.any() else None
        self._kept = self._gaps = self._sourceless = 0

    def mark_independent_copies(self) -> None:
        """Say that no two gene copies are of one individual, so inbreeding does not pair them."""
        self._layout = self._layout._replace(independent_copies=True)

    def drop(self, kept: SiteMask, faults: Mapping[str, Any]) -> SiteMask:
        """The mask `kept`, less the sites in `faults`. Each is counted under its first reason."""
        for reason, faulty in faults.items():
            self.dropped[reason] += int((kept & faulty).sum())
            kept = kept & ~faulty
        return kept

    def add(
        self,
        names: Texts,
        frequency: Float[np.ndarray, "sites samples"],
        depth: Num[np.ndarray, "sites samples"],
        ids: Texts | None = None,
        kinds: Substitutions | None = None,
        coverage: Num[np.ndarray, "sites samples"] | None = None,
    ) -> None:
        """Add a block of sites.

        `depth` counts reads or gene copies, as integers if they are whole. Where it is an effective
        number, `coverage` is the real one, to which the plan's bounds apply.
        """
        kinds = np.full(len(names), UNKNOWN, dtype=np.int8) if kinds is None else kinds
        coverage = depth if coverage is None else coverage
        seen = ~np.isnan(frequency) & (coverage >= self._plan.least) & (coverage <= self._plan.most)
        cells = np.where(seen[..., None], np.stack([frequency, depth], axis=-1), np.nan)
        source = None
        if self._source is not None:
            pools = self.samples.where(self.samples.is_source).pool_sizes(self._plan.pool_size)
            source, cells, seen = (
                source_from_counts(cells[:, -1], pools),
                cells[:, :-1],
                seen[:, :-1],
            )
        kept = self._informative_sites(kinds, seen, cells[..., 0] > 0, cells[..., 0] < 1)
        if self._plan.shape == "means":
            self._kept += int(kept.sum())
            self._means.add(cells[kept, :, 0], cells[kept, :, 1])
        else:
            is_whole = depth.dtype.kind in "iu"
            self._add_series(names, ids, kinds, cells, source, kept, is_whole=is_whole)

    def add_likelihoods(
        self,
        names: Texts,
        logs: Float[np.ndarray, "sites samples 3"],
        ids: Texts,
        kinds: Substitutions,
    ) -> None:
        """Add a block of log10 genotype likelihoods, of which each individual's greatest is 0."""
        source = None
        if self._source is not None:
            is_source = self.samples.is_source
            source, logs = source_from_likelihoods(logs[:, is_source]), logs[:, ~is_source]
        seen, is_best = ~np.isnan(logs[..., 0]), logs == 0
        is_haploid = np.isnan(logs[..., 2])
        lacks_reference = np.where(is_haploid, is_best[..., 1], is_best[..., 2])
        kept = self._informative_sites(
            kinds, seen, seen & ~is_best[..., 0], seen & ~lacks_reference
        )
        self._add_series(names, ids, kinds, logs.astype(np.float32), source, kept, is_whole=False)

    def result(self) -> Sites:
        """The means or the series, with the counts of sites."""
        dropped = {reason: count for reason, count in self.dropped.items() if count}
        if not self._kept:
            raise self._no_sites_error(dropped)
        if self._gaps:
            self._notes.append(f"Left out {self._gaps:,} missing values at the sites kept.")
        if self._plan.shape == "means":
            means = self._means.result(self._notes)
            return Sites(means, self._kept, dropped, tuple(self._notes))
        if self._layout.replicates_per_mean > 1:
            self._notes.append(
                "The replicates are averaged. To keep the counts of each, which the exact "
                "likelihood needs, set `combine` to 'together'."
            )
        if self._sourceless:
            self._notes.append(f"The source has no data at {self._sourceless:,} of the sites kept.")
        labels = SiteLabels(*map(np.concatenate, zip(*self._labels, strict=True)))
        self._labels = []
        series = SiteSeries(labels, self._spool, self._source, self._layout)
        summary = self._kept, dropped, tuple(self._notes)
        if self._plan.shape == "per_site":
            return Sites(series, *summary)
        if self._plan.shape == "joint":
            return Sites(series.stacked(range(len(series))), *summary, tuple(series))
        first, *others = series
        if others:
            raise ValueError(
                f"The sites {first} and {others[0]} have the same name. Give one of these to "
                "`sites` in its place."
            )
        return Sites(series[first], *summary, (first,))

    def _informative_sites(
        self, kinds: Substitutions, seen: np.ndarray, counted: np.ndarray, other: np.ndarray
    ) -> SiteMask:
        """The sites that have data and vary.

        The arguments mark, by site and sample, where there are data, where the counted allele is
        present, and where the other is.
        """
        faults = {}
        if self._plan.transversions_only:
            faults["a transition"] = kinds == TRANSITION
            faults["neither a transition nor a transversion"] = kinds == UNKNOWN
        faults["missing in every sample"] = ~seen.any(axis=1)
        if not self._plan.keep_invariant:
            faults["no variation"] = ~(counted.any(axis=1) & other.any(axis=1))
        if self._plan.shape == "means" and not self._plan.keep_incomplete:
            faults["missing in some sample"] = ~seen.all(axis=1)
        kept = self.drop(np.ones(len(seen), dtype=bool), {} if self._keeps_all else faults)
        self._gaps += int((~seen[kept]).sum())
        return kept

    def _add_series(
        self,
        names: Texts,
        ids: Texts | None,
        kinds: Substitutions,
        cells: Cells,
        source: SourceCells | None,
        kept: SiteMask,
        *,
        is_whole: bool,
    ) -> None:
        ids = np.full(len(names), "") if ids is None else ids
        is_separate = self._plan.combine == "separate"
        parts = self._layout.samples.by_replicate() if is_separate else {"": None}
        used = np.zeros(len(names), dtype=bool)
        for label, own in parts.items():
            part = cells if own is None else np.where(own[:, None], cells, np.nan)
            times = self._layout.has_times(~np.isnan(part[..., 0]))
            enough = kept & (self._keeps_all | (times.sum(axis=1) >= min(2, times.shape[1])))
            named = encode_names(names[enough] + f"/{label}" if label else names[enough])
            self._labels.append(SiteLabels(named, encode_names(ids[enough]), kinds[enough]))
            self._spool.append(pack(part[enough], is_whole=is_whole))
            if self._source is not None and source is not None:
                self._source.append(source[enough])
            used |= enough
        if source is not None:
            self._sourceless += int(np.isnan(source[used, 0]).sum())
        self._kept += int(used.sum())
        self.dropped["fewer than two times with data"] += int((kept & ~used).sum())
        if self._plan.shape == "joint" and self._kept * self.samples.times.size > MAX_JOINT:
            raise ValueError(
                f"The sites times the samples are over {MAX_JOINT:,}, the limit for one series. "
                "Keep fewer sites; or set `per_site`, and take a `sample` of its result."
            )

    def _no_sites_error(self, dropped: dict[str, int]) -> ValueError:
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
        advice = "Check the file, leave out empty samples, or relax `min_coverage`"
        if self._plan.shape == "means":
            advice += (
                " or `keep_incomplete`. A mean needs two copies at every time: for individuals "
                f"with dates of their own, set {SERIES_OPTIONS}"
            )
        return ValueError(f"No site is left ({reasons or 'the file has none'}). {advice}.")


def _at_shared_times(samples: SampleColumns, plan: SitePlan, notes: list[str]) -> SampleColumns:
    """The samples of the times at which replicates can be averaged."""
    times, labels = samples.times, samples.replicates
    if plan.source == "likelihoods" and len(set(labels)) > 1:
        raise ValueError(
            "Genotype likelihoods are not averaged over replicates. Set `combine` to 'together'."
        )
    apart = "separate" if plan.shape == "means" else "together"
    return samples.where(shared_times(times, labels, labels, plan.combine, notes, apart))
