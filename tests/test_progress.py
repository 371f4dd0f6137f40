"""A long step shows its progress on a terminal or in a notebook, and nowhere else."""

import io
import sys
import threading
import time
from types import SimpleNamespace

import pytest

import dme_jax as dme
from dme_jax import _progress
from dme_jax._progress import show_progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def wait_until(is_true):
    for _ in range(3000):
        if is_true():
            return
        time.sleep(0.01)
    pytest.fail("It did not happen.")


@pytest.fixture(autouse=True)
def _prompt(monkeypatch):
    monkeypatch.setattr(_progress, "DELAY", 0)
    monkeypatch.setattr(_progress, "_REFRESH", 0.01)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("DME_PROGRESS", raising=False)


def on_terminal(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    return screen


def test_a_terminal_shows_the_outer_step_with_its_label_as_text(monkeypatch):
    screen, threads = on_terminal(monkeypatch), threading.active_count()
    with show_progress("Line [/b] {x}") as report, show_progress("Inner") as inner:
        report(1, 4)
        inner(3, 4)
        wait_until(lambda: "25%" in screen.getvalue())
    assert "Line [/b] {x}" in screen.getvalue()
    assert "Inner" not in screen.getvalue()
    assert sys.stderr is screen
    wait_until(lambda: threading.active_count() <= threads)  # rich's own ends a moment later.


def test_a_notebook_shows_a_bar_and_then_erases_it(monkeypatch):
    shown = []

    class Handle:
        def display(self, data, raw):
            shown.append(data)

        update = display

    shell = SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(DisplayHandle=Handle))
    with show_progress("<b>") as report:
        report(1, 4)
        bar = '&lt;b&gt; <progress value="1" max="4">'
        wait_until(lambda: any(bar in one.get("text/html", "") for one in shown))
    assert shown[-1] == {"text/plain": ""}


@pytest.mark.parametrize("case", ["file", "switched off", "callback", "quick"])
def test_nothing_is_shown(case, monkeypatch):
    screen, calls = on_terminal(monkeypatch), []
    if case == "file":
        monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
    if case == "switched off":
        monkeypatch.setenv("DME_PROGRESS", "0")
    callback = (lambda *counts: calls.append(counts)) if case == "callback" else None
    with show_progress("Step", callback, delay=3600 if case == "quick" else 0) as report:
        report(1, 2)
        time.sleep(0.2)
    assert screen.getvalue() == ""
    assert calls == [(1, 2)] * (case == "callback")


def test_a_step_that_fails_makes_way_for_the_next(monkeypatch):
    screen = on_terminal(monkeypatch)
    with pytest.raises(KeyboardInterrupt), show_progress("First"):
        raise KeyboardInterrupt
    with show_progress("Second"):
        wait_until(lambda: "Second" in screen.getvalue())


def test_each_verb_is_a_step(monkeypatch):
    steps = []
    monkeypatch.setattr(_progress, "_display", lambda: steps.append)
    monkeypatch.setattr(_progress._Step, "wait", lambda *_: False)  # However soon it ends.
    start = dme.Variances(additive=1.0, environmental=1.0)

    def model(selection):
        return dme.Model(dme.Forces(population_size=100, selection=selection), start)

    times = range(1, 9)
    dme.predict(model(0.1), times)
    dme.sweep(model(0.1), times, {"selection": [0.1, 0.2]})
    data = dme.simulate(model(0.1), times, seed=0, standard_errors={"trait_mean": 0.1})
    result = dme.fit(model(dme.Free(0.0, lower=0)), data)
    result.profile()
    result.bootstrap(2, seed=0)
    result.forecast([10])
    result.plot()
    dme.likelihood_ratio_test(model(0.0), result, samples=4)
    dme.fit_each(model(dme.Free(0.0)), [data, data])
    assert {step.label: step.done == step.total for step in steps} == {
        "Predicting": False,
        "Sweeping": True,
        "Simulating": True,
        "Fitting": False,
        "Profiling": True,
        "Bootstrapping": True,
        "Forecasting": False,
        "Plotting": False,
        "Simulating the null model": True,
        "Scanning": True,
    }
