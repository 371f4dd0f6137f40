"""Each trait's change, split into what selection on it and on the others has caused.

Of Δz̄ᵢ = ∫ Σⱼ Gᵢⱼ βⱼ dt, the term with j = i is direct, and the rest are correlated.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._methods.interface import Method, Trajectory, with_trait_axes
from .._methods.timeline import Timeline
from .._methods.trait.bulmer import Generation, breed
from .._model.genetics.matrices import diagonal
from .._model.model import Model
from .._model.numbers import Numbers
from .._model.schedules import breaks_of
from .._numerics.compiled import tuned_jit
from .solve import solve

PARTS_OF_CHANGE = ("change", "direct", "correlated", "other")
_INTERVALS = 2000


def _grid(model: Model, times: Numbers) -> Float[np.ndarray, " points"]:
    """Whole generations, or else times between which G and β hardly change."""
    last = float(times.max())
    if model.forces.on_individuals:
        return np.arange(max(math.ceil(last), 1) + 1.0)
    pulses = np.outer(model.forces.pulse_times, [1, 1 + 1e-9]).ravel()
    breaks = (x.clip(0, last) for x in (pulses, *map(breaks_of, model.forces.schedules)))
    return np.sort(np.concatenate([last * np.linspace(0, 1, _INTERVALS + 1) ** 2, times, *breaks]))


@tuned_jit
def _parts(model: Model, grid: Array, path: Trajectory) -> Float[Array, "points 4 traits"]:
    (means, variances), timeline = with_trait_axes(path), Timeline.of(model)
    if model.forces.on_individuals:

        def gradient(number: Array, mean: Array, additive: Array) -> Array:
            now = Generation(mean, additive, 0 * additive)
            return breed(timeline, number, now, model).gradient

        held = variances[:-1]
        gradients = jax.vmap(gradient)(grid[:-1], means[:-1], held)
    else:
        middles, centres, held = ((x[1:] + x[:-1]) / 2 for x in (grid, means, variances))
        gradients = timeline(middles).gradient(centres)
    moves = held * gradients[:, None] * jnp.diff(grid)[:, None, None]
    moves = jnp.pad(moves.cumsum(axis=0), ((1, 0), (0, 0), (0, 0)))
    change, direct, both = means - means[0], diagonal(moves), moves.sum(axis=2)
    return jnp.stack([change, direct, both - direct, change - both], axis=1)


def parts_of_change(
    method: Method, model: Model, times: Numbers
) -> Float[np.ndarray, "4 times traits"]:
    """`PARTS_OF_CHANGE` since time 0, for an `explicit` model."""
    times = np.asarray(times)
    grid = _grid(model, times)
    parts = _parts(model, grid, solve(method, model, grid).trajectory)
    at_times = np.apply_along_axis(lambda part: np.interp(times, grid, part), 0, parts)
    # The huge width that stands for no Gaussian fitness leaves values of this size.
    return np.where(abs(at_times) < 1e-100, 0.0, at_times).swapaxes(0, 1)


def index_columns(times: Numbers, traits: tuple[str, ...]) -> dict[str, np.ndarray]:
    """The first columns of a table with a row for each time and any named trait."""
    named = {"trait": np.tile(traits, len(times))} if any(traits) else {}
    return {"time": np.repeat(times, len(traits))} | named
