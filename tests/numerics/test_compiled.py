"""What `tuned_jit` promises its callers."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from dme_jax._numerics.compiled import Packed, tuned_jit


def test_results_are_numpy_doubles_outside_a_transformation_and_traced_inside():
    power = tuned_jit(lambda x, kind: {"value": x ** (2 if kind == "square" else 3)})
    with jax.enable_x64(False):
        found = power(np.array([1 + 1e-12]), "square")["value"]
    assert type(found) is np.ndarray and found.tolist() == [(1 + 1e-12) ** 2]
    assert jax.grad(lambda x: power(x, "cube")["value"])(2.0) == 12


def test_threads_that_start_together_compile_once(compilations):
    @tuned_jit
    def slow_to_trace(x):
        time.sleep(0.2)
        return x + 1

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(slow_to_trace, np.arange(8.0))) == list(range(1, 9))
    assert sum("slow_to_trace" in name for name in compilations) == 1


def test_a_packed_tree_passes_through_jit_whole():
    tree = {"name": "a", "values": np.ones(2), "absent": None, "count": 3}
    back = jax.jit(lambda packed: packed)(Packed.of(tree)).unpack()
    assert back.pop("values").tolist() == [1, 1]
    assert back == {"name": "a", "absent": None, "count": 3} and type(back["count"]) is int
