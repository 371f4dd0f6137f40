"""Sampled allele counts: one series, and many at once."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme

TIMES = [0, 50, 100, 150]


def locus(selection, p):
    return dme.Model(dme.Forces(population_size=100, selection=selection), dme.Frequency(p))


def counted(counts, times=TIMES):
    return dme.Observations(times, frequency=np.divide(counts, 40), sample_sizes=40)


UNKNOWN = locus(dme.Free(0.0), dme.Free(0.5))
GAUSSIAN = {"likelihood": "gaussian"}


@pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")
def test_lost_and_fixed_samples_keep_an_error():
    sweeping = dme.fit(UNKNOWN, counted([0, 11, 40, 40]), method="diffusion", **GAUSSIAN)
    assert np.isfinite(sweeping.log_likelihood) and sweeping.parameters.estimate["selection"] > 0.02
    absent = dme.fit(UNKNOWN, counted([0, 0, 0, 0]), method="diffusion", **GAUSSIAN)
    assert np.isfinite(absent.log_likelihood) and (absent.residuals.measurement_error > 0.01).all()
    assert any("selection" in text and "unbounded" in text for text in absent.warnings)


@pytest.mark.filterwarnings("ignore:The frequency can drift")
def test_each_series_is_fitted_as_if_alone_and_failures_stay_apart(compilations):
    rng = np.random.default_rng(0)
    series = {f"site {i}": counted(rng.integers(12, 28, 4)) for i in range(20)}
    series |= {"gap": counted([20, np.nan, 25, 30]), "short": counted([20, 15, 10], TIMES[:3])}
    series |= {"absent": counted([0, 0, 0, 0]), "wrong": 3}
    done = []
    with pytest.warns(dme.FitWarning, match="2 of 24 series"):
        table = dme.fit_each(
            UNKNOWN, series, progress=lambda *counts: done.append(counts), **GAUSSIAN
        )
    assert sum("_score_all" in name for name in compilations) == 1
    assert list(table.index) == list(series) and done[-1] == (24, 24)
    assert table.converged.tolist() == [True] * 23 + [False]
    assert table.strong_drift["site 7"]
    assert "not Observations" in table.note["wrong"] and "unbounded" in table.note["absent"]
    for name in ("site 7", "gap"):
        alone = dme.fit(UNKNOWN, series[name], method="diffusion", **GAUSSIAN)
        assert_allclose(
            table.loc[name][:8].astype(float), alone.parameters.to_numpy().ravel(), atol=1e-4
        )
        assert table.log_likelihood[name] == pytest.approx(alone.log_likelihood, abs=1e-4)


@pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")
def test_a_series_that_cannot_be_solved_or_outlasts_a_schedule_fails_alone():
    forces = dme.Forces(
        population_size=dme.Spline([100, 100, 1, 100], [0, 200, 300, 5000]), selection=dme.Free(0.0)
    )
    model = dme.Model(forces, dme.Frequency(dme.Free(0.5)))
    good = {("2L", i): counted([10 + i, 15, 22, 30]) for i in range(3)}
    bad = {("X", 0): counted([20, 25], [0, 2000]), ("X", 1): counted([20, 25], [0, 3000])}
    table = dme.fit_each(model, bad | good)
    assert list(table.index) == [*bad, *good]
    assert "must be a number above 0" in table.note.iloc[0]
    pd.testing.assert_frame_equal(table.iloc[2:], dme.fit_each(model, good), rtol=1e-9)
    assert table.converged.tolist()[2:] == [True] * 3

    strong = dme.Model(
        dme.Forces(population_size=1e7, selection=dme.Free(0.003)), dme.Frequency(0.3)
    )
    table = dme.fit_each(
        strong, [counted([20, 25], [0, 5e4]), counted([12, 13, 14, 15])], **GAUSSIAN
    )
    assert "too strong" in table.note[0] and table.converged.tolist() == [False, True]


@pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")
def test_no_estimate_depends_on_its_neighbours():
    rng = np.random.default_rng(1)
    model = locus(dme.Steps([dme.Free(0.0, -0.05, 0.05), 0], at=[dme.Free(20.0)]), dme.Free(0.5))
    series = [
        counted(rng.integers(14, 26, 4), np.multiply(TIMES, rng.uniform(0.3, 2))) for _ in range(6)
    ]
    table = dme.fit_each(model, series)[::2]
    alone = pd.concat([dme.fit_each(model, [one]) for one in series[::2]]).set_axis(table.index)
    pd.testing.assert_frame_equal(table, alone, rtol=1e-6)
