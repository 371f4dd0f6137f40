"""`predict` under JAX's transformations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenarios import TIMES, switch

import dme_jax as dme

GENERATIONS = np.array([100.0, 20.0, 37.5, 100.0, 0.0, 65.0])


def stepping(x):
    """Every kind of number. Two forces switch together, at one of the output times."""
    forces = dme.Forces(
        population_size=dme.Steps(x[:2], at=x[2:3]),
        selection=dme.Steps(x[3:5], at=x[5:6]),
        overdominance=x[6],
        mutation=x[7],
        back_mutation=x[8],
    )
    start = dme.Equilibrium(dme.Forces(population_size=x[9], selection=x[10], mutation=x[11]))
    return dme.Model(forces, start, dme.Loci(x[12:14], x[14:16], x[16:18]), x[18])


def curving(x):
    forces = dme.Forces(
        population_size=dme.Ramp(x[:2], at=x[2:4]),
        selection=dme.Spline(x[4:7], at=[0, 50, 100]),
        overdominance=lambda t: x[7] * jnp.cos(t / x[8]),
        mutation=0.004,
    )
    return dme.Model(forces, dme.Averages(x[9], x[10]))


STEPPING = np.array(
    [100, 60, 37.5, 0.001, 0.01, 37.5, 0.004, 3e-3, 2e-3, 80, -0.004, 4e-3, 1, 0.6, 3, 2, 1, 0.5, 7]
)
CURVING = np.array([100, 60, 10, 80, 0.01, -0.01, 0.005, 0.01, 30, 0.4, 0.3])
METHODS = [dme.GeneralMaxEnt(nodes=48), dme.Diffusion(nodes=24)]


def series(build, method):
    def run(x):
        result = dme.predict(build(x), GENERATIONS, method=method)
        return jnp.stack([result.trait_mean, result.heterozygosity])

    return run


@pytest.mark.parametrize("method", METHODS, ids=lambda m: m.name)
@pytest.mark.parametrize(
    ("build", "x"), [(stepping, STEPPING), (curving, CURVING)], ids=["steps", "curves"]
)
def test_derivatives_match_finite_differences(build, x, method):
    run = series(build, method)
    both = jax.jit(lambda x: jax.jacfwd(lambda x: (run(x),) * 2, has_aux=True)(x))
    jacobian = both(x)[0] * x
    differences = [(both(x + h)[1] - both(x - h)[1]) / 2e-3 for h in 1e-3 * np.diag(x)]
    smooth = GENERATIONS != 37.5  # The result has a corner in a switch time that it coincides with.
    # Differences magnify the ODE solver's own error, which the derivatives do not share.
    loose = {"rtol": 1e-3, "atol": 1e-4 if method.exact else 3e-4}
    assert_allclose(jacobian[:, smooth], np.stack(differences, -1)[:, smooth], **loose)
    assert abs(jacobian[:, 0]).max(axis=0).min() > 2e-4
    if build is stepping:
        assert not jacobian[:, 1, np.array([2, 5])].any()  # A switch leaves earlier times alone.
        assert_allclose(
            jax.jit(jax.grad(lambda x: run(x)[0, 0]))(x) * x, jacobian[0, 0], atol=1e-10
        )


def after(selection, method):
    return dme.predict(switch((0.5, 0, 1), (selection, 0, 1)), TIMES, method=method)


def test_the_derivative_is_right_at_equilibrium_where_the_solution_is_flat():
    slope = jax.jacfwd(lambda s: after(s, "general").trait_mean)(0.5)
    exact = (after(0.501, "diffusion").trait_mean - after(0.499, "diffusion").trait_mean) / 0.002
    assert_allclose(slope, exact, atol=1e-3)


@pytest.mark.parametrize("method", ["general", "diffusion"])
def test_a_bad_member_of_a_batch_fails_alone(method):
    batch = jax.jit(jax.vmap(lambda s: after(s, method)))(jnp.array([1, jnp.nan, 1e9, -2]))
    assert batch.ok.tolist() == [True, False, False, True]
    assert batch.error is None
    assert np.isnan(batch.trait_mean[1:3]).all()
    assert_allclose(batch.trait_mean[3], after(-2, method).trait_mean, atol=1e-4)


def test_the_model_and_the_times_can_be_arguments():
    def trait(model, times):
        return dme.predict(model, times, method=METHODS[1]).trait_mean

    by_model, by_time = jax.jit(jax.jacrev(trait, (0, 1)))(switch(), TIMES)
    h = 1e-2 * (TIMES > 0)
    assert_allclose(
        np.diag(by_time)[1:],
        (trait(switch(), TIMES + h) - trait(switch(), TIMES - h))[1:] / 2e-2,
        rtol=1e-5,
    )
    assert_allclose(by_model.loci.counts[:, 0], trait(switch(), TIMES), atol=1e-9)
    negative = eqx.tree_at(lambda m: m.forces.mutation, switch(), jnp.array(-1e-5))
    assert np.isnan(jax.jit(trait)(negative, TIMES)).all()
    with pytest.raises(ValueError, match="mutation is -1e-05"):
        trait(negative, TIMES)


@pytest.mark.parametrize("method", METHODS, ids=lambda m: m.name)
def test_a_prediction_and_its_gradient_lower_for_cuda(method):
    function = jax.jit(jax.value_and_grad(lambda x: series(stepping, method)(x).sum()))
    assert jax.export.export(function, platforms=["cuda"])(STEPPING).platforms == ("cuda",)


def test_short_lists_of_times_share_a_program_and_keep_their_values(compilations):
    whole = dme.predict(switch(), TIMES, check=False)
    compilations.clear()
    some = dme.predict(switch(), TIMES[[4, 1]], check=False)
    assert not compilations
    assert_allclose(some.effective_forces, whole.effective_forces[[4, 1]], rtol=1e-12)
