"""The path that a sweep takes on an accelerator, run on a CPU that stands in for one."""

import importlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scenarios import TIMES, switch

import dme_jax as dme
from dme_jax._batches.devices import Hardware
from dme_jax._methods.interface import Plan
from dme_jax._numerics.linear import newton
from dme_jax._sweeps import jobs, kernel, members
from dme_jax._sweeps.chunks import Chunks, working_floats

pytestmark = pytest.mark.filterwarnings("ignore::dme_jax.ApproximationWarning")

# The solvers of linear systems that XLA takes from CUDA's libraries, and a mark of sharding.
ON_THE_CARD = r"cu(solver|blas)?_\w+|Sharding"
# A counter that starts from a constant, is compared with a constant, and rises by a constant.
LOOP = re.compile(
    r"stablehlo\.while\((?P<starts>.*?)\) :.*\n(?P<indent> *)cond \{\n"
    r"(?P<test>(?:.*\n)*?)(?P=indent)\} do \{\n(?P<body>(?:.*\n)*?)(?P=indent)\}"
)


def for_cuda(function, *arrays):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arrays).mlir_module()


def is_counted(loop, before):
    """Whether a `while` has a constant trip count. `before` is its function's text up to it.

    Its counter must start from a constant, be compared with a constant, and rise by a constant.
    """
    constants = set(re.findall(r"(%\w+) = stablehlo.(?:constant|get_dimension_size) ", before))
    converted = re.findall(r"(%\w+) = stablehlo.convert (%\w+) ", before)
    constants |= {name for name, source in converted if source in constants}
    test = re.search(
        r"(%\w+) = stablehlo.compare +LT, (%\w+), (%\w+)\b.*\n\s*stablehlo.return \1 ", loop["test"]
    )
    starts = dict(pair.split(" = ") for pair in loop["starts"].split(", "))
    if test is None or (counter := test[2]) not in starts:
        return False
    returned = re.findall(r"%[\w#]+", loop["body"].splitlines()[-1])[list(starts).index(counter)]
    step = re.search(rf"{returned} = stablehlo.add {counter}, (%\w+) ", loop["body"])
    return step is not None and {starts[counter], test[3], step[1]} <= constants


def waits_for_the_host(text):
    """Whatever in a lowered program calls the host, or leaves it a choice that depends on data."""
    found = re.findall(r"stablehlo\.(?:infeed|outfeed|send|recv|case|if)\b", text)
    calls = re.findall(r"stablehlo\.custom_call @(\w+)", text)
    found += [name for name in calls if not re.fullmatch(ON_THE_CARD, name)]
    for match in re.finditer(r"stablehlo\.while", text):
        before = text[: match.start()].rpartition("func.func")[2]
        found += ["while"] * (not is_counted(LOOP.match(text, match.start()), before))
    return found


def test_the_inspection_tells_a_counted_loop_from_one_that_depends_on_data():
    def waits(function):
        return waits_for_the_host(for_cuda(function, np.ones(3)))

    def double(_, x):
        return 2 * x

    assert not waits(lambda x: jax.lax.fori_loop(0, 5, double, x))
    assert waits(lambda x: jax.lax.fori_loop(0, x[0].astype(int), double, x)) == ["while"]
    assert waits(lambda x: jax.lax.fori_loop(x[0].astype(int), 5, double, x)) == ["while"]
    assert waits(lambda x: jax.lax.while_loop(lambda y: y < 9.0, jnp.exp, x[0])) == ["while"]
    assert waits(lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x)) == ["stablehlo.case"]


@pytest.fixture
def on_a_card(monkeypatch):
    """`sweep` as on an accelerator. It also gives the arguments of its solves and checks."""

    def sweep(*arguments, **options):
        solves, checks = [], []
        with monkeypatch.context() as patch:
            for owner, name, calls in (
                (kernel, "_solve_members", solves),
                (jobs, "check_members", checks),
            ):
                real = getattr(owner, name)
                patch.setattr(owner, name, lambda *x, f=real, to=calls: to.append(x) or f(*x))
            module = importlib.import_module("dme_jax._sweeps.sweep")
            patch.setattr(module, "hardware_of", lambda _: Hardware(threads=2, memory=2**33))
            result = dme.sweep(*arguments, **options)
        # A sample is solved first, to count its steps.
        return result, [call for call in solves if call[4] != ("turns",)], checks

    return sweep


def lowered(solve):
    return for_cuda(lambda values: kernel.solve_members(*solve[:-1], values), solve[-1])


def assert_same(result, expected):
    assert (result.cause == expected.cause).all()
    numbers = (x.drop_vars("cause") for x in (result, expected))
    xr.testing.assert_allclose(*numbers, rtol=1e-6, atol=1e-8)


def test_the_default_sweep_has_fixed_loops_and_solves_hard_members_again(on_a_card, monkeypatch):
    monkeypatch.setattr(kernel, "_TYPICAL", 0.0)  # The first loop then serves only the easiest.
    model, grid = switch(after=(-1, 4, 0.5)), {"N_selection": [-1, 1, np.nan]}
    result, solves, (check,) = on_a_card(model, TIMES, grid)
    assert result.ok.values.tolist() == [True, True, False]
    assert_same(result, dme.sweep(model, TIMES, grid))

    first, again, exact = solves
    assert [call[0].name for call in solves] == ["general", "general", "diffusion"]
    assert again[2].turns > first[2].turns and (again[-1] == 0.002).all()
    assert not waits_for_the_host(lowered(first)) + waits_for_the_host(lowered(exact))
    text = for_cuda(lambda *arrays: jobs.check_members(*check[:2], *arrays), *check[2:])
    assert not waits_for_the_host(text)
    on_a_cpu = (*first[:2], first[2]._replace(turns=0), *first[3:])
    assert waits_for_the_host(lowered(on_a_cpu)) == ["while"]


RAMP = dme.Model(
    dme.Forces(
        population_size=500,
        selection=dme.Ramp([0, 0.002], at=[0, 1000]),
        migration=dme.Migration(pulses={700: 0.2}, frequency=0.9),
    ),
    dme.Frequency(0.3),
)


@pytest.mark.parametrize(("method", "model"), [("adaptive", switch()), ("diffusion", RAMP)])
def test_other_methods_have_fixed_loops(method, model, on_a_card):
    arguments, options = (model, TIMES, {"mutation": [5e-5, 2e-4]}), {"method": method}
    result, (solve,), _ = on_a_card(*arguments, check=False, **options)
    assert result.ok.all() and not waits_for_the_host(lowered(solve))
    assert_same(result, dme.sweep(*arguments, check=False, **options))


def test_newtons_method_in_a_fixed_loop_finds_the_root_or_says_that_it_did_not():
    def root(target):
        return newton(lambda x: jnp.exp(x) - target, jnp.zeros(1), fixed_length=True)

    roots, found = jax.jit(jax.vmap(root))(np.array([0.01, 50, -1]))
    assert found.tolist() == [True, True, False]
    np.testing.assert_allclose(roots[:2, 0], np.log([0.01, 50]), rtol=1e-9)
    assert not waits_for_the_host(for_cuda(root, 1.0))


def test_chunks_follow_the_memory_of_a_card_unless_their_size_is_given():
    floats = working_floats(Plan(nodes=96, steps=1024, turns=64), 40, 101, False)

    def size(memory, count=10**6, given=None):
        return Chunks(Hardware(2, memory), count, 101, given).size(floats)

    assert size(2**35) == 8 * size(2**32) > 1000 and 8 * floats * size(2**32) < 2**32
    assert size(2**10) == 1 and size(2**35, count=200) == 128
    assert size(None, given=300) == size(2**10, given=300) == 300 and size(None, 5, 300) == 5


def test_a_cards_memory_is_shared_among_its_threads():
    class Card:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 6000}

    assert Hardware.of(Card(), threads=6, devices=3) == Hardware(6, 3000)
    assert not Hardware.of(jax.devices("cpu")[0], 2).is_accelerator


def test_a_store_resumes_with_another_size_of_chunk(on_a_card, tmp_path, monkeypatch):
    monkeypatch.setattr(members, "_BLOCK", 3)
    arguments = switch(), TIMES, {"N_selection": np.linspace(-1, 1, 20)}
    options = {"method": "diffusion", "check": False}

    def stop(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dme.sweep(*arguments, store=tmp_path, progress=stop, **options)
    result, solves, _ = on_a_card(*arguments, store=tmp_path, chunk_size=9, **options)
    assert [len(call[-1]) for call in solves] == [9, 9]  # Each holds three of the store's blocks.
    assert_same(result, dme.sweep(*arguments, **options))


def test_a_chunk_that_overflows_the_memory_is_halved(monkeypatch):
    arguments, solve = (
        (switch(), TIMES, {"N_selection": np.linspace(-1, 1, 20)}),
        kernel._solve_members,
    )
    expected = dme.sweep(*arguments, method="diffusion", check=False)

    def cramped(*arguments):
        if len(arguments[-1]) > 8:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return solve(*arguments)

    monkeypatch.setattr(kernel, "_solve_members", cramped)
    assert_same(dme.sweep(*arguments, method="diffusion", check=False, chunk_size=16), expected)


@pytest.mark.parametrize("size", [0, -4, 2.5, "big"])
def test_a_bad_chunk_size_is_refused(size):
    with pytest.raises(ValueError, match="chunk_size"):
        dme.sweep(switch(), TIMES, {"N_selection": [0]}, chunk_size=size)
