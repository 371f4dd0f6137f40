"""The exact likelihood of the counts of one or more independent populations."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from ..._errors import SolveError
from ..._model.data.founders import FounderGroups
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
    Separable,
    Simulator,
    Statuses,
)
from .balance import bartlett_factor
from .classes import class_of_columns
from .family import Family, families_of
from .line import Line
from .status import CountsStatus, explain

_TOLERANCE = 0.1  # In the log-likelihood of one locus, against a finer grid.
_FEW_BLOCKS = 10
_FEW_COPIES = 20
_STRONG_DRIFT = 0.3
_RESIDUAL_SEED = 0x9E3779B9  # No simulation of the data is likely to share it.
_MOST_POINTS = 16  # In a plot. More times than this are pooled.


def _stack(statuses: list) -> Statuses:
    return jnp.stack(statuses) if is_traced(statuses) else np.array(statuses)


class CountsLikelihood(Resizable, Diagnosable, Forecastable, Separable):
    """A hidden Markov model of each locus's frequency, which follows the Wright–Fisher chain."""

    families: tuple[Family, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        templates: Mapping[str, Model],
        observations: Mapping[str, Observations],
        values: Numbers,
        founders: FounderGroups = (),
    ) -> "CountsLikelihood":
        families = families_of(templates, observations, values, founders)
        return cls(tuple(families), tuple(observations))

    @property
    def lines(self) -> dict[str, Line]:
        found = {k: x for one in self.families for k, x in zip(one.names, one.lines, strict=True)}
        return {name: found[name] for name in self.names}

    def _family_of(self, line: str) -> Family:
        return next(one for one in self.families if line in one.names)

    def _with_families(self, families: Iterable[Family | None]) -> Self:
        return dataclasses.replace(self, families=tuple(families))

    def score(self, values: Numbers) -> tuple[Score, Statuses]:
        found = [one.evaluate(values) for one in self.families]
        score = Score(
            loss=-sum(one.log_likelihoods.sum() for one in found),  # pyright: ignore[reportArgumentType]
            gradient=-sum(one.gradients.sum(axis=(0, 1)) for one in found),  # pyright: ignore[reportArgumentType]
            information=sum(one.information for one in found),  # pyright: ignore[reportArgumentType]
        )
        return score, _stack([one.status for one in found])

    def scores_by_locus(self, values: Numbers) -> list[Float[np.ndarray, "loci loss+parameters"]]:
        found = [one.evaluate(values) for one in self.families]
        if (statuses := _stack([one.status for one in found])).any():
            if (larger := self.enlarge(statuses)) is None:
                raise SolveError(self.explain(statuses))
            return larger.scores_by_locus(values)
        return [-part[:-1] for x in found for part in np.dstack([x.log_likelihoods, x.gradients])]

    def loss(self, values: Numbers) -> tuple[Float[Array, ""], Statuses]:
        logs, statuses = zip(*(x.log_likelihoods(values) for x in self.families), strict=True)
        return -jnp.concatenate(logs, axis=None).sum(), _stack([*statuses])

    def plain_loss(self, values: Numbers) -> tuple[float, Statuses]:
        logs, statuses = zip(*(x.plain_log_likelihoods(values) for x in self.families), strict=True)
        return -float(sum(x.sum() for x in logs)), np.array(statuses)

    @property
    def status_count(self) -> int:
        return len(self.families)

    def is_out_of_range(self, statuses: Statuses) -> Flag:
        return statuses.max() == CountsStatus.OUT_OF_RANGE

    def needs_larger_arrays(self, statuses: Statuses) -> Flag:
        return statuses.any() & (statuses.max() < CountsStatus.IMPOSSIBLE_COUNTS)

    def enlarge(self, statuses: Statuses, most_nodes: int | None = None) -> Self | None:
        pairs = zip(self.families, statuses, strict=True)
        larger = [one.enlarge(int(status), most_nodes) for one, status in pairs]
        return None if any(one is None for one in larger) else self._with_families(larger)

    def with_nodes(self, nodes: int) -> Self:
        return self._with_families(
            one.rebuild(lambda line: line.with_nodes(nodes)) for one in self.families
        )

    def explain(self, statuses: Statuses) -> str:
        return explain(int(statuses.max())) if statuses.any() else "The likelihood is not finite."

    @property
    def basis(self) -> Basis:
        size = sum(one.samples.is_counted.sum() for one in self.lines.values())
        return Basis(int(size), kind="exact")

    @property
    def is_stackable(self) -> bool:
        return False  # Under `vmap` every step would take all its branches.

    @property
    def has_rough_information(self) -> bool:
        return True

    def _blocks(self) -> list[np.ndarray]:
        """For each family, the linkage block of each column, or nothing if there are no blocks."""
        found = []
        for family in self.families:
            one = next((x for x in family.lines if x.template.loci.blocks), family.lines[0])
            loci, count = one.template.loci, one.samples.totals.shape[1] - 1
            blocks = np.array(loci.blocks or ())
            found.append(blocks[class_of_columns(loci, count)] if loci.blocks else blocks)
        return found

    def inflation(
        self, values: Numbers, covariance: Float[np.ndarray, "parameters parameters"]
    ) -> float:
        """The sandwich estimate from blocks, averaged over the parameters, and at least 1."""
        if np.unique(np.concatenate(blocks := self._blocks())).size < 2:
            return 1.0
        parts = [
            (gradients[:-1], own)
            for family, own in zip(self.families, blocks, strict=True)
            for gradients in (family.evaluate(values).gradients if own.size else ())
        ]
        gradients, blocks = map(np.concatenate, zip(*parts, strict=True))
        names, block = np.unique(blocks, return_inverse=True)
        gradients, scores = gradients - gradients.mean(axis=0), np.zeros((names.size, len(values)))
        np.add.at(scores, block, gradients)
        apart, together = (np.sum(x @ covariance * x) for x in (gradients, scores))
        expected = np.clip(apart, 1e-30, len(values)) * (names.size - 1) / names.size
        return max(float(together / expected), 1.0)

    def bartlett_factor(
        self, values: Numbers, information: Float[np.ndarray, "parameters parameters"]
    ) -> float:
        lines = (one.lines[batch[0]] for one in self.families for batch in one.batches)
        return max(bartlett_factor(line, values, information) for line in lines)

    def diagnose(self, values: Numbers) -> str:
        blocks = np.unique(np.concatenate(self._blocks())).size
        if 0 < blocks < _FEW_BLOCKS:
            return (
                f"The loci are in only {blocks} blocks, too few to measure the effect of linkage, "
                f"so the intervals may be too narrow. Give at least {_FEW_BLOCKS}."
            )
        minor = sum(one.minor_copies.sum() for one in self.lines.values())
        if minor < _FEW_COPIES and any(
            isinstance(x.template.start, Uniform) for x in self.lines.values()
        ):
            return (
                f"One allele was seen fewer than {_FEW_COPIES} times. A Uniform start expects "
                "more, and makes it seem selected against. Trust a test, and not the interval."
            )
        return self._check_grids(values)

    def _check_grids(self, values: Numbers) -> str:
        """A warning if finer grids give another log-likelihood, or else ""."""
        shift = count = 0
        for one in self.families:
            finer = one.rebuild(Line.finer)
            assert finer is not None
            shift += finer.log_likelihood(values) - one.plain_log_likelihoods(values)[0].sum()
            count += sum(line.samples.totals.shape[1] - 1 for line in one.lines)
        if abs(shift) <= _TOLERANCE * count:
            return ""
        dating = max(one.sizes.resolution.dating_error(one.samples) for one in self.lines.values())
        cause = (
            "The samples have more dates than a grid of reasonable size can tell apart. Rounding "
            "the dates to a few dozen would remove this."
            if dating > abs(shift) / count / 4
            else "The counts are far from what the model expects, or drift is very strong."
        )
        return (
            f"A finer grid changes the exact log-likelihood by {shift:.2g}, so trust it no further "
            f"than that. {cause}"
        )

    def _size_against_drift(self, values: Numbers) -> float:
        """The minor allele's frequency over the whole drift, summed over the loci and the lines."""
        total = 0.0
        for family in self.families:
            for one, hmm in zip(family.lines, family.hmms(values), strict=True):
                copies = one.samples.totals.sum(axis=0, where=one.samples.is_counted)[:-1]
                minor = np.sum(one.minor_copies / copies.clip(1))
                total += minor / max(hmm.forces.drift.sum(), 1e-30)
        return float(total)

    def is_regular(self, values: Numbers) -> bool:
        """Not for a new mutation, few copies of an allele, or few loci that can drift far."""
        lines = self.lines.values()
        return (
            not any(one.layout.states.has_new_mutation for one in lines)
            and bool(sum(one.minor_copies.sum() for one in lines) >= _FEW_COPIES)
            and self._size_against_drift(values) >= _STRONG_DRIFT**-2
        )

    def residuals(self, values: Numbers) -> dict[str, dict[str, np.ndarray]]:
        """`whitened` holds randomised quantile residuals, with a fixed seed."""
        tables, rng = {}, np.random.default_rng(_RESIDUAL_SEED)
        hmms = {}
        for family in self.families:
            hmms |= zip(family.names, family.in_sequence(values), strict=True)
        for name, one in self.lines.items():
            samples, hmm = one.samples, hmms[name]
            rows, loci = np.nonzero(samples.is_counted)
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
        rows = one.samples.totals.any(axis=1)
        times = one.samples.times[rows]
        counts, totals, copies = (
            x[rows, :-1] for x in (one.samples.counts, one.samples.totals, one.samples.copies)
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
        return {"frequency": self._family_of(line).moments(line, values, times, False)[0]}

    def predictive_moments(
        self, values: Numbers, line: str, times: Numbers, *, given_data: bool
    ) -> PredictiveMoments:
        """For several loci, these are of the mean frequency of the alleles that raise the trait.

        The Jacobian is by finite differences.
        """
        one, values = self.lines[line], np.asarray(values)
        moments = functools.partial(self._family_of(line).moments, line)
        means, variances = moments(values, times, given_data)
        errors = (np.diag(self.score(values)[0].information) + 1e-100) ** -0.5
        steps: Any = np.minimum(1e-3 * errors, 1e-3 * abs(values) + 1e-6)
        steps *= np.where(values > 0, -1, 1)
        if isinstance(start := one.template.start, NewMutation) and has_parameters(start):
            # Before the mutation arises the derivative in its date is 0, so take a long step back.
            i = int(as_parameter_index(start.at).index)
            steps[i] = -min(2 * errors[i], max(values[i] - one.sizes.resolution.origin, 1e-3))
        jacobian = [
            (moments(values + move, times, given_data)[0] - means) / step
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
        return {k: x for one in self.families for k, x in one.simulate(values, rng).items()}

    def with_dataset(self, dataset: Dataset) -> Self:
        return self._with_families(one.with_dataset(dataset) for one in self.families)
