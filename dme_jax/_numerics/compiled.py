"""Compiling functions of models, with little overhead on each call."""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

_ARRAYS = (np.ndarray, np.generic, jax.Array)
# These programs are long loops of tiny operations. XLA's newer code generator takes about twice as
# long to compile them, and its library kernels cost more to call than they save. LLVM's higher
# levels add half again, and gain nothing.
_TUNING = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
}

_COMPILING = threading.RLock()

with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
    _UNTRACED = get_opaque_trace_state()


@jax.tree_util.register_pytree_node_class
class Packed:
    """Any tree as flat arrays and a hashable rest, which `jax.jit` takes and returns cheaply."""

    __slots__ = ("arrays", "rest")

    def __init__(self, arrays: Any, rest: tuple) -> None:
        self.arrays, self.rest = arrays, rest

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        others = tuple((i, x) for i, x in enumerate(leaves) if not isinstance(x, _ARRAYS))
        return cls([x for x in leaves if isinstance(x, _ARRAYS)], (structure, others))

    def unpack(self) -> Any:
        structure, others = self.rest
        leaves = list(self.arrays)
        for i, leaf in others:
            leaves.insert(i, leaf)
        return jax.tree.unflatten(structure, leaves)

    def tree_flatten(self) -> tuple[Any, tuple]:
        return self.arrays, self.rest

    @classmethod
    def tree_unflatten(cls, rest: tuple, arrays: Any) -> "Packed":
        return cls(arrays, rest)


@functools.cache
def _tuning() -> dict[str, Any]:
    """Those of `_TUNING` that this version of XLA knows."""
    wanted = dict(_TUNING) if jax.default_backend() == "cpu" else {}
    if jax.config.read("jax_disable_most_optimizations"):
        wanted.pop("xla_backend_optimization_level", None)

    def knows(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: 0).lower().compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return wanted if knows(wanted) else {k: x for k, x in wanted.items() if knows({k: x})}


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Tracing makes so many objects that looking among them for garbage slows it."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _launched(program: Callable, known: set[Any], packed: Packed) -> Any:
    """Threads wait for a program's first run, so that they do not each compile it."""
    form = packed.rest, tuple(array.shape for array in packed.arrays)
    if form in known:
        return program()(packed)
    with _COMPILING, _uncollected():
        results = program()(packed)
    known.add(form)
    return results


def compiled(function: Callable) -> Callable:
    """`function` under `jax.jit`, with all arguments that are not arrays held static.

    Outside any transformation it returns NumPy arrays.
    """

    @functools.wraps(function)
    def unpacking(packed: Packed) -> Any:
        return function(*packed.unpack())

    plain, known = jax.jit(unpacking), set()
    tuned = functools.cache(lambda: jax.jit(unpacking, compiler_options=_tuning()))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # Only the outermost `jit` may set compiler options.
        if get_opaque_trace_state() != _UNTRACED:
            return plain(Packed.of(arguments))
        # A result may be asked for more after the `with` block in which it was made has ended.
        with contextlib.nullcontext() if jax.enable_x64.value else jax.enable_x64(True):
            return jax.tree.map(np.asarray, _launched(tuned, known, Packed.of(arguments)))

    return call
