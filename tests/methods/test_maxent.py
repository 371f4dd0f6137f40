"""The MaxEnt closures: reference values, equilibria, and what they alone offer."""

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scenarios import TIMES, N, scaled, switch
from scipy import integrate, stats

import dme_jax as dme


def test_general_method_on_example_2():
    result = dme.predict(switch(), TIMES)
    assert_allclose(
        result.trait_mean, [-0.295611, -0.217694, 0.034220, 0.440473, 0.812261], atol=1e-4
    )
    assert_allclose(
        result.heterozygosity, [0.385905, 0.362768, 0.260573, 0.090494, 0.049982], atol=1e-4
    )
    assert_allclose(result.observables[-1, 2:], [-0.752292, -10.485605], atol=1e-4)
    theta = [
        [-2, 8, 0.25, 0.25],
        [-0.469717, 5.729728, 0.142845, 0.288210],
        [0.380953, 3.885888, 0.060743, 0.105827],
        [0.643998, 0.600271, 0.048106, 0.052241],
        [1.428607, -0.555903, 0.048355, 0.050396],
    ]
    assert_allclose(2 * N * result.effective_forces, theta, atol=1e-3)


@pytest.mark.parametrize("span", [0, 1e-12])
def test_no_time_at_all_gives_the_start(span):
    assert_allclose(dme.predict(switch(), span * TIMES).trait_mean, -0.295611, atol=1e-5)


def test_smooth_closure_on_example_2():
    result = dme.predict(switch(), TIMES, method="smooth")
    assert_allclose(
        result.trait_mean, [-0.295604, -0.218120, 0.032174, 0.431357, 0.809361], atol=1e-5
    )
    assert_allclose(
        result.heterozygosity, [0.385909, 0.362473, 0.256249, 0.088161, 0.049452], atol=1e-5
    )


def solve_with_the_public_modules(density, start, goal):
    """θ* at `TIMES` by SciPy, from C dθ*/dτ = B (θ − θ*) with θ = `goal`."""

    @jax.jit
    def change(theta):
        flow = dme.ResponseMatrix(density)(theta) @ (goal - theta)
        return jax.numpy.linalg.solve(dme.SusceptibilityMatrix(density)(theta), flow)

    return integrate.solve_ivp(
        lambda _, y: change(y), (0, 10), start, "LSODA", TIMES / (2 * N), rtol=1e-9, atol=1e-11
    ).y.T


def test_the_ode_solver_agrees_with_scipy_on_other_forces():
    density = dme.TruncatedDensity()
    theta = solve_with_the_public_modules(density, [3, -2, 0.4, 0.4], np.array([-5, 12, 1.5, 1.5]))
    result = dme.predict(switch((1.5, -1, 0.8), (-2.5, 6, 3)), TIMES, check=False)
    assert_allclose(2 * N * result.effective_forces, theta, atol=1e-3)
    assert_allclose(result.observables[:, :2], [density.averages(x)[:2] for x in theta], atol=1e-4)


@pytest.mark.parametrize(("method", "tolerance"), [("general", 1e-3), ("smooth", 1e-6)])
def test_constant_forces_end_at_wrights_equilibrium(method, tolerance):
    result = dme.predict(switch(after=(0.7, 2, 0.3)), 100 * TIMES, method=method, check=False)
    expected = oracles.wright(0.7, 2, 0.3, 0.3)
    assert_allclose([result.trait_mean[-1], result.heterozygosity[-1]], expected, atol=tolerance)
    assert_allclose(2 * N * result.effective_forces[-1], [1.4, 4, 0.15, 0.15], atol=1e-6)


@pytest.mark.parametrize("method", ["general", "diffusion"])
def test_equal_loci_add_and_effects_set_the_units(method):
    one = dme.predict(switch(), TIMES, method=method)
    loci = dme.Loci([-0.25], counts=[40])
    many = dme.predict(switch((4, 4, 0.5), (-4, 0, 0.1), loci), TIMES, method=method)
    assert_allclose(many.trait_mean, -10 * one.trait_mean, atol=1e-8)
    assert_allclose(many.genetic_variance, 2.5 * one.heterozygosity, atol=1e-8)
    assert_allclose(many.frequency, one.frequency, atol=1e-9)


def test_continuous_and_general_agree_when_mutation_is_frequent():
    model = switch((-1, 4, 2), (1, 0, 2))
    general, continuous = (dme.predict(model, TIMES, method=m) for m in ("general", "continuous"))
    assert_allclose(
        continuous.trait_mean, general.trait_mean, atol=0.01 * np.ptp(general.trait_mean)
    )
    assert_allclose(continuous.heterozygosity, general.heterozygosity, rtol=0.01)
    assert continuous.error < 0.01


def test_continuous_stops_where_b_diverges_and_pinning_gets_through():
    with pytest.raises(ValueError, match="4N × mutation is 0.5.*diverges"):
        dme.predict(switch(), TIMES, method="continuous")
    with pytest.raises(dme.SolveError, match="B diverges"):
        dme.predict(switch((-1, 0, 2), (1, 0, 0.1)), TIMES, method="continuous")
    pinned = dme.ContinuousMaxEnt(pinned=True)
    result = dme.predict(switch((-1, 0, 0.5), (1, 0, 0.5)), TIMES, method=pinned)
    assert 0 < result.error < 0.05
    assert_allclose(4 * N * result.effective_forces[:, 2:], 0.5)


def test_own_observable_reaches_its_equilibrium():
    cube = {"cube": dme.Selected(lambda p: p**3, -3 / (2 * N))}
    forces = dme.Forces(population_size=N, selection=0.5 / N, mutation=0.25 / N, selected=cube)
    result = dme.predict(dme.Model(forces, dme.Equilibrium(scaled(0, 0, 1))), 10 * TIMES)
    expected = oracles.wright(0.5, 0, 1, 1, own=lambda p: -3 * p**3)
    assert_allclose([result.trait_mean[-1], result.heterozygosity[-1]], expected, atol=1e-4)
    assert result.exact.trait_mean[-1] == pytest.approx(expected[0], abs=1e-7)
    assert result.to_dataframe()["effective_cube"].iloc[-1] == pytest.approx(-3 / (2 * N), rel=1e-3)


def test_an_observable_that_repeats_the_others_is_refused():
    forces = dme.Forces(population_size=N, selected={"square": dme.Selected(lambda p: p**2, 1e-3)})
    with pytest.raises(ValueError, match="sum of the other observables"):
        dme.predict(dme.Model(forces, dme.Frequency(0.5)), TIMES)


def test_density_and_entropy_match_closed_forms():
    result = dme.predict(switch((0, 0, 3), (0, 0, 0.6)), 100 * TIMES, method="smooth")
    p = np.array([0.01, 0.4, 0.9])
    assert_allclose(
        result.density(p)[np.array([0, -1])],
        stats.beta.pdf(p, [[3], [0.6]], [[3], [0.6]]),
        rtol=1e-5,
    )
    assert_allclose(result.boundary_masses[-1], stats.beta.cdf(1e-7, 0.6, 0.6), rtol=1e-5)
    divergence = -stats.beta(3, 3).entropy() - stats.beta(3, 3).expect(stats.beta(0.6, 0.6).logpdf)
    assert_allclose(result.entropy[np.array([0, -1])], [-divergence, 0], atol=1e-6)
    assert result.information_gained[-1] == pytest.approx(-divergence, abs=1e-6)


def _slack(values, duration):
    """2NΦ + ΔS along a ramp through these values of Nβ, and the information gained."""
    ramp = dme.Ramp(np.r_[0, values], np.linspace(0, duration * 2 * N, 5))
    model = dme.Model(scaled(ramp, 0, 1), dme.Equilibrium(scaled(0, 0, 1)))
    result = dme.predict(model, np.linspace(0, duration * 2 * N, 9), check=False)
    return 2 * N * result.fitness_flux - result.information_gained, result.information_gained


def test_fitness_flux_bounds_the_information_gained():
    rng = np.random.default_rng(1)
    for _ in range(10):
        assert _slack(rng.uniform(-1, 1, 4), rng.uniform(0.1, 10))[0].min() > -1e-6
    (fast, _), (slow, gained) = (_slack([0.25, 0.5, 0.75, 1], duration) for duration in (1, 1000))
    assert 0 < slow[-1] < 0.01 * gained[-1] < 0.1 * fast[-1]


def test_only_maxent_has_a_density():
    with pytest.raises(ValueError, match="Only the MaxEnt methods"):
        dme.predict(switch(), TIMES, method="diffusion").density(0.5)


# For each module: the part of it that is changed, and how.
CHANGES = {
    "TruncatedDensity": (
        "_rule",
        lambda rule: rule._replace(log_weights=rule.log_weights + rule.p),
    ),
    "ResponseMatrix": ("_integrand", lambda values: values / 2),
    "SusceptibilityMatrix": ("_integrand", lambda values: values + 0.05 * np.eye(4, 6)[..., None]),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_to_a_public_module_changes_the_prediction_to_match(name, monkeypatch):
    model = switch((1.5, -1, 0.8), (-1, 2, 1))
    unchanged = dme.predict(model, TIMES, check=False)

    module, (part, change) = getattr(dme, name), CHANGES[name]
    original = getattr(module, part)
    monkeypatch.setattr(module, part, lambda *arguments: change(original(*arguments)))
    # No other test has this many nodes, so the programs are traced afresh, and never used again.
    nodes = 61 + list(CHANGES).index(name)
    changed = dme.predict(model, TIMES, method=dme.GeneralMaxEnt(nodes=nodes), check=False)

    assert abs(changed.trait_mean - unchanged.trait_mean).max() > 0.02
    density = dme.TruncatedDensity(nodes=nodes)
    theta = solve_with_the_public_modules(density, [3, -2, 0.4, 0.4], np.array([-2, 4, 0.5, 0.5]))
    assert_allclose(2 * N * changed.effective_forces, theta, atol=1e-3)
