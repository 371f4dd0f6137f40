"""The measured error of each closure, and the warning that goes with it."""

import warnings

import numpy as np
import pytest
from scenarios import AFTER, BEFORE, LONG, scaled, switch
from scipy import stats

import dme_jax as dme

_x, _w = np.polynomial.legendre.leggauss(8)
UNIFORM = dme.Loci(_x + 1, 50 * _w)
EXPONENTIAL = dme.Loci.from_distribution(stats.expon(), 100, classes=8)
# Two effects, in as many classes as the others have, so that all three share one program.
BIMODAL = dme.Loci([0.01, 19.81] * 4, [95 / 4, 5 / 4] * 4)
NEAR_A_TENTH = dme.Model(scaled(2, 0, 1e-4), dme.Averages(0.1, 0.18 * 100 / 101))

# Percent errors in the trait mean and heterozygosity, from a separate NumPy and SciPy program:
# the general method's, then the smooth closure's.
ROWS = {
    "example 1": (switch((-1, 0, 2)), (1.0, 2.0), (0.4, 0.6)),
    "example 2": (switch(), (1.2, 2.1), (0.4, 0.5)),
    "reversed": (switch(AFTER, BEFORE), (1.4, 2.2), (0.3, 0.3)),
    "stronger": (switch((-4, 4, 0.5), (4, 0, 0.1)), (3.0, 7.2), (0.7, 1.1)),
    "4 at 0.25": (switch((-4, 0, 0.25), (4, 0, 0.25)), (2.2, 5.8), (0.4, 1.2)),
    "1 at 0.1": (switch((-1, 0, 0.1), (1, 0, 0.1)), (0.3, 3.0), (0.7, 2.9)),
    "1 at 0.01": (switch((-1, 0, 0.01), (1, 0, 0.01)), (93, 83), (1.6, 8.1)),
    "4 at 0.01": (switch((-4, 0, 0.01), (4, 0, 0.01)), (98, 92), (0.4, 3.2)),
    "sweep": (switch((0, 0, 0.05), (10, 0, 0.05)), (7.5, 11), (13, 13)),
    "balancing": (switch((0, 0, 0.1), (1, 10, 0.1)), (125, 41), (40, 8.6)),
    "near a tenth": (NEAR_A_TENTH, (15, 10), (3.3, 2.7)),
    "uniform": (switch(loci=UNIFORM), (6.3, 2.8), (6.1, 2.2)),
    "exponential": (switch(loci=EXPONENTIAL), (12, 2.9), (12, 3.1)),
    "bimodal": (switch(loci=BIMODAL), (40, 1.9), (40, 2.1)),
}


def measured(model, method):
    """The two percent errors, and any warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dme.ApproximationWarning)
        result = dme.predict(model, LONG / 15 if model is NEAR_A_TENTH else LONG, method=method)
    errors = [100 * result.errors[name] for name in ("trait_mean", "heterozygosity")]
    assert 100 * result.error == pytest.approx(max(errors))
    return errors, [str(w.message) for w in caught if w.category is dme.ApproximationWarning]


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize("method", ["general", "smooth"])
def test_errors_are_those_of_an_independent_program(method, row):
    model, *expected = ROWS[row]
    expected = expected[method == "smooth"]
    errors, messages = measured(model, method)
    assert errors == pytest.approx(expected, rel=0.2, abs=0.5)
    assert bool(messages) == (max(expected) > 5)
    assert all('method="diffusion"' in message for message in messages)


def test_three_observables_are_far_worse_than_four():
    method = dme.GeneralMaxEnt(observables=["trait_mean", "U", "V"])
    assert measured(ROWS["example 1"][0], method)[0] == pytest.approx((14, 28), rel=0.2)


def test_a_smaller_epsilon_suits_rarer_mutation():
    errors, _ = measured(ROWS["1 at 0.01"][0], dme.GeneralMaxEnt(epsilon=1e-4))
    assert errors == pytest.approx((1.5, 2.1), rel=0.2, abs=0.5)


@pytest.mark.parametrize(("loci", "expected"), [(UNIFORM, (1.4, 2.1)), (EXPONENTIAL, (1.0, 1.7))])
def test_per_class_is_within_two_percent(loci, expected):
    errors, messages = measured(switch(loci=loci), dme.GeneralMaxEnt(per_class=True, nodes=256))
    assert errors == pytest.approx(expected, abs=0.5)
    assert not messages


def test_very_strong_selection_finishes_and_warns():
    errors, messages = measured(switch((-20, 4, 0.5), (20, 0, 0.1)), "general")
    assert max(errors) < 20
    assert messages


def test_the_error_in_a_mean_that_stays_is_also_given_in_its_units():
    model = dme.Model(dme.Forces(population_size=100), dme.Frequency(0.2))
    with pytest.warns(dme.ApproximationWarning, match="hardly changes") as caught:
        means = dme.predict(model, [50, 200]).trait_mean
    assert f"is {abs(means + 0.6).max():.2g} in the trait's units" in str(caught[0].message)


def test_the_warning_names_the_closure_that_would_serve():
    assert "per_class=True" in measured(ROWS["uniform"][0], "general")[1][0]
    assert 'method="smooth"' in measured(ROWS["4 at 0.01"][0], "general")[1][0]


@pytest.mark.parametrize("forces", [(0, 0, 0.5), (1, 0, 0.1)])
def test_a_flat_curve_raises_no_alarm(forces):
    assert not measured(switch(forces, forces), "general")[1]
