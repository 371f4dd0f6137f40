"""A scan for up to three forces, from every site's likelihood on one grid of their values.

Splines join the values, and give each parameter's profile. The start's frequency may be one of the
three. Sites for which the grid is unreliable are fitted separately.
"""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._batches.runner import Outcomes
from ..._likelihoods.counts.chains import Design, Parts
from ..._likelihoods.counts.many_sites import SiteCounts, are_counts, by_depth, site_counts
from ..._likelihoods.interface import Noise
from ..._likelihoods.registry import MOST_NODES, require_one_source, why_no_count_model
from ..._model.unknowns.template import has_parameters
from ..optimise.units import Extent
from ..optimise.unknowns import Unknowns
from ..results.uncertainty import NORMAL_QUANTILE
from .profiles import Estimate, PerSite, estimate_from, maximum, spline_weights, subdivide
from .separate_fits import ScanSpecification
from .series import Covariates, SiteColumns, design_of, empty_outcomes, set_rows
from .surfaces import Hypothesis, Surface, Table

_RISING = 0.5  # A rise of this much over the last gap shows a maximum beyond the grid.
_ROUGH = 0.8  # By which a spline on every other point may miss. One on all is 16 times closer.
_DISAGREEMENT = 0.1  # Between the heights of the profiles of several forces.
_MOVED = 0.05  # Of an end, as a share of its distance from the estimate.
_TOO_FINE = "Drift is so weak, or the samples so large, that counts would need a very fine grid."
_NOT_APART = (
    "A step of a force lies beyond the samples, or no sample parts the first of three free forces "
    "from the last."
)

Flags = Bool[np.ndarray, " sites"]


class _Fitted(NamedTuple):
    """A force's estimate, and the checks of its profile."""

    estimate: Estimate
    miss: PerSite  # At the peak, of a spline on every other point.
    is_beyond: Flags  # Whether the peak lies beyond the grid.


class _Axis(NamedTuple):
    """The values of one force in a table, and its bounds."""

    grid: Float[np.ndarray, " points"]
    bounds: tuple[float, float]

    def maximise(self, logs: np.ndarray, axis: int, parts: int = 3) -> np.ndarray:
        """The greatest height of the spline along this axis, with each gap cut into `parts`."""
        fine = subdivide(self.grid, parts, self.bounds)
        return maximum(fine, np.tensordot(logs, spline_weights(self.grid, fine), (axis, 0)))[1]

    def trimmed(self) -> "_Axis":
        """As if the grid lacked its outermost points."""
        lower, upper = np.clip(self.grid[[1, -2]], *self.bounds)
        return self._replace(bounds=(lower, upper)) if lower < upper else self

    def estimate(self, profile: Float[np.ndarray, "sites points"]) -> _Fitted:
        """The estimate from a spline through a profile."""
        grid, fine = self.grid, subdivide(self.grid, 6, self.bounds)
        best = estimate_from(fine, profile @ spline_weights(grid, fine))
        on_fine = abs(fine - best.location[:, None]).argmin(axis=1)
        rougher = np.sum(profile[:, ::2] * spline_weights(grid[::2], fine).T[on_fine], axis=1)
        is_beyond = np.zeros(len(profile), bool)
        for end, inner in ((0, 1), (-1, -2)):
            is_rising = profile[:, end] - profile[:, inner] >= _RISING
            is_beyond |= (best.location == grid[end]) & is_rising
        return _Fitted(best, abs(rougher - best.height), is_beyond)


def _profiles(axes: list[_Axis], logs: Float[np.ndarray, "sites *points"]) -> list[np.ndarray]:
    """For each force, the log-likelihoods at its points, maximised over the others."""
    if len(axes) < 2:
        return [logs] * len(axes)
    last = logs
    for axis in axes[:-1]:
        last = axis.maximise(last, 1)
    return [*_profiles(axes[:-1], axes[-1].maximise(logs, -1)), last]


def _estimate_forces(
    axes: list[_Axis], logs: Float[np.ndarray, "sites *points"]
) -> tuple[list[Estimate], PerSite, Flags]:
    """Each force's estimate, the height of the peak, and whether those are reliable."""
    estimates, misses, is_beyond = zip(
        *map(_Axis.estimate, axes, _profiles(axes, logs)), strict=True
    )
    is_closed = np.isfinite([one.upper - one.lower for one in estimates]).all(axis=0)
    if axes[1:] and (some := np.flatnonzero(~is_closed)).size:
        # An end that moves with the reach of another force's grid lies on a ridge that leaves it.
        within = _profiles([axis.trimmed() for axis in axes], logs[some])
        for axis, profile, (location, _, *ends) in zip(axes, within, estimates, strict=True):
            _, _, *others = axis.estimate(profile).estimate
            for side, end, other in zip((-1, 1), ends, others, strict=True):
                is_moved = side * end[some] > side * other + _MOVED * abs(other - location[some])
                end[some[is_moved]] = side * np.inf
    # Such a ridge leaves a kink in the profile, so the smoothest one gives the height.
    heights, is_smooth = np.array([one.height for one in estimates]), np.less(misses, _ROUGH)
    is_needed = np.isfinite([one.upper - one.lower for one in estimates])
    reliable = is_smooth.any(axis=0) & (is_smooth | ~is_needed).all(axis=0)
    reliable &= ~np.any(is_beyond, axis=0) & (
        (np.ptp(heights, axis=0) < _DISAGREEMENT) | ~is_closed
    )
    bounded = [
        one._replace(lower=np.maximum(one.lower, lower), upper=np.minimum(one.upper, upper))
        for one, (_, (lower, upper)) in zip(estimates, axes, strict=True)
    ]
    return bounded, np.choose(np.argmin(misses, axis=0), heights), reliable


def _estimate_start(surface: Surface, axes: list[_Axis], logs: np.ndarray) -> Estimate:
    """The estimate of the free first frequency, from its profile over the forces."""
    assert surface.hypothesis.start is not None
    for axis in reversed(axes):
        logs = axis.maximise(logs, -1, parts=1)
    found = estimate_from(surface.start_angles, logs)
    p = np.sin(np.clip([found.location, found.lower, found.upper], 0, np.pi) / 2) ** 2
    location, lower, upper = p.clip(*surface.hypothesis.bounds(surface.hypothesis.start))
    return Estimate(location, found.height, lower, upper)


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


def _summarise(surface: Surface, axes: list[_Axis], table: Table) -> tuple[Outcomes, Flags]:
    """The outcomes of sites with these log-likelihoods, and whether each is reliable."""
    hypothesis, logs, count = surface.hypothesis, table.logs[:, 0], len(table.logs)
    if hypothesis.start is not None:
        logs = maximum(surface.start_angles, np.moveaxis(table.logs, 1, -1))[1]
    if not axes:
        return {"log_likelihood": logs}, np.ones(count, bool)
    forces, height, reliable = _estimate_forces(axes, logs)
    peaks = np.unravel_index(logs.reshape(count, -1).argmax(axis=1), logs.shape[1:])
    reliable &= table.is_precise[np.arange(count), *peaks]
    estimates, notes = dict(zip(hypothesis.forces, forces, strict=True)), np.full(count, "", object)
    for (i, estimate), axis in zip(estimates.items(), axes, strict=True):
        own = _notes(hypothesis.unknowns.coordinates.names[i], estimate, axis.bounds)
        notes = np.where((notes != "") & (own != ""), notes + " ", notes) + own
    if hypothesis.start is not None:
        estimates[hypothesis.start] = _estimate_start(surface, axes, table.logs)
    columns = []
    for _, (location, _, lower, upper) in sorted(estimates.items()):
        columns += [location, (upper - lower) / (2 * NORMAL_QUANTILE), lower, upper]
    parameters = np.stack(columns, axis=1)
    return {"parameters": parameters, "log_likelihood": height, "note": notes}, reliable


def _maximise(surface: Surface, sites: SiteCounts, are_simulated: bool) -> tuple[Outcomes, Flags]:
    outcomes = empty_outcomes(len(sites), len(surface.hypothesis.unknowns.coordinates.names))
    reliable = np.zeros(len(sites), bool)
    for some, table in surface.tables(sites, are_simulated):
        grids = (grid[points] for grid, points in zip(surface.grids, table.points, strict=True))
        axes = [*map(_Axis, grids, surface.bounds)]
        is_reached = all(lower < grid[-1] and upper > grid[0] for grid, (lower, upper) in axes)
        if is_reached and not np.isnan(table.logs).any():
            found, reliable[some] = _summarise(surface, axes, table)
            set_rows(outcomes, some, found)
    return outcomes, reliable


class GridSearch(NamedTuple):
    """The grid search for sites of one design and depth: the model, and any null model."""

    full: Surface
    null: Surface | None = None

    @property
    def is_simple(self) -> bool:
        """Whether it has one force, and any null model none. Only then are simulations cheap."""
        return len(self.full.grids) == 1 and not (self.null and self.null.grids)

    def fit(self, sites: SiteCounts, *, are_simulated: bool = False) -> tuple[Outcomes, Flags]:
        """The outcomes of these sites, and whether each is reliable."""
        outcomes, reliable = _maximise(self.full, sites, are_simulated)
        outcomes["converged"][:] = outcomes["exact"][:] = True
        if self.null is not None:
            null, is_reliable = _maximise(self.null, sites, are_simulated)
            gain = outcomes["log_likelihood"] - null["log_likelihood"]
            outcomes["likelihood_ratio"], reliable = np.maximum(2 * gain, 0), reliable & is_reliable
        set_rows(outcomes, ..., Covariates.of(*sites.rows())._asdict())
        return outcomes, reliable

    def simulate_null(self, sites: SiteCounts, rng: np.random.Generator) -> SiteCounts:
        """A parametric bootstrap sample of each site, at the null model's nearest point."""
        assert self.null is not None
        null, points = self.null, np.zeros((len(sites), len(self.null.grids)), int)
        if null.grids:
            estimates = np.nan_to_num(_maximise(null, sites, True)[0]["parameters"][:, ::4])
            for k, (i, grid) in enumerate(zip(null.hypothesis.forces, null.grids, strict=True)):
                points[:, k] = abs(grid - estimates[:, i, None]).argmin(axis=1)
        points, chosen = np.unique(points, axis=0, return_inverse=True)
        models = [chains for point in points.tolist() if (chains := null.chains(tuple(point)))]
        if len(models) < len(points):
            return sites
        return sites.simulate(models, chosen.ravel(), rng)[0]


def _hypotheses(scan_spec: ScanSpecification, sites: SiteColumns) -> list[Hypothesis] | None:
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
        found.append(Hypothesis.of(unknowns))
    return None if None in found or not found[0].forces else found


def _search(
    hypotheses: list[Hypothesis], sites: SiteCounts, cache: dict[Hashable, Parts], likelihood: str
) -> GridSearch | str:
    """The search for sites of this design and depth, or why there is none."""
    design = Design(sites.samples, sites.copies, cache)
    surfaces = [Surface(str(i), one, design, sites) for i, one in enumerate(hypotheses)]
    if any(np.isnan(grid).any() for one in surfaces for grid in one.grids):
        return _NOT_APART
    if surfaces[0].nodes > (np.finfo(float).max if likelihood == "exact" else MOST_NODES):
        return _TOO_FINE
    return GridSearch(*surfaces) if all(one.applies for one in surfaces) else _NOT_APART


def grid_searches(
    scan_spec: ScanSpecification, sites: SiteColumns, known: dict[Hashable, Any]
) -> Iterator[tuple[np.ndarray, SiteCounts, GridSearch | str]]:
    """Group by depth the sites to which a grid search applies. `known` caches the searches.

    Yields:
        Each group's positions, its samples, and its search or why there is none.
    """
    design, cache = design_of(sites.lines), known.setdefault(None, {})
    if (hypotheses := _hypotheses(scan_spec, sites)) is None:
        return
    counts, bounds = site_counts(scan_spec.model, sites.lines, scan_spec.founders.groups)
    for some, group in by_depth(counts, bounds, are_counts(sites.lines)):
        if (key := (design, group.copies)) not in known:
            known[key] = _search(hypotheses, group, cache, scan_spec.likelihood)
        yield some, group, known[key]
