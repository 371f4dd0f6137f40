"""Splitting records into lines, and averaging their replicate populations."""

import itertools
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool

from .._model.data.observations import Labels, Observations, with_labels
from .._model.data.sample_variances import degrees_of_freedom, variance_error
from .._model.genetics.traits import by_name, split_key, trait_key
from .._model.quantities import QUANTITIES
from .differentials import FROM_PARENTS, per_generation, rounds_per_generation, warn_if_late_start
from .options.pairs import pair_key
from .text import error_context, first_few, note_and_warn

if TYPE_CHECKING:
    import pandas as pd

ByLine = Observations | dict[str, Observations]

_TREATMENTS = (
    *("up", "down", "high", "low", "hi", "lo", "plus", "minus", "large", "small", "big"),
    *("long", "short", "fast", "slow", "early", "late", "hot", "cold", "warm", "wet", "dry"),
    *("heavy", "light", "selected", "selection", "sel", "treated", "treatment", "evolved"),
)
_CONTROLS = ("control", "ctrl", "ctl", "unselected", "untreated")


def _stems(labels: Iterable[str]) -> set[str]:
    """The labels less their numbers, so that Up1 and Up 2 are both `up`."""
    stems = set()
    for label in labels:
        words = re.findall(r"[^\W\d_]+", label.casefold())
        treatments = [word for word in words if word in _TREATMENTS + _CONTROLS]
        stems.add(" ".join(treatments or words))
    return stems


def name_different_treatments(labels: Iterable[str]) -> bool:
    """Whether the labels name different treatments, as Up and Down do, or Control and any other."""
    stems = _stems(labels)
    treatments = {stem for stem in stems if stem.partition(" ")[0] in _TREATMENTS}
    return len(treatments) > 1 or (len(stems) > 1 and not stems.isdisjoint(_CONTROLS))


def _warn_if_treatments(names: list[str], notes: list[str]) -> None:
    """Warn if populations that are about to be averaged are named as if treated differently."""
    if name_different_treatments(names) or _stems(names) - {"c", ""} in ({"h", "l"}, {"u", "d"}):
        note_and_warn(
            notes,
            f"The replicates {first_few(names)} are averaged, but are named like different "
            "treatments.",
            "If they were not treated alike, name their column with `line`, or set `combine` to "
            "'separate'.",
        )


def shared_times(
    times: np.ndarray,
    labels: Any,
    all_replicates: Any,
    combine: str,
    notes: list[str],
    suggestion: str = "separate",
) -> np.ndarray:
    """Which samples are from a time at which `all_replicates` were sampled equally often.

    `times` and `labels` give each sample's time and replicate. A mean over a changing set of
    populations would jump as they come and go, and its drift would not be that of any one number of
    replicates. So other times are an error, unless `combine` is "common_times". `suggestion` is the
    value of `combine` that the error suggests.
    """
    import pandas as pd

    time_index, distinct_times = pd.factorize(times, sort=True)
    names = sorted(set(all_replicates))
    _warn_if_treatments(names, notes)
    label, found = pd.Series(labels).factorize()
    cell = time_index * len(names) + np.searchsorted(names, np.asarray(found, dtype=str))[label]
    counts = np.bincount(cell, minlength=distinct_times.size * len(names)).reshape(-1, len(names))
    shared = counts.min(axis=1) == counts.max(axis=1)
    if shared.all():
        return shared[time_index]
    if combine != "common_times" or not shared.any():
        first = np.flatnonzero(~shared)[0]
        fewest, most = names[counts[first].argmin()], names[counts[first].argmax()]
        common = (
            f", or to 'common_times' to keep the {shared.sum()} shared times" * shared.any().item()
        )
        raise ValueError(
            f"At generation {distinct_times[first]:g}, replicate {most} has a sample that "
            f"replicate {fewest} lacks, so a mean would mix different populations. Set `combine` "
            f"to {suggestion!r} to read each replicate as a series of its own{common}."
        )
    dropped = ", ".join(f"{time:g}" for time in distinct_times[~shared][:12])
    notes.append(f"Left out {(~shared).sum():,} times that some replicate lacks: {dropped}.")
    return shared[time_index]


def by_line(records: "pd.DataFrame", combine: str) -> dict[str, "pd.DataFrame"]:
    """Each line's records, under "" if it has no name. Replicates kept apart become lines."""
    if combine in ("separate", "together"):
        line, replicate = records["line"].astype(str), records["replicate"].astype(str)
        joint = np.where((line != "") & (replicate != ""), "/", "")
        records = records.assign(line=line + joint + replicate, replicate="")
    if len(names := records["line"].unique()) == 1:
        return {str(names[0]): records}
    lines = {str(line): rows for line, rows in records.groupby("line", observed=True)}
    return dict(sorted(lines.items()))


def to_series(
    records: "pd.DataFrame", combine: str, notes: list[str], labels: Labels, *, bridge: bool = False
) -> ByLine:
    """One series, or one for each line. `bridge` is as in `per_generation`."""
    series, overlap = {}, rounds_per_generation(records, abs(labels.step)) > 1
    for line, rows in by_line(records, combine).items():
        for key in _keys_among(rows, ["differential"]):  # pyright: ignore[reportArgumentType]
            warn_if_late_start(rows, key, line, 0, notes)
        with error_context(line and f"Series {line!r}"):
            applied = {} if overlap else _applied_selection(rows, notes, bridge)
            series[line] = with_labels(_average(rows, combine, notes, applied), labels)
    return series.get("", series)


def _average(
    records: "pd.DataFrame", combine: str, notes: list[str], applied: dict[str, Any]
) -> Observations:
    """One line's `Observations`, averaged over its replicates, with the selection `applied`."""
    quantities = _keys_among(records, QUANTITIES)
    measured = records[quantities].notna().to_numpy().any(axis=1)
    all_replicates = set(records.loc[measured, "replicate"].unique())
    count = max(len(all_replicates), 1)
    variances = _keys_among(quantities, ["phenotypic_variance"])
    if count > 1:  # Variances are pooled over whichever replicates have one.
        needed = [key for key in quantities if key not in variances] or variances
        records = _keep_shared_times(
            _rows(records, measured), needed, all_replicates, combine, notes
        )
    elif all_replicates:
        records = _rows(records, records["replicate"].isin(list(all_replicates)).to_numpy())
    groups = _averaging_groups(records) if count > 1 else None
    if groups is None and not records["time"].is_monotonic_increasing:
        records = records.sort_values("time", kind="stable")

    def mean(values: Any, how: str = "mean") -> np.ndarray:
        merged = values if groups is None else values.groupby(groups, observed=False).agg(how)
        return merged.to_numpy(dtype=float)

    own = {key: records[column] for key in quantities if (column := error_key(key)) in records}
    errors = {key: np.sqrt(mean(error**2) / count) for key, error in own.items()}
    values = {key: mean(records[key]) for key in quantities}
    for key in variances if count > 1 else ():
        freedom = degrees_of_freedom(records[key], own[key])
        total = np.where(np.isnan(values[key]), np.nan, mean(freedom, "sum"))
        values[key] = mean(freedom * records[key], "sum") / total
        errors[key] = variance_error(values[key], total)
    correlations = {}
    for a, b in itertools.combinations(_keys_among(own, ["trait_mean"]), 2):
        pair = split_key(a)[1], split_key(b)[1]
        if (column := pair_key("correlation", *pair)) in records:
            shared, scale = mean(records[column] * own[a] * own[b]) / count, errors[a] * errors[b]
            ratio = np.divide(shared, scale, out=np.zeros_like(shared), where=scale > 0)
            correlations[pair] = ratio.clip(-1, 1)
    sizes = None
    if "frequency" in records and "sample_size" in records:
        sizes = records["sample_size"]
        # The harmonic mean gives the mean frequency its true binomial variance.
        sizes = 1 / mean(1 / sizes) if count > 1 else mean(sizes)
    counted: dict[str, Any] = {
        "sample_sizes": None if sizes is None or np.isinf(sizes).all() else sizes
    }
    if "pool_size" in records:
        pools = records["pool_size"]
        is_one = (pools == pools.iloc[0]).all()
        counted = {"reads": sizes, "pool_size": pools.iloc[0] if is_one else 1 / mean(1 / pools)}
    for name in {"source_frequency", "source_sample_size"}.intersection(records):
        counted[name] = records[name].iloc[0]
    return Observations(
        mean(records["time"], "first"),
        **by_name(values),
        standard_errors=by_name(errors),
        error_correlations=correlations or None,
        replicates=count * populations_in_each(records),
        **counted,
        **applied,
    )


def error_key(key: str) -> str:
    """The column of records that holds a quantity's standard errors."""
    name, trait = split_key(key)
    return trait_key(f"{name}_se", trait)


def _keys_among(keys: Iterable[str], names: Iterable[str]) -> list[str]:
    """The keys that have one of these names, for any trait."""
    return [key for name in names for key in keys if split_key(key)[0] == name]


def _applied_selection(records: "pd.DataFrame", notes: list[str], bridge: bool) -> dict[str, Any]:
    """The differentials and changes of variance, as arguments of `Observations`.

    A trait with gaps is left out, provided that another has none.
    """
    applied, gaps = {}, {}
    for key in _keys_among(records, FROM_PARENTS):  # pyright: ignore[reportArgumentType]
        name, trait = split_key(key)
        try:
            values = per_generation(records, key, notes, bridge=bridge)
            applied[trait_key(FROM_PARENTS[name], trait)] = values
        except ValueError as error:
            gaps.setdefault(trait, error)
    for trait, error in gaps.items():
        if not applied:
            raise error
        notes.append(f"Left out the differentials of {trait}, which some generations lack.")
    return by_name(applied)


def _rows(records: "pd.DataFrame", kept: Bool[np.ndarray, " records"] | np.bool) -> "pd.DataFrame":
    return records if kept.all() else records.loc[kept]


def _averaging_groups(records: "pd.DataFrame") -> "pd.Categorical":
    """The groups of records to average: each replicate's first at a time, its second, and so on."""
    import pandas as pd

    time_index, distinct_times = pd.factorize(records["time"].to_numpy(), sort=True)
    replicate, names = records["replicate"].factorize()
    if np.bincount(sample := time_index * len(names) + replicate).max() > 1:
        repeat = pd.Series(sample).groupby(sample).cumcount().to_numpy()
        time_index, distinct_times = pd.factorize(
            time_index * (repeat.max() + 1) + repeat, sort=True
        )
    return pd.Categorical.from_codes(time_index, pd.RangeIndex(len(distinct_times)), validate=False)


def _keep_shared_times(
    records: "pd.DataFrame",
    quantities: list[str],
    all_replicates: set,
    combine: str,
    notes: list[str],
) -> "pd.DataFrame":
    """The records, with each quantity kept only at the times when every replicate has it."""
    times, labels = records["time"].to_numpy(), records["replicate"].array
    for name in quantities:
        kept = records[name].notna().to_numpy(copy=True)
        if kept.any():
            kept[kept] = shared_times(times[kept], labels[kept], all_replicates, combine, notes)
        if not kept.all():
            records = records.assign(**{name: records[name].where(kept)})
    return _rows(records, records[quantities].notna().to_numpy().any(axis=1))


def populations_in_each(records: "pd.DataFrame") -> float:
    """How many populations each record already averages."""
    if "replicates" not in records:
        return 1
    numbers = records["replicates"].dropna().unique()
    if len(numbers) != 1:
        raise ValueError(
            f"The column replicates holds {', '.join(f'{n:g}' for n in numbers[:5]) or 'nothing'}"
            ", but a series averages the same populations throughout. Keep the rows of one number "
            "with `where`, or give a row for each population."
        )
    return numbers[0]
