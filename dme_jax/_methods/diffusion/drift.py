"""Drift in the exact diffusion, as a state-space model.

The state is each class's Lagrange basis at its loci's frequencies, summed over those loci. For L
loci with the weights w, its mean is L w and its covariance L (diag(w) − wwᵀ), and the diffusion's
propagator moves it. Selection on the trait mean adds feedback to both, and the `Deviations` of the
disequilibrium and of the forces follow the loci in the state.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.genetics.loci import Loci
from ..._model.genetics.matrices import diagonal, inverse, precision, square_root
from ..._model.genetics.traits import trait_key
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._model.quantities import TRAIT_MEAN, contributions
from ..._model.starts import Equilibrium
from ..._numerics.collocation import grid
from ..._numerics.linear import product
from ..covariance.marching import TOLERANCE, StepControl, TimeStep
from ..covariance.process import Process, StateShape, Vectors
from ..interface import Plan, Status, Trajectory, flag, trait_offset, worst
from ..locus import PerPair, Rates
from ..stationary import equilibrium_rates
from ..timeline import Timeline
from ..trait.bulmer import Generation
from ..trait.deviations import Deviations, SelectionStep, part_sizes
from . import feedback, generator
from .feedback import Feedback, Weights
from .method import Diffusion
from .propagation import MOST_SQUARINGS, Change, Propagator, propagate, squarings_for

# A fit needs about 1e-6 of the diffusion, not 1e-8.
_SLACK = 1.2
_FIXED = 1e-12  # The 2pq below which a class of loci has no variance left.
_MOST_CHANCE = 8.0  # A bound on `SelectionStep.chance`.


def plan_drift(method: Diffusion, model: Model, times: Numbers) -> Plan:
    """The sizes for `DiffusionDrift`. `Diffusion.refine` enlarges them."""
    plan = method.plan(model, times)
    return Plan(plan.nodes, plan.start_nodes)


def is_piecewise(model: Model) -> bool:
    """Whether the means that come with `DiffusionDrift` are exact."""
    forces = model.forces
    return forces.on_individuals or (forces.is_stepwise and not forces.is_stabilizing)


def _has_deviations(model: Model, has_forks: bool) -> bool:
    return model.forces.on_individuals or model.forces.is_random or has_forks


class _Demands(NamedTuple):
    """What the steps so far have asked of the plan."""

    strength: Array  # The largest 4Ns.
    exposure: Array  # ∫ s dt
    squarings: Array
    variance: Array  # The largest V_A of each trait.


class _Moments(NamedTuple):
    w: Weights
    from_feedback: Float[Array, "loci_state loci_state"] | None  # What it has added to Σ.
    deviations: Deviations | None
    propagator: Propagator
    demands: _Demands


def _move_loci(now: _Moments, vectors: Vectors, change: Change) -> tuple[_Moments, Vectors]:
    """Multiply the loci's part of the state by I + `change`, in each class."""

    def move(rows: Vectors) -> Vectors:
        by_class = rows.reshape(len(rows), *now.w.shape)
        return rows + jnp.einsum("rcm,cmn->rcn", by_class, change).reshape(rows.shape)

    after = now._replace(
        w=now.w + jnp.sum(now.w[:, :, None] * change, axis=1),
        from_feedback=None if now.from_feedback is None else move(move(now.from_feedback).T),
    )
    return after, move(vectors)


class DiffusionDrift(Process):
    """The process of loci that follow the diffusion.

    Its means are exact if `is_piecewise(model)`. Otherwise, unless selection is stabilising, their
    error is about a hundredth or less of the drift in the mean of the `populations`.

    Args:
        model: One with finitely many loci.
        plan: From `plan_drift`.
        names: The keys of the quantities to read.
        has_forks: Whether it shares a past with another line.
        varying: As in `propagate`.
        populations: How many are averaged.
        shared_weight: As in `Timeline`.
    """

    model: Model
    velocities: Float[Array, "forces nodes"]
    offset: Float[Array, " traits"]
    varying: Bool[Array, " forces+1"] | None
    start_status: Int[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    shape: StateShape = eqx.field(static=True)
    control: StepControl
    initial: _Moments

    def __init__(
        self,
        model: Model,
        plan: Plan,
        names: Sequence[str],
        has_forks: bool = False,
        varying: Bool[Array, " forces+1"] | None = None,
        populations: Array | float = 1.0,
        shared_weight: Array | float = 1.0,
    ) -> None:
        self.model = model = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, model)
        self.names, self.varying = tuple(names), varying
        self.shape = self.shape_of(model, plan, has_forks)
        self.velocities = generator.velocities(model, plan.nodes)
        w, self.start_status = generator.initial_weights(model, plan)
        self.offset = trait_offset(model, w @ generator.readout(plan.nodes)[:, 0])

        is_pulled, tolerance = model.forces.is_stabilizing, TOLERANCE
        if not is_pulled:  # Many loci drift little, so they need closer means.
            tolerance /= jnp.sqrt(populations * jnp.sum(model.loci.counts) / 50).clip(1, 1000)
        tolerance = jax.lax.stop_gradient(tolerance)
        timeline = Timeline.of(model, shared_weight)
        self.control = StepControl(timeline, model.loci, not is_pulled, tolerance)

        deviations, zero = None, jnp.zeros(())
        if _has_deviations(model, has_forks):
            mean, genic = feedback.trait_sums(model.loci, w)
            sizes = part_sizes(model, has_forks)
            deviations = Deviations.initial(sizes, timeline, mean + self.offset, genic)
        has_feedback = model.is_stabilizing or model.forces.on_individuals
        initial = _Moments(
            w=w,
            from_feedback=jnp.zeros((w.size, w.size)) if has_feedback else None,
            deviations=deviations,
            propagator=Propagator.zeros(len(w), self.velocities),
            demands=_Demands(zero, zero, zero, 0 * self.offset),
        )
        if isinstance(model.start, Equilibrium) and model.start.forces.is_stabilizing:
            initial = self._settle(initial, equilibrium_rates(model, model.start))
        self.initial = initial

    @staticmethod
    def shape_of(model: Model, plan: Plan, has_forks: bool) -> StateShape:
        classes = model.loci.counts.size
        if _has_deviations(model, has_forks):
            return StateShape(1, classes * plan.nodes + sum(part_sizes(model, has_forks)))
        if model.forces.is_stabilizing:
            return StateShape(1, classes * plan.nodes)
        return StateShape(classes, plan.nodes)

    @property
    def _loci(self) -> Loci:
        return self.model.loci

    def _functions(self, names: Sequence[str]) -> Vectors:
        """The named quantities, as functions of the loci's part of the state."""
        p = grid(self.velocities.shape[-1]).p
        table = contributions(names, self._loci, self.model.trait_names, p)
        return table.swapaxes(0, 1).reshape(len(names), len(table) * p.size)

    @property
    def _trait_means(self) -> Vectors:
        return self._functions([trait_key(TRAIT_MEAN.name, x) for x in self.model.trait_names])

    def _loci_covariance(self, now: _Moments, functions: Vectors) -> Vectors:
        by_class = functions.reshape(len(functions), *now.w.shape)
        centred = by_class - jnp.sum(now.w * by_class, axis=-1, keepdims=True)
        own = (self._loci.counts[:, None] * now.w * centred).reshape(functions.shape)
        return own if now.from_feedback is None else own + functions @ now.from_feedback

    def _diffuse(
        self,
        now: _Moments,
        vectors: Vectors,
        rates: Rates,
        duration: Array,
        trait_mean: Array | None = None,
    ) -> tuple[_Moments, Vectors]:
        """Move the loci for a time of constant forces, without feedback."""
        force, drift = rates.felt(self._loci, trait_mean), rates.drift
        change, propagator = propagate(
            now.propagator, self.velocities, force, drift, duration, self.varying
        )
        selection = generator.strongest_selection(self.velocities, force)
        squarings = squarings_for(now.w.shape[-1], force, drift, duration)
        demands = now.demands._replace(
            strength=jnp.maximum(now.demands.strength, 2 * selection / drift),
            exposure=now.demands.exposure + selection * duration,
            squarings=jnp.maximum(now.demands.squarings, squarings),
        )
        now = now._replace(propagator=propagator, demands=jax.lax.stop_gradient(demands))
        return _move_loci(now, vectors, change)

    def _with_trait_rows(self, now: _Moments, vectors: Vectors) -> Vectors:
        """The vectors, followed by the covariances of δz̄ with the state, as `_feed_back` needs."""
        return jnp.vstack([vectors, self._loci_covariance(now, self._trait_means)])

    def _feed_back(
        self, now: _Moments, step: Feedback, at_start: Vectors, at_end: Vectors
    ) -> tuple[_Moments, Vectors]:
        """Add a step's feedback, given `_with_trait_rows` before and after `_diffuse`."""
        assert now.from_feedback is not None
        trait, count = self._trait_means, self.offset.size
        direction = feedback.response_direction(self._loci, now.w)
        corrections = step.correction(at_start @ trait.T, at_end @ trait.T)
        vectors = at_end[:-count] + corrections[:-count] @ direction
        # The covariances of the correction with the state, and with itself.
        with_state = step.correction(at_end[-count:].T, self._loci_covariance(now, trait).T).T
        variance = step.correction(corrections[-count:].T, with_state @ trait.T) + step.noise
        added = direction.T @ (with_state + variance @ direction / 2)
        return now._replace(from_feedback=now.from_feedback + added + added.T), vectors

    def _settle(self, now: _Moments, rates: Rates) -> _Moments:
        """A start at equilibrium with an optimum, which narrows the variance of the trait mean."""
        assert rates.stabilizing is not None
        own = self._loci_covariance(now, self._trait_means)
        pull = product(own @ self._trait_means.T, rates.stabilizing) / rates.drift
        pull *= self._loci.population.fitness_scale
        scale = square_root(inverse(np.eye(len(pull)) + pull), 1)
        return self._feed_back(now, Feedback.of_factors(scale, scale), own, own)[0]  # pyright: ignore[reportArgumentType]

    def advance(
        self, moments: _Moments, vectors: Vectors, step: TimeStep
    ) -> tuple[_Moments, Vectors, Array | None]:
        if step.rates.stabilizing is not None:
            return self._advance_to_optimum(moments, vectors, step)
        own, rest = jnp.split(vectors, [moments.w.size], axis=1)
        duration = step.duration / step.rates.drift.size
        (after, own), _ = jax.lax.scan(
            lambda now, rates: (self._diffuse(*now, rates, duration), None),
            (moments, own),
            step.rates,
        )
        excess = None
        if step.rates.wandering is not None:
            after, rest, excess = self._fluctuate(moments.w, after, rest, step)
        return after, jnp.hstack([own, rest]), excess

    def _fluctuate(
        self, w: Weights, after: _Moments, vectors: Vectors, step: TimeStep
    ) -> tuple[_Moments, Vectors, Array]:
        """Move the `Deviations` under a random gradient, in a step that began at the weights w."""
        assert after.deviations is not None
        loci, duration = self._loci, step.duration
        rates = jax.tree.map(lambda x: x.mean(axis=0), step.rates)
        first, last = (feedback.trait_sums(loci, x)[1] for x in (w, after.w))
        felt, exposure = rates.felt(loci), (first + last) / 2 * duration
        lost = jnp.mean(felt.mutation + felt.back_mutation) * duration
        half = self._persistence((w + after.w) / 2, rates, duration / 2)
        deviations, vectors = after.deviations.scale_mean(vectors, half)
        deviations, vectors = deviations.advance(vectors, rates, duration, exposure, 0 * last, lost)
        deviations, vectors = deviations.scale_mean(vectors, half)
        peak = jax.lax.stop_gradient(jnp.maximum(after.demands.variance, diagonal(first)))
        variances = jnp.stack([diagonal(first), diagonal(last), peak])
        excess = feedback.excess(rates, loci, variances, duration, step.ahead)
        demands = after.demands._replace(variance=peak)
        return after._replace(deviations=deviations, demands=demands), vectors, excess

    def _advance_to_optimum(
        self, now: _Moments, vectors: Vectors, step: TimeStep
    ) -> tuple[_Moments, Vectors, Array]:
        loci, duration, rates = self._loci, step.duration, jax.tree.map(lambda x: x[0], step.rates)
        mean = feedback.mean_over_step(rates, loci, now.w, self.velocities, self.offset, duration)
        own, rest = jnp.split(vectors, [now.w.size], axis=1)
        at_start = self._with_trait_rows(now, own)
        after, at_end = self._diffuse(now, at_start, rates, duration, mean)
        first, last = (feedback.trait_sums(loci, one.w)[1] for one in (now, after))
        pull = Feedback.of_optimum(rates, loci, (first + last) / 2, duration)
        after, own = self._feed_back(after, pull, at_start, at_end)
        if now.deviations is not None:
            exposure = (first + last) / 2 * duration
            deviations, rest = now.deviations.advance(rest, rates, duration, exposure, 0 * exposure)
            after = after._replace(deviations=deviations)
        first, last = diagonal(first), diagonal(last)
        peak = jax.lax.stop_gradient(jnp.maximum(now.demands.variance, first))
        excess = feedback.excess(rates, loci, jnp.stack([first, last, peak]), duration, step.ahead)
        after = after._replace(demands=after.demands._replace(variance=peak))
        return after, jnp.hstack([own, rest]), excess

    def advance_generation(
        self, moments: _Moments, vectors: Vectors, start: Array, duration: Array
    ) -> tuple[_Moments, Vectors]:
        return self.select(moments, vectors, self.selection_step(moments, start, duration))

    def selection_step(self, moments: _Moments, start: Array, duration: Array) -> SelectionStep:
        assert moments.deviations is not None
        return moments.deviations.selection_step(self.control.timeline, self.model, start, duration)

    def select(
        self, moments: _Moments, vectors: Vectors, step: SelectionStep, others: tuple = (0, 0)
    ) -> tuple[_Moments, Vectors]:
        """The feedback scales the step's own drift to the size that choosing parents leaves.

        `others` is what any other loci add to the means and to G_g at the step's end.
        """
        assert moments.deviations is not None
        duration = step.duration
        own, rest = jnp.split(vectors, [moments.w.size], axis=1)
        at_start = self._with_trait_rows(moments, own)
        after, at_end = self._diffuse(moments, at_start, step.bred.rates, duration)
        scale = square_root(step.chance + 1e-9 * np.eye(self.offset.size), _MOST_CHANCE)
        after, own = self._feed_back(after, Feedback.of_factors(step.kept, scale), at_start, at_end)
        mean, genic = feedback.trait_sums(self._loci, after.w)
        mean, genic = mean + self.offset + others[0], genic + others[1]
        deviations, rest = moments.deviations.select(rest, step, 0 * genic, mean, genic)
        persistence = self._persistence(moments.w, step.bred.rates, duration, others[1])
        deviations, rest = deviations.scale_mean(rest, persistence)
        return after._replace(deviations=deviations), jnp.hstack([own, rest])

    def after_pulse(
        self, moments: _Moments, vectors: Vectors, share: Array
    ) -> tuple[_Moments, Vectors]:
        (classes, nodes), source = moments.w.shape, self.control.timeline.source_frequency
        change = generator.pulse_change(nodes, share, source) * np.ones((classes, 1, 1))
        own, rest = jnp.split(vectors, [moments.w.size], axis=1)
        after, own = _move_loci(moments, own, change)
        if after.deviations is not None:
            mean, genic = feedback.trait_sums(self._loci, after.w)
            kept = (1 - share) * np.eye(mean.size)
            deviations, rest = after.deviations.scale_mean(rest, kept)
            linkage = (1 - share) * deviations.disequilibrium
            newborn = Generation(mean + self.offset, genic, linkage)
            deviations = dataclasses.replace(deviations, newborn=newborn, disequilibrium=linkage)
            after = after._replace(deviations=deviations)
        return after, jnp.hstack([own, rest])

    def _persistence(self, w: Weights, rates: Rates, duration: Array, others: Any = 0) -> PerPair:
        """The share of a chance lead in the mean that outlasts a step, as selection uses up G_g.

        A population that is ahead is only earlier on the same path, and ends at the same limit.
        """
        loci = self._loci
        velocity = rates.felt(loci).directional[:, None] * self.velocities[0]
        change = feedback.trait_sums(loci, generator.forward(w, velocity, jnp.zeros(())))[1]
        half = product(change, precision(feedback.trait_sums(loci, w)[1] + others)) * duration / 2
        half /= jnp.maximum(2 * diagonal(half).max(), 1)  # It at most triples.
        eye = np.eye(len(half))
        return product(inverse(eye - half), eye + half)

    def is_fixed(self, moments: _Moments) -> Bool[Array, ""]:
        return abs(moments.w @ generator.readout(moments.w.shape[-1])[:, 1]).max() < _FIXED

    def readout(self, moments: _Moments, time: Array) -> Float[Array, "quantities state"]:
        own = self._functions(self.names)
        if moments.deviations is None:
            return own
        return jnp.hstack([own, moments.deviations.readout(self.names, self.model.trait_names)])

    def covariance(self, moments: _Moments, functions: Vectors) -> Vectors:
        if moments.deviations is None:
            return self._loci_covariance(moments, functions)
        own, rest = jnp.split(functions, [moments.w.size], axis=1)
        own, rest = self._loci_covariance(moments, own), rest @ moments.deviations.covariance
        return jnp.hstack([own, rest])

    def summary(self, moments: _Moments) -> tuple[Array, PerPair | None]:
        disequilibrium = None if moments.deviations is None else moments.deviations.disequilibrium
        return moments.w @ generator.readout(moments.w.shape[-1]), disequilibrium

    def finish(self, last: _Moments, summaries: tuple) -> tuple[Trajectory, Array]:
        (averages, disequilibrium), demands = summaries, last.demands
        needed = generator.nodes_for(jnp, demands.strength, demands.exposure)
        status = worst(
            self.start_status,
            generator.too_few(self.velocities, needed, _SLACK),
            flag(demands.squarings > MOST_SQUARINGS, Status.TOO_LONG),
        )
        means = Trajectory.of(self.model, averages, status)
        if disequilibrium is not None:
            means = means._replace(genetic_variance=means.genetic_variance + disequilibrium)
        return means.with_offset(self.offset).squeeze_traits(self.model), status
