"""Recording a simulated line's quantities, and adding errors of measurement."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import unknown_name, wrong
from .._model.data.correlations import matrices_of
from .._model.data.observations import Observations
from .._model.genetics.matrices import as_variance, is_table, require_size, triangular_root
from .._model.genetics.traits import (
    UNNAMED,
    by_key,
    by_name,
    for_each,
    require_traits,
    split_key,
    trait_key,
)
from .._model.numbers import NON_NEGATIVE, as_numbers
from .._model.quantities import MEAN_FREQUENCY, QUANTITIES, STANDARD, TRAIT_MEAN, quantity_of
from .._numerics.linear import apply
from .counting import AlleleSampler, CountOptions
from .genotypes import Genotypes
from .individuals import Individuals, RealisedSelection
from .interface import Replicates
from .lines import LinePlan
from .populations import GenePools

# For the keys of a quantity's traits, their covariance.
SharedEffects = dict[tuple[str, ...], Float[np.ndarray, "traits traits"]]

_COUNTED = MEAN_FREQUENCY.name  # The quantity that samples of gene copies estimate.
_SHORTFALL = 0.05  # The share of a differential that may be missed without a warning.


def _as_names(observe: Sequence[str] | None, sampling: CountOptions, has_loci: bool) -> list[str]:
    """The checked names of the quantities to record."""
    default = [x.name for x in STANDARD if has_loci or x.of_trait]
    default = [_COUNTED] if sampling.given else default
    names = [observe] if isinstance(observe, str) else list(observe or default)
    for name in names:
        if name not in QUANTITIES:
            raise unknown_name("quantity", name, QUANTITIES)
    needing_loci = sampling.given + [name for name in names if not QUANTITIES[name].of_trait]
    if needing_loci and not has_loci:
        raise ValueError(
            f"`{needing_loci[0]}` needs allele frequencies, but the model has infinitely many "
            "loci. Give Variances its `loci`, or observe only trait_mean and genetic_variance."
        )
    if sampling.per_locus and set(names) != {_COUNTED}:
        raise ValueError("`per_locus` gives counts alone. Leave out `observe`.")
    if sampling.given and _COUNTED not in names:
        raise ValueError(
            f"`{sampling.given[0]}` describes `frequency`. Add that to `observe`, or leave it out."
        )
    return names


class Recorder:
    """Collects the observations of one line. A value is NaN until it is recorded."""

    def __init__(
        self,
        plan: LinePlan,
        observe: Sequence[str] | None,
        sampling: CountOptions,
        **errors: Any,
    ) -> None:
        """`errors` are the arguments of `Observations` that describe them."""
        self.times, self.begin, self.traits = (
            plan.times,
            plan.begin,
            plan.founders.trait_names,
        )
        if self.times.max() < self.begin:
            raise ValueError(
                f"It branches at {self.begin:g}, after the last of its times. Give it a later "
                "time, or give `times` as a dictionary that leaves it out."
            )
        names = _as_names(observe, sampling, not plan.founders.is_infinitesimal)
        keys = [
            trait_key(x, trait)
            for x in names
            for trait in (self.traits if QUANTITIES[x].of_trait else UNNAMED)
        ]
        template: dict[str, Any] = dict.fromkeys(keys, np.where(self.times < self.begin, np.nan, 0))
        self.sampler: AlleleSampler | None = None
        self.sizes: dict[str, Any] = {}
        if sampling.given:
            self.sampler = AlleleSampler(sampling, self.times.size, plan.founders.loci)
            self.sizes = self.sampler.size_arguments
            template[_COUNTED] = np.where(self.sampler.is_missing.T, np.nan, template[_COUNTED]).T
        # Observations checks the shapes and ranges of the noise, before any work is done.
        self.design = Observations(self.times, **by_name(template), **self.sizes, **errors)
        self.series = {name: np.full(values.shape, np.nan) for name, values in template.items()}
        self.applied: list[RealisedSelection] | None = None

    def record(self, i: int, populations: Replicates) -> None:
        for name, series in self.series.items():
            if name == _COUNTED and self.sampler is not None:
                source = populations.pool if isinstance(populations, Genotypes) else populations
                assert isinstance(source, GenePools)
                series[i] = self.sampler.count(i, source)
            else:
                series[i] = populations.measure(name)
        if isinstance(populations, Individuals):
            self.applied = populations.applied

    def add_errors(self, rng: np.random.Generator) -> None:
        errors = by_key(self.design.standard_errors)
        draws = {key: rng.standard_normal(self.times.size) for key in errors}
        if correlations := self.design.error_correlations:
            traits = list(self.design.standard_errors[TRAIT_MEAN.name])
            keys = [trait_key(TRAIT_MEAN.name, trait) for trait in traits]
            roots = triangular_root(matrices_of(correlations, traits))
            draws |= zip(keys, apply(roots, np.transpose([draws[x] for x in keys])).T, strict=True)
        for key, sizes in errors.items():
            self.series[key] += sizes * draws[key]

    @property
    def _selection(self) -> list[RealisedSelection]:
        """The selection applied in each generation, up to the last time."""
        return (self.applied or [])[: int(self.times.max())]

    @property
    def warning(self) -> str:
        """A message if the differentials could not be reached, and otherwise empty."""
        shortfalls = np.array([one.shortfall for one in self._selection[int(self.begin) :]])
        if not (missed := int((shortfalls > _SHORTFALL).sum())):
            return ""
        return (
            f"The Differential was out of reach in {missed} of {shortfalls.size} generations. In "
            f"generation {shortfalls.argmax() + self.begin:g} the most extreme of those scored "
            f"fell short by {shortfalls.max():.0%}. The result's `differentials` are those "
            "applied. Raise `scored`, or check that the differential is in the trait's units."
        )

    def observations(self, replicates: int, **source: Any) -> Observations:
        """`source` holds the arguments of `Observations` for any sample of the source."""
        values: dict[str, Any] = {
            name: series.clip(quantity_of(name).domain.lower, quantity_of(name).domain.upper)
            for name, series in self.series.items()
        }
        if self.applied is not None:
            applied = np.reshape([one[:2] for one in self._selection], (-1, 2, len(self.traits)))
            for trait, (means, variances) in zip(self.traits, applied.T, strict=True):
                values[trait_key("differentials", trait)] = means
                values[trait_key("variance_changes", trait)] = variances
        return Observations(
            self.times,
            **by_name(values),
            error_correlations=self.design.error_correlations,
            standard_errors=self.design.standard_errors,
            **self.sizes,
            **source,
            replicates=replicates,
        )


def _finite_variance(label: str, value: Any) -> float:
    if (variance := as_numbers(label, value)).ndim:
        raise wrong(label, value, "one number")
    if variance == np.inf:
        raise ValueError(
            f"{label} is inf, which tells a fit to assume nothing of the effect, but simulate "
            "has to draw it. Give a finite variance."
        )
    NON_NEGATIVE.check(label, variance)
    return float(variance)


def as_shared(variances: Any, recorders: Sequence[Recorder]) -> SharedEffects:
    """The checked covariance of the effect that all lines share, for each quantity."""
    if not isinstance(variances, Mapping | None):
        raise wrong("shared_variance", variances, "a dictionary, such as {'trait_mean': 0.1}")
    observed, checked = {split_key(key)[0]: None for one in recorders for key in one.series}, {}
    for name, value in (variances or {}).items():
        if name not in observed:
            raise unknown_name("observed quantity in shared_variance:", name, observed)
        label = f"shared_variance[{name!r}]"
        traits = recorders[0].traits if QUANTITIES[name].of_trait else UNNAMED
        named = traits if any(traits) else None
        if is_table(value):
            require_size(
                label, matrix := as_variance(label, as_numbers(label, value), NON_NEGATIVE), named
            )
        else:
            require_traits(label, value, named)
            own = for_each(label, value, _finite_variance)
            matrix = np.diag([own.get(x, 0.0) if isinstance(own, dict) else own for x in traits])
        checked[tuple(trait_key(name, trait) for trait in traits)] = matrix
    return checked


def add_shared(
    variances: SharedEffects, recorders: Sequence[Recorder], rng: np.random.Generator
) -> None:
    """Add one effect for each time, to every line that is measured then."""
    times = np.unique(np.concatenate([one.times for one in recorders]))
    for keys in sorted(variances):
        effects = triangular_root(variances[keys]) @ rng.standard_normal((len(keys), times.size))
        for one, (key, effect) in itertools.product(recorders, zip(keys, effects, strict=True)):
            if key in one.series:
                one.series[key] += effect[np.searchsorted(times, one.times)]
