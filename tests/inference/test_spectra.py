"""Fits to spectra, against moment equations, Wright's formula and regressions written here."""

import functools
import re

import jax
import numpy as np
import pytest
from experiments import methods_of
from scipy import linalg, optimize, special, stats

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.optimise.objective import Objective
from dme_jax._inference.specification import specify

pytestmark = pytest.mark.filterwarnings("error::dme_jax.FitWarning")

N, MU, SITES, NOW, COPIES = 10_000, 1e-8, 1e7, 40_000, 10
THETA, K = 4 * N * MU * SITES, np.arange(1, COPIES)


def neutral(nu=1.0, tau=0.0, n=COPIES):
    """The entries 1 to n − 1 for θ = 1, a time τ after a step to the size ν."""
    k = np.arange(1, n)
    drift = (np.eye(n - 1, k=1) - 2 * np.eye(n - 1) + np.eye(n - 1, k=-1)) * k * (n - k) / (2 * nu)
    return nu / k + linalg.expm(drift * tau) @ ((1 - nu) / k)


def wright(gamma):
    """The steady spectrum for θ = 1, and each 2Ns below 0."""
    s, k = -2 * np.reshape(gamma, (-1, 1)), K[None]
    lost = special.hyp1f1(k, COPIES, -s) - np.exp(-s)
    return COPIES / (k * (COPIES - k)) * lost / -np.expm1(-s)


def gamma_spectrum(mean, shape):
    sizes = np.geomspace(1e-6, 1e7, 4000)
    chances = np.diff(stats.gamma.cdf(np.r_[0, sizes], shape, scale=-2 * N * mean / shape))
    return chances @ wright(-sizes * (sizes[0] / sizes[1]) ** 0.5)


def spectrum(counts, time=NOW):
    return dme.Spectrum(np.pad(counts, [(0, 0)] * (np.ndim(counts) - 1) + [(1, 1)]), time)


def sites(size=N, effects=0, count=SITES, *, first=N, selection=1, mutation=MU):
    before = dme.Forces(population_size=first, selection=1, mutation=mutation)
    after = dme.Forces(population_size=size, selection=selection, mutation=mutation)
    return dme.Model(after, dme.InfiniteSites(before), dme.Loci.from_distribution(effects, count))


def step(first, size, age):
    return dme.Steps([first, Free(size)], at=[Free(NOW - age)])


def misread(counts, share):
    return (1 - share) * counts + share * counts[..., ::-1]


def poisson(counts, means):
    return np.sum(special.xlogy(counts, means) - means - special.gammaln(counts + 1))


def test_the_likelihood_is_poisson_in_each_entry_that_is_used():
    """A line at two times: masked with 10 copies, and later folded with 7."""
    rng = np.random.default_rng(0)
    early, late = THETA * neutral(3, 0.05), THETA * neutral(3, 0.2, n=7)
    late = (late + late[::-1])[:3]
    counts = rng.poisson(early), rng.poisson(late)
    folded = dme.Spectrum([999, *counts[1], 0, 0, 0, 0], NOW, folded=True)
    data = [spectrum(counts[0], NOW - 3000).mask(1), folded]
    likelihood = dme.log_likelihood(sites(step(N, N, 100)), data)
    found = likelihood({"population_size[1]": 3 * N, "population_size.at[0]": NOW - 4000})
    assert found == pytest.approx(poisson(counts[0][1:], early[1:]) + poisson(counts[1], late))


@pytest.mark.parametrize(("first", "size", "age"), [(N, N, 100), (30, 1e7, 39_000), (3e6, 200, 5)])
def test_a_history_is_found_from_poor_guesses(first, size, age):
    first = Free(first)
    data = spectrum(misread(THETA * neutral(3, 0.2), 0.02))
    result = dme.fit(sites(step(first, size, age), first=first), data, misidentified=Free(0.2))
    assert result.converged and result.likelihood == "poisson"
    assert result.parameters.estimate.tolist() == pytest.approx(
        [N, 3 * N, NOW - 4000, 0.02], rel=3e-3
    )
    assert any("do not allow for linkage" in note for note in result.notes)


@functools.cache
def joint():
    """The expected spectra of a history and a distribution, whose fit must give those back."""
    history, options = step(N, N, 100), {"misidentified": {"syn": Free(0.1), "mis": Free(0.0)}}
    models = {"syn": sites(history), "mis": sites(history, dme.Gamma(Free(-1e-6), Free(5.0)))}
    spec = specify(models, dict.fromkeys(models, spectrum(1 / K)), **options)
    truth = np.array([3 * N, NOW - 4000, -0.01, 0.25, 0.02, 0.01])
    tables = Objective(spec, dme.Diffusion()).likelihood.resize_for(truth).residuals(truth)
    return dme.fit(models, {k: spectrum(x["expected"]) for k, x in tables.items()}, **options)


def test_a_history_and_a_distribution_are_fitted_together():
    assert joint().parameters.estimate.to_dict() == pytest.approx(
        {
            "population_size[1]": 3 * N,
            "population_size.at[0]": NOW - 4000,
            "mis.loci.effects.mean": -0.01,
            "mis.loci.effects.shape": 0.25,
            "syn.misidentified": 0.02,
            "mis.misidentified": 0.01,
        },
        rel=0.01,
    )


def test_the_gradient_through_a_history_and_a_distribution():
    likelihood, values = joint()._objective.at(joint()._x)
    values = values * np.linspace(0.97, 1.03, values.size)
    moves = np.diag(1e-5 * values)
    losses = [[likelihood.plain_loss(values + side * x)[0] for side in (1, -1)] for x in moves]
    differences = np.subtract(*np.transpose(losses)) / (2 * moves.diagonal())
    assert likelihood.score(values)[0].gradient == pytest.approx(differences, rel=1e-4)


def distorted():
    rng, factors = np.random.default_rng(1), 2.5 * np.linspace(1.4, 0.7, COPIES - 1)
    means = {"syn": 1 / K, "mis": gamma_spectrum(-0.01, 0.25)}
    return {name: rng.poisson(THETA * factors * x) for name, x in means.items()}


def effects_models(mean=-0.001, shape=None):
    return {"syn": sites(), "mis": sites(effects=dme.Gamma(Free(mean), shape or Free(0.5)))}


@functools.cache
def with_distortion():
    data = {name: spectrum(counts, 0) for name, counts in distorted().items()}
    return dme.fit(effects_models(), data, distortion=True)


def test_distortion_gives_the_binomial_estimates():
    """Given each entry's total, the selected sites are a binomial share, whatever its factor."""
    result, (syn, mis) = with_distortion(), distorted().values()

    def shares(x):
        selected = gamma_spectrum(-np.exp(x[0]), np.exp(x[1]))
        return selected / (selected + 1 / K)

    def loss(x):
        return -stats.binom.logpmf(mis, syn + mis, shares(x)).sum()

    best = optimize.minimize(loss, np.log([0.01, 0.25]), method="Nelder-Mead")
    assert abs(result.parameters.estimate).tolist() == pytest.approx(np.exp(best.x), rel=0.01)
    assert result.log_likelihood == pytest.approx(
        poisson(syn + mis, syn + mis) - best.fun, abs=0.01
    )
    p, total = shares(best.x), syn + mis
    pearson = np.sum((mis - p * total) ** 2 / (total * p * (1 - p)))
    assert result.goodness_of_fit[:2] == pytest.approx((pearson, 7), abs=0.02)
    assert result.effective_parameters == pytest.approx(11)


def test_the_bootstrap_and_the_profile_agree_with_the_information():
    result, name = with_distortion(), "mis.loci.effects.shape"
    wald = result.parameters.loc[name]
    drawn = result.bootstrap(300, seed=0).loc[name]
    assert drawn.standard_error == pytest.approx(wald.standard_error, rel=0.15)
    profile = result.profile(name).loc[name]
    assert profile.upper - profile.lower == pytest.approx(wald.upper - wald.lower, rel=0.1)


def test_the_log_likelihood_can_be_transformed():
    result = with_distortion()
    likelihood = dme.log_likelihood(effects_models(), result.observations, distortion=True)
    best = result.parameters.estimate.to_dict()
    value, gradient = jax.jit(jax.value_and_grad(likelihood))(best)
    assert value == pytest.approx(result.log_likelihood)
    assert max(abs(gradient[k] * result.parameters.standard_error[k]) for k in best) < 0.1
    assert likelihood(best | {"mis.loci.effects.shape": -1.0}) == -np.inf


def test_relaxed_selection_is_found():
    """The data are the reference spectrum 0.1 × 2N generations after 2Ns = −20 ended."""
    counts = np.full(COPIES - 1, np.nan)
    counts[[0, 1, 4, 8]] = THETA * np.array([0.447041, 0.095145, 0.001983, 0.000003])
    relaxed = dme.Steps([1, 0], at=[Free(NOW / 2)])
    result = dme.fit(sites(effects=-20 / (2 * N), selection=relaxed), spectrum(counts))
    assert NOW - result.parameters.estimate.item() == pytest.approx(2000, rel=2e-3)


def test_spectra_add_to_a_series_of_means():
    size = Free(2000.0)
    data = {"syn": spectrum(THETA / 100 / K, 0)}
    errors = {"trait_mean": 0.1}
    data["trait"] = dme.Observations([10, 50], trait_mean=[0.3, -0.2], standard_errors=errors)
    models = {"syn": sites(size, first=size)}
    models["trait"] = dme.Model(dme.Forces(population_size=size), dme.Variances(additive=1.0))
    both, at = dme.log_likelihood(models, data), {"population_size": 150.0}
    alone = dme.log_likelihood(models["trait"], data["trait"])(at)
    assert both(at) == pytest.approx(alone + poisson(THETA / 100 / K, 0.015 * THETA / K))
    result = dme.fit(models, data)
    assert result.likelihood == "gaussian + poisson"
    assert result.parameters.estimate.item() == pytest.approx(100, rel=0.01)


def test_only_theta_is_determined():
    size = Free(500.0)
    with pytest.warns(dme.FitWarning, match="not determined"):
        result = dme.fit(sites(size, first=size, mutation=Free(1e-6)), spectrum(THETA / K, 0))
    error = 1.96 / np.sum(THETA / K) ** 0.5
    found = re.search(
        r"only the product θ.* is (\S+) \((\S+) to (\S+)\)", result.notes[-1]
    ).groups()
    assert np.array(found, float) == pytest.approx(THETA * np.exp([0, -error, error]), rel=2e-4)


def test_a_spectrum_of_another_number_of_sites_is_noted():
    data = dme.Spectrum(spectrum(misread(THETA / K, 0.05)).counts, sites=2 * SITES)
    result = dme.fit(sites(), data, misidentified=Free(0.01))
    assert "is of 2e+07 sites, but its model has 1e+07" in result.notes[-1]


def test_a_poor_fit_is_reported():
    with pytest.warns(dme.FitWarning, match="spectra scatter more"):
        dme.fit(sites(count=Free(1e3)), spectrum(THETA * neutral(3, 0.2)))


# Linkage. Each site comes with four others of the same frequency, so every variance is five times
# the Poisson one.


def linked(seed, blocks=18, share=0.05):
    means = misread(THETA / K, share) / blocks / 5
    return spectrum(5 * np.random.default_rng(seed).poisson(means, (blocks, COPIES - 1)))


def fit_linked(data, misidentified=None):
    return dme.fit(sites(count=Free(1e6)), data, misidentified=misidentified or Free(0.01))


def test_blocks_give_the_sandwich_of_a_poisson_regression():
    result, rows = fit_linked(data := linked(0)), data.counts[:, 1:-1]
    count, share = result.parameters.estimate
    means = count / SITES * misread(THETA / K, share)
    slopes = np.array([means / count, count / SITES * THETA * (1 / K[::-1] - 1 / K)]) / means
    bread, scores = np.linalg.inv(slopes * means @ slopes.T), rows @ slopes.T
    few = (stats.t.ppf(0.975, 17) / stats.norm.ppf(0.975)) ** 2
    sandwich = bread @ (18 * np.cov(scores.T)) @ bread * few
    errors = np.diag(sandwich) ** 0.5
    assert result.covariance.to_numpy() == pytest.approx(sandwich, rel=0.08)  # Skew widens it.
    assert result.effective_parameters == pytest.approx(np.trace(18 * np.cov(scores.T) @ bread))
    assert result.bootstrap(600, seed=0).standard_error.tolist() == pytest.approx(errors, rel=0.1)
    profile = result.profile()
    assert (profile.upper - profile.lower).tolist() == pytest.approx(3.92 * errors, rel=0.02)
    assert "Linkage widens" in result.notes[-1]


def test_blocks_keep_the_level_of_a_test_and_of_the_aic():
    """Taking these sites as independent would reject 38% of the time."""
    p_values, wrong = [], 0
    for seed in range(40):
        null, general = (fit_linked(linked(seed, 12), share) for share in (0.05, None))
        p_values.append(dme.likelihood_ratio_test(null, general).p_value)
        wrong += dme.compare({"null": null, "general": general}).index[0] != "null"
    assert stats.kstest(p_values, "uniform").pvalue > 0.01 and np.less(p_values, 0.05).sum() <= 5
    assert wrong <= 12
    data = linked(0, share=0.1)
    with pytest.warns(dme.FitWarning, match="Linkage does not explain"):
        null = fit_linked(data, 0.05)
    assert dme.likelihood_ratio_test(null, fit_linked(data)).p_value < 1e-3


def test_a_simulated_test_keeps_the_linkage():
    """At a bound the statistic over 5 is half 0, and half chi-square."""
    data = linked(4, 100, share=0.013)
    null = dme.fit(sites(count=Free(1e6)), data)
    test = dme.likelihood_ratio_test(null, fit_linked(data), samples=99)
    assert "bound" in test.reason and stats.chi2.sf(test.statistic, 1) < 0.01
    assert 0.4 < test.p_value / (stats.chi2.sf(test.statistic / 5, 1) / 2) < 2.5


def test_blocks_that_are_correlated_with_their_neighbours_are_merged():
    """Four equal parts of a block say no more than the whole does."""
    whole = linked(0, 12)
    parts = fit_linked(dme.Spectrum(np.repeat(whole.counts, 4, axis=0) / 4, NOW))
    assert "the 48 were merged into 12" in parts.notes[0]
    assert all(x in methods_of(parts) for x in ("Poisson", "Godambe", "between 12 blocks"))
    assert parts.parameters.to_numpy() == pytest.approx(fit_linked(whole).parameters.to_numpy())


def test_few_or_unequal_blocks_are_reported():
    counts = linked(0, 4).counts * np.array([[0.1], [0.2], [0.7], [3]])
    with pytest.warns(dme.FitWarning, match="only 4 blocks"):
        result = fit_linked(dme.Spectrum(counts))
    assert any("Blocks of one size" in note for note in result.notes)
    with pytest.warns(dme.FitWarning, match="posterior"):
        dme.log_likelihood(sites(count=Free(1e6)), linked(0))


@pytest.mark.parametrize("fitted", [lambda: fit_linked(linked(0)), with_distortion, joint])
def test_a_saved_fit_goes_on_working(fitted, tmp_path):
    dme.save(result := fitted(), tmp_path / "fit.json")
    loaded, name = dme.load(tmp_path / "fit.json"), result.parameters.index[-1]
    assert repr(loaded) == repr(result) and loaded.residuals.equals(result.residuals)
    assert dme.compare({"first": result, "again": loaded}).delta_aic.tolist() == [0, 0]
    if fitted is not joint:
        assert loaded.profile(name).to_numpy() == pytest.approx(result.profile(name), rel=1e-3)


ONE, LARGER = spectrum(THETA / K), spectrum(np.ones(19))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"a": ONE, "b": LARGER}, {"distortion": True}, r"n = 10 and .* n = 20.*project\(10\)"),
        ({"a": ONE, "b": ONE.fold()}, {"distortion": True}, "only one is folded"),
        ({"a": ONE, "b": ONE.at(5)}, {"distortion": True}, "only one of its time"),
        ({"a": ONE, "b": ONE.fold()}, {"misidentified": Free(0.01)}, "of 'b' is folded"),
        ({"a": ONE}, {"misidentified": {"c": 0.1}}, "line of spectra in misidentified"),
        (ONE, {"misidentified": 0.7}, "from 0 to 0.5"),
        ({"a": ONE, "b": spectrum(np.zeros(9))}, {}, "of 'b' has no variable sites"),
        ({"a": ONE, "b": linked(0)}, {}, "in 1 block, and that of 'b' in 18"),
        ([ONE, 3], {}, "not of spectra"),
        (ONE, {"likelihood": "gaussian"}, "Spectra have the Poisson"),
        (ONE, {"hold_covariance": True}, "hold_covariance"),
        (dme.Observations([1], frequency=[0.5]), {"distortion": True}, "is for spectra"),
    ],
)
def test_what_cannot_be_fitted_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        dme.fit(sites(count=Free(1e6)), data, **options)


def test_a_forecast_of_spectra_is_refused():
    with pytest.raises(ValueError, match="has only spectra"):
        with_distortion().forecast([10])


def test_sites_that_mutate_both_ways_give_the_size_of_a_beta_binomial():
    counts = SITES * stats.betabinom.pmf(np.arange(COPIES + 1), COPIES, 0.4, 0.4)
    forces = dme.Forces(population_size=Free(N / 2), mutation=0.1 / N)
    model = dme.Model(forces, dme.Equilibrium(forces), dme.Loci.from_distribution(0, SITES))
    assert dme.fit(model, dme.Spectrum(counts)).parameters.estimate.item() == pytest.approx(N, 1e-3)


def test_a_sweep_of_infinitely_many_sites_needs_no_check():
    found = dme.sweep(sites(), [1], {"mutation": [MU, 2 * MU]})
    assert found.heterozygosity[0].item() == pytest.approx(4 * N * MU, rel=1e-4)
    assert found.error.values.tolist() == [0, 0]
