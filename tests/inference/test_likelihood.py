"""The public log-likelihood, at any values and under any transformation."""

import jax
import numpy as np
import pytest
from experiments import DATA, NOISE, TIMES, exact_fit, trait
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax import Free

STRONG = np.array([0.02, 0.05, 0.1])


def test_the_first_guess_does_not_limit_the_values():
    data = dme.simulate(
        trait(0.05, 1000),
        TIMES,
        seed=0,
        observe="trait_mean",
        standard_errors={"trait_mean": NOISE},
    )
    fine = dme.log_likelihood(trait(Free(0.1), 1000), data, method=dme.Diffusion(nodes=128))
    likelihood = dme.log_likelihood(trait(Free(0.0), 1000), data)

    def both(function):
        return jax.value_and_grad(lambda s: function({"selection": s}))

    expected = np.array([both(fine)(s) for s in STRONG])
    assert np.isfinite(expected).all() and expected[:, 0].argmax() == 1
    assert_allclose([both(likelihood)(s) for s in STRONG], expected, rtol=1e-4)
    traced = jax.jit(both(likelihood))
    assert_allclose([traced(s) for s in STRONG], expected, rtol=1e-4)
    with pytest.warns(dme.FitWarning, match="cuts a sampler off.*too strong"):
        assert likelihood({"selection": 50.0}) == -np.inf


def test_a_value_out_of_range_is_impossible_and_a_failure_is_reported(recwarn):
    model = trait(Free(0.0), Free(100.0))
    likelihood = dme.log_likelihood(model, DATA, method=dme.Diffusion(nodes=24))
    batch = jax.jit(jax.vmap(lambda s, n: likelihood({"selection": s, "population_size": n})))
    values = batch(np.array([0.01, 0.01]), np.array([100.0, -5]))
    assert np.isfinite(values[0]) and values[1] == -np.inf and not recwarn
    with pytest.warns(dme.FitWarning, match="given 24 nodes"):
        values = jax.block_until_ready(batch(np.array([0.01, 1]), np.array([100.0, 100])))
        jax.effects_barrier()
    assert np.isfinite(values[0]) and values[1] == -np.inf


def test_second_derivatives_match_differences():
    likelihood = dme.log_likelihood(trait(Free(0.0)), DATA, method=dme.Diffusion(nodes=24))

    def at(s):
        return likelihood({"selection": s})

    expected = (at(0.0101) - 2 * at(0.01) + at(0.0099)) / 1e-8
    assert jax.grad(jax.grad(at))(0.01) == pytest.approx(expected, rel=1e-4)


@pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")
def test_a_run_of_default_fits_to_different_tables_compiles_two_programs(compilations):
    rng = np.random.default_rng(0)
    for rows in (5, 10, 9, 17, 24, 32):
        times = np.sort(rng.uniform(1, 100, rows))
        means = np.interp(times, TIMES, DATA.trait_mean) + rng.normal(0, NOISE, rows)
        data = dme.Observations(times, means, standard_errors={"trait_mean": NOISE})
        dme.fit(trait(Free(0.0)), data)
    assert len([name for name in compilations if "_run" in name]) <= 2
    assert len(compilations) <= 5  # With those that try XLA's options, and diffrax's constants.


def test_another_table_schedule_or_free_value_compiles_nothing(compilations):
    exact_fit(trait(Free(0.0)))
    compilations.clear()
    shorter = dme.Observations(
        TIMES[:7], DATA.trait_mean[:7], standard_errors={"trait_mean": NOISE}
    )
    exact_fit(trait(Free(0.0)), shorter)
    exact_fit(trait(0.01, Free(100.0)))
    exact_fit(trait(dme.Steps(Free([0.0, 0.0]), [45]), dme.Steps([90, 100, 110], [20, 70])))
    assert not compilations
