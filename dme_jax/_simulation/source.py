"""Sampling the population that migrants come from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._model.numbers import as_whole
from .counting import CountOptions
from .lines import LinePlan


def sample_sources(
    plans: Mapping[str, LinePlan], size: Any, sampling: CountOptions, rng: np.random.Generator
) -> dict[str, dict[str, Any]]:
    """The sample for each line that receives migrants, as arguments of `Observations`."""
    if size is None:
        return {}
    size, samples, drawn = as_whole("source_sample_size", size), {}, {}
    for name, plan in sorted(plans.items()):
        if plan.migration is None:
            continue
        if not sampling.given or plan.migration.frequency is None:
            raise ValueError(
                "`source_sample_size` goes with allele counts. Give finitely many loci and a "
                "`sample_size` or `reads`, or leave it out."
            )
        counts = np.asarray(plan.founders.loci.counts)
        if not sampling.per_locus and counts.sum() != 1:
            raise ValueError(
                "`source_sample_size` counts the source at each locus, but `frequency` is a mean "
                "over loci. Set per_locus=True."
            )
        p = np.broadcast_to(plan.migration.frequency, counts.shape).repeat(
            counts.round().astype(int)
        )
        found = drawn.setdefault(p.tobytes(), rng.binomial(size, p) / size)
        frequency = found if sampling.per_locus else found[0]
        samples[name] = {"source_frequency": frequency, "source_sample_size": size}
    if not samples:
        raise ValueError(
            "`source_sample_size` samples the source of migrants, but the model has no "
            "`migration`. Give Forces one, or leave it out."
        )
    return samples
