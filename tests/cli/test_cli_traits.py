"""The command line with several traits."""

import io
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import dme_jax as dme
from dme_jax._cli.main import app

MODEL = """
traits = ["gland", "=bract"]
times = [0, 1, 2]
[forces]
population_size = 20
[start]
additive = [[0.4, 0.25], [0.25, 0.5]]
phenotypic = [[1, 0.4], [0.4, 1.2]]
constant = true
[lines.up]
forces.selection.traits.gland = 0.5
[lines.down]
forces.selection.traits.gland = -0.5
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("two.toml").write_text(MODEL)


def run(command, status=0):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def test_responses_and_the_plane():
    run("predict two.toml --responses parts.csv --plot-plane plane.svg --plane =bract:gland")
    last = pd.read_csv("parts.csv").query("line == 'up' and time == 2")
    assert last.trait.tolist() == ["gland", "'=bract"] and Path("plane.svg").exists()
    expected = np.array([[0.4, 0], [0, 0.25]])
    assert last[["direct", "correlated"]].to_numpy() == pytest.approx(expected, abs=1e-6)


def test_a_sweep_has_a_row_for_each_trait_and_plots_one():
    flags = "--keep trait_mean --plot sweep.png --plot-line up --plot-trait =bract"
    result = run(f"sweep two.toml --vary population_size=10,20 {flags}")
    last = pd.read_csv(io.StringIO(result.stdout)).query("line == 'down' and time == 2")
    assert last.trait_mean.tolist() == pytest.approx([-0.4, -0.25] * 2)
    assert last.trait.tolist() == ["gland", "'=bract"] * 2 and Path("sweep.png").exists()


def test_a_simulated_experiment_reads_back_in_the_order_of_its_traits():
    text = MODEL.replace("gland = 0.5", "gland.kept = 0.2").replace("constant = true", "")
    Path("two.toml").write_text(text.replace("-0.5", "{ kept = 0.2, direction = -1 }"))
    noise = "--standard-error trait_mean.gland=0.1 --standard-error trait_mean.=bract=0.2"
    run(f"simulate two.toml --seed 1 {noise} --error-correlation 0.5 -o data.csv")
    errors = {"trait_mean": {"gland": 0.1, "=bract": 0.2}}
    options = {"standard_errors": errors, "error_correlations": {("gland", "=bract"): 0.5}}
    expected = dme.simulate(dme.read_model("two.toml"), [0, 1, 2], seed=1, **options)["down"]
    read = dme.read_observations("data.csv")["down"]
    pd.testing.assert_frame_equal(read.to_dataframe(), expected.to_dataframe())
    entries = ("gland=1", "=bract=1.2", "gland:=bract=0.4")
    run(
        "init data.csv --population-size 20"
        + "".join(f" --phenotypic-variance {x}" for x in entries)
    )
    assert tomllib.loads(Path("data.toml").read_text())["traits"] == ["gland", "=bract"]
    selection = dme.read_model("data.toml", "data.csv")["down"].forces.selection
    assert selection["=bract"].mean.values == pytest.approx(expected.differentials["=bract"])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("predict two.toml --plane gland:=bract", "Add that"),
        ("predict two.toml --plot-plane a.txt", "--plot-plane is a.txt"),
        ("predict two.toml --plot-plane a.png --plane gland:leaf", "pair of traits 'gland:leaf'"),
        ("predict two.toml --plot a.png --plot-plane a.png", "another output"),
        ("sweep two.toml --vary population_size=9,10 --plot a.png --plot-line up", "--plot-trait"),
        ("sweep two.toml --vary population_size=9,10 --plot-trait gland", "needs --plot"),
        ("simulate two.toml --shared-variance trait_mean.leaf=1", "'leaf'"),
        ("simulate two.toml --error-correlation high", "Give a number"),
        (
            "simulate two.toml --standard-error trait_mean=1 --standard-error trait_mean.gland=1",
            "both",
        ),
        ("fit two.toml data.csv --each --responses a.csv", "--responses does not go with --each"),
    ],
)
def test_a_flag_is_checked_before_the_work(command, message):
    assert message in run(command, status=2).stderr
