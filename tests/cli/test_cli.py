"""The command line."""

import io
import math
import re
import subprocess
import sys

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import dme_jax as dme
from dme_jax._cli.main import app

MODEL = """
times = { start = 10, stop = 100, count = 10 }
method = "diffusion"
[forces]
population_size = 100
selection = %s
[start]
frequency = 0.3
[loci]
effects = [1]
counts = [50]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "true.toml").write_text(MODEL % "0.01")
    (tmp_path / "free.toml").write_text(MODEL % "{ free = 0 }")
    return tmp_path


def run(command, status=0):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def table(command):
    return pd.read_csv(io.StringIO(run(command).stdout))


def test_help_does_not_load_jax():
    code = "import sys, runpy\ntry: runpy.run_module('dme_jax')\n"
    code += "finally: assert 'jax' not in sys.modules"
    child = subprocess.run(
        [sys.executable, "-c", code, "fit", "--help"], capture_output=True, text=True
    )
    assert child.returncode == 0 and "--trait-mean" in child.stdout, child.stderr


def test_buri_example_finds_the_effective_size(folder):
    result = run("example buri")
    row = pd.read_csv(io.StringIO(result.stdout)).iloc[0]
    assert (row.estimate, row.standard_error) == pytest.approx((10.9, 0.9), abs=0.1)
    assert "from generation 0 to 19" in result.stderr and (folder / "buri.png").exists()
    (folder / "buri.toml").write_text("mine")
    assert "left as it is" in run("example buri", 2).stderr
    assert (folder / "buri.toml").read_text() == "mine"


def test_selection_example_is_marked_as_simulated_and_finds_the_heritability(folder):
    result = run("example selection")
    row = pd.read_csv(io.StringIO(result.stdout), index_col=0).loc["start.heritability"]
    assert row.lower < 0.4 < row.upper < row.lower + 0.2
    assert "Simulated" in result.stderr and "Simulated" in (folder / "selection.csv").read_text()
    flags = "--shared-variance trait_mean=free:0.1 --derived derived.csv --save fit.json"
    assert len(table(f"fit selection.toml selection.csv {flags}")) == 2
    assert pd.read_csv("derived.csv").estimate.tolist() == pytest.approx(
        dme.load("fit.json").derived.estimate.tolist()
    )


def test_several_lines_run_forwards_and_keep_their_differentials(folder):
    shared = "start = { heritability = 0.5, phenotypic = 2 }\nforces.population_size = 20\n"
    (folder / "lines.toml").write_text(
        f"{shared}forces.selection.kept = 0.5\n[lines.up]\n[lines.back]\n"
        'start = { line = "up", at = 1 }\nforces.selection.direction = -1\n'
    )
    rows = table("predict lines.toml --times 1,2 --plot lines.png").set_index(["line", "time"])
    response = 0.5 * math.sqrt(2) * math.sqrt(2 / math.pi)  # h² σ i, with half kept.
    assert rows.trait_mean["up", 1] == pytest.approx(response, rel=0.03)
    assert 0 < rows.trait_mean["back", 2] < 0.2 * response  # Less comes back: the Bulmer effect.
    sweep = "sweep lines.toml --times 1,2 --vary start.heritability=0.25,0.5 --plot sweep.png"
    assert "--plot-line one of: up, back" in run(sweep, 2).stderr
    swept = table(f"{sweep} --plot-line up")
    means = swept.set_index(["start.heritability", "line", "time"]).trait_mean
    assert means[0.5, "up", 2] == pytest.approx(rows.trait_mean["up", 2])

    run("simulate lines.toml --times 0,3 --seed 1 --shared-variance trait_mean=1 -o data.csv")
    applied = pd.read_csv("data.csv").set_index(["line", "time"]).differential
    (folder / "again.toml").write_text(shared + 'forces.selection.mean.column = "differential"')
    again = table("predict again.toml --times 1,2 --data data.csv").set_index(["line", "time"])
    assert again.trait_mean["up", 1] == pytest.approx(0.5 * applied["up", 0], rel=0.03)


def test_predict_writes_the_exact_curve_beside_the_approximation(folder):
    run("example overdominance --directory new")
    row = table("predict new/overdominance.toml --times 0,100,500,2000,10000").iloc[3]
    assert (row.trait_mean, row.exact_trait_mean) == pytest.approx((0.440473, 0.427776), abs=1e-4)


def test_simulate_writes_a_sample_of_the_source_that_is_read_back(folder):
    (folder / "island.toml").write_text(
        "start.frequency = 0.2\n[forces]\npopulation_size = 50\n"
        "migration = { rate = 0.01, frequency = 0.9 }\n"
    )
    counts = "--observe frequency --sample-size 40 --source-sample-size 1000"
    run(f"simulate island.toml --times 0,5,10 --seed 1 {counts} -o island.csv")
    read = dme.read_observations("island.csv")
    assert read.source_sample_size == 1000
    assert read.source_frequency == pytest.approx(0.9, abs=0.03)


def test_simulate_then_fit_one_line_and_two(folder):
    for name, seed in (("a", 1), ("b", 2)):
        run(
            f"simulate true.toml --seed {seed} --observe trait_mean "
            f"--standard-error trait_mean=0.5 -o {name}.csv"
        )
    row = table("fit free.toml a.csv --profile --bootstrap 5 --seed 1 --save fit.json").iloc[0]
    assert row.profile_lower < 0.01 < row.profile_upper and row.bootstrap_standard_error > 0
    assert dme.load("fit.json").parameters.estimate.iloc[0] == pytest.approx(row.estimate)

    pd.concat([pd.read_csv(f"{x}.csv").assign(line=f"={x}") for x in "ab"]).to_csv(
        "both.csv", index=False
    )
    (folder / "lines.toml").write_text(
        MODEL % "0" + "".join(f'[lines."={x}"]\nforces.selection = {{ free = 0 }}\n' for x in "ab")
    )
    both = table("fit lines.toml both.csv")
    assert both.parameter.tolist() == ["'=a.selection", "'=b.selection"]
    assert both.estimate[0] == pytest.approx(row.estimate, rel=1e-2)
    assert table("fit free.toml both.csv --each").selection.tolist() == pytest.approx(
        both.estimate.tolist(), rel=1e-2
    )


@pytest.mark.parametrize("output", ["", "-o table.csv"])
def test_stopping_the_bootstrap_loses_only_the_bootstrap(folder, monkeypatch, output):
    def interrupted(*_, **__):
        assert dme.load("fit.json").converged and (folder / "fit.png").exists()
        raise KeyboardInterrupt

    monkeypatch.setattr(dme.Fit, "bootstrap", interrupted)
    run("simulate true.toml --seed 1 --observe trait_mean -o a.csv")
    flags = f"--profile --bootstrap 99 --save fit.json --plot fit.png {output}"
    printed = run(f"fit free.toml a.csv {flags}", 130).stdout
    row = pd.read_csv("table.csv" if output else io.StringIO(printed)).iloc[0]
    assert row.profile_lower < row.estimate < row.profile_upper


def test_the_optimiser_and_the_solver_have_flags_and_keys(folder):
    run("simulate true.toml --seed 1 --observe trait_mean -o a.csv")
    default = table("fit free.toml a.csv").iloc[0]
    found = table("fit free.toml a.csv --optimizer adam").estimate[0]
    assert found == pytest.approx(default.estimate, abs=0.02 * default.standard_error)
    (folder / "keyed.toml").write_text(MODEL % "{ free = 0 }" + '[fit]\noptimizer = "adm"')
    assert "Did you mean 'adam'" in run("fit keyed.toml a.csv", 2).stderr
    assert (
        "Did you mean 'Tsit5'" in run("predict true.toml --method general --solver Tsit", 2).stderr
    )


def test_sweep_to_a_table_and_to_a_store(folder):
    rows = table("sweep true.toml --vary selection=0:0.01:3 --keep frequency --plot a.svg")
    assert rows.frequency[:10].tolist() == pytest.approx([0.3] * 10) and len(rows) == 30
    run("sweep true.toml --vary selection=0:0.01:3 --keep frequency --chunk-size 2 -o a.zarr")
    assert dme.load("a.zarr").frequency.values.ravel() == pytest.approx(rows.frequency.to_numpy())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("predict missing.toml", "missing.toml"),
        ("predict typo.toml", "Did you mean 'selection'"),
        ("predict free.toml", "still has Free values"),
        ("predict true.toml --times 1:2", "START:STOP:COUNT"),
        ("predict true.toml --times=-1", "times[0] is -1"),
        ("predict true.toml --method smoth", "Did you mean 'smooth'"),
        ("predict true.toml --plot no/folder.png", "cannot be written"),
        ("predict true.toml --plot a.jpeg2", "End it in"),
        ("fit true.toml kept.csv", "is an input"),
        ("fit true.toml data.csv", "nothing to fit"),
        ("fit free.toml data.csv --trait-mean height", "height"),
        ("fit free.toml data.csv --each", "many series"),
        ("fit free.toml data.csv --shared-variance trait_mean=free", "free:0.01"),
        ("fit free.toml data.csv --extra-variance trait=1", "Did you mean 'trait_mean'"),
        ("predict true.toml --data data.csv", "takes no column"),
        ("sweep true.toml", "Nothing is swept"),
        ("sweep true.toml --vary selection", "NAME=VALUES"),
        ("simulate true.toml --times 0.5", "whole generations"),
        ("simulate true.toml --standard-error trait_mean=0:1:3", "standard_errors"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_the_output_alone(folder, command, message):
    (folder / "typo.toml").write_text((MODEL % "0").replace("selection", "selektion"))
    (folder / "data.csv").write_text("time,trait_mean\n10,-19\n20,-18\n")
    (folder / "kept.csv").write_text("mine")
    result = run(f"{command} -o kept.csv", 2)
    assert message in result.stderr and "Traceback" not in result.stderr and not result.stdout
    assert (folder / "kept.csv").read_text() == "mine"


@pytest.mark.parametrize("command", ["init", "predict", "fit", "sweep", "simulate", "power"])
def test_help_lists_every_flag_once_under_a_short_heading(command):
    text = run(f"{command} --help").stdout
    sections = [re.findall(r"^  (?:-\w, )?(--[\w-]+)", x, re.M) for x in text.split("\n\n")]
    options = typer.main.get_command(app).commands[command].params
    flags = [x for option in options for x in option.opts if x.startswith("--")]
    assert sorted(x for section in sections[:-1] for x in section) == sorted(flags)
    assert sections[-1] == ["--help"] and max(map(len, sections)) <= 12


def test_a_long_simulation_is_announced_and_a_longer_one_refused(folder, monkeypatch):
    said = run("simulate true.toml --times 0:1e9:3", status=2).stderr
    assert re.search("about 2.3 days, and the limit is 24 hours.*--max-hours", said)
    assert "will take" not in run("simulate true.toml").stderr
    # At an hour for each generation, two lines of 20 are too long, though neither is alone.
    monkeypatch.setattr("dme_jax._simulation.budget._PER_GENERATION", 3600)
    (folder / "lines.toml").write_text(MODEL % "0.01" + "[lines.a]\n[lines.b]\n")
    assert "40 hours" in run("simulate lines.toml --times 0,20", status=2).stderr
    said = run("simulate lines.toml --times 0,20 --max-hours 41").stderr
    assert said.count("This will take roughly 40 hours.") == 1
    assert "above 0" in run("simulate true.toml --max-hours nan", status=2).stderr
