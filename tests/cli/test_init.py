"""`dme init`: from a table to a model file that `dme fit` runs."""

import io
import math
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import dme_jax as dme
from dme_jax._cli.main import app

REAL = Path(__file__).parents[3] / "shared" / "data"
LINES = """rep,gen,mean_h,var_h,se_h,S,N,mean_w,se_w
up,0,10,1,0.1,1.4,101,5,9
up,1,10.7,3,0.2,1.2,60,5,9
up,2,11,3,0.2,,60,5,9
plain,0,10,2,0.1,,101,5,9
plain,1,10.1,3,0.2,,60,5,9
plain,2,9.9,3,0.2,,60,5,9
"""
EXPERIMENT = "--trait-mean mean_h --population-size 12"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(*words, status=0):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def init(text, flags="", status=0):
    Path("data.csv").write_text(text)
    said = run("init", "data.csv", "--force", *flags.split(), status=status).stderr
    return said if status else (tomllib.loads(Path("data.toml").read_text()), said)


def estimates(result):
    return pd.read_csv(io.StringIO(result.stdout), index_col="parameter").estimate


@pytest.mark.skipif(not REAL.is_dir(), reason="The real data sets are not here.")
def test_dalechampia_from_the_file_as_saved(folder):
    data = REAL / "dalechampia_tovar.txt"
    said = run("init", data, "--trait-mean", "mu.x", "--population-size", 12).stderr
    result = run(*shlex.split(said.splitlines()[-1])[1:])
    assert estimates(result)["start.heritability"] == pytest.approx(0.357, abs=0.02)
    assert (folder / "dalechampia_tovar.png").exists()


def test_an_experiment_with_a_control():
    file, said = init(LINES, EXPERIMENT)
    assert file["forces"] == {"population_size": 12, "selection": {"mean": {"column": "S"}}}
    assert file["start"]["phenotypic"] == 1.5 and "2 samples of generation 0" in said
    assert file["data"] == {"trait_mean": "mean_h", "standard_error": "se_h", "line": "rep"}
    assert file["fit"] == {"shared_variance": {"trait_mean": math.inf}}
    assert file["initial_trait_mean"] == 10 and "'plain' has no differentials" in said
    assert "Columns not used: mean_w, se_w." in said
    file, _ = init(LINES, f"{EXPERIMENT} --scored 60 --variance var_h --standard-error se_h")
    assert (file["forces"]["scored"], file["start"]["phenotypic"]) == (60, 1.5)


def test_one_line_has_no_control_and_starts_with_its_first_sample():
    file, said = init(LINES, f"{EXPERIMENT} --where rep=up --where gen>0")
    assert not file["fit"] and "would pass for a response" in said
    assert (file["initial_trait_mean"], file["data"]["origin"]) == ({"free": 10.7}, 1)
    assert dme.read_model("data.toml", "data.csv").forces.selection.mean(0) == 1.2


def test_a_base_sample_of_its_own_is_no_control():
    file, said = init(
        "line,gen,mean,sd,n,S\nbase,0,1,1,9,\nup,0,1,1,9,1\nup,1,2,1,9,\n", "--population-size 5"
    )
    assert not file["fit"] and "'base' has only one sample" in said


def individuals(generations):
    """Two lines of 20 individuals a generation, selected up and down."""
    rows = pd.DataFrame({"gen": np.tile(generations, 40)})
    rows["line"] = np.repeat(["a", "b"], len(rows) // 2)
    rows["trait"] = np.random.default_rng(0).normal(size=len(rows))
    return rows.assign(selected=rows.trait * np.where(rows.line == "a", 1, -1) > 0.3)


def test_individuals_give_differentials_variances_and_the_numbers_scored_and_chosen():
    rows = individuals([0, 1, 2])
    file, said = init(text := rows.to_csv(index=False))
    assert file["forces"]["selection"]["variance_change"] == {"column": "variance_change"}
    assert file["fit"].keys() == {"shared_variance"} and "bridge" not in file["data"]
    assert file["data"]["variances_as_data"] and "variance is fitted too" in said
    pooled = pytest.approx(rows[rows.gen == 0].groupby("line").trait.var().mean(), rel=1e-3)
    assert file["start"]["phenotypic"] == {"free": pooled}
    forces, own = dme.read_model("data.toml", "data.csv")["b"].forces, rows[rows.line == "b"]
    assert list(forces.population_size.values) == list(own.groupby("gen").selected.sum())
    assert forces.scored(1) == 20
    file, _ = init(text, "--population-size 7 --scored 50 --no-variances-as-data")
    assert (file["forces"]["population_size"], file["forces"]["scored"]) == (7, 50)
    assert file["start"]["phenotypic"] == pooled
    # Neither a line with no marks nor one sex of the parents gives N.
    assert "--population-size" in init(text, "--sexes 1", status=2)
    rows["selected"] &= rows.line == "a"
    assert "--population-size" in init(rows.to_csv(index=False), status=2)


def test_a_missing_generation_is_bridged_unless_many_are():
    text = individuals([0, 1, 2, 4, 5]).to_csv(index=False)
    file, said = init(text)
    assert file["data"]["bridge"] and "no record of generation 3." in said
    assert "from generation 0 to 5" in said
    assert "set --bridge to interpolate" in init(text, "--no-bridge", status=2)
    sparse = individuals([0, 2, 4]).to_csv(index=False)
    assert "set --bridge to interpolate" in init(sparse, status=2)
    assert "Bridged generations 1, 3" in init(sparse, "--bridge")[1]


def test_variances_that_jump_about_get_an_extra_variance():
    rows = individuals(range(8))
    rows["trait"] *= 1 + 2 * (rows.gen % 2)
    file, _ = init(rows.to_csv(index=False))
    assert file["fit"]["extra_variance"]["phenotypic_variance"]["free"] > 1


def test_a_fossil_series_leaves_free_what_is_not_given():
    fossils = "11 1.3 0.02 9\n31 1.1 0.06 8\n11 0.9 0.05 7\n"
    file, said = init(fossils, "--generation-time 0.002")
    assert file["start"].keys() == {"additive", "constant"} and "only V_A/N" in said
    assert "free" in file["forces"]["population_size"]
    file, _ = init(fossils, "--generation-time 0.002 --heritability 0.4")
    assert file["start"] == {"heritability": 0.4, "phenotypic": 0.05, "constant": True}
    assert "extra_variance" in init("gen,mean\n0,1\n1,2\n")[0]["fit"]


def test_the_half_width_of_an_interval_gives_the_standard_error():
    text = "gen,depth,width,CI depth,CI width\n0,9,5,0.98,1\n1,8,5,0.49,1\n"
    file, said = init(text, "--trait-mean depth")
    assert file["data"]["confidence_interval"] == "CI depth" and "half-widths over 1.96" in said
    data = dme.read_observations("data.csv", **file["data"])
    assert list(data.standard_errors["trait_mean"]) == [0.5, 0.25]


def test_alleles():
    file, _ = init("gen,count,coverage\n0,0,40\n9,20,40\n", "--population-size 50")
    assert file["forces"] == {"population_size": 50, "selection": {"free": 0}}
    assert file["start"] == {"frequency": {"free": 0.01}}
    file, _ = init("gen,het\n0,0.32\n9,0.2\n", "--loci 1")
    assert file["start"]["frequency"] == pytest.approx(0.2)
    file, _ = init("gen,het,se\n0,0.32,0.01\n9,0.2,0.01\n", "--loci 30")
    assert (file["start"]["heterozygosity"], file["loci"]["counts"]) == ({"free": 0.32}, [30])


def test_names_stay_text(folder):
    line, trait = 'a"]\\ # $(b) é\x7f\u202e', "x = 'y' # \"z\" \\"
    rows = pd.DataFrame({"line": [line, line, "b", "b"], "gen": [0, 1] * 2, trait: [1, 2, 1, 0]})
    rows.to_csv(data := folder / "-a b;$(c)'.csv", index=False)
    said = run("init", "--trait-mean", trait, "--control", line, "--", data.name).stderr
    file = tomllib.loads(data.with_suffix(".toml").read_text())
    assert file["lines"][line] == {"forces": {"selection": 0}}
    assert file["data"] == {"trait_mean": trait} and "\x7f" not in said
    assert shlex.split(said.splitlines()[-1])[3] == f"./{data.name}"


def test_nothing_is_replaced_without_force(folder):
    init(LINES, EXPERIMENT)
    (folder / "data.toml").write_text("mine")
    assert "--force" in run("init", "data.csv", *EXPERIMENT.split(), status=2).stderr
    assert "heritability is 2" in init(LINES, f"{EXPERIMENT} --heritability 2", 2)
    assert "holds the data" in init(LINES, f"{EXPERIMENT} -o data.csv", 2)
    assert (folder / "data.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (LINES, "", "Name one with --trait-mean"),
        (LINES, "--trait-mean mean_h", "Give that with --population-size"),
        (LINES, "--trait-mean mean_w --population-size 12", "--phenotypic-variance"),
        (LINES.replace("1.2", ""), EXPERIMENT, "'up': It is selected, but has no differential in"),
        (LINES, f"{EXPERIMENT} --control plain", "--control has no place"),
        (LINES, "--trait-mean mean_h --line rep --differential none --control plan", "'plain'"),
        ("gen,mean,S\n0,1,\n1,2,\n", "", "No line has a differential"),
        ("gen,mean\n0,1\n", "", "at least two times"),
        ("gen,het\n0,0.3\n9,0.2\n", "", "--loci"),
        ("gen,freq\n0,0.3\n9,0.2\n", "--scored 5", "--scored has no place"),
    ],
    ids=lambda value: value[-25:],
)
def test_it_asks_for_what_it_cannot_know(folder, text, flags, message):
    assert message in init(text, flags, 2) and not (folder / "data.toml").exists()


def test_a_row_of_totals_is_reported_once(folder):
    _, said = init(LINES + "Total,6,61,15,1,2.6,442,30,54", EXPERIMENT)
    assert said.count("Warning: Left out line 8") == 1 and "Series 'Total'" not in said


def test_a_scan_of_replicates_has_one_model_and_a_joint_series_estimates_the_size():
    counts = "snp,rep,gen,count,depth\na,1,0,4,10\na,1,9,8,20\na,2,0,3,10\na,2,9,5,9\n"
    file, _ = init(counts, "--per-site --combine together --population-size 50")
    assert file["start"] == "uniform" and "lines" not in file
    file, _ = init(counts, "--joint")
    assert file["start"] == "uniform" and file["forces"] == {"population_size": {"free": 100}}
    assert "nothing to estimate" in init(counts, "--joint --population-size 50", status=2)


TWO = """rep,gen,mean_h,var_h,S,mean_w,var_w,cov_hw,n
up,0,10,1,1.4,5,4,0.8,101
up,1,10.7,3,1.2,5.2,5,1,60
up,2,11,3,,5.5,5,1,60
plain,0,10,1,,5,4,0.8,101
plain,1,10.1,3,,,,,60
plain,2,9.9,3,,5.1,5,1,60
"""
BOTH = "--traits h=mean_h,w=mean_w --population-size 12"


@pytest.mark.skipif(not REAL.is_dir(), reason="The real data sets are not here.")
def test_both_traits_of_dalechampia_from_the_file_as_saved(folder):
    flags = ["--traits", "gland=mu.x,bract=mu.y", "--population-size", 12]
    said = run("init", REAL / "dalechampia_tovar.txt", *flags).stderr
    more = ["--plot-plane", "plane.png", "--responses", "responses.csv"]
    found = estimates(run(*shlex.split(said.splitlines()[-1])[1:], *more))
    assert found.iloc[:2].tolist() == pytest.approx([0.0063, 0.0041], abs=0.0005)
    assert (folder / "dalechampia_tovar.png").exists() and (folder / "plane.png").exists()
    assert pd.read_csv("responses.csv").query("trait == 'bract'").direct.abs().max() < 1e-9


def test_two_traits_of_which_one_was_selected():
    file, said = init(TWO, BOTH)
    assert file["traits"] == ["h", "w"] and "no differential on w" in said
    assert file["forces"]["selection"] == {"traits": {"h": {"mean": {"column": "S"}}}}
    assert file["start"]["phenotypic"] == [[1, 0.8], [0.8, 4]]
    assert file["initial_trait_mean"] == {"traits": {"h": 10, "w": 5}}
    lines = dme.read_observations("data.csv", **file["data"])
    assert lines["up"].error_correlations["h", "w"][0] == pytest.approx(0.4)
    file, _ = init(TWO, f"{BOTH} --differential w=S --phenotypic-variance w:h=0.5")
    assert list(file["forces"]["selection"]["traits"]) == ["w"]
    assert file["start"]["phenotypic"] == [[1, 0.5], [0.5, 4]]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (TWO.replace("cov_hw", "other"), "", "--phenotypic-variance h:w=NUMBER"),
        (TWO.replace(",S,", ",x,").replace(",n\n", ",S\n"), "", "S does not say which trait"),
        (TWO, "--differential S", "Say which trait it is for, as h=S"),
        (TWO, "--differential z=S", "Unknown trait 'z'"),
        (TWO, "--phenotypic-variance 1", "as h=1"),
        (TWO, "--phenotypic-variance h:w=3", "larger than the variances allow"),
        (TWO, "--line rep --differential none --heritability 0.3", "--heritability has no place"),
    ],
)
def test_nothing_is_invented_for_two_traits(text, flags, message):
    assert message in init(text, f"{BOTH} {flags}", status=2)


def test_a_series_of_two_traits_with_odd_names():
    rows = "".join(f'{t},"a ""b"".c",{t * t}\n{t},free,{-t}\n' for t in range(4))
    file, said = init("gen,trait,mean\n" + rows, "--population-size 50")
    free = {"free": 0}
    assert file["forces"]["selection"] == {"traits": {'a "b".c': free, "free": free}}
    assert list(file["fit"]["extra_variance"]["trait_mean"]["traits"]) == file["traits"]
    assert np.shape(file["start"]["additive"]["free"]) == (2, 2) and "independent" in said


def test_individuals_of_two_traits_in_unlike_units():
    values = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0], [0, 1e6]], 800)
    table = pd.DataFrame(values, columns=["h", "w"]).assign(gen=np.tile([0, 1], 400))
    table["rep"] = np.repeat(["A", "B"], 400)
    table["bred"] = np.where(table.rep == "A", table.h > 0.5, np.arange(800) % 8 < 4) * 1
    file, said = init(
        table.to_csv(index=False), "--traits h,w --of-individuals --population-size 50"
    )
    assert "'B' has only small differentials" in said and file["data"]["line"] == "rep"
    base = [rows[["h", "w"]].cov() for _, rows in table.query("gen == 0").groupby("rep")]
    assert file["start"]["phenotypic"] == pytest.approx(np.mean(base, axis=0), rel=1e-3)
