"""Users' functions: a model stays what it was when built, and a start keeps its own."""

import copy
import importlib
import pickle
import sys
import threading

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax._model import functions

COPIES = {
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda x: pickle.loads(pickle.dumps(x)),
    "cloudpickle": lambda x: pickle.loads(cloudpickle.dumps(x)),
    "twice": lambda x: pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(x)))),
}
every_copy = pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)


def driven(selection):
    return dme.Model(dme.Forces(population_size=100, selection=selection), dme.Frequency(0.4))


def frequency(model):
    return dme.predict(model, [50], method="diffusion").frequency[0]


@every_copy
def test_a_copy_of_a_closure_made_in_a_loop_is_the_same_schedule(copied):
    models, numbers = [], np.random.default_rng(0).normal(size=(3, 5))
    for a, *rest in numbers.tolist():
        single, pair, nested = np.array(rest[0]), np.array(rest[1:3]), np.array(rest[3:])
        inner = jax.jit(lambda t: (nested * t**4).sum())  # noqa: B023
        models.append(driven(lambda t: a + t * single + t**2 * jnp.polyval(pair, t) + inner(t)))  # noqa: B023
        for array in (single, pair, nested):
            array[...] = 99
    for model, (a, b, c, d, e) in zip(models, numbers, strict=True):
        for one in (model, copied(model)):
            assert_allclose(one.forces.selection(2.0), a + 2 * b + 8 * c + 4 * d + 16 * e)


def test_changing_an_array_changes_no_prediction():
    rate = np.zeros(1)
    model = driven(lambda t: (rate * jnp.ones_like(t)).sum())
    rate[0] = 0.04
    assert_allclose([frequency(model), frequency(copy.deepcopy(model))], 0.4, atol=1e-7)


SCHEDULES = """
import math, threading
RATE, LOCK = 0.25, threading.Lock()

def rate():
    return RATE

def through_a_helper(t, power=2):
    return rate() * t**power

def locked(t):
    with LOCK:
        return RATE * t

class Settings:
    rate = 0.25

def through_a_class(t):
    return Settings.rate * t
"""


@pytest.fixture
def schedules(tmp_path, monkeypatch):
    (tmp_path / "own_schedules.py").write_text(SCHEDULES)
    monkeypatch.syspath_prepend(tmp_path)
    functions._load_program.cache_clear()
    yield importlib.import_module("own_schedules")
    del sys.modules["own_schedules"]


@every_copy
def test_a_modules_global_may_change_later(schedules, copied):
    model = driven(schedules.through_a_helper)
    schedules.RATE = 7.0
    assert copied(model).forces.selection(2.0) == 1.0 and schedules.rate() == 7.0


def test_an_unchanged_function_of_a_module_pickles_to_an_equal_model(schedules):
    for function in (schedules.through_a_helper, schedules.locked):
        assert eqx.tree_equal(COPIES["pickle"](driven(function)), driven(function))


def test_a_function_that_has_changed_out_of_reach_is_refused(schedules):
    pickled = pickle.dumps(driven(schedules.through_a_class))
    schedules.Settings.rate = 7.0
    with pytest.raises(pickle.UnpicklingError, match="no longer computes"):
        pickle.loads(pickled)


def test_loading_leaves_the_users_class_as_it_is():
    class Line:
        slope = 0.25

        def __call__(self, t):
            return self.slope * t

    model = driven(Line())
    Line.slope = 7.0
    assert COPIES["pickle"](model).forces.selection(2.0) == 0.5 and Line.slope == 7.0


def test_what_cannot_be_frozen_fails_only_on_pickling():
    lock = threading.Lock()
    model = driven(lambda t: t * (not lock.locked()))
    assert copy.deepcopy(model).forces.selection(2.0) == 2.0
    with pytest.raises(pickle.PicklingError, match="cannot be pickled"):
        pickle.dumps(model)


def test_nothing_is_frozen_under_tracing_and_gradients_arrive(monkeypatch):
    frozen = []
    monkeypatch.setattr(functions, "_freeze", frozen.append)
    slope = jax.grad(lambda a: driven(lambda t: a * t).forces.selection(3.0))(1.0)
    assert slope == 3.0 and not frozen


def test_a_pickle_loads_while_double_precision_is_off():
    pickled = pickle.dumps(driven(lambda t: t / 3))
    with jax.enable_x64(False):
        model = pickle.loads(pickled)
    assert model.forces.selection(1.0) == 1 / 3


def test_a_frozen_module_has_its_own_arrays_and_the_same_markers():
    class Wave(eqx.Module):
        heights: np.ndarray
        period: dme.Free

    wave = Wave(np.ones(2), dme.Free(3.0))
    frozen = functions.freeze_module("selection", wave)
    wave.heights[0] = 5
    assert frozen.heights.tolist() == [1, 1] and not frozen.heights.flags.writeable
    assert frozen.period is wave.period
    with pytest.raises(ValueError, match="selection holds an array of type"):
        functions.freeze_module("selection", Wave(np.array(["a"]), wave.period))


CUBE, TIMES = [1.0, 0, 0, 0, 0], [0, 10, 1000]
STARTS = {"another": [0.0, -3, 0, 0, 0], "multiple": [-2.0, 0, 0, 0, 0]}


def polynomial(coefficients):
    coefficients = jnp.asarray(coefficients)
    term = dme.Selected(lambda p: jnp.polyval(coefficients, p), 0.02)
    return dme.Forces(population_size=50, mutation=0.01, selected={"own": term})


def switched(before, after=CUBE):
    return dme.Model(polynomial(after), dme.Equilibrium(polynomial(before)))


def wright_mean(coefficients):
    p = (np.arange(10**4) + 0.5) / 10**4
    return np.average(p, weights=p * (1 - p) * np.exp(2 * np.polyval(coefficients, p)))


@pytest.mark.parametrize("before", STARTS.values(), ids=STARTS)
@pytest.mark.parametrize("method", ["diffusion", "wright-fisher", "simulate"])
def test_a_start_keeps_its_own_function(before, method):
    if method == "simulate":
        result = dme.simulate(switched(before), TIMES, replicates=4000, seed=0)
    else:
        result = dme.predict(switched(before), TIMES, method=method, check=False)
    tolerance = 1e-6 if method == "diffusion" else 0.012
    assert_allclose(result.frequency[::2], [wright_mean(before), wright_mean(CUBE)], atol=tolerance)


@pytest.mark.parametrize(
    ("before", "method"),
    [("another", "general"), ("multiple", "smooth"), ("multiple", "continuous")],
)
def test_maxent_leaves_the_starts_function_behind(before, method):
    result = dme.predict(switched(STARTS[before]), TIMES, method=method)
    expected = [wright_mean(STARTS[before]), wright_mean(CUBE)]
    assert_allclose(result.frequency[::2], expected, atol=1e-3)
    assert result.error < 0.02


def test_only_a_function_that_differs_gets_an_observable():
    assert list(switched(CUBE).selected) == ["own"]
    for before, is_followed in zip(STARTS.values(), (True, False), strict=True):
        model = COPIES["pickle"](switched(before))
        assert list(model.selected) == ["own", "start.own"]
        assert model.follows("start.own", ["own"]) == is_followed
    with pytest.raises(ValueError, match="one function at the start and another later"):
        switched([1.0, 0, 0, 0])


def test_traced_arrays_are_told_apart_by_what_holds_in_general():
    def scaled(factor):
        term = dme.Selected(lambda p: factor * p**3, 0.02)
        return dme.Forces(population_size=50, mutation=0.01, selected={"own": term})

    @jax.jit
    def followed(a, b, coefficients):
        same, multiple = (dme.Model(scaled(a), dme.Equilibrium(scaled(x))) for x in (a, b))
        assert list(same.selected) == ["own"] and "start.own" in multiple.selected
        return [m.follows("start.own", ["own"]) for m in (multiple, switched(coefficients))]

    assert followed(1.0, 2.0, np.ones(5)) == [False, True]
