"""Recording a simulated line's quantities, and adding errors of measurement."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import unknown_name, wrong
from .._model.data.correlations import matrices_of
from .._model.data.observations import Observations
from .._model.data.sample_variances import require_environment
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
from .._model.quantities import (
    MEAN_FREQUENCY,
    PHENOTYPIC_VARIANCE,
    QUANTITIES,
    STANDARD,
    TRAIT_MEAN,
    quantity_of,
)
from .._numerics.linear import apply
from .counting import AlleleSampler, CountOptions, as_sizes
from .genotypes import Genotypes
from .individuals import Individuals, RealisedSelection
from .interface import Replicates
from .lines import LinePlan
from .populations import GenePools

# For the keys of a quantity's traits, their covariance.
SharedEffects = dict[tuple[str, ...], Float[np.ndarray, "traits traits"]]

_COUNTED = MEAN_FREQUENCY.name  # The quantity that samples of gene copies estimate.
_SAMPLED = PHENOTYPIC_VARIANCE.name  # The one that makes `sample_size` count individuals.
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
        self.individuals = None  # In each population's sample, for its phenotypic variance.
        if observe and _SAMPLED in observe:
            require_environment(plan.founders)
            if isinstance(stated := errors["standard_errors"], Mapping) and _SAMPLED in stated:
                raise ValueError(f"The error of {_SAMPLED} follows from `sample_size`. Give that.")
            if sampling.given == ["sample_size"] and _COUNTED not in observe:
                sizes = as_sizes("sample_size", sampling.sample_size, self.times.shape)
                self.individuals = np.where(sizes > 0, sizes, np.nan)
                sampling = sampling._replace(sample_size=None)
        names = _as_names(observe, sampling, not plan.founders.is_infinitesimal)
        keys = [
            trait_key(x, trait)
            for x in names
            for trait in (self.traits if QUANTITIES[x].of_trait else UNNAMED)
        ]
        template: dict[str, Any] = dict.fromkeys(keys, np.where(self.times < self.begin, np.nan, 1))
        self.sampler: AlleleSampler | None = None
        self.sizes: dict[str, Any] = {}
        if sampling.given:
            self.sampler = AlleleSampler(sampling, self.times.size, plan.founders.loci)
            self.sizes = self.sampler.size_arguments
            template[_COUNTED] = np.where(self.sampler.is_missing.T, np.nan, template[_COUNTED]).T
        if self.individuals is not None:
            self.sizes = {"sample_sizes": self.individuals}
            template = {key: x + 0 * self.individuals for key, x in template.items()}
        # Observations checks the shapes and ranges of the noise, before any work is done.
        self.design = Observations(self.times, **by_name(template), **self.sizes, **errors)
        self.stated = set(by_key(errors["standard_errors"] or {}))
        self.series = {name: np.full(values.shape, np.nan) for name, values in template.items()}
        self.scales = plan.founders.scales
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

    @property
    def _stated_errors(self) -> dict[str, Any]:
        """The standard errors that were given, without those that follow from the individuals."""
        errors = by_key(self.design.standard_errors)
        return {k: x for k, x in errors.items() if self.stated & {k, split_key(k)[0]}}

    def _sample_individuals(self, rng: np.random.Generator, replicates: int) -> None:
        """Give the variance and the mean of each trait the errors of a normal sample."""
        assert self.individuals is not None
        sizes = np.nan_to_num(self.individuals, nan=2)
        for trait in self.traits:
            variances, mean = (
                self.series[trait_key(_SAMPLED, trait)],
                trait_key("trait_mean", trait),
            )
            if mean in self.series and mean not in self._stated_errors:
                errors = np.sqrt(variances / (replicates * sizes))
                self.series[mean] += errors * rng.standard_normal(sizes.size)
            variances *= rng.chisquare(freedom := replicates * (sizes - 1)) / freedom
        for series in self.series.values():
            series[np.isnan(self.individuals)] = np.nan

    def add_errors(self, rng: np.random.Generator, replicates: int) -> None:
        if self.individuals is not None:
            self._sample_individuals(rng, replicates)
        errors = self._stated_errors
        draws = {key: rng.standard_normal(self.times.size) for key in errors}
        if correlations := self.design.error_correlations:
            if TRAIT_MEAN.name not in by_name(errors):
                raise ValueError("`error_correlations` needs the `standard_errors` of trait_mean.")
            traits = list(by_name(errors)[TRAIT_MEAN.name])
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
        # An error of measurement may cross a bound.
        for trait, scale in self.scales.items():
            if (key := trait_key(TRAIT_MEAN.name, trait)) in values:
                values[key] = values[key].clip(*scale.ends)
        if self.applied is not None:
            applied = np.reshape([one[:2] for one in self._selection], (-1, 2, len(self.traits)))
            for trait, (means, variances) in zip(self.traits, applied.T, strict=True):
                values[trait_key("differentials", trait)] = means
                values[trait_key("variance_changes", trait)] = variances
        return Observations(
            self.times,
            **by_name(values),
            error_correlations=self.design.error_correlations,
            standard_errors=by_name(self._stated_errors),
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
                own = effect[np.searchsorted(times, one.times)]
                is_factor = quantity_of(key) is PHENOTYPIC_VARIANCE
                one.series[key] += one.series[key] * np.expm1(own) if is_factor else own
