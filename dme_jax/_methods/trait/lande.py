"""Lande's model: a constant V_A, under forces that are constant between switch times.

No cell then depends on the state, so all are worked out at once. That is several times quicker to
compile and to run than marching through them, and gives the same numbers.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.genetics.variances import Variances
from ..._model.model import Model
from ..._numerics.decay import relaxed
from ..timeline import Timeline


def is_lande(model: Model) -> bool:
    forces = model.forces
    constant = isinstance(model.start, Variances) and model.start.constant
    return constant and forces.is_stepwise and not (forces.on_individuals or forces.wanders)


def lande_moments(
    model: Model, times: Float[Array, " times"]
) -> tuple[Float[Array, " times"], Float[Array, "times times"]]:
    """The trait's mean at times in order, and its covariance in one population."""
    assert isinstance(model.start, Variances)
    timeline = Timeline.of(model)
    stops = jnp.concatenate([times, timeline.breaks.clip(0, times[-1])])
    order = jnp.argsort(stops, stable=True)
    ends = stops[order]
    durations = jnp.diff(ends, prepend=0.0)
    rates = timeline(jax.lax.stop_gradient(ends - durations / 2))
    exposure = model.start.components[0] * durations
    pulled = jnp.multiply(exposure, 0.0 if rates.stabilizing is None else rates.stabilizing)

    # Across a cell each of these is multiplied and then added to: the mean, its variance, and the
    # e-folds by which a deviation has decayed since time 0.
    kept = jnp.exp(-pulled[:, None] * jnp.array([1.0, 2.0, 0.0]))
    moved = rates.gradient(jnp.zeros(())) * exposure * relaxed(pulled)
    added = jnp.stack([moved, 2 * rates.drift * exposure * relaxed(2 * pulled), pulled], axis=1)

    def cross(state: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        after = cell[0] * state + cell[1]
        return after, after

    first = jnp.zeros(3).at[0].set(model.initial_trait_mean)
    states = jax.lax.scan(cross, first, (kept, added))[1]
    means, variances, decayed = states[jnp.argsort(order)[: times.size]].T
    is_earlier = jnp.tri(times.size, dtype=bool).T
    lag = jnp.where(is_earlier, 1, -1) * (decayed - decayed[:, None])
    return means, jnp.where(is_earlier, variances[:, None], variances) * jnp.exp(-lag)
