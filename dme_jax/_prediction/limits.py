"""Where the closures for stabilising selection, and for selection on individuals, stop holding.

Both let every population feel the state of the trait averaged over all of them. The limits are
where `benchmarks/stabilizing_limits.py` and `benchmarks/closure.py` find errors of 3 to 5% against
simulation.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._methods.interface import with_trait_axes
from .._methods.timeline import Timeline
from .._model.genetics.variances import Variances
from .._model.model import Model
from .._model.numbers import Numbers
from .._numerics.compiled import tuned_jit
from .breeding_limits import equal_loci, likely_errors

_FASTEST_PULL, _INSTANT_PULL = 0.25, 100.0
_LIKELY_ERROR = 0.03


def _has_consecutive_generations(times: Numbers) -> Bool[Array, ""]:
    return (times == jnp.round(times)).all() & (jnp.diff(jnp.sort(times)) == 1).any()


def _diagnostics(model: Model, times: Numbers, path: Any) -> Float[Array, " 3"]:
    """The effective number of segregating loci, the number needed, and the largest S·V_A."""
    rates, loci = Timeline.of(model)(times), model.loci
    strengths = 0.0 if rates.stabilizing is None else rates.stabilizing
    pull = jnp.sum(with_trait_axes(path)[1] * strengths, axis=-1)
    if isinstance(model.start, Variances):
        if model.start.constant and not model.forces.wanders:
            # Its unit of time need not be a generation, and a huge pull stands for an instant one.
            pull *= _has_consecutive_generations(times) & (pull < _INSTANT_PULL)
        return jnp.stack([jnp.inf, 0.0, pull.max()])
    count = equal_loci(loci) * 2 * path.heterozygosity.max()
    # A pull weaker than drift needs none. At 2NS·V_A of 8 and of 80, 8 and 14 keep within 3%.
    strength = jnp.max(pull / rates.drift[:, None], axis=0)
    needed = jnp.where(strength > 1, 8 * jnp.maximum(strength / 8, 1) ** 0.25, 0)
    worst = jnp.argmax(needed / count.clip(1e-300))
    return jnp.stack([count[worst], needed[worst], pull.max()])


def past_limits(model: Model, times: Numbers, path: Any) -> Bool[Array, ""]:
    """Whether `closure_limits` would warn. This may be traced."""
    if model.forces.on_individuals:
        few_loci, few_parents, _ = likely_errors(model, times, path)
        return jnp.maximum(few_loci, few_parents) > _LIKELY_ERROR
    count, needed, pull = _diagnostics(model, times, path)
    return (count < needed) | (pull > _FASTEST_PULL)


_compiled_diagnostics = tuned_jit(_diagnostics)
_likely_errors = tuned_jit(likely_errors)


def _breeding_limits(model: Model, times: Numbers, path: Any) -> list[str]:
    (few_loci, few_parents, loci), messages = _likely_errors(model, times, path), []
    if few_loci > _LIKELY_ERROR:
        messages.append(
            "Selection on individuals is solved in the limit of many loci, but few loci or large "
            f"effects leave the equivalent of {loci:.0f} segregating. The response may be too "
            f"small by about {few_loci:.0%}. Use simulate()."
        )
    if few_parents > _LIKELY_ERROR:
        messages.append(
            "Selection on individuals is solved as if very many were scored, and population_size "
            "were the effective size under selection. If it counts the parents, so few over this "
            f"span can make the response too large by {few_parents:.0%} or more. Use simulate()."
        )
    return messages


def closure_limits(model: Model, times: Numbers, path: Any) -> list[str]:
    """A warning for each limit that an `explicit` model is past, along this trajectory."""
    if not model.forces.feeds_back:
        return []
    if model.forces.on_individuals:
        return _breeding_limits(model, times, path)
    (count, needed, pull), messages = _compiled_diagnostics(model, times, path), []
    if count < needed:
        messages.append(
            "Stabilising selection is solved in the limit of many loci, but few loci or large "
            f"effects leave the equivalent of {count:.2g} segregating. Below {needed:.0f}, the "
            "mean and the variance can be off by more than 3%. Use simulate()."
        )
    if pull > _FASTEST_PULL:
        way = "GaussianFitness" if model.is_infinitesimal else "simulate()"
        if isinstance(model.start, Variances) and model.start.constant:
            way += ", unless a unit of your time is many generations"
        messages.append(
            f"Stabilising selection is solved in continuous time, but stabilizing × genetic "
            f"variance reaches {pull:.2g} a generation. Above {_FASTEST_PULL}, the mean is off by "
            f"more than 5% of a shift in the optimum for some generations after it. Use {way}."
        )
    return messages
