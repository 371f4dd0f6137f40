"""Averaging replicate populations, and parting lines."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._model.data.observations import QUANTITIES, Labels, Observations, labelled
from .differentials import FROM_PARENTS, per_generation
from .text import located

if TYPE_CHECKING:
    import pandas as pd

ByLine = Observations | dict[str, Observations]


def shared_times(
    times: np.ndarray,
    labels: np.ndarray,
    everyone: Any,
    combine: str,
    notes: list[str],
    apart: str = "separate",
) -> np.ndarray:
    """Which samples are from a time at which each of `everyone` was sampled equally often.

    A mean over a changing set of populations would jump as they come and go, and its drift would
    not be that of any one number of replicates. `apart` is the `combine` to advise in its place.
    """
    moments, moment = np.unique(times, return_inverse=True)
    names = sorted(set(everyone))
    counts = np.zeros((moments.size, len(names)), dtype=np.int32)
    np.add.at(counts, (moment, np.searchsorted(names, labels)), 1)
    shared = counts.min(axis=1) == counts.max(axis=1)
    if shared.all():
        return shared[moment]
    if combine != "common_times" or not shared.any():
        first = np.flatnonzero(~shared)[0]
        fewest, most = names[counts[first].argmin()], names[counts[first].argmax()]
        common = (
            f", or to 'common_times' to keep the {shared.sum()} shared times" * shared.any().item()
        )
        raise ValueError(
            f"At generation {moments[first]:g}, replicate {most} has a sample that replicate "
            f"{fewest} lacks, so a mean would mix different populations. Set `combine` to "
            f"{apart!r} to read each replicate as a series of its own{common}."
        )
    dropped = ", ".join(f"{time:g}" for time in moments[~shared][:12])
    notes.append(f"Left out {(~shared).sum():,} times that some replicate lacks: {dropped}.")
    return shared[moment]


def by_line(records: "pd.DataFrame", combine: str) -> dict[str, "pd.DataFrame"]:
    """Each line's records, under "" if it has no name. Replicates kept apart become lines."""
    if combine in ("separate", "together"):
        joint = np.where((records["line"] != "") & (records["replicate"] != ""), "/", "")
        records = records.assign(line=records["line"] + joint + records["replicate"], replicate="")
    return {str(line): rows for line, rows in records.groupby("line", sort=True)}


def to_series(records: "pd.DataFrame", combine: str, notes: list[str], labels: Labels) -> ByLine:
    """One series, or one for each line."""
    series = {}
    for line, rows in by_line(records, combine).items():
        with located(line and f"Series {line!r}"):
            series[line] = labelled(_averaged(rows, combine, notes), labels)
    return series.get("", series)


def _averaged(records: "pd.DataFrame", combine: str, notes: list[str]) -> Observations:
    quantities = [name for name in QUANTITIES if name in records]
    measured = records[quantities].notna().to_numpy().any(axis=1)
    everyone = set(records.loc[measured, "replicate"])
    applied = {
        field: per_generation(records, name)
        for name, field in FROM_PARENTS.items()
        if name in records
    }
    if len(everyone) > 1:
        records = _balanced(records.loc[measured], quantities, everyone, combine, notes)
    elif everyone:
        records = records.loc[records["replicate"].isin(list(everyone))]
    count = max(len(everyone), 1)
    groups = [records["time"], records.groupby(["replicate", "time"]).cumcount()]

    def mean(values: Any) -> np.ndarray:
        return values.groupby(groups).mean().to_numpy()

    given = [name for name in quantities if f"{name}_se" in records]
    errors = {name: np.sqrt(mean(records[f"{name}_se"] ** 2) / count) for name in given}
    sizes = None
    if "frequency" in records and "sample_size" in records:
        sizes = np.asarray(records["sample_size"].groupby(groups).first())
        # The harmonic mean gives the mean frequency its true binomial variance.
        sizes = 1 / mean(1 / records["sample_size"]) if count > 1 else sizes
    counted: dict[str, Any] = {
        "sample_sizes": None if sizes is None or np.isinf(sizes).all() else sizes
    }
    if "pool_size" in records:
        counted = {"reads": sizes, "pool_size": records["pool_size"].iloc[0]}
    return Observations(
        records["time"].groupby(groups).first(),
        **{name: mean(records[name]) for name in quantities},
        standard_errors=errors,
        replicates=count * populations_in_each(records),
        **counted,
        **applied,
    )


def _balanced(
    records: "pd.DataFrame", quantities: list[str], everyone: set, combine: str, notes: list[str]
) -> "pd.DataFrame":
    records = records.copy()
    times, labels = records["time"].to_numpy(), records["replicate"].to_numpy(dtype=str)
    for name in quantities:
        kept = records[name].notna().to_numpy(copy=True)
        if kept.any():
            kept[kept] = shared_times(times[kept], labels[kept], everyone, combine, notes)
        records[name] = records[name].where(kept)
    return records.dropna(subset=quantities, how="all")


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
