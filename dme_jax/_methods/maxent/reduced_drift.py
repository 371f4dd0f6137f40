"""A correction for the Beta density that replaces a known starting frequency.

That density has the variance that a little drift would cause, so as much drift is omitted at first.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..locus import Rates
from ..timeline import Arrivals, Timeline


class ReducedDrift(eqx.Module):
    """A timeline from whose start some drift is removed.

    Args:
        original: The model's timeline.
        omitted: The ∫ dt/2N to remove. It is removed at the rate of drift at time 0.
    """

    original: Timeline
    rate: Float[Array, ""]
    until: Float[Array, ""]
    breaks: Float[Array, " breaks"]
    stepwise: bool = eqx.field(static=True)
    opaque: bool = eqx.field(static=True)
    stabilizing: bool = eqx.field(static=True)
    on_individuals: bool = eqx.field(static=True)

    def __init__(self, original: Timeline, omitted: float) -> None:
        self.original, self.rate = original, original(0.0).drift
        self.until = omitted / self.rate
        self.breaks = jnp.sort(jnp.append(original.breaks, self.until))
        self.stepwise, self.opaque = original.stepwise, original.opaque
        self.stabilizing, self.on_individuals = original.stabilizing, original.on_individuals

    @property
    def pulses(self) -> Arrivals | None:
        return self.original.pulses

    def excess_drift(self, t: Float[Array, "*times"]) -> Float[Array, "*times"]:
        """The ∫ dt/2N not yet removed, which is the share by which heterozygosity is too low."""
        return self.rate * jnp.maximum(self.until - t, 0)

    def __call__(self, t: Float[ArrayLike, "*times"]) -> Rates:
        rates = self.original(t)
        # A little drift is kept, since the solver's first step is sized by the rates.
        reduced = jnp.maximum(rates.drift - self.rate, 1e-3 * rates.drift)
        return rates._replace(drift=jnp.where(t < self.until, reduced, rates.drift))
