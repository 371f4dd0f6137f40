"""Warnings of errors that are not used, and of schedules that are filled in."""

import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import dme_jax as dme
from dme_jax._cli.main import app

EXAMPLES = Path(dme.__file__).parent / "examples"
SELECTION = (EXAMPLES / "selection.csv").read_text(encoding="utf-8")
FOSSIL = pd.read_csv(EXAMPLES / "fossil.csv", comment="#")
MODEL = "start = { heritability = 0.3, phenotypic = 1 }\n[forces]\n"


def said(read, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read(*arguments, **options)
    return sorted({str(one.message) for one in caught})


def without(text, *starts):
    return "".join(row for row in text.splitlines(True) if not row.startswith(starts))


def columns(header):
    names = header.split(",")
    return pd.DataFrame({"gen": [0, 1]} | {name: [0.25, 0.5] for name in names}).assign(
        **{name: 9 for name in names if name in ("n", "N", "depth")}
    )


def command_warnings(*words):
    result = CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False)
    return [row for row in result.stderr.splitlines() if row.startswith("Warning: ")], result


def test_variances_without_sizes_give_a_warning_and_with_them_errors():
    with pytest.warns(UserWarning, match="variances in vv could not be used without sample sizes"):
        assert not dme.read_observations(FOSSIL.drop(columns="nn")).standard_errors
    assert not said(dme.read_observations, FOSSIL)
    errors = dme.read_observations(FOSSIL).standard_errors["trait_mean"]
    assert_allclose(errors, np.sqrt(FOSSIL.vv / FOSSIL.nn))


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("mean,SD", {}, "standard deviations in SD could not be used without"),
        ("mean,n", {}, "sample sizes in n have no variances"),
        ("mean,CI95", {}, "intervals in CI95 are not used"),
        ("mean,std error", {}, "standard errors in std error are not used"),
        ("x,y,se", {"trait_mean": "x"}, "standard errors in se are not used"),
        ("x,y,var,n", {"trait_mean": "x"}, "variances in var are not used"),
        ("mu.x,se.x", {"trait_mean": "mu.x"}, "standard errors in se.x"),
        ("x (mean),x (SD),n", {"trait_mean": "x (mean)"}, "deviations in x (SD) are not used"),
        ("a,b,a_se,b_se", {"trait_mean": {"up": "a", "down": "b"}}, "errors in a_se, b_se"),
        ("a,b,a_se,sd_b", {"traits": "a,b"}, "sd_b could not be used"),
        ("a,b,a_se,b_se,cov", {"traits": "a,b"}, "cov is not used, so the traits' errors"),
        ("p,x,depth", {"frequency": "p"}, "sample sizes in depth are not used"),
        ("mean,het,se", {}, "so heterozygosity is read as free of error"),
    ],
)
def test_errors_that_are_left_unread_give_a_warning(header, options, message):
    assert message in " ".join(said(dme.read_observations, columns(header), **options))


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("mean", {}),
        ("mean,N,variance_change", {}),
        ("mean,se,var,n", {}),
        ("mu.x,mu.y,se.y", {"trait_mean": "mu.x"}),
        ("x (cm),x (inch)", {"trait_mean": "x (cm)"}),
        ("freq,depth", {}),
        ("a,b,a_se,b_se,corr", {"traits": "a,b", "correlation": "corr"}),
    ],
)
def test_tables_with_nothing_more_to_tell_give_none(header, options):
    assert not said(dme.read_observations, columns(header), **options)


@pytest.mark.parametrize("example", ["fossil", "selection"])
def test_init_and_fit_warn_once_of_a_damaged_example(example, saved, tmp_path):
    text, message = {
        "fossil": (FOSSIL.drop(columns="nn").to_csv(index=False), "vv could not be used"),
        "selection": (without(SELECTION, "up,0,"), "'up' starts late, in generation 1"),
    }[example]
    data, output = saved(text), ["-o", tmp_path / "m.toml", "--force"]
    output += ["--population-size", 20, "--phenotypic-variance", 1] * (example == "selection")
    found, result = command_warnings("init", EXAMPLES / f"{example}.csv", *output)
    assert result.exit_code == 0 and not found
    found, result = command_warnings("init", data, *output)
    assert result.exit_code == 0 and len(found) == 1 and message in found[0]
    # The unknown method stops the command once it has read the data.
    found, _ = command_warnings("fit", EXAMPLES / f"{example}.toml", data, "--method", "none")
    assert len(found) == 1 and message in found[0]


def test_a_line_that_starts_late_is_named_with_what_is_assumed(saved):
    late = saved(without(SELECTION, "up,0,"))
    for found in (
        said(dme.read_schedule, late, "differential"),
        said(dme.read_model, EXAMPLES / "selection.toml", late),
    ):
        assert len(found) == 1
        assert "'up' starts late, in generation 1, so generation 0 counts as unselected" in found[0]
    assert not said(dme.read_schedule, late, "differential", origin=1)
    assert not said(dme.read_schedule, saved(without(SELECTION, "control,0,")), "differential")
    with pytest.raises(ValueError, match="'up': .* no differential in generation 2"):
        dme.read_schedule(saved(without(SELECTION, "up,2,")), "differential")


def test_late_replicates_and_late_parents(saved):
    replicates = saved("rep,gen,S\n1,0,1\n1,1,1\n1,2,\n2,1,1\n2,2,\n")
    assert "in replicate 2, starts late" in said(dme.read_schedule, replicates, "S")[0]
    plants = saved("gen,x,bred\n1,1,\n1,3,x\n2,2,\n2,3,\n")
    assert "starts late" in said(dme.read_observations, plants, trait="x", parents="bred")[0]


def test_a_branch_is_late_only_after_its_split(saved):
    data = saved("line,gen,mean,S\na,0,0,1\na,1,1,1\na,2,2,1\na,3,3,\nb,2,2,-1\nb,3,1,\n")
    text = MODEL + 'population_size = 9\nselection.mean = { column = "S" }\n[lines.a]\n[lines.b]\n'
    text += 'start = { line = "a", at = %d }'
    assert not said(dme.read_model, saved(text % 2, "m.toml"), data)
    assert "so generation 1 counts" in said(dme.read_model, saved(text % 1, "m.toml"), data)[0]


def test_init_does_not_call_late_what_it_makes_the_origin(saved, tmp_path):
    data = saved("gen,mean,var,n,S\n1,0,1,9,1\n2,0.5,1,9,1\n3,0.9,1,9,\n")
    found, result = command_warnings(
        "init", data, "-o", tmp_path / "m.toml", "--population-size", 9
    )
    assert not found and "starts with the first sample, at 1" in result.stderr


@pytest.mark.parametrize(
    ("label", "dropped", "message"),
    [
        ("line", (), None),
        ("line", ("a,0",), "of the line 'a' starts late, in generation 1"),
        ("line", ("b,2",), "of the line 'b' has no row for generation 2"),
        ("line", ("a,2", "b,2"), None),
        ("line", ("a,1", "b,2"), None),
        ("rep", ("b,2",), "only 1 of 2 replicates in generation 2"),
    ],
)
def test_other_schedules_say_what_they_fill_in(saved, label, dropped, message):
    rows = "".join(f"{line},{time},{20 + time}\n" for line in "ab" for time in range(4))
    found = said(dme.read_schedule, saved(f"{label},gen,N\n{without(rows, *dropped)}"), "N")
    assert len(found) == bool(message) and all(message in one for one in found)


def test_a_schedule_that_ends_before_the_data(saved):
    saved("gen,N\n0,20\n2,30\n", "sizes.csv")
    model = saved(MODEL + 'population_size = { column = "N", file = "sizes.csv" }', "m.toml")
    assert not said(dme.read_model, model, pd.read_csv(io.StringIO("gen,mean\n0,1\n3,2")))
    found = said(dme.read_model, model, pd.read_csv(io.StringIO("gen,mean\n0,1\n9,2")))
    assert "ends early, in generation 2" in found[0]
