"""Gradients and optima that are a schedule plus a Gaussian process."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from .._errors import wrong
from .numbers import NON_NEGATIVE, REAL, Domain
from .schedules import as_schedule
from .unknowns.free import Value, as_scalar

# The forces that can be random, in the order in which a state holds their deviations.
RANDOM_FORCES = ("optimum", "selection")
# The numbers that describe a deviation, all of which are 0 if there is none. A `timescale` of 0
# stands for a Brownian motion, whose `variance` is that of a generation's move.
RANDOM_PARTS = ("variance", "timescale", "shared")
RANDOM_KEYS = tuple(f"{force}.{part}" for force in RANDOM_FORCES for part in RANDOM_PARTS)
TIMESCALE = Domain("a finite time in generations, above 0", lower=0, excludes_lower=True)


class RandomForce(eqx.Module):
    """A force whose deviation from its expectation is an Ornstein–Uhlenbeck process."""

    @property
    @abc.abstractmethod
    def numbers(self) -> tuple[Value, Value, Value, Value]:
        """Its expectation, and then its `RANDOM_PARTS`."""


class Wandering(RandomForce):
    """An optimum that moves as a Brownian motion. Each population has its own.

    Args:
        initial: Where it starts, which is also where it is expected to be.
        variance: The variance of its move in a generation.
    """

    belongs: ClassVar[str] = (
        "which is only for an optimum. Give it as Forces(optimum=..., stabilizing=S), or as "
        "GaussianFitness's optimum. For another force that changes, use a schedule or FreeCurve."
    )
    initial: Value
    variance: Value

    def __init__(self, initial: Any, variance: Any) -> None:
        self.initial = as_schedule("Wandering's initial", initial, REAL)
        self.variance = as_schedule("Wandering's variance", variance, NON_NEGATIVE)

    @property
    def numbers(self) -> tuple[Value, Value, Value, Value]:
        return self.initial, self.variance, np.zeros(()), np.zeros(())


class Fluctuating(RandomForce):
    """A gradient or an optimum that varies at random about its `mean`.

    Its deviations at the times s and t have the covariance `variance` × exp(−|s − t|/`timescale`).
    A population with whole generations feels the average over each.

    Args:
        mean: A number or any schedule, such as `Tracking`.
        variance: That of the deviation at any one time.
        timescale: The generations in which its correlation falls to 1/e.
        shared: Whether all lines and replicates feel the same deviations. Otherwise each population
            has its own.
    """

    belongs: ClassVar[str] = (
        "which is only for `selection` as a gradient, or for an `optimum`, and must be outermost. "
        "Its `mean` may be any schedule, as in Fluctuating(Tracking(...), variance, timescale)."
    )
    mean: Value
    variance: Value
    timescale: Value
    shared: bool = eqx.field(static=True)

    def __init__(self, mean: Any, variance: Any, timescale: Any, *, shared: bool = False) -> None:
        self.mean = as_schedule("Fluctuating's mean", mean, REAL)
        self.variance = as_scalar("Fluctuating's variance", variance, NON_NEGATIVE)
        self.timescale = as_scalar("Fluctuating's timescale", timescale, TIMESCALE)
        if not isinstance(shared, bool | np.bool_):
            raise wrong("Fluctuating's shared", shared, "True or False")
        self.shared = bool(shared)

    @property
    def numbers(self) -> tuple[Value, Value, Value, Value]:
        return self.mean, self.variance, self.timescale, np.asarray(float(self.shared))


def flatten_random(name: str, force: Value) -> dict[str, Value]:
    """A force as numbers and schedules: its expectation under `name`, and any `RANDOM_PARTS`."""
    if not isinstance(force, RandomForce):
        return {name: force}
    keys = (name, *(f"{name}.{part}" for part in RANDOM_PARTS))
    return dict(zip(keys, force.numbers, strict=True))
