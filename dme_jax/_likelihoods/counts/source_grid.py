"""The average of `source`, for the many sites of a scan.

Sites can share a chain only if they share the source's frequency. So the nodes are those of one
fixed grid, and each site takes the few that lie near its sample of the source. A scan cannot refine
that grid, so its spline is limited instead. The rule is the midpoint rule.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import interpolate

from ..._model.data.observations import Observations
from .source import posterior_rule, sample_of

# An allele that only migrants bring has a log-likelihood like log s, so the ends have shorter gaps.
SOURCE_ANGLES = np.pi / 12 * np.r_[0, 0.4, 1:12, 11.6, 12]
SOURCE_FREQUENCIES = np.sin(SOURCE_ANGLES / 2) ** 2
_LEAST_NODES = 4
_REACH = 4.0  # Of the average, in standard errors of the source's sample.
_POINTS = 24
_SLACK = 0.2  # In the log-likelihood. A smooth one leaves that range by less.


def _interpolants(nodes: slice, angles: np.ndarray) -> Float[np.ndarray, "4 sites points nodes"]:
    """The nodes' weights at these angles: in the spline, the chord, and the chords on each side."""
    x = SOURCE_ANGLES[nodes]
    unit, gap = np.eye(x.size), (np.searchsorted(x, angles) - 1).clip(0, x.size - 2)

    def chord(i: np.ndarray) -> np.ndarray:
        share = ((angles - x[i]) / (x[i + 1] - x[i]))[..., None]
        return (1 - share) * unit[i] + share * unit[i + 1]

    before, after = np.where(gap > 0, gap - 1, 1), np.where(gap < x.size - 2, gap + 1, gap - 1)
    return np.stack([interpolate.CubicSpline(x, unit)(angles), *map(chord, (gap, before, after))])


def _limited(spline: Any, chord: Any, before: Any, after: Any) -> np.ndarray:
    """The spline, kept near the range in which a concave or a convex function would lie.

    Under strong selection the likelihood can plunge at an end of the grid, and the spline then
    overshoots by enough to make a false maximum.
    """
    bound = np.clip(chord, np.minimum(before, after), np.maximum(before, after))
    return np.clip(spline, np.minimum(chord, bound) - _SLACK, np.maximum(chord, bound) + _SLACK)


class SourceSamples:
    """Each site's sample of the source. A size is infinite if the frequency is known."""

    def __init__(
        self, frequency: Float[np.ndarray, " sites"], size: Float[np.ndarray, " sites"]
    ) -> None:
        self.frequency, self.size = frequency, size

    @classmethod
    def of(cls, lines: Mapping[str, Observations]) -> "SourceSamples":
        """From observations with a column for each site."""
        return cls(*sample_of(next(iter(lines.values()))))

    def __getitem__(self, some: Int[np.ndarray, " some"]) -> "SourceSamples":
        return SourceSamples(self.frequency[some], self.size[some])

    @functools.cached_property
    def _rule(self) -> tuple[Float[np.ndarray, "sites points"], Float[np.ndarray, "sites points"]]:
        """The angles and the weights of each site's quadrature rule."""
        midpoints = (2 * np.arange(_POINTS) + 1) / _POINTS - 1
        angles, logs = posterior_rule(self.frequency, self.size, midpoints, 1.0, _REACH)
        return angles, np.exp(logs)

    @functools.cached_property
    def _windows(self) -> Int[np.ndarray, "sites 2"]:
        """The first of each site's nodes, and the one after its last."""
        count = SOURCE_ANGLES.size
        first, last = np.interp(self._rule[0][:, [0, -1]], SOURCE_ANGLES, np.arange(count)).T
        spare = np.maximum(_LEAST_NODES - 1 - (last - first), 0) / 2
        start = np.floor(first - spare + 0.5).clip(0, count - _LEAST_NODES)
        stop = np.clip(np.floor(last + spare + 1.5), start + _LEAST_NODES, count)
        return np.stack([start, stop], axis=1).astype(int)

    @functools.cached_property
    def _interpolations(self) -> list[tuple[np.ndarray, slice, np.ndarray]]:
        """For each window, its sites, its nodes, and the matrices from those to the angles."""
        found = []
        for first, stop in np.unique(self._windows, axis=0).tolist():
            some = np.flatnonzero((self._windows == (first, stop)).all(axis=1))
            nodes = slice(first, stop)
            found.append((some, nodes, _interpolants(nodes, self._rule[0][some])))
        return found

    def by_node(
        self, among: Int[np.ndarray, " sites"] | None = None
    ) -> Iterator[tuple[int, Int[np.ndarray, " some"]]]:
        """Each node that is needed, with the positions of those that need it among these sites."""
        first, stop = self._windows[slice(None) if among is None else among].T
        for node in range(SOURCE_ANGLES.size):
            if (some := np.flatnonzero((first <= node) & (node < stop))).size:
                yield node, some

    def average(
        self, logs: Float[np.ndarray, "sites nodes starts"], among: Int[np.ndarray, " sites"] | None
    ) -> Float[np.ndarray, "sites starts"]:
        """The logarithm of the average likelihood, from the log-likelihoods at `by_node`."""
        averaged, place = np.empty((len(logs), logs.shape[2])), np.full(self.size.size, -1)
        place[slice(None) if among is None else among] = np.arange(len(logs))
        for some, nodes, matrices in self._interpolations:
            if not (is_wanted := place[some] >= 0).all():
                some, matrices = some[is_wanted], matrices[:, is_wanted]
            between = _limited(*matrices @ logs[place[some], nodes])
            top = between.max(axis=1, keepdims=True)
            sums = self._rule[1][some, None] @ np.exp(np.maximum(between - top, -200))
            averaged[place[some]] = (top + np.log(sums))[:, 0]
        return averaged

    def simulate(
        self, rng: np.random.Generator
    ) -> tuple[Int[np.ndarray, " sites"], "SourceSamples"]:
        """For each site, a node near a draw from its posterior, and a like sample from there."""
        angles, weights = self._rule
        drawn = (weights.cumsum(axis=1)[:, :-1] < rng.random((len(angles), 1))).sum(axis=1)
        place = np.interp(
            angles[np.arange(len(angles)), drawn], SOURCE_ANGLES, np.arange(SOURCE_ANGLES.size)
        )
        nodes = np.floor(place + rng.random(place.size)).astype(int)
        true, is_known = SOURCE_FREQUENCIES[nodes], np.isinf(self.size)
        size = np.where(is_known, 0, self.size).round()
        sampled = rng.binomial(size.astype(int), true) / size.clip(1)
        return nodes, SourceSamples(
            np.where(is_known, true, sampled), np.where(is_known, np.inf, size)
        )
