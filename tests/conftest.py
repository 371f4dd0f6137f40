"""Settings for every test: double precision, compiled programs shared, no windows."""

import os
from pathlib import Path

import jax
import matplotlib

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
# Compiling is most of the tests' cost, and this halves it.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["MPLBACKEND"] = "agg"
matplotlib.use("agg")
