"""A trait that is additive on a hidden scale, and measured between bounds."""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._errors import wrong
from .numbers import REAL, array_library, is_traced
from .unknowns.free import Value, as_scalar, guess, is_marker

PerTrait = Float[Any, "*batch traits"]

_FARTHEST = 100.0  # In logits from the origin. The bound has long been reached by then.
_NEAREST = 1e-12  # To a bound, as a share of its distance from the origin.
_FAR = 1e60  # A bound at this distance is none.


class Bounded(eqx.Module):
    """A scale of measurement with bounds, such as 0 and 100 for a percentage.

    The trait is additive on a hidden scale, and measured through a logistic map between two bounds,
    or an exponential one if a bound is infinite. The hidden scale has the measured units at the
    model's `initial_trait_mean`. So variances, effects and gradients are given as measured there,
    and means, optima and differentials as measured wherever they are.

    Args:
        lower: The least value that the trait can take. It may be `Free`, or `-math.inf`.
        upper: The greatest, likewise.
    """

    belongs: ClassVar[str] = "which goes in Model(..., scale=...)."
    lower: Value | None  # None if it is infinite.
    upper: Value | None

    def __init__(self, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        def bound(name: str, value: Any, infinite: float) -> Value | None:
            is_known = not (is_marker(value) or is_traced(value))
            if value is None or (is_known and np.array_equal(value, infinite)):
                return None
            return as_scalar(f"Bounded's {name}", value, REAL)

        self.lower, self.upper = bound("lower", lower, -math.inf), bound("upper", upper, math.inf)

    def __check_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("Bounded has no finite bound. Give one, or leave out `scale`.")
        lower, upper = self.ends
        if not is_traced(self) and lower >= upper:
            raise ValueError(
                f"Bounded's lower is {lower:g}, but its upper is {upper:g}. Give the smaller first."
            )

    @property
    def ends(self) -> tuple[Any, Any]:
        """The bounds as numbers, with any `Free` at its first guess."""
        return (
            -math.inf if self.lower is None else guess(self.lower),
            math.inf if self.upper is None else guess(self.upper),
        )

    def require_inside(self, name: str, values: Any) -> None:
        """Raise unless these values, or their first guesses, are strictly between the bounds."""
        (lower, upper), values = self.ends, guess(values)
        if is_traced((lower, upper, values)):
            return
        for value in np.ravel(values)[np.ravel((values <= lower) | (values >= upper))]:
            raise ValueError(
                f"{name} is {value:g}, but the scale is Bounded({lower:g}, {upper:g}). Give a "
                "value between the bounds, in the same units."
            )


def as_scale(name: str, scale: Any) -> Bounded:
    if not isinstance(scale, Bounded):
        raise wrong(name, scale, "Bounded(lower, upper), or for several traits a mapping of those")
    return scale


class Link(NamedTuple):
    """The map from the hidden scale to the measured one, for NumPy and JAX alike.

    The two scales agree at `origin`, in value and in slope. A trait with no bounds is unchanged.
    """

    origin: PerTrait
    lower: PerTrait
    upper: PerTrait

    def _rates(self, xp: Any) -> tuple[PerTrait, PerTrait]:
        """One over the distance to each bound. Their sum is the logits in a unit of the trait."""
        below, above = self.origin - self.lower, self.upper - self.origin
        return 1 / xp.minimum(below, _FAR), 1 / xp.minimum(above, _FAR)

    def _logits(self, hidden: PerTrait) -> tuple[Any, PerTrait, PerTrait, PerTrait]:
        xp = array_library((self, hidden))
        a, b = self._rates(xp)
        return xp, a, b, xp.clip((a + b) * (hidden - self.origin), -_FARTHEST, _FARTHEST)

    @property
    def steepness(self) -> PerTrait:
        """The logits, or the natural logarithms, in a unit of the hidden scale."""
        return sum(self._rates(array_library(self)))

    def measured(self, hidden: PerTrait) -> PerTrait:
        xp, a, b, logits = self._logits(hidden)
        # In shares of a + b, so that no derivative underflows where there is no bound.
        change = xp.expm1(logits) / (a + b) / (a / (a + b) + b / (a + b) * xp.exp(logits))
        return xp.clip(self.origin + change, self.lower, self.upper)

    def hidden(self, measured: PerTrait) -> PerTrait:
        """The inverse of `measured`. A value beyond a bound counts as just inside it."""
        xp = array_library((self, measured))
        (a, b), change = self._rates(xp), measured - self.origin
        below, above = (xp.log1p(xp.maximum(x * change, _NEAREST - 1)) for x in (a, -b))
        return self.origin + (below - above) / (a + b)

    def slope(self, hidden: PerTrait) -> PerTrait:
        """The derivative of `measured`."""
        xp, a, b, logits = self._logits(hidden)
        return xp.exp(logits) / (a / (a + b) + b / (a + b) * xp.exp(logits)) ** 2

    def curvature(self, hidden: PerTrait) -> PerTrait:
        """The derivative of the logarithm of `slope`."""
        xp, a, b, logits = self._logits(hidden)
        share = b / (a + b) * xp.exp(logits)
        return (a + b) * (1 - 2 * share / (a / (a + b) + share))

    def measured_variance(self, hidden: PerTrait, variance: Any) -> Any:
        """A covariance matrix about these means, on the measured scale."""
        slope = self.slope(hidden)
        return variance * slope[..., :, None] * slope[..., None, :]
