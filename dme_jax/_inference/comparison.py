"""Choosing between models of the same observations."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from scipy import special

from .._errors import FitWarning
from .._model.model import Model
from .optimise.objective import Objective
from .results.result import Fit
from .specification import specify

if TYPE_CHECKING:
    import pandas as pd

Candidate = Fit | Model | Mapping[str, Model]


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, and the chance of one so large under the null model."""

    statistic: float
    degrees_of_freedom: float
    p_value: float


def _same_data(first: Fit, second: Fit) -> bool:
    (ours, shape), (theirs, other) = (jax.tree.flatten(f.observations) for f in (first, second))
    pairs = zip(ours, theirs, strict=False)
    return shape == other and all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def _standing(name: str, candidate: Candidate, reference: Fit) -> tuple[float, float]:
    """A candidate's log-likelihood and parameters. A model is judged on the reference's data."""
    if isinstance(candidate, Fit):
        if not _same_data(candidate, reference):
            raise ValueError(
                f"{name} was fitted to other observations, so its likelihood is not comparable. "
                "Fit every model to the same ones."
            )
        if not candidate.converged:
            warnings.warn(
                f"{name} did not converge, so it may be underrated.", FitWarning, stacklevel=3
            )
        return candidate.log_likelihood, candidate.effective_parameters
    extra = reference._objective.spec.extra_variance
    spec = specify(candidate, reference.observations, extra)
    objective = Objective(spec, reference._objective.method)
    if objective.coordinates.names:
        raise ValueError(
            f"{name} is a model, but {', '.join(objective.coordinates.names)} must be fitted. "
            "Give the result of fit()."
        )
    estimated = sum(sum(line.series.estimated) for line in objective.lines.values())
    return -objective.fixed_loss(), estimated


def compare(candidates: Mapping[str, Candidate]) -> "pd.DataFrame":
    """A table of models by AIC, best first.

    Args:
        candidates: A `Fit` for each name. A model with nothing free may stand as it is.
    """
    import pandas as pd

    fits = (
        [x for x in candidates.values() if isinstance(x, Fit)]
        if isinstance(candidates, Mapping)
        else []
    )
    if not fits:
        raise ValueError(
            'compare needs a dictionary of fits, such as {"drift": a, "selection": b}.'
        )
    rows = {name: _standing(repr(name), one, fits[0]) for name, one in candidates.items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["log_likelihood", "parameters"])
    table["aic"] = 2 * (table["parameters"] - table["log_likelihood"])
    table["delta_aic"] = table["aic"] - table["aic"].min()
    table["weight"] = special.softmax(-table["delta_aic"].to_numpy() / 2)
    return table.sort_values("aic").rename_axis("model")


def likelihood_ratio_test(null: Candidate, alternative: Fit) -> LikelihoodRatio:
    """Test a model against a larger one that contains it.

    The p-value is from the chi-square distribution. It is too large if the null model puts a
    parameter at a bound, and too small if it leaves a free switch time without meaning.

    Args:
        null: A `Fit`, or a model with nothing free.
        alternative: The fit of the larger model, to the same observations.
    """
    if not isinstance(alternative, Fit):
        raise ValueError(
            f"alternative is a {type(alternative).__name__}. Give the result of fit()."
        )
    simple, fewer = _standing("The null model", null, alternative)
    general, more = _standing("The alternative", alternative, alternative)
    if more <= fewer:
        raise ValueError(
            f"The alternative has {more:g} parameters and the null model {fewer:g}. Give the "
            "smaller model first, or use compare() for models that are not nested."
        )
    if general < simple - 0.5:
        warnings.warn(
            "The alternative fits worse than the null model, so it does not contain it, or stopped "
            "at a local optimum.",
            FitWarning,
            stacklevel=2,
        )
    statistic = max(2 * (general - simple), 0.0)
    return LikelihoodRatio(statistic, more - fewer, float(special.chdtrc(more - fewer, statistic)))
