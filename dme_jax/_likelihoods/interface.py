"""What every likelihood offers to the layers above.

A likelihood is built once, from templates and observations. From then on it is asked only about
`values`, the vector of parameters that fills the templates.
"""

import abc
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float, Int

from .._errors import SolveError
from .._model.data.observations import Observations
from .._model.genetics.matrices import entries_of, is_table
from .._model.genetics.traits import unkeyed
from .._model.model import Model
from .._model.numbers import Lean, Numbers
from .._model.unknowns.free import Value

# How each of a likelihood's solves ended. All are 0 if it can be relied on.
Statuses = Int[np.ndarray, " solves"] | Int[Array, " solves"]
# Observed values by line, in a form that only likelihoods of the same observations read.
Dataset = Mapping[str, Any]
# From a model, times, names of quantities, replicates, a generator and ε, to the true averages.
Simulator = Callable[
    [Model, Numbers, tuple[str, ...], int, np.random.Generator, float],
    Float[np.ndarray, "times quantities"],
]


class Noise(NamedTuple):
    """The variances of each quantity beyond drift and the stated errors, as numbers or steps."""

    extra: Mapping[str, Value]
    shared: Mapping[str, Value]  # Of an effect that all lines have at one time. It may be infinite.
    merges_samples: bool = True  # Whether one sample that several lines list counts once.
    is_held: bool = False  # Whether the covariance of drift is held fixed between rounds.


def variance_of(variances: Mapping[str, Value], key: str, traits: tuple[str, ...]) -> Value:
    """That of one quantity, from a number for all traits, a mapping or a matrix."""
    name, trait = unkeyed(key)
    variance = variances.get(name, np.zeros(()))
    if isinstance(variance, dict):
        return variance.get(trait, np.zeros(()))
    if not is_table(variance):
        return variance
    return entries_of(variance)[traits.index(trait), traits.index(trait)]


class Basis(NamedTuple):
    """What a likelihood is the density of. Only those with the same basis can be compared."""

    size: int
    contrasted: tuple[str, ...] = ()  # Quantities of which only differences between lines count.
    kind: str = "gaussian"


class Score(NamedTuple):
    """Minus the log-likelihood, its gradient, and the Fisher information."""

    loss: Float[np.ndarray, "*batch"]
    gradient: Float[np.ndarray, "*batch parameters"]
    information: Float[np.ndarray, "*batch parameters parameters"]


class PredictiveMoments(NamedTuple):
    """What is expected of one line's observed quantities, free of error of measurement."""

    names: tuple[str, ...]
    means: Float[np.ndarray, "times quantities"]
    jacobian: Float[np.ndarray, "times quantities parameters"]
    variances: Float[np.ndarray, "times quantities"]  # From drift.
    is_skewed: bool = False  # Whether they are of a frequency, whose bands are a Beta density's.


class Likelihood(Lean):
    """The density of some observations under some models.

    `score` and `loss` are pure, and report failures in their statuses. The rest runs on the host,
    and needs a likelihood that is `suited` to the values.
    """

    def with_observations(self, observations: Mapping[str, Observations]) -> Self | None:
        """That of another series of the same quantities and times, if it can share these sizes."""
        return None

    @property
    def is_stackable(self) -> bool:
        """Whether it is quicker to score several under `vmap`."""
        return True

    @abc.abstractmethod
    def score(self, values: Numbers) -> tuple[Score, Statuses]:
        """The score, which need not itself have derivatives."""

    @abc.abstractmethod
    def loss(self, values: Numbers) -> tuple[Float[Array, ""], Statuses]:
        """Minus the log-likelihood, with forward derivatives of any order."""

    def plain_loss(self, values: Numbers) -> tuple[float, Statuses]:
        """The loss alone, on the host. It compiles nothing that `score` has not."""
        score, statuses = self.score(values)
        return float(score.loss), statuses

    @abc.abstractmethod
    def enlarge(self, statuses: Statuses, most_nodes: int | None = None) -> Self | None:
        """With larger arrays that may get past these failures, if there are such."""

    @abc.abstractmethod
    def with_nodes(self, nodes: int) -> Self:
        """With grids of at least this many nodes, where the user has not fixed them."""

    @abc.abstractmethod
    def explain(self, statuses: Statuses) -> str:
        """Why it could not be computed, and the way out."""

    def resize_for(self, values: Numbers) -> Self:
        """With arrays that are large enough for these values.

        Raises:
            SolveError: None are.
        """
        likelihood = self
        while (statuses := likelihood.score(values)[1]).any():
            larger = likelihood.enlarge(statuses)
            if larger is None:
                raise SolveError(likelihood.explain(statuses))
            likelihood = larger
        return likelihood

    @property
    @abc.abstractmethod
    def basis(self) -> Basis:
        """The numbers of which it is the density."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What it made of the observations that it was not told to."""
        return ()

    @property
    def hidden_parameters(self) -> int:
        """How many numbers it estimates by itself, such as a variance from the residuals."""
        return 0

    @property
    def has_rough_information(self) -> bool:
        """Whether `score`'s information only guides a search, and errors need the curvature."""
        return False

    def inflation(
        self, values: Numbers, covariance: Float[np.ndarray, "parameters parameters"]
    ) -> float:
        """By what factor dependence that it leaves out, such as linkage, raises the covariance."""
        return 1.0

    @property
    def has_exact_form(self) -> bool:
        """Whether the exact diffusion gives all that was observed."""
        return True

    def exact_score(self, values: Numbers) -> Score:
        """The score with the exact diffusion in place of an approximate method, where it can be.

        Raises:
            SolveError: It cannot be solved here.
        """
        return self.score(values)[0]

    def hold_covariance(self, values: Numbers) -> Self:
        """With any covariance of drift fixed as it is at these values."""
        return self

    def diagnose(self, values: Numbers) -> str:
        """Why its form may not describe the observations at these values, or else ""."""
        return ""

    def is_regular(self, values: Numbers) -> bool:
        """Whether a ratio to a larger model is about chi-square, if these values are true."""
        return not self.diagnose(values)

    def points(self, values: Numbers, line: str) -> dict[str, np.ndarray] | None:
        """The `time`, `observed`, `lower` and `upper` to plot, if not those of the residuals."""
        return None

    @abc.abstractmethod
    def residuals(self, values: Numbers) -> dict[str, dict[str, np.ndarray]]:
        """For each line, the columns of `Fit.residuals`."""

    @abc.abstractmethod
    def means(self, values: Numbers, line: str, times: Numbers) -> dict[str, np.ndarray]:
        """The expectation of each of a line's quantities, at times in order within its span."""

    @abc.abstractmethod
    def predictive_moments(
        self, values: Numbers, line: str, times: Numbers, *, informed: bool
    ) -> PredictiveMoments:
        """A line at other times: given its observations if `informed`, and otherwise afresh."""

    @abc.abstractmethod
    def simulate(self, values: Numbers, rng: np.random.Generator, simulator: Simulator) -> Dataset:
        """The values that the same experiment might give if it were run again."""

    @abc.abstractmethod
    def with_dataset(self, dataset: Dataset) -> Self:
        """The likelihood of those values."""
