"""Bounded scales, mutation beside few loci, and natural selection against selected parents."""

import dataclasses
import math
import re

import numpy as np
import pytest
from breeding import LongTerm, measuring
from numpy.testing import assert_allclose
from scipy import special, stats

import dme_jax as dme
from dme_jax import Free
from dme_jax._likelihoods.gaussian import likelihood as gaussian
from dme_jax._likelihoods.gaussian.layout import Algorithm
from dme_jax._model.scales import Link

TIMES = np.array([0, 3, 8, 15, 30.0])
MEANS, ERRORS = np.array([10.1, 9.2, 8.3, 6.4, 5.6]), {"trait_mean": 0.2}
PERCENT = dme.Bounded(4, 100)


def line(selection=-0.5, scale=PERCENT, size=10, mean=10, *, forces=(), **start):
    start = dme.Variances(**{"additive": 0.6, "environmental": 0.4} | start)
    forces = dme.Forces(population_size=size, selection=selection, **dict(forces))
    return dme.Model(forces, start, initial_trait_mean=mean, scale=scale)


def percent(change):
    """The measured value and its slope, after this change from 10 on the hidden scale."""
    share = special.expit(special.logit(6 / 96) + change * 96 / (6 * 90))
    return 4 + 96 * share, share * (1 - share) * 96**2 / (6 * 90)


def exposure(times, additive=0.6):
    """∫ V_A dt at N = 10."""
    return -20 * additive * np.expm1(-times / 20)


@pytest.mark.parametrize(
    ("lower", "upper", "wanted"),
    [
        (4, 100, lambda x: percent(x)[0]),
        (4, math.inf, lambda x: 4 + 6 * np.exp(x / 6)),
        (-math.inf, 12, lambda x: 12 - 2 * np.exp(-x / 2)),
        (-math.inf, math.inf, lambda x: 10 + x),
    ],
)
def test_the_map_is_logistic_or_exponential(lower, upper, wanted):
    link, x = Link(*np.array([10.0, lower, upper])), np.linspace(-9, 9, 7)
    slope = (wanted(x + 1e-4) - wanted(x - 1e-4)) / 2e-4
    second = (wanted(x + 1e-3) - 2 * wanted(x) + wanted(x - 1e-3)) / 1e-6
    assert_allclose([link.measured(10 + x), link.slope(10 + x)], [wanted(x), slope], rtol=1e-7)
    assert_allclose(link.curvature(10 + x), second / slope, atol=1e-6)
    assert_allclose(link.hidden(wanted(x)), 10 + x)
    assert lower <= link.measured(np.array(-1e9)) < link.measured(np.array(1e9)) <= upper


@pytest.mark.parametrize("algorithm", [Algorithm.DENSE, Algorithm.BY_TIME])
def test_the_likelihood_on_a_scale_is_that_of_numpy(algorithm, monkeypatch):
    """A population that has strayed towards a bound also varies less."""
    monkeypatch.setattr(gaussian, "choose_algorithm", lambda *_, **__: algorithm)
    variances, n = np.array([1.1, 0.6, 0.5, 0.2, 0.05]), 30
    hidden = -0.5 * exposure(TIMES)
    mean, slope = percent(hidden)
    bend = np.log(percent(hidden + 1e-5)[1] / percent(hidden - 1e-5)[1]) / 2e-5
    rows = np.vstack([np.diag(slope), np.diag(2 * bend)])
    drift = rows @ exposure(np.minimum.outer(TIMES, TIMES)) @ rows.T / 10
    law = stats.loggamma((n - 1) / 2, loc=np.log(2 / (n - 1)))
    wanted = stats.multivariate_normal.logpdf(
        np.r_[MEANS, np.log(variances) - law.mean()],
        np.r_[mean, np.log(slope**2 * (0.6 * np.exp(-TIMES / 20) + 0.4))],
        drift + np.diag(np.repeat([0.04, law.var()], 5)),
    )
    data = dme.Observations(
        TIMES, MEANS, phenotypic_variance=variances, sample_sizes=n, standard_errors=ERRORS
    )
    found = dme.log_likelihood(line(Free(-0.5)), data)({"selection": -0.5})
    assert found == pytest.approx(wanted, abs=1e-4)


@pytest.fixture(scope="module")
def fit():
    data = dme.Observations(TIMES, MEANS, standard_errors=ERRORS)
    return dme.fit(line(Free(-0.3)), data)


def test_the_limit_and_the_half_life_are_those_of_robertson_on_the_scale(fit):
    def limit_and_half_life(gradient):
        limit = percent(gradient * 12)[0]
        half = (special.logit(((10 + limit) / 2 - 4) / 96) - special.logit(6 / 96)) * 6 * 90 / 96
        return np.array([limit, -20 * np.log1p(-half / (gradient * 12))])

    gradient, error = fit.parameters.iloc[0, :2]
    slopes = (limit_and_half_life(gradient + 1e-5) - limit_and_half_life(gradient - 1e-5)) / 2e-5
    rows = fit.derived.loc[["limit", "half_life"]]
    assert_allclose(rows.estimate, limit_and_half_life(gradient), rtol=1e-3)
    assert_allclose(rows.standard_error, abs(slopes) * error, rtol=0.02)
    assert "half_life" in repr(fit)


@pytest.mark.parametrize("scale", [None, dme.Bounded(-50)])
def test_a_response_without_end_has_no_limit(scale):
    data = dme.Observations(TIMES, 20 - MEANS, standard_errors=ERRORS)
    assert "limit" not in dme.fit(line(Free(0.3), scale, mutational=0.01), data).derived.index


def test_no_forecast_or_simulation_leaves_the_bounds(fit):
    steep = dme.fit(line(Free(-0.3), mutational=0.05), fit.observations)
    for same in (True, False):
        bands = steep.forecast([20, 40, 100, 1000], same_populations=same).iloc[:, 2:]
        assert (bands >= 4).all(axis=None)
        assert_allclose(bands.iloc[-1], 4)
    noisy = dme.simulate(steep.model, range(200, 220), seed=0, standard_errors=ERRORS)
    assert noisy.trait_mean.min() == 4 < noisy.trait_mean.max()


def test_a_scale_is_saved(fit, tmp_path):
    dme.save(fit, tmp_path / "fit.json")
    assert dme.load(tmp_path / "fit.json").model.scale.ends == (4, 100)


def test_the_likelihood_with_few_loci_and_mutation_is_that_of_numpy():
    """Without selection, the mean's variance is ∫ V_A/N, whatever the loci."""
    earlier = np.minimum.outer(TIMES, TIMES)
    supplied = 0.05 * 20 * earlier - exposure(earlier, 0.05 * 20)
    covariance = (exposure(earlier) + supplied) / 10 + 0.04 * np.eye(5)
    data = dme.Observations(TIMES, MEANS, standard_errors=ERRORS)
    found = dme.log_likelihood(line(0, None, loci=3, mutational=Free(0.05)), data)
    wanted = stats.multivariate_normal.logpdf(MEANS - 10, cov=covariance)
    assert found({"start.mutational": 0.05}) == pytest.approx(wanted, abs=1e-4)


def test_the_likelihood_under_natural_selection_is_that_of_numpy():
    """At a constant V_A, the mean is an autoregression of order 1."""
    kept, lags = 1 / (1 + 0.6 * 0.2), abs(TIMES[:, None] - TIMES)
    limit = 9 + 0.6 * -0.8 * kept / (1 - kept)
    variances = 0.06 * kept**2 * (1 - kept ** (2 * np.minimum.outer(TIMES, TIMES))) / (1 - kept**2)
    wanted = stats.multivariate_normal.logpdf(
        MEANS, limit + (10 - limit) * kept**TIMES, variances * kept**lags + 0.04 * np.eye(5)
    )
    natural = {"stabilizing": Free(0.2), "optimum": 9}
    model = line(dme.Differential(-0.8), None, forces=natural, constant=True)
    found = dme.log_likelihood(model, dme.Observations(TIMES, MEANS, standard_errors=ERRORS))
    assert found({"stabilizing": 0.2}) == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize(("mutational", "stabilizing"), [(0.04, 0), (0, 0.1)])
def test_a_long_response_on_a_scale_is_close_to_that_of_individuals(mutational, stabilizing):
    rng, times = np.random.default_rng(0), np.arange(0, 23, 2)
    herds = LongTerm(rng, 16, 400, 2, 40, mutational, stabilizing)
    measure = measuring(-16, 16, 0, 3)
    wanted = [measure(herds.breed(lambda z: z, 100)[0]).mean() for _ in range(23)][::2]
    # The tiny numbers give both cases one compiled program.
    start = {"additive": 1, "environmental": 2, "loci": 40, "mutational": mutational + 1e-9}
    forces = {"stabilizing": stabilizing + 1e-9}
    model = line(dme.Truncation(0.25), dme.Bounded(-16, 16), 100, 0, forces=forces, **start)
    predicted = dme.predict(model, times, check=False)
    simulated = dme.simulate(model, times, replicates=16, seed=0)
    for found in (predicted, simulated):
        assert_allclose(found.trait_mean, wanted, atol=0.03 * wanted[-1])


def test_a_scale_that_bends_within_a_population_warns():
    with pytest.warns(dme.ApproximationWarning, match="straight within a population"):
        dme.predict(line(mean=6), TIMES)


def test_the_error_from_a_random_force_on_a_scale_is_that_of_a_log_normal():
    variance, timescale, last = 0.2, 2.0, 30.0
    model = line(dme.Fluctuating(0, variance, timescale), dme.Bounded(0), math.inf)
    spread = 2 * 0.6**2 * variance * timescale * (last + timescale * np.expm1(-last / timescale))
    missed = 10 * np.expm1(spread / 10**2 / 2)  # In phenotypic standard deviations, which are 1.
    with pytest.warns(dme.ApproximationWarning, match="between populations") as caught:
        dme.predict(model, [last])
    stated = re.search(r"about (\d+)%", str(caught[0].message))
    assert float(stated[1]) / 100 == pytest.approx(missed, abs=0.015)


def test_an_optimum_that_leaves_the_scale_warns():
    model = line(0, size=1e4, forces={"stabilizing": 0.002, "optimum": lambda t: 10 - t / 4})
    dme.predict(model, [20])
    with pytest.warns(dme.ApproximationWarning, match="An optimum reaches a bound"):
        dme.predict(model, [25])


def test_a_years_differential_is_as_measured_on_a_scale():
    years, each = np.arange(45) / 4, np.r_[np.full(40, -0.1), 0.05, -0.05, 0, 0]
    differential = dme.Differential(dme.Steps(each, years[1:-1]))
    model = line(differential, size=math.inf, additive=0.2, environmental=0.2, constant=True)
    model = dataclasses.replace(model, scale=dme.Bounded(8))
    changes = np.diff(dme.predict(model, years, check=False).trait_mean)
    assert_allclose(changes[40:], 0.5 * each[40:] / 4, atol=2e-4)  # h²S/T


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dme.Bounded(), "no finite bound"),
        (lambda: dme.Bounded(5, 1), "smaller first"),
        (lambda: line(scale=(0, 1)), r"Bounded\(lower, upper\)"),
        (lambda: line(mean=None), "no initial_trait_mean"),
        (lambda: line(mean=Free(3)), r"initial_trait_mean is 3, but the scale is Bounded\(4, 100"),
        (lambda: line(forces={"stabilizing": 1}), "optimum is 0, but the scale"),
        (lambda: line(forces={"stabilizing": 1}, scale=None, loci=9, mutational=1), "Gaussian"),
        (
            lambda: dme.fit(line(Free(0)), dme.Observations(TIMES, MEANS / 2)),
            "is 3.2 at generation 15, outside the scale's bounds of 4 and 100",
        ),
    ],
)
def test_faults_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
