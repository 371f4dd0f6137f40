"""Checking each member's numbers in the model as the user gave it.

A method cannot check them all, since it sees only the loci that `Variances` stand for, and a
lineage's spliced forces.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._batches.runner import in_chunks
from .._model.genetics.variances import Variances
from .._model.model import Model, require_forces_apply
from .._model.starts import Branch
from .._model.unknowns.parameters import is_valid, require_values
from .._model.unknowns.template import fill
from .._numerics.compiled import tuned_jit
from .members import Values


def _splits(ancestors: tuple[Model, ...]) -> list:
    """The times of each split and of the next."""
    return list(itertools.pairwise(m.start.at for m in ancestors if isinstance(m.start, Branch)))


def require_valid(ancestors: tuple[Model, ...]) -> None:
    """Raise a `ValueError` that names a filled member's fault."""
    start = ancestors[0].start
    if isinstance(start, Variances) and not start.is_infinitesimal and np.isinf(start.loci):
        raise ValueError("start.loci is inf, but a swept one must be finite. Sweep that apart.")
    for model in ancestors:
        require_values(model)
        require_forces_apply(model.forces, ancestors[0])
    for earlier, later in _splits(ancestors):
        if later < earlier:
            raise ValueError(
                f"A line branches at {later:g}, but its own line begins only at {earlier:g}."
            )


@tuned_jit
def _are_valid(ancestors: tuple[Model, ...], values: Array) -> Bool[Array, " members"]:
    def member(values: Array) -> Bool[Array, ""]:
        filled = fill(ancestors, values)
        in_order = [earlier <= later for earlier, later in _splits(filled)]
        return jnp.stack([*map(is_valid, filled), *in_order]).all()

    return jax.vmap(member)(values)


def are_valid(
    ancestors: tuple[Model, ...], values: Values, chunk: int
) -> Bool[np.ndarray, " members"]:
    """False for the members with a fault that the method would not see for itself."""
    if len(ancestors) == 1 and not isinstance(ancestors[0].start, Variances):
        return np.ones(len(values), bool)
    return in_chunks(functools.partial(_are_valid, ancestors), values, chunk)
