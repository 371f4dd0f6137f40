"""A scan for one force, from every site's likelihood on one grid of the force's values.

All the sites share the transition matrices at each value, and a spline joins the values. The
start's frequency may be free too. Sites for which the grid is unreliable are fitted separately.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._batches.runner import Outcomes
from ..._likelihoods.counts.chains import Chains, Design, most_nodes
from ..._likelihoods.counts.line import Sizes
from ..._likelihoods.counts.many_sites import SiteCounts, are_counts, by_depth, site_counts
from ..._likelihoods.interface import Noise
from ..._likelihoods.registry import MOST_NODES, require_one_source, why_no_count_model
from ..._model.model import Model
from ..._model.unknowns.paths import force_path, start_path
from ..._model.unknowns.template import has_parameters
from ..optimise.units import Extent
from ..optimise.unknowns import Unknowns
from ..results.uncertainty import NORMAL_QUANTILE
from .profiles import Estimate, estimate_from, maximum, spline_weights, subdivide
from .separate_fits import ScanSpecification
from .series import Covariates, SiteColumns, design_of, empty_outcomes, set_rows

# The grid has this many points on each side of 0. The outer ones are only for sites that need them.
_INNER, _OUTER = 8, 14
_OFFSETS = np.arange(-_OUTER, _OUTER + 1)
_IS_INNER, _IS_CENTRAL = abs(_OFFSETS) <= _INNER, abs(_OFFSETS) <= 3
_GRID = 3 * np.sinh(_OFFSETS / 4)  # Its unit changes logit(p) by about 1 over the whole span.
_PLANNED = 0.55  # A time grid serves about twice the force that it is planned for.
_CLOSED = 5.0  # If the log-likelihood falls by this much, no outer point is needed on that side.
_RISING = 0.5  # A rise of this much over the last gap shows a maximum beyond the grid.
_ROUGH = 0.8  # By which a spline on every other point may miss. One on all is 16 times closer.
_START = start_path("frequency")
_FORCES = force_path("selection"), force_path("overdominance")

Table = Float[np.ndarray, "sites starts points"]  # Of log-likelihoods.


class _Tabulated(NamedTuple):
    """Some sites' log-likelihoods at these points of the grid, as `_tabulate` gives them."""

    points: Int[np.ndarray, " points"]
    table: Table
    is_precise: Bool[np.ndarray, "sites points"]


class _Hypothesis(NamedTuple):
    """A model whose parameters are at most a force and the start, with the index of each."""

    unknowns: Unknowns
    force: int | None
    start: int | None

    @classmethod
    def of(cls, unknowns: Unknowns) -> "_Hypothesis | None":
        """None if the model has other parameters."""
        forces, starts = set(), set()
        for _, leaf, given in unknowns.places:
            is_start = leaf.path == _START and np.all(given.factor == 1)
            if not (is_start or leaf.path in _FORCES):
                return None
            (starts if is_start else forces).update(given.index[given.index >= 0].tolist())
        if unknowns.curves or len(forces) > 1 or len(starts) > 1 or forces & starts:
            return None
        return cls(unknowns, min(forces, default=None), min(starts, default=None))

    @property
    def template(self) -> Model:
        """That of every line."""
        return next(iter(self.unknowns.whole.values()))

    def bounds(self, i: int) -> tuple[float, float]:
        return self.unknowns.coordinates.lower[i], self.unknowns.coordinates.upper[i]

    def values_at(self, force: float) -> Float[np.ndarray, " parameters"]:
        """The first guess, with this value of the force."""
        coordinates = self.unknowns.coordinates
        values = coordinates.values(coordinates.initial)
        return np.where(np.arange(values.size) == self.force, force, values)


def _angle(p: np.ndarray | tuple) -> np.ndarray:
    return 2 * np.arcsin(np.sqrt(p))


def _notes(name: str, estimate: Estimate, bounds: tuple[float, float]) -> np.ndarray:
    """For each site, a note if the estimate is at a bound or its interval is infinite."""
    below, above = np.isinf(estimate.lower), np.isinf(estimate.upper)
    troubles = {
        "is at its lower bound": estimate.location <= bounds[0],
        "is at its upper bound": estimate.location >= bounds[1],
        "is not determined by the data, which leave it unbounded": below & above,
        "is unbounded below: the data do not determine it": below,
        "is unbounded above: the data do not determine it": above,
    }
    texts = np.array(["", *(f"{name} {text}." for text in troubles)], dtype=object)
    return texts[np.select([*troubles.values()], range(1, texts.size), 0)]


class GridSearch:
    """The grid search for sites of one design and depth. It builds each chain when first needed.

    Args:
        full, null: The model, and any null model.
        sites: Any sites of this design and depth.
        like: A search of the same design and another depth, with which to share chains.
    """

    def __init__(
        self,
        full: _Hypothesis,
        null: _Hypothesis | None,
        sites: SiteCounts,
        like: "GridSearch | None",
    ) -> None:
        assert full.force is not None
        self.full, self.null, self.force = full, null, full.force
        self.design: Design = Design(sites.samples, sites.copies, like.design if like else None)
        self._shares_starts = len(sites.groups) < len(sites.samples)
        self._built: dict[int | None, Chains | None] = {}
        self.grid = _GRID * full.unknowns.coordinates.units[full.force]
        self.nodes = most_nodes(self._sizes(full, 0.0))
        self._starts = max(48, int(np.pi * (sites.copies * len(sites.samples)) ** 0.5 / 0.75))

    def _sizes(self, hypothesis: _Hypothesis, force: float) -> dict[str, Sizes] | None:
        widest = hypothesis.values_at(_PLANNED * max(abs(force), self.grid[_OUTER + _INNER]))
        return self.design.sizes(hypothesis.template, widest, one_grid=self._shares_starts)

    def _start_angles(self, hypothesis: _Hypothesis) -> Float[np.ndarray, " starts"]:
        """The grid of a free start, as angles x of p = sin²(x/2). It keeps off 0 and 1."""
        if hypothesis.start is None:
            return np.zeros(1)
        lower, upper = _angle(hypothesis.bounds(hypothesis.start))
        margin = np.pi / self._starts / 3
        first, last = max(lower, min(margin, upper / 2)), min(upper, max(np.pi - margin, lower))
        return np.linspace(first, last, self._starts)

    def _chains(self, point: int | None) -> Chains | None:
        """Each line's chain at a point of the grid, or with None for the null model.

        The result is None if no grid of frequencies is fine enough.
        """
        if point in self._built:
            return self._built[point]
        hypothesis = self.full if point is not None else self.null
        assert hypothesis is not None
        force = 0.0 if point is None else self.grid[point]
        values, starts, chains = hypothesis.values_at(force), None, None
        if hypothesis.start is not None:
            starts = np.sin(self._start_angles(hypothesis) / 2) ** 2
        if sizes := self._sizes(hypothesis, force):
            chains = self.design.chains(hypothesis.template, values, sizes, starts, (point,))
        return self._built.setdefault(point, chains)

    def hypotheses(self) -> list[Chains | None]:
        """The chains of the null model, and then of the inner points on either side of 0."""
        points = np.flatnonzero(_IS_INNER & (_OFFSETS != 0)).tolist()
        return [self._chains(point) for point in (None, *points)]

    def _tabulate(
        self, sites: SiteCounts, points: Int[np.ndarray, " points"]
    ) -> tuple[Table, Bool[np.ndarray, "sites points"]]:
        """The log-likelihoods at these points, or NaN, and whether each is clear of underflow."""
        shape = len(sites), self._start_angles(self.full).size
        missing = np.full(shape, np.nan), np.zeros(len(sites), bool)
        found = (sites.log_likelihoods(x) if x else missing for x in map(self._chains, points))
        logs, is_precise = zip(*found, strict=True)
        return np.stack(logs, axis=-1), np.stack(is_precise, axis=-1)

    def _profile(self, hypothesis: _Hypothesis, table: np.ndarray) -> np.ndarray:
        """The log-likelihoods, maximised over any free start."""
        if hypothesis.start is None:
            return table[:, 0]
        return maximum(self._start_angles(hypothesis), np.moveaxis(table, 1, -1))[1]

    def _estimate_force(
        self, grid: np.ndarray, table: Table, is_precise: Bool[np.ndarray, "sites points"]
    ) -> tuple[Estimate, Bool[np.ndarray, " sites"]]:
        """The force's estimate from a spline through its profile, and whether that is reliable."""
        profile = self._profile(self.full, table)
        fine = subdivide(grid, 6, self.full.bounds(self.force))
        best = estimate_from(fine, profile @ spline_weights(grid, fine))
        on_fine, on_grid = (abs(x - best.location[:, None]).argmin(axis=1) for x in (fine, grid))
        rougher = np.sum(profile[:, ::2] * spline_weights(grid[::2], fine).T[on_fine], axis=1)
        reliable = abs(rougher - best.height) < _ROUGH
        reliable &= is_precise[np.arange(len(table)), on_grid]
        for end, inner in ((0, 1), (-1, -2)):
            is_level = profile[:, end] - profile[:, inner] < _RISING
            reliable &= (best.location != grid[end]) | is_level
        return best, reliable

    def _estimate_start(self, grid: np.ndarray, table: Table) -> Estimate:
        """The estimate of the free first frequency, from its profile over the force."""
        assert self.full.start is not None
        inside = subdivide(grid, 1, self.full.bounds(self.force))
        profile = maximum(inside, table @ spline_weights(grid, inside))[1]
        found = estimate_from(self._start_angles(self.full), profile)
        p = np.sin(np.clip([found.location, found.lower, found.upper], 0, np.pi) / 2) ** 2
        location, lower, upper = p.clip(*self.full.bounds(self.full.start))
        return Estimate(location, found.height, lower, upper)

    def _summarise(
        self, grid: np.ndarray, table: Table, is_precise: Bool[np.ndarray, "sites points"]
    ) -> tuple[Outcomes, Bool[np.ndarray, " sites"]]:
        """The outcomes of sites with these log-likelihoods, and whether each is reliable."""
        full, bounds = self.full, self.full.bounds(self.force)
        force, reliable = self._estimate_force(grid, table, is_precise)
        force = force._replace(
            lower=np.maximum(force.lower, bounds[0]), upper=np.minimum(force.upper, bounds[1])
        )
        estimates, columns = {self.force: force}, []
        if full.start is not None:
            estimates[full.start] = self._estimate_start(grid, table)
        for _, (location, _, lower, upper) in sorted(estimates.items()):
            columns += [location, (upper - lower) / (2 * NORMAL_QUANTILE), lower, upper]
        outcomes = {
            "parameters": np.stack(columns, axis=1),
            "log_likelihood": force.height,
            "note": _notes(full.unknowns.coordinates.names[self.force], force, bounds),
        }
        return outcomes, reliable

    def _open_sides(self, inner: Table) -> Bool[np.ndarray, "sites 2"]:
        """Whether each site needs the outer points below the inner grid, and those above it."""
        profile, (lower, upper) = inner.max(axis=1), self.full.bounds(self.force)
        first, last = self.grid[_IS_INNER][[0, -1]]
        is_high = profile[:, [0, -1]] > profile.max(axis=1, keepdims=True) - _CLOSED
        return is_high & [lower < first, upper > last] | [upper <= first, lower >= last]

    def _extended(
        self, sites: SiteCounts, known: _Tabulated, some: np.ndarray, more: np.ndarray
    ) -> _Tabulated:
        """What is known of some of the sites, with more points."""
        points, own = np.r_[known.points, more], (known.table[some], known.is_precise[some])
        if more.size:
            pairs = zip(own, self._tabulate(sites[some], more), strict=True)
            own = [np.concatenate(pair, axis=-1)[..., points.argsort()] for pair in pairs]
        return _Tabulated(np.sort(points), *own)

    def _tables(
        self, sites: SiteCounts, are_simulated: bool
    ) -> Iterator[tuple[np.ndarray, _Tabulated]]:
        """Groups of the sites, each with the points that it needs."""
        rows, first = np.arange(len(sites)), _IS_INNER
        lower, upper = self.full.bounds(self.force)
        if (
            are_simulated
            and lower <= self.grid[_IS_CENTRAL][0] < self.grid[_IS_CENTRAL][-1] <= upper
        ):
            first = _IS_CENTRAL
        known = _Tabulated(points := np.flatnonzero(first), *self._tabulate(sites, points))
        if first is _IS_CENTRAL:
            profile = known.table.max(axis=1)
            is_closed = profile[:, [0, -1]].max(axis=1) < profile.max(axis=1) - _CLOSED
            if is_closed.any():
                yield rows[is_closed], self._extended(sites, known, is_closed, rows[:0])
            if not (rows := rows[~is_closed]).size:
                return
            known = self._extended(sites, known, rows, np.flatnonzero(_IS_INNER & ~_IS_CENTRAL))
            sites = sites[rows]
        is_open = self._open_sides(known.table)
        for below, above in np.unique(is_open, axis=0):
            some = np.flatnonzero((is_open == (below, above)).all(axis=1))
            outer = np.flatnonzero((below & (_OFFSETS < -_INNER)) | (above & (_OFFSETS > _INNER)))
            yield rows[some], self._extended(sites, known, some, outer)

    def _fit_full_model(
        self, sites: SiteCounts, are_simulated: bool
    ) -> tuple[Outcomes, Bool[np.ndarray, " sites"]]:
        outcomes = empty_outcomes(len(sites), len(self.full.unknowns.coordinates.names))
        reliable, (lower, upper) = np.zeros(len(sites), bool), self.full.bounds(self.force)
        for some, (points, table, is_precise) in self._tables(sites, are_simulated):
            grid = self.grid[points]
            if not np.isnan(table).any() and lower < grid[-1] and upper > grid[0]:
                found, reliable[some] = self._summarise(grid, table, is_precise)
                set_rows(outcomes, some, found)
        outcomes["converged"][:] = outcomes["exact"][:] = True
        return outcomes, reliable

    def fit(
        self, sites: SiteCounts, *, are_simulated: bool = False
    ) -> tuple[Outcomes, Bool[np.ndarray, " sites"]]:
        """The outcomes of these sites, and whether each is reliable.

        Simulations need only their ratios, so a sharp peak near 0 takes the central points alone.
        """
        outcomes, reliable = self._fit_full_model(sites, are_simulated)
        if self.null is not None:
            if (chains := self._chains(None)) is None:
                return outcomes, np.zeros_like(reliable)
            null = self._profile(self.null, sites.log_likelihoods(chains)[0])
            outcomes["likelihood_ratio"] = np.maximum(2 * (outcomes["log_likelihood"] - null), 0)
        set_rows(outcomes, ..., Covariates.of(*sites.rows())._asdict())
        return outcomes, reliable

    def simulate_null(self, sites: SiteCounts, rng: np.random.Generator) -> SiteCounts:
        """A parametric bootstrap sample of each site, under the null model."""
        chains = self._chains(None)
        return sites.simulate(chains, rng) if chains else sites


def _hypotheses(
    scan_spec: ScanSpecification, sites: SiteColumns
) -> tuple[_Hypothesis, _Hypothesis | None] | None:
    """The model and any null model, or None if a grid search does not apply to these sites."""
    if scan_spec.likelihood == "gaussian" or scan_spec.extra_variance:
        return None
    found = []
    for model in filter(None, (scan_spec.model, scan_spec.null)):
        spec = scan_spec.for_series(model, sites.lines)
        unknowns = Unknowns(spec, Extent(Extent.of(spec).horizon, (("", 1.0),)))
        require_one_source(unknowns.whole, sites.lines)
        one_locus = (
            not has_parameters(unknowns.whole[next(iter(sites.lines))].loci)
            and np.sum(model.loci.counts) == 1
        )
        if not one_locus or why_no_count_model(
            unknowns.whole, Noise({}, {}), sites.lines, whole=False
        ):
            return None
        found.append(_Hypothesis.of(unknowns))
    full, null = found[0], found[1] if found[1:] else None
    if None in found or full.force is None or (null is not None and null.force is not None):
        return None
    return full, null


def grid_searches(
    scan_spec: ScanSpecification, sites: SiteColumns, known: dict[Hashable, GridSearch | None]
) -> Iterator[tuple[np.ndarray, SiteCounts, GridSearch | None]]:
    """Group by depth the sites to which a grid search applies. `known` caches the searches.

    Yields:
        Each group's positions, its samples, and its search, or None if that would be too slow.
    """
    design = design_of(sites.lines)
    if (hypotheses := _hypotheses(scan_spec, sites)) is None:
        return
    counts, bounds = site_counts(scan_spec.model, sites.lines, scan_spec.founders.groups)
    for some, group in by_depth(counts, bounds, are_counts(sites.lines)):
        if (key := (design, group.copies)) not in known:
            search = GridSearch(*hypotheses, group, known.get(design))
            known.setdefault(design, search)
            most = np.finfo(float).max if scan_spec.likelihood == "exact" else MOST_NODES
            known[key] = search if search.nodes <= most else None
        yield some, group, known[key]
