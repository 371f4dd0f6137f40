"""Pool-seq read counts in the sync format of PoPoolation2 and grenedalf."""

import itertools
from typing import Any

import numpy as np

from ..._progress import show_progress
from ..options.of_tables import Clock
from ..options.registry import option_group, require_known
from ..sites.collector import SiteCollector
from ..sites.filtering import SiteFilter
from ..sites.plan import plan_for, third_allele_share
from ..sites.result import Sites
from ..sites.substitutions import UNKNOWN, substitutions_of
from ..text import MEGABYTE, FilePath, error_context, open_text
from .design import match_samples, read_design
from .joining import finish_sites, site_filter_for
from .lines import MALFORMED, REPEATED, MalformedSites, SiteLines
from .pools import Pools
from .sync_lines import BASES, SyncText

MAX_LINE = MEGABYTE

_BLOCK = MEGABYTE
_SUBSTITUTIONS = substitutions_of(itertools.product(BASES, BASES)).reshape(4, 4)


def read_sync(path: FilePath, **options: Any) -> Sites:
    """Stream a sync file, gzipped or not, into means over sites or one series for each site.

    Masked and uncovered cells are missing. The counted allele is the one that is not the
    reference base; if neither is, it is the later in the order A, T, C, G.

    Args:
        path: The file.
        **options: The manual lists all under "Genomic files". The main ones are:

            - `times` and `replicate_labels`, one for each sample; or `design`, a table of them.
              A `.pops` file beside the sync file is found by itself.
            - `per_site`: one series of frequencies for each site, in place of mean heterozygosity.
            - `sample`, `time`, `replicate`, `where`: the design's columns, and its rows to keep.
            - `joint`: one series with a column for each site.
            - `sites`: the names of the sites to use. One name alone gives that site's series.
            - `effects`: a table of effects to join the sites to, which gives the result's `loci`.
            - `combine`: "together" keeps each replicate's counts, where "mean" averages them.
            - `pool_size`: the individuals in a pool, to correct for drawing them as well as reads.
              Pools of different sizes take a list, or a column of the design.
            - `ploidy`: 1 if those individuals are haploid.
            - `merge_pools`: add up pools of one time and replicate, of "different" individuals or
              the "same".
            - `min_coverage`, `max_coverage`, `max_third_allele`: which data to trust.
            - `transversions_only`: leave out the transitions, which damage to old DNA mimics.
            - `source`: the samples of the population that migrants come from.

    Returns:
        A record of the `observations`, the number of sites `kept`, and those `dropped` by reason.
    """
    with error_context(path), show_progress("Reading"):
        require_known(options, "sync")
        tolerance, malformed = third_allele_share(options), MalformedSites()
        notes = ["The counted allele is the one that is not the reference."]
        with open_text(path) as stream:
            text = SyncText(SiteLines(stream, _BLOCK, MAX_LINE), notes)
            design = read_design(path, text.names, options, notes)
            samples = match_samples(design, text.names, option_group(Clock, options), notes)
            pools = Pools(samples, text.names, design, options, notes)
            collector = SiteCollector(pools.samples, plan_for(options, "reads"), notes)
            site_filter = site_filter_for(options)
            for sites, references, counts, faults in text:
                if not site_filter.takes_all:
                    wanted = site_filter.mask(sites)
                    collector.dropped[site_filter.reason] += int((~wanted).sum())
                    sites, references, counts = sites[wanted], references[wanted], counts[wanted]
                malformed.valid += len(sites)
                for site, fault in faults:
                    if site_filter.wants(site):
                        malformed.add(fault)
                    else:
                        collector.dropped[site_filter.reason] += 1
                counts = counts[:, pools.columns]
                _add_block(collector, site_filter, pools, sites, references, counts, tolerance)
        malformed.report(notes)
        pools.finish(collector)
        collector.dropped.update({REPEATED: text.repeats, MALFORMED: malformed.count})
        return finish_sites(site_filter, collector)


def _add_block(
    collector: SiteCollector,
    site_filter: SiteFilter,
    pools: Pools,
    names: np.ndarray,
    references: np.ndarray,
    counts: np.ndarray,
    tolerance: float,
) -> None:
    """Find each site's two alleles, and add the counted one's frequency to the collector."""
    totals = pools.merger.sum_counts(counts, collector.samples).sum(axis=1)
    sites = np.arange(len(names))
    # In a tie the reference wins, so that it is the other allele where only one was seen.
    ranks = totals[:, :4] + 0.5 * (np.arange(4) == references[:, None])
    first, second = np.sort(np.argsort(-ranks, axis=1, kind="stable")[:, :2], axis=1).T
    reads = totals[:, :4].sum(axis=1) + totals[:, 5]
    further = reads - totals[sites, first] - totals[sites, second]
    faults = {"a third allele or a deletion": further > tolerance * reads}
    kept = collector.drop(np.ones(len(names), dtype=bool), faults)
    other, counted = np.where(second == references, [second, first], [first, second])
    # Where only one base was seen, the second allele is not known.
    varies = kept & (totals[sites, other] > 0) & (totals[sites, counted] > 0)
    if site_filter.needs_alleles:
        kept = collector.drop(kept, {"no variation": ~varies})
    bases = ((BASES[i], BASES[j]) for i, j in zip(other[varies], counted[varies], strict=True))
    kept[varies] = collector.drop(kept[varies], site_filter.faults(names[varies], bases))
    reads = np.stack([counts[sites, :, allele][kept] for allele in (other, counted)], axis=-1)
    frequency, depth, coverage = pools.merge(reads, collector.samples)
    kinds = np.where(varies, _SUBSTITUTIONS[other, counted], UNKNOWN).astype(np.int8)
    collector.add(names[kept], frequency, depth, kinds=kinds[kept], coverage=coverage)
