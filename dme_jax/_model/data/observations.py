"""An observed time series."""

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..._errors import unknown_name, wrong
from ..._plots.notebook import as_html
from ..genetics.traits import (
    UNNAMED,
    by_key,
    by_name,
    for_each,
    require_traits,
    split_key,
    trait_key,
)
from ..metadata import Metadata
from ..numbers import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Domain,
    as_numbers,
    as_times,
    replace_fields,
)
from ..population import DIPLOID
from ..quantities import MEAN_FREQUENCY, QUANTITIES, additional_readouts
from .correlations import CORRELATION, as_correlations
from .genotypes import GenotypeLikelihoods, as_genotype_likelihoods, dosages
from .sample_variances import variance_error
from .source import PerLocus, as_source_sample

if TYPE_CHECKING:
    import pandas as pd

PerTime = Float[np.ndarray, " times"]
PerGeneration = Float[np.ndarray, " generations"]

_TWO_OR_MORE = Domain("2 or more individuals, wherever there is a phenotypic_variance", 2)


def _series(
    name: str, values: Any, shape: tuple[int, ...], domain: Domain, *, spread: bool = False
) -> PerTime:
    series = np.asarray(as_numbers(name, values))
    if series.ndim == 0 and (spread or shape == (1,)):
        series = np.broadcast_to(series, shape)
    elif spread and series.shape == shape[:1] != shape:
        series = np.broadcast_to(series[:, None], shape)
    elif name == MEAN_FREQUENCY.name and series.ndim == 2 and series.size:
        shape = (*shape, series.shape[1])
    if series.shape != shape:
        loci = f" and {shape[1]} loci" if shape[1:] else ""
        raise ValueError(
            f"{name} has shape {series.shape}, but there are {shape[0]} times{loci}. "
            "Give one value for each time, with NaN where it is missing."
        )
    domain.check(name, np.where(np.isnan(series), 1.0, series))
    return series


def _as_quantities(given: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, Any]:
    """The checked series of each quantity that is not None, or one for each trait."""
    observed = {}
    for name, quantity in QUANTITIES.items():
        if (values := given.get(name)) is not None:
            check = functools.partial(_series, shape=shape, domain=quantity.domain)
            by_trait = quantity.of_trait
            observed[name] = for_each(name, values, check) if by_trait else check(name, values)
    return observed


def _per_generation(name: str, values: Any) -> PerGeneration | None:
    numbers = None if values is None else np.asarray(as_numbers(name, values))
    if numbers is not None and numbers.ndim != 1:
        raise ValueError(f"{name} has shape {numbers.shape}. Give one value for each generation.")
    return numbers


class Labels(NamedTuple):
    """How a file named its columns and counted its time, for plots.

    The file's time is `origin` + `step` × the generation. `step` is negative for ages.
    """

    time: str = "generation"
    origin: float = 0.0
    step: float = 1.0
    quantities: tuple[tuple[str, str], ...] = ()  # Each quantity, and the name of its column.
    log: str = ""  # The base to which the trait's logarithm was taken, if it was.


class Observations(eqx.Module):
    """Averages over `replicates` populations and over the model's loci, at a series of times.

    Give any subset of the quantities, with NaN for a missing value. For several traits,
    `trait_mean`, the variances and their standard errors are mappings from the traits' names.

    Args:
        times: Generations from the start, in any order. A repeated time is a further measurement
            of the same populations.
        trait_mean: The mean of the trait.
        frequency: The counted allele's frequency, as a mean per locus. With a column for each of
            the model's loci, it is that locus's own, and no other quantity can be given.
        heterozygosity: 2pq, as a mean per locus.
        genetic_variance: The additive variance of the trait.
        U: The sum over loci of 2 log max(p, ε), as in `Prediction.observables`.
        V: The sum over loci of 2 log max(q, ε).
        standard_errors: For any quantity's name, its error of measurement, drift apart: one
            number, or one for each time.
        error_correlations: The correlation between two traits' errors in `trait_mean`, for any
            pair of names: one number, or one for each time. For means of the same individuals it
            is the phenotypic correlation. A matrix, in the order of `trait_mean`, gives all pairs.
        sample_sizes: The gene copies counted at each locus in each population, where `frequency`
            comes from counts. The fit then adds the binomial error itself. Without `frequency`,
            the individuals in each population's sample for `phenotypic_variance`. They then give
            any `standard_errors` that it and `trait_mean` lack, and only those are kept.
        reads: For pools, the reads behind each `frequency`, in place of `sample_sizes`. Those
            then become the size of one sample that is as precise.
        pool_size: The individuals in each pool from which the `reads` came, of the model's ploidy.
        genotype_likelihoods: In place of `frequency`, a row for each individual, with the chances
            of its reads given 0, 1 and 2 copies of the counted allele. They need not add up to 1.
            A haploid has NaN for the third. For several loci the shape is (times, loci, 3).
        replicates: The number of independent populations averaged. `math.inf` marks
            expectations, which are free of drift.
        differentials: The selection differential applied in each generation from 0, as `simulate`
            reports it. A fit takes its differentials from the model, and not from here.
        variance_changes: Likewise, the parents' variance less that of their generation.
        source_frequency: The allele's frequency in a sample of the population that migrants come
            from: one number, or one for each locus, with NaN where it has no sample. It stands in
            for `Migration.frequency`, and a fit allows for its error.
        source_sample_size: The independent gene copies behind `source_frequency`, which need not
            be whole. With `math.inf` the frequency is known exactly.
        independent_copies: Whether each gene copy comes from another individual, as pseudo-haploid
            calls do. Otherwise a model's `inbreeding` F makes 2n copies count as 2n/(1 + F). For a
            pool, it says that there are 2 × `pool_size` such copies, whatever the model's ploidy.
        phenotypic_variance: The variance among the individuals of a sample, with n − 1, as data on
            V_A + V_E. A fit needs its `sample_sizes`, or its standard error s²√(2/(n − 1)).
    """

    times: PerTime
    trait_mean: Any
    frequency: PerTime | None
    heterozygosity: PerTime | None
    genetic_variance: Any
    U: PerTime | None
    V: PerTime | None
    phenotypic_variance: Any
    standard_errors: dict[str, Any]
    sample_sizes: PerTime | None
    reads: PerTime | None
    pool_size: PerTime | None
    genotype_likelihoods: GenotypeLikelihoods | None
    replicates: float
    differentials: Any
    variance_changes: Any
    error_correlations: dict[tuple[str, str], PerTime] | None
    source_frequency: PerLocus | None
    source_sample_size: PerLocus | None
    # The series of any declared quantity that has no field above.
    _additional: dict[str, PerTime] | None = eqx.field(repr=False)
    # Digests leave it out, so that scans that were stored without it resume.
    _independent_copies: Metadata = eqx.field(static=True, repr=False)
    _labels: Metadata = eqx.field(static=True, repr=False)

    def __init__(
        self,
        times: Any,
        trait_mean: Any = None,
        frequency: Any = None,
        heterozygosity: Any = None,
        *,
        genetic_variance: Any = None,
        U: Any = None,
        V: Any = None,
        standard_errors: Mapping[str, Any] | None = None,
        sample_sizes: Any = None,
        replicates: float = 1,
        reads: Any = None,
        pool_size: Any = None,
        genotype_likelihoods: Any = None,
        differentials: Any = None,
        variance_changes: Any = None,
        error_correlations: Any = None,
        source_frequency: Any = None,
        source_sample_size: Any = None,
        independent_copies: bool = False,
        phenotypic_variance: Any = None,
        **unknown: Any,
    ) -> None:
        for name in (name for name in unknown if name not in QUANTITIES):
            known = [*QUANTITIES, "standard_errors", "sample_sizes", "replicates", "differentials"]
            known += ["source_frequency", "source_sample_size", "independent_copies"]
            raise unknown_name("quantity", name, known)
        self.times = np.asarray(as_times(times))
        self.genotype_likelihoods = self.reads = self.pool_size = None
        if genotype_likelihoods is not None:
            _require_alone(
                "genotype_likelihoods", frequency=frequency, sample_sizes=sample_sizes, reads=reads
            )
            self.genotype_likelihoods = as_genotype_likelihoods(
                genotype_likelihoods, self.times.size
            )
            frequency, sample_sizes = dosages(self.genotype_likelihoods)
        named = {
            "trait_mean": trait_mean,
            "genetic_variance": genetic_variance,
            "frequency": frequency,
            "heterozygosity": heterozygosity,
            "U": U,
            "V": V,
            "phenotypic_variance": phenotypic_variance,
        }
        observed = _as_quantities(named | unknown, self.times.shape)
        for name in named:
            setattr(self, name, observed.get(name))
        self._additional = {name: x for name, x in observed.items() if name not in named} or None
        if all(np.isnan(series).all() for series in by_key(observed).values()):
            raise ValueError(
                f"The observations hold no values. Give at least one of: {', '.join(QUANTITIES)}."
            )
        if not isinstance(standard_errors, Mapping | None):
            raise ValueError(
                f"standard_errors is a {type(standard_errors).__name__}. Give a dictionary, such "
                f"as {{{next(iter(observed))!r}: 0.1}}."
            )
        self.standard_errors = {}
        for name, errors in (standard_errors or {}).items():
            if name not in observed:
                raise unknown_name("observed quantity in standard_errors:", name, observed)
            self.standard_errors[name] = _standard_errors(name, errors, observed[name])
        individuals = None
        if self.frequency is None and self.phenotypic_variance is not None:
            individuals, sample_sizes = sample_sizes, None
        number = as_numbers("replicates", replicates)
        if number.ndim or not number > 0:
            raise ValueError(
                f"replicates is {replicates}. Give the number of populations that were averaged, "
                "or math.inf for expectations."
            )
        self.replicates = float(number)
        if individuals is not None:
            sampled = _errors_of_samples(individuals, observed, self.replicates)
            self.standard_errors = by_name(sampled | by_key(self.standard_errors))
        self.error_correlations = as_correlations(
            error_correlations, self.trait_mean, self.standard_errors.get("trait_mean", {})
        )
        self.sample_sizes = None
        if sample_sizes is not None:
            if self.frequency is None:
                raise ValueError(
                    "sample_sizes describes `frequency` or `phenotypic_variance`. Give one of "
                    "those too, or omit it."
                )
            self.sample_sizes = _errors("sample_sizes", sample_sizes, self.frequency, POSITIVE)
        if reads is not None or pool_size is not None:
            _require_alone("reads", sample_sizes=sample_sizes)
            if reads is None or pool_size is None or self.frequency is None:
                raise ValueError(
                    "A pool needs `frequency`, `reads` and `pool_size`. Give all three."
                )
            self.reads = _errors("reads", reads, self.frequency, POSITIVE)
            self.pool_size = _series(
                "pool_size", pool_size, self.times.shape, POSITIVE, spread=True
            )
            copies = DIPLOID.gene_copies(self.pool_size).reshape(-1, *[1] * (self.reads.ndim - 1))
            self.sample_sizes = self.reads * copies / (self.reads + copies - 1)
        if self.loci is not None and (len(observed) > 1 or self.sample_sizes is None):
            raise ValueError(
                "frequency has a column for each locus, which is for counts alone. Give their "
                "`sample_sizes`, and no other quantity."
            )
        self.source_frequency, self.source_sample_size = as_source_sample(
            source_frequency,
            source_sample_size,
            None if self.sample_sizes is None else self.frequency,
        )
        if not isinstance(independent_copies, bool | np.bool_):
            raise wrong("independent_copies", independent_copies, "True or False")
        self._independent_copies = Metadata(bool(independent_copies))
        self.differentials = for_each("differentials", differentials, _per_generation)
        self.variance_changes = for_each("variance_changes", variance_changes, _per_generation)
        self._labels = Metadata(Labels())

    if not TYPE_CHECKING:  # A type checker would otherwise accept any attribute.

        def __getattr__(self, name: str) -> Any:
            """The series of a quantity that has no field, or None if it was not given."""
            if name not in additional_readouts():
                raise AttributeError(f"'Observations' object has no attribute {name!r}")
            return (self._additional or {}).get(name)

    @property
    def quantities(self) -> dict[str, PerTime]:
        """The series that were given, by name. One trait's has a key like `trait_mean[gland]`."""
        return by_key({name: x for name in QUANTITIES if (x := getattr(self, name)) is not None})

    @property
    def independent_copies(self) -> bool:
        """Whether each gene copy in a sample comes from another individual."""
        return self._independent_copies.value

    @property
    def traits(self) -> tuple[str, ...]:
        """The names of the traits that were observed, if they have names."""
        return tuple(dict.fromkeys(filter(None, (split_key(key)[1] for key in self.quantities))))

    @property
    def loci(self) -> int | None:
        """The number of columns of `frequency`, if it has one for each locus."""
        return (
            None if self.frequency is None or self.frequency.ndim < 2 else self.frequency.shape[1]
        )

    def _repr_html_(self) -> str:
        return as_html(self.to_dataframe())

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each time, and any locus or trait, which `read_observations` reads back."""
        import pandas as pd

        def rows(trait: str) -> pd.DataFrame:
            def own(series: dict[str, PerTime]) -> dict[str, PerTime]:
                keys = {key: split_key(key) for key in series}
                return {name: series[key] for key, (name, of) in keys.items() if of in ("", trait)}

            columns: dict[str, Any] = {"time": np.repeat(self.times, self.loci or 1)}
            if self.loci is not None:
                columns["locus"] = np.tile(np.arange(self.loci), self.times.size)
            columns |= {"trait_name": [trait] * self.times.size} if trait else {}
            columns |= own(self.quantities)
            columns |= {f"{name}_se": x for name, x in own(by_key(self.standard_errors)).items()}
            for pair, correlation in (self.error_correlations or {}).items():
                columns |= {f"{CORRELATION}{pair[1]}": correlation} if pair[0] == trait else {}
            if self.sample_sizes is not None:
                columns["sample_size"] = self.sample_sizes
            for name in ("source_frequency", "source_sample_size"):
                if (x := getattr(self, name)) is not None:
                    columns[name] = np.tile(x, self.times.size)
            return pd.DataFrame({name: np.ravel(column) for name, column in columns.items()})

        table = pd.concat(map(rows, self.traits or UNNAMED)).sort_index(kind="stable")
        table = table.reset_index(drop=True)
        return (
            table if math.isclose(self.replicates, 1) else table.assign(replicates=self.replicates)
        )


def _require_alone(name: str, **others: Any) -> None:
    for other in (key for key, value in others.items() if value is not None):
        raise ValueError(f"`{name}` stands in place of `{other}`. Give only one of them.")


def _errors(
    name: str, values: Any, observed: PerTime, domain: Domain, absent: float = 1.0
) -> PerTime:
    """A series that describes `observed`, and is needed only where that has a value."""
    series = _series(name, values, observed.shape, REAL, spread=True)
    domain.check(name, np.where(np.isnan(observed), absent, series))
    return series


def _standard_errors(name: str, errors: Any, observed: Any) -> Any:
    """The checked errors of one quantity. One number or series may stand for every trait's."""
    label = f"standard_errors[{name!r}]"
    if not isinstance(observed, dict):
        if isinstance(errors, Mapping):
            raise ValueError(f"{label} names traits, but {name} does not. Name them in both.")
        return _errors(label, errors, observed, NON_NEGATIVE)
    errors = errors if isinstance(errors, Mapping) else dict.fromkeys(observed, errors)
    require_traits(label, errors, observed)
    return {
        trait: _errors(f"{label}[{trait!r}]", x, observed[trait], NON_NEGATIVE)
        for trait, x in errors.items()
    }


def _errors_of_samples(
    sizes: Any, observed: dict[str, Any], replicates: float
) -> dict[str, PerTime]:
    """By key, the errors of sample variances and of their means, from the individuals sampled."""
    series, errors = by_key(observed), {}
    for key, variances in by_key({"phenotypic_variance": observed["phenotypic_variance"]}).items():
        trait = split_key(key)[1]
        own = sizes.get(trait, np.nan) if isinstance(sizes, Mapping) else sizes
        own = _errors("sample_sizes", own, variances, _TWO_OR_MORE, absent=2)
        freedom = np.where(np.isnan(variances), np.nan, own - 1)
        errors[key] = variance_error(variances, replicates * freedom)
        if (mean := trait_key("trait_mean", trait)) in series and np.isfinite(variances).any():
            own = _errors("sample_sizes", own, series[mean], POSITIVE)
            pooled = np.nansum(freedom * variances) / np.nansum(freedom)
            totals = replicates * np.where(own > 0, own, np.nan)
            errors[mean] = np.sqrt(np.where(np.isnan(variances), pooled, variances) / totals)
    return errors


def labels_of(observations: Observations) -> Labels:
    return observations._labels.value


def with_labels(observations: Observations, labels: Labels) -> Observations:
    return replace_fields(observations, _labels=Metadata(labels))


def without_labels(series: Any) -> Any:
    """One series or several without their files' labels, so that they can be compared."""
    return jax.tree.map(
        lambda one: with_labels(one, Labels()),
        series,
        is_leaf=lambda x: isinstance(x, Observations),
    )
