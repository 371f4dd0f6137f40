"""Results as a notebook shows them."""

from html.parser import HTMLParser

import pytest
from inference.test_several_fits import MEANS, TIMES

import dme_jax as dme

NAME = "<script>$a & b$</script>"
OWN_TAGS = {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}


class Page(HTMLParser):
    def __init__(self, result):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(result._repr_html_())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def model(selection):
    forces = dme.Forces(population_size=20, selection=selection)
    return dme.Model(forces, dme.Variances(additive=1, constant=True))


DATA = dme.Observations(TIMES, MEANS[:, 0], standard_errors={"trait_mean": 0.2})


def test_a_fit_shows_its_estimates_and_its_warnings_with_names_as_text():
    with pytest.warns(dme.FitWarning, match="upper bound"):
        found = dme.fit(model(dme.Free(0.0, upper=0.125, name=NAME)), DATA)
    page = Page(found)
    assert page.tags == OWN_TAGS and NAME in page.texts and "0.125" in page.texts
    assert f"Warning: {found.warnings[0]}" in page.texts and NAME in found.warnings[0]


def test_a_likelihood_ratio_shows_its_p_value_and_where_it_is_from():
    test = dme.likelihood_ratio_test(model(0.0), dme.fit(model(dme.Free(0.0)), DATA))
    assert {f"{test.p_value:.5g}", "The p-value is from chi-square."} <= set(Page(test).texts)


def test_observations_and_predictions_show_their_rows():
    page = Page(dme.Observations([1, 2], {NAME: [1.5, 2.5], "b": [3, 4]}))
    assert page.tags <= OWN_TAGS and {NAME, "1.5", "2.5"} <= set(page.texts)
    page = Page(dme.predict(model(0.25), TIMES))
    assert {"Prediction by the infinitesimal method.", "trait_mean", "2.75"} <= set(page.texts)


def test_sites_show_why_some_were_dropped(tmp_path):
    rows = ["2L\t1\tA\t9:1:0:0:0:0\t5:5:0:0:0:0", "2L\t2\tA\t9:0:0:0:0:0\t9:0:0:0:0:0"]
    (path := tmp_path / "pools.sync").write_text("\n".join(rows))
    sites = dme.read_sync(path, times=[0, 10], pool_size=50)
    assert sites.dropped and {"Kept 1 of 2 sites.", *sites.dropped} <= set(Page(sites).texts)
