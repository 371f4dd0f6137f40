"""How random forces move, and the trait means with them. It serves NumPy and JAX alike."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._model.numbers import array_library
from ..._numerics.decay import Decay
from ..locus import Rates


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
    pull: Float[Any, "*cells means means"] | None = None,
    drift: Float[Any, "*cells means means"] | None = None,
) -> ForcedStep:
    """The exact step of the means and the forces together, under constant rates.

    Args:
        rates: With the forces' `wandering` and `reversion`.
        duration: In generations.
        loading: What a unit deviation of each force, held through the step, would add to the means.
        pull: The e-folds by which a deviation of the means decays in the step.
        drift: The covariance that the step would add to the means, without that decay.
    """
    xp, (*cells, means, forces) = array_library((rates, duration, loading)), loading.shape
    below, zero = np.zeros((*cells, forces, means)), np.zeros((*cells, means, means))
    fading, moves = (
        (x * xp.asarray(duration)[..., None])[..., None] * np.eye(forces)
        for x in (rates.reversion, rates.wandering)
    )
    decay = Decay.of(
        xp.block([[zero if pull is None else pull, -loading], [below, fading]]),
        xp.block([[zero if drift is None else drift, below.mT], [below, moves]]),
    )
    return ForcedStep(decay.exponential, decay.gramian)
