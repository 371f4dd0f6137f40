"""Finding the `Free` values of a specification, and making a vector of parameters of them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._model.genetics.distributions import Mixture, mixtures_in
from ..._model.genetics.matrices import is_table
from ..._model.genetics.reduction import can_reduce_apart, reduce_loci
from ..._model.genetics.traits import by_key, by_name, split_key, trait_key
from ..._model.genetics.variances import MOST_LOCI, Variances
from ..._model.lines import ancestry, lineage
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._model.schedules import Spline, Steps
from ..._model.unknowns.free import (
    FreeCurve,
    Marker,
    Rescaled,
    Value,
    entries,
    guess,
    is_curve,
    is_marker,
)
from ..._model.unknowns.padded import as_parameter_index
from ..._model.unknowns.parameters import Leaf, at_guess, is_free, leaves_of, with_leaves
from ..._model.unknowns.paths import MISIDENTIFIED, NOISE_SECTIONS, Entry, ParameterPath, entry_name
from ..._model.unknowns.roles import MISIDENTIFIED_SHARE, NOISE, Coordinate, Role
from ..._model.unknowns.template import ParameterIndex, fill
from ..specification import Specification
from .cone import AffineMatrix
from .coordinates import Coordinates, Parameter, Vector
from .units import Extent, Units

VARIANCES = tuple(section.value for section in NOISE_SECTIONS)  # As options of `fit`.
WEIGHTS = "a mixture's weights"  # The name of the constraint on their sum.
_LEAST_HERITABILITY = 1e-6  # With finite loci, whose effects have no derivative at 0.


class Place(NamedTuple):
    """A leaf that holds parameters. A variance that is an option of `fit` has the line None."""

    line: str | None
    leaf: Leaf
    parameters: ParameterIndex


class CurveHeights(NamedTuple):
    """A `FreeCurve`: the positions of its heights among the parameters, and its knots."""

    name: str
    positions: Int[np.ndarray, " knots"]
    knots: Float[np.ndarray, " knots"]
    smoothness: float | str
    place: Place  # The first in which it stands.


class _Use(NamedTuple):
    """One occurrence of a marker."""

    line: str | None
    path: ParameterPath
    marker: Marker


class _Label(NamedTuple):
    """How an unknown is reported.

    Attributes:
        name: The user's name for it, or else its path.
        factor: The reported value, over that of the `Free` given.
        lines: The lines that have it, unless all do.
    """

    name: str | ParameterPath
    factor: float
    lines: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{'+'.join(self.lines)}.{self.name}" if self.lines else str(self.name)

    def abbreviate(self) -> "_Label":
        """The label with a long list of lines cut to its ends."""
        lines = self.lines
        return self._replace(lines=(lines[0], "…", lines[-1])) if len(lines) > 3 else self


def _label(uses: list[_Use], line_count: int) -> _Label:
    """A named unknown keeps its name and units. Any other takes those of its first use.

    If its uses differ in their units, it is reported as the argument that was given.
    """
    _, path, first = uses[0]
    if first.unknown.name:
        return _Label(first.unknown.name, 1.0)
    alike = all(np.isclose(use.marker.factor, first.factor, rtol=1e-12, atol=0) for use in uses)
    if not alike and isinstance(first, Rescaled):
        path = ParameterPath(path.section, first.given_as, entry=path.entry)
    lines = tuple(dict.fromkeys(use.line for use in uses if use.line is not None))
    return _Label(path, first.factor if alike else 1.0, lines if len(lines) < line_count else ())


def _labels(spec: Specification) -> dict[str | int, _Label]:
    """The label of each unknown, by its identity. A branch uses its founders' unknowns too."""
    leaves = [
        (heir, leaf)
        for line, model in spec.models.items()
        for leaf in leaves_of(model)
        for heir in spec.models
        if heir == line or (leaf.path.is_inherited and ancestry(spec.models, heir)[0] == line)
    ]
    leaves += misidentified_leaves(spec)
    uses: dict[str | int, list[_Use]] = {}
    for line, leaf in [*leaves, *((None, leaf) for leaf in noise_leaves(spec))]:
        for entry, value in entries(leaf.value):
            if is_marker(value):
                use = _Use(line, leaf.path._replace(entry=entry), value)
                uses.setdefault(value.identity, []).append(use)
    return {identity: _label(own, len(spec.models)) for identity, own in uses.items()}


def noise_leaves(spec: Specification) -> Iterator[Leaf]:
    for section in NOISE_SECTIONS:
        for key, x in by_key(getattr(spec, section.value)).items():
            path = ParameterPath(section, *split_key(key))
            yield Leaf(path, NOISE, x.values if isinstance(x, Steps) else x)


def misidentified_leaves(spec: Specification) -> list[tuple[str, Leaf]]:
    shares = spec.misidentified.items()
    return [(line, Leaf(MISIDENTIFIED, MISIDENTIFIED_SHARE, share)) for line, share in shares]


def _affine(name: str, count: int, *terms: tuple[float, Value]) -> AffineMatrix:
    """A signed sum of templates of matrices, as a function of `count` parameters."""
    signed = [(sign, as_parameter_index(x)) for sign, x in terms]
    each = np.arange(count)[:, None, None]
    fixed = sum(sign * x.fixed * (x.index < 0) for sign, x in signed)
    coefficients = sum(sign * x.factor * (x.index == each) for sign, x in signed)
    return AffineMatrix(name, np.asarray(fixed), np.asarray(coefficients))


def _coordinate(
    role: Role, initial: float, unit: float, horizon: float
) -> tuple[Coordinate, float]:
    """The coordinate of a parameter with this first guess, and its unit."""
    kind, is_positive = role.coordinate, role.domain.lower == 0
    own_units = {
        Coordinate.TIME: horizon / 8,
        Coordinate.LOCI: 0.1,
        Coordinate.FRACTION: role.domain.upper / 6,
    }
    if kind in own_units:
        return kind, own_units[kind]
    if kind is Coordinate.VARIANCE:
        kind = kind if is_positive else Coordinate.PLAIN  # As for a covariance.
    elif kind is Coordinate.SIGNED:
        kind = Coordinate.LOG if initial else Coordinate.PLAIN
    elif is_positive and initial > 0:
        kind = Coordinate.LOG
    return kind, unit or 1.0


class Unknowns:
    """The parameters of a specification, and its models as templates for `fill`.

    Attributes:
        whole: Each line's own template.
        reduced: The same with few classes of loci, for solving.
        models: Each line's whole lineage, from the reduced templates.
        variances: For each of `VARIANCES`, a template for each quantity.
        misidentified: For lines of spectra, a template of the share with the wrong ancestor.
        places: Every leaf that holds parameters.
        curves: Every `FreeCurve`.
        coordinates: The optimiser's coordinates, with the parameters' names and bounds.
        short_names: The parameters' names, abbreviated for a printed summary.
    """

    def __init__(self, spec: Specification, extent: Extent | None = None) -> None:
        self.curves: list[CurveHeights] = []
        self.places: list[Place] = []
        self.short_names: list[str] = []
        self._parameters: list[Parameter] = []
        self._indices: dict[str | int, Int[np.ndarray, "..."]] = {}
        self._ordered: set[tuple[int, int]] = set()
        self._sums: list[tuple[str, tuple]] = []  # Of matrices that must stay positive definite.
        self._labels, self._spectra = _labels(spec), tuple(spec.spectra)
        self.extent = extent = extent or Extent.of(spec)
        self._horizon, guesses = extent.horizon, {k: at_guess(x) for k, x in spec.models.items()}
        self.whole, self.reduced, self.reduction_error = {}, {}, 0.0
        for line, model in spec.models.items():
            units = Units(guesses[line], lineage(guesses, line), extent, line in spec.spectra)
            self.whole[line] = self.reduced[line] = self._template(line, model, units)
            by_locus = line in spec.observations and spec.observations[line].loci
            is_kept = by_locus or spec.spectra or not can_reduce_apart(spec.models)
            reduced, error = (model, 0.0) if is_kept else reduce_loci(model)
            if reduced is not model:
                self.reduced[line] = self._template(line, reduced, units)
                self.reduction_error = max(self.reduction_error, error)
        self.models = {line: lineage(self.reduced, line) for line in spec.models}
        self.variances = self._noise_templates(spec)
        self.misidentified = {
            line: self._leaf_template(line, leaf, 1.0) if is_free(leaf.value) else leaf.value
            for line, leaf in misidentified_leaves(spec)
        }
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
        """The coordinates with units taken at `x`, in place of those at the first guesses."""
        models, units = fill(self.whole, self.coordinates.values(x)), self.coordinates.units.copy()
        by_line = {
            line: Units(models[line], lineage(models, line), self.extent, line in self._spectra)
            for line in models
        }
        for line, leaf, parameters in reversed(self.places):
            if line is not None:
                index = parameters.index
                own = np.broadcast_to(by_line[line](leaf) / parameters.factor, index.shape)
                units[index[index >= 0]] = own[index >= 0]
        return self.coordinates.around(x, units)

    def positions_where(self, predicate: Callable[[ParameterPath], bool]) -> list[int]:
        """The positions of the parameters in the leaves whose paths satisfy `predicate`."""
        indices = (x.parameters.index for x in self.places if predicate(x.leaf.path))
        return sorted({int(i) for index in indices for i in index.flat if i >= 0})

    def _matrices(self) -> list[AffineMatrix]:
        """The free matrices that bounds on their diagonals would not keep positive definite."""
        values, found = np.array([one.initial for one in self._parameters]), {}
        for name, terms in self._sums:
            matrix = _affine(name, values.size, *terms)
            is_diagonal = not np.triu(abs(matrix.fixed) + abs(matrix.coefficients).sum(0), 1).any()
            if not matrix.coefficients.any() or (is_diagonal and len(terms) == 1):
                continue
            if not matrix.least_eigenvalue(values) > 1e-9:
                raise ValueError(
                    f"The first guess of {name} is singular, so a fit could not move from it. Give "
                    "every trait some variance there, and correlations between −1 and 1."
                )
            found.setdefault((matrix.fixed.tobytes(), matrix.coefficients.tobytes()), matrix)
        return list(found.values())

    def _template(self, line: str, model: Model, units: Units) -> Model:
        # Parameters come in the order of `traits`, though a tree sorts them by name.
        leaves, order = leaves_of(model), {trait: i for i, trait in enumerate(model.traits or ())}
        values = [leaf.value for leaf in leaves]
        for i in sorted(range(len(leaves)), key=lambda i: order.get(leaves[i].path.trait, -1)):
            if is_free(values[i]):
                values[i] = self._leaf_template(line, leaves[i], units(leaves[i]))
        template = with_leaves(model, values)
        if isinstance(template.start, Variances):
            self._bound_variances(template.start)
        for mixture in mixtures_in(template.loci.effects):
            self._bound_weights(mixture)
        return template

    def _noise_templates(self, spec: Specification) -> dict[str, dict[str, Value]]:
        variances = {option: by_key(getattr(spec, option)) for option in VARIANCES}
        for leaf in noise_leaves(spec):
            section, quantity, trait, *_ = leaf.path
            ranges = self.extent.of_traits(spec.traits, quantity)
            size = ranges[spec.traits.index(trait)] if trait else max(ranges)
            unit = np.outer(ranges, ranges) if leaf.is_matrix else size**2
            template = self._leaf_template(None, leaf, unit) if is_free(leaf.value) else leaf.value
            own, key = variances[section.value], trait_key(quantity, trait)
            if isinstance(own[key], Steps):
                template = eqx.tree_at(lambda steps: steps.values, own[key], template)
            own[key] = template
        return {option: by_name(own) for option, own in variances.items()}

    def _bound_variances(self, start: Variances) -> None:
        """Bound the start's free variances, so that V_A and V_E stay within V_P."""
        total, parts = start.phenotypic, (start.additive, start.environmental)
        bounds = [(start.loci, 1.0, MOST_LOCI)]
        if is_table(total):
            name, part = ("additive", parts[0]) if parts[1] is None else ("environmental", parts[1])
            self._sums.append((f"start.phenotypic less start.{name}", ((1, total), (-1, part))))
        parts = () if any(map(is_table, parts)) else parts
        bounds += [(start.heritability, _LEAST_HERITABILITY * (not start.is_infinitesimal), 1.0)]
        bounds += [(part, 0.0, float(total)) for part in parts if isinstance(total, np.ndarray)]
        bounds += [(total, float(part), np.inf) for part in parts if isinstance(part, np.ndarray)]
        for value, lower, upper in bounds:
            if isinstance(value, ParameterIndex):
                self._narrow(int(value.index), lower, upper)

    def _bound_weights(self, mixture: Mixture) -> None:
        """Keep the sum of a mixture's stated weights within 1."""
        weights = [as_parameter_index(x) for x in mixture._weights if x is not None]
        free = [x for x in weights if x.index >= 0]
        room = 1 - sum(float(x.fixed) for x in weights if x.index < 0)
        for x in free:
            self._narrow(int(x.index), 0.0, room / float(x.factor))
        if free[1:]:  # [[room, sum], [sum, room]] is positive definite while sum < room.
            across = 1 - np.eye(2, dtype=int)
            sums = (
                ParameterIndex(0.0 * across, np.where(across, x.index, -1), x.factor) for x in free
            )
            self._sums.append((WEIGHTS, ((room, np.eye(2)), *((1, x) for x in sums))))

    def _leaf_template(self, line: str | None, leaf: Leaf, unit: Any) -> ParameterIndex | Spline:
        """What stands in a template for a free leaf, whose parameters this registers."""
        if is_curve(leaf.value):
            return self._curve(line, leaf, leaf.value, unit)
        fixed = np.asarray(guess(leaf.value))
        if is_marker(leaf.value):
            parameters = ParameterIndex(fixed, *self._register(leaf, leaf.value, fixed, unit))
        else:
            index, factor = np.full(fixed.shape, -1), np.ones(fixed.shape)
            for entry, x in entries(leaf.value):
                if is_marker(x):
                    own = np.broadcast_to(unit, fixed.shape)[entry]
                    index[entry], factor[entry] = self._register(leaf, x, x.initial, own, entry)
            parameters = ParameterIndex(fixed, index, factor)
        if leaf.is_matrix:
            self._sums.append((str(leaf.path), ((1, parameters),)))
        if leaf.domain.increasing:
            self._keep_in_order(parameters)
        self.places.append(Place(line, leaf, parameters))
        return parameters

    def _register(
        self, leaf: Leaf, marker: Marker, initial: Numbers, unit: Any, at: Entry = ()
    ) -> tuple[Int[np.ndarray, "..."], Float[np.ndarray, ""]]:
        """The positions of a marker's numbers among the parameters, and its multiple of them.

        The marker stands for the entry `at` of the leaf. Its first use adds the parameters, and
        every use narrows their bounds to the domain there.
        """
        label, unknown = self._labels[marker.identity], marker.unknown
        factor, shape = marker.factor / label.factor, initial.shape
        if marker.identity not in self._indices:
            index = self._indices[marker.identity] = np.zeros(shape, int)
            guesses = np.broadcast_to(unknown.initial * label.factor, shape)
            units = np.broadcast_to(unit, shape)
            for entry in np.ndindex(shape):
                if leaf.is_matrix and not at and entry[0] > entry[1]:
                    index[entry] = index[entry[::-1]]
                    continue
                index[entry], value = len(self._parameters), float(guesses[entry])
                role = leaf.role_at((*at, *entry))
                kind, size = _coordinate(role, value, float(units[entry]), self._horizon)
                self._parameters.append(
                    Parameter(
                        entry_name(str(label), entry), value, -np.inf, np.inf, size / factor, kind
                    )
                )
                self.short_names.append(entry_name(str(label.abbreviate()), entry))
        index = self._indices[marker.identity]
        if index.shape != shape:
            raise ValueError(
                f"The Free values named {str(label)!r} have shapes {index.shape} and {shape}. "
                "Give them one shape, or different names."
            )
        lower = np.broadcast_to(getattr(unknown, "lower", -np.inf) * label.factor, shape)
        upper = np.broadcast_to(getattr(unknown, "upper", np.inf) * label.factor, shape)
        for entry in np.ndindex(shape):
            i, role = int(index[entry]), leaf.role_at((*at, *entry))
            domain = role.domain
            self._narrow(i, float(lower[entry]), float(upper[entry]))
            self._narrow(i, domain.lower / factor, domain.upper / factor)
            if role.coordinate is Coordinate.SIGNED and (first := self._parameters[i].initial):
                self._narrow(i, *sorted((0.0, first * np.inf)))
        return index, np.asarray(factor)

    def _narrow(self, i: int, lower: float, upper: float) -> None:
        old = self._parameters[i]
        self._parameters[i] = old._replace(lower=max(old.lower, lower), upper=min(old.upper, upper))

    def _keep_in_order(self, knots: ParameterIndex) -> None:
        """Bound each free time by the fixed ones, and by the end of the data."""
        times, index, free = knots.fixed, knots.index, knots.index >= 0
        gap, fixed = 1e-6 * self._horizon, times[~free]
        factors = np.broadcast_to(knots.factor, index.shape)
        for i, time, factor in zip(index[free], times[free], factors[free], strict=True):
            end = self._horizon if time < self._horizon else np.inf
            before = np.max(fixed[fixed < time] + gap, initial=0.0)
            after = np.min(fixed[fixed > time] - gap, initial=end)
            self._narrow(i, before / factor, after / factor)
        self._ordered |= {(a, b) for a, b in zip(index, index[1:], strict=False) if min(a, b) >= 0}

    def _curve(self, line: str | None, leaf: Leaf, marker: Marker, unit: float) -> Spline:
        positive, curve = leaf.domain.lower == 0, marker.unknown
        assert isinstance(curve, FreeCurve)
        if positive and curve.initial <= 0:
            raise ValueError(
                f"{leaf.path} is a FreeCurve whose `initial` is 0, but it is fitted as a "
                "logarithm. Give a first guess above 0, as in FreeCurve(initial=0.001)."
            )
        if isinstance(curve.knots, int):
            knots = np.linspace(0, self._horizon, curve.knots)
        else:
            knots = np.array(curve.knots)
        is_new, heights = curve.identity not in self._indices, np.full(knots.size, marker.initial)
        parameters = ParameterIndex(heights, *self._register(leaf, marker, heights, unit))
        self.places.append(place := Place(line, leaf, parameters))
        if is_new:
            name = str(self._labels[curve.identity])
            self.curves.append(CurveHeights(name, parameters.index, knots, curve.smoothness, place))
        return eqx.tree_at(lambda s: s.values, Spline(heights, knots, log=positive), parameters)
