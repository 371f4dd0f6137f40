"""The closure for selection on individuals, against populations of them."""

import copy
import math

import jax
import numpy as np
import pytest
from breeding import Herds
from likelihoods.designs import means_and_covariance
from numpy.testing import assert_allclose
from scipy import stats

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.optimise.objective import Objective
from dme_jax._inference.specification import specify

TIMES = np.arange(1.0, 6)
BOTH = pytest.mark.parametrize("loci", [math.inf, 256])


def line(selection, size=20, loci=math.inf, start=None, **forces):
    start = start or dme.Variances(additive=1, environmental=1, loci=loci)
    return dme.Model(dme.Forces(population_size=size, selection=selection, **forces), start)


def spread(models, times):
    """The means and the covariance that the likelihood takes for these lines."""
    data = {
        name: dme.Observations(own, np.arange(len(own)) + i, standard_errors={"trait_mean": 1e-4})
        for i, (name, own) in enumerate(times.items())
    }
    return means_and_covariance(models, data)


def assert_like(found, samples):
    means, covariance = found
    assert_allclose(means, np.mean(samples, axis=1), rtol=0.03, atol=0.025)
    scale = np.outer(*2 * [np.std(samples, axis=1)])
    assert_allclose(covariance / scale, np.cov(samples) / scale, atol=0.12)


def test_the_limit_is_bulmers_recursion():
    cut = stats.norm.isf(0.2)
    intensity, (mean, genic, d), path = stats.norm.pdf(cut) / 0.2, (0, 1, 0), []
    for _ in TIMES:
        additive = genic + d
        mean += 0.5 * intensity * additive / (additive + 1) ** 0.5
        d = d / 2 - 0.5 * intensity * (intensity - cut) * additive**2 / (2 * (additive + 1))
        genic *= np.exp(-1 / 40)
        path.append((mean, genic + d))
    model = line(dme.Truncation(0.2, sexes=1))
    found = dme.predict(model, TIMES)
    assert_allclose(np.c_[found.trait_mean, found.genetic_variance], path, rtol=1e-6)
    assert_allclose(spread({"a": model}, {"a": TIMES})[0], found.trait_mean, rtol=1e-6)


@pytest.mark.parametrize("method", ["diffusion", "general"])
def test_two_hundred_loci_match_individuals_over_twenty_generations(method):
    # Means of 60 populations, from which 50 of 250 were kept. Selection left N = 41.7.
    found = dme.predict(line(dme.Truncation(0.2), 41.7, 200), [1, 2, 5, 10, 20], method=method)
    assert_allclose(found.trait_mean, [0.985, 1.81, 4.14, 7.64, 13.21], rtol=0.02)


@BOTH
def test_truncation_and_a_reversed_branch(loci):
    herds, means = Herds(np.random.default_rng(0), 1500, 100, 1), []
    for generation in range(5):
        if generation == 3:
            branch = copy.copy(herds)
        herds.breed(lambda z: z, 20)
        means.append(herds.mean)
    for _ in range(2):
        branch.breed(lambda z: -z, 20)
        means.append(branch.mean)
    lines = {
        "up": line(dme.Truncation(0.2), loci=loci),
        "back": line(dme.Truncation(0.2, -1), start=dme.Branch("up", 3)),
    }
    assert_like(spread(lines, {"up": TIMES, "back": [4, 5]}), means)


@BOTH
def test_gaussian_fitness_pulls_deviations_back(loci):
    herds, means = Herds(np.random.default_rng(1), 1000, 400, 1, words=2), []
    for _ in TIMES:
        herds.breed(herds.by_fitness(2, 2), 20)
        means.append(herds.mean)
    assert_like(spread({"a": line(dme.GaussianFitness(2, 2), loci=loci)}, {"a": TIMES}), means)


def test_measured_differentials_leave_less_to_chance():
    herds, rows = Herds(np.random.default_rng(2), 1500, 100, 1), []
    for _ in TIMES:
        scored, parents = herds.breed(lambda z: z, 20)
        change = parents.var(axis=1, ddof=1) - scored.var(axis=1, ddof=1)
        rows.append((herds.mean, parents.mean(axis=1) - scored.mean(axis=1), change))
    means, differentials, changes = np.transpose(rows, (1, 2, 0))

    def given(differentials, changes, scored=100):
        steps = (dme.Steps(x, TIMES[:-1]) for x in (differentials, changes))
        return line(dme.Differential(next(steps), variance_change=next(steps)), scored=scored)

    each = jax.vmap(lambda *both: dme.predict(given(*both), TIMES).trait_mean)
    misses = (means - each(differentials, changes)).T
    typical = differentials.mean(axis=0), changes.mean(axis=0)
    covariance = spread({"a": given(*typical)}, {"a": TIMES})[1]
    assert_like((np.zeros(5), covariance), misses)
    assert spread({"a": given(*typical, None)}, {"a": TIMES})[1][-1, -1] > 1.15 * covariance[-1, -1]


def test_times_within_a_generation_change_nothing_at_whole_ones():
    model = {"a": line(dme.GaussianFitness(dme.Wandering(2, 0.3), 1.5))}
    whole, cut = (spread(model, {"a": t}) for t in (TIMES, np.arange(0.5, 5.1, 0.5)))
    assert_allclose(cut[0][1::2], whole[0], rtol=1e-9)
    assert_allclose(cut[1][1::2, 1::2], whole[1], rtol=2e-3)


@BOTH
def test_the_gradient_matches_finite_differences(loci):
    start = dme.Variances(heritability=Free(0.4), phenotypic=Free(2.0), loci=loci)
    kept = dme.Steps([Free(0.3), 0.6], Free([2.4]))
    data = dme.Observations(TIMES, [0.7, 1.2, 1.6, 2.1, 2.2], standard_errors={"trait_mean": 0.1})
    model = line(dme.Truncation(kept), Free(20.0), start=start)
    objective = Objective(specify(model, data), dme.Diffusion())
    x = objective.coordinates.initial
    slopes = [(objective(x + h).loss - objective(x - h).loss) / 2e-5 for h in 1e-5 * np.eye(x.size)]
    assert_allclose(objective(x).gradient, slopes, rtol=1e-4, atol=1e-6)


def test_few_loci_warn():
    with pytest.warns(dme.ApproximationWarning, match="few loci"):
        dme.predict(line(dme.Truncation(0.2), 41.7, 4), [1, 2, 5, 10, 20], method="diffusion")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: line(dme.Differential(0.1), start=dme.Variances(additive=1)), "V_P"),
        (lambda: line(dme.Differential(0.1), start=dme.Frequency(0.5)), "environmental_variance"),
        (lambda: line(dme.Truncation(20)), "kept is 20"),
        (lambda: line(dme.GaussianFitness(0, 2), stabilizing=0.1), "optimum of its own"),
        (lambda: line(dme.Truncation(0.2), optimum=1), "give `stabilizing` a strength"),
        (lambda: dme.predict(line(dme.Truncation(0.2)), [1e6]), "a generation at a time"),
        (
            lambda: dme.predict(line(dme.Truncation(0.2), loci=50), [1], method="wright-fisher"),
            "selection on individuals",
        ),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
