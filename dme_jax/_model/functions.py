"""A user's own function of one number, traced once."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, ArrayLike, Float

from .numbers import Numbers, as_numbers, require_float64


@dataclasses.dataclass(frozen=True)
class _Program:
    """A traced function. Two are equal, and share compiled code, if they compute the same."""

    source: Callable
    text: str
    jaxpr: Any = dataclasses.field(compare=False)

    def __reduce__(self) -> tuple:
        return _retraced, (self.source,)  # A jaxpr does not pickle.


def _retraced(source: Callable) -> _Program:
    return Function("The function", source).program


class Function(eqx.Module):
    """A user's function of one number, traced once.

    The arrays that it closes over become leaves, so gradients reach them, and a global variable
    that changes later cannot leave stale compiled code behind.
    """

    constants: list[Any]
    breaks: Numbers
    program: _Program = eqx.field(static=True, repr=False)

    def __init__(self, name: str, function: Callable) -> None:
        require_float64()
        try:
            traced = jax.make_jaxpr(lambda x: jnp.asarray(function(x), dtype=float))(
                jax.ShapeDtypeStruct((), jnp.float64)
            )
        except (TypeError, IndexError) as error:
            raise ValueError(
                f"{name} is a function that JAX cannot trace ({type(error).__name__}). It must "
                "take one number and return one, using jax.numpy in place of numpy or math, and "
                "jnp.where in place of `if`."
            ) from error
        if traced.out_avals[0].shape:  # pyright: ignore[reportAttributeAccessIssue]
            raise ValueError(f"{name} returns {traced.out_avals[0]}, but must return one number.")
        self.constants = list(traced.consts)
        self.breaks = as_numbers(f"{name}.breaks", getattr(function, "breaks", ()))
        self.program = _Program(function, str(traced.jaxpr), traced.jaxpr)

    def __call__(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        run = jaxpr_as_fun(ClosedJaxpr(self.program.jaxpr, self.constants))
        return jnp.vectorize(lambda one: run(one)[0])(jnp.asarray(x, dtype=float))
