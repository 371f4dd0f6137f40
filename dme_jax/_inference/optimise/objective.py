"""The loss of a whole fit, as the optimiser sees it."""

import copy
from typing import Any

import numpy as np

from ..._likelihoods.interface import Dataset, Likelihood, Noise, Score
from ..._likelihoods.registry import likelihood_of
from ..._methods.interface import Method
from ..._methods.registry import INFINITESIMAL, METHODS
from ..specification import Specification
from .coordinates import Coordinates, Vector
from .smoothing import Roughness, summed
from .unknowns import Unknowns

# A larger plan costs a compilation, so a search must fail this often before it gets one.
_PATIENCE = 3


def in_coordinates(coordinates: Coordinates, x: Vector, score: Score, ok: Any = True) -> Score:
    """A score in the parameters' values, as the optimiser needs it. A failure has infinite loss."""
    loss, gradient, information = score
    slopes = coordinates.slopes(x)
    ok = np.asarray(ok & np.isfinite(loss + gradient.sum(axis=-1) + information.sum(axis=(-1, -2))))
    return Score(
        np.where(ok, loss, np.inf),
        np.where(ok[..., None], gradient, 0) * slopes,
        np.where(ok[..., None, None], information, 0) * slopes[..., None] * slopes[..., None, :],
    )


class Objective:
    """Minus the log-likelihood, plus the roughness of any curves.

    Its likelihood's arrays grow as the search needs, and `failure` says why a solve last failed.
    `optimizer` is an optax optimiser, or None for scoring. `inflation` is the likelihood's, at the
    optimum once that is known.
    """

    def __init__(
        self,
        spec: Specification,
        method: Method,
        x: Vector | None = None,
        unknowns: Unknowns | None = None,
    ) -> None:
        self.spec, self.unknowns = spec, unknowns or Unknowns(spec)
        if all(model.is_infinitesimal for model in self.unknowns.models.values()):
            method = INFINITESIMAL
        self.coordinates, self.optimizer = self.unknowns.coordinates, None
        if x is not None:
            self.coordinates = self.unknowns.coordinates_around(x)
        self.roughness = Roughness(self.unknowns, self.coordinates)
        x = self.coordinates.initial if x is None else x
        self.likelihood = likelihood_of(
            self.unknowns.reduced,
            Noise(*self.unknowns.variances.values(), spec.merges_samples, spec.hold_covariance),  # pyright: ignore[reportCallIssue]
            spec.observations,
            method,
            self.coordinates.values(x),
            spec.likelihood,
        )
        kind = self.likelihood.basis.kind
        self.spec, self.inflation = spec._replace(likelihood=kind), 1.0
        self.method = METHODS["diffusion"] if kind == "exact" else method
        for place in self.unknowns.places:
            self.method.require_derivative(str(place.leaf.path))
        self.failure, self._failures = "", 0
        self._last: tuple[Likelihood, bytes, Score] | None = None
        if spec.hold_covariance:
            self.hold(x)

    def hold(self, x: Vector) -> None:
        """Fix the drift covariance at its value at `x`."""
        self.likelihood = self.likelihood.hold_covariance(self.coordinates.values(x))

    def with_method(self, method: Method, x: Vector | None = None) -> "Objective":
        other = Objective(self.spec, method, x, self.unknowns)
        other.roughness, other.optimizer = self.roughness.copy(other.coordinates), self.optimizer
        return other

    def copy(self) -> "Objective":
        """A copy that shares no mutable state with this one."""
        other = copy.copy(self)
        other.roughness, other._failures = self.roughness.copy(), 0
        return other

    def with_dataset(self, dataset: Dataset) -> "Objective":
        """A copy with other observed values."""
        other = self.copy()
        other.likelihood = self.likelihood.with_dataset(dataset)
        return other

    def around(self, x: Vector) -> "Objective":
        """A copy whose steps, and whose range for logarithms, suit `x`."""
        other = self.copy()
        other.coordinates = self.unknowns.coordinates_around(x)
        other.roughness = self.roughness.copy(other.coordinates)
        return other

    def at(self, x: Vector) -> tuple[Likelihood, Vector]:
        """The likelihood with arrays that serve at `x`, and the values there.

        Raises:
            SolveError: None serve.
        """
        values = self.coordinates.values(x)
        self.likelihood = self.likelihood.resize_for(values)
        return self.likelihood, values

    def unpenalised(self, x: Vector, patience: float = _PATIENCE) -> Score:
        """The score without the penalty. The arrays grow after `patience` failures."""
        # A search begins where its guess was judged, and a fit is assessed where the search ended.
        if self._last and self._last[0] is self.likelihood and self._last[1] == x.tobytes():
            return self._last[2]
        values = self.coordinates.values(x)
        score, statuses = self.likelihood.score(values)
        while statuses.any():
            self._failures += np.isfinite(patience)
            larger = self.likelihood.enlarge(statuses) if self._failures > patience else None
            if larger is None:
                break
            self.likelihood, self._failures = larger, 0
            score, statuses = larger.score(values)
        if statuses.any() or not np.isfinite(score.loss):
            self.failure = self.likelihood.explain(statuses)
        score = in_coordinates(self.coordinates, x, score, ~statuses.any())
        self._last = (self.likelihood, x.tobytes(), score) if np.isfinite(score.loss) else None
        return score

    def restriction(self, x: Vector) -> Score:
        """As in `Roughness.restriction`."""
        probe = self.copy()  # This one keeps its last score.
        return self.roughness.restriction(x, lambda at: probe.unpenalised(at, np.inf).information)

    def penalised(self, score: Score, x: Vector) -> Score:
        """A score at `x`, with all that the curves add to it."""
        if not (self.roughness.curves and np.isfinite(score.loss)):
            return score
        return self.roughness.near(x).added_to(summed(score, self.restriction(x)))

    def __call__(self, x: Vector, patience: float = _PATIENCE) -> Score:
        return self.penalised(self.unpenalised(x, patience), x)

    def tentatively(self, x: Vector) -> Score:
        """The score, where a wild guess should not enlarge the arrays."""
        return self(x, np.inf)

    def loss_at(self, x: Vector) -> float:
        """The loss of `tentatively`, which costs less without its gradient and information."""
        if (cone := self.coordinates.box.cone) and not cone.holds(x):
            return np.inf
        loss, statuses = self.likelihood.plain_loss(self.coordinates.values(x))
        if statuses.any() or not np.isfinite(loss):
            return np.inf
        flat = Score(np.asarray(loss), np.zeros(x.size), np.zeros((x.size, x.size)))
        return float(self.penalised(flat, x).loss)
