"""Sweeps: members, failures, the check, stores, devices and clusters."""

import importlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scenarios import TIMES, switch

import dme_jax as dme
from dme_jax._batches.workers import on_workers
from dme_jax._sweeps import kernel, members
from dme_jax._sweeps.template import Template

GRID = {"selection": np.linspace(-0.002, 0.002, 70), "mutation": np.geomspace(1e-5, 1e-3, 100)}


def exact_sweep(grid=GRID, **options):
    return dme.sweep(switch(), TIMES, grid, method="diffusion", **options)


@pytest.fixture(scope="module")
def whole():
    return exact_sweep()


@pytest.mark.parametrize(("method", "tolerance"), [("general", 2e-5), ("diffusion", 1e-7)])
@pytest.mark.filterwarnings("ignore::dme_jax.ApproximationWarning")
def test_bad_members_fail_alone_with_their_cause(method, tolerance):
    values = [0, 1, 5, 1e9, np.nan, -5]
    result = dme.sweep(switch(), TIMES, {"N_selection": values}, method=method)
    assert result.ok.values.tolist() == [True, True, True, False, False, True]
    assert "too strong" in result.cause.values[3] and "selection is nan" in result.cause.values[4]
    assert np.isnan(result.trait_mean[3:5]).all() and np.isnan(result.error[3:5]).all()
    for i in (0, 1, 2, 5):
        alone = dme.predict(switch(after=(values[i], 0, 0.1)), TIMES, method=method)
        assert_allclose(result.trait_mean[i], alone.trait_mean, atol=tolerance)
        assert result.error.values[i] == pytest.approx(alone.error, abs=1e-3)


def test_a_grid_in_several_blocks_keeps_its_order(whole):
    assert whole.trait_mean.dims == ("selection", "mutation", "time") and whole.ok.all()
    for i, j in ((0, 99), (33, 7), (69, 50)):
        after = (GRID["selection"][i] * 500, 0, GRID["mutation"][j] * 2000)
        alone = dme.predict(switch(after=after), TIMES, method="diffusion")
        assert_allclose(whole.heterozygosity[i, j], alone.heterozygosity, atol=1e-7)


def test_another_sweep_of_the_same_shape_compiles_nothing(whole, compilations):
    exact_sweep({name: values[::-2] for name, values in GRID.items()})
    assert not compilations


def test_points_over_epsilon_with_one_warning():
    points = pd.DataFrame({"epsilon": [1e-3, 0.05, 0.7], "back_mutation": [5e-5, 5e-5, 5e-5]})
    with pytest.warns(dme.ApproximationWarning, match="In 1 of 3 members") as caught:
        result = dme.sweep(switch(), TIMES, points, keep=["U", "effective_selection"])
    assert len(caught) == 1 and "trait_mean" not in result and result.U.dims == ("point", "time")
    assert_allclose(
        [result.U[0, -1], 1000 * result.effective_selection[0, -1]],
        [-0.752292, 1.428607],
        atol=1e-4,
    )
    assert "epsilon is 0.7" in result.cause.values[2]


def test_entries_of_schedules_and_a_member_that_needs_a_finer_grid():
    def model(late, switch_time):
        selection = dme.Steps([0.0, late], [switch_time])
        return dme.Model(dme.Forces(population_size=500, selection=selection), dme.Frequency(0.1))

    points = [(0.001, 50), (0.002, 120), (0.001, 700), (0.1, 60)]
    grid = [{"selection[1]": late, "selection.at[0]": at} for late, at in points]
    result = dme.sweep(model(0, 1), TIMES, grid, method="diffusion", check=False)
    for i in (1, 3):
        alone = dme.predict(model(*points[i]), TIMES, method="diffusion")
        assert_allclose(result.frequency[i], alone.frequency, atol=1e-7)
    with pytest.raises(ValueError, match=r"Name one of selection\[0\] to selection\[1\]"):
        dme.sweep(model(0, 1), TIMES, {"selection": [1]})


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"selction": [0]}, {}, "Did you mean 'selection'"),
        ({"epsilon": [0.1]}, {}, "Unknown number"),
        ({}, {}, "grid is empty"),
        ({"selection": 0.1}, {}, "flat list"),
        ({"selection": [0], "N_selection": [0]}, {}, "set one number"),
        ([{"selection": 0}, {"mutation": 0}], {}, "same names"),
        ({"selection": [0]}, {"keep": "U"}, "Unknown quantity"),
        (dict.fromkeys(["selection", "mutation"], np.zeros(10**4)), {}, "Give a `store`"),
    ],
)
def test_bad_requests(grid, options, message):
    with pytest.raises(ValueError, match=message):
        exact_sweep(grid, **options)


def test_plots_show_the_values(whole):
    heat = dme.plot_sweep(whole, "frequency", time=510).axes[0]
    assert heat.get_yscale() == "log"
    assert_allclose(heat.collections[0].get_array(), whole.frequency[:, :, 2].T)
    curves = dme.plot_sweep(whole.isel(mutation=0)).axes[0]
    assert_allclose(curves.lines[-1].get_ydata(), whole.trait_mean[-1, 0])


KILLED = """
import os, signal, sys, conftest, jax
from sweeps import test_sweep
assert jax.local_device_count() == 3
seen, solve = set(), test_sweep.kernel._solve_members

def spy(*arguments):
    seen.update(jax.numpy.zeros(()).devices())
    return solve(*arguments)

def die(done, total):
    if done > 4000:
        print(len(seen), flush=True)
        os.kill(os.getpid(), signal.SIGKILL)

test_sweep.kernel._solve_members = spy
test_sweep.exact_sweep(store=sys.argv[1], progress=die)
"""


def test_a_sweep_on_three_devices_is_killed_and_resumed(whole, tmp_path):
    store, environment = tmp_path / "a.zarr", os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    child = subprocess.run(
        [sys.executable, "-c", KILLED, store],
        env=environment,
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert (child.returncode, child.stdout) == (-signal.SIGKILL, "3\n"), child.stderr
    with pytest.warns(RuntimeWarning, match="not finished"):
        assert 4000 < dme.load(store).ok.sum() < 7000

    def contents():
        return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}

    before = contents()
    with pytest.raises(ValueError, match="different sweep"):
        exact_sweep(GRID | {"selection": GRID["selection"] * 0.9}, store=store)
    with pytest.raises(ValueError, match="not the store of a sweep"):
        exact_sweep(store=tmp_path)
    assert contents() == before

    done = []
    resumed = exact_sweep(store=store, progress=lambda count, _: done.append(count))
    assert done == [7000]
    xr.testing.assert_allclose(resumed.drop_vars("cause"), whole.drop_vars("cause"))


LOCAL_PRECISION = """
import conftest, jax, threading, numpy as np, dme_jax as dme
from dme_jax._batches.workers import on_workers

def frequencies():
    model = dme.Model(dme.Forces(population_size=50), dme.Frequency(0.3))
    result = dme.sweep(model, [20], {"selection": [0, 0.01]}, method="diffusion")
    assert result.ok.all(), result.cause.values
    return result.frequency.values

jax.config.update("jax_enable_x64", False)
with jax.enable_x64():
    local = frequencies()
with jax.default_device(jax.devices()[1]):
    used = set(on_workers(lambda _: jax.numpy.zeros(()).device, range(8)))
assert used == {jax.devices()[1]}
jax.config.update("jax_enable_x64", True)
jax.clear_caches()
assert (local == frequencies()).all()

from distributed import Client, LocalCluster, get_worker
quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": quiet}
both = threading.Barrier(2, timeout=60)
threading.meet = both.wait  # Where a task finds it, as a barrier cannot be pickled.

def place(_):
    threading.meet()
    return get_worker().name, jax.numpy.zeros(()).device.id

options |= {"n_workers": 2, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
with LocalCluster(**options) as cluster, Client(cluster) as client:
    names, cards = zip(*{x for _ in range(3) for x in on_workers(place, range(2), client)})
assert sorted(names) == sorted(cards) == [0, 1], (names, cards)
print(round(local[0, 0], 3))
"""


def test_settings_reach_the_threads_and_each_worker_has_a_device(tmp_path):
    child = subprocess.run(
        [sys.executable, "-c", LOCAL_PRECISION],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "DASK_TEMPORARY_DIRECTORY": str(tmp_path)},
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert (child.returncode, child.stdout) == (0, "0.3\n"), child.stderr


def test_a_member_that_raises_fails_alone(monkeypatch):
    solve = kernel._solve_members

    def fussy(*arguments):
        if (arguments[-1] == 0.002).any():
            raise dme.SolveError("Not this one.")
        return solve(*arguments)

    monkeypatch.setattr(kernel, "_solve_members", fussy)
    result = exact_sweep({"N_selection": [0, 1, 0]})
    assert result.cause.values.tolist() == ["", "Not this one.", ""]
    assert np.isnan(result.frequency[1]).all() and np.isfinite(result.frequency[::2]).all()


def test_a_function_that_the_start_shares_is_not_swept():
    weights = np.ones(2)
    own = {"own": dme.Selected(lambda p: (weights * p**3).sum(), 0.01)}
    forces = dme.Forces(population_size=50, mutation=0.01, selected=own)
    model = dme.Model(forces, dme.Equilibrium(forces))
    with pytest.raises(ValueError, match="different names"):
        dme.sweep(model, TIMES, {"own.function.constants.0[0]": [1, 2]})


def test_saving_and_loading_loses_nothing(tmp_path):
    grid = [{"selection": 0.001, "mutation": 1e-4}, {"selection": np.nan, "mutation": 1e-4}]
    held, stored = exact_sweep(grid), exact_sweep(grid, store=tmp_path / "stored.zarr")
    dme.save(held, tmp_path / "saved.zarr")
    for other in (stored, dme.load(tmp_path / "saved.zarr")):
        pd.testing.assert_frame_equal(
            other.to_dataframe(), held.to_dataframe(), check_like=True, check_dtype=False
        )
        assert other.attrs["model"] == held.attrs["model"]
    with pytest.raises(ValueError, match="left as it is"):
        dme.save(held, tmp_path / "stored.zarr")


def test_a_cluster_that_loses_a_worker_still_finishes(whole, monkeypatch):
    from distributed import Client, LocalCluster

    for name in ("jax_compilation_cache_dir", "jax_disable_most_optimizations"):
        monkeypatch.setenv(name.upper(), str(getattr(jax.config, name, True)))
    monkeypatch.setattr(members, "_BLOCK", 256)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        workers = list(client.run(os.getpid).values())

        def lose_one(done, total):
            if len(workers) == 2:
                os.kill(workers.pop(), signal.SIGKILL)

        result = exact_sweep(client=client, progress=lose_one)
        assert len(workers) == 1
        xr.testing.assert_allclose(result.trait_mean, whole.trait_mean)

        schedules = []
        for rate in (0.1, 0.7):
            forces = dme.Forces(population_size=50, selection=lambda t: rate * t)  # noqa: B023
            schedules.append((forces.selection, jax.numpy.asarray(1 / 3)))
        there = on_workers(lambda task: float(task[0](task[1])), schedules, client)
        assert_allclose(sorted(there), [0.1 / 3, 0.7 / 3], rtol=1e-14)

        model = dme.Model(
            dme.Forces(population_size=50), dme.Frequency(0.5), dme.Loci(), dme.Free(0.0)
        )
        series = [
            dme.Observations([0], [x], standard_errors={"trait_mean": 1}) for x in (3.0, -1.0)
        ]
        assert_allclose(
            dme.fit_each(model, series, client=client).initial_trait_mean, [3, -1], atol=0.01
        )


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("method", [dme.GeneralMaxEnt(), dme.Diffusion()], ids=lambda m: m.name)
def test_a_chunk_lowers_for_cuda_with_no_callback_and_precise_products(method, single):
    template = Template.of(method, switch(), ["selection", "epsilon"][: 2 - method.exact])
    plan = method.plan(switch(), TIMES)._replace(single=single)
    function = jax.jit(
        lambda v: kernel.solve_members(*template[:2], plan, TIMES, ("trait_mean",), v)
    )
    text = jax.export.export(function, platforms=["cuda"])(np.ones((4, 2))).mlir_module()
    assert not re.findall(r"stablehlo\.(?:custom_call|infeed|outfeed|send|recv)", text)
    products = re.findall(r"stablehlo\.dot_general.*f32.*", text)
    assert bool(products) == single and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("method", ["general", "diffusion"])
def test_single_precision_measures_its_error(method, tmp_path):
    grid, options = {"N_selection": [0.5, 1.0]}, {"method": method, "check": False}
    double = dme.sweep(switch(), TIMES, grid, store=tmp_path / "a.zarr", **options)
    single = dme.sweep(switch(), TIMES, grid, precision="single", **options)
    moved = abs(single.heterozygosity - double.heterozygosity).max("time")
    worst = (moved / double.heterozygosity.max("time")).max()
    assert 1e-9 < worst <= single.rounding_error * (1 + 1e-6) < 1e-3  # They may be one number.
    with pytest.raises(ValueError, match="different sweep"):
        dme.sweep(switch(), TIMES, grid, store=tmp_path / "a.zarr", precision="single", **options)
    with pytest.raises(ValueError, match="precision"):
        dme.sweep(switch(), TIMES, grid, precision="half")


def test_a_grid_whose_corners_differ_is_planned_from_a_sample(monkeypatch):
    def stop(*_, **__):
        raise KeyboardInterrupt

    planned, plan_of = [], kernel.plan_of
    monkeypatch.setattr(kernel, "plan_of", lambda *x: planned.append(plan_of(*x)) or planned[-1])
    monkeypatch.setattr(importlib.import_module("dme_jax._sweeps.sweep"), "run", stop)
    for strongest, count in ((1, 4), (30, 4 + 34)):
        with pytest.raises(KeyboardInterrupt):
            exact_sweep({"N_selection": np.linspace(0, strongest, 20), "mutation": [1e-4, 2e-4]})
        assert len(planned) == count
        planned.clear()
