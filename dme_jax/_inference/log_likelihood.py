"""The log-likelihood as a plain JAX function, for samplers and other optimisers."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import unknown_name
from .._likelihoods.gaussian import density as gaussian
from .._likelihoods.gaussian.line import Line
from .._methods.interface import Method
from .._methods.registry import as_method
from .._model.model import Model
from .._model.numbers import is_traced
from .._model.observations import Observations
from .._numerics.compiled import compiled
from .fit import require_free
from .optimise.objective import Objective
from .specification import specify


@compiled
def _total(lines: tuple[Line, ...], values: Array) -> Float[Array, ""]:
    total, failed = 0.0, False
    for line in lines:
        expected, _, statuses = line.expected(values, slopes=False)
        total, failed = total - gaussian.loss(line.series, expected), failed | (sum(statuses) > 0)
    return jnp.where(failed | jnp.isnan(total), -jnp.inf, total)


def _as_vector(parameters: Mapping[str, Any], names: list[str]) -> Float[Array, " parameters"]:
    known = {}
    for name, value in parameters.items():
        value = jnp.asarray(value, dtype=float) if is_traced(value) else np.asarray(value, float)
        known |= {f"{name}[{i}]": x for i, x in enumerate(value)} if value.ndim else {name: value}
    for name in known:
        if name not in names:
            raise unknown_name("parameter", name, names)
    missing = [name for name in names if name not in known]
    if missing:
        raise ValueError(
            f"No value is given for {', '.join(missing)}. Give one for each parameter."
        )
    return jnp.stack([known[name] for name in names])


def log_likelihood(
    model: Model | Mapping[str, Model],
    observations: Observations | Mapping[str, Observations],
    *,
    method: str | Method = "diffusion",
    extra_variance: Mapping[str, Any] | None = None,
) -> Callable[[Mapping[str, Any]], Float[Array, ""]]:
    """The log-likelihood that `fit` maximises, as a function that JAX can transform.

    The function takes a dictionary of the parameters, named as in `Fit.parameters`. A whole array
    may stand for its entries. It adds no penalty, and gives −∞ where the solve fails. The grid is
    sized for the first guesses, so give `Diffusion(nodes=...)` to explore far stronger selection.

    The arguments are those of `fit`. Nothing checks an approximate method here.
    """
    objective = Objective(specify(model, observations, extra_variance), as_method(method))
    require_free(objective)
    lines, names = tuple(objective.lines.values()), objective.coordinates.names
    return lambda parameters: _total(lines, _as_vector(parameters, names))
