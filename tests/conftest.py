"""Settings for every test: double precision, shared programs, bounded memory, no windows."""

import ctypes
import gc
import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import matplotlib
import psutil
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

CLEAR_ABOVE = 1e9  # Bytes of resident memory.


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
def _bound_memory():
    """Drop JAX's traces and programs once they grow large. The disk cache keeps the programs.

    This also frees their memory maps, of which Linux allows a process 65,530 by default.
    """
    if psutil.Process().memory_info().rss < CLEAR_ABOVE:
        return
    eqx.clear_caches()
    jax.clear_caches()
    gc.collect()
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)  # glibc would keep what was freed.


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_makereport(item, call):
    """Send the process's peak memory so far with each test's report, which xdist passes on."""
    if call.when == "call" and sys.platform != "win32":
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
        item.user_properties.append(
            ("peak", (os.environ.get("PYTEST_XDIST_WORKER", "pytest"), peak))
        )


def pytest_terminal_summary(terminalreporter):
    """Print each worker's peak memory, and the test in which it was reached."""
    peaks = {}
    for report in terminalreporter.getreports("passed") + terminalreporter.getreports("failed"):
        worker, peak = dict(getattr(report, "user_properties", ())).get("peak", (None, 0))
        if peak > peaks.get(worker, (0,))[0]:
            peaks[worker] = peak, report.nodeid
    for worker, (peak, test) in sorted(peaks.items()):
        terminalreporter.write_line(f"Peak memory of {worker}: {peak / 1e9:.2f} GB, in {test}")
