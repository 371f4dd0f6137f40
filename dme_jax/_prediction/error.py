"""The distance of an approximation from the exact diffusion."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._methods.interface import Method, Trajectory, with_trait_axes
from .._methods.locus import PerPair, PerTrait
from .._methods.maxent.closure import Closure
from .._methods.survey import survey
from .._model.genetics.loci import Loci
from .._model.genetics.matrices import diagonal
from .._model.model import Model
from .._model.numbers import Numbers, array_library
from .._model.quantities import GENETIC_VARIANCE, MEAN_HETEROZYGOSITY, TRAIT_MEAN
from .._model.starts import Frequency
from .._numerics.compiled import tuned_jit

TOLERATED = 0.05
_MOST_ADAPTIVE = 80  # The 2Nβγ up to which the adaptive method is known to converge.
CHECKED = (TRAIT_MEAN.name, MEAN_HETEROZYGOSITY.name, GENETIC_VARIANCE.name)


def with_start(times: Numbers) -> Numbers:
    """The times of the exact solve. Time 0 comes first, since it helps to set the scale."""
    return array_library(times).concatenate([np.zeros(1), times])


def _least_range(variances: PerPair, loci: Loci) -> PerTrait:
    """What stands for the range of a mean that hardly changes.

    It is the smaller of a fifth of the genetic standard deviation and a fiftieth of the span
    between the extreme genotypes.
    """
    xp = array_library((variances, loci))
    span, peaks = 2 * loci.counts @ abs(loci.by_trait), abs(diagonal(variances)).max(axis=0)
    return xp.maximum(xp.minimum(span / 50, xp.sqrt(peaks) / 5), 1e-6 * span)


def relative_errors(approximate: Any, exact: Any, loci: Loci) -> dict[str, Float[Array, ""]]:
    """The largest error in each quantity, where `exact` was solved at `with_start(times)`.

    The trait's scale is its range, or `_least_range` if that is more. The others' scale is their
    maximum. Of several traits, the worst counts.
    """
    (means, variances), (own_means, own_variances) = map(with_trait_axes, (exact, approximate))
    floor, peaks = _least_range(variances, loci), abs(diagonal(variances)).max(axis=0)
    roots = jnp.maximum(peaks, 1e-4 * diagonal(loci.genic(1.0))) ** 0.5
    compared = (
        (own_means, means, jnp.maximum(jnp.ptp(means, axis=0), floor)),
        (
            approximate.heterozygosity,
            exact.heterozygosity,
            jnp.maximum(exact.heterozygosity.max(), 1e-4),
        ),
        (own_variances, variances, jnp.outer(roots, roots)),
    )
    return {
        name: (abs(own - true[1:]) / jnp.maximum(scale, 1e-300)).max()
        for name, (own, true, scale) in zip(CHECKED, compared, strict=True)
    }


_relative_errors = tuned_jit(relative_errors)


def errors_between(approximate: Trajectory, exact: Trajectory, loci: Loci) -> dict[str, float]:
    """`relative_errors`, on the host."""
    plain = (path._replace(observables=None, state=None) for path in (approximate, exact))
    return {name: float(error) for name, error in _relative_errors(*plain, loci).items()}


def flat_mean_note(approximate: Trajectory, exact: Trajectory, loci: Loci) -> str:
    """A sentence on the error in the trait mean, if that is large and not a share of its range."""
    (means, variances), own = with_trait_axes(exact), with_trait_axes(approximate)[0]
    gaps, ranges = abs(own - means[1:]).max(axis=0), np.ptp(means, axis=0)
    floor = _least_range(variances, loci)
    errors = gaps / np.maximum(np.maximum(ranges, floor), 1e-300)
    if errors[i := np.argmax(errors)] <= TOLERATED or ranges[i] >= floor[i]:
        return ""
    return (
        f"The exact trait mean hardly changes, so its error, which is {gaps[i]:.2g} in the trait's "
        f"units, is given as a share of {floor[i]:.2g}. "
    )


def overall_error(errors: dict[str, Any]) -> Numbers:
    """The larger of the errors in the trait mean and in heterozygosity."""
    return array_library(errors).maximum(errors[TRAIT_MEAN.name], errors[MEAN_HETEROZYGOSITY.name])


def recommend_method(method: Method, model: Model, times: Numbers) -> str:
    """A sentence that recommends the diffusion, and any closure that does better on this model."""
    advice = 'Use method="diffusion", which is exact.'
    forces = survey(model, times)
    if not isinstance(method, Closure) or method.is_adaptive or forces is None:
        return advice
    ways, p = [], np.asarray(model.start.p if isinstance(model.start, Frequency) else 0.5)
    strongest = np.max((forces.directional + forces.quadratic) / forces.drift)
    if strongest <= _MOST_ADAPTIVE and ((p > 0) & (p < 1)).all():
        ways.append('method="adaptive", which converges')
    if method.groups(model).is_pooled:
        ways.append(f"{type(method).__name__}(per_class=True)")
    elif method.name != "smooth" and np.min(2 * forces.mutation / forces.drift) < 0.3:
        ways.append('method="smooth", made for rare mutation')
    return f"{advice} To keep the effective forces, try {', or '.join(ways)}." if ways else advice
