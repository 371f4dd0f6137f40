"""Several pools of one population at one time, and pools of haploids."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax._model.data.copies import effective_copies
from dme_jax._model.population import Population


@pytest.fixture(params=["sync", "vcf"])
def read(request, saved):
    """Read the counts of two alleles, by site and by pool."""

    def reader(counts, **options):
        cell = "{}:{}:0:0:0:0" if request.param == "sync" else "{},{}"
        rows = [" ".join(cell.format(*pair) for pair in row) for row in counts]
        if request.param == "sync":
            text = "".join(f"1 {i + 1} A {row}\n" for i, row in enumerate(rows))
            return dme.read_sync(saved(text), **options)
        lines = [f"1 {i + 1} . A T AD {row}" for i, row in enumerate(rows)]
        names = " ".join(f"p{i}" for i in range(len(counts[0])))
        return dme.read_vcf(request.getfixturevalue("vcf")(names, lines), **options)

    return reader


COUNTS = [[(6, 4), (3, 7), (24, 6)]]
ONE = {"times": [0, 5, 0], "sites": "1:1"}


@pytest.mark.parametrize(("rule", "sizes"), [("different", [40, 20]), ("same", [20, 20])])
def test_merged_pools_add_their_reads(read, rule, sizes):
    sites = read(COUNTS, merge_pools=rule, pool_size=20, **ONE)
    one = sites.observations
    assert_allclose([one.frequency, one.reads, one.pool_size], [[0.25, 0.7], [40, 10], sizes])
    assert "Merged 3 pools into 2" in str(sites)


def test_replicates_are_not_merged(read):
    counts, design = [COUNTS[0] * 2], {"times": [0, 5, 0, 0, 5, 5], "pool_size": 20}
    design |= {"replicate_labels": list("xxxyyy"), "merge_pools": "different"}
    both = read(counts, sites="1:1", **design).observations
    assert_allclose([both["x"].reads, both["x"].pool_size], [[40, 10], [40, 20]])
    assert_allclose([both["y"].reads, both["y"].pool_size], [[10, 40], [20, 40]])
    apart = read(counts, per_site=True, combine="separate", **design).observations
    assert_allclose(apart["1:1/y"].pool_size, [20, 40])


def test_a_column_gives_each_pool_s_ploidy(read):
    design = pd.DataFrame({"time": [5, 0, 9], "n": [1, 2, 2]})
    one = read(COUNTS, design=design, ploidy="n", pool_size=20, sites="1:1").observations
    assert_allclose(one.pool_size, [20, 10, 20])


@pytest.mark.parametrize(
    ("options", "drawn"),
    [({"ploidy": 1}, 1), ({"merge_pools": "different"}, 2), ({"merge_pools": "same"}, 1)],
    ids=["haploid", "different", "same"],
)
def test_heterozygosity_is_unbiased(read, options, drawn):
    """Each pool has four individuals, so a wrong count of copies would bias 2pq by over 6%."""
    rng, copies = np.random.default_rng(0), 4 * options.get("ploidy", 2)
    pools = 2 if "merge_pools" in options else 1
    reads = rng.binomial(30, rng.binomial(copies, 0.5, (3000, drawn)) / copies, (3000, pools))
    counts = np.stack([30 - reads, reads], axis=-1).tolist()
    found = read(counts, times=[0] * pools, pool_size=4, keep_invariant=True, **options)
    assert found.observations.heterozygosity[0] == pytest.approx(0.5, abs=0.012)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "2 pools are from generation 0.*`merge_pools`"),
        ({"merge_pools": "same", "ploidy": 1}, "Give `pool_size`"),
        ({"merge_pools": "same", "ploidy": "auto", "pool_size": 9}, "is for calls"),
        ({"merge_pools": "same", "ploidy": 1, "pool_size": 1}, "needs 2 individuals"),
        ({"merge_pools": "same", "ploidy": 3, "pool_size": 9}, "ploidy is '3'"),
    ],
)
def test_faults_in_pools(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(COUNTS, **ONE | options)


def test_calls_are_not_merged_as_pools(vcf):
    with pytest.raises(ValueError, match="`merge_pools` is for reads"):
        dme.read_vcf(vcf("a b", ["1 1 . A G GT 0/1 0/0"]), times=[0, 0], merge_pools="same")


def test_a_deep_individual_does_not_outweigh_the_others(read):
    counts = [[(200, 0), (0, 6), (0, 6), (3, 3)], [(6, 0), (0, 200), (0, 6), (3, 3)]]
    options = {"times": [0] * 4, "merge_pools": "different", "joint": True}
    with pytest.warns(UserWarning, match="merged by their reads.*Give `pool_size`"):
        assert_allclose(read(counts, **options).observations.frequency, [[0.07, 0.96]], atol=0.005)
    found = read(counts, pool_size=1, **options).observations
    assert_allclose(found.frequency, 0.625, atol=0.03)
    assert read(counts, pool_size=1, min_coverage=200, **options).kept == 2


@pytest.mark.parametrize(
    ("sizes", "ploidy", "depths"),
    [
        ([1] * 10, 2, (6, 200)),
        ([1] * 10, 2, (0.5, 4)),
        ([1] * 10, 1, (1, 50)),
        ([5, 80], 2, (20, 99)),
    ],
)
def test_merged_pools_are_as_precise_as_they_claim(read, sizes, ploidy, depths):
    rng, copies = np.random.default_rng(0), ploidy * np.array(sizes)
    depth = rng.poisson(np.geomspace(*depths, len(sizes))[::-1], (3000, len(sizes)))
    reads = rng.binomial(depth, rng.binomial(copies, 0.3, depth.shape) / copies)
    options = {"merge_pools": "different", "joint": True, "keep_invariant": True, "ploidy": ploidy}
    counts = np.stack([depth - reads, reads], axis=-1).tolist()
    found = read(counts, times=[0] * len(sizes), pool_size=sizes, **options).observations
    scores = (found.frequency - 0.3) * np.sqrt(found.sample_sizes / 0.21)
    assert abs(scores.mean()) < 0.06 and scores.var() == pytest.approx(1, abs=0.08)
    assert_allclose(found.frequency * found.reads, np.rint(found.frequency * found.reads))


def test_pools_of_different_sizes(read):
    design = pd.DataFrame({"time": [5, 0, 9], "flies": [30, 50, 80]})
    for options in (
        {"design": design, "pool_size": "flies"},
        {"times": [5, 0, 9], "pool_size": [30, 50, 80]},
        {"times": "5,0,9", "pool_size": "30,50,80"},
    ):
        assert_allclose(read(COUNTS, sites="1:1", **options).observations.pool_size, [50, 30, 80])


@pytest.mark.parametrize(
    ("size", "message"),
    [
        ([10, 20], "3 pools but 2 values of `pool_size`"),
        ([10, 20, 30], "are the same, but their sizes differ"),
        ([10, 0.5, 10], "pool_size is 0.5"),
        ("flies", "or a column of the `design`"),
    ],
)
def test_faults_in_sizes(read, size, message):
    with pytest.raises(ValueError, match=message):
        read(COUNTS, merge_pools="same", pool_size=size, **ONE)


def test_a_sync_file_s_repeated_lines_and_transitions(saved):
    lines = ["1 1 A 5:5:0:0:0:0 1:9:0:0:0:0\n"] * 2 + ["1 2 C 0:5:5:0:0:0 0:1:9:0:0:0\n"]
    path, options = saved("".join(lines)), {"times": [0, 5], "per_site": True}
    both = dme.read_sync(path, **options).observations
    assert both.substitutions().tolist() == ["transversion", "transition"]
    dropped = dme.read_sync(path, transversions_only=True, **options).dropped
    assert dropped == {"a transition": 1, "a repeat of the record before": 1}


@pytest.mark.parametrize(("stated", "ploidy"), [(1, 1), (1, 2), (None, 1)])
def test_a_pool_of_haploids_is_halved_once(read, stated, ploidy):
    one = read([[(6, 4)]], times=[0], sites="1:1", pool_size=20, ploidy=stated).observations
    assert_allclose(1 / effective_copies(one, Population(ploidy)), 1 / 20 + (1 - 1 / 20) / 10)
