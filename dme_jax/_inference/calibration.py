"""The parametric bootstrap of a likelihood ratio, and the cases in which chi-square fails."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._batches.runner import Outcomes, Progress, gather
from .._errors import FitWarning, SolveError
from .._likelihoods.interface import Blocks, variance_of
from .._methods.registry import METHODS
from .._model.genetics.traits import trait_key
from .._model.unknowns.parameters import leaves_of
from .._model.unknowns.paths import MISIDENTIFIED
from .._model.unknowns.template import fill
from .optimise.coordinates import Vector
from .optimise.objective import Objective
from .optimise.search import search
from .optimise.smoothing import Roughness
from .optimise.unknowns import Place
from .results.intervals import NOTABLE_BARTLETT, bootstrap_sample, seeds_from
from .results.linkage import excess_parameters

_ROUND = 4  # Experiments between checks of the stopping rule.
_TIE = 1e-3  # Statistics this close differ only by where their searches stopped.


class Hypothesis(NamedTuple):
    """A model at its estimates `x`, if it has any. `ordinary` says that all have an interval."""

    objective: Objective
    x: Vector
    log_likelihood: float
    parameters: float
    ordinary: bool
    blocks: Blocks | None = None

    @property
    def nominal_parameters(self) -> int:
        """The parameters, with each knot of a curve as one."""
        likelihood = self.objective.likelihood
        return self.x.size + likelihood.hidden_parameters + likelihood.profiled_parameters

    @property
    def unlinked_parameters(self) -> float:
        """`parameters`, without what blocks add to it."""
        return self.parameters - (excess_parameters(self.blocks) if self.blocks else 0)

    @property
    def values(self) -> Vector:
        return self.objective.coordinates.values(self.x)


def _null_value(null: Hypothesis, place: Place) -> np.ndarray | None:
    """The null model's value of one of the alternative's leaves, or None if it lacks that leaf."""
    unknowns, path = null.objective.unknowns, place.leaf.path
    if path == MISIDENTIFIED:
        return np.asarray(fill(unknowns.misidentified, null.values).get(place.line, 0.0))
    if place.line is None:
        section, quantity, trait, *_ = path
        given = fill(unknowns.variances[section.value], null.values)
        if trait:
            variance = variance_of(given, trait_key(quantity, trait), null.objective.spec.traits)
        else:
            variance = given.get(quantity, 0.0)
        if isinstance(variance, dict):  # One for each trait, where the alternative has a matrix.
            traits = null.objective.spec.traits
            each = [variance.get(name, 0.0) for name in traits]
            return None if any(map(callable, each)) else np.diag(each)
        return np.asarray(getattr(variance, "values", variance))
    if place.line not in unknowns.whole:
        return None
    model = fill(unknowns.whole[place.line], null.values)
    numbers = {x.path: x.value for x in leaves_of(model) if eqx.is_array_like(x.value)}
    if path not in numbers and path.field == "back_mutation":  # By default it equals `mutation`.
        path = path._replace(field="mutation")
    value = numbers.get(path)
    return None if value is None else np.asarray(value)


def _is_at_bound(null: Hypothesis, alternative: Objective, place: Place) -> bool:
    """Whether the null model may hold a parameter in this place at a bound of the alternative."""
    index, coordinates = place.parameters.index, alternative.coordinates
    bounds = (
        np.stack([coordinates.lower[index], coordinates.upper[index]]) * place.parameters.factor
    )
    bounds = np.where(index >= 0, bounds, np.inf)
    held = _null_value(null, place)
    if held is None:
        return bool(np.isfinite(bounds).any())
    if held.shape != index.shape:
        bounds, held = bounds[..., None], held.reshape(-1)
    return bool(np.isclose(bounds, held, rtol=1e-9, atol=0).any())


def why_not_chi_square(null: Hypothesis, alternative: Hypothesis) -> str:
    """The reason that chi-square will not do, or "" if it will."""
    simple, general = null.objective, alternative.objective
    reasons = {
        "a curve has no fixed number of parameters": bool(
            simple.unknowns.curves or general.unknowns.curves
        ),
        "the null model lacks a free switch time": (
            general.coordinates.is_time.sum() > simple.coordinates.is_time.sum()
        ),
        "the null model is at a bound of the alternative": any(
            _is_at_bound(null, general, place) for place in general.unknowns.places
        ),
        "an estimate has no ordinary interval": not (null.ordinary and alternative.ordinary),
        "a variance is taken from the residuals": general.likelihood.hidden_parameters > 0,
        "few series must tell migration from selection": general.bartlett_factor > NOTABLE_BARTLETT,
        "spectra in blocks are fitted with other data": bool(
            alternative.blocks and general.spec.observations
        ),
        "drift is strong, or an allele rare": not simple.likelihood.is_regular(null.values),
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def _unfitted_objective(hypothesis: Hypothesis) -> Objective:
    """The objective as it was before its fit, by the exact diffusion where that applies."""
    objective = hypothesis.objective
    approximate = objective.likelihood.has_exact_form and not objective.method.exact
    fresh = objective.with_method(METHODS["diffusion"] if approximate else objective.method)
    fresh.roughness = Roughness(fresh.unknowns, fresh.coordinates)
    fresh.roughness.fixed_units = objective.roughness.fixed_units
    fresh.at(hypothesis.x)
    return fresh


def _least_loss(objective: Objective) -> float:
    x = objective.coordinates.initial
    if x.size:
        objective, (x, *_), _ = search(objective, [x], multistart=True)
    return float(objective.unpenalised_score(x, patience=0).loss)


class _Experiments(NamedTuple):
    """The job of computing the statistic in data sets simulated from `source` at `x`."""

    source: Objective
    x: Vector
    null: Objective
    alternative: Objective

    def statistic(self, seed: np.random.SeedSequence | None) -> float:
        """With no seed, that of the observations themselves."""
        objectives = self.null.copy(), self.alternative.copy()
        if seed is not None:
            dataset = bootstrap_sample(self.source, self.x, seed)
            objectives = (objective.with_dataset(dataset) for objective in objectives)
        simple, general = map(_least_loss, objectives)
        return max(2 * (simple - general), 0.0) if np.isfinite(simple + general) else np.nan

    def compute(self, seeds: Sequence[np.random.SeedSequence]) -> Outcomes:
        return {"statistic": np.array([self.statistic(seed) for seed in seeds])}

    def failure(self, cause: str) -> Outcomes:
        return {"statistic": np.array([np.nan])}


def simulated_p_value(
    null: Hypothesis,
    alternative: Hypothesis,
    samples: int,
    seed: int | None,
    progress: Progress | None,
) -> tuple[float, int]:
    """The p-value, and the number of experiments behind it.

    The observations are refitted just as the simulated ones are, so that the two are alike under
    the null model. By the rule of Besag and Clifford (1991), the simulations stop once enough of
    them have reached the observed statistic.
    """
    job = _Experiments(
        null.objective, null.x, _unfitted_objective(null), _unfitted_objective(alternative)
    )
    observed = job.statistic(None) / alternative.objective.inflation
    enough = max(5, -(-(samples + 1) // 10))
    if np.isnan(observed):
        raise SolveError(
            "The models could not be refitted from their first guesses. Give closer ones."
        )
    seeds, statistics = seeds_from(seed, samples), np.zeros(0)
    for first in range(0, samples, _ROUND):
        more = gather(job, seeds[first : first + _ROUND], 1)["statistic"]
        statistics = np.concatenate([statistics, more])
        finished = np.sum(statistics >= observed - _TIE) >= enough
        if progress is not None:
            progress(samples if finished else statistics.size, samples)
        if finished:
            break
    if failed := int(np.isnan(statistics).sum()):
        message = f"{failed} of {statistics.size} simulated experiments could not be refitted."
        warnings.warn(f"{message} They count against rejecting.", FitWarning, stacklevel=3)
    reached = np.flatnonzero(~(statistics < observed - _TIE))
    if reached.size >= enough:
        count = int(reached[enough - 1]) + 1
        return enough / count, count
    return (reached.size + 1) / (samples + 1), samples
