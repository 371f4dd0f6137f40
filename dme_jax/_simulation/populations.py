"""Independent Wright–Fisher populations, and their averages through time."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._errors import SolveError
from .._methods.interface import CAUSES, Status
from .._methods.locus import LocusForces, Rates
from .._methods.stationary import equilibrium_rates, plan_start, start_rule, stationary_masses
from .._methods.wright_density import slope
from .._model.genetics.loci import Loci
from .._model.genetics.matrices import triangular_root
from .._model.model import Model
from .._model.numbers import Numbers, as_times, as_whole, replace_fields, require_float64
from .._model.population import contrast, heterozygosity
from .._model.quantities import LOGARITHMS, Quantity
from .._model.starts import Equilibrium, Frequency, NewMutation, Uniform
from .._model.unknowns.parameters import require_complete, require_values
from .._numerics.compiled import tuned_jit
from .._numerics.linear import apply
from .forces import Cohort, pulses_of, rates_at
from .interface import DiscreteReplicates, PerReplicate

Frequencies = Float[np.ndarray, "replicates loci"]

_MOST_LOCI = 10**8  # Over all the replicates.
_ROUNDING = 1e-3  # The share by which rounding 2N may change the drift.

_stationary_masses = tuned_jit(stationary_masses)
_slope = tuned_jit(slope)


def _loci_needed(counts: Float[np.ndarray, " classes"]) -> Float[np.ndarray, " classes"]:
    """The loci to simulate for each class.

    A fractional count takes at least two, as their weights must meet two conditions.
    """
    whole = np.round(counts)
    return np.where(abs(counts - whole) <= 1e-12 * counts, whole, np.maximum(np.ceil(counts), 2))


def _weights(
    counts: Float[np.ndarray, " classes"], sizes: Int[np.ndarray, " classes"]
) -> Float[np.ndarray, " loci"]:
    """Weights whose sum, and whose sum of squares, are both the count in each class.

    A class of count c then has c times one locus's mean and c times its variance, as the likelihood
    assumes. Below a count of 1, that takes a negative weight.
    """
    mean = counts / sizes
    lacking = np.where(1 - mean > 1e-12, 1 - mean, 0.0)
    spread = np.sqrt(mean * lacking / np.maximum(sizes - 1, 1))
    weights = np.repeat(mean + spread, sizes)
    weights[np.cumsum(sizes) - 1] -= sizes * spread
    return weights


def locus_count(model: Model, replicates: int) -> int:
    """How many loci are simulated in each population, if they all fit in memory."""
    count = _loci_needed(np.asarray(model.loci.counts)).sum()
    if count * replicates > _MOST_LOCI:
        raise ValueError(
            f"{replicates} replicates of {count:g} loci are more than the {_MOST_LOCI:g} "
            "that simulate holds at once. Run fewer replicates, with several seeds."
        )
    return int(count)


def origin_of(model: Model) -> float:
    """The generation in which a `NewMutation` arises, or 0 for any other start."""
    origin = float(model.start.at) if isinstance(model.start, NewMutation) else 0.0
    if abs(origin - round(origin)) > 1e-6:
        raise ValueError(
            f"NewMutation's at is {origin:g}, but these populations exist only at whole "
            "generations. Round it."
        )
    return float(round(origin))


class GenePools(DiscreteReplicates):
    """The allele frequencies of independent populations. U and V are truncated at `epsilon`."""

    def __init__(
        self, model: Model, replicates: int, rng: np.random.Generator, epsilon: float
    ) -> None:
        locus_count(model, replicates)
        super().__init__(model, replicates, rng)
        counts = np.asarray(model.loci.counts)
        whole, self.epsilon = _loci_needed(counts), epsilon
        self.classes = np.repeat(np.arange(counts.size), whole.astype(int))
        self.weights = _weights(counts, whole.astype(int))
        self.effects = np.asarray(model.loci.by_trait)[self.classes]
        # Each simulated locus is a class, whose count is its weight. That may be negative.
        self.loci: Loci = replace_fields(
            model.loci,
            effects=self.effects,
            counts=self.weights,
            overdominance_effects=np.asarray(model.loci.overdominance_effects)[self.classes],
        )
        self.origin = origin_of(model)
        self.now = min(self.origin, 0.0)
        self.p, expected = self._start(replicates)
        self.offset = model.initial_means(genetic := self._genetic_mean(expected)) - genetic
        # What the mutations since time 0 add to each population's means, and to its variances.
        self.new_means, self.new_variance = 0 * self.offset, 0 * np.asarray(model.mutational)
        if isinstance(model.start, Equilibrium) and model.start.forces.is_stabilizing:
            self._burn_in(jax.device_get(equilibrium_rates(model, model.start)))

    def _start(self, replicates: int) -> tuple[Frequencies, Float[np.ndarray, " loci"]]:
        """Draws from the start, and their expectation."""
        start, shape = self.model.start, (replicates, self.classes.size)
        if isinstance(start, Frequency):
            p = self.by_locus(start.p)
            return np.broadcast_to(p, shape), p
        if isinstance(start, Uniform):
            return self.rng.random(shape), np.full(shape[1], 0.5)
        if isinstance(start, NewMutation):
            p = np.full(shape[1], self._one_copy)
            return np.broadcast_to(p * (self.origin <= 0), shape), p
        nodes = plan_start(self.model, 0)
        masses, status = _stationary_masses(self.model, nodes, 0)
        if status:
            raise SolveError(f"simulate failed: {CAUSES[Status(status)]}. Start from Frequency(p).")
        # Each class's cumulative masses lie one unit above the last's, so one search serves all.
        cumulative = masses.cumsum(axis=1) + np.arange(len(masses))[:, None]
        drawn = np.searchsorted(cumulative.ravel(), self.rng.random(shape) + self.classes)
        p = np.asarray(start_rule(nodes).p)
        return p[(drawn - self.classes * p.size).clip(0, p.size - 1)], (masses @ p)[self.classes]

    @property
    def _one_copy(self) -> float:
        """1/2N when a new mutation arises."""
        return min(float(rates_at(self.model, np.array([max(self.origin, 0.0)])).drift[0]), 1.0)

    def _burn_in(self, rates: Rates) -> None:
        """Run under the start's stabilising selection, for three relaxation times of the mean.

        Loci that are drawn independently give the trait mean too wide a spread among populations.
        """
        genic = self.loci.genic(heterozygosity(self.p).mean(axis=0))
        pulls = np.linalg.eigvals(genic @ rates.stabilizing).real  # pyright: ignore[reportOperatorIssue]
        pace = float(pulls.min(where=pulls > 1e-6 * pulls.max(), initial=pulls.max()) + rates.drift)
        for _ in range(math.ceil(3 / pace)):
            self.reproduce([Cohort(1.0, rates)])

    def _genetic_mean(self, p: Frequencies) -> PerReplicate:
        scale = self.model.population.mean_scale
        return contrast(p) @ (scale * self.weights[:, None] * self.effects)

    def _gene_copies(self, drift: float) -> int | Int[np.ndarray, "replicates loci"]:
        """kN, or else the whole numbers on either side, so that 1/copies averages to `drift`."""
        nearest, fewer = max(1, round(1 / drift)), math.floor(1 / drift)
        if fewer < 1 or abs(nearest * drift - 1) <= _ROUNDING:
            return nearest
        # Each locus draws its own, which keeps the loci independent.
        return fewer + (self.rng.random(self.p.shape) < (1 - fewer * drift) * (fewer + 1))

    @property
    def means(self) -> PerReplicate:
        return np.asarray(self.offset + self.new_means + self._genetic_mean(self.p))

    def by_locus(self, by_class: Any) -> Float[np.ndarray, " loci"]:
        """A value for each simulated locus, from one for all classes or one for each."""
        return np.broadcast_to(by_class, self.model.loci.counts.shape)[self.classes]

    def receive_pulses(self, rates: Rates) -> None:
        for at, share in pulses_of(self.model):
            if math.floor(round(at, 9)) == self.now >= self.origin:
                self.p = (1 - share) * self.p + share * self.by_locus(rates.source_frequency)

    def felt(self, rates: Rates) -> tuple[LocusForces, Frequencies]:
        """The forces on each locus, and its counted allele's advantage."""
        if rates.source_frequency is not None:
            rates = rates._replace(source_frequency=self.by_locus(rates.source_frequency))
        force = rates.felt(self.loci, self.means)
        functions = self.model.selected.values()
        slopes = [np.reshape(_slope(f, self.p.ravel()), self.p.shape) for f in functions]
        advantage = force.advantage(self.p, slopes)
        if not abs(advantage).max() <= 1:
            raise ValueError(
                f"Selection on one locus reaches {abs(advantage).max():.3g} in a generation, which "
                "would make a fitness negative. Check that the forces are per generation."
            )
        return force, advantage

    def reproduce(self, cohorts: list[Cohort]) -> None:
        rates = cohorts[0].rates
        if self.now < self.origin:
            if self.now + 1 == self.origin:
                self.p = np.full(self.p.shape, self._one_copy)
            return
        force, advantage = self.felt(rates)
        copies = self._gene_copies(float(rates.drift))
        chance = force.next_frequency(self.p, advantage)
        self.p = self.rng.binomial(copies, np.clip(chance, 0, 1)) / copies
        if self.model.has_new_mutations:
            before, drift = self.new_variance, float(rates.drift)
            self.new_variance = (1 - drift) * before + self.model.mutational
            during = (before + self.new_variance) / 2
            root = triangular_root(self.model.population.trait_drift(drift) * during)
            noise = self.rng.standard_normal((self.replicates, len(root))) @ root.T
            self.new_means = self.new_means + apply(during, rates.selection) + noise

    def average(self, quantity: Quantity, trait: int) -> float:
        if quantity.moment == "mean":  # Unlike its readout, this has the trait's offset.
            return self.means.mean(axis=0)[trait]
        if (readout := quantity.readout) is not None:
            own = readout.over_loci(readout.function(self.p).mean(axis=0), self.loci, trait)
            return own + quantity.of_trait * self.new_variance[trait, trait]
        frequency = (self.p, 1 - self.p)[LOGARITHMS.index(quantity)]
        return 2 * np.log(np.maximum(frequency, self.epsilon)).mean(axis=0) @ self.weights


def whole_times(times: Any, name: str = "times") -> Numbers:
    """Checked times, which must be whole generations."""
    given = as_times(times)
    whole = np.round(given)
    apart = abs(whole - given) > 1e-6
    if apart.any():
        raise ValueError(
            f"{name} holds {given[apart][0]:g}, but these populations exist only at whole "
            "generations. Round it."
        )
    return whole


def true_values(
    model: Model,
    times: Any,
    names: Sequence[str],
    replicates: int,
    rng: np.random.Generator,
    epsilon: float,
) -> Float[np.ndarray, "times names"]:
    """The averages of simulated populations, with no error of measurement.

    The times are whole generations, in any order. U and V are truncated at `epsilon`.

    Raises:
        ValueError: The model, the times or the number of loci cannot be simulated.
        SolveError: The start cannot be drawn from.
    """
    require_float64()
    require_complete(model)
    require_values(model)
    times = whole_times(times)
    populations = GenePools(model, as_whole("replicates", replicates), rng, epsilon)
    values = np.empty((times.size, len(names)))
    for i in populations.visit(np.asarray(times)):
        values[i] = [populations.measure(name) for name in names]
    return values
