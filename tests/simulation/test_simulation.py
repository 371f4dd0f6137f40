"""The simulator's drift, its infinitely many loci, its wandering optima and its lines."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.stats import expon

import dme_jax as dme
from dme_jax._model.model import explicit
from dme_jax._model.quantities import QUANTITIES
from dme_jax._simulation.normal_means import NormalMeans
from dme_jax._simulation.populations import GenePools, true_values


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
    model = neutral(dme.Loci([1.0], [0.05]), size=2)
    names = [name for name in QUANTITIES if name != "phenotypic_variance"]  # That needs a V_E.
    for seed in range(20):
        values = true_values(model, np.arange(6), names, 1, np.random.default_rng(seed), 1e-3)
        assert all(
            QUANTITIES[name].domain.holds(x) for name, x in zip(names, values.T, strict=True)
        )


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


def trait(size=50, start=None, **forces):
    variances = dme.Variances(**{"additive": 1.0} | (start or {}))
    return dme.Model(dme.Forces(population_size=size, **forces), variances)


def branch(line, at, **forces):
    return dme.Model(dme.Forces(population_size=50, **forces), dme.Branch(line, at))


def test_variances_stand_for_their_loci():
    model = trait(selection=0.05, start={"loci": 8, "frequency": 0.2})
    loci = dme.Loci([(2 * 8 * 0.16) ** -0.5], [8])
    listed = dme.Model(model.forces, dme.Frequency(0.2), loci, 0)
    ours, theirs = (dme.simulate(one, [0, 9], seed=0).to_dataframe() for one in (model, listed))
    assert_allclose(ours, theirs, atol=1e-12)


def test_an_infinite_population_follows_the_breeders_equation_for_millions_of_generations():
    model = trait(math.inf, {"mutational": 1e-6}, selection=dme.Steps([1e-6, 0], at=[2e6]))
    seen = dme.simulate(model, [0.5, 5e6])
    assert list(seen.quantities) == ["trait_mean", "genetic_variance"]
    assert_allclose([seen.trait_mean, seen.genetic_variance], [[5e-7, 4], [1, 6]], rtol=1e-6)


@pytest.mark.parametrize("start", [{}, {"constant": True}, {"mutational": 0.05}])
@pytest.mark.parametrize(
    "pull, optimum, moves",
    [(0, 0, 0), (0.1, 2, 0), (0.1, dme.Ramp([0, 3], at=[5, 30]), 0), (0.1, 2, 0.03)],
)
def test_gaussian_steps_have_the_moments_of_their_equation(start, pull, optimum, moves):
    size = dme.Steps([10, 30], at=[12.5])
    target = dme.Wandering(optimum, moves) if moves else optimum
    model = trait(size, start, selection=0.02, stabilizing=pull, optimum=target)

    def change(t, y):
        mean, additive, spread, shared = y
        n, best = (
            10 if t < 12.5 else 30,
            np.interp(t, [5, 30], [0, 3]) if callable(optimum) else optimum,
        )
        return [
            additive * (0.02 + pull * (best - mean)),
            0 if "constant" in start else start.get("mutational", 0) - additive / (2 * n),
            additive * (1 / n + 2 * pull * (shared - spread)),
            additive * pull * (moves * t - shared),
        ]

    times, count = np.array([7.3, 40]), 200_000
    exact = solve_ivp(change, (0, 40), [0, 1, 0, 0], t_eval=times, rtol=1e-9, atol=1e-12).y
    stock = NormalMeans(explicit(model), count, np.random.default_rng(0))
    for i in stock.visit(times):
        mean, additive, spread, _ = exact[:, i]
        assert stock.genic.item() == pytest.approx(additive, rel=1e-6)
        assert stock.means.mean() == pytest.approx(mean, abs=4 * (spread / count) ** 0.5)
        assert stock.means.var() == pytest.approx(spread, rel=4 * (2 / count) ** 0.5)


def test_finite_loci_follow_an_optimum_that_wanders_in_each_population():
    model = trait(10**5, {"loci": 100}, stabilizing=0.05, optimum=dme.Wandering(0, 0.02))
    stock = GenePools(explicit(model), 1500, np.random.default_rng(0), 1e-3)
    next(stock.visit(np.array([30])))
    expected = 0.02 * (30 - 2 * (1 - np.exp(-1.5)) / 0.05 + (1 - np.exp(-3)) / 0.1)
    assert stock.means.var() == pytest.approx(expected, rel=0.12)
    assert stock.deviations[:, 0].var() == pytest.approx(0.6, rel=0.12)


def test_a_branch_shares_its_lines_optimum_until_the_split():
    forces = dme.Forces(population_size=math.inf, stabilizing=1e4, optimum=dme.Wandering(0, 1))
    lines = {
        "a": dme.Model(forces, dme.Variances(additive=1, constant=True)),
        "b": dme.Model(forces, dme.Branch("a", 6.5)),
    }
    runs = [dme.simulate(lines, [10], seed=seed) for seed in range(250)]
    ends = [[run[name].trait_mean[0] for run in runs] for name in lines]
    assert_allclose(np.cov(ends), [[10, 6.5], [6.5, 10]], atol=2.2)


@pytest.mark.parametrize("loci", [5, math.inf])
def test_lines_split_from_their_parents_in_any_order(loci):
    lines = {
        "a": trait(start={"loci": loci}),
        "b": branch("a", 4),
        "c": branch("b", 6),
        "d": branch("a", 4),
    }
    options = {"seed": 1, "replicates": 3, "observe": "trait_mean"}
    seen = dme.simulate(lines, [8, 2, 4, 6], **options)
    a, b, c, d = (one.trait_mean for one in seen.values())
    assert a[2] == b[2] == d[2] and b[3] == c[3] and len({a[0], b[0], c[0], d[0]}) == 4
    assert np.isnan([b[1], c[1], c[2]]).all()
    again = dme.simulate(dict(reversed(lines.items())), [8, 2, 4, 6], **options)
    for name in lines:
        assert_array_equal(again[name].trait_mean, seen[name].trait_mean)
    calls = []
    only = dme.simulate(lines, {"c": [9]}, progress=lambda *call: calls.append(call), **options)
    assert list(only) == ["c"] and calls[-1] == (9, 9)


def test_a_shared_effect_is_the_same_in_all_lines_at_one_time():
    lines = dict.fromkeys("ab", trait(math.inf))
    times = {"a": np.arange(600), "b": np.arange(600)[::-2]}
    seen = dme.simulate(lines, times, seed=0, shared_variance={"trait_mean": 4})
    assert_array_equal(seen["a"].trait_mean[::-2], seen["b"].trait_mean)
    assert seen["a"].trait_mean.var() == pytest.approx(4, rel=0.2)


FINITE = {"a": trait(start={"loci": 3}), "b": branch("a", 2)}


@pytest.mark.parametrize(
    "model, options, message",
    [
        (trait(), {"observe": ["heterozygosity"]}, "`heterozygosity` needs allele frequencies"),
        (trait(), {"sample_size": 10}, "`sample_size` needs allele frequencies"),
        (trait(), {"shared_variance": {"trait_mean": math.inf}}, "Give a finite variance"),
        (trait(), {"shared_variance": {"trait_mean": -1}}, "0 or more"),
        (trait(), {"shared_variance": {"frequency": 1}}, "Unknown observed quantity"),
        (trait(), {"shared_variance": 1}, "Give a dictionary"),
        (trait(), {"times": {"a": [1]}}, "only one model"),
        (trait(lambda t: 2 - t), {}, "population_size is -"),
        (FINITE["a"], {"times": [1e12]}, "days"),
        (FINITE["b"], {}, "Give a dictionary that holds both"),
        (FINITE, {"times": {"c": [1]}}, "Unknown line in times"),
        (FINITE, {"times": [1]}, "line 'b': It branches at 2, after the last"),
        (FINITE | {"b": branch("a", 1.5)}, {}, "`at` holds 1.5"),
        (FINITE | {"b": branch("a", dme.Free(1))}, {}, "Free values: start.at"),
    ],
)
def test_bad_input_is_refused_by_name(model, options, message):
    with pytest.raises(ValueError, match=message):
        dme.simulate(model, **{"times": [3]} | options)
