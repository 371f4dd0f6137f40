"""Phenotypic variances as data, against a dense likelihood in NumPy and against normal samples."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

import dme_jax as dme
from dme_jax import Free
from dme_jax._likelihoods.gaussian import likelihood as gaussian
from dme_jax._likelihoods.gaussian.layout import Algorithm

TIMES, SIZES = np.array([0, 2, 5, 9, 14.0]), np.array([30, 4, 12, 2, 50])
MEANS, VARIANCES = np.array([0.1, 0.5, 0.2, 1.4, 1.1]), np.array([2.2, 0.9, np.nan, 3.1, 1.6])


def drifting(size=10, loci=math.inf, **variances):
    start = dme.Variances(**({"additive": 1, "environmental": 1.2} | variances), loci=loci)
    return dme.Model(dme.Forces(population_size=size), start)


def log_variances(variances, sizes):
    """Each log s² less its bias, and its variance, from the log-gamma distribution."""
    laws = [stats.loggamma(nu / 2, loc=np.log(2 / nu)) for nu in sizes - 1]
    return np.log(variances) - [law.mean() for law in laws], np.array([law.var() for law in laws])


@pytest.mark.parametrize("algorithm", [Algorithm.DENSE, Algorithm.BY_TIME])
def test_the_likelihood_is_that_of_numpy_with_drift_in_the_variance(algorithm, monkeypatch):
    """Five neutral loci from ½, whose moments of p − ½ follow linear equations."""
    monkeypatch.setattr(gaussian, "choose_algorithm", lambda *_, **__: algorithm)
    loci, rate, seen = 5, 1 / 20, ~np.isnan(VARIANCES)
    # With h = 4pq, E[h]′ = −h/2N and E[h²]′ = (4h − 6h²)/2N.
    h, squares = np.transpose([expm(np.array([[-1, 0], [4, -6]]) * rate * t).sum(1) for t in TIMES])
    earlier = np.minimum.outer(*2 * [np.arange(TIMES.size)])
    total = h + 1.2
    of_variance = (squares - h**2)[earlier] * np.exp(-rate * abs(TIMES[:, None] - TIMES)) / loci
    values, errors = log_variances(VARIANCES[seen], SIZES[seen])
    of_logs = (of_variance / np.outer(total, total))[np.ix_(seen, seen)] + np.diag(errors + 0.03)
    pooled = np.average(VARIANCES[seen], weights=SIZES[seen] - 1)
    of_means = 2 * (1 - h[earlier]) + np.diag(np.where(seen, VARIANCES, pooled) / SIZES)
    wanted = stats.multivariate_normal.logpdf(values, np.log(total[seen]), of_logs)
    wanted += stats.multivariate_normal.logpdf(MEANS, cov=of_means)  # Uncorrelated, by symmetry.

    data = dme.Observations(TIMES, MEANS, phenotypic_variance=VARIANCES, sample_sizes=SIZES)
    noise = {"phenotypic_variance": Free(0.03, name="extra")}
    found = dme.log_likelihood(drifting(loci=loci), data, method="diffusion", extra_variance=noise)
    assert found({"extra": 0.03}) == pytest.approx(wanted, abs=1e-4)


def test_small_samples_give_an_unbiased_fit_that_is_shown_and_saved_as_variances(tmp_path):
    rng, times = np.random.default_rng(0), np.repeat(np.arange(30.0), 10)
    variances = (rng.standard_normal((times.size, 4)) * 2**0.5).var(axis=1, ddof=1)
    data = dme.Observations(times, phenotypic_variance=variances, sample_sizes=4)
    fit = dme.fit(drifting(math.inf, environmental=Free(0.3)), data)
    values, errors = log_variances(variances, np.array([4]))
    total, error = np.exp(values.mean()), np.sqrt(errors[0] / times.size)
    assert abs(np.log(total / 2)) < 3 * error  # Plain logarithms would be 7 errors too low.
    assert fit.parameters.estimate.iloc[0] == pytest.approx(total - 1, rel=1e-3)
    assert fit.goodness_of_fit.chi_square == pytest.approx(values.var() / error**2, rel=1e-3)
    assert_allclose(fit.residuals[["observed", "fitted"]].T, [variances, [total] * 300], rtol=1e-3)
    (ahead,) = fit.forecast([29]).itertuples()
    assert_allclose([ahead.mean, ahead.upper], [total, total * (1 + 1.96 * error)], rtol=0.01)
    drawn = fit.bootstrap(20, seed=0)
    assert 0.5 < drawn.standard_error.iloc[0] / (total * error) < 1.5
    figure = fit.plot()
    assert figure.axes[0].dataLim.y0 > 0
    plt.close(figure)
    dme.save(fit, tmp_path / "fit.json")
    again = dme.load(tmp_path / "fit.json")
    assert again.forecast([29]).equals(fit.forecast([29]))


def test_simulated_samples_have_the_errors_of_normal_individuals():
    observe, times = ["trait_mean", "phenotypic_variance"], np.zeros(4000)
    sizes = np.r_[0, [4] * 3999]
    data = dme.simulate(drifting(), times, observe=observe, sample_size=sizes, replicates=2, seed=0)
    means, variances = data.trait_mean[1:], data.phenotypic_variance[1:]
    assert np.isnan([data.trait_mean[0], data.phenotypic_variance[0]]).all()
    assert stats.kstest(6 * variances / 2.2, stats.chi2(6).cdf).pvalue > 0.01
    ratios = means / data.standard_errors["trait_mean"][1:]
    assert stats.kstest(ratios, stats.t(6).cdf).pvalue > 0.01
    assert_allclose(data.standard_errors["phenotypic_variance"][1:], variances / 3**0.5)


def test_the_reader_pools_replicates_by_their_freedom_and_only_when_asked():
    samples = {(0, 1): [1, 2, 6], (0, 2): [0, 4], (1, 1): [3, 3], (1, 2): [1, 2, 3, 8], (2, 1): [5]}
    rows = [(*key, x) for key, own in (samples | {(2, 2): [4]}).items() for x in own]
    table = pd.DataFrame(rows, columns=["gen", "rep", "trait"])
    assert dme.read_observations(table).phenotypic_variance is None
    data = dme.read_observations(table, variances_as_data=True)
    wanted = np.array([(2 * 7 + 8) / 3, 29 / 3, np.nan])
    assert_allclose(data.phenotypic_variance, wanted)
    assert_allclose(data.standard_errors["phenotypic_variance"], wanted * (2 / 3) ** 0.5)
    again = dme.read_observations(data.to_dataframe())
    assert again.to_dataframe().equals(data.to_dataframe())
    with pytest.warns(UserWarning, match="phenotypic_variance"):
        plain = dme.read_observations(data.to_dataframe().iloc[:, :3])
    assert plain.phenotypic_variance is None


def observed(**options):
    return dme.Observations(TIMES, phenotypic_variance=VARIANCES, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: observed(sample_sizes=1), "2 or more individuals"),
        (lambda: dme.Observations([0], phenotypic_variance=0), "is 0, but must be a finite"),
        (lambda: dme.log_likelihood(drifting(), observed()), "has no errors"),
        (
            lambda: dme.log_likelihood(drifting(environmental=None), observed(sample_sizes=5)),
            "the model has no V_E",
        ),
        (
            lambda: dme.simulate(drifting(environmental=None), [0], observe="phenotypic_variance"),
            "the model has no V_E",
        ),
        (
            lambda: dme.read_observations(
                pd.DataFrame({"gen": [0], "mean": [1]}), variances_as_data=True
            ),
            "needs individuals",
        ),
    ],
)
def test_faults_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
