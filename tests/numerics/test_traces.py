"""Traces on disk: what finds one again, and what must not."""

import os
import shutil
import subprocess
import sys
import types

import equinox as eqx
import jax
import numpy as np
import pytest

from dme_jax._numerics import traces

X = np.arange(3.0)
CALLS = []


def scaled(x, factor, change=None):
    CALLS.append(factor)
    if factor is None:
        raise ValueError("No factor.")
    return {"values": factor * (change(x) if change else x), "factor": factor}


scaled.__module__ = traces.__name__  # Only the package's own functions are kept.


def square(x):
    return x**2


def run(*arguments):
    """As a new process would, with nothing that JAX remembers."""
    CALLS.clear()
    return eqx.filter_jit(traces.with_kept_trace(scaled))(*arguments)


@pytest.fixture(autouse=True)
def _kept(tmp_path):
    traces.keep_traces_in(tmp_path)
    yield
    traces.keep_traces_in(None)


def test_a_kept_trace_serves_other_numbers_without_the_function():
    run(X, 2)
    result = run(X + 1, 2)
    assert not CALLS and result["factor"] == 2
    np.testing.assert_allclose(result["values"], [2, 4, 6])


@pytest.mark.parametrize(("x", "factor"), [(X, 3), (X, 2.0), (X[:2], 2), (X.astype("f4"), 2)])
def test_another_static_value_shape_or_type_is_traced_again(x, factor):
    run(X, 2)
    values = run(x, factor)["values"]
    assert CALLS and values.dtype == x.dtype
    np.testing.assert_allclose(values, factor * x)


def test_another_setting_of_jax_is_traced_again():
    run(X, 2)
    with jax.default_matmul_precision("highest"):
        run(X, 2)
    assert CALLS


def test_an_edit_of_the_source_changes_the_digest(tmp_path, monkeypatch):
    monkeypatch.setattr(
        traces, "_PACKAGE", shutil.copytree(traces._PACKAGE / "_cli", tmp_path / "p")
    )
    before = traces._code_digest.__wrapped__()
    (tmp_path / "p" / "main.py").write_text("")
    assert traces._code_digest.__wrapped__() != before


@pytest.mark.parametrize("change", [lambda x: x**2, square])
def test_nothing_is_kept_for_a_users_function(change, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, __name__, types.SimpleNamespace(square=square))
    np.testing.assert_allclose(run(X, 2, change)["values"], 2 * X**2)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kept", [0, 200])
def test_a_damaged_trace_is_replaced(kept, tmp_path):
    run(X, 2)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:kept])
    np.testing.assert_allclose(run(X, 2)["values"], 2 * X)
    run(X, 2)
    assert not CALLS


def test_a_new_trace_removes_the_old_ones_and_nothing_else(tmp_path):
    run(X, 2)
    (old,), other = tmp_path.iterdir(), tmp_path / "my-trace"
    run(X, 3)
    other.touch()
    others = set(tmp_path.iterdir()) - {old}
    for path in (old, other):
        os.utime(path, (0, 0))
    run(X, 4)
    assert not old.exists() and others < set(tmp_path.iterdir())


def test_the_functions_own_error_is_raised():
    with pytest.raises(ValueError, match="No factor"):
        run(X, None)


def test_a_second_command_adds_no_trace_and_prints_the_same(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(cache := tmp_path / "cache"))
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    (model := tmp_path / "m.toml").write_text(
        "format_version = 2\n[forces]\npopulation_size = 50\nselection = 0.1\n"
        "[start]\nadditive = 2\nconstant = true\n"
    )

    def command():
        words = "-X", "importtime", "-m", "dme_jax", "predict", model, "--times", "0,10"
        done = subprocess.run([sys.executable, *words], capture_output=True, text=True, check=True)
        times = {path: path.stat().st_mtime_ns for path in cache.glob("*-trace")}
        return done.stdout, times, done.stderr

    (table, kept, _), (*again, imports) = command(), command()
    assert kept and again == [table, kept]
    assert "equinox" in imports and "diffrax" not in imports
    assert float(table.splitlines()[-1].split(",")[1]) == pytest.approx(10 * 0.1 * 2)
