"""Lines with one sample of their founders, or of a source, against the Wright–Fisher chain."""

import chain
import numpy as np
import pytest
import uncompiled
from experiments import methods_of
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dme_jax as dme
from dme_jax import Free

pytestmark = pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")

COPIES, TIMES, SIZE = 200, [0, 10, 20, 30], 40
P, UNIFORM = np.linspace(0, 1, COPIES + 1), chain.uniform(COPIES // 2)
COUNTS = {"a": [9, 14, 25, 27], "b": [9, 18, 19, 31], "c": [9, 11, 22, 24]}


def locus(selection, migration=None, start=None):
    forces = dme.Forces(population_size=COPIES / 2, selection=selection, migration=migration)
    return dme.Model(forces, start or dme.Uniform())


def lines(counts=COUNTS, **source):
    return {
        name: dme.Observations(TIMES, frequency=np.divide(x, SIZE), sample_sizes=SIZE, **source)
        for name, x in counts.items()
    }


def later(counts, **forces):
    """The probability of a line's samples after generation 0, from each first frequency."""
    chances = [chain.binomial(count, SIZE) for count in counts[1:]]
    return chain.with_inflow(COPIES, TIMES[1:], chances, **forces)


def founders(counts=COUNTS, **forces):
    """The joint probability of each first frequency and of all the samples."""
    first = chain.binomial(counts["a"][0], SIZE)(P)
    return UNIFORM * first * np.prod([later(x, **forces) for x in counts.values()], axis=0)


def bootstrap_samples(result, count):
    likelihood, values = result._objective.at(result._x)
    rng = np.random.default_rng(0)
    return [likelihood.simulate(values, rng, None) for _ in range(count)]


@pytest.fixture(scope="module")
def shared():
    return dme.fit(locus(Free(0.0)), lines(), shared_founders=True)


def test_shared_founders_give_the_chains_estimate_and_interval(shared):
    def chains(selection):
        return np.log(founders(selection=selection).sum())

    best = optimize.minimize_scalar(lambda s: -chains(s), bounds=(0, 0.2), options={"xatol": 1e-4})
    row = shared.parameters.loc["selection"]
    assert not shared.warnings and row.estimate == pytest.approx(best.x, abs=1e-3)
    assert shared.log_likelihood == pytest.approx(-best.fun, abs=0.05)
    assert_allclose([-best.fun - chains(x) for x in (row.lower, row.upper)], 1.92, atol=0.06)
    assert len(shared.residuals) == 10
    assert "hidden Markov" in methods_of(shared) and "Wald" not in methods_of(shared)


def test_a_forecast_of_the_founders_rests_on_all_the_lines(shared):
    masses = founders(selection=shared.parameters.estimate["selection"])
    assert_allclose(shared.forecast([0])["mean"], masses @ P / masses.sum(), atol=1e-3)


def test_a_fixed_null_and_a_saved_fit_keep_the_founders(shared, tmp_path):
    dme.save(shared, tmp_path / "fit.json")
    table = dme.compare({"neutral": locus(0.0), "selected": dme.load(tmp_path / "fit.json")})
    assert table.log_likelihood["neutral"] == pytest.approx(np.log(founders().sum()), abs=0.1)


def test_simulated_replicates_start_from_one_frequency(shared):
    masses = founders(selection=shared.parameters.estimate["selection"])
    variance = np.cov(P, aweights=masses, ddof=0)
    correlation = variance / (variance + np.average(P * (1 - P), weights=masses) / SIZE)
    first = [[x[name].counts[0, 0] for name in "ab"] for x in bootstrap_samples(shared, 400)]
    assert np.corrcoef(np.transpose(first))[0, 1] == pytest.approx(correlation, abs=0.12)


def test_a_copied_sample_is_recognised_where_it_cannot_be_chance():
    with pytest.warns(dme.FitWarning, match="may be chance"):
        dme.log_likelihood(locus(Free(0.0)), lines())
    six = lines(COUNTS | {name.upper(): x for name, x in COUNTS.items()})
    model = locus(Free(0.0), start=dme.Frequency(0.2))
    for kind in ("exact", "gaussian"):
        built = uncompiled.objective(model, six, likelihood=kind)
        assert "counts once" in built.spec.founders.note and built.likelihood.basis.size == 19
    apart = {name: locus(Free(0.0), start=dme.Frequency(Free(0.2))) for name in six}
    assert uncompiled.objective(apart, six).likelihood.basis.size == 24
    assert uncompiled.objective(model, six, shared_founders=False).likelihood.basis.size == 24


@pytest.mark.parametrize(
    ("starts", "message"),
    [
        ([dme.NewMutation(-50)] * 3, "a NewMutation arises in each line"),
        ([dme.Uniform(), dme.Uniform(), dme.Frequency(0.2)], "their starts or their loci differ"),
    ],
)
def test_starts_that_cannot_be_shared_are_refused(starts, message):
    models = {name: locus(Free(0.0), start=x) for name, x in zip(COUNTS, starts, strict=True)}
    with pytest.raises(ValueError, match=message):
        dme.fit(models, lines(), shared_founders=True)


def averaged(likelihood, count, size):
    """The average of a function of the source's frequency, given k of n copies there."""
    nodes, weights = np.polynomial.legendre.leggauss(30)
    sources = (nodes + 1) / 2
    weights = weights / 2 * stats.beta.pdf(sources, count + 1, size - count + 1)
    return weights @ np.array([likelihood(source) for source in sources])


def test_lines_with_one_source_are_averaged_over_it_together():
    def chains(source):
        return founders(rate=0.02, pulses={10: 0.2}, source=source).sum()

    model = locus(0.0, dme.Migration(Free(0.01), pulses={10: 0.2}))
    observed = lines(source_frequency=0.5, source_sample_size=10)
    found = uncompiled.log_likelihood(
        model, observed, {"migration.rate": 0.02}, shared_founders=True
    )
    assert found == pytest.approx(np.log(averaged(chains, 5, 10)), abs=0.1)
    assert found - np.log(chains(0.5)) > 1


def test_each_locus_has_its_own_sample_of_the_source():
    def alone(counts, source):
        return founders({"a": counts}, rate=0.03, source=source).sum()

    columns = [[9, 14, 25, 27], [3, 1, 0, 0], [0, 6, 9, 17], [20, 22, 17, 15]]
    observed = dme.Observations(
        TIMES,
        frequency=np.transpose(columns) / SIZE,
        sample_sizes=SIZE,
        source_frequency=[0.8, 0.0, np.nan, 0.25],
        source_sample_size=[20, 30, 0, np.inf],
    )
    samples = zip(columns, [(16, 20), (0, 30), (0, 0)], strict=False)
    wanted = [averaged(lambda s, x=x: alone(x, s), *sample) for x, sample in samples]
    model = locus(0.0, dme.Migration(Free(0.01)))
    found = uncompiled.log_likelihood(model, observed, {"migration.rate": 0.03})
    assert found == pytest.approx(np.log([*wanted, alone(columns[3], 0.25)]).sum(), abs=0.1)


def test_a_sampled_source_is_in_the_interval_the_forecast_and_the_bootstrap():
    counts = {"a": COUNTS["a"]}
    observed = lines(counts, source_frequency=0.8, source_sample_size=10)["a"]
    result = dme.fit(locus(0.0, dme.Migration(pulses={10: Free(0.2)})), observed)
    row = result.parameters.iloc[0]

    def chains(share, *more):
        chances = [*(chain.binomial(count, SIZE) for count in counts["a"]), *more]

        def at(source):
            times = [*TIMES, 30][: len(chances)]
            return UNIFORM @ chain.with_inflow(
                COPIES, times, chances, pulses={10: share}, source=source
            )

        return averaged(at, 8, 10)

    best = chains(row.estimate)
    assert result.log_likelihood == pytest.approx(np.log(best), abs=0.05)
    assert np.log(best / chains(row.lower)) == pytest.approx(1.92, abs=0.06)
    mean = chains(row.estimate, lambda p: p) / best
    assert result.forecast([30])["mean"].item() == pytest.approx(mean, abs=2e-3)
    # After 8 of 10 copies, the source's mean frequency is 9/12.
    before, after = np.transpose(
        [x[""].counts[1:3, 0] / SIZE for x in bootstrap_samples(result, 200)]
    )
    wanted = (1 - row.estimate) * before.mean() + row.estimate * 0.75
    assert after.mean() == pytest.approx(wanted, abs=0.03)


def test_a_source_is_described_once_and_needs_the_exact_likelihood():
    observed = lines(source_frequency=0.5, source_sample_size=10)["a"]
    with pytest.raises(ValueError, match="Leave one of them out"):
        dme.fit(locus(0.0, dme.Migration(Free(0.01), frequency=0.5)), observed)
    with pytest.raises(ValueError, match="sample of the source needs the exact likelihood"):
        dme.fit(locus(0.0, dme.Migration(Free(0.01))), observed, likelihood="gaussian")
