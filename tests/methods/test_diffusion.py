"""The exact diffusion, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scenarios import TIMES, N, scaled, switch

import dme_jax as dme


def exact(model, times, **options):
    return dme.predict(model, times, method=dme.Diffusion(**options))


def test_example_2():
    result = exact(switch(), TIMES)
    assert_allclose(
        result.trait_mean, [-0.295604, -0.218116, 0.032438, 0.427776, 0.807395], atol=1e-6
    )
    assert_allclose(
        result.heterozygosity, [0.385909, 0.362538, 0.256604, 0.086517, 0.049376], atol=1e-6
    )
    assert result.error == 0


@pytest.mark.parametrize(
    "forces", [(1, 0, 0.1, 0.3), (-3, 5, 2, 0.01), (0.5, -2, 0.4, 0.4), (40, 0, 1, 3)]
)
def test_starts_and_ends_at_wrights_equilibrium(forces):
    there, back = exact(switch(after=forces), 2000 * TIMES), exact(switch(before=forces), TIMES)
    expected = oracles.wright(*forces)
    assert_allclose([there.trait_mean[-1], there.heterozygosity[-1]], expected, atol=1e-7)
    assert_allclose([back.trait_mean[0], back.heterozygosity[0]], expected, atol=1e-8)


@pytest.mark.parametrize("x", [355, -355, 800, -800, 0, 1e-12])
def test_strong_and_vanishing_selection_at_equilibrium(x):
    expected = 0.5 if abs(x) < 1 else (x > 0) - 1 / x
    result = exact(switch((x / 4, 0, 1), (x / 4, 0, 1)), TIMES)
    assert_allclose(result.frequency, expected, atol=1e-7)


def test_slope_of_the_equilibrium_at_no_selection():
    def frequency(x):
        return exact(switch((x / 4, 0, 1), (x / 4, 0, 1)), TIMES).frequency[-1]

    assert jax.grad(frequency)(0.0) == pytest.approx(1 / 12, abs=1e-8)


def test_other_tools_conventions_give_one_equilibrium():
    rate = 1 / 4000
    for forces in (
        dme.Forces(population_size=1000, selection=0.001, mutation=rate),
        dme.Forces.from_dadi(population_size=1000, gamma=2, theta=1),
        dme.Forces.from_slim(population_size=1000, s=0.002, h=0.5, mutation=rate),
    ):
        result = exact(dme.Model(forces, dme.Equilibrium(forces)), TIMES)
        assert_allclose(result.frequency, 0.768657, atol=1e-6)


def test_heterozygosity_decays_through_a_very_short_bottleneck():
    sizes = dme.Steps([1e4, 0.01, 300], at=[1000, 1000.001])
    times = np.array([0, 999, 1000.0005, 1001, 3000])
    elapsed = np.minimum(times, 1000) / 2e4 + (times - 1000).clip(0, 0.001) / 0.02
    elapsed += (times - 1000.001).clip(0) / 600
    # A ramp that is flat sends the same model through the ODE solver.
    for selection in (0.0, dme.Ramp([0, 0], [0, 1])):
        forces = dme.Forces(population_size=sizes, selection=selection)
        result = exact(dme.Model(forces, dme.Frequency(0.3)), times)
        assert_allclose(result.heterozygosity, 0.42 * np.exp(-elapsed), rtol=1e-6)
        assert_allclose(result.frequency, 0.3, atol=1e-9)


def test_smooth_forces_and_own_observable_match_finite_differences():
    forces = dme.Forces(
        population_size=dme.Ramp([50, 200], [0, 200], log=True),
        selection=lambda t: 0.03 * jnp.sin(t / 20),
        overdominance=dme.Ramp([0.02, -0.01], [0, 200]),
        selected={"cube": dme.Selected(lambda p: p**3, -0.02)},
    )
    times = [0, 10, 50, 120, 200]

    def velocity(t, p):
        return (
            p * (1 - p) * (0.06 * np.sin(t / 20) + (0.02 - 1.5e-4 * t) * (1 - 2 * p) - 0.03 * p**2)
        )

    expected = oracles.diffusion(velocity, lambda t: 50 * 4 ** (t / 200), 0.25, times, cells=200)
    result = exact(dme.Model(forces, dme.Frequency(0.25), dme.Loci([2.0])), times)
    assert_allclose([result.trait_mean / 2, result.heterozygosity], expected, atol=1e-6)


def test_a_huge_population_follows_the_logistic_curve():
    forces, times = dme.Forces(population_size=1e12, selection=0.01), TIMES / 50
    result = exact(dme.Model(forces, dme.Frequency(0.05)), times)
    assert_allclose(result.frequency, 1 / (1 + 19 * np.exp(-0.01 * times)), atol=1e-7)


@pytest.mark.parametrize(
    "after", [(1, 0, 0.1), (5, 0, 0), (0, -11, 0.01), (12, 12, 5), (-50, 0, 0.1)]
)
def test_the_chosen_nodes_are_enough(after):
    model = dme.Model(scaled(*after), dme.Frequency([0.02, 0.45, 0.97]), dme.Loci([1, 1, 1]))
    chosen, ample = exact(model, TIMES / 4), exact(model, TIMES / 4, nodes=128)
    assert_allclose(chosen.trait_mean, ample.trait_mean, atol=3e-7)
    assert_allclose(chosen.heterozygosity, ample.heterozygosity, atol=3e-7)


def test_too_few_nodes_is_an_error_and_not_a_number():
    with pytest.raises(dme.SolveError, match="given 12 nodes"):
        exact(switch(after=(30, 0, 0.1)), TIMES, nodes=12)
    with pytest.raises(dme.SolveError, match="too strong"):
        exact(switch(after=(1e9, 0, 0.1)), TIMES)


def test_averages_start_has_those_averages():
    for method in ("diffusion", "general"):
        model = dme.Model(scaled(1, 0, 0.1), dme.Averages(0.3, 0.25))
        result = dme.predict(model, TIMES / N, method=method, check=False)
        assert_allclose([result.frequency[0], result.heterozygosity[0]], [0.3, 0.25], atol=1e-7)
