"""Tables as people keep them: with totals, percentages, named generations and repeated measures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dme_jax as dme
from dme_jax._files.data import read_data
from dme_jax._inference.results.diagnostics import unsigned_selection
from dme_jax._inference.specification import specify

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNTS = {0: 90, 20: 75, 40: 50, 60: 25, 80: 10}
LOCUS = "locus,generation,count,total\n" + "".join(f"A,{t},{n},100\n" for t, n in COUNTS.items())
SYNC = "X 1 A 6:4:0:0:0:0 2:8:0:0:0:0 5:5:0:0:0:0\nX 2 A 3:4:0:0:0:0 2:8:0:0:0:0 1:5:0:0:0:0\n"


@pytest.fixture
def read(saved):
    return lambda text, **options: dme.read_observations(saved(text), **options)


@pytest.mark.parametrize(
    ("text", "options"), [(LOCUS, {}), (LOCUS + "B,0,5,100\n", {"where": "locus = A"})]
)
def test_one_locus_gives_its_frequency(read, text, options):
    series = read(text, **options)
    assert list(series.quantities) == ["frequency"]
    assert_allclose(series.frequency, np.array([*COUNTS.values()]) / 100)
    assert_array_equal(series.sample_sizes, 100)
    assert list(read(text, means="heterozygosity", **options).quantities) == ["heterozygosity"]


def test_one_locus_needs_no_coverage(read):
    series = read("snp,gen,freq,se\nrs1,0,0.9,0.01\nrs1,9,0.1,0.02\n")
    assert_array_equal(
        [series.frequency, series.standard_errors["frequency"]], [[0.9, 0.1], [0.01, 0.02]]
    )


def test_a_fit_to_heterozygosity_says_that_the_sign_is_not_known(read):
    def notes(selection, **options):
        model = dme.Model(
            dme.Forces(population_size=dme.Free(500), selection=selection), dme.Frequency(0.9)
        )
        return unsigned_selection(specify(model, read(LOCUS, **options)))

    assert "do not show the sign" in notes(dme.Free(0.0), means="heterozygosity")[0]
    assert notes(dme.Free(0.0)) == notes(0.1, means="heterozygosity") == []


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("line,gen,mean\na,0,1\na,5,2\nTotal,5,3\n", {}),
        ("gen,line,mean\n0,a,1\n0,Total,1\n5,a,2\n5,Total,2\n", {}),
        ("gen,line,mean\n0,a,1\n5,a,2\nGrand total:,,3\n", {"where": "gen <= 5"}),
        ("gen,line,mean\n0,a,1\n5,a,2\nMean,,1.5\nSD,,0.7\n", {}),
        ("line,gen,rep,mean\na,0,1,1\na,0,Mean,9\na,5,1,2\na,5,Mean,9\n", {}),
        ("tag,line,gen,trait\nx,a,0,1\ny,a,5,2\nSum,a,5,3\n", {}),
        ("line,F0,F5\na,1,2\nTOTAL,1,2\n", {"trait_mean": "F{time}"}),
        ("gen,x.a,x.Total\n0,1,9\n5,2,9\n", {"trait_mean": "x.{line}"}),
    ],
)
def test_totals_are_left_out_and_reported(saved, text, options):
    with pytest.warns(UserWarning, match="Left out") as caught:
        lines, summary = read_data(saved(text), **options)
    assert list(lines) == ["a"] and "Left out" in summary and caught[0].filename == __file__
    assert_array_equal(lines["a"].trait_mean, [1, 2])


def test_a_total_is_no_locus(saved):
    with pytest.warns(UserWarning, match="line 4 as a summary"):
        loci, _ = dme.read_effects(saved("snp,effect\nrs1,1\nrs2,2\nTotal,3\n"))
    assert_array_equal(loci.effects, [1, 2])


def test_what_may_be_data_is_kept(read):
    text = "line,gen,mean\na,0,1\nTotal,0,3\n"
    assert list(read(text, where="line = a|Total")) == ["Total", "a"]
    assert read("stat,gen,trait_mean\nmean,0,5\nsd,0,1\n", where="stat = mean").trait_mean == 5
    assert list(read(text, where="line != Total")) == ["a"]
    assert list(read(text.replace("a,0,1", "Total,5,1"))) == ["Total"]
    with pytest.warns(UserWarning, match="Average is read as a line"):
        assert list(read(text.replace("Total", "Average"))) == ["Average", "a"]


def opposed(up, down):
    return f"gen,Rep,mean\n0,{up},5\n0,{down},5\n1,{up},6\n1,{down},4\n"


@pytest.mark.parametrize("names", [("Up", "Down"), ("high_1", "low_1"), ("1", "Control")])
def test_treatments_under_rep_are_lines(read, names):
    with pytest.warns(UserWarning, match="each is read as a line.*line='Rep'"):
        lines = read(opposed(*names))
    assert_array_equal([lines[name].trait_mean for name in names], [[5, 6], [5, 4]])
    assert set(read(opposed(*names), combine="separate")) == set(names)


def test_treatments_are_never_averaged_unsaid(read, saved):
    for text, options in [(opposed("Up", "Down"), {"replicate": "Rep"}), (opposed("H1", "L1"), {})]:
        with pytest.warns(UserWarning, match="named like different treatments"):
            assert_array_equal(read(text, **options).trait_mean, [5, 5])
    with pytest.warns(UserWarning, match="named like different treatments"):
        dme.read_sync(saved(SYNC), times=[0, 0], samples=[1, 2], replicate_labels=["up", "down"])
    with pytest.raises(ValueError, match="treatments and not replicates.*`combine`"):
        read("line,gen,rep,mean\na,0,Up,1\na,0,Down,2\n")
    for names in [("Up1", "Up2"), ("north", "south"), ("control A", "control B")]:
        assert read(opposed(*names)).replicates == 2


PLANTS = "gen,plant,trait\n0,a,9\n0,a,10\n0,a,11\n0,b,13\n0,b,14\n0,b,15\n"


def test_an_error_comes_from_individuals_and_not_their_measurements(read):
    for text in (PLANTS, PLANTS + "0,b,14\n0,b,NA\n"):
        series = read(text, individual="plant")
        assert_allclose([series.trait_mean, series.standard_errors["trait_mean"]], [[12], [2]])
    with pytest.warns(UserWarning, match="individual='plant'"):
        series = read(PLANTS)
    assert_allclose(series.standard_errors["trait_mean"] ** 2, 28 / 5 / 6)
    assert read("gen,plant,trait\n0,a,1\n0,b,2\n1,a,3\n1,b,5\n").times.size == 2


def test_a_parent_counts_once(read):
    text = "gen,id,trait,bred\n0,a,9,\n0,a,11,x\n0,a,10,\n0,b,14,x\n0,c,3,\n1,a,5,\n1,b,6,\n"
    assert_allclose(read(text, individual="id", parents="bred").differentials, [12 - 9])


@pytest.mark.parametrize("header", ["time", "generation"])
def test_calendar_years_give_a_warning(read, saved, header):
    years, text = [2009, 2012, 2015], f"{header},frequency\n2009,0.1\n2012,0.2\n2015,0.3\n"
    readers = (
        lambda **options: read(text, **options),
        lambda **options: dme.read_sync(saved(SYNC), times=years, **options).observations,
    )
    for reader in readers:
        with pytest.warns(UserWarning, match="calendar years.*2,009.*`origin`"):
            assert_array_equal(reader().times, years)
        assert_array_equal(reader(origin=0).times, years)
        assert_array_equal(reader(origin=2009).times, [0, 3, 6])
        assert_array_equal(reader(generation_time=1).times, [0, 3, 6])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("gen,freq,se\n0,45%,2%\n1,0.5 %,1%\n", {}),
        ("gen;freq;se\n0;45%;2%\n1;0,5%;1%\n", {}),
        ("gen,Frequency (%),SE\n0,45,2\n1,0.5,1\n", {}),
        ("gen,freq_pct,SE (%)\n0,45,2\n1,0.5,1\n", {}),
        ("gen,freq,se\n0,45,2\n1,0.5,1\n", {"percent": True}),
        ("gen,freq,se\n0,45%,0.02\n1,0.5%,0.01\n", {"percent": False}),
        ("gen,Frequency (%),se\n0,0.45,0.02\n1,0.005,0.01\n", {"percent": False}),
        ("gen,freq,se\n0,45%,2%\n1,0.5%,1%\n2,80%,1%\n", {"where": "freq < 50%"}),
    ],
)
def test_percentages_of_a_share(read, text, options):
    series = read(text, **options)
    assert_allclose(series.frequency, [0.45, 0.005])
    assert_allclose(series.standard_errors["frequency"], [0.02, 0.01])


def test_a_trait_stays_in_percent_and_a_cause_is_asked_about(read, saved):
    series = read("gen,mean,se\n0,4.7%,0.1%\n")
    assert_array_equal([series.trait_mean, series.standard_errors["trait_mean"]], [[4.7], [0.1]])
    with pytest.warns(UserWarning, match="Check that se is on that scale"):
        read("gen,mean,se\n0,4.7%,0.001\n")
    path = saved("gen,kept\n0,20%\n1,10%\n")
    assert_allclose(dme.read_schedule(path, "kept", percent=True).values, [0.2, 0.1])
    assert_allclose(dme.read_schedule(path, "kept", percent=False).values, [20, 10])
    with pytest.raises(ValueError, match="Set `percent`"):
        dme.read_schedule(path, "kept")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("gen,mean\nF10,3\nP,1\nF2,2\n", {}),
        ("time,mean\nG0,1\ng2,2\nGen 10,3\n", {}),
        ("gen,mean\nbase,1\n2,2\n10,3\n", {}),
        ("gen,mean\nP,1\nF2,2\nF10,3\nF11,4\n", {"where": "gen <= F10"}),
        ("cage,P,F2,F10\na,1,2,3\n", {"trait_mean": "{time}"}),
        ("x1,x2,x3\n1,2,3\n", {"trait_mean": "x{time}", "times": "P,F2,F10"}),
    ],
)
def test_named_generations(read, text, options):
    series = read(text, **options)
    assert_array_equal([series.times, series.trait_mean], [[0, 2, 10], [1, 2, 3]])


@pytest.mark.parametrize(
    "text",
    [
        "gen,freq,\n0,0.5,7\n1,1,8\n",
        "gen,freq,\n0,0.5,7\n1,1,\n",
        "gen\tfreq\t\n0\t0.5\t\n1\t1\t8\n",
        "gen,count,total,\n0,5,10,1\n1,10,10,2\n",
    ],
)
def test_a_last_column_with_no_name_is_not_used(read, text):
    with pytest.warns(UserWarning, match="numbers but no name"):
        assert_array_equal(read(text).frequency, [0.5, 1])


@pytest.mark.parametrize(
    "header",
    ["YBP", "kya", "Mya", "cal BP", "calBP", "Age (Ma)", "ka", "years before present", "yr B.P."],
)
def test_headers_that_count_back_are_ages(read, saved, header):
    text = f"{header},mean\n100,3\n900,1\n500,2\n"
    series = read(text, generation_time=2)
    assert_array_equal([series.times, series.trait_mean], [[0, 200, 400], [1, 2, 3]])
    assert_array_equal(read(text, generation_time=2, ages=False).trait_mean, [3, 2, 1])
    with pytest.raises(ValueError, match="Set `generation_time`"):
        read(text)
    design = pd.DataFrame({header: [900, 800, 100]})
    pools = dme.read_sync(saved(SYNC), design=design, time=header, generation_time=2)
    assert_array_equal(pools.observations.times, [0, 50, 400])


def test_a_point_in_a_sample_size_may_part_thousands(read):
    text = "gen\tfreq\tdepth\n0\t0\t1.200\n1\t1\t900\n"
    with pytest.warns(UserWarning, match="1.200 in the column depth.*`decimal` to ','"):
        read(text)
    assert_array_equal(read(text, decimal=",").sample_sizes, [1200, 900])
    assert_array_equal(read(text.replace("1.200", "12.5")).sample_sizes, [12.5, 900])


def test_a_model_file_may_be_copied_from_a_web_page(saved):
    text = '[lines."a\xa0b"]\nforces.population_size\xa0=\xa020\n\xa0start.frequency = 0.5\n'
    lines = dme.read_model(saved('data.combine = "Separate"\n' + text, "model.toml"))
    assert lines["a\xa0b"].forces.population_size == 20


def test_generations_ago_need_no_option(read):
    series = read("generations_ago,mean\n0,2\n30,1\n")
    assert_array_equal([series.times, series.trait_mean], [[0, 30], [1, 2]])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("gen,freq\n0,45\n", {}, "out of 100, set `percent`"),
        ("gen,freq\n0,45%\n1,0.5\n", {}, "% sign, or none"),
        ("gen,freq,se\n0,45%,0.5\n", {}, "errors in se have none"),
        ("gen,mean,se\n0,45,5%\n", {}, "'5%', which is not a number"),
        ("gen,mean\n0,45\n", {"percent": True}, "`percent` is for"),
        ("gen,mean\nP1,1\nP2,2\nF1,3\n", {}, "'P1', which is not a number"),
        ("gen,mean\nF1,1\nG2,2\n", {}, "different starts"),
        ("time,mean\nP,1\nF1,2\n", {"generation_time": 2}, "counts generations already"),
        ("gen,mean,\n0,1.5,\n1,2,5\n", {}, "Line 3 has '5' beyond"),
        ("gen;mean;\n0;1,5;\n1;;2,5\n", {}, "Line 3 has '2,5' beyond"),
        ("MA generation,mean\n0,1\n9,2\n", {"time": 1}, "Set `ages`"),
        ("YBP,mean\n-900,1\n0,2\n", {"generation_time": 1}, "its times are negative"),
        ("gen,id,mean\n0,a,1\n", {"individual": "id"}, "goes with `trait`"),
        (PLANTS + "0,,3\n", {"individual": "plant"}, "Line 8 has a value but no individual"),
    ],
)
def test_what_has_two_readings_is_refused(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)
