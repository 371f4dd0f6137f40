"""Selection on simulated individuals, against closed forms and another program's means."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import dme_jax as dme

BOTH_KINDS = pytest.mark.parametrize("loci", [60, math.inf])


def bred(selection, size=20, loci=math.inf, environmental=1.0, start=None, **forces):
    variances = dme.Variances(additive=1, environmental=environmental, loci=loci, **start or {})
    return dme.Model(dme.Forces(population_size=size, selection=selection, **forces), variances)


def single_runs(model, times, count, **options):
    return [dme.simulate(model, times, seed=seed, **options) for seed in range(count)]


@pytest.mark.parametrize(
    "selection, size, environmental, times, means",
    [
        (dme.Truncation(0.2), 50, 1, [1, 2, 5, 10, 20], [0.985, 1.81, 4.14, 7.64, 13.21]),
        (dme.Truncation(0.2), 50, 4, [1, 2, 5, 10, 20], [0.62, 1.20, 2.80, 5.29, 9.54]),
        (dme.GaussianFitness(3, 5**0.5), 300, 1, [1, 2, 5, 10], [0.443, 0.781, 1.53, 2.24]),
    ],
)
def test_means_match_an_independent_simulation(selection, size, environmental, times, means):
    """Its means are of 60 populations with 200 loci, and are themselves uncertain by 2%."""
    model = bred(selection, size, 200, environmental)
    seen = dme.simulate(model, times, replicates=40, seed=0)
    assert_allclose(seen.trait_mean, means, rtol=0.03, atol=0.04)


@BOTH_KINDS
@pytest.mark.parametrize("sexes", [1, 2])
def test_one_generation_of_truncation(loci, sexes):
    model = bred(dme.Truncation(0.2, -1, sexes=sexes), 100, loci)
    seen = dme.simulate(model, [0, 1], replicates=200, seed=1)
    x = norm.isf(0.2)
    i = norm.pdf(x) / 0.2
    k, share = i * (i - x), sexes / 2
    assert_allclose(seen.differentials, [-i * 2**0.5], rtol=0.015)
    assert_allclose(seen.variance_changes, [-2 * k], rtol=0.03)
    assert_allclose(seen.trait_mean, [0, -share * i / 2**0.5], rtol=0.025, atol=1e-12)
    assert_allclose(seen.genetic_variance, [1, 1 - share * k / 4], rtol=0.025)


@BOTH_KINDS
def test_one_generation_of_gaussian_fitness(loci):
    model = bred(dme.GaussianFitness(2, 2), 100, loci)
    seen = dme.simulate(model, [1], replicates=400, seed=2)
    assert_allclose([seen.differentials[0], seen.trait_mean[0]], [2 / 3, 1 / 3], rtol=0.04)
    assert seen.variance_changes[0] == pytest.approx(-2 / 3, rel=0.06)


@pytest.mark.parametrize("loci, size", [(30, 5), (math.inf, 5), (math.inf, 5.5), (math.inf, 210)])
def test_without_selection_variance_is_lost_as_in_a_wright_fisher_population(loci, size):
    time, replicates = (6, 4000) if size < 100 else (60, 100)
    seen = dme.simulate(
        bred(dme.Differential(0), size, loci), [time], replicates=replicates, seed=3
    )
    assert seen.genetic_variance[0] == pytest.approx((1 - 0.5 / size) ** time, rel=0.035)
    assert_allclose(seen.differentials, np.zeros(time), atol=1e-12)


def test_a_size_may_pass_in_and_out_of_the_full_pedigree():
    sizes = [10, 300, 300, 4, 1, 250]
    model = bred(dme.Differential(0), dme.Steps(sizes, at=range(1, 6)))
    seen = dme.simulate(model, [6], replicates=1000, seed=0)
    assert seen.genetic_variance[0] == pytest.approx(np.prod(1 - 0.5 / np.array(sizes)), rel=0.02)


@pytest.mark.parametrize("start, held", [({"constant": True}, 1), ({"mutational": 0.2}, 2)])
def test_variance_is_held_or_balanced_by_mutation(start, held):
    seen = dme.simulate(bred(dme.Differential(0), 5, start=start), [60], replicates=2000, seed=4)
    assert seen.genetic_variance[0] == pytest.approx(held, rel=0.03)


@pytest.mark.parametrize("scored", [None, 150])
def test_a_differential_is_met_and_the_response_is_its_heritable_share(scored):
    wanted = [1.0, -0.6, 0.02]
    model = bred(dme.Differential(dme.Steps(wanted, at=[1, 2])), scored=scored)
    seen = dme.simulate(model, [1, 3], replicates=1000, seed=5)
    assert_allclose(seen.differentials, wanted, atol=0.006)
    assert seen.trait_mean[0] == pytest.approx(0.5, abs=0.02) and seen.variance_changes[0] < -0.8
    assert_allclose(dme.simulate(model, [3], seed=5).differentials, wanted, atol=0.08)


def test_given_its_differential_a_response_varies_as_hill_found():
    runs = single_runs(bred(dme.Truncation(0.2)), [1], 500)
    rest = [run.trait_mean[0] - run.differentials[0] / 2 for run in runs]
    assert np.var(rest) == pytest.approx(0.5 / 20 + 0.5 / 100, rel=0.2)


def test_a_differential_out_of_reach_warns_and_reports_what_was_applied():
    with pytest.warns(dme.ApproximationWarning, match="out of reach in 2 of 2"):
        seen = dme.simulate(bred(dme.Differential(3), scored=40), [2], replicates=200, seed=0)
    assert seen.differentials[0] == pytest.approx(norm.pdf(0) / 0.5 * 2**0.5, rel=0.04)


def test_parents_are_drawn_at_random_from_more_who_are_kept():
    seen = dme.simulate(bred(dme.Truncation(0.5), 10, scored=200), [1], replicates=1000, seed=0)
    assert seen.differentials[0] == pytest.approx(norm.pdf(0) / 0.5 * 2**0.5, rel=0.03)


def test_forces_on_single_loci_act_beside_selection_on_individuals():
    forces = dme.Forces(
        population_size=200,
        selection=dme.Differential(0),
        overdominance=0.1,
        mutation=0.02,
        back_mutation=0.005,
    )
    model = dme.Model(forces, dme.Frequency(0.1), dme.Loci([1.0], [10]), environmental_variance=1)
    p = 0.1
    for _ in range(10):
        p += 0.1 * (1 - 2 * p) * p * (1 - p)
        p += 0.02 * (1 - p) - 0.005 * p
    seen = dme.simulate(model, [10], replicates=50, seed=0)
    assert seen.frequency[0] == pytest.approx(p, abs=0.008)
    assert seen.trait_mean[0] == pytest.approx(10 * (2 * seen.frequency[0] - 1))


def test_few_loci_are_used_up_at_their_limit():
    seen = dme.simulate(bred(dme.Truncation(0.2), loci=2), [40], replicates=5, seed=0)
    assert_allclose([seen.trait_mean[0], seen.frequency[0]], [2, 1])
    assert seen.genetic_variance[0] == pytest.approx(0, abs=1e-12)


@BOTH_KINDS
def test_branches_pass_between_kinds_of_selection(loci):
    def branch(line, at, selection):
        return dme.Model(dme.Forces(population_size=50, selection=selection), dme.Branch(line, at))

    lines = {
        "base": bred(0.1, 50, loci),
        "up": branch("base", 2, dme.Differential(1)),
        "eased": branch("up", 3, -0.1),
    }
    seen = dme.simulate(lines, [2, 3, 4], replicates=400, seed=0)
    base, up, eased = (seen[name].trait_mean for name in lines)
    assert up[0] == pytest.approx(base[0]) and eased[1] == up[1] and np.isnan(eased[0])
    assert_allclose([up[1] - up[0], eased[2] - eased[1]], [0.5, -0.09], atol=0.025)
    assert seen["base"].differentials is None
    assert_allclose(seen["up"].differentials, [0, 0, 1, 1], atol=0.01)
    assert_array_equal(seen["eased"].differentials[:3], seen["up"].differentials[:3])


@pytest.mark.parametrize(
    "model, times, message",
    [
        (bred(dme.Truncation(0.2), math.inf), [1], "population_size is inf"),
        (bred(dme.Truncation(0.2), scored=50), [1], "20 parents, but scored is 50 and kept is 0.2"),
        (bred(dme.Differential(1), scored=5), [1], "20 parents, but scored is 5,"),
        (bred(dme.Truncation(1e-9)), [1], "GB"),
        (bred(dme.Truncation(0.2), 1e4, loci=1e5), [1], "with 100000 loci"),
        (bred(dme.Truncation(0.2)), [1e10], "days"),
        (bred(dme.Truncation(0.2)), [1.5], "whole generations"),
    ],
)
def test_what_cannot_be_bred_is_refused(model, times, message):
    with pytest.raises(ValueError, match=message):
        dme.simulate(model, times)
