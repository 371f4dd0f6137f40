"""What the figures of a fit show, read back from their artists."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from experiments import DATA, NOISE, TIMES, exact_fit, neutral_density, observed, trait
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.results.line_panels import arrange_panels, group_name
from dme_jax._model.data.observations import Labels, with_labels
from dme_jax._plots.curves import Curve, Panel
from dme_jax._plots.scales import axis_range
from dme_jax._plots.stack import PanelRow, TimeAxis, plot_panel_rows

pytestmark = pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")


def curves(axes, style="-"):
    return [line.get_xydata() for line in axes.lines if line.get_linestyle() == style]


def panel(figure, label):
    (found,) = (axes for axes in figure.axes if axes.get_ylabel().replace("\n", " ") == label)
    return found


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_a_band_widens_an_axis_only_so_far():
    x, y = np.arange(3.0), np.array([1.0, 2, 3])
    modest = axis_range([Curve(x, y, band=(y - 1, y + 1))])
    assert modest.lower < 0 and modest.upper > 4 and not modest.cuts
    for vast in (1e267, np.inf):
        wild = Curve(x, y, band=(y - vast, y + vast))
        heights = axis_range([wild])
        assert heights.cuts and -10 < heights.lower < 1 and 3 < heights.upper < 10
        figure = plot_panel_rows([PanelRow("y", [Panel("", [wild])])], TimeAxis())
        figure.savefig(io.BytesIO())
        assert "runs off" in figure.axes[0].texts[0].get_text()
    assert axis_range([Curve(x, 100**y, band=(0 * y, 1e267 * y))], ratio=True).log
    assert np.isfinite(axis_range([Curve(x, y * np.nan)])[:2]).all()


def test_many_lines_have_short_names_and_a_bounded_number_of_panels():
    assert group_name(["up", "down"]) == "up, down"
    assert group_name([f"big/{i}" for i in range(10)]) == "big (10 lines)"
    assert group_name(["north", "south", "east", "west", "centre"]) == "north and 4 more"
    panels = arrange_panels({f"b{i}": [Curve([0], [0])] for i in range(107)}, apart=True)
    assert len(panels) <= 30 and panels[0].label == "b0 to b3"
    assert sum(len(one.curves) for one in panels) == 107


@pytest.fixture(scope="module")
def neutral():
    """A free level under drift alone, in a file of ages whose names are awkward."""
    labels = Labels("age in $ka$ \\frac", 12.0, -0.1, (("trait_mean", "_spines"),))
    model = dme.Model(trait().forces, dme.Frequency(0.3), dme.Loci([1], [50]), Free(0.0))
    return exact_fit(model, with_labels(DATA, labels))


def test_the_likeliest_path_and_its_band_are_those_of_kriging(neutral):
    (axes,) = neutral.plot().axes
    ((ages, path),), ((_, expected),) = ([c.T for c in curves(axes, s)] for s in ("-", "--"))
    times, inverse = (12 - ages) * 10, np.linalg.inv(neutral_density(DATA).cov)
    assert np.isin(TIMES, times.round(6)).all() and times.size > 3 * TIMES.size

    def drift(t):
        return 42 * -np.expm1(-t / 200)

    across, level = drift(np.minimum.outer(times, TIMES)), neutral.parameters.estimate.iloc[0]
    gain = across @ inverse
    assert_allclose(expected, level, atol=1e-6)
    assert_allclose(path, level + gain @ (DATA.trait_mean - level), atol=0.01)
    variance = drift(times) - (gain * across).sum(axis=1) + (1 - gain.sum(1)) ** 2 / inverse.sum()
    outline = axes.collections[1].get_paths()[0].vertices
    upper = [outline[outline[:, 0] == age, 1].max() for age in ages]
    assert_allclose(upper - path, 1.96 * variance**0.5, rtol=0.06)
    assert min(upper - path) < 1.96 * NOISE


def test_the_axes_are_the_files_own(neutral):
    for figure, label in (
        (neutral.plot(until=115), " _"),
        (neutral.plot_residuals(), "whitened _"),
    ):
        (axes,) = figure.axes
        figure.savefig(io.BytesIO())  # As mathematics, the name of the time would not parse.
        assert axes.get_xlabel() == "age in \\$ka\\$ \\frac"
        assert axes.get_ylabel() == f"{label}spines"
        assert axes.xaxis_inverted()
        assert_allclose(curves(axes, "None")[0][::-1, 0], 12 - TIMES / 10)
    ahead = curves(neutral.plot(until=115).axes[0], ":")[0]
    assert_allclose(ahead[0], [0.5, neutral.forecast([115])["mean"][0]], rtol=1e-4)


def test_logged_data_and_their_forecast_are_shown_on_the_original_scale(neutral):
    sizes = 2.0**DATA.trait_mean
    table = pd.DataFrame({"generation": TIMES, "size": sizes, "se": sizes * NOISE * np.log(2)})
    data = dme.read_observations(table, trait_mean="size", log="2")
    model = dme.Model(trait().forces, dme.Frequency(0.3), dme.Loci([1], [50]), Free(0.0))
    found, (figure, axes) = exact_fit(model, data), plt.subplots()
    assert found.plot(until=115, ax=axes, original_scale=True) is figure and not figure.legends
    assert axes.get_ylabel() == "size"
    assert_allclose(curves(axes, "None")[0][:, 1], sizes)
    bars = np.array(axes.collections[0].get_segments())[:, 0, 1]
    assert_allclose(bars, sizes / 2 ** (1.96 * NOISE), rtol=1e-4)
    assert_allclose(curves(axes, ":")[0][-1, 1], 2 ** found.forecast([115])["mean"][0], rtol=1e-4)
    with pytest.raises(ValueError, match="give its base"):
        neutral.plot(original_scale=True)
    with pytest.raises(ValueError, match="there is one series"):
        neutral.plot(lines="up")


def test_twenty_lines_get_a_panel_each_and_a_shared_force_is_drawn_once():
    rng, selection = np.random.default_rng(0), {"big": Free(0.0), "_small": Free(0.0)}
    names, errors = [f"{kind}/{i}" for kind in selection for i in range(10)], DATA.standard_errors
    lines = {
        name: dme.Observations(TIMES, DATA.trait_mean + rng.normal(size=10), standard_errors=errors)
        for name in names
    }
    size = Free(100.0)
    found = exact_fit({name: trait(selection[name.split("/")[0]], size) for name in names}, lines)
    figure = found.plot()
    small = figure.axes[:20]
    assert [axes.get_title().strip() for axes in small] == names
    assert len({axes.get_ylim() for axes in small}) == 1 and np.ptp(small[0].get_ylim()) < 60
    assert len({axes.lines[0].get_color() for axes in small}) == 2
    shared, gradients = panel(figure, "population size"), panel(figure, "selection gradient")
    assert len(curves(shared)) == 1 and legend(shared) == ["all lines"]
    ticks = [text.get_text() for text in gradients.get_xticklabels()]
    assert ticks == ["big (10 lines)", " _small (10 lines)"]
    heights = [points[0, 1] for points in curves(gradients, "None")]
    assert_allclose(heights, [found.model[name].forces.selection for name in names[::10]])
    assert len(found.plot_residuals().axes) == 20
    assert len(found.plot_residuals(lines="big").axes) == 10
    _, axes = plt.subplots(1, 2)
    found.plot(panels=["selection", "trait_mean"], lines=["_small/3", "big/1"], ax=axes)
    assert legend(axes[1]) == [" _small/3", "big/1"] and axes[1].get_xlabel() == "generation"
    assert_allclose([points[0, 1] for points in curves(axes[0], "None")], heights[::-1])
    with pytest.raises(ValueError, match=r"trait_mean \(20 of them\)"):
        found.plot(panels="trait_mean", ax=axes)


def test_a_force_that_the_data_do_not_determine_keeps_a_sane_axis():
    still = dme.Observations(TIMES, np.full(10, -20.0), standard_errors=DATA.standard_errors)
    lines = {"_still": still, "$moving$": observed(lambda t: 0)}
    found = exact_fit({"_still": trait(0.0, Free(100.0)), "$moving$": trait()}, lines)
    figure = found.plot()
    figure.savefig(io.BytesIO())
    assert legend(figure.axes[0]) == [" _still", "\\$moving\\$"]
    assert np.ptp(figure.axes[0].get_ylim()) < 100
    sizes = panel(figure, "population size")
    assert 0 < sizes.get_ylim()[0] < sizes.get_ylim()[1] < 1e4 * found.parameters.estimate.iloc[0]
    assert "not fully determined" in sizes.texts[0].get_text()


def selected(differential, start):
    forces = dme.Forces(population_size=20, selection=dme.Differential(differential))
    return dme.Model(forces, start)


def measured(times, means):
    return dme.Observations(times, means, standard_errors={"trait_mean": 0.05})


BASE = dme.Variances(heritability=Free(0.3), phenotypic=1.0)


def test_an_effect_that_lines_share_is_taken_out_and_shown(compilations):
    times, weather = np.arange(1.0, 5), np.array([2.0, -1, 3, 0])
    models = {"up": selected(1.0, BASE), "down": selected(-1.0, BASE)}
    lines = {
        "up": measured(times, weather + 0.4 * times),
        "down": measured(times, weather - 0.4 * times),
    }
    found = dme.fit(models, lines, shared_variance={"trait_mean": np.inf})
    compilations.clear()
    figure = found.plot()
    assert not compilations
    assert "less the estimated effect" in figure.get_supxlabel()
    assert_allclose(curves(figure.axes[0], "None")[0][:, 1], 0.4 * times, atol=0.01)
    assert_allclose(
        curves(panel(figure, "shared effect on trait mean"))[0][:, 1], weather, atol=0.01
    )
    assert [own[0, 1] for own in curves(panel(figure, "selection differential"))] == [1, -1]
    assert len(figure.axes) == 3 and "differences" in found.plot_residuals().get_supxlabel()


def test_a_branch_is_drawn_from_its_split_and_an_unobserved_ancestor_has_its_forces():
    times = np.arange(4.0, 9)
    models = {
        "base": selected(0.5, BASE),
        "up": selected(1.0, dme.Branch("base", 3)),
        "down": selected(-1.0, dme.Branch("base", 3)),
    }
    lines = {"up": measured(times, 0.4 * times - 0.6), "down": measured(times, 1.8 - 0.4 * times)}
    figure = dme.fit(models, lines).plot()
    up, down = curves(figure.axes[0])
    assert up[0, 0] == 3 and np.isfinite(up).all()
    assert_allclose(up[0], down[0], atol=1e-4)
    forces = panel(figure, "selection differential")
    drawn = [own[~np.isnan(own[:, 1])][[0, -1]] for own in curves(forces)]
    assert legend(forces) == ["up", "down", "base"]
    assert_allclose(drawn, [[(3, 1), (8, 1)], [(3, -1), (8, -1)], [(0, 0.5), (3, 0.5)]], atol=0.03)
