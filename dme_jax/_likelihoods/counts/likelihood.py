"""The exact likelihood of the counts of one or more independent populations."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from ..._errors import SolveError
from ..._model.data.observations import Observations
from ..._model.model import Model
from ..._model.numbers import Numbers, is_traced
from ..._model.starts import NewMutation, Uniform
from ..._model.unknowns.padded import as_parameter_index
from ..._model.unknowns.template import has_parameters
from ..._numerics.sizes import first_size
from ..interface import (
    Basis,
    Dataset,
    Diagnosable,
    Flag,
    Forecastable,
    PredictiveMoments,
    Resizable,
    Score,
    Simulable,
    Simulator,
    Statuses,
)
from .lanes import classes_of
from .population import Population, sizes_for
from .route import NODES
from .samples import Samples
from .status import CountsStatus, explain

_TOLERANCE = 0.1  # In the log-likelihood of one locus, against a finer grid.
_FEW_BLOCKS = 10
_FEW_COPIES, _STRONG_DRIFT = 20, 0.3
_TIES = 0x9E3779B9  # A seed that no simulation of the data is likely to share.
_MOST_POINTS = 16  # In a plot. More times than this are pooled.


def _stacked(statuses: list) -> Statuses:
    return jnp.stack(statuses) if is_traced(statuses) else np.array(statuses)


class Exact(Resizable, Diagnosable, Forecastable, Simulable):
    """A hidden Markov model of each locus's frequency, which follows the Wright–Fisher chain."""

    populations: tuple[Population, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        templates: Mapping[str, Model],
        observations: Mapping[str, Observations],
        values: Numbers,
    ) -> "Exact":
        populations = []
        for name, observed in observations.items():
            samples = Samples.of(observed)
            if (sizes := sizes_for(templates[name], samples, values)) is None:
                raise SolveError(explain(CountsStatus.COARSE_FREQUENCY_GRID))
            populations.append(Population.of(templates[name], samples, sizes))
        return cls(tuple(populations), tuple(observations))

    @property
    def lines(self) -> dict[str, Population]:
        return dict(zip(self.names, self.populations, strict=True))

    def _with(self, populations: Iterable[Population]) -> Self:
        return dataclasses.replace(self, populations=tuple(populations))

    def score(self, values: Numbers) -> tuple[Score, Statuses]:
        found = (one.with_slopes(values) for one in self.populations)
        logs, gradients, information, statuses = zip(*found, strict=True)
        loss, gradient = (-sum(x.sum(axis=0) for x in parts) for parts in (logs, gradients))
        return Score(loss, gradient, sum(information)), _stacked([*statuses])  # pyright: ignore[reportArgumentType]

    def loss(self, values: Numbers) -> tuple[Float[Array, ""], Statuses]:
        logs, statuses = zip(*(x.log_likelihoods(values) for x in self.populations), strict=True)
        return -jnp.concatenate(logs).sum(), _stacked([*statuses])

    @property
    def status_count(self) -> int:
        return len(self.populations)

    def is_out_of_range(self, statuses: Statuses) -> Flag:
        return statuses.max() == CountsStatus.OUT_OF_RANGE

    def needs_larger_arrays(self, statuses: Statuses) -> Flag:
        return statuses.any() & (statuses.max() < CountsStatus.IMPOSSIBLE_COUNTS)

    def enlarge(self, statuses: Statuses, most_nodes: int | None = None) -> Self | None:
        pairs = zip(self.populations, statuses, strict=True)
        larger = [one.enlarge(int(status), most_nodes) for one, status in pairs]
        return None if any(one is None for one in larger) else self._with(filter(None, larger))

    def with_nodes(self, nodes: int) -> Self:
        return self._with(one.with_nodes(nodes) for one in self.populations)

    def explain(self, statuses: Statuses) -> str:
        return explain(int(statuses.max())) if statuses.any() else "The likelihood is not finite."

    @property
    def basis(self) -> Basis:
        size = sum(np.count_nonzero(one.samples.totals) for one in self.populations)
        return Basis(int(size), kind="exact")

    @property
    def is_stackable(self) -> bool:
        return False  # Under `vmap` every step would take all its branches.

    @property
    def has_rough_information(self) -> bool:
        return True

    def _blocks(self) -> list[np.ndarray]:
        """For each population with blocks of linked loci, the label of each column."""
        found = []
        for one in self.populations:
            loci, count = one.whole.loci, one.samples.totals.shape[1] - 1
            found.append(
                np.array(loci.blocks or ())[classes_of(loci, count) if loci.blocks else []]
            )
        return found

    def inflation(
        self, values: Numbers, covariance: Float[np.ndarray, "parameters parameters"]
    ) -> float:
        """The sandwich estimate from blocks, averaged over the parameters, and at least 1."""
        names, block = np.unique(np.concatenate(blocks := self._blocks()), return_inverse=True)
        if names.size < 2:
            return 1.0
        found = [
            x.with_slopes(values)
            for x, own in zip(self.populations, blocks, strict=True)
            if own.size
        ]
        gradients = np.concatenate([one[1][:-1] for one in found])
        gradients, scores = gradients - gradients.mean(axis=0), np.zeros((names.size, len(values)))
        np.add.at(scores, block, gradients)
        apart, together = (np.sum(x @ covariance * x) for x in (gradients, scores))
        expected = np.clip(apart, 1e-30, len(values)) * (names.size - 1) / names.size
        return max(float(together / expected), 1.0)

    def diagnose(self, values: Numbers) -> str:
        blocks = np.unique(np.concatenate(self._blocks())).size
        if 0 < blocks < _FEW_BLOCKS:
            return (
                f"The loci are in only {blocks} blocks, too few to measure the effect of linkage, "
                f"so the intervals may be too narrow. Give at least {_FEW_BLOCKS}."
            )
        minor = sum(one.minor_copies.sum() for one in self.populations)
        if minor < _FEW_COPIES and any(
            isinstance(x.whole.start, Uniform) for x in self.populations
        ):
            return (
                f"One allele was seen fewer than {_FEW_COPIES} times. A Uniform start expects "
                "more, and makes it seem selected against. Trust a test, and not the interval."
            )
        shift = count = 0
        for one in self.populations:
            grain = one.sizes.grain
            finer = one.resized(
                grain=grain.finer(2)._replace(nodes=first_size(NODES, 1.3 * grain.nodes))
            )
            shift += (
                finer.unrolled(values).log_likelihoods().sum() - one.with_slopes(values)[0].sum()
            )
            count += one.samples.totals.shape[1] - 1
        if abs(shift) <= _TOLERANCE * count:
            return ""
        return (
            f"A finer grid changes the exact log-likelihood by {shift:.2g}, so trust it no further "
            "than that. The counts are far from what the model expects, or drift is very strong."
        )

    def is_regular(self, values: Numbers) -> bool:
        """Not for a new mutation, few copies of an allele, or few loci that can drift far."""
        variance = minor = 0.0
        for one in self.populations:
            if one.course.slots.is_new:
                return False
            rare, totals = one.minor_copies, one.samples.totals.sum(axis=0)[:-1]
            minor += rare.sum()
            variance += np.sum(rare / totals.clip(1)) / max(
                one.unrolled(values).legs.drift.sum(), 1e-30
            )
        return bool(minor >= _FEW_COPIES and variance >= _STRONG_DRIFT**-2)

    def residuals(self, values: Numbers) -> dict[str, dict[str, np.ndarray]]:
        """A count's surprise is its normal quantile, with ties broken by a fixed random draw."""
        tables, rng = {}, np.random.default_rng(_TIES)
        for name, one in self.lines.items():
            samples, chain = one.samples, one.unrolled(values)
            rows, loci = np.nonzero(samples.totals)
            steps = np.flatnonzero(chain.course.route.rows >= 0)
            means, variances = chain.moments(informed=False)[:, steps[rows], loci]
            whitened = np.full(rows.size, np.nan)
            if samples.genotypes is None:
                below, upto = chain.ranks()[:, rows, loci]
                rank = below + rng.random(rows.size) * (upto - below)
                whitened = special.ndtri(rank.clip(1e-15, 1 - 1e-15))
            copies = samples.copies[rows, loci].clip(1e-9)
            measured = (means * (1 - means) - variances).clip(0) / copies
            tables[name] = {
                "time": samples.times[rows],
                **({"locus": loci} if samples.totals.shape[1] > 2 else {}),
                "quantity": np.full(rows.size, "frequency"),
                "observed": samples.counts[rows, loci] / samples.totals[rows, loci],
                "fitted": means,
                "measurement_error": np.sqrt(measured),
                "drift_error": np.sqrt(variances),
                "whitened": whitened,
            }
        return tables

    def points(self, values: Numbers, line: str) -> dict[str, np.ndarray]:
        """Each has Jeffreys's interval. Several loci are averaged as in `outlook`."""
        one = self.lines[line]
        times = one.samples.times[: one.samples.count]
        counts, totals, copies = (
            x[: times.size, :-1]
            for x in (one.samples.counts, one.samples.totals, one.samples.copies)
        )
        p = np.where(one.lowers(values), totals - counts, counts) / totals.clip(1)
        group = np.unique(times, return_inverse=True)[1]
        if group.max() >= _MOST_POINTS and copies.sum() < _FEW_COPIES * group.max() * p.shape[1]:
            group = (
                ((times - times[0]) / np.ptp(times) * _MOST_POINTS)
                .astype(int)
                .clip(max=_MOST_POINTS - 1)
            )
        member = 1.0 * (group == np.unique(group)[:, None])
        size = member @ copies
        seen = (size > 0).sum(axis=1).clip(1)
        mean = np.sum(member @ (p * copies) / size.clip(1e-9), axis=1) / seen
        size = seen**2 / np.sum((size > 0) / size.clip(1e-9), axis=1).clip(1e-9)
        shapes = mean * size + 0.5, (1 - mean) * size + 0.5
        lower, upper = (special.betaincinv(*shapes, tail) for tail in (0.025, 0.975))
        weights = member * totals.sum(axis=1)
        return {
            "time": weights @ times / weights.sum(axis=1),
            "observed": mean,
            "lower": np.minimum(lower, mean),
            "upper": np.maximum(upper, mean),
        }

    def means(self, values: Numbers, line: str, times: Numbers) -> dict[str, np.ndarray]:
        return {"frequency": self.lines[line].moments(values, times, informed=False)[0]}

    def predictive_moments(
        self, values: Numbers, line: str, times: Numbers, *, informed: bool
    ) -> PredictiveMoments:
        """For several loci, of the mean frequency of the alleles that raise the trait."""
        one, values = self.lines[line], np.asarray(values)
        means, variances = one.moments(values, times, informed)
        errors = (np.diag(self.score(values)[0].information) + 1e-100) ** -0.5
        steps: Any = np.minimum(1e-3 * errors, 1e-3 * abs(values) + 1e-6) * np.where(
            values > 0, -1, 1
        )
        if isinstance(start := one.whole.start, NewMutation) and has_parameters(start):
            # A birth has no slope before it, so the band takes that from a much earlier one.
            i = int(as_parameter_index(start.at).index)
            steps[i] = -min(2 * errors[i], max(values[i] - one.sizes.grain.origin, 1e-3))
        slopes = [
            (one.moments(values + move, times, informed)[0] - means) / step
            for move, step in zip(np.diag(steps), steps, strict=True)
        ]
        slopes = np.reshape(slopes, (values.size, means.size)).T
        return PredictiveMoments(
            ("frequency",), means[:, None], slopes[:, None], variances[:, None], True
        )

    def simulate(self, values: Numbers, rng: np.random.Generator, simulator: Simulator) -> Dataset:
        return {name: one.drawn(values, rng) for name, one in self.lines.items()}

    def with_dataset(self, dataset: Dataset) -> Self:
        return self._with(one.having(dataset[name]) for name, one in self.lines.items())
