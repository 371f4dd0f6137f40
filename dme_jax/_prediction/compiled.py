"""Compiling functions of models, with little overhead on each call."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_ARRAYS = (np.ndarray, np.generic, jax.Array)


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


def compiled(function: Callable) -> Callable:
    """`function` under `jax.jit`, with all arguments that are not arrays held static."""

    @jax.jit
    @functools.wraps(function)
    def traced(packed: Packed) -> Any:
        return function(*packed.unpack())

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return traced(Packed.of(arguments))

    return call
