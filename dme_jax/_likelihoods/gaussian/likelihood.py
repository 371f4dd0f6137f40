"""The Gaussian likelihood of one or more lines."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._errors import SolveError
from ..._methods.covariance.process import StateShape
from ..._methods.interface import Method, Status, Trajectory
from ..._model.data.observations import Observations
from ..._model.lines import ancestry, lineage, split_time
from ..._model.metadata import IgnoredMetadata
from ..._model.model import Model
from ..._model.numbers import Numbers, array_library
from ..._model.quantities import LOGARITHMS, MEAN_HETEROZYGOSITY, are_sample_variances, quantity_of
from ..interface import (
    Approximate,
    Basis,
    Dataset,
    Diagnosable,
    Flag,
    Forecastable,
    Noise,
    PredictiveMoments,
    Resizable,
    Score,
    Simulable,
    Simulator,
    Statuses,
    variance_of,
)
from . import bootstrap, forecast, kinship
from .choice import algorithm_with_environment, choose_algorithm, require_few_relatives
from .data import LineData
from .drift_strength import STRONG_DRIFT, has_strong_drift
from .environment import ROUGH
from .family import Family
from .kinship import Fork, ForkTimes
from .line import Line, known_bounds
from .moments import SolvedLine
from .restriction import Restriction


class _Source(NamedTuple):
    """What a likelihood was built from, and what it noticed."""

    templates: Mapping[str, Model]
    noise: Noise
    shapes: Mapping[str, StateShape]  # Of each line's state, at the first values.
    order: tuple[str, ...]  # Of the lines, in the observations.
    notes: tuple[str, ...]


def _total(scores: Iterable[tuple]) -> Score:
    return Score._make(map(sum, zip(*scores, strict=True)))


def _data_of(
    templates: Mapping[str, Model], noise: Noise, observations: Mapping[str, Observations]
) -> tuple[dict[str, LineData], ForkTimes, tuple[str, ...]]:
    """Each line's data, after its ancestors' and with a common sample once, the forks and notes."""
    names, notes = kinship.ancestors_first(templates, observations), ()
    for relatives in kinship.by_founders(templates, names):
        require_few_relatives([observations[name] for name in relatives])
    forks, data = kinship.fork_times(templates, names), {}
    own = {name: set() for name in names}
    for (first, second), time in forks.items():
        own[first].add(time)
        own[second].add(time)
    for name in names:
        founders = templates[ancestry(templates, name)[0]]
        data[name] = LineData.of(observations[name], founders, noise[:2], sorted(own[name]))
    if noise.merges_samples:
        data, notes = kinship.merge_common_samples(templates, data, forks)
    kinship.require_related(templates, data, forks)
    return data, forks, notes


def _forks_among(lines: dict[str, Line], times: ForkTimes) -> list[Fork]:
    places, forks = {name: i for i, name in enumerate(lines)}, []
    for pair, time in times.items():
        if pair[0] in lines and lines[pair[0]].data.drifts:
            first, second = (lines[name].data.fork_times.tolist().index(time) for name in pair)
            forks.append(Fork(places[pair[0]], places[pair[1]], time, first, second))
    return forks


def _families(source: _Source, lines: dict[str, Line], times: ForkTimes) -> tuple[Family, ...]:
    """The lines, in groups that are independent of one another."""
    given = source.noise.shared
    shared = {k: variance_of(given, k, x.data.traits) for x in lines.values() for k in x.data.names}
    contrasted = sorted(k for k, x in shared.items() if eqx.is_array(x) and np.isinf(x))
    families, has_environment = [], sum(bool(x.shared_forces) for x in lines.values()) > 1
    is_one = given or has_environment
    for names in [list(lines)] if is_one else kinship.by_founders(source.templates, lines):
        group = {name: lines[name] for name in names}
        forks, shapes = _forks_among(group, times), [source.shapes[name] for name in group]
        data = [line.data for line in group.values()]
        if has_environment:
            algorithm = algorithm_with_environment(data, is_held=source.noise.is_held)
        else:
            algorithm = choose_algorithm(
                data, shapes, forks, contrasted=bool(contrasted), shares=bool(given)
            )
        families.append(Family.of(algorithm, group, forks, contrasted, bool(given)))
    if contrasted and not families[0].layout.size:
        raise ValueError(
            "shared_variance is inf, so only differences between lines count, but no two lines "
            "have values at the same time. Give a control line, or a finite variance."
        )
    return tuple(families)


def _with_means_by(method: Method, line: Line, solved: SolvedLine, values: Numbers) -> SolvedLine:
    """Another method's means in place of the line's own. Those of U and V stay as they are."""
    data = line.data
    smooth = np.array([quantity_of(name) not in LOGARITHMS for name in data.names])
    if not smooth.any():
        raise SolveError("It gives no U or V, and the observations hold nothing else.")
    # A stand-in keeps the columns in line, and is not used.
    names = tuple(np.where(smooth, data.names, MEAN_HETEROZYGOSITY.name).tolist())
    plain = dataclasses.replace(data, names=names, drifts=data.drifts and bool(smooth.all()))
    other = line.replan(plain, method, values)
    # The diffusion's program, with its Jacobian, serves a search too. A closure's need not.
    if not (is_exact := other.methods[0].exact):
        other = dataclasses.replace(other, plans=(other.plans[0], None))
    means = other.resize_and_solve(values, jacobian=is_exact).moments.means
    means = np.where(smooth, means, solved.moments.means)
    return solved._replace(moments=solved.moments._replace(means=means))


def _as_variances(rows: dict[str, np.ndarray], bias: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of residuals that change as sample variances leave the logarithmic scale."""
    own = are_sample_variances(rows["quantity"])
    observed, fitted = np.exp(own * (rows["observed"] + bias)), np.exp(own * rows["fitted"])
    columns = {"observed": observed, "fitted": fitted}
    columns |= {name: rows[name] * fitted for name in ("measurement_error", "drift_error")}
    if "shared" in rows:
        columns["shared"] = -observed * np.expm1(-rows["shared"] * own)
    return {name: np.where(own, column, rows[name]) for name, column in columns.items()}


class Gaussian(Resizable, Diagnosable, Forecastable, Simulable, Approximate):
    """Observed averages as Gaussian, with the covariance of drift and the errors of measurement.

    Its statuses are two of the methods' `Status` for each line: of the means, and of the drift.
    """

    families: tuple[Family, ...]
    source: IgnoredMetadata = eqx.field(static=True)  # A `_Source`.
    restriction: Restriction | None = None

    @classmethod
    def of(
        cls,
        templates: Mapping[str, Model],
        noise: Noise,
        observations: Mapping[str, Observations],
        method: Method,
        values: Numbers,
    ) -> "Gaussian":
        """The likelihood of each line's observations, with arrays sized for `values`."""
        data, forks, notes = _data_of(templates, noise, observations)
        whole = {name: lineage(templates, name) for name in data}
        # Constant selection on individuals has a program of its own, which need not cut generations
        # at breaks. That takes a seventh off a first fit, unless another line needs the usual one.
        is_plain = all(x.forces.on_individuals and not x.forces.schedules for x in whole.values())
        lines = {
            name: Line.of(whole[name], noise, own, method, values, is_plain)
            for name, own in data.items()
        }
        shapes = {name: line.state_shape(values) for name, line in lines.items()}
        source = _Source(templates, noise, shapes, tuple(observations), notes)
        return cls(_families(source, lines, forks), IgnoredMetadata(source))

    def with_note(self, note: str) -> Self:
        """A copy with one more note."""
        source = self.source.value._replace(notes=(*self.notes, note))
        return dataclasses.replace(self, source=IgnoredMetadata(source))

    @property
    def lines(self) -> dict[str, Line]:
        return {
            name: line
            for family in self.families
            for name, line in zip(family.names, family.lines, strict=True)
        }

    def _with_lines(self, lines: Iterable[Line]) -> Self:
        remaining = iter(lines)
        families = [one.with_lines([next(remaining) for _ in one.lines]) for one in self.families]
        return dataclasses.replace(self, families=tuple(families))

    # Scoring.

    def _solve(self, values: Numbers, *, jacobian: bool) -> tuple[list, Statuses]:
        """Each family's density, and all the statuses."""
        densities, statuses = [], []
        for family in self.families:
            solved, own = family.solve(values, jacobian=jacobian)
            densities.append(family.density(solved))
            statuses += [status for pair in own for status in pair]
        return densities, array_library(statuses).array(statuses)

    @np.errstate(all="ignore")  # A failed solve may give anything.
    def score(self, values: Numbers) -> tuple[Score, Statuses]:
        densities, statuses = self._solve(values, jacobian=True)
        terms = [self.restriction.term(densities)] if self.restriction else []
        return _total([*(density.score() for density in densities), *terms]), statuses

    def loss(self, values: Numbers) -> tuple[Float[Array, ""], Statuses]:
        densities, statuses = self._solve(values, jacobian=False)
        return sum(density.loss() for density in densities), statuses  # pyright: ignore[reportReturnType]

    @np.errstate(all="ignore")
    def plain_loss(self, values: Numbers) -> tuple[float, Statuses]:
        # The solves' Jacobians cost less than compiling programs without them.
        densities, statuses = self._solve(values, jacobian=True)
        term = self.restriction.term(densities).loss if self.restriction else 0
        return float(sum(density.loss() for density in densities) + term), statuses

    def restrict(self, values: Numbers) -> Self:
        densities = [family.density_at(values) for family in self.families]
        return dataclasses.replace(self, restriction=Restriction.at(densities))

    @property
    def basis(self) -> Basis:
        size = sum(int(family.layout.size) for family in self.families)
        return Basis(size, "gaussian", self.families[0].contrasted)

    @property
    def status_count(self) -> int:
        return 2 * len(self.lines)

    def is_out_of_range(self, statuses: Statuses) -> Flag:
        return statuses.max() == Status.BAD_VALUE

    def explain(self, statuses: Statuses) -> str:
        causes = filter(None, map(Line.explain, self.lines.values(), statuses.reshape(-1, 2)))
        return next(causes, "The likelihood is not finite there.")

    # Resizing.

    def needs_larger_arrays(self, statuses: Statuses) -> Flag:
        return (statuses.max() > Status.SINGULAR) & (statuses.max() < Status.START_UNMATCHED)

    def enlarge(self, statuses: Statuses, most_nodes: int | None = None) -> Self | None:
        pairs = zip(self.lines.values(), statuses.reshape(-1, 2), strict=True)
        lines = [line.enlarge(own, most_nodes) for line, own in pairs]
        return None if any(x is None for x in lines) else self._with_lines(filter(None, lines))

    def with_nodes(self, nodes: int) -> Self:
        return self._with_lines(line.with_nodes(nodes) for line in self.lines.values())

    # Diagnostics.

    @property
    def notes(self) -> tuple[str, ...]:
        return self.source.value.notes

    @property
    def hidden_parameters(self) -> int:
        return sum(sum(line.data.estimated) for line in self.lines.values())

    def diagnose(self, values: Numbers) -> str:
        if any(x.environment and x.environment.is_rough(x.lines, values) for x in self.families):
            return ROUGH
        return STRONG_DRIFT * any(has_strong_drift(line, values) for line in self.lines.values())

    def residuals(self, values: Numbers) -> dict[str, dict[str, np.ndarray]]:
        tables = {name: {} for name in self.source.value.order}
        for family in self.families:
            density, data = family.density_at(values), [line.data for line in family.lines]
            columns = {
                "time": np.concatenate([np.repeat(one.times, len(one.names)) for one in data]),
                "quantity": np.concatenate([np.tile(one.names, one.times.size) for one in data]),
                "observed": density.values,
                "fitted": density.moments.means,
            }
            if family.layout.shares:
                columns["shared"] = density.shared_effects()
            for key, column in (columns | density.residual_columns()).items():
                for name, own in family.by_line(np.asarray(column)).items():
                    tables[name][key] = own
            for name, one in zip(family.names, data, strict=True):
                if one.log_bias is not None:
                    tables[name] |= _as_variances(tables[name], one.log_bias[one.seen])
        return tables

    # Forecasting.

    def means(self, values: Numbers, line: str, times: Numbers) -> dict[str, np.ndarray]:
        own = self.lines[line]
        means = forecast.means_at(own, values, np.asarray(times))
        return dict(zip(own.data.names, means.T, strict=True))

    def trajectory(self, values: Numbers, line: str, times: Numbers) -> Trajectory:
        own = self.lines[line]
        rows = np.searchsorted(own.data.times, times)
        return jax.tree.map(lambda x: x[rows] if x.ndim else x, own.trajectory(values))

    def long_term_means(
        self, values: Numbers, line: str, times: Numbers
    ) -> PredictiveMoments | None:
        own = self.lines[line]
        if own.data.has_logarithms:
            return None
        means, jacobian = forecast.exact_means_at(own, values, np.asarray(times))
        bounds = known_bounds(own.given.value[0], own.data.names)
        return PredictiveMoments(own.data.names, means, jacobian, 0 * means, bounds=bounds)

    def predictive_moments(
        self, values: Numbers, line: str, times: Numbers, *, given_data: bool
    ) -> PredictiveMoments:
        return self.predictive_moments_by_line(values, {line: times}, given_data=given_data)[line]

    def predictive_moments_by_line(
        self, values: Numbers, times: Mapping[str, Numbers], *, given_data: bool
    ) -> dict[str, PredictiveMoments]:
        """They are NaN before a branch begins."""
        found, lines, templates = {}, self.lines, self.source.value.templates
        for family in self.families:
            own = {name: np.asarray(times[name]) for name in family.names if name in times}
            for name, moments in forecast.predict(
                family, values, own, given_data=given_data
            ).items():
                begun = np.where(own[name] >= split_time(templates[name]), 1.0, np.nan)
                means, jacobian, variances = ((x.T * begun).T for x in moments)
                names = lines[name].data.names
                bounds = known_bounds(lines[name].given.value[0], names)
                found[name] = PredictiveMoments(names, means, jacobian, variances, bounds=bounds)
        return found

    def with_random_forces(self, values: Numbers) -> Self:
        lines = {name: line.with_random_forces(values) for name, line in self.lines.items()}
        families = (x.with_other_times({k: lines[k] for k in x.names}) for x in self.families)
        return dataclasses.replace(self, families=tuple(families))

    # Simulation.

    def simulate(self, values: Numbers, rng: np.random.Generator, simulator: Simulator) -> Dataset:
        samples = (bootstrap.sample(family, values, rng, simulator) for family in self.families)
        return {name: own for sample in samples for name, own in sample.items()}

    def with_dataset(self, dataset: Dataset) -> Self:
        def with_values(name: str, line: Line) -> Line:
            values = line.data.values.copy()
            values[line.data.seen] = dataset[name]
            return dataclasses.replace(line, data=dataclasses.replace(line.data, values=values))

        return self._with_lines(with_values(*item) for item in self.lines.items())

    def with_observations(self, observations: Mapping[str, Observations]) -> Self:
        source, known = self.source.value, self.lines
        data, forks, notes = _data_of(source.templates, source.noise, observations)
        lines = {name: dataclasses.replace(known[name], data=own) for name, own in data.items()}
        source = source._replace(notes=notes)
        # Laying each series out anew made a warm scan from `Variances` about a third slower.
        if all(data[name].has_layout_of(line.data) for name, line in known.items()):
            families = tuple(x.with_lines(lines[name] for name in x.names) for x in self.families)
        else:
            families = _families(source, lines, forks)
        return type(self)(families, IgnoredMetadata(source))

    # Approximations.

    @property
    def has_exact_form(self) -> bool:
        return not any(line.data.has_logarithms for line in self.lines.values())

    @np.errstate(all="ignore")
    def score_with_means(self, values: Numbers, method: Method) -> Score:
        scores = []
        for family in self.families:
            pairs = zip(family.lines, family.density_at(values).lines, strict=True)
            lines = [_with_means_by(method, *pair, values) for pair in pairs]
            scores.append(family.density(lines).score())
        return _total(scores)

    def hold_covariance(self, values: Numbers) -> Self:
        free = self._with_lines(dataclasses.replace(x, held=None) for x in self.lines.values())
        free = free.resize_for(values)
        solved = (one for family in free.families for one in family.solve(values)[0])
        pairs = zip(free.lines.values(), solved, strict=True)
        return self._with_lines(dataclasses.replace(x, held=one.moments.drift) for x, one in pairs)
