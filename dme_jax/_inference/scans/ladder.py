"""A scan for one force, from the likelihood on a ladder of its values that all sites share.

The start's frequency may be free too. Sites that the ladder cannot settle are left for a search.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._batches.runner import Outcomes
from ..._likelihoods.counts.tables import Condensed, Design, SiteCounts, by_depth, usable
from ..._likelihoods.interface import Noise
from ..._likelihoods.registry import MOST_NODES, why_not_exact
from ..._model.unknowns.template import has_parameters
from ..optimise.units import Extent
from ..optimise.unknowns import Unknowns
from ..results.uncertainty import NORMAL_QUANTILE
from .alone import Question
from .batches import Kinds, SideBySide, blank, design_of, place
from .profiles import Peak, between, peak, spline_weights, summit

# In units of a change that matters, which is about 1 in logit(p) over the whole span.
_INNER, _OUTER = 8, 14
_RUNGS = 3 * np.sinh(np.arange(-_OUTER, _OUTER + 1) / 4)
_PLANNED = 0.55  # A route serves about twice the force that it is planned for.
_CLOSED = 5.0  # The fall in the log-likelihood at which no outer rung is needed.
_RISING = 0.5  # Over the last rung, this shows a maximum beyond it.
_ROUGH = 0.8  # By which a spline on every other rung may miss. One on all is 16 times closer.
_START, _FORCES = "start.frequency", ("selection", "overdominance")

Tables = Float[np.ndarray, "sites starts rungs"]


class _Hypothesis(NamedTuple):
    """A model whose free values are at most a force and the start, with their positions."""

    unknowns: Unknowns
    force: int | None
    start: int | None

    @classmethod
    def of(cls, unknowns: Unknowns) -> "_Hypothesis | None":
        found: dict[bool, set[int]] = {False: set(), True: set()}
        for _, (slot, *_), given in unknowns.places:
            if slot not in (_START, *_FORCES) or (slot == _START and np.any(given.factor != 1)):
                return None
            found[slot == _START].update(given.index[given.index >= 0].tolist())
        if unknowns.curves or max(map(len, found.values())) > 1 or found[False] & found[True]:
            return None
        return cls(unknowns, *(min(indices, default=None) for indices in found.values()))

    def bounds(self, i: int) -> tuple[float, float]:
        return self.unknowns.coordinates.lower[i], self.unknowns.coordinates.upper[i]

    def at(self, force: float) -> np.ndarray:
        coordinates = self.unknowns.coordinates
        values = coordinates.values(coordinates.initial)
        return np.where(np.arange(values.size) == self.force, force, values)


def _angle(p: np.ndarray | tuple) -> np.ndarray:
    return 2 * np.arcsin(np.sqrt(p))


class Ladder:
    """The chains of one question for one design and depth, made as they are needed."""

    def __init__(
        self,
        full: _Hypothesis,
        null: _Hypothesis | None,
        sites: SiteCounts,
        copies: float,
        like: "Ladder | None",
    ) -> None:
        assert full.force is not None
        self.full, self.null, self.force = full, null, full.force
        self.designs: dict[str, Design] = {
            name: Design(one, copies, like.designs[name] if like else None)
            for name, one in sites.samples.items()
        }
        self.rungs = _RUNGS * full.unknowns.coordinates.units[full.force]
        self.inner = abs(np.arange(-_OUTER, _OUTER + 1)) <= _INNER
        widest = full.at(_PLANNED * self.rungs[_OUTER + _INNER])
        self.nodes = max(x.nodes(full.unknowns.whole[k], widest) for k, x in self.designs.items())
        self._starts = max(48, int(np.pi * (copies * len(self.designs)) ** 0.5 / 0.75))

    def angles(self, hypothesis: _Hypothesis) -> np.ndarray:
        """Those of the frequencies at which a free start is tried. They keep off 0 and 1."""
        if hypothesis.start is None:
            return np.zeros(1)
        lower, upper = _angle(hypothesis.bounds(hypothesis.start))
        margin = np.pi / self._starts / 3
        return np.linspace(
            max(lower, min(margin, upper / 2)), min(upper, max(np.pi - margin, lower)), self._starts
        )

    def chains(self, rung: int | None) -> dict[str, Condensed] | None:
        """At a rung, or for the null model."""
        hypothesis = self.full if rung is not None else self.null
        assert hypothesis is not None
        force = 0.0 if rung is None else self.rungs[rung]
        widest = hypothesis.at(_PLANNED * max(abs(force), self.rungs[_OUTER + _INNER]))
        starts = None if hypothesis.start is None else np.sin(self.angles(hypothesis) / 2) ** 2
        chains = {}
        for name, design in self.designs.items():
            template = hypothesis.unknowns.whole[name]
            chains[name] = design.chain(template, hypothesis.at(force), widest, starts, rung)
        return chains if all(chains.values()) else None

    def _tables(
        self, sites: SiteCounts, rungs: np.ndarray
    ) -> tuple[Tables, Bool[np.ndarray, "sites rungs"]]:
        """A rung that no grid can serve is NaN."""
        missing = (
            np.full((len(sites), self.angles(self.full).size), np.nan),
            np.zeros(len(sites), bool),
        )
        found = (sites.table(chains) if (chains := self.chains(i)) else missing for i in rungs)
        return tuple(np.stack(x, axis=-1) for x in zip(*found, strict=True))  # pyright: ignore[reportReturnType]

    def _over_starts(self, hypothesis: _Hypothesis, tables: np.ndarray) -> np.ndarray:
        if hypothesis.start is None:
            return tables[:, 0]
        return summit(self.angles(hypothesis), np.moveaxis(tables, 1, -1))[1]

    def _read(
        self, rungs: np.ndarray, tables: Tables, possible: np.ndarray
    ) -> tuple[Outcomes, np.ndarray]:
        """The outcomes, and whether each can be relied on."""
        full, names = self.full, self.full.unknowns.coordinates.names
        heights, bounds = self._over_starts(full, tables), full.bounds(self.force)
        fine, sites = between(rungs, 6, bounds), np.arange(len(tables))
        weights = spline_weights(rungs, fine)
        best = peak(fine, heights @ weights)
        nearest = abs(fine - best.place[:, None]).argmin(axis=1)
        rougher = np.sum(heights[:, ::2] * spline_weights(rungs[::2], fine).T[nearest], axis=1)
        rung = abs(rungs - best.place[:, None]).argmin(axis=1)
        settled = (abs(rougher - best.height) < _ROUGH) & possible[sites, rung]
        for end, inner in ((0, 1), (-1, -2)):
            settled &= (best.place != rungs[end]) | (heights[:, end] - heights[:, inner] < _RISING)
        peaks = {self.force: best}
        if full.start is not None:
            across = tables @ spline_weights(rungs, coarse := between(rungs, 1, bounds))
            found = peak(self.angles(full), summit(coarse, across)[1])
            ends = np.sin(np.clip([found.place, found.lower, found.upper], 0, np.pi) / 2) ** 2
            ends = ends.clip(*full.bounds(full.start))
            peaks[full.start] = Peak(ends[0], found.height, *ends[1:])
        columns, notes = [], np.full(len(tables), "", dtype=object)
        for i, (estimate, _, lower, upper) in sorted(peaks.items()):
            low, high = full.bounds(i)
            lower, upper = np.maximum(lower, low), np.minimum(upper, high)
            troubles = {
                "is at its lower bound": estimate <= low,
                "is at its upper bound": estimate >= high,
                "is not determined by the data, which leave it unbounded": np.isinf(lower)
                & np.isinf(upper),
                "is unbounded below: the data do not determine it": np.isinf(lower),
                "is unbounded above: the data do not determine it": np.isinf(upper),
            }
            texts = np.array(["", *(f"{names[i]} {text}." for text in troubles)], dtype=object)
            if i == self.force:
                notes = texts[np.select([*troubles.values()], range(1, texts.size), 0)]
            columns += [estimate, (upper - lower) / (2 * NORMAL_QUANTILE), lower, upper]
        outcomes = {
            "parameters": np.stack(columns, axis=1),
            "log_likelihood": best.height,
            "note": notes,
        }
        return outcomes, settled

    def fitted(self, sites: SiteCounts) -> tuple[Outcomes, Bool[np.ndarray, " sites"]]:
        """The outcomes of these sites, and which of them are settled."""
        outcomes = blank(len(sites), len(self.full.unknowns.coordinates.names))
        tables, possible = self._tables(sites, np.flatnonzero(self.inner))
        heights, bounds = tables.max(axis=1), self.full.bounds(self.force)
        beyond = (bounds - self.rungs[self.inner][[0, -1]]) * [-1, 1] > 0
        is_open = beyond & (heights[:, [0, -1]] > heights.max(axis=1, keepdims=True) - _CLOSED)
        is_open |= [bounds[1] <= self.rungs[self.inner][0], bounds[0] >= self.rungs[self.inner][-1]]
        settled, steps = np.zeros(len(sites), bool), np.arange(-_OUTER, _OUTER + 1)
        for low, high in np.unique(is_open, axis=0):
            some = np.flatnonzero((is_open == (low, high)).all(axis=1))
            outer = np.flatnonzero((low & (steps < -_INNER)) | (high & (steps > _INNER)))
            own, taken = (tables[some], possible[some]), np.r_[np.flatnonzero(self.inner), outer]
            if outer.size:
                more = self._tables(sites[some], outer)
                own = [
                    np.concatenate(x, axis=-1)[..., taken.argsort()]
                    for x in zip(own, more, strict=True)
                ]
            rungs = self.rungs[np.sort(taken)]
            if not np.isnan(own[0]).any() and bounds[0] < rungs[-1] and bounds[1] > rungs[0]:
                found, settled[some] = self._read(rungs, *own)
                place(outcomes, some, found)
        outcomes["converged"][:] = outcomes["exact"][:] = True
        if self.null is not None:
            if (chains := self.chains(None)) is None:
                return outcomes, settled & False
            simple = self._over_starts(self.null, sites.table(chains)[0])
            outcomes["likelihood_ratio"] = np.maximum(2 * (outcomes["log_likelihood"] - simple), 0)
        parts = (
            (x.times[: x.count], x.counts[: x.count, :-1], x.totals[: x.count, :-1])
            for x in sites.samples.values()
        )
        place(outcomes, ..., Kinds.of(*map(np.concatenate, zip(*parts, strict=True)))._asdict())
        return outcomes, settled

    def drawn(self, sites: SiteCounts, rng: np.random.Generator) -> SiteCounts:
        """Like sites from the null model, with starts like their own."""
        chains = self.chains(None)
        return sites.drawn(chains, sites.table(chains)[0], rng) if chains else sites


def _hypotheses(
    question: Question, sites: SideBySide
) -> tuple[_Hypothesis, _Hypothesis | None] | None:
    """Those of the model and the null model, if a ladder serves for these sites."""
    if question.likelihood == "gaussian" or question.extra_variance:
        return None
    found = []
    for model in filter(None, (question.model, question.null)):
        spec = question.specified(model, sites.lines)
        unknowns = Unknowns(spec, Extent(Extent.of(spec).horizon, (("", 1.0),)))
        one_locus = (
            not has_parameters(unknowns.whole[next(iter(sites.lines))].loci)
            and np.sum(model.loci.counts) == 1
        )
        if not one_locus or why_not_exact(unknowns.whole, Noise({}, {}), sites.lines, whole=False):
            return None
        found.append(_Hypothesis.of(unknowns))
    if None in found or [one.force is None for one in found if one] != [False, True][: len(found)]:
        return None
    return found[0], found[1] if found[1:] else None  # pyright: ignore[reportReturnType]


def on_ladders(
    question: Question, sites: SideBySide, known: dict[Hashable, Ladder | None]
) -> Iterator[tuple[np.ndarray, SiteCounts, Ladder | None]]:
    """The groups of these sites that are for a ladder: their positions, samples and ladder.

    There is none where it would need too fine a grid.
    """
    design = design_of(sites.lines)
    if (hypotheses := _hypotheses(question, sites)) is None:
        return
    for some, copies, group in by_depth(sites.lines, usable(sites.lines)):
        if (design, copies) not in known:
            ladder = Ladder(*hypotheses, group, copies, known.get(design))
            known.setdefault(design, ladder)
            most = np.finfo(float).max if question.likelihood == "exact" else MOST_NODES
            known[design, copies] = ladder if ladder.nodes <= most else None
        yield some, group, known[design, copies]
