"""The p-values of a scan's strongest sites, which come from importance sampling."""

import chain
import numpy as np
import pandas as pd
import pytest
from weighted_sites import Experiment

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.scans import scan

pytestmark = pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")

EXPERIMENT = Experiment(chain.uniform(100), np.array([0, 5, 10]), 40)


def locus(selection, start=None, **forces):
    forces = dme.Forces(population_size=100, selection=selection, **forces)
    return dme.Model(forces, start or dme.Uniform())


def test_neutral_sites_get_small_p_values_as_often_as_promised(tmp_path, monkeypatch):
    monkeypatch.setattr(scan, "_SIMULATIONS", (8000, 0))
    rng = np.random.default_rng(0)
    selected, weights = EXPERIMENT.weighted_counts(rng, 300, [-0.45, -0.3, -0.15, 0.15, 0.3, 0.45])
    counts = np.concatenate([selected, EXPERIMENT.counts(rng, 4000, 0.0)], axis=-1)
    study = EXPERIMENT.written(tmp_path, counts)
    sites = dme.read_sync(study.path, per_site=True, **study.options).observations
    options = {"null": locus(0.0), "seed": 0, "store": tmp_path / "scan"}
    table = dme.fit_each(locus(Free(0.0)), sites, **options)
    p = table.p_value.to_numpy()[: weights.size]
    for level in (1e-3, 1e-4, 1e-5):
        assert 0.4 < weights[p <= level].sum() / level < 1.6
    assert not table.extrapolated[table.p_value > 1e-5].any()

    for path in options["store"].glob("tail-*"):  # A store from before there were any lacks them.
        path.unlink()
    pd.testing.assert_frame_equal(dme.fit_each(locus(Free(0.0)), sites, **options), table)


def observed(counts, **source):
    return dme.Observations(EXPERIMENT.times, frequency=counts / 40, sample_sizes=40, **source)


DESIGNS = {
    "a free start": ({"start": dme.Frequency(Free(0.5))}, observed),
    "a new mutation": ({"start": dme.NewMutation(at=-40)}, observed),
    "shared founders": ({}, lambda x: {"a": observed(x), "b": observed(x[[0, 2, 1]])}),
    "a sampled source": (
        {"migration": dme.Migration(pulses={2: 0.3})},
        lambda x: observed(x, source_frequency=0.5, source_sample_size=100),
    ),
}


@pytest.mark.parametrize(("model", "series"), DESIGNS.values(), ids=DESIGNS)
def test_the_weights_agree_with_the_bootstrap_where_both_reach(model, series, monkeypatch):
    monkeypatch.setattr(scan, "_SIMULATIONS", (3900, 0))  # They make one stratum.
    found, test = [], scan.significance
    monkeypatch.setattr(scan, "significance", lambda x, *rest: found.append(x) or test(x, *rest))
    counts = np.r_[np.random.default_rng(0).binomial(40, 0.3, (20, 3)), [[2, 20, 38]]]
    counts = np.r_[counts, [[2, 36, 38]]]
    dme.fit_each(
        locus(Free(0.0), **model), [*map(series, counts)], null=locus(0.0, **model), seed=0
    )
    (stratum,) = found[0].strata
    threshold = np.quantile(stratum.ratios, 0.97)
    weighted = stratum.tail_weights[stratum.tail_ratios > threshold].sum()
    assert weighted == pytest.approx(np.mean(stratum.ratios > threshold), rel=0.35)
