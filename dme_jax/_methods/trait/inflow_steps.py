"""Time steps of a trait under inflow: its expected state, and the deviations from that.

The disequilibrium follows the square of the mean's distance from the source, so the equations are
not linear. It also relaxes in a generation or two, so they are stiff. An exponential Rosenbrock
step moves the expectation, and the deviations follow the linear noise approximation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ..._model.genetics.matrices import diagonal
from ..locus import PerTrait, Rates
from .deviations import pair_indices, upper
from .inflow import Diversity, Inflow, Scalar, TraitState, outer_square

Square = Float[Array, "state state"]

_TERMS = 7  # Of series in a matrix whose norm has been halved to below 1/4.
_TOLERANCE = 1e-4  # Of a step's second-order part, in genetic standard deviations.
_VARIANCE_STEP = 0.02  # The share by which G may change in a step that outlasts a deviation.


class _Exponential(NamedTuple):
    """For a matrix x, and over u from 0 to 1."""

    change: Square  # eˣ − I
    mean: Square  # The mean of eᵘˣ.
    gramian: Square  # The mean of eᵘˣ M (eᵘˣ)ᵀ, for the noise M.

    @classmethod
    def of(cls, x: Square, noise: Square) -> "_Exponential":
        """By scaling and squaring. Unlike a `Decay`, x may have any eigenvalues."""
        size = jnp.nan_to_num(abs(x).sum(axis=1).max())
        doublings = jnp.ceil(jnp.log2(4 * size + 1)).clip(0, 200).astype(int)
        x, eye = x * 2.0**-doublings, jnp.eye(len(x))
        mean, gramian = eye, noise
        for k in range(_TERMS, 1, -1):
            carried = x @ gramian
            mean, gramian = eye + x @ mean / k, noise + (carried + carried.T) / k
        return jax.lax.fori_loop(
            0, doublings, lambda _, one: one._double(), cls(x @ mean, mean, gramian)
        )

    def _double(self) -> "_Exponential":
        change, mean, gramian = self
        whole = change + np.eye(len(change))
        return _Exponential(
            2 * change + change @ change,
            mean + mean @ change / 2,
            (gramian + whole @ gramian @ whole.T) / 2,
        )


class InflowStep(NamedTuple):
    """The expectation after a step, with A and Q for the means, disequilibrium and forces."""

    after: TraitState
    transition: Square
    noise: Square
    excess: Scalar  # As in `Process.advance`.


def inflow_step(
    inflow: Inflow, now: TraitState, rates: Rates, duration: Scalar, typical: PerTrait
) -> InflowStep:
    """A step of constant forces, given each trait's `typical` variance."""
    traits, scales = typical.size, typical**0.5
    forces = jnp.concatenate([scales, 1 / scales]) if rates.wandering is not None else jnp.zeros(0)
    units = jnp.concatenate([scales, upper(outer_square(scales)), forces, jnp.ones(3)])
    varying = units.size - 3  # The diversity, which comes last, has no deviations.

    moving = slice(varying - forces.size, varying)

    def flatten(state: TraitState) -> Array:
        mean, disequilibrium, diversity = state
        parts = mean, upper(disequilibrium), 0 * forces, jnp.stack(diversity)
        return jnp.concatenate(parts) / units

    def unflatten(y: Array) -> tuple[TraitState, Rates]:
        mean, pairs, moved, diversity = jnp.split(y * units, [traits, moving.start, varying])
        own = rates.with_deviations(moved) if moved.size else rates
        return TraitState(mean, pairs[pair_indices(traits)], Diversity(*diversity)), own

    def field(y: Array) -> Array:
        change = flatten(inflow.change(*unflatten(y)))
        if rates.reversion is not None:
            change = change.at[moving].set(-rates.reversion * y[moving])
        return duration * change

    first = flatten(now)
    jacobian, slope = jax.jacfwd(field)(first), field(first)
    averaging = _Exponential.of(jacobian, 0 * jacobian).mean
    linear = averaging @ slope
    missed = averaging @ (field(first + linear) - slope - jacobian @ linear)
    last = first + linear + missed / 3

    after, middle = unflatten(last)[0], (first + last) / 2
    wandering = forces if rates.wandering is None else rates.wandering
    noise = block_diag(
        inflow.drift_covariance(*unflatten(middle)),
        jnp.zeros((moving.start - traits,) * 2),
        jnp.diag(wandering),
    )
    jacobian, own = jax.jacfwd(field)(middle)[:varying, :varying], units[:varying]
    moved = _Exponential.of(jacobian, duration * noise / outer_square(own))

    before, later = inflow.additive(now), inflow.additive(after)
    sizes = jnp.maximum(diagonal(before), diagonal(later)) + typical / 1e3
    widening = (abs(later - before) / outer_square(sizes**0.5)).max()
    widening *= abs(diagonal(jacobian)[:traits]).max().clip(0.2, 1) / _VARIANCE_STEP
    excess = jnp.maximum(jnp.cbrt(abs(missed[:varying]).max() / _TOLERANCE), widening)
    # A step that overflows was too long, unless the forces themselves are at fault.
    excess = jnp.where(jnp.isfinite(slope).all() & ~jnp.isfinite(last).all(), jnp.inf, excess)
    transition = jnp.eye(varying) + moved.change * own[:, None] / own
    return InflowStep(after, transition, moved.gramian * outer_square(own), excess)
