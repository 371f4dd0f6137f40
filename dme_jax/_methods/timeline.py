"""The forces as the solvers see them: one vector of rates at each time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._model.forces import DOMAINS, Forces
from .._model.loci import Loci
from .._model.model import Model
from .._model.numbers import REAL
from .._model.schedules import Pieces, Steps, Tabulated, breaks_of

# The forces conjugate to A = (z̄, H, U, V). A user's selected observables follow them.
CONJUGATE = ("selection", "overdominance", "mutation", "back_mutation")

# Each force runs ahead of the clock by its own multiple of this fraction. No two forces then
# switch at one instant, or at an output time, so each switch time has its own derivative.
_STAGGER = 1e-12


class Rates(NamedTuple):
    """The forces per generation: `drift` is 1/2N, and `alpha` is (β, h, μ, ν, ...)."""

    drift: Float[Array, "*times"]
    alpha: Float[Array, "*times forces"]
    stabilizing: Float[Array, "*times"] | None
    optimum: Float[Array, "*times"] | None

    def pull(self, trait_mean: Any) -> Float[Array, "*times"]:
        """The selection gradient that stabilising selection exerts on this trait mean."""
        if self.stabilizing is None or self.optimum is None:
            return jnp.zeros_like(self.drift)
        return self.stabilizing * (self.optimum - trait_mean)

    def per_locus(self, loci: Loci, pull: Any = 0.0) -> Float[Array, "*times classes forces"]:
        """The force on each class's p − q, 2pq, 2 log p, 2 log q, ..., with `pull` added to β."""
        count = self.alpha.shape[-1]
        along = jnp.eye(count)
        weights = (
            loci.effects[:, None] * along[0]
            + loci.overdominance_effects[:, None] * along[1]
            + along[2:].sum(axis=0)
        )
        if self.stabilizing is None:
            return self.alpha[..., None, :] * weights
        alpha = self.alpha + jnp.asarray(pull)[..., None] * along[0]
        # Selection against the trait's variance acts on each locus as underdominance.
        against_variance = self.stabilizing[..., None] * loci.effects**2 / 2
        return alpha[..., None, :] * weights - against_variance[..., None] * along[1]


class Timeline(eqx.Module):
    """`Forces` made ready to evaluate many times."""

    forces: dict[str, Any]
    breaks: Float[Array, " breaks"]  # Sorted times at which some force jumps or bends.
    selected: tuple[str, ...] = eqx.field(static=True)
    stepwise: bool = eqx.field(static=True)
    stabilizing: bool = eqx.field(static=True)

    def __init__(self, forces: Forces, selected: Sequence[str]) -> None:
        named = forces.named
        if forces.back_mutation is None:
            del named["back_mutation"]
        self.selected, self.stabilizing = tuple(selected), forces.is_stabilizing
        if not self.stabilizing:
            del named["stabilizing"], named["optimum"]
        self.stepwise = all(isinstance(f, Steps) or not callable(f) for f in named.values())
        self.forces = {
            name: force.pieces() if isinstance(force, Tabulated) else force
            for name, force in named.items()
        }
        breaks = [breaks_of(force) / self._clock(name) for name, force in named.items()]
        self.breaks = jnp.sort(jnp.concatenate(breaks))

    @classmethod
    def of(cls, model: Model) -> "Timeline":
        """The model's forces from time 0."""
        return cls(model.forces, list(model.selected))

    @property
    def opaque(self) -> bool:
        """Whether a force is a user's function, which may hold features that nothing declares."""
        return any(callable(f) and not isinstance(f, Pieces) for f in self.forces.values())

    def _clock(self, name: str) -> float:
        return 1 + _STAGGER * (1 + [*DOMAINS, *self.selected].index(name))

    def _force(self, name: str, t: Float[Array, ""]) -> Float[Array, ""]:
        force = self.forces.get(name, 0.0)
        if not callable(force):
            return jnp.asarray(force, dtype=float)
        value = jnp.asarray(force(t * self._clock(name)), dtype=float).reshape(())
        # A curve can leave its range between the points at which it was checked.
        return jnp.where(DOMAINS.get(name, REAL).holds(value), value, jnp.nan)

    def __call__(self, t: Float[ArrayLike, "*times"]) -> Rates:
        t = jnp.asarray(t, dtype=float)
        if t.ndim:
            return jax.vmap(self)(t)
        values = {name: self._force(name, t) for name in (*self.forces, *self.selected)}
        values.setdefault("back_mutation", values["mutation"])
        return Rates(
            drift=1 / (2 * values["population_size"]),
            alpha=jnp.stack([values[name] for name in (*CONJUGATE, *self.selected)]),
            stabilizing=values.get("stabilizing"),
            optimum=values.get("optimum"),
        )
