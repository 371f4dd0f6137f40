"""Scans of replicates that list one sample of their founders."""

import chain
import numpy as np
import pytest
from genomes import Genome
from numpy.testing import assert_allclose
from scipy import stats

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.scans import scan
from dme_jax._model.data.founders import find_founders, without_copies

TIMES, SIZE, COPIES = np.array([0, 10, 20]), 200, 50


def locus(selection):
    return dme.Model(dme.Forces(population_size=SIZE, selection=selection), dme.Uniform())


def counts_of(sites, replicates=6, is_copied=True):
    """Neutral counts, with axes for replicates, times and sites."""
    rng = np.random.default_rng(0)
    p = rng.uniform(0.1, 0.9, sites)
    paths = [chain.frequencies(rng, p, TIMES, SIZE) for _ in range(replicates)]
    counts = rng.binomial(COPIES, paths)
    if is_copied:
        counts[:, 0] = counts[0, 0]
    return counts


def lines(counts):
    return {
        f"R{r}": dme.Observations(TIMES, frequency=own / COPIES, sample_sizes=COPIES)
        for r, own in enumerate(counts)
    }


def each_site(counts):
    return [lines(counts[..., i]) for i in range(counts.shape[-1])]


def test_one_sample_copied_into_six_replicates_rejects_one_site_in_twenty(monkeypatch):
    monkeypatch.setattr(scan, "_SIMULATIONS", (4000, 0))
    counts = counts_of(2000)
    series = Genome(lines(counts))
    with pytest.warns(dme.FitWarning, match="R0, R1, …, R5 list one sample of their founders"):
        table = dme.fit_each(locus(Free(0.0)), series, null=locus(0.0), seed=0)
    assert 0.035 < (table.p_value <= 0.05).mean() < 0.065
    assert (table.q_value <= 0.05).sum() <= 1
    with pytest.warns(dme.FitWarning, match="inflated"):
        apart = dme.fit_each(
            locus(Free(0.0)),
            Genome(lines(counts[..., :500])),
            null=locus(0.0),
            seed=0,
            shared_founders=False,
        )
    assert (apart.p_value <= 0.05).mean() > 0.15


def test_a_store_that_counted_the_copies_opens_with_a_warning(tmp_path):
    series, model = Genome(lines(counts_of(20))), locus(Free(0.0))
    stored = dme.fit_each(model, series, store=tmp_path, shared_founders=False)
    with pytest.warns(dme.FitWarning, match="give another store"):
        assert dme.fit_each(model, series, store=tmp_path).equals(stored)
    with pytest.raises(ValueError, match="another model"):
        dme.fit_each(model, series, store=tmp_path, shared_founders=True)


def test_the_likelihood_is_that_of_the_whole_chain_with_one_start():
    counts = counts_of(3, replicates=3)
    table = dme.fit_each(locus(Free(0.0)), each_site(counts), shared_founders=True)
    p = np.linspace(0, 1, 2 * SIZE + 1)
    for site, row in table.iterrows():
        ten = np.linalg.matrix_power(chain.transition(SIZE, SIZE, row.selection), 10)
        first, middle, last = np.moveaxis(stats.binom.pmf(counts[..., site, None], COPIES, p), 1, 0)
        later = (middle * (last @ ten.T)) @ ten.T
        wanted = np.log(np.sum(chain.uniform(SIZE) * first[0] * later.prod(axis=0)))
        assert_allclose(row.log_likelihood, wanted, atol=0.03)


def test_only_what_chance_cannot_explain_is_taken_as_a_copy():
    assert find_founders([lines(counts_of(30, is_copied=False))]) == ((), "", "")
    pair = lines(counts_of(1, replicates=2))
    assert not find_founders([pair]).groups and "may be chance" in find_founders([pair]).doubt
    assert find_founders([pair], True) == ((("R0", "R1"),), "", "")
    assert find_founders([lines(0 * counts_of(1))]) == ((), "", "")
    with pytest.raises(ValueError, match="no two replicates have the same counts"):
        find_founders([lines(counts_of(30, is_copied=False))], True)
    with pytest.raises(ValueError, match="shared_founders is 'yes'"):
        find_founders([pair], "yes")


def test_two_sets_of_founders_stay_apart_and_a_count_that_differs_is_kept():
    counts = counts_of(30, replicates=4, is_copied=False)
    counts[2, 0], counts[3, 0] = counts[0, 0], counts[1, 0]
    groups = find_founders([lines(counts)]).groups
    assert groups == (("R0", "R2"), ("R1", "R3"))
    counts[2, 0, 7] = COPIES - counts[2, 0, 7] + 1
    kept = without_copies(lines(counts), groups)
    assert [np.isfinite(x.frequency[0]).sum() for x in kept.values()] == [30, 30, 1, 0]
    assert all(np.isfinite(x.frequency[1:]).all() for x in kept.values())
