"""Where the closure for stabilising selection stops describing real populations.

The closure lets every population feel the mean over all of them, in continuous time. The limits are
where `benchmarks/stabilizing_limits.py` finds errors of 3 to 5% against simulation.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._methods.timeline import Timeline
from .._model.model import Model
from .._model.numbers import Numbers
from .._numerics.compiled import compiled

_FASTEST_PULL = 0.25


def _measures(model: Model, times: Numbers, path: Any) -> Float[Array, " 3"]:
    """The effective number of segregating loci, the number needed, and the largest S·V_A."""
    rates, loci = Timeline.of(model)(times), model.loci
    pull = path.genetic_variance * (0.0 if rates.stabilizing is None else rates.stabilizing)
    squares = loci.effects**2
    count = jnp.sum(loci.counts * squares) ** 2 / jnp.sum(loci.counts * squares**2)
    # A pull weaker than drift needs none. At 2NS·V_A of 8 and of 80, 8 and 14 keep within 3%.
    strength = jnp.max(pull / rates.drift)
    needed = jnp.where(strength > 1, 8 * jnp.maximum(strength / 8, 1) ** 0.25, 0)
    return jnp.stack([count * 2 * path.heterozygosity.max(), needed, pull.max()])


def past_limits(model: Model, times: Numbers, path: Any) -> Bool[Array, ""]:
    """Whether `stabilizing_limits` would warn. This may be traced."""
    count, needed, pull = _measures(model, times, path)
    return (count < needed) | (pull > _FASTEST_PULL)


_compiled_measures = compiled(_measures)


def stabilizing_limits(model: Model, times: Numbers, path: Any) -> list[str]:
    """A warning for each limit that the model is past, along this trajectory."""
    if not model.forces.is_stabilizing:
        return []
    (count, needed, pull), messages = _compiled_measures(model, times, path), []
    if count < needed:
        messages.append(
            f"Stabilising selection is solved in the limit of many loci, but few loci or large "
            f"effects leave the equivalent of {count:.2g} segregating. Below {needed:.0f}, the "
            "mean and the variance can be off by more than 3%. Use simulate()."
        )
    if pull > _FASTEST_PULL:
        messages.append(
            f"Stabilising selection is solved in continuous time, but stabilizing × genetic "
            f"variance reaches {pull:.2g} a generation. Above {_FASTEST_PULL}, the mean is off by "
            "more than 5% of a shift in the optimum for some generations after it. Use simulate()."
        )
    return messages
