"""The Wright–Fisher chain, the simulator and the two-state limit."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scenarios import switch
from scipy import stats

import dme_jax as dme

GENERATIONS = np.array([0, 7, 30, 60, 120])
CHANGING = dme.Model(
    dme.Forces(
        population_size=dme.Steps([100, 60], [40]),
        selection=dme.Ramp([0.02, -0.01], [0, 120]),
        overdominance=dme.Steps([0.01, -0.005], [25]),
        mutation=dme.Steps([0.001, 0.003], [50]),
        back_mutation=dme.Ramp([0.002, 0.0005], [0, 100]),
    ),
    dme.Equilibrium(dme.Forces(population_size=100, selection=-0.005, mutation=0.002)),
    dme.Loci([1.0, -0.4], [3, 2]),
    initial_trait_mean=10,
)


def test_chain_diffusion_and_simulation_agree_when_every_force_changes():
    chain = dme.predict(CHANGING, GENERATIONS, method="wright-fisher")
    names = ["trait_mean", "heterozygosity", "U"]
    runs = [
        dme.simulate(CHANGING, GENERATIONS, replicates=500, seed=i, observe=names)
        for i in range(16)
    ]
    assert chain.error < 0.02
    for name, expected in zip(names, (chain.trait_mean, chain.heterozygosity), strict=False):
        values = np.array([getattr(run, name) for run in runs])
        assert np.all(abs(values.mean(axis=0) - expected)[1:] < 4 * stats.sem(values)[1:] + 0.002)
    assert np.mean([run.U[-1] for run in runs]) == pytest.approx(chain.observables[-1, 2], rel=0.02)


def test_chain_is_the_binomial_matrix():
    forces = dme.Forces(population_size=dme.Steps([8, 5], [20]), selection=0.1, mutation=0.01)
    p, masses, expected = np.array([0.3]), np.ones(1), []
    for t in range(121):
        expected.append([masses @ p, masses @ (2 * np.log(np.maximum(p, 0.02)))])
        copies, chance = 16 if t < 20 else 10, p + 0.1 * p * (1 - p)
        chance = chance + 0.01 * (1 - 2 * chance)
        masses = masses @ stats.binom.pmf(np.arange(copies + 1), copies, chance[:, None])
        p = np.arange(copies + 1) / copies
    result = dme.predict(
        dme.Model(forces, dme.Frequency(0.3)), GENERATIONS, method=dme.WrightFisher(0.02)
    )
    assert_allclose(
        np.c_[result.frequency, result.observables[:, 2]], np.array(expected)[GENERATIONS]
    )


def test_chain_has_a_derivative_in_selection_but_not_in_size():
    def frequency(selection, size=8):
        model = dme.Model(dme.Forces(population_size=size, selection=selection), dme.Frequency(0.3))
        return dme.predict(model, [20.5], method="wright-fisher", check=False).frequency[0]

    slope = (frequency(0.1 + 1e-6) - frequency(0.1 - 1e-6)) / 2e-6
    assert float(jax.grad(frequency)(0.1)) == pytest.approx(slope, rel=1e-6)
    with pytest.raises(ValueError, match="plain numbers"):
        jax.grad(frequency, 1)(0.1, 8.0)
    with pytest.raises(ValueError, match="at most 1000"):
        frequency(0.1, 5000)


def test_simulation_is_seeded_and_its_noise_has_the_stated_size():
    first, again, other = (dme.simulate(CHANGING, [30, 0, 30], seed=seed) for seed in (1, 1, 2))
    assert_array_equal(first.trait_mean, again.trait_mean)
    assert first.trait_mean[0] == first.trait_mean[2] != other.trait_mean[0]
    still = dme.Model(dme.Forces(population_size=10), dme.Frequency(0.2))
    counted = dme.simulate(still, np.zeros(4000), seed=0, sample_size=40)
    assert counted.frequency.var() == pytest.approx(0.16 / 40, rel=0.1)
    measured = dme.simulate(still, np.zeros(4000), seed=0, standard_errors={"trait_mean": 0.3})
    assert measured.trait_mean.std() == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0.5]}, "whole generations"),
        ({"replicates": 0}, "replicates is 0"),
        ({"seed": -1}, "seed is -1"),
        ({"observe": ["trait"]}, "Did you mean 'trait_mean'"),
        ({"sample_size": 2.5}, "sample_size is 2.5"),
    ],
)
def test_simulate_refuses_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        dme.simulate(CHANGING, **({"times": [1]} | options))


RARE = np.linspace(0, 4e6, 21)


@pytest.mark.parametrize("selection", [0, 1e-9, 0.5, 2])
def test_two_state_limit_is_close_to_the_diffusion(selection):
    result = dme.predict(switch((-0.5, 0, 0.001), (selection, 0, 0.001)), RARE, method="two-state")
    assert_allclose(result.trait_mean, result.exact.trait_mean, atol=0.002)
    assert_allclose(result.heterozygosity, result.exact.heterozygosity, rtol=0.02)


def test_two_state_maxent_lags_but_shares_the_equilibrium():
    model, method = switch((-1, 0, 0.001), (1, 0, 0.001)), dme.TwoState(maxent=True)
    maxent = dme.predict(model, RARE, method=method, check=False).frequency
    assert maxent[1] < dme.predict(model, RARE, method="two-state").frequency[1] - 0.02
    assert maxent[-1] == pytest.approx(1 / (1 + np.exp(-4)), abs=1e-3)


def test_two_state_says_what_it_cannot_take():
    with pytest.raises(ValueError, match="directional selection only"):
        dme.predict(switch(), RARE, method="two-state")
    with pytest.raises(ValueError, match="no segregating loci"):
        dme.predict(
            dme.Model(dme.Forces(population_size=9), dme.Frequency(0.5)), RARE, method="two-state"
        )
