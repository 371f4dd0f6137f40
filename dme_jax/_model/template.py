"""Models with blanks, which one vector of numbers fills."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .numbers import Numbers, is_traced


class Blank(eqx.Module):
    """An array whose entries are parameters, or stay `fixed` where `index` is −1."""

    fixed: Float[np.ndarray, "*shape"]
    index: Int[np.ndarray, "*shape"]


def fill(template: Any, values: Numbers) -> Any:
    """`template` with the parameters' values in every `Blank`."""

    def filled(node: Any) -> Any:
        if not isinstance(node, Blank):
            return node
        xp = jnp if is_traced((values, node)) else np
        return xp.where(node.index >= 0, xp.asarray(values)[node.index], node.fixed)

    return jax.tree.map(filled, template, is_leaf=_is_blank)


def has_blank(tree: Any) -> bool:
    return any(map(_is_blank, jax.tree.leaves(tree, is_leaf=_is_blank)))


def _is_blank(node: Any) -> bool:
    return isinstance(node, Blank)
