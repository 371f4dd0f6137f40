"""A store resumes its own sweep and no other, in every format."""

import copy
import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax._model.written.digest import digest
from dme_jax._sweeps import first_format, members
from dme_jax._sweeps.fingerprint import fingerprint
from dme_jax._sweeps.store import Schema, Store
from dme_jax._sweeps.template import Template

SAMPLES = Path(__file__).parents[1] / "samples"
SIZES = np.array([100, 200, 400, 800])
# What is left of 2pq = 0.5 after 100 generations in which N runs straight from 50 to each size.
LEFT = 0.5 * np.exp(-50 * np.log(SIZES / 50) / (SIZES - 50))
FLAT = ([50, 50], [0, 100])


def drifting(size):
    return dme.Model(dme.Forces(population_size=size), dme.Frequency(0.5))


def growing(power):
    rate = np.zeros(1)
    return lambda t: 50 + jnp.sum(rate * (t / 100) ** power)


def swept(size, store, name="population_size[1]", **options):
    options |= {"method": "diffusion", "keep": "heterozygosity", "check": False, "store": store}
    return dme.sweep(drifting(size), [0, 100], {name: SIZES}, **options)


def contents(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


@pytest.fixture
def sample(tmp_path, monkeypatch):
    """Copies a sample. Each has two blocks of two members, of which the first is finished."""
    monkeypatch.setattr(members, "_BLOCK", 2)
    return lambda name: shutil.copytree(SAMPLES / name, tmp_path / name)


@pytest.mark.parametrize("name", ["sweep-1-unfinished.zarr", "sweep-2.zarr"])
def test_a_stored_ramp_resumes_and_refuses_other_schedules(sample, name):
    store, done = sample(name), []
    before = contents(store)
    with pytest.warns(RuntimeWarning, match="not finished"):
        assert dme.load(store).ok.values.tolist() == [True, True, False, False]
    for other in (dme.Ramp(*FLAT, log=True), dme.Spline(*FLAT)):
        with pytest.raises(ValueError, match="different sweep"):
            swept(other, store)
    assert contents(store) == before
    result = swept(dme.Ramp(*FLAT), store, progress=lambda *counts: done.append(counts))
    assert done == [(4, 4)]
    assert_allclose(result.heterozygosity[:, 1], LEFT, rtol=1e-5)


def test_a_function_stored_in_format_1_is_told_by_its_results(sample):
    store, name = sample("sweep-1-function.zarr"), "population_size.constants.0"
    with pytest.raises(ValueError, match="different sweep"):
        swept(growing(2), store, name)
    left = 0.5 * np.exp(-50 * np.log1p(SIZES / 50) / SIZES)
    assert_allclose(swept(growing(1), store, name).heterozygosity[:, 1], left, rtol=1e-5)


def test_default_loci_may_be_written_or_left_out():
    documents = [
        first_format._document({"model": json.dumps(table)})
        for table in (
            {"format_version": 1, "loci": {"effects": [1.0]}},
            {"format_version": 2},
            {"format_version": 2, "loci": {"effects": [2.0]}},
        )
    ]
    assert documents[0] == documents[1] != documents[2]


def wave(shape=jnp.sin, power=1, period=9.0):
    class Wave(eqx.Module):
        height: np.ndarray
        period: float = eqx.field(static=True)

        def __call__(self, t):
            return 50 + self.height * shape(t / self.period) ** power

    return Wave(np.zeros(()), period)


def inner_jit(weight):
    rate, weights = np.zeros(1), np.full(2, weight)
    return lambda t: 50 + jnp.sum(rate * jax.jit(lambda t: weights * t)(t))


def calling_back(size):
    shape = jax.ShapeDtypeStruct((), float)
    return lambda t: jax.pure_callback(lambda t: t + size, shape, t, vmap_method="sequential")


def print_of(size=50, method=None, times=(0, 9), grid=None, kept=("frequency",), **parts):
    model = dme.Model(dme.Forces(population_size=size), **{"start": dme.Frequency(0.5)} | parts)
    method, grid = method or dme.GeneralMaxEnt(), members.Members.of(grid or {"selection": [0]})
    template = Template.of(method, model, list(grid.columns))
    return fingerprint(model, method, template, np.array(times, float), grid, kept)


def fingerprints():
    def resting(function):
        own = {"own": dme.Selected(function, 0.01)}
        return dme.Equilibrium(dme.Forces(population_size=50, mutation=0.01, selected=own))

    sizes = [50, 51, dme.Steps([50, 50], [4]), *map(growing, (1, 2))]
    sizes += [kind(*FLAT, log=log) for kind in (dme.Ramp, dme.Spline) for log in (False, True)]
    sizes += [wave(), wave(jnp.cos), wave(power=2), wave(period=8.0)]
    sizes += [inner_jit(1.0), inner_jit(2.0), calling_back(50), calling_back(60)]
    methods = [dme.GeneralMaxEnt(1e-4), dme.GeneralMaxEnt(per_class=True), dme.SmoothMaxEnt()]
    methods += [dme.GeneralMaxEnt(observables=["U"]), dme.Diffusion(), dme.Diffusion(nodes=24)]
    starts = [dme.Frequency(0.4), dme.Averages(0.5, 0.4), resting(jnp.sin), resting(jnp.tanh)]
    grids = [{"selection": [1]}, {"mutation": [0]}, [{"selection": 0}]]
    return [
        *map(print_of, sizes),
        *(print_of(method=method) for method in methods),
        *(print_of(start=start) for start in starts),
        *(print_of(grid=grid) for grid in grids),
        print_of(loci=dme.Loci(counts=2)),
        print_of(initial_trait_mean=0),
        print_of(times=(9, 0)),
        print_of(kept=("U",)),
        digest(diffrax.Kvaerno5()),
        digest(diffrax.Kvaerno5(root_find_max_steps=3)),
        digest(diffrax.Tsit5()),
    ]


def test_every_difference_shows_and_another_process_agrees():
    own = fingerprints()
    assert len(set(own)) == len(own)
    script = "import conftest; from sweeps import test_stores; print(*test_stores.fingerprints())"
    child = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"PYTHONHASHSEED": "1"},
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert child.stdout.split() == own, child.stderr


def test_a_copy_has_the_same_fingerprint():
    size = drifting(inner_jit(1.0)).forces.population_size
    copies = [size, copy.deepcopy(size), pickle.loads(pickle.dumps(size))]
    assert len(set(map(print_of, copies))) == 1


def test_remarks_and_unset_fields_leave_a_fingerprint_alone():
    class IgnoredMetadata(str):
        is_metadata = True

    def of(**fields):
        notes = {name: eqx.field(static=True) for name in fields}
        kind = type("Part", (eqx.Module,), notes | {"__annotations__": dict.fromkeys(notes, str)})
        return digest(kind(**fields))

    assert of(a=1) == of(a=1, b=None) == of(a=1, b=IgnoredMetadata("x")) != of(a=1, b="x")


def test_a_store_has_only_the_blocks_that_were_written(tmp_path):
    grid = members.Members.of({"a": np.arange(3000), "b": np.arange(2048)})
    attributes = {"format": "dme-jax sweep", "format_version": 2}
    store = Store(Schema(grid, np.zeros(1), (), {"ok": False}, attributes), tmp_path / "a.zarr")
    regions = list(grid.regions(1))
    store.write(regions[1234], {"ok": np.ones(2048, bool)})
    assert list(filter(store.has, regions)) == [regions[1234]]
