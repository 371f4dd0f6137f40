"""Grid searches with gene flow and large pools, against the whole Wright–Fisher chain."""

import chain
import numpy as np
import pytest
from genomes import Genome, diverged, evolve, sampled
from scipy import special, stats

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.scans import jobs, scan
from dme_jax._likelihoods.counts import chains

pytestmark = pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")

TIMES, COPIES = [0, 6, 12], 150


@pytest.fixture(autouse=True)
def quick_path_only(monkeypatch):
    monkeypatch.setattr(jobs, "fit_separately", lambda *_: pytest.fail("A site left the grid."))


def locus(selection, size=COPIES, ploidy=1, inbreeding=0, **inflow):
    migration = dme.Migration(**inflow) if inflow else None
    forces = dme.Forces(population_size=size, selection=selection, migration=migration)
    return dme.Model(forces, dme.Uniform(), ploidy=ploidy, inbreeding=inbreeding)


def whole_chain(chances, selection, **inflow):
    found = chain.with_inflow(COPIES, TIMES, chances, selection=selection, **inflow)
    return found @ chain.uniform(COPIES // 2)


@pytest.mark.parametrize("inflow", [{"pulses": {3: 0.4}}, {"rate": 0.03}])
def test_the_likelihood_is_averaged_over_a_sampled_source(inflow):
    counts = np.array([[8, 15, 21], [0, 4, 7], [30, 26, 31], [20, 16, 10], [12, 15, 14]])
    source, copies = np.array([0.7, 0.3, 1, 0.15, np.nan]), np.array([50, 20, 30, np.inf, 0])
    observed = dme.Observations(
        TIMES,
        None,
        counts.T / 40,
        sample_sizes=40,
        source_frequency=source,
        source_sample_size=copies,
    )
    table = dme.fit_each(locus(Free(0.0), **inflow), Genome(observed))
    for row, own, s, n in zip(table.itertuples(), counts, source, copies, strict=True):
        nodes, weights = np.array([s]), np.ones(1)
        if np.isfinite(n):
            k = np.nan_to_num(s) * n
            nodes, weights = special.roots_sh_jacobi(12, n + 1, k + 1)
        chances = [chain.binomial(count, 40) for count in own]
        found = [whole_chain(chances, row.selection, source=x, **inflow) for x in nodes]
        assert row.log_likelihood == pytest.approx(
            np.log(np.average(found, None, weights)), abs=0.05
        )


def test_selfers_with_a_pulse_and_a_sampled_source_reject_one_site_in_twenty(monkeypatch):
    monkeypatch.setattr(scan, "_SIMULATIONS", (4000, 0))
    rng, pulse = np.random.default_rng(0), {"pulses": {3: 0.5}}
    p, source = diverged(rng, 2000)
    paths = evolve(rng, p, TIMES, COPIES, source=source, **pulse)
    sites = Genome(sampled(rng, TIMES, paths, 40, source, source_copies=20, inbreeding=0.8))
    model, null = (locus(x, COPIES / 2, 2, 0.8, **pulse) for x in (Free(0.0), 0.0))
    table = dme.fit_each(model, sites, null=null, seed=0)
    assert 0.035 < (table.p_value <= 0.05).mean() < 0.065


def test_a_large_pool_has_the_likelihood_of_the_sum_over_its_copies(monkeypatch):
    counts, reads, taken = np.array([[8, 15, 41], [0, 1, 0], [60, 55, 60]]), 60, np.arange(401)
    observed = dme.Observations(TIMES, None, counts.T / reads, reads=reads, pool_size=400)
    table = dme.fit_each(locus(Free(0.0)), Genome(observed))

    def of_pool(count):
        seen = stats.binom.pmf(count, reads, taken / 400)
        return lambda p: stats.binom.pmf(taken, 400, p[:, None]) @ seen

    for row, own in zip(table.itertuples(), counts, strict=True):
        wanted = np.log(whole_chain([*map(of_pool, own)], row.selection))
        assert row.log_likelihood == pytest.approx(wanted, abs=0.1)  # As for any counts at this N.
    monkeypatch.setattr(chains, "_LARGE_POOL", 1000)
    summed = dme.fit_each(locus(Free(0.0)), Genome(observed))
    np.testing.assert_allclose(table.log_likelihood, summed.log_likelihood, atol=0.01)


def test_a_migration_with_no_source_is_refused_at_once():
    observed = dme.Observations(TIMES, frequency=[0.2, 0.3, 0.4], sample_sizes=40)
    with pytest.raises(ValueError, match="has no source"):
        dme.fit_each(locus(Free(0.0), rate=0.01), [observed])


def test_an_allele_that_is_rare_in_both_populations_has_no_false_maximum():
    counts = np.array([[1, 0, 0, 0, 3, 0, 0, 0], [0, 1, 0, 0, 1, 1, 0, 0]]).T
    source = {"source_frequency": 0.01, "source_sample_size": 100}
    observed = dme.Observations(range(0, 141, 20), None, counts / 60, sample_sizes=60, **source)
    table = dme.fit_each(locus(Free(0.0), 3000, pulses={70: 0.4}), Genome(observed))
    assert (table.selection_lower > -0.2).all() and (table.log_likelihood < -8).all()
