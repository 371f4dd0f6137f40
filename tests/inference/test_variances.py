"""A trait known by its variances: the infinitesimal limit, finite loci, and what a fit derives."""

import math

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import dme_jax as dme
from dme_jax import Free

TIMES = np.arange(10.0, 101, 10)
MEANS = np.array([0.9, 1.2, 2.4, 2.6, 2.5, 3.4, 3.3, 4.1, 4.0, 4.6])
DATA = dme.Observations(TIMES, MEANS, standard_errors={"trait_mean": 0.1})


def trait(start, size=50, origin=None, **forces):
    return dme.Model(dme.Forces(population_size=size, **forces), start, initial_trait_mean=origin)


def density(model_of, value, data=DATA):
    """The log-likelihood of `model_of(value)`."""
    return float(dme.log_likelihood(model_of(Free(value, name="x")), data)({"x": value}))


def normal(means, covariance):
    return stats.multivariate_normal(means, covariance + 0.01 * np.eye(10)).logpdf(MEANS)


@pytest.mark.parametrize("method", ["general", "wright-fisher"])
def test_the_limit_follows_its_closed_form_whatever_the_method(method):
    model = trait(dme.Variances(additive=2, mutational=0.005), origin=3, selection=0.01)
    found = dme.predict(model, TIMES, method=method)
    decay = np.exp(-TIMES / 100)
    assert_allclose(found.genetic_variance, 0.5 + 1.5 * decay, rtol=1e-7)
    assert_allclose(found.trait_mean, 3 + 0.01 * (0.5 * TIMES + 150 * (1 - decay)), rtol=1e-7)
    assert found.method == "infinitesimal" and "frequency" not in found.to_dataframe()


def test_the_limit_takes_any_size_over_millions_of_generations():
    times = np.geomspace(1e3, 2e7, 10)
    model = trait(dme.Variances(additive=0.02), math.inf, stabilizing=1e-4, optimum=2)
    assert_allclose(dme.predict(model, times).trait_mean, -2 * np.expm1(-2e-6 * times), rtol=1e-6)


def test_any_two_variances_say_the_same():
    given = {"additive": 1.0, "environmental": 3.0, "heritability": 0.25, "phenotypic": 4.0}
    for first in given:
        for second in given.keys() - {first}:
            start = dme.Variances(**{name: given[name] for name in (first, second)})
            assert_allclose(start.components, (1, 3))


def test_finite_loci_are_equal_ones_and_many_approach_the_limit():
    def mean(start, loci=None):
        model = dme.Model(dme.Forces(population_size=50, selection=0.05), start, loci, 0.0)
        return dme.predict(model, TIMES, method="diffusion").trait_mean

    listed = mean(dme.Frequency(0.2), dme.Loci([0.25], [50]))
    assert_allclose(mean(dme.Variances(additive=1, loci=50, frequency=0.2)), listed, rtol=1e-9)
    limit = mean(dme.Variances(additive=1))
    assert_allclose(mean(dme.Variances(additive=1, loci=1e7)), limit, rtol=1e-5)
    assert abs(listed / limit - 1).max() > 0.05


def test_the_likelihood_of_a_decaying_variance():
    exposure = 100 * -np.expm1(-TIMES / 100)
    expected = normal(0.05 * exposure, np.minimum.outer(exposure, exposure) / 50)
    found = density(lambda x: trait(dme.Variances(additive=x), selection=0.05), 1.0)
    assert found == pytest.approx(expected, abs=1e-3)


def test_smooth_forces_and_a_wandering_optimum_against_scipy():
    def size(t):
        return 200 * 0.1 ** (t / 100)

    def change(t, y):
        (mean, variance), covariance = y[:2], y[2:6].reshape(2, 2)
        flow = np.array([[-1, 1], [0, 0]]) * 0.05 * variance
        noise = flow @ covariance + covariance @ flow.T + np.diag([variance / size(t), 0.02])
        moments = [0.05 * variance * (0.06 * t - mean), 0.004 - variance / (2 * size(t))]
        return np.r_[moments, noise.ravel(), (flow @ y[6:].reshape(2, 2)).ravel()]

    first = np.r_[0, 1, np.zeros(4), np.eye(2).ravel()]
    path = integrate.solve_ivp(change, (0, 100), first, t_eval=TIMES, rtol=1e-10, atol=1e-12).y.T
    spreads, carried = path[:, 2:6].reshape(-1, 2, 2), path[:, 6:].reshape(-1, 2, 2)
    lagged = carried[:, 0] @ (np.linalg.inv(carried) @ spreads)[:, :, 0].T
    expected = normal(path[:, 0], np.tril(lagged) + np.tril(lagged, -1).T)

    def model(additive):
        optimum = dme.Wandering(dme.Tracking(dme.Ramp([0, 100], [0, 100]), 0.06), 0.02)
        start, sizes = (
            dme.Variances(additive=additive, mutational=0.004),
            dme.Ramp([200, 20], [0, 100], log=True),
        )
        return trait(start, sizes, stabilizing=0.05, optimum=optimum)

    assert density(model, 1.0) == pytest.approx(expected, abs=5e-3)
    assert_allclose(dme.predict(model(1.0), TIMES).trait_mean, path[:, 0], rtol=1e-6)


def test_a_wandering_optimum_with_many_loci_is_near_the_limit():
    def model(loci):
        optimum = dme.Wandering(4, 0.02)
        return lambda x: trait(
            dme.Variances(additive=x, loci=loci), stabilizing=0.03, optimum=optimum
        )

    assert density(model(1e4), 1.0) == pytest.approx(density(model(math.inf), 1.0), abs=0.03)


def test_a_covariate_in_any_units_gives_one_fit():
    rain = np.array([3.0, -1, 4, 0, -2])

    def slope(unit, offset):
        covariate = dme.Steps(rain * unit + offset, [20, 40, 60, 80])
        selection = dme.Tracking(covariate, Free(0.0), Free(0.0))
        fitted = dme.fit(trait(dme.Variances(additive=1), selection=selection), DATA)
        return fitted.parameters.loc["selection.slope"] * unit

    assert_allclose(slope(1e4, 1e6), slope(1, 0), rtol=0.02)


def test_where_only_products_are_fixed_the_fit_gives_those():
    def fitted(additive):
        start = dme.Variances(additive=additive, constant=True)
        return dme.fit(trait(start, Free(50.0), selection=Free(0.01)), DATA)

    with pytest.warns(dme.FitWarning, match="lacks full rank"):
        loose = fitted(Free(1.0))
    known = fitted(2.0)
    assert "only the products beta*V_A, V_A/N" in " ".join(loose.notes)
    assert loose.derived.standard_error["V_A"] == np.inf
    columns, rows = ["estimate", "standard_error"], ["beta*V_A", "V_A/N"]
    assert_allclose(loose.derived.loc[rows, columns], known.derived.loc[rows, columns], rtol=0.1)
    assert_allclose(known.derived.loc["beta*V_A"], 2 * known.parameters.loc["selection"], rtol=1e-6)
    size = known.parameters.loc["population_size"]
    assert_allclose(known.derived.loc["V_A/N", ["lower", "upper"]], 2 / size[["upper", "lower"]])
    assert known.aicc == pytest.approx(known.aic + 12 / 7)


def loci_fit(means, replicates):
    data = dme.Observations(
        TIMES, means, standard_errors={"trait_mean": 0.05}, replicates=replicates
    )
    model = trait(dme.Variances(additive=1, loci=Free(100.0)), selection=0.1)
    return dme.fit(model, data, method="diffusion")


def test_a_plateau_counts_the_loci():
    rng, effects = np.random.default_rng(1), np.full(20, 0.1**0.5)
    p = oracles.populations(rng, 10, 50, effects, 0.5, list(TIMES.astype(int)), lambda *_: 0.1)
    means = ((2 * p - 1) @ effects).mean(axis=1) + 0.05 * rng.standard_normal(10)
    result = loci_fit(means, 10)
    row = result.parameters.loc["start.loci"]
    assert 10 < row.lower < 20 < row.upper < 40
    assert_allclose(row[["lower", "upper"]], result.profile().iloc[0, 1:], rtol=0.01)


def test_no_plateau_leaves_the_loci_infinite(tmp_path):
    noise = 0.07 * np.array([1, -1, 1, 0, -1, 1, -1, 0, 1, -1])
    result = loci_fit(10.3 * -np.expm1(-TIMES / 100) + noise, 10)
    dme.save(result, tmp_path / "fit.json")
    for one in (result, dme.load(tmp_path / "fit.json")):
        row = one.parameters.loc["start.loci"]
        assert row.estimate == row.upper == np.inf and 50 < row.lower < 1e4
        assert one.model.is_infinitesimal and not one.warnings and "infinite" in one.notes[0]


def test_derivatives_of_a_prediction_in_both_modes():
    def last(additive):
        return dme.predict(
            trait(dme.Variances(additive=additive), selection=0.01), TIMES
        ).trait_mean[-1]

    assert jax.jit(jax.grad(last))(2.0) == pytest.approx(1 - np.exp(-1), rel=1e-6)
    assert_allclose(jax.vmap(jax.jacfwd(last))(np.array([1.0, 3])), 1 - np.exp(-1), rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dme.Variances(heritability=1.2, phenotypic=1), "heritability is 1.2"),
        (lambda: dme.Variances(additive=2, phenotypic=1), "contradict"),
        (lambda: dme.Variances(additive=1, environmental=1, phenotypic=3), "contradict"),
        (lambda: dme.Variances(heritability=0.3), "two of"),
        (lambda: dme.Variances(additive=1, loci=10, constant=True), "infinitely many"),
        (lambda: trait(dme.Variances(additive=1), mutation=1e-5), "`mutational`"),
        (lambda: trait(dme.Frequency(0.5), math.inf), "infinitely many loci"),
        (lambda: dme.predict(trait(dme.Variances(additive=1)), TIMES).density(0.5), "its `loci`"),
        (
            lambda: dme.fit(
                trait(dme.Variances(additive=Free(1.0))), dme.Observations([1], frequency=[0.5])
            ),
            "frequency, which needs a finite number of loci",
        ),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
