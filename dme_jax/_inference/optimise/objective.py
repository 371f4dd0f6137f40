"""The loss of a whole fit, as the optimiser sees it."""

import copy
import dataclasses

import numpy as np
from jaxtyping import Float

from ..._errors import SolveError
from ..._likelihoods.gaussian import density as gaussian
from ..._likelihoods.gaussian.data import Series
from ..._likelihoods.gaussian.density import Expected
from ..._likelihoods.gaussian.line import Line
from ..._methods.interface import Method
from ..._numerics.compiled import compiled
from ..specification import Specification
from .coordinates import Coordinates, Vector
from .scoring import Evaluation
from .smoothing import Roughness
from .unknowns import Unknowns

# A larger plan costs a compilation, so a search must fail this often before it gets one.
_PATIENCE = 3

_loss = compiled(gaussian.loss)


def in_coordinates(coordinates: Coordinates, x: Vector, terms: tuple, ok: np.ndarray) -> Evaluation:
    """A loss, gradient and information in the parameters' values, as the optimiser needs them."""
    loss, gradient, information = terms
    slopes = coordinates.slopes(x)
    ok = ok & np.isfinite(loss + gradient.sum(axis=-1) + information.sum(axis=(-1, -2)))
    return Evaluation(
        np.where(ok, loss, np.inf),
        np.where(ok[..., None], gradient, 0) * slopes,
        np.where(ok[..., None, None], information, 0) * slopes[..., None] * slopes[..., None, :],
    )


class Objective:
    """Minus the log-likelihood of all the lines, plus the roughness of any curves.

    Its plans grow as the search needs, and `failure` says why a solve last failed.
    """

    def __init__(self, spec: Specification, method: Method, x: Vector | None = None) -> None:
        self.spec, self.method, self.unknowns = spec, method, Unknowns(spec)
        self.coordinates = self.unknowns.coordinates
        for name in self.coordinates.names:
            method.require_derivative(name)
        self.roughness = Roughness(self.unknowns.curves, self.coordinates)
        self.lines = {
            name: self.line(name, Series.of(one, spec.extra_variance), x)
            for name, one in spec.observations.items()
        }
        self.failure, self._failures = "", 0
        if spec.hold_covariance:
            self.hold(self.coordinates.initial if x is None else x)

    def hold(self, x: Vector) -> None:
        """Fix each line's drift covariance at its value at `x`."""
        for name, line in self.lines.items():
            drift = self.expected(dataclasses.replace(line, held=None), x, slopes=False)[0].drift
            self.lines[name] = dataclasses.replace(line, held=drift)

    def line(
        self, name: str, series: Series, x: Vector | None = None, method: Method | None = None
    ) -> Line:
        """The named line's model, with this series."""
        values = self.coordinates.values(self.coordinates.initial if x is None else x)
        unknowns = self.unknowns
        return Line.of(
            unknowns.models[name], unknowns.extra_variance, series, method or self.method, values
        )

    def with_method(self, method: Method, x: Vector | None = None) -> "Objective":
        other = Objective(self.spec, method, x)
        other.roughness = self.roughness
        return other

    def with_values(self, values: dict[str, Float[np.ndarray, "times quantities"]]) -> "Objective":
        """The same objective for other observed values."""
        other = copy.copy(self)
        other.lines = {
            name: dataclasses.replace(
                line, series=dataclasses.replace(line.series, values=values[name])
            )
            for name, line in self.lines.items()
        }
        return other

    def likelihood(self, x: Vector, patience: float = _PATIENCE) -> Evaluation:
        """The loss without the penalty. A plan grows after `patience` failures."""
        values, total, ok = self.coordinates.values(x), [], True
        for name in self.lines:
            terms, statuses = self.lines[name].score(values)
            while any(statuses):
                self._failures += np.isfinite(patience)
                larger = self.lines[name].enlarged(statuses) if self._failures > patience else None
                if larger is None:
                    break
                self.lines[name], self._failures = larger, 0
                terms, statuses = larger.score(values)
            if any(statuses) or not np.isfinite(terms[0]):
                self.failure, ok = self.lines[name].explain(statuses), False
            total.append(terms)
        return in_coordinates(
            self.coordinates, x, tuple(map(sum, zip(*total, strict=True))), np.asarray(ok)
        )

    def __call__(self, x: Vector, patience: float = _PATIENCE) -> Evaluation:
        return self.roughness.added_to(self.likelihood(x, patience), x)

    def tentatively(self, x: Vector) -> Evaluation:
        """The loss, where a wild guess should not enlarge the plans."""
        return self(x, np.inf)

    def expected(self, line: Line, x: Vector, *, slopes: bool = True) -> tuple[Expected, Expected]:
        """A line's expected values, and their derivatives in the parameters' values."""
        while True:
            *results, statuses = line.expected(self.coordinates.values(x), slopes=slopes)
            if not any(statuses):
                return tuple(results)  # pyright: ignore[reportReturnType]
            larger = line.enlarged(statuses)
            if larger is None:
                raise SolveError(line.explain(statuses))
            line = larger

    def fixed_loss(self) -> float:
        """Minus the log-likelihood of a specification with nothing free."""
        x = self.coordinates.initial
        return sum(
            float(_loss(line.series, self.expected(line, x, slopes=False)[0]))
            for line in self.lines.values()
        )
