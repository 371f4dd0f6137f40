"""Real files, as their owners saved them, against a plain reading with NumPy or pandas."""

from pathlib import Path

import demes
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import dme_jax as dme

BURI = Path(dme.__file__).parent / "examples" / "buri.csv"


def test_buris_averages(real):
    counts = np.loadtxt(real / "buri_1956.csv", delimiter=",", skiprows=1)[:, 1:]
    p, series = np.arange(33) / 32, dme.read_observations(BURI)
    assert series.replicates == 107
    assert_allclose(series.heterozygosity, counts @ (2 * p * (1 - p)) / 107, atol=1e-6)


def test_illinois(real):
    lineage = "IHO#2 until 48, IRHO#2 until 55, ISHO#2"
    series = dme.read_observations(
        real / "illinois_maize.csv", trait_mean=lineage, log=True, end=80
    )
    table = pd.read_csv(real / "illinois_maize.csv", na_values=".", index_col="GEN")
    oil = [*table.loc[:48, "IHO.1"], *table.loc[49:55, "IRHO.1"], *table.loc[56:80, "ISHO.1"]]
    assert_allclose(series.trait_mean, np.log(oil))


def test_flies(real):
    columns = {"frequency": "F{time}.R{replicate}.freq", "sample_size": "F{time}.R{replicate}.cov"}
    series = dme.read_observations(real / "fly_pool_seq.csv", **columns)
    table = pd.read_csv(real / "fly_pool_seq.csv")
    p, c = (table.filter(like=kind).to_numpy().reshape(-1, 3, 4) for kind in (".freq", ".cov"))
    varies = np.ptp(p, axis=(1, 2)) > 0
    assert_allclose(series.heterozygosity, (2 * p * (1 - p) * c / (c - 1))[varies].mean((0, 1)))
    assert series.replicates == 3


def test_pools_sampled_in_different_generations(real):
    lines = dme.read_sync(real / "F37.sync", combine="separate").observations
    assert [line.times.tolist() for line in lines.values()] == [
        [0, 15, 27, 37],
        [0, 15, 37],
        [0, 23, 37],
    ]


def test_sticklebacks_heights_and_demes(real):
    spines = dme.read_paleots(real / "stickleback_spines.csv", generation_time=0.002)
    assert_allclose(spines.times[[0, -1]], [125, 9625])
    assert (spines.standard_errors["trait_mean"] > 0).all()
    assert dme.read_effects(real / "height_effects.txt").start.p.shape == (161,)
    for path in (real / "demes").iterdir():
        size, _, present = dme.read_demes(path)
        expected = demes.load(path).demes[0].size_at(0.3 * present)
        assert_allclose(size(0.7 * present) if callable(size) else size, expected)


def test_sticklebacks_as_paleots_analyses_them(real):
    path = real / "stickleback_spines.csv"
    spines = dme.read_paleots(path, where=["tt > 4.4", "nn > 0"], pool_below=5)
    rows = pd.read_csv(path).query("tt > 4.4 and nn > 0")
    variances = rows.vv.mask(rows.nn < 5, 0.040637)
    assert_allclose(spines.standard_errors["trait_mean"] ** 2, variances / rows.nn, rtol=1e-4)
