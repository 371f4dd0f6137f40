"""Each verb with XLA's optimisations on, as users run it. The other tests switch them off."""

import os
import subprocess
import sys

import pytest

START = """
import jax, numpy as np, dme_jax as dme
from experiments import DATA, TIMES, neutral_density, trait
from numpy.testing import assert_allclose
jax.config.update("jax_enable_x64", True)
assert not jax.config.read("jax_disable_most_optimizations")
"""
VERBS = {
    "predict": """
from scenarios import TIMES, switch
found = dme.predict(switch(), TIMES)
assert_allclose(found.trait_mean[3:], [0.440473, 0.812261], atol=1e-4)
assert_allclose(found.exact.trait_mean[3:], [0.427776, 0.807395], atol=1e-6)
""",
    "fit": """
model = dme.Model(trait().forces, trait().start, trait().loci, dme.Free(0.0))
weights = np.linalg.solve(neutral_density(DATA).cov, np.ones(10))
estimate, error = dme.fit(model, DATA).parameters.iloc[0, :2]
expected = [weights @ DATA.trait_mean / weights.sum(), weights.sum() ** -0.5]
assert_allclose([estimate, error], expected, atol=0.02)
""",
    "simulate": """
found = dme.simulate(trait(size=dme.Ramp([50, 150], [0, 100])), [100], replicates=400, seed=0)
assert_allclose(found.heterozygosity, 0.42 / 3**0.5, rtol=0.02)
""",
    "sweep": """
sizes = np.array([50, 100, 200])
found = dme.sweep(trait(), TIMES, {"population_size": sizes}, method="diffusion")
assert_allclose(found.heterozygosity, 0.42 * np.exp(-TIMES / (2 * sizes[:, None])), rtol=1e-7)
""",
}


@pytest.mark.parametrize("verb", VERBS)
def test_with_optimisations(verb):
    child = subprocess.run(
        [sys.executable, "-c", START + VERBS[verb]],
        env={k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))},
        cwd=os.path.dirname(__file__),
        capture_output=True,
        text=True,
    )
    assert child.returncode == 0, child.stderr
