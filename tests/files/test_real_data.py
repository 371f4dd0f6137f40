"""Real files, as their owners saved them, against a plain reading with NumPy or pandas."""

from pathlib import Path

import demes
import numpy as np
import pandas as pd
import pytest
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


def selection(series, size):
    forces = dme.Forces(population_size=size, selection=dme.Free(0.0))
    fit = dme.fit(dme.Model(forces, dme.Uniform()), series)
    return fit.parameters.loc["selection", ["estimate", "lower", "upper"]].tolist(), fit


def test_ancient_horses(real):
    columns = {"count": "d{time}", "sample_size": "n{time}", "site": "ID", "sites": "ASIP"}
    clock = {"times": [20000, 13100, 3700, 2800, 1100, 500], "ages": True, "generation_time": 5}
    series = dme.read_observations(real / "horse_coat_counts.txt", **columns, **clock)
    found, fit = selection(series, 2500)
    assert_allclose(found, [0.0006, -0.0005, 0.0018], atol=5e-5)
    assert_allclose(fit.log_likelihood, -18.98, atol=0.01)


def test_lactase_in_ancient_britain(real):
    pytest.importorskip("cyvcf2")
    design = {"design": real / "britain_samples.tsv", "sample": "GenID", "time": "MeanYBP"}
    options = design | {"ages": True, "generation_time": 28.1}
    path = real / "britain_lactase.vcf.gz"
    series = dme.read_vcf(path, sites="rs4988235", **options).observations
    copies = np.nan_to_num(series.sample_sizes)
    assert (copies.sum(), np.count_nonzero(copies)) == (368, 226)
    assert_allclose(np.nansum(series.frequency * copies), 161)
    assert_allclose(selection(series, 5000)[0], [0.038, 0.028, 0.050], atol=0.001)
    assert dme.read_vcf(path, per_site=True, keep_invariant=True, **options).kept == 760
