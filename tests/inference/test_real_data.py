"""Published experiments, where a copy of their data lies beside the checkout."""

from pathlib import Path

import numpy as np
import pytest

import dme_jax as dme
from dme_jax import Free

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = [
    pytest.mark.skipif(not DATA.exists(), reason="The published data are not here."),
    pytest.mark.filterwarnings("ignore::dme_jax.FitWarning"),
]


def illinois(selection):
    lineage = "IHO#2 until 48, IRHO#2 until 55, ISHO#2"
    oil = dme.read_observations(DATA / "illinois_maize.csv", trait_mean=lineage, log=True, end=80)
    forces = dme.Forces(population_size=20, selection=selection)
    model = dme.Model(forces, dme.Frequency(0.25), dme.Loci([0.0058], [200]), Free(1.0))
    return dme.fit(model, oil, method="diffusion", extra_variance={"trait_mean": Free(0.01)})


def test_a_weight_that_overshoots_settles_between_its_turns():
    """Undamped, this one goes back and forth between 0.0006 and 0.0018."""
    result = illinois(dme.FreeCurve(17))
    assert result.converged and 0.0008 < result.smoothness["selection"] < 0.0014
    assert np.sign(result.curve("selection", [30, 50, 60]).estimate).tolist() == [1, -1, 1]


def test_illinois_maize_selected_up_down_and_up_again():
    result = illinois(dme.Steps(Free([1.0] * 3), at=Free([10.0, 20])))
    selection = result.model.forces.selection
    assert result.converged and np.sign(selection.values).tolist() == [1, -1, 1]
    assert selection.at == pytest.approx([48, 55], abs=3)


def test_fly_pool_seq_gives_the_effective_size():
    columns = {"frequency": "F{time}.R{replicate}.freq", "sample_size": "F{time}.R{replicate}.cov"}
    pools = dme.read_observations(DATA / "fly_pool_seq.csv", **columns)
    forces, linked = dme.Forces(population_size=Free(1000.0)), dme.Loci([1], [500])
    result = dme.fit(
        dme.Model(forces, dme.Averages(0.5, Free(0.3)), linked), pools, method="diffusion"
    )
    assert 150 < result.parameters.estimate["population_size"] < 250
