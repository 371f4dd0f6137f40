"""Fossil series in the format of the R package paleoTS."""

from typing import Any

import numpy as np

from ..._model.data.observations import Observations, labels_of, with_labels
from ..options.registry import require_known
from ..text import FilePath, error_context
from .observations import from_table, open_table
from .table import Table, name_of

_COLUMNS = ["nn", "mm", "vv", "tt"]


def read_paleots(source: FilePath | Any, **options: Any) -> Observations:
    """Read a paleoTS series as trait means, with standard errors of √(variance / size).

    The file has four columns and no header: sample size, mean, variance and age. As in paleoTS,
    its first row is the oldest, whether the ages rise or fall. A saved table or a DataFrame with
    the columns `nn`, `mm`, `vv` and `tt` is read too. Samples keep their own variances, as with
    paleoTS's `pool = FALSE`, but one with no variance, or 0, takes the pooled variance.

    Args:
        source: The file's path, or a DataFrame.
        **options: `generation_time` is a generation in the units of the ages, 1 by default.
            `ages=True` says that larger numbers are older, in any order of rows. `origin`, `end`,
            `pool_variance`, `pool_below`, `log`, `where` and the options on how a table was saved
            are as in `read_observations`.
    """
    with error_context(name_of(source)):
        require_known(options, "paleots")
        return from_paleots(open_table(source, options), options)[0]


def is_paleots(table: Table) -> bool:
    """Whether a table has the four nameless columns of a paleoTS file, with sizes first."""
    if table.names != [""] * 4:
        return False
    return all(size.isdecimal() and int(size[:9]) > 0 for size in table.text(0))


def name_paleots_columns(table: Table, options: dict[str, Any]) -> dict[str, Any]:
    """Give nameless columns paleoTS's names, and return the options that read them as a table."""
    if any(table.names):
        return options
    if len(table.names) != 4:
        raise ValueError(
            f"The file has {len(table.names)} columns. A paleoTS file has four: sample size, "
            "mean, variance and age. Read other tables with read_observations."
        )
    table.names = list(_COLUMNS)
    return options | {"ages": _ages_fall(table)} if options.get("ages") is None else options


def from_paleots(table: Table, options: dict[str, Any]) -> tuple[Observations, list[str]]:
    """The table's series, and sentences that say what was read."""
    has_names, options = any(table.names), name_paleots_columns(table, options)
    series, notes = from_table(table, options)
    if isinstance(series, Observations) and set(_COLUMNS[:3]) <= set(table.names):
        _require_some_variance(series)
    if not isinstance(series, Observations) or "trait_mean" not in series.standard_errors:
        raise ValueError(
            f"The columns {table.labels()} are not one series of means with variances and sizes. "
            "Name them nn, mm, vv and tt, or read the table with read_observations."
        )
    if not has_names:
        labels = labels_of(series)
        time = "age" if labels.step < 0 else "time"
        series = with_labels(series, labels._replace(time=time, quantities=()))
    return series, notes


def _require_some_variance(series: Observations) -> None:
    if "trait_mean" not in series.standard_errors:
        raise ValueError(
            "Every variance is 0 or missing, so the means have no standard errors. Fill in a "
            "variance from other specimens, or read the means alone with read_observations."
        )


def _ages_fall(table: Table) -> bool:
    ages = table.numbers(3)
    steps = np.diff(ages[~np.isnan(ages)])
    if (steps > 0).any() and (steps < 0).any():
        raise ValueError(
            "The ages both rise and fall, so their order does not show which is oldest. Set "
            "`ages` to true if larger numbers are older, or to false if they are later."
        )
    table.notes.append("The first row is taken as the oldest. If it is not, set ages.")
    return bool((steps < 0).any())
