"""The interface that every kind of simulated population has."""

import abc
import copy
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
from jaxtyping import Float

from .._methods.locus import Rates
from .._model.forces import Forces
from .._model.model import Model, with_fields
from .._model.quantities import Quantity, quantity_of, trait_index
from .forces import Cohort, generations

PerReplicate = Float[np.ndarray, "replicates *traits"]
Times = Float[np.ndarray, " stops"]
OnProgress = Callable[[float], None]  # Called with the time that has been reached.


class Replicates(abc.ABC):
    """The replicate populations of one line.

    No array is changed in place, so a shallow copy is a snapshot.
    """

    def __init__(self, model: Model, replicates: int, rng: np.random.Generator) -> None:
        self.model, self.replicates, self.rng, self.now = model, replicates, rng, 0.0
        # The deviation of each population's wandering optimum from its expectation.
        self.optimum_deviation: PerReplicate = np.zeros((replicates, len(model.trait_names)))

    def branch(self, forces: Forces, rng: np.random.Generator) -> Self:
        """A copy of these populations that continues under other forces and random numbers."""
        child = copy.copy(self)
        child.model, child.rng = with_fields(self.model, forces=forces), rng
        return child

    @abc.abstractmethod
    def visit(self, stops: Times, on_progress: OnProgress | None = None) -> Iterator[int]:
        """Advance to each of the times `stops` in order, and yield its index there."""

    @abc.abstractmethod
    def average(self, quantity: Quantity, trait: int) -> float:
        """A quantity's mean over the populations. `trait` is an index, used if it is of a trait."""

    def measure(self, key: str) -> float:
        """The same, for a key of `Observations.quantities`."""
        quantity = quantity_of(key)
        value, domain = (
            self.average(quantity, trait_index(key, self.model.trait_names)),
            quantity.domain,
        )
        # A negative weight can carry an average out of its range.
        return min(max(float(value), domain.lower), domain.upper)


class DiscreteReplicates(Replicates):
    """Populations with discrete generations, each of which feels the mean of the forces over it.

    They may begin before generation 0, under the forces at 0.
    """

    @abc.abstractmethod
    def reproduce(self, cohorts: list[Cohort]) -> None:
        """Advance one generation. Any optimum in the rates has a row for each population."""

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
                self._wander(cohorts[0].rates)
                self.reproduce(
                    [Cohort(share, self._with_own_optimum(rates)) for share, rates in cohorts]
                )
                self._wander(cohorts[0].rates)
                self.now += 1
                if on_progress is not None:
                    on_progress(max(self.now, 0))
            yield i

    def _with_own_optimum(self, rates: Rates) -> Rates:
        if rates.optimum is None:
            return rates
        return rates._replace(optimum=rates.optimum + self.optimum_deviation)

    def _wander(self, rates: Rates) -> None:
        """Move each optimum by half a generation of Brownian motion."""
        if rates.wandering is not None:
            moves = self.rng.standard_normal(self.optimum_deviation.shape)
            self.optimum_deviation = self.optimum_deviation + np.sqrt(rates.wandering / 2) * moves
