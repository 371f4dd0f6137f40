"""Higher orders of the smooth closure, and the method that chooses one."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenarios import LONG, N, scaled, switch
from scipy import integrate

import dme_jax as dme
from dme_jax._methods.maxent import smooth
from dme_jax._methods.registry import method_from_dict, method_to_dict
from dme_jax._prediction import orders

BALANCED = switch((0, 0, 0.1), (1, 10, 0.1))  # The paper's method is 125% off.
GENERATIONS = np.linspace(0, 100, 11)


def test_the_error_falls_with_the_order():
    with pytest.warns(dme.ApproximationWarning, match="adaptive"):
        found = [dme.predict(BALANCED, LONG, method=dme.SmoothMaxEnt(order=k)) for k in (2, 6, 12)]
    assert [x.order for x in found] == [2, 6, 12]
    assert found[0].error > 0.3 and found[1].error < 0.03 and found[2].error < 1e-3
    assert found[2].effective_forces.shape == (LONG.size, 14) and found[2].order_error is None
    assert found[2].observables.shape == (LONG.size, 4)
    assert "effective_T12" in found[2].to_dataframe()


@pytest.mark.parametrize(
    "model",
    [BALANCED, switch((-4, 0, 0.01), (4, 0, 0.01)), switch((-20, 4, 0.5), (20, 0, 0.1))],
    ids=["overdominance", "rare mutation", "strong selection"],
)
def test_it_converges_where_the_general_method_fails(model):
    result = dme.predict(model, LONG, method="adaptive")
    assert result.method == "adaptive"
    assert result.errors["trait_mean"] < 1e-3 and result.order_error < 5e-3
    assert result.error < max(result.order_error, 1e-4)  # The ODE solver's own error is the floor.


def test_the_density_and_the_forces_end_as_wrights():
    result = dme.predict(switch((-1, 4, 0.5), (1, 0, 2)), LONG, method="adaptive")
    p = np.linspace(0, 1, 101)
    wright = np.exp(4 * p) * p * (1 - p)
    assert_allclose(result.density(p)[-1], wright / integrate.simpson(wright, x=p), atol=2e-3)
    assert_allclose(2 * N * result.effective_forces[-1, :4], [2, 0, 1, 1], atol=2e-3)
    assert_allclose(2 * N * result.effective_forces[-1, 4:], 0, atol=1e-3)
    neutral = 6 * p * (1 - p)
    divergence = result.density(p)[-1] * (
        4 * p - np.log(integrate.simpson(np.exp(4 * p) * neutral, x=p))
    )
    assert result.entropy[-1] == pytest.approx(-integrate.simpson(divergence, x=p), abs=2e-3)
    assert len(result.plot().axes) == 6


def test_known_frequencies_and_unequal_effects():
    model = dme.Model(scaled(5, 0, 0), dme.Frequency([0.3, 0.6]), dme.Loci([1, 0.3], [2, 10]))
    result = dme.predict(model, 3 * GENERATIONS, method="adaptive")
    assert result.error < 5e-4 and result.effective_forces.shape[1] == 2


def test_selection_that_depends_on_the_trait():
    forces = dme.Forces(population_size=200, stabilizing=0.05, optimum=2, mutation=1e-4)
    model = dme.Model(forces, dme.Averages(0.5, 0.3), dme.Loci([0.14], [100]))
    assert dme.predict(model, 5 * GENERATIONS, method="adaptive").error < 5e-4


def test_selection_on_individuals_at_times_between_generations():
    forces = dme.Forces(population_size=200, selection=dme.Truncation(0.5))
    model = dme.Model(forces, dme.Variances(heritability=0.3, phenotypic=1, loci=200))
    result = dme.predict(model, [0.3, 1, 2.5, 6], method=dme.SmoothMaxEnt(order=4))
    assert result.error < 6e-3


def test_orders_that_disagree_are_warned_of_with_no_check(monkeypatch):
    monkeypatch.setattr(orders, "ORDERS", (4, 6))
    with pytest.warns(dme.ApproximationWarning, match="did not converge"):
        result = dme.predict(BALANCED, LONG, method="adaptive", check=False)
    assert result.order == 6 and result.order_error > 0.01


@pytest.fixture
def low_orders(monkeypatch):
    """They are quicker to compile."""
    monkeypatch.setattr(smooth, "_FIXED_ORDER", 6)


@pytest.mark.usefixtures("low_orders")
def test_under_jit_it_has_a_fixed_order_an_estimate_and_the_diffusions_derivative():
    def last(selection, method):
        model = dme.Model(scaled(selection, 0, 0.1), dme.Equilibrium(scaled(-1, 4, 0.5)))
        result = dme.predict(model, 20 * GENERATIONS, method=method)
        return result.trait_mean[-1], result.order_error

    slope = jax.jit(jax.jacfwd(last, has_aux=True), static_argnums=1)
    (found, estimate), (exact, _) = (slope(1.0, name) for name in ("adaptive", "diffusion"))
    assert_allclose(found, exact, rtol=1e-3)
    assert 0 < estimate < 1e-3


@pytest.mark.usefixtures("low_orders")
def test_a_sweep_reports_the_estimate_and_warns_with_no_check():
    with pytest.warns(dme.ApproximationWarning, match="In 1 members"):
        result = dme.sweep(
            BALANCED, LONG, {"N_overdominance": [0, 10]}, method="adaptive", check=False
        )
    assert result.order_error[0] < 1e-3 < 0.01 < result.order_error[1]


@pytest.mark.usefixtures("low_orders")
def test_a_fit_recovers_what_the_diffusion_gave(tmp_path):
    def model(selection):
        return dme.Model(scaled(selection, 0, 0.01), dme.Averages(0.3, 0.2), dme.Loci())

    times = 20 * GENERATIONS[1:]
    means = dme.predict(model(2.0), times, method="diffusion").trait_mean
    noisy = means + 1e-3 * (-1) ** np.arange(10)
    data = dme.Observations(times, noisy, standard_errors={"trait_mean": 1e-3}, replicates=np.inf)
    result = dme.fit(model(dme.Free(1.0)), data, method="adaptive")
    assert result.method == "adaptive"
    assert N * result.model.forces.selection == pytest.approx(2, abs=0.02)
    dme.save(result, tmp_path / "fit.json")
    assert dme.load(tmp_path / "fit.json").method == "adaptive"


def test_the_order_is_written_only_if_it_is_not_the_default():
    assert method_to_dict(dme.SmoothMaxEnt()) == {"name": "smooth", "per_class": False}
    for order in (8, "auto"):
        assert method_from_dict(method_to_dict(dme.SmoothMaxEnt(order=order))).order == order
    assert method_from_dict({"name": "adaptive"}).order == "auto"


@pytest.mark.parametrize("order", [1, 41, 2.5, "high"])
def test_a_bad_order_is_refused(order):
    with pytest.raises(ValueError, match="order is"):
        dme.SmoothMaxEnt(order=order)
