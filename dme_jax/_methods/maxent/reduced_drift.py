"""A correction for densities that are kept wider than they should be.

No MaxEnt density is as narrow as a known starting frequency, or as a large pulse may leave it. It
is given the variance that a little drift would cause, and as much drift is omitted afterwards.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..locus import Rates
from ..timeline import Arrivals, Timeline

PerClass = Float[Array, " classes"]


class _Omission(NamedTuple):
    """Drift that is left out from time 0, or from a pulse, at the rate of drift at that time."""

    begin: Array
    excess: Array  # The ∫ dt/2N to leave out.
    rate: Array
    decay: Array | None  # The rate at which a steady inflow removes the excess too.

    @classmethod
    def of(cls, timeline: Timeline, begin: Any, excess: Any) -> "_Omission":
        rates = timeline(begin)
        # The floor keeps the formulas from dividing by 0.
        decay = None if rates.migration is None else 2 * rates.migration + 1e-6 * rates.drift
        return cls(jnp.asarray(begin), jnp.asarray(excess), rates.drift, decay)

    @property
    def end(self) -> Array:
        length = self.excess / self.rate
        if self.decay is not None:
            length = jnp.log1p(self.decay * length) / self.decay
        return self.begin + length

    def left(self, t: Array) -> Array:
        """The excess at a later time."""
        ahead = jnp.maximum(self.end - t, 0)
        if self.decay is not None:
            ahead = jnp.expm1(self.decay * ahead) / self.decay
        return self.rate * ahead


class ReducedDrift(eqx.Module):
    """A timeline from which some drift is removed, at its start and after each pulse.

    Args:
        original: The model's timeline.
        width: The ∫ dt/2N that would spread a point mass as wide as the narrowest density.
        is_point_mass: Whether the start stands for one.
    """

    original: Timeline
    width: float = eqx.field(static=True)
    omissions: _Omission  # With an axis for the start and the pulses.
    breaks: Float[Array, " breaks"]
    stepwise: bool = eqx.field(static=True)
    opaque: bool = eqx.field(static=True)
    stabilizing: bool = eqx.field(static=True)
    on_individuals: bool = eqx.field(static=True)

    def __init__(self, original: Timeline, width: float, is_point_mass: bool) -> None:
        self.original, self.width = original, width
        first = _Omission.of(original, 0.0, width * is_point_mass)
        self.omissions = jax.tree.map(lambda x: x[None], first)

        def following(last: _Omission, pulse: Arrivals) -> tuple[_Omission, _Omission]:
            excess = self._excess_after(last.left(pulse.at), pulse.shares)
            return (own := _Omission.of(original, pulse.at, excess)), own

        if original.pulses is not None:
            later = jax.lax.scan(following, first, original.pulses)[1]
            self.omissions = jax.tree.map(jnp.append, self.omissions, later)
        self.breaks = jnp.sort(jnp.append(original.breaks, self.omissions.end))
        self.stepwise, self.opaque = original.stepwise, original.opaque
        self.stabilizing, self.on_individuals = original.stabilizing, original.on_individuals

    @property
    def pulses(self) -> Arrivals | None:
        return self.original.pulses

    def _excess_after(self, before: Array, share: Array) -> Array:
        """A pulse scales a variance by (1 − share)². What it takes from `width` is put back."""
        return self.width + (1 - share) ** 2 * (before - self.width)

    def _omission_at(self, t: Float[ArrayLike, "*times"]) -> _Omission:
        passed = jnp.sum(self.omissions.begin[1:] < jnp.asarray(t)[..., None], axis=-1)
        return jax.tree.map(lambda x: x[passed], self.omissions)

    def excess_drift(self, t: Float[Array, "*times"]) -> Float[Array, "*times"]:
        """The ∫ dt/2N not yet removed, which is the share by which heterozygosity is too low."""
        return self._omission_at(t).left(t)

    def drift_in_pulse(
        self, time: Array, share: Array, frequency: PerClass, heterozygosity: PerClass
    ) -> PerClass:
        """The rate of drift in a pulse's inflow that leaves each class with the intended excess.

        When the share u of the residents is left, 2pq is quadratic in u. What drift takes from it
        then is scaled by the square of the share that outlasts the rest of the inflow.
        """
        source, share = self.original.source_frequency, share.clip(1e-6, 1 - 1e-9)
        assert source is not None
        kept, before = 1 - share, self.excess_drift(time)
        constant, linear = 2 * source * (1 - source), 2 * (1 - 2 * source) * (frequency - source)
        square = heterozygosity - constant - linear
        mixed = constant + linear * kept + square * kept**2
        true = mixed + kept**2 * heterozygosity * before / (1 - before)
        exposure = (constant * (1 + kept) / 2 + linear * kept) * share
        exposure -= square * kept**2 * jnp.log1p(-share)
        return (mixed - true * (1 - self._excess_after(before, share))) / exposure

    def __call__(self, t: Float[ArrayLike, "*times"]) -> Rates:
        rates, omission = self.original(t), self._omission_at(t)
        # A little drift is kept, since the solver's first step is sized by the rates.
        reduced = jnp.maximum(rates.drift - omission.rate, 1e-3 * rates.drift)
        return rates._replace(drift=jnp.where(t < omission.end, reduced, rates.drift))
