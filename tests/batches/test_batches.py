"""What scans and sweeps do with a bug, with the order of their members, and with late workers."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from inference.scans.test_scan import GAUSSIAN, TIMES, counted
from inference.scans.test_scan_counts import locus, sites
from sweeps.test_stores import FLAT, swept

import dme_jax as dme
from dme_jax import Free
from dme_jax._batches.workers import on_workers
from dme_jax._errors import is_refusal
from dme_jax._inference.scans import grid_search, jobs, separate_fits
from dme_jax._inference.scans.series import Covariates, as_lines
from dme_jax._likelihoods.gaussian import cholesky
from dme_jax._numerics.linear import apply
from dme_jax._sweeps import kernel, template

pytestmark = pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")


def bug(*_, **__):
    """NumPy's `ValueError`, in a line of the package."""
    return Covariates.of(np.arange(2), np.ones((2, 3)), np.ones((2, 4)))


def refusal(*_, **__):
    return dme.Frequency(2)


def test_only_the_package_s_own_raise_is_a_refusal():
    def refuses(function):
        with pytest.raises((ValueError, TypeError)) as caught:
            function()
        return is_refusal(caught.value)

    assert refuses(refusal) and refuses(jax.jit(refusal)) and refuses(lambda: dme.Steps([1], [1]))
    assert not refuses(bug) and not refuses(lambda: np.linalg.inv(np.zeros((2, 2))))
    assert not refuses(jax.jit(lambda: apply(jnp.ones((2, 3)), jnp.ones(4))))


@pytest.mark.parametrize(
    "owner, name, options",
    [
        (grid_search, "by_depth", {}),
        (grid_search.GridSearch, "fit", {}),
        (separate_fits, "_covariates", GAUSSIAN),
        (separate_fits, "descend_each", GAUSSIAN),
    ],
)
def test_a_bug_ends_a_scan(owner, name, options, monkeypatch):
    monkeypatch.setattr(owner, name, bug)
    with pytest.raises(ValueError, match="broadcast"):
        dme.fit_each(locus(Free(0.0), dme.Frequency(0.3)), sites(2, p=0.3), **options)


@pytest.mark.parametrize("name", ["stacked", "__getitem__"])
def test_a_bug_in_reading_sites_ends_a_scan(name, tmp_path, monkeypatch):
    (path := tmp_path / "a.sync").write_text("2L\t1\tA\t30:20:0:0:0:0\t25:25:0:0:0:0\n")
    series = dme.read_sync(path, times=[0, 10], per_site=True).observations
    monkeypatch.setattr(type(series), name, bug)
    with pytest.raises(ValueError, match="^operands could not be broadcast"):
        dme.fit_each(locus(Free(0.0)), series)


@pytest.mark.parametrize(
    "owner, name", [(kernel, "plan_of"), (kernel, "are_valid"), (template, "_line_template")]
)
def test_a_bug_ends_a_sweep(owner, name, monkeypatch):
    real, calls = getattr(owner, name), iter([bug])
    monkeypatch.setattr(owner, name, lambda *given: next(calls, real)(*given))
    with pytest.raises(ValueError, match="broadcast") as caught:
        swept(dme.Ramp(*FLAT), None)
    assert not is_refusal(caught.value)


def test_a_scan_says_when_it_takes_the_slow_path(monkeypatch):
    model, series = locus(Free(0.0)), sites(2, p=0.3)
    monkeypatch.setattr(jobs, "grid_searches", refusal)
    with pytest.warns(dme.FitWarning, match="2 series .* far slower search.* from 0 to 1"):
        assert dme.fit_each(model, series).converged.all()
    monkeypatch.undo()
    monkeypatch.setattr(grid_search, "MOST_NODES", 1)
    with pytest.warns(dme.FitWarning, match="2 series .* far slower search.* very fine grid"):
        dme.fit_each(model, series)


def test_a_series_whose_null_model_fails_says_so(monkeypatch):
    monkeypatch.setattr(separate_fits, "_optima", lambda _: {})
    scan_spec = separate_fits.ScanSpecification(
        locus(Free(0.0)), locus(), None, "auto", ["selection"]
    )
    found = separate_fits.fit_separately(scan_spec, [as_lines(one) for one in sites(1, p=0.3)])
    assert np.isnan(found["likelihood_ratio"][0]) and "null model" in found["note"][0]


def test_no_row_depends_on_the_order_of_replicates_that_share_a_sample():
    def lines(first, second):
        errors = {"standard_errors": {"frequency": 0.05}}
        both = {"a": first, "b": second}
        return {k: dme.Observations(TIMES, frequency=x, **errors) for k, x in both.items()}

    series = [
        lines([0.41, 0.5, 0.55, 0.6], [0.41, 0.45, 0.5, 0.62]),
        lines([0.42, 0.4, 0.52, 0.6], [0.37, 0.45, 0.4, 0.55]),
        lines([0.45, 0.5, np.nan, 0.6], [0.45, 0.45, 0.5, 0.58]),
    ]
    model = dme.Model(dme.Forces(population_size=100, selection=Free(0.0)), dme.Frequency(0.4))
    table = dme.fit_each(model, series)
    backward = dme.fit_each(model, series[::-1])[::-1].set_axis(table.index)
    pd.testing.assert_frame_equal(table, backward, rtol=1e-7)
    for one, height in zip(series, table.log_likelihood, strict=True):
        single = dme.fit(dict.fromkeys("ab", model), one, method="diffusion")
        assert height == pytest.approx(single.log_likelihood, abs=1e-4)


def test_an_exact_series_has_an_exact_null_after_a_gaussian_one():
    def model(selection):
        return dme.Model(dme.Forces(population_size=100, selection=selection), dme.Frequency(0.3))

    whole, fractional = counted([12, 20, 30, 38]), counted([12.3, 20.4, 30.5, 38.2])
    scan_spec = separate_fits.ScanSpecification(
        model(Free(0.0)), model(0.0), None, "auto", ["selection"]
    )
    found = separate_fits.fit_separately(scan_spec, [as_lines(one) for one in (fractional, whole)])
    assert found["exact"].tolist() == [False, True]
    neutral = dme.log_likelihood(model(Free(0.0)), whole)({"selection": 0.0})
    wanted = 2 * (found["log_likelihood"][1] - neutral)
    assert found["likelihood_ratio"][1] == pytest.approx(wanted, abs=0.01)


def test_stacked_covariances_are_factored_one_at_a_time_with_the_right_derivatives():
    """Batches of LAPACK calls can deadlock XLA's threads."""
    roots = np.random.default_rng(0).standard_normal((3, 5, 5))
    stack = roots @ roots.mT + np.eye(5)
    program = jax.jit(jax.vmap(cholesky.inverse_cholesky)).lower(stack).as_text()
    calls = [line for line in program.splitlines() if "@lapack_" in line]
    assert calls and not any("3x5x5" in line for line in calls)

    def plain(matrix):
        factor = jnp.linalg.cholesky(matrix)
        return jnp.linalg.inv(factor), jnp.diag(factor)

    ours, theirs = (jax.jit(jax.jacrev(f))(stack[0]) for f in (cholesky.inverse_cholesky, plain))
    for found, wanted in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-12)


MEETING = threading.Barrier(32)


def meet(_):
    return MEETING.wait(timeout=120)  # It runs out only if the test is failing.


def test_threads_that_join_a_cluster_late_are_all_used():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    options |= {"protocol": "tcp://", "worker_dashboard_address": "127.0.0.1:0"}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, threads_per_worker=32, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):

        def tasks():
            yield 0
            cluster.scale(1)
            yield from range(1, 32)

        assert sorted(on_workers(meet, tasks(), client)) == list(range(32))
