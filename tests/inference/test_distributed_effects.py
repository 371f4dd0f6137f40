"""Distributions of effects on a trait: predicted, swept, simulated, fitted and saved."""

import numpy as np
import pytest
from scipy import stats

import dme_jax as dme
from dme_jax import Free, Gamma, LogNormal, Mixture
from dme_jax._prediction.class_error import distribution_error

TIMES = np.arange(0, 45, 4)
FORCES = dme.Forces(population_size=100, selection=0.05)


def model_of(effects, classes=6):
    loci = dme.Loci.from_distribution(effects, 200, classes=classes)
    return dme.Model(FORCES, dme.Frequency(0.3), loci)


def predicted(effects, classes=6):
    return dme.predict(model_of(effects, classes), TIMES, method="diffusion")


def test_a_prediction_is_that_of_scipys_distribution_and_splits_by_class():
    own, scipys = predicted(Gamma(0.3, 0.8)), predicted(stats.gamma(0.8, scale=0.3 / 0.8))
    np.testing.assert_allclose(own.trait_mean, scipys.trait_mean, atol=1e-3)
    table = own.by_class()
    change = table.groupby("time")["change"].sum()
    np.testing.assert_allclose(change, own.trait_mean - own.trait_mean[0], atol=1e-9)
    # The loci are independent, so a class does as it would among others of its own effect.
    row = table.iloc[-3]
    alone = dme.Model(FORCES, dme.Frequency(0.3), dme.Loci([row.effect] * 6))
    alone = dme.predict(alone, TIMES, method="diffusion")
    assert (row.time, row["class"]) == (44, 3)
    assert row.frequency == pytest.approx(alone.frequency[-1], rel=1e-5)
    assert row.heterozygosity == pytest.approx(alone.heterozygosity[-1], rel=1e-5)
    assert row.change == pytest.approx(2 * row["count"] * row.effect * (row.frequency - 0.3))


def test_by_class_needs_finitely_many_loci():
    prediction = dme.predict(dme.Model(FORCES, dme.Variances(additive=1)), TIMES)
    with pytest.raises(ValueError, match="no classes"):
        prediction.by_class()


def test_classes_that_stand_poorly_for_a_distribution_are_reported():
    assert 0 < predicted(Gamma(0.3, 0.8)).reduction_error < 1e-3
    with pytest.warns(dme.ApproximationWarning, match="stand for the distribution"):
        predicted(LogNormal(1e-7, 2.5))


def test_the_check_sees_weak_effects_that_hold_the_polymorphism():
    """Against Wright's density, in the limit of rare mutation: 2pq goes as tanh(2Ns) / 2Ns."""
    forces = dme.Forces(population_size=10_000, selection=1, mutation=1e-8)
    loci = dme.Loci.from_distribution(Gamma(0.01, 0.3), 1, classes=8)
    effects = stats.gamma.ppf(np.linspace(0, 1, 10**5 + 1)[1:-1], 0.3, scale=0.01 / 0.3)
    listed = loci.in_classes()
    own, exact = (np.tanh(2e4 * x) / (2e4 * x) for x in (listed.effects, effects))
    error = abs(listed.counts @ own / exact.mean() - 1)
    found = distribution_error(dme.Model(forces, dme.Equilibrium(forces), loci), np.zeros(1))
    assert error > 0.05 and found == pytest.approx(error, rel=0.5)


def test_a_simulation_has_the_predicted_mean():
    last = dme.simulate(model_of(Gamma(0.3, 0.8)), TIMES, replicates=200, seed=1).trait_mean[-1]
    assert last == pytest.approx(predicted(Gamma(0.3, 0.8)).trait_mean[-1], abs=0.8)  # 4 errors.


def test_a_sweep_moves_a_mixtures_numbers():
    def mixture(shape, weight):
        return Mixture([Gamma(0.3, shape), 0, 0.5], [weight, 0.2, "rest"])

    grid = {"loci.effects.parts[0].shape": [-1, 0.5, 2], "loci.effects.weights[0]": [0, 0.8, 0.9]}
    swept = dme.sweep(model_of(mixture(1, 0.5), 4), TIMES, grid, method="diffusion")
    assert swept.ok.values.tolist() == [[False] * 3, [True, True, False], [True, True, False]]
    assert "weights" in str(swept.cause[1, 2].item())
    for (i, j), effects in {(1, 0): mixture(0.5, 0), (2, 1): mixture(2, 0.8)}.items():
        np.testing.assert_allclose(swept.trait_mean[i, j], predicted(effects, 4).trait_mean, 1e-4)
    assert 0 < swept.attrs["reduction_error"] < 0.05


@pytest.fixture(scope="module")
def fitted():
    truth = predicted(Gamma(-0.3, 0.8))
    errors = {"trait_mean": 0.5, "heterozygosity": 0.001}
    observed = dme.Observations(
        TIMES,
        truth.trait_mean,
        None,
        truth.heterozygosity,
        standard_errors=errors,
        replicates=np.inf,
    )
    with pytest.warns(dme.FitWarning, match="scatter far less"):
        return dme.fit(model_of(Gamma(Free(-0.05), Free(2))), observed, method="diffusion")


def test_a_fit_finds_the_distribution_and_keeps_its_sign(fitted, tmp_path):
    table = fitted.parameters
    assert list(table.index) == ["loci.effects.mean", "loci.effects.shape"]
    np.testing.assert_allclose(table.estimate, [-0.3, 0.8], rtol=1e-3)
    assert (table.lower < table.estimate).all() and (table.estimate < table.upper).all()
    assert (table.standard_error > 0).all()
    dme.save(fitted, tmp_path / "fit.json")
    assert dme.load(tmp_path / "fit.json").derived.equals(fitted.derived)


def test_a_fits_shares_are_scipys_with_the_scatter_of_the_estimates(fitted):
    def shares(mean, shape):  # 2Ns is 10 times the effect.
        return np.diff(
            stats.gamma.cdf([[0], [1], [10], [100], [np.inf]], shape, scale=-10 * mean / shape),
            axis=0,
        )

    rows = fitted.derived.filter(like="share", axis=0)
    assert list(rows.index)[::3] == ["share(|2Ns|<1)", "share(|2Ns|>100)"]
    np.testing.assert_allclose(rows.estimate, shares(*fitted.parameters.estimate)[:, 0], atol=1e-12)
    rng = np.random.default_rng(0)
    drawn = shares(
        *rng.multivariate_normal(fitted.parameters.estimate, fitted.covariance, 20_000).T
    )
    ends = np.quantile(drawn[:3], [0.025, 0.975], axis=1).T
    np.testing.assert_allclose(rows[["lower", "upper"]][:3], ends, rtol=0.03)
    assert (rows.lower >= 0).all() and "share(1<|2Ns|<10)" in str(fitted)
