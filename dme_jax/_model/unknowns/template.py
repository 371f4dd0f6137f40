"""Models with blanks, which one vector of numbers fills."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..numbers import Lean, Numbers, is_traced


class Blank(Lean):
    """An array whose entries are `factor` times a parameter, or `fixed` where `index` is −1."""

    fixed: Float[np.ndarray, "*shape"]
    index: Int[np.ndarray, "*shape"]
    factor: Float[np.ndarray, "*#shape"] = eqx.field(default_factory=lambda: np.ones(()))


def fill(template: Any, values: Numbers) -> Any:
    """`template` with the parameters' values in every `Blank`."""

    def filled(node: Any) -> Any:
        if not isinstance(node, Blank):
            return node
        xp = jnp if is_traced((values, node)) else np
        return xp.where(node.index >= 0, xp.asarray(values)[node.index] * node.factor, node.fixed)

    return jax.tree.map(filled, template, is_leaf=is_blank)


def has_blank(tree: Any) -> bool:
    return any(map(is_blank, jax.tree.leaves(tree, is_leaf=is_blank)))


def is_blank(node: Any) -> bool:
    return isinstance(node, Blank)
