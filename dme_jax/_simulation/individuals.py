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
from .parents import Picks, Round, Scores, whole_size
from .regimes import Cohort
from .stock import DiscreteStock, PerReplicate, Stock

PerParent = Float[np.ndarray, "replicates parents *more"]
Matings = Int[np.ndarray, "2 replicates offspring"]  # Each offspring's mother and father.


class Applied(NamedTuple):
    """A generation's selection as it turned out, averaged over the populations."""

    differential: Float[np.ndarray, " traits"]
    variance_change: Float[np.ndarray, " traits"]
    shortfall: float = 0.0  # The share of a `Differential` that was out of reach.


class _Parents(NamedTuple):
    values: PerParent
    inherited: PerParent
    chosen: int  # So many come first. Any others are of a sex that is not selected.
    applied: Applied


class Individuals(DiscreteStock):
    """The parents of the present generation.

    They are hermaphrodites who may self, so that without selection each locus follows the
    Wright–Fisher model exactly. Where only one sex is selected, there are two.

    Args:
        source: Populations in linkage equilibrium, from which the first offspring are drawn.
        means: Their trait means.
        variances: Their additive covariances.
    """

    loci = 0  # How many of them each individual carries in memory.

    def __init__(self, source: Stock, means: PerReplicate, variances: PerReplicate) -> None:
        super().__init__(source.model, source.replicates, source.rng)
        self.now, self.strayed = source.now, source.strayed
        self.environmental = np.asarray(source.model.square(source.model.environmental_variance))
        self.noise_root = triangular_root(self.environmental)
        # The source stands as one parent, all of whose offspring's variance is from segregation.
        self.values: PerParent = means[:, None]
        self.segregation: PerParent = variances[:, None] / 2  # The covariance among gametes.
        self.sexes, self.means, self.variances = (slice(0, 1), slice(0, 1)), means, variances
        self.applied = [Applied(0 * means[0], 0 * means[0])] * int(self.now)

    def branch(self, forces: Forces, rng: np.random.Generator) -> Self:
        heir = super().branch(forces, rng)
        heir.applied = self.applied[: int(self.now)]
        return heir

    @abc.abstractmethod
    def _conceive(self, pairs: Matings, rates: Rates) -> tuple[Scores, np.ndarray]:
        """The offspring's breeding values, and what else they inherit, along the same two axes."""

    @abc.abstractmethod
    def _succeed(self, values: PerParent, inherited: np.ndarray) -> None:
        """Make these offspring the parents, with their `values` and `segregation`."""

    def _over_sexes(self, x: Float[np.ndarray, "replicates parents *more"]) -> np.ndarray:
        """The mean of the parents, to which each sex gives half."""
        first, second = self.sexes
        return (
            _mean(x[:, first])
            if first == second
            else (_mean(x[:, first]) + _mean(x[:, second])) / 2
        )

    def _take_stock(self) -> None:
        """Find the means, and G among all possible offspring: between families, and within them."""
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
            parents = self._chosen(cohorts[0].rates)
        else:
            population = self.model.population
            size = whole_size(population.size(float(cohorts[0].rates.drift)), self.rng)
            drift = population.drift(size)
            each = [self._chosen(rates._replace(drift=drift)) for _, rates in cohorts]
            parents = _mixed(each, np.array([share for share, _ in cohorts]), self.rng)
        self.applied.append(parents.applied)
        selected, count = slice(0, parents.chosen), parents.values.shape[1]
        self.sexes = selected, slice(parents.chosen, count) if count > parents.chosen else selected
        self._succeed(parents.values, parents.inherited)
        self._take_stock()

    def _chosen(self, rates: Rates) -> _Parents:
        """From a brood of their own."""
        rng, rows = self.rng, np.arange(self.replicates)[:, None]
        size = self.model.population.size(float(rates.drift))
        plan = Round.of(rates, size, self.means, self.variances + self.environmental, rng)
        shape = self.replicates, plan.scored + plan.others
        require_room(*shape, plan.chosen + plan.others, self.loci, len(self.environmental))
        pairs = np.array([rng.integers(sex.start, sex.stop, shape) for sex in self.sexes])
        values, inherited = self._conceive(pairs, rates)

        noise = rng.standard_normal((self.replicates, plan.scored, len(self.environmental)))
        phenotypes = values[:, : plan.scored] + product(noise, self.noise_root.T)
        picks = plan.choose(phenotypes, rng)
        applied = Applied(*_changes(phenotypes, picks), plan.shortfall(phenotypes))

        if plan.others:
            picks = np.hstack([picks, np.tile(np.arange(plan.scored, shape[1]), (shape[0], 1))])
        return _Parents(values[rows, picks], inherited[rows, picks], plan.chosen, applied)


def _mixed(
    cohorts: list[_Parents], shares: Float[np.ndarray, " cohorts"], rng: np.random.Generator
) -> _Parents:
    """Each cohort's share of the parents, which each population rounds up or down at random."""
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
    applied = Applied(mean, shares @ (changes + between), float(shares @ shortfalls))
    return _Parents(values, inherited, chosen, applied)


def _mean(x: Float[np.ndarray, "replicates individuals *more"]) -> PerReplicate:
    """Over individuals. With few of them, `np.mean` would cost several times as much."""
    return x.sum(axis=1) / x.shape[1]


def _covariance(x: Scores) -> Float[np.ndarray, "replicates traits traits"]:
    centred = x - _mean(x)[:, None]
    return centred.mT @ centred / x.shape[1]


def _changes(phenotypes: Scores, picks: Picks) -> tuple[np.ndarray, np.ndarray]:
    """The parents' mean and variance, less those of all who were scored."""
    parents = phenotypes[np.arange(len(picks))[:, None], picks]
    differential = (_mean(parents) - _mean(phenotypes)).mean(axis=0)
    if picks.shape[1] == 1:
        return differential, 0 * differential
    after, before = (diagonal(_covariance(x)) / (1 - 1 / x.shape[1]) for x in (parents, phenotypes))
    return differential, (after - before).mean(axis=0)
