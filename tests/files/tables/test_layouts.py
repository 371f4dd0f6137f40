"""Long and wide tables, individuals, counts, replicates and clocks."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dme_jax as dme
from dme_jax._files.writing import write_table
from dme_jax._model.quantities import QUANTITIES

WIDE = "year,gen,up,down,up,down\n1990,0,0,.,1,.\n1992,1,1,.,2,.\n1994,2,2,1,4,3\n1996,3,3,2,8,5\n"


@pytest.fixture
def read(saved):
    return lambda text, **options: dme.read_observations(saved(text), **options)


@pytest.mark.parametrize("name", QUANTITIES)
def test_every_declared_quantity_is_read_from_a_column_of_its_name(read, name):
    series = read(f"time,{name},{name}_se\n0,0.25,0.01\n5,0.125,0.02\n")
    assert list(series.quantities) == [name]
    assert_array_equal(series.quantities[name], [0.25, 0.125])
    assert_allclose(series.standard_errors[name], [0.01, 0.02])


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.xlsx"])
@pytest.mark.parametrize("replicates", [1, 3, math.inf])
def test_own_tables_read_back_whole(tmp_path, name, replicates):
    given = dme.Observations(
        [0, 5, 5, 9],
        trait_mean=[1.234, 2.125, 3.125, np.nan],
        frequency=[0.1, np.nan, 0.3, np.nan],
        heterozygosity=[0.2, 0.3, 0.4, np.nan],
        genetic_variance=[1, 2, 3, np.nan],
        V=[-1, -2, -3, np.nan],
        standard_errors={"trait_mean": 0.1, "V": [0, 1, 2, np.nan]},
        sample_sizes=[49, np.nan, 12.5, 4],
        replicates=replicates,
    )
    write_table(given.to_dataframe(), tmp_path / name)
    assert dme.read_observations(tmp_path / name).to_dataframe().equals(given.to_dataframe())


@pytest.mark.parametrize("column", ["up#2", "UP#2", 5, "5", "#5"])
def test_columns_by_name_or_position(read, column):
    assert_array_equal(read(WIDE, trait_mean=column).trait_mean, [1, 2, 4, 8])


def test_a_lineage_runs_through_several_columns(read):
    series = read(WIDE, trait_mean="up#2 until 1, down#2 until 2, up#2", log=True)
    assert_allclose(series.trait_mean, np.log([1, 2, 3, 8]))


@pytest.mark.parametrize("lines", [{"high": 5, "low": "down#2"}, ["high=5", "low=down#2"]])
def test_a_column_for_each_line(read, lines):
    found = read(WIDE, trait_mean=lines)
    assert_array_equal(found["high"].trait_mean, [1, 2, 4, 8])
    assert_array_equal(found["low"].times, [2, 3])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("gen,rep,mean,se\n0,a,1,3\n0,b,3,4\n7,b,6,8\n7,a,4,6\n", {}),
        ("gen,a,b,ea,eb\n0,1,3,3,4\n7,4,6,6,8\n", {"trait_mean": [2, 3], "standard_error": [4, 5]}),
        (
            "cage,0,7,e0,e7\na,1,4,3,6\nb,3,6,4,8\n",
            {"trait_mean": "{time}", "standard_error": "e{time}", "replicate": "cage"},
        ),
    ],
)
def test_replicates_are_averaged_from_any_layout(read, text, options):
    series = read(text, **options)
    assert series.replicates == 2
    assert_array_equal(series.times, [0, 7])
    assert_allclose(series.trait_mean, [2, 5])
    assert_allclose(series.standard_errors["trait_mean"], [2.5, 5])


def test_unbalanced_replicates_are_never_just_averaged(read):
    text = "gen,rep,mean\n0,a,1\n0,b,3\n5,a,9\n5,b,NA\n7,a,4\n7,b,6\n"
    with pytest.raises(ValueError, match="generation 5, replicate a has a sample that replicate b"):
        read(text)
    assert_array_equal(read(text, combine="common_times").trait_mean, [2, 5])
    apart = read(text, combine="separate")
    assert_array_equal(apart["a"].trait_mean, [1, 9, 4])
    assert apart["b"].replicates == 1


def test_individuals_give_a_mean_and_its_error(read):
    text = "gen,line,mass\n0,a,10\n0,a,1000\n1,a,10\n1,a,100\n1,a,1000\n2,a,100\n"
    series = read(text, trait="mass", log=10)["a"]
    assert_allclose(series.trait_mean, [2, 2, 2])
    assert_allclose(series.standard_errors["trait_mean"] ** 2, [2 / 2, 1 / 3, (2 + 2 * 1) / 3])


def test_populations_weigh_alike_whatever_their_samples(read):
    series = read("gen,rep,trait\n0,a,0\n0,a,1\n0,a,2\n0,b,4\n0,b,6\n")
    assert series.trait_mean[0] == 3


def test_variances_and_logarithms(read):
    series = read("gen,mean,sd,n\n0,10,4,16\n1,20,3,9\n", log=True)
    assert_allclose(series.standard_errors["trait_mean"], [1 / 10, 1 / 20])


def test_an_error_column_is_not_lent_to_another_trait(read):
    assert not read("gen,oil,protein,se\n0,1,2,3\n", trait_mean="oil").standard_errors
    assert read("gen,oil,se\n0,1,3\n", trait_mean="oil").standard_errors["trait_mean"] == 3
    series = read("gen,oil,protein,oil_se\n0,1,2,3\n", trait_mean="oil")
    assert series.standard_errors["trait_mean"] == 3


@pytest.mark.parametrize("options", [{}, {"other_count": "rest"}, {"copies": 40}])
def test_counts_give_frequencies_and_sample_sizes(read, options):
    text = "gen,count,rest,total\n0,0,40,40\n50,11,29,40\n100,40,0,40\n"
    series = read(text, **options)
    assert_allclose(series.frequency, [0, 11 / 40, 1])
    assert_array_equal(series.sample_sizes, [40, 40, 40])


def test_unequal_samples_keep_the_variance_of_their_mean(read):
    series = read("gen,rep,count,total\n0,a,5,10\n0,b,10,40\n")
    assert_allclose(series.frequency, (0.5 + 0.25) / 2)
    assert_allclose(1 / (series.replicates * series.sample_sizes), (1 / 10 + 1 / 40) / 4)


@pytest.mark.parametrize(
    ("options", "times", "values"),
    [
        ({"time": "year", "generation_time": 2}, [0, 1, 2, 3], [1, 2, 4, 8]),
        ({"time": "year", "generation_time": "2", "origin": 1980}, [5, 6, 7, 8], [1, 2, 4, 8]),
        ({"time": "year", "generation_time": 1, "ages": True}, [0, 2, 4, 6], [8, 4, 2, 1]),
        ({"origin": 1, "end": 2}, [0, 1], [2, 4]),
        ({"where": ["gen >= 1", "year != 1994"]}, [1, 3], [2, 8]),
        ({"where": "down#2 = NA"}, [0, 1], [1, 2]),
        ({"where": {"year": [1990, 1996]}}, [0, 3], [1, 8]),
    ],
)
def test_clocks_and_filters(read, options, times, values):
    series = read(WIDE, trait_mean=5, **options)
    assert_array_equal(series.times, times)
    assert_array_equal(series.trait_mean, values)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (WIDE, {}, "Name one with `trait_mean`"),
        (WIDE, {"trait_mean": "up"}, "up#1, up#2, or give its position: 3 or 5"),
        (WIDE, {"trait_mean": "dwn#3"}, "no column 'dwn#3'"),
        (WIDE, {"trait_mean": 0}, "Count from 1"),
        (WIDE, {"trait_mean": 2}, "another part already"),
        (WIDE, {"trait_mean": [5, 5]}, "listed twice"),
        (WIDE, {"trait_mean": "5 until 2, 6 until 1, 5"}, "out of order"),
        (WIDE, {"trait_men": 5}, "Did you mean 'trait_mean'"),
        (WIDE, {"trait_mean": 3, "log": True}, "Line 2, column up#1 is 0.*logarithm"),
        (WIDE, {"trait_mean": 5, "time": "year"}, "Set `generation_time`"),
        (WIDE, {"trait_mean": 5, "generation_time": 2}, "counts generations already"),
        (WIDE, {"trait_mean": 5, "where": "gen > 9"}, "No row"),
        (WIDE, {"trait_mean": 5, "where": "gen > 0 and gen < 2"}, "several conditions as a list"),
        (WIDE, {"trait_mean": 5, "per_site": True}, "tables of sites"),
        (WIDE, {"trait_mean": [5, 6], "standard_error": {"a": 3}}, "Only one of"),
        ("gen,1,2\n0,5,6\n", {"trait_mean": 2}, "position and another's name"),
        ("time,gen,mean\n0,0,1\n", {}, "could each be `time`"),
        ("Age (kyr),mean\n9,1\n", {}, "Set `ages`"),
        ("gen,mean\n-1,1\n", {}, "Set `origin`"),
        ("gen,cage,mean\n0,a,1\n0,b,2\n", {}, "Line 2 and line 3 are both for generation 0"),
        ("gen,line,mean\n0,High,1\n1,high,2\n", {}, "Spell one line in one way"),
        ("gen,line,mean\n0,high,1\n1,,2\n", {}, "Line 3 has a value but no line"),
        ("gen,mean,se\n0,1,\n1,1,1\n", {}, "Line 2 has a trait_mean but no standard error"),
        ("gen,mean,replicates\n0,1,3\n1,1,2\n", {}, "same populations throughout"),
        ("gen,mean,\n0,1,5\n", {}, "beyond the last named column"),
        ("time,mean\n1990,1\n", {}, "calendar years"),
        ("gen,Frequency (%)\n0,0.5\n", {}, "in percent.*Set `percent`"),
        ("gen,freq\n0,45\n", {}, "Line 2, column freq is 45"),
        ("gen,count,total\n0,41,40\n", {}, "41 copies out of 40"),
        ("gen,count,n\n0,4,40\n", {}, "individuals or gene copies"),
    ],
)
def test_doubts_name_the_way_out(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize("ages", [(10, 8, 4), (100, 102, 106)])
def test_paleots_ages_rise_or_fall(saved, ages):
    text = "4 1.0 0.16 {}\n1 1.5 0 {}\n25 2.0 0.25 {}\n".format(*ages)
    series = dme.read_paleots(saved(text), generation_time=0.5)
    assert_array_equal(series.times, [0, 4, 12])
    assert_array_equal(series.trait_mean, [1, 1.5, 2])
    pooled = (3 * 0.16 + 24 * 0.25) / 27
    assert_allclose(series.standard_errors["trait_mean"], [0.2, pooled**0.5, 0.1])


@pytest.mark.parametrize(
    ("sizes", "variances", "options", "squared_errors"),
    [
        ([4, 1, 25], [0.16, 0.5, 0.25], {}, [0.04, 0.5, 0.01]),
        ([4, 1, 25], [0.16, 0.5, 0.25], {"pool_below": 2}, [0.04, 0.24, 0.01]),
        ([1, 1, 1], [0.1, 0.5, 0.3], {}, [0.1, 0.5, 0.3]),
        ([1, 1, 1], [0.1, 0.5, 0.6], {"pool_variance": True}, [0.4, 0.4, 0.4]),  # As pool.var does.
        ([1, 1, 1], [0.1, 0, 0.3], {}, [0.1, 0.2, 0.3]),
    ],
)
def test_a_fossil_sample_of_one_keeps_its_variance(
    saved, sizes, variances, options, squared_errors
):
    rows = (f"{n} 1.5 {v} {t}\n" for t, (n, v) in enumerate(zip(sizes, variances, strict=True)))
    series = dme.read_paleots(saved("".join(rows)), **options)
    assert_allclose(series.standard_errors["trait_mean"] ** 2, squared_errors)


def test_paleots_in_doubt(saved):
    path = saved("4 1 1 5\n4 2 1 9\n4 3 1 7\n")
    with pytest.raises(ValueError, match="both rise and fall"):
        dme.read_paleots(path)
    assert_array_equal(dme.read_paleots(path, ages=True).trait_mean, [2, 3, 1])
    with pytest.raises(ValueError, match="has 3 columns"):
        dme.read_paleots(saved("4 1 5\n"))
    with pytest.raises(ValueError, match="Every variance is 0"):
        dme.read_paleots(saved("1 1 0 5\n1 2 0 9\n"))


def test_effects(saved):
    text = "# hits\nSNP P EFF FRQ\nrs1 0.01 -0.5 0.25\nrs2 0.2 NA 0.5\nrs3 0.03 1 0.75\n"
    with pytest.raises(ValueError, match="Line 4, column EFF is missing"):
        dme.read_effects(saved(text))
    loci, start = dme.read_effects(saved(text), where="EFF != NA", scale=2)
    assert_array_equal(loci.effects, [-1, 2])
    assert_array_equal(start.p, [0.25, 0.75])
    assert dme.read_effects(saved("beta,p,maf\n1,0.5,0.1\n")).start is None
    assert_array_equal(dme.read_effects(saved("effect\n0.5\n-1\n")).loci.effects, [0.5, -1])
