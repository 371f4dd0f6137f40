"""The source of migrants in a table of counts, in rows or columns of its own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import dme_jax as dme
from dme_jax._cli.main import app

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LONG = """pop,year,snp,count,total
main,1900,a,20,50
main,,a,10,50
main,1900,b,9,10
isle,2000,a,1,10
isle,2010,a,5,20
isle,2000,b,2,10
isle,2010,b,6,20
"""
COUNTS = "snp d0 n0 d1 n1 d9 n9\na 1 10 5 20 30 100\nb 2 10 6 20 9 10\n"
FREQUENCIES = "first main later snp\n0.1 0.3 0.25 a\n0.2 0.9 0.3 b\n"
YEARS = {"generation_time": 1}
NUMBERED = {"count": "d{time}", "sample_size": "n{time}", "times": [0, 10], "source": "d9"}
LISTED = {"frequency": ["first", "later"], "times": [0, 10], "copies": [10, 20], "source": "main"}


@pytest.mark.parametrize(
    ("text", "options", "copies"),
    [
        (LONG, YEARS | {"source": "main"}, [100, 10]),
        (LONG, YEARS | {"source": "pop != isle", "line": "pop", "per_site": True}, [100, 10]),
        (LONG, YEARS | {"source": "main", "where": "pop = isle", "replicate": "pop"}, [100, 10]),
        (COUNTS, NUMBERED | {"source_sample_size": "n9"}, [100, 10]),
        (FREQUENCIES, LISTED | {"source_sample_size": 50}, [50, 50]),
        (
            FREQUENCIES,
            LISTED | {"frequency": "first,later", "copies": "10,20", "source_sample_size": "inf"},
            [np.inf, np.inf],
        ),
    ],
)
def test_each_layout_gives_the_same_source(saved, text, options, copies):
    series = dme.read_observations(saved(text), **{"per_site": True} | options).stacked([0, 1])
    assert_allclose(series.times, [0, 10])
    assert_allclose(series.frequency, [[0.1, 0.2], [0.25, 0.3]])
    assert_allclose(series.sample_sizes, [[10, 10], [20, 20]])
    assert_allclose(series.source_frequency, [0.3, 0.9])
    assert_allclose(series.source_sample_size, copies)


def test_one_locus_that_where_picks_has_its_own_source(saved):
    path, options = saved(LONG.replace("snp", "gene")), YEARS | {"source": "main"}
    series = dme.read_observations(path, where="gene = b", **options)
    assert (series.source_frequency, series.source_sample_size) == (0.9, 10)
    pool = dme.read_observations(path, where="gene = b", pool_size=5, **options)
    assert_allclose(pool.source_sample_size, 10 * 10 / (10 + 10 - 1))


@pytest.mark.parametrize("options", [{"sites": "a"}, {"joint": True}])
def test_a_saved_series_reads_back_with_its_source(saved, options):
    path = saved(LONG.replace("main,1900,b,9,10\n", ""))
    series = dme.read_observations(path, source="main", **YEARS, **options)
    again = dme.read_observations(series.to_dataframe(), joint="joint" in options)
    assert_allclose(again.source_frequency, [0.3, np.nan] if "joint" in options else 0.3)
    assert_allclose(again.source_sample_size, series.source_sample_size)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG, YEARS | {"source": "mian"}, "No column is or has mian"),
        (LONG, YEARS | {"source": "total > 0"}, "names every row"),
        (LONG, YEARS | {"source_sample_size": 9}, "describes a `source`"),
        (LONG.replace("a,20", "a,60"), YEARS | {"source": "main"}, "Line 2 counts 60 copies"),
        (FREQUENCIES, LISTED, "gene copies are not known.*`source_sample_size`"),
        (FREQUENCIES, LISTED | {"copies": [1, 2, 3]}, "one for each of `times`"),
        (FREQUENCIES, LISTED | {"times": [0, 1, 2]}, "lists 2 columns, but there are 3 `times`"),
        (FREQUENCIES, LISTED | {"source": "first", "source_sample_size": 9}, "has another part"),
        ("gen,mean,main\n0,1,2\n", {"source": "main"}, "`source` is for allele counts"),
        ("gen,freq,s\n0,0.1,0.2\n5,0.2,0.3\n", {"source": "s", "copies": 10}, "does not change"),
    ],
)
def test_faults_in_a_source(saved, text, options, message):
    with pytest.raises(ValueError, match=message):
        dme.read_observations(saved(text), per_site="snp" in text, **options)


def test_the_file_may_still_be_given_by_name(saved):
    path = saved("gen,freq,rain\n0,0.1,5\n9,0.2,7\n")
    assert_allclose(dme.read_observations(source=path).frequency, [0.1, 0.2])
    assert_allclose(dme.read_schedule(source=path, column="rain").values, [5, 7])


@pytest.mark.parametrize("shape", ["--per-site", "--joint", "--sites=a"])
def test_a_first_model_has_migration(saved, shape):
    path = saved(LONG)
    flags = ["--source", "main", "--generation-time", "1", "--population-size", "50", shape]
    model = path.with_suffix(".toml")
    result = CliRunner().invoke(app, ["init", str(path), *flags, "--output", str(model)])
    assert result.exit_code == 0, result.output
    assert ("--each --estimate-size" in result.output) == (shape == "--per-site")
    assert dme.read_model(model, data=path).forces.migration.rate.initial == 0.02
    pulsed = saved(
        model.read_text().replace("rate =", "# ").replace("# pulses", "pulses"), "b.toml"
    )
    assert dme.read_model(pulsed, data=path).forces.migration.pulses is not None


def test_the_snails_as_saved(real):
    path = real / "snail_control_snps.txt"
    sites = dme.read_observations(
        path,
        site="cp",
        frequency=["pC1992", "pS2005", "pS2018", "pS2021"],
        times=[0, 26, 52, 58],
        copies=[36, 62, 90, 68],
        source="pW0000",
        source_sample_size=154,
        joint=True,
    )
    expected = np.loadtxt(path, skiprows=1, usecols=range(5))
    assert_allclose(sites.frequency.T, expected[:, [0, 2, 3, 4]])
    assert_allclose(sites.source_frequency, expected[:, 1])
