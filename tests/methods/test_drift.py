"""The covariance that drift causes, against closed forms and simulated populations."""

import functools

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import dme_jax as dme
from dme_jax._methods.covariance.forms import covariances
from dme_jax._methods.diffusion.drift import DiffusionDrift, plan_drift
from dme_jax._methods.maxent.linear_noise import LinearNoise
from dme_jax._model.unknowns.padded import pad_template
from dme_jax._model.unknowns.template import fill
from dme_jax._numerics.compiled import tuned_jit

TIMES = [0, 10, 20, 30, 80]
NAMES = ("trait_mean", "heterozygosity")


@tuned_jit
def _drift(model, times, plan):
    drift, _, status = covariances(DiffusionDrift(model, plan, NAMES), times)
    return drift.within, status


@tuned_jit
def _linear_noise(method, model, times, plan):
    drift, _, status = covariances(LinearNoise(method, model, plan, NAMES, times[-1]), times)
    return drift.within, status


def covariance(model, times=TIMES):
    times = np.array(times, float)
    plan = plan_drift(dme.Diffusion(nodes=48), model, times)
    matrix, status = _drift(fill(pad_template(model), np.zeros(1)), times, plan)
    assert status == 0
    return matrix


def assert_like_sample(matrix, values, tolerance):
    sample = np.cov(np.reshape(values, (len(matrix), -1)))
    scale = np.sqrt(np.diag(sample)) + 1e-7
    assert_allclose(
        matrix / np.outer(scale, scale), sample / np.outer(scale, scale), atol=tolerance
    )


def test_neutral_trait_follows_the_closed_form():
    times = np.array([0, 10, 30, 30, 80])
    model = dme.Model(dme.Forces(population_size=25), dme.Frequency(0.3), dme.Loci([0.5], [12]))
    expected = 12 * 0.25 * 4 * 0.21 * -np.expm1(-np.minimum.outer(times, times) / 50)
    assert_allclose(covariance(model, times)[::2, ::2], expected, atol=1e-9)


def test_a_long_series_has_the_covariance_of_its_parts():
    forces = dme.Forces(population_size=60, selection=dme.Steps([0.03, -0.02], [40]))
    model = dme.Model(forces, dme.Frequency(0.3), dme.Loci([1, -0.3], [4, 2]))
    times, some = np.sort(np.random.default_rng(0).uniform(0, 80, 64)), [0, 7, 8, 13, 63]
    whole = covariance(model, times).reshape(64, 2, 64, 2)
    assert_allclose(
        whole[some][:, :, some].reshape(10, 10), covariance(model, times[some]), rtol=1e-6
    )


def test_changing_selection_on_unequal_loci():
    effects = np.repeat([1, -0.3], [4, 2])
    forces = dme.Forces(population_size=60, selection=dme.Ramp([0.03, -0.02], [0, 80]))
    matrix = covariance(dme.Model(forces, dme.Frequency(0.3), dme.Loci([1, -0.3], [4, 2])))
    rng = np.random.default_rng(0)
    p = oracles.populations(
        rng, 8000, 60, effects, 0.3, TIMES, lambda t, _: 0.03 - (t + 0.5) / 1600
    )
    values = np.stack([(2 * p - 1) @ effects, (2 * p * (1 - p)).mean(axis=-1)], axis=1)
    assert_like_sample(matrix[2:, 2:], values[1:], 0.06)


@pytest.mark.parametrize("strength", [0.005, 0.05])
def test_the_optimum_pulls_deviations_back(strength):
    effects = np.full(50, 0.2)
    # The added overdominance cancels selection against the variance, which the oracle leaves out.
    forces = dme.Forces(
        population_size=100, stabilizing=strength, optimum=1, overdominance=strength * 0.02
    )
    matrix = covariance(dme.Model(forces, dme.Frequency(0.4), dme.Loci([0.2], [50])))
    rng = np.random.default_rng(0)
    p = oracles.populations(rng, 3000, 100, effects, 0.4, TIMES, lambda _, z: strength * (1 - z))
    values = np.stack([(2 * p - 1) @ effects, (2 * p * (1 - p)).mean(axis=-1)], axis=1)
    assert_like_sample(matrix[2:, 2:], values[1:], 0.09)


def test_linear_noise_matches_the_exact_covariance_when_mutation_is_frequent():
    before = dme.Forces(population_size=25, selection=-0.01, mutation=0.03)
    forces = dme.Forces(population_size=25, selection=0.02, mutation=0.03)
    model, times = (
        dme.Model(forces, dme.Equilibrium(before), dme.Loci([0.5], [12])),
        np.array(TIMES, float),
    )
    method = dme.GeneralMaxEnt()
    linear, _ = _linear_noise(method, model, times, method.plan(model, times))
    exact = covariance(model)
    scale = np.outer(*2 * [np.sqrt(np.diag(exact))])
    assert_allclose(linear.reshape(10, 10) / scale, exact / scale, atol=0.02)


def by_steps(size, selection, mutation, times):
    """The trait's covariance for one locus from one half, by SciPy on the moments of p."""
    k = np.arange(1, 31)

    def change(t, moments):
        """The moments' linear equations, for the rows ⟨p^k⟩ weighted by any earlier value."""
        rows = moments.reshape(-1, 31)
        above = np.pad(rows[:, 2:], ((0, 0), (0, 1)), mode="edge")
        lower, own = rows[:, :-1], rows[:, 1:]
        rate = k * (k - 1) / (4 * size(t)) * (lower - own) + k * selection(t) * (own - above)
        return np.pad(rate + k * mutation * (lower - 2 * own), ((0, 0), (1, 0))).ravel()

    rows, matrix = 0.5 ** np.arange(31)[None], np.zeros((len(times), len(times)))
    for i, span in enumerate(zip([0, *times], times, strict=False)):
        solution = integrate.solve_ivp(change, span, rows.ravel(), "LSODA", rtol=1e-8, atol=1e-11)
        rows = solution.y[:, -1].reshape(-1, 31)
        rows = np.vstack([rows, np.r_[rows[0, 1:], rows[0, -1]] - rows[0, 1] * rows[0]])
        matrix[i, : i + 1] = matrix[: i + 1, i] = 4 * rows[1:, 1]
    return matrix


@pytest.mark.parametrize(
    ("size", "selection", "mutation"),
    [
        (dme.Ramp([20, 20_000], [0, 100], log=True), dme.Ramp([0, 0], [0, 1]), 0),
        (dme.Ramp([2000, 5, 2000], [700, 720, 800]), dme.Ramp([0, 2e-4], [0, 5000]), 0),
        (dme.Ramp([60, 20], [0, 5000]), dme.Spline([0.01, -0.02, 0.01], [0, 1800, 5000]), 0.005),
    ],
    ids=["founders", "bottleneck", "stiff"],
)
def test_the_covariance_controls_its_error_for_every_schedule(size, selection, mutation):
    times = [500, 1000, 2000, 4000, 5000]
    forces = dme.Forces(population_size=size, selection=selection, mutation=mutation)
    found = covariance(dme.Model(forces, dme.Frequency(0.5)), times)[::2, ::2]
    t = np.linspace(0, 5000, 100_001)
    curves = (functools.partial(np.interp, xp=t, fp=np.asarray(f(t))) for f in (size, selection))
    expected = by_steps(*curves, mutation, times)
    scale = np.outer(*2 * [np.sqrt(np.diag(expected))])
    assert_allclose(found / scale, expected / scale, atol=1e-3)


def test_a_jump_that_a_function_does_not_declare_is_found():
    forces = dme.Forces(population_size=lambda t: jax.numpy.where(t < 7.3, 10, 1e4))
    times = np.array([500, 1000, 2000, 4000, 5000])
    expected = -np.expm1(-7.3 / 20 - (times - 7.3) / 2e4)
    found = covariance(dme.Model(forces, dme.Frequency(0.5)), times)
    assert_allclose(np.diag(found)[::2], expected, rtol=1e-3)


def test_an_optimum_holds_the_variance_that_a_brief_bottleneck_leaves():
    size, strength, times = dme.Ramp([20, 20_000], [0, 100], log=True), 0.002, 500 * np.arange(1, 6)
    # So many loci that selection moves none: the trait is then an Ornstein–Uhlenbeck process.
    forces = dme.Forces(population_size=size, stabilizing=strength)
    found = covariance(dme.Model(forces, dme.Frequency(0.5), dme.Loci([0.001], [2e6])), times)

    def change(t, y):
        drift = 1 / (40 * 1000 ** min(t / 100, 1))
        return [-drift * y[0], 2 * y[0] * (drift - strength * y[1])]

    expected = integrate.solve_ivp(change, (0, 2500), [1, 0], t_eval=times, rtol=1e-9, atol=1e-12)
    assert_allclose(np.diag(found)[::2], expected.y[1], rtol=0.01)


def test_linear_noise_follows_a_brief_bottleneck():
    before = dme.Forces(population_size=2000, mutation=5e-4)
    size = dme.Ramp([2000, 200, 2000], [0, 10, 30], log=True)
    model = dme.Model(dme.Forces(population_size=size, mutation=5e-4), dme.Equilibrium(before))
    times, method = 500.0 * np.arange(5), dme.GeneralMaxEnt()
    linear, status = _linear_noise(
        method, model, times, method.with_headroom(method.plan(model, times))
    )
    exact = covariance(model, times)[::2, ::2]
    assert status == 0
    assert_allclose(np.diff(np.diag(linear)[::2]), np.diff(np.diag(exact)), rtol=0.02)
