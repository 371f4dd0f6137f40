"""Uniform starts and new mutations, against closed forms and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax import NewMutation, Ramp, Steps, Uniform

TIMES = np.array([0.0, 10, 30, 60])


def model(start, size=50, loci=None, origin=None, **forces):
    return dme.Model(dme.Forces(population_size=size, **forces), start, loci, origin)


def exact(model, times=TIMES):
    return dme.predict(model, times, method="diffusion")


def neutral_heterozygosity(at, size=50):
    return (at <= TIMES) * (1 - 0.5 / size) / size * np.exp(-(TIMES - at) / (2 * size))


@pytest.mark.parametrize("method", ["diffusion", "general", "wright-fisher"])
def test_a_uniform_start_loses_a_third_at_the_rate_of_drift(method):
    found = dme.predict(model(Uniform()), TIMES, method=method, check=False)
    assert_allclose(found.frequency, 0.5, atol=1e-6)
    rtol = {"diffusion": 1e-6, "general": 0.06, "wright-fisher": 0.004}[method]
    assert_allclose(found.heterozygosity, np.exp(-TIMES / 100) / 3, rtol=rtol)


def test_a_uniform_start_fixes_as_kimura_says_with_its_derivative():
    def closed(selection):
        return 1 / -jnp.expm1(-200 * selection) - 1 / (200 * selection)

    def fixed(selection):
        return exact(model(Uniform(), selection=selection), [5000]).frequency[0]

    found = jax.jit(jax.value_and_grad(fixed))(0.01)
    assert_allclose(found, jax.value_and_grad(closed)(0.01), rtol=1e-5)
    grid = np.array([-0.02, 0.01])
    swept = dme.sweep(model(Uniform()), [5000], {"selection": grid}, method="diffusion")
    assert_allclose(swept.frequency[:, 0], closed(grid), rtol=1e-5)


def test_simulated_uniform_starts_follow_the_chain():
    many = model(Uniform(), loci=dme.Loci([1], [1000]), origin=3, selection=0.02)
    seen = dme.simulate(many, TIMES, replicates=50, seed=0)
    chain = dme.predict(many, TIMES, method="wright-fisher")
    assert_allclose(seen.heterozygosity, chain.heterozygosity, atol=0.003)
    assert_allclose(seen.trait_mean, chain.trait_mean, atol=12)


@pytest.mark.parametrize("at", [0, -25.5, 10, 17.5, 100])
def test_a_neutral_mutation_is_absent_and_then_keeps_one_copy_on_average(at):
    found = exact(model(NewMutation(at), loci=dme.Loci([2], [3])))
    p = (at <= TIMES) / 100
    assert_allclose(found.frequency, p, atol=1e-9)
    assert_allclose(found.trait_mean, 6 * (2 * p - 1), atol=1e-8)
    assert_allclose(found.heterozygosity, neutral_heterozygosity(at), atol=1e-9)
    assert_allclose(found.genetic_variance, 12 * neutral_heterozygosity(at), atol=1e-8)


@pytest.mark.parametrize(("size", "selection"), [(50, -0.01), (2500, 0.01)])
def test_a_new_mutation_fixes_as_kimura_says(size, selection):
    found = exact(model(NewMutation(-40), size, selection=selection), [10_000]).frequency
    assert_allclose(found, np.expm1(-2 * selection) / np.expm1(-4 * size * selection), rtol=1e-5)


def rising(t):
    return 0.01 + t / 2000


# The forces, when the mutation arises, and the same forces counted from then.
RETIMED = {
    "steps, later": (Steps([0.1, 0.03, -0.02], [5, 40]), 10, Steps([0.03, -0.02], [30])),
    "steps, earlier": (Steps([0.1, 0.03, -0.02], [0, 40]), -10, Steps([0.03, -0.02], [50])),
    "ramp, later": (Ramp([0, 0.04], [0, 40]), 10, Ramp([0.01, 0.04], [0, 30])),
    "function, earlier": (rising, -10, Ramp([0.01, 0.04], [10, 70])),
    "tracking, later": (dme.Tracking(Steps([1, 2], [20]), 0.01), 10, Steps([0.01, 0.02], [10])),
}


@pytest.mark.parametrize("case", RETIMED)
def test_forces_stay_on_the_common_clock(case):
    selection, at, own = RETIMED[case]
    found = exact(model(NewMutation(at), selection=selection), TIMES[1:])
    expected = exact(model(dme.Frequency(0.01), selection=own), TIMES[1:] - at)
    assert_allclose(found.frequency, expected.frequency, rtol=1e-4)


@pytest.mark.parametrize("at", [-15, 0, 20])
def test_simulated_mutations_follow_the_chain_in_every_line(at):
    def line(start, selection, *loci):
        size = Steps([20, 40], [20])
        return model(start, size, *loci, selection=Steps([0.05, selection], [40]), mutation=1e-3)

    lines = {
        "a": line(NewMutation(at), 0.0, dme.Loci([1], [1000]), 0),
        "b": line(dme.Branch("a", 10), -0.1),
    }
    reports = []
    seen = dme.simulate(lines, TIMES, replicates=50, seed=0, progress=lambda *x: reports.append(x))
    assert min(reports)[0] >= 0 and reports[-1] == (110, 110)
    for name, chain in dme.predict(lines, TIMES, method="wright-fisher").items():
        assert_allclose(seen[name].frequency[1:], chain.frequency[1:], rtol=0.04, atol=1e-12)
        assert_allclose(seen[name].trait_mean[1:], chain.trait_mean[1:], atol=6)
        assert_allclose(chain.exact.frequency, chain.frequency, rtol=0.08, atol=1e-12)
    if at > 0:
        assert seen["a"].frequency[0] == 0 and seen["a"].trait_mean[0] == pytest.approx(-25)
        assert_allclose(chain.observables[0], [-25, 0, 2000 * np.log(1e-3), 0], atol=1e-9)


@pytest.mark.parametrize("size", [Steps([40, 80], [20]), Ramp([40, 80], [0, 50])])
def test_the_age_has_a_derivative_under_jit_and_vmap(size):
    def final(at):
        changing = model(NewMutation(at), size, selection=Steps([0.04, 0.01], [25]))
        return dme.predict(changing, TIMES, method=dme.Diffusion(nodes=24)).frequency[-1]

    ages = np.array([-12.0, 14, 33, 70])[:, None] + [-0.05, 0, 0.05]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(final)))(ages.ravel())
    assert_allclose(slopes[1::3], (values[2::3] - values[::3]) / 0.1, rtol=2e-3, atol=1e-12)
    assert values[4] == pytest.approx(final(14.0), rel=1e-5)


def test_a_bad_traced_value_gives_nan_even_before_the_mutation():
    def first(size, time):
        return exact(model(NewMutation(20), size), time[None]).frequency[0]

    found = jax.vmap(first)(jnp.array([50.0, -1, 50]), jnp.array([5.0, 5, -5]))
    assert_allclose(found, [0, np.nan, np.nan])


def test_a_sweep_moves_the_age_and_the_size_of_one_copy():
    grid = {"start.at": [-25.5, 0, 17.5, np.nan], "population_size": [50, 200]}
    swept = dme.sweep(model(NewMutation()), TIMES, grid, method="diffusion")
    expected = [[neutral_heterozygosity(at, n) for n in (50, 200)] for at in (-25.5, 0, 17.5)]
    assert_allclose(swept.heterozygosity[:3], expected, atol=1e-9)
    assert "start.at is nan" in swept.cause[3, 0].item()


@pytest.mark.parametrize("at", [-10, 15])
def test_the_flux_counts_only_selection_since_time_zero(at):
    found = exact(model(NewMutation(at), selection=0.03))
    first = found.frequency[0] if at < 0 else 0.01 * (at <= TIMES)
    assert_allclose(found.fitness_flux, 0.06 * (found.frequency - first), atol=1e-10)


@pytest.mark.parametrize("method", ["general", "smooth", "continuous", "two-state"])
def test_methods_that_cannot_follow_one_copy_say_so(method):
    message = f'The {method} method cannot follow a NewMutation.*method="diffusion"'
    with pytest.raises(ValueError, match=message):
        dme.predict(model(NewMutation()), TIMES, method=method)
    with pytest.raises(ValueError, match=message):
        dme.sweep(model(NewMutation()), TIMES, {"selection": [0, 0.1]}, method=method)


def test_what_makes_no_sense_is_refused_by_name():
    with pytest.raises(ValueError, match="NewMutation's at is -2.5.*Round it"):
        dme.simulate(model(NewMutation(-2.5)), TIMES)
    with pytest.raises(ValueError, match="days"):
        dme.simulate(model(NewMutation(-1e12)), TIMES)
    with pytest.raises(ValueError, match="Truncation.*the start is a NewMutation"):
        model(NewMutation(), selection=dme.Truncation(0.5))
    with pytest.raises(ValueError, match="no segregating loci"):
        dme.predict(model(Uniform()), TIMES, method="two-state")
