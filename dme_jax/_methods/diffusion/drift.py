"""The covariance that drift causes between one population's values at different times.

For one locus and s ≤ t, Cov(f(s), g(t)) = w(s) · [(f − ⟨f⟩) ⊙ P(s→t) g], with the weights and the
propagator of the exact diffusion. Loci add.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._model.genetics.loci import Loci
from ..._model.genetics.matrices import diagonal, inverse, precision, square_root
from ..._model.genetics.traits import keyed
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._model.starts import Equilibrium
from ..._numerics.linear import product
from ..covariance.chapters import Chapters, chapter_length, first_rows
from ..covariance.ledger import NO_FORKS, Covariances, Forks, Ledger, Rows
from ..covariance.marching import TOLERANCE, Cell, march
from ..interface import Plan, Status, Trajectory, flag, summarise, trait_offset, worst
from ..locus import Rates
from ..stationary import resting_rates
from ..timeline import Timeline
from ..trait.deviations import Deviations
from . import feedback, generator
from .feedback import Push, Pushes, Weights
from .method import Diffusion
from .propagation import MOST_SQUARINGS, Propagator, propagate, squarings_for

# A fit needs about 1e-6 of the diffusion, not 1e-8.
_SLACK = 1.2
_FIXED = 1e-12  # The 2pq below which a class of loci has no variance left.
_MOST_CHANCE = 8.0  # A bound on `Season.chance`.


def plan_drift(method: Diffusion, model: Model, times: Numbers) -> Plan:
    """The sizes for `drift_covariance`. `Diffusion.refine` enlarges them."""
    plan, cells = method.plan(model, times), int(model.is_stabilizing)
    if model.forces.on_individuals:
        cells = 2 ** (times.size + plan.generations).bit_length()
    elif model.forces.is_stabilizing:
        cells = 2 ** (times.size + model.forces.break_count + 40).bit_length()
    return Plan(plan.nodes, plan.start_nodes, cells=cells)


def is_piecewise(model: Model) -> bool:
    """Whether the means that come with `drift_covariance` are exact."""
    forces = model.forces
    return forces.on_individuals or (forces.is_stepwise and not forces.is_stabilizing)


def _functions(
    model: Model, names: Sequence[str], nodes: int
) -> Float[Array, "classes names nodes"]:
    """What a locus of each class adds to each quantity, up to a constant."""
    (contrast, heterozygosity), loci = generator.readout(nodes).T, model.loci
    share = jnp.ones_like(loci.counts) / jnp.sum(loci.counts)
    known = {"frequency": (share / 2, contrast), "heterozygosity": (share, heterozygosity)}
    for trait, effects in zip(model.trait_names, loci.by_trait.T, strict=True):
        known[keyed("trait_mean", trait)] = effects, contrast
        known[keyed("genetic_variance", trait)] = effects**2, heterozygosity
    functions = [jnp.outer(*known[name]) for name in names]
    return jnp.stack(functions, axis=1) if names else jnp.zeros((share.size, 0, nodes))


class _Demands(NamedTuple):
    """What the cells so far have asked of the plan."""

    strength: Array  # The largest 4Ns.
    exposure: Array  # ∫ s dt
    squarings: Array
    variance: Array  # The largest V_A of each trait.


class _Populations(NamedTuple):
    """The weights, and the covariances with them of each quantity at each time so far."""

    w: Weights
    rows: Rows
    memory: Pushes | None
    propagator: Propagator
    demands: _Demands
    early: Float[Array, "forks values state"]  # With `rows`, the `Ledger`.
    deviations: Deviations | None


class _Drift(eqx.Module):
    """The steps of a march through the diffusion."""

    model: Model
    names: tuple[str, ...] = eqx.field(static=True)
    forks: Forks
    velocities: Float[Array, "forces nodes"]
    offset: Float[Array, " traits"]
    varying: Bool[Array, " forces+1"] | None
    in_chapters: bool = eqx.field(static=True)

    @property
    def loci(self) -> Loci:
        return self.model.loci

    @property
    def trait(self) -> Float[Array, "classes traits nodes"]:
        names = [keyed("trait_mean", trait) for trait in self.model.trait_names]
        return _functions(self.model, names, self.velocities.shape[-1])

    def covariances(self, now: _Populations, functions: Array) -> Rows:
        """The rows of these quantities at the present time."""
        w = now.w[:, None]
        centred = functions - jnp.sum(w * functions, axis=-1, keepdims=True)
        rows = self.loci.counts[:, None, None] * w * centred
        return rows if now.memory is None else rows + now.memory.times(functions)

    def moved(
        self, now: _Populations, rates: Rates, duration: Array, trait_mean: Array | None = None
    ) -> _Populations:
        """After a time of constant forces, with no push from a population's own deviation."""
        force, drift = rates.felt(self.loci, trait_mean), rates.drift
        change, propagator = propagate(
            now.propagator, self.velocities, force, drift, duration, self.varying
        )
        selection = generator.strongest_selection(self.velocities, force)
        asked = _Demands(
            jnp.maximum(now.demands.strength, 2 * selection / drift),
            now.demands.exposure + selection * duration,
            jnp.maximum(
                now.demands.squarings, squarings_for(now.w.shape[-1], force, drift, duration)
            ),
            now.demands.variance,
        )
        memory = now.memory and now.memory._replace(rows=now.memory.rows + now.memory.rows @ change)
        w = now.w + jnp.sum(now.w[:, :, None] * change, axis=1)
        rows = now.rows + now.rows @ change
        return _Populations(w, rows, memory, propagator, jax.lax.stop_gradient(asked), *now[-2:])

    def cross(self, now: _Populations, cell: Cell) -> tuple[_Populations, Array | None]:
        if cell.timeline is not None:
            return self._selected(now, cell), None
        if cell.rates.stabilizing is not None:
            return self._pulled(now, cell)
        part = cell.duration / cell.rates.drift.size
        after, _ = jax.lax.scan(
            lambda x, rates: (self.moved(x, rates, part), None), now, cell.rates
        )
        return after, None

    def is_fixed(self, now: _Populations) -> Bool[Array, ""]:
        """Whether no locus has any variance left."""
        return abs(now.w @ generator.readout(now.w.shape[-1])[:, 1]).max() < _FIXED

    def _watching(self, now: _Populations) -> tuple[_Populations, Array]:
        """With last rows for δz̄, and each row's covariance with δz̄, as `pushed` needs."""
        rows = jnp.concatenate([now.rows, self.covariances(now, self.trait)], axis=1)
        return now._replace(rows=rows), jnp.einsum("crn,ctn->rt", rows, self.trait)

    def _selected(self, now: _Populations, cell: Cell) -> _Populations:
        """The push scales the cell's chance change to the size that choosing parents leaves."""
        assert now.deviations is not None
        season, (watched, before) = now.deviations.season(cell, self.model), self._watching(now)
        scale = square_root(season.chance + 1e-9 * np.eye(self.offset.size), _MOST_CHANCE)
        after = self.moved(watched, season.bred.rates, cell.duration)
        after = self.pushed(after, Push.scaling(season.kept, scale), before)
        mean, genic = feedback.trait_sums(self.loci, after.w)
        deviations = now.deviations.after(season, cell, 0 * genic, mean + self.offset, genic)
        lasting = self._lasting(now.w, season.bred.rates, cell.duration)
        return after._replace(deviations=deviations.with_mean_scaled(lasting))

    def _lasting(self, w: Weights, rates: Rates, duration: Array) -> Float[Array, "traits traits"]:
        """The share of a chance lead in the mean that outlasts a cell, as selection uses up G_g.

        A population that is ahead is only earlier on the same path, and ends at the same limit.
        """
        velocity = rates.felt(self.loci).directional[:, None] * self.velocities[0]
        widening = feedback.trait_sums(self.loci, generator.forward(w, velocity, jnp.zeros(())))[1]
        half = product(widening, precision(feedback.trait_sums(self.loci, w)[1])) * duration / 2
        half /= jnp.maximum(2 * diagonal(half).max(), 1)  # It at most triples.
        eye = np.eye(len(half))
        return product(inverse(eye - half), eye + half)

    def _pulled(self, now: _Populations, cell: Cell) -> tuple[_Populations, Array]:
        loci, duration, rates = self.loci, cell.duration, jax.tree.map(lambda x: x[0], cell.rates)
        mean = feedback.mean_over_cell(rates, loci, now.w, self.velocities, self.offset, duration)
        watched, before = self._watching(now)
        after = self.moved(watched, rates, duration, mean)
        first, last = (feedback.trait_sums(loci, one.w)[1] for one in (now, after))
        after = self.pushed(after, Push.over(rates, (first + last) / 2, duration), before)
        if now.deviations is not None:
            exposure = (first + last) / 2 * duration
            deviations = now.deviations.pulled(rates, duration, exposure, 0 * exposure)
            after = after._replace(deviations=deviations)
        first, last = diagonal(first), diagonal(last)
        peak = jax.lax.stop_gradient(jnp.maximum(now.demands.variance, first))
        excess = feedback.excess(rates, loci, jnp.stack([first, last, peak]), duration, cell.ahead)
        return after._replace(demands=after.demands._replace(variance=peak)), excess

    def pushed(self, now: _Populations, push: Push, before: Array) -> _Populations:
        """After a push. The last of the rows are those of δz̄ before it, and are dropped."""
        assert now.memory is not None
        rows, watched = jnp.split(now.rows, [now.rows.shape[1] - self.offset.size], axis=1)
        with_trait = jnp.concatenate([watched, self.covariances(now, self.trait)], axis=1)
        memory, rows = now.memory.pushed(push, self.loci, now.w, rows, before, with_trait)
        return now._replace(rows=rows, memory=memory)

    def settled(self, now: _Populations, before: Rates) -> _Populations:
        """A start at equilibrium with an optimum, which narrows the spread of the trait mean."""
        assert before.stabilizing is not None
        own = self.covariances(now, self.trait)
        spread = product(jnp.einsum("crn,ctn->rt", own, self.trait), before.stabilizing)
        scale = square_root(inverse(np.eye(len(spread)) + spread / before.drift), 1)
        now = now._replace(rows=jnp.concatenate([now.rows, own], axis=1))
        unknown = jnp.zeros((now.rows.shape[1], len(spread)))
        return self.pushed(now, Push.scaling(scale, scale), unknown)  # pyright: ignore[reportArgumentType]

    def record(self, now: _Populations, index: Array) -> tuple[_Populations, tuple]:
        nodes, hidden = now.w.shape[-1], None
        functions = _functions(self.model, self.names, nodes)
        ledger, entry = Ledger(now.rows, now.early).entered(
            index, self.forks, functions, lambda functions: self.covariances(now, functions)
        )
        if self.in_chapters:
            hidden = now.rows[:, -nodes:] @ functions.mT
        if now.deviations is not None:
            deviations, own = now.deviations.entered(
                index, self.forks, self.names, self.model.trait_names
            )
            now, hidden = now._replace(deviations=deviations), (own, deviations.disequilibrium)
        moments = now.w @ generator.readout(nodes)
        return now._replace(rows=ledger.rows, early=ledger.early), (moments, entry, hidden)


def drift_covariance(
    model: Model,
    times: Float[Array, " times"],
    names: Sequence[str],
    plan: Plan,
    varying: Bool[Array, " forces+1"] | None = None,
    populations: Array | float = 1.0,
    forks: Forks | np.ndarray = NO_FORKS,
) -> tuple[Covariances, Trajectory]:
    """The covariances of the named quantities in one population, and the means.

    The times are in order. The means' status covers both results. They are exact if
    `is_piecewise(model)`. Otherwise, unless selection is stabilising, their error is about a
    hundredth or less of the drift in the mean of this many `populations`. `varying` is as in
    `propagate`.
    """
    model = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, model)
    w, start_status = generator.initial_weights(model, plan)
    (classes, nodes), values, forks = w.shape, times.size * len(names), jnp.asarray(forks)
    velocities, forces = generator.velocities(model, nodes), model.forces
    offset = trait_offset(model, w @ generator.readout(nodes)[:, 0])
    plain = not (plan.cells or forks.size)
    length = chapter_length(times.size, len(names), nodes) if plain else None
    drift = _Drift(model, tuple(names), forks, velocities, offset, varying, length is not None)
    room = 2 * plan.cells * offset.size
    memory = Pushes(jnp.zeros((classes, room, nodes)), jnp.zeros((), int))
    ledger, deviations = Ledger.blank(classes, nodes, values, forks.size), None
    if forces.on_individuals or forces.wanders or forks.size:
        mean, genic = feedback.trait_sums(model.loci, w)
        deviations = Deviations.none(model, values, forks.size, mean + offset, genic)
    rows = first_rows(classes, nodes, length * len(names)) if length else ledger.rows
    zero = jnp.zeros(())
    first = _Populations(
        *(w, rows, memory if plan.cells else None, Propagator.blank(classes, velocities)),
        *(_Demands(zero, zero, zero, 0 * offset), ledger.early, deviations),
    )
    if isinstance(model.start, Equilibrium) and model.start.forces.is_stabilizing:
        first = drift.settled(first, resting_rates(model, model.start))
    tolerance = TOLERANCE
    if not model.forces.is_stabilizing:  # Many loci drift little, so they need closer means.
        tolerance /= jnp.sqrt(populations * jnp.sum(model.loci.counts) / 50).clip(1, 1000)
    last, records, status = march(
        *(Timeline.of(model), model.loci, times, first, drift.cross, drift.record),
        halves=not model.forces.is_stabilizing,
        is_fixed=drift.is_fixed,
        tolerance=jax.lax.stop_gradient(tolerance),
        chapters=(length, lambda now: (now._replace(rows=rows), now.rows)) if length else None,
    )
    moments, entries, hidden = records[0] if length else records
    if length:
        entries = Chapters(entries, hidden, records[1]).joined()
    demands = last.demands
    needed = generator.nodes_for(jnp, demands.strength, demands.exposure)
    status = worst(
        start_status,
        status,
        generator.too_few(velocities, needed, _SLACK),
        flag(demands.squarings > MOST_SQUARINGS, Status.TOO_LONG),
        0 if last.memory is None else flag(last.memory.used > room, Status.TOO_MANY_CELLS),
    )
    means = summarise(model, moments[..., 0], moments[..., 1], status).shifted(offset)
    covariances = Ledger(last.rows, last.early).closed(entries, forks)
    if last.deviations is None:
        return covariances, means.as_given(model)
    covariances = covariances.plus(last.deviations.ledger.closed(hidden[0], forks))
    means = means._replace(genetic_variance=means.genetic_variance + hidden[1])
    return covariances, means.as_given(model)
