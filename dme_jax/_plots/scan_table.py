"""`plot_scan`: a scan's table as plain arrays, with its sites placed by their names."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from .choices import Names
from .scans import SiteAxis, SiteValues, plot_manhattan

_SITE = re.compile(r"(.+):([0-9]{1,15})(?:[:/_].*)?")  # Alleles or a replicate may follow.
_MOST_LISTED = 50  # Sites that are each named on the axis.


def plot_scan(table: pd.DataFrame, *, panels: Names = None, ax: Any = None) -> Figure:
    """A Manhattan plot of a scan's p-values, and beside it their Q–Q plot.

    Sites with a q-value of at most 0.05 are red, and those with an extrapolated p-value hollow.
    The Q–Q plot gives the scan's inflation λ. For a table without `attrs["inflation"]`, such as
    one read from a file, it gives that of the median p-value, by chi-square of one degree.

    Args:
        table: The result of `fit_each` with a `null` model, or any table with a column `p_value`,
            and perhaps `q_value` and `extrapolated`. If every row is named like "2L:1043", the
            sites lie along their chromosomes. Otherwise they keep the table's order.
        panels: "manhattan" or "qq", for that one alone.
        ax: Matplotlib's axes to draw in, one for each panel. By default, those of a new figure.
    """
    if not isinstance(table, pd.DataFrame):
        raise ValueError(
            f"table is a {type(table).__name__}. Give the DataFrame that fit_each returns."
        )
    if "p_value" not in table:
        raise ValueError("The table has no column `p_value`. Give fit_each a `null` model.")
    p, q, extrapolated = (
        _probabilities(table, name) for name in ("p_value", "q_value", "extrapolated")
    )
    if np.isnan(p).all():
        raise ValueError("No site of the table has a p-value. See its column `note` for why.")
    names = table.index.tolist()
    if isinstance(table.index, pd.MultiIndex):
        names = [":".join(map(str, name)) for name in names]
    site_axis = _along_chromosomes(names) or _in_order(names)
    heading = _inflation(table, p)
    return plot_manhattan(site_axis, p, q, extrapolated > 0, names, heading, panels, ax)


def _inflation(table: pd.DataFrame, p: SiteValues) -> str:
    if not np.isfinite(inflation := table.attrs.get("inflation", np.nan)):
        inflation = special.chdtri(1, np.nanmedian(p)) / special.chdtri(1, 0.5)
        return f"λ = {inflation:.2f}, from the median p-value"
    text = f"λ = {inflation:.2f}"
    if ends := table.attrs.get("inflation_interval"):
        text += f" ({ends[0]:.2f} to {ends[1]:.2f})"
    is_corrected = table.attrs.get("genomic_control") and inflation > 1
    return f"After genomic control for\n{text}" if is_corrected else text


def _probabilities(table: pd.DataFrame, name: str) -> SiteValues:
    """A column of values from 0 to 1, with NaN where it, or a value, is missing."""
    if name not in table:
        return np.full(len(table), np.nan)
    column = table[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The table has several columns called `{name}`. Keep one.")
    values = pd.Series(pd.to_numeric(column, errors="coerce")).to_numpy(float, na_value=np.nan)
    for i in np.flatnonzero(column.notna().to_numpy() & ~((values >= 0) & (values <= 1)))[:1]:
        wanted = "True or False" if name == "extrapolated" else "a number from 0 to 1"
        raise ValueError(f"{name} is {column.iloc[i]} at the site {table.index[i]}. Give {wanted}.")
    return values


def _in_order(names: Sequence[Any]) -> SiteAxis:
    """The sites evenly spaced, in the table's order."""
    x, unshaded = np.arange(1.0, len(names) + 1), np.zeros(len(names), bool)
    if len(names) > _MOST_LISTED:
        return SiteAxis(x, unshaded, "row of the table")
    return SiteAxis(x, unshaded, "site", dict(zip(x.tolist(), map(str, names), strict=True)))


def _natural_key(name: str) -> list[tuple[int, str]]:
    """A key for natural sorting, which puts chr2 before chr10."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(part) if i % 2 else 0, part) for i, part in enumerate(parts)]


def _along_chromosomes(names: Sequence[Any]) -> SiteAxis | None:
    """The sites by position, with the chromosomes end to end, or None if a name has no position."""
    seen: dict[str, int] = {}
    codes, positions = np.empty(len(names), int), np.empty(len(names))
    for i, name in enumerate(names):
        if not (match := _SITE.fullmatch(str(name))):
            return None
        codes[i], positions[i] = seen.setdefault(match[1], len(seen)), int(match[2])
    chromosomes = sorted(seen, key=_natural_key)
    if len(seen) == 1:
        only = "chromosome " * (len(chromosomes[0]) <= 2) + chromosomes[0]
        return SiteAxis(positions, codes > 0, f"position on {only}")
    codes = np.argsort([seen[name] for name in chromosomes])[codes]
    first, last = np.full(len(seen), np.inf), np.zeros(len(seen))
    np.minimum.at(first, codes, positions)
    np.maximum.at(last, codes, positions)
    lengths = last - first
    widths = lengths + (0.15 * lengths.mean() or 1)
    begins = widths.cumsum() - widths
    ticks = dict(zip((begins + lengths / 2).tolist(), chromosomes, strict=True))
    return SiteAxis((begins - first)[codes] + positions, codes % 2 == 1, "chromosome", ticks)
