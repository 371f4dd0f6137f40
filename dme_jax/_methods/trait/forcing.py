"""How random forces move, and the trait means with them. It serves NumPy and JAX alike."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._model.numbers import array_library
from ..._numerics.decay import Decay, phi1
from ..locus import Rates

_SMALL = 0.005  # Below so many e-folds, a series is more accurate than a difference.


class ForcedStep(NamedTuple):
    """A and Q for the deviations of some means, followed by those of the random forces."""

    transition: Float[Any, "*cells state state"]
    noise: Float[Any, "*cells state state"]


def loading_of(
    pull: Float[Any, "*cells traits traits"], exposure: Float[Any, "*cells traits traits"]
) -> Float[Any, "*cells traits forces"]:
    """What a unit deviation of each force adds to the means, given ∫ G S dt and ∫ G dt."""
    return array_library((pull, exposure)).concatenate([pull, exposure], axis=-1)


def forced_step(
    rates: Rates,
    duration: Float[Any, "*cells"],
    loading: Float[Any, "*cells means forces"],
    pull: Any = None,
    drift: Any = None,
) -> ForcedStep:
    """The exact step of the means and the forces together, under constant rates.

    Args:
        rates: With the forces' `wandering` and `reversion`.
        duration: In generations.
        loading: What a unit deviation of each force, held through the step, would add to the means.
        pull: The e-folds by which a deviation of the means decays in the step, as a matrix.
        drift: The covariance that the step would add to the means, without that decay.
    """
    xp, (*cells, means, forces) = array_library((rates, duration, loading)), loading.shape
    below, zero = np.zeros((*cells, forces, means)), np.zeros((*cells, means, means))
    pull, drift = (zero if x is None else x for x in (pull, drift))
    duration, eye = xp.asarray(duration)[..., None], np.eye(forces)
    fading, moves = ((x * duration)[..., None, :] for x in (rates.reversion, rates.wandering))
    if means > 1:
        decay = Decay.of(
            xp.block([[pull, -loading], [below, fading * eye]]),
            xp.block([[drift, below.mT], [below, moves * eye]]),
        )
        return ForcedStep(decay.exponential, decay.gramian)
    # The closed form makes a fit of one trait three times as fast.
    carried, with_force, with_itself = _integrals(xp, pull, fading)
    across = loading * moves * with_force
    own = drift * phi1(2 * pull) + (loading**2 * moves * with_itself).sum(axis=-1, keepdims=True)
    return ForcedStep(
        xp.block([[xp.exp(-pull), loading * carried], [below, xp.exp(-fading) * eye]]),
        xp.block([[own, across], [across.mT, moves * phi1(2 * fading) * eye]]),
    )


def _integrals(xp: Any, pull: Any, fading: Any) -> tuple[Any, Any, Any]:
    """r(1), ∫ r(s) exp(−`fading` s) ds and ∫ r(s)² ds, for a mean's response r to a unit force.

    They are divided differences of the exponential. Each is taken across its widest gap, or else
    from its series.
    """
    total, is_lower = pull + fading, pull < fading
    low, high = xp.where(is_lower, pull, fading), xp.where(is_lower, fading, pull)
    carried, is_small = xp.exp(-low) * phi1(high - low), high < _SMALL

    def second(rate: Any) -> Any:
        return (phi1(2 * rate) - xp.exp(-rate) * carried) / xp.where(is_small, 1.0, total)

    def series(*rates: Any) -> Any:
        sums = [1.0, 0.0, 0.0, 0.0]  # The complete symmetric polynomials of minus the rates.
        for rate, k in itertools.product(rates, (1, 2, 3)):
            sums[k] = sums[k] - xp.where(is_small, rate, 0.0) * sums[k - 1]
        return sum(x / math.factorial(len(rates) + k) for k, x in enumerate(sums))

    third = (second(low) - carried**2 / 2) / xp.where(is_small, 1.0, 2 * high)
    return (
        carried,
        xp.where(is_small, series(2 * fading, total), second(fading)),
        2 * xp.where(is_small, series(2 * fading, total, 2 * pull), third),
    )
