"""`fit` on one kind of experiment: 50 loci in 200 gene copies, with the trait at ten times."""

import json
import math
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from experiments import DATA, NOISE, TIMES, exact_fit, methods_of, neutral_density, observed, trait
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference import approximation


@pytest.fixture(scope="module")
def result():
    return exact_fit(trait(Free(0.0)))


def test_the_estimate_maximises_the_public_likelihood(result):
    likelihood = dme.log_likelihood(trait(Free(0.0)), DATA)
    best = optimize.minimize_scalar(
        lambda s: -float(likelihood({"selection": s})), bounds=(0, 0.02), options={"xatol": 1e-8}
    )
    estimate, error, lower, upper = result.parameters.loc["selection"]
    assert result.converged and not result.warnings
    assert estimate == pytest.approx(best.x, abs=0.01 * error)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert result.aic == pytest.approx(2 - 2 * result.log_likelihood)
    assert lower < 0.01 < upper and result.model.forces.selection == estimate
    assert likelihood({"selection": 0.0}) == pytest.approx(
        neutral_density(DATA).logpdf(DATA.trait_mean), abs=1e-3
    )

    profile = result.profile().loc["selection"]
    for end in (profile.lower, profile.upper):
        assert 2 * (result.log_likelihood - likelihood({"selection": end})) == pytest.approx(
            3.84, abs=0.03
        )


def test_numpyro_samples_the_likelihood(result):
    import numpyro
    from numpyro import distributions, infer

    likelihood = dme.log_likelihood(trait(Free(0.0)), DATA, method=dme.Diffusion(nodes=24))

    def model():
        selection = numpyro.sample("selection", distributions.Uniform(0, 0.02))
        numpyro.factor("data", likelihood({"selection": selection}))

    sampler = infer.MCMC(
        infer.NUTS(model, max_tree_depth=2), num_warmup=40, num_samples=100, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    draws, (estimate, error) = sampler.get_samples()["selection"], result.parameters.iloc[0, :2]
    assert float(draws.mean()) == pytest.approx(estimate, abs=0.6 * error)
    assert float(draws.std()) == pytest.approx(error, rel=0.4)


def test_the_bootstrap_agrees_with_the_standard_error(result):
    sampled = result.bootstrap(60, seed=1)
    assert sampled.standard_error.iloc[0] == pytest.approx(
        result.parameters.standard_error.iloc[0], rel=0.3
    )


def test_a_second_fit_of_the_same_shape_compiles_nothing(result, compilations):
    exact_fit(trait(Free(0.003), size=120), observed(lambda t: -0.004, seed=5, replicates=3))
    assert not compilations


def test_the_general_method_descends_and_is_then_checked(result):
    weak = observed(lambda t: 0.002)
    kept = dme.fit(trait(Free(0.0)), weak)
    assert kept.method == "general" and not kept.notes
    assert_allclose(kept.parameters, exact_fit(trait(Free(0.0)), weak).parameters, atol=5e-4)

    precise = observed(lambda t: 0.02, replicates=400)
    precise = dme.Observations(
        TIMES, precise.trait_mean, standard_errors={"trait_mean": NOISE}, replicates=400
    )
    refined = dme.fit(trait(Free(0.0)), precise)
    assert refined.method == "diffusion" and "went on with the exact diffusion" in str(
        refined
    ).replace("\n ", "")
    with pytest.warns(dme.ApproximationWarning, match="standard errors"):
        rough = dme.fit(trait(Free(0.0)), precise, refine=False)
    assert rough.method == "general" and "did not pass its check" in methods_of(rough)
    assert "maximum entropy" in methods_of(kept) and "agreed with it" in methods_of(kept)
    assert "maximum entropy" not in methods_of(refined) and "It replaced" in methods_of(refined)


def test_a_default_fit_follows_the_general_methods_own_gradient():
    data = dme.simulate(
        trait(0.005), TIMES, seed=2, observe=["trait_mean"], standard_errors={"trait_mean": NOISE}
    )
    default, own = (dme.fit(trait(Free(0.0)), data, refine=x) for x in (True, False))
    assert default.method == own.method == "general"
    error = own.parameters.standard_error.iloc[0]
    assert_allclose(default.parameters, own.parameters, atol=1e-6 * error)
    assert default.log_likelihood == pytest.approx(own.log_likelihood, abs=1e-9)


def test_a_slow_search_is_checked_first_and_ends_where_it_would_have(monkeypatch):
    model, weak = trait(dme.FreeCurve(4)), observed(lambda t: 0.002)
    default, own = (dme.fit(model, weak, refine=x) for x in (True, False))
    assert default.method == own.method == "general"
    assert default.log_likelihood == pytest.approx(own.log_likelihood, abs=0.01)
    errors = own.parameters.standard_error.to_numpy()[:, None]
    assert_allclose(default.parameters / errors, own.parameters / errors, atol=0.02)

    searched, search = [], approximation.search

    def recording(objective, *given, **options):
        searched.append(objective.method.name)
        return search(objective, *given, **options)

    monkeypatch.setattr(approximation, "search", recording)
    precise = observed(lambda t: 0.02, replicates=400)
    refined = dme.fit(model, precise)
    assert searched == ["diffusion"] and "The general method's error moves" in refined.notes[0]
    assert_allclose(refined.parameters, exact_fit(model, precise).parameters)


def test_selection_that_steps_twice_is_recovered_with_its_times():
    data = observed(lambda t: 0.02 if t < 33 else -0.03 if t < 66 else 0.02, replicates=5)
    found = exact_fit(trait(dme.Steps(Free([0.0, 0, 0]), at=Free([5.0, 12]))), data)
    truth, rows = [0.02, -0.03, 0.02, 33, 66], found.parameters
    assert list(rows.index[2:4]) == ["selection[2]", "selection.at[0]"]
    assert found.converged and (rows.lower < truth).all() and (rows.upper > truth).all()
    trait_panel, selection_panel = found.plot().axes
    assert_allclose(trait_panel.lines[0].get_ydata().astype(float), data.trait_mean)
    assert_allclose(selection_panel.lines[0].get_ydata()[[0, 200, -1]], rows.estimate[:3])


def test_model_choice(result):
    test = dme.likelihood_ratio_test(trait(), result)
    expected = 2 * (result.log_likelihood - neutral_density(DATA).logpdf(DATA.trait_mean))
    assert test == pytest.approx((expected, 1, stats.chi2.sf(expected, 1)), rel=1e-3)
    table = dme.compare({"drift": trait(), "selection": result})
    assert list(table.index) == ["selection", "drift"]
    assert table.delta_aic["drift"] == pytest.approx(expected - 2, abs=0.01)
    with pytest.raises(ValueError, match="other observations"):
        dme.compare({"a": result, "b": exact_fit(trait(Free(0.0)), observed(lambda t: 0, seed=3))})
    with pytest.raises(ValueError, match="smaller model first"):
        dme.likelihood_ratio_test(result, result)


@pytest.mark.filterwarnings("ignore:population_size is unbounded")
def test_size_and_extra_variance_from_the_fluctuations_alone():
    data = observed(lambda t: 0, seed=2)
    noisy = dme.Observations(
        TIMES, data.trait_mean + 2 * (-1) ** np.arange(10), standard_errors=data.standard_errors
    )
    found = exact_fit(trait(size=Free(50.0)), noisy, extra_variance={"trait_mean": Free(1.0)})

    def loss(x):
        drift = neutral_density(data, np.exp(x[0])).cov
        return -stats.multivariate_normal(np.full(10, -20), drift + x[1] * np.eye(10)).logpdf(
            noisy.trait_mean
        )

    best = optimize.minimize(loss, [4, 1], method="Nelder-Mead")
    assert_allclose(found.parameters.estimate, [np.exp(best.x[0]), best.x[1]], rtol=0.02)
    with pytest.warns(dme.FitWarning, match="scatter more than the model allows"):
        exact_fit(trait(Free(0.0)), noisy)


def test_residuals_and_forecast_of_a_neutral_fit():
    data, density = observed(lambda t: 0, seed=4), neutral_density(DATA)
    model = dme.Model(trait().forces, dme.Frequency(0.3), dme.Loci([1], [50]), Free(0.0))
    found, inverse, ones = exact_fit(model, data), np.linalg.inv(density.cov), np.ones(10)
    variance = 1 / (ones @ inverse @ ones)
    level = variance * ones @ inverse @ data.trait_mean
    assert_allclose(found.parameters.iloc[0, :2], [level, variance**0.5], atol=0.02)
    whitened = np.linalg.solve(np.linalg.cholesky(density.cov), data.trait_mean - level)
    assert_allclose(found.residuals.whitened, whitened, atol=0.02)
    assert found.goodness_of_fit.p_value == pytest.approx(
        stats.chi2.sf(whitened @ whitened, 9), abs=0.01
    )
    assert len(found.plot_residuals().axes) == 1

    # Kriging, with the unknown level.
    across, later = np.diag(density.cov) - NOISE**2, 42 * -np.expm1(-150 / 200)
    gain, ahead = across @ inverse, found.forecast([150]).iloc[0]
    spread = later - gain @ across + variance * (1 - gain.sum()) ** 2
    assert ahead["mean"] == pytest.approx(level + gain @ (data.trait_mean - level), abs=0.01)
    assert ahead.upper - ahead["mean"] == pytest.approx(1.96 * spread**0.5, rel=1e-3)
    fresh = found.forecast([150], same_populations=False).iloc[0]
    assert fresh.parameter_upper == pytest.approx(found.parameters.upper.iloc[0])


def test_a_long_forecast_takes_little_memory_and_agrees_with_a_short_one(result):
    times = np.linspace(0, 300, 2000)
    short = result.forecast(times[[1999, 3, 700]])
    tracemalloc.start()
    long, peak = result.forecast(times), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000**2  # An eighth of one matrix of all the times.
    pd.testing.assert_frame_equal(
        long.iloc[[1999, 3, 700]].reset_index(drop=True), short, rtol=1e-5
    )


def test_a_founder_size_is_found_though_it_lasts_a_moment():
    def founded(size):
        forces = dme.Forces(population_size=dme.Ramp([size, 20_000], [0, 100], log=True))
        return dme.Model(forces, dme.Frequency(0.5), dme.Loci([1], [50]))

    times, rng = np.arange(500, 5001, 500), np.random.default_rng(0)
    exposure = 100 * (1 / 40 - 1 / 40_000) / np.log(1000) + (times - 100) / 40_000
    covariance = 50 * -np.expm1(-np.minimum.outer(exposure, exposure))
    draws = rng.multivariate_normal(np.zeros(10), covariance, 40)
    found = exact_fit(
        founded(Free(100.0)), {i: dme.Observations(times, x) for i, x in enumerate(draws)}
    )
    assert found.parameters.lower.iloc[0] < 20 < found.parameters.upper.iloc[0] < 60
    known = exact_fit(
        dme.Model(founded(20).forces, dme.Frequency(0.5), dme.Loci([1], [50]), Free(0.0)),
        dme.Observations(times, draws[0]),
    )
    assert_allclose(known.residuals.drift_error, np.diag(covariance) ** 0.5, rtol=1e-5)
    assert known.residuals.drift_error[0] == pytest.approx(3.94, abs=0.005)


def test_a_trait_on_the_default_locus_is_doubted_twice(tmp_path):
    data = dme.Observations(
        TIMES / 10, np.linspace(1.2, 1.27, 10), standard_errors={"trait_mean": 0.0035}
    )
    forces, start = dme.Forces(population_size=50, selection=Free(0.0)), dme.Frequency(0.5)
    model = dme.Model(forces, start, None, Free(1.2))
    dme.write_model(model, tmp_path / "model.toml")
    for given in (model, dme.read_model(tmp_path / "model.toml")):
        with pytest.warns(dme.FitWarning):
            assumed, scatter = exact_fit(given, data).warnings
        assert "one locus of effect 1" in assumed and "scatter far less" in scatter
    with pytest.warns(dme.FitWarning, match="scatter far less"):
        assert len(exact_fit(dme.Model(forces, start, dme.Loci(), Free(1.2)), data).warnings) == 1


@pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")
def test_the_bootstrap_of_fractional_loci_has_the_likelihoods_drift():
    model = dme.Model(
        dme.Forces(population_size=100),
        dme.Frequency(0.3),
        dme.Loci([0.1, 4], [50, 0.3]),
        Free(0.0),
    )
    found = exact_fit(model, dme.simulate(trait(), [5], seed=0, observe="trait_mean"))
    expected = ((0.5 + 16 * 0.3) * 0.84 * -np.expm1(-5 / 200)) ** 0.5
    # A search may stop 0.007 errors short, and one side is then widened by up to 0.4%.
    assert found.parameters.standard_error.iloc[0] == pytest.approx(expected, rel=2e-3)
    assert found.bootstrap(200, seed=0).standard_error.iloc[0] == pytest.approx(expected, rel=0.15)


@pytest.mark.filterwarnings("ignore::dme_jax.FitWarning", "ignore::dme_jax.ApproximationWarning")
def test_the_bootstrap_truncates_u_at_the_methods_epsilon():
    forces = dme.Forces(population_size=50, selection=Free(0.0), mutation=0.002)
    start = dme.Equilibrium(dme.Forces(population_size=50, mutation=0.002))
    model, method = dme.Model(forces, start, dme.Loci([1], [400])), dme.GeneralMaxEnt(0.02)
    neutral = dme.Model(start.forces, start, model.loci)
    u = dme.predict(neutral, TIMES, method=dme.WrightFisher(0.02), check=False).observables[:, 2]
    found = dme.fit(model, dme.Observations(TIMES, U=u), method=method)
    sampled = found.bootstrap(12, seed=0).iloc[0]
    assert abs(sampled.lower + sampled.upper) / 2 < 1.5 * found.parameters.standard_error.iloc[0]


def test_lines_share_what_is_one_free_and_keep_the_rest():
    size, data = (
        Free(60.0),
        {"$high": observed(lambda t: 0.01), "=low": observed(lambda t: -0.01, 1)},
    )
    found = exact_fit({name: trait(Free(0.0), size) for name in data}, data)
    rows = found.parameters
    assert list(rows.index) == ["population_size", "$high.selection", "=low.selection"]
    assert (rows.lower < [100, 0.01, -0.01]).all() and (rows.upper > [100, 0.01, -0.01]).all()
    assert found.model["=low"].forces.population_size == rows.estimate.iloc[0]
    with pytest.raises(ValueError, match=r"lines \['a'\], but the observations"):
        exact_fit({"a": trait(size=size)}, data)


def test_a_bound_that_binds_is_named_and_has_no_interval():
    with pytest.warns(dme.FitWarning) as caught:
        found = exact_fit(trait(Free(0.0, -0.01, 0.01)), observed(lambda t: 0.05))
    assert any("selection is at its upper bound" in str(w.message) for w in caught)
    assert_allclose(found.parameters.iloc[0], [0.01, np.nan, np.nan, np.nan])
    with pytest.raises(ValueError, match="guess 0.02 lies outside"):
        Free(0.02, -0.01, 0.01)


def test_a_flat_trait_does_not_determine_the_size():
    model = dme.Model(
        trait(Free(0.001), Free(100.0)).forces, dme.Frequency(0.3), dme.Loci([1], [50]), 0.5
    )
    with pytest.warns(dme.FitWarning, match="population_size is .*determine"):
        found = exact_fit(model, dme.Observations(TIMES, np.full(10, 0.5)))
    assert found.parameters.upper["population_size"] == np.inf


def test_more_free_values_than_observations():
    errors = {"trait_mean": NOISE}
    data = dme.Observations(
        TIMES[:4], DATA.trait_mean[:4], standard_errors=errors, replicates=math.inf
    )
    with pytest.warns(dme.FitWarning) as caught:
        found = exact_fit(trait(dme.Steps(Free(np.zeros(12)), at=3 * np.arange(1, 12))), data)
    assert any("rank" in str(w.message) for w in caught)
    assert np.isinf(found.parameters.standard_error).all() and np.isfinite(found.log_likelihood)


def test_a_saved_fit_comes_back_whole_and_still_works(result, tmp_path):
    dme.save(result, tmp_path / "fit.json")
    loaded = dme.load(tmp_path / "fit.json")
    assert (
        str(loaded) == str(result)
        and loaded.model.forces.selection == result.model.forces.selection
    )
    for name in ("parameters", "residuals", "covariance"):
        pd.testing.assert_frame_equal(
            getattr(loaded, name), getattr(result, name), check_exact=True
        )
    pd.testing.assert_frame_equal(loaded.profile(), result.profile(), rtol=1e-6)

    document = json.loads((tmp_path / "fit.json").read_text())
    for change, message in (
        ({"format_version": 4}, "Upgrade dme-jax"),
        ({"residuals": 3}, "damaged"),
    ):
        (tmp_path / "bad.json").write_text(json.dumps(document | change))
        with pytest.raises(ValueError, match=message):
            dme.load(tmp_path / "bad.json")


def test_a_fit_with_a_function_is_refused_before_anything_is_written(tmp_path):
    model = dme.Model(
        dme.Forces(population_size=100, optimum=lambda t: t),
        dme.Frequency(0.5),
        dme.Loci(),
        Free(0.0),
    )
    found = exact_fit(model, dme.Observations([0, 1], [1.0, 1.2], replicates=math.inf))
    assert found.parameters.iloc[0, :2].tolist() == pytest.approx([1.1, 0.1], abs=1e-3)
    with pytest.raises(ValueError, match="function of your own"):
        dme.save(found, tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((trait(), DATA), {}, "nothing to fit"),
        ((trait(Free(0.0)), [1, 2]), {}, "observations holds a list"),
        ((trait(Free(0.0)), DATA), {"extra_variance": {"trait": 1}}, "Did you mean 'trait_mean'"),
        ((trait(size=Free(9.0)), DATA), {"method": "wright-fisher"}, "cannot fit population_size"),
        ((trait(Free(0.0)), dme.Observations([1], U=[-3])), {"method": "diffusion"}, "hold U or V"),
        (
            (
                trait(size=dme.FreeCurve(initial=9), selection=Free(0, name="population_size[0]")),
                DATA,
            ),
            {},
            "both called",
        ),
    ],
)
def test_bad_requests(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        dme.fit(*arguments, **options)
