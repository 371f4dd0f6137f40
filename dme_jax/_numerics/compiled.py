"""Compiling functions of models, with little overhead on each call."""

import contextlib
import functools
import gc
import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Shaped

_ARRAYS = (np.ndarray, np.generic, jax.Array)
_PLAIN = (int, float, str, bool)  # Asking whether one is a `jax.Array` is slow.
_SMALL, _DOUBLE = 1024, np.dtype(np.float64)
# These programs are long loops of tiny operations. XLA's newer code generator takes about twice as
# long to compile them, and its library kernels repay their calls only for products. LLVM's higher
# levels add half again, and gain nothing.
_TUNING = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
}

_COMPILING = threading.RLock()

with ThreadPoolExecutor(1) as _thread:  # This module may first be imported under `jit`.
    _UNTRACED = _thread.submit(get_opaque_trace_state).result()


def under_transformation() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    return get_opaque_trace_state() != _UNTRACED


@custom_vmap
def batch_max(x: Shaped[Array, "..."]) -> Shaped[Array, ""]:
    """The greatest entry, over the axes of any enclosing `vmap` too.

    A `cond` on it runs one branch for the whole batch, where `vmap` would otherwise run both.
    """
    return jnp.max(x)


@batch_max.def_vmap
def _(size: int, is_batched: list[bool], x: Shaped[Array, "..."]) -> tuple[Shaped[Array, ""], bool]:
    return batch_max(x), False


@jax.tree_util.register_pytree_node_class
class Packed:
    """Any tree as flat arrays and a hashable rest, which `jax.jit` takes and returns cheaply."""

    __slots__ = ("arrays", "rest")

    def __init__(self, arrays: Any, rest: tuple) -> None:
        self.arrays, self.rest = arrays, rest

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        arrays, others = [], []
        for i, x in enumerate(leaves):
            if isinstance(x, np.ndarray) or (type(x) not in _PLAIN and isinstance(x, _ARRAYS)):
                arrays.append(x)
            else:
                others.append((i, x))
        return cls(arrays, (structure, tuple(others)))

    def unpack(self) -> Any:
        structure, others = self.rest
        leaves = list(self.arrays)
        for i, leaf in others:
            leaves.insert(i, leaf)
        return jax.tree.unflatten(structure, leaves)

    def bundled(self, xp: Any, kinds: Any) -> "Packed":
        """With its small float64 arrays of these kinds as one. Each costs microseconds to pass."""
        small, others, shapes = [np.zeros(0)], [], []
        for x in self.arrays:
            joins = isinstance(x, kinds) and x.size <= _SMALL and x.dtype == _DOUBLE
            (small if joins else others).append(x)
            shapes.append(x.shape if joins else None)
        joined = (
            np.concatenate(small, axis=None) if xp is np else xp.hstack([*map(xp.ravel, small)])
        )
        return Packed([joined, *others], (self.rest, tuple(shapes)))

    def unbundled(self) -> "Packed":
        (rest, shapes), (joined, *others), arrays, end = self.rest, self.arrays, [], 0
        for shape in shapes:
            if shape is None:
                arrays.append(others.pop(0))
            else:
                start, end = end, end + math.prod(shape)
                arrays.append(joined[start:end].reshape(shape))
        return Packed(arrays, rest)

    def tree_flatten(self) -> tuple[Any, tuple]:
        return self.arrays, self.rest

    @classmethod
    def tree_unflatten(cls, rest: tuple, arrays: Any) -> "Packed":
        return cls(arrays, rest)


@functools.cache
def _tuning(heavy: bool) -> dict[str, Any]:
    """Those of `_TUNING` that this version of XLA knows."""
    wanted = dict(_TUNING) if jax.default_backend() == "cpu" else {}
    if jax.config.read("jax_disable_most_optimizations") and not heavy:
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


def with_deep_stack(function: Callable, *arguments: Any) -> Any:
    """Call a function whose own calls nest deeply, as tracing's do.

    CPython maps its stack in small pieces, and unmaps each as soon as it is left, so a loop at the
    edge of one makes two system calls a turn. A huge frame gets a piece with as much to spare.
    """
    return function(*arguments)


with_deep_stack.__code__ = with_deep_stack.__code__.replace(co_stacksize=2**16)


def _launched(program: Callable, known: set[Any], packed: Packed) -> Any:
    """Threads wait for a program's first run, so that they do not each compile it."""
    form = packed.rest, tuple(array.shape for array in packed.arrays)
    if form in known:
        return program()(packed)
    with _COMPILING, _uncollected():
        results = with_deep_stack(program(), packed)
    known.add(form)
    return results


def compiled(function: Callable, *, heavy: bool = False) -> Callable:
    """`function` under `jax.jit`, with all arguments that are not arrays held static.

    Outside any transformation it returns NumPy arrays. A `heavy` program costs more to run than to
    compile, so it is optimised even under `jax_disable_most_optimizations`.
    """

    @functools.wraps(function)
    def unpacking(packed: Packed) -> Any:
        return function(*packed.unpack())

    @functools.wraps(function)
    def unbundling(bundle: Packed) -> Packed:
        return Packed.of(unpacking(bundle.unbundled())).bundled(jnp, _ARRAYS)

    plain, known = jax.jit(unpacking), set()
    tuned = functools.cache(lambda: jax.jit(unbundling, compiler_options=_tuning(heavy)))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # Only the outermost `jit` may set compiler options.
        if under_transformation():
            return plain(Packed.of(arguments))
        # A result may be asked for more after the `with` block in which it was made has ended.
        with contextlib.nullcontext() if jax.enable_x64.value else jax.enable_x64(True):
            results = _launched(tuned, known, Packed.of(arguments).bundled(np, np.ndarray))
        return Packed([*map(np.asarray, results.arrays)], results.rest).unbundled().unpack()

    return call
