"""Finding the `Free` values of a specification, and making parameters of them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._methods.survey import sample
from ..._model.genetics.reduction import reduce_loci
from ..._model.model import Model
from ..._model.numbers import FREQUENCY, HETEROZYGOSITY, KNOTS, Domain, Numbers
from ..._model.schedules import Spline
from ..._model.unknowns.free import (
    Entries,
    FreeCurve,
    Marker,
    Rescaled,
    Value,
    guess,
    is_curve,
    is_marker,
)
from ..._model.unknowns.parameters import Slot, at_guess, is_free, map_slots, slots
from ..._model.unknowns.template import Blank
from ..specification import Specification
from .coordinates import Coordinates, Parameter

_VARIANCE = Domain("a variance", lower=0)


class CurveHeights(NamedTuple):
    """A `FreeCurve`: the parameters that are its heights, and its knots."""

    name: str
    positions: Int[np.ndarray, " knots"]
    knots: Float[np.ndarray, " knots"]
    smoothness: float | str


class Place(NamedTuple):
    """A slot that holds parameters. One that is no line's own has the line None."""

    line: str | None
    slot: str
    blank: Blank


class Extent(NamedTuple):
    """All that the parameters take from the data, which sets their typical sizes."""

    horizon: float
    largest: float

    @classmethod
    def of(cls, spec: Specification) -> "Extent":
        series = spec.observations.values()
        observed = np.concatenate([x for one in series for x in one.quantities.values()])
        horizon = max(max(one.times.max() for one in series), 1e-9)
        return cls(float(horizon), float(np.nanmax(abs(observed))))


class _Row(NamedTuple):
    """How an unknown is reported: its name, and its value over that of the `Free` given."""

    label: str
    factor: float


def _variance_slots(spec: Specification) -> dict[str, Slot]:
    return {k: Slot(f"extra_variance.{k}", _VARIANCE, x) for k, x in spec.extra_variance.items()}


def _markers(slot: Slot) -> Iterator[tuple[str, Marker]]:
    if isinstance(slot.value, Entries):
        items = enumerate(slot.value.items)
        yield from ((f"{slot.name}[{i}]", x) for i, x in items if is_marker(x))
    elif is_marker(slot.value):
        yield slot.name, slot.value


def _row(uses: list[tuple[str | None, str, Marker]], lines: int) -> _Row:
    """A named unknown keeps its name and units. Another takes those of its first place, unless its
    places differ in their units. One that only some lines have is prefixed with theirs."""
    _, label, first = uses[0]
    if first.unknown.name:
        return _Row(first.unknown.name, 1.0)
    alike = all(np.isclose(use.factor, first.factor, rtol=1e-12, atol=0) for *_, use in uses)
    if not alike and isinstance(first, Rescaled):
        force, bracket, entry = label.removeprefix("start.").partition("[")
        label = label.removesuffix(force + bracket + entry) + first.given_as + bracket + entry
    users = list(dict.fromkeys(line for line, *_ in uses if line is not None))
    prefix = "+".join(users) + "." if 0 < len(users) < lines else ""
    return _Row(prefix + label, first.factor if alike else 1.0)


def _rows(spec: Specification) -> dict[Any, _Row]:
    owned = [(line, slot) for line, model in spec.models.items() for slot in slots(model)]
    uses: dict[Any, list] = {}
    for line, slot in [*owned, *((None, slot) for slot in _variance_slots(spec).values())]:
        for name, marker in _markers(slot):
            uses.setdefault(marker.identity, []).append((line, name, marker))
    return {identity: _row(own, len(spec.models)) for identity, own in uses.items()}


class Unknowns:
    """The parameters of a specification, and its models as templates for `fill`."""

    def __init__(self, spec: Specification, extent: Extent | None = None) -> None:
        self.curves: list[CurveHeights] = []
        self.places: list[Place] = []
        self._parameters: list[Parameter] = []
        self._indices: dict[Any, Int[np.ndarray, "..."]] = {}
        self._ordered: set[tuple[int, int]] = set()
        self._rows = _rows(spec)
        self._horizon, self._largest = extent or Extent.of(spec)
        self.whole = {line: self._template(line, model) for line, model in spec.models.items()}
        self.models = dict(self.whole)  # The same with few classes of loci, for solving.
        for line, model in spec.models.items():
            if (reduced := reduce_loci(model)[0]) is not model:
                self.models[line] = self._template(line, reduced)
        self.extra_variance = {
            name: self._blank(None, slot, self._largest**2)
            for name, slot in _variance_slots(spec).items()
        }
        self.coordinates = Coordinates(self._parameters, self._ordered)
        names = self.coordinates.names
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"Two Free values are both called {min(repeated)!r}. Rename one.")

    def require_any(self) -> None:
        if not self.coordinates.names:
            raise ValueError(
                "The model has nothing to fit. Mark an unknown with Free, as in Forces("
                "selection=Free(0.0), ...), or `selection = { free = 0.0 }` in a model file."
            )

    def _template(self, line: str, model: Model) -> Model:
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

        def blank(slot: Slot) -> Value:
            return self._blank(line, slot, units.get(slot.name.removeprefix("start."), 1.0))

        return map_slots(model, blank)

    def _blank(self, line: str | None, slot: Slot, unit: float) -> Value:
        value = slot.value
        if not is_free(value):
            return value
        if is_curve(value):
            spline = self._curve(slot, value, unit)
            self.places.append(Place(line, slot.name, spline.values))
            return spline
        fixed = np.asarray(guess(value))
        if isinstance(value, Entries):
            parts = [
                self._register(slot, x, x.initial, unit) if is_marker(x) else (-1, 1.0)
                for x in value.items
            ]
            blank = Blank(fixed, *map(np.array, zip(*parts, strict=True)))
        else:
            blank = Blank(fixed, *self._register(slot, value, fixed, unit))
        if slot.domain is KNOTS:
            self._keep_in_order(blank)
        self.places.append(Place(line, slot.name, blank))
        return blank

    def _register(
        self, slot: Slot, marker: Marker, initial: Numbers, unit: float
    ) -> tuple[Int[np.ndarray, "..."], Float[np.ndarray, ""]]:
        """The positions of a marker's numbers among the parameters, and its multiple of them."""
        label, reported = self._rows[marker.identity]
        factor, unknown = marker.factor / reported, marker.unknown
        if marker.identity not in self._indices:
            first = len(self._parameters)
            self._indices[marker.identity] = first + np.arange(initial.size).reshape(initial.shape)
            guesses = np.broadcast_to(unknown.initial * reported, initial.shape)
            for i, value in enumerate(guesses.reshape(-1).tolist()):
                name = f"{label}[{i}]" if initial.ndim else label
                kind, size = self._kind(slot.domain, value, unit)
                self._parameters.append(
                    Parameter(name, value, -np.inf, np.inf, size / factor, kind)
                )
        index = np.asarray(self._indices[marker.identity])
        if index.shape != initial.shape:
            raise ValueError(
                f"The Free values named {label!r} have shapes {index.shape} and {initial.shape}. "
                "Give them one shape, or different names."
            )
        lower = np.maximum(
            getattr(unknown, "lower", -np.inf) * reported, slot.domain.lower / factor
        )
        upper = np.minimum(getattr(unknown, "upper", np.inf) * reported, slot.domain.upper / factor)
        for i, low, high in np.broadcast(index, lower, upper):
            self._narrow(i, low, high)
        return index, np.asarray(factor)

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

    def _keep_in_order(self, blank: Blank) -> None:
        """Bound each free time by the fixed ones, and by the end of the data."""
        times, index, free = blank.fixed, blank.index, blank.index >= 0
        gap, fixed = 1e-6 * self._horizon, times[~free]
        factors = np.broadcast_to(blank.factor, index.shape)
        for i, time, factor in zip(index[free], times[free], factors[free], strict=True):
            end = self._horizon if time < self._horizon else np.inf
            before = np.max(fixed[fixed < time] + gap, initial=0.0)
            self._narrow(
                i, before / factor, np.min(fixed[fixed > time] - gap, initial=end) / factor
            )
        self._ordered |= {(a, b) for a, b in zip(index, index[1:], strict=False) if min(a, b) >= 0}

    def _curve(self, slot: Slot, marker: Marker, unit: float) -> Spline:
        positive, curve = slot.domain.lower == 0, marker.unknown
        assert isinstance(curve, FreeCurve)
        if positive and curve.initial <= 0:
            raise ValueError(
                f"{slot.name} is a FreeCurve whose `initial` is 0, but it is fitted as a "
                "logarithm. Give a first guess above 0, as in FreeCurve(initial=0.001)."
            )
        even = isinstance(curve.knots, int)
        knots = np.linspace(0, self._horizon, curve.knots) if even else np.array(curve.knots)  # pyright: ignore
        is_new, heights = curve.identity not in self._indices, np.full(knots.size, marker.initial)
        blank = Blank(heights, *self._register(slot, marker, heights, unit))
        if is_new:
            label = self._rows[curve.identity].label
            self.curves.append(CurveHeights(label, blank.index, knots, curve.smoothness))
        return eqx.tree_at(lambda s: s.values, Spline(heights, knots, log=positive), blank)
