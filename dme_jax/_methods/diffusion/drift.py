"""The covariance that drift causes between one population's values at different times.

For one locus and s ≤ t, Cov(f(s), g(t)) = w(s) · [(f − ⟨f⟩) ⊙ P(s→t) g], with the weights and the
propagator of the exact diffusion. Loci add.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._model.genetics.loci import Loci
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._model.starts import Equilibrium
from ..interface import Plan, Status, Trajectory, flag, summarise, trait_offset, worst
from ..locus import Rates
from ..marching import TOLERANCE, Cell, march, symmetrised
from ..stationary import resting_rates
from ..timeline import Timeline
from . import feedback, generator
from .feedback import Push, Pushes, Rows, Weights
from .method import Diffusion
from .propagation import MOST_SQUARINGS, Propagator, propagate, squarings_for

# A fit needs about 1e-6 of the diffusion, not 1e-8.
_SLACK = 1.2


def plan_drift(method: Diffusion, model: Model, times: Numbers) -> Plan:
    """The sizes for `drift_covariance`. `Diffusion.refine` enlarges them."""
    plan, cells = method.plan(model, times), int(model.is_stabilizing)
    if model.forces.is_stabilizing:
        cells = 2 ** (times.size + model.forces.break_count + 40).bit_length()
    return Plan(plan.nodes, plan.start_nodes, cells=cells)


def is_piecewise(model: Model) -> bool:
    """Whether the means that come with `drift_covariance` are exact."""
    return model.forces.is_stepwise and not model.forces.is_stabilizing


def _functions(loci: Loci, names: Sequence[str], nodes: int) -> Float[Array, "classes names nodes"]:
    """What a locus of each class adds to each quantity, up to a constant."""
    contrast, heterozygosity = generator.readout(nodes).T
    share = jnp.ones_like(loci.effects) / jnp.sum(loci.counts)
    known = {
        "trait_mean": (loci.effects, contrast),
        "genetic_variance": (loci.effects**2, heterozygosity),
        "frequency": (share / 2, contrast),
        "heterozygosity": (share, heterozygosity),
    }
    functions = [jnp.outer(*known[name]) for name in names]
    return jnp.stack(functions, axis=1) if names else jnp.zeros((share.size, 0, nodes))


class _Demands(NamedTuple):
    """What the cells so far have asked of the plan."""

    strength: Array  # The largest 4Ns.
    exposure: Array  # ∫ s dt
    squarings: Array
    variance: Array  # The largest V_A.


class _Populations(NamedTuple):
    """The weights, and the covariances with them of each quantity at each time so far."""

    w: Weights
    rows: Rows
    memory: Pushes | None
    propagator: Propagator
    demands: _Demands


class _Drift(eqx.Module):
    """The steps of a march through the diffusion."""

    loci: Loci
    functions: Float[Array, "classes names nodes"]
    velocities: Float[Array, "forces nodes"]
    offset: Float[Array, ""]
    varying: Bool[Array, " forces+1"] | None

    @property
    def trait(self) -> Float[Array, "classes 1 nodes"]:
        return _functions(self.loci, ["trait_mean"], self.velocities.shape[-1])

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
        return _Populations(w, rows, memory, propagator, jax.lax.stop_gradient(asked))

    def cross(self, now: _Populations, cell: Cell) -> tuple[_Populations, Array | None]:
        if cell.rates.stabilizing is not None:
            return self._pulled(now, cell)
        part = cell.duration / cell.rates.drift.size
        after, _ = jax.lax.scan(
            lambda x, rates: (self.moved(x, rates, part), None), now, cell.rates
        )
        return after, None

    def _pulled(self, now: _Populations, cell: Cell) -> tuple[_Populations, Array]:
        loci, duration, rates = self.loci, cell.duration, jax.tree.map(lambda x: x[0], cell.rates)
        mean = feedback.mean_over_cell(rates, loci, now.w, self.velocities, self.offset, duration)
        rows = jnp.concatenate([now.rows, self.covariances(now, self.trait)], axis=1)
        before = jnp.einsum("crn,cn->r", rows, self.trait[:, 0])
        after = self.moved(now._replace(rows=rows), rates, duration, mean)
        first, last = (feedback.trait_sums(loci, one.w)[1] for one in (now, after))
        after = self.pushed(after, Push.over(rates, (first + last) / 2, duration), before)
        peak = jax.lax.stop_gradient(jnp.maximum(now.demands.variance, first))
        excess = feedback.excess(rates, loci, jnp.stack([first, last, peak]), duration, cell.ahead)
        return after._replace(demands=after.demands._replace(variance=peak)), excess

    def pushed(self, now: _Populations, push: Push, before: Array) -> _Populations:
        """After a push. The last of the rows is that of δz̄ before it, and is dropped."""
        assert now.memory is not None
        with_trait = jnp.concatenate([now.rows[:, -1:], self.covariances(now, self.trait)], axis=1)
        memory, rows = now.memory.pushed(
            push, self.loci, now.w, now.rows[:, :-1], before, with_trait
        )
        return now._replace(rows=rows, memory=memory)

    def settled(self, now: _Populations, before: Rates) -> _Populations:
        """A start at equilibrium with an optimum, which narrows the spread of the trait mean."""
        assert before.stabilizing is not None
        own = self.covariances(now, self.trait)
        narrowing = 1 + before.stabilizing * jnp.sum(own * self.trait) / before.drift
        now = now._replace(rows=jnp.concatenate([now.rows, own], axis=1))
        return self.pushed(now, Push(0.0, narrowing**-0.5 - 1, 0.0), jnp.zeros(now.rows.shape[1]))

    def record(self, now: _Populations, index: Array) -> tuple[_Populations, tuple[Array, Array]]:
        new = self.covariances(now, self.functions)
        rows = jax.lax.dynamic_update_slice_in_dim(now.rows, new, index * new.shape[1], axis=1)
        lagged = jnp.einsum("crn,cfn->rf", rows, self.functions)
        return now._replace(rows=rows), (now.w @ generator.readout(now.w.shape[-1]), lagged)


def drift_covariance(
    model: Model,
    times: Float[Array, " times"],
    names: Sequence[str],
    plan: Plan,
    varying: Bool[Array, " forces+1"] | None = None,
    populations: Array | float = 1.0,
) -> tuple[Float[Array, "times names times names"], Trajectory]:
    """The covariance of the named quantities in one population, and the means.

    The times are in order. The means' status covers both results. They are exact if
    `is_piecewise(model)`. Otherwise, unless selection is stabilising, their error is about a
    hundredth or less of the drift in the mean of this many `populations`. `varying` is as in
    `propagate`.
    """
    model = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, model)
    w, start_status = generator.initial_weights(model, plan)
    (classes, nodes), count = w.shape, len(names)
    velocities = generator.velocities(model, nodes)
    offset = trait_offset(model, w @ generator.readout(nodes)[:, 0])
    drift = _Drift(model.loci, _functions(model.loci, names, nodes), velocities, offset, varying)
    memory = Pushes(jnp.zeros((classes, 2 * plan.cells, nodes)), jnp.zeros((), int))
    first = _Populations(
        w,
        jnp.zeros((classes, times.size * count, nodes)),
        memory if model.is_stabilizing else None,
        Propagator.blank(classes, velocities),
        _Demands(*jnp.zeros(4)),
    )
    if isinstance(model.start, Equilibrium) and model.start.forces.is_stabilizing:
        first = drift.settled(first, resting_rates(model, model.start))
    tolerance = TOLERANCE
    if not model.forces.is_stabilizing:  # Many loci drift little, so they need closer means.
        tolerance /= jnp.sqrt(populations * jnp.sum(model.loci.counts) / 50).clip(1, 1000)
    last, (moments, lagged), status = march(
        *(Timeline.of(model), model.loci, times, first, drift.cross, drift.record),
        halves=not model.forces.is_stabilizing,
        tolerance=jax.lax.stop_gradient(tolerance),
    )
    demands = last.demands
    needed = generator.nodes_for(jnp, demands.strength, demands.exposure)
    status = worst(
        start_status,
        status,
        generator.too_few(velocities, needed, _SLACK),
        flag(demands.squarings > MOST_SQUARINGS, Status.TOO_LONG),
        0
        if last.memory is None
        else flag(last.memory.used > 2 * plan.cells, Status.TOO_MANY_CELLS),
    )
    means = summarise(model, moments[..., 0], moments[..., 1], status).shifted(offset)
    return symmetrised(lagged.reshape(times.size, times.size, count, count)), means
