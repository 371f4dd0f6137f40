"""Computing each sample's trait mean or allele frequency, and its standard error."""

import math
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from ...._model.data.sample_variances import variance_error
from ...._model.quantities import QUANTITIES
from ...differentials import selection_differentials
from ...options.of_tables import Trait
from ...sites.means import sampling_noise
from ...sites.plan import require_pool_size
from ...text import note_and_warn
from ..table import Table

if TYPE_CHECKING:
    import pandas as pd

_KINDS = ("individual", "indiv", "ind", "plant", "animal", "specimen", "subject", "")
_INDIVIDUALS = {kind + suffix for kind in _KINDS for suffix in ("", "id")} - {""}


def _refuse(table: Table, records: "pd.DataFrame", faulty: Any, message: str) -> None:
    """Raise for the first faulty record. The message may quote its fields."""
    for record in records.loc[faulty].head(1).to_dict("records"):
        raise ValueError(f"{table.place(record['row'])} {message.format_map(record)}")


def with_frequencies(table: Table, records: "pd.DataFrame", copies: Any) -> "pd.DataFrame":
    """The records with allele counts as `frequency`, and gene copies as `sample_size`.

    `copies` is None, a number, or a number for each record.
    """
    sources = ["sample_size" in records, "other_count" in records, copies is not None]
    if sum(sources) > 1 or ("count" in records and not any(sources)):
        raise ValueError(
            "The number of gene copies in each sample must be given in one way. Set one of "
            "`sample_size` (a column), `other_count` (a column) and `copies` (a number)."
        )
    if copies is not None:
        if not (least := np.min(copies)) > 0 or not {"count", "frequency"} & set(records):
            raise ValueError(f"copies is {least:g}. Give a number above 0, with allele data only.")
        records = records.assign(sample_size=copies)
    if "other_count" in records:
        records = records.assign(sample_size=records["count"] + records["other_count"])
    measure = "count" if "count" in records else "frequency"
    if measure not in records or "sample_size" not in records:
        return records
    size = records["sample_size"]
    unsized = records[measure].notna() & size.isna()
    _refuse(table, records, unsized, f"has a {measure} but no sample size. Fill that in.")
    if measure == "count":
        excess = (
            "counts {count:g} copies out of {sample_size:g}, at time {given:g}. A count cannot be "
            "above its sample size: count gene copies in both."
        )
        _refuse(table, records, records["count"] > size, excess)
        records = records.assign(frequency=records["count"] / size).drop(columns="count")
    if empty := np.count_nonzero(records["frequency"].notna() & (size == 0)):
        table.notes.append(f"Left out {empty:,} frequencies from samples of size 0.")
    return records.assign(frequency=records["frequency"].where(size > 0))


def with_pool_sizes(table: Table, records: "pd.DataFrame", size: Any) -> "pd.DataFrame":
    """The records, with any `pool_size`. Their `sample_size` then counts reads.

    `size` is None, a number, a number for each record, or the column that was read already.
    """
    if isinstance(size, float):
        require_pool_size(size)
    if size is None or (isinstance(size, float) and size == math.inf):
        return records
    records = records if isinstance(size, str) else records.assign(pool_size=size)
    if "frequency" in records:
        lacking = records["frequency"].notna() & ~(records["pool_size"] >= 1)
        _refuse(table, records, lacking, "has a pool_size of {pool_size:g}. Give 1 or more.")
    return records


def as_pools(records: "pd.DataFrame") -> "pd.DataFrame":
    """The records of one locus. If they are of pools, a source's size is made gene copies."""
    if "pool_size" not in records:
        return records
    if not {"frequency", "sample_size"} <= set(records) or np.isinf(records["sample_size"]).any():
        raise ValueError(
            "`pool_size` is for frequencies that were counted in reads. Give their number with "
            "`sample_size`, or leave it out."
        )
    if "source_sample_size" in records:
        noise = sampling_noise(*records[["source_sample_size", "pool_size"]].to_numpy().T)
        records = records.assign(source_sample_size=1 / noise)
    return records.assign(pool_size=records["pool_size"].fillna(records["pool_size"].max()))


def log_unit(trait: Trait) -> float:
    """The natural logarithm of the base that the option `log` gives."""
    return math.log(float(trait.log)) if trait.log in ("2", "10") else 1.0


def with_trait_means(table: Table, records: "pd.DataFrame", trait: Trait) -> "pd.DataFrame":
    """The records with `trait_mean` on its final scale, and `trait_mean_se` if that is known."""
    if trait.log and ("genetic_variance" in records or not {"trait", "trait_mean"} & set(records)):
        raise ValueError("`log` applies to `trait` or `trait_mean`, without a genetic variance.")
    if trait.log and "phenotypic_variance" in records:
        raise ValueError("`log` cannot convert phenotypic_variance. Name it with `variance`.")
    unit = log_unit(trait)
    if "trait" in records:
        logged = records.assign(trait=np.log(records["trait"]) / unit) if trait.log else records
        return _with_errors(table, _by_sample(table, logged), trait)
    if "standard_deviation" in records:
        if "variance" in records:
            raise ValueError("`variance` and `standard_deviation` are both given. Keep one.")
        records = records.assign(variance=records["standard_deviation"] ** 2)
    if "variance" in records:
        if "sample_size" not in records or {"trait_mean_se", "frequency"} & set(records):
            raise ValueError(
                "A variance gives a standard error only with the trait's own `sample_size`. Give "
                "that, with no `standard_error` and no frequency."
            )
        records = _with_errors(table, records, trait)
    elif trait.pool_variance or trait.pool_below is not None:
        option = "pool_variance" if trait.pool_variance else "pool_below"
        raise ValueError(f"`{option}` needs `variance` or `trait`. Give one, or leave it out.")
    if trait.log:
        mean = records["trait_mean"]
        records = records.assign(trait_mean=np.log(mean) / unit)
        if "trait_mean_se" in records:
            records = records.assign(trait_mean_se=records["trait_mean_se"] / mean / unit)
        if "variance" in records:
            records = records.assign(variance=records["variance"] / (mean * unit) ** 2)
    return records


def with_variances_as_data(table: Table, records: Any, trait: Trait) -> "pd.DataFrame":
    """The records, with each sample's own variance as `phenotypic_variance` if that is wanted."""
    if not trait.variances_as_data or "phenotypic_variance" in records:
        return records
    if "variance" not in records:
        raise ValueError(
            "`variances_as_data` needs individuals as `trait`, or else `variance` and "
            "`sample_size`. Give those, or leave it out."
        )
    variance, size = records["variance"], records["individuals"]
    has_one = records["trait_mean"].notna() & (size > 1) & variance.notna()
    kept = has_one & (variance > 1e-14 * variance.max())
    if not kept.any():
        raise ValueError("No sample shows any variance. Leave out `variances_as_data`.")
    if count := (has_one & ~kept).sum():
        table.notes.append(f"Left out {count:,} variances of 0, which normal values never give.")
    errors = variance_error(variance, size.where(kept) - 1)
    return records.assign(phenotypic_variance=variance.where(kept), phenotypic_variance_se=errors)


def _by_sample(table: Table, records: Any) -> "pd.DataFrame":
    """A record for each sample, with the mean, variance and number of its individuals."""
    if others := [name for name in QUANTITIES if name in records]:
        raise ValueError(f"`trait` has a row for each individual, so leave out `{others[0]}`.")
    keys = ["line", "replicate", "time"]
    if "individual" in records:
        records = _by_individual(table, records, keys)
    sample, samples = group_records(records, keys)
    if "individual" not in records:
        _warn_if_repeated(table, records, sample)
    values = records["trait"].groupby(sample, observed=False)
    samples = samples.drop(columns=["trait", "site"]).assign(
        trait_mean=values.mean().to_numpy(),
        variance=values.var().to_numpy(),
        sample_size=values.count().to_numpy(),
    )
    table.notes.append(f"Averaged {len(records):,} individuals into {len(samples):,} samples.")
    if "parents" in records:
        if not records["parents"].to_numpy().any():
            raise ValueError("No individual is marked as a parent. Check the column `parents`.")
        table.notes.append(f"{records['parents'].sum():,.0f} of them are marked as parents.")
        samples = samples.assign(**selection_differentials(records, sample))
    return samples


def _by_individual(table: Table, records: Any, keys: list[str]) -> Any:
    """A record for each individual of each sample, with the mean of its measurements."""
    individual, firsts = group_records(records, [*keys, "individual"])
    groups = records.groupby(individual, observed=False)
    firsts = firsts.assign(trait=groups["trait"].mean().to_numpy())
    if "parents" in records:
        firsts = firsts.assign(parents=groups["parents"].max().to_numpy())
    table.notes.append(f"Averaged {len(records):,} measurements of {len(firsts):,} individuals.")
    return firsts


def _warn_if_repeated(table: Table, records: Any, sample: "pd.Categorical") -> None:
    """Warn if a column that seems to name individuals repeats a name within one sample."""
    for column in [i for i in table.columns_named(_INDIVIDUALS) if i not in table.used]:
        cells, rows = table.text_column(column), records["row"].to_numpy()
        pairs = sample.codes.astype(np.int64) * len(cells.texts) + cells.codes[rows]
        pairs = np.sort(pairs[cells.where(bool)[rows]])
        if (pairs[1:] == pairs[:-1]).any():
            label = table.label(column)
            note_and_warn(
                table.notes,
                f"The column {label} repeats a name within a sample, but each row counts as an "
                "individual of its own.",
                f"If those rows measure one individual, set individual={label!r}, or the errors "
                "will be too small.",
            )


def group_records(records: Any, keys: list[str]) -> tuple["pd.Categorical", "pd.DataFrame"]:
    """Each record's group among those with the same `keys`, and the first record of each group."""
    import pandas as pd

    codes, times = pd.factorize(records["time"].to_numpy(), size_hint=1024)
    count = len(times)
    for labels in (records[key].array for key in keys if key != "time"):
        if len(labels.categories) > 1:
            codes *= len(labels.categories)
            codes += labels.codes
            codes, groups = pd.factorize(codes, size_hint=1024)
            count = len(groups)
    groups = pd.Categorical.from_codes(codes, pd.RangeIndex(count), validate=False)
    # Groups are numbered as they appear, so the first of each sets a new highest number.
    firsts = records.iloc[
        np.maximum.accumulate(groups.codes).searchsorted(np.arange(count, dtype=groups.codes.dtype))
    ]
    if "replicates" in records:
        given = records["replicates"].groupby(groups, observed=False).first()
        firsts = firsts.assign(replicates=given.to_numpy())
    return groups, firsts.reset_index(drop=True)


def _with_errors(table: Table, records: Any, trait: Trait) -> "pd.DataFrame":
    """The records, with standard errors from their variances.

    By default, a sample with no variance takes its line's pooled one. The `sample_size` becomes
    `individuals`, since it counts no gene copies.
    """
    size, variance, seen = (
        records["sample_size"],
        records["variance"],
        records["trait_mean"].notna(),
    )
    unsized = seen & ~((size >= 1) & (size % 1 == 0))
    _refuse(table, records, unsized, "has a mean of {sample_size:g} individuals. Give 1 or more.")
    is_pooled = (size < min(trait.pool_below or 0, sys.maxsize)) | trait.pool_variance
    is_pooled |= (size < 2) & ~(variance > 0)
    unknown = seen & variance.isna() & ~is_pooled
    _refuse(table, records, unknown, "has no variance. Fill it in, or set `pool_variance`.")
    freedom = (size - 1).where(seen & variance.notna(), 0)
    # Where every sample is of one, any variances were measured elsewhere, and count equally.
    has_freedom = freedom.groupby(records["line"], observed=True).transform("sum") > 0
    freedom = freedom.where(has_freedom, (seen & (variance > 0)) * 1.0)
    squares = (freedom * variance).groupby(records["line"], observed=True).transform("sum")
    pooled = squares / freedom.groupby(records["line"], observed=True).transform("sum")
    is_flat = ~(variance > 1e-14 * pooled) & (trait.pool_below is None)
    takes_pooled = seen & (is_pooled | is_flat)
    known = (pooled > 0) | (~takes_pooled & (variance > 0))
    if not known[seen].all():
        table.notes.append("Where no sample shows any variance, no error of measurement is set.")
    if count := (takes_pooled & known).sum():
        table.notes.append(f"{count:,} samples take the pooled variance.")
    errors = np.sqrt(variance.mask(takes_pooled, pooled).where(known, 0) / size)
    records = records.rename(columns={"sample_size": "individuals"})
    return (
        records.assign(trait_mean_se=errors, is_pooled=takes_pooled * 1.0)
        if known.any()
        else records
    )


def require_errors(table: Table, records: "pd.DataFrame") -> None:
    """Raise for a value whose column of standard errors has a gap."""
    for name in QUANTITIES:
        if f"{name}_se" in records:
            lacking = records[name].notna() & records[f"{name}_se"].isna()
            _refuse(table, records, lacking, f"has a {name} but no standard error. Fill that in.")
