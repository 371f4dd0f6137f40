"""Settings for every test: double precision, compiled programs shared, no windows."""

import functools
import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib
import pytest

# The two workers would fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# XLA's older code generator is the quicker. A flag that XLA does not know would end the process.
QUICK = ("--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1")


def is_known(flag):
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    environment = os.environ | {"XLA_FLAGS": flag}
    return subprocess.run(probe, env=environment, capture_output=True).returncode == 0


if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join(filter(is_known, QUICK))

jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
# Compiling is most of the tests' cost, and this halves it.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["MPLBACKEND"] = "agg"
matplotlib.use("agg")
gc.set_threshold(50_000)


@pytest.fixture
def compilations():
    """A list that grows by one for each program that is lowered for compilation."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(_.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(autouse=True, scope="module")
def _leave_room_for_compiled_code():
    """Each compiled kernel takes memory maps, and Linux allows a process 65,530 by default."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()


@pytest.fixture(autouse=True, scope="module")
def _spare_the_collector():
    """JAX keeps millions of traced objects, among which there is no garbage to look for."""
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call(item):
    """Many tests trace by themselves."""
    from dme_jax._numerics.compiled import with_deep_stack

    item.runtest = functools.partial(with_deep_stack, item.runtest)
