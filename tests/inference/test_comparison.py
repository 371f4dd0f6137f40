"""Choosing between models, where chi-square holds and where it does not."""

import itertools

import numpy as np
import pandas as pd
import pytest
from experiments import DATA, exact_fit, observed, trait
from scipy import stats

import dme_jax as dme
from dme_jax import Free

pytestmark = pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")


def against_a_curve(data, **options):
    fits = (exact_fit(trait(selection), data) for selection in (Free(0.0), dme.FreeCurve(6)))
    return dme.likelihood_ratio_test(*fits, samples=19, **options)


def test_a_true_constant_is_seldom_rejected_for_a_curve():
    tests = [against_a_curve(observed(lambda t: 0.01, seed), seed=seed) for seed in range(5)]
    assert sum(test.p_value <= 0.05 for test in tests) <= 1
    flat = [test for test in tests if test.degrees_of_freedom < 1e-3]
    assert flat and all(test.p_value > 0.5 for test in flat)


def test_a_clear_reversal_is_rejected():
    data, done = observed(lambda t: 0.02 if t < 50 else -0.02), []
    test = against_a_curve(data, progress=lambda *counts: done.append(counts))
    statistic, freedom, p_value = test
    assert (p_value, test.simulations, done[-1]) == (1 / 20, 19, (19, 19))
    assert statistic > 15 and freedom > 1 and "19 simulations" in repr(test)


def test_a_null_at_a_bound_has_half_the_tail_of_chi_square():
    data = observed(lambda t: 0.003, seed=3)
    one_sided = exact_fit(trait(Free(0.001, lower=0)), data)
    test = dme.likelihood_ratio_test(trait(), one_sided, samples=199)
    assert "bound" in test.reason and 0.3 < test.statistic < 4
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, rel=0.35)
    assert dme.likelihood_ratio_test(trait(), exact_fit(trait(Free(0.0)), data)).simulations == 0


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (trait(dme.Steps(Free([0.0, 0.0]), Free([40.0]))), {}, "switch time"),
        (trait(Free(0.0)), {"extra_variance": {"trait_mean": Free(0.1)}}, "at a bound"),
        (trait(Free(0.0), Free(80.0, upper=100)), {}, "at a bound"),
        (trait(dme.Steps(Free([0.0, 0.0]), [40])), {}, ""),
    ],
)
def test_what_is_simulated(model, options, reason):
    null, alternative = exact_fit(trait(Free(0.0))), exact_fit(model, **options)
    first, second = (dme.likelihood_ratio_test(null, alternative, samples=3) for _ in range(2))
    assert reason in first.reason and bool(first.simulations) == bool(reason) and first == second


def test_a_comparison_does_not_depend_on_the_order():
    candidates = {
        "fixed": trait(0.01),
        "plain": exact_fit(trait(Free(0.0))),
        "noisy": exact_fit(trait(Free(0.0)), extra_variance={"trait_mean": 4.0}),
        "unknown": exact_fit(trait(Free(0.0)), extra_variance={"trait_mean": Free(1.0)}),
    }
    first = dme.compare(candidates)
    for order in itertools.permutations(candidates):
        pd.testing.assert_frame_equal(dme.compare({k: candidates[k] for k in order}), first)
    for extra, table in (
        (None, first),
        ({"trait_mean": 4.0}, dme.compare({k: candidates[k] for k in ("fixed", "noisy")})),
    ):
        likelihood = dme.log_likelihood(trait(Free(0.0)), DATA, extra_variance=extra)
        assert np.isclose(table.log_likelihood["fixed"], likelihood({"selection": 0.01}))
