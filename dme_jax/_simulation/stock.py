"""What every kind of simulated population can do, and the forces that it meets."""

import abc
import copy
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
from jaxtyping import Float

from .._methods.locus import Rates
from .._model.forces import Forces
from .._model.model import Model, replaced
from .._model.quantities import Quantity, quantity_of, trait_index
from .regimes import Cohort, generations

PerReplicate = Float[np.ndarray, "replicates *traits"]
Stops = Float[np.ndarray, " stops"]
Tick = Callable[[float], None]  # Is told the time that has been reached.


class Stock(abc.ABC):
    """The replicate populations of one line.

    No array is changed in place, so a shallow copy is a snapshot.
    """

    def __init__(self, model: Model, replicates: int, rng: np.random.Generator) -> None:
        self.model, self.replicates, self.rng, self.now = model, replicates, rng, 0.0
        # How far each population's optimum has wandered from where it is expected.
        self.strayed: PerReplicate = np.zeros((replicates, len(model.trait_names)))

    def branch(self, forces: Forces, rng: np.random.Generator) -> Self:
        """These very populations, to go on under other forces and with luck of their own."""
        heir = copy.copy(self)
        heir.model, heir.rng = replaced(self.model, forces=forces), rng
        return heir

    @abc.abstractmethod
    def visit(self, stops: Stops, tick: Tick | None = None) -> Iterator[int]:
        """Go on to each of `stops`, from the earliest, and yield its position."""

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


class DiscreteStock(Stock):
    """Populations that exist at whole generations. Each takes the forces' means over it.

    They may begin before generation 0, under the forces at 0.
    """

    @abc.abstractmethod
    def reproduce(self, cohorts: list[Cohort]) -> None:
        """One generation. Any optimum is one for each population."""

    def visit(self, stops: Stops, tick: Tick | None = None) -> Iterator[int]:
        coming = generations(self.model, int(self.now), int(stops.max()))
        for i in np.argsort(stops).tolist():
            while self.now < stops[i]:
                cohorts = next(coming)
                self._wander(cohorts[0].rates)
                self.reproduce([Cohort(share, self._strayed(rates)) for share, rates in cohorts])
                self._wander(cohorts[0].rates)
                self.now += 1
                if tick is not None:
                    tick(max(self.now, 0))
            yield i

    def _strayed(self, rates: Rates) -> Rates:
        if rates.optimum is None:
            return rates
        return rates._replace(optimum=rates.optimum + self.strayed)

    def _wander(self, rates: Rates) -> None:
        """For half a generation."""
        if rates.wandering is not None:
            moves = self.rng.standard_normal(self.strayed.shape)
            self.strayed = self.strayed + np.sqrt(rates.wandering / 2) * moves
