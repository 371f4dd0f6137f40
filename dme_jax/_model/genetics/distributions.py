"""Distributions of effects, whose numbers may be fitted or swept.

Each gives a fine trapezoid rule that moves with its numbers, in a variable in which the density is
smooth and dies away at both ends. All that a solve needs is a sum over that rule. So a pole at 0
needs no special case, and no incomplete gamma function is differentiated.
"""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..._errors import wrong
from ..metadata import Metadata
from ..numbers import (
    POSITIVE,
    REAL,
    Domain,
    HostModule,
    Numbers,
    array_library,
    is_traced,
    replace_fields,
)
from ..unknowns.free import Free, Value, as_scalar, guess, is_marker
from .weights import gauss_classes, interpolation_weights

Column = Float[np.ndarray | Array, " points"]

WEIGHT = Domain("a share, from 0 to 1", lower=0, upper=1)
REST = "rest"  # The weight of a mixture that is 1 less the others.
_STEPS = np.linspace(0, 1, 192)
# A rule leaves out the tails beyond a probability of about exp(−depth). Classes for a trait stop
# sooner, since a rare locus of huge effect would make every solve stiff.
_DEPTH, _TRAIT_DEPTH = 40.0, 16.0
_ROUNDING = 1e-9  # In a sum of weights.


class Rule(NamedTuple):
    """Effects of one sign, `scale` times `sizes`, with their probabilities."""

    scale: Numbers
    sizes: Column
    weights: Column
    share_of_classes: float = 1.0


class Distribution(HostModule):
    """A distribution of the loci's effects."""

    belongs: ClassVar[str] = (
        "which is a distribution of effects. Give it to Loci.from_distribution."
    )

    @abc.abstractmethod
    def rules(self, depth: float) -> list[Rule]:
        """Fine quadratures, whose weights together sum to 1."""

    @abc.abstractmethod
    def cdf(self, effects: Any) -> np.ndarray:
        """The share of loci whose effect is at most each of these. It is not traceable."""

    @property
    @abc.abstractmethod
    def signs(self) -> tuple[bool, bool]:
        """Whether a fit could give it negative effects, and positive ones."""

    def points(self) -> tuple[Column, Column]:
        """Many effects, and their probabilities."""
        return _joined([(x.scale * x.sizes, x.weights) for x in self.rules(_DEPTH)])

    def classes(self, count: int | None) -> tuple[Column, Column]:
        """The effects and shares of `count` classes for each continuous part, or else of many."""
        found = []
        for scale, sizes, weights, share in self.rules(_TRAIT_DEPTH):
            if count is not None:
                sizes, weights = gauss_classes(sizes, weights, max(1, int(share * count)))
            found.append((scale * sizes, weights))
        return _joined(found)

    def on_grid(self, grid: Column, *, scale: Any = 1.0, unit: Any = 1.0) -> Column:
        """Weights for a fixed, increasing grid of `scale` times the effect.

        A sum with them gives the mean of any function that is smooth in asinh(x / `unit`), in which
        the grid should be about even. Some may be negative. Mass beyond an end goes to that end.
        """
        effects, weights = self.points()
        return interpolation_weights(scale * effects, weights, grid, unit)


def _joined(pairs: list[tuple[Column, Column]]) -> tuple[Column, Column]:
    effects, weights = map(array_library(pairs).concatenate, zip(*pairs, strict=True))
    return effects, weights


def _as_signed(name: str, value: Any) -> Value:
    value = as_scalar(name, value, REAL)
    if not is_traced(value) and guess(value) == 0:
        raise ValueError(
            f"{name} is 0, but its sign is that of all the effects. Give a number above or below "
            "0. For loci with no effect, give the number 0 in place of the distribution."
        )
    return value


def _signs(value: Value) -> tuple[bool, bool]:
    """Of a number that keeps the sign of its first guess, unless that is 0."""
    first = guess(getattr(value, "fixed", value))  # A template holds its guess as `fixed`.
    if is_traced(first) or (first == 0 and not eqx.is_array(value)):
        return True, True
    return bool(first < 0), bool(first > 0)


def _one_sided_cdf(effects: Any, scale: Numbers, below: Any, above: Any) -> np.ndarray:
    """From the probabilities that a size, in units of `scale`, is `below` and `above` a value."""
    with np.errstate(divide="ignore"):
        return (below if scale > 0 else above)(np.maximum(np.divide(effects, scale), 0.0))


class Gamma(Distribution):
    """A gamma distribution of effects, all of one sign.

    Args:
        mean: The mean effect. Its sign is that of all the effects, and a fit keeps it.
        shape: 1 gives an exponential distribution. Below 1, most effects are far below the mean.
    """

    mean: Value
    shape: Value

    def __init__(self, mean: Any, shape: Any) -> None:
        self.mean = _as_signed("Gamma's mean", mean)
        self.shape = as_scalar("Gamma's shape", shape, POSITIVE)

    def rules(self, depth: float) -> list[Rule]:
        # In t = log(effect / mean), the ends are Chernoff bounds. The steps lengthen towards the
        # pole, where the density is a plain exponential that may span thousands of units.
        xp, shape = array_library(self), self.shape
        reach = depth / shape + xp.sqrt(2 * depth / shape)
        top, width = xp.log1p(reach), 6 / xp.sqrt(1 + shape)
        u = xp.arcsinh((top + reach) / width) * _STEPS
        t = top - width * xp.sinh(u)
        weights = xp.exp(shape * (t - xp.expm1(t))) * xp.cosh(u)
        return [Rule(self.mean, xp.exp(t), weights / weights.sum())]

    def cdf(self, effects: Any) -> np.ndarray:
        from scipy.special import gammainc, gammaincc

        a = self.shape
        return _one_sided_cdf(
            effects, self.mean / a, lambda x: gammainc(a, x), lambda x: gammaincc(a, x)
        )

    @property
    def signs(self) -> tuple[bool, bool]:
        return _signs(self.mean)


class LogNormal(Distribution):
    """A log-normal distribution of effects, all of one sign.

    Args:
        median: The median effect. Its sign is that of all the effects, and a fit keeps it.
        sigma: The standard deviation of the natural logarithm of an effect's size.
    """

    median: Value
    sigma: Value

    def __init__(self, median: Any, sigma: Any) -> None:
        self.median = _as_signed("LogNormal's median", median)
        self.sigma = as_scalar("LogNormal's sigma", sigma, POSITIVE)

    def rules(self, depth: float) -> list[Rule]:
        z = math.sqrt(2 * depth) * (2 * _STEPS - 1)
        weights = np.exp(-(z**2) / 2)
        return [Rule(self.median, array_library(self).exp(self.sigma * z), weights / weights.sum())]

    def cdf(self, effects: Any) -> np.ndarray:
        from scipy.special import ndtr

        s = self.sigma
        return _one_sided_cdf(
            effects, self.median, lambda x: ndtr(np.log(x) / s), lambda x: ndtr(-np.log(x) / s)
        )

    @property
    def signs(self) -> tuple[bool, bool]:
        return _signs(self.median)


class Normal(Distribution):
    """A normal distribution of effects, which have both signs.

    Args:
        mean: The mean effect.
        sd: The standard deviation.
    """

    mean: Value
    sd: Value

    def __init__(self, mean: Any, sd: Any) -> None:
        self.mean = as_scalar("Normal's mean", mean, REAL)
        self.sd = as_scalar("Normal's sd", sd, POSITIVE)

    def rules(self, depth: float) -> list[Rule]:
        # Each sign has a rule, as a response to strong selection has a corner at 0. Its sizes are
        # log(1 + eᵗ), so they are geometric near 0 and even further out.
        xp, reach, sides = array_library(self), math.sqrt(2 * depth), []
        for sign in (-1, 1):
            centre = xp.maximum(sign * self.mean / self.sd, -reach)
            top = centre + xp.sqrt(xp.minimum(centre, 0) ** 2 + reach**2)
            bottom = xp.where(centre > reach + 3, centre - reach, -0.75 * depth)
            t = bottom + (top - bottom) * _STEPS
            sizes = xp.logaddexp(0, t)
            weights = xp.exp(t - sizes - (sizes - centre) ** 2 / 2) * (top - bottom)
            sides.append(Rule(sign * self.sd, sizes, weights, 0.75))
        total = sum(side.weights.sum() for side in sides)
        return [side._replace(weights=side.weights / total) for side in sides]

    def cdf(self, effects: Any) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr(np.subtract(effects, self.mean) / self.sd)

    @property
    def signs(self) -> tuple[bool, bool]:
        return True, True


class Mixture(Distribution):
    """A mixture of distributions of effects.

    Args:
        parts: Distributions, or numbers for point masses. A free number keeps its sign in a fit.
        weights: Each part's share of the loci. They sum to 1, so one is always 1 less the others:
            the one given as "rest", or else the last that is `Free`, or else the last.
    """

    parts: tuple[Value, ...]
    _weights: tuple[Value | None, ...]  # None stands for the rest.

    def __init__(self, parts: Any, weights: Any) -> None:
        if not isinstance(parts, list | tuple | np.ndarray) or len(parts) < 2:
            raise wrong("Mixture's parts", parts, "a list of two or more distributions or numbers")
        self.parts = tuple(
            x if isinstance(x, Distribution) else as_scalar(f"Mixture's parts[{i}]", x, REAL)
            for i, x in enumerate(parts)
        )
        self._weights = _as_weights(weights, len(parts))

    @property
    def weights(self) -> Float[np.ndarray | Array, " parts"]:
        """Each part's share, with any that is `Free` at its first guess."""
        given = [None if x is None else guess(x) for x in self._weights]
        xp, rest = array_library(given), 1 - sum(x for x in given if x is not None)
        rest = xp.where((rest < 0) & (rest > -_ROUNDING), 0.0, rest)
        return xp.stack([rest if x is None else x for x in given])

    def rules(self, depth: float) -> list[Rule]:
        one = np.ones(1)
        return [
            rule._replace(weights=share * rule.weights)
            for part, share in zip(self.parts, self.weights, strict=True)
            for rule in (
                part.rules(depth) if isinstance(part, Distribution) else [Rule(part, one, one)]
            )
        ]

    def classes(self, count: int | None) -> tuple[Column, Column]:
        """Each part has its own, which do not depend on its weight, even where that is 0."""
        found = [
            x.classes(count) if isinstance(x, Distribution) else (x * np.ones(1), np.ones(1))
            for x in self.parts
        ]
        return _joined([(x, share * w) for (x, w), share in zip(found, self.weights, strict=True)])

    def cdf(self, effects: Any) -> np.ndarray:
        each = [
            x.cdf(effects) if isinstance(x, Distribution) else np.greater_equal(effects, x)
            for x in self.parts
        ]
        return np.tensordot(self.weights, each, 1)

    @property
    def signs(self) -> tuple[bool, bool]:
        each = [x.signs if isinstance(x, Distribution) else _signs(x) for x in self.parts]
        negative, positive = map(any, zip(*each, strict=True))
        return negative, positive


def _each_free(vector: Free) -> list[Free]:
    """A `Free` for each number of one, which is the same parameter wherever it is used."""
    return [
        replace_fields(
            vector,
            **{key: np.asarray(getattr(vector, key)[i]) for key in ("initial", "lower", "upper")},
            name=vector.name and f"{vector.name}[{i}]",
            _serial=Metadata(vector._serial.value + i + 1),
        )
        for i in range(len(vector.initial))
    ]


def _as_weights(given: Any, count: int) -> tuple[Value | None, ...]:
    """A mixture's checked weights, with None for the one that the others determine."""
    is_vector = isinstance(given, Free) and given.initial.ndim == 1
    given = _each_free(given) if is_vector else given
    if not (isinstance(given, list | tuple) or np.ndim(guess(given)) == 1) or len(given) != count:
        raise wrong("Mixture's weights", given, f"a list of {count} shares, one for each part")
    weights = [
        None if isinstance(x, str) and x == REST else as_scalar(f"weights[{i}]", x, WEIGHT)
        for i, x in enumerate(given)
    ]
    rests = [i for i, x in enumerate(weights) if x is None]
    free = [i for i, x in enumerate(weights) if is_marker(x)]
    total = sum(guess(x) for x in weights if x is not None)
    if rests[1:]:
        raise ValueError(f'Mixture\'s weights has "{REST}" more than once. Keep one.')
    if not is_traced(total) and (total - 1 > _ROUNDING or (1 - total > _ROUNDING and not rests)):
        raise ValueError(
            f"Mixture's weights sum to {total:.10g}, but must sum to 1. Change them, or give the "
            f'last as "{REST}".'
        )
    if not rests:
        weights[_rest_among(weights, free)] = None
    if (
        sum(map(is_marker, weights)) > 1
        and 1 - sum(guess(x) for x in weights if x is not None) <= 0
    ):
        raise ValueError(
            "The first guesses of Mixture's weights leave nothing for one part, so a fit could not "
            "move from them. Give every part some weight."
        )
    return tuple(weights)


def _rest_among(weights: list[Value], free: list[int]) -> int:
    """Which weight gives way to the others, where the user did not say."""
    if not free:
        return len(weights) - 1
    if len(weights) == 2 and len(free) == 1:
        return 1 - free[0]
    last = weights[free[-1]].unknown
    if len(free) == 1 or last.lower > 0 or last.upper < 1:
        fault = "is the only one that is Free" if len(free) == 1 else "has bounds"
        raise ValueError(
            f"Mixture's weights[{free[-1]}] {fault}, but the weights must sum to 1. Say which "
            f'gives way to the others, by giving it as "{REST}".'
        )
    return free[-1]


def mixtures_in(effects: Any) -> list[Mixture]:
    """A mixture and those inside it, or none for any other effects."""
    if not isinstance(effects, Mixture):
        return []
    return [effects, *(inner for part in effects.parts for inner in mixtures_in(part))]
