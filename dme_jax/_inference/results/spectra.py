"""Warnings and notes that only a fit to spectra has."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy import special

from ..._model.starts import InfiniteSites
from ..._model.unknowns.padded import as_parameter_index
from ..._model.unknowns.template import fill, has_parameters
from ..optimise.coordinates import Mask, Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Matrix
from .uncertainty import COLLINEAR, NORMAL_QUANTILE, UNBOUNDED

_SIGNIFICANCE = 1e-3
_LINKED_EXCESS = 2.0  # Linkage correlates the residuals, so chi-square must be this far off too.
_ROUGH = 0.5  # A standard error in a logarithm.
_MOST_SLOW_PROFILES = 2
MOST_NODES = 48  # For a profile that was not asked for. With finer grids a fit could take minutes.
_CANCELLED = 1e-6  # A product is determined if its variance is below this share of its factors'.


def misfit_warnings(chi_square: float, freedom: float, *, has_blocks: bool) -> list[str]:
    """A warning if the residuals are too large. Small ones are usual, after a projection."""
    if special.chdtrc(freedom, chi_square) >= _SIGNIFICANCE:
        return []
    if has_blocks and chi_square < _LINKED_EXCESS * freedom:
        return []
    cause = "Linkage does not explain that." if has_blocks else "Linkage may be a cause."
    return [
        f"The spectra scatter more than the model allows (chi-square {chi_square:.4g} on "
        f"{round(freedom, 1):g} degrees of freedom), so the estimates may be biased. {cause} See "
        "the residuals, and try another history or distribution, `misidentified` or `distortion`."
    ]


def on_ridges(objective: Objective, x: Vector, covariance: Matrix) -> Mask:
    """The sizes, ages and effects that are known so roughly that the likelihood's ridge bends."""
    coordinates, ages = objective.coordinates, objective.unknowns.extent.horizon - x
    scales = np.select([coordinates.is_log, coordinates.is_time], [1.0, abs(ages)], np.inf)
    return (
        (np.diag(covariance) > (_ROUGH * scales) ** 2)
        & (not objective.spec.observations)
        & (not objective.roughness.curves)
    )


def is_quick_to_profile(objective: Objective, wanted: Mask, troubles: list[str]) -> bool:
    """A profile takes about a hundred solves, which a distribution's many classes make slow.

    It takes many more, on finer grids, if it can run off along a parameter that is not determined.
    """
    has_classes = any(one.loci.distribution for one in objective.spec.models.values())
    is_determined = {*troubles}.isdisjoint((*UNBOUNDED, COLLINEAR))
    is_small = is_determined and wanted.sum() <= _MOST_SLOW_PROFILES
    return objective.likelihood.is_cheap or not has_classes or bool(is_small)


def _theta_notes(objective: Objective, x: Vector, errors: Vector, covariance: Matrix) -> list[str]:
    """A note for each θ whose factors the data do not tell apart."""
    coordinates, found, factor = objective.coordinates, {}, 4
    for line in objective.spec.spectra:
        model = objective.unknowns.models[line]
        if not isinstance(model.start, InfiniteSites):
            continue
        factors = model.start.forces.population_size, model.start.forces.mutation, model.loci.counts
        indices = [int(i) for one in factors for i in as_parameter_index(one).index.flat if i >= 0]
        gradient = np.bincount(np.array(indices, int), minlength=x.size)  # Of log θ.
        variance = gradient @ covariance @ gradient
        if np.isinf(errors[indices]).sum() < 2 or not coordinates.is_log[indices].all():
            continue
        if not 0 < variance < _CANCELLED * gradient @ np.diag(covariance):
            continue
        size, rate, counts = fill(factors, coordinates.values(x))
        theta = (factor := 2 * model.ploidy) * size * rate * counts.sum()
        ends = theta * np.exp(np.array([-1, 1]) * NORMAL_QUANTILE * variance**0.5)
        names = " and ".join(coordinates.names[i] for i in indices)
        found.setdefault(names, []).append(
            f"{theta:.5g} ({ends[0]:.5g} to {ends[1]:.5g})" + f" in {line!r}" * bool(line)
        )
    return [
        f"Of {names}, the spectra determine only the product θ = {factor}N₀μ × sites, "
        f"which is {', and '.join(each)}. Sizes, times and effects are known only relative to N₀. "
        "Give the mutation rate and the count of sites as numbers."
        for names, each in found.items()
    ]


def _site_notes(objective: Objective) -> list[str]:
    """A note for each spectrum that records another number of sites than its model has."""
    found = []
    for line, own in objective.spec.spectra.items():
        counts = objective.unknowns.models[line].loci.counts
        for sites in dict.fromkeys(one.sites for one in own if one.sites):
            if not has_parameters(counts) and abs(counts.sum() / sites - 1) > 0.01:
                found.append(
                    f"The spectrum{f' {line!r}' * bool(line)} is of {sites:.4g} sites, but its "
                    f"model has {counts.sum():.4g} loci, which is the number that the fit used."
                )
    return found


def notes(
    objective: Objective,
    x: Vector,
    table: Mapping[str, Vector],
    covariance: Matrix,
    profiled: Collection[int],
) -> list[str]:
    """What a fit to spectra assumed, and why some of its parameters have no interval."""
    coordinates, errors = objective.coordinates, table["standard_error"]
    found = _site_notes(objective) + _theta_notes(objective, x, errors, covariance)
    rough = np.flatnonzero(on_ridges(objective, x, covariance) & np.isfinite(errors))
    if names := [coordinates.names[i] for i in rough if i not in profiled]:
        found.append(
            f"The data determine {', '.join(names)} only roughly, so Wald intervals may be too "
            "short on one side. See Fit.profile()."
        )
    if objective.spec.spectra and (coordinates.is_time & (x <= 0)).any():
        found.append(
            "A change has moved back to generation 0, so it may be older than the model allows. "
            "Give the spectra a later `time`."
        )
    scales = objective.unknowns.positions_where(lambda path: path.field in ("mutation", "counts"))
    if objective.spec.distortion and np.isinf(errors[scales]).any():
        found.append(
            "Distortion takes up any factor that all the spectra share, so only the ratios of "
            "their mutation rates and counts of sites matter. Give one line's as numbers."
        )
    return found
