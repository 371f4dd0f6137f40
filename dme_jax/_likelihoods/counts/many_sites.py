"""The likelihoods of many sites that were sampled at the same times, by the backward algorithm.

At each value of the parameters, the transition matrices between one sample and the next are
multiplied together once. All the sites then go through those few products, in NumPy.

For 2,048 sites at 17 values that takes 0.06 s. The compiled forward algorithm takes 0.19 s, and
1.6 s to compile for each shape.
"""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._model.data.observations import Observations
from ..._model.model import Model
from ..._model.numbers import Numbers
from .emission import Samples, are_whole
from .line import Line, sizes_for
from .transition import AnyArray, Frequencies

_FLOOR = 1e-100  # Of any probability, so that a product of three is not subnormal.
_LEAST_COPIES = 8

SiteLogs = Float[np.ndarray, "sites starts"]
Features = Float[np.ndarray, "sites+1 rows features"]  # The last site is the empty one.


class _Segment(NamedTuple):
    """The transitions since the last sample, if any, and the samples before the next transition."""

    transposed: Float[np.ndarray, "states states"] | None  # The product of the matrices.
    rows: list[int]
    bases: list[Float[AnyArray, "features states"]]  # For each row, `Samples.basis`.


class Chain:
    """One line's hidden Markov model, with one transition matrix from each sample to the next.

    With `starts`, it has a likelihood for each of those first frequencies.
    """

    def __init__(self, line: Line, values: Numbers, starts: np.ndarray | None) -> None:
        states = line.layout.states
        if starts is None:
            self.hmm = line.hmm(values)
            self.initial = self.hmm.initial[0][:, None]
        else:
            p = np.resize(starts, states.size)[None]
            self.hmm = line.hmm(values, first=Frequencies(p, 1 - p))
            self.initial = np.eye(states.size)[:, : starts.size]
        self.has_new_mutation = states.has_new_mutation
        self._survives = 1.0 * ~(states.lost | states.unborn)
        self._segments: list[_Segment] = []
        product = None
        for frequencies, transition, birth, row in self.hmm.steps:
            matrices = [] if transition is None else [transition[0]]
            matrices += [states.apply_birth(np.eye(states.size), birth)] if birth else []
            for matrix in matrices:
                product = np.maximum(matrix if product is None else product @ matrix, _FLOOR)
            if row < 0:
                continue
            if product is not None or not self._segments:
                transposed = None if product is None else product.T.copy()
                self._segments.append(_Segment(transposed, [], []))
            self._segments[-1].rows.append(row)
            self._segments[-1].bases.append(line.samples.basis(np, row, frequencies)[0])
            product = None

    def backward(
        self, features: Features, are_binomial: bool
    ) -> tuple[Float[np.ndarray, "sites+1 states"], list[np.ndarray]]:
        """The probability of each site's samples given its first state, and the scaling factors."""
        message, scales, ones = self._survives, [], np.ones(self._survives.size)
        for transposed, rows, bases in reversed(self._segments):
            own = features[:, rows[0] : rows[-1] + 1]
            if are_binomial:  # The product is then a logarithm, so one serves all the rows.
                logs = own.reshape(len(own), -1) @ np.concatenate(bases)
                emissions = np.exp(np.maximum(logs, np.log(_FLOOR), out=logs), out=logs)
            else:
                emissions = np.ones(())
                for i, basis in enumerate(bases):
                    emissions = np.maximum(emissions * (own[:, i] @ basis), _FLOOR)
            emissions *= message
            message = emissions if transposed is None else emissions @ transposed
            scales.append(message @ ones)
            message *= 1 / scales[-1][:, None]
        return message, scales

    def log_likelihoods(
        self, features: Features, are_binomial: bool
    ) -> tuple[SiteLogs, Float[np.ndarray, " sites"]]:
        """Each site's log-likelihood from each start, and the least probability of any segment."""
        message, scales = self.backward(features, are_binomial)
        first = np.maximum(message @ self.initial, _FLOOR)
        logs = np.log(first) + np.log(scales).sum(axis=0)[:, None]
        least = np.min([*scales, first.max(axis=1)], axis=0)
        # The empty site holds the probability that a new mutation survives.
        return (logs - logs[-1] * self.has_new_mutation)[:-1], least[:-1]


class Design:
    """One line's sampling times, and a bound on the copies in a sample. It caches its chains.

    A design `like` it differs only in the bound. The two share each chain for which they need the
    same grid. Without that, a scan of 5,000 sites of four depths takes 2.5 s, and not 1.4.
    """

    def __init__(self, samples: Samples, copies: float, like: "Design | None" = None) -> None:
        empty = samples.take_columns(np.array([-1]))
        bound = np.where(np.isfinite(empty.times), copies, 0.0)[:, None] * [1, 0]
        self._samples = dataclasses.replace(empty, copies=bound)
        self._chains: dict[Hashable, Chain | None] = {}
        self._by_grid: dict[Hashable, Chain] = {} if like is None else like._by_grid

    def nodes(self, template: Model, values: Numbers) -> float:
        """The size of the grid of frequencies that these values need. It may be infinite."""
        sizes = sizes_for(template, self._samples, values)
        return np.inf if sizes is None else sizes.resolution.nodes

    def chain(
        self,
        template: Model,
        values: Numbers,
        widest: Numbers,
        starts: np.ndarray | None,
        key: Hashable,
    ) -> Chain | None:
        """The chain at `values`, or None if no grid is fine enough.

        Args:
            widest: The values for which the grids are sized.
            starts: As in `Chain`.
            key: What stands for all the other arguments in the cache.
        """
        if key not in self._chains:
            if (sizes := sizes_for(template, self._samples, widest)) is None:
                return self._chains.setdefault(key, None)
            if starts is not None and starts.size > sizes.resolution.nodes:
                sizes = sizes._replace(start_nodes=starts.size)
            grid = key, sizes.resolution.nodes, 0 if starts is None else starts.size
            if grid not in self._by_grid:
                self._by_grid[grid] = Chain(Line.of(template, self._samples, sizes), values, starts)
            self._chains[key] = self._by_grid[grid]
        return self._chains[key]


class SiteCounts:
    """The samples of some sites in one or more replicate lines, by the name of the line."""

    def __init__(
        self, samples: Mapping[str, Samples], features: Mapping[str, Features] | None = None
    ) -> None:
        self.samples = samples
        self.features = features or {
            name: np.stack([one.features(np, row) for row in range(one.count)], axis=1)
            for name, one in samples.items()
        }

    def __len__(self) -> int:
        return len(next(iter(self.features.values()))) - 1

    def __getitem__(self, some: Int[np.ndarray, " some"]) -> "SiteCounts":
        return SiteCounts(
            {name: one.take_columns(some) for name, one in self.samples.items()},
            {name: x[np.r_[some, -1]] for name, x in self.features.items()},
        )

    def log_likelihoods(
        self, chains: Mapping[str, Chain]
    ) -> tuple[SiteLogs, Bool[np.ndarray, " sites"]]:
        """The log-likelihoods, summed over the lines, and whether each is clear of underflow."""
        found = [
            chains[name].log_likelihoods(self.features[name], one.are_binomial)
            for name, one in self.samples.items()
        ]
        logs, least = zip(*found, strict=True)
        return sum(logs), np.min(least, axis=0) > _FLOOR * 1e10  # pyright: ignore[reportReturnType]

    def simulate(
        self, chains: Mapping[str, Chain], log_likelihoods: SiteLogs, rng: np.random.Generator
    ) -> "SiteCounts":
        """A parametric bootstrap sample of each site, whose start is drawn from its posterior.

        A free start is drawn in proportion to the likelihoods of its values.
        """
        weights = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
        sums, simulated = np.cumsum(weights, axis=1), {}
        starts = (sums < rng.random((len(self), 1)) * sums[:, -1:]).sum(axis=1)
        for name, samples in self.samples.items():
            chain = chains[name]
            initial = chain.initial.T[starts]
            if log_likelihoods.shape[1] == 1 and not chain.has_new_mutation:
                message, _ = chain.backward(self.features[name], samples.are_binomial)
                initial = initial * message[:-1]
            p = chain.hmm.sample_paths(np.zeros(len(self), int), initial, rng)
            simulated[name] = samples.simulate(np.pad(p, ((0, 0), (0, 1))), rng)
        return SiteCounts(simulated)


def are_counts(lines: Mapping[str, Observations]) -> Bool[np.ndarray, " sites"]:
    """Whether each column's counts are whole, and not all missing."""
    whole = np.all([are_whole(one).all(axis=0) for one in lines.values()], axis=0)
    seen = [np.isfinite(one.quantities["frequency"]).any(axis=0) for one in lines.values()]
    return whole & np.any(seen, axis=0)


def by_depth(
    lines: Mapping[str, Observations], wanted: Bool[np.ndarray, " sites"]
) -> Iterator[tuple[Int[np.ndarray, " some"], float, SiteCounts]]:
    """Group the wanted columns by the power of 2 that bounds their copies at any one time.

    Yields:
        Each group's columns, its bound and its samples.
    """
    samples = {name: Samples.of(one, keeps_empty=True) for name, one in lines.items()}
    most = np.full(wanted.size, _LEAST_COPIES, float)
    for one in samples.values():
        firsts = np.unique(one.times[: one.count], return_index=True)[1]
        most = np.maximum(most, np.add.reduceat(one.copies, firsts).max(axis=0)[:-1])
    bounds = 2 ** np.ceil(np.log2(most))
    for bound in np.unique(bounds[wanted]):
        some = np.flatnonzero(wanted & (bounds == bound))
        yield some, float(bound), SiteCounts({k: x.take_columns(some) for k, x in samples.items()})
