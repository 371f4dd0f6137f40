"""Grid searches with two or three free forces, against `fit` and the whole Wright–Fisher chain."""

import itertools

import chain
import numpy as np
import pandas as pd
import pytest
from genomes import Genome
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.scans import jobs, scan, series, surfaces
from dme_jax._likelihoods.counts import chains

pytestmark = pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")

SIZE, TIMES = 150, np.arange(0, 19, 3)
COUNTS = np.array([[6, 10, 17, 24, 27, 33, 35], [12, 20, 29, 25, 27, 15, 9]])


def locus(selection=0.0, start=None, **forces):
    given = dme.Forces(population_size=SIZE, selection=selection, **forces)
    return dme.Model(given, start or dme.Uniform())


def steps(*at, **bounds):
    return dme.Steps(Free(np.zeros(len(at) + 1), **bounds), at=at)


def sites(counts, **more):
    return dme.Observations(TIMES, None, np.transpose(counts) / 40, sample_sizes=40, **more)


@pytest.fixture
def grid_only(monkeypatch):
    monkeypatch.setattr(jobs, "fit_separately", lambda *_: pytest.fail("A site left the grid."))


@pytest.mark.parametrize(
    "model, forces",
    [
        (locus(steps(8)), lambda a, b: [lambda t: a if t < 8 else b]),
        (locus(steps(5, 12)), lambda *x: [lambda t: x[(t >= 5) + (t >= 12)]]),
        (locus(Free(0.0), overdominance=Free(0.0)), lambda a, b: [a, b]),
    ],
    ids=["two_steps", "three_steps", "dominance"],
)
def test_the_grid_gives_what_a_fit_and_the_whole_chain_give(model, forces, grid_only):
    genome = Genome(sites(COUNTS[:1]))
    row, alone = dme.fit_each(model, genome).iloc[0], dme.fit(model, genome["1:0"])
    for name, (estimate, error, *ends) in alone.parameters.iterrows():
        found = row[[name, f"{name}_lower", f"{name}_upper"]].astype(float)
        assert_allclose(found, [estimate, *ends], atol=0.05 * error)
        assert row[f"{name}_se"] == pytest.approx(error, rel=0.1)
    assert row.log_likelihood == pytest.approx(alone.log_likelihood, abs=0.03)
    chances, at = [chain.binomial(k, 40) for k in COUNTS[0]], forces(*row[alone.parameters.index])
    whole = chain.filtered(chain.uniform(SIZE), TIMES, chances, SIZE, *at)[0]
    assert row.log_likelihood == pytest.approx(whole, abs=0.1)


def test_a_bound_holds_in_the_profiles_of_the_other_forces(grid_only):
    genome = Genome(sites(COUNTS[1:]))
    row = dme.fit_each(locus(steps(8, lower=0)), genome).iloc[0]
    held = dme.fit_each(locus(dme.Steps([Free(0.0), 0.0], at=[8])), genome).iloc[0]
    assert row.note == "selection[1] is at its lower bound."
    assert row["selection[0]"] == pytest.approx(held.iloc[0], abs=0.002)
    assert row.log_likelihood == pytest.approx(held.log_likelihood, abs=0.02)


POOLS = dme.Observations(TIMES, None, COUNTS.T / 40, reads=40, pool_size=30)
LATER = dme.Observations(
    TIMES, None, np.c_[COUNTS[:, :1], COUNTS[::-1, 1:]].T / 40, reads=40, pool_size=30
)


@pytest.mark.parametrize(
    "more, lines",
    [
        ({}, {"a": POOLS, "b": LATER}),
        ({"start": dme.NewMutation(at=-10)}, {"": sites(COUNTS // 8)}),
        (
            {"migration": dme.Migration(pulses={7: 0.3})},
            {"": sites(COUNTS, source_frequency=np.array([0.6, 0.4]), source_sample_size=80)},
        ),
    ],
    ids=["pools from one set of founders", "a new mutation", "a sampled source"],
)
def test_spliced_chains_give_the_likelihoods_of_whole_ones(more, lines, monkeypatch):
    monkeypatch.setattr(surfaces, "_GRIDS", {3: [np.array([-0.5, 0.0, 1.0])] * 3})
    genome = Genome(lines)
    founders = series.founders_of(genome, list(genome), len(lines) > 1 or None)
    spec = jobs.ScanSpecification(locus(steps(5, 12), **more), None, None, "exact", [], founders)
    ((_, counts, search),) = jobs.grid_searches(spec, genome.columns, {})
    ((_, table),) = search.full.tables(counts, are_simulated=False)
    assert len(counts.groups) == 1
    for point in itertools.permutations(range(3)):
        whole, _ = counts.log_likelihoods(search.full.chains(point))
        assert_allclose(table.logs[..., *point], whole, rtol=1e-9)


def test_a_ridge_that_leaves_the_grid_bounds_neither_force(grid_only):
    model = locus(Free(0.0), overdominance=Free(0.0))
    row = dme.fit_each(model, Genome(sites([[5, 4, 6, 5, 5, 4, 5]]))).iloc[0]
    assert row.selection_lower == -np.inf and row.overdominance_upper == np.inf
    assert "selection is" in row.note and "overdominance is" in row.note


def test_a_null_model_may_keep_a_free_force(monkeypatch):
    """Constant selection is strong, so a bootstrap without it would have the wrong frequencies."""
    monkeypatch.setattr(scan, "_SIMULATIONS", (0, 500))
    rng = np.random.default_rng(0)
    counts = rng.binomial(40, chain.frequencies(rng, np.full(400, 0.2), TIMES, SIZE, 0.1))
    genome, null = Genome(sites(np.r_[COUNTS[1:], counts.T])), locus(Free(0.0))
    table = dme.fit_each(locus(steps(8)), genome, null=null, seed=0)
    gain = table.log_likelihood - dme.fit_each(null, genome).log_likelihood
    assert_allclose(table.likelihood_ratio, 2 * gain.clip(0), atol=1e-6)
    assert table.p_value.iloc[0] < 0.005 and 0.06 < (table.p_value[1:] <= 0.1).mean() < 0.14


def test_a_full_cache_keeps_no_more_chains_and_changes_nothing(monkeypatch, grid_only):
    model, genome, kept = locus(steps(8)), Genome(sites(COUNTS)), {}
    whole = dme.fit_each(model, genome)
    monkeypatch.setattr(chains, "_MOST_BYTES", 2e5)
    monkeypatch.setattr(jobs.ScanJob, "_known", lambda _: kept)
    pd.testing.assert_frame_equal(dme.fit_each(model, genome), whole)
    assert 2e5 < sum(parts.nbytes for parts in kept[None].values()) < 4e5


@pytest.mark.parametrize(
    "selection, cause",
    [(steps(4, 5), "no sample parts"), (dme.Steps(Free([5.0, 5.0], lower=4), [8]), "lies beyond")],
)
def test_a_site_that_the_grid_cannot_serve_is_fitted_alone(selection, cause, monkeypatch):
    def alone(spec, block, _):
        return series.empty_outcomes(len(block), len(spec.names)) | {"log_likelihood": -1.0}

    monkeypatch.setattr(jobs, "fit_separately", alone)
    with pytest.warns(dme.FitWarning, match=f"1 series could not share .*{cause}"):
        dme.fit_each(locus(selection), Genome(sites(COUNTS[:1])))


def test_smooth_forces_with_several_free_values_have_no_grid():
    model = locus(dme.Spline(Free([0.01, 0.01]), [0, 18], log=True))
    spec = jobs.ScanSpecification(model, None, None, "exact", [])
    assert not [*jobs.grid_searches(spec, Genome(sites(COUNTS)).columns, {})]
