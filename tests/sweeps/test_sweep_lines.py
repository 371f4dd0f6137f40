"""Sweeps over variances, selection on individuals and lines, against closed forms and `predict`."""

import math
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import dme_jax as dme
from dme_jax._sweeps import members

HELD = dme.Variances(additive=2, constant=True)
START = dme.Variances(heritability=0.5, phenotypic=4)


def line(start, selection=0.0, size=100):
    return dme.Model(dme.Forces(population_size=size, selection=selection), start)


LINES = {
    "a": line(HELD, 0.1),
    "b": line(dme.Branch("a", 4), -0.1, 50),
    "c": line(dme.Branch("b", 6), 0.3),
}


def test_one_generation_of_truncation_follows_the_breeders_equation():
    shares, kept = np.array([0.2, 0.6, 1.2]), np.array([0.1, 0.5])
    grid = {"start.heritability": shares, "selection.kept": kept, "scored": [2000]}
    result = dme.sweep(line(START, dme.Truncation(0.2)), [0, 1], grid).squeeze("scored")
    response = np.outer(shares[:2], 2 * norm.pdf(norm.isf(kept)) / kept)
    assert_allclose(result.trait_mean[:2, :, 1], response, rtol=1e-6)
    assert "frequency" not in result and "infinitesimal" in result.method
    assert (
        result.trait_mean[2].isnull().all()
        and "start.heritability is 1.2" in result.cause[2, 0].item()
    )


def test_few_loci_are_past_the_limits():
    model = line(START, dme.Differential(dme.Steps([3, 2], at=[3]), variance_change=-2), 20)
    grid = {"start.loci": [2, 200, 0.5, math.inf], "selection.mean[0]": [2]}
    with pytest.warns(dme.ApproximationWarning, match="1 of 4 members are past the limits"):
        result = dme.sweep(model, [1, 6], grid, method="diffusion").squeeze()
    assert result.past_limits.values.tolist() == [True, False, False, False]
    assert (
        result.trait_mean[1, 0] == pytest.approx(1, rel=0.01) and result.trait_mean[0, 1] < 8**0.5
    )
    assert "start.loci is 0.5" in result.cause[2].item() and "finite" in result.cause[3].item()


def test_few_parents_are_past_the_limits():
    with pytest.warns(dme.ApproximationWarning, match="If it counts the parents"):
        dme.predict(line(START, dme.Truncation(0.2), 8), [20])
    dme.predict(line(START, dme.Truncation(0.2), 50), [20])


def test_a_slope_is_swept():
    model = line(HELD, dme.Tracking(dme.Steps([1, 3], at=[2]), 0.1))
    assert_allclose(dme.sweep(model, [4], {"selection.slope": [0, 0.5]}).trait_mean, [[0], [8]])


def test_a_name_reaches_every_line_that_has_it_or_else_one():
    grid = {"start.additive": [1, 2], "a.selection": [0.1, 0.2], "b.start.at": [2, 7]}
    result = dme.sweep(LINES, [10], grid)
    assert result.trait_mean.dims == (*grid, "line", "time")
    ends = result.trait_mean.sel({"start.additive": 2, "a.selection": 0.2, "time": 10})
    assert_allclose(ends, [[4, -0.8, 2.4], [4, 2.2, np.nan]], rtol=1e-6)
    assert "begins only at 7" in result.cause[0, 0, 1, 2].item()
    with pytest.raises(ValueError, match="has the lines a, b, c"):
        dme.plot_sweep(result)
    assert dme.plot_sweep(result.sel(line=["b"]).isel({"b.start.at": 0})).axes


def test_each_line_scales_by_its_own_size():
    result = dme.sweep(LINES, [10], [{"N_selection": 1}, {"N_selection": 2}], check=False)
    assert_allclose(result.trait_mean[1, :, 0], [0.4, 0.64, 0.48], rtol=1e-6)


def test_lines_of_different_kinds_keep_what_they_share():
    lines = {"few": line(dme.Frequency(0.5)), "many": line(START, dme.Differential(1))}
    result = dme.sweep(lines, [1], {"population_size": [100, 200]}, method="diffusion")
    assert_allclose(result.trait_mean[..., 0], [[0, 0.5]] * 2, atol=1e-6)
    assert "frequency" not in result and not result.past_limits.any()


def test_a_store_of_lines_resumes_its_own_sweep_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(members, "_BLOCK", 2)
    store, done = tmp_path / "lines.zarr", []

    def swept(lines, **options):
        return dme.sweep(lines, [10], {"N_selection": [1, 2, 3]}, check=False, **options)

    swept(LINES, store=store)
    (store / "finished/c/1").unlink()
    shutil.rmtree(store / "trait_mean/c/1")
    for other in (dict(reversed(LINES.items())), LINES | {"c": line(dme.Branch("a", 6), 0.3)}):
        with pytest.raises(ValueError, match="different sweep"):
            swept(other, store=store)
    result = swept(LINES, store=store, progress=lambda *counts: done.append(counts))
    assert done == [(3, 3)]
    dme.save(swept(LINES), tmp_path / "saved.zarr")
    assert_allclose(
        result.trait_mean.sel(line="c"), dme.load(tmp_path / "saved.zarr").trait_mean.sel(line="c")
    )


@pytest.mark.parametrize(
    "model, names, message",
    [
        (line(START), ["mutation"], "needs a finite number of loci"),
        (line(START), ["loci.counts"], "stands for the loci"),
        (line(START), ["start.additive"], "Choose from.*start.heritability"),
        (line(START), ["scored"], "Unknown number"),
        (line(START), ["epsilon"], "infinitesimal method has none"),
        (line(START), ["start.loci", "start.mutational"], "above 0 already"),
        (line(HELD), ["start.loci"], "`constant`"),
        (line(START, dme.Truncation(0.2)), ["stabilizing"], "above 0 already"),
        (LINES, ["b.initial_trait_mean"], "a Branch takes that from 'a'"),
        (LINES, ["d.selection"], "LINE is one of: a, b, c"),
        (LINES, ["selection", "b.selection"], "line 'b'.*set one number"),
    ],
)
def test_what_cannot_be_swept_is_refused_by_name(model, names, message):
    with pytest.raises(ValueError, match=message):
        dme.sweep(model, [1], {name: [1] for name in names})
