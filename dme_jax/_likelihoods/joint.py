"""The joint likelihood of independent data sets, whose log is the sum of theirs."""

import functools
import operator
from collections import ChainMap, Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._methods.interface import Method, Trajectory
from .._model.data.observations import Observations
from .._model.numbers import Numbers, is_traced
from .interface import (
    Approximate,
    Basis,
    Blocks,
    Dataset,
    Diagnosable,
    Flag,
    Forecastable,
    Likelihood,
    PredictiveMoments,
    Resizable,
    Score,
    Simulable,
    Simulator,
    Statuses,
)

Ability = TypeVar("Ability", bound=Likelihood)


def _add_scores(scores: Iterable[Score]) -> Score:
    return Score(*(functools.reduce(operator.add, parts) for parts in zip(*scores, strict=True)))


def _concatenate(statuses: Sequence[Any]) -> Statuses:
    return jnp.concatenate(statuses) if is_traced(statuses) else np.concatenate(statuses)


def _require(term: Likelihood, ability: type[Ability], action: str) -> Ability:
    if not isinstance(term, ability):
        raise ValueError(f"The {term.basis.kind} likelihood cannot {action}.")
    return term


class JointLikelihood(Resizable, Diagnosable, Forecastable, Simulable, Approximate):
    """A sum of log-likelihoods, each of its own lines, with one vector of parameters.

    It has every ability. A term that lacks one is passed over, except that it cannot be forecast or
    simulated. The statuses are those of the terms, end to end.
    """

    terms: tuple[Likelihood, ...]

    @classmethod
    def of(cls, *likelihoods: Likelihood) -> "JointLikelihood":
        """The sum of these, any of which may itself be a sum."""
        terms = [term for x in likelihoods for term in (x.terms if isinstance(x, cls) else [x])]
        lines = Counter(line for term in terms for line in term.lines)
        if repeated := [line for line, count in lines.items() if count > 1]:
            raise ValueError(
                f"The line {repeated[0]!r} is in two likelihoods. Its observations share their "
                "drift, so they are not independent. Give each line to one likelihood."
            )
        return cls(tuple(terms))

    def _terms_with(self, ability: type[Ability]) -> list[Ability]:
        return [term for term in self.terms if isinstance(term, ability)]

    def _term_of(self, line: str) -> Likelihood:
        return {name: term for term in self.terms for name in term.lines}[line]

    def _split(self, statuses: Statuses) -> list[tuple[Likelihood, Statuses]]:
        """Each term, with its own statuses."""
        ends = np.cumsum([0, *(term.status_count for term in self.terms)])
        assert ends[-1] == len(statuses), "A term's status_count is not the length of its statuses."
        return [(term, statuses[ends[i] : ends[i + 1]]) for i, term in enumerate(self.terms)]

    # Scoring.

    @property
    def lines(self) -> tuple[str, ...]:
        return tuple(line for term in self.terms for line in term.lines)

    @property
    def basis(self) -> Basis:
        sizes, kinds, contrasted = zip(*(term.basis for term in self.terms), strict=True)
        contrasted = tuple(sorted(set().union(*contrasted)))
        return Basis(sum(sizes), " + ".join(sorted(set(kinds))), contrasted)

    def loss(self, values: Numbers) -> tuple[Float[Array, ""], Statuses]:
        losses, statuses = zip(*(term.loss(values) for term in self.terms), strict=True)
        return functools.reduce(operator.add, losses), _concatenate(statuses)

    def score(self, values: Numbers) -> tuple[Score, Statuses]:
        scores, statuses = zip(*(term.score(values) for term in self.terms), strict=True)
        return _add_scores(scores), _concatenate(statuses)

    def plain_loss(self, values: Numbers) -> tuple[float, Statuses]:
        losses, statuses = zip(*(term.plain_loss(values) for term in self.terms), strict=True)
        return sum(losses), _concatenate(statuses)

    def explain(self, statuses: Statuses) -> str:
        """The message of the first term that failed."""
        parts = self._split(statuses)
        term, own = next((part for part in parts if part[1].any()), parts[0])
        return term.explain(own)

    @property
    def status_count(self) -> int:
        return sum(term.status_count for term in self.terms)

    def is_out_of_range(self, statuses: Statuses) -> Flag:
        flags = (term.is_out_of_range(own) for term, own in self._split(statuses))
        return functools.reduce(operator.or_, flags, np.False_)

    @property
    def is_stackable(self) -> bool:
        return all(term.is_stackable for term in self.terms)

    def restrict(self, values: Numbers) -> Self:
        return type(self)(tuple(term.restrict(values) for term in self.terms))

    @property
    def is_cheap(self) -> bool:
        return all(term.is_cheap for term in self.terms)

    def hold_solves(self, values: Numbers) -> Self:
        return type(self)(tuple(term.hold_solves(values) for term in self.terms))

    @property
    def has_rough_information(self) -> bool:
        return any(term.has_rough_information for term in self.terms)

    # Resizing.

    def needs_larger_arrays(self, statuses: Statuses) -> Flag:
        """Whether some terms failed, and larger arrays may cure them all."""
        curable: Flag = statuses.any()
        for term, own in self._split(statuses):
            can_grow = term.needs_larger_arrays(own) if isinstance(term, Resizable) else False
            curable &= ~own.any() | can_grow
        return curable

    def enlarge(self, statuses: Statuses, most_nodes: int | None = None) -> Self | None:
        terms = []
        for term, own in self._split(statuses):
            if own.any():
                term = term.enlarge(own, most_nodes) if isinstance(term, Resizable) else None
            if term is None:
                return None
            terms.append(term)
        return type(self)(tuple(terms))

    def with_nodes(self, nodes: int) -> Self:
        terms = (x.with_nodes(nodes) if isinstance(x, Resizable) else x for x in self.terms)
        return type(self)(tuple(terms))

    # Diagnostics.

    def residuals(self, values: Numbers) -> dict[str, dict[str, np.ndarray]]:
        tables = (term.residuals(values) for term in self._terms_with(Diagnosable))
        return {line: columns for own in tables for line, columns in own.items()}

    def diagnose(self, values: Numbers) -> str:
        return " ".join(filter(None, (x.diagnose(values) for x in self._terms_with(Diagnosable))))

    def is_regular(self, values: Numbers) -> bool:
        return all(term.is_regular(values) for term in self._terms_with(Diagnosable))

    def inflation(
        self, values: Numbers, covariance: Float[np.ndarray, "parameters parameters"]
    ) -> float:
        """The greatest of the terms' factors."""
        factors = (term.inflation(values, covariance) for term in self._terms_with(Diagnosable))
        return max(factors, default=1.0)

    def bartlett_factor(
        self, values: Numbers, information: Float[np.ndarray, "parameters parameters"]
    ) -> float:
        factors = (x.bartlett_factor(values, information) for x in self._terms_with(Diagnosable))
        return max(factors, default=1.0)

    def blocks(self, values: Numbers) -> Blocks | None:
        """Those of the one term that has any."""
        found = (term.blocks(values) for term in self._terms_with(Diagnosable))
        return next(filter(None, found), None)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(note for term in self._terms_with(Diagnosable) for note in term.notes)

    @property
    def hidden_parameters(self) -> int:
        return sum(term.hidden_parameters for term in self._terms_with(Diagnosable))

    @property
    def profiled_parameters(self) -> int:
        return sum(term.profiled_parameters for term in self._terms_with(Diagnosable))

    # Forecasting.

    def means(self, values: Numbers, line: str, times: Numbers) -> dict[str, np.ndarray]:
        term = _require(self._term_of(line), Forecastable, "forecast")
        return term.means(values, line, times)

    def trajectory(self, values: Numbers, line: str, times: Numbers) -> Trajectory | None:
        term = self._term_of(line)
        return term.trajectory(values, line, times) if isinstance(term, Forecastable) else None

    def long_term_means(
        self, values: Numbers, line: str, times: Numbers
    ) -> PredictiveMoments | None:
        term = self._term_of(line)
        return term.long_term_means(values, line, times) if isinstance(term, Forecastable) else None

    def predictive_moments(
        self, values: Numbers, line: str, times: Numbers, *, given_data: bool
    ) -> PredictiveMoments:
        term = _require(self._term_of(line), Forecastable, "forecast")
        return term.predictive_moments(values, line, times, given_data=given_data)

    def predictive_moments_by_line(
        self, values: Numbers, times: Mapping[str, Numbers], *, given_data: bool
    ) -> dict[str, PredictiveMoments]:
        found = {}
        for term in self.terms:
            if own := {line: times[line] for line in term.lines if line in times}:
                forecasts = _require(term, Forecastable, "forecast")
                found |= forecasts.predictive_moments_by_line(values, own, given_data=given_data)
        return found

    def with_random_forces(self, values: Numbers) -> Self:
        own = (
            x.with_random_forces(values) if isinstance(x, Forecastable) else x for x in self.terms
        )
        return type(self)(tuple(own))

    def points(self, values: Numbers, line: str) -> dict[str, np.ndarray] | None:
        term = self._term_of(line)
        return term.points(values, line) if isinstance(term, Forecastable) else None

    # Simulation.

    def _simulable_terms(self) -> list[Simulable]:
        return [_require(term, Simulable, "simulate data") for term in self.terms]

    def simulate(self, values: Numbers, rng: np.random.Generator, simulator: Simulator) -> Dataset:
        datasets = (term.simulate(values, rng, simulator) for term in self._simulable_terms())
        return {line: data for own in datasets for line, data in own.items()}

    def resample(
        self, values: Numbers, rngs: Sequence[np.random.Generator], simulator: Simulator
    ) -> list[Dataset]:
        each = (term.resample(values, rngs, simulator) for term in self._simulable_terms())
        return [dict(ChainMap(*map(dict, own))) for own in zip(*each, strict=True)]

    def with_dataset(self, dataset: Dataset) -> Self:
        return type(self)(tuple(term.with_dataset(dataset) for term in self._simulable_terms()))

    def with_observations(self, observations: Mapping[str, Observations]) -> Self | None:
        terms = []
        for term in self.terms:
            own = {line: one for line, one in observations.items() if line in term.lines}
            term = term.with_observations(own) if isinstance(term, Simulable) else None
            if term is None:
                return None
            terms.append(term)
        return type(self)(tuple(terms))

    # Approximations.

    @property
    def has_exact_form(self) -> bool:
        return all(term.has_exact_form for term in self._terms_with(Approximate))

    def score_with_means(self, values: Numbers, method: Method) -> Score:
        return _add_scores(
            term.score_with_means(values, method)
            if isinstance(term, Approximate)
            else term.score(values)[0]
            for term in self.terms
        )

    def hold_covariance(self, values: Numbers) -> Self:
        terms = (x.hold_covariance(values) if isinstance(x, Approximate) else x for x in self.terms)
        return type(self)(tuple(terms))
