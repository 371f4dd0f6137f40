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
from .classes import class_of_columns
from .emission import Samples
from .line import Line, sizes_for
from .status import CountsStatus, explain

_TOLERANCE = 0.1  # In the log-likelihood of one locus, against a finer grid.
_FEW_BLOCKS = 10
_FEW_COPIES = 20
_STRONG_DRIFT = 0.3
_RESIDUAL_SEED = 0x9E3779B9  # No simulation of the data is likely to share it.
_MOST_POINTS = 16  # In a plot. More times than this are pooled.


def _stack(statuses: list) -> Statuses:
    return jnp.stack(statuses) if is_traced(statuses) else np.array(statuses)


class CountsLikelihood(Resizable, Diagnosable, Forecastable, Simulable):
    """A hidden Markov model of each locus's frequency, which follows the Wright–Fisher chain."""

    populations: tuple[Line, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        templates: Mapping[str, Model],
        observations: Mapping[str, Observations],
        values: Numbers,
    ) -> "CountsLikelihood":
        populations = []
        for name, observed in observations.items():
            samples = Samples.of(observed, templates[name].population)
            if (sizes := sizes_for(templates[name], samples, values)) is None:
                raise SolveError(explain(CountsStatus.COARSE_FREQUENCY_GRID))
            populations.append(Line.of(templates[name], samples, sizes))
        return cls(tuple(populations), tuple(observations))

    @property
    def lines(self) -> dict[str, Line]:
        return dict(zip(self.names, self.populations, strict=True))

    def _with_lines(self, populations: Iterable[Line]) -> Self:
        return dataclasses.replace(self, populations=tuple(populations))

    def score(self, values: Numbers) -> tuple[Score, Statuses]:
        found = [one.evaluate(values) for one in self.populations]
        score = Score(
            loss=-sum(one.log_likelihoods.sum(axis=0) for one in found),  # pyright: ignore[reportArgumentType]
            gradient=-sum(one.gradients.sum(axis=0) for one in found),  # pyright: ignore[reportArgumentType]
            information=sum(one.information for one in found),  # pyright: ignore[reportArgumentType]
        )
        return score, _stack([one.status for one in found])

    def loss(self, values: Numbers) -> tuple[Float[Array, ""], Statuses]:
        logs, statuses = zip(*(x.log_likelihoods(values) for x in self.populations), strict=True)
        return -jnp.concatenate(logs).sum(), _stack([*statuses])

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
        return (
            None if any(one is None for one in larger) else self._with_lines(filter(None, larger))
        )

    def with_nodes(self, nodes: int) -> Self:
        return self._with_lines(one.with_nodes(nodes) for one in self.populations)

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
        """For each line, the linkage block of each column. It is empty if there are no blocks."""
        found = []
        for one in self.populations:
            loci, count = one.template.loci, one.samples.totals.shape[1] - 1
            blocks = np.array(loci.blocks or ())
            found.append(blocks[class_of_columns(loci, count)] if loci.blocks else blocks)
        return found

    def inflation(
        self, values: Numbers, covariance: Float[np.ndarray, "parameters parameters"]
    ) -> float:
        """The sandwich estimate from blocks, averaged over the parameters, and at least 1."""
        blocks = self._blocks()
        names, block = np.unique(np.concatenate(blocks), return_inverse=True)
        if names.size < 2:
            return 1.0
        found = [
            x.evaluate(values) for x, own in zip(self.populations, blocks, strict=True) if own.size
        ]
        gradients = np.concatenate([one.gradients[:-1] for one in found])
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
            isinstance(x.template.start, Uniform) for x in self.populations
        ):
            return (
                f"One allele was seen fewer than {_FEW_COPIES} times. A Uniform start expects "
                "more, and makes it seem selected against. Trust a test, and not the interval."
            )
        shift = count = 0
        for one in self.populations:
            resolution = one.sizes.resolution.with_more_cells(2).with_more_nodes()
            finer = one.with_sizes(resolution=resolution).hmm(values)
            shift += finer.log_likelihoods().sum() - one.evaluate(values).log_likelihoods.sum()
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
            if one.layout.states.has_new_mutation:
                return False
            rare, totals = one.minor_copies, one.samples.totals.sum(axis=0)[:-1]
            minor += rare.sum()
            drift = one.hmm(values).forces.drift.sum()
            variance += np.sum(rare / totals.clip(1)) / max(drift, 1e-30)
        return bool(minor >= _FEW_COPIES and variance >= _STRONG_DRIFT**-2)

    def residuals(self, values: Numbers) -> dict[str, dict[str, np.ndarray]]:
        """`whitened` holds randomised quantile residuals, with a fixed seed."""
        tables, rng = {}, np.random.default_rng(_RESIDUAL_SEED)
        for name, one in self.lines.items():
            samples, hmm = one.samples, one.hmm(values)
            rows, loci = np.nonzero(samples.totals)
            steps = np.flatnonzero(hmm.layout.time_grid.rows >= 0)
            means, variances = hmm.moments(given_data=False)[:, steps[rows], loci]
            whitened = np.full(rows.size, np.nan)
            if samples.genotypes is None:
                below, upto = hmm.predictive_cdf()[:, rows, loci]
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
        """Sample frequencies with Jeffreys intervals, averaged over loci as in `means`."""
        one = self.lines[line]
        times = one.samples.times[: one.samples.count]
        counts, totals, copies = (
            x[: times.size, :-1]
            for x in (one.samples.counts, one.samples.totals, one.samples.copies)
        )
        p = np.where(one.lowers_trait(values), totals - counts, counts) / totals.clip(1)
        group = np.unique(times, return_inverse=True)[1]
        if group.max() >= _MOST_POINTS and copies.sum() < _FEW_COPIES * group.max() * p.shape[1]:
            bins = (times - times[0]) / np.ptp(times) * _MOST_POINTS
            group = bins.astype(int).clip(max=_MOST_POINTS - 1)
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
        return {"frequency": self.lines[line].moments(values, times, given_data=False)[0]}

    def predictive_moments(
        self, values: Numbers, line: str, times: Numbers, *, given_data: bool
    ) -> PredictiveMoments:
        """For several loci, these are of the mean frequency of the alleles that raise the trait.

        The Jacobian is by finite differences.
        """
        one, values = self.lines[line], np.asarray(values)
        means, variances = one.moments(values, times, given_data)
        errors = (np.diag(self.score(values)[0].information) + 1e-100) ** -0.5
        steps: Any = np.minimum(1e-3 * errors, 1e-3 * abs(values) + 1e-6)
        steps *= np.where(values > 0, -1, 1)
        if isinstance(start := one.template.start, NewMutation) and has_parameters(start):
            # Before the mutation arises the derivative in its date is 0, so take a long step back.
            i = int(as_parameter_index(start.at).index)
            steps[i] = -min(2 * errors[i], max(values[i] - one.sizes.resolution.origin, 1e-3))
        jacobian = [
            (one.moments(values + move, times, given_data)[0] - means) / step
            for move, step in zip(np.diag(steps), steps, strict=True)
        ]
        jacobian = np.reshape(jacobian, (values.size, means.size)).T
        return PredictiveMoments(
            ("frequency",),
            means[:, None],
            jacobian[:, None],
            variances[:, None],
            has_beta_bands=True,
        )

    def simulate(self, values: Numbers, rng: np.random.Generator, simulator: Simulator) -> Dataset:
        return {name: one.simulate(values, rng) for name, one in self.lines.items()}

    def with_dataset(self, dataset: Dataset) -> Self:
        return self._with_lines(one.with_samples(dataset[name]) for name, one in self.lines.items())
