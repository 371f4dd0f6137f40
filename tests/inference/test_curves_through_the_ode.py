"""Curves of selection, overdominance and mutation, fitted to all four averages with optax.

The data come from the Wright–Fisher simulator, which shares no code with the general method's ODE.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_less

import dme_jax as dme

N, LOCI, STEPS = 500, 100, 800
KNOTS, TIMES = np.linspace(0, 3000, 4), np.linspace(0, 3000, 31)
NAMES = ["trait_mean", "heterozygosity", "U", "V"]
# Nβ, Nh and log 4Nμ at the knots.
TRUTH = np.array([[1, 1.5, -1, -0.5], [0, 2, 3, 0], np.log([1, 0.6, 1, 2])])
GUESS = np.zeros_like(TRUTH)


def model_with(heights):
    forces = dme.Forces(
        population_size=N,
        selection=dme.Spline(heights[0] / N, at=KNOTS),
        overdominance=dme.Spline(heights[1] / N, at=KNOTS),
        mutation=dme.Spline(jnp.exp(heights[2]) / (4 * N), at=KNOTS, log=True),
    )
    start = dme.Equilibrium(dme.Forces.scaled(population_size=N, four_N_mutation=1))
    return dme.Model(forces, start, dme.Loci(1, LOCI))


@pytest.fixture(scope="module")
def loss_and_gradient():
    observed = dme.simulate(model_with(TRUTH), TIMES, replicates=100, observe=NAMES, seed=1)
    data = observed.to_dataframe()[NAMES].to_numpy()

    def loss(heights):
        prediction = dme.predict(model_with(heights), TIMES, method="general", check=False)
        averages = prediction.observables / np.array([1, LOCI, 1, 1])
        return jnp.mean(((averages - data) / data.std(axis=0)) ** 2)

    return jax.jit(jax.value_and_grad(loss))


@pytest.mark.parametrize("heights", [GUESS, TRUTH / 2], ids=["flat", "curved"])
def test_the_gradient_agrees_with_finite_differences(loss_and_gradient, heights):
    differences = [
        (loss_and_gradient(heights + step)[0] - loss_and_gradient(heights - step)[0]) / 2e-3
        for step in 1e-3 * np.eye(TRUTH.size).reshape(-1, *TRUTH.shape)
    ]
    # The loss jumps by about 1e-7 where the solver's steps change, which limits the differences.
    assert_allclose(loss_and_gradient(heights)[1].ravel(), differences, atol=1e-4)


def test_adam_recovers_all_three_curves(loss_and_gradient):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, STEPS), b1=0.97, b2=0.99)
    heights, state, update = GUESS, optimizer.init(GUESS), jax.jit(optimizer.update)
    for _ in range(STEPS):
        updates, state = update(loss_and_gradient(heights)[1], state)
        heights = heights + np.asarray(updates)

    assert loss_and_gradient(heights)[0] < loss_and_gradient(TRUTH)[0]
    # The curves span 2.5, 3 and 1.2. Drift in the data moves the estimates: over four seeds the
    # largest errors were 0.09, 0.66 and 0.21.
    assert_array_less(abs(heights - TRUTH).max(axis=1), [0.15, 0.75, 0.25])
