"""Where the closures for stabilising selection, selection on individuals and inflow stop holding.

All let every population feel the state of the trait averaged over all of them. The limits are
where `benchmarks/stabilizing_limits.py` and `benchmarks/closure.py` find errors of 3 to 5% against
simulation.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._methods.interface import with_trait_axes
from .._methods.timeline import Timeline
from .._methods.trait.bulmer import MOST_INTENSE
from .._methods.trait.inflow import persistence
from .._model.genetics.variances import Variances
from .._model.model import Model
from .._model.numbers import Numbers
from .._numerics.compiled import tuned_jit
from .breeding_limits import equal_loci, likely_errors
from .fluctuation_limits import fluctuates_on_loci, fluctuation_limits, past_fluctuation_limits
from .inflow_limits import inflow_errors
from .scale_limits import scale_errors

_FASTEST_PULL, _INSTANT_PULL = 0.25, 100.0
_LIKELY_ERROR = 0.03
# For the estimates of `inflow_errors`, which can be 2/3 of the true error in the mean, and 2/5 of
# that in the variance.
_INFLOW_MEAN, _INFLOW_VARIANCE = 0.02, 0.012


def _has_consecutive_generations(times: Numbers) -> Bool[Array, ""]:
    return (times == jnp.round(times)).all() & (jnp.diff(jnp.sort(times)) == 1).any()


def _diagnostics(model: Model, times: Numbers, path: Any) -> Float[Array, " 3"]:
    """The effective number of segregating loci, the number needed, and the largest S·V_A."""
    rates, loci = Timeline.of(model)(times), model.loci
    strengths = 0.0 if rates.stabilizing is None else rates.stabilizing
    pull = jnp.sum(with_trait_axes(path)[1] * strengths, axis=-1)
    if isinstance(model.start, Variances):
        if model.start.constant and "optimum.variance" not in model.forces.named:
            # Its unit of time need not be a generation, and a huge pull stands for an instant one.
            pull *= _has_consecutive_generations(times) & (pull < _INSTANT_PULL)
        return jnp.stack([jnp.inf, 0.0, pull.max()])
    count = equal_loci(loci) * 2 * path.heterozygosity.max()
    # A pull weaker than drift needs none. At 2NS·V_A of 8 and of 80, 8 and 14 keep within 3%.
    strength = jnp.max(pull / rates.drift[:, None], axis=0)
    needed = jnp.where(strength > 1, 8 * jnp.maximum(strength / 8, 1) ** 0.25, 0)
    worst = jnp.argmax(needed / count.clip(1e-300))
    return jnp.stack([count[worst], needed[worst], pull.max()])


def _bulmer_by_selfing(model: Model, times: Numbers, pull: Numbers) -> Numbers:
    """The share of V_A that selfing adds to the Bulmer effect, which `stabilizing` lacks."""
    population, start = model.population, model.start
    if not population.is_inbred or (isinstance(start, Variances) and start.constant):
        return np.zeros(())
    lasting = 1 / (1 - persistence(population) + 1e-12) - 2  # Generations, beyond random mating's.
    effect = pull * jnp.minimum(lasting, times.max())
    if not model.is_infinitesimal:  # It is between loci.
        effect *= (1 - 1 / equal_loci(model.loci).max()).clip(0)
    return effect / (1 + effect)


def has_limits(model: Model) -> bool:
    """Whether any closure here is used."""
    forces = model.forces
    is_curved = model.scale is not None or fluctuates_on_loci(model)
    return forces.feeds_back or forces.migration is not None or is_curved


def past_limits(model: Model, times: Numbers, path: Any) -> Bool[Array, ""]:
    """Whether `closure_limits` would warn. This may be traced."""
    is_past = _past_limits_of_selection(model, times, path)
    if model.scale is not None:
        error, intensity, optimum_outside = scale_errors(model, times, path)
        is_past |= (error > _LIKELY_ERROR) | (intensity > MOST_INTENSE) | optimum_outside
    if fluctuates_on_loci(model):
        is_past |= past_fluctuation_limits(model, times)
    if model.forces.migration is None:
        return is_past
    mean, variance, left_out = inflow_errors(model, times, path)
    is_past |= (mean > _INFLOW_MEAN) | (variance > _INFLOW_VARIANCE)
    return is_past | (left_out > _LIKELY_ERROR)


def _past_limits_of_selection(model: Model, times: Numbers, path: Any) -> Bool[Array, ""]:
    if model.forces.on_individuals:
        few_loci, few_parents, _ = likely_errors(model, times, path)
        return jnp.maximum(few_loci, few_parents) > _LIKELY_ERROR
    count, needed, pull = _diagnostics(model, times, path)
    by_selfing = _bulmer_by_selfing(model, times, pull)
    return (count < needed) | (pull > _FASTEST_PULL) | (by_selfing > _LIKELY_ERROR)


_compiled_diagnostics = tuned_jit(_diagnostics)
_likely_errors = tuned_jit(likely_errors)
_scale_errors = tuned_jit(scale_errors)
_inflow_errors = tuned_jit(inflow_errors)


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
            + " Selfing adds to that error, even among many."
            * model.population.is_inbred
        )
    return messages


def _inflow_limits(model: Model, times: Numbers, path: Any) -> list[str]:
    mean, variance, left_out = _inflow_errors(model, times, path)
    if left_out > _LIKELY_ERROR:
        cause, way = (
            ("`constant` holds V_A as it starts", "leave out `constant`")
            if model.is_infinitesimal
            else (
                "finitely many loci are solved, and their frequencies simulated, without it",
                "use infinitely many loci with the source's `trait_mean`, or simulate() with "
                "selection on individuals",
            )
        )
        return [
            "Migrants whose trait differs bring linkage disequilibrium, which would add about "
            f"{left_out:.0%} to the genetic variance and to the response to selection, but "
            f"{cause}. To include it, {way}."
        ]
    if mean <= _INFLOW_MEAN and variance <= _INFLOW_VARIANCE:
        return []
    if model.forces.on_individuals:
        closure, way = "as normal, but migrants skew it", "Use simulate()."
    elif model.forces.is_stabilizing:
        closure = "as normal, in continuous time, and `stabilizing` has no Bulmer effect"
        way = "Use GaussianFitness, with which simulate() breeds individuals."
    else:
        closure = "as normal, and in continuous time"
        way = "Use selection on individuals, such as a Differential, which keeps whole generations."
    in_mean, in_variance = (f"{x:.1%}" if x < 0.5 else "over half" for x in (mean, variance))
    return [
        f"A trait under inflow is solved {closure}. A check puts the error at {in_mean} of the "
        f"mean's range and {in_variance} of the genetic variance, and it can be twice that. {way}"
    ]


def closure_limits(model: Model, times: Numbers, path: Any) -> list[str]:
    """A warning for each limit that an `explicit` model is past, along this trajectory."""
    messages = _limits_of_selection(model, times, path) + _limits_of_scale(model, times, path)
    messages += fluctuation_limits(model, times)
    return messages + _inflow_limits(model, times, path) if model.forces.migration else messages


def _limits_of_scale(model: Model, times: Numbers, path: Any) -> list[str]:
    if model.scale is None:
        return []
    (error, intensity, optimum_outside), messages = _scale_errors(model, times, path), []
    if error > _LIKELY_ERROR:
        size = f"about {error:.0%}" if error < 0.5 else "over half"
        messages.append(
            "A Bounded scale is taken as straight within a population and between populations, but "
            "they vary by much of their distance to a bound. The mean may be off by "
            f"{size} of the response. Transform each individual's value by a logit or a logarithm, "
            "and leave out `scale`."
        )
    if optimum_outside:
        messages.append(
            "An optimum reaches a bound of the scale. That is infinitely far on the hidden scale, "
            "so the pull towards it is arbitrary. Keep the optimum between the bounds, and give "
            "one for each trait that `stabilizing` acts on, since the default is 0."
        )
    if intensity > MOST_INTENSE:
        messages.append(
            "Near a bound the trait varies too little to give the Differential, which is cut to "
            f"{MOST_INTENSE:g} standard deviations there. Use Truncation, or widen the bounds."
        )
    return messages


def _limits_of_selection(model: Model, times: Numbers, path: Any) -> list[str]:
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
    if (by_selfing := _bulmer_by_selfing(model, times, pull)) > _LIKELY_ERROR:
        messages.append(
            "`stabilizing` leaves loci in linkage equilibrium, but selfing keeps the "
            f"disequilibrium that selection makes, which can hide about {by_selfing:.0%} of the "
            "genetic variance. Use GaussianFitness, which has that."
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
