"""Scans of a sync file from the command line."""

import chain
import numpy as np
import pandas as pd
import pytest
from cli.test_cli import run

TIMES = np.arange(0, 61, 10)
READ = "sites.sync --times 0,10,20,30,40,50,60 --per-site"
SELECTED = "2L:7"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """400 sites with N = 100, of which one is selected."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dme_jax._inference.scans.scan._SIMULATIONS", (3000, 0))
    rng, places = np.random.default_rng(0), np.arange(400)
    p = np.where(places == 7, 0.05, rng.uniform(0.05, 0.95, places.size))
    counts = rng.binomial(50, chain.frequencies(rng, p, TIMES, 100, 0.4 * (places == 7)))
    rows = (
        "\t".join(["2L", str(place), "A", *(f"{50 - k}:{k}:0:0:0:0" for k in row)])
        for place, row in zip(places[1:], counts.T[1:], strict=True)
    )
    (tmp_path / "sites.sync").write_text("\n".join(rows) + "\n")
    return tmp_path


def scan(flags=""):
    result = run(f"fit sites.toml sites.sync --each -o scan.csv {flags}")
    return pd.read_csv("scan.csv", index_col=0), result.stderr


def test_a_drafted_scan_finds_the_selected_site_and_resumes(folder):
    said = run(f"init {READ} --population-size 100").stderr
    assert said.rstrip().endswith("--each --plot sites.png --output sites-scan.csv")
    table, _ = scan("--store kept --plot scan.png")
    assert table.p_value.idxmin() == SELECTED and (table.q_value < 0.05).sum() <= 2
    assert table.selection_lower[SELECTED] < 0.4 < table.selection_upper[SELECTED]
    assert (folder / "scan.png").stat().st_size > 10_000
    pd.testing.assert_frame_equal(scan("--store kept")[0], table)
    other = run("fit sites.toml sites.sync --each --store kept --null selection=0.01", status=2)
    assert "another model" in other.stderr


def test_genomic_control_is_a_flag_and_a_key_and_shares_the_store(folder):
    run(f"init {READ} --population-size 400")
    plain, said = scan("--store kept")
    assert "The inflation λ is " in said and "--genomic-control" in said
    controlled, said = scan("--store kept --genomic-control")
    assert "has divided" in said and "is inflated" not in said
    assert (controlled.p_value <= 0.05).mean() < 0.09 < (plain.p_value <= 0.05).mean()
    with (folder / "sites.toml").open("a") as file:
        file.write("\n[fit]\ngenomic_control = true\n")
    pd.testing.assert_frame_equal(scan("--store kept")[0], controlled)
    pd.testing.assert_frame_equal(scan("--store kept --no-genomic-control")[0], plain)
    assert "--each" in run("fit sites.toml sites.sync --genomic-control", status=2).stderr
    run("fit sites.toml sites.sync --no-per-site --sites 2L:9")


def test_the_size_is_estimated_from_the_sites_first(folder):
    (folder / "sites.toml").write_text(
        'start = "uniform"\n[forces]\npopulation_size = { free = 300 }\nselection = { free = 0 }'
    )
    flags = READ.removeprefix("sites.sync") + " --estimate-size"
    assert "--null" in run(f"fit sites.toml sites.sync --each {flags}", status=2).stderr
    table, said = scan(f"{flags} --null selection=0 --seed 1")
    row = next(line for line in said.splitlines() if line.startswith("population_size"))
    assert float(row.split()[1]) == pytest.approx(100, rel=0.15)
    assert 0.02 < (table.p_value <= 0.05).mean() < 0.09


def test_a_flag_chooses_the_likelihood():
    one = f"{READ} --sites 2L:9"
    run(f"init {one.replace(' --per-site', '')} --population-size 100")
    said = {
        name: run(f"fit sites.toml sites.sync --likelihood {name}").stderr
        for name in ("exact", "gaussian")
    }
    assert "exact likelihood" in said["exact"] and "exact likelihood" not in said["gaussian"]
