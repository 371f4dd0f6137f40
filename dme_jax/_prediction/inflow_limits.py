"""How far a trait under inflow is likely to be from a population of real individuals.

With infinitely many loci the closure takes the trait as normal, though migrants skew it. Under
`stabilizing` it also has continuous time and no Bulmer effect. So it is compared with a recursion
over whole generations that has all of those, to first order in the third and fourth cumulants
(Turelli and Barton 1994). `benchmarks/inflow.py` compares both with simulated individuals.

Finitely many loci, and a constant G, leave out the variance that mixing adds, so that is estimated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._methods.interface import with_trait_axes
from .._methods.locus import PerPair, PerTrait, Rates
from .._methods.timeline import Timeline
from .._methods.trait.bulmer import MOST_GENERATIONS, Generation, select_parents
from .._methods.trait.forcing import forced_step, loading_of
from .._methods.trait.inflow import (
    OF_FOUNDERS,
    Inflow,
    Scalar,
    TraitState,
    outer_square,
    persistence,
)
from .._model.genetics.matrices import diagonal, inverse, precision
from .._model.genetics.variances import Variances
from .._model.model import Model
from .._model.numbers import Numbers
from .._model.population import contrast
from .._model.starts import Frequency
from .._numerics.linear import apply
from .breeding_limits import equal_loci


class InflowErrors(NamedTuple):
    """The largest over the times and the traits, each as a share."""

    mean: Scalar  # Of the mean's range, or of a fifth of a genetic standard deviation.
    variance: Scalar
    left_out: Scalar  # The variance from mixing that the model does not have, over V_A.


class _Cumulants(NamedTuple):
    """A generation of the recursion."""

    state: TraitState
    # The third and fourth cumulants along the line to the source, in the founders' deviations.
    third: Scalar
    fourth: Scalar
    # The covariance among populations of the means and of any random forces.
    spread: Float[Array, "state state"]


class _Recursion(NamedTuple):
    """A generation brings any pulse, selection, the steady inflow, and then mating."""

    model: Model
    timeline: Timeline
    inflow: Inflow

    def _direction(self, now: _Cumulants) -> tuple[PerTrait, PerTrait, Scalar]:
        """The unit vector towards the source, its dual, and the distance."""
        assert self.timeline.source_mean is not None
        gap = self.timeline.source_mean - now.state.mean
        dual = apply(precision(self.inflow.founders), gap)
        distance = jnp.sqrt(gap @ dual) + 1e-100
        return gap / distance, dual / distance, distance

    def _mix(self, now: _Cumulants, share: Scalar) -> _Cumulants:
        assert self.timeline.source_mean is not None
        (_, dual, gap), traits = self._direction(now), now.state.mean.size
        wider = dual @ (self.inflow.founders - self.inflow.additive(now.state)) @ dual
        both, lopsided = share * (1 - share), 1 - 2 * share
        third = lopsided * gap**3 + 3 * gap * wider
        fourth = (1 - 6 * both) * gap**4 + 6 * lopsided * gap**2 * wider + 3 * wider**2
        state = self.inflow.after_pulse(now.state, share, self.timeline.source_mean)
        unexpected = both * (now.spread[:traits, :traits] - self.inflow.divergence(now.state))
        staying = jnp.where(np.arange(len(now.spread)) < traits, 1 - share, 1.0)
        return _Cumulants(
            state._replace(disequilibrium=state.disequilibrium + unexpected),
            (1 - share) * now.third + both * third,
            (1 - share) * now.fourth + both * (fourth - 4 * gap * now.third),
            now.spread * outer_square(staying),
        )

    def _selection(self, now: TraitState, rates: Rates) -> tuple[PerTrait, PerPair, PerPair]:
        """The gradient, the narrowing, and how steeply the gradient falls as the mean rises."""
        additive = self.inflow.additive(now)
        if rates.breeding is not None:
            newborn = Generation(now.mean, self.inflow.genic(now), now.disequilibrium)
            choice, slope = select_parents(rates, newborn, self.model)
            return rates.selection + choice.gradient, choice.narrowing, slope
        if rates.stabilizing is None:
            return rates.selection, 0 * additive, 0 * additive
        weaker: Any = inverse(np.eye(now.mean.size) + rates.stabilizing @ additive)
        narrowing = weaker @ rates.stabilizing
        return apply(weaker, rates.gradient(now.mean)), narrowing, narrowing

    def _select(self, now: _Cumulants, rates: Rates) -> _Cumulants:
        (state, third, fourth, spread), (unit, dual, _) = now, self._direction(now)
        additive, eye = self.inflow.additive(state), np.eye(unit.size)
        gradient, narrowing, slope = self._selection(state, rates)
        b, n, left = unit @ gradient, unit @ narrowing @ unit, unit - additive @ narrowing @ unit
        shift = third / 2 * (b**2 - n) + fourth / 6 * b * (b**2 - 3 * n)
        widening = (third * b + fourth / 2 * (b**2 - n)) * outer_square(left)
        state = TraitState(
            state.mean + additive @ gradient + shift * left,
            state.disequilibrium - additive @ narrowing @ additive + widening,
            state.diversity.advance(rates.drift, jnp.zeros(()), jnp.ones(())),
        )
        pull, by_drift = additive @ slope, self.inflow.population.trait_drift(rates.drift)
        carry, noise = eye - pull, by_drift * additive
        if rates.wandering is not None:
            moved = forced_step(rates, jnp.ones(()), loading_of(pull, additive), drift=noise)
            carry, noise = moved.transition.at[: len(eye), : len(eye)].set(carry), moved.noise
        return _Cumulants(
            state,
            (dual @ left) ** 3 * (third + fourth * b),
            (dual @ left) ** 4 * fourth,
            carry @ spread @ carry.T + noise,
        )

    def generation(self, now: _Cumulants, number: Scalar) -> _Cumulants:
        rates, population = self.timeline(number + 0.5), self.inflow.population
        assert rates.migration is not None
        if self.timeline.pulses is not None:
            now = self._mix(now, self.timeline.pulses.share_in(number))
        now = self._mix(self._select(now, rates), rates.migration)
        selfing, kept = population.selfing, persistence(population, rates.drift)
        return now._replace(
            state=now.state._replace(disequilibrium=kept * now.state.disequilibrium),
            third=now.third * (selfing + (1 - selfing) / 4),
            fourth=now.fourth * (selfing + (1 - selfing) / 8),
        )


def _by_recursion(model: Model, times: Array) -> tuple[PerTrait, PerPair]:
    """The means and G at increasing times, interpolated between generations."""
    recursion = _Recursion(model, Timeline.of(model), Inflow.of(model))
    zero = 0 * jnp.asarray(recursion.inflow.founders)
    state = TraitState(jnp.asarray(model.initial_means()), zero, OF_FOUNDERS)
    forces = recursion.timeline.initial_variances if model.forces.is_random else jnp.zeros(0)
    first = _Cumulants(state, jnp.zeros(()), jnp.zeros(()), jnp.diag(jnp.append(zero[0], forces)))

    def reach(known: tuple, time: Scalar) -> tuple[tuple, tuple]:
        known = number, before, after = jax.lax.while_loop(
            lambda known: known[0] < time,
            lambda known: (known[0] + 1, known[2], recursion.generation(known[2], known[0])),
            known,
        )
        state = jax.tree.map(lambda x, y: y + (number - time) * (x - y), before.state, after.state)
        return known, (state.mean, recursion.inflow.additive(state))

    return jax.lax.scan(reach, (jnp.zeros(()), first, first), times)[1]


def _gaps_of_loci(model: Model, path: Any, source: Array) -> PerTrait:
    """The source's trait means less the population's, with finitely many loci."""
    loci, means = model.loci, with_trait_axes(path)[0]
    ones = jnp.ones_like(loci.counts)
    theirs = loci.trait_sum(contrast(source) * ones)
    if model.initial_trait_mean is None:
        return theirs - means
    if isinstance(model.start, Frequency):
        first = loci.trait_sum(contrast(model.start.p) * ones)
        return theirs - first - (means - model.initial_means(first))
    # The trait's offset is not known here, so each locus is taken at the mean frequency.
    return theirs - loci.trait_sum(contrast(path.frequency)[:, None] * ones)


def _left_out(model: Model, times: Array, path: Any) -> Float[Array, " times"]:
    """The disequilibrium that mixing would keep up at each of the times, as a share of V_A."""
    timeline, kept = Timeline.of(model), persistence(model.population)
    means, variances = with_trait_axes(path)
    if timeline.source_frequency is None:
        assert timeline.source_mean is not None
        gaps, among_loci = timeline.source_mean - means, 1.0
    else:
        gaps = _gaps_of_loci(model, path, timeline.source_frequency)
        among_loci = (1 - 1 / equal_loci(model.loci)).clip(0)
    rate: Any = timeline(times).migration
    share = kept * rate / (1 - kept * (1 - rate) + 1e-12)
    if timeline.pulses is not None:
        at, shares = timeline.pulses
        # A pulse has itself narrowed the gap that is seen after it.
        left = kept ** (times[:, None] - at).clip(0) * (times[:, None] > at)
        share += left @ (shares / (1 - shares + 1e-12) * (shares < 1))
    return (share[:, None] * among_loci * gaps**2 / (diagonal(variances) + 1e-300)).max(axis=1)


def inflow_errors(model: Model, times: Numbers, path: Any) -> InflowErrors:
    """Those of an `explicit` model with migration, along this trajectory. This may be traced."""
    times, zero = jnp.asarray(times), jnp.zeros(())
    left_out = _left_out(model, times, path)
    if not isinstance(model.start, Variances) or model.start.constant:
        return InflowErrors(zero, zero, left_out.max())
    order = jnp.argsort(times)
    means, variances = (x[order] for x in with_trait_axes(path))
    is_reached = times[order] <= MOST_GENERATIONS
    true_means, true_variances = _by_recursion(model, times[order] * is_reached)
    variances, true_variances = diagonal(variances), diagonal(true_variances)
    ranges = jnp.ptp(jnp.vstack([model.initial_means(), means]), axis=0)
    scales = jnp.maximum(ranges, variances.max(axis=0) ** 0.5 / 5), variances
    errors = (
        # A recursion that diverges is far from normal.
        jnp.nan_to_num(abs(own - true) / (scale + 1e-300), nan=1.0).clip(0, 1)
        for own, true, scale in zip(
            (means, variances), (true_means, true_variances), scales, strict=True
        )
    )
    in_mean, in_variance = ((x * is_reached[:, None]).max() for x in errors)
    # Past the recursion's reach, the error is taken as all that mixing adds.
    later = (left_out[order] * ~is_reached).max()
    return InflowErrors(in_mean, jnp.maximum(in_variance, later), zero)
