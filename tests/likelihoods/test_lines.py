"""Lines that share a past, or the effects of a year, against Gaussians written out in full."""

import math

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import stats

import dme_jax as dme
from dme_jax import Free

TIMES = np.arange(0.0, 5)
VALUES = {
    "up": [1.0, 1.3, 1.2, 2.0, 2.1],
    "down": [1.0, 0.5, 0.1, 0.2, -0.6],
    "control": [1.0, 0.8, 0.8, np.nan, 0.9],
}
PUSH = {"up": 1, "down": -1, "control": 0}
NOTHING_ASSUMED = {"trait_mean": math.inf}


def observed(times, values, error=0.1, **options):
    return dme.Observations(times, values, standard_errors={"trait_mean": error}, **options)


DATA = {name: observed(TIMES, values) for name, values in VALUES.items()}


def line(selection, start, size=50):
    origin = None if isinstance(start, dme.Branch) else 1.0
    forces = dme.Forces(population_size=size, selection=selection)
    return dme.Model(forces, start, initial_trait_mean=origin)


def experiment(additive):
    start = dme.Variances(additive=additive, constant=True)
    return {name: line(0.3 * push, start) for name, push in PUSH.items()}


def written_out(additive):
    """The values after the base sample: times, residuals and covariance."""
    times, lines = np.tile(TIMES[1:], 3), np.repeat(list(PUSH.values()), 4)
    values = np.concatenate([x[1:] for x in VALUES.values()])
    drift = (lines[:, None] == lines) * np.minimum.outer(times, times) * additive / 50
    seen = ~np.isnan(values)
    residuals = values - 1 - 0.3 * lines * additive * times
    return times[seen], residuals[seen], (drift + 0.01 * np.eye(12))[np.ix_(seen, seen)]


def at(additive, data=DATA, **options):
    function = dme.log_likelihood(experiment(Free(1.0)), data, **options)
    return function({"start.additive": additive})


def test_a_shared_variance_joins_values_of_one_time_and_the_base_counts_once():
    times, residuals, covariance = written_out(0.8)
    later = stats.multivariate_normal(cov=covariance + 0.04 * (times[:, None] == times))
    expected = later.logpdf(residuals) + stats.norm(0, 0.05**0.5).logpdf(0)
    assert at(0.8, shared_variance={"trait_mean": 0.04}) == pytest.approx(expected, abs=1e-3)


def test_an_infinite_one_leaves_the_contrasts():
    times, residuals, covariance = written_out(0.8)
    basis = scipy.linalg.null_space(1.0 * (TIMES[:, None] == times)).T
    expected = stats.multivariate_normal(cov=basis @ covariance @ basis.T).logpdf(basis @ residuals)
    assert at(0.8, shared_variance=NOTHING_ASSUMED) == pytest.approx(expected, abs=1e-3)
    slope = jax.jit(jax.grad(lambda x: at(x, shared_variance=NOTHING_ASSUMED)))(0.8)
    ends = [at(x, shared_variance=NOTHING_ASSUMED) for x in (0.7999, 0.8001)]
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-4, rel=1e-5)


def test_a_greenhouse_trend_and_the_order_of_lines_change_nothing(tmp_path):
    falling = {k: observed(TIMES, np.array(VALUES[k]) - 0.7 * TIMES) for k in reversed(VALUES)}
    plain, moved = (
        dme.fit(experiment(Free(0.5)), data, shared_variance=NOTHING_ASSUMED)
        for data in (DATA, falling)
    )
    assert_allclose(moved.parameters, plain.parameters, rtol=1e-4)
    effects = [x.residuals.groupby("time")["shared"] for x in (plain, moved)]
    assert_allclose(effects[1].mean() - effects[0].mean(), -0.7 * TIMES, atol=1e-4)
    assert effects[1].std().max() < 1e-9 and "counts once" in plain.notes[0]
    assert plain.goodness_of_fit.degrees_of_freedom == 6
    dme.save(moved, tmp_path / "fit.json")
    assert_allclose(dme.load(tmp_path / "fit.json").profile(), plain.profile(), rtol=0.01)
    spread = plain.bootstrap(60, seed=0).standard_error
    assert_allclose(spread, plain.parameters.standard_error, rtol=0.3)


def test_fits_of_other_contrasts_are_not_compared():
    fits = {
        "contrasts": dme.fit(experiment(Free(0.5)), DATA, shared_variance=NOTHING_ASSUMED),
        "values": dme.fit(experiment(Free(0.5)), DATA),
    }
    with pytest.raises(ValueError, match="same infinite shared_variance"):
        dme.compare(fits)
    table = dme.compare({"free": fits["contrasts"], "fixed": experiment(0.8)})
    assert table.log_likelihood["fixed"] == pytest.approx(at(0.8, shared_variance=NOTHING_ASSUMED))


def test_base_samples_with_other_errors_are_separate():
    data = DATA | {"up": observed(TIMES, VALUES["up"], [0.2, 0.1, 0.1, 0.1, 0.1])}
    assert at(0.8, data) - at(0.8) == pytest.approx(stats.norm(0, 0.2).logpdf(0), abs=1e-4)


TREE = {"a": (None, 0), "b": ("a", 20), "c": ("b", 30), "d": ("a", 10)}
SEEN = {"a": [5, 20, 40], "b": [25, 30, 50], "c": [30, 45], "d": [15, 60]}
LAST_TOGETHER = {"ab": 20, "ac": 20, "ad": 10, "bc": 30, "bd": 10, "cd": 10}


def tree(start):
    return {
        name: line(0.0, dme.Branch(*split) if split[0] else start) for name, split in TREE.items()
    }


def tree_covariance(names, times):
    """With any number of neutral loci, the variance is 2V_A(1 − exp(−t/2N))."""
    forks = [[LAST_TOGETHER.get(min(x + y, y + x), np.inf) for x in names] for y in names]
    return -2 * np.expm1(-np.minimum(np.minimum.outer(times, times), forks) / 100)


@pytest.mark.parametrize("loci", [math.inf, 10])
@pytest.mark.parametrize("lines", ["abcd", "dc"])
def test_branches_share_their_drift_until_they_fork(loci, lines):
    names = [name for name in lines for _ in SEEN[name]]
    times = np.concatenate([SEEN[name] for name in lines])
    normal = stats.multivariate_normal(
        np.ones(times.size), tree_covariance(names, times) + 0.01 * np.eye(times.size)
    )
    values = normal.rvs(random_state=0)
    data = {name: observed(SEEN[name], values[np.equal(names, name)]) for name in lines}
    function = dme.log_likelihood(tree(dme.Variances(additive=Free(1.0), loci=loci)), data)
    assert function({"start.additive": 1.0}) == pytest.approx(normal.logpdf(values), abs=2e-3)


def test_a_forecast_of_a_branch_learns_from_its_relatives():
    data = {"a": observed([20, 40], [2.0, 2.4]), "b": observed([50], [1.5])}
    models = {"a": line(0.0, dme.Variances(additive=Free(1.0)))}
    models["b"] = line(0.0, dme.Branch("a", 20))
    result = dme.fit(models, data)
    covariance = tree_covariance("aabb", [20, 40, 50, 25]) * result.parameters.estimate.iloc[0]
    expected = 1 + covariance[3, :3] @ np.linalg.solve(
        covariance[:3, :3] + 0.01 * np.eye(3), [1, 1.4, 0.5]
    )
    ahead = result.forecast([10, 25]).set_index(["line", "time"])["mean"]
    assert ahead["b", 25] == pytest.approx(expected, abs=1e-4) and np.isnan(ahead["b", 10])


def test_a_branch_under_selection_against_simulated_populations():
    rng, effect, count = np.random.default_rng(0), 0.1**0.5, 6000

    def run(p, generations, gradient):
        for _ in range(generations):
            advantage = gradient((2 * p - 1).sum(axis=1, keepdims=True) * effect) * effect
            p = rng.binomial(100, p + advantage * p * (1 - p)) / 100
        return p

    early = run(np.full((count, 20), 0.5), 10, lambda _: 0.1)
    fork = run(early, 10, lambda _: 0.1)
    ends = [run(fork, 30, gradient) for gradient in (lambda _: 0.1, lambda z: -0.03 * z)]
    samples = 1 + effect * (2 * np.array([early, *ends]) - 1).sum(axis=-1)
    # The added overdominance cancels selection against the variance, which `run` leaves out.
    pulled = dme.Forces(population_size=50, stabilizing=0.03, optimum=1, overdominance=0.0015)
    models = {
        "a": line(0.1, dme.Variances(additive=Free(1.0), loci=20)),
        "b": dme.Model(pulled, dme.Branch("a", 20)),
    }
    normal = stats.multivariate_normal(samples.mean(axis=1), np.cov(samples) + 0.01 * np.eye(3))
    for shift in ([0, 0, 0], [0.4, 0.5, 0.5], [0, 0.5, -0.5]):
        values = normal.mean + shift
        data = {"a": observed([10, 50], values[:2]), "b": observed([50], values[2:])}
        found = dme.log_likelihood(models, data)({"start.additive": 1.0})
        assert found == pytest.approx(normal.logpdf(values), abs=0.12)


def test_a_branch_is_predicted_as_its_whole_history():
    start = dme.Variances(additive=1)
    models = {"a": line(0.1, start), "b": line(dme.Steps([5, -0.1, 0], [1, 3]), dme.Branch("a", 2))}
    whole = dme.predict(line(dme.Steps([0.1, -0.1, 0], [2, 3]), start), TIMES)
    assert_allclose(dme.predict(models, TIMES)["b"].trait_mean, whole.trait_mean, rtol=1e-7)


def fitted(models, data=DATA, **options):
    return lambda: dme.fit(experiment(Free(1.0)) | models, data, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (fitted({"up": line(0, dme.Branch("contrl", 1))}), "contrl"),
        (
            fitted({"up": line(0, dme.Branch("down", 1)), "down": line(0, dme.Branch("up", 1))}),
            "circle",
        ),
        (fitted({"up": line(0, dme.Branch("down", 2))}), "has a value at 1"),
        (fitted({"up": line(0, dme.Branch("down", Free(1.0)))}), "Free time"),
        (
            fitted(
                {"up": line(0, dme.Branch("down", 0))},
                DATA | {"up": observed(TIMES, VALUES["up"], replicates=2)},
            ),
            "different numbers of replicates",
        ),
        (fitted({}, shared_variance={"trait_mean": -1}), "0 or more"),
        (fitted({}, extra_variance=NOTHING_ASSUMED), "finite"),
        (
            lambda: dme.fit(
                experiment(Free(1.0))["up"], DATA["up"], shared_variance=NOTHING_ASSUMED
            ),
            "control line",
        ),
        (lambda: dme.predict(line(0, dme.Branch("a", 1)), TIMES), "dictionary"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
