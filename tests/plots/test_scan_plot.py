"""The Manhattan and Q–Q plots of a scan."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme


def drawn(names, p, **columns):
    figure = dme.plot_scan(pd.DataFrame({"p_value": p, **columns}, index=names))
    figure.savefig(io.BytesIO(), dpi=40)
    return figure


def points(axes, wanted=lambda line: True):
    lines = [line for line in axes.lines if line.get_marker() == "o" and wanted(line)]
    found = np.concatenate([line.get_xydata() for line in lines])
    return found[np.argsort(found[:, 0])]


def ticks(axes):
    return [label.get_text() for label in axes.get_xticklabels()]


def test_sites_lie_along_their_chromosomes_whatever_the_order_of_rows():
    names = ["chr10:5", "chr2:900", "chrX:1:A:T", "chr2:30", "chr10:700/r1"]
    p = 10.0 ** -np.array([3, 2, 5, 1, 4])
    along, _ = drawn(names, p, q_value=[0.04, 0.06, 0.01, 0.3, 0.02], extrapolated=p < 5e-5).axes
    assert ticks(along) == ["chr2", "chr10", "chrX"]
    assert_allclose(points(along)[:, 1], [1, 2, 3, 4, 5])
    assert_allclose(points(along, lambda line: line.get_color() == "C3")[:, 1], [3, 4, 5])
    assert_allclose(points(along, lambda line: line.get_mfc() == "none")[:, 1], [5])
    assert along.texts[0].get_text() == "chrX:1:A:T"


@pytest.mark.parametrize("names", [["2:70", "2:10"], pd.MultiIndex.from_tuples([(2, 70), (2, 10)])])
def test_one_chromosome_keeps_its_positions(names):
    along, _ = drawn(names, [0.1, 0.01]).axes
    assert along.get_xlabel() == "position on chromosome 2"
    assert_allclose(points(along), [[10, 2], [70, 1]])


@pytest.mark.parametrize(
    "names",
    [[r"$\bad$", "_b", "2:5"], [r"$\x$:1", r"$\x$:2"], [r"$\x$:1", "y:1"], [7], [None, 1.5]],
)
def test_any_names_serve_and_stay_text(names):
    along, _ = drawn(names, [1e-3] * len(names), q_value=0.01).axes
    assert len(points(along)) == len(names)


def test_missing_and_zero_p_values_are_accounted_for():
    p = pd.array([0.01, None, 0], dtype="Float64")
    figure = drawn(list("abc"), p, extrapolated=pd.array([False, None, True], dtype="boolean"))
    (first, last), note = points(figure.axes[0]), figure.get_supxlabel()
    assert first[1] == 2 < last[1] < figure.axes[0].get_ylim()[1]
    assert "no p-value: 1" in note and "p = 0: 1" in note


def test_many_null_sites_lie_on_the_diagonal_and_few_are_drawn():
    count = 200_000
    p = np.random.default_rng(0).permutation(np.arange(1, count + 1) - 0.31) / count
    p[1234] = 1e-30
    along, against = drawn([f"scaffold{i // 100}:{i}" for i in range(count)], p).axes
    assert len(points(along)) < count / 4 and points(along)[:, 1].max() == pytest.approx(30)
    assert len(ticks(along)) <= 61
    assert_allclose(*points(against)[:-30].T, atol=0.03)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"p_value": [0.1]}, "table is a dict"),
        (pd.DataFrame({"selection": [0.1]}), "a `null` model"),
        (pd.DataFrame({"p_value": [np.nan]}), "No site"),
        (pd.DataFrame({"p_value": []}), "No site"),
        (pd.DataFrame({"p_value": [0.1, 7.3]}, ["a", "b"]), "7.3 at the site b"),
        (pd.DataFrame({"p_value": [0.1], "extrapolated": ["no"]}), "True or False"),
    ],
)
def test_a_table_that_is_no_scan_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        dme.plot_scan(table)


def test_the_qq_plot_gives_the_scans_inflation_or_else_that_of_the_p_values():
    table = pd.DataFrame({"p_value": [0.9, 0.1573, 0.01]})  # The median's chi-square is 2.

    def heading():
        return dme.plot_scan(table).axes[1].get_title()

    assert heading() == "λ = 4.40, from the median p-value"
    table.attrs.update(inflation=2.3, inflation_interval=(2.1, 2.5), genomic_control=False)
    assert heading() == "λ = 2.30 (2.10 to 2.50)"
    table.attrs["genomic_control"] = True
    assert heading().startswith("After genomic control")
