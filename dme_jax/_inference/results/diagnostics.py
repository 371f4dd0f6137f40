"""Diagnostics of a fit: warnings and notes about its model, and about its residuals."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._methods.registry import method_for
from ..._methods.trait.infinitesimal import trajectory
from ..._model.genetics.loci import is_default
from ..._model.genetics.reduction import reduction_warnings
from ..._model.genetics.variances import Variances
from ..._model.lines import ancestry
from ..._model.model import Model, explicit
from ..._model.numbers import is_zero
from ..._model.quantities import quantity_of
from ..._model.selection import Differential
from ..._model.unknowns.free import holds_marker
from ..._model.unknowns.template import fill
from ..._prediction.class_error import distribution_error
from ..._prediction.limits import closure_limits, has_limits
from ..._prediction.solve import solve
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Matrix
from ..optimise.smoothing import WEIGHTS, Roughness, inverse
from ..specification import Specification

_SIGNIFICANCE = 1e-3
_MOST_INFLATION = 100  # Curves that the data tell apart have under 10, and others over 150.


def _founders(spec: Specification, line: str) -> Model:
    return spec.models[ancestry(spec.models, line)[0]]


def by_complaint(names: Sequence[str], complaints: Sequence[str]) -> list[str]:
    """A sentence for each complaint, such as "is at a bound", of the names that have it."""
    groups: dict[str, list[str]] = {}
    for name, complaint in zip(names, complaints, strict=True):
        if complaint:
            groups.setdefault(complaint, []).append(name)
    return [f"{'Each of ' * (len(own) > 1)}{', '.join(own)} {x}." for x, own in groups.items()]


def default_locus(spec: Specification) -> list[str]:
    """A warning if a trait was observed, and nothing was said of its loci."""
    if not any(
        is_default((founders := _founders(spec, line)).loci)
        and not isinstance(founders.start, Variances)
        and any(quantity_of(key).of_trait for key in one.quantities)
        for line, one in spec.observations.items()
    ):
        return []
    return [
        "The model has no `loci`, so the trait is taken to be one locus of effect 1. That sets its "
        "genetic variance and its drift, and with them every estimate. Start from Variances(...), "
        "or give Loci(effects, counts) in the trait's own units, or Loci() if one locus is meant."
    ]


def dispersion_warnings(chi_square: float, freedom: float) -> list[str]:
    """A warning if the residuals are far larger, or far smaller, than the model expects."""
    found = f"(chi-square {chi_square:.4g} on {round(freedom, 1):g} degrees of freedom)"
    if special.chdtrc(freedom, chi_square) < _SIGNIFICANCE:
        return [
            f"The data scatter more than the model allows {found}, so the estimates may be biased "
            "and the intervals are too narrow. Give standard_errors, fit an extra_variance, count "
            "linked loci as fewer, or change the model."
        ]
    if special.chdtr(freedom, chi_square) < _SIGNIFICANCE:
        return [
            f"The data scatter far less than the model expects {found}, so its drift or its errors "
            "are too large, and the estimates and intervals may be wrong. Check the loci's effects "
            "and counts, population_size, replicates, and that standard_errors are those of means."
        ]
    return []


def _confounded_curves(roughness: Roughness, information: Matrix) -> list[str]:
    """The curves whose trend the other curves can mimic, by its variance inflation factor."""
    names, curves = [], roughness.curves
    for curve in curves if len(curves) > 1 else ():
        others = np.concatenate([one.positions for one in curves if one is not curve])
        trend = np.zeros(len(information))
        trend[curve.positions] = curve.knots - curve.knots.mean()
        alone, shared = trend @ information @ trend, information[others] @ trend
        covariance = inverse(information[np.ix_(others, others)], np.ones(others.size))[0]
        if alone > _MOST_INFLATION * (alone - shared @ covariance @ shared):
            names.append(curve.name)
    return names


def curve_diagnostics(roughness: Roughness, information: Matrix) -> tuple[list[str], list[str]]:
    """Notes and warnings about the curves, given the likelihood's information with no penalty.

    They are of weights at either end of their range, and of curves that mimic one another.
    """
    chosen = {roughness.curves[i].name: roughness.weights[i] for i in roughness.automatic}
    confounded = _confounded_curves(roughness, information)
    notes = [
        f"The smoothness of {name} is at the upper end of its range, so the curve is flat: the "
        "data show no change in it."
        for name, weight in chosen.items()
        if weight >= WEIGHTS[-1] and name not in confounded
    ]
    messages = [
        f"The smoothness of {name} is at the lower end of its range, so the curve is rougher than "
        "its penalty expects, and its band may mislead. Check the units of the loci's effects, or "
        "fit Steps or a Spline with Free values."
        for name, weight in chosen.items()
        if weight <= WEIGHTS[0]
    ]
    if confounded:
        messages.append(
            f"The data cannot tell a change in {' or '.join(confounded)} from changes in the other "
            "curves. The smoothing decides which curve changes, so the shapes and the bands may "
            "mislead. Give one curve a known value or a constant Free, or observe more quantities."
        )
    return notes, messages


def without_bulmer(spec: Specification) -> list[str]:
    """A note if differentials were given with no change in the variance."""
    for line, model in spec.models.items():
        given, start = model.forces.selection, _founders(spec, line).start
        if not (isinstance(start, Variances) and start.constant) and any(
            isinstance(one, Differential) and is_zero(one.variance_change) and not is_zero(one.mean)
            for one in (given.values() if isinstance(given, dict) else [given])
        ):
            return [
                "A Differential has no `variance_change`, so there is no Bulmer effect. After "
                "truncation, that makes V_A at the start seem lower than it was."
            ]
    return []


def unsigned_selection(spec: Specification) -> list[str]:
    """A note if directional selection is fitted to heterozygosity alone."""
    is_blind = all({*one.quantities} == {"heterozygosity"} for one in spec.observations.values())
    is_blind &= not spec.spectra
    if not is_blind or not any(holds_marker(m.forces.selection) for m in spec.models.values()):
        return []
    return [
        "The data give only 2pq, which is the same for p and 1 - p, so they do not show the sign "
        "of selection: that follows from the start alone. To learn it, fit frequencies, which a "
        "file of sites gives with `per_site`, `joint` or means='frequency'."
    ]


def closure_warnings(objective: Objective, x: Vector) -> list[str]:
    """Warnings where the fitted model is past the limits of its closure."""
    messages = reduction_warnings(objective.unknowns.reduction_error)
    values = objective.coordinates.values(x)
    for line, observed in objective.spec.observations.items():
        template, times = objective.unknowns.models[line], observed.times
        is_of_trait = any(quantity_of(key).of_trait for key in observed.quantities)
        if template.loci.distribution:
            error = distribution_error(fill(template, values), times)
            messages += reduction_warnings(error, template.loci)
        if not (template.forces.feeds_back or (has_limits(template) and is_of_trait)):
            continue
        model = explicit(fill(template, values))
        start, migration = model.start, model.forces.migration
        is_opposed = model.forces.on_individuals and model.forces.is_stabilizing
        needs_path = is_opposed or migration or model.scale
        if isinstance(start, Variances) and not (start.mutates or needs_path):  # V_A only falls.
            path = trajectory(
                0 * model.initial_means()[None],
                model.square(start.components[0])[None],
                np.zeros((), int),
            )
        elif (path := objective.likelihood.trajectory(values, line, times)) is None:
            path = solve(method_for(objective.method, model), model, times).trajectory
        messages += closure_limits(model, times, path)
    return list(dict.fromkeys(messages))
