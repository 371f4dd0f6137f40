"""Schedules from columns, differentials from marked parents, and a file's own names and times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dme_jax as dme
from dme_jax._model.data.observations import Labels, labels_of

LINES = """line,gen,mean,S,census
up,0,1,0.5,20
up,1,1.2,0.25,30
up,2,1.3,,40
control,0,1,,50
control,1,1,,50
control,2,1.1,,
"""
INDIVIDUALS = "line,gen,x,bred\n" + "".join(
    f"{line},{generation},{x + generation},{mark if (line, generation) < ('up', 2) else ''}\n"
    for line, marks in {"up": ("no", "0", "Yes", "1.0"), "zero": ("",) * 4}.items()
    for generation in range(3)
    for x, mark in zip((1, 2, 3, 6 + generation), marks, strict=True)
)
MODEL = "start = { heritability = { free = 0.3 }, phenotypic = 1 }\n[forces]\n"


def test_a_value_holds_from_its_row_and_a_line_without_differentials_is_a_control(saved):
    path = saved(LINES)
    applied, sizes = dme.read_schedule(path, "S"), dme.read_schedule(path, "census")
    assert_array_equal(applied["up"]([0, 0.9, 1, 1.9]), [0.5, 0.5, 0.25, 0.25])
    assert_array_equal(applied["control"]([0, 1, 2]), 0)
    assert_array_equal(sizes["up"]([0.5, 1, 5]), [20, 30, 40])
    assert_allclose(dme.read_schedule(path, "census", kind="ramp")["up"](0.5), 25)


def test_ages_and_rows_before_the_origin(saved):
    path, clock = saved("age,rain\n100,1\n80,3\n60,\n40,7\n"), {"ages": True, "origin": 90}
    ramp = dme.read_schedule(path, "rain", kind="ramp", generation_time=10, **clock)
    assert_allclose(ramp([0, 1, 3, 5]), [2, 3, 5, 7])
    steps = dme.read_schedule(path, "rain", where="rain != NA", generation_time=10, **clock)
    assert_array_equal(steps([0, 1, 4.9, 5]), [1, 3, 3, 7])


def test_wide_tables_replicates_and_late_lines(saved):
    wide = saved("gen,a,b\n0,1,3\n1,2,6\n2,,\n")
    assert_array_equal(dme.read_schedule(wide, ["a", "b"], kind="differentials").values, [2, 4])
    assert_array_equal(dme.read_schedule(wide, {"u": "a", "d": "b"})["d"].values, [3, 6])
    with pytest.warns(UserWarning, match="generations 0 to 1 count as unselected"):
        late = dme.read_schedule(pd.DataFrame({"gen": [2, 3], "S": [1.0, 2.0]}), "S")
    assert_array_equal(late([0, 1, 2, 3]), [0, 0, 1, 2])


@pytest.mark.parametrize(
    ("text", "column", "options", "message"),
    [
        (LINES.replace("0.5,", ","), "S", {}, "'up': .* no differential in generation 0"),
        (LINES.replace("0.25,", ","), "S", {}, "'up': .* no differential in generation 1"),
        (LINES.replace("up,1,1.2,0.25,30\n", ""), "S", {}, "no differential in generation 1"),
        (
            LINES.replace("line", "rep"),
            "S",
            {"replicate": "rep"},
            "Replicate control has no .* `line`",
        ),
        (LINES.replace("line", "tray"), "census", {}, "Line 5 has 50 .* earlier row has 20"),
        (LINES.replace(",30", ","), "census", {}, "'up': .* no value in generation 1"),
        (LINES.replace("up,1,", "up,0.5,"), "S", {}, "whole generations"),
        (LINES.replace("up,1,", "up,,"), "S", {}, "Line 3 has a value but no time"),
        (LINES, "S", {"kind": "steps"}, "'control': The column has no values"),
        (LINES, "S", {"kind": "rmp"}, "Did you mean 'ramp'"),
        (LINES, "cenus", {}, "Did you mean 'census'"),
        (LINES, "differential", {"parents": "S"}, "`parents` does not describe trait_mean"),
        (
            INDIVIDUALS.replace("Yes", "2"),
            "differential",
            {"parents": "bred", "trait": "x"},
            "Mark",
        ),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_faults_name_their_place(saved, text, column, options, message):
    with pytest.raises(ValueError, match=message):
        dme.read_schedule(saved(text), column, **options)


def test_marked_parents_give_the_differentials(saved):
    path, options = saved(INDIVIDUALS), {"trait": "x", "parents": "bred"}
    samples = [np.array([1, 2, 3, 6]), np.array([2, 3, 4, 8])]
    means = [x[2:].mean() - x.mean() for x in samples]
    changes = [x[2:].var(ddof=1) - x.var(ddof=1) for x in samples]
    up, zero = dme.read_observations(path, **options).values()
    assert_allclose([up.differentials, up.variance_changes], [means, changes])
    assert_array_equal(zero.differentials, [0, 0])
    assert_allclose(dme.read_schedule(path, "variance_change", **options)["up"].values, changes)
    text = MODEL + 'population_size = 2\nselection.mean = { column = "differential" }\n'
    model = dme.read_model(saved(text + '[data]\ntrait = "x"\nparents = "bred"', "m.toml"), path)
    assert_allclose(model["up"].forces.selection.mean.values, means)
    gap = INDIVIDUALS.replace("up,0,3,Yes", "up,0,3,").replace("up,0,6,1.0", "up,0,6,")
    with pytest.raises(ValueError, match="'up': .* generation 0. Mark its parents"):
        dme.read_observations(saved(gap), **options)


def test_yearly_differentials_of_overlapping_generations_each_last_a_year(saved):
    path = saved("year,mean,S\n1975,1,1\n1976,2,2\n1978,3,6\n1979,3,\n")
    with pytest.raises(ValueError, match="no differential in generation 0.5."):
        dme.read_schedule(path, "S", generation_time=4)
    steps = dme.read_schedule(path, "S", generation_time=4, bridge=True)
    assert_allclose([*steps.values, *steps.at], [1, 2, 4, 6, 0.25, 0.5, 0.75])


def test_a_bridge_interpolates_the_differentials_within_a_line(saved):
    path = saved("gen,mean,S\n0,1,1\n1,2,2\n4,3,5\n5,3,\n6,4,1\n7,4,\n")
    with pytest.raises(ValueError, match="generation 2. .* set `bridge` to interpolate it"):
        dme.read_schedule(path, "S")
    assert_allclose(dme.read_schedule(path, "S", bridge=True).values, [1, 2, 3, 4, 5, 3, 1])
    with pytest.raises(ValueError, match="generation 1. Fill it in, with 0 for no selection, or"):
        dme.read_schedule(saved("gen,mean,S\n0,1,1\n1,2,\n2,3,\n"), "S", bridge=True)


def test_a_model_file_takes_its_lines_and_their_schedules_from_the_data(saved):
    text = MODEL + 'population_size = { column = "census" }\nselection.mean = { column = "S" }\n'
    path, data = saved(text, "m.toml"), saved(LINES)
    control, up = (lines := dme.read_model(path, data)).values()
    assert up.start.heritability is control.start.heritability
    assert (up.forces.selection.mean(1), control.forces.population_size(1)) == (0.25, 50)
    dme.write_model(lines, copy := path.with_name("copy.toml"))
    assert "column" not in copy.read_text()
    assert dme.read_model(copy)["up"].forces.selection.mean(0) == 0.5
    with pytest.raises(ValueError, match="comes from the data, but there are none"):
        dme.read_model(path)
    with pytest.raises(ValueError, match="`log` applies to a trait"):
        dme.read_model(saved(text.replace('"S"', '"S", log = true'), "m.toml"), data)
    with pytest.raises(ValueError, match="no rows for the line 'Up'"):
        dme.read_model(saved(text + "[lines.Up]", "m.toml"), data)


def test_another_file_is_put_on_the_clock_of_the_data(saved):
    data = pd.DataFrame({"year": [1974, 1976, 1980], "mean": [1, 2, 3]})
    saved("year;rain\n1970;5\n1976;9\n", "rain.csv")
    saved("year,S\n1974,1\n1976,1\n", "short.csv")
    text = "data.generation_time = 2\n" + MODEL + "population_size = 9\n"
    rain = 'selection = { covariate = { column = "rain", file = "rain.csv" }, slope = 2 }'
    model = dme.read_model(saved(text + rain, "m.toml"), data)
    assert_array_equal(model.forces.selection(np.array([0, 0.9, 1])), [10, 10, 18])
    short = 'selection.mean = { column = "S", file = "short.csv" }'
    with pytest.raises(ValueError, match="short.csv: .* no differential in generation 2"):
        dme.read_model(saved(text + short, "m.toml"), data)


def test_series_remember_the_names_and_the_clock_of_their_file(saved):
    path = saved("Age (ka),spines\n9,1\n8,2\n")
    series = dme.read_observations(
        path, trait_mean="spines", log=10, ages=True, generation_time=0.5
    )
    assert labels_of(series) == Labels("Age (ka)", 9, -0.5, (("trait_mean", "log10 spines"),), "10")
    assert labels_of(dme.read_paleots(saved("9 1 1 7\n9 2 1 5\n"))) == Labels("age", 7, -1)
    pools = saved("2L\t10\tA\t30:10:0:0:0:0\t20:20:0:0:0:0\n", "a.sync")
    clock = {"times": [2001, 2003], "generation_time": 0.1}
    site = next(iter(dme.read_sync(pools, per_site=True, **clock).observations.values()))
    means = dme.read_sync(pools, **clock).observations
    assert labels_of(site) == labels_of(means) == Labels("time", 2001, 0.1)


def test_small_samples_take_the_pooled_variance(saved):
    series = dme.read_paleots(saved("3 1 4 0\n5 1 1 1\n7 1 0 2\n"), pool_below=5)
    assert_allclose(series.standard_errors["trait_mean"] ** 2, [1 / 3, 1 / 5, 0])
