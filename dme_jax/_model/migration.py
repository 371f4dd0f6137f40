"""Gene flow from one outside source, steady or in pulses."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float

from .._errors import unknown_name, wrong
from .genetics.matrices import is_table
from .genetics.traits import for_each
from .numbers import (
    FREQUENCY,
    KNOTS,
    RATE,
    REAL,
    TIME,
    Domain,
    HostModule,
    array_library,
    is_traced,
)
from .schedules import as_schedule
from .unknowns.free import Value, as_scalar, as_vector, guess, is_marker

MIGRATION_RATE = "migration.rate"  # Its key in `Forces.named`.
PULSE_SHARE = Domain("a share of the population, from 0 to 1", 0, 1)

PerPulse = Float[Array | np.ndarray, " pulses"]

_ONE_SOURCE = (
    "Several sources are not supported. Give one Migration, whose source is their mixture, "
    "weighted by the migrants that each sends."
)
_ONE_WAY = (
    "Exchange in both directions is not supported: the source is outside the model, and never "
    "changes. Give the share that comes in as `rate`, and the source's `frequency` or `trait_mean`."
)
_WORDS_OF_EXCHANGE = ("back", "reverse", "emigr", "symm", "both", "matrix", "out", "exchange")


class Pulses(HostModule):
    """The shares `values` of a population that are replaced just after the generations `at`."""

    values: Value
    at: Value

    def events(self) -> tuple[PerPulse, PerPulse]:
        """The known times, in increasing order, and their shares."""
        return self.at, self.values


class SplicedPulses(HostModule):
    """A lineage's pulses: its ancestor's before the time `split`, and its own from then on."""

    before: "Pulses | SplicedPulses | None"
    after: Pulses | None
    split: Value

    def events(self) -> tuple[PerPulse, PerPulse]:
        """As `Pulses.events`. A pulse on the wrong side of the split has the share 0."""
        xp, none = array_library(self), (np.zeros(0), np.zeros(0))
        (early, first), (late, second) = (
            x.events() if x else none for x in (self.before, self.after)
        )
        at = xp.concatenate([early, late])
        shares = xp.concatenate([first * (early < self.split), second * (late >= self.split)])
        order = xp.argsort(at)
        return at[order], shares[order]


def _as_pulses(given: Any) -> Pulses | None:
    if given is None or isinstance(given, Pulses):
        return given
    pairs = list(given.items()) if isinstance(given, Mapping) else given
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        raise wrong("migration.pulses", given, "a share for each generation, such as {50: 0.4}")
    checked = []
    for time, share in pairs:
        time = as_scalar("The generation of a pulse", time, TIME)
        place = "" if is_traced(time) else f" at generation {guess(time):g}"
        checked.append((time, as_scalar(f"The pulse{place}", share, PULSE_SHARE)))
    if not checked:
        return None
    if not is_traced([time for time, _ in checked]):
        checked.sort(key=lambda pair: float(guess(pair[0])))
    times, shares = zip(*checked, strict=True)
    return Pulses(
        as_vector("migration.pulses", shares, PULSE_SHARE),
        as_vector("migration.pulses.at", times, KNOTS),
    )


def _as_frequency(given: Any) -> Value:
    if isinstance(given, str):
        raise ValueError(f"migration.frequency is {given!r}, as if it named a line. {_ONE_WAY}")
    if isinstance(given, Mapping) or is_table(given):
        raise ValueError(f"migration.frequency has several rows or names. {_ONE_SOURCE}")
    several = isinstance(given, list | tuple) or np.ndim(guess(given))
    return (as_vector if several else as_scalar)("migration.frequency", given, FREQUENCY)


def _as_mean(name: str, given: Any) -> Value:
    if isinstance(given, list | tuple):
        raise ValueError(
            f"{name} is a list. For several traits, give a mapping from their names. {_ONE_SOURCE}"
        )
    return as_scalar(name, given, REAL)


class Migration(HostModule):
    """Inflow from one outside source, which never changes.

    Args:
        rate: The share of the population that is replaced in a generation. It may be a schedule.
        pulses: A share for each generation in which one arrives, as in `{50: 0.4}`. It comes just
            after any sample of that generation. A generation or a share may be `Free`.
        frequency: The counted allele's frequency in the source: one number, or one for each effect.
            A fit to counts takes it from the observations' `source_frequency` if it is left out.
        trait_mean: The source's mean, for infinitely many loci, in the units of
            `Model.initial_trait_mean`. For several traits it is a mapping from their names.
    """

    belongs: ClassVar[str] = "which goes in Forces(migration=...)."
    rate: Value
    pulses: Pulses | SplicedPulses | None
    frequency: Value | None
    trait_mean: Value | None

    def __init__(
        self,
        rate: Any = 0.0,
        *,
        pulses: Any = None,
        frequency: Any = None,
        trait_mean: Any = None,
        **unknown: Any,
    ) -> None:
        for name in unknown:
            if any(word in name for word in _WORDS_OF_EXCHANGE):
                raise ValueError(f"Migration has no `{name}`. {_ONE_WAY}")
            if name == "sources":
                raise ValueError(f"Migration has no `sources`. {_ONE_SOURCE}")
            known = ["rate", "pulses", "frequency", "trait_mean"]
            raise unknown_name("argument of Migration:", name, known)
        if is_table(rate):
            raise ValueError(f"migration.rate is a matrix. {_ONE_WAY}")
        if isinstance(rate, Mapping | list | tuple):
            raise ValueError(
                f"migration.rate has several values. For a rate that changes, give "
                f"Steps(values, at). {_ONE_SOURCE}"
            )
        if frequency is not None and trait_mean is not None:
            raise ValueError(
                "Migration has both `frequency` and `trait_mean`. Give `frequency` for a finite "
                "number of loci, and `trait_mean` for infinitely many."
            )
        self.rate = as_schedule(MIGRATION_RATE, rate, RATE)
        self.pulses = _as_pulses(pulses)
        self.frequency = None if frequency is None else _as_frequency(frequency)
        self.trait_mean = (
            None if trait_mean is None else for_each("migration.trait_mean", trait_mean, _as_mean)
        )

    def source_means(self, traits: tuple[str, ...]) -> Float[Array | np.ndarray, " traits"] | None:
        """The known `trait_mean`, for each of `Model.trait_names`."""
        given = self.trait_mean
        if given is None:
            return None
        means = [given[name] if isinstance(given, dict) else given for name in traits]
        return array_library(means).stack(means)


def as_migration(given: Any) -> Migration | None:
    """The `migration` of `Forces`, checked."""
    if given is None or isinstance(given, Migration):
        return given
    if isinstance(given, Mapping | list | tuple):
        members = list(given.values() if isinstance(given, Mapping) else given)
        if len(members) > 1 and all(isinstance(one, Migration) for one in members):
            raise ValueError(f"migration holds {len(members)} Migrations. {_ONE_SOURCE}")
    if is_table(given):
        raise ValueError(f"migration is a matrix. {_ONE_WAY}")
    if isinstance(given, int | float) or is_marker(given) or callable(given):
        raise ValueError(
            "migration is only a rate, and has no source. Give Migration(rate, frequency=...), or "
            "for infinitely many loci Migration(rate, trait_mean=...)."
        )
    raise wrong("migration", given, "one Migration(rate, frequency=...)")
