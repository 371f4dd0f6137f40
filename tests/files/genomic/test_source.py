"""The samples of the source of migrants, in the same file as the population's."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme

CALLS = ["1 1 . A G GT 0/0 1/1 0/1 0/1 0/0", "1 2 . A G GT 0/1 ./. 1/1 ./. 0/0"]
TABLE = "sample,time,group\na,0,here\nb,,there\nc,10,here\nd,NA,there\ne,10,elsewhere\n"


@pytest.mark.parametrize(
    "options",
    [
        {"times": [0, 10], "samples": "a,c", "source": "b,d"},
        {"times": [0, 10], "samples": "a,c", "source": [2, 4]},
        {"design": TABLE, "source": ["b", "d"], "where": "group = here"},
        {"design": TABLE, "source": "group = there", "where": "group = here"},
        {"design": TABLE.replace("group", "pop"), "source": "there", "where": "pop = here"},
        {"design": "sample,time\na,0\nc,10\n", "source": "b,d"},
    ],
)
def test_the_ways_to_name_a_source(vcf, saved, options):
    options = options | ({"design": saved(options["design"])} if "design" in options else {})
    sites = dme.read_vcf(vcf("a b c d e", CALLS), per_site=True, **options)
    first, both = sites.observations["1:1"], pickle.loads(pickle.dumps(sites.observations))
    assert_allclose([first.times, first.frequency], [[0, 10], [0, 0.5]])
    assert (first.source_frequency, first.source_sample_size) == (0.75, 4)
    both = both.stacked([1, 0])
    assert_allclose([both.source_frequency, both.source_sample_size], [[np.nan, 0.75], [0, 4]])
    assert "2 samples are of the source: b, d" in str(sites) and "no data at 1 of" in str(sites)


SYNC = "1 1 A 9:1:0:0:0:0 8:2:0:0:0:0 10:30:0:0:0:0 7:3:0:0:0:0 6:4:0:0:0:0\n"


@pytest.mark.parametrize(
    "options",
    [
        {"times": [0, 5, 0, 5], "replicate_labels": list("xxyy"), "source": 3, "pool_size": 10},
        {"times": [0, 5, 0, 0, 5], "replicate_labels": list("xxsyy"), "source": "s"},
        {"times": [0, 5, 0, 5], "replicate_labels": list("xxyy"), "source": 3},
    ],
)
def test_replicates_share_a_pool_of_the_source(saved, options):
    options = {"pool_size": [30, 30, 10, 30, 30]} | options
    lines = dme.read_sync(saved(SYNC), sites="1:1", **options).observations
    assert_allclose([lines["x"].frequency, lines["y"].frequency], [[0.1, 0.2], [0.3, 0.4]])
    for line in lines.values():
        assert line.source_frequency == 0.75
        assert 1 / line.source_sample_size == pytest.approx(1 / 20 + (1 - 1 / 20) / 40)


def test_the_source_s_males_count_once_on_the_x(vcf):
    design = pd.DataFrame({"sample": list("abc"), "time": [0, 5, None], "sex": list("FFM")})
    path = vcf("a b c", ["X 1 . A G GT 0/1 0/1 1/1"])
    assert (
        dme.read_vcf(path, design=design, source="c", sites="X:1").observations.source_sample_size
        == 1
    )


def test_certain_likelihoods_of_the_source_are_its_counts(vcf):
    cells = ["0,99,99"] * 6 + ["99,0,99"] * 3 + ["99,99,0", "99,0", "."]
    path = vcf(" ".join("abcdefghijklmn"), [f"1 1 . A G PL 0,9,9 9,0,9 {' '.join(cells)}"])
    found = dme.read_vcf(path, times=[0, 5], source=list("cdefghijklmn"), sites="1:1").observations
    assert found.genotype_likelihoods.shape == (2, 3)
    assert_allclose([found.source_frequency, found.source_sample_size], [6 / 21, 21], rtol=1e-3)


def test_one_read_of_each_of_the_source_s_individuals_is_one_copy(vcf):
    cells = ["0,3,99"] * 7 + ["99,3,0"] * 3
    path = vcf(" ".join("abcdefghijkl"), [f"1 1 . A G PL 0,9,9 9,0,9 {' '.join(cells)}"])
    found = dme.read_vcf(path, times=[0, 5], source=list("cdefghijkl"), sites="1:1").observations
    assert_allclose([found.source_frequency, found.source_sample_size], [0.3, 10], rtol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": "z"}, "`source` names z, which is no sample"),
        ({"source": "group = nowhere"}, "source: .*No row has such a value"),
        ({"source": "a,b,c,d,e"}, "names every sample"),
        ({"source": "b,d", "per_site": False}, "not averaged over sites"),
        ({"source": "b"}, "Line 5, column time is 'NA'"),
    ],
)
def test_faults(vcf, saved, options, message):
    with pytest.raises(ValueError, match=message):
        dme.read_vcf(vcf("a b c d e", CALLS), design=saved(TABLE), **{"per_site": True} | options)
