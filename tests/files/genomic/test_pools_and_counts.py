"""Counts in wide tables, the reads of pools, and sites that are kept on disk."""

import io
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dme_jax as dme
from dme_jax._files.genomic import sync
from dme_jax._files.sites import spool

WIDE = "# Two genes\nID\td1\tn1\td2\tn2\td10\tn10\nA\t0\t10\t1\t22\t15\t20\nB\t2\t8\t0\t0\t1\t1\n"
NUMBERED = {"count": "d{time}", "sample_size": "n{time}", "site": "ID", "times": [900, 500, 100]}
NUMBERED |= {"ages": True, "generation_time": 5}


def test_numbered_columns_take_their_times_from_the_user(saved):
    series = dme.read_observations(saved(WIDE), per_site=True, **NUMBERED)
    assert_allclose(series["A"].times, [0, 80, 160])
    assert_allclose(series["A"].frequency, [0, 1 / 22, 0.75])
    one = dme.read_observations(saved(WIDE), sites="B", **NUMBERED)
    assert_allclose(one.sample_sizes[~np.isnan(one.frequency)], [8, 1])
    both = dme.read_observations(saved(WIDE), joint=True, **NUMBERED)
    assert_allclose(both.frequency[:, 1], [0.25, np.nan, 1])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (WIDE.replace("\t1\t22", "\t23\t22"), {}, "Line 3 counts 23 copies out of 22, at time 500"),
        (WIDE, {"times": [1, 2]}, "numbered 1, 2, 10. Give a different number for each"),
        (WIDE, {"sites": "C"}, "names C, which the file does not have"),
    ],
)
def test_faults_in_counts(saved, text, options, message):
    with pytest.raises(ValueError, match=message):
        dme.read_observations(saved(text), **NUMBERED | {"per_site": True} | options)


def test_a_pool_keeps_its_reads_and_its_size_in_every_format(saved, vcf):
    pools = {"pool_size": 10, "sites": "1:5", "times": [0, 9]}
    table = saved("gen,count,coverage\n0,4,10\n9,270,300\n")
    for one in (
        dme.read_sync(saved("1 5 A 6:4:0:0:0:0 30:270:0:0:0:0\n", "a.sync"), **pools).observations,
        dme.read_vcf(vcf("a b", ["1 5 . A T AD 6,4 30,270"]), **pools).observations,
        dme.read_observations(table, pool_size=10),
    ):
        assert_allclose(
            [one.frequency, one.reads, one.pool_size], [[0.4, 0.9], [10, 300], [10] * 2]
        )
    with pytest.raises(ValueError, match="`pool_size` is for frequencies that were counted"):
        dme.read_observations(saved("gen,freq\n0,0.3\n"), pool_size=10)


def test_the_replicates_of_a_site_keep_their_own_counts(saved):
    path = saved("1 5 A 6:4:0:0:0:0 1:9:0:0:0:0 5:15:0:0:0:0 2:2:0:0:0:0\n")
    design = {"times": [0, 9, 0, 12], "replicate_labels": "x,x,y,y", "pool_size": 50}
    site = dme.read_sync(path, per_site=True, combine="together", **design).observations["1:5"]
    assert_allclose([site["y"].times, site["y"].reads], [[0, 12], [20, 4]])
    assert_allclose(site["x"].frequency, [0.4, 0.9])
    with pytest.raises(ValueError, match="Set `combine` to 'together'"):
        dme.read_sync(path, per_site=True, **design)


def genome(saved, sites, pools):
    """The later sites have more reads than one byte holds."""
    rng = np.random.default_rng(2)
    counts = rng.integers(1, 40, (sites, pools, 2))
    counts[-50:] *= 100
    rows = (" ".join(f"{a}:{t}:0:0:0:0" for a, t in row) for row in counts.tolist())
    return saved("".join(f"X {i} A {row}\n" for i, row in enumerate(rows))), counts


def test_sites_on_disk_come_back_in_any_order(saved, monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY", 100)
    monkeypatch.setattr(sync, "_BLOCK", 2000)
    path, counts = genome(saved, 500, 3)
    series = dme.read_sync(path, times=range(3), per_site=True).observations
    truth, rows = counts[..., 1] / counts.sum(axis=2), [499, 3, 250, 3, 0]
    for copy in (series, pickle.loads(pickle.dumps(series))):
        assert_allclose(copy.stacked(rows).frequency.T, truth[rows])
        assert_allclose(copy["X:480"].sample_sizes, counts[480].sum(axis=1))
    assert "X:500" not in series and list(series)[:2] == ["X:0", "X:1"]
    assert_allclose(series.frequency, truth)

    assert_allclose(series.sample(100).frequency.T, truth[::5])
    assert series.sample(400).loci == 400 and series.sample(900, seed=1).loci == 500
    first, again, other = (series.sample(100, seed).frequency.T for seed in (1, 1, 2))
    assert_array_equal(first, again)
    drawn = {*map(tuple, first.round(9))}
    assert len(drawn) == 100 and drawn < {*map(tuple, truth.round(9))} and (first != other).any()
    with pytest.raises(ValueError, match="count is 0"):
        series.sample(0)


def test_memory_holds_the_names_and_not_the_counts(saved, monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY", 100)
    monkeypatch.setattr(sync, "_BLOCK", 20_000)
    options = {"times": range(50), "per_site": True}
    dme.read_sync(genome(saved, 60, 50)[0], **options)  # Imports are not counted.
    path, counts = genome(saved, 4000, 50)
    tracemalloc.start()
    series = dme.read_sync(path, **options).observations
    held, peak = np.array(tracemalloc.get_traced_memory()) - io.DEFAULT_BUFFER_SIZE  # The spool's.
    tracemalloc.stop()
    assert len(series) == 4000 and held < counts.size / 2 and peak < counts.nbytes / 2


@pytest.mark.parametrize("sites", [{}, {"site": "gene", "per_site": True}])
def test_a_table_of_pools_of_different_sizes(saved, sites):
    long = saved("gene,gen,freq,depth,flies\na,0,0.2,40,10\na,9,0.5,60,100\n")
    wide = saved("gene,p0,p9,d0,d9,n0,n9\na,0.2,0.5,40,60,10,100\n", "wide.csv")
    columns = {"frequency": "p{time}", "sample_size": "d{time}"}
    for path, options in [
        (long, {"pool_size": "flies"}),
        (wide, columns | {"pool_size": "n{time}"}),
        (wide, columns | {"pool_size": [10, 100], "times": [0, 9]}),
    ]:
        series = dme.read_observations(path, **options, **sites)
        series = series["a"] if sites else series
        assert_allclose(series.pool_size, [10, 100])
        assert_allclose(series.sample_sizes, [40 * 20 / 59, 60 * 200 / 259])
    with pytest.raises(ValueError, match="Line 2 has a pool_size of nan"):
        dme.read_observations(saved(long.read_text().replace(",10\n", ",\n")), pool_size="flies")
