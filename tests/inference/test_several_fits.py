"""Fits to several traits, against the normal density written out, and under changes of basis."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dme_jax as dme
from dme_jax import Free

TRAITS = ("a", "b")
TIMES = np.arange(1.0, 13)
G, NOISE = np.array([[1, 0.99], [0.99, 2]]), np.array([[0.04, 0.03], [0.03, 0.09]])


def covariance(additive, noise=NOISE):
    return np.kron(np.minimum.outer(TIMES, TIMES) / 20, additive) + np.kron(np.eye(12), noise)


def drawn(additive=G, seed=0):
    means = np.outer(TIMES, additive @ [0.2, 0]).ravel()
    return (
        np.random.default_rng(seed).multivariate_normal(means, covariance(additive)).reshape(-1, 2)
    )


MEANS = drawn()


def observed(means=MEANS, noise=NOISE):
    errors = np.diag(noise) ** 0.5
    return dme.Observations(
        TIMES,
        dict(zip(TRAITS, means.T, strict=True)),
        standard_errors={"trait_mean": dict(zip(TRAITS, errors, strict=True))},
        error_correlations={TRAITS: noise[0, 1] / errors.prod()},
    )


def pair(additive=G, selection=None):
    selection = selection or {name: Free(0.0) for name in TRAITS}
    forces = dme.Forces(population_size=20, selection=selection)
    return dme.Model(forces, dme.Variances(additive=additive, constant=True), traits=TRAITS)


def test_gradients_are_those_of_generalised_least_squares_with_values_missing():
    means = MEANS.copy()
    means[[2, 7], 0] = means[[4, 7, 11], 1] = np.nan
    seen = np.isfinite(means.ravel())
    design, spread = np.kron(TIMES[:, None], G)[seen], covariance(G)[np.ix_(seen, seen)]
    weighted = np.linalg.solve(spread, design).T
    uncertainty = np.linalg.inv(weighted @ design)
    beta = uncertainty @ weighted @ means.ravel()[seen]

    found = dme.fit(pair(), observed(means))
    assert list(found.parameters.index) == ["selection.a", "selection.b"]
    assert_allclose(found.parameters.estimate, beta, atol=1e-4)
    assert_allclose(found.covariance, uncertainty, rtol=1e-3)
    density = stats.multivariate_normal(design @ beta, spread)
    assert found.log_likelihood == pytest.approx(density.logpdf(means.ravel()[seen]), abs=1e-4)
    assert_allclose(found.derived.estimate[["G*beta.a", "G*beta.b"]], G @ beta, rtol=1e-3)
    assert found.curve("selection", [3], trait="b").estimate[0] == pytest.approx(beta[1], abs=1e-4)

    parts = found.responses()
    assert_allclose(parts.direct, 12 * np.diag(G) * beta, atol=2e-3)
    assert_allclose(
        parts.correlated_error, 12 * 0.99 * np.diag(uncertainty)[::-1] ** 0.5, rtol=1e-3
    )
    ahead = found.forecast([20], same_populations=False).set_index("trait")
    assert_allclose(ahead["mean"][list(TRAITS)], 20 * G @ beta, rtol=1e-3)
    assert len(found.plot().axes) == 4 and found.plot_residuals().axes
    points = found.plot_plane().axes[0].lines
    assert any(np.array_equal(x.get_xydata(), means[np.isfinite(means).all(1)]) for x in points)


def test_rows_and_panels_follow_the_traits_and_a_band_about_zero_is_whole():
    selection = {"a": Free(0.0), "b": Free(0.0)}
    start = dme.Variances(additive=G[::-1, ::-1], constant=True)
    model = dme.Model(dme.Forces(population_size=20, selection=selection), start, traits=("b", "a"))
    with pytest.warns(dme.FitWarning, match="scatter far less"):
        found = dme.fit(model, observed(np.outer(TIMES, G @ [0.2, 1e-4])))
    assert list(found.parameters.index) == ["selection.b", "selection.a"]
    assert_allclose(found.parameters.estimate, [1e-4, 0.2], atol=5e-5)
    axes, row = found.plot().axes[2], found.parameters.iloc[0]
    assert "(b)" in axes.get_ylabel()
    assert axes.get_ylim()[0] < row.lower < row.upper < axes.get_ylim()[1]


def test_a_second_trait_with_no_covariance_changes_nothing():
    apart = np.diag(np.diag(NOISE))
    both = dme.fit(pair([[Free(0.5), 0], [0, 2]]), observed(noise=apart))
    alone = [
        dme.fit(
            dme.Model(
                dme.Forces(population_size=20, selection=Free(0.0)),
                dme.Variances(additive=additive, constant=True),
            ),
            dme.Observations(
                TIMES, MEANS[:, i], standard_errors={"trait_mean": apart[i, i] ** 0.5}
            ),
        )
        for i, additive in enumerate([Free(0.5), 2])
    ]
    rows = both.parameters.loc[["selection.a", "start.additive[0,0]"]]
    assert_allclose(rows.estimate, alone[0].parameters.estimate, rtol=2e-3)
    assert both.log_likelihood == pytest.approx(sum(x.log_likelihood for x in alone), abs=1e-5)


def test_a_change_of_basis_maps_the_estimates_and_adds_its_jacobian():
    basis = np.array([[200, 100], [-0.5, 0.3]])
    means = drawn(4 * G)
    before = dme.fit(pair(Free(np.eye(2))), observed(means))
    after = dme.fit(
        pair(Free(np.diag([1e4, 1]))), observed(means @ basis.T, basis @ NOISE @ basis.T)
    )
    back = np.linalg.inv(basis)
    assert_allclose(back @ after.model.start.additive @ back.T, before.model.start.additive, 0.01)
    gradients = [[x.model.forces.selection[name] for name in TRAITS] for x in (before, after)]
    errors = before.parameters.standard_error.filter(like="selection")
    # Each search stops within 0.007 standard errors of the optimum.
    assert (abs(basis.T @ gradients[1] - gradients[0]) < 0.015 * errors).all()
    jacobian = TIMES.size * np.log(np.linalg.det(basis))
    assert after.log_likelihood == pytest.approx(before.log_likelihood - jacobian, abs=1e-4)


def best_matrix(means):
    """SciPy's, through a Cholesky factor."""

    def matrix(x):
        root = np.array([[x[0], 0], x[1:]])
        return root @ root.T

    def loss(x):
        expected = np.outer(TIMES, matrix(x) @ [0.2, 0]).ravel()
        return -stats.multivariate_normal(expected, covariance(matrix(x))).logpdf(means.ravel())

    best = optimize.minimize(loss, [1, 0.5, 0.5], method="Nelder-Mead", tol=1e-8)
    return matrix(best.x), -best.fun


@pytest.mark.parametrize("optimizer", [None, "lbfgs", "adam"])
def test_a_correlation_of_one_is_reported_as_at_its_bound(optimizer):
    means = MEANS[:, :1] * [1, 1.3]
    with pytest.warns(dme.FitWarning, match="correlation of a and b is at its bound of 1"):
        found = dme.fit(pair(Free(np.eye(2)), {"a": 0.2}), observed(means), optimizer=optimizer)
    matrix, log_likelihood = best_matrix(means)
    assert found.converged and found.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)
    assert_allclose(found.model.start.additive, matrix, rtol=0.01)
    if optimizer is None:
        assert_allclose(found.parameters[["lower", "upper"]], found.profile()[["lower", "upper"]])
    row = found.derived.loc["r_A[0,1]"]
    assert row.estimate == pytest.approx(1, abs=1e-3) and np.isnan(row.standard_error)


def test_the_profile_of_a_covariance_ends_at_the_quantile_or_at_the_last_valid_matrix():
    covariance_ab = Free(0.5)
    found = dme.fit(pair([[1, covariance_ab], [covariance_ab, 2]], {"a": 0.2}), observed())

    def precision(between):
        return np.linalg.inv(covariance(np.array([[1, between], [between, 2]])))

    design, change = np.outer(TIMES, [0, 0.2]).ravel(), covariance(1 - np.eye(2), 0 * NOISE)
    turned = precision(found.parameters.estimate.iloc[0]) @ change

    def log_density(between):
        """Restricted, with the information from the covariance held at the estimate."""
        additive = np.array([[1, between], [between, 2]])
        means = np.outer(TIMES, additive @ [0.2, 0]).ravel()
        plain = stats.multivariate_normal(means, covariance(additive)).logpdf(MEANS.ravel())
        information = design @ precision(between) @ design + np.trace(turned @ turned) / 2
        return plain - np.log(information) / 2

    best = -optimize.minimize_scalar(lambda x: -log_density(x), bounds=(-1.41, 1.41)).fun
    for level in (0.8, 1 - 1e-12):
        row, fall = found.profile(level=level).iloc[0], stats.chi2(1).ppf(level) / 2
        for end in (row.lower, row.upper):
            fallen = best - log_density(end)
            at_bound = abs(end) == pytest.approx(2**0.5, rel=2e-3) and fallen < fall
            assert abs(end) <= 2**0.5 and (at_bound or fallen == pytest.approx(fall, rel=0.02))


@pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")
def test_the_interval_of_a_variance_is_that_of_textbook_reml_and_its_estimate_is_not():
    found = dme.fit(pair([[Free(1.0), 0], [0, 2]]), observed(noise=np.diag(np.diag(NOISE))))

    def deviance(additive, restricted=True):
        spread = np.minimum.outer(TIMES, TIMES) * additive / 20 + NOISE[0, 0] * np.eye(12)
        weights = np.linalg.solve(spread, TIMES)
        trend = TIMES * (weights @ MEANS[:, 0]) / (weights @ TIMES)
        plain = -2 * stats.multivariate_normal(trend, spread).logpdf(MEANS[:, 0])
        return plain + restricted * np.log(weights @ TIMES)

    plain, reml = (optimize.minimize_scalar(deviance, bounds=(0, 9), args=x) for x in (0, 1))
    row = found.parameters.loc["start.additive[0,0]"]
    assert row.estimate == pytest.approx(plain.x, rel=0.01) and reml.x > 1.1 * plain.x
    assert deviance(row.upper) - reml.fun == pytest.approx(3.84, rel=0.02)


def test_a_nearly_singular_g_names_the_gradients_that_are_lost():
    additive = np.array([[1, 1.998], [1.998, 4]])
    with pytest.warns(dme.FitWarning, match="nearly singular.* 1 × a − 0.5 × b"):
        dme.fit(pair(additive), observed(drawn(additive)))


def test_lines_with_shared_effects_are_fitted_by_their_difference():
    control, greenhouse = drawn(seed=1) - np.outer(TIMES, G @ [0.2, 0]), 5 * drawn(seed=2)
    found = dme.fit(
        {"up": pair(), "control": pair(selection={"a": 0.0})},
        {"up": observed(MEANS + greenhouse), "control": observed(control + greenhouse)},
        shared_variance={"trait_mean": math.inf},
    )
    difference = dme.fit(pair(), observed(MEANS - control)).parameters
    assert_allclose(found.parameters.estimate, difference.estimate, atol=2e-3)
    assert_allclose(found.parameters.standard_error, 2**0.5 * difference.standard_error, rtol=3e-3)


def test_an_extra_covariance_adds_to_the_errors():
    extra = np.array([[0.1, -0.05], [-0.05, 0.2]])
    found = dme.fit(pair(), observed(), extra_variance={"trait_mean": extra})
    assert_allclose(found.parameters, dme.fit(pair(), observed(noise=NOISE + extra)).parameters)


def test_the_log_likelihood_refuses_a_matrix_that_is_no_covariance():
    at = dme.log_likelihood(pair(Free(np.eye(2)), {"a": 0.2}), observed())
    names = [f"start.additive[{i}]" for i in ("0,0", "0,1", "1,1")]
    density = stats.multivariate_normal(np.outer(TIMES, G @ [0.2, 0]).ravel(), covariance(G))
    assert at(dict(zip(names, [1, 0.99, 2], strict=True))) == pytest.approx(
        density.logpdf(MEANS.ravel()), abs=1e-4
    )
    assert at(dict(zip(names, [1, 1.42, 2], strict=True))) == -math.inf


@pytest.mark.filterwarnings("ignore:.*at its bound")
def test_a_model_and_a_fit_are_saved_whole(tmp_path):
    model = pair(Free(np.eye(2)), {"a": dme.Steps([Free(0.1), 0.2], [6])})
    dme.save(model, tmp_path / "model.toml")
    found = dme.fit(dme.load(tmp_path / "model.toml"), observed())
    assert found.parameters.equals(dme.fit(model, observed()).parameters)
    dme.save(found, tmp_path / "fit.json")
    opened = dme.load(tmp_path / "fit.json")
    assert opened.residuals.equals(found.residuals)
    assert_allclose(opened.responses().iloc[:, 2:], found.responses().iloc[:, 2:])
    assert_allclose(opened.observations.error_correlations[TRAITS], 0.5)


def test_simulated_errors_have_their_correlation():
    errors = {"standard_errors": {"trait_mean": {"a": 1, "b": 2}}, "observe": ["trait_mean"]}
    model = pair(selection={"a": 0.0})
    found = dme.simulate(model, np.zeros(4000), seed=0, error_correlations={TRAITS: -0.6}, **errors)
    assert_allclose(np.cov(list(found.trait_mean.values())), [[1, -1.2], [-1.2, 4]], rtol=0.08)


@pytest.mark.parametrize(
    ("means", "traits", "message"),
    [
        ({"a": TIMES, "c": TIMES}, TRAITS, "'c'"),
        (TIMES, TRAITS, "trait"),
        ({"a": TIMES}, None, "no `traits`"),
    ],
)
def test_data_must_name_the_models_traits(means, traits, message):
    forces = dme.Forces(population_size=Free(20.0))
    model = dme.Model(forces, dme.Variances(additive=G if traits else 1), traits=traits)
    with pytest.raises(ValueError, match=message):
        dme.fit(model, dme.Observations(TIMES, means))
