"""Populations of individuals, who are scored, chosen and mated."""

import abc
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from .._methods.locus import Rates
from .._methods.timeline import Arrivals
from .._methods.trait.inflow import mixed_variance, persistence
from .._model.forces import Forces
from .._model.genetics.matrices import diagonal, triangular_root
from .._model.quantities import Quantity
from .._numerics.linear import product
from .budget import require_room
from .forces import Cohort, pulses_of
from .interface import DiscreteReplicates, PerReplicate, Replicates
from .parents import Picks, Scores, SelectionStep, Viability, whole_size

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
    Wright–Fisher model exactly. Where only one sex is selected, there are two. Inbreeding comes
    from further selfing, among as many more parents as keep the effective size at N. Two haploids
    make a zygote, and its meiosis an offspring.

    The migrants of a pulse take the places of offspring, before those are scored. Those of a steady
    inflow take the places of parents, once those are chosen. Under stabilising selection, those who
    are scored have survived among more offspring, by their breeding values.

    Args:
        source: Populations in linkage equilibrium, from which the first offspring are drawn.
        means: Their trait means.
        variances: Their additive covariances.
    """

    loci = 0  # How many of them each individual carries in memory.

    def __init__(self, source: Replicates, means: PerReplicate, variances: PerReplicate) -> None:
        super().__init__(source.model, source.replicates, source.rng)
        self.now, self.deviations = source.now, source.deviations
        self.environmental = np.asarray(source.model.square(source.model.environmental_variance))
        self.noise_root = triangular_root(self.environmental)
        # The source stands as one parent, all of whose offspring's variance is from segregation.
        self.values: PerParent = means[:, None]
        self.segregation: PerParent = variances[:, None] / 2  # The covariance among gametes.
        self.sexes, self.means, self.variances = (slice(0, 1), slice(0, 1)), means, variances
        self.pulse = 0.0  # The share of the coming offspring whom migrants replace.
        self.viability: Viability | None = None  # That of the coming offspring.
        self.applied = [RealisedSelection(0 * means[0], 0 * means[0])] * int(self.now)

    def branch(self, forces: Forces, rng: np.random.Generator) -> Self:
        child = super().branch(forces, rng)
        child.applied = self.applied[: int(self.now)]
        return child

    @abc.abstractmethod
    def _make_offspring(self, pairs: Matings, rates: Rates) -> tuple[Scores, np.ndarray]:
        """The offspring's breeding values, and what else they inherit, along the same two axes."""

    @abc.abstractmethod
    def _source_means(self, rates: Rates) -> Float[np.ndarray, " traits"]:
        """The trait means of the source of migrants."""

    @abc.abstractmethod
    def _make_migrants(self, count: int, rates: Rates) -> tuple[np.ndarray, np.ndarray]:
        """The same for individuals from the source, along one axis."""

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
        inherited = persistence(self.model.population) * between
        self.variances = inherited + 2 * self._over_sexes(self.segregation)

    def average(self, quantity: Quantity, trait: int) -> float:
        values = self.means if quantity.moment == "mean" else diagonal(self.variances)
        return values.mean(axis=0)[trait]

    def receive_pulses(self, rates: Rates) -> None:
        at, shares = np.transpose(pulses_of(self.model))
        if (abs(at - self.now) < 1).any():
            self.pulse = float(Arrivals(at, shares).share_in(np.asarray(self.now)))  # pyright: ignore[reportArgumentType]

    def _with_migrants(
        self, values: Scores, inherited: np.ndarray, share: float, rates: Rates
    ) -> tuple[Scores, np.ndarray]:
        """These individuals, each of whom a migrant replaces with the chance `share`."""
        if share:
            replaced = self.rng.random(values.shape[:2]) < share
            values, inherited = values.copy(), inherited.copy()
            values[replaced], inherited[replaced] = self._make_migrants(replaced.sum(), rates)
        return values, inherited

    def reproduce(self, cohorts: list[Cohort]) -> None:
        population, rates = self.model.population, cohorts[0].rates
        size = float(population.census(population.size(rates.drift)))
        if len(cohorts) == 1:
            parents = self._choose_parents(rates, size)
        else:
            size = whole_size(size, self.rng)
            each = [self._choose_parents(own, size) for _, own in cohorts]
            parents = _mix_cohorts(each, np.array([share for share, _ in cohorts]), self.rng)
        self.applied.append(parents.applied)
        selected, count = slice(0, parents.chosen), parents.values.shape[1]
        self.sexes = selected, slice(parents.chosen, count) if count > parents.chosen else selected
        inflow, self.pulse = float(rates.migration or 0), 0.0
        self._set_parents(*self._with_migrants(parents.values, parents.inherited, inflow, rates))
        self._update_moments()
        self.viability = Viability.of(rates, self.means, self.variances)
        if self.viability is not None:
            self.means, self.variances = self.viability.means, self.viability.variances

    def _mate(self, shape: tuple[int, int]) -> Matings:
        pairs = np.array([self.rng.integers(sex.start, sex.stop, shape) for sex in self.sexes])
        if self.model.population.is_inbred:
            is_selfed = self.rng.random(shape) < self.model.population.selfing
            pairs[1] = np.where(is_selfed, *pairs)
        return pairs

    def _candidates(self, pairs: Matings, rates: Rates) -> tuple[Scores, np.ndarray]:
        """Those among whom parents are chosen: the offspring, and the migrants of any pulse."""
        return self._with_migrants(*self._make_offspring(pairs, rates), self.pulse, rates)

    def _candidate_moments(self, rates: Rates) -> tuple[PerReplicate, PerReplicate]:
        """Their means and G, for which migrants are taken to vary as the offspring do."""
        if not self.pulse:
            return self.means, self.variances
        gap = self._source_means(rates) - self.means
        variances = mixed_variance(self.variances, self.variances, gap, self.pulse)
        return self.means + self.pulse * gap, variances

    def _choose_parents(self, rates: Rates, size: float) -> _Parents:
        """Make a set of offspring, score them, and choose `size` parents among them."""
        rng, rows = self.rng, np.arange(self.replicates)[:, None]
        means, variances = self._candidate_moments(rates)
        phenotypic, link = variances + self.environmental, self.model.link
        # Only a Differential is on the measured scale.
        is_measured = rates.breeding is not None and np.any(rates.breeding.mean)
        if link is not None and is_measured:
            phenotypic = link.measured_variance(rates.expressed(means), phenotypic)
        plan = SelectionStep.of(rates, size, means, phenotypic, rng)
        if plan.others and self.model.population.is_inbred:
            raise ValueError(
                "simulate brings `inbreeding` about by selfing, which needs hermaphrodites, but "
                "only one sex is selected. Leave out `sexes`, or `inbreeding`."
            )
        shape = self.replicates, plan.scored + plan.others
        born = self.replicates, self.viability.born(shape[1]) if self.viability else shape[1]
        require_room(*born, plan.chosen + plan.others, self.loci, len(self.environmental))
        values, inherited = self._candidates(self._mate(born), rates)
        if self.viability is not None:
            alive = self.viability.survivors(values, shape[1], rng)
            values, inherited = values[rows, alive], inherited[rows, alive]

        noise = rng.standard_normal((self.replicates, plan.scored, len(self.environmental)))
        phenotypes = values[:, : plan.scored] + product(noise, self.noise_root.T)
        measured = phenotypes if link is None else link.measured(rates.expressed(phenotypes))
        picks = plan.choose(measured if is_measured else phenotypes, rng)
        applied = RealisedSelection(*_differentials(measured, picks), plan.shortfall(measured))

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
