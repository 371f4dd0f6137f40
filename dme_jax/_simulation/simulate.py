"""`simulate`: Wright–Fisher populations, generation by generation."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._batches.runner import Progress
from .._errors import SolveError, unknown_name
from .._methods.interface import CAUSES, Status
from .._methods.locus import Rates
from .._methods.stationary import plan_start, resting_rates, start_rule, stationary_masses
from .._methods.survey import sample
from .._methods.timeline import Timeline
from .._methods.wright_density import slope
from .._model.loci import Loci
from .._model.model import Model
from .._model.numbers import Numbers, as_times, as_whole, require_float64
from .._model.observations import QUANTITIES, Observations
from .._model.parameters import require_complete, require_values
from .._model.starts import Equilibrium, Frequency
from .._numerics.compiled import compiled
from .._prediction.result import MEANS

Frequencies = Float[np.ndarray, "replicates loci"]

_BLOCK = 1024  # Generations whose forces are evaluated together.
_MOST_LOCI = 10**8  # Over all the replicates.
_EPSILON = 1e-3

_rates_at = compiled(lambda model, times: Timeline.of(model)(times))
_stationary_masses = compiled(stationary_masses)
_slope = compiled(slope)


class _Populations:
    """The allele frequencies of independent populations."""

    def __init__(self, model: Model, replicates: int, rng: np.random.Generator) -> None:
        counts = np.asarray(model.loci.counts)
        # A fractional count is rounded up, and its loci weigh that much less.
        whole = np.ceil(counts * (1 - 1e-12))
        if whole.sum() * replicates > _MOST_LOCI:
            raise ValueError(
                f"{replicates} replicates of {whole.sum():g} loci are more than the {_MOST_LOCI:g} "
                "that simulate holds at once. Run fewer replicates, with several seeds."
            )
        self.model, self.rng = model, rng
        self.classes = np.repeat(np.arange(counts.size), whole.astype(int))
        self.weights = (counts / whole)[self.classes]
        self.effects = np.asarray(model.loci.effects)[self.classes]
        self.loci = Loci(
            self.effects, None, np.asarray(model.loci.overdominance_effects)[self.classes]
        )
        self.p, expected = self._start(replicates)
        self.offset = 0.0
        if model.initial_trait_mean is not None:
            self.offset = float(model.initial_trait_mean - self._genetic_mean(expected))
        if isinstance(model.start, Equilibrium) and model.start.forces.is_stabilizing:
            self._settle(jax.device_get(resting_rates(model, model.start)))

    def _start(self, replicates: int) -> tuple[Frequencies, Float[np.ndarray, " loci"]]:
        """Draws from the start, and their expectation."""
        start, shape = self.model.start, (replicates, self.classes.size)
        if isinstance(start, Frequency):
            p = np.broadcast_to(start.p, self.model.loci.effects.shape)[self.classes]
            return np.broadcast_to(p, shape), p
        nodes = plan_start(self.model, 0)
        masses, status = _stationary_masses(self.model, nodes, 0)
        if status:
            raise SolveError(f"simulate failed: {CAUSES[Status(status)]}. Start from Frequency(p).")
        # Each class's cumulative masses lie one unit above the last's, so one search serves all.
        cumulative = masses.cumsum(axis=1) + np.arange(len(masses))[:, None]
        drawn = np.searchsorted(cumulative.ravel(), self.rng.random(shape) + self.classes)
        p = np.asarray(start_rule(nodes).p)
        return p[(drawn - self.classes * p.size).clip(0, p.size - 1)], (masses @ p)[self.classes]

    def _settle(self, rates: Rates) -> None:
        """Loci drawn independently spread the trait too widely, until the optimum pulls it in."""
        pace = float(rates.stabilizing * self.measure("genetic_variance")) + float(rates.drift)  # pyright: ignore
        for _ in range(math.ceil(3 / pace)):
            self.reproduce(rates)

    def _genetic_mean(self, p: Frequencies) -> Float[np.ndarray, " replicates"]:
        return (2 * p - 1) @ (self.weights * self.effects)

    def reproduce(self, rates: Rates) -> None:
        force = rates.felt(self.loci, self.offset + self._genetic_mean(self.p))
        functions = self.model.selected.values()
        slopes = [np.reshape(_slope(f, self.p.ravel()), self.p.shape) for f in functions]
        advantage = force.advantage(self.p, slopes)
        if not abs(advantage).max() <= 1:
            raise ValueError(
                f"Selection on one locus reaches {abs(advantage).max():.3g} in a generation, which "
                "would make a fitness negative. Check that the forces are per generation."
            )
        copies = max(1, round(1 / float(rates.drift)))
        chance = force.next_frequency(self.p, advantage)
        self.p = self.rng.binomial(copies, np.clip(chance, 0, 1)) / copies

    def measure(self, name: str, sample_size: int | None = None) -> float:
        """One quantity, averaged over the populations."""
        p, weights = self.p, self.weights
        if name == "frequency":
            seen = p if sample_size is None else self.rng.binomial(sample_size, p) / sample_size
            return min(float(np.average(seen.mean(axis=0), weights=weights)), 1.0)
        if name == "trait_mean":
            return float(self._genetic_mean(p).mean()) + self.offset
        if name in ("U", "V"):
            return float(
                2 * np.log(np.maximum(p if name == "U" else 1 - p, _EPSILON)).mean(0) @ weights
            )
        scale = self.effects**2 if name == "genetic_variance" else 1 / weights.sum()
        return float((2 * p * (1 - p)).mean(axis=0) @ (weights * scale))


def _generations(model: Model, count: int) -> Iterator[Rates]:
    """The forces at the middle of each generation."""
    for first in range(0, count, _BLOCK):
        middles = np.minimum(first + np.arange(_BLOCK), count - 1) + 0.5
        block = _rates_at(model, middles)
        if not all(np.isfinite(x).all() for x in block if x is not None):
            sample(model.forces, count, resolution=count)  # Names the force and the generation.
        for i in range(min(_BLOCK, count - first)):
            yield Rates(*(None if x is None else x[i] for x in block))  # pyright: ignore[reportArgumentType]


def _whole_times(times: Any) -> Numbers:
    given = as_times(times)
    whole = np.round(given)
    apart = abs(whole - given) > 1e-6
    if apart.any():
        raise ValueError(
            f"times holds {given[apart][0]:g}, but populations exist only at whole generations. "
            "Round the times."
        )
    return whole


def simulate(
    model: Model,
    times: Any,
    *,
    replicates: int = 1,
    seed: int | None = None,
    observe: Sequence[str] | None = None,
    sample_size: Any = None,
    standard_errors: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Observations:
    """Observations of Wright–Fisher populations, averaged over `replicates` of them.

    Each generation brings selection, then mutation, then a binomial draw of 2N gene copies at each
    locus. Under stabilising selection each population feels its own trait mean.

    Args:
        model: A model with nothing `Free`.
        times: Whole generations, in any order.
        replicates: The number of independent populations.
        seed: The same seed gives the same result.
        observe: The quantities to record. The default is all but U and V, or `frequency` alone if
            there is a `sample_size`. U and V are truncated at ε = 0.001.
        sample_size: The gene copies counted for `frequency`, at each locus of each population: one
            number, or one for each time.
        standard_errors: For any quantity's name, the normal error to add to its average.
        progress: Called with the generations done and their total.
    """
    require_float64()
    require_complete(model)
    require_values(model)
    times = _whole_times(times)
    default = MEANS if sample_size is None else ("frequency",)
    names = [observe] if isinstance(observe, str) else list(observe or default)
    for name in names:
        if name not in QUANTITIES:
            raise unknown_name("quantity", name, QUANTITIES)
    # Observations checks the shapes and ranges of the noise, before any work is done.
    blank: dict[str, Any] = dict.fromkeys(names, np.zeros(times.size))
    design = Observations(times, **blank, standard_errors=standard_errors, sample_sizes=sample_size)
    sizes = design.sample_sizes
    sizes = (
        [None] * times.size if sizes is None else [as_whole("sample_size", n.item()) for n in sizes]
    )

    rng = np.random.default_rng(None if seed is None else as_whole("seed", seed, least=0))
    populations = _Populations(model, as_whole("replicates", replicates), rng)
    series, now, last = {name: np.empty(times.size) for name in names}, 0, int(times.max())
    generations = _generations(model, last)
    for i in np.argsort(times):
        while now < times[i]:
            populations.reproduce(next(generations))
            now += 1
            if progress is not None:
                progress(now, last)
        for name in names:
            series[name][i] = populations.measure(name, sizes[i])
    for name, errors in design.standard_errors.items():
        noisy = series[name] + errors * rng.standard_normal(times.size)
        series[name] = noisy.clip(QUANTITIES[name].lower, QUANTITIES[name].upper)
    return Observations(
        times,
        **series,
        standard_errors=standard_errors,
        sample_sizes=sample_size,
        replicates=replicates,
    )
