"""Markers for the numbers and curves that `fit` is to estimate."""

import numbers as abstract
import uuid
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..metadata import Metadata
from ..numbers import KNOTS, POSITIVE, REAL, Domain, Numbers, as_numbers, is_traced


def _bounds(owner: str, initial: Numbers, lower: Any, upper: Any) -> tuple[Numbers, Numbers]:
    """Both bounds in the shape of `initial`, infinite where none is given."""
    bounds = []
    for name, bound, default in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
        bound = as_numbers(f"{owner}'s {name}", default if bound is None else bound)
        if bound.shape not in ((), initial.shape) or np.isnan(bound).any():
            raise ValueError(
                f"{owner}'s {name} is {bound}, but its initial has shape {initial.shape}. "
                "Give one number, or one for each value."
            )
        bounds.append(np.broadcast_to(bound, initial.shape))
    low, high = bounds
    if (low >= high).any():
        raise ValueError(
            f"{owner}'s lower bound {low} is not below its upper bound {high}. "
            "Swap them, or give a plain number to hold the value fixed."
        )
    if ((initial < low) | (initial > high)).any():
        raise ValueError(
            f"{owner}'s initial guess {initial} lies outside its bounds, {low} to {high}. "
            "Move the guess inside them, or widen them."
        )
    return low, high


class Marker(eqx.Module):
    """A placeholder for a number or a curve to fit.

    `initial` is the first guess, in the units of the argument that holds the marker.
    """

    initial: eqx.AbstractVar[Numbers]

    @property
    def unknown(self) -> "Free | FreeCurve":
        """The `Free` or `FreeCurve` that the user gave, in the user's units."""
        assert isinstance(self, Free | FreeCurve)
        return self

    @property
    def factor(self) -> float:
        """The ratio of this marker's value to that of `unknown`."""
        return 1.0

    @property
    def identity(self) -> str | int:
        """A key that is equal for markers of one parameter, in every copy and every process."""
        return self.unknown.name or self.unknown._serial.value


def is_marker(node: Any) -> bool:
    return isinstance(node, Marker)


def holds_marker(tree: Any) -> bool:
    return any(map(is_marker, jax.tree.leaves(tree, is_leaf=is_marker)))


def is_curve(node: Any) -> bool:
    return isinstance(node, Marker) and isinstance(node.unknown, FreeCurve)


def is_number_marker(node: Any) -> bool:
    return isinstance(node, Marker) and isinstance(node.unknown, Free)


class Free(Marker):
    """A number or array to be fitted. It stands wherever a number or array does.

    Args:
        initial: The first guess.
        lower: The lower bound: one number, or one for each value. Sizes, rates and frequencies
            stay in their own range without it.
        upper: The upper bound, likewise.
        name: Markers of one name are one parameter, as is one `Free` used in several places, or
            copied. A named one is reported in the units in which it was given.
    """

    initial: Numbers
    lower: Numbers
    upper: Numbers
    name: str | None = eqx.field(static=True)
    _serial: Metadata = eqx.field(static=True, repr=False)

    def __init__(
        self, initial: Any, lower: Any = None, upper: Any = None, *, name: str | None = None
    ) -> None:
        self.initial = as_numbers("Free's initial", initial)
        REAL.check("Free's initial", self.initial)
        self.lower, self.upper = _bounds("Free", self.initial, lower, upper)
        self.name, self._serial = name, Metadata(uuid.uuid4().int)

    def __hash__(self) -> int:
        """It may be a key, as the generation of a pulse is."""
        return hash(self._serial)


class FreeCurve(Marker):
    """A schedule of unknown shape, fitted as a spline under a roughness penalty.

    Args:
        knots: The number of knots, spread evenly over the observed span, or their times.
        smoothness: The weight of the penalty, or "auto" to choose it from the data.
        initial: The level of the flat first guess. It is 0 by default, so a size or a rate
            needs one.
        name: Curves of one name are one curve, as is one `FreeCurve` used in several places.
    """

    belongs: ClassVar[str] = (
        "which stands for a whole schedule of a force. Give a number here, or Free to fit one."
    )
    knots: int | tuple[float, ...] = eqx.field(static=True)
    smoothness: float | str = eqx.field(static=True)
    initial: Numbers
    name: str | None = eqx.field(static=True)
    _serial: Metadata = eqx.field(static=True, repr=False)

    def __init__(
        self,
        knots: Any = 12,
        smoothness: float | str = "auto",
        *,
        initial: float = 0.0,
        name: str | None = None,
    ) -> None:
        if isinstance(knots, abstract.Integral):
            self.knots = count = int(knots)
        else:
            times = as_numbers("FreeCurve's knots", knots).reshape(-1)
            KNOTS.check("FreeCurve's knots", times)
            self.knots, count = tuple(times.tolist()), times.size
        if count < 3:
            raise ValueError(
                f"FreeCurve's knots is {knots!r}. Give a whole number of 3 or more, or that many "
                "times. For a straight line, use Ramp with Free values."
            )
        if isinstance(smoothness, str) and smoothness != "auto":
            raise ValueError(f'smoothness is {smoothness!r}. Give "auto" or a number above 0.')
        if not isinstance(smoothness, str):
            POSITIVE.check("smoothness", as_numbers("smoothness", smoothness))
            smoothness = float(smoothness)
        self.smoothness = smoothness
        self.initial = as_scalar("FreeCurve's initial", initial, REAL)
        self.name, self._serial = name, Metadata(uuid.uuid4().int)


class Rescaled(Marker):
    """A positive multiple of an unknown that was given in other units, such as SLiM's `s`."""

    marker: Free | FreeCurve
    scale: float = eqx.field(static=True)
    given_as: str = eqx.field(static=True)  # The name of the argument that took it.

    @property
    def unknown(self) -> Free | FreeCurve:
        return self.marker

    @property
    def factor(self) -> float:
        return self.scale

    @property
    def initial(self) -> Numbers:
        return np.asarray(self.scale * self.marker.initial)

    def __getattr__(self, name: str) -> Any:
        """The unknown's other fields, with its bounds in the units of `initial`."""
        if name.startswith("_") or name in ("marker", "scale"):
            raise AttributeError(name)
        value = getattr(self.marker, name)
        return np.asarray(self.scale * value) if name in ("lower", "upper") else value


def rescale(marker: Marker, factor: float, given_as: str) -> Rescaled:
    """A marker for `factor` times the same unknown, which was given as the argument `given_as`."""
    given_as = marker.given_as if isinstance(marker, Rescaled) else given_as
    return Rescaled(marker.unknown, marker.factor * factor, given_as)  # pyright: ignore[reportCallIssue]


class Entries(eqx.Module):
    """A list in which some numbers are `Free` and others fixed, or a list of such rows."""

    items: tuple[Any, ...]


# A field that holds an array once the model is fitted, and until then perhaps `Free` or `Entries`.
Value = Any


def guess(value: Value) -> Numbers:
    """The numbers in `value`, with each `Free` at its first guess."""
    if isinstance(value, Entries):
        items = [guess(item) for item in value.items]
        return jnp.stack(items) if is_traced(items) else np.stack(items)
    return value.initial if is_marker(value) else value


def entries(value: Value, entry: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Value]]:
    """The index and the value of each innermost item of `Entries`. Any other value is one item."""
    if not isinstance(value, Entries):
        yield entry, value
        return
    for i, item in enumerate(value.items):
        yield from entries(item, (*entry, i))


def as_scalar(name: str, value: Any, domain: Domain) -> Value:
    """One checked number, or a `Free` that stands for one."""
    value = value if is_number_marker(value) else as_numbers(name, value)
    if guess(value).ndim:
        raise ValueError(f"{name} has shape {guess(value).shape}, but must be a single number.")
    domain.check(name, guess(value))
    return value


def as_vector(name: str, value: Any, domain: Domain) -> Value:
    """A checked, flat list of numbers, any of which may be `Free`. A number is a list of one."""
    if isinstance(value, list | tuple) and any(map(is_number_marker, value)):
        each = domain if domain.allows_infinity else REAL
        value = Entries(tuple(as_scalar(f"{name}[{i}]", x, each) for i, x in enumerate(value)))
    elif not (is_number_marker(value) or isinstance(value, Entries)):
        value = as_numbers(name, value)
    if guess(value).ndim == 0:
        value = Entries((value,)) if is_marker(value) else guess(value).reshape(1)
    if guess(value).ndim > 1:
        raise ValueError(f"{name} has shape {guess(value).shape}, but must be a flat list.")
    domain.check(name, guess(value))
    return value
