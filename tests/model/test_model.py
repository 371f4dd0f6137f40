"""Schedules, loci, and the messages for bad input."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenarios import TIMES, switch
from scipy import interpolate, stats

import dme_jax as dme
from dme_jax import Forces, Free
from dme_jax._model.genetics.reduction import reduce_loci

AT, VALUES, T = [2.0, 5, 6, 10], [1.0, 3, 2, 8], np.linspace(0, 12, 25)


def test_schedules_match_numpy_and_scipy():
    assert_allclose(dme.Steps([1, 2, 3], [2, 5])([0, 2, 4.9, 5, 9]), [1, 2, 2, 3, 3])
    assert_allclose(dme.Ramp(VALUES, AT)(T), np.interp(T, AT, VALUES))
    natural = interpolate.CubicSpline(AT, np.log(VALUES), bc_type="natural")
    assert_allclose(dme.Spline(VALUES, AT, log=True)(T), np.exp(natural(T.clip(2, 10))))


@pytest.mark.parametrize("given", [{}, {"ploidy": 1}, {"inbreeding": 0.5}, {"plasticity": 2.0}])
def test_replacing_one_argument_of_a_model_keeps_the_others(given):
    before, after = (Forces(population_size=size) for size in (10, 20))
    model = dataclasses.replace(dme.Model(before, dme.Frequency(0.2), **given), forces=after)
    assert eqx.tree_equal(model, dme.Model(after, dme.Frequency(0.2), **given))


def test_scaled_forces_keep_their_kind_and_their_times():
    forces = Forces.scaled(
        population_size=50,
        N_selection=dme.Steps([1, 2], [7]),
        N_overdominance=jnp.cos,
        four_N_mutation=Free(2, 1, 4),
    )
    assert_allclose(
        [forces.selection(6.0), forces.selection(7.0), forces.overdominance(0.0)],
        [0.02, 0.04, 0.02],
    )
    assert_allclose(
        [forces.mutation.initial, forces.mutation.lower, forces.mutation.upper], [0.01, 0.005, 0.02]
    )


def test_dominance_in_other_tools_conventions():
    slim = Forces.from_slim(population_size=100, s=0.02, h=0.1)
    dadi = Forces.from_dadi(population_size=100, gamma=2, h=0.1)
    for forces in (slim, dadi):
        # The heterozygote's and the homozygote's advantages.
        assert_allclose(
            [forces.selection + forces.overdominance, 2 * forces.selection], [0.002, 0.02]
        )


def test_a_function_is_read_anew_by_each_model():
    setting = {"size": 100.0}

    def size(t):
        return setting["size"] + 0 * t

    first = Forces(population_size=size)
    setting["size"] = 200.0
    assert jax.tree.structure(first) != jax.tree.structure(second := Forces(population_size=size))
    assert (first.population_size(1.0), second.population_size(1.0)) == (100, 200)


def test_a_distribution_keeps_its_moments():
    loci = dme.Loci.from_distribution(stats.gamma(0.5, scale=2), 1000)
    assert_allclose(
        [loci.counts @ loci.effects**k for k in range(3)], [1000, 1000, 3000], rtol=1e-4
    )


@pytest.mark.parametrize("own_frequencies", [False, True])
def test_many_loci_become_few_classes_with_an_honest_error(own_frequencies):
    rng = np.random.default_rng(0)
    effects, p = (
        rng.normal(size=20_000),
        rng.uniform(0.05, 0.95, 20_000) if own_frequencies else 0.3,
    )
    model = dme.Model(Forces(population_size=9), dme.Frequency(p), dme.Loci(effects))
    reduced, stated = reduce_loci(model)
    assert (
        reduced.loci.effects.size <= (100 if own_frequencies else 24)
        and reduce_loci(model)[0].loci.effects is reduced.loci.effects
    )

    def response(m):
        odds = m.start.p / (1 - m.start.p) * np.exp(3 * m.loci.effects)
        return m.loci.counts @ (m.loci.effects * (odds - 1) / (odds + 1)) / abs(effects).sum()

    assert abs(response(reduced) - response(model)) < stated < (0.05 if own_frequencies else 1e-3)


def test_a_long_list_predicts_as_its_loci_do():
    effects = np.random.default_rng(0).exponential(0.3, 24)
    whole = dme.predict(switch(loci=dme.Loci(effects, np.full(24, 2))), TIMES, method="diffusion")
    listed = dme.predict(switch(loci=dme.Loci(np.tile(effects, 2))), TIMES, method="diffusion")
    assert whole.reduction_error == 0 < listed.reduction_error < 1e-3
    assert_allclose(listed.trait_mean, whole.trait_mean, atol=1e-6)


def one(**forces):
    return dme.Model(Forces(**{"population_size": 100} | forces), dme.Frequency(0.5))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: one(population_size=-5), "population_size is -5, but must be .* above 0"),
        (lambda: one(population_size=dme.Steps([9, 0], [1])), r"population_size\[1\] is 0"),
        (lambda: one(mutation=-1e-3), "mutation is -0.001"),
        (lambda: one(selection=np.nan), "selection is nan"),
        (lambda: one(selection="0.1"), "not a number"),
        (lambda: one(selection=[0, 1]), "Use Steps"),
        (lambda: one(selecton=0), "Did you mean 'selection'"),
        (lambda: one(selection=lambda t: 1 if t < 5 else 0), "jnp.where in place of `if`"),
        (lambda: dme.Steps([0, 1, 2], [5, 3]), "out of order: 3 follows 5"),
        (lambda: dme.Steps([0, 1], [1, 2]), "one more value"),
        (lambda: dme.Ramp([0, 1], [1]), "one value for each time"),
        (lambda: dme.Loci([1, 2], [3, 4, 5]), "counts has 3 entries"),
        (lambda: dme.Loci([]), "effects is empty"),
        (lambda: dme.Loci.from_distribution(stats.cauchy(), 9), "finite variance"),
        (lambda: dme.Equilibrium(Forces(population_size=9)), "mutation is 0"),
        (lambda: dme.Equilibrium(Forces(population_size=jnp.exp, mutation=0.1)), "is a schedule"),
        (lambda: dme.Frequency(1.2), "start.frequency is 1.2"),
        (lambda: dme.Averages(0.1, 0.3), "must be below 0.18"),
        (lambda: dme.Model(one().forces, dme.Frequency([0.1, 0.2])), "2 entries"),
        (lambda: dme.Model(one().forces, 0.5), "start is a float"),
        (
            lambda: Forces.scaled(population_size=Free(9), N_selection=1),
            "one known population_size",
        ),
        (lambda: Free(0, 1, -1), "not below its upper"),
        (lambda: dme.FreeCurve(2), "3 or more"),
        (lambda: dme.Observations([0, 1], [1]), "there are 2 times"),
        (lambda: dme.Observations([0], [np.nan]), "hold no values"),
        (lambda: dme.Observations([0], [1], standard_errors={"trait_mean": -1}), "is -1"),
        (lambda: dme.GeneralMaxEnt(epsilon=0), "epsilon is 0"),
        (lambda: dme.predict(one(), [-1]), r"times\[0\] is -1"),
        (lambda: dme.predict(one(), []), "one or more"),
        (lambda: dme.predict(one(), [1], method="exact"), "Unknown method"),
        (
            lambda: dme.predict(one(), [1], method=dme.GeneralMaxEnt(observables="H")),
            "Unknown observable",
        ),
        (lambda: dme.predict(one(selection=Free(0)), [1]), "still has Free values: selection"),
        (
            lambda: dme.predict(one(population_size=lambda t: 9 - t), [20]),
            "population_size is -0.0\\d+ at generation 9",
        ),
    ],
)
def test_bad_input_names_the_value_and_the_fix(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match='update\\("jax_enable_x64", True'):
        dme.predict(one(), [1])
