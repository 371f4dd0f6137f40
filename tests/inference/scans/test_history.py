"""N and gene flow from many sites, against Wright–Fisher populations that are simulated here."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from genomes import Genome, diverged, evolve, sampled
from scipy import stats

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.scans import scan

TIMES = [0, 10, 20, 30]
FLIES = Path(__file__).parents[4] / "shared" / "data" / "fly_pool_seq.csv"


def locus(size, selection=0.0, migration=None, **population):
    forces = dme.Forces(population_size=size, selection=selection, migration=migration)
    return dme.Model(forces, dme.Uniform(), **population)


def neutral(sites, copies=200, seed=0):
    rng = np.random.default_rng(seed)
    return evolve(rng, rng.uniform(0.05, 0.95, sites), TIMES, copies), rng


def assert_covers(history, name, truth, width):
    row = history.parameters.loc[name]
    assert row.lower < truth < row.upper and row.upper - row.lower < width * truth


def test_rare_alleles_and_a_filter_of_invariant_sites_leave_the_size_right():
    rng = np.random.default_rng(0)
    observed = sampled(rng, TIMES, evolve(rng, rng.beta(0.3, 3, 4000), TIMES, 200), 50)
    kept = observed.frequency[:, observed.frequency.any(axis=0)]
    history = dme.fit_history(
        locus(Free(1000)), dme.Observations(TIMES, None, kept, sample_sizes=50)
    )
    assert_covers(history, "population_size", 100, 0.25)
    held = history.hold(locus(5, Free(0.0))).forces
    assert held.population_size == history.parameters.estimate.iloc[0]
    assert isinstance(held.selection, Free) and "population_size" in repr(history)


def test_linked_sites_give_no_narrower_an_interval_than_one_of_each_set():
    p, rng = neutral(200)
    once = sampled(rng, TIMES, p, 50)
    copies = dme.Observations(TIMES, None, np.repeat(once.frequency, 5, axis=1), sample_sizes=50)
    order = rng.permutation(1000)  # The names alone tell which sites are neighbours.
    shuffled = Genome(Genome(copies).stacked(order), [f"1:{i}" for i in order])
    errors = [
        dme.fit_history(locus(Free(100)), x).parameters.standard_error.iloc[0]
        for x in (once, shuffled)
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.05)


def test_each_chromosome_is_scanned_with_its_own_size(monkeypatch, tmp_path):
    monkeypatch.setattr(scan, "_SIMULATIONS", (2000, 0))
    (small, rng), (large, _) = neutral(600, 80), neutral(610, 400, seed=1)
    names = [f"{'X' if i < 600 else '2' if i < 1200 else '4'}:{i}" for i in range(1210)]
    sites = Genome(sampled(rng, TIMES, np.c_[small, large], 100), names)
    history = dme.fit_history(locus(Free(100)), sites, per_chromosome=True)
    assert list(history.chromosomes) == ["X", "2"] and "10 sites on smaller" in history.notes[-1]
    assert_covers(history.chromosomes["X"], "population_size", 40, 0.5)
    assert_covers(history.chromosomes["2"], "population_size", 200, 0.5)
    with pytest.warns(dme.FitWarning, match="^X: .*no ordinary result"):
        table = history.scan(locus(1, Free(0.0)), sites, null=locus(1), seed=0, store=tmp_path)
    assert table.index.tolist() == names and 0.85 < table.attrs["inflation"] < 1.15
    assert all(0.025 < (x.p_value <= 0.05).mean() < 0.08 for x in (table[:600], table[600:]))
    np.testing.assert_allclose(table.q_value, stats.false_discovery_control(table.p_value))


@pytest.mark.parametrize(
    "name, truth, migration",
    [
        ("migration.pulses[0]", {"pulses": {12: 0.4}}, dme.Migration(pulses={12: Free(0.1)})),
        ("migration.rate", {"rate": 0.02}, dme.Migration(Free(0.005))),
    ],
)
def test_gene_flow_is_estimated_with_the_size(name, truth, migration):
    rng = np.random.default_rng(1)
    p, source = diverged(rng, 700)
    observed = sampled(rng, TIMES, evolve(rng, p, TIMES, 200, source=source, **truth), 60, source)
    history = dme.fit_history(locus(Free(200), migration=migration, ploidy=1), observed)
    assert_covers(history, "population_size", 200, 0.6)
    assert_covers(history, name, truth.get("rate", 0.4), 0.5)


def test_sites_that_show_no_drift_do_not_give_a_size():
    rng = np.random.default_rng(0)
    same = np.tile(rng.integers(5, 16, 100) / 20, (4, 1))
    with pytest.warns(dme.FitWarning, match="population_size is not determined"):
        history = dme.fit_history(
            locus(Free(100)), dme.Observations(TIMES, None, same, sample_sizes=20)
        )
    assert history.parameters.upper.iloc[0] == np.inf


@pytest.mark.parametrize(
    "model, options, message",
    [
        (locus(100), {}, "nothing to estimate"),
        (locus(Free(100), Free(0.0)), {}, "takes the sites as neutral"),
        (locus(Free(100)), {"most_sites": 30}, "needs at least 40"),
        (locus(Free(100)), {"per_chromosome": True}, "names such as"),
        (locus(dme.FreeCurve(initial=100)), {}, "FreeCurve"),
        (locus(100, migration=dme.Migration(Free(0.1))), {}, "has no source"),
    ],
)
def test_what_cannot_be_estimated_is_refused(model, options, message):
    p, rng = neutral(250)
    with pytest.raises(ValueError, match=message):
        dme.fit_history(model, sampled(rng, TIMES, p, 50), **options)


@pytest.mark.skipif(not FLIES.exists(), reason="The flies' counts are not here.")
def test_the_flies_size_is_that_from_their_loss_of_heterozygosity():
    table, columns = pd.read_csv(FLIES), "F{time}.R{replicate}."
    options = {"frequency": columns + "freq", "sample_size": columns + "cov", "per_site": True}
    levels = []
    for time in (0, 59):
        p, c = (table.filter(regex=rf"F{time}\..*{end}").to_numpy() for end in ("freq", "cov"))
        levels.append(np.nanmean(p * (1 - p) * c / (c - 1)))
    sites = dme.read_observations(FLIES, combine="together", pool_size=500, **options)
    history = dme.fit_history(locus(Free(300)), sites, most_sites=2000)
    assert_covers(history, "population_size", 59 / 2 / np.log(levels[0] / levels[1]), 0.3)
    with pytest.raises(ValueError, match='combine="together"'):
        dme.fit_history(locus(Free(300)), dme.read_observations(FLIES, **options))
