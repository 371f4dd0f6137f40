"""What a sample of gene copies tells, given the individuals that carried them.

The two copies of an inbred diploid are identical by descent with the chance F. So n individuals
tell as much as 2n/(1 + F) independent copies.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..population import DIPLOID, Population
from .observations import Observations


def as_sampled(observed: Observations, population: Population) -> Population:
    """The population as its samples show it, which is not inbred if their copies are unpaired."""
    if not observed.independent_copies:
        return population
    return Population(population.ploidy) if observed.reads is None else DIPLOID


def variance_inflation(copies: Any, inbreeding: Any) -> Any:
    """The variance of a count over the binomial's. It is 1 + F, but an odd copy has no partner."""
    return 1 + inbreeding * (1 - np.isclose(copies % 2, 1) / np.maximum(copies, 1))


def effective_copies(observed: Observations, population: Population = DIPLOID) -> Any:
    """`sample_sizes`, as the independent copies that are as precise in this population."""
    population = as_sampled(observed, population)
    if observed.reads is None:
        return observed.sample_sizes / variance_inflation(
            observed.sample_sizes, population.inbreeding
        )
    pools = np.reshape(observed.pool_size, (-1, *[1] * (observed.reads.ndim - 1)))  # pyright: ignore[reportArgumentType, reportCallIssue]
    copies = population.independent_copies(pools)
    return observed.reads * copies / (observed.reads + copies - 1)


def draw_counts(
    rng: np.random.Generator,
    copies: Int[np.ndarray, "*#shape"] | int,
    p: Float[np.ndarray, "*shape"],
    inbreeding: float,
) -> Int[np.ndarray, "*shape"]:
    """The counted allele's number among the copies of whole individuals, at the frequency `p`."""
    if not inbreeding:
        return rng.binomial(copies, p)
    identical = rng.binomial(np.broadcast_to(copies // 2, p.shape), inbreeding)
    return 2 * rng.binomial(identical, p) + rng.binomial(copies - 2 * identical, p)
