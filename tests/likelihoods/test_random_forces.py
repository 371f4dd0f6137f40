"""The likelihoods of fluctuating forces and plasticity, against dense ones written in NumPy."""

import numpy as np
import pytest
from likelihoods import designs
from numpy.testing import assert_allclose
from scipy import linalg, stats

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.optimise.objective import Objective
from dme_jax._inference.specification import specify
from dme_jax._likelihoods.gaussian import likelihood as gaussian
from dme_jax._likelihoods.gaussian.layout import Algorithm
from dme_jax._methods.locus import Rates
from dme_jax._methods.trait.forcing import forced_step

TIMES = np.array([0, 0.5, 1, 2, 3, 5, 6, 9.0])
SIZE, ADDITIVE, VARIANCE, TIMESCALE = 40, 0.8, 0.3, 1.5
START = dme.Variances(additive=ADDITIVE, constant=True)
RAIN = dme.Steps([1.0, 3, -2, 0, 2], [1, 3, 5, 8])


def linear_covariance(drift, noise, first, times):
    """Of the solution of dx = `drift` x dt + noise, by entry and then time. Van Loan's method."""
    size, found = len(first), np.zeros((len(first), len(times)) * 2)
    for i, s in enumerate(times):
        both = linalg.expm(np.block([[-drift, noise], [0 * drift, drift.T]]) * s)
        carry = both[size:, size:].T
        at_s = carry @ first @ carry.T + carry @ both[:size, size:]
        for j in range(i, len(times)):
            found[:, j, :, i] = linalg.expm(drift * (times[j] - s)) @ at_s
            found[:, i, :, j] = found[:, j, :, i].T
    return found.reshape(size * len(times), -1)


def forced(pull, loading, by_drift, times=TIMES):
    """The covariance of some means, and last of the one force that acts on them all."""
    drift = linalg.block_diag(-np.atleast_2d(pull), -1 / TIMESCALE)
    drift[:-1, -1] = loading
    noise = linalg.block_diag(by_drift, 2 * VARIANCE / TIMESCALE)
    return linear_covariance(drift, noise, linalg.block_diag(0 * by_drift, VARIANCE), times)


def fluctuating(mean=0.0, **options):
    return dme.Fluctuating(mean, VARIANCE, TIMESCALE, **options)


def observed(seed, **options):
    values = np.random.default_rng(seed).standard_normal(TIMES.size).cumsum() / 3
    return dme.Observations(TIMES, values, standard_errors={"trait_mean": 0.2}, **options)


def likelihood_of(model, data):
    objective = Objective(specify(model, data), dme.Diffusion())
    return objective.likelihood, objective.coordinates.values(objective.coordinates.initial)


def assert_density(model, data, means, covariance, tolerance=1e-4):
    series = data.values() if isinstance(data, dict) else [data]
    values = np.concatenate([x for one in series for x in one.quantities.values()])
    covariance = covariance[: values.size, : values.size] + 0.04 * np.eye(values.size)
    wanted = stats.multivariate_normal(means + 0 * values, covariance).logpdf(values)
    likelihood, parameters = likelihood_of(model, data)
    assert -likelihood.plain_loss(parameters)[0] == pytest.approx(wanted, abs=tolerance)


@pytest.mark.parametrize("algorithm", [Algorithm.DENSE, Algorithm.BY_TIME])
def test_a_gradient_about_a_covariate_has_its_closed_form(algorithm, monkeypatch):
    monkeypatch.setattr(gaussian, "choose_algorithm", lambda *_, **__: algorithm)
    s, t = np.meshgrid(TIMES, TIMES)

    def integral(x):
        return TIMESCALE**2 * (np.exp(-abs(x) / TIMESCALE) + abs(x) / TIMESCALE - 1)

    by_drift = ADDITIVE / SIZE * np.minimum(s, t)
    by_force = ADDITIVE**2 * VARIANCE * (integral(s) + integral(t) - integral(t - s))
    rain_so_far = np.interp(TIMES, [0, 1, 3, 5, 8, 9], [0, 1, 7, 3, 3, 5])
    means = ADDITIVE * (0.1 * rain_so_far - 0.05 * TIMES)
    for shared in (False, True):  # Replicates average out the force only if each has its own.
        gradient = fluctuating(dme.Tracking(RAIN, 0.1, -0.05), shared=shared)
        model = dme.Model(dme.Forces(population_size=SIZE, selection=gradient), START)
        covariance = by_drift / 4 + by_force / (1 if shared else 4)
        assert_density(model, observed(0, replicates=4), means, covariance)


def test_an_optimum_acts_on_the_expressed_mean_and_has_a_path():
    forces = dme.Forces(population_size=SIZE, stabilizing=0.25, optimum=fluctuating(1.0))
    model, data = dme.Model(forces, START, plasticity=dme.Steps([0, 0.6], [3])), observed(1)
    rate, later = 0.25 * ADDITIVE, (TIMES - 3).clip(0)
    means = -np.expm1(-rate * TIMES) + 0.6 * (TIMES >= 3) * np.exp(-rate * later)
    covariance = forced(rate, rate, np.eye(1) * ADDITIVE / SIZE)
    assert_density(model, data, means, covariance)

    (within, _), (across, of_force) = (np.hsplit(x, 2) for x in np.vsplit(covariance, 2))
    weights = across @ np.linalg.inv(within + 0.04 * np.eye(TIMES.size))
    likelihood, values = likelihood_of(model, data)
    path = likelihood.with_random_forces(values).predictive_moments(
        values, "", TIMES, given_data=True
    )
    assert path.names == ("trait_mean", "optimum")
    assert_allclose(path.means[:, 1], 1 + weights @ (data.trait_mean - means), atol=1e-5)
    assert_allclose(path.variances[:, 1], np.diag(of_force - weights @ across.T), atol=1e-5)


@pytest.mark.parametrize("pull", [0, 1e-7, 0.004, 0.006, 0.3, 0.3 + 1e-9, 7])
@pytest.mark.parametrize("reversion", [0, 1e-5, 0.004, 0.3, 5])
def test_the_step_of_one_trait_is_accurate_at_any_rates(pull, reversion):
    rates = Rates(*[None] * 8, wandering=np.array([0.7]), reversion=np.array([reversion], float))
    found = forced_step(rates, np.ones(()), np.eye(1) * 2, np.eye(1) * pull, np.eye(1) / 9)
    drift = np.array([[-pull, 2], [0, -reversion]])
    wanted = linear_covariance(drift, np.diag([1 / 9, 0.7]), np.zeros((2, 2)), [1])
    assert_allclose(found.transition, linalg.expm(drift), rtol=1e-7)
    assert_allclose(found.noise, wanted, rtol=1e-7)


def test_a_gradient_on_one_trait_moves_another():
    forces = dme.Forces(population_size=SIZE, selection={"b": fluctuating()})
    model = dme.Model(forces, dme.Variances(additive=designs.G, constant=True), traits=("a", "b"))
    means = {"a": observed(0).trait_mean, "b": observed(1).trait_mean}
    data = dme.Observations(TIMES, means, standard_errors={"trait_mean": dict.fromkeys("ab", 0.2)})
    assert_density(model, data, 0, forced(np.zeros((2, 2)), designs.G[1], designs.G / SIZE))


def test_a_gradient_against_inflow():
    migration = dme.Migration(0.2, trait_mean=0)
    forces = dme.Forces(population_size=SIZE, selection=fluctuating(), migration=migration)
    covariance = forced(0.2, ADDITIVE, np.eye(1) * ADDITIVE / SIZE)
    assert_density(dme.Model(forces, START), observed(2), 0, covariance)


def test_each_generation_of_individuals_feels_its_average_optimum():
    times, rate = np.arange(8.0), 1 / TIMESCALE
    lags = abs(times - times[:, None])
    averages = 2 * (np.cosh(rate) - 1) / rate**2 * np.exp(-rate * lags)
    averages[lags == 0] = 2 * (np.exp(-rate) + rate - 1) / rate**2
    pull = ADDITIVE / (ADDITIVE + 1 + 2**2)
    left = np.tril((1 - pull) ** (lags - 1), -1)
    covariance = pull**2 * VARIANCE * left @ averages @ left.T
    start = dme.Variances(additive=ADDITIVE, environmental=1, constant=True)
    fitness = dme.GaussianFitness(fluctuating(), 2)
    model = dme.Model(dme.Forces(population_size=np.inf, selection=fitness), start)
    data = dme.Observations(times, observed(3).trait_mean, standard_errors={"trait_mean": 0.2})
    assert_density(model, data, 0, covariance)


def islands(strengths, variance=VARIANCE, timescale=TIMESCALE):
    optimum = dme.Fluctuating(0, variance, timescale, shared=True)
    forces = (dme.Forces(population_size=SIZE, stabilizing=x, optimum=optimum) for x in strengths)
    return {name: dme.Model(own, START) for name, own in zip("ab", forces, strict=True)}


@pytest.mark.parametrize("strengths", [(0.2, 0.2), (0.1, 0.6)])
def test_lines_that_share_an_optimum(strengths):
    rates, data = ADDITIVE * np.array(strengths), {"a": observed(0), "b": observed(1)}
    covariance = forced(np.diag(rates), rates, np.eye(2) * ADDITIVE / SIZE)
    assert_density(islands(strengths), data, 0, covariance)


@pytest.mark.parametrize("variance", [VARIANCE, 0.0])
def test_the_score_of_a_shared_force_agrees_with_differences(variance):
    models = islands((0.1, 0.6), Free(VARIANCE), Free(TIMESCALE))
    likelihood, _ = likelihood_of(models, {"a": observed(0), "b": observed(1)})
    values = np.array([variance, TIMESCALE])
    score = likelihood.score(values)[0]
    changes = [likelihood.plain_loss(values + 1e-6 * x)[0] - score.loss for x in np.eye(2)]
    assert_allclose(score.gradient, np.array(changes) / 1e-6, rtol=1e-3, atol=1e-5)


def test_lines_that_follow_a_shared_force_at_very_different_rates_warn():
    data = {"a": observed(0), "b": observed(1)}
    for strengths, warns in (((0.1, 0.6), False), ((0.1, 30), True)):
        likelihood, values = likelihood_of(islands(strengths, Free(VARIANCE), 0.01), data)
        assert ("very different rates" in likelihood.diagnose(values)) == warns


def test_what_a_random_force_cannot_be_fitted_to():
    def model(**options):
        forces = dme.Forces(population_size=SIZE, selection=fluctuating(Free(0.0), **options))
        return dme.Model(forces, dme.Frequency(0.5))

    counts = dme.Observations([0, 5], frequency=[0.5, 0.6], sample_sizes=[10, 10])
    with pytest.raises(ValueError, match="Fluctuating gradient is fitted only to a trait"):
        dme.fit(model(), counts)
    with pytest.raises(ValueError, match="does not average out"):
        dme.fit(model(shared=True), observed(0, replicates=np.inf))
    with pytest.raises(ValueError, match="differ in their variance or timescale"):
        dme.simulate({"a": islands((1, 1))["a"], "b": islands((1, 1), 2.0)["b"]}, TIMES)
