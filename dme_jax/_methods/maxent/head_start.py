"""Making up for the width of the density that stands in for a known frequency.

That density has the variance that some drift would cause. So as much drift is left out at first.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..locus import Rates
from ..timeline import Timeline


class HeadStart(eqx.Module):
    """A timeline less `drifted` in ∫ dt/2N, which is taken away at its first rate."""

    whole: Timeline
    rate: Float[Array, ""]
    until: Float[Array, ""]
    breaks: Float[Array, " breaks"]
    stepwise: bool = eqx.field(static=True)
    opaque: bool = eqx.field(static=True)
    stabilizing: bool = eqx.field(static=True)
    on_individuals: bool = eqx.field(static=True)

    def __init__(self, whole: Timeline, drifted: float) -> None:
        self.whole, self.rate = whole, whole(0.0).drift
        self.until = drifted / self.rate
        self.breaks = jnp.sort(jnp.append(whole.breaks, self.until))
        self.stepwise, self.opaque = whole.stepwise, whole.opaque
        self.stabilizing, self.on_individuals = whole.stabilizing, whole.on_individuals

    def ahead(self, t: Float[Array, "*times"]) -> Float[Array, "*times"]:
        """The drift that is still to be left out, by which heterozygosity is too low."""
        return self.rate * jnp.maximum(self.until - t, 0)

    def __call__(self, t: Float[ArrayLike, "*times"]) -> Rates:
        rates = self.whole(t)
        # A little is left, as the solver's first step is sized by the rates.
        less = jnp.maximum(rates.drift - self.rate, 1e-3 * rates.drift)
        return rates._replace(drift=jnp.where(t < self.until, less, rates.drift))
