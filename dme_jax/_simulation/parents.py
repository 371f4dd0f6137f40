"""How many individuals are scored in a generation, and which of them become parents.

The candidates are independent offspring, so their order is already a random one.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtri

from .._methods.locus import Breeding, Rates
from .._model.genetics.matrices import diagonal, precision
from .._model.selection import PARTS
from .._numerics.linear import apply
from .interface import PerReplicate

Scores = Float[np.ndarray, "replicates scored *traits"]
Picks = Int[np.ndarray, "replicates parents"]

_ROUNDING = 1e-3  # The share by which rounding N may change the drift.
_MOST_PER_PARENT = 200  # The most that are scored for each parent, unless the user says so.
_FEWEST_COMPETING = 200  # Fitness relative to that of so many weakens selection by 1 part in 200.
_SHARES = np.geomspace(0.999, 1 / _MOST_PER_PARENT, 200)
_INTENSITIES = np.exp(-(ndtri(_SHARES) ** 2) / 2) / math.sqrt(2 * math.pi) / _SHARES
_IDLE = Breeding(**{name: np.asarray(PARTS[name][0]) for name in Breeding._fields})  # pyright: ignore[reportArgumentType]


class SelectionStep(NamedTuple):
    """The choice of `chosen` parents from `scored`, and `others` of an unselected sex."""

    scored: int
    chosen: int
    others: int
    kept: Float[np.ndarray, " traits"]
    direction: Float[np.ndarray, " traits"]
    # Differentials are met by truncation on one index, whose weights are P⁻¹S in proportion.
    weights: Float[np.ndarray, " traits"]
    differential: float  # That of the index.
    width: Float[np.ndarray, " traits"] | None
    optimum: PerReplicate | None

    @classmethod
    def of(
        cls,
        rates: Rates,
        size: float,
        means: PerReplicate,
        phenotypic: PerReplicate,
        rng: np.random.Generator,
    ) -> "SelectionStep":
        """To choose `size` parents from offspring with these means and phenotypic covariances."""
        breeding, ones = (
            _IDLE if rates.breeding is None else rates.breeding,
            np.ones(means.shape[1]),
        )
        wanted, measured = np.asarray(breeding.mean * ones), np.asarray(breeding.measured * ones)
        index = wanted
        if wanted.size > 1 and wanted.any():
            index = precision(phenotypic.mean(axis=0) * np.outer(measured, measured)) @ wanted
            index = index if index.any() else wanted
        index = index / (index[abs(index).argmax()] or 1)
        chosen, others = whole_size(size, rng), 0
        if breeding.share < 1:
            chosen, others = (chosen + 1) // 2, max(chosen // 2, 1)
        draft = cls(
            scored=chosen,
            chosen=chosen,
            others=others,
            kept=np.asarray(breeding.kept * ones),
            direction=np.asarray(breeding.direction * ones),
            weights=np.asarray(index),
            differential=float(index @ wanted),
            width=np.asarray(breeding.width) if np.any(breeding.width < _IDLE.width) else None,
            optimum=None if rates.optimum is None else np.asarray(rates.optimum),
        )
        if not breeding.scored:
            return draft._replace(scored=round(chosen * draft._per_parent(means, phenotypic)))
        require_enough(size, float(breeding.scored), draft.kept.prod())
        scored = round(float(breeding.scored) * chosen / (chosen + others))
        return draft._replace(scored=max(scored, chosen))

    def _per_parent(self, means: PerReplicate, phenotypic: PerReplicate) -> float:
        """How many to score for each parent, if the model does not say."""
        if self.width is not None:
            # So many that nobody within three standard deviations has to count as two parents.
            distance, total = abs(means - self.optimum), self.width**2 + diagonal(phenotypic)
            nearest = np.maximum(distance - 3 * np.sqrt(diagonal(phenotypic)), 0)
            excess = (
                distance**2 / total - (nearest / self.width) ** 2 + np.log(total / self.width**2)
            )
            needed = math.exp(min(excess.sum(axis=1).max() / 2, math.log(_MOST_PER_PARENT)))
            return max(needed, _FEWEST_COMPETING / self.chosen) / self.kept.prod()
        if self.differential:
            # The best reach an intensity that varies by about 1/√N, so leave room for that.
            variance = (phenotypic @ self.weights @ self.weights).min()
            intensity = abs(self.differential) / math.sqrt(max(variance, 1e-300))
            return float(
                np.interp(intensity + 2 / math.sqrt(self.chosen), _INTENSITIES, 1 / _SHARES)
            )
        return 1 / self.kept.prod()

    def choose(self, phenotypes: Scores, rng: np.random.Generator) -> Picks:
        """The parents among those scored. Each trait in turn keeps its share of those left."""
        rows = np.arange(len(phenotypes))[:, None]
        left = np.broadcast_to(np.arange(self.scored), phenotypes.shape[:2])

        def cull(scores: Scores, cut: Int[np.ndarray, " replicates"], count: int) -> Picks:
            return left[_survivors(_ranks(scores), cut, count)].reshape(-1, count)

        if self.differential:
            scores = phenotypes @ self.weights
            return cull(scores, _cut_to_meet(scores, self.chosen, self.differential), self.chosen)
        for i in np.flatnonzero((self.direction != 0) | (self.kept < 1)):
            count = max(round(self.kept[i] * left.shape[1]), self.chosen)
            cut = np.full(len(left), int(self.direction[i]) * (left.shape[1] - count))
            is_whole = left.shape[1] == phenotypes.shape[1]
            left = cull(phenotypes[..., i] if is_whole else phenotypes[rows, left, i], cut, count)
        if self.width is None:
            return left[:, : self.chosen]
        assert self.optimum is not None
        distances = (phenotypes[rows, left] - self.optimum[:, None]) / self.width
        return left[rows, _sample_by_fitness(-np.sum(distances**2, axis=-1) / 2, self.chosen, rng)]

    def shortfall(self, phenotypes: Scores) -> float:
        """By how much even the most extreme miss the differential, as a share of it."""
        if not self.differential:
            return 0.0
        ordered = np.sort(phenotypes @ self.weights / self.differential, axis=1)
        reached = ordered[:, -self.chosen :].mean(axis=1) - ordered.mean(axis=1)
        return float(np.maximum(1 - reached, 0).mean())


class Viability(NamedTuple):
    """Stabilising selection on the offspring's breeding values, and the survivors' moments."""

    stabilizing: Float[np.ndarray, "traits traits"]
    optimum: PerReplicate
    means: PerReplicate
    variances: PerReplicate
    shift: float  # Of the mean, in standard deviations, in the population where it is largest.

    @classmethod
    def of(cls, rates: Rates, means: PerReplicate, variances: PerReplicate) -> "Viability | None":
        """That of offspring with these means and G, which are taken as normal for its moments."""
        if rates.stabilizing is None or not np.any(rates.stabilizing):
            return None
        strength, optimum = np.asarray(rates.stabilizing), np.asarray(rates.optimum)
        narrowing = strength @ np.linalg.inv(np.eye(len(strength)) + variances @ strength)
        gradient = apply(narrowing, optimum - means)
        change, lost = apply(variances, gradient), variances @ narrowing @ variances
        shift = math.sqrt(abs(np.sum(gradient * change, axis=1)).max())
        return cls(strength, optimum, means + change, variances - lost, shift)

    def born(self, survivors: int) -> int:
        """So many that nobody within two standard deviations has to survive twice."""
        each = math.exp(min(2 * self.shift, math.log(_MOST_PER_PARENT)))
        return max(math.ceil(1.5 * each * survivors), _FEWEST_COMPETING)

    def survivors(self, values: Scores, count: int, rng: np.random.Generator) -> Picks:
        distances = values - self.optimum[:, None]
        log_fitness = -np.sum(distances @ self.stabilizing * distances, axis=-1) / 2
        return rng.permuted(_sample_by_fitness(log_fitness, count, rng), axis=1)


def require_enough(size: float, scored: float, kept: float) -> None:
    """Raise unless those kept are enough to be the parents, but for rounding."""
    if kept * scored < size - 1:
        source = f"scored is {scored:g}" + (f" and kept is {kept:g}" if kept < 1 else "")
        raise ValueError(
            f"population_size asks for {size:g} parents, but {source}, which leaves only "
            f"{kept * scored:g}. Score more individuals, or lower population_size."
        )


def whole_size(size: float, rng: np.random.Generator) -> int:
    """N, or else one of the whole numbers on either side, so that 1/N averages as it should."""
    nearest, fewer = max(1, round(size)), math.floor(size)
    if fewer < 1 or abs(nearest / size - 1) <= _ROUNDING:
        return nearest
    return fewer + int(rng.random() < (1 - fewer / size) * (fewer + 1))


def _ranks(phenotypes: Scores) -> Int[np.ndarray, "replicates scored"]:
    ranks = np.empty(phenotypes.shape, dtype=np.int32)
    ranks[np.arange(len(ranks))[:, None], phenotypes.argsort(axis=1)] = np.arange(len(ranks.T))
    return ranks


def _survivors(
    ranks: Int[np.ndarray, "replicates scored"], cut: Int[np.ndarray, " replicates"], count: int
) -> Bool[np.ndarray, "replicates scored"]:
    """The first `count` who are left once the `cut` lowest, or the −`cut` highest, are culled."""
    left = (ranks >= cut[:, None]) & (ranks < ranks.shape[1] + cut[:, None])
    return left & (left.cumsum(axis=1, dtype=np.int32) <= count)


def _cut_to_meet(phenotypes: Scores, count: int, target: float) -> Int[np.ndarray, " replicates"]:
    """The number to cull so that the differential is nearest to `target`, found by bisection."""
    ranks, aim = _ranks(phenotypes), phenotypes.mean(axis=1) + target

    def excess(cut: Int[np.ndarray, " replicates"]) -> PerReplicate:
        return np.einsum("ij,ij->i", phenotypes, _survivors(ranks, cut, count)) / count - aim

    high = np.full(len(phenotypes), phenotypes.shape[1] - count)
    low = -high
    while (high - low).max() > 1:
        middle = (low + high) // 2
        is_over = excess(middle) > 0
        low, high = np.where(is_over, low, middle), np.where(is_over, middle, high)
    return np.where(abs(excess(low)) < abs(excess(high)), low, high)


def _sample_by_fitness(log_fitness: Scores, count: int, rng: np.random.Generator) -> Picks:
    """Stochastic universal sampling of `count` parents, in proportion to their fitness.

    An individual is taken twice only if its expected number is above 1.
    """
    totals = np.exp(log_fitness - log_fitness.max(axis=1, keepdims=True)).cumsum(axis=1)
    # Evenly spaced pointers along the cumulative fitness: how many lie before each one's end.
    passed = np.floor(totals / totals[:, -1:] * count + rng.random((len(totals), 1)))
    times = np.diff(np.minimum(passed, count).astype(int), axis=1, prepend=0)
    return np.repeat(np.arange(times.size), times.ravel()).reshape(-1, count) % times.shape[1]
