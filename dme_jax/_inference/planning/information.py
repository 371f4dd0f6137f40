"""The expected (Fisher) information of a design, and the errors and the power that follow from it.

A Gaussian or Poisson likelihood's `score` gives the expectation itself, whatever its data. That of
counts only guides a search. Its expectation is the variance of the gradient, over simulated loci.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ..._likelihoods.interface import Resizable, Separable
from ..._simulation.populations import true_values
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Matrix
from ..optimise.smoothing import inverse
from .design import Design
from .null import Null

_LOCI = 4000  # That are simulated. They give a standard error to 1 or 2%.
_LEAST_EXPERIMENTS = 200  # Among those, for the spread between them to be known.
_RESAMPLED = 20_000
# An error of this many steps of a search is infinite, as is a variance that correlation with other
# parameters inflates so much. The solvers' own error would keep either finite.
_MOST_STEPS, _MOST_INFLATION = 1e4, 1e8
_EVEN, _HALVINGS = 1.15, 5  # A stretch is halved if the error changes by more along it.

PerExperiment = Float[np.ndarray, "experiments loss+parameters"]


class SimulatedLoci:
    """Many experiments on counts, as the independent loci of one likelihood.

    Attributes:
        count: Of the experiments.
        replicates: How many of them make up the design.
    """

    def __init__(self, design: Design, objective: Objective) -> None:
        loci = max(one.loci or 1 for one in objective.spec.observations.values())
        self.count, self.replicates = math.ceil(_LOCI / loci), 1
        if "source_sample_size" not in design.options:  # That ties the replicates together.
            self.replicates, design = design.replicates, design.with_options(replicates=1)
        self._objective = design.with_more_loci(self.count).objective()
        self._truth = self._objective.coordinates.values(self._objective.coordinates.initial)
        self.objective = self._drawn(self._truth)
        self._at_truth = self._scores(self.objective, self._truth)

    @property
    def are_many(self) -> bool:
        return self.count >= _LEAST_EXPERIMENTS

    def _drawn(self, values: Vector) -> Objective:
        likelihood = self._objective.likelihood = self._objective.likelihood.resize_for(values)
        dataset = likelihood.simulate(values, np.random.default_rng(1), true_values)
        return self._objective.with_dataset(dataset)

    @staticmethod
    def _scores(objective: Objective, values: Vector) -> list[np.ndarray]:
        counts = objective.likelihood.terms[0]
        assert isinstance(counts, Separable)
        return counts.scores_by_locus(values)

    def information(self, values: Vector) -> Matrix:
        is_truth = np.array_equal(values, self._truth)
        scores = self._at_truth if is_truth else self._scores(self._drawn(values), values)
        gradients = np.concatenate(scores)[:, 1:]
        return gradients.T @ gradients * self.replicates / self.count

    def scores(self, values: Vector | None = None) -> PerExperiment:
        """Each experiment's loss and gradient at these values, or else at the truth."""
        scores = self._at_truth if values is None else self._scores(self.objective, values)
        return np.concatenate(scores).reshape(-1, self.count, self._truth.size + 1).sum(axis=0)


class Slope(NamedTuple):
    """How far from quadratic the log-likelihood is along one parameter.

    Attributes:
        ratios: The standard error one error below the truth and one above, over that at the truth.
        scatter: The coefficient of variation of the information between experiments, if known.
    """

    ratios: Float[np.ndarray, " 2"]
    scatter: float = 0.0


class Information:
    """The expected information of a design, as a function of the true values.

    Attributes:
        truth: The values of the parameters.
        covariance: Of their estimates. It is huge but finite where they are not determined.
        errors: Their standard errors, which are infinite there.
    """

    def __init__(self, design: Design, objective: Objective) -> None:
        self.coordinates = coordinates = objective.coordinates
        terms, x = objective.likelihood.terms, coordinates.initial
        self._terms = [term for term in terms if not isinstance(term, Separable)]
        self._loci = SimulatedLoci(design, objective) if len(self._terms) < len(terms) else None
        self.truth = coordinates.values(x)
        self._steps = coordinates.box.max_step(x) * coordinates.derivatives(x)
        information = self.at(self.truth)
        self.covariance = self._inverse(information)
        variances = np.diag(self.covariance)
        is_lost = variances * np.diag(information) > _MOST_INFLATION
        is_lost |= variances > (_MOST_STEPS * self._steps) ** 2
        is_lost |= x.size > objective.likelihood.basis.size and self._loci is None
        self.errors = np.where(is_lost, np.inf, variances**0.5)

    def at(self, values: Vector) -> Matrix:
        """Raises a `SolveError` if the model cannot be solved there."""
        total = self._loci.information(values) if self._loci else np.zeros(2 * values.shape)
        for i, term in enumerate(self._terms):
            score, statuses = term.score(values)
            if statuses.any() and isinstance(term, Resizable):
                self._terms[i] = term.resize_for(values)
                score = self._terms[i].score(values)[0]
            total = total + score.information
        return total

    def _inverse(self, information: Matrix) -> Matrix:
        ridge = np.diag((1e3 * _MOST_STEPS * self._steps) ** -2)
        return inverse(information + ridge, self._steps)[0]

    def _moved(self, values: Vector, move: Vector) -> Vector:
        """The values after as much of a move as their ranges allow. A logarithm keeps its sign."""
        coordinates, moved = self.coordinates, values + move
        moved = np.where(coordinates.is_log & (moved * values < values**2 / 4), values / 4, moved)
        moved = moved.clip(coordinates.lower, coordinates.upper)
        cone = coordinates.box.cone
        if cone is not None and not cone.contains(coordinates.of(moved)) and move.any():
            return self._moved(values, np.where(abs(move) > 1e-9 * self._steps, move / 2, 0))
        return moved

    def slope(self, i: int) -> Slope:
        """That along parameter `i`, with the others at their conditional optima."""
        move = self.covariance[i] / self.errors[i] * np.isfinite(self.errors)
        ends = [self._moved(self.truth, side * move) for side in (-1, 1)]
        if self._loci is None or self._terms or not self._loci.are_many:
            errors = [self._inverse(self.at(end))[i, i] ** 0.5 for end in ends]
            return Slope(np.array(errors) / self.errors[i])
        # The observed information of each experiment, between the truth and each end.
        here, observed = self._loci.scores()[:, 1:], []
        for end in ends:
            changes = (self._loci.scores(end)[:, 1:] - here) @ (end - self.truth)
            expected = np.mean((here @ (end - self.truth)) ** 2)
            observed.append(changes / expected if expected else np.ones(len(here)))
        scatter = np.mean(observed, axis=0).std() / self._loci.replicates**0.5
        return Slope(np.mean(observed, axis=1).clip(1e-9) ** -0.5, float(scatter))

    def power(self, null: Null, level: float) -> tuple[float, Vector]:
        """The chance that a likelihood-ratio test rejects, and the null's nearest values."""
        critical, bounds = (
            null.critical_value(self.coordinates, level),
            null.bounds_met(self.coordinates),
        )
        if self._loci and self._loci.are_many and not (self._terms or bounds):
            ratios, nearest = self._ratios(self._loci, null)
            return float(np.mean(ratios > critical)), nearest
        gap = null.contrasts @ (null.project(self.truth) - self.truth)
        if not gap.any():
            return level, self.truth
        distance, nearest, _ = self._distance(null, gap, self.truth, self.covariance, _HALVINGS)
        if bounds == gap.size == 1:
            return float(special.ndtr(distance - critical**0.5)), nearest
        beyond = 1 - special.chndtr(critical, gap.size, min(distance**2, 1e6))
        return float(beyond), nearest

    def _distance(
        self, null: Null, gap: Vector, values: Vector, covariance: Matrix, halvings: int
    ) -> tuple[float, Vector, Matrix]:
        """The length in standard errors of a path that moves the null's contrasts by `gap`.

        The error changes along it, most of all for a variance. Counting each stretch in its own
        error is the variance-stabilising transformation. The other parameters follow as their
        conditional optima. It also gives the values and the covariance at the end.
        """

        def weights(covariance: Matrix) -> Vector:
            own = null.contrasts @ covariance @ null.contrasts.T
            return inverse(own, np.full(gap.size, 1e100))[0] @ gap

        move = covariance @ null.contrasts.T @ weights(covariance)
        end = self._moved(values, move.clip(-4 * self._steps, 4 * self._steps))
        end[null.constrained] += null.contrasts @ (values - end) + gap
        end = end.clip(self.coordinates.lower, self.coordinates.upper)
        there = self._inverse(self.at(end))
        first, last = (max(gap @ weights(one), 1e-200) ** 0.5 for one in (covariance, there))
        if halvings and max(first, last) > max(_EVEN * min(first, last), 0.02):
            near, end, there = self._distance(null, gap / 2, values, covariance, halvings - 1)
            far, end, there = self._distance(null, gap / 2, end, there, halvings - 1)
            return near + far, end, there
        # This is exact if the error is linear in the values.
        return float(first / special.exprel(np.log(first / last))), end, there

    def _ratios(self, loci: SimulatedLoci, null: Null) -> tuple[np.ndarray, Vector]:
        """Likelihood ratios of simulated experiments, and the null's best values for them all.

        How much counts tell depends on the path that the frequency happens to take, so the ratio
        is far from a non-central chi-square. Each fit is one step of Fisher scoring.
        """
        nearest, _ = null.fit(loci.objective, self.coordinates.initial)
        here, there, size = loci.scores(), loci.scores(nearest), nearest.size
        parts = np.c_[there[:, 0] - here[:, 0], here[:, 1:], there[:, 1:] @ null.directions]
        # The gradient at the truth is expected to be 0, which makes it a control variate.
        gradients = here[:, 1:] * self._steps
        mean = gradients.mean(axis=0)
        parts -= mean @ np.linalg.lstsq(gradients - mean, parts, rcond=1e-7)[0]
        rng = np.random.default_rng(0)
        sums = sum(rng.choice(parts, _RESAMPLED) for _ in range(loci.replicates))
        gain, *both = np.split(sums, [1, 1 + size], axis=1)
        steps = [np.sum(g @ self._inverse(g.T @ g / len(g)) * g, axis=1) for g in both]
        return 2 * gain[:, 0] + steps[0] - steps[1], nearest
