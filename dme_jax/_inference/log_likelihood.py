"""The log-likelihood as a plain JAX function, for samplers and other optimisers."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import FitWarning, unknown_name
from .._likelihoods.differentiable import differentiable_loss, sizes_of
from .._methods.interface import Method
from .._methods.registry import as_method
from .._model.model import Model
from .._model.numbers import Numbers, array_library, is_traced
from .._model.unknowns.paths import entry_name
from .optimise.objective import Objective
from .results.diagnostics import default_locus
from .specification import Data, specify

_LINKED = (
    "The spectra have blocks, but a log-likelihood takes all sites as independent, so a posterior "
    "from it is too narrow. Take the intervals of fit(), which allow for linkage."
)


def _as_vector(parameters: Mapping[str, Any], names: list[str]) -> Numbers:
    known = {}
    for name, value in parameters.items():
        value = jnp.asarray(value, dtype=float) if is_traced(value) else np.asarray(value, float)
        entries = {entry_name(name, entry): entry for entry in np.ndindex(value.shape)}
        # A covariance matrix has no parameters below its diagonal.
        known |= {
            key: value[entry]
            for key, entry in entries.items()
            if key in names or entry_name(name, entry[::-1]) not in names
        }
    for name in known:
        if name not in names:
            raise unknown_name("parameter", name, names)
    missing = [name for name in names if name not in known]
    if missing:
        raise ValueError(
            f"No value is given for {', '.join(missing)}. Give one for each parameter."
        )
    return array_library(known).stack([known[name] for name in names])


def log_likelihood(
    model: Model | Mapping[str, Model],
    observations: Data | Mapping[str, Data],
    *,
    method: str | Method = "diffusion",
    extra_variance: Mapping[str, Any] | None = None,
    shared_variance: Mapping[str, Any] | None = None,
    likelihood: str = "auto",
    shared_founders: bool | None = None,
    misidentified: Any = 0,
    distortion: bool = False,
) -> Callable[[Mapping[str, Any]], Float[Array, ""]]:
    """The log-likelihood that `fit` maximises, as a function that JAX can transform.

    The function takes a dictionary of the parameters, named as in `Fit.parameters`. A whole array
    may stand for its entries. It adds no penalty. It gives −∞ for a value out of its range, and
    also, with a `FitWarning`, where the model cannot be solved.

    Under `jit` it compiles grids of up to four sizes, and uses the first that is enough. A method
    with `nodes` given has that one alone, and compiles sooner.

    Nothing checks an approximate method here, or allows for linkage: a posterior from the spectra
    of linked sites is too narrow.

    Args:
        model: As in `fit`, like `observations`, `extra_variance`, `shared_variance`, `likelihood`,
            `shared_founders`, `misidentified` and `distortion`.
        method: As in `predict`, but the exact diffusion by default.
    """
    options = extra_variance, False, shared_variance, likelihood, misidentified, distortion
    spec = specify(model, observations, *options).with_founders(shared_founders)
    objective = Objective(spec, as_method(method))
    objective.unknowns.require_any()
    linked = _LINKED * any(one.blocks for own in spec.spectra.values() for one in own)
    for message in filter(None, [*default_locus(objective.spec), spec.founders.doubt, linked]):
        warnings.warn(message, FitWarning, stacklevel=2)
    sizes, names = sizes_of(objective.likelihood), objective.coordinates.names
    return lambda parameters: -differentiable_loss(sizes, _as_vector(parameters, names), warn=True)
