"""Finding the `Free` values of a specification, and making parameters of them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._methods.survey import sample
from ..._model.free import Entries, Free, FreeCurve, Value, guess
from ..._model.model import Model
from ..._model.numbers import FREQUENCY, HETEROZYGOSITY, KNOTS, Domain, Numbers
from ..._model.parameters import Slot, at_guess, is_free, map_slots, slots
from ..._model.reduction import reduce_loci
from ..._model.schedules import Spline
from ..._model.template import Blank
from ..specification import Specification
from .coordinates import Coordinates, Parameter

_VARIANCE = Domain("a variance", lower=0)


class CurveHeights(NamedTuple):
    """A `FreeCurve`: the parameters that are its heights, and its knots."""

    name: str
    positions: Int[np.ndarray, " knots"]
    knots: Float[np.ndarray, " knots"]
    smoothness: float | str


def _markers(slot: Slot) -> Iterator[tuple[str, Free | FreeCurve]]:
    if isinstance(slot.value, Entries):
        items = enumerate(slot.value.items)
        yield from ((f"{slot.name}[{i}]", x) for i, x in items if isinstance(x, Free))
    elif is_free(slot.value):
        yield slot.name, slot.value


def _labels(spec: Specification) -> dict[Any, str]:
    """The name of each marker. One that only some lines have is prefixed with theirs."""
    names, lines = {}, {}
    for line, model in spec.models.items():
        for name, marker in (pair for slot in slots(model) for pair in _markers(slot)):
            names.setdefault(marker.identity, marker.name or name)
            lines.setdefault(marker.identity, {})[line] = marker.name is None
    for key, users in lines.items():
        if len(users) < len(spec.models) and all(users.values()):
            names[key] = f"{'+'.join(users)}.{names[key]}"
    return names


class Unknowns:
    """The parameters of a specification, and its models as templates for `fill`."""

    def __init__(self, spec: Specification) -> None:
        self.curves: list[CurveHeights] = []
        self._parameters: list[Parameter] = []
        self._indices: dict[Any, Int[np.ndarray, "..."]] = {}
        self._ordered: set[tuple[int, int]] = set()
        self._labels = _labels(spec)
        self._horizon = max(max(one.times.max() for one in spec.observations.values()), 1e-9)
        observed = [x for one in spec.observations.values() for x in one.quantities.values()]
        self._largest = float(np.nanmax(abs(np.concatenate(observed))))
        self.whole = {line: self._template(model) for line, model in spec.models.items()}
        # The same with few classes of loci, for solving.
        self.models = {
            line: self._template(reduce_loci(model)[0]) for line, model in spec.models.items()
        }
        self.extra_variance = {
            name: self._blank(Slot(f"extra_variance.{name}", _VARIANCE, value), self._largest**2)
            for name, value in spec.extra_variance.items()
        }
        self.coordinates = Coordinates(self._parameters, self._ordered)
        repeated = {
            name for name in self.coordinates.names if self.coordinates.names.count(name) > 1
        }
        if repeated:
            raise ValueError(f"Two Free values are both called {min(repeated)!r}. Rename one.")

    def _template(self, model: Model) -> Model:
        guessed = at_guess(model)
        drift = 0.5 / np.min(sample(guessed.forces, self._horizon)[1]["population_size"])
        pace = max(drift, 1 / self._horizon)
        effects = abs(np.asarray(guessed.loci.effects))
        trait = self._largest + float(effects @ guessed.loci.counts)
        units: dict[str, Any] = {
            "selection": pace / (effects.max() or 1.0),
            "optimum": trait,
            "initial_trait_mean": trait,
            "stabilizing": pace / (effects.max() or 1.0) ** 2,
            "loci.effects": effects.max() or 1.0,
        } | dict.fromkeys(["overdominance", "mutation", "back_mutation", *model.selected], pace)
        return map_slots(
            model, lambda slot: self._blank(slot, units.get(slot.name.removeprefix("start."), 1.0))
        )

    def _blank(self, slot: Slot, unit: float) -> Value:
        value = slot.value
        if isinstance(value, FreeCurve):
            return self._curve(slot, value, unit)
        if not is_free(value):
            return value
        if isinstance(value, Free):
            index = self._register(slot, value, value.initial, unit)
        else:
            index = np.array(
                [
                    self._register(slot, x, x.initial, unit) if is_free(x) else -1
                    for x in value.items
                ]
            )
        fixed = np.asarray(guess(value))
        if slot.domain is KNOTS:
            self._keep_in_order(index, fixed)
        return Blank(fixed, index)

    def _register(self, slot: Slot, marker: Free | FreeCurve, initial: Numbers, unit: float) -> Any:
        """The positions of a marker's numbers among the parameters."""
        label = self._labels.get(marker.identity, marker.name or slot.name)
        if marker.identity not in self._indices:
            first = len(self._parameters)
            self._indices[marker.identity] = first + np.arange(initial.size).reshape(initial.shape)
            for i, value in enumerate(initial.reshape(-1).tolist()):
                name = f"{label}[{i}]" if initial.ndim else label
                kind, size = self._kind(slot.domain, value, unit)
                self._parameters.append(Parameter(name, value, -np.inf, np.inf, size, kind))
        index = self._indices[marker.identity]
        if index.shape != initial.shape:
            raise ValueError(
                f"The Free values named {label!r} have shapes {index.shape} and {initial.shape}. "
                "Give them one shape, or different names."
            )
        lower = np.broadcast_to(getattr(marker, "lower", -np.inf), index.shape)
        upper = np.broadcast_to(getattr(marker, "upper", np.inf), index.shape)
        for i, low, high in zip(index.flat, lower.flat, upper.flat, strict=True):
            self._narrow(i, max(low, slot.domain.lower), min(high, slot.domain.upper))
        return index

    def _kind(self, domain: Domain, initial: float, unit: float) -> tuple[str, float]:
        if domain is KNOTS:
            return "time", self._horizon / 8
        if domain is FREQUENCY or domain is HETEROZYGOSITY:
            return "fraction", domain.upper / 6
        # An extra variance is often best at 0, which a logarithm cannot reach.
        positive = domain.lower == 0 and initial > 0 and domain is not _VARIANCE
        return "log" if positive else "plain", unit or 1.0

    def _narrow(self, i: int, lower: float, upper: float) -> None:
        old = self._parameters[i]
        self._parameters[i] = old._replace(lower=max(old.lower, lower), upper=min(old.upper, upper))

    def _keep_in_order(self, index: Int[np.ndarray, " times"], times: Numbers) -> None:
        """Bound each free time by the fixed ones, and by the end of the data."""
        gap, fixed = 1e-6 * self._horizon, times[index < 0]
        for i, time in zip(index[index >= 0], times[index >= 0], strict=True):
            end = self._horizon if time < self._horizon else np.inf
            before = np.max(fixed[fixed < time] + gap, initial=0.0)
            self._narrow(i, before, np.min(fixed[fixed > time] - gap, initial=end))
        self._ordered |= {(a, b) for a, b in zip(index, index[1:], strict=False) if min(a, b) >= 0}

    def _curve(self, slot: Slot, curve: FreeCurve, unit: float) -> Spline:
        positive = slot.domain.lower == 0
        if positive and curve.initial <= 0:
            raise ValueError(
                f"{slot.name} is a FreeCurve whose `initial` is 0, but it is fitted as a "
                "logarithm. Give a first guess above 0, as in FreeCurve(initial=0.001)."
            )
        even = isinstance(curve.knots, int)
        knots = np.linspace(0, self._horizon, curve.knots) if even else np.array(curve.knots)  # pyright: ignore
        is_new, heights = curve.identity not in self._indices, np.full(knots.size, curve.initial)
        index = self._register(slot, curve, heights, unit)
        if is_new:
            self.curves.append(
                CurveHeights(self._labels[curve.identity], index, knots, curve.smoothness)
            )
        spline = Spline(heights, knots, log=positive)
        return eqx.tree_at(lambda s: s.values, spline, Blank(heights, index))
