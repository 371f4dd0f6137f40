"""The distribution of allele frequencies at time 0."""

from typing import Any

import equinox as eqx
import numpy as np

from .._errors import wrong
from .forces import Forces, has_infinite_size
from .genetics.variances import Variances
from .numbers import FREQUENCY, HETEROZYGOSITY, ORIGIN, TIME, HostModule, is_traced, is_zero
from .population import heterozygosity
from .unknowns.free import Value, as_scalar, as_vector, guess, is_curve, is_marker


class Stationary(HostModule):
    """A start that is the steady state under constant `forces`."""

    forces: eqx.AbstractVar[Forces]

    def __check_init__(self) -> None:
        kind = type(self).__name__
        if not isinstance(self.forces, Forces):
            raise ValueError(
                f"{kind} was given a {type(self.forces).__name__}. Give it Forces(...)."
            )
        if self.forces.on_individuals or self.forces.is_random or has_infinite_size(self.forces):
            raise ValueError(
                f"An {kind} needs a finite population_size, a plain gradient as its "
                "`selection`, and no force that is Fluctuating or Wandering."
            )
        for name, force in self.forces.named.items():
            if callable(force) or is_curve(force):
                raise ValueError(
                    f"{kind}'s {name} is a schedule, but an equilibrium needs constant "
                    "forces. Give the number that held before time 0."
                )


class InfiniteSites(Stationary):
    """The steady flow of new mutations under constant forces, each at a site of its own.

    The counted allele is the derived one. It arises at the rate `mutation` times the count of
    loci, and never mutates back.

    Args:
        forces: The `Forces` before time 0.
    """

    forces: Forces

    def __check_init__(self) -> None:
        require_one_way(self.forces)


def require_one_way(forces: Forces) -> None:
    """Raise unless these forces can act on `InfiniteSites`."""
    back = forces.back_mutation
    if not (back is None or back is forces.mutation or is_zero(back)):
        raise ValueError(
            "The forces have `back_mutation`, but under InfiniteSites nothing mutates back. Leave "
            "it out, or start from Equilibrium(forces) for mutation both ways."
        )
    unsupported = {
        "`migration`": forces.migration is not None,
        "`stabilizing`": forces.is_stabilizing,
        "a force that is Fluctuating or Wandering": forces.is_random,
        "`selected`": bool(forces.selected),
        f"a {forces.selection_kind} as their `selection`": forces.on_individuals,
    }
    for name, is_given in unsupported.items():
        if is_given:
            raise ValueError(
                f"The forces have {name}, but InfiniteSites takes only population_size, mutation, "
                "overdominance and a gradient as `selection`. Start from Equilibrium(forces), "
                "whose sites mutate both ways."
            )


class Equilibrium(Stationary):
    """Wright's stationary distribution, under constant forces that include mutation or inflow.

    Args:
        forces: The `Forces` before time 0.
    """

    forces: Forces

    def __check_init__(self) -> None:
        migration = self.forces.migration
        if migration and (migration.pulses is not None or migration.frequency is None):
            raise ValueError(
                "An Equilibrium's migration needs a steady `rate` and the source's `frequency`, "
                "and can have no `pulses`. Give those to the forces from time 0."
            )
        for name, rate in self.supplies.items():
            if not is_traced(rate) and np.any(rate == 0):
                raise ValueError(
                    f"Equilibrium's {name} is 0, but without mutation both ways every locus ends "
                    "up fixed. Give a rate above 0, or start from Frequency(p) or Averages(...)."
                )

    @property
    def supplies(self) -> dict[str, Any]:
        """The two rates of mutation, each with what migration adds, at any first guesses."""
        forces, migration = self.forces.named, self.forces.migration
        rate, source = (guess(migration.rate), guess(migration.frequency)) if migration else (0, 0)
        return {
            "mutation": guess(forces["mutation"]) + rate * source,
            "back_mutation": guess(forces["back_mutation"]) + rate * (1 - source),
        }


class Frequency(HostModule):
    """Known frequencies of the counted allele.

    Args:
        p: One frequency for all loci, or one for each effect.
    """

    p: Value

    def __init__(self, p: Any) -> None:
        several = isinstance(p, list | tuple) or np.ndim(p.initial if is_marker(p) else p)
        self.p = (as_vector if several else as_scalar)("start.frequency", p, FREQUENCY)


class Averages(HostModule):
    """The MaxEnt density with a given mean frequency and mean heterozygosity 2pq.

    It is the member of Wright's family that has no effective selection: a Beta density.

    Args:
        frequency: The mean of p.
        heterozygosity: The mean of 2pq, which must be below its value at that `frequency`.
    """

    frequency: Value
    heterozygosity: Value

    def __init__(self, frequency: Any, heterozygosity: Any) -> None:
        self.frequency = as_scalar("start.frequency", frequency, FREQUENCY)
        self.heterozygosity = as_scalar("start.heterozygosity", heterozygosity, HETEROZYGOSITY)

    def __check_init__(self) -> None:
        p, given = guess(self.frequency), guess(self.heterozygosity)
        if not is_traced((p, given)) and given >= (most := heterozygosity(p)):
            raise ValueError(
                f"start.heterozygosity is {given:g}, but at a mean frequency of {p:g} it must be "
                f"below {most:g}. Lower it, or use Frequency({p:g}) if every locus starts there."
            )


class Uniform(HostModule):
    """A start of unknown frequency, with every value from 0 to 1 as likely."""


class NewMutation(HostModule):
    """One copy of the counted allele, at each locus.

    The allele is studied only because it survived, so a likelihood is conditional on its not being
    lost by the last sample. `predict` and `simulate` are not conditional. Until `at` there is no
    copy, whatever the rate of mutation. Before generation 0, each force is as it is at 0.

    Args:
        at: The generation in which it arises. It may be negative, or `Free`.
    """

    at: Value

    def __init__(self, at: Any = 0) -> None:
        self.at = as_scalar("NewMutation's at", at, ORIGIN)


class Branch(HostModule):
    """The start of a line that splits from another, and inherits its loci and its state.

    Times stay on the common clock, and the line's own forces act from the split.

    Args:
        line: The name of the line that it comes from.
        at: The generation of the split.
    """

    line: str = eqx.field(static=True)
    at: Value

    def __init__(self, line: str, at: Any) -> None:
        if not isinstance(line, str):
            raise wrong("Branch's line", line, "the name of another line")
        self.line, self.at = line, as_scalar("Branch's at", at, TIME)


Start = (
    Equilibrium | InfiniteSites | Frequency | Averages | Uniform | NewMutation | Variances | Branch
)
