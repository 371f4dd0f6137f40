"""`predict`: solve a model, and check the approximation."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, overload

from .._errors import ApproximationWarning, SolveError
from .._methods.interface import Method
from .._methods.maxent.smooth import SmoothMaxEnt
from .._methods.registry import METHODS, as_method, method_for, needs_check
from .._model.genetics.reduction import reduce_loci, reduction_warnings
from .._model.lines import lineage
from .._model.model import Model, explicit, require_source
from .._model.numbers import Numbers, as_times, is_traced, require_float64
from .._model.unknowns.parameters import complete_lines, require_complete
from .._numerics.compiled import Packed, under_transformation
from .._progress import show_progress
from .class_error import distribution_error
from .error import (
    TOLERATED,
    errors_between,
    flat_mean_note,
    overall_error,
    recommend_method,
    with_start,
)
from .limits import closure_limits
from .orders import convergence_warnings, solve_adaptively
from .result import Prediction
from .solve import solve


@overload
def predict(
    model: Model, times: Any, *, method: str | Method = ..., check: bool = ...
) -> Prediction: ...
@overload
def predict(
    model: Mapping[str, Model], times: Any, *, method: str | Method = ..., check: bool = ...
) -> dict[str, Prediction]: ...
def predict(
    model: Model | Mapping[str, Model],
    times: Any,
    *,
    method: str | Method = "general",
    check: bool = True,
) -> Prediction | dict[str, Prediction]:
    """The expected trait mean, variance, frequency and heterozygosity at each time.

    It works under `jit`, `vmap`, `grad` and `jacfwd`. There it makes no check, and a failed solve
    gives NaN and `ok=False`.

    Args:
        model: A model with nothing `Free`, or one for each line.
        times: Generations from the start, in any order.
        method: "general", "smooth", "adaptive", "continuous", "two-state", "diffusion" or
            "wright-fisher", or an object such as `GeneralMaxEnt(epsilon=1e-4)`. With infinitely
            many loci, or `InfiniteSites`, they all have one exact limit, which is used. A
            `NewMutation` needs "diffusion" or "wright-fisher".
        check: Also solve the exact diffusion, fill `error` and `exact`, and issue an
            `ApproximationWarning` if the error is above 5%.

    Returns:
        A `Prediction`, or one for each line. Before its split, a `Branch` is its ancestor.

    Raises:
        ValueError: A value is out of range, or the method cannot take this model.
        SolveError: The solve failed.
    """
    require_float64()
    method, times = as_method(method), as_times(times)
    if not isinstance(model, Mapping):
        require_complete(model)
        with show_progress("Predicting"):
            return _predict_line(model, times, method, check, "")
    lines, predictions = complete_lines(model), {}
    for name in lines:
        where = f"In the line {name!r}: "
        try:
            with show_progress(f"Predicting {name}"):
                predictions[name] = _predict_line(lineage(lines, name), times, method, check, where)
        except (ValueError, SolveError) as error:
            raise type(error)(where + str(error)) from None
    return predictions


def _predict_line(
    model: Model, times: Numbers, method: Method, check: bool, where: str
) -> Prediction:
    require_source(model)
    method, given = method_for(method, model), Packed.of(model)
    loci, (model, reduction_error) = model.loci, reduce_loci(model, for_its_forces=True)
    model, reduction_error = explicit(model), reduction_error or distribution_error(model, times)
    if isinstance(method, SmoothMaxEnt) and method.is_adaptive and not under_transformation():
        solved = solve_adaptively(method, model, times)
        messages = convergence_warnings(float(solved.order_error or 0))
    else:
        solved, messages = solve(method, model, times), []
    check = check and not is_traced(solved.trajectory.trait_mean)
    is_exact = not needs_check(method, model)
    prediction = Prediction.of(solved, times, reduction_error, 0.0 if check and is_exact else None)
    messages += reduction_warnings(reduction_error, loci)
    if check:
        messages += closure_limits(model, times, solved.trajectory)
        if not is_exact:
            prediction = _check_against_diffusion(prediction, method, model, times, messages)
    for message in messages:
        warnings.warn(where + message, ApproximationWarning, stacklevel=3)
    exact = prediction.exact and dataclasses.replace(prediction.exact, _given=given)
    return dataclasses.replace(prediction, exact=exact, _given=given)


def _check_against_diffusion(
    prediction: Prediction, method: Method, model: Model, times: Numbers, messages: list[str]
) -> Prediction:
    """The prediction with its error against the exact diffusion. Warnings go in `messages`."""
    try:
        solved = solve(METHODS["diffusion"], model, with_start(times))
    except SolveError as failure:
        if not method.exact:
            messages.append(
                f"The {method.name} method's error is unknown, and may be large. {failure}"
            )
        return prediction
    errors = errors_between(prediction._solved.trajectory, solved.trajectory, model.loci)
    large = [f"{error:.0%} in {name}" for name, error in errors.items() if error > TOLERATED]
    if large and not method.exact:
        messages.append(
            f"The {method.name} method is off from the exact diffusion by {' and '.join(large)}. "
            + flat_mean_note(prediction._solved.trajectory, solved.trajectory, model.loci)
            + recommend_method(method, model, times)
        )
    return dataclasses.replace(
        prediction,
        error=float(overall_error(errors)),
        errors=errors,
        exact=Prediction.of(solved.without_start(), times, prediction.reduction_error),
    )
