"""The Gaussian likelihood of one or more lines, which drift independently."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._batches.runner import in_chunks
from ..._errors import SolveError
from ..._methods.interface import Method
from ..._methods.registry import METHODS
from ..._model.model import Model
from ..._model.numbers import Numbers, is_traced
from ..._model.observations import Observations
from ..._model.unknowns.free import Value
from ..interface import Dataset, Likelihood, Outlook, Score, Simulator, Statuses
from .data import LineData
from .density import Density, Expected
from .drift_strength import STRONG_DRIFT, has_strong_drift
from .line import Line
from .redraw import redraw

_FORECAST_TIMES = 32  # Solved together. Their joint covariance is computed, but never needed.


def _total(terms: list[tuple]) -> Score:
    return Score(*map(sum, zip(*terms, strict=True)))  # pyright: ignore[reportArgumentType]


def _statuses(parts: list[tuple]) -> Statuses:
    flat = [status for pair in parts for status in pair]
    return jnp.array(flat) if is_traced(flat) else np.array(flat)


def _solved(line: Line, values: Numbers) -> tuple[Expected, Expected]:
    """A line's expected values and their derivatives, with whatever plans they need."""
    while True:
        expected, slopes, statuses = line.expected(values)
        if not any(statuses):
            return expected, slopes
        larger = line.enlarged(statuses)
        if larger is None:
            raise SolveError(line.explain(statuses))
        line = larger


class Gaussian(Likelihood):
    """Observed averages as Gaussian, with the covariance of drift and the errors of measurement."""

    lines: tuple[Line, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        templates: Mapping[str, Model],
        extra: Mapping[str, Value],
        observations: Mapping[str, Observations],
        method: Method,
        values: Numbers,
    ) -> "Gaussian":
        lines = (
            Line.of(templates[name], extra, LineData.of(one, extra), method, values)
            for name, one in observations.items()
        )
        return cls(tuple(lines), tuple(observations))

    def _with(self, lines: Any) -> Self:
        return dataclasses.replace(self, lines=tuple(lines))

    def observing(self, observations: Mapping[str, Observations]) -> Self:
        def data(line: Line, name: str) -> LineData:
            return LineData.of(observations[name], line.given.value[1])

        pairs = zip(self.lines, self.names, strict=True)
        return self._with(dataclasses.replace(line, data=data(line, name)) for line, name in pairs)

    def score(self, values: Numbers) -> tuple[Score, Statuses]:
        solved = [(line.data, *line.expected(values)) for line in self.lines]
        with np.errstate(all="ignore"):  # A failed solve may give anything.
            terms = [Density(data, one).score(slopes) for data, one, slopes, _ in solved]
        return _total(terms), _statuses([one[-1] for one in solved])

    def loss(self, values: Numbers) -> tuple[Float[Array, ""], Statuses]:
        solved = [(line.data, *line.expected(values, slopes=False)) for line in self.lines]
        losses = [Density(data, expected).loss for data, expected, *_ in solved]
        return jnp.sum(jnp.stack(losses)), _statuses([one[-1] for one in solved])

    def enlarged(self, statuses: Statuses, most_nodes: int | None = None) -> Self | None:
        pairs = zip(self.lines, statuses.reshape(-1, 2), strict=True)
        lines = [line.enlarged(own, most_nodes) for line, own in pairs]
        return None if any(line is None for line in lines) else self._with(lines)

    def with_room(self, nodes: int) -> Self:
        return self._with(line.with_room(nodes) for line in self.lines)

    def explain(self, statuses: Statuses) -> str:
        pairs = zip(self.lines, statuses.reshape(-1, 2), strict=True)
        causes = filter(None, (line.explain(own) for line, own in pairs))
        return next(causes, "The likelihood is not finite there.")

    @property
    def hidden_parameters(self) -> int:
        return sum(sum(line.data.estimated) for line in self.lines)

    @property
    def has_exact_form(self) -> bool:
        return not any(line.data.has_logarithms for line in self.lines)

    def exact_score(self, values: Numbers) -> Score:
        """U and V have no exact counterpart, and stay as they are."""
        terms = []
        for line in self.lines:
            data, (expected, slopes) = line.data, _solved(line, values)
            smooth = np.array([name not in ("U", "V") for name in data.names])
            if not smooth.any():
                raise SolveError("It gives no U or V, and the observations hold nothing else.")
            # A stand-in keeps the columns in line, and is not used.
            names = tuple(np.where(smooth, data.names, "frequency").tolist())
            plain = dataclasses.replace(
                data, names=names, drifts=data.drifts and bool(smooth.all())
            )
            exact = _solved(line.remade(plain, METHODS["diffusion"], values), values)[0]
            means = np.where(smooth, exact.means, expected.means)
            terms.append(Density(data, expected._replace(means=means)).score(slopes))
        return _total(terms)

    def holding(self, values: Numbers) -> Self:
        def held(line: Line) -> Line:
            drift = _solved(dataclasses.replace(line, held=None), values)[0].drift
            return dataclasses.replace(line, held=drift)

        return self._with(map(held, self.lines))

    def doubt(self, values: Numbers) -> str:
        strong = any(has_strong_drift(line.model(values), line.data) for line in self.lines)
        return STRONG_DRIFT if strong else ""

    def residuals(self, values: Numbers) -> dict[str, dict[str, np.ndarray]]:
        tables = {}
        for name, line in zip(self.names, self.lines, strict=True):
            data, expected = line.data, _solved(line, values)[0]
            density = Density(data, expected)
            columns = {
                "time": np.repeat(data.times, len(data.names)),
                "quantity": np.tile(data.names, len(data.times)),
                "observed": data.values.reshape(-1),
                "fitted": expected.means.reshape(-1),
            }
            tables[name] = {
                key: x[density.rows] for key, x in columns.items()
            } | density.diagnosed()
        return tables

    def means(self, values: Numbers, line: str, times: Numbers) -> dict[str, np.ndarray]:
        own = self.lines[self.names.index(line)]

        def some(times: np.ndarray) -> Array:
            data = dataclasses.replace(own.data, times=times)
            return _solved(dataclasses.replace(own, data=data), values)[0].means

        # With as many times as the data have, nothing new is compiled.
        means = in_chunks(some, np.asarray(times), own.data.times.size)
        return dict(zip(own.data.names, means.T, strict=True))

    def outlook(self, values: Numbers, line: str, times: Numbers, *, informed: bool) -> Outlook:
        own = self.lines[self.names.index(line)]

        def some(times: np.ndarray) -> tuple[np.ndarray, ...]:
            data, rows = own.data.with_times(times)
            expected, slopes = _solved(own.remade(data, own.methods[0], values), values)
            means, shifts, variances = expected.means, slopes.means, 0 * expected.means
            if expected.drift is not None and informed:
                means, shifts, variances = Density(data, expected).conditioned(slopes)
            elif expected.drift is not None:
                variances = np.diag(expected.drift) * data.inverse_replicates
            shape = data.values.shape
            by_value = np.moveaxis(np.reshape(shifts, (len(values), *shape)), 0, -1)
            return (
                np.reshape(means, shape)[rows],
                by_value[rows],
                np.reshape(variances, shape)[rows],
            )

        size = max(_FORECAST_TIMES, own.data.times.size // 2)
        return Outlook(own.data.names, *in_chunks(some, np.asarray(times), size))

    def drawn(self, values: Numbers, rng: np.random.Generator, simulator: Simulator) -> Dataset:
        lines = dict(zip(self.names, self.lines, strict=True))
        return {
            name: redraw(lines[name], _solved(lines[name], values)[0], values, rng, simulator)
            for name in sorted(lines)
        }

    def with_dataset(self, dataset: Dataset) -> Self:
        return self._with(
            dataclasses.replace(line, data=dataclasses.replace(line.data, values=dataset[name]))
            for name, line in zip(self.names, self.lines, strict=True)
        )
