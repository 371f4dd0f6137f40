"""Finding samples that are of one individual, by their pairwise mismatch rate.

One allele from each of two samples differs with the chance 2pq if they are unrelated, 3/4 of that
if they are first-degree relatives, and half of it if they are one individual. That holds for
diploid and for pseudo-haploid calls.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from ...._model.population import heterozygosity
from ...sites.samples import SampleColumns
from .block import Calls, copies, is_heterozygous

Pairs = Int[np.ndarray, "pairs 2"]

_IDENTICAL = 0.625  # Half way from one individual to first-degree relatives.
_RELATED, _ERRORS = 0.875, 3  # Half way on to unrelated pairs, and the standard errors from those.
_WINDOW = 256  # A sample is compared with at least this many on each side of it, in time.
_FEWEST_PEERS, _NEIGHBOURS = 4, 9  # Of the samples that set the rate of unrelated pairs.
_LEAST_EXPECTED = 10  # Mismatches. A pair with fewer is not compared.
_LEVEL = 0.001  # The chance of a false pair in a whole file.


class _Comparisons(NamedTuple):
    """For ordered pairs, their mismatch rate over that of the first sample's unrelated pairs."""

    pairs: Pairs
    ratios: Float[np.ndarray, " pairs"]
    variances: Float[np.ndarray, " pairs"]  # Of the ratio, if the sites are unlinked.
    are_peers: Bool[np.ndarray, " pairs"]
    compared: Int[np.ndarray, " samples"]  # The pairs of each sample, with those not listed here.


class Agreement(NamedTuple):
    """How the pairs of samples agree, by more than chance."""

    identical: Pairs  # As well as one individual would.
    related: float  # The share that agree as first-degree relatives would.
    compared: float


def measure_agreement(calls: Calls, samples: SampleColumns) -> Agreement:
    parts = list(_compare(calls, samples))
    if not parts:
        return Agreement(np.zeros((0, 2), dtype=int), 0, 0)
    pairs, ratios, variances, are_peers, compared = map(np.concatenate, zip(*parts, strict=True))
    is_related = (ratios < _RELATED) & (1 - ratios > _ERRORS * np.sqrt(variances))
    # Over a short region unrelated pairs share haplotypes, and vary more than chance would have it.
    is_precise = are_peers & (variances <= np.median(variances[are_peers])) & (ratios >= _IDENTICAL)
    excess = ((ratios - 1) ** 2 - variances)[is_precise]
    variances = variances + max(excess.sum() / max(excess.size, 1), 0)
    tests = compared.sum() / 2
    # A ratio below a half needs both to be homozygous, and is no better evidence.
    is_far = (np.maximum(ratios, 0.5) - 1) / np.sqrt(variances) < special.ndtri(_LEVEL / tests)
    found = np.sort(pairs[(ratios < _IDENTICAL) & is_far], axis=1)
    found, counts = np.unique(found, axis=0, return_counts=True)
    related = (is_related & (ratios >= _IDENTICAL)).sum() / compared.sum()
    return Agreement(found[counts == 2], related, tests)  # As judged from both sides.


def _compare(calls: Calls, samples: SampleColumns) -> Iterator[_Comparisons]:
    """The comparisons of each sample with its peers, and with any that it agrees with."""
    order = np.lexsort((samples.replicates, samples.times))
    calls, samples = calls[:, order], samples.where(order)
    ploidy = copies(calls).astype(np.float32)
    called, shares = np.minimum(ploidy, 1), calls[..., 1] / np.maximum(ploidy, 1)
    h = heterozygosity(shares.sum(axis=1) / np.maximum(called.sum(axis=1), 1)).astype(np.float32)
    if not h.any():
        return
    # An individual's own heterozygosity bounds the rate too, however far its population drifted.
    seen = is_heterozygous(calls).sum(axis=0)
    own = np.where(seen >= _LEAST_EXPECTED, seen / np.maximum(h @ (ploidy > 1), 1), np.inf)
    for first in range(0, order.size, _WINDOW):
        rows = np.arange(first, min(first + _WINDOW, order.size))
        others = np.arange(max(first - _WINDOW, 0), min(first + 2 * _WINDOW, order.size))
        x, y, has_x, has_y = shares[:, rows], shares[:, others], called[:, rows], called[:, others]
        expected = (has_x * h[:, None]).T @ has_y
        rates = (x.T @ (has_y - y) + (has_x - x).T @ y) / np.maximum(expected, 1)
        is_compared = (expected >= _LEAST_EXPECTED) & (rows[:, None] != others)
        are_peers = _peers(samples, rows, others, is_compared)
        middle = are_peers.sum(axis=1, keepdims=True) // 2
        usual = np.take_along_axis(np.sort(np.where(are_peers, rates, np.inf)), middle, axis=1)
        usual = np.minimum(usual, own[rows, None])
        is_compared &= (usual > 0) & (usual < np.inf)
        i, j = np.nonzero(is_compared & (are_peers | (rates < _RELATED * usual)))
        # A mismatch is a Bernoulli draw, whose variance two diploids halve by averaging.
        chance = np.minimum(usual[i, 0] * (h @ h) / h.sum(), 0.5)
        are_diploid = np.isfinite(own[rows[i]] + own[others[j]])
        variances = (1 - chance) / (1 + are_diploid) / (usual[i, 0] * expected[i, j])
        if are_peers[i, j].any():
            pairs = order[np.stack([rows[i], others[j]], axis=1)]
            ratios = rates[i, j] / usual[i, 0]
            yield _Comparisons(pairs, ratios, variances, are_peers[i, j], is_compared.sum(axis=1))


def _peers(
    samples: SampleColumns,
    rows: Int[np.ndarray, " rows"],
    others: Int[np.ndarray, " others"],
    is_compared: Bool[np.ndarray, "rows others"],
) -> Bool[np.ndarray, "rows others"]:
    """The samples of each row's time and replicate, or if those are few, its nearest in time."""
    _, time = np.unique(samples.times, return_inverse=True)
    _, replicate = np.unique(samples.replicates, return_inverse=True)
    distances = np.abs(time[rows, None] - time[others])
    is_alike = is_compared & (replicate[rows, None] == replicate[others])
    distances = np.where(is_alike, distances, np.inf)
    nearest = np.sort(distances)[:, [min(n, others.size) - 1 for n in (_FEWEST_PEERS, _NEIGHBOURS)]]
    return is_alike & (distances <= np.where(nearest[:, :1] == 0, 0, nearest[:, 1:]))
