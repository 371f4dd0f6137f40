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


def test_the_finches_gradient_fluctuates_and_shows_both_droughts():
    columns = {"trait_mean": "Beak depth", "confidence_interval": "CI Beak depth"}
    beaks = dme.read_observations(DATA / "finch_beaks.csv", **columns, generation_time=4.5)
    rain = dme.read_schedule(DATA / "finch_rain.csv", "Rain, mm", generation_time=4.5)

    def finches(mean):
        gradient = dme.Fluctuating(mean, Free(0.3), Free(1.0))
        forces = dme.Forces(population_size=200, selection=gradient)
        start = dme.Variances(additive=0.455, constant=True)
        return dme.fit(dme.Model(forces, start, initial_trait_mean=Free(9.5)), beaks)

    result = finches(Free(0.0))
    assert result.log_likelihood == pytest.approx(31.40, abs=0.005)
    assert result.parameters.estimate[:3].tolist() == pytest.approx([-0.216, 1, 0.236], rel=0.005)
    years = np.arange(1973, 2012)
    path = result.curve("selection", result.generation(years + 0.5))
    assert years[path.lower > 0].tolist() == [1977] and years[path.lower.argmin()] == 2004
    assert path.upper[years == 2004].item() < 0
    with_rain = finches(dme.Tracking(rain, Free(0.0), Free(0.0)))
    assert 0 < with_rain.log_likelihood - result.log_likelihood < 1.92 and not with_rain.warnings
