"""Forces that change in time."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._errors import wrong
from .functions import Function, freeze_module
from .metadata import IgnoredMetadata
from .numbers import (
    KNOTS,
    POSITIVE,
    REAL,
    Domain,
    HostModule,
    Numbers,
    array_library,
    as_numbers,
    replace_fields,
    require_in_place,
)
from .unknowns.free import Value, as_scalar, as_vector, guess, is_curve, is_marker

_LEVEL = Domain("a number", allows_infinity=True)  # A population may be too large to drift.
NO_CLOCK = IgnoredMetadata(None)  # See `clock_of`.
_NOT_A_NUMBER = "which is a schedule. Only a force may change in time, so give numbers here."


class Pieces(eqx.Module):
    """A piecewise polynomial. Piece `i` ends at `at[i]`, and is expanded about `origins[i]`."""

    at: Float[Array, " knots"]
    origins: Float[Array, " knots+1"]
    coefficients: Float[Array, "knots+1 degree+1"]  # Highest power first.
    log: Bool[Array, ""] | None = None  # Whether the polynomial is of the logarithm.

    def __call__(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times"]:
        piece = jnp.searchsorted(self.at, t, side="right", method="compare_all")
        elapsed, coefficients = t - self.origins[piece], self.coefficients[piece]
        value = coefficients[..., 0]
        for i in range(1, coefficients.shape[-1]):
            value = value * elapsed + coefficients[..., i]
        if self.log is None:
            return value
        return jnp.where(self.log, jnp.exp(jnp.where(self.log, value, 0.0)), value)


class Tabulated(HostModule):
    """A schedule given by `values` and the times `at`, in generations."""

    belongs: ClassVar[str] = _NOT_A_NUMBER
    values: eqx.AbstractVar[Value]
    at: eqx.AbstractVar[Value]

    @abc.abstractmethod
    def pieces(self) -> Pieces:
        """The same schedule in a form that is cheap to evaluate many times."""

    def __call__(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times"]:
        return self.pieces()(jnp.asarray(t, dtype=float))


class Steps(Tabulated):
    """A force that is constant between switch times, and takes its new value at each.

    Args:
        values: One more than there are switch times. The first holds from the start.
        at: The switch times in generations, in increasing order.
    """

    values: Value
    at: Value
    _clock: IgnoredMetadata = eqx.field(static=True, repr=False, default=NO_CLOCK)

    def __init__(self, values: Any, at: Any) -> None:
        self._clock = NO_CLOCK
        self.values = as_vector("Steps' values", values, _LEVEL)
        self.at = as_vector("Steps' at", at, KNOTS)
        count, switches = guess(self.values).size, guess(self.at).size
        if count != switches + 1:
            raise ValueError(
                f"Steps has {count} values and {switches} switch times in `at`. "
                "Give one more value than switch times: the first value holds from the start."
            )

    def pieces(self) -> Pieces:
        values = jnp.asarray(self.values)
        return Pieces(jnp.asarray(self.at), jnp.zeros_like(values), values[:, None])


def _knots(owner: str, values: Any, at: Any, log: bool) -> tuple[Value, Value]:
    values = as_vector(f"{owner}'s values", values, POSITIVE if log else REAL)
    at = as_vector(f"{owner}'s at", at, KNOTS)
    count, knots = guess(values).size, guess(at).size
    if count != knots or count < 2:
        raise ValueError(
            f"{owner} has {count} values and {knots} times in `at`. "
            "Give one value for each time, and at least two."
        )
    return values, at


def _level_outside(at: Array, heights: Array, inner: list[Array], log: bool) -> Pieces:
    """Pieces with the coefficients `inner` between the knots, and the end heights beyond them."""
    constant = jnp.concatenate([heights[:1], heights])
    coefficients = jnp.stack([*(jnp.pad(column, 1) for column in inner), constant], axis=1)
    return Pieces(
        at, jnp.concatenate([at[:1], at]), coefficients, jnp.asarray(True) if log else None
    )


class Ramp(Tabulated):
    """A force that runs straight between knots, and is constant before and after them.

    Args:
        values: The force at each knot.
        at: The knots' times in generations, in increasing order.
        log: Interpolate the logarithm, which gives exponential growth between knots.
    """

    values: Value
    at: Value
    log: bool = eqx.field(static=True)
    _clock: IgnoredMetadata = eqx.field(static=True, repr=False, default=NO_CLOCK)

    def __init__(self, values: Any, at: Any, *, log: bool = False) -> None:
        self.values, self.at = _knots("Ramp", values, at, log)
        self.log, self._clock = bool(log), NO_CLOCK

    def pieces(self) -> Pieces:
        at, y = jnp.asarray(self.at), (jnp.log if self.log else jnp.asarray)(self.values)
        return _level_outside(at, y, [jnp.diff(y) / jnp.diff(at)], self.log)


class Spline(Tabulated):
    """A natural cubic spline through knots, constant before and after them.

    Args:
        values: The force at each knot.
        at: The knots' times in generations, in increasing order.
        log: Interpolate the logarithm, so that a size or a rate cannot swing below 0.
    """

    values: Value
    at: Value
    log: bool = eqx.field(static=True)

    def __init__(self, values: Any, at: Any, *, log: bool = False) -> None:
        self.values, self.at = _knots("Spline", values, at, log)
        self.log = bool(log)

    def pieces(self) -> Pieces:
        at, y = jnp.asarray(self.at), (jnp.log if self.log else jnp.asarray)(self.values)
        h = jnp.diff(at)
        slope = jnp.diff(y) / h
        bend = jnp.zeros_like(y)  # Second derivatives, which vanish at both ends.
        if y.size > 2:
            system = jnp.diag(2 * (h[:-1] + h[1:])) + jnp.diag(h[1:-1], 1) + jnp.diag(h[1:-1], -1)
            bend = jnp.pad(jnp.linalg.solve(system, 6 * jnp.diff(slope)), 1)
        linear = slope - h * (2 * bend[:-1] + bend[1:]) / 6
        return _level_outside(at, y, [jnp.diff(bend) / (6 * h), bend[:-1] / 2, linear], self.log)


class Composite(HostModule):
    """A schedule made of others, which is stepwise if they all are."""

    belongs: ClassVar[str] = _NOT_A_NUMBER

    @property
    @abc.abstractmethod
    def parts(self) -> tuple[Value, ...]:
        """The numbers and schedules that it combines."""

    @abc.abstractmethod
    def combine(self, xp: Any, t: Any, *parts: Any) -> Any:
        """Its value at `t`, from those of its parts, in NumPy or in JAX."""

    def __call__(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times"]:
        parts = (part(t) if callable(part) else part for part in self.parts)
        return self.combine(jnp, jnp.asarray(t, dtype=float), *parts)


class Tracking(Composite):
    """A schedule that is linear in a measured one: `intercept` + `slope` × `covariate`.

    Args:
        covariate: A schedule, such as rainfall from `read_schedule`.
        slope: The change in the force for each unit of the covariate.
        intercept: The force where the covariate is 0.
    """

    covariate: Value
    slope: Value
    intercept: Value

    def __init__(self, covariate: Any, slope: Any, intercept: Any = 0) -> None:
        if not callable(covariate):
            if not is_marker(covariate):
                require_in_place("Tracking's covariate", covariate)
            raise wrong("Tracking's covariate", covariate, "a schedule, such as Steps(values, at)")
        self.covariate = as_schedule("Tracking's covariate", covariate, REAL)
        self.slope = as_scalar("Tracking's slope", slope, REAL)
        self.intercept = as_scalar("Tracking's intercept", intercept, REAL)

    @property
    def parts(self) -> tuple[Value, ...]:
        return self.covariate, self.slope, self.intercept

    def combine(self, xp: Any, t: Any, *parts: Any) -> Any:
        covariate, slope, intercept = parts
        return intercept + slope * covariate


class Spliced(Composite):
    """One force until the time `at`, and another from then on."""

    before: Value
    after: Value
    at: Value

    @property
    def parts(self) -> tuple[Value, ...]:
        return self.before, self.after

    def combine(self, xp: Any, t: Any, *parts: Any) -> Any:
        return xp.where(t < self.at, *parts)


class Multiple(Composite):
    """Another schedule, times a constant."""

    schedule: Any
    factor: Numbers

    @property
    def parts(self) -> tuple[Value, ...]:
        return self.schedule, self.factor

    def combine(self, xp: Any, t: Any, *parts: Any) -> Any:
        return parts[0] * parts[1]


def with_clock(table: Steps | Ramp, origin: float, step: float) -> Steps | Ramp:
    return replace_fields(table, _clock=IgnoredMetadata((origin, step)))


def clock_of(table: Tabulated) -> tuple[float, float] | None:
    """A file's time at generation 0 and in a generation, if the table was read from one."""
    return getattr(table, "_clock", NO_CLOCK).value


def sources_of(force: Value) -> list[Any]:
    """The tables and the user's functions from which a force's changes come."""
    if isinstance(force, Composite):
        return [source for part in force.parts for source in sources_of(part)]
    return [force] if callable(force) else []


def is_stepwise(force: Value) -> bool:
    """Whether a force is constant between switch times."""
    return all(isinstance(source, Steps) for source in sources_of(force))


def breaks_of(force: Any) -> Numbers:
    """The times at which a force may jump or bend. A user's schedule lists them as `breaks`."""
    if isinstance(force, Tabulated):
        return guess(force.at)
    if isinstance(force, Composite):
        own = [force.at.reshape(1)] if isinstance(force, Spliced) else []
        parts = [*own, *map(breaks_of, force.parts)]
        return array_library(parts).concatenate(parts)
    return as_numbers("breaks", getattr(force, "breaks", ())).reshape(-1)


def as_schedule(name: str, force: Any, domain: Domain) -> Value:
    """A force, checked: a number, a `Free` value or a schedule."""
    if isinstance(force, Tabulated):
        domain.check(name, guess(force.values))
    elif is_curve(force):
        domain.check(f"The `initial` of {name}'s FreeCurve", force.initial)
    elif isinstance(force, type) and issubclass(force, eqx.Module):
        raise ValueError(
            f"{name} is the class {force.__name__}. Call it with its arguments, as "
            f"{force.__name__}(...)."
        )
    elif callable(force):
        return (
            freeze_module(name, force) if isinstance(force, eqx.Module) else Function(name, force)
        )
    else:
        numbers = guess(force) if is_marker(force) else as_numbers(name, force)
        if numbers.ndim:
            raise ValueError(
                f"{name} has shape {numbers.shape}, but must be one number or a schedule. Use "
                "Steps(values, at) for a force that changes, or sweep() to try several values."
            )
        return as_scalar(name, force, domain)
    return force
