"""Many sites' log-likelihoods on one grid of the values of a model's free forces.

All the sites share the transition matrices at each point. One force has a line of points. Two have
a plane, whose finer points are found only near a site's peak. Three steps have a cube, which
`SiteCounts.spliced` fills from the chains of a plane.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._likelihoods.counts.chains import Chains, Design, most_nodes
from ..._likelihoods.counts.line import Sizes
from ..._likelihoods.counts.many_sites import SiteCounts
from ..._likelihoods.counts.splicing import Cut
from ..._methods.survey import sample
from ..._model.model import Model
from ..._model.schedules import is_stepwise
from ..._model.unknowns.paths import force_path, start_path
from ..._model.unknowns.template import fill
from ..optimise.unknowns import Unknowns
from .profiles import spline_weights

# The unit of each grid changes logit(p) by about 1 over the time for which its force acts.
# A line has this many points on each side of 0. The outer ones are only for sites that need them.
_INNER, _OUTER = 8, 14
_OFFSETS = np.arange(-_OUTER, _OUTER + 1)
_IS_INNER, _IS_CENTRAL = abs(_OFFSETS) <= _INNER, abs(_OFFSETS) <= 3
_LINE = 3 * np.sinh(_OFFSETS / 4)
# Two forces can offset each other along a narrow ridge, so the gaps of a plane grow more slowly.
_PLANE = np.polyval([0.0004, 0, 0.375, 0], np.arange(-32, 33))
_GRIDS = (), (_LINE,), (_PLANE,) * 2, (_LINE[_IS_INNER],) * 3
# A plane begins with every eighth point. Each halving of its gaps reaches to the first fall from a
# site's peak, where the last spline missed by the second amount. The next misses by a sixteenth.
_HALVINGS = (12.0, 0.0), (5.0, 0.3), (3.0, 1.0)
_PLANNED = 0.55  # A time grid serves about twice the force that it is planned for.
_CLOSED = 5.0  # If the log-likelihood falls by this much, no outer point is needed on that side.
_MOST_ENTRIES = 4e6  # Of the tables that are held at once.
_START = start_path("frequency")
_FORCES = force_path("selection"), force_path("overdominance")

Mask = Bool[np.ndarray, "sites *points"]
Point = tuple[int, ...]  # A position in the grid of each force.


class Hypothesis(NamedTuple):
    """A model with at most three parameters, which are forces or the start, and their indices."""

    unknowns: Unknowns
    forces: tuple[int, ...]
    start: int | None
    guess: Float[np.ndarray, " parameters"]

    @classmethod
    def of(cls, unknowns: Unknowns) -> "Hypothesis | None":
        """None if the model has other parameters, or several in forces that change smoothly."""
        forces, starts = set(), set()
        for _, leaf, given in unknowns.places:
            is_start = leaf.path == _START and np.all(given.factor == 1)
            if not (is_start or leaf.path in _FORCES):
                return None
            (starts if is_start else forces).update(given.index[given.index >= 0].tolist())
        if unknowns.curves or len(forces | starts) > 3 or len(starts) > 1 or forces & starts:
            return None
        named = next(iter(unknowns.whole.values())).forces.named
        if len(forces) > 1 and not all(is_stepwise(named.get(x.field, 0.0)) for x in _FORCES):
            return None
        guess = unknowns.coordinates.values(unknowns.coordinates.initial)
        return cls(unknowns, tuple(sorted(forces)), min(starts, default=None), guess)

    @property
    def template(self) -> Model:
        """That of every line."""
        return next(iter(self.unknowns.whole.values()))

    def bounds(self, i: int) -> tuple[float, float]:
        return self.unknowns.coordinates.lower[i], self.unknowns.coordinates.upper[i]

    def values_at(self, forces: list[float] | np.ndarray) -> Float[np.ndarray, " parameters"]:
        """The first guess, with these values of the forces."""
        values = self.guess.copy()
        values[list(self.forces)] = forces
        return values

    def units(self) -> Float[np.ndarray, " forces"]:
        """Those of the grids. Each of several forces may act for a part of the time, or never."""
        units = self.unknowns.coordinates.units[list(self.forces)]
        if units.size < 2:
            return units

        def over_time(forces: np.ndarray) -> tuple[Any, Any]:
            model = fill(self.template, self.values_at(forces))
            lengths, named = sample(model.forces, self.unknowns.extent.horizon)
            return lengths, sum(named.get(path.field, 0.0) for path in _FORCES) + 0 * lengths

        lengths, base = over_time(0 * units)
        changes = (abs(over_time(x)[1] - base) * (lengths > 0) for x in np.diag(units))
        shares = [np.sum(x * lengths) / np.sum(lengths) / (np.max(x) or 1) for x in changes]
        return np.divide(units, shares, out=np.full(units.size, np.nan), where=np.array(shares) > 0)


class Table(NamedTuple):
    """Some sites' log-likelihoods, or NaN, and whether each is clear of underflow."""

    points: tuple[Int[np.ndarray, " points"], ...]  # In the grid of each force.
    logs: Float[np.ndarray, "sites starts *points"]
    is_precise: Mask

    def take(self, some: np.ndarray) -> "Table":
        return Table(self.points, self.logs[some], self.is_precise[some])


def angle_of(p: np.ndarray | tuple) -> np.ndarray:
    return 2 * np.arcsin(np.sqrt(p))


def _dilate(mask: Mask) -> Mask:
    """Where it is true within one point, along each axis but the first."""
    for axis in range(1, mask.ndim):
        own = np.moveaxis(mask := mask.copy(), axis, 0)
        own[1:] |= own[:-1]
        own[:-1] |= own[1:]
    return mask


class Surface:
    """A model's likelihood for sites of one design and depth. It builds each chain when needed.

    Args:
        name: What tells its chains from those of another model, in the design's cache.
        sites: Any sites of this design and depth.

    Attributes:
        grids: The values of each force.
        start_angles: The grid of a free start, as angles x of p = sin²(x/2). It keeps off 0 and 1.
    """

    def __init__(
        self, name: str, hypothesis: Hypothesis, design: Design, sites: SiteCounts
    ) -> None:
        self._name, self.hypothesis, self._design = name, hypothesis, design
        self._units = hypothesis.units()
        self.grids = [*map(np.multiply, _GRIDS[len(hypothesis.forces)], self._units)]
        self._shares_starts = len(sites.groups) < len(sites.samples)
        self._node = None if sites.source is None else 1  # Any of the source's frequencies.
        self._planned: dict[bytes, dict[str, Sizes] | None] = {}
        self.start_angles = np.zeros(1)
        if hypothesis.start is not None:
            count = max(48, int(np.pi * (sites.copies * len(sites.samples)) ** 0.5 / 0.75))
            (lower, upper), margin = (
                angle_of(hypothesis.bounds(hypothesis.start)),
                np.pi / count / 3,
            )
            first, last = max(lower, min(margin, upper / 2)), min(upper, max(np.pi - margin, lower))
            self.start_angles = np.linspace(first, last, count)

    def _sizes(self, forces: list[float]) -> dict[str, Sizes] | None:
        """A line's outer points each have their own time grid. All other points have the same."""
        widest = _LINE[_OUTER + _INNER] * self._units
        widest = np.maximum(widest, np.abs(forces)) if widest.size == 1 else widest
        if (key := widest.tobytes()) not in self._planned:
            values = self.hypothesis.values_at(_PLANNED * widest)
            self._planned[key] = self._design.sizes(
                self.hypothesis.template, values, one_grid=self._shares_starts
            )
        return self._planned[key]

    @property
    def nodes(self) -> float:
        """The size of the grid of frequencies, as in `most_nodes`."""
        return most_nodes(self._sizes([0.0] * len(self.grids)))

    @property
    def applies(self) -> bool:
        """Whether any three forces can be spliced."""
        return len(self.grids) < 3 or bool(self._splicing)

    def chains(self, point: Point) -> Chains | None:
        """Each line's chain at a point, or None if no grid of frequencies is fine enough."""
        hypothesis, forces = self.hypothesis, [x[i] for x, i in zip(self.grids, point, strict=True)]
        if (sizes := self._sizes(forces)) is None:
            return None
        starts = None if hypothesis.start is None else np.sin(self.start_angles / 2) ** 2
        arguments = hypothesis.template, hypothesis.values_at(forces), sizes, starts, self._name
        return self._design.chains(*arguments, optional=len(point) > 1)

    def inner_chains(self) -> list[Chains | None]:
        """Those of a line's inner points, on either side of 0."""
        return [self.chains((i,)) for i in np.flatnonzero(_IS_INNER & (_OFFSETS != 0)).tolist()]

    def _at(
        self, sites: SiteCounts, point: Point, some: Int[np.ndarray, " some"] | None = None
    ) -> tuple[Float[np.ndarray, "sites starts"], Bool[np.ndarray, " sites"]]:
        if (chains := self.chains(point)) is not None:
            return sites.log_likelihoods(chains, some=some)
        count = len(sites) if some is None else some.size
        return np.full((count, self.start_angles.size), np.nan), np.zeros(count, bool)

    def _tabulate(self, sites: SiteCounts, *points: Int[np.ndarray, " points"]) -> Table:
        """The table at every combination of these points."""
        found = (self._at(sites, x) for x in itertools.product(*(x.tolist() for x in points)))
        logs, is_precise = (np.stack(x, axis=-1) for x in zip(*found, strict=True))
        shape = [x.size for x in points]
        return Table(points, logs.reshape(len(sites), -1, *shape), is_precise.reshape(-1, *shape))

    # One force.

    def _open_sides(self, inner: Table) -> Bool[np.ndarray, "sites 2"]:
        """Whether each site needs the outer points below the inner grid, and those above it."""
        profile, (lower, upper) = inner.logs.max(axis=1), self.bounds[0]
        first, last = self.grids[0][_IS_INNER][[0, -1]]
        is_high = profile[:, [0, -1]] > profile.max(axis=1, keepdims=True) - _CLOSED
        return is_high & [lower < first, upper > last] | [upper <= first, lower >= last]

    def _extended(
        self, sites: SiteCounts, known: Table, some: np.ndarray, more: np.ndarray
    ) -> Table:
        """What is known of some of the sites, with more points."""
        points, own = np.r_[known.points[0], more], known.take(some)[1:]
        if more.size:
            pairs = zip(own, self._tabulate(sites[some], more)[1:], strict=True)
            own = [np.concatenate(pair, axis=-1)[..., points.argsort()] for pair in pairs]
        return Table((np.sort(points),), *own)

    def _lines(self, sites: SiteCounts, are_simulated: bool) -> Iterator[tuple[np.ndarray, Table]]:
        rows, first = np.arange(len(sites)), _IS_INNER
        (lower, upper), central = self.bounds[0], self.grids[0][_IS_CENTRAL]
        if are_simulated and lower <= central[0] and central[-1] <= upper:
            first = _IS_CENTRAL
        known = self._tabulate(sites, np.flatnonzero(first))
        if first is _IS_CENTRAL:
            profile = known.logs.max(axis=1)
            is_closed = profile[:, [0, -1]].max(axis=1) < profile.max(axis=1) - _CLOSED
            if is_closed.any():
                yield rows[is_closed], self._extended(sites, known, is_closed, rows[:0])
            if not (rows := rows[~is_closed]).size:
                return
            known = self._extended(sites, known, rows, np.flatnonzero(_IS_INNER & ~_IS_CENTRAL))
            sites = sites[rows]
        is_open = self._open_sides(known)
        for below, above in np.unique(is_open, axis=0):
            some = np.flatnonzero((is_open == (below, above)).all(axis=1))
            outer = np.flatnonzero((below & (_OFFSETS < -_INNER)) | (above & (_OFFSETS > _INNER)))
            yield rows[some], self._extended(sites, known, some, outer)

    # Two forces.

    def _refine(
        self,
        sites: SiteCounts,
        rows: Int[np.ndarray, " rows"],
        known: Table,
        is_rough: Mask,
        fall: float,
    ) -> tuple[Table, Float[np.ndarray, "rows *points"]]:
        """The table of these sites with half the gaps, and by how much a spline missed it.

        That spline, through `known`, stands but near the peak and beside points that are rough.
        """
        points = np.linspace(0, _PLANE.size - 1, 2 * known.points[0].size - 1).astype(int)
        weights = spline_weights(_PLANE[points[::2]], _PLANE[points])
        logs = weights.T @ known.logs @ weights
        is_precise, is_wanted = np.zeros((2, rows.size, points.size, points.size), bool)
        is_precise[:, ::2, ::2], is_wanted[:, ::2, ::2] = known.is_precise, is_rough
        is_precise, expected = _dilate(is_precise), logs.max(axis=1)
        allowed = [
            _dilate(((x[points] >= lower) & (x[points] <= upper))[None])[0]
            for x, (lower, upper) in zip(self.grids, self.bounds, strict=True)
        ]
        heights = np.where(np.outer(*allowed), expected, -np.inf)
        is_near = heights > heights[:, ::2, ::2].max(axis=(1, 2), keepdims=True) - fall
        is_wanted = _dilate(is_wanted) & _dilate(is_near)
        is_wanted[:, ::2, ::2] = False
        for i, j in np.argwhere(is_wanted.any(axis=0)).tolist():
            some, point = np.flatnonzero(is_wanted[:, i, j]), (int(points[i]), int(points[j]))
            logs[some, :, i, j], is_precise[some, i, j] = self._at(sites, point, rows[some])
        return Table((points, points), logs, is_precise), abs(logs.max(axis=1) - expected)

    def _planes(self, sites: SiteCounts) -> Iterator[tuple[np.ndarray, Table]]:
        table = self._tabulate(sites, *2 * [np.arange(0, _PLANE.size, 2 ** len(_HALVINGS))])
        rows, misses = np.arange(len(sites)), np.ones(table.is_precise.shape)
        for fall, most in _HALVINGS:
            # Every site gets the gaps at which the checks of its profiles can pass.
            goes_on = (misses.max(axis=(1, 2)) > most) | (most < _HALVINGS[-1][1])
            if not goes_on.all():
                yield rows[~goes_on], table.take(~goes_on)
            if not (rows := rows[goes_on]).size:
                return
            table, misses = self._refine(
                sites, rows, table.take(goes_on), _dilate(misses[goes_on] > most), fall
            )
        yield rows, table

    # Three forces.

    @functools.cached_property
    def _splicing(self) -> tuple[tuple[int, ...], dict[str, Cut]] | None:
        """The early, the remaining and the late force, and a cut in each line that parts them."""
        points = [
            tuple(self.grids[0].size // 2 + (i == k) for i in range(3)) for k in (None, 0, 1, 2)
        ]
        if None in (found := [*map(self.chains, points)]):
            return None
        base, *moved = (one(self._node) for one in found if one)
        changes = [{name: x[name].differences(base[name]) for name in base} for x in moved]
        for order in itertools.permutations(range(3)):
            cuts = {
                name: cut
                for name, chain in base.items()
                if (cut := Cut.of(len(chain.segments), *(changes[i][name] for i in order)))
            }
            if len(cuts) == len(base):
                return order, cuts
        return None

    def _cube(self, sites: SiteCounts) -> Table:
        assert self._splicing is not None
        (order, cuts), points = self._splicing, range(self.grids[0].size)

        def plane(j: int) -> list[Chains]:
            own = (tuple(j if k == order[1] else i for k in range(3)) for i in points)
            return [chains for chains in map(self.chains, own) if chains]

        found = zip(*sites.spliced(map(plane, points), cuts), strict=True)
        logs, is_precise = (np.stack(x, axis=1) for x in found)
        axes = 0, *(1 + np.argsort([order[1], order[0], order[2]]))
        is_precise = np.broadcast_to(is_precise[..., None, None], logs.shape).transpose(axes)
        return Table((np.array(points),) * 3, logs.transpose(axes)[:, None], is_precise)

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """Those of each force."""
        return [*map(self.hypothesis.bounds, self.hypothesis.forces)]

    def tables(self, sites: SiteCounts, are_simulated: bool) -> Iterator[tuple[np.ndarray, Table]]:
        """Groups of the sites, each with the points that it needs.

        Simulations need only their ratios, so a sharp peak near 0 takes a line's central points.
        """
        if len(self.grids) == 1:
            yield from self._lines(sites, are_simulated)
            return
        entries = len(sites) * self.start_angles.size * math.prod(x.size for x in self.grids)
        for rows in np.array_split(np.arange(len(sites)), math.ceil(entries / _MOST_ENTRIES)):
            own = sites if rows.size == len(sites) else sites[rows]
            if len(self.grids) == 2:
                yield from ((rows[some], table) for some, table in self._planes(own))
            else:
                yield rows, self._cube(own) if self.grids else self._tabulate(own)
