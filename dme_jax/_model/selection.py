"""Selection as it acts on individuals."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from .._errors import wrong
from .numbers import NON_NEGATIVE, POSITIVE, REAL, SHARE, Domain
from .random_forces import RandomForce, flatten_random
from .schedules import Steps, as_schedule, sources_of
from .unknowns.free import Value, holds_marker

# The numbers into which every kind of selection on individuals goes, with their values where it
# does not act. `share` is that of the parents who are selected, and 0 `scored` stands for unknown.
# Those two hold for all traits. `measured` is 1 for a trait whose differential is given, and
# `overlapping` if that changes within generations.
PARTS: dict[str, tuple[float, Domain]] = {
    "mean": (0.0, REAL),
    "variance_change": (0.0, REAL),
    "kept": (1.0, SHARE),
    "direction": (0.0, Domain("1 for the largest, −1 for the smallest, or 0", -1, 1)),
    "share": (1.0, SHARE),
    "width": (1e60, POSITIVE),
    "scored": (0.0, NON_NEGATIVE),
    "measured": (0.0, NON_NEGATIVE),
    "overlapping": (0.0, NON_NEGATIVE),
}
COMMON_PARTS = ("share", "scored")


def _part(owner: str, name: str, value: Any) -> Value:
    return as_schedule(f"{owner}'s {name}", value, PARTS[name][1])


def _sexes(sexes: Any) -> int:
    if isinstance(sexes, bool) or not isinstance(sexes, int | float) or sexes not in (1, 2):
        raise wrong("sexes", sexes, "2 if both parents are selected, or 1 if only one is")
    return int(sexes)


def as_optimum(name: str, optimum: Any) -> Value:
    return optimum if isinstance(optimum, RandomForce) else as_schedule(name, optimum, REAL)


class IndividualSelection(eqx.Module):
    """Selection on phenotypes, once a generation. It builds up the Bulmer effect."""

    belongs: ClassVar[str] = (
        "which is selection on individuals. Give it by itself as Forces(selection=...), or for "
        "several traits in a mapping from their names. To change it in time, give it schedules."
    )

    @property
    @abc.abstractmethod
    def acting(self) -> dict[str, Value]:
        """Those of `PARTS` that it sets, and perhaps a plain `gradient`."""


class Differential(IndividualSelection):
    """Selection by measured differentials. Each is a number or a schedule.

    Args:
        mean: The parents' mean less that of their generation, in the trait's units. Where
            generations overlap, give `Steps` of each year's: one that lasts 1/T of a generation
            moves the mean by h²S/T, in that year.
        variance_change: The parents' variance less that of their generation, which is negative
            after truncation. Without it there is no Bulmer effect.
        sexes: 1 if these describe one sex, and the other was not selected.
    """

    mean: Value
    variance_change: Value
    sexes: int = eqx.field(static=True)
    # True or None. It is decided here, as the times are traced by the time that it matters.
    _overlapping: bool | None = eqx.field(static=True, repr=False, default=None)

    def __init__(self, mean: Any, *, variance_change: Any = 0, sexes: int = 2) -> None:
        self.mean = _part("Differential", "mean", mean)
        self.variance_change = _part("Differential", "variance_change", variance_change)
        at = self.mean.at if isinstance(self.mean, Steps) else None
        self._overlapping = (isinstance(at, np.ndarray) and bool(np.any(at.round(6) % 1))) or None
        self.sexes = _sexes(sexes)

    @property
    def acting(self) -> dict[str, Value]:
        known = {"share": np.asarray(self.sexes / 2), "measured": np.ones(())}
        known |= {"overlapping": np.ones(())} if self._overlapping else {}
        return {"mean": self.mean, "variance_change": self.variance_change} | known


class Truncation(IndividualSelection):
    """Breeding from the most extreme individuals. Each number may be a schedule.

    Args:
        kept: The share of those scored who become parents.
        direction: 1 to keep the largest, −1 the smallest, and 0 to keep them at random.
        sexes: 1 if only one sex is selected.
    """

    kept: Value
    direction: Value
    sexes: int = eqx.field(static=True)

    def __init__(self, kept: Any, direction: Any = 1, *, sexes: int = 2) -> None:
        self.kept = _part("Truncation", "kept", kept)
        self.direction = given = _part("Truncation", "direction", direction)
        signs = given.values if isinstance(given, Steps) else given
        if (
            holds_marker(signs)
            or sources_of(signs)
            or (isinstance(signs, np.ndarray) and not np.isin(signs, (-1, 0, 1)).all())
        ):
            raise wrong("Truncation's direction", direction, "1, −1 or 0, or Steps of those")
        self.sexes = _sexes(sexes)

    @property
    def acting(self) -> dict[str, Value]:
        share = np.asarray(self.sexes / 2)
        return {"kept": self.kept, "direction": self.direction, "share": share}


class GaussianFitness(IndividualSelection):
    """Fitness exp(−(z − `optimum`)² / 2 `width`²) of the phenotype z. Each may be a schedule.

    Args:
        optimum: The best phenotype, which may be `Fluctuating` or `Wandering`.
        width: ω, in the trait's units. It is not ω².
    """

    optimum: Value
    width: Value

    def __init__(self, optimum: Any, width: Any) -> None:
        self.optimum = as_optimum("GaussianFitness's optimum", optimum)
        self.width = _part("GaussianFitness", "width", width)

    @property
    def acting(self) -> dict[str, Value]:
        return {"width": self.width}


class AnySelection(IndividualSelection):
    """Several kinds at once, as a lineage that passes from one to another needs."""

    parts: dict[str, Value]

    @property
    def acting(self) -> dict[str, Value]:
        return self.parts


def require_compatible(selection: dict[str, Any]) -> None:
    """Raise unless one set of parents can be chosen in all these ways, one for each trait."""
    kinds = {name: x for name, x in selection.items() if isinstance(x, IndividualSelection)}
    measured = [name for name, x in kinds.items() if isinstance(x, Differential)]
    for name in (name for name in kinds if measured and name not in measured):
        raise ValueError(
            f"selection has a Differential for {measured[0]!r}, which measures all that was done "
            f"to the parents, but a {type(kinds[name]).__name__} for {name!r}. Give a Differential "
            "for both."
        )
    if len({getattr(x, "sexes", 2) for x in kinds.values()}) > 1:
        raise ValueError(
            f"selection on {' and '.join(map(repr, kinds))} differs in `sexes`. Select the same "
            "sexes for every trait. GaussianFitness acts on both."
        )


def flatten_selection(selection: Value, optimum: Value) -> dict[str, Value]:
    """One trait's selection and optimum as numbers and schedules, by their names."""
    named = {"selection": selection, "optimum": optimum}
    if isinstance(selection, IndividualSelection):
        named |= {f"selection.{name}": part for name, part in selection.acting.items()}
        named["selection"] = named.pop("selection.gradient", np.zeros(()))
        named |= {"optimum": selection.optimum} if isinstance(selection, GaussianFitness) else {}
    return {
        key: x for name, force in named.items() for key, x in flatten_random(name, force).items()
    }
