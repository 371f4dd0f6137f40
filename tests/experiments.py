"""One kind of experiment, which several test files fit: 50 loci, with the trait at ten times."""

import numpy as np
import oracles
from scipy import stats

import dme_jax as dme
from dme_jax._files.reports.methods import describe_methods

TIMES = np.arange(10, 101, 10)
NOISE = 0.5


def trait(selection=0.0, size=100):
    forces = dme.Forces(population_size=size, selection=selection)
    return dme.Model(forces, dme.Frequency(0.3), dme.Loci([1], [50]))


def observed(selection, seed=0, replicates=1):
    """From the independent simulator, where `selection` is a function of the generation."""
    rng, effects = np.random.default_rng(seed), np.ones(50)
    p = oracles.populations(
        rng, replicates, 100, effects, 0.3, list(TIMES), lambda t, _: selection(t)
    )
    means = (2 * p - 1).sum(axis=-1).mean(axis=1) + NOISE * rng.standard_normal(10)
    return dme.Observations(
        TIMES, means, standard_errors={"trait_mean": NOISE}, replicates=replicates
    )


DATA = observed(lambda t: 0.01)


def exact_fit(model, data=DATA, **options):
    return dme.fit(model, data, method="diffusion", **options)


def methods_of(fit):
    """The methods paragraph of its report."""
    return describe_methods(fit, False, None)[0]


def neutral_density(data, size=100):
    """The trait's distribution under drift alone, in closed form."""
    drift = 50 * 4 * 0.21 * -np.expm1(-np.minimum.outer(data.times, data.times) / (2 * size))
    return stats.multivariate_normal(
        np.full(10, -20), drift / data.replicates + NOISE**2 * np.eye(10)
    )
