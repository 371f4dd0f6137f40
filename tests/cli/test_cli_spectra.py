"""From a file of spectra to a model, a fit and its figure."""

import importlib.resources
import io
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from typer.testing import CliRunner

import dme_jax as dme
from dme_jax._cli.main import app
from dme_jax._files.models.model_file import read_model_file

EXAMPLE = importlib.resources.files("dme_jax") / "examples" / "spectra.csv"
# Neutral counts of θ/k, for θ = 120 at 100,000 sites.
POLYDFE = "1 1 5\n120 60 40 30 100000\n100 30 15 9 250000\n"
TRUTH = {
    "ancestral_size": 10_000,
    "population_size[1]": 30_000,
    "missense.loci.effects.mean": -0.01,
    "missense.loci.effects.shape": 0.2,
    "misidentified": 0.02,
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command, status=0):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def draft(flags="", text=POLYDFE, status=0):
    Path("data.txt").write_text(text)
    said = run(f"init data.txt {flags}", status).stderr
    return said if status else read_model_file("data.toml", "data.txt")


def test_a_message_shows_a_files_control_characters_as_text():
    draft()
    Path("odd.csv").write_text("class,derived_count,count\n\x1b[2Jsyn,0,900\n")
    said = run("fit data.toml odd.csv", 2).stderr
    assert r"\x1b[2Jsyn" in said and "\x1b" not in said


def test_an_output_does_not_replace_a_file_that_an_option_names():
    Path("syn.csv").write_text("derived_count,syn\n0,900\n1,30\n2,14\n3,9\n4,5\n")
    Path("mis.csv").write_text(kept := "derived_count,mis\n0,2000\n1,41\n2,12\n3,6\n4,2\n")
    run("init syn.csv --more-files mis.csv --total-sites sum")
    assert "mis.csv is an input" in run("fit syn.toml syn.csv --output mis.csv", 2).stderr
    assert Path("mis.csv").read_text() == kept


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # From older libraries.
def test_the_example_and_its_draft_give_back_the_truth_and_draw_it():
    example = run("example spectra")
    run("init spectra.csv --total-sites sum --mutation-rate 1.5e-8 --output own.toml")
    run("fit own.toml spectra.csv --save fit.json")
    fit, table = dme.load("fit.json"), pd.read_csv(io.StringIO(example.stdout), index_col=0)
    assert "Warning" not in example.stderr and not fit.warnings
    for name, truth in TRUTH.items():
        assert table.lower[name] < truth < table.upper[name]
        assert fit.parameters.estimate[name] == pytest.approx(table.estimate[name], rel=1e-2)
    age = fit.derived.loc["age(population_size.at[0])"]
    assert 3000 < age.lower < 4000 < age.upper < 5000

    figure = fit.plot()
    _, _, counts, residuals, history, density, shares = figure.axes
    observed = pd.read_csv(str(EXAMPLE), comment="#").missense[1:-1]
    assert_allclose(counts.lines[0].get_ydata(), observed)
    assert_allclose(residuals.lines[0].get_ydata(), fit.residuals.residual[19:])
    ages, sizes = history.lines[0].get_data()
    first, second, _, mean, shape, _ = fit.parameters.estimate
    assert_allclose(sizes, np.where(ages > age.estimate, first, second))
    band = history.collections[0].get_paths()[0]  # Either size may have held near the step.
    assert band.contains_points([(0.93 * age.estimate, 2e4), (1.07 * age.estimate, 2e4)]).all()
    assert not band.contains_points([(0.7 * age.estimate, 2e4), (1.3 * age.estimate, 2e4)]).any()
    gamma = stats.gamma(shape, scale=-2 * first * mean / shape)
    strengths, heights = density.lines[0].get_data()
    assert_allclose(heights, gamma.pdf(strengths) * strengths * math.log(10), atol=3e-3)
    bars = [bar.get_height() for bar in shares.patches]
    assert_allclose(bars, np.diff(gamma.cdf([0, 1, 10, 100, np.inf])), rtol=1e-6)
    plt.close(figure)


@pytest.mark.parametrize(
    ("flags", "size", "rate"),
    [
        ("", 10_000, "free"),
        ("--population-size 500", 500, "free"),
        ("--mutation-rate 1e-8", "free", 1e-8),
        ("--total-mutation-rate neutral=1e-3,selected=2.5e-3", "free", 1e-8),
        ("--folded --mask 1 --distortion", 10_000, 3e-8),
    ],
)
def test_a_draft_starts_from_wattersons_theta_and_frees_one_of_its_factors(flags, size, rate):
    file = draft(flags)
    neutral, selected = file.model.values()
    found = neutral.start.forces.population_size, neutral.start.forces.mutation
    assert ["free" if isinstance(x, dme.Free) else x for x in found] == [size, rate]
    assert 4e5 * math.prod(getattr(x, "initial", x) for x in found) == pytest.approx(120)
    assert [float(x.loci.counts[0]) for x in (neutral, selected)] == [1e5, 2.5e5]
    assert neutral.loci.distribution is None and isinstance(selected.loci.distribution, dme.Gamma)
    assert ("misidentified" in file.fit) != file.fit.get("distortion", False)


def test_simulated_spectra_are_read_back():
    forces = "population_size = 10000\nmutation = 3e-8\n"
    loci = "[lines.neutral.loci]\neffects = 0\ncounts = 1e5\n"
    Path("data.toml").write_text(
        f"[forces]\n{forces}[start]\ninfinite_sites = true\n{forces}{loci}"
    )
    run("simulate data.toml --times 0,50 --spectrum 5 --seed 1 --output drawn.csv")
    early, late = dme.read_spectra("drawn.csv")["neutral"]
    assert (early.time, late.time) == (0, 50)
    assert abs(late.variable_sites - 250) < 4 * 250**0.5


def test_a_draft_keeps_further_files_and_has_room_for_its_epochs():
    Path("models").mkdir()
    for name in ("syn", "mis"):
        Path(f"{name}.fs").write_text("5 folded\n0 150 60 0 0\n1 0 0 1 1\n")
    run("init syn.fs --more-files mis.fs --total-sites syn=1e5,mis=2e5 --epochs 3 -o models/a.toml")
    file = read_model_file("models/a.toml", "syn.fs")
    steps = [x.initial for x in file.model["mis"].forces.population_size.at.items]
    assert 0 < steps[0] < steps[1] < file.dataset.read[0]["mis"].time and not file.fit


@pytest.mark.parametrize(
    ("flags", "text", "message"),
    [
        ("", "neutral,selected\n900,2000\n30,41\n14,12\n", "--total-sites neutral=...,selected="),
        ("--total-sites sum", "a,non_syn\n900,2000\n30,41\n14,12\n", "Name it with --neutral"),
        ("--total-sites sum", "syn,lof\n900,20\n30,0\n14,0\n", "'lof' has no variable sites"),
        ("", '3 3 unfolded "A" "B"\n' + "1 " * 9, "Choose it with --populations"),
        ("--mutation-rate 1e-8 --population-size 9", POLYDFE, "each of the two gives the other"),
        ("--total-mutation-rate neutral=1", POLYDFE, "for each class"),
        ("--distortion --epochs 2", POLYDFE, "Leave out --epochs"),
        ("--heritability 0.5", POLYDFE, "no place in a model for frequency spectra"),
        ("--epochs 2", "time,frequency\n0,0.1\n5,0.2\n", "--epochs has no place"),
    ],
)
def test_a_draft_asks_for_what_it_lacks(flags, text, message):
    assert message in draft(flags, text, status=2)
