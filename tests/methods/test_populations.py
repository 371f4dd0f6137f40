"""Haploids, inbreeding and gene flow at loci, against a Wright–Fisher chain of genotypes."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import dme_jax as dme
from dme_jax._methods.covariance.forms import covariances
from dme_jax._methods.diffusion.drift import DiffusionDrift, plan_drift
from dme_jax._methods.timeline import Timeline
from dme_jax._model.genetics.reduction import reduce_loci
from dme_jax._model.model import explicit
from dme_jax._model.written.digest import digest

COPIES, START, SOURCE, EFFECT = 400, 0.2, 0.8, 0.5
SELECTION, MUTATION = 0.016, 2e-4
TIMES = np.array([0, 10, 30, 31, 60, 100.0])
CASES = {
    "haploid": {"ploidy": 1},
    "inbred": {"inbreeding": 0.6, "overdominance": 0.02},
    "inflow": {"rate": 0.006},
    "pulse": {"share": 0.4},
}


def model_of(ploidy=2, inbreeding=0, overdominance=0, rate=0, share=0, at=30, **more):
    pulses = None if isinstance(share, int) else [(at, share)]
    is_closed = pulses is None and isinstance(rate, int)
    forces = dme.Forces(
        population_size=COPIES / ploidy,
        selection=SELECTION,
        overdominance=overdominance,
        mutation=MUTATION,
        migration=None if is_closed else dme.Migration(rate, pulses=pulses, frequency=SOURCE),
        **more,
    )
    start, loci = dme.Frequency(START), dme.Loci(EFFECT)
    return dme.Model(forces, start, loci, ploidy=ploidy, inbreeding=inbreeding)


def genotypes(p, ploidy, inbreeding):
    """Each genotype's copies of the counted allele, and its share at each frequency."""
    if ploidy == 1:
        return np.array([[0], [1]]), np.array([1 - p, p])
    pq = p * (1 - p) * (1 - inbreeding)
    return np.array([[0], [1], [2]]), np.array([1 - p - pq, 2 * pq, p - pq])


@functools.cache
def chain(ploidy=2, inbreeding=0, overdominance=0, rate=0, share=0):
    """The trait's mean and its variance at TIMES, and the covariance of the mean between them."""
    p = np.linspace(0, 1, COPIES + 1)
    copies, shares = genotypes(p, ploidy, inbreeding)
    values = EFFECT * (copies - ploidy / 2)
    mean = (shares * values).sum(0)
    variance = (shares * (values - mean) ** 2).sum(0)

    def transition(p):
        weights = genotypes(p, ploidy, inbreeding)[1]
        weights = weights * np.exp(SELECTION * values + overdominance * (copies == 1))
        p = (weights * copies).sum(0) / weights.sum(0) / ploidy
        p = p + MUTATION * (1 - 2 * p) + rate * (SOURCE - p)
        return stats.binom.pmf(np.arange(COPIES + 1), COPIES, p[:, None])

    usual, mixed = transition(p), transition((1 - share) * p + share * SOURCE)
    masses, rows = 1.0 * np.isclose(p, START), np.zeros((TIMES.size, p.size))
    moments, covariance = [], []
    for t in range(int(TIMES[-1]) + 1):
        if t in TIMES:
            rows[len(moments)] = masses * (mean - masses @ mean)
            moments.append([masses @ mean, masses @ variance])
            covariance.append(rows @ mean)
        masses, rows = (x @ (mixed if t == 30 else usual) for x in (masses, rows))
    return *np.transpose(moments), np.array(covariance)


@pytest.mark.parametrize("method", ["diffusion", "wright-fisher"])
@pytest.mark.parametrize("case", CASES)
def test_the_exact_methods_agree_with_a_chain_of_genotypes(case, method):
    mean, variance, _ = chain(**CASES[case])
    found = dme.predict(model_of(**CASES[case]), TIMES, method=method, check=False)
    assert_allclose(found.trait_mean, mean, atol=4e-3 * np.ptp(mean))
    assert_allclose(found.genetic_variance, variance, rtol=2e-3)


@jax.jit(static_argnums=1)
def drift_of(model, plan):
    return covariances(DiffusionDrift(model, plan, ["trait_mean"]), TIMES).form.within


@pytest.mark.parametrize("case", ["inbred", "pulse"])
def test_the_covariance_of_drift_is_the_chains(case):
    model = explicit(model_of(**CASES[case]))
    found = drift_of(model, plan_drift(dme.Diffusion(), model, TIMES))
    assert_allclose(np.tril(found), chain(**CASES[case])[2], rtol=0.015, atol=1e-12)


def test_a_pulse_is_the_same_by_steps_and_by_epochs_and_so_are_its_derivatives():
    def mean(numbers, **more):
        model = model_of(rate=numbers[0], share=numbers[1], at=numbers[2], **more)
        return dme.predict(model, TIMES, method=dme.Diffusion(16)).trait_mean

    numbers, level = np.array([0.003, 0.4, 45.5]), dme.Ramp([MUTATION] * 2, [20, 70])
    steps = 1e-4 * np.diag(numbers)
    expected = [(mean(numbers + h) - mean(numbers - h)) / (2 * h.sum()) for h in steps]
    for more in ({}, {"back_mutation": level}):
        found = jax.jit(jax.jacfwd(functools.partial(mean, **more)))(numbers)
        assert_allclose(found.T, expected, rtol=1e-4, atol=1e-9)


def test_a_steady_inflow_leads_to_wrights_equilibrium_and_stays_there():
    size, rate, sources, effects, inbreeding = 100, 0.01, [0.3, 0.6], [1, -0.5], 0.5

    def frequency(source, effect):
        a, b, tilt = 4 * size * rate * source, 4 * size * rate * (1 - source), 4 * size * 0.005
        tilt *= (1 + inbreeding) * effect

        def moment(k):
            options = {"weight": "alg", "wvar": (a - 1, b - 1)}
            return integrate.quad(lambda p: p**k * np.exp(tilt * p), 0, 1, **options)[0]

        return moment(1) / moment(0)

    flow = dme.Migration(rate, frequency=sources)
    forces = dme.Forces(population_size=size, selection=0.005, migration=flow)
    expected = np.mean([*map(frequency, sources, effects)])

    def predicted(start, times, method):
        model = dme.Model(forces, start, dme.Loci(effects), inbreeding=inbreeding)
        return dme.predict(model, times, method=method, check=False)

    assert_allclose(predicted(dme.Frequency(0), [1e4], "diffusion").frequency, expected, rtol=1e-6)
    resting = predicted(dme.Equilibrium(forces), [0, 300], "smooth")
    assert_allclose(resting.frequency, expected, rtol=1e-5)
    assert_allclose(resting.effective_forces[-1, :, 0], 0.005, rtol=1e-4)
    assert_allclose(resting.effective_forces[-1, :, 2], rate * np.array(sources), rtol=1e-4)


@pytest.mark.parametrize(
    "numbers",
    [{"rate": 0.006, "share": 0.0}, {"share": 0.4}, {"share": 0.95, "at": 0}],
    ids=["inflow", "pulse", "nearly all at once"],
)
def test_the_adaptive_closure_follows_gene_flow(numbers):
    model = model_of(**{"rate": 0.0, **CASES["inbred"]} | numbers)
    assert dme.predict(model, TIMES, method="adaptive").error < 1e-3


def test_the_adaptive_closure_follows_haploids():
    assert dme.predict(model_of(ploidy=1), TIMES, method="adaptive").error < 1e-3


def test_the_general_method_moves_lost_alleles_in_a_pulse():
    before = dme.Forces(population_size=200, mutation=2.5e-5, selection=-0.004)
    flow = dme.Migration(pulses={30: 0.4}, frequency=SOURCE)
    model = dme.Model(dme.Forces(population_size=200, migration=flow), dme.Equilibrium(before))
    first, second = dme.predict(model, [30, 30 + 1e-6], check=False).frequency
    assert_allclose(second, 0.6 * first + 0.4 * SOURCE, rtol=3e-4)


def test_a_new_mutation_gets_no_copies_from_a_pulse_before_it():
    flow = dme.Migration(pulses={10: 0.5, 30: 0.2}, frequency=SOURCE)
    model = dme.Model(
        dme.Forces(population_size=100, migration=flow), dme.NewMutation(20), ploidy=1
    )
    prediction = dme.predict(model, [15, 30, 31], method="diffusion")
    for found in (prediction.frequency, prediction.by_class()["frequency"]):
        assert_allclose(found, [0, 0.01, 0.8 * 0.01 + 0.2 * SOURCE], atol=1e-12)


def test_many_loci_are_reduced_with_their_sources():
    effects, start, source = np.random.default_rng(1).uniform(0.02, 0.98, (3, 600))
    flow = dme.Migration(0.01, frequency=source)
    forces = dme.Forces(population_size=100, migration=flow)
    reduced, error = reduce_loci(dme.Model(forces, dme.Frequency(start), dme.Loci(effects)))

    def response(effects, start, source):
        p = 0.3 * start + 0.7 * source
        return effects * p / (p + (1 - p) * np.exp(-2 * effects))

    classes = reduced.loci.effects, reduced.start.p, reduced.forces.migration.frequency
    assert reduced.loci.counts.size < 400 and error < 0.01
    expected = response(effects, start, source).sum()
    assert_allclose(response(*classes) @ reduced.loci.counts, expected, rtol=1e-3)


def test_a_sweep_varies_inbreeding_and_gene_flow(tmp_path):
    names = ["inbreeding", "migration.rate", "migration.pulses[0]", "migration.pulses.at[0]"]
    rows = [[0.6, 0, 0, 5], [0, 0.006, 0, 5], [0, 0, 0.4, 30], [0, 0, 1.4, 30]]
    points = [dict(zip(names, row, strict=True)) for row in rows]
    model, store = model_of(rate=0.1, share=0.1), tmp_path / "sweep.zarr"
    dme.sweep(model, TIMES, points, method="diffusion", store=store)
    result = dme.load(store)
    cases = {"inbreeding": 0.6}, {"rate": 0.006}, {"share": 0.4}
    for found, case in zip(result.trait_mean[:3], cases, strict=True):
        assert_allclose(found, mean := chain(**case)[0], atol=4e-3 * np.ptp(mean))
    assert "migration.pulses[0] is 1.4, but must be a share" in result.cause.values[-1]


@pytest.mark.parametrize(("ploidy", "inbreeding"), [(1, 0), (2, 0.6)])
def test_a_locus_feels_what_its_genotypes_fitnesses_give(ploidy, inbreeding):
    p, strength = 0.2, 1e-6
    copies, shares = (x.ravel() for x in genotypes(p, ploidy, inbreeding))

    def change(log_fitness):
        weights = shares * np.exp(strength * log_fitness)
        return weights @ copies / weights.sum() / ploidy - p

    def felt(slopes, **forces):
        forces = dme.Forces(population_size=100, **forces)
        model = dme.Model(forces, dme.Uniform(), dme.Loci(3), ploidy=ploidy, inbreeding=inbreeding)
        return Timeline.of(model)(0.0).felt(model.loci).advantage(p, slopes) * p * (1 - p)

    deviations = 3 * (copies - ploidy * p)
    assert_allclose(felt([], stabilizing=strength), change(-(deviations**2) / 2), rtol=1e-4)
    own = {"share": dme.Selected(lambda p: p, strength)}  # The mean of copies / ploidy.
    assert_allclose(felt([1.0], selected=own), change(copies / ploidy), rtol=1e-4)


def test_a_fit_finds_a_pulse_and_places_it_between_two_samples(tmp_path):
    means = chain(inbreeding=0.6, share=0.4)[0]
    seen = TIMES != 31
    observed = dme.Observations(
        TIMES[seen], means[seen], standard_errors={"trait_mean": 0.002}, replicates=10_000
    )
    model = model_of(inbreeding=dme.Free(0.2), share=dme.Free(0.1), at=dme.Free(80))
    fit = dme.fit(model, observed, method="diffusion")
    table = fit.parameters.loc[["migration.pulses[0]", "migration.pulses.at[0]", "inbreeding"]]
    assert_allclose(table.estimate.iloc[[0, 2]], [0.4, 0.6], rtol=0.05)
    assert 29.9 < table.lower.iloc[1] <= 30 < table.upper.iloc[1] <= 60.1
    with pytest.warns(dme.FitWarning, match="between the same two observations"):
        fit.bootstrap(2, seed=0)
    dme.save(fit, tmp_path / "fit.json")
    assert digest(dme.load(tmp_path / "fit.json").model) == digest(fit.model)
