"""`fit`: estimate a model's `Free` values from observations."""

import dataclasses
import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import ApproximationWarning, FitWarning, SolveError
from .._methods.interface import Method
from .._methods.registry import as_method, describe_method
from .._model.model import Model
from .._progress import show_progress
from .approximation import checked_search
from .inversion import inverted_guess
from .optimise.objective import Objective
from .optimise.optax_descent import as_optimizer
from .results.assessment import assess
from .results.diagnostics import closure_warnings, unsigned_selection, without_bulmer
from .results.procedure import OWN_OPTIMIZER, Check, loaded_versions
from .results.result import Fit
from .specification import Data, Specification, specify

_WORTH_NOTING = 0.1  # In the log-likelihood.


def fit(
    model: Model | Mapping[str, Model],
    observations: Data | Mapping[str, Data],
    *,
    method: str | Method = "general",
    refine: bool = True,
    extra_variance: Mapping[str, Any] | None = None,
    shared_variance: Mapping[str, Any] | None = None,
    hold_covariance: bool = False,
    optimizer: Any = None,
    likelihood: str = "auto",
    shared_founders: bool | None = None,
    misidentified: Any = 0,
    distortion: bool = False,
) -> Fit:
    """Estimate every `Free` value by maximum likelihood, allowing for drift's correlation in time.

    Args:
        model: A model with `Free` values, or one for each line. Lines share a parameter by using
            the same `Free`. A line from which others branch needs no observations of its own.
        observations: One series, a `Spectrum` or a list of spectra at several times, or one of
            those for each line. Spectra have the Poisson likelihood, and need no `method`.
        method: As in `predict`.
        refine: If the approximation moves an estimate by more than a fifth of its standard error,
            or fails, go on with the exact diffusion. Otherwise only warn.
        extra_variance: For any quantity's name, a further variance of each observation, such as
            that between years. It may be `Free`, or `Steps`.
        shared_variance: Likewise, but of an effect that is the same in all lines at one time, such
            as that of a greenhouse. With `math.inf` nothing is assumed of it, and only differences
            between lines count.
        hold_covariance: Hold the drift covariance fixed, and update it between rounds. Estimates
            then come from the means alone, and not from the size of the fluctuations. That is
            safer if the data hold noise that the model lacks.
        optimizer: Any optax optimiser, such as `optax.lbfgs()`, or "lbfgs" or "adam". The default
            is Fisher scoring, which needs far fewer steps, and which profiles and refits use.
        likelihood: "exact" for allele counts, or "gaussian". "auto" is exact wherever that applies:
            to whole counts at one locus, or at each of several, in single populations, with no
            other noise and no stabilising selection. It needs no `method`.
        shared_founders: Whether equal counts at generation 0 are one sample of the founders, which
            several replicates list. They then start from one frequency, and it counts once. By
            default that is assumed where separate samples would hardly agree so well.
        misidentified: For spectra, the share of sites whose ancestral allele is wrong: a number or
            a `Free` for all lines, or a mapping with one for each.
        distortion: For spectra, multiply each entry by a free factor that all the lines share at
            one time. It stands in for a history, and takes up any error in the overall rate.

    Raises:
        ValueError: Nothing is free, or the model and the observations do not go together.
        SolveError: The model cannot be solved at the first guess.
    """
    options = extra_variance, hold_covariance, shared_variance, likelihood
    spec = specify(model, observations, *options, misidentified, distortion)
    spec = spec.with_founders(shared_founders)
    with show_progress("Fitting"):
        result, cautions, check = _fit(spec, as_method(method), optimizer, refine)
    for message in result.warnings:
        warnings.warn(
            message, ApproximationWarning if message in cautions else FitWarning, stacklevel=2
        )
    asked = {
        "method": json.loads(describe_method(as_method(method))),
        "refine": bool(refine),
        "optimizer": optimizer if isinstance(optimizer, str | None) else OWN_OPTIMIZER,
        "shared_founders": None if shared_founders is None else bool(shared_founders),
    }
    procedure = result._procedure._replace(versions=loaded_versions(), options=asked, check=check)
    return dataclasses.replace(result, _procedure=procedure)


def _fit(
    spec: Specification, method: Method, optimizer: Any, refine: bool
) -> tuple[Fit, list[str], Check]:
    """The fit, those of its warnings that concern the approximation, and how its check ended."""
    objective = Objective(spec, method)
    objective.unknowns.require_any()
    objective.optimizer = as_optimizer(optimizer)
    guesses = (objective.coordinates.initial, inverted_guess(objective))
    starts = [x for x in guesses if x is not None]
    can_refine = refine and not objective.method.exact
    can_refine &= objective.likelihood.has_exact_form
    (objective, descent, gain), reason = checked_search(objective, starts, can_refine=can_refine)

    notes, cautions = [*objective.likelihood.notes, *without_bulmer(spec)], []
    notes += [*unsigned_selection(spec), *filter(None, [spec.founders.note])]
    check: Check = "failed" if reason else "" if objective.method.exact else "passed"
    if reason and can_refine:
        check = "replaced"
        notes.append(f"{reason} The fit went on with the exact diffusion.")
    elif reason:
        is_possible = objective.likelihood.has_exact_form
        advice = "Use refine=True." if is_possible else "The exact diffusion cannot fit U or V."
        cautions.append(f"{reason} {advice}")
    if not np.isfinite(descent.best.loss):
        raise SolveError(f"The model cannot be solved at the first guess. {objective.failure}")

    if gain > _WORTH_NOTING:
        notes.append(
            "The first guesses led to a poorer fit than values that the data suggest, so the "
            "search went on from those."
        )
    objective.optimizer = None
    cautions += closure_warnings(objective, descent.x)
    messages = [*cautions, *filter(None, [spec.founders.doubt])]
    return assess(objective, descent, notes, messages), cautions, check
