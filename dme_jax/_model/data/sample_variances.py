"""The errors of sample variances.

A variance s² of normal values, with ν degrees of freedom, is V χ²/ν. Its standard error s²√(2/ν)
stands for ν. A fit takes log s², whose error does not depend on V, and is far less skewed.
"""

from typing import Any

import numpy as np
from scipy import special

from ..model import Model


def variance_error(variance: Any, freedom: Any) -> Any:
    return variance * np.sqrt(2 / freedom)


def degrees_of_freedom(variance: Any, error: Any) -> Any:
    """The inverse of `variance_error`. An error of 0 gives a huge number."""
    return 2 / np.maximum(error / variance, 1e-12) ** 2


def log_moments(freedom: Any) -> tuple[Any, Any]:
    """The mean and the variance of log(s²/V)."""
    return special.digamma(freedom / 2) - np.log(freedom / 2), special.polygamma(1, freedom / 2)


def require_environment(model: Model) -> None:
    """Raise unless an explicit model has the V_E that a phenotypic variance needs."""
    if model.environmental_variance is None:
        raise ValueError(
            "phenotypic_variance is V_A + V_E, but the model has no V_E. Give Variances its "
            "`phenotypic` or `environmental`, or else Model its `environmental_variance`."
        )
