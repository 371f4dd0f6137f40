"""Reading a table of sites, as means over them or as their series."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._model.data.observations import Labels
from ..options.of_sites import Aggregation
from ..options.registry import option_group
from ..replicates import ByLine, populations_in_each
from .collector import MAX_JOINT, SiteCollector
from .filtering import SiteFilter
from .plan import SitePlan, plan_for
from .result import Sites
from .samples import SOURCE_TIME, SampleColumns
from .series import SiteSeries

if TYPE_CHECKING:
    import pandas as pd

_BLOCK_CELLS = 2**15  # A mean needs several arrays for each, so it takes the sites in blocks.


def from_sites(
    records: "pd.DataFrame", options: Mapping[str, Any], notes: list[str], labels: Labels
) -> ByLine | SiteSeries:
    """Each line's mean over sites or series of sites, as the options ask."""
    if "sample_size" not in records or "frequency_se" in records:
        raise ValueError(
            "Sites are corrected for sampling by their coverage, not by a standard error. Give it "
            "with `sample_size`, or set `copies`, to inf if the frequencies are exact."
        )
    aggregation = option_group(Aggregation, options)
    plan = plan_for(options, "copies" if aggregation.pool_size is None else "reads")
    if aggregation.per_site and len(set(records["line"])) > 1:
        raise ValueError("`per_site` takes one line at a time. Keep one with `where`.")
    records = _filter_sites(records, SiteFilter(aggregation.sites), notes)
    lines = {}
    for line, rows in sorted(records.groupby("line", observed=True), key=lambda pair: str(pair[0])):
        # The columns of a joint series are the same in every line.
        names = (records if plan.shape == "joint" else rows)["site"].unique()
        sites = _collect(rows, np.asarray(names, dtype=object), plan, labels)
        notes += [f"{line}: {text}" if line else text for text in str(sites).split("\n")]
        if aggregation.per_site or not line:
            return sites.observations
        parts = sites.observations
        named = parts.items() if isinstance(parts, dict) else [("", parts)]
        lines |= {f"{line}/{name}" if name else line: series for name, series in named}
    return lines


def _filter_sites(
    records: "pd.DataFrame", site_filter: SiteFilter, notes: list[str]
) -> "pd.DataFrame":
    if site_filter.takes_all:
        return records
    site, names = records["site"].factorize()
    wanted = site_filter.mask(names)
    site_filter.require_found()
    if not wanted.all():
        notes.append(f"Left out {(~wanted).sum():,} sites {site_filter.reason}.")
    return records.loc[wanted[site]]


def _pool_sizes(samples: Any) -> np.ndarray:
    """The size of each pool, from the records grouped by time and replicate."""
    sizes = samples["pool_size"].agg(["min", "max"])
    for (time, _), (least, most) in sizes[sizes["min"] < sizes["max"]].head(1).iterrows():
        raise ValueError(
            f"A pool of generation {time:g} has the sizes {least:g} and {most:g}. Give it one "
            "`pool_size` at all its sites."
        )
    return sizes["max"].to_numpy()


def _collect(records: "pd.DataFrame", names: np.ndarray, plan: SitePlan, labels: Labels) -> Sites:
    """The sites of one line, as a row for each site and a column for each sample."""
    import pandas as pd

    site = pd.Index(names).get_indexer(pd.Index(records["site"]))
    grouped = records.groupby(["time", "replicate"], sort=False, observed=True)
    sample, pairs = grouped.ngroup().to_numpy(), grouped.size().index
    if len(names) * len(pairs) > MAX_JOINT:
        raise ValueError(
            f"The {len(names):,} sites times the {len(pairs):,} samples are over {MAX_JOINT:,}, "
            "the limit for a table. Split it, or give a sync or VCF file."
        )
    frequency, depth = np.full((2, len(names), len(pairs)), np.nan)
    frequency[site, sample], depth[site, sample] = records["frequency"], records["sample_size"]
    times, replicates = (np.array(part) for part in zip(*pairs, strict=True))
    if "source_frequency" in records:
        source = np.full((2, len(names), 1), np.nan)
        source[:, site, 0] = records[["source_frequency", "source_sample_size"]].to_numpy().T
        frequency, depth = np.concatenate([[frequency, depth], source], axis=-1)
        times, replicates = np.append(times, SOURCE_TIME), np.append(replicates, "")
    samples = SampleColumns(np.arange(times.size), times, replicates, labels)
    if plan.pool_size is not None and "source_frequency" not in records:
        samples = samples._replace(multiples=_pool_sizes(grouped) / plan.pool_size)
    samples = samples.where(samples.is_source | ~np.isnan(frequency).all(axis=0))
    if samples.is_source.all():
        raise ValueError(f"No row has a value for the site {names[0]}. Choose another.")
    keeps_all = plan.shape in ("joint", "single")
    collector = SiteCollector(samples, plan, [], populations_in_each(records), keeps_all=keeps_all)
    kept = collector.samples.columns
    step = max(_BLOCK_CELLS // len(pairs), 1) if plan.shape == "means" else len(names)
    for block in (slice(first, first + step) for first in range(0, len(names), step)):
        collector.add(names[block], frequency[block, kept], depth[block, kept])
    return collector.result()
