"""Chosen panels, the user's own axes and the original scale, for the figures that need no fit."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax._plots.choices import OriginalScale, choose

SCAN = pd.DataFrame({"p_value": np.linspace(0, 1, 40), "q_value": np.linspace(0, 1, 40)})
SWEEP = xr.Dataset(
    {"trait_mean": (("selection", "time"), np.arange(6.0).reshape(3, 2))},
    {"selection": [0, 1, 2], "time": [0, 10]},
)


@pytest.fixture(scope="module")
def prediction():
    """The breeder's equation for two uncorrelated traits, whose G stays as it is."""
    forces = dme.Forces(population_size=np.inf, selection={"a": 0.1, "b": -0.2})
    model = dme.Model(forces, dme.Variances(additive=np.diag([0.5, 0.25])), traits=("a", "b"))
    return dme.predict(model, [0, 5, 10])


def test_names_are_chosen_in_order_and_a_stem_stands_for_its_traits():
    names = ["trait_mean.a", "trait_mean.ab", "selection", "selection.mean"]
    assert choose("panel", names, ["selection", "trait_mean"]) == [2, 0, 1]
    assert choose("panel", names, "trait_mean.a") == [0]
    with pytest.raises(ValueError, match="Did you mean 'selection'.*trait_mean.ab"):
        choose("panel", names, "selction")
    with pytest.raises(ValueError, match="at least one of"):
        choose("panel", names, [])


@pytest.mark.parametrize(
    ("given", "read", "message"),
    [(True, [""], "give its base"), (3, [], "2 or 10"), (2, ["10"], "log=10"), (True, "e2", "one")],
)
def test_a_base_that_is_unknown_or_not_the_readers_is_refused(given, read, message):
    with pytest.raises(ValueError, match=message):
        OriginalScale.of(given, read)


def test_a_prediction_is_limited_to_panels_and_put_on_the_original_scale(prediction):
    figure = prediction.plot(panels=["genetic_variance.b", "trait_mean.a"], original_scale=10)
    variance, mean = figure.axes
    assert mean.get_ylabel() == "10^(mean of a)"
    assert_allclose(mean.lines[0].get_ydata(), 10 ** (0.05 * np.array([0, 5, 10])), rtol=1e-6)
    assert_allclose(variance.lines[0].get_ydata(), 0.25, rtol=1e-6)
    (plane,) = prediction.plot_plane(original_scale="e").axes
    assert_allclose(plane.lines[0].get_xydata()[-1], np.exp([0.5, -0.5]), rtol=1e-6)
    assert_allclose(plane.lines[1].get_xdata().max(), np.exp(0.5**0.5), rtol=1e-3)


def test_every_plot_draws_in_the_users_axes_and_nowhere_else(prediction):
    figure = plt.figure(layout="constrained")
    *axes, untouched = figure.subfigures(1, 2)[1].subplots(4, 2).flat
    drawn = [
        prediction.plot(panels="trait_mean", ax=axes[:2]),
        prediction.plot_plane(ax=axes[2]),
        dme.Spectrum([0, 9, 5, 3, 0]).plot(ax=axes[3]),
        dme.plot_scan(SCAN, panels="qq", ax=axes[4]),
        dme.plot_scan(SCAN, panels="manhattan", ax=axes[5]),
        dme.plot_sweep(SWEEP, ax=axes[6]),
    ]
    assert all(one is figure for one in drawn) and plt.get_fignums() == [figure.number]
    assert all(one.lines and one.get_xlabel() and one.get_ylabel() for one in axes)
    assert not (untouched.has_data() or figure.legends or figure.texts)
    assert "p = 0: 1" in axes[5].get_title("right")
    figure.set_size_inches(20, 16)
    figure.savefig(io.BytesIO(), dpi=20)


def test_the_wrong_axes_are_refused_with_the_panels_names(prediction):
    with pytest.raises(ValueError, match="1 axes, but the panels are: trait_mean.a, trait_mean.b"):
        prediction.plot(ax=plt.gca())
    with pytest.raises(ValueError, match="plt.subplots"):
        prediction.plot_plane(ax=plt.gcf())
