"""The covariance that drift causes, against closed forms and simulated populations."""

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax._methods.diffusion.drift import drift_covariance, plan_drift
from dme_jax._methods.maxent.linear_noise import linear_noise_covariance
from dme_jax._numerics.compiled import compiled

TIMES = [0, 10, 20, 30, 80]
NAMES = ("trait_mean", "heterozygosity")


def covariance(model, times=TIMES):
    times = np.array(times, float)
    matrix, means = compiled(drift_covariance)(
        model, times, NAMES, plan_drift(dme.Diffusion(), model, times)
    )
    assert means.status == 0
    return np.reshape(matrix, (2 * len(times), -1))


def assert_like_sample(matrix, values, tolerance):
    sample = np.cov(np.reshape(values, (len(matrix), -1)))
    scale = np.sqrt(np.diag(sample)) + 1e-7
    assert_allclose(
        matrix / np.outer(scale, scale), sample / np.outer(scale, scale), atol=tolerance
    )


def test_neutral_trait_follows_the_closed_form():
    times = np.array([0, 10, 30, 30, 80])
    model = dme.Model(dme.Forces(population_size=25), dme.Frequency(0.3), dme.Loci([0.5], [12]))
    expected = 12 * 0.25 * 4 * 0.21 * -np.expm1(-np.minimum.outer(times, times) / 50)
    assert_allclose(covariance(model, times)[::2, ::2], expected, atol=1e-9)


def test_changing_selection_on_unequal_loci():
    effects = np.repeat([1, -0.3], [4, 2])
    forces = dme.Forces(population_size=60, selection=dme.Ramp([0.03, -0.02], [0, 80]))
    matrix = covariance(dme.Model(forces, dme.Frequency(0.3), dme.Loci([1, -0.3], [4, 2])))
    rng = np.random.default_rng(0)
    p = oracles.populations(
        rng, 8000, 60, effects, 0.3, TIMES, lambda t, _: 0.03 - (t + 0.5) / 1600
    )
    values = np.stack([(2 * p - 1) @ effects, (2 * p * (1 - p)).mean(axis=-1)], axis=1)
    assert_like_sample(matrix[2:, 2:], values[1:], 0.06)


@pytest.mark.parametrize("strength", [0.005, 0.05])
def test_the_optimum_pulls_deviations_back(strength):
    effects = np.full(50, 0.2)
    # The added overdominance cancels selection against the variance, which the oracle leaves out.
    forces = dme.Forces(
        population_size=100, stabilizing=strength, optimum=1, overdominance=strength * 0.02
    )
    matrix = covariance(dme.Model(forces, dme.Frequency(0.4), dme.Loci([0.2], [50])))
    rng = np.random.default_rng(0)
    p = oracles.populations(rng, 3000, 100, effects, 0.4, TIMES, lambda _, z: strength * (1 - z))
    values = np.stack([(2 * p - 1) @ effects, (2 * p * (1 - p)).mean(axis=-1)], axis=1)
    assert_like_sample(matrix[2:, 2:], values[1:], 0.09)


def test_linear_noise_matches_the_exact_covariance_when_mutation_is_frequent():
    before = dme.Forces(population_size=25, selection=-0.01, mutation=0.03)
    forces = dme.Forces(population_size=25, selection=0.02, mutation=0.03)
    model, times = (
        dme.Model(forces, dme.Equilibrium(before), dme.Loci([0.5], [12])),
        np.array(TIMES, float),
    )
    method = dme.GeneralMaxEnt()
    linear, _ = jax.jit(
        lambda model: linear_noise_covariance(
            method, model, times, NAMES, method.plan(model, times)
        )
    )(model)
    exact = covariance(model)
    scale = np.outer(*2 * [np.sqrt(np.diag(exact))])
    assert_allclose(linear.reshape(10, 10) / scale, exact / scale, atol=0.02)
