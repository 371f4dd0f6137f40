"""The interface that every kind of simulated population has."""

import abc
import copy
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from .._methods.locus import Rates
from .._methods.survey import evaluate_force
from .._methods.timeline import Timeline
from .._methods.trait.forcing import forced_step
from .._model.forces import PLASTICITY, Forces
from .._model.genetics.matrices import triangular_root
from .._model.genetics.traits import split_key, trait_key
from .._model.model import Model, with_fields
from .._model.quantities import PHENOTYPIC_VARIANCE, Quantity, quantity_of, trait_index
from .._numerics.compiled import tuned_jit
from .forces import Cohort, generations

PerReplicate = Float[np.ndarray, "replicates *traits"]
Times = Float[np.ndarray, " stops"]
OnProgress = Callable[[float], None]  # Called with the time that has been reached.

_initial_variances = tuned_jit(lambda model: Timeline.of(model).initial_variances)


class Replicates(abc.ABC):
    """The replicate populations of one line.

    No array is changed in place, so a shallow copy is a snapshot.
    """

    means: Any  # Of each population's traits, on the hidden scale.

    def __init__(self, model: Model, replicates: int, rng: np.random.Generator) -> None:
        self.model, self.replicates, self.rng, self.now = model, replicates, rng, 0.0
        # Each population's deviations of the random forces, as in `Rates.with_deviations`.
        self.deviations: PerReplicate = np.zeros((replicates, 2 * len(model.trait_names)))

    def branch(self, forces: Forces, rng: np.random.Generator) -> Self:
        """A copy of these populations that continues under other forces and random numbers."""
        child, forces = copy.copy(self), forces.with_plasticity_of(self.model.forces)
        child.model, child.rng = with_fields(self.model, forces=forces), rng
        return child

    def draw_deviations(self) -> None:
        """Start each population's random forces from their stationary distribution."""
        if self.model.forces.is_random:
            sizes = np.sqrt(np.asarray(_initial_variances(self.model)))
            self.deviations = sizes * self.rng.standard_normal(self.deviations.shape)

    def move_forces(self, rates: Rates, duration: float) -> PerReplicate:
        """Move the random forces for a time, and give their mean deviations over it."""
        if rates.wandering is None:
            self.deviations = 0 * self.deviations
            return self.deviations
        count = self.deviations.shape[1]
        transition, noise = forced_step(rates, np.asarray(duration), np.eye(count))
        draws = self.rng.standard_normal((self.replicates, 2 * count)) @ triangular_root(noise).T
        felt, self.deviations = np.hsplit(self.deviations @ transition[:, count:].T + draws, 2)
        return felt

    @abc.abstractmethod
    def visit(self, stops: Times, on_progress: OnProgress | None = None) -> Iterator[int]:
        """Advance to each of the times `stops` in order, and yield its index there."""

    @abc.abstractmethod
    def average(self, quantity: Quantity, trait: int) -> float:
        """A quantity's mean over the populations. `trait` is an index, used if it is of a trait."""

    def measure(self, key: str) -> float:
        """The same, for a key of `Observations.quantities`."""
        quantity, trait = quantity_of(key), trait_index(key, self.model.trait_names)
        value, domain, shift = self.average(quantity, trait), quantity.domain, 0.0
        if quantity is PHENOTYPIC_VARIANCE:
            value += self.model.square(self.model.environmental_variance)[trait, trait]
        plasticity = self.model.forces.on_trait(trait_key(PLASTICITY, split_key(key)[1]))
        if quantity.of_trait and plasticity is not None:
            now = np.array([self.now * (1 + 1e-12)])  # A step at this time has been taken.
            shift = np.sum(evaluate_force(PLASTICITY, plasticity, now))
        if quantity.of_trait and (link := self.model.link) is not None:
            means, is_mean = self.means + shift, quantity.moment == "mean"
            each = link.measured(means) if is_mean else value * link.slope(means) ** 2
            value = each.mean(axis=0)[trait]
        elif quantity.moment == "mean":
            value += shift
        # A negative weight can carry an average out of its range.
        return min(max(float(value), domain.lower), domain.upper)


class DiscreteReplicates(Replicates):
    """Populations with discrete generations, each of which feels the mean of the forces over it.

    They may begin before generation 0, under the forces at 0.
    """

    @abc.abstractmethod
    def reproduce(self, cohorts: list[Cohort]) -> None:
        """Advance one generation. Any optimum, and a random gradient, has a row per population."""

    @abc.abstractmethod
    def receive_pulses(self, rates: Rates) -> None:
        """Let in the migrants of any pulse in this generation, from the source in `rates`."""

    def visit(self, stops: Times, on_progress: OnProgress | None = None) -> Iterator[int]:
        coming = generations(self.model, int(self.now), int(stops.max()))
        for i in np.argsort(stops).tolist():
            while self.now < stops[i]:
                cohorts = next(coming)
                if self.model.forces.has_pulses:
                    self.receive_pulses(cohorts[0].rates)
                felt = self.move_forces(cohorts[0].rates, 1.0)
                self.reproduce([Cohort(share, _own(rates, felt)) for share, rates in cohorts])
                self.now += 1
                if on_progress is not None:
                    on_progress(max(self.now, 0))
            yield i


def _own(rates: Rates, deviations: PerReplicate) -> Rates:
    """The rates in each population. The gradient stays common to all, unless it deviates."""
    own = rates.with_deviations(deviations)
    return (
        own if (own.selection != rates.selection).any() else own._replace(selection=rates.selection)
    )
