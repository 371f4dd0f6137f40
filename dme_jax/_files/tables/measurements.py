"""From what was recorded in each sample to a mean or a frequency, and its error."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._model.observations import QUANTITIES
from ..options import Trait
from .table import Table

if TYPE_CHECKING:
    import pandas as pd


def _refuse(table: Table, records: "pd.DataFrame", faulty: Any, message: str) -> None:
    """Raise for the first faulty record. The message may quote its fields."""
    for record in records.loc[faulty].head(1).to_dict("records"):
        raise ValueError(f"{table.place(record['row'])} {message.format_map(record)}")


def with_frequencies(table: Table, records: "pd.DataFrame", copies: float | None) -> "pd.DataFrame":
    """The records with allele counts as `frequency`, and gene copies as `sample_size`."""
    sources = ["sample_size" in records, "other_count" in records, copies is not None]
    if sum(sources) > 1 or ("count" in records and not any(sources)):
        raise ValueError(
            "The number of gene copies in each sample must be given in one way. Set one of "
            "`sample_size` (a column), `other_count` (a column) and `copies` (a number)."
        )
    if copies is not None:
        if not copies > 0 or not {"count", "frequency"} & set(records):
            raise ValueError(f"copies is {copies:g}. Give a number above 0, with allele data only.")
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
        excess = "counts {count:g} copies out of {sample_size:g}. Count gene copies in both."
        _refuse(table, records, records["count"] > size, excess)
        records = records.assign(frequency=records["count"] / size).drop(columns="count")
    if empty := np.count_nonzero(records["frequency"].notna() & (size == 0)):
        table.notes.append(f"Left out {empty:,} frequencies from samples of size 0.")
    return records.assign(frequency=records["frequency"].where(size > 0))


def with_trait_means(table: Table, records: "pd.DataFrame", trait: Trait) -> "pd.DataFrame":
    """The records with `trait_mean` on its final scale, and `trait_mean_se` if that is known."""
    if trait.log and ("genetic_variance" in records or not {"trait", "trait_mean"} & set(records)):
        raise ValueError("`log` applies to `trait` or `trait_mean`, without a genetic variance.")
    unit = math.log(float(trait.log)) if trait.log in ("2", "10") else 1.0
    if "trait" in records:
        logged = records.assign(trait=np.log(records["trait"]) / unit) if trait.log else records
        return _with_errors(table, _by_sample(table, logged), trait.pool_variance)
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
        records = _with_errors(table, records, trait.pool_variance)
    elif trait.pool_variance:
        raise ValueError("`pool_variance` needs `variance` or `trait`. Give one, or leave it out.")
    if trait.log:
        mean = records["trait_mean"]
        records = records.assign(trait_mean=np.log(mean) / unit)
        if "trait_mean_se" in records:
            records = records.assign(trait_mean_se=records["trait_mean_se"] / mean / unit)
    return records


def _by_sample(table: Table, records: "pd.DataFrame") -> "pd.DataFrame":
    if others := [name for name in QUANTITIES if name in records]:
        raise ValueError(f"`trait` has a row for each individual, so leave out `{others[0]}`.")
    kept = {name: (name, "first") for name in ("row", "replicates") if name in records}
    samples = records.groupby(["line", "replicate", "time"], sort=False, as_index=False).agg(
        trait_mean=("trait", "mean"),
        variance=("trait", "var"),
        sample_size=("trait", "count"),
        **kept,
    )
    table.notes.append(f"Averaged {len(records):,} individuals into {len(samples):,} samples.")
    return samples  # pyright: ignore[reportReturnType]


def _with_errors(table: Table, records: Any, pool: bool) -> "pd.DataFrame":
    """Errors from variances. A sample that shows no variance takes its line's pooled one."""
    size, variance, seen = (
        records["sample_size"],
        records["variance"],
        records["trait_mean"].notna(),
    )
    unsized = seen & ~((size >= 1) & (size % 1 == 0))
    _refuse(table, records, unsized, "has a mean of {sample_size:g} individuals. Give 1 or more.")
    unknown = seen & variance.isna() & (size > 1) & (not pool)
    _refuse(table, records, unknown, "has no variance. Fill it in, or set `pool_variance`.")
    freedom = (size - 1).where(seen & variance.notna(), 0)
    squares = (freedom * variance).groupby(records["line"]).transform("sum")
    pooled = squares / freedom.groupby(records["line"]).transform("sum")
    borrowed = seen & (pool | (size == 1) | ~(variance > 1e-14 * pooled))
    known = pooled > 0
    if not known[seen].all():
        table.notes.append("Where no sample shows any variance, no error of measurement is set.")
    if count := (borrowed & known).sum():
        table.notes.append(f"{count:,} samples take the pooled variance.")
    errors = np.sqrt(variance.mask(borrowed, pooled).where(known, 0) / size)
    records = records.drop(columns=["variance", "sample_size"])
    return records.assign(trait_mean_se=errors) if known.any() else records


def require_errors(table: Table, records: "pd.DataFrame") -> None:
    """Raise for a value whose column of standard errors has a gap."""
    for name in QUANTITIES:
        if f"{name}_se" in records:
            lacking = records[name].notna() & records[f"{name}_se"].isna()
            _refuse(table, records, lacking, f"has a {name} but no standard error. Fill that in.")
