"""Measuring a lack of heterozygotes, in single samples and in the population."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ...._model.population import heterozygosity
from ...sites.samples import SampleColumns
from .block import Calls, copies, is_heterozygous
from .ploidy import BySample

# A lack of heterozygotes is evidence once random mating would give this many: in all the samples
# together, or in one, which may well be homozygous along a stretch of linked sites.
_EXPECTED_IN_ALL, _EXPECTED_IN_ONE = 10, 30
_FEW = 0.2  # Errors and pseudoautosomal regions give a male less than this share of heterozygotes.

# F multiplies the variance of a sample by 1 + F, so 0.1 turns a level of 5% into 6% at most.
# Where individuals of different times are compared, drift between those adds to F.
_LEAST_F, _LEAST_F_ACROSS_TIMES = 0.1, 0.25
_NEIGHBOURS = 4  # Individuals with times of their own are compared in groups of this many.
_LEVEL = 0.001


class Heterozygotes(NamedTuple):
    """Each sample's heterozygous calls, and the number that random mating would give."""

    seen: Float[np.ndarray, " samples"]
    expected: Float[np.ndarray, " samples"]

    @classmethod
    def of(cls, blocks: Iterable[Calls], samples: int) -> "Heterozygotes":
        seen, expected = np.zeros((2, samples))
        for calls in blocks:
            ploidy = copies(calls)
            p = calls[..., 1].sum(axis=1) / np.maximum(ploidy.sum(axis=1), 1)
            seen += is_heterozygous(calls).sum(axis=0)
            expected += heterozygosity(p) @ (ploidy > 1)
        return cls(seen, expected)

    @property
    def are_absent(self) -> BySample:
        """The samples whose diploid calls are all homozygous, where that cannot be chance.

        Once it is clear of some, it is assumed of those too that have too few calls to tell.
        """
        is_homozygous = (self.seen == 0) & (self.expected > 0)
        in_all = not self.seen.any() and self.expected.sum() >= _EXPECTED_IN_ALL
        return is_homozygous & (in_all or (self.expected[is_homozygous] >= _EXPECTED_IN_ONE).any())

    @property
    def are_few(self) -> BySample:
        """The samples that have as few as one copy of the chromosome would give."""
        return self.seen < _FEW * self.expected

    @property
    def are_too_few(self) -> BySample:
        """The same, where that cannot be chance."""
        return self.are_few & (self.expected >= _EXPECTED_IN_ONE)


class Inbreeding(NamedTuple):
    """An estimate of F, and whether it is large enough to matter, by more than chance."""

    coefficient: float
    matters: bool


def measure_inbreeding(calls: Calls, samples: SampleColumns, used: BySample) -> Inbreeding | None:
    """F in the `used` samples, or None if they have too few diploid calls.

    It compares the two alleles of an individual with those of different individuals from the same
    time and replicate, so drift and selection do not pass for inbreeding.
    """
    groups, spans_times = _groups(samples)
    seen, expected = np.zeros((2, groups.size))
    for group in np.unique(groups[used]):
        own = groups == group
        alleles = calls[:, own].astype(np.float32)
        others = alleles.sum(axis=1, keepdims=True) - alleles
        is_compared = (copies(alleles) == 2) & (copies(others) > 0)
        unlike = alleles[..., 0] * others[..., 1] + alleles[..., 1] * others[..., 0]
        seen[own] = (is_heterozygous(alleles) & is_compared).sum(axis=0)
        expected[own] = (is_compared * unlike / np.maximum(2 * copies(others), 1)).sum(axis=0)
    used = used & (expected > 0)
    seen, expected, count = seen[used], expected[used], used.sum()
    if count < 2 or (total := expected.sum()) < _EXPECTED_IN_ALL:
        return None
    coefficient = 1 - seen.sum() / total
    # Sites may be linked, so the error is from the spread between individuals, if that is larger.
    spread = ((seen - (1 - coefficient) * expected) ** 2).sum() * count / (count - 1)
    margin = max(
        special.stdtrit(count - 1, 1 - _LEVEL) * np.sqrt(spread),
        special.ndtri(1 - _LEVEL) * np.sqrt(total),
    )
    least = _LEAST_F_ACROSS_TIMES if spans_times[used].mean() > 0.25 else _LEAST_F
    matters = coefficient > max(least, least / 2 + margin / total)
    return Inbreeding(float(coefficient), bool(matters))


def _groups(samples: SampleColumns) -> tuple[Int[np.ndarray, " samples"], BySample]:
    """A number for the group of each sample, and whether that is alone at its time."""
    _, replicate = np.unique(samples.replicates, return_inverse=True)
    _, time = np.unique(samples.times, return_inverse=True)
    _, groups, sizes = np.unique(
        replicate * time.size + time, return_inverse=True, return_counts=True
    )
    is_alone = (sizes[groups] == 1) & ~samples.is_source
    for label in np.unique(replicate[is_alone]):
        (alone,) = np.nonzero(is_alone & (replicate == label))
        alone = alone[np.argsort(time[alone])]
        for neighbours in np.array_split(alone, max(alone.size // _NEIGHBOURS, 1)):
            groups[neighbours] = groups[neighbours[0]]
    return groups, is_alone
