"""The exact likelihoods of many sites at once, for sites that share their times.

At each set of values the chain is condensed into a few matrices, which all the sites then go
through, backwards. It runs in NumPy, and compiles nothing.
"""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._model.data.observations import Observations
from ..._model.model import Model
from ..._model.numbers import Numbers
from .kernel import Places
from .population import Population, sizes_for
from .samples import Samples, are_whole
from .unrolled import Unrolled

_FLOOR = 1e-100  # Of any chance, so that products of three are normal numbers.
_LEAST_COPIES = 8

SiteLogs = Float[np.ndarray, "sites starts"]


class _Segment(NamedTuple):
    """Drift and births, if any, and then some samples."""

    before: Float[np.ndarray, "slots slots"] | None  # Transposed.
    rows: list[int]
    bases: list[Float[np.ndarray, "features slots"]]


class Condensed:
    """One model's chain through one design. With `starts`, from each of those frequencies."""

    def __init__(self, population: Population, values: Numbers, starts: np.ndarray | None) -> None:
        slots, samples = population.course.slots, population.samples
        first = None if starts is None else np.resize(starts, slots.size)[None]
        chain = population.unrolled(
            values, first=first if first is None else Places(first, 1 - first)
        )
        self.chain: Unrolled = chain
        self.start = (
            chain.start[0][:, None] if starts is None else np.eye(slots.size)[:, : starts.size]
        )
        self.alive, self.is_new = 1.0 * ~(slots.lost | slots.unborn), slots.is_new
        self.segments, pending = [], None
        for places, kick, born, row in chain.stages:
            matrices = [] if kick is None else [kick[0]]
            matrices += [slots.after_births(np.eye(slots.size), born)] if born else []
            for matrix in matrices:
                pending = np.maximum(matrix if pending is None else pending @ matrix, _FLOOR)
            if row < 0:
                continue
            if pending is not None or not self.segments:
                self.segments.append(
                    _Segment(None if pending is None else pending.T.copy(), [], [])
                )
            self.segments[-1].rows.append(row)
            self.segments[-1].bases.append(samples.basis(np, row, places)[0])
            pending = None

    def from_slots(self, features: np.ndarray, plain: bool) -> tuple[np.ndarray, list[np.ndarray]]:
        """The chance of each site's samples from each slot, and the factors that are taken out."""
        later, scales, ones = self.alive, [], np.ones(self.alive.size)
        for before, rows, bases in reversed(self.segments):
            own = features[:, rows[0] : rows[-1] + 1]
            if plain:
                chances = own.reshape(len(own), -1) @ np.concatenate(bases)
                chances = np.exp(np.maximum(chances, np.log(_FLOOR), out=chances), out=chances)
            else:
                chances = np.ones(())
                for i, basis in enumerate(bases):
                    chances = np.maximum(chances * (own[:, i] @ basis), _FLOOR)
            chances *= later
            later = chances if before is None else chances @ before
            scales.append(later @ ones)
            later *= 1 / scales[-1][:, None]
        return later, scales

    def __call__(
        self, features: np.ndarray, plain: bool
    ) -> tuple[SiteLogs, Float[np.ndarray, " sites"]]:
        """The log-likelihoods of sites with these features, and the least chance of any segment.

        The last site must be empty. A free start has a column for each of its frequencies.
        """
        later, scales = self.from_slots(features, plain)
        ends = np.maximum(later @ self.start, _FLOOR)
        logs = np.log(ends) + np.log(scales).sum(axis=0)[:, None]
        return (logs - logs[-1] * self.is_new)[:-1], np.min([*scales, ends.max(axis=1)], axis=0)[
            :-1
        ]


class Design:
    """The times of one population, and a bound on its samples. It keeps the chains made for it.

    It shares them with a design `like` it but for the bound, wherever both need the same grid.
    """

    def __init__(self, samples: Samples, copies: float, like: "Design | None" = None) -> None:
        blank = samples.of_columns(np.array([-1]))
        full = np.where(np.isfinite(blank.times), copies, 0.0)[:, None] * [1, 0]
        self._samples = dataclasses.replace(blank, copies=full)
        self._chains: dict[Hashable, Condensed | None] = {}
        self._by_grid: dict[Hashable, Condensed] = {} if like is None else like._by_grid

    def nodes(self, template: Model, values: Numbers) -> float:
        sizes = sizes_for(template, self._samples, values)
        return np.inf if sizes is None else sizes.grain.nodes

    def chain(
        self,
        template: Model,
        values: Numbers,
        widest: Numbers,
        starts: np.ndarray | None,
        key: Hashable,
    ) -> Condensed | None:
        """At `values`, on a route that suits `widest` too. It is None if no grid will do."""
        if key not in self._chains:
            if (sizes := sizes_for(template, self._samples, widest)) is None:
                return self._chains.setdefault(key, None)
            if starts is not None and starts.size > sizes.grain.nodes:
                sizes = sizes._replace(start_nodes=starts.size)
            grid = key, sizes.grain.nodes, np.size(starts if starts is not None else ())
            if grid not in self._by_grid:
                population = Population.of(template, self._samples, sizes)
                self._by_grid[grid] = Condensed(population, values, starts)
            self._chains[key] = self._by_grid[grid]
        return self._chains[key]


class SiteCounts:
    """The samples of some sites, in one or more replicate populations."""

    def __init__(self, samples: Mapping[str, Samples]) -> None:
        self.samples = samples
        self.features = {
            name: np.stack([one.features(np, row) for row in range(one.count)], axis=1)
            for name, one in samples.items()
        }

    def __len__(self) -> int:
        return len(next(iter(self.features.values()))) - 1

    def __getitem__(self, some: Int[np.ndarray, " some"]) -> "SiteCounts":
        other = object.__new__(SiteCounts)
        other.samples = {name: one.of_columns(some) for name, one in self.samples.items()}
        other.features = {name: x[np.r_[some, -1]] for name, x in self.features.items()}
        return other

    def table(self, chains: Mapping[str, Condensed]) -> tuple[SiteLogs, Bool[np.ndarray, " sites"]]:
        """Summed over the populations, and whether it is above the floor of the arithmetic."""
        found = [chains[k](x, self.samples[k].are_plain) for k, x in self.features.items()]
        logs, least = zip(*found, strict=True)
        return sum(logs), np.min(least, axis=0) > _FLOOR * 1e10  # pyright: ignore[reportReturnType]

    def drawn(
        self, chains: Mapping[str, Condensed], start: SiteLogs, rng: np.random.Generator
    ) -> "SiteCounts":
        """Like sites, from these chains. A free start is drawn by the log chances `start`."""
        drawn, weights = {}, np.exp(start - start.max(axis=1, keepdims=True))
        weights = np.cumsum(weights, axis=1)
        chosen = (weights < rng.random((len(self), 1)) * weights[:, -1:]).sum(axis=1)
        for name, samples in self.samples.items():
            condensed = chains[name]
            first = condensed.start.T[chosen]
            if start.shape[1] == 1 and not condensed.is_new:
                first = first * condensed.from_slots(self.features[name], samples.are_plain)[0][:-1]
            p = condensed.chain.paths(np.zeros(len(self), int), first, rng)
            drawn[name] = samples.drawn(np.pad(p, ((0, 0), (0, 1))), rng)
        return SiteCounts(drawn)


def usable(populations: Mapping[str, Observations]) -> Bool[np.ndarray, " sites"]:
    """The columns whose counts are whole, and not all missing."""
    whole = np.all([are_whole(one).all(axis=0) for one in populations.values()], axis=0)
    seen = [np.isfinite(one.quantities["frequency"]).any(axis=0) for one in populations.values()]
    return whole & np.any(seen, axis=0)


def by_depth(
    populations: Mapping[str, Observations], wanted: Bool[np.ndarray, " sites"]
) -> Iterator[tuple[Int[np.ndarray, " some"], float, SiteCounts]]:
    """Groups of the wanted columns, each with a power of 2 that bounds its copies at any time."""
    packed = {name: Samples.of(one, keeps_empty=True) for name, one in populations.items()}
    most = np.full(wanted.size, _LEAST_COPIES, float)
    for one in packed.values():
        firsts = np.unique(one.times[: one.count], return_index=True)[1]
        most = np.maximum(most, np.add.reduceat(one.copies, firsts).max(axis=0)[:-1])
    bounds = 2 ** np.ceil(np.log2(most))
    for bound in np.unique(bounds[wanted]):
        some = np.flatnonzero(wanted & (bounds == bound))
        yield some, float(bound), SiteCounts({k: x.of_columns(some) for k, x in packed.items()})
