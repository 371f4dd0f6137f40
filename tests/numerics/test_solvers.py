"""The default ODE solver and diffrax's own, against closed forms, SciPy and each other."""

import copy
import json
import pickle

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenarios import TIMES, N, scaled, switch
from scipy.integrate import solve_ivp

import dme_jax as dme
from dme_jax._methods import registry
from dme_jax._methods.dynamics import status_of
from dme_jax._methods.interface import Status
from dme_jax._numerics import integrate as driver
from dme_jax._numerics.ode import as_solver
from dme_jax._numerics.system import System

KINDS = [None, "Tsit5", "Kvaerno5"]  # The default, an explicit solver and an implicit one.
MOMENTS = np.array([0.3, 1.1, 2.5, 6.0])


class Pulse(System):
    """y relaxes towards 1 + height × t between two times, and towards 1 outside them."""

    x: jax.Array  # The rate, the two times and the height.
    stepwise = opaque = coupled = False

    @property
    def breaks(self):
        return jnp.append(self.x[1:3], np.array([1e30, 2e30]))

    def inputs(self, t):
        return 1 + jnp.where((self.x[1] <= t) & (t < self.x[2]), self.x[3] * t, 0)

    def pace(self, inputs):
        return self.x[0] * jnp.ones_like(inputs)

    def feedback(self, y):
        return y.sum()

    def change(self, inputs, feedback, y):
        return self.x[0] * (inputs - y)


def solved(x, solver, steps=512):
    return driver.integrate(Pulse(x[:4]), x[4:][None], MOMENTS[-1], steps, 1e-7, as_solver(solver))


def closed_form(x):
    rate, begin, end, height, y0 = x

    def added(until):
        t = jnp.minimum(until, MOMENTS)
        return height * (t - 1 / rate) * jnp.exp(rate * (t - MOMENTS))

    return 1 + (y0 - 1) * jnp.exp(-rate * MOMENTS) + added(end) - added(begin)


PULSES = np.array(
    [
        [1.0, 0.7, 2.0, 0.5, 3.0],
        [0.5, 1.0, 1.001, 900.0, 1.0],  # A short epoch, with nothing before it to give warning.
        [150.0, 7.0, 8.0, 1.0, 1.0],  # Stiff and at rest: only derivatives feel an unstable step.
        [np.nan, 0.7, 2.0, 0.5, 3.0],
    ]
)


@pytest.mark.parametrize("solver", KINDS)
def test_values_and_derivatives_match_a_closed_form_and_a_bad_member_fails_alone(solver):
    def values(x):
        solution = solved(x, solver)
        y = solution.at(MOMENTS)[:, 0, 0]
        return y, (y, solution.at(MOMENTS[1]), solution.failed)

    backward = jax.jit(jax.vmap(jax.jacrev(values, has_aux=True)))
    jacobians, (y, single, failed) = backward(PULSES)
    assert failed.tolist() == [False, False, False, True]
    assert_allclose(y[:3], jax.vmap(closed_form)(PULSES[:3]), atol=2e-6)
    assert_allclose(single[:3, 0, 0], y[:3, 1], rtol=1e-12)
    assert_allclose(
        jacobians[:3], jax.vmap(jax.jacfwd(closed_form))(PULSES[:3]), rtol=1e-4, atol=1e-4
    )
    assert jax.export.export(backward, platforms=["cuda"])(PULSES).platforms == ("cuda",)


@pytest.mark.parametrize(
    "solver", ["Dopri8", "Kvaerno4", diffrax.HalfSolver(diffrax.Bosh3())], ids=lambda s: str(s)[:8]
)
def test_other_solvers_match_it_in_forward_mode(solver):
    def values(x):
        return solved(x, solver).at(MOMENTS)[:, 0, 0]

    x, direction = PULSES[0], np.random.default_rng(0).normal(size=5)
    found = jax.jit(lambda x: jax.jvp(values, (x,), (direction,)))(x)
    assert_allclose(found, jax.jvp(closed_form, (x,), (direction,)), atol=2e-4)


@pytest.mark.parametrize("solver", [None, "Tsit5"])
def test_every_step_evaluates_the_term(solver, monkeypatch):
    monkeypatch.setattr(driver, "_vector_field", lambda t, y, system: jnp.nan * y)
    solution = eqx.filter_jit(lambda x: solved(x, solver))(PULSES[0])
    assert status_of(solution) == Status.SINGULAR
    assert not np.isfinite(solution.at(MOMENTS)).any()


@pytest.fixture(scope="module")
def example_2():
    """θ* by SciPy."""
    density, goal = dme.TruncatedDensity(), np.array([2, 0, 0.05, 0.05])

    @jax.jit
    def change(theta):
        flow = dme.ResponseMatrix(density)(theta) @ (goal - theta)
        return jnp.linalg.solve(dme.SusceptibilityMatrix(density)(theta), flow)

    start, tau = [-2, 8, 0.25, 0.25], TIMES / (2 * N)
    return solve_ivp(lambda _, y: change(y), (0, 10), start, "LSODA", tau, rtol=1e-9, atol=1e-11).y


@pytest.mark.parametrize("solver", KINDS)
def test_example_2_agrees_with_scipy(solver, example_2):
    method = dme.GeneralMaxEnt(nodes=256, solver=solver)
    result = dme.predict(switch(), TIMES, method=method, check=False)
    assert_allclose(2 * N * result.effective_forces, example_2.T, atol=1e-3)


def test_an_implicit_solver_gets_through_the_rounding_error_of_a_narrow_start():
    model = dme.Model(scaled(2, 0, 1e-4), dme.Frequency(0.1))
    default, stock = (
        dme.predict(model, 0.4 * TIMES, method=dme.SmoothMaxEnt(solver=solver), check=False)
        for solver in (None, diffrax.Kvaerno3())
    )
    assert_allclose(stock.trait_mean, default.trait_mean, atol=2e-4)


def test_a_switch_time_has_its_derivative_under_stabilising_selection():
    def trait(at, solver):
        optimum = dme.Steps(jnp.array([0.0, 2.0]), at=at[None])
        forces = dme.Forces(population_size=100, mutation=0.004, stabilizing=0.005, optimum=optimum)
        start = dme.Equilibrium(dme.Forces(population_size=100, mutation=0.004))
        model = dme.Model(forces, start, dme.Loci([1.0, 0.5], counts=[3, 5]))
        method = dme.GeneralMaxEnt(nodes=48, solver=solver)
        return dme.predict(model, np.array([10.0, 50, 120]), method=method).trait_mean

    before, at, after = jax.jit(jax.vmap(lambda at: trait(at, None)))(jnp.array([29.9, 30, 30.1]))
    value, derivative = jax.jit(lambda at: jax.jvp(lambda at: trait(at, "Tsit5"), (at,), (1.0,)))(
        30.0
    )
    assert_allclose(value, at, atol=1e-4)
    assert_allclose(derivative, (after - before) / 0.2, atol=2e-5)
    assert derivative[1] < -0.01


def test_a_sweep_takes_a_solver():
    method = dme.GeneralMaxEnt(nodes=48, solver="Dopri5")
    swept = dme.sweep(switch(), TIMES, {"selection": [1 / N, 1e9]}, method=method, check=False)
    assert swept.ok.values.tolist() == [True, False]
    assert_allclose(swept.heterozygosity[0, -2:], [0.090494, 0.049982], atol=1e-4)


def test_a_fit_takes_a_solver():
    def model(selection):
        forces = dme.Forces(population_size=N, selection=selection, mutation=1e-3)
        return dme.Model(forces, dme.Equilibrium(scaled(0, 0, 2)), dme.Loci([1.0], counts=[50]))

    method = dme.GeneralMaxEnt(nodes=256)
    exact = dme.predict(model(0.002), TIMES, method=method, check=False).trait_mean
    seen = dme.Observations(TIMES, trait_mean=exact, standard_errors={"trait_mean": 0.1})
    method = dme.GeneralMaxEnt(solver="Tsit5")
    fit = dme.fit(model(dme.Free(0.001)), seen, method=method, refine=False, hold_covariance=True)
    assert_allclose(fit.parameters["estimate"], 0.002, rtol=1e-3)


def test_a_solver_that_runs_out_of_steps_is_named_with_the_way_out():
    status = Status(int(jax.jit(lambda x: status_of(solved(x, "Tsit5", steps=64)))(PULSES[2])))
    message = dme.SmoothMaxEnt(solver="Tsit5").explain(status)
    assert "solver Tsit5: its ODE solver ran out of steps. Leave `solver` out" in message


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (diffrax.Euler(), "Euler, which gives no estimate of its error.*diffrax.Tsit5"),
        ("Euler", "no estimate of its error"),
        (diffrax.ShARK(), "ShARK, which is for an SDE"),
        (diffrax.KenCarp4(), "split into terms"),
        (diffrax.SemiImplicitEuler(), "split into terms"),
        (diffrax.ImplicitEuler(), "no Butcher tableau"),
        (diffrax.HalfSolver(diffrax.Kvaerno3()), "no Butcher tableau"),
        (diffrax.Kvaerno3(root_finder=diffrax.VeryChord(np.ones(()), 1.0)), "holds arrays"),
        (diffrax.Tsit5, r"not an instance. Call it: diffrax.Tsit5\(\)"),
        (3, "solver is 3. Give a diffrax solver"),
        ("kvaerno5", "Did you mean 'Kvaerno5'"),
        ("PIDController", "Unknown solver"),
        ("HalfSolver", "needs arguments"),
    ],
    ids=lambda x: x[:20] if isinstance(x, str) else type(x).__name__,
)
def test_an_unsuitable_solver_is_refused(solver, message):
    for cls in (dme.GeneralMaxEnt, dme.SmoothMaxEnt, dme.ContinuousMaxEnt):
        with pytest.raises(ValueError, match=message):
            cls(solver=solver)


@pytest.mark.parametrize("name", ["general", "smooth", "continuous"])
def test_a_stock_solver_is_written_by_name_and_survives_a_copy(name):
    plain = registry.method_to_dict(registry.METHODS[name])
    assert "solver" not in plain
    method = registry.with_solver(name, "Kvaerno5")
    assert method.solver == diffrax.Kvaerno5()
    written = plain | {"solver": "Kvaerno5"}
    copies = copy.deepcopy(method), pickle.loads(pickle.dumps(method))
    for same in (method, registry.method_from_dict(written), *copies):
        assert jax.tree.structure(same) == jax.tree.structure(method)
        assert registry.method_to_dict(same) == written
        assert registry.describe_method(same) == json.dumps(written)


def test_a_solver_with_options_is_described_but_not_written():
    method = dme.GeneralMaxEnt(solver=diffrax.Kvaerno5(root_find_max_steps=23))
    with pytest.raises(ValueError, match="which a file cannot hold"):
        registry.method_to_dict(method)
    assert json.loads(registry.describe_method(method))["solver"] == repr(method.solver)
    assert "23" in registry.describe_method(method)


def test_with_solver_keeps_the_options_and_refuses_other_methods():
    method = registry.with_solver(dme.GeneralMaxEnt(1e-4, ["U", "V"], nodes=64), "Tsit5")
    assert method == dme.GeneralMaxEnt(1e-4, ["U", "V"], nodes=64, solver=diffrax.Tsit5())
    with pytest.raises(ValueError, match="the diffusion method has no choice of solver"):
        registry.with_solver("diffusion", "Tsit5")
