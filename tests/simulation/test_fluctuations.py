"""Simulated fluctuating forces and plasticity, against closed forms."""

import numpy as np
import pytest

import dme_jax as dme
from dme_jax._simulation.lines import plan_line, run_lines

VARIANCE, TIMESCALE = 0.01, 2.0


def spread(time):
    """The variance of the gradient's integral."""
    return 2 * VARIANCE * TIMESCALE**2 * (np.exp(-time / TIMESCALE) + time / TIMESCALE - 1)


def line(start, size=10**6, shared=False, **more):
    gradient = dme.Fluctuating(0, VARIANCE, TIMESCALE, shared=shared)
    return dme.Model(dme.Forces(population_size=size, selection=gradient, **more), start)


CONSTANT = dme.Variances(additive=1, constant=True)


@pytest.mark.parametrize("start", [CONSTANT, dme.Variances(additive=1, loci=100)])
def test_populations_spread_as_the_gradients_integral(start):
    times = np.array([1, 6.0])
    plans = {"": plan_line({"": line(start)}, "", {"": times}, 3000)}
    for _, i, populations in run_lines(plans, 3000, {"": np.random.default_rng(0)}, None):
        assert populations.means.var() == pytest.approx(spread(times[i]), rel=0.08)


def test_a_shared_gradient_moves_all_lines_and_replicates_together():
    lines, times = dict.fromkeys("ab", line(CONSTANT, shared=True)), np.arange(0, 250.0, 5)
    first, second = dme.simulate(lines, times, replicates=20, seed=0).values()
    assert np.diff(first.trait_mean).var() == pytest.approx(spread(5), rel=0.4)
    assert np.diff(first.trait_mean - second.trait_mean).var() < 1e-4 * spread(5)


def test_plasticity_is_expressed_and_selected_but_not_inherited():
    forces = dme.Forces(population_size=np.inf, stabilizing=0.1)
    model = dme.Model(forces, CONSTANT, plasticity=dme.Steps([0, 2, 0], [1, 6]))
    lines = {"a": model, "b": dme.Model(forces, dme.Branch("a", 2))}
    times, inherited = [0.5, 1, 4, 6], 2 * np.expm1(-0.1 * np.array([0, 0, 3, 5]))
    wanted = inherited + [0, 2, 2, 0]
    assert dme.predict(model, times).trait_mean == pytest.approx(wanted, abs=1e-6)
    simulated = dme.simulate(lines, times)
    assert simulated["a"].trait_mean == pytest.approx(wanted, abs=1e-6)
    assert simulated["b"].trait_mean[2:] == pytest.approx(wanted[2:], abs=1e-6)


def test_a_years_differential_acts_in_that_year():
    years = np.arange(8) / 4.5
    differential = dme.Differential(dme.Steps([0, 0.9, 0, -0.45, 0], years[[1, 2, 4, 5]]))
    forces = dme.Forces(population_size=np.inf, selection=differential)
    found = dme.predict(dme.Model(forces, dme.Variances(heritability=0.5, phenotypic=2)), years)
    assert found.trait_mean == pytest.approx([0, 0, 0.1, 0.1, 0.1, 0.05, 0.05, 0.05], abs=1e-7)


def test_few_loci_under_a_fluctuating_gradient_warn():
    with pytest.warns(dme.ApproximationWarning, match="its deviations use up about"):
        dme.predict(line(dme.Variances(additive=1, loci=4), 1000), [20], method="diffusion")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dme.Fluctuating(0, 1, -2), "timescale is -2, but must be a finite time"),
        (lambda: dme.Fluctuating(0, 1, dme.Free(-2.0)), "timescale"),
        (lambda: dme.Fluctuating(0, -1, 2), "variance is -1"),
        (lambda: dme.Fluctuating(0, 1, 2, shared="no"), "True or False"),
        (lambda: dme.Differential(dme.Fluctuating(0, 1, 2)), "only for `selection` as a gradient"),
        (lambda: line(CONSTANT, optimum=dme.Fluctuating(0, 1, 2)), "`stabilizing` is 0"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
