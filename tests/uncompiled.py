"""A likelihood as `fit` builds it, scored by the NumPy form of the hidden Markov model."""

import numpy as np

from dme_jax._inference.optimise.objective import Objective
from dme_jax._inference.specification import specify
from dme_jax._methods.registry import METHODS


def objective(model, observed, shared_founders=None, likelihood="exact"):
    spec = specify(model, observed, likelihood=likelihood).with_founders(shared_founders)
    return Objective(spec, METHODS["diffusion"])


def log_likelihood(model, observed, values, shared_founders=None):
    built = objective(model, observed, shared_founders)
    values = np.array([values[name] for name in built.coordinates.names], float)
    return sum(family.log_likelihood(values) for family in built.likelihood.terms[0].families)
