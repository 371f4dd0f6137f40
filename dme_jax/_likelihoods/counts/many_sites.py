"""The likelihoods of many sites that were sampled at the same times, and their simulation."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._model.data.founders import FounderGroups, among, without_copies
from ..._model.data.observations import Observations
from ..._model.model import Model
from ..._model.starts import NewMutation
from .chains import FLOOR, Chain, Chains, Features, Message, features_of, pool_nodes, shared_from
from .classes import lacks_source
from .emission import PerSample, Samples, are_whole
from .forward_backward import draw_states
from .source_grid import SOURCE_ANGLES, SourceSamples
from .splicing import Cut, Halves, splice

_LEAST_COPIES = 8
_CLEAR = FLOOR * 1e10  # A probability above this owes nothing to the floor.

SiteLogs = Float[np.ndarray, "sites starts"]
Initial = Float[np.ndarray, "states starts"]


@dataclasses.dataclass(frozen=True)
class SiteCounts:
    """The samples of some sites in one or more replicate lines, by the name of the line.

    Attributes:
        groups: All the lines, in groups that have one start.
        source: The samples of the source of any migrants, unless the model gives its frequency.
        copies: A bound on the copies that a line has at any one time.
    """

    samples: Mapping[str, Samples]
    groups: FounderGroups
    source: SourceSamples | None
    copies: float

    def __len__(self) -> int:
        return next(iter(self.samples.values())).totals.shape[1] - 1

    def __getitem__(self, some: Int[np.ndarray, " some"]) -> "SiteCounts":
        samples = {name: one.take_columns(some) for name, one in self.samples.items()}
        return dataclasses.replace(self, samples=samples, source=self.source and self.source[some])

    def until(self, time: float) -> "SiteCounts":
        """The samples up to this time, of the lines that have any."""
        samples = {
            name: dataclasses.replace(one, times=np.where(one.times <= time, one.times, np.nan))
            for name, one in self.samples.items()
            if one.times[0] <= time
        }
        return dataclasses.replace(self, samples=samples, groups=among(self.groups, samples))

    def rows(self) -> tuple[Float[np.ndarray, " rows"], PerSample, PerSample]:
        """The times, counts and totals of all lines' samples, with a column for each site."""
        parts = (
            (x.times[: x.count], x.counts[: x.count, :-1], x.totals[: x.count, :-1])
            for x in self.samples.values()
        )
        return tuple(map(np.concatenate, zip(*parts, strict=True)))  # pyright: ignore[reportReturnType]

    @functools.cached_property
    def _features(self) -> dict[str, Features]:
        return {k: features_of(x, pool_nodes(x, self.copies)) for k, x in self.samples.items()}

    def _of(self, line: str, some: Int[np.ndarray, " some"] | None) -> Features:
        """A line's features for some of the sites or for all, and for the empty one."""
        return self._features[line][slice(None) if some is None else np.r_[some, -1]]

    def _messages(
        self,
        chains: Mapping[str, Chain],
        some: Int[np.ndarray, " some"] | None,
        tails: Mapping[str, tuple[int, Message]] | None = None,
    ) -> list[Message]:
        """That of each group of lines, for some of the sites or for all. `tails` are of those."""

        def of_line(name: str) -> Message:
            first, later = (None, None) if tails is None else tails[name]
            return chains[name].backward(self._of(name, some), slice(first), later)

        return [functools.reduce(Message.times, map(of_line, group)) for group in self.groups]

    def _tails(
        self, chains: Sequence[Mapping[str, Chain]], some: Int[np.ndarray, " some"] | None
    ) -> dict[str, tuple[int, Message]]:
        """Each line's first segment after the last migrants, and the message from there on."""
        firsts = {name: shared_from([own[name] for own in chains]) for name in self.samples}
        return {
            name: (first, chains[0][name].backward(self._of(name, some), slice(first, None)))
            for name, first in firsts.items()
        }

    def _from_starts(
        self, chains: Mapping[str, Chain], messages: list[Message], initial: Initial | None = None
    ) -> tuple[SiteLogs, Bool[np.ndarray, " sites"]]:
        total, least = 0, np.inf
        for group, message in zip(self.groups, messages, strict=True):
            chain = chains[group[0]]
            first = np.maximum(
                message.scaled @ (chain.initial if initial is None else initial), FLOOR
            )
            logs = np.log(first) + message.log_scale[:, None]
            # The empty site holds the probability that a new mutation survives.
            total = total + (logs - logs[-1] * chain.has_new_mutation)[:-1]
            least = np.minimum(least, np.minimum(message.least, first.max(axis=1))[:-1])
        return total, least > _CLEAR  # pyright: ignore[reportReturnType]

    def _over_sources(
        self,
        at: Callable[[int | None, np.ndarray | None], tuple[SiteLogs, np.ndarray]],
        some: Int[np.ndarray, " some"] | None,
    ) -> tuple[SiteLogs, Bool[np.ndarray, " sites"]]:
        """The average over any sampled source of `at(node, positions among these sites)`."""
        if self.source is None:
            return at(None, None)
        found = [(node, own, *at(node, own)) for node, own in self.source.by_node(some)]
        count = len(self) if some is None else some.size
        table = np.zeros((count, SOURCE_ANGLES.size, found[0][2].shape[1]))
        is_precise = np.ones(count, bool)
        for node, own, logs, is_clear in found:
            table[own, node] = logs
            is_precise[own] &= is_clear
        return self.source.average(table, some), is_precise

    def log_likelihoods(
        self,
        chains: Chains,
        initials: Float[np.ndarray, "nodes states starts"] | None = None,
        some: Int[np.ndarray, " some"] | None = None,
    ) -> tuple[SiteLogs, Bool[np.ndarray, " sites"]]:
        """The log-likelihoods of all lines together, and whether each is clear of underflow.

        They are for `some` of the sites, or for all. `initials` replace the chains' own initial
        distributions, at each node of the source's grid. With no sampled source there is one node.
        """
        nodes = [] if self.source is None else [node for node, _ in self.source.by_node(some)]
        tails = self._tails([*map(chains, nodes)], some) if nodes else {}

        def at(node: int | None, part: np.ndarray | None) -> tuple[SiteLogs, np.ndarray]:
            own, initial = chains(node), None if initials is None else initials[node or 0]
            if part is None:
                return self._from_starts(own, self._messages(own, some), initial)
            later = {name: (k, x.take(np.r_[part, -1])) for name, (k, x) in tails.items()}
            messages = self._messages(own, part if some is None else some[part], later)
            return self._from_starts(own, messages, initial)

        return self._over_sources(at, some)

    def spliced(
        self, planes: Iterable[Sequence[Chains]], cuts: Mapping[str, Cut]
    ) -> Iterator[tuple[Float[np.ndarray, "sites early late"], Bool[np.ndarray, " sites"]]]:
        """The log-likelihoods at all pairs of an early and a late force, for each plane in turn.

        A plane has one value of the force between, and a chain for each value of the other two.
        The flags are as in `log_likelihoods`, for a plane's highest value.
        """
        halves: dict[tuple[int | None, str], Halves] = {}

        def at(plane: Sequence[Chains], node: int | None, some: np.ndarray | None) -> tuple:
            own = {name: [one(node)[name] for one in plane] for name in self.samples}
            for name in (name for name in own if (node, name) not in halves):
                halves[node, name] = Halves(own[name], self._of(name, some), cuts[name])
            total, least = 0, np.inf
            for group in self.groups:
                logs, smallest = splice([(halves[node, name], own[name]) for name in group])
                total = total + (logs - logs[-1] * own[group[0]][0].has_new_mutation)[:-1]
                least = np.minimum(least, smallest[:-1])
            logs = np.reshape(total, (-1, len(plane) ** 2))
            best = np.reshape(least, logs.shape)[np.arange(len(logs)), logs.argmax(axis=1)]
            return logs, best > _CLEAR

        for plane in planes:
            logs, is_precise = self._over_sources(functools.partial(at, plane), None)
            yield logs.reshape(len(self), len(plane), -1), is_precise

    def _draw_starts(
        self, chains: Mapping[str, Chain], some: Int[np.ndarray, " some"], rng: np.random.Generator
    ) -> dict[str, Float[np.ndarray, "some states"]]:
        """The weights of each line's first state. Lines of one group get the same single state."""
        messages = self._messages(chains, some)
        logs, initials = self._from_starts(chains, messages)[0], {}
        starts = draw_states(np.exp(logs - logs.max(axis=1, keepdims=True)), rng)
        for group, message in zip(self.groups, messages, strict=True):
            chain = chains[group[0]]
            initial = chain.initial.T[starts]
            if logs.shape[1] == 1 and not chain.has_new_mutation:
                initial = initial * message.scaled[:-1]
            if group[1:]:
                initial = np.eye(initial.shape[1])[draw_states(np.asarray(initial), rng)]
            initials |= dict.fromkeys(group, initial)
        return initials

    def simulate(
        self, models: Sequence[Chains], chosen: Int[np.ndarray, " sites"], rng: np.random.Generator
    ) -> tuple["SiteCounts", Int[np.ndarray, " sites"]]:
        """A parametric bootstrap sample of each site from its own model, and its source's node.

        The start is drawn from its posterior, or if it is free in proportion to its likelihood.
        """
        nodes, source = np.zeros(len(self), int), None
        if self.source is not None:
            nodes, source = self.source.simulate(rng)
        parts = []
        for model, node in np.unique(np.c_[chosen, nodes], axis=0).tolist():
            chains = models[model](None if source is None else node)
            some = np.flatnonzero((chosen == model) & (nodes == node))
            parts.append((chains, some, self._draw_starts(chains, some, rng)))
        simulated = {}
        for name, samples in self.samples.items():
            p = np.zeros(samples.totals.shape)
            for chains, some, starts in parts:
                hmm = chains[name].hmm
                p[:, some] = hmm.sample_paths(np.zeros(some.size, int), starts[name], rng)
            simulated[name] = samples.simulate(p, rng)
        return dataclasses.replace(self, samples=simulated, source=source), nodes

    def log_predictive(
        self,
        chains: Chains,
        simulated: "SiteCounts",
        nodes: Int[np.ndarray, " sites"],
        some: Int[np.ndarray, " some"],
    ) -> Float[np.ndarray, " some"]:
        """The log probability that `simulate` gives some of these sites, from these nodes."""
        found = np.empty(some.size)
        for node in np.unique(nodes[some]).tolist():
            own, here = chains(None if self.source is None else node), nodes[some] == node
            real, new = (x._messages(own, some[here]) for x in (self, simulated))
            if any(chain.has_new_mutation for chain in own.values()):  # Its start is not drawn.
                found[here] = self._from_starts(own, new)[0][:, 0]
                continue
            both, alone = (
                np.logaddexp.reduce(self._from_starts(own, x)[0], axis=1)
                for x in (list(map(Message.times, real, new)), real)
            )
            found[here] = both - alone
        return found


def are_counts(lines: Mapping[str, Observations]) -> Bool[np.ndarray, " sites"]:
    """Whether each column's counts are whole, and not all missing."""
    whole = np.all([are_whole(one).all(axis=0) for one in lines.values()], axis=0)
    seen = [np.isfinite(one.quantities["frequency"]).any(axis=0) for one in lines.values()]
    return whole & np.any(seen, axis=0)


def site_counts(
    model: Model, lines: Mapping[str, Observations], founders: FounderGroups
) -> tuple[SiteCounts, Float[np.ndarray, " sites"]]:
    """The samples of all columns, and for each the power of 2 that bounds its copies at a time."""
    if isinstance(model.start, NewMutation) and founders:
        raise ValueError(
            "Replicates that share their founders cannot start from a NewMutation. Use another "
            "start, or set shared_founders to false and list the founders' sample only once."
        )
    kept = without_copies(lines, founders)
    samples = {
        name: Samples.of(one, model.population, keeps_empty=True) for name, one in kept.items()
    }
    most = _LEAST_COPIES
    for one in samples.values():
        firsts = np.unique(one.times[: one.count], return_index=True)[1]
        most = np.maximum(most, np.add.reduceat(one.copies, firsts).max(axis=0)[:-1])
    bounds = 2 ** np.ceil(np.log2(most))
    source = SourceSamples.of(lines) if lacks_source(model) else None
    return SiteCounts(samples, among(founders, lines), source, float(bounds.max())), bounds


def by_depth(
    sites: SiteCounts, bounds: Float[np.ndarray, " sites"], wanted: Bool[np.ndarray, " sites"]
) -> Iterator[tuple[Int[np.ndarray, " some"], SiteCounts]]:
    """Group the wanted sites by the bounds on their copies. It yields positions and samples."""
    for bound in np.unique(bounds[wanted]):
        some = np.flatnonzero(wanted & (bounds == bound))
        yield some, dataclasses.replace(sites[some], copies=float(bound))
