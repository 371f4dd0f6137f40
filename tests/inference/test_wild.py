"""Fits to a wild population: paths, forecasts under stated forces, notes and warnings."""

import numpy as np
import pandas as pd
import pytest
from experiments import methods_of

import dme_jax as dme
from dme_jax import Free

YEARS, LENGTH = np.arange(1980, 2010), 2.0
TIMES = (YEARS - 1980) / LENGTH
WARMTH = pd.DataFrame({"year": YEARS, "warmth": np.random.default_rng(0).standard_normal(30)})
START = dme.Variances(additive=0.5, constant=True)


def warmth(table=WARMTH, **options):
    return dme.read_schedule(table, "warmth", generation_time=LENGTH, **options)


def population(variance, timescale, slope, size=200, covariate=None):
    forces = dme.Forces(population_size=size, selection=dme.Fluctuating(0.1, variance, timescale))
    return dme.Model(forces, START, plasticity=dme.Tracking(covariate or warmth(), slope))


def census(timescale, seed):
    model = population(0.2 / timescale, timescale, 0.3)
    means = dme.simulate(model, TIMES, seed=seed, standard_errors={"trait_mean": 0.02}).trait_mean
    table = pd.DataFrame({"year": YEARS, "mean": means, "se": 0.02})
    return dme.read_observations(table, generation_time=LENGTH)


@pytest.fixture(scope="module")
def slow():
    return dme.fit(population(Free(0.1), Free(1.0), Free(0.0)), census(2, 0))


def test_it_recovers_the_fluctuations_and_the_plastic_slope(slow):
    truth = {"selection.variance": 0.1, "selection.timescale": 2, "plasticity.slope": 0.3}
    for name, value in truth.items():
        assert 0 < slow.parameters.lower[name] < value < slow.parameters.upper[name]
    assert not slow.notes and slow.generation([1980, 1985]).tolist() == [0, 2.5]
    assert "REML" in methods_of(slow) and "timescale came from the profile" in methods_of(slow)


def test_a_forecast_goes_on_from_the_population_under_stated_forces(slow):
    forces, last = dme.Forces(population_size=10, selection=-0.4), TIMES[-1]
    with pytest.warns(dme.FitWarning, match="last value is held: the plasticity"):
        found = slow.forecast([last, last + 5], forces=forces)
    assert found["mean"][0] == pytest.approx(slow.forecast([last])["mean"][0])
    assert found["mean"][1] - found["mean"][0] == pytest.approx(-0.4 * 0.5 * 5)
    variances = ((found.upper - found.lower) / 2 / 1.959964) ** 2
    assert variances[1] - variances[0] == pytest.approx(0.5 / 10 * 5, rel=1e-4)
    with pytest.raises(ValueError, match="forces holds a Free"):
        slow.forecast([20], forces=dme.Forces(population_size=Free(10.0)))


def test_a_saved_fit_keeps_its_path(slow, tmp_path):
    dme.save(slow, tmp_path / "fit.json")
    paths = (one.curve("selection", TIMES) for one in (slow, dme.load(tmp_path / "fit.json")))
    pd.testing.assert_frame_equal(*paths)


def test_quick_fluctuations_fix_only_a_product():
    with pytest.warns(dme.FitWarning, match="not determine"):
        found = dme.fit(population(Free(0.1), Free(1.0), Free(0.0)), census(1e-3, 1))
    row = found.derived.loc["selection.variance*timescale"]
    assert 0.02 < row.lower < 0.2 < row.upper < 0.6
    assert found.parameters.lower["selection.timescale"] == 0
    assert any(f"selection.variance*timescale: {row.estimate:.3g}" in x for x in found.notes)


def test_a_size_from_one_trait_is_a_lower_bound():
    found = dme.fit(population(0, 1, 0.3, Free(100.0)), census(1e-3, 1))
    assert found.parameters.upper["population_size"] < 200
    assert any("only a lower bound" in note for note in found.notes)


@pytest.mark.parametrize(
    ("covariate", "message"),
    [
        (lambda: warmth(WARMTH[:25]), "does not span the data: it changes from year 1981 to 2004"),
        (lambda: warmth(origin=1985), "origin 1985 and a generation of 2, but the data with 1980"),
    ],
)
def test_a_covariate_that_misses_the_data_warns(covariate, message, slow):
    with pytest.warns(dme.FitWarning) as caught:
        dme.fit(population(0.1, 2, Free(0.0), covariate=covariate()), slow.observations)
    assert any(message in str(one.message) for one in caught)


@pytest.mark.filterwarnings("ignore:The data scatter")
def test_a_curves_summary_gives_the_years_of_its_knots(slow):
    forces = dme.Forces(population_size=5, selection=dme.FreeCurve([0, 5, 14.5], 1.0))
    lines = repr(dme.fit(dme.Model(forces, START), slow.observations)).splitlines()
    assert lines[1].split()[:2] == ["at", "year"]
    assert [line.split()[1] for line in lines[2:5]] == ["1980", "1990", "2009"]


def test_a_model_file_holds_fluctuations_and_plasticity(tmp_path):
    optimum = dme.Fluctuating(dme.Tracking(warmth(), 0.5), 0.2, 3, shared=True)
    forces = dme.Forces(population_size=50, selection={"a": dme.GaussianFitness(optimum, 2)})
    start = dme.Variances(additive=np.eye(2), environmental=np.eye(2))
    model = dme.Model(forces, start, traits=("a", "b"), plasticity={"b": warmth()})
    dme.write_model(model, tmp_path / "model.toml")
    assert repr(dme.read_model(tmp_path / "model.toml")) == repr(model)
