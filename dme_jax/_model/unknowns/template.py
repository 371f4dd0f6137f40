"""Templates: models that hold indices into a vector of parameters in place of some numbers."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..numbers import HostModule, Numbers, array_library, is_traced


class ParameterIndex(HostModule):
    """An array whose entries are `factor` times a parameter, or `fixed` where `index` is −1."""

    digest_name: ClassVar[str] = "Blank"  # The stores of scans know it by this name.
    fixed: Float[np.ndarray, "*shape"]
    index: Int[np.ndarray, "*shape"]
    factor: Float[np.ndarray, "*#shape"] = eqx.field(default_factory=lambda: np.ones(()))


def fill(template: Any, values: Numbers) -> Any:
    """`template` with the parameters' values in place of every `ParameterIndex`.

    Concrete values give NumPy arrays, which stay concrete inside `jit` for a method's `plan`.
    """

    def value_of(node: Any) -> Any:
        if not is_parameter_index(node):
            return node
        xp = jnp if is_traced(values) or is_traced(node.fixed) else np
        return xp.where(node.index >= 0, xp.asarray(values)[node.index] * node.factor, node.fixed)

    return jax.tree.map(value_of, template, is_leaf=is_parameter_index)


def parameters_of(template: Any) -> frozenset[int]:
    """The positions of the parameters that it holds."""
    leaves = filter(is_parameter_index, jax.tree.leaves(template, is_leaf=is_parameter_index))
    return frozenset(int(i) for leaf in leaves for i in np.ravel(leaf.index) if i >= 0)


def with_spare(values: Numbers) -> Numbers:
    """The values and one more, since a template cannot be filled from an empty vector."""
    return array_library(values).append(values, 0.0)


def at_fixed(template: Any) -> Any:
    """`template` with each parameter at the value that it had in the model as it was given."""
    return jax.tree.map(
        lambda x: x.fixed if is_parameter_index(x) else x, template, is_leaf=is_parameter_index
    )


class FlatTemplate(HostModule):
    """A template with all its parameter indices concatenated, as `ravel_pytree` would."""

    indices: ParameterIndex
    others: list[Any]  # The other leaves, with None in the place of each `ParameterIndex`.
    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, template: Any) -> "FlatTemplate":
        """The three arrays of each `ParameterIndex` must have one shape, as after padding."""
        leaves, structure = jax.tree.flatten(template, is_leaf=is_parameter_index)
        indices = list(filter(is_parameter_index, leaves))
        joined = jax.tree.map(lambda *parts: np.concatenate(parts, axis=None), *indices)
        others = [None if is_parameter_index(leaf) else leaf for leaf in leaves]
        return cls(joined, others, structure, tuple(one.index.shape for one in indices))

    def directions(self, count: int) -> Float[np.ndarray, "count numbers"]:
        """The transposed Jacobian of the flat numbers in the first `count` parameters."""
        return (self.indices.index == np.arange(count)[:, None]) * self.indices.factor

    def unflatten(self, numbers: Float[Array, " numbers"]) -> Any:
        """The model that has these flat numbers."""
        parts = jnp.split(numbers, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        arrays = map(jnp.reshape, parts, self.shapes)
        leaves = [next(arrays) if leaf is None else leaf for leaf in self.others]
        return jax.tree.unflatten(self.structure, leaves)


def has_parameters(tree: Any) -> bool:
    return any(map(is_parameter_index, jax.tree.leaves(tree, is_leaf=is_parameter_index)))


def is_parameter_index(node: Any) -> bool:
    return isinstance(node, ParameterIndex)
