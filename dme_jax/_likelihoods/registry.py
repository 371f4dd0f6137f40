"""Choosing the likelihood for some models and observations."""

from collections.abc import Mapping

from .._methods.interface import Method
from .._model.data.observations import Observations
from .._model.model import Model
from .._model.numbers import Numbers
from .gaussian.likelihood import Gaussian
from .interface import Likelihood, Noise


def likelihood_of(
    templates: Mapping[str, Model],
    noise: Noise,
    observations: Mapping[str, Observations],
    method: Method,
    values: Numbers,
) -> Likelihood:
    """The likelihood of each line's observations, with arrays sized for the parameters `values`.

    `templates` also holds any ancestors that were not observed.
    """
    return Gaussian.of(templates, noise, observations, method, values)
