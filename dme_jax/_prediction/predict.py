"""`predict`: solve a model, and check the approximation."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from .._errors import ApproximationWarning, SolveError
from .._methods.interface import Method
from .._methods.registry import METHODS, as_method
from .._model.genetics.reduction import reduce_loci
from .._model.model import Model
from .._model.numbers import Numbers, as_times, is_traced, require_float64
from .._model.unknowns.parameters import require_complete
from .._numerics.compiled import compiled
from .error import TOLERATED, relative_errors, way_out, with_start
from .limits import stabilizing_limits
from .result import Prediction
from .solve import solve


def predict(
    model: Model, times: Any, *, method: str | Method = "general", check: bool = True
) -> Prediction:
    """The expected trait mean, variance, frequency and heterozygosity at each time.

    It works under `jit`, `vmap`, `grad` and `jacfwd`. There it makes no check, and a failed solve
    gives NaN and `ok=False`.

    Args:
        model: A model with nothing `Free`.
        times: Generations from the start, in any order.
        method: "general", "smooth", "continuous", "two-state", "diffusion" or "wright-fisher", or
            an object such as `GeneralMaxEnt(epsilon=1e-4)`.
        check: Also solve the exact diffusion, fill `error` and `exact`, and issue an
            `ApproximationWarning` if the error is above 5%.

    Raises:
        ValueError: A value is out of range, or the method cannot take this model.
        SolveError: The solve failed.
    """
    require_float64()
    require_complete(model)
    method, times = as_method(method), as_times(times)
    model, reduction_error = reduce_loci(model)
    prediction = Prediction.of(solve(method, model, times), times, reduction_error)
    if not check or is_traced(prediction.trait_mean):
        return prediction
    for message in stabilizing_limits(model, times, prediction._solved.trajectory):
        warnings.warn(message, ApproximationWarning, stacklevel=2)
    if method.name == "diffusion":
        return dataclasses.replace(prediction, error=0.0)
    return _checked(prediction, method, model, times)


def _checked(prediction: Prediction, method: Method, model: Model, times: Numbers) -> Prediction:
    try:
        solved = solve(METHODS["diffusion"], model, with_start(times))
    except SolveError as failure:
        if not method.exact:
            message = f"The {method.name} method's error is unknown, and may be large. {failure}"
            warnings.warn(message, ApproximationWarning, stacklevel=3)
        return prediction
    measured = _errors(prediction._solved.trajectory, solved.trajectory, model.loci)
    errors = {name: float(error) for name, error in measured.items()}
    large = [f"{error:.0%} in {name}" for name, error in errors.items() if error > TOLERATED]
    if large and not method.exact:
        warnings.warn(
            f"The {method.name} method is off from the exact diffusion by {' and '.join(large)}. "
            + way_out(method, model, times),
            ApproximationWarning,
            stacklevel=3,
        )
    later = jax.tree.map(lambda x: np.asarray(x)[1:] if x.ndim else x, solved.trajectory)
    return dataclasses.replace(
        prediction,
        error=max(errors["trait_mean"], errors["heterozygosity"]),
        errors=errors,
        exact=Prediction.of(solved._replace(trajectory=later), times, prediction.reduction_error),
    )


_errors = compiled(relative_errors)
