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
    assert years[path.lower > 0].tolist() == [1976, 1977] and years[path.upper.argmin()] == 2004
    assert path.upper.min() < 0
    with_rain = finches(dme.Tracking(rain, Free(0.0), Free(0.0)))
    assert 0 < with_rain.log_likelihood - result.log_likelihood < 1.92 and not with_rain.warnings


def sites(first, history, effects, total_rate):
    before, after = (
        dme.Forces(population_size=size, selection=1, mutation=1e-8) for size in (first, history)
    )
    loci = dme.Loci.from_distribution(effects, total_rate / 1e-8)
    return dme.Model(after, dme.InfiniteSites(before), loci)


def test_the_mende_history_and_then_the_effects():
    spectra = dme.read_spectra(DATA / "mende_spectra.csv", sampled_at=50_000)
    history = dme.Steps([first := Free(1000), Free(1000)], at=[Free(25_000)])
    result = dme.fit(sites(first, history, 0, 0.1441975), spectra["syn"], misidentified=Free(0.1))
    before, after, change, share = result.parameters.estimate
    found = after / before, (50_000 - change) / (2 * before), 4 * before * 0.1441975, share
    assert found == pytest.approx((2.5550, 0.31744, 7220.5, 0.01843), rel=0.01)
    assert result.log_likelihood == pytest.approx(-908.82, abs=0.05)
    for name, rate, known, best in (
        ("mis", 0.3425561, (0.1813, 1251, 0.0133), -979.47),
        ("lof", 0.0255940, (0.3839, 5621, 0.0020), -244.95),
    ):
        effects = dme.Gamma(Free(-1e-4), Free(1.0))
        model = sites(before, result.model.forces.population_size, effects, rate)
        held = dme.fit(model, spectra[name], misidentified=Free(0.1))
        mean, shape, share = held.parameters.estimate
        assert (shape, -2 * before * mean / shape) == pytest.approx(known[:2], rel=0.01)
        assert share == pytest.approx(known[2], abs=5e-5)  # As it was rounded.
        assert held.log_likelihood == pytest.approx(best, abs=0.05)


def test_the_example_of_fastdfe_is_fitted_at_least_as_well():
    spectra = dme.read_spectra(DATA / "fastdfe_spectra.csv")
    effects = {"neutral": 0, "selected": dme.Gamma(Free(-0.001), Free(0.5))}
    models = {x: sites(1e4, 1e4, effects[x], 1e-8 * spectra[x].total.sum()) for x in effects}
    result = dme.fit(models, spectra, distortion=True)
    assert result.parameters.estimate.tolist() == pytest.approx([-35_450 / 4e4, 0.1299], rel=0.03)
    theirs = dict(zip(result.parameters.index, (-33_890 / 4e4, 0.1305), strict=True))
    assert result.log_likelihood >= dme.log_likelihood(models, spectra, distortion=True)(theirs)
