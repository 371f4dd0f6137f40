"""`fit_history`: the population's size and its gene flow, from many sites that are neutral."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from ..._errors import FitWarning, SolveError, wrong
from ..._likelihoods.counts.many_sites import SiteCounts, are_counts, site_counts
from ..._likelihoods.interface import Noise
from ..._likelihoods.registry import require_one_source, why_no_count_model
from ..._model.data.founders import Founders, find_founders
from ..._model.data.genome import by_chromosome
from ..._model.data.many_sites import Populations
from ..._model.data.observations import Observations
from ..._model.model import Model, with_fields
from ..._model.numbers import as_whole, replace_fields
from ..._model.starts import Uniform
from ..._model.unknowns.free import holds_marker
from ..._model.unknowns.template import fill
from ..._progress import show_progress
from ..optimise.coordinates import Coordinates, Vector
from ..optimise.scoring import descend
from ..optimise.smoothing import inverse
from ..optimise.units import Extent
from ..optimise.unknowns import Unknowns
from ..results import uncertainty
from ..specification import ONLY_LINE, specify
from .history_result import HISTORY, History, with_history
from .neutral_likelihood import Curvature, NeutralLikelihood
from .series import SiteColumns, as_lines, by_design, fetch_block

_BLOCKS, _LEAST_IN_BLOCK = 20, 2
_LEAST_IN_CHROMOSOME = 200
_ROUNDS, _EVALUATIONS = 6, 60
_PILOT = 400  # Sites that bring the search near.
_SAME_GRID = 0.2  # A grid serves within this many units of the coordinates that it was planned for.
_DEEP = 0.99  # Sites beyond this quantile of the depth must not set the grid for all.


def _neutral_model(model: Any) -> Model:
    """The model with only its history free. A start that is not known becomes `Uniform`."""
    if not isinstance(model, Model):
        raise wrong("model", model, "one Model, which serves every site and replicate")
    if not holds_marker([getattr(model.forces, name) for name in HISTORY]):
        raise ValueError(
            "The history has nothing to estimate. Give the population_size or the migration a "
            "first guess, as in Free(1000), or `population_size = { free = 1000 }` in a model file."
        )
    if holds_marker(model.start):
        model = with_fields(model, start=Uniform())
    rest = replace_fields(model.forces, **dict.fromkeys(HISTORY))
    if holds_marker(with_fields(model, forces=rest)):
        raise ValueError(
            "The history takes the sites as neutral, so only the population_size and the migration "
            "may be free. Give the null model, with selection=0, or add --null selection=0."
        )
    if np.sum(model.loci.counts) != 1:
        raise ValueError("The model stands for each site in turn, so leave out its `loci`.")
    return model


def _spread(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spread positions among `count`."""
    return np.arange(min(count, most)) * count // min(count, most)


def _has_columns(series: Any) -> bool:
    parts = series.values() if isinstance(series, dict) else [series]
    return bool(parts) and all(isinstance(x, Observations) and x.loci for x in parts)


def _columns(series: Any, keys: Sequence, rows: np.ndarray) -> SiteColumns:
    """The sites at these positions, or those of them that have the commonest design."""
    if _has_columns(series):
        return SiteColumns(as_lines(series))[rows]
    block = fetch_block(series, keys, rows.tolist())
    designs = [sites for _, sites in by_design(block)]
    if not designs:
        reason = block[0] if isinstance(block[0], str) else "They are not `frequency` alone."
        raise ValueError(f"None of the series holds the counts of a site. {reason}")
    return max(designs, key=len)


def _keys(series: Any) -> Sequence:
    if _has_columns(series):
        return range(len(SiteColumns(as_lines(series))))
    if not isinstance(series, Mapping | list | tuple) or not len(series):
        raise ValueError(
            "series must hold many sites: a reader's with per_site=True, a dictionary or a list of "
            "Observations, or Observations with a column for each site."
        )
    return list(series) if isinstance(series, Mapping) else range(len(series))


def _usable_counts(model: Model, columns: SiteColumns, founders: Founders) -> SiteCounts:
    sites, bounds = site_counts(model, columns.lines, founders.groups)
    usable = are_counts(columns.lines)
    if usable.any():
        usable &= bounds <= 2 * np.quantile(bounds[usable], _DEEP, method="lower")
    if (count := np.count_nonzero(usable)) < _BLOCKS * _LEAST_IN_BLOCK:
        raise ValueError(
            f"Only {count} of the {usable.size} sites have whole counts at the same times, and a "
            f"history needs at least {_BLOCKS * _LEAST_IN_BLOCK}. Give more sites, each with a "
            "frequency that is a count over its sample size."
        )
    return dataclasses.replace(sites[np.flatnonzero(usable)], copies=float(bounds[usable].max()))


def _first_guess(sites: SiteCounts, template: Model, coordinates: Coordinates) -> Vector:
    """The model's own, with the spectrum that fits the first samples, which is quick to find."""
    some, x = sites[_spread(len(sites), _PILOT)], coordinates.initial
    likelihood = NeutralLikelihood(some, template, coordinates, x)
    x, box = np.r_[x, np.zeros(likelihood.terms)], likelihood.box()
    box = box.with_fixed(np.arange(x.size) < likelihood.count, x)
    return descend(functools.partial(likelihood.score, later=False), x, box, _EVALUATIONS).x


def _maximise(
    sites: SiteCounts, template: Model, coordinates: Coordinates, x: Vector
) -> tuple[NeutralLikelihood, Vector]:
    """Search from `x`, with new grids whenever it has moved far."""
    count = len(coordinates.names)
    for _ in range(_ROUNDS):
        likelihood = NeutralLikelihood(sites, template, coordinates, x)
        start = x
        x, best, _ = descend(likelihood.score, start, likelihood.box(), _EVALUATIONS)
        if not np.isfinite(best.loss):
            raise SolveError("The likelihood of the sites is not finite at the first guess.")
        if np.all(abs(x - start)[:count] <= _SAME_GRID * coordinates.units):
            break
    return likelihood, x  # pyright: ignore[reportPossiblyUnboundVariable]


def _sandwich(
    coordinates: Coordinates, x: Vector, curvature: Curvature, max_step: Vector
) -> uncertainty.Uncertainty:
    """The covariance of the model's coordinates, from the scatter of the blocks' gradients."""
    count, (information, gradients) = len(coordinates.names), curvature
    low, high = uncertainty.at_bounds(coordinates, x[:count])
    inside = np.r_[~(low | high), np.ones(x.size - count, bool)]
    inverted: Float[np.ndarray, "coordinates coordinates"] = np.zeros_like(information)
    own = np.ix_(inside, inside)
    inverted[own] = inverse(information[own], max_step[inside])[0]
    blocks = np.array_split(gradients - gradients.mean(axis=0), _BLOCKS)
    influences = np.array([block.sum(axis=0) for block in blocks]) @ inverted[:, :count]
    # With no information the gradients vanish too, and their scatter would promise no error at all.
    is_flat = np.diag(inverted)[:count] > max_step[:count] ** 2
    covariance = influences.T @ influences * _BLOCKS / (_BLOCKS - 1)
    newton_step = gradients.sum(axis=0) @ inverted[:, :count]
    cases = {
        "is at its lower bound": low,
        "is at its upper bound": high,
        uncertainty.UNBOUNDED[0]: is_flat,
        "did not converge: try other first guesses": newton_step**2 > np.diag(covariance) / 4,
    }
    troubles = np.select(list(cases.values()), list(cases), "").tolist()
    return uncertainty.Uncertainty(covariance, np.ones((2, count)), troubles)


def _estimate(
    model: Model, columns: SiteColumns, founders: Founders, asked: int, start: Vector | None
) -> tuple[History, Vector]:
    """The history of these sites, with doubts as its notes, and the point where the search ended.

    `asked` is the number of sites that were looked at, and `start` the end of any earlier search.
    """
    import pandas as pd

    neutral = _neutral_model(model)
    spec = specify(neutral, columns.lines.get(ONLY_LINE, columns.lines))
    unknowns = Unknowns(spec, Extent(Extent.of(spec).horizon, (("", 1.0),)))
    if unknowns.curves:
        raise ValueError("A history cannot take a FreeCurve. Use Steps or a Ramp with Free values.")
    require_one_source(unknowns.whole, columns.lines)
    if reason := why_no_count_model(unknowns.whole, Noise({}, {}), columns.lines, whole=False):
        is_mean = any(one.replicates != 1 for one in columns.lines.values())
        way = 'Read them with combine="together" (--combine together)' if is_mean else "Change that"
        raise ValueError(f"A history needs the exact likelihood of counts, but {reason}. {way}.")
    sites = _usable_counts(neutral, columns, founders)
    template, coordinates = next(iter(unknowns.whole.values())), unknowns.coordinates
    x = _first_guess(sites, template, coordinates) if start is None else start
    if start is None and len(sites) > 2 * _PILOT:
        x = _maximise(sites[_spread(len(sites), _PILOT)], template, coordinates, x)[1]
    likelihood, x = _maximise(sites, template, coordinates, x)
    wald = _sandwich(coordinates, x, likelihood.curvature(x), likelihood.box().max_step(x))
    own = x[: likelihood.count]
    table = uncertainty.table(coordinates, own, wald, special.stdtrit(_BLOCKS - 1, 0.975))
    troubles = zip(coordinates.names, wald.troubles, strict=True)
    doubts = [f"{name} {text}." for name, text in troubles if text]
    if not likelihood.resolves_drift:
        doubts.append("Drift is too weak for the grid of frequencies, so N may be larger still.")
    if len(sites) < 0.95 * asked:
        doubts.append(
            f"{asked - len(sites):,} of {asked:,} sites were left out, since their counts are not "
            "whole, or their times or replicates are not those of the rest."
        )
    parameters = pd.DataFrame(table, pd.Index(coordinates.names, name="parameter"))
    fitted = with_history(model, fill(template, coordinates.values(own)))
    return History(parameters, fitted, len(sites), tuple(doubts)), x


def fit_history(
    model: Model,
    series: Mapping[Any, Populations] | Sequence[Populations] | Populations,
    *,
    per_chromosome: bool = False,
    most_sites: int = 5000,
    shared_founders: bool | None = None,
) -> History:
    """Estimate the population's size and its gene flow from many sites, which are taken as neutral.

    It maximises a composite likelihood: the sites' exact ones, weighted by their heterozygosity at
    the start. The intervals are sandwich estimates from 20 blocks of neighbouring sites, so they
    allow for linkage within those.

    Args:
        model: A null model, with `Free` values in its `population_size` or its `migration`. If its
            start is `Uniform` or free, the spread of the sites' first frequencies is fitted too.
        series: The sites, as for `fit_each`, or with a column for each. Unless they have names such
            as "2L:1043", they should be in the genome's order.
        per_chromosome: Give each chromosome of at least 200 sites its own history too.
        most_sites: Of more than this, in the genome or a chromosome, evenly spread ones are used.
        shared_founders: As in `fit_each`.
    """
    _neutral_model(model)
    most, keys = as_whole("most_sites", most_sites, least=1), _keys(series)
    if not isinstance(per_chromosome, bool | np.bool_):
        raise wrong("per_chromosome", per_chromosome, "True or False")
    places = by_chromosome(keys)
    large = {k: x for k, x in places.items() if k is not None and x.size >= _LEAST_IN_CHROMOSOME}
    if per_chromosome and not large:
        raise ValueError(
            f"per_chromosome needs a chromosome of at least {_LEAST_IN_CHROMOSOME} sites, with "
            'names such as "2L:1043". Leave it out, or read the sites by chromosome and position.'
        )
    parts = {"": np.concatenate([*places.values()])} | (large if per_chromosome else {})
    found, founders, start = {}, None, None
    with show_progress("Estimating the history") as report:
        for name, rows in parts.items():
            rows = rows[_spread(rows.size, most)]
            columns = _columns(series, keys, rows)
            founders = founders or find_founders([columns.lines], shared_founders)
            found[name], end = _estimate(model, columns, founders, rows.size, start)
            start = end if start is None else start
            report(len(found), len(parts))
    assert founders is not None
    doubts = [f"{name}: " * bool(name) + text for name, one in found.items() for text in one.notes]
    doubts += filter(None, [founders.doubt])
    if doubts:
        warnings.warn(" ".join(doubts), FitWarning, stacklevel=2)
    notes, genome = [*filter(None, [founders.note]), *doubts], found.pop("")
    if per_chromosome and (rest := len(keys) - sum(x.size for x in large.values())):
        notes.append(f"{rest:,} sites on smaller chromosomes take the genome's history.")
    return dataclasses.replace(genome, notes=tuple(notes), chromosomes=found)
