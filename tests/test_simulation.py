"""The simulator's drift, for counts of loci and sizes of population that are not whole."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import expon

import dme_jax as dme
from dme_jax._model.observations import QUANTITIES
from dme_jax._simulation.populations import true_values


def neutral(loci=None, size=10, frequency=0.5):
    return dme.Model(dme.Forces(population_size=size), dme.Frequency(frequency), loci)


def split(seed):
    """Three loci of effect 1, as four classes of random counts."""
    return dme.Loci(np.ones(4), 3 * np.random.default_rng(seed).dirichlet(np.ones(4)))


@pytest.mark.parametrize(
    "loci",
    [dme.Loci.from_distribution(expon(), 10), dme.Loci([1.0], [0.3]), *map(split, range(3))],
)
def test_fractional_classes_have_the_mean_and_drift_of_their_counts(loci):
    model, rng, runs = neutral(loci, frequency=0.4), np.random.default_rng(0), 600
    means = [true_values(model, [1], ["trait_mean"], 1, rng, 1e-3).item() for _ in range(runs)]
    variance = 4 * 0.4 * 0.6 / 20 * loci.counts @ loci.effects**2
    assert np.var(means) == pytest.approx(variance, rel=3.5 * np.sqrt(2 / runs))
    expected = -0.2 * loci.counts @ loci.effects
    assert np.mean(means) == pytest.approx(expected, abs=3.5 * np.sqrt(variance / runs))


def test_a_count_below_one_stays_in_every_range():
    model, names = neutral(dme.Loci([1.0], [0.05]), size=2), list(QUANTITIES)
    for seed in range(20):
        values = true_values(model, np.arange(6), names, 1, np.random.default_rng(seed), 1e-3)
        assert all(QUANTITIES[name].holds(x) for name, x in zip(names, values.T, strict=True))


@pytest.mark.parametrize("size", [0.8, 2.3, 10.95])
def test_a_fractional_size_loses_heterozygosity_at_its_own_rate(size):
    left = dme.simulate(neutral(size=size), [1], replicates=2 * 10**6, seed=0).heterozygosity[0]
    assert 1 - 2 * left == pytest.approx(1 / (2 * size), rel=0.003)


@pytest.mark.parametrize("size", [20, 20.005])
def test_whole_counts_keep_the_seeded_results_of_the_first_release(size):
    forces = dme.Forces(population_size=size, selection=0.02, mutation=0.01)
    model = dme.Model(forces, dme.Frequency([0.3, 0.6]), dme.Loci([1, 0.5], [1, 3]))
    seen = dme.simulate(
        model, [7, 3], seed=4, replicates=2, observe=["trait_mean", "frequency"], sample_size=10
    )
    assert_allclose([seen.trait_mean, seen.frequency], [[0.25, -0.0625], [0.6625, 0.45]])


def test_true_values_follow_the_times_and_epsilon():
    model, rng = neutral(size=1, frequency=0.01), np.random.default_rng(0)
    values = true_values(model, [200, 0, 200], ["U", "heterozygosity"], 1, rng, 0.05)
    assert_allclose(values, np.c_[[2 * np.log(0.05)] * 3, [0, 0.0198, 0]])
    with pytest.raises(ValueError, match="whole generations"):
        true_values(model, [0.5], ["U"], 1, rng, 0.05)
    with pytest.raises(ValueError, match="holds at once"):
        true_values(model, [1], ["U"], 10**9, rng, 0.05)
