"""What a sweep's picture says of its members."""

import numpy as np
import xarray as xr

import dme_jax as dme
from dme_jax._plots.sweeps import UnreliableMembers, plot_family, plot_heat_map

X, Y = ("x", np.array([1.0, 2, 3])), ("y", np.array([10.0, 20]))
VALUES = np.arange(6.0).reshape(3, 2)


def test_an_axis_of_one_value_shows_no_range():
    panel = plot_heat_map([("x", np.array([0.1])), Y], VALUES[:1], "z").axes[0]
    assert panel.get_xticks().tolist() == [0.1]


def test_doubtful_members_are_marked_and_counted():
    figure = plot_heat_map([X, Y], VALUES, "z", UnreliableMembers(VALUES == 4, "off"))
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[3, 10]]
    assert figure.legends[0].texts[0].get_text() == "off: 1 of 6"
    last = UnreliableMembers(X[1] == 3, "off")
    curves = plot_family([X, Y], VALUES, "z", last).axes[0].lines
    assert [curve.get_linestyle() for curve in curves] == ["-", "-", ":"]
    assert plot_family([X], VALUES[:, 0], "z", last).axes[0].lines[1].get_xydata().tolist() == [
        [3, 4]
    ]
    assert not plot_heat_map([X, Y], VALUES, "z", UnreliableMembers(VALUES < 0, "off")).legends


def test_a_sweeps_own_diagnostics_reach_its_picture():
    sizes, members = {"x": [3.0, 1, 2], "y": Y[1], "line": ["a"]}, ("x", "y", "line")
    grid = VALUES[..., None]
    dataset = xr.Dataset(
        {
            "trait_mean": ((*members, "time"), np.stack([grid, 2 * grid], -1)),
            "ok": (members, grid != 5),
            "error": (members, np.select([grid == 0, grid == 5], [0.06, np.nan], 0.04)),
            "variance_error": (members, np.select([grid == 1, grid == 5], [0.2, np.nan], 0)),
            "past_limits": (members, grid == 3),
        },
        sizes | {"time": [0.0, 1]},
    )
    figure = dme.plot_sweep(dataset)
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[1, 20], [3, 10], [3, 20]]
    (key,) = figure.legends[0].texts
    assert key.get_text() == "Off by more than 5% or past the closure's limits: 3 of 6"
    figure = dme.plot_sweep(dataset.sel(y=10))
    assert [curve.get_linestyle() for curve in figure.axes[0].lines] == ["-", "-", ":"]
    assert figure.legends[0].texts[0].get_text() == "Off by more than 5%: 1 of 3"
    assert not dme.plot_sweep(dataset.sel(x=2)).legends
    assert not dme.plot_sweep(dataset[["trait_mean"]]).legends
