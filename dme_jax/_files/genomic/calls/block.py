"""A block of sites with individuals' calls, from a file of any format."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Num, Shaped

from .file import Record

# The copies of the allele that is not counted, and of the one that is. A missing call has none.
Calls = Int[np.ndarray, "sites samples 2"]


class SiteBlock(NamedTuple):
    """Some sites, with the counts of their two alleles or their log10 genotype likelihoods."""

    names: Shaped[np.ndarray, " sites"]
    ids: Shaped[np.ndarray, " sites"]
    alleles: list[tuple[str, str]]
    values: Num[np.ndarray, "sites samples parts"]
    records: Sequence[Record] = ()  # Of a VCF file.


def copies(calls: Calls) -> Int[np.ndarray, "sites samples"]:
    return calls[..., 0] + calls[..., 1]


def is_heterozygous(calls: Calls) -> np.ndarray:
    return (calls[..., 0] > 0) & (calls[..., 1] > 0)
