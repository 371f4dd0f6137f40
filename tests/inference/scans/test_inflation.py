"""A scan's inflation: its estimate, its warnings, and genomic control."""

import re
import warnings

import chain
import numpy as np
import pytest
import sampling_designs
from numpy.testing import assert_allclose
from scipy import stats

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.scans import scan
from dme_jax._inference.scans.inflation import RelativeRatios, damage_warning
from dme_jax._inference.scans.null_distribution import NullDistribution

TIMES = np.arange(0, 61, 20)


@pytest.fixture(autouse=True)
def fewer_simulations(monkeypatch):
    monkeypatch.setattr(scan, "_SIMULATIONS", (6000, 0))


def locus(selection, size):
    return dme.Model(dme.Forces(population_size=size, selection=selection), dme.Uniform())


def sites(count, pulse=0.0):
    """Neutral sites, with a pulse in generation 30 from a source at F_ST = 0.1."""
    rng = np.random.default_rng(0)
    start = rng.uniform(0.1, 0.9, count)
    before = chain.frequencies(rng, start, [0, 20, 30], 2000)
    mixed = (1 - pulse) * before[-1] + pulse * rng.beta(9 * start, 9 * (1 - start))
    counts = rng.binomial(60, np.r_[before[:2], chain.frequencies(rng, mixed, [10, 30], 2000)])
    return [dme.Observations(TIMES, frequency=x / 60, sample_sizes=60) for x in counts.T]


def scanned(series, size=2000, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = dme.fit_each(locus(Free(0.0), size), series, null=locus(0.0, size), **options)
    return table, " ".join(str(x.message) for x in caught)


def inflation_of(real, simulated, names=None):
    def outcomes(ratios):
        ones = np.ones(ratios.size)
        return {"likelihood_ratio": ratios, "rarity": ones / 4, "depth": ones}

    null = NullDistribution.of(outcomes(real), outcomes(simulated))
    return RelativeRatios.of(null, names or range(real.size)).inflation()


def test_a_pulse_of_ancestry_is_reported_and_genomic_control_corrects_it(tmp_path):
    series = sites(3000, pulse=0.4)
    plain, said = scanned(series, seed=0, store=tmp_path)
    inflation = plain.attrs["inflation"]
    textbook = plain.likelihood_ratio.median() / stats.chi2.median(1)
    assert inflation > 1.4 and inflation == pytest.approx(textbook, rel=0.1)
    assert f"λ = {inflation:.2f}" in said and "Gene flow" in said and "genomic_control" in said
    assert (plain.p_value <= 0.05).mean() > 0.08

    table, said = scanned(series, store=tmp_path, genomic_control=True)
    assert table.attrs["inflation"] == inflation and "λ" not in said
    assert 0.035 < (table.p_value <= 0.05).mean() < 0.065
    assert 0.935 < ((table.selection_lower <= 0) & (table.selection_upper >= 0)).mean() < 0.97
    assert_allclose(table.q_value, stats.false_discovery_control(table.p_value))
    assert_allclose(table.selection_se, plain.selection_se * inflation**0.5)
    assert_allclose(table.likelihood_ratio, plain.likelihood_ratio)


def test_clean_sites_get_no_warning_however_many_show_one_allele():
    absent = dme.Observations(TIMES, frequency=np.zeros(4), sample_sizes=60)
    table, said = scanned(sites(1500) + [absent] * 1600, seed=0)
    lower, upper = table.attrs["inflation_interval"]
    assert 0.5 < lower < 1 and upper < 1.4 and "λ" not in said


def test_genomic_control_needs_a_null_model_and_many_sites():
    with pytest.raises(ValueError, match="Give `null`"):
        dme.fit_each(locus(Free(0.0), 2000), sites(3), genomic_control=True)
    with pytest.raises(ValueError, match="True or False"):
        scanned(sites(3), genomic_control=1.9)
    assert "only 3 sites" in scanned(sites(3), genomic_control=True)[1]


def test_deamination_inflates_transitions_alone(tmp_path):
    pytest.importorskip("cyvcf2")

    study = sampling_designs.deaminated(np.random.default_rng(0), tmp_path, 1200, 0.25, 500)

    def said(size, **options):
        sites = dme.read_vcf(study.path, per_site=True, **study.options, **options).observations
        return scanned(sites, size, seed=0)[1]

    assert re.search("Transitions are inflated.*transversions_only=True", said(500))
    assert "inflated" not in said(500, transversions_only=True)


def test_transitions_are_not_blamed_for_what_inflates_every_site():
    rng, kinds = np.random.default_rng(0), np.resize(["transition"] * 2 + ["transversion"], 1500)
    ratios = 2 * rng.chisquare(1, (200, 1500)) / stats.chi2.median(1)
    scans = (RelativeRatios(x, 20_000, np.arange(1500)) for x in ratios)
    assert np.mean([bool(damage_warning(x, kinds)) for x in scans]) < 0.05


NULLS = {
    "continuous": lambda rng, n: rng.chisquare(1, n),
    "tied": lambda rng, n: (rng.binomial(12, 0.5, n) - 6.0) ** 2 / 3,
    "at a bound": lambda rng, n: rng.normal(size=n).clip(0) ** 2,
}


@pytest.mark.parametrize("draw", NULLS.values(), ids=NULLS)
@pytest.mark.parametrize(("count", "linked"), [(3, 1), (30, 1), (1000, 1), (1000, 25)])
def test_chance_ties_and_linkage_seldom_raise_the_warning(draw, count, linked):
    rng = np.random.default_rng(0)
    found = [
        inflation_of(np.repeat(draw(rng, count), linked)[:count], draw(rng, 1000))
        for _ in range(300)
    ]
    assert np.mean([x.is_excessive for x in found]) <= 0.05
    assert np.mean([x.lower > 1 or x.upper < 1 for x in found]) <= 0.09


@pytest.mark.parametrize("draw", NULLS.values(), ids=NULLS)
def test_doubled_ratios_give_an_inflation_of_two(draw):
    rng = np.random.default_rng(0)
    found = inflation_of(2 * draw(rng, 20_000), draw(rng, 20_000))
    assert found.is_excessive and found.estimate == pytest.approx(2, rel=0.1)


def test_blocks_follow_the_sites_names_whatever_the_order_of_rows():
    rng = np.random.default_rng(0)
    real, null = np.repeat(rng.chisquare(1, 40), 25), rng.chisquare(1, 3000)
    rows = rng.permutation(real.size)
    assert inflation_of(real[rows], null, [f"2L:{i}" for i in rows]) == inflation_of(real, null)
