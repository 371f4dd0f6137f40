"""Drift where a mutational variance acts beside a finite number of loci.

New mutations are infinitely many and small (Hill 1982). Their variance follows dG/dt = V_m − G/2N
whatever selection does, and their part of the mean changes by G times the gradient that a locus
feels. So the founders' loci can be used up while the response goes on.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.quantities import quantity_of, trait_index
from ..._numerics.decay import phi1, phi2
from ..._numerics.linear import apply, product
from ..covariance.marching import StepControl, TimeStep
from ..covariance.process import Process, StateShape, Vectors
from ..interface import Trajectory, with_trait_axes
from ..locus import PerPair, PerTrait, Rates
from .drift import DiffusionDrift


class _New(NamedTuple):
    """What the mutations since time 0 add to a population."""

    mean: PerTrait
    genic: PerPair
    between: PerPair  # The covariance of `mean` between populations.


class _Moments(NamedTuple):
    founders: Any
    new: _New


class WithNewMutations(Process):
    """The process of the founders' loci, whose state is followed by the new mutations' means."""

    founders: DiffusionDrift
    names: tuple[str, ...] = eqx.field(static=True)
    shape: StateShape = eqx.field(static=True)
    control: StepControl
    initial: _Moments

    def __init__(self, founders: DiffusionDrift) -> None:
        self.founders, self.names, self.control = founders, founders.names, founders.control
        zero = jnp.zeros((founders.offset.size,) * 2)
        self.shape = StateShape(1, founders.shape.size + len(zero))
        self.initial = _Moments(founders.initial, _New(zero[0], zero, zero))

    def _split(self, vectors: Vectors) -> list[Vectors]:
        return jnp.split(vectors, [self.founders.shape.size], axis=1)

    def _later(self, now: _New, rates: Rates, duration: Array, kept: Any, chance: Any) -> _New:
        """After a time of constant forces, with `kept` and `chance` as in `SelectionStep`."""
        model = self.founders.model
        lost, supplied = rates.drift * duration, model.mutational * duration
        exposure = duration * (now.genic * phi1(lost) + supplied * phi2(lost))
        added = product(chance, model.population.trait_drift(rates.drift) * exposure)
        return _New(
            now.mean + apply(exposure, rates.selection),
            now.genic * jnp.exp(-lost) + supplied * phi1(lost),
            product(kept, now.between, kept.T) + (added + added.T) / 2,
        )

    def advance(
        self, moments: _Moments, vectors: Vectors, step: TimeStep
    ) -> tuple[_Moments, Vectors, Array | None]:
        (own, rest), eye = self._split(vectors), np.eye(moments.new.mean.size)
        founders, own, excess = self.founders.advance(moments.founders, own, step)
        duration = step.duration / step.rates.drift.size
        new, _ = jax.lax.scan(
            lambda now, rates: (self._later(now, rates, duration, eye, eye), None),
            moments.new,
            step.rates,
        )
        return _Moments(founders, new), jnp.hstack([own, rest]), excess

    def advance_generation(
        self, moments: _Moments, vectors: Vectors, start: Array, duration: Array
    ) -> tuple[_Moments, Vectors]:
        own, rest = self._split(vectors)
        step = self.founders.selection_step(moments.founders, start, duration)
        new = self._later(moments.new, step.bred.rates, duration, step.kept, step.chance)
        founders, own = self.founders.select(moments.founders, own, step, (new.mean, new.genic))
        return _Moments(founders, new), jnp.hstack([own, product(rest, step.kept.T)])

    def readout(self, moments: _Moments, time: Array) -> Float[Array, "quantities state"]:
        traits = self.founders.model.trait_names
        new = np.zeros((len(self.names), len(traits)))
        for row, key in zip(new, self.names, strict=True):
            row[trait_index(key, traits)] = quantity_of(key).moment == "mean"
        return jnp.hstack([self.founders.readout(moments.founders, time), new])

    def covariance(self, moments: _Moments, functions: Vectors) -> Vectors:
        own, rest = self._split(functions)
        own = self.founders.covariance(moments.founders, own)
        return jnp.hstack([own, product(rest, moments.new.between)])

    def summary(self, moments: _Moments) -> tuple[Any, _New]:
        return self.founders.summary(moments.founders), moments.new

    def finish(self, last: _Moments, summaries: tuple[Any, _New]) -> tuple[Trajectory, Array]:
        path, status = self.founders.finish(last.founders, summaries[0])
        (means, variances), new = with_trait_axes(path), summaries[1]
        return path.with_traits(means + new.mean, variances + new.genic), status
