"""Turning input into float64 arrays, and the ranges that those must lie in.

Concrete numbers are kept as read-only NumPy arrays. They stay concrete inside `jax.jit`, so a
method can still size its grids from them.
"""

import dataclasses
import functools
import math
import reprlib
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Numbers = Float[np.ndarray, "..."] | Float[Array, "..."]
Module = TypeVar("Module", bound=eqx.Module)
_TRACER = jax.core.Tracer  # pyright: ignore[reportAttributeAccessIssue]


def require_float64() -> None:
    """Raise unless JAX computes in double precision, which cannot be switched on locally."""
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "jax_enable_x64 is False, so JAX would compute in float32, and dme_jax needs float64. "
            'Run jax.config.update("jax_enable_x64", True) at the start of your program.'
        )


def is_traced(tree: Any) -> bool:
    """Whether any number in `tree` is under a JAX transformation."""
    return any(isinstance(leaf, _TRACER) for leaf in jax.tree.leaves(tree))


@jax.tree_util.register_static
class Absent(float):
    """A zero that stays known under `jax.jit`, so that no work is compiled for its force."""


def is_zero(force: Any) -> bool:
    return isinstance(force, np.ndarray | Absent) and np.ndim(force) == 0 and bool(force == 0)


def array_library(tree: Any) -> Any:
    """`jax.numpy` if any number in `tree` is traced, and otherwise NumPy.

    NumPy's results stay concrete under `jit`, so a plan can still read them.
    """
    return jnp if is_traced(tree) else np


def require_in_place(name: str, value: Any) -> None:
    """Raise if `value` is or lists a part of a model whose class says where it `belongs`."""
    for item in value if isinstance(value, list | tuple) else [value]:
        if isinstance(item, eqx.Module) and (place := getattr(type(item), "belongs", None)):
            verb = "is" if item is value else "holds"
            raise ValueError(f"{name} {verb} a {type(item).__name__}, {place}") from None


def as_numbers(name: str, value: Any) -> Numbers:
    """`value` as a float64 array: a read-only NumPy copy, unless it is traced."""
    try:
        if is_traced(value):
            return jnp.asarray(value, dtype=float)
        given = np.asarray(value)
        if value is None or given.dtype.kind not in "iufO":
            raise TypeError
        numbers = given.astype(np.float64)
    except (TypeError, ValueError):
        require_in_place(name, value)
        raise ValueError(
            f"{name} is {reprlib.repr(value)}, which is not a number or a regular array of "
            "numbers. Give real numbers, such as 0.5 or [0.5, 1.0]."
        ) from None
    numbers.flags.writeable = False
    return numbers


@dataclasses.dataclass(frozen=True)
class Domain:
    """The values that a quantity may take. They are finite unless `allows_infinity`."""

    rule: str
    lower: float = -math.inf
    upper: float = math.inf
    excludes_lower: bool = False
    increasing: bool = False
    allows_infinity: bool = False

    def _inside(self, x: Numbers) -> Bool[Array | np.ndarray, "..."]:
        least, greatest = self.ends
        return (x >= least) & (x <= greatest)

    @functools.cached_property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest number allowed. XLA takes any below `tiny` as 0."""
        floats, least = np.finfo(float), max(self.lower, float(np.finfo(float).min))
        if self.excludes_lower:
            least = max(math.nextafter(least, math.inf), least + float(floats.tiny))
        return least, self.upper if self.allows_infinity else min(self.upper, float(floats.max))

    def holds(self, x: Numbers) -> Bool[Array | np.ndarray | np.bool_, ""]:
        """Whether all of `x` is allowed. Works on traced values too."""
        inside = self._inside(x).all()
        if self.increasing and x.ndim:
            return inside & (x[1:] > x[:-1]).all()
        return inside

    def check(self, name: str, x: Numbers) -> None:
        """Raise a `ValueError` for the first entry that is not allowed. Traced values pass."""
        if is_traced(x) or self.holds(x):
            return
        x = np.asarray(x)
        outside = np.flatnonzero(~self._inside(x))
        if outside.size:
            where = f"{name}[{outside[0]}]" if x.ndim else name
            raise ValueError(f"{where} is {x.flat[outside[0]]:g}, but must be {self.rule}.")
        i = np.flatnonzero(np.diff(x) <= 0)[0]
        raise ValueError(
            f"{name} is out of order: {x[i + 1]:g} follows {x[i]:g}. "
            "List the times in increasing order, each once."
        )


REAL = Domain("a finite number")
POSITIVE = Domain("a finite number above 0", lower=0, excludes_lower=True)
SIZE = Domain("a number above 0", lower=0, excludes_lower=True, allows_infinity=True)
HUGE_SIZE = 1e100  # Stands for an infinite population in arithmetic.
SHARE = Domain("a share, above 0 and at most 1", 0, 1, excludes_lower=True)
NON_NEGATIVE = Domain("a finite number, 0 or more", lower=0)
RATE = Domain("a rate per generation, from 0 to 1", lower=0, upper=1)
FREQUENCY = Domain("a frequency, from 0 to 1", lower=0, upper=1)
HETEROZYGOSITY = Domain("a mean of 2pq, above 0 and at most 0.5", 0, 0.5, excludes_lower=True)
EPSILON = Domain("a frequency above 0 and at most 0.25", 0, 0.25, excludes_lower=True)
DEFAULT_EPSILON = 1e-3  # The paper's width of the boundary layers, whatever N is.
TIME = Domain("a finite time in generations from the start, 0 or more", lower=0)
ORIGIN = Domain("a finite time in generations, which may be negative")
KNOTS = dataclasses.replace(TIME, increasing=True)


def as_times(times: Any, name: str = "times") -> Numbers:
    """One or more times in generations, in any order, as a checked 1-D array."""
    numbers = as_numbers(name, times)
    if numbers.ndim > 1 or numbers.size == 0:
        raise ValueError(
            f"{name} has shape {numbers.shape}. Give a flat list of one or more generations."
        )
    TIME.check(name, numbers)
    return numbers.reshape(-1)


def as_whole(name: str, value: Any, least: int = 1) -> int:
    """A checked whole number."""
    number = as_numbers(name, value)
    if number.ndim or not (np.isfinite(number) and number == np.floor(number) and number >= least):
        raise ValueError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


class HostModule(eqx.Module):
    """A module whose methods are plain Python ones, so they cannot be passed to `jax.jit`.

    Equinox wraps each method in a pytree as it is read, which walks the whole module. That makes a
    bootstrap take 21% longer for 40 loci, and 41% longer from `Variances`. Use this class where
    methods run on the host in every step of a search.
    """

    __getattribute__ = object.__getattribute__  # pyright: ignore[reportAssignmentType]


def construct_unchecked(kind: type, **fields: Any) -> Any:
    """A module with these fields, made without its constructor, as JAX rebuilds a pytree.

    It is for what the constructor would refuse or change: parameter indices, padding, private
    fields, and values out of range that a solve is to report by its status.
    """
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def replace_fields(module: Module, **fields: Any) -> Module:
    """A copy of a module with other fields, which are `construct_unchecked`."""
    return construct_unchecked(type(module), **vars(module) | fields)
