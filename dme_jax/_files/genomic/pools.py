"""Pools of individuals: how many gene copies each holds, and merging those of one population."""

import collections
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..options.of_sites import Aggregation, DesignOptions, VcfField
from ..options.registry import option_group
from ..sites.collector import SiteCollector
from ..sites.plan import require_pool_size
from ..sites.samples import Merger, SampleColumns
from ..text import note_and_warn
from .design import by_column, declared_haploids
from .sample_table import SampleDesign

Reads = Int[np.ndarray, "sites pools 2"]  # Of the allele that is not counted, and the one that is.
Merged = tuple[
    Float[np.ndarray, "sites samples"],
    Int[np.ndarray, "sites samples"],
    Int[np.ndarray, "sites samples"],
]

_UNEVEN = 2  # The ratio of depths beyond which pools of unknown sizes are not merged in silence.
_TOLERANCE = 0.1  # Reads are simply added if that misjudges their variance by less than this share.
_READS_PER_COPY = 50  # So many reads add 2% to the variance of drawing a pool.


class Pools:
    """Gives one pool for each time and replicate, from the file's `columns`.

    `names` are those of all the file's samples.
    """

    def __init__(
        self,
        samples: SampleColumns,
        names: list[str],
        design: SampleDesign,
        options: Mapping[str, Any],
        notes: list[str],
    ) -> None:
        rule = option_group(DesignOptions, options).merge_pools
        size = option_group(Aggregation, options).pool_size
        if rule is None:
            _require_one_pool_each(samples.where(~samples.is_source))
        self.merger = Merger.of(samples)
        self.columns, firsts = self.merger.columns, self.merger.firsts
        ploidy = option_group(VcfField, options).ploidy
        ploidies = _ploidies(self.columns, names, design, ploidy, size)
        if (haploid := int((ploidies == 1).sum())) > 0:
            notes.append(f"{haploid:,} of {ploidies.size:,} pools are of haploid individuals.")
        # In units of the plan's `pool_size`, which is 1 if the pools have sizes of their own.
        multiples = ploidies / 2 * _own_sizes(self.columns, names, design, size)
        unit = size if isinstance(size, float) else 1.0
        if rule == "same":
            merged = np.maximum.reduceat(multiples, firsts)
            if (np.minimum.reduceat(multiples, firsts) < merged).any():
                raise ValueError(
                    "`merge_pools` says that the pools of one time and replicate are the same, but "
                    "their sizes differ. Correct those, or set it to 'different'."
                )
        else:
            merged = np.add.reduceat(multiples, firsts)
        if size is not None and unit >= 1 > unit * merged.min():
            raise ValueError("pool_size is 1. A pool of haploids needs 2 individuals or more.")
        self.samples = self.merger.samples._replace(multiples=merged)
        self._are_different = rule != "same" and firsts.size < self.columns.size
        self._copies = None if size in (None, np.inf) else 2 * unit * multiples
        self._depths, self._notes, self._has_haploids = (
            np.zeros(self.columns.size),
            notes,
            haploid > 0,
        )
        if firsts.size < self.columns.size:
            is_weighted = self._are_different and self._copies is not None
            way = "weighting each by its gene copies" if is_weighted else "adding their reads"
            notes.append(
                f"Merged {self.columns.size:,} pools into {firsts.size:,}, by {way}, as pools of "
                f"{'different' if self._are_different else 'the same'} individuals."
            )

    def merge(self, reads: Reads, used: SampleColumns) -> Merged:
        """The frequency in each `used` sample, and its effective and its real reads."""
        sums = self.merger.sum_counts(reads, used)
        coverage = sums[..., 0] + sums[..., 1]
        counted, depth = sums[..., 1], coverage
        if self._are_different and self._copies is None:
            self._depths += reads.sum(axis=(0, 2))
        elif self._are_different and self._copies is not None:
            weighted = _weighted_reads(reads, self._copies, self.merger.firsts)
            counted, depth = (x[:, used.columns] for x in weighted)
        return counted / np.maximum(depth, 1), depth, coverage

    def finish(self, collector: SiteCollector) -> None:
        """Once the file is read, warn if adding reads let some pools outweigh others."""
        if self._has_haploids:  # Their sizes are already in pairs of copies.
            collector.mark_independent_copies()
        least, most = (
            x.reduceat(self._depths, self.merger.firsts) for x in (np.minimum, np.maximum)
        )
        if (most > _UNEVEN * least).any():
            note_and_warn(
                self._notes,
                "Pools of very different depths are merged by their reads, so the deepest decide "
                "the frequency.",
                "Give `pool_size`, which is 1 for single individuals, so that each counts by its "
                "gene copies.",
            )


def _weighted_reads(
    reads: Reads, copies: Float[np.ndarray, " pools"], firsts: Int[np.ndarray, " samples"]
) -> tuple[Int[np.ndarray, "sites samples"], Int[np.ndarray, "sites samples"]]:
    """The counted and the total reads of one pool of all the individuals that is as precise.

    d reads of c copies are as precise as dc / (d + c − 1) independent copies, which weight a pool.
    """
    depth = reads[..., 0] + reads[..., 1]
    per_read = copies / np.maximum(depth + copies - 1, 1)
    add = functools.partial(np.add.reduceat, indices=firsts, axis=1)
    precision, weighted, total = add(depth * per_read), add(reads[..., 1] * per_read), add(depth)
    pooled = np.add.reduceat(copies, firsts)
    needed = precision * (pooled - 1) / np.maximum(pooled - precision, 1e-9)
    needed = np.rint(np.minimum(needed, np.maximum(total, _READS_PER_COPY * pooled)))
    counted = np.rint(needed * weighted / np.maximum(precision, 1))
    # The variance of the added reads is pq times `true`, and would be taken as pq times `assumed`.
    true, assumed = add(depth / per_read), total * (total + pooled - 1) / pooled
    is_even = np.abs(true - assumed) <= _TOLERANCE * assumed
    counted, needed = np.where(is_even, [add(reads[..., 1]), total], [counted, needed]).astype(int)
    return counted, needed


def _require_one_pool_each(samples: SampleColumns) -> None:
    pairs = collections.Counter(zip(samples.times, samples.replicates, strict=True))
    (time, label), count = pairs.most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"{count} pools are from generation {time:g}{label and f' of replicate {label}'}. "
            "Give each population its own label in `replicate_labels` or the design. If they are "
            "of one population, set `merge_pools` to 'different' for pools of different "
            "individuals, or to 'same' for one pool that was sequenced again."
        )


def _own_sizes(
    columns: Int[np.ndarray, " pools"], names: list[str], design: SampleDesign, size: Any
) -> Float[np.ndarray, " pools"]:
    """Each pool's individuals, if `size` is a list or a column of the design, and otherwise 1."""
    if not isinstance(size, tuple | str):
        return np.ones(columns.size)
    if (listed := size if isinstance(size, tuple) else design.pool_sizes) is None:
        raise ValueError(
            f"pool_size is {size!r}. Give a number, one for each pool, or a column of the `design`."
        )
    if len(listed) == len(design.times):
        sizes = by_column(design, listed, names, columns)
    elif len(listed) == len(names) and not design.samples:
        sizes = [listed[column] for column in columns]
    else:
        raise ValueError(
            f"There are {len(design.times)} pools but {len(listed)} values of `pool_size`. Give "
            "one for all, or one for each, in order."
        )
    if None in sizes:
        raise ValueError("`pool_size` lacks the source's pools. List those as the others are.")
    require_pool_size(min(sizes))
    return np.array(sizes)


def _ploidies(
    columns: Int[np.ndarray, " pools"],
    names: list[str],
    design: SampleDesign,
    given: str | None,
    size: Any,
) -> Int[np.ndarray, " pools"]:
    if given == "auto":
        raise ValueError(
            "ploidy='auto' is for calls. For pools give 1, 2, or a column of the design."
        )
    if given not in (None, "2") and size is None:
        raise ValueError(
            "In a pool, `ploidy` is the gene copies in each of the `pool_size` individuals. Give "
            "`pool_size`, or leave `ploidy` out. To count a VCF file's calls, set `field` to 'GT'."
        )
    return np.where(declared_haploids(design, given, names, columns), 1, 2)
