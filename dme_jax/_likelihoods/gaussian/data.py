"""Observations as one array, with the errors of their measurement."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..._model.data.copies import effective_copies
from ..._model.data.correlations import matrices_of
from ..._model.data.observations import Observations
from ..._model.data.sample_variances import degrees_of_freedom, log_moments
from ..._model.genetics.traits import by_key, require_traits, split_key, trait_key
from ..._model.model import Model
from ..._model.numbers import HostModule
from ..._model.population import Population
from ..._model.quantities import (
    LOGARITHMS,
    QUANTITIES,
    TRAIT_MEAN,
    are_sample_variances,
    quantity_of,
)
from ..._numerics.sizes import padded_size

Table = Float[np.ndarray, "times quantities"]

# No value is taken as exact, though a known start has no variance and two quantities may be one
# in different units. This is the least error, as a fraction of the quantity's range.
_LEAST_ERROR = 1e-4
_LEAST_ESTIMATED_ERROR = 1e-5
_MANY_TIMES = 300  # With more, it shrinks as the change between two times does.
_LEAST_TIMES = 32
_LONG = 1024  # Beyond this many times, padding adds an eighth at most.


def _in_order(observations: Observations, traits: tuple[str, ...]) -> dict[str, np.ndarray]:
    """The observed series, with the traits in the model's order."""
    series = observations.quantities
    for name in (name for name, quantity in QUANTITIES.items() if quantity.of_trait):
        given = getattr(observations, name)
        require_traits(f"the observed {name}", given, traits if any(traits) else None)
        if any(traits) and name in series:
            raise ValueError(
                f"The observed {name} names no trait, but the model has the traits {traits}. Give "
                f"a mapping, such as {name}={{{traits[0]!r}: [...]}}, or read them with `traits`."
            )
    keys = (trait_key(name, x) for name in QUANTITIES for x in dict.fromkeys(("", *traits)))
    return {key: series[key] for key in keys if key in series}


def trait_indicators(
    names: tuple[str, ...], traits: tuple[str, ...]
) -> Float[np.ndarray, "quantities traits"]:
    """1 where a quantity is a trait's mean."""
    return 1.0 * (
        np.array(names)[:, None] == [trait_key(TRAIT_MEAN.name, trait) for trait in traits]
    )


def _sample_variances_as_logarithms(
    keys: tuple[str, ...], values: Table, errors: Table, stated: Mapping[str, Any]
) -> Table | None:
    """Put sample variances and their errors on the scale of log V, in place. Gives their bias."""
    if not (is_variance := are_sample_variances(keys)).any():
        return None
    for key in (key for key in itertools.compress(keys, is_variance) if key not in stated):
        raise ValueError(
            f"The observed {key} has no errors. Give Observations the individuals' `sample_sizes`. "
            "Beside `frequency`, give its `standard_errors`, which are s²√(2/(n − 1))."
        )
    own, bias = is_variance & ~np.isnan(values), np.zeros(values.shape)
    bias[own], variances = log_moments(degrees_of_freedom(values[own], errors[own]))
    values[own], errors[own] = np.log(values[own]) - bias[own], np.sqrt(variances)
    return bias


def _padded_length(times: int) -> int:
    if times <= _LONG:
        return padded_size(times, _LEAST_TIMES)
    return times + -times % 2 ** (times.bit_length() - 4)


class Design(NamedTuple):
    """What a solve needs to know of a line's observations, as in `LineData`."""

    times: Float[np.ndarray, " times"]
    names: tuple[str, ...]
    # One over the gene copies that were counted at a locus, in all populations, or 0.
    inverse_copies: Float[np.ndarray, "times quantities"]
    by_inbreeding: Float[np.ndarray, "times quantities"] | None  # Its slope in F.
    inverse_replicates: Float[np.ndarray, ""]
    fork_times: Float[np.ndarray, " forks"]
    drifts: bool

    def inverse_independent_copies(self, population: Population) -> Float[Any, "times quantities"]:
        """One over the independent copies that are as precise, since F may be fitted."""
        if self.by_inbreeding is None:
            return self.inverse_copies
        return self.inverse_copies + population.inbreeding * self.by_inbreeding


class LineData(HostModule):
    """One line's observations in order of time, with NaN where one is missing.

    A sample variance is held as its logarithm, less that logarithm's bias.
    """

    times: Float[np.ndarray, " times"]
    values: Float[np.ndarray, "times quantities"]
    variances: Float[np.ndarray, "times quantities"]  # Of measurement.
    floors: Float[np.ndarray, " quantities"]  # The least variance.
    inverse_samples: Float[np.ndarray, "times quantities"]  # 1 / gene copies counted, or 0.
    by_inbreeding: (
        Float[np.ndarray, "times quantities"] | None
    )  # Its slope in F, if F may be above 0.
    inverse_replicates: Float[np.ndarray, ""]
    fork_times: Float[np.ndarray, " forks"]  # Those of `times` at which it parts from other lines.
    # Of each value's error with that of each other trait's mean, if errors are correlated.
    covariances: Float[np.ndarray, "times quantities traits"] | None
    log_bias: Table | None  # If there are sample variances.
    names: tuple[str, ...] = eqx.field(static=True)  # The keys of `Observations.quantities`.
    traits: tuple[str, ...] = eqx.field(static=True)  # The model's.
    drifts: bool = eqx.field(static=True)
    # Quantities with no source of noise at all, whose variance is taken from their residuals.
    estimated: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        observations: Observations,
        founders: Model,
        noise: Sequence[Mapping[str, Any]],
        forks: Sequence[float] = (),
    ) -> "LineData":
        """The observations, padded with missing values to one of a few lengths.

        Args:
            observations: The line's.
            founders: The model of its first ancestor, of which only the form is used.
            noise: The further variances, each by the name of its quantity.
            forks: The times at which the line parts from others, which each get a row.
        """
        traits, population = founders.trait_names, founders.population
        times = np.r_[observations.times, np.setdiff1d(forks, observations.times)]
        quantities, order = _in_order(observations, traits), np.argsort(times, kind="stable")
        rows = np.argsort(order)[: observations.times.size]
        padding = _padded_length(order.size) - order.size

        def table(columns: dict, absent: float) -> np.ndarray:
            stacked = np.full((order.size + padding, len(quantities)), absent)
            for i, name in enumerate(quantities):
                if name in columns:
                    stacked[rows, i] = columns[name]
            return stacked

        def inverse_copies(population: Population) -> np.ndarray:
            if observations.sample_sizes is None:
                return table({}, 0.0)
            counted = (key for key in quantities if quantity_of(key).sampling_variance is not None)
            copies = table(
                dict.fromkeys(counted, effective_copies(observations, population)), np.inf
            )
            return 1 / np.where(seen, copies, np.inf)

        values = table(quantities, np.nan)
        seen = ~np.isnan(values)
        stated = by_key(observations.standard_errors)
        errors = np.where(seen, table(stated, 0.0), 0.0)
        log_bias = _sample_variances_as_logarithms(tuple(quantities), values, errors, stated)
        variances, covariances = errors**2, None
        if observations.error_correlations is not None:
            places = trait_indicators(tuple(quantities), traits)
            apart = np.zeros((len(values), len(traits), len(traits)))
            apart[rows] = matrices_of(observations.error_correlations, traits) - np.eye(len(traits))
            covariances = places @ apart * errors[..., None] * (errors @ places)[:, None]
        with_extra = {key for variances in noise for key in by_key(variances)}
        inverse_samples, by_inbreeding = inverse_copies(Population(population.ploidy)), None
        if population.is_inbred:
            by_inbreeding = inverse_copies(Population(2, np.ones(()))) - inverse_samples
        drifts = bool(np.isfinite(observations.replicates))
        noisy = (variances + inverse_samples).any(axis=0) | np.array(
            [not with_extra.isdisjoint((key, split_key(key)[0])) for key in quantities], bool
        )
        estimated = ~(noisy | drifts)
        high = np.max(values, axis=0, where=seen, initial=-np.inf)
        low = np.min(values, axis=0, where=seen, initial=np.inf)
        size = np.max(abs(values), axis=0, where=seen, initial=0.0)
        span = np.where(high - low > 1e-9 * size, high - low, np.where(size > 0, size, 1.0))
        span = span * _MANY_TIMES / max(observations.times.size, _MANY_TIMES)
        return cls(
            times=np.pad(times[order], (0, padding), mode="edge"),
            values=values,
            variances=variances,
            floors=(span * np.where(estimated, _LEAST_ESTIMATED_ERROR, _LEAST_ERROR)) ** 2,
            inverse_samples=inverse_samples,
            by_inbreeding=by_inbreeding,
            inverse_replicates=np.asarray(1 / observations.replicates),
            fork_times=np.asarray(forks, dtype=float),
            covariances=covariances,
            log_bias=log_bias,
            names=tuple(quantities),
            traits=traits,
            drifts=drifts,
            estimated=tuple(estimated.tolist()),
        )

    def with_times(self, times: Float[np.ndarray, " more"]) -> tuple["LineData", np.ndarray]:
        """A copy with missing values at further times, and the rows at which those are."""
        together = np.concatenate([self.times, times])
        order = np.argsort(together, kind="stable")

        def longer(table: np.ndarray, absent: float) -> np.ndarray:
            return np.concatenate([table, np.full((times.size, *table.shape[1:]), absent)])[order]

        data = dataclasses.replace(
            self,
            times=together[order],
            values=longer(self.values, np.nan),
            variances=longer(self.variances, 0),
            inverse_samples=longer(self.inverse_samples, 0),
            by_inbreeding=None if self.by_inbreeding is None else longer(self.by_inbreeding, 0),
            covariances=None if self.covariances is None else longer(self.covariances, 0),
            log_bias=None if self.log_bias is None else longer(self.log_bias, 0),
        )
        return data, np.argsort(order)[self.times.size :]

    def with_names(self, keys: Sequence[str]) -> "LineData":
        """A copy with further quantities, of which all values are missing."""

        def wider(name: str, table: np.ndarray) -> np.ndarray:
            widths = [(0, len(keys) * (i == min(table.ndim - 1, 1))) for i in range(table.ndim)]
            return np.pad(table, widths, constant_values=np.nan if name == "values" else 0)

        tables = {k: x for k, x in vars(self).items() if k == "floors" or np.ndim(x) > 1}
        return dataclasses.replace(
            self,
            **{name: wider(name, table) for name, table in tables.items()},
            names=(*self.names, *keys),
            estimated=self.estimated + (False,) * len(keys),
        )

    def without_padding(self) -> "LineData":
        """A copy with only the rows that hold a value or stand for a fork."""
        kept = np.asarray(self.seen.any(axis=1))
        kept[np.searchsorted(self.times, self.fork_times)] = True
        names = ("times", "values", "variances", "inverse_samples", "by_inbreeding", "covariances")
        names += ("log_bias",)
        rows = {name: x[kept] for name in names if (x := getattr(self, name)) is not None}
        return dataclasses.replace(self, **rows)

    def has_layout_of(self, other: "LineData") -> bool:
        """Whether it has the same quantities, times and gaps, and drifts if the other does."""
        return (
            (self.names, self.drifts) == (other.names, other.drifts)
            and np.array_equal(self.times, other.times)
            and np.array_equal(self.seen, other.seen)
        )

    @property
    def seen(self) -> Bool[np.ndarray, "times quantities"]:
        return ~np.isnan(self.values)

    @property
    def design(self) -> Design:
        share = self.inverse_replicates if self.drifts else 1
        copies = (x if x is None else share * x for x in (self.inverse_samples, self.by_inbreeding))
        return Design._make(
            (self.times, self.names, *copies, self.inverse_replicates, self.fork_times, self.drifts)
        )

    @property
    def has_logarithms(self) -> bool:
        """Whether it holds U or V, which the exact diffusion does not supply."""
        return any(quantity_of(key) in LOGARITHMS for key in self.names)
