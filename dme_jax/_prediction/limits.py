"""Where the closures for stabilising selection, and for selection on individuals, stop holding.

Both let every population feel the state of the trait averaged over all of them. The limits are
where `benchmarks/stabilizing_limits.py` and `benchmarks/closure.py` find errors of 3 to 5% against
simulation.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._methods.timeline import Timeline
from .._model.genetics.variances import Variances
from .._model.model import Model
from .._model.numbers import Numbers
from .._numerics.compiled import compiled

_FASTEST_PULL = 0.25
_FEWEST_SELECTED_LOCI = 20


def _measures(model: Model, times: Numbers, path: Any) -> Float[Array, " 3"]:
    """The effective number of segregating loci, the number needed, and the largest S·V_A."""
    rates, loci = Timeline.of(model)(times), model.loci
    pull = path.genetic_variance * (0.0 if rates.stabilizing is None else rates.stabilizing)
    if isinstance(model.start, Variances):  # A constant V_A has no generations to resolve.
        return jnp.stack([jnp.inf, 0.0, pull.max() * (not model.start.constant)])
    squares = loci.effects**2
    count = jnp.sum(loci.counts * squares) ** 2 / jnp.sum(loci.counts * squares**2)
    # A pull weaker than drift needs none. At 2NS·V_A of 8 and of 80, 8 and 14 keep within 3%.
    strength = jnp.max(pull / rates.drift)
    needed = jnp.where(strength > 1, 8 * jnp.maximum(strength / 8, 1) ** 0.25, 0)
    needed = _FEWEST_SELECTED_LOCI if model.forces.on_individuals else needed
    return jnp.stack([count * 2 * path.heterozygosity.max(), needed, pull.max()])


def past_limits(model: Model, times: Numbers, path: Any) -> Bool[Array, ""]:
    """Whether `closure_limits` would warn. This may be traced."""
    count, needed, pull = _measures(model, times, path)
    return (count < needed) | (pull > _FASTEST_PULL)


_compiled_measures = compiled(_measures)


def closure_limits(model: Model, times: Numbers, path: Any) -> list[str]:
    """A warning for each limit that an `explicit` model is past, along this trajectory."""
    if not model.forces.feeds_back:
        return []
    (count, needed, pull), messages = _compiled_measures(model, times, path), []
    if count < needed:
        kind = (
            "Selection on individuals" if model.forces.on_individuals else "Stabilising selection"
        )
        messages.append(
            f"{kind} is solved in the limit of many loci, but few loci or large "
            f"effects leave the equivalent of {count:.2g} segregating. Below {needed:.0f}, the "
            "mean and the variance can be off by more than 3%. Use simulate()."
        )
    if pull > _FASTEST_PULL:
        way = "GaussianFitness" if model.is_infinitesimal else "simulate()"
        messages.append(
            f"Stabilising selection is solved in continuous time, but stabilizing × genetic "
            f"variance reaches {pull:.2g} a generation. Above {_FASTEST_PULL}, the mean is off by "
            f"more than 5% of a shift in the optimum for some generations after it. Use {way}."
        )
    return messages
