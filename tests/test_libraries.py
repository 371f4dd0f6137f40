"""What the package takes from its libraries beyond their stable interfaces, a test for each."""

import re
from pathlib import Path

import cloudpickle
import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax._model.functions import detach
from dme_jax._model.numbers import HostModule, construct_unchecked
from dme_jax._numerics.compiled import batch_max, under_transformation


def test_no_private_module_of_a_library_is_imported():
    private = re.compile(r"^\s*(?:from|import) (?!dme_jax)\w[\w.]*\.(?:_[a-z]|internal)", re.M)
    assert private.search("import equinox.internal") and private.search("from jax._src import x")
    sources = Path(dme.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if private.search(path.read_text("utf-8"))] == []


def test_jax_extend_jaxpr_eqn_and_literal_can_be_rebuilt():
    traced = jax.make_jaxpr(lambda x: x * np.array(2.0))(np.ones(()))
    (step,) = traced.jaxpr.eqns
    variable, literal = step.invars
    step = step.replace(invars=[variable, Literal(np.array(3.0), literal.aval)])
    assert jaxpr_as_fun(ClosedJaxpr(traced.jaxpr.replace(eqns=[step]), []))(5.0) == [15]


def test_jax_extend_an_inner_jit_keeps_its_jaxpr_and_constants_in_its_params():
    heights = np.array([2.0, 3.0])
    (step,) = jax.make_jaxpr(jax.jit(lambda x: x * heights))(1.0).jaxpr.eqns
    (inner,) = (x for x in step.params.values() if isinstance(x, Jaxpr | ClosedJaxpr))
    assert_allclose(inner.consts, [heights])


def test_jax_extend_a_closed_jaxpr_can_take_other_constants():
    traced = jax.make_jaxpr(lambda x: x * np.array([2.0, 3.0]))(1.0)
    run = jaxpr_as_fun(ClosedJaxpr(detach(traced)[0], [np.array([4.0, 5.0])]))
    assert_allclose(run(2.0), [[8, 10]])


def test_jax_pretty_print_shows_every_operation_and_number():
    functions = (lambda x: x * 0.1, lambda x: x * (0.1 + 1e-16), lambda x: x + 0.1)
    texts = {jax.make_jaxpr(f)(1.0).jaxpr.pretty_print(use_color=False) for f in functions}
    assert len(texts) == 3


def test_jax_extend_get_opaque_trace_state_differs_under_each_transformation():
    seen = []

    def look(x):
        seen.append(under_transformation())
        return x.sum()

    for transformed in (look, jax.jit(look), jax.grad(look), jax.vmap(look)):
        transformed(jnp.ones(2))
    assert seen == [False, True, True, True]


def test_jax_custom_vmap_keeps_a_cond_from_running_both_branches():
    def halved(x):
        return jax.lax.cond(batch_max(x > 0), lambda: x / 2, lambda: x)

    twice = jax.vmap(jax.vmap(halved))
    assert "cond" in str(jax.make_jaxpr(twice)(jnp.ones((2, 2))))
    assert_allclose(twice(jnp.array([[-2.0, -4.0], [-6.0, 2.0]])), [[-1, -2], [-3, 1]])


def test_cloudpickle_reduces_a_class_with_its_tracking_id_last_but_one(tmp_path):
    class Local:
        pass

    with (tmp_path / "unused").open("wb") as file:
        make, arguments, *_ = cloudpickle.Pickler(file).reducer_override(Local)
    assert make(*arguments) is Local
    assert make(*arguments[:-2], None, arguments[-1]) is not Local


def test_diffrax_dense_interpolation_keeps_each_step_in_ts_ts_size_and_infos():
    record = diffrax.diffeqsolve(
        *(diffrax.ODETerm(lambda t, y, _: -y), diffrax.Euler(), 0.0, 1.0, 0.5, 1.0),
        saveat=diffrax.SaveAt(dense=True),
        max_steps=4,
    ).interpolation
    assert record.ts_size == 3
    assert_allclose(record.ts, [0, 0.5, 1, np.inf, np.inf])
    assert_allclose(record.infos["y1"][:2], [0.5, 0.25])


def test_equinox_keeps_a_modules_fields_in_its_dict():
    class Pair(HostModule):
        first: float
        second: str = eqx.field(static=True)

    made = construct_unchecked(Pair, first=1.0, second="a")
    assert vars(Pair(1.0, "a")) == vars(made) and eqx.tree_equal(made, Pair(1.0, "a"))
    assert jax.tree.map(lambda x: 2 * x, made).first == 2
