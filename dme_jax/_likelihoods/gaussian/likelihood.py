"""The Gaussian likelihood of one or more lines."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._batches.runner import in_chunks
from ..._errors import SolveError
from ..._methods.interface import Method, Status
from ..._methods.registry import METHODS
from ..._model.data.observations import Observations
from ..._model.lines import ancestry, lineage, split_time
from ..._model.metadata import IgnoredMetadata
from ..._model.model import Model
from ..._model.numbers import Numbers, is_traced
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
from . import kinship
from .data import LineData
from .drift_strength import STRONG_DRIFT, has_strong_drift
from .family import Family
from .line import Line
from .redraw import redraw
from .spread import Kin, LineOutcome

_FORECAST_TIMES = 32  # Solved together. Their joint covariance is computed, but never needed.

_MOST_SOLVES = 64  # Up to this many of a compiled size are quicker than compiling another.


def _total(terms: list[tuple]) -> Score:
    return Score(*map(sum, zip(*terms, strict=True)))  # pyright: ignore[reportArgumentType]


def _statuses(families: list[list[tuple]]) -> Statuses:
    flat = [status for lines in families for pair in lines for status in pair]
    return jnp.array(flat) if is_traced(flat) else np.array(flat)


def _alone(line: Line, values: Numbers) -> LineOutcome:
    return Family.of({"": line}).solved(values)[1][0]


def _in_padding(data: LineData, times: np.ndarray, most: int) -> list[LineData]:
    """Copies of the data that between them hold these times in place of their padding.

    Those need no new program. There are none if it would take over `most`, or a longer span.
    """
    bare = data.unpadded()
    room, fresh = data.times.size - bare.times.size, np.setdiff1d(times, bare.times)
    if times.max() > data.times[-1] or fresh.size > room * most:
        return []
    if not fresh.size:
        return [data]
    filled = np.pad(fresh, (0, -fresh.size % room), mode="edge")
    return [bare.with_times(some)[0] for some in filled.reshape(-1, room)]


def _data_of(
    templates: Mapping[str, Model], noise: Noise, observations: Mapping[str, Observations]
) -> tuple[dict[str, LineData], kinship.Pairs, tuple[str, ...]]:
    """Each line's data, after its ancestors' and with a common sample once, the forks and notes."""
    names, notes = kinship.in_order(templates, observations), ()
    forks, data = kinship.forks_of(templates, names), {}
    for name in names:
        own = sorted({time for pair, time in forks.items() if name in pair})
        traits = templates[ancestry(templates, name)[0]].trait_names
        data[name] = LineData.of(observations[name], traits, noise[:2], own)
    if noise.merges_samples:
        data, notes = kinship.merged(templates, data, forks)
    kinship.require_related(templates, data, forks)
    return data, forks, notes


def _families(
    templates: Mapping[str, Model], lines: dict[str, Line], forks: kinship.Pairs, noise: Noise
) -> list[Family]:
    groups: dict[str, dict[str, Line]] = {}
    for name, line in lines.items():
        groups.setdefault("" if noise.shared else ancestry(templates, name)[0], {})[name] = line
    shared = {
        k: variance_of(noise.shared, k, x.data.traits) for x in lines.values() for k in x.data.names
    }
    contrasted = sorted(k for k, x in shared.items() if eqx.is_array(x) and np.isinf(x))
    families = []
    for group in groups.values():
        kin = [
            Kin(*map(list(group).index, pair), *(_fork(group[x], time) for x in pair))
            for pair, time in forks.items()
            if pair[0] in group and group[pair[0]].data.drifts
        ]
        families.append(Family.of(group, kin, contrasted, shares=bool(noise.shared)))
    if contrasted and not families[0].size:
        raise ValueError(
            "shared_variance is inf, so only differences between lines count, but no two lines "
            "have values at the same time. Give a control line, or a finite variance."
        )
    return families


def _fork(line: Line, time: float) -> int:
    return line.data.fork_times.tolist().index(time)


class Gaussian(Resizable, Diagnosable, Forecastable, Simulable, Approximate):
    """Observed averages as Gaussian, with the covariance of drift and the errors of measurement."""

    families: tuple[Family, ...]
    # When each line begins, in the order of the observations, the notes and the templates.
    remarks: IgnoredMetadata = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        templates: Mapping[str, Model],
        noise: Noise,
        observations: Mapping[str, Observations],
        method: Method,
        values: Numbers,
    ) -> "Gaussian":
        data, forks, notes = _data_of(templates, noise, observations)
        lines = {
            name: Line.of(lineage(templates, name), noise, own, method, values)
            for name, own in data.items()
        }
        begins = {name: split_time(templates[name]) for name in observations}
        remarks = IgnoredMetadata((begins, notes, templates))
        return cls(tuple(_families(templates, lines, forks, noise)), remarks)

    def noting(self, note: str) -> Self:
        begins, notes, templates = self.remarks.value
        return dataclasses.replace(
            self, remarks=IgnoredMetadata((begins, (*notes, note), templates))
        )

    @property
    def lines(self) -> dict[str, Line]:
        return {
            name: line
            for family in self.families
            for name, line in zip(family.names, family.lines, strict=True)
        }

    def _with(self, lines: Iterable[Line]) -> Self:
        remaining = iter(lines)
        families = [one.having([next(remaining) for _ in one.lines]) for one in self.families]
        return dataclasses.replace(self, families=tuple(families))

    def with_observations(self, observations: Mapping[str, Observations]) -> Self:
        (begins, _, templates), known = self.remarks.value, self.lines
        noise = next(iter(known.values())).given.value[1]
        data, forks, notes = _data_of(templates, noise, observations)
        lines = {name: dataclasses.replace(known[name], data=own) for name, own in data.items()}
        families = tuple(_families(templates, lines, forks, noise))
        return type(self)(families, IgnoredMetadata((begins, notes, templates)))

    def score(self, values: Numbers) -> tuple[Score, Statuses]:
        found = [(family, *family.evaluated(values)) for family in self.families]
        terms = [family.score(outcomes) for family, outcomes, _ in found]
        return _total(terms), _statuses([one[-1] for one in found])

    def loss(self, values: Numbers) -> tuple[Float[Array, ""], Statuses]:
        found = [(family, *family.evaluated(values, slopes=False)) for family in self.families]
        losses = [family.density(outcomes).loss for family, outcomes, _ in found]
        return jnp.sum(jnp.stack(losses)), _statuses([one[-1] for one in found])

    def plain_loss(self, values: Numbers) -> tuple[float, Statuses]:
        # Slopes cost less than a program without them, unless the covariance is large.
        found = [(x, *x.evaluated(values, slopes=not x.is_large)) for x in self.families]
        with np.errstate(all="ignore"):  # A failed solve may give anything.
            loss = sum(family.density(outcomes).loss for family, outcomes, _ in found)
        return float(loss), _statuses([one[-1] for one in found])

    @property
    def status_count(self) -> int:
        return 2 * len(self.lines)

    def is_out_of_range(self, statuses: Statuses) -> Flag:
        return statuses.max() == Status.BAD_VALUE

    def needs_larger_arrays(self, statuses: Statuses) -> Flag:
        return (statuses.max() > Status.SINGULAR) & (statuses.max() < Status.START_UNMATCHED)

    def enlarge(self, statuses: Statuses, most_nodes: int | None = None) -> Self | None:
        pairs = zip(self.lines.values(), statuses.reshape(-1, 2), strict=True)
        lines = [line.enlarge(own, most_nodes) for line, own in pairs]
        return None if any(line is None for line in lines) else self._with(filter(None, lines))

    def with_nodes(self, nodes: int) -> Self:
        return self._with(line.with_nodes(nodes) for line in self.lines.values())

    def explain(self, statuses: Statuses) -> str:
        pairs = zip(self.lines.values(), statuses.reshape(-1, 2), strict=True)
        causes = filter(None, (line.explain(own) for line, own in pairs))
        return next(causes, "The likelihood is not finite there.")

    @property
    def basis(self) -> Basis:
        return Basis(sum(family.size for family in self.families), self.families[0].contrasted)

    @property
    def notes(self) -> tuple[str, ...]:
        return self.remarks.value[1]

    @property
    def hidden_parameters(self) -> int:
        return sum(sum(line.data.estimated) for line in self.lines.values())

    @property
    def has_exact_form(self) -> bool:
        return not any(line.data.has_logarithms for line in self.lines.values())

    def exact_score(self, values: Numbers) -> Score:
        """U and V have no exact counterpart, and stay as they are."""

        def exactly(line: Line, outcome: LineOutcome) -> LineOutcome:
            data = line.data
            smooth = np.array([name not in ("U", "V") for name in data.names])
            if not smooth.any():
                raise SolveError("It gives no U or V, and the observations hold nothing else.")
            # A stand-in keeps the columns in line, and is not used.
            names = tuple(np.where(smooth, data.names, "frequency").tolist())
            plain = dataclasses.replace(
                data, names=names, drifts=data.drifts and bool(smooth.all())
            )
            exact = _alone(line.remade(plain, METHODS["diffusion"], values), values).expected
            means = np.where(smooth, exact.means, outcome.expected.means)
            return outcome._replace(expected=outcome.expected._replace(means=means))

        solved = (family.solved(values) for family in self.families)
        return _total([one.score(list(map(exactly, one.lines, found))) for one, found in solved])

    def hold_covariance(self, values: Numbers) -> Self:
        loose = self._with(dataclasses.replace(line, held=None) for line in self.lines.values())
        return self._with(
            dataclasses.replace(line, held=outcome.expected.drift)
            for family, outcomes in (one.solved(values) for one in loose.families)
            for line, outcome in zip(family.lines, outcomes, strict=True)
        )

    def diagnose(self, values: Numbers) -> str:
        lines = (line for line in self.lines.values() if "frequency" in line.data.names)
        return STRONG_DRIFT * any(has_strong_drift(x.model(values), x.data) for x in lines)

    def residuals(self, values: Numbers) -> dict[str, dict[str, np.ndarray]]:
        tables = {name: {} for name in self.remarks.value[0]}
        for family in self.families:
            density = family.density(family.solved(values)[1])
            data = density.lines
            columns = {
                "time": np.concatenate([np.repeat(one.times, len(one.names)) for one in data]),
                "quantity": np.concatenate([np.tile(one.names, one.times.size) for one in data]),
                "observed": density.values,
                "fitted": density.spread.means,
            }
            if family.lines[0].given.value[1].shared:
                columns["shared"] = density.shared_effects()
            for key, column in (columns | density.diagnosed()).items():
                for name, own in family.by_line(np.asarray(column)).items():
                    tables[name][key] = own
        return tables

    def means(self, values: Numbers, line: str, times: Numbers) -> dict[str, np.ndarray]:
        own = self.lines[line]

        def some(times: np.ndarray) -> Array:
            data = dataclasses.replace(own.data, times=times)
            return _alone(dataclasses.replace(own, data=data), values).expected.means

        # With as many times as the data have, nothing new is compiled.
        means = in_chunks(some, np.asarray(times), own.data.times.size)
        return dict(zip(own.data.names, means.T, strict=True))

    def predictive_moments(
        self, values: Numbers, line: str, times: Numbers, *, informed: bool
    ) -> PredictiveMoments:
        """Before a branch begins, it is NaN."""
        own, begins = self.lines[line], self.remarks.value[0][line]
        family = next(one for one in self.families if line in one.names)
        informed = informed and own.data.drifts
        family = family if informed else Family.of({line: own})
        place, count = family.names.index(line), len(own.data.names)
        # Held covariances would not suit the grid of the longer line.
        family = family.having(dataclasses.replace(one, held=None) for one in family.lines)
        before = sum(one.data.values.size for one in family.lines[:place])

        def at(other: Line, rows: np.ndarray) -> tuple[Any, ...]:
            longer, outcomes = family.replacing(line, other).solved(values)
            density = longer.density(outcomes)
            wanted = before + (rows[:, None] * count + np.arange(count)).reshape(-1)
            slopes = [one.slopes.means.reshape(len(values), -1) for one in outcomes]  # pyright: ignore[reportOptionalMemberAccess]
            slopes, (means, _, _, drift, *_) = np.concatenate(slopes, axis=1), density.spread
            if informed:
                means, slopes, variances = density.conditioned(slopes, wanted)  # pyright: ignore[reportArgumentType]
            else:
                variances = (0 * means if drift is None else np.diag(drift))[wanted]
                means, slopes = means[wanted], slopes[:, wanted]
            begun = np.where(other.data.times[rows] >= begins, 1.0, np.nan)[:, None]
            return (
                means.reshape(-1, count) * begun,
                slopes.T.reshape(-1, count, len(values)) * begun[..., None],
                variances.reshape(-1, count) * begun,
            )

        def some(times: np.ndarray) -> tuple[np.ndarray, ...]:
            data, rows = own.data.with_times(times)
            return at(own.remade(data, own.methods[0], values), rows)

        times = np.asarray(times)
        if layouts := _in_padding(own.data, times, _MOST_SOLVES // len(family.lines)):
            parts = []
            for data in layouts:
                other = own.remade(data, own.methods[0], values)
                other = dataclasses.replace(other, plans=own.plans)
                parts.append(at(other, np.arange(data.times.size)))
            found, first = np.unique([data.times for data in layouts], return_index=True)
            rows = first[np.searchsorted(found, times)]
            means, slopes, variances = (np.concatenate(x)[rows] for x in zip(*parts, strict=True))
            return PredictiveMoments(own.data.names, means, slopes, variances)
        size = max(_FORECAST_TIMES, own.data.times.size // 2)
        return PredictiveMoments(own.data.names, *in_chunks(some, times, size))

    def simulate(self, values: Numbers, rng: np.random.Generator, simulator: Simulator) -> Dataset:
        dataset = {}
        for family in self.families:
            dataset |= redraw(*family.solved(values), values, rng, simulator)
        return dataset

    def with_dataset(self, dataset: Dataset) -> Self:
        def observed(name: str, line: Line) -> Line:
            values = line.data.values.copy()
            values[line.data.seen] = dataset[name]
            return dataclasses.replace(line, data=dataclasses.replace(line.data, values=values))

        return self._with(observed(*item) for item in self.lines.items())
