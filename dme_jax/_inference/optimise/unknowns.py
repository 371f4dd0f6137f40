"""Finding the `Free` values of a specification, and making parameters of them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._model.genetics.matrices import COVARIANCE, is_table
from ..._model.genetics.reduction import reduce_loci
from ..._model.genetics.traits import by_key, by_name, keyed, unkeyed
from ..._model.genetics.variances import (
    LOCUS_COUNT,
    MOST_LOCI,
    SEGREGATING,
    VARIANCE_DOMAINS,
    Variances,
)
from ..._model.lines import ancestry, lineage
from ..._model.model import Model
from ..._model.numbers import (
    FREQUENCY,
    HETEROZYGOSITY,
    KNOTS,
    NON_NEGATIVE,
    ORIGIN,
    REAL,
    Domain,
    Numbers,
    unchecked,
)
from ..._model.schedules import Spline, Steps
from ..._model.unknowns.free import (
    Entries,
    FreeCurve,
    Marker,
    Rescaled,
    Value,
    entries,
    guess,
    indexed,
    is_curve,
    is_marker,
)
from ..._model.unknowns.padded import as_parameter_index
from ..._model.unknowns.parameters import Leaf, at_guess, is_free, slots, with_slots
from ..._model.unknowns.template import ParameterIndex, fill
from ..specification import Specification
from .cone import Affine
from .coordinates import Coordinates, Parameter, Vector
from .units import Extent, Units

_VARIANCE = Domain("a variance", lower=0)
VARIANCES = ("extra_variance", "shared_variance")
GENETIC = ("start.", "loci.", "environmental_variance")
_INHERITED = (*GENETIC, "initial_trait_mean")
# These are often best at 0, which a logarithm cannot reach.
_MAY_VANISH = ("optimum.variance", "start.mutational")
_POSITIONS = ("initial_trait_mean", "optimum", "optimum.initial", "optimum.intercept")
_LEAST_HERITABILITY = 1e-6  # With finite loci, whose effects have no derivative at 0.


class Place(NamedTuple):
    """A slot that holds parameters. One that is no line's own has the line None."""

    line: str | None
    slot: Leaf
    blank: ParameterIndex


class CurveHeights(NamedTuple):
    """A `FreeCurve`: the parameters that are its heights, and its knots."""

    name: str
    positions: Int[np.ndarray, " knots"]
    knots: Float[np.ndarray, " knots"]
    smoothness: float | str
    place: Place  # The first in which it stands.


class _Row(NamedTuple):
    """How an unknown is reported: its name, and its value over that of the `Free` given."""

    label: str
    factor: float


def _variance_slots(spec: Specification) -> Iterator[Leaf]:
    for option in VARIANCES:
        for key, x in by_key(getattr(spec, option)).items():
            (quantity, trait), value = unkeyed(key), x.values if isinstance(x, Steps) else x
            name, domain = f"{option}.{quantity}", COVARIANCE if is_table(x) else _VARIANCE
            yield Leaf(f"{name}.{trait}" if trait else name, domain, name, trait, value)


def _markers(slot: Leaf) -> Iterator[tuple[str, Marker]]:
    return ((indexed(slot.name, i), x) for i, x in entries(slot.value) if is_marker(x))


def _affine(name: str, count: int, *terms: tuple[float, Value]) -> Affine:
    """A sum of multiples of templates of matrices."""
    blanks, each = (
        [(sign, as_parameter_index(x)) for sign, x in terms],
        np.arange(count)[:, None, None],
    )
    fixed = sum(sign * x.fixed * (x.index < 0) for sign, x in blanks)
    slopes = sum(sign * x.factor * (x.index == each) for sign, x in blanks)
    return Affine(name, np.asarray(fixed), np.asarray(slopes))


def _entry(slot: Leaf, place: tuple[int, ...]) -> Leaf:
    """The slot with the range of one of its entries."""
    if slot.domain is not COVARIANCE:
        return slot
    variance = _VARIANCE if slot.kind.startswith(VARIANCES) else NON_NEGATIVE
    return slot._replace(domain=variance if place[0] == place[1] else REAL)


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
    owned = [
        (heir, slot)
        for line, model in spec.models.items()
        for slot in slots(model)
        for heir in spec.models
        if heir == line
        or (slot.name.startswith(_INHERITED) and ancestry(spec.models, heir)[0] == line)
    ]
    uses: dict[Any, list] = {}
    for line, slot in [*owned, *((None, slot) for slot in _variance_slots(spec))]:
        for name, marker in _markers(slot):
            uses.setdefault(marker.identity, []).append((line, name, marker))
    return {identity: _row(own, len(spec.models)) for identity, own in uses.items()}


class Unknowns:
    """The parameters of a specification, and its models as templates for `fill`.

    Attributes:
        whole: Each line's own template.
        reduced: The same with few classes of loci, for solving.
        models: Each line's whole lineage, from those.
        variances: For each of `VARIANCES`, a template for each quantity.
    """

    def __init__(self, spec: Specification, extent: Extent | None = None) -> None:
        self.curves: list[CurveHeights] = []
        self.places: list[Place] = []
        self._parameters: list[Parameter] = []
        self._indices: dict[Any, Int[np.ndarray, "..."]] = {}
        self._ordered: set[tuple[int, int]] = set()
        self._sums: list[tuple[str, tuple]] = []  # Of the matrices that must stay valid.
        self._rows = _rows(spec)
        self.extent = extent = extent or Extent.of(spec)
        self._horizon, guesses = extent.horizon, {k: at_guess(x) for k, x in spec.models.items()}
        self.whole, self.reduced, self.reduction_error = {}, {}, 0.0
        for line, model in spec.models.items():
            units = Units(guesses[line], lineage(guesses, line), extent)
            self.whole[line] = self.reduced[line] = self._template(line, model, units)
            by_locus = line in spec.observations and spec.observations[line].loci
            reduced, error = (model, 0.0) if by_locus else reduce_loci(model)
            if reduced is not model:
                self.reduced[line] = self._template(line, reduced, units)
                self.reduction_error = max(self.reduction_error, error)
        self.models = {line: lineage(self.reduced, line) for line in spec.models}
        variances = {option: by_key(getattr(spec, option)) for option in VARIANCES}
        for slot in _variance_slots(spec):
            option, name = slot.kind.split(".")
            sizes = extent.of_traits(spec.traits, name)
            key, size = (
                keyed(name, slot.trait),
                sizes[spec.traits.index(slot.trait)] if slot.trait else max(sizes),
            )
            blank = self._blank(
                None, slot, np.outer(sizes, sizes) if slot.domain is COVARIANCE else size**2
            )
            if isinstance(steps := variances[option][key], Steps):
                blank = unchecked(Steps, values=blank, at=steps.at)
            variances[option][key] = blank
        self.variances = {option: by_name(own) for option, own in variances.items()}
        self.coordinates = Coordinates(self._parameters, self._ordered, self._matrices())
        names = self.coordinates.names
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"Two Free values are both called {min(repeated)!r}. Rename one.")

    def require_any(self) -> None:
        if not self.coordinates.names:
            raise ValueError(
                "The model has nothing to fit. Mark an unknown with Free, as in Forces("
                "selection=Free(0.0), ...), or `selection = { free = 0.0 }` in a model file."
            )

    def coordinates_around(self, x: Vector) -> Coordinates:
        """The coordinates with the units that suit `x`, in place of those of the first guesses."""
        models, units = fill(self.whole, self.coordinates.values(x)), self.coordinates.units.copy()
        by_line = {line: Units(models[line], lineage(models, line), self.extent) for line in models}
        for line, slot, blank in reversed(self.places):
            if line is not None:
                own = np.broadcast_to(by_line[line](slot) / blank.factor, blank.index.shape)
                units[blank.index[blank.index >= 0]] = own[blank.index >= 0]
        return self.coordinates.around(x, units)

    def positions_of(self, kinds: tuple[str, ...]) -> list[int]:
        """Those of the parameters in slots whose kinds begin so."""
        indices = (x.blank.index for x in self.places if x.slot.kind.startswith(kinds))
        return sorted({int(i) for index in indices for i in index.flat if i >= 0})

    def _matrices(self) -> list[Affine]:
        """Those that bounds on their variances alone would not keep valid."""
        values, found = np.array([one.initial for one in self._parameters]), {}
        for name, terms in self._sums:
            matrix = _affine(name, values.size, *terms)
            if (
                not matrix.slopes.any()
                or not np.triu(abs(matrix.fixed) + abs(matrix.slopes).sum(0), 1).any()
                and len(terms) == 1
            ):
                continue
            if not matrix.least(values) > 1e-9:
                raise ValueError(
                    f"The first guess of {name} is singular, so a fit could not move from it. Give "
                    "every trait some variance there, and correlations between −1 and 1."
                )
            found.setdefault((matrix.fixed.tobytes(), matrix.slopes.tobytes()), matrix)
        return list(found.values())

    def _template(self, line: str, model: Model, units: Units) -> Model:
        # Parameters come in the order of `traits`, though a tree sorts them by name.
        own, places = slots(model), {trait: i for i, trait in enumerate(model.traits or ())}
        values = [slot.value for slot in own]
        for i in sorted(range(len(own)), key=lambda i: places.get(own[i].trait, -1)):
            if is_free(values[i]):
                values[i] = self._blank(line, own[i], units(own[i]))
        template = with_slots(model, values)
        if isinstance(template.start, Variances):
            self._keep_possible(template.start)
        return template

    def _keep_possible(self, start: Variances) -> None:
        """Bound the variances, so that the parts stay within their sum."""
        total, parts = start.phenotypic, (start.additive, start.environmental)
        bounds = [(start.loci, 1.0, MOST_LOCI)]
        if is_table(total):
            name, part = ("additive", parts[0]) if parts[1] is None else ("environmental", parts[1])
            self._sums.append((f"start.phenotypic less start.{name}", ((1, total), (-1, part))))
        parts = () if any(map(is_table, parts)) else parts
        bounds += [(start.heritability, _LEAST_HERITABILITY * (not start.is_infinitesimal), 1.0)]
        bounds += [(part, 0.0, float(total)) for part in parts if isinstance(total, np.ndarray)]
        bounds += [(total, float(part), np.inf) for part in parts if isinstance(part, np.ndarray)]
        for blank, lower, upper in bounds:
            if isinstance(blank, ParameterIndex):
                self._narrow(int(blank.index), lower, upper)

    def _blank(self, line: str | None, slot: Leaf, unit: Any) -> Value:
        value = slot.value
        if not is_free(value):
            return value
        if is_curve(value):
            return self._curve(line, slot, value, unit)
        fixed = np.asarray(guess(value))
        if isinstance(value, Entries):
            index, factor = np.full(fixed.shape, -1), np.ones(fixed.shape)
            for place, x in entries(value):
                if is_marker(x):
                    own = np.broadcast_to(unit, fixed.shape)[place]
                    index[place], factor[place] = self._register(
                        _entry(slot, place), x, x.initial, own
                    )
            blank = ParameterIndex(fixed, index, factor)
        else:
            blank = ParameterIndex(fixed, *self._register(slot, value, fixed, unit))
        if slot.domain is COVARIANCE:
            self._sums.append((slot.name, ((1, blank),)))
        if slot.domain is KNOTS:
            self._keep_in_order(blank)
        self.places.append(Place(line, slot, blank))
        return blank

    def _register(
        self, slot: Leaf, marker: Marker, initial: Numbers, unit: Any
    ) -> tuple[Int[np.ndarray, "..."], Float[np.ndarray, ""]]:
        """The positions of a marker's numbers among the parameters, and its multiple of them."""
        label, reported = self._rows[marker.identity]
        factor, unknown = marker.factor / reported, marker.unknown
        if marker.identity not in self._indices:
            index = self._indices[marker.identity] = np.zeros(initial.shape, int)
            guesses, units = (
                np.broadcast_to(x, initial.shape) for x in (unknown.initial * reported, unit)
            )
            for place in np.ndindex(initial.shape):
                if slot.domain is COVARIANCE and place[0] > place[1]:
                    index[place] = index[place[::-1]]
                    continue
                index[place], value = len(self._parameters), float(guesses[place])
                kind, size = self._kind(_entry(slot, place), value, float(units[place]))
                self._parameters.append(
                    Parameter(indexed(label, place), value, -np.inf, np.inf, size / factor, kind)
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
        for i in np.diag(index) if slot.domain is COVARIANCE else ():
            self._narrow(i, 0.0, np.inf)
        return index, np.asarray(factor)

    def _kind(self, slot: Leaf, initial: float, unit: float) -> tuple[str, float]:
        domain = slot.domain
        if domain is KNOTS or domain is ORIGIN:
            return "time", self._horizon / 8
        if domain is LOCUS_COUNT:
            return "loci", 0.1
        shares = (FREQUENCY, HETEROZYGOSITY, SEGREGATING, VARIANCE_DOMAINS["heritability"])
        if any(domain is share for share in shares):
            return "fraction", domain.upper / 6
        if domain is _VARIANCE or slot.kind.endswith(_MAY_VANISH) and domain.lower == 0:
            return "variance", unit or 1.0
        kind = "position" if slot.kind.endswith(_POSITIONS) else "plain"
        return "log" if domain.lower == 0 and initial > 0 else kind, unit or 1.0

    def _narrow(self, i: int, lower: float, upper: float) -> None:
        old = self._parameters[i]
        self._parameters[i] = old._replace(lower=max(old.lower, lower), upper=min(old.upper, upper))

    def _keep_in_order(self, blank: ParameterIndex) -> None:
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

    def _curve(self, line: str | None, slot: Leaf, marker: Marker, unit: float) -> Spline:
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
        blank = ParameterIndex(heights, *self._register(slot, marker, heights, unit))
        self.places.append(place := Place(line, slot, blank))
        if is_new:
            label = self._rows[curve.identity].label
            self.curves.append(CurveHeights(label, blank.index, knots, curve.smoothness, place))
        return eqx.tree_at(lambda s: s.values, Spline(heights, knots, log=positive), blank)
