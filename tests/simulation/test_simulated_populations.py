"""Haploids, partial selfers and migrants in `simulate`, against closed forms and a simulation."""

import math

import numpy as np
import pytest
from breeding import Islands, island_series
from numpy.testing import assert_allclose, assert_array_equal

import dme_jax as dme
from dme_jax._model.model import explicit
from dme_jax._simulation.normal_means import NormalMeans

MATING = pytest.mark.parametrize("mating", [{"ploidy": 1}, {"inbreeding": 0.6}], ids=str)
NEUTRAL = dme.Differential(0)


def copies_and_inbreeding(mating):
    return mating.get("ploidy", 2), mating.get("inbreeding", 0)


def trait(forces, loci=math.inf, mutational=0, **mating):
    start = dme.Variances(additive=1, environmental=1, loci=loci, mutational=mutational)
    return dme.Model(dme.Forces(**forces), start, **mating)


def counted(model, times, size=10**9, **options):
    """Each locus's frequency in one population."""
    return dme.simulate(model, times, seed=0, sample_size=size, per_locus=True, **options).frequency


@MATING
def test_a_generation_of_selection_and_drift(mating):
    k, inbreeding = copies_and_inbreeding(mating)
    forces = dme.Forces(population_size=50, selection=0.1)
    (p,) = counted(dme.Model(forces, dme.Frequency(0.3), dme.Loci([1], [40_000]), **mating), [1])
    expected = 0.3 + (1 + inbreeding) * 0.1 * 0.21
    assert_allclose(p.mean(), expected, atol=0.001)
    assert_allclose(p.var(), expected * (1 - expected) / (k * 50), rtol=0.03)


def test_migrants_bring_each_class_its_own_frequency():
    source = np.array([0.9, 0.1])
    migration = dme.Migration(0.05, pulses={3: 0.4}, frequency=source)
    forces = dme.Forces(population_size=1e9, migration=migration)
    p = counted(dme.Model(forces, dme.Frequency(0.5), dme.Loci([1, 2], [1, 2])), [3, 4, 10])
    left = np.array([0.95**3, 0.6 * 0.95**4, 0.6 * 0.95**10])
    assert_allclose(p, (source + np.outer(left, 0.5 - source))[:, [0, 1, 1]], atol=3e-4)


@pytest.mark.parametrize("pooled", [False, True])
@MATING
def test_samples_have_the_error_of_their_individuals(mating, pooled):
    k, inbreeding = copies_and_inbreeding(mating)
    model = dme.Model(
        dme.Forces(population_size=50), dme.Frequency(0.3), dme.Loci([1], [40_000]), **mating
    )
    options = {"reads": 60, "pool_size": 10} if pooled else {}
    (p,) = counted(model, [0], None if pooled else 10 * k, **options)
    share = (1 + inbreeding) / (10 * k)
    assert_allclose(p.var(), 0.21 * (share + pooled * (1 - share) / 60), rtol=0.03)


def test_lines_share_one_sample_of_their_source():
    def line(migration):
        forces = dme.Forces(population_size=50, migration=migration)
        return dme.Model(forces, dme.Frequency(0.3), dme.Loci([1], [5000]))

    open_line = line(dme.Migration(0.1, frequency=0.8))
    lines = {"a": open_line, "b": open_line, "closed": line(None)}
    options = {"seed": 0, "sample_size": 10, "per_locus": True}
    seen = dme.simulate(lines, [0, 1], source_sample_size=40, **options)
    found = seen["a"].source_frequency
    assert_allclose([found.mean(), found.var()], [0.8, 0.16 / 40], rtol=0.05)
    assert_array_equal(found, seen["b"].source_frequency)
    assert_array_equal(seen["a"].source_sample_size, 40)
    assert seen["closed"].source_frequency is None
    assert_array_equal(seen["a"].frequency, dme.simulate(lines, [0, 1], **options)["a"].frequency)
    with pytest.raises(ValueError, match="no `migration`"):
        dme.simulate(lines["closed"], [1], source_sample_size=40, **options)
    with pytest.raises(ValueError, match="Set per_locus=True"):
        dme.simulate(open_line, [1], source_sample_size=40, sample_size=10)
    with pytest.raises(ValueError, match="goes with allele counts"):
        dme.simulate(open_line, [1], source_sample_size=40)


@pytest.mark.parametrize("loci, size", [(30, 20), (math.inf, 20), (math.inf, 210)])
@MATING
def test_individuals_drift_at_the_effective_size(mating, loci, size):
    k, _ = copies_and_inbreeding(mating)
    generations = min(size, 40)
    model = trait({"population_size": size, "selection": NEUTRAL}, loci, **mating)
    seen = dme.simulate(model, [0, generations], replicates=6000 // size, seed=0)
    lost = 1 - (1 - 1 / (k * size)) ** generations
    assert_allclose(seen.genetic_variance, [1, 1 - lost], rtol=0.04)


@pytest.mark.parametrize("size", [20, 210])
def test_migrants_restore_the_variance_that_drift_takes(size):
    """At 4Nm = 1 half of it is left, and a mutation lasts as long as it escapes replacement."""
    rate, times = 0.25 / size, np.arange(40, 61, 2)
    forces = {"population_size": size, "migration": dme.Migration(rate, trait_mean=0)}
    genic, against_source, expected = 1.0, 1.0, []
    for _ in range(times.max() + 1):
        expected.append(genic)
        genic = (1 - rate) ** 2 * genic + 2 * rate * (1 - rate) * against_source + rate**2
        genic = genic * (1 - 0.5 / size) + 0.01
        against_source = (1 - rate) * against_source + rate + 0.005
    for selection, replicates in ((NEUTRAL, 2 + 200_000 // size**2), (0, 200)):
        model = trait(forces | {"selection": selection}, mutational=0.01)
        seen = dme.simulate(model, times, replicates=replicates, seed=0)
        assert_allclose(seen.genetic_variance.mean(), np.array(expected)[times].mean(), rtol=0.03)


@pytest.mark.parametrize("selection", [0, NEUTRAL], ids=["steps", "individuals"])
def test_a_pulse_comes_after_the_sample_and_recombination_halves_its_variance(selection):
    migration = dme.Migration(pulses={2: 0.25}, trait_mean=4)
    model = trait({"population_size": 2000, "selection": selection, "migration": migration})
    seen = dme.simulate(model, [2, 3, 4, 5], replicates=20, seed=0)
    assert_allclose(seen.trait_mean, [0, 1, 1, 1], atol=0.04)
    assert_allclose(seen.genetic_variance, [1, 2.5, 1.75, 1.375], rtol=0.03)


@pytest.mark.parametrize("loci", [256, math.inf])
@pytest.mark.parametrize("mating", [{}, {"ploidy": 1}, {"inbreeding": 0.6}], ids=str)
def test_selection_against_migrants_matches_an_independent_simulation(mating, loci):
    k, inbreeding = copies_and_inbreeding(mating)
    selfing, pulses = 2 * inbreeding / (1 + inbreeding), {4: 0.3}
    rng = np.random.default_rng(0)
    islands = Islands(rng, 100, round(100 * (1 + inbreeding)), 3, 1, 4, k, selfing)
    means, variances = island_series(islands, lambda z: -(z**2) / 20, 8, 0.05, pulses).mean(axis=2)
    effect = 2 / (k * (1 + inbreeding) * 256) ** 0.5
    source = {"trait_mean": 3} if loci > 256 else {"frequency": 0.5 + 3 / (k * effect * 256)}
    forces = {
        "population_size": 100,
        "selection": dme.GaussianFitness(0, 10**0.5),
        "migration": dme.Migration(0.05, pulses=pulses, **source),
    }
    seen = dme.simulate(trait(forces, loci, **mating), range(9), replicates=40, seed=0)
    assert_allclose(seen.trait_mean, means, atol=0.09)
    assert_allclose(seen.genetic_variance, variances, rtol=0.06)


def test_short_steps_give_an_ornstein_uhlenbeck_process():
    """With a constant V_A, the mean settles between the optimum and the source."""
    migration = dme.Migration(0.1, trait_mean=3)
    forces = dme.Forces(population_size=50, stabilizing=0.2, migration=migration)
    model = dme.Model(forces, dme.Variances(additive=1, constant=True))
    populations = NormalMeans(explicit(model), 40_000, np.random.default_rng(0))
    next(populations.visit(np.array([25.0])))
    assert_allclose(populations.means.mean(), 1, atol=0.004)
    assert_allclose(populations.means.var(), 1 / (2 * 50 * 0.3), rtol=0.025)


def test_a_branch_inherits_the_variance_from_mixing():
    migration = dme.Migration(pulses={2: 0.25}, trait_mean=4)
    lines = {"stock": trait({"population_size": 2000, "migration": migration})}
    for name, at, selection in (("before", 2, 0), ("after", 3, 0), ("bred", 3, NEUTRAL)):
        forces = dme.Forces(population_size=2000, selection=selection)
        lines[name] = dme.Model(forces, dme.Branch("stock", at=at))
    seen = dme.simulate(lines, [4], replicates=20, seed=0)
    variances = [seen[name].genetic_variance[0] for name in lines]
    assert_allclose(variances, [1.75, 1, 1.75, 1.75], rtol=0.03)


def test_what_selfing_cannot_do_is_refused():
    one_sex = {"population_size": 20, "selection": dme.Truncation(0.5, sexes=1)}
    with pytest.raises(ValueError, match="needs hermaphrodites"):
        dme.simulate(trait(one_sex, inbreeding=0.5), [2])
    balanced = {"population_size": 20, "selection": NEUTRAL, "overdominance": 0.1}
    with pytest.raises(ValueError, match="cannot join selection on individuals"):
        dme.simulate(trait(balanced, 10, inbreeding=0.5), [2])
