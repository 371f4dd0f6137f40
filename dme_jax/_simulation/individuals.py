"""Populations of individuals, who are scored, chosen and mated at random."""

import abc
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from .._methods.locus import Rates
from .._model.forces import Forces
from .._model.genetics.matrices import diagonal, triangular_root
from .._model.quantities import Quantity
from .._numerics.linear import product
from .budget import require_room
from .forces import Cohort
from .interface import DiscreteReplicates, PerReplicate, Replicates
from .parents import Picks, Scores, SelectionStep, whole_size

PerParent = Float[np.ndarray, "replicates parents *more"]
Matings = Int[np.ndarray, "2 replicates offspring"]  # Each offspring's mother and father.


class RealisedSelection(NamedTuple):
    """The selection realised in a generation, averaged over the populations."""

    differential: Float[np.ndarray, " traits"]
    variance_change: Float[np.ndarray, " traits"]
    shortfall: float = 0.0  # The share of a `Differential` that was out of reach.


class _Parents(NamedTuple):
    values: PerParent
    inherited: PerParent
    chosen: int  # The number selected, who come first. Any others are of the unselected sex.
    applied: RealisedSelection


class Individuals(DiscreteReplicates):
    """The parents of the present generation.

    They are hermaphrodites who may self, so that without selection each locus follows the
    Wright–Fisher model exactly. Where only one sex is selected, there are two.

    Args:
        source: Populations in linkage equilibrium, from which the first offspring are drawn.
        means: Their trait means.
        variances: Their additive covariances.
    """

    loci = 0  # How many of them each individual carries in memory.

    def __init__(self, source: Replicates, means: PerReplicate, variances: PerReplicate) -> None:
        super().__init__(source.model, source.replicates, source.rng)
        self.now, self.optimum_deviation = source.now, source.optimum_deviation
        self.environmental = np.asarray(source.model.square(source.model.environmental_variance))
        self.noise_root = triangular_root(self.environmental)
        # The source stands as one parent, all of whose offspring's variance is from segregation.
        self.values: PerParent = means[:, None]
        self.segregation: PerParent = variances[:, None] / 2  # The covariance among gametes.
        self.sexes, self.means, self.variances = (slice(0, 1), slice(0, 1)), means, variances
        self.applied = [RealisedSelection(0 * means[0], 0 * means[0])] * int(self.now)

    def branch(self, forces: Forces, rng: np.random.Generator) -> Self:
        child = super().branch(forces, rng)
        child.applied = self.applied[: int(self.now)]
        return child

    @abc.abstractmethod
    def _make_offspring(self, pairs: Matings, rates: Rates) -> tuple[Scores, np.ndarray]:
        """The offspring's breeding values, and what else they inherit, along the same two axes."""

    @abc.abstractmethod
    def _set_parents(self, values: PerParent, inherited: np.ndarray) -> None:
        """Make these offspring the parents, with their `values` and `segregation`."""

    def _over_sexes(self, x: Float[np.ndarray, "replicates parents *more"]) -> np.ndarray:
        """The mean of the parents, to which each sex gives half."""
        first, second = self.sexes
        mean = x[:, first].mean(axis=1)
        return mean if first == second else (mean + x[:, second].mean(axis=1)) / 2

    def _update_moments(self) -> None:
        """Find the means, and G among all possible offspring, between and within families."""
        first, second = self.sexes
        between = _covariance(self.values[:, first])
        if first != second:
            between = (between + _covariance(self.values[:, second])) / 2
        self.means = self._over_sexes(self.values)
        self.variances = between / 2 + 2 * self._over_sexes(self.segregation)

    def average(self, quantity: Quantity, trait: int) -> float:
        values = self.means if quantity.moment == "mean" else diagonal(self.variances)
        return values.mean(axis=0)[trait]

    def reproduce(self, cohorts: list[Cohort]) -> None:
        if len(cohorts) == 1:
            parents = self._choose_parents(cohorts[0].rates)
        else:
            population = self.model.population
            size = whole_size(population.size(float(cohorts[0].rates.drift)), self.rng)
            drift = population.drift(size)
            each = [self._choose_parents(rates._replace(drift=drift)) for _, rates in cohorts]
            parents = _mix_cohorts(each, np.array([share for share, _ in cohorts]), self.rng)
        self.applied.append(parents.applied)
        selected, count = slice(0, parents.chosen), parents.values.shape[1]
        self.sexes = selected, slice(parents.chosen, count) if count > parents.chosen else selected
        self._set_parents(parents.values, parents.inherited)
        self._update_moments()

    def _choose_parents(self, rates: Rates) -> _Parents:
        """Make a set of offspring, score them, and choose the next parents among them."""
        rng, rows = self.rng, np.arange(self.replicates)[:, None]
        size = self.model.population.size(float(rates.drift))
        plan = SelectionStep.of(rates, size, self.means, self.variances + self.environmental, rng)
        shape = self.replicates, plan.scored + plan.others
        require_room(*shape, plan.chosen + plan.others, self.loci, len(self.environmental))
        pairs = np.array([rng.integers(sex.start, sex.stop, shape) for sex in self.sexes])
        values, inherited = self._make_offspring(pairs, rates)

        noise = rng.standard_normal((self.replicates, plan.scored, len(self.environmental)))
        phenotypes = values[:, : plan.scored] + product(noise, self.noise_root.T)
        picks = plan.choose(phenotypes, rng)
        applied = RealisedSelection(*_differentials(phenotypes, picks), plan.shortfall(phenotypes))

        if plan.others:
            picks = np.hstack([picks, np.tile(np.arange(plan.scored, shape[1]), (shape[0], 1))])
        return _Parents(values[rows, picks], inherited[rows, picks], plan.chosen, applied)


def _mix_cohorts(
    cohorts: list[_Parents], shares: Float[np.ndarray, " cohorts"], rng: np.random.Generator
) -> _Parents:
    """Parents from each cohort by its share, which each population rounds at random."""
    (replicates, count), chosen = cohorts[0].values.shape[:2], cohorts[0].chosen
    pointers = (np.arange(chosen) + rng.random((replicates, 1))) / chosen
    origins = rng.permuted(np.searchsorted(shares.cumsum()[:-1], pointers), axis=1)
    taken = np.pad(origins, ((0, 0), (0, count - chosen))), *np.ogrid[:replicates, :count]
    values = np.stack([one.values for one in cohorts])[taken]
    inherited = np.stack([one.inherited for one in cohorts])[taken]
    differentials, changes, shortfalls = map(
        np.array, zip(*(one.applied for one in cohorts), strict=True)
    )
    mean = shares @ differentials
    between = (differentials - mean) ** 2
    applied = RealisedSelection(mean, shares @ (changes + between), float(shares @ shortfalls))
    return _Parents(values, inherited, chosen, applied)


def _covariance(x: Scores) -> Float[np.ndarray, "replicates traits traits"]:
    centred = x - x.mean(axis=1, keepdims=True)
    return centred.mT @ centred / x.shape[1]


def _differentials(phenotypes: Scores, picks: Picks) -> tuple[np.ndarray, np.ndarray]:
    """The parents' mean and variance, less those of all who were scored."""
    parents = phenotypes[np.arange(len(picks))[:, None], picks]
    differential = (parents.mean(axis=1) - phenotypes.mean(axis=1)).mean(axis=0)
    if picks.shape[1] == 1:
        return differential, 0 * differential
    after, before = (diagonal(_covariance(x)) / (1 - 1 / x.shape[1]) for x in (parents, phenotypes))
    return differential, (after - before).mean(axis=0)
