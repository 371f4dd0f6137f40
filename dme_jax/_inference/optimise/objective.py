"""The objective function of a fit, in the optimiser's coordinates."""

import copy
from typing import Any

import numpy as np

from ..._likelihoods.interface import Dataset, Noise, Score
from ..._likelihoods.joint import JointLikelihood
from ..._likelihoods.registry import likelihood_of
from ..._likelihoods.spectra.data import SpectrumData
from ..._methods.interface import Method
from ..._methods.registry import METHODS, common_method
from ..specification import Specification
from .coordinates import Coordinates, Vector
from .smoothing import Roughness, add_scores
from .unknowns import Unknowns

# A larger plan costs a compilation, so a search must fail this often before it gets one.
_PATIENCE = 3


def in_coordinates(coordinates: Coordinates, x: Vector, score: Score, ok: Any = True) -> Score:
    """A score in the values, taken to the coordinates by the chain rule.

    Where `ok` is false or the score is not finite, the loss is infinite and the derivatives are 0.
    """
    loss, gradient, information = score
    derivatives = coordinates.derivatives(x)
    ok = np.asarray(ok & np.isfinite(loss + gradient.sum(axis=-1) + information.sum(axis=(-1, -2))))
    return Score(
        np.where(ok, loss, np.inf),
        np.where(ok[..., None], gradient, 0) * derivatives,
        np.where(ok[..., None, None], information, 0)
        * derivatives[..., None]
        * derivatives[..., None, :],
    )


class Objective:
    """The negative log-likelihood, plus the roughness penalty of any curves.

    The likelihood's arrays are enlarged as the search needs.

    Args:
        spec: The models and the data.
        method: The method that solves the models.
        x: The coordinates at which to size the arrays and the steps. By default, the first guess.
        unknowns: Those of `spec`, if they have been found already.

    Attributes:
        failure: Why a solve last failed.
        most_nodes: Any limit on the grids to which a search may enlarge the arrays.
        optimizer: An optax optimiser, or None for Fisher scoring.
        inflation: The factor by which linkage multiplies variances, once the optimum is known.
        bartlett_factor: That by which a small sample raises ratio statistics, likewise.
        sandwich: The further factor on each parameter's variance that blocks show, likewise.
    """

    def __init__(
        self,
        spec: Specification,
        method: Method,
        x: Vector | None = None,
        unknowns: Unknowns | None = None,
    ) -> None:
        self.spec, self.unknowns = spec, unknowns or Unknowns(spec)
        method = common_method(method, self.unknowns.models.values())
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
            spec.founders.groups,
            SpectrumData(spec.spectra, self.unknowns.misidentified, spec.distortion),
        )
        kind = self.likelihood.terms[0].basis.kind
        self.spec, self.inflation = spec._replace(likelihood=kind), 1.0
        self.bartlett_factor = 1.0
        self.most_nodes: int | None = None
        self.sandwich = np.ones(x.size)
        self.method = METHODS["diffusion"] if kind != "gaussian" else method
        for place in self.unknowns.places:
            self.method.require_derivative(place.leaf.path)
        self.failure, self._failures = "", 0
        self._last: tuple[JointLikelihood, bytes, Score] | None = None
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
        """A copy whose units, and whose range for logarithms, are taken at `x`."""
        other = self.copy()
        other.coordinates = self.unknowns.coordinates_around(x)
        other.roughness = self.roughness.copy(other.coordinates)
        return other

    def at(self, x: Vector) -> tuple[JointLikelihood, Vector]:
        """The likelihood with arrays large enough for `x`, and the values there.

        Raises:
            SolveError: No size is enough.
        """
        values = self.coordinates.values(x)
        self.likelihood = self.likelihood.resize_for(values)
        return self.likelihood, values

    def unpenalised_score(self, x: Vector, patience: float = _PATIENCE) -> Score:
        """The likelihood's score. Its arrays are enlarged after `patience` failed solves."""
        # Searches and REML terms often ask for the last point again. Keeping its score takes a
        # third off the bootstrap of a curve (1.6 s to 1.0 s), and a quarter off a profile.
        if self._last and self._last[0] is self.likelihood and self._last[1] == x.tobytes():
            return self._last[2]
        values = self.coordinates.values(x)
        score, statuses = self.likelihood.score(values)
        while statuses.any():
            self._failures += np.isfinite(patience)
            larger = (
                self.likelihood.enlarge(statuses, self.most_nodes)
                if self._failures > patience
                else None
            )
            if larger is None:
                break
            self.likelihood, self._failures = larger, 0
            score, statuses = larger.score(values)
        if statuses.any() or not np.isfinite(score.loss):
            self.failure = self.likelihood.explain(statuses)
        score = in_coordinates(self.coordinates, x, score, ~statuses.any())
        self._last = (self.likelihood, x.tobytes(), score) if np.isfinite(score.loss) else None
        return score

    def reml_term(self, x: Vector) -> Score:
        """As in `Roughness.reml_term`."""
        probe = self.copy()  # This one keeps its last score.
        return self.roughness.reml_term(
            x, lambda at: probe.unpenalised_score(at, np.inf).information
        )

    def add_penalty(self, score: Score, x: Vector) -> Score:
        """A likelihood's score at `x`, plus the curves' penalty and their REML term."""
        if not (self.roughness.curves and np.isfinite(score.loss)):
            return score
        return self.roughness.penalty_at(x).add_to(add_scores(score, self.reml_term(x)))

    def __call__(self, x: Vector, patience: float = _PATIENCE) -> Score:
        return self.add_penalty(self.unpenalised_score(x, patience), x)

    def score_without_resizing(self, x: Vector) -> Score:
        """The score at a speculative point, whose failure should not enlarge the arrays."""
        return self(x, np.inf)

    def loss_at(self, x: Vector) -> float:
        """The loss of `score_without_resizing`, which costs less without its derivatives."""
        if (cone := self.coordinates.box.cone) and not cone.contains(x):
            return np.inf
        loss, statuses = self.likelihood.plain_loss(self.coordinates.values(x))
        if statuses.any() or not np.isfinite(loss):
            return np.inf
        flat = Score(np.asarray(loss), np.zeros(x.size), np.zeros((x.size, x.size)))
        return float(self.add_penalty(flat, x).loss)
