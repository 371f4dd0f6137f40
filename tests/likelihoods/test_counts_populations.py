"""Counts from haploids, selfers and populations with migrants, against the Wright–Fisher chain."""

import functools
import re

import chain
import jax.numpy as jnp
import numpy as np
import pytest
import uncompiled
from scipy import optimize, stats

import dme_jax as dme
from dme_jax import Free

pytestmark = pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")

COPIES, TIMES = 300, [0, 10, 20, 30, 40, 50, 60]
COUNTS = np.array([6, 9, 12, 28, 33, 35, 44])
RISING = dme.Observations(TIMES, frequency=COUNTS / 60, sample_sizes=60)
CHANCES = [chain.binomial(count, 60) for count in COUNTS]
UNIFORM = chain.uniform(COPIES // 2)


def locus(selection, migration=None, size=COPIES / 2, start=None, **population):
    forces = dme.Forces(population_size=size, selection=selection, migration=migration)
    return dme.Model(forces, start or dme.Uniform(), **population)


def ours(model, observed=RISING, **values):
    return uncompiled.log_likelihood(model, observed, values)


def theirs(chances=CHANCES, times=TIMES, **forces):
    return np.log(UNIFORM @ chain.with_inflow(COPIES, times, chances, **forces))


def inbred_genotypes(p, inbreeding):
    excess = inbreeding * p * (1 - p)
    return np.stack([(1 - p) ** 2 + excess, 2 * p * (1 - p) - 2 * excess, p**2 + excess], axis=-1)


def inbred_count(count, individuals, inbreeding):
    """The exact probability of a count, by adding up the individuals' genotypes."""

    def chance(p):
        each = inbred_genotypes(p, inbreeding)
        return np.array([functools.reduce(np.convolve, [x] * individuals)[count] for x in each])

    return chance


def test_a_haploid_drifts_as_its_number_of_copies():
    haploid = locus(Free(0.0), size=COPIES, ploidy=1)
    assert ours(haploid, selection=0.03) == pytest.approx(theirs(selection=0.03), abs=0.05)


@pytest.mark.parametrize(("population", "copies"), [({"ploidy": 1}, 18), ({"inbreeding": 0.8}, 20)])
def test_a_pool_holds_its_individuals_independent_copies(population, copies):
    def pooled(count):
        taken = np.arange(copies + 1)
        reads = stats.binom.pmf(count, 60, taken / copies)
        return lambda p: stats.binom.pmf(taken, copies, p[:, None]) @ reads

    model = locus(0.0, size=Free(100.0), **population)
    observed = dme.Observations(TIMES, frequency=COUNTS / 60, reads=60, pool_size=18)
    found = ours(model, observed, population_size=COPIES / model.ploidy)
    assert found == pytest.approx(theirs([*map(pooled, COUNTS)]), abs=0.05)


def test_inbreeding_strengthens_selection_and_weakens_a_sample():
    chances = [inbred_count(count, 30, 0.5) for count in COUNTS]
    for selection in (0.0, 0.03):
        found = ours(locus(Free(0.0), inbreeding=0.5), selection=selection)
        assert found == pytest.approx(theirs(chances, selection=1.5 * selection), abs=0.15)
    assert abs(found - theirs(selection=0.045)) > 0.3  # With binomial samples.


def test_one_copy_from_each_individual_is_not_corrected():
    model = locus(Free(0.0), inbreeding=0.5)
    single = dme.Observations(
        TIMES, frequency=COUNTS / 60, sample_sizes=60, independent_copies=True
    )
    assert ours(model, single, selection=0.03) == pytest.approx(theirs(selection=0.045), abs=0.05)


def test_genotype_likelihoods_have_an_inbred_prior():
    rng = np.random.default_rng(0)
    times, given = np.sort(rng.integers(0, 61, 16)), rng.dirichlet([0.5] * 3, 16)
    chances = [lambda p, row=row: inbred_genotypes(p, 0.8) @ row for row in given]
    observed = dme.Observations(times, genotype_likelihoods=given)
    found = ours(locus(Free(0.0), inbreeding=0.8), observed, selection=0.02)
    assert found == pytest.approx(theirs(chances, times.tolist(), selection=0.036), abs=0.03)


def inflow(source=0.9):
    pulses = [(Free(24.0), Free(0.2))]
    return locus(Free(0.0), dme.Migration(Free(0.01), pulses=pulses, frequency=source))


def at(selection, rate, time, share):
    pulse = {"migration.pulses.at[0]": time, "migration.pulses[0]": share}
    return {"selection": selection, "migration.rate": rate, **pulse}


@pytest.mark.parametrize(
    ("selection", "rate", "time", "share"),
    [(0.0, 0.02, 24, 0.0), (0.01, 0.0, 20, 0.4), (0.01, 0.0, 29, 0.4), (-0.05, 0.03, 0, 0.1)],
)
def test_steady_inflow_and_a_pulse_act_as_in_the_chain(selection, rate, time, share):
    wanted = theirs(selection=selection, rate=rate, pulses={time: share}, source=0.9)
    values = at(selection, rate, time, share)
    assert dme.log_likelihood(inflow(), RISING)(values) == pytest.approx(wanted, abs=0.1)
    assert ours(inflow(), **values) == pytest.approx(wanted, abs=0.1)


def test_the_gradient_in_a_pulse_agrees_with_finite_differences():
    built, values = uncompiled.objective(inflow(), RISING), at(0.01, 0.01, 24.0, 0.3)
    score, _ = built.likelihood.score(np.array([values[name] for name in built.coordinates.names]))
    for name, derivative in zip(built.coordinates.names, score.gradient, strict=True):
        step = 1e-4 * values[name]
        up, down = (ours(inflow(), **values | {name: values[name] + x}) for x in (step, -step))
        assert -derivative == pytest.approx((up - down) / (2 * step), rel=1e-3)


def test_a_free_time_of_a_pulse_is_found_between_the_samples_that_it_parts():
    result = dme.fit(
        locus(
            Free(0.0), dme.Migration(Free(0.001), pulses=[(Free(45.0), Free(0.1))], frequency=0.9)
        ),
        RISING,
    )
    assert 20 <= result.parameters.estimate["migration.pulses.at[0]"] < 30


def test_a_scheduled_rate_and_several_pulses_act_as_in_the_chain():
    pulses = {20: 0.3, 43: 0.15, 60: 0.9}
    migration = dme.Migration(dme.Steps([0.02, 0.0], [15]), pulses=pulses, frequency=0.8)
    wanted = theirs(selection=0.01, rate=lambda t: 0.02 * (t < 15), pulses=pulses, source=0.8)
    assert ours(locus(Free(0.0), migration), selection=0.01) == pytest.approx(wanted, abs=0.05)


def test_each_locus_has_its_own_source():
    forces = dme.Forces(
        population_size=COPIES / 2, migration=dme.Migration(Free(0.01), frequency=[0.9, 0.1])
    )
    model = dme.Model(forces, dme.Uniform(), dme.Loci([1.0, 1.0]))
    both = dme.Observations(TIMES, frequency=np.c_[COUNTS, 60 - COUNTS] / 60, sample_sizes=60)
    found = ours(model, both, **{"migration.rate": 0.02})
    assert found == pytest.approx(2 * theirs(rate=0.02, source=0.9), abs=0.1)


def test_what_the_chain_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="no source"):
        dme.fit(locus(0.0, dme.Migration(Free(0.01))), RISING)
    with pytest.raises(ValueError, match="`inbreeding` is Free"):
        dme.fit(locus(0.0, inbreeding=Free(0.5)), RISING, likelihood="exact")
    with pytest.raises(ValueError, match="source's `frequency` is not 0"):
        migration = dme.Migration(0.01, frequency=0.5)
        dme.fit(locus(Free(0.0), migration, start=dme.NewMutation(-50)), RISING)


def test_the_inversion_of_the_skerry_snails():
    """LGC6.1/2, with the counts and the history of Garcia et al. (2024)."""

    def size(t):
        return 1329 / (1 + (1329 / 54 - 1) * jnp.exp(-0.12 * t))

    copies = np.array([48, 76, 102, 84])
    counted = dme.Observations(
        [0, 26, 52, 58], frequency=[0, 61, 102, 77] / copies, sample_sizes=copies
    )
    migration = dme.Migration(lambda t: 3.24 / size(t), frequency=0.798913)
    row = dme.fit(locus(Free(0.0), migration, size, ploidy=1), counted).parameters.loc["selection"]
    assert [row.lower, row.estimate, row.upper] == pytest.approx([0.044, 0.0835, 0.131], abs=0.005)


def test_the_bartlett_factor_follows_the_error_in_the_rate_of_return():
    def factor(selection, errors):
        inflow = dme.Migration(Free(0.01), frequency=0.9)
        built = uncompiled.objective(locus(selection, inflow), RISING)
        values = built.coordinates.values(built.coordinates.initial)
        return built.likelihood.bartlett_factor(values, np.diag(np.array(errors) ** -2.0))

    def log_return_rate(s, m):
        change = np.polynomial.Polynomial([0.9 * m, s - m, -s])
        return np.log(-change.deriv()(change.roots()).min())

    slopes = optimize.approx_fprime([-0.03, 0.01], lambda x: log_return_rate(*x))
    variance = slopes**2 @ [0.01**2, 0.005**2]
    assert 0.1 < variance < 0.6
    assert factor(Free(-0.03), [0.01, 0.005]) - 1 == pytest.approx(variance, rel=0.01)
    assert factor(Free(-0.03), [2, 0.5]) == 1.6 and factor(-0.03, [0.5]) == 1


def test_one_series_widens_the_intervals_of_migration_and_selection(tmp_path):
    def fit(selection):
        inflow = dme.Migration(Free(0.005, upper=0.03), frequency=0.9)
        return dme.fit(locus(selection, inflow), RISING)

    found = fit(Free(0.03, lower=-0.05, upper=0.12))
    factor = float(re.search(r"divided by (\d\.\d+)", found.notes[0])[1])
    held = fit(found.parameters.upper["selection"])
    ratio = 2 * (found.log_likelihood - held.log_likelihood)
    assert factor > 1.1 and ratio == pytest.approx(3.84 * factor, abs=0.1)
    dme.save(found, tmp_path / "fit.json")
    assert dme.load(tmp_path / "fit.json").profile().upper.equals(found.profile().upper)
