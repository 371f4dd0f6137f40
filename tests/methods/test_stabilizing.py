"""Stabilising selection and a moving optimum."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import dme_jax as dme

TIMES = np.array([0, 20, 50, 100, 300, 600])
EXACT = dme.Diffusion(nodes=32)


def model(effects=(0.3, 0.3), counts=(50, 50), strength=0.05, optimum=3.0, size=200, initial=0.0):
    forces = dme.Forces(
        population_size=size, mutation=0.125 / size, stabilizing=strength, optimum=optimum
    )
    return dme.Model(forces, dme.Frequency(0.5), dme.Loci(effects, counts), initial)


@pytest.mark.parametrize("case", [model(), model((0.15, 0.45), (80, 20), 0.03, 12.0, initial=10.0)])
def test_closure_is_within_three_percent_of_simulation(case):
    closure, runs = (
        dme.predict(case, TIMES, method=EXACT),
        dme.simulate(case, TIMES, replicates=200, seed=1),
    )
    assert_allclose(
        closure.trait_mean,
        runs.trait_mean,
        atol=0.03 * (case.forces.optimum - case.initial_trait_mean),
    )
    assert_allclose(closure.genetic_variance, runs.genetic_variance, rtol=0.03)


@pytest.mark.parametrize("method", ["general", "smooth"])
def test_maxent_closures_take_it(method):
    assert dme.predict(model((0.15, 0.45), (80, 20), 0.03, 2.0), TIMES, method=method).error < 0.04


def test_many_small_effects_approach_and_lag_at_the_rate_s_times_va():
    many = {"effects": (1e-3, 1e-3), "counts": (1e6, 1e6), "strength": 0.02, "size": 1e7}
    shifted = dme.predict(model(**many), TIMES, method=EXACT)
    assert_allclose(shifted.trait_mean, 3 * -np.expm1(-0.02 * TIMES), atol=1e-3)
    moving = dme.predict(model(**many, optimum=dme.Ramp([0, 6], [0, 600])), TIMES, method=EXACT)
    assert 6 - moving.trait_mean[-1] == pytest.approx(0.01 / 0.02, rel=1e-3)


def test_equilibrium_is_self_consistent_and_stays():
    forces = dme.Forces(population_size=200, mutation=0.125 / 200, stabilizing=0.02, optimum=4)
    result = dme.predict(
        dme.Model(forces, dme.Equilibrium(forces), dme.Loci([0.2], [100])), TIMES, method=EXACT
    )

    def averages(z):
        return oracles.wright(200 * 0.2 * 0.02 * (4 - z), -200 * 0.02 * 0.04 / 2, 0.5, 0.5)

    z = optimize.brentq(lambda z: 20 * averages(z)[0] - z, 0, 4)
    assert_allclose(result.trait_mean, z, atol=1e-5)
    assert_allclose(result.heterozygosity, averages(z)[1], atol=1e-6)


def test_a_fit_finds_the_optimum_and_the_strength():
    times = np.arange(5, 61, 5)
    data = dme.simulate(
        model([0.14], [100], optimum=2.0), times, replicates=4, seed=0, observe="trait_mean"
    )
    rows = dme.fit(
        model([0.14], [100], dme.Free(0.02), dme.Free(1.0)), data, method="diffusion"
    ).parameters
    assert (rows.lower < [0.05, 2]).all() and (rows.upper > [0.05, 2]).all()
    assert (rows.standard_error < [0.015, 0.2]).all()


def test_past_its_limits_it_warns():
    with pytest.warns(dme.ApproximationWarning, match="equivalent of 4 segregating"):
        dme.predict(model(counts=(2, 2), optimum=0.3), TIMES, method=EXACT)
    with pytest.warns(dme.ApproximationWarning, match="1 of 2 members are past the limits"):
        result = dme.sweep(model(optimum=0.1), TIMES, {"stabilizing": [0.01, 0.1]}, method=EXACT)
    assert result.past_limits.values.tolist() == [False, True]


@pytest.mark.parametrize("method", ["two-state", "wright-fisher"])
def test_methods_that_cannot_take_it_say_so(method):
    with pytest.raises(ValueError, match="stabilizing"):
        dme.predict(model(), TIMES, method=method)
