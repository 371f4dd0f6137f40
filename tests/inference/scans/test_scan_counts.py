"""Scans by the exact likelihood: agreement with `fit`, p-values, and stores."""

import shutil
from pathlib import Path

import chain
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.scans import jobs, scan

pytestmark = pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")

TIMES = np.arange(0, 61, 10)


def locus(selection=0.0, start=None, **forces):
    given = dme.Forces(population_size=300, selection=selection, **forces)
    return dme.Model(given, start or dme.Uniform())


def sites(count, selection=0.0, seed=0, p=0.1):
    rng = np.random.default_rng(seed)
    counts = rng.binomial(100, chain.frequencies(rng, np.full(count, p), TIMES, 300, selection))
    return [dme.Observations(TIMES, frequency=x / 100, sample_sizes=100) for x in counts.T]


def assert_like_fit(row, model, observed):
    alone = dme.fit(model, observed)
    wanted = alone.parameters.loc["selection", ["estimate", "lower", "upper"]]
    assert_allclose(
        row[["selection", "selection_lower", "selection_upper"]].astype(float), wanted, atol=1e-3
    )
    assert row.log_likelihood == pytest.approx(alone.log_likelihood, abs=0.03)


def test_a_grid_search_gives_what_a_fit_gives(compilations):
    series, model = sites(3, 0.03, p=0.3), locus(Free(0.0))
    series.append({"a": series[0], "b": series[1]})
    series.append(dme.Observations(TIMES, frequency=series[0].frequency, reads=100, pool_size=20))
    table = dme.fit_each(model, series)
    assert len(compilations) < 10
    for i in (2, 4):
        assert_like_fit(table.loc[i], model, series[i])
    assert_like_fit(table.loc[3], dict.fromkeys("ab", model), series[3])


def test_neutral_sites_are_rejected_as_often_as_promised_and_selected_ones_found():
    series = sites(3000) + sites(10, 0.12, seed=1)
    table = dme.fit_each(locus(Free(0.0)), series, null=locus(), seed=0)
    neutral, selected = table[:3000], table[3000:]
    assert 0.035 < (neutral.p_value <= 0.05).mean() < 0.065
    assert (neutral.p_value <= 0.01).mean() < 0.016
    assert ((neutral.selection_lower <= 0) & (neutral.selection_upper >= 0)).mean() > 0.91
    assert (selected.q_value < 0.05).all() and (selected.p_value < 1e-4).all()
    assert neutral.extrapolated.mean() < 0.001
    assert_allclose(table.q_value, stats.false_discovery_control(table.p_value))


def test_a_null_model_widens_the_intervals_of_rare_alleles(monkeypatch):
    monkeypatch.setattr(scan, "_SIMULATIONS", (6000, 0))
    rng, times = np.random.default_rng(0), np.arange(0, 321, 80)
    counts = rng.binomial(40, chain.frequencies(rng, np.full(2000, 0.02), times, 3000, 0.0))
    series = [dme.Observations(times, frequency=x / 40, sample_sizes=40) for x in counts.T]
    model, null = (
        dme.Model(dme.Forces(population_size=3000, selection=x), dme.Uniform())
        for x in (Free(0.0), 0.0)
    )
    plain, tested = (dme.fit_each(model, series, null=x, seed=0) for x in (None, null))
    covered = [
        ((x.selection_lower <= 0) & (x.selection_upper >= 0)).mean() for x in (plain, tested)
    ]
    assert covered[0] < 0.935 < covered[1]
    assert (tested.selection_upper >= plain.selection_upper).all()


def test_a_site_with_fractional_counts_fails_alone():
    odd = dme.Observations(TIMES, frequency=np.full(7, 0.123), sample_sizes=100)
    table = dme.fit_each(locus(Free(0.0)), [odd, *sites(2)], likelihood="exact")
    assert "row 0" in table.note[0] and table.converged.tolist() == [False, True, True]


class Stop(BaseException):
    pass


def test_a_stopped_scan_resumes_and_a_store_refuses_another(tmp_path, monkeypatch):
    monkeypatch.setattr(scan, "_BLOCK", (128, 512))
    monkeypatch.setattr(scan, "_SIMULATIONS", (1250, 0))
    series, model = sites(130), locus(Free(0.0))
    whole = dme.fit_each(model, series, null=locus(), seed=3)

    def stop(done, total):
        if done > 500:
            raise Stop

    with pytest.raises(Stop):
        dme.fit_each(model, series, null=locus(), seed=3, store=tmp_path, progress=stop)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.npz")}
    assert 2 < len(kept) < 12
    pd.testing.assert_frame_equal(dme.fit_each(model, series, null=locus(), store=tmp_path), whole)
    assert all(path.stat().st_mtime_ns == time for path, time in kept.items())
    with pytest.raises(ValueError, match="another model"):
        dme.fit_each(locus(Free(0.0), mutation=1e-4), series, null=locus(), store=tmp_path)
    with pytest.raises(ValueError, match="other data"):
        dme.fit_each(model, series[::-1], null=locus(), store=tmp_path)


def test_a_stored_scan_of_format_1_is_reused(tmp_path):
    store = shutil.copytree(Path(__file__).parents[2] / "samples" / "scan-1", tmp_path / "scan")
    kept = {path: path.stat().st_mtime_ns for path in store.iterdir()}
    series, model = sites(3, 0.03, p=0.3), locus(Free(0.0))
    assert_like_fit(dme.fit_each(model, series, store=store).loc[2], model, series[2])
    assert {path: path.stat().st_mtime_ns for path in store.iterdir()} == kept


def test_a_scan_off_the_grid_searches_each_site_and_tests_it(monkeypatch):
    monkeypatch.setattr(jobs, "grid_searches", lambda *_: [])
    monkeypatch.setattr(scan, "_SIMULATIONS", (0, 19))
    model = locus(dme.Steps(Free([0.0, 0.0]), at=[30]))
    table = dme.fit_each(model, [*sites(1, p=0.3), *sites(1, 0.12)], null=locus(), seed=0)
    assert table.p_value[0] > 0.1 and table.p_value[1] < 0.05


def test_a_cluster_gives_the_same_scan(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(scan, "_SIMULATIONS", (500, 0))
    series, options = sites(50), {"null": locus(), "seed": 1}
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "processes": False,
        "n_workers": 1,
        "protocol": "tcp",
    }
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(scheduler_kwargs=quiet, **local) as client:
        table = dme.fit_each(locus(Free(0.0)), series, client=client, **options)
    pd.testing.assert_frame_equal(table, dme.fit_each(locus(Free(0.0)), series, **options))


def test_a_null_model_must_have_fewer_free_values():
    with pytest.raises(ValueError, match="null model that fixes"):
        dme.fit_each(locus(Free(0.0)), sites(2), null=locus(Free(0.0)))


def test_the_warning_counts_sites_that_show_one_allele():
    absent = dme.Observations(TIMES, frequency=np.zeros(TIMES.size), sample_sizes=100)
    with pytest.warns(dme.FitWarning, match="1 of 3 series .* In 1 of them .* only one allele"):
        dme.fit_each(locus(Free(0.0)), [absent, *sites(2, p=0.5)])
