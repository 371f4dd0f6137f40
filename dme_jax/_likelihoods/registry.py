"""Choosing the likelihood for some models and observations."""

from collections.abc import Mapping

from .._methods.interface import Method
from .._model.model import Model
from .._model.numbers import Numbers
from .._model.observations import Observations
from .._model.unknowns.free import Value
from .gaussian.likelihood import Gaussian
from .interface import Likelihood


def likelihood_of(
    templates: Mapping[str, Model],
    extra_variance: Mapping[str, Value],
    observations: Mapping[str, Observations],
    method: Method,
    values: Numbers,
) -> Likelihood:
    """The likelihood of each line's observations, with arrays sized for the parameters `values`."""
    return Gaussian.of(templates, extra_variance, observations, method, values)
