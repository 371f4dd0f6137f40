"""A trait under inflow, against closed forms, SciPy, and individuals that are simulated here."""

import math
import warnings

import jax
import numpy as np
import pytest
from breeding import Islands, island_series
from likelihoods.designs import means_and_covariance
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dme_jax as dme
from dme_jax import ApproximationWarning, Free

TIMES = np.array([0, 1, 3, 5, 6, 7, 10, 20, 30.0])
PULSE = 5


def island(rate=0.02, distance=2.0, share=0.2, size=200, start=None, mating=None, **forces):
    """All of these share their compiled programs, if their kinds of force agree."""
    migration = dme.Migration(rate, pulses=[(forces.pop("at", PULSE), share)], trait_mean=distance)
    return dme.Model(
        dme.Forces(population_size=size, migration=migration, **forces),
        dme.Variances(additive=1, environmental=1, **start or {}),
        **mating or {},
    )


def fitted(model, times=TIMES):
    """The means and the covariance of drift that a fit takes."""
    data = dme.Observations(times, 0 * times, standard_errors={"trait_mean": 1})
    means, covariance = means_and_covariance(model, data)
    return means, covariance - np.eye(times.size)


def unchecked(model, times=TIMES):
    return dme.predict(model, times, check=False)


def test_a_pulse_comes_after_the_sample_and_recombination_halves_its_variance():
    found = unchecked(island(0.0, 4.0, 0.25, 1e12, stabilizing=1e-12))
    later = TIMES > PULSE
    assert_allclose(found.trait_mean, 1.0 * later, atol=1e-7)
    assert_allclose(found.genetic_variance, 1 + later * 3 * 0.5 ** (TIMES - PULSE), rtol=1e-6)


def test_migrants_balance_drift_and_selection():
    """Wright's 4Nm/(1 + 4Nm) of the genic variance is left, and mixing adds m times the gap²."""
    rate, strength, distance = 0.01, 0.04, 3.0
    found = unchecked(island(rate, distance, size=50, stabilizing=strength), 100 * TIMES)
    mean, variance = found.trait_mean[-1], found.genetic_variance[-1]
    assert_allclose(variance, 2 / 3 + rate * (distance - mean) ** 2, rtol=1e-6)
    assert_allclose(strength * variance * mean, rate * (distance - mean), rtol=1e-6)


def test_no_migrants_give_a_closed_population():
    forces = {"population_size": 200, "stabilizing": 0.05, "optimum": 2}
    closed = dme.predict(dme.Model(dme.Forces(**forces), dme.Variances(additive=1)), TIMES)
    found = unchecked(island(0.0, share=0.0, stabilizing=0.05, optimum=2))
    assert_allclose(found.trait_mean, closed.trait_mean, atol=1e-7)
    assert_allclose(found.genetic_variance, closed.genetic_variance, rtol=1e-7)


def test_a_fit_has_the_means_and_the_linear_noise_of_the_equations():
    rate, distance, share, size, strength = 0.04, 3.0, 0.3, 50, 0.08

    def field(_, y):
        (mean, genic, linkage), sigma = y[:3], y[3:].reshape(2, 2)
        gap, decay, total = distance - mean, math.log(2) + rate, genic + linkage
        jacobian = np.array(
            [[-strength * total - rate, -strength * mean], [-2 * decay * rate * gap, -decay]]
        )
        change = jacobian @ sigma + sigma @ jacobian.T
        change[0, 0] += (total + rate * gap**2) / size
        return [
            rate * gap - strength * total * mean,
            2 * rate * (1 - genic) - genic / (2 * size),
            decay * (rate * gap**2 - linkage),
            *change.ravel(),
        ]

    def solve(y, times):
        return solve_ivp(field, times[[0, -1]], y, t_eval=times, rtol=1e-10, atol=1e-12).y.T

    early = solve([0, 1, 0, 0, 0, 0, 0], TIMES[TIMES <= PULSE])
    (mean, genic, linkage), sigma = early[-1, :3], early[-1, 3:].reshape(2, 2)
    gap, left = distance - mean, 1 - share
    jump = left * np.array([[1, 0], [-2 * share * gap, 1]])
    mixed = mean + share * gap, 1 - left**2 * (1 - genic), left * (linkage + share * gap**2)
    late = solve([*mixed, *(jump @ sigma @ jump.T).ravel()], TIMES[TIMES >= PULSE])
    wanted = np.vstack([early, late[1:]])

    model = island(rate, distance, share, size, stabilizing=strength)
    means, covariance = fitted(model)
    assert_allclose(unchecked(model).trait_mean, wanted[:, 0], atol=1e-7)
    assert_allclose(means, wanted[:, 0], atol=3e-5)
    assert_allclose(covariance.diagonal(), wanted[:, 3], rtol=2e-3, atol=1e-7)


def test_a_constant_variance_gives_an_ornstein_uhlenbeck_process():
    """Its rate is S·V_A + m, and complete selfing halves its noise."""
    model = island(0.1, 3.0, 0.0, 50, {"constant": True}, {"inbreeding": 1}, stabilizing=0.2)
    means, covariance = fitted(model)
    assert_allclose(means, -np.expm1(-0.3 * TIMES), atol=1e-7)
    apart, summed = abs(TIMES - TIMES[:, None]), TIMES + TIMES[:, None]
    wanted = (np.exp(-0.3 * apart) - np.exp(-0.3 * summed)) / (2 * 2 * 50 * 0.3)
    assert_allclose(covariance, wanted, atol=1e-7)


def test_two_traits_of_selfers_follow_the_recursion_of_whole_generations():
    g, e = np.array([[1.0, 0.4], [0.4, 0.8]]), np.array([[1.0, 0.1], [0.1, 2.0]])
    source, selfing, rate, share = np.array([2.0, -1.0]), 0.5, 0.05, 0.3
    mean, total, wanted = np.zeros(2), g, []

    def mix(mean, total, share):
        gap = source - mean
        return mean + share * gap, total + share * (g - total + (1 - share) * np.outer(gap, gap))

    for generation in range(31):
        wanted.append((mean, total))
        mean, total = mix(mean, total, share * (generation == PULSE))
        slope = total @ np.linalg.inv(total + e + 9 * np.eye(2))
        mean, total = mix(mean - slope @ mean, total - slope @ total, rate)
        total = (1 + selfing) / 2 * total + (1 - selfing) / 2 * g

    migration = dme.Migration(rate, pulses={PULSE: share}, trait_mean={"a": 2, "b": -1})
    fitness = {trait: dme.GaussianFitness(0, 3) for trait in "ab"}
    forces = dme.Forces(population_size=math.inf, selection=fitness, migration=migration)
    start = dme.Variances(additive=g, environmental=e)
    found = unchecked(dme.Model(forces, start, traits=["a", "b"], inbreeding=1 / 3))
    means, variances = (np.array(x)[TIMES.astype(int)] for x in zip(*wanted, strict=True))
    assert_allclose(found.trait_mean, means, atol=1e-6)
    assert_allclose(found.genetic_variance, variances, atol=1e-6)


def individuals(count, size, distance, width, rate, share, **options):
    islands = Islands(np.random.default_rng(0), count, size, distance, 1, **options)
    series = island_series(islands, lambda z: -((z / width) ** 2) / 2, 30, rate, {PULSE: share})
    return series[:, TIMES.astype(int)]


def errors_against(found, means, variances):
    in_mean = abs(found.trait_mean - means.mean(axis=1)).max() / np.ptp(found.trait_mean)
    return in_mean, abs(found.genetic_variance / variances.mean(axis=1) - 1).max()


def test_stabilising_selection_against_migrants_is_within_3_percent_of_individuals():
    found = dme.predict(island(0.05, 2.0, 0.2, 400, selection=dme.GaussianFitness(0, 6)), TIMES)
    assert max(errors_against(found, *individuals(100, 400, 2, 6, 0.05, 0.2, words=4))) < 0.03
    assert found.genetic_variance.max() > 1.15


def test_distant_migrants_skew_the_trait_and_it_warns():
    with pytest.warns(ApproximationWarning, match="migrants skew it"):
        found = dme.predict(island(0.05, 5.0, 0.2, 400, selection=dme.GaussianFitness(0, 3)), TIMES)
    assert max(errors_against(found, *individuals(10, 400, 5, 3, 0.05, 0.2, words=4))) > 0.06


def test_drift_among_selected_individuals():
    model = island(0.05, 3.0, 0.2, 60, selection=dme.GaussianFitness(0, 8))
    means, covariance = fitted(model)
    assert_allclose(means, unchecked(model).trait_mean, atol=1e-4)
    simulated = np.cov(individuals(800, 60, 3, 8, 0.05, 0.2, words=2)[0])
    # A census of N newborn already has the drift that the model puts in their choice as parents.
    census = np.diag(unchecked(model).genetic_variance / 60)
    assert_allclose((covariance + census).diagonal()[2:], simulated.diagonal()[2:], rtol=0.17)
    assert_allclose(covariance[-1, -2], simulated[-1, -2], rtol=0.25)


@pytest.mark.parametrize(
    "forces", [{"stabilizing": 0.05}, {"selection": dme.GaussianFitness(0, 4)}]
)
def test_derivatives_in_the_rate_and_in_a_pulses_share_and_time(forces):
    def last(x):
        return unchecked(island(x[0], share=x[1], at=x[2], **forces)).trait_mean[-2]

    x, steps = np.array([0.02, 0.2, 8.3]), 1e-4 * np.eye(3)
    differences = [(last(x + h) - last(x - h)) / 2e-4 for h in steps]
    assert_allclose(jax.grad(last)(x), differences, rtol=1e-4)


def test_what_leaves_out_the_variance_from_mixing_warns():
    """At 20 loci of effect ½, the source is 6 away at the start, where V_A is 2.5."""

    def of_loci(loci, rate):
        forces = dme.Forces(population_size=200, migration=dme.Migration(rate, frequency=0.8))
        model = dme.Model(forces, dme.Frequency(0.5), dme.Loci([0.5], [loci]), 10)
        return dme.predict(model, [0.0], method="diffusion")

    with pytest.warns(ApproximationWarning, match="would add about 14% .* finitely many loci"):
        of_loci(20, 0.01)
    with warnings.catch_warnings(action="error"):
        of_loci(20, 0.001)
        of_loci(1, 0.3)


def test_a_sweep_marks_the_members_that_would_warn():
    model = island(0.05, 2.0, 0.2, 400, selection=dme.GaussianFitness(0, 6))
    with pytest.warns(ApproximationWarning, match="1 of 2 members .* inflow"):
        swept = dme.sweep(model, TIMES, {"migration.trait_mean": [2.0, 6.0]}, check=True)
    assert swept["past_limits"].values.tolist() == [False, True]
    assert_allclose(swept["trait_mean"][0], unchecked(model).trait_mean, atol=1e-7)


@pytest.mark.parametrize(
    "mating, options, share",
    [
        ({"inbreeding": 0.5}, {"sample_sizes": 40}, 1.5 / 40),
        ({"inbreeding": 0.5}, {"sample_sizes": 40, "independent_copies": True}, 1 / 40),
        ({"inbreeding": 0.5}, {"reads": 50, "pool_size": 10}, 1 / 50 + 0.98 * 1.5 / 20),
        ({"ploidy": 1}, {"reads": 50, "pool_size": 10}, 1 / 50 + 0.98 / 10),
    ],
)
def test_the_sampling_variance_of_a_mean_frequency(mating, options, share):
    forces = dme.Forces(population_size=50)
    model = dme.Model(forces, dme.Frequency(0.3), dme.Loci([1], [200]), **mating)
    data = dme.Observations([0, 1], frequency=[0.3, 0.3], **options)
    variance = means_and_covariance(model, data)[1][0, 0]
    assert_allclose(variance, 0.21 * share / 200, rtol=0.01)


def test_a_fit_finds_the_rate_and_the_optimum():
    def model(rate, optimum):
        return island(rate, 3.0, 0.2, 10_000, stabilizing=0.02, optimum=optimum)

    options = {"observe": ["trait_mean"], "standard_errors": {"trait_mean": 0.01}}
    data = dme.simulate(model(0.05, 1), np.arange(0, 90, 3), seed=0, **options)
    with pytest.warns(ApproximationWarning, match="no Bulmer effect"):
        found = dme.fit(model(Free(0.01), Free(0.0)), data).parameters
    truth = np.array([{"migration.rate": 0.05, "optimum": 1}[name] for name in found.index])
    assert (abs(found.estimate - truth) < 3 * found.standard_error).all()
    assert (found.standard_error < 0.3 * abs(truth)).all()
