"""optax's own optimisers, and the default against them."""

import numpy as np
import optax
import pytest
from experiments import DATA, exact_fit, methods_of, observed, trait
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.optimise.coordinates import Coordinates, Parameter
from dme_jax._inference.optimise.scoring import descend
from dme_jax._likelihoods.interface import Score
from dme_jax._model.unknowns.roles import Coordinate

REVERSAL = observed(lambda t: 0.02 if t < 45 else -0.02)


def assert_same(found, expected):
    assert found.converged and found.log_likelihood == pytest.approx(
        expected.log_likelihood, abs=0.01
    )
    errors = expected.parameters.standard_error.fillna(1e-9)
    assert_allclose(
        (found.parameters.estimate - expected.parameters.estimate) / errors, 0, atol=0.1
    )


@pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")
@pytest.mark.parametrize("optimizer", ["lbfgs", optax.adam(0.1), optax.sgd(0.5, momentum=0.5)])
def test_stock_optimisers_find_the_default_optimum(optimizer):
    model = trait(dme.Steps(Free([0.0, 0.0]), [45]), Free(20.0, upper=60))
    assert_same(exact_fit(model, REVERSAL, optimizer=optimizer), exact_fit(model, REVERSAL))


@pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")
@pytest.mark.parametrize(
    "model",
    [
        trait(dme.Steps([Free(0.0, upper=0.01), Free(0.0)], [45])),
        trait(dme.Steps(Free([0.0, 0.0]), Free([20.0]))),
    ],
    ids=["bound", "switch"],
)
def test_lbfgs_keeps_bounds_and_finds_a_switch_time(model):
    assert_same(exact_fit(model, REVERSAL, optimizer="lbfgs"), exact_fit(model, REVERSAL))


@pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")
def test_a_line_search_gets_the_finer_grid_that_it_needs():
    model, data = trait(Free(0.0), 1000), observed(lambda t: 0.03)
    assert_same(exact_fit(model, data, optimizer="lbfgs"), exact_fit(model, data))


def test_a_step_that_misses_a_bound_by_rounding_ends_on_it():
    # The longest step is 1.5 units, which is just the distance to the bound.
    at = Coordinates([Parameter("s", 0.0, -np.inf, 0.03, 0.02, Coordinate.PLAIN)], set())
    for curvature in np.linspace(1e4, 1e5, 100):

        def parabola(x, k=curvature):
            return Score(100 + k * (x[0] - 0.04) ** 2 / 2, k * (x - 0.04), np.array([[k]]))

        found = descend(parabola, at.initial, at.box, 100)
        assert found.converged and found.x[0] == at.box.upper[0]


def test_the_optimiser_alone_moves_the_estimate():
    with pytest.warns(dme.FitWarning) as caught:
        found = exact_fit(trait(Free(0.001)), optimizer=optax.set_to_zero())
    assert found.parameters.estimate.iloc[0] == 0.001 and not found.converged
    assert "did not converge" in str(caught[0].message)
    assert "optax" in methods_of(found) and "Fisher scoring" not in methods_of(found)


@pytest.mark.parametrize(
    ("optimizer", "message"), [("lbfg", "Did you mean 'lbfgs'"), (optax.adam, "optax.lbfgs()")]
)
def test_what_is_not_an_optimiser(optimizer, message):
    with pytest.raises(ValueError, match=message):
        dme.fit(trait(Free(0.0)), DATA, optimizer=optimizer)
