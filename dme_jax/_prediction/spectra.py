"""Expected spectra: plan, solve, and refine the plan if the solve fails."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._errors import SolveError
from .._methods.interface import Method, Status
from .._methods.registry import METHODS
from .._methods.spectra.expected import Spectra, expected_spectra, plan_spectra
from .._methods.survey import concrete
from .._model.model import Model
from .._model.numbers import Numbers, is_traced
from .._model.unknowns.parameters import require_values
from .._numerics.compiled import tuned_jit
from .error import TOLERATED

_expected_spectra = tuned_jit(expected_spectra)


def solve_spectra(
    method: Method, model: Model, times: Numbers, copies: Any, *, order: int = 0
) -> Spectra:
    """The expected counts. A failure raises, or gives NaN where the outcome is traced.

    `order` is the one that an adaptive method has chosen.
    """
    plan = plan_spectra(model, times, copies, method)
    if order:
        plan = plan._replace(sizes=method.at_order(plan.sizes._replace(order=0), order))  # pyright: ignore[reportAttributeAccessIssue]
    while True:
        spectra, status = _expected_spectra(model, times, plan)
        if not (known := concrete(status)):
            return spectra
        if (larger := plan.refine(Status(int(known)))) == plan:
            break
        plan = larger
    if is_traced(spectra):
        return spectra
    require_values(model)
    raise SolveError(plan.explain(Status(int(known))))


def spectrum_warnings(name: str, model: Model, times: Numbers, spectra: Spectra) -> list[str]:
    """A warning, if the method with this name has spectra far from the exact diffusion's."""
    try:
        exact = solve_spectra(METHODS["diffusion"], model, times, spectra.shape[-1] - 1)
    except SolveError as failure:
        return [f"The error in the {name} method's spectrum is unknown. {failure}"]
    variable = np.maximum(exact[:, 1:-1].sum(axis=1), 1e-12 * exact.sum(axis=1))
    error = float((abs(spectra - exact)[:, 1:-1].sum(axis=1) / variable).max())
    if error <= TOLERATED:
        return []
    return [
        f"The {name} method's spectrum is off from the exact diffusion's by {error:.0%} of the "
        'variable sites. Use method="diffusion", which is exact.'
    ]


def without_ends(spectra: Spectra) -> Spectra:
    """The spectra with NaN, which masks an entry, at 0 and at n copies."""
    is_end = np.arange(spectra.shape[-1]) % (spectra.shape[-1] - 1) == 0
    return (jnp if is_traced(spectra) else np).where(is_end, np.nan, spectra)  # pyright: ignore[reportReturnType]
