"""Pools of individuals: how many gene copies each holds, and merging those of one population."""

import collections
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from ..options.of_sites import Aggregation, DesignOptions, VcfField
from ..options.registry import option_group
from ..sites.samples import Merger, SampleColumns
from .design import declared_haploids
from .sample_table import SampleDesign


def pool_merger(
    samples: SampleColumns,
    names: list[str],
    design: SampleDesign,
    options: Mapping[str, Any],
    notes: list[str],
) -> Merger:
    """The `Merger` that gives one pool for each time and replicate.

    `names` are those of all the file's samples.
    """
    rule = option_group(DesignOptions, options).merge_pools
    size = option_group(Aggregation, options).pool_size
    if rule is None:
        _require_one_pool_each(samples)
    merger = Merger.of(samples)
    ploidies = _ploidies(
        merger.columns, names, design, option_group(VcfField, options).ploidy, size
    )
    if (haploid := int((ploidies == 1).sum())) > 0:
        notes.append(f"{haploid:,} of {ploidies.size:,} pools are of haploid individuals.")
    join = np.add if rule == "different" else np.maximum
    multiples = join.reduceat(ploidies, merger.firsts) / 2
    if size is not None and size >= 1 > size * multiples.min():
        raise ValueError(f"pool_size is {size:g}. A pool of haploids needs 2 individuals or more.")
    if merger.firsts.size < ploidies.size:
        notes.append(
            f"Merged {ploidies.size:,} pools into {merger.firsts.size:,}, by adding their reads, "
            f"as pools of {'different' if rule == 'different' else 'the same'} individuals."
        )
    return merger._replace(samples=merger.samples._replace(multiples=multiples))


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


def _ploidies(
    columns: Int[np.ndarray, " pools"],
    names: list[str],
    design: SampleDesign,
    given: str | None,
    size: float | None,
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
