"""Genotype likelihoods, which stand in place of called alleles."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..numbers import NON_NEGATIVE, as_numbers

GenotypeLikelihoods = Float[np.ndarray, "times *loci 3"]
PerSample = Float[np.ndarray, "times *loci"]


def as_genotype_likelihoods(values: Any, count: int) -> GenotypeLikelihoods:
    chances = np.asarray(as_numbers("genotype_likelihoods", values))
    if chances.ndim not in (2, 3) or (len(chances), chances.shape[-1]) != (count, 3):
        raise ValueError(
            f"genotype_likelihoods has shape {chances.shape}, but there are {count} times. Give "
            "three for each, with NaN where they are missing."
        )
    NON_NEGATIVE.check("genotype_likelihoods", np.where(np.isnan(chances), 1.0, chances))
    given = ~np.isnan(chances)
    faulty = given.any(axis=-1) & ~(given[..., :2].all(axis=-1) & (chances > 0).any(axis=-1))
    for row in np.argwhere(faulty)[:1]:
        raise ValueError(
            f"genotype_likelihoods{row.tolist()} is {chances[tuple(row)].tolist()}. Give the "
            "chances of 0, 1 and 2 copies, with one above 0, and not their logarithms."
        )
    return chances


def dosages(chances: GenotypeLikelihoods) -> tuple[PerSample, PerSample]:
    """Each individual's expected allele frequency under a flat prior, and its ploidy."""
    ploidy = np.where(np.isnan(chances[..., 2]), 1.0, 2.0)
    two = np.nan_to_num(chances[..., 2])
    return (chances[..., 1] + 2 * two) / (chances[..., :2].sum(axis=-1) + two) / ploidy, ploidy
