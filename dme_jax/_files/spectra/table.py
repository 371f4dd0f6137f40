"""Spectra in a table: a column for each class, a row for each, or a row for each entry of each."""

import collections
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from ..._model.data.spectrum import Spectrum
from ..._model.numbers import NON_NEGATIVE, as_whole
from ..options.of_spectra import SpectrumOptions
from ..options.of_tables import Clock, Columns, Dialect
from ..options.registry import option_group
from ..tables.cells import TOTAL, is_number, is_word, plain_name, without_unit
from ..tables.filters import apply_filters
from ..tables.table import Table, load_table
from ..tables.times import row_times
from ..text import error_context, note_and_warn
from .keys import ALL, ByKey, Key

if TYPE_CHECKING:
    import pandas as pd

_DERIVED = {"derivedcount", "derivedallelecount", "derivedcopies", "derived", "dac"}
_MINOR = {"minorcount", "minorallelecount", "minorcopies", "minor", "mac"}
_ENTRIES = {"allelecount", "ac", "k", "i", "copies", "bin", "frequency", "freq", "frequencyclass"}
_HEADERS = {
    "allele_count": _DERIVED | _MINOR | _ENTRIES,
    "class_by": {"class", "siteclass", "line", "type", "category", "annotation", "consequence"},
    "population": {"population", "pop"},
    "block": {"block", "window", "chromosome", "chrom", "chr"},
    "time": {"time", "generation"},
    "count": {"count", "counts", "sites", "nsites", "snps", "nsnps", "sfs"},
}
_CLASSES = {"neutral", "selected", "syn", "synonymous", "nonsynonymous", "missense"}
_ENTRY = re.compile(r"(?:d[0-9]_|X)?([0-9]{1,7})")  # fastsimcoal writes d0_3, and R writes X3.
_MOST_CELLS = 50_000_000
# Sites that do not vary outnumber singletons by more than this, and singletons do not doubletons.
_INVARIANT_RATIO = 20


def holds_spectra(table: Table) -> bool:
    """Whether the header shows a table to be of spectra, and not of a time series."""
    if table.columns_named(
        {"derivedcount", "derivedallelecount", "minorcount", "minorallelecount"}
    ):
        return not table.columns_named({"samplesize", "n", "site", "locus", "position"})
    names = {plain_name(name.partition(".")[0]) for name in table.names} - {""}
    return len(names) > 1 and names <= _CLASSES


def read_table(
    source: Any, options: Mapping[str, Any], notes: list[str], blocks: dict[str, int]
) -> ByKey:
    """The table's spectra. `blocks` numbers the blocks of earlier tables, and gains this one's."""
    import pandas as pd

    given = {role: options[role] for role in _HEADERS if options.get(role) is not None}
    expected = {without_unit(name) for name in given.values() if isinstance(name, str)}
    table = load_table(source, option_group(Dialect, options), expected.union(*_HEADERS.values()))
    after_gaps = _lines_after_gaps(table)
    apply_filters(table, options.get("where"))
    roles = _find_roles(table, given)
    labels = pd.DataFrame(_labels(table, roles, options, blocks))
    labels["follows_gap"] = np.isin(table.rows, after_gaps)
    records, columns = _records(table, roles, labels)
    table.used |= dict.fromkeys([*roles.values(), *columns])
    table.require_no_overflow()
    notes += table.notes
    parts = [f"{role} from {table.label(column)}" for role, column in roles.items()]
    parts += [f"counts from {table.labels(columns, 6)}"] * ("count" not in roles)
    notes.append(f"Columns used: {'; '.join(parts)}.")
    if unused := [i for i, name in enumerate(table.names) if i not in table.used and name]:
        notes.append(f"Columns not used: {table.labels(unused)}.")
    kind = without_unit(table.names[roles["allele_count"]]) if "allele_count" in roles else ""
    return _spectra(table, records, kind, options, notes)


def _lines_after_gaps(table: Table) -> Int[np.ndarray, " gaps"]:
    """The lines that follow one with no data, unless all the lines are spaced so."""
    steps = np.diff(table.rows)
    return table.rows[1:][steps > steps.min(initial=2)]


def _find_roles(table: Table, given: Mapping[str, Any]) -> dict[str, int]:
    roles = {}
    for role, choice in given.items():
        with error_context(role):
            roles[role] = table.find(choice)
    for role in (role for role in _HEADERS if role not in given):
        found = table.only_column(_HEADERS[role], role)
        if found is not None and found not in roles.values():
            roles[role] = found
    if "count" not in given and "count" in roles and "class_by" not in roles:
        others = set(_numeric_columns(table)) - {*roles.values()}
        if others and "allele_count" not in roles:  # It may as well count the copies.
            raise ValueError(
                f"The column {table.label(roles['count'])} may count sites or copies. Name it as "
                "`count` for sites, or as `allele_count` for copies."
            )
    return roles


def _numeric_columns(table: Table) -> list[int]:
    """The columns of numbers, but for totals and the row numbers that R and pandas write."""
    columns = []
    for column, name in enumerate(table.names):
        cells = table.distinct_cells(column)
        if not table.has_value(column).any() or TOTAL.fullmatch(name) or column in table.used:
            continue
        if cells and not any(map(is_number, cells)):
            continue
        is_unnamed = plain_name(name) in ("", "x", "unnamed0", "index")
        is_index = column == 0 and is_unnamed and len(table.rows) > 1
        if not (is_index and (np.diff(table.numbers(column)) == 1).all()):
            columns.append(column)
    return columns


def _labels(
    table: Table, roles: dict[str, int], options: Mapping[str, Any], blocks: dict[str, int]
) -> dict[str, Any]:
    """Each row's labels. Rows outside the span of times are left out of the table."""
    labels: dict[str, Any] = {}
    if "time" in roles:
        times = row_times(table, roles["time"], option_group(Clock, options), False)[1]
        table.keep(~np.isnan(times))
        labels["time"] = times[~np.isnan(times)]
    for role in ("class_by", "population", "block"):
        labels[role] = table.text(roles[role]) if role in roles else ""
        if role in roles and "" in labels[role]:
            raise ValueError(table.explain_missing(labels[role].index(""), roles[role]))
    labels["block"] = [blocks.setdefault(name, len(blocks)) for name in labels["block"]] or 0
    return {"row": np.arange(len(table.rows)), "time": np.nan} | labels


def _records(
    table: Table, roles: dict[str, int], labels: "pd.DataFrame"
) -> tuple["pd.DataFrame", list[int]]:
    """A record of the labels, `k` and `count` for each cell of counts, and those cells' columns.

    Where nothing numbers the entries, `k` is their place and `is_numbered` is false.
    """
    import pandas as pd

    columns = [i for i in _numeric_columns(table) if i not in roles.values()]
    columns = [roles["count"]] if "count" in roles else columns
    if not columns:
        raise ValueError(f"No column holds counts of sites. The table has {table.labels()}.")
    numbered = [_ENTRY.fullmatch(table.names[column]) for column in columns]
    is_bare = not any(table.names) and len(columns) > len(table.rows)
    in_rows = "allele_count" not in roles and len(columns) > 2 and (all(numbered) or is_bare)
    labels = labels.assign(is_numbered="allele_count" in roles or (in_rows and not is_bare))
    if in_rows and "class_by" not in roles:
        labels["class_by"] = _row_names(table, roles, columns)
    elif "allele_count" in roles:
        labels["k"] = _entries(table, roles["allele_count"])
    elif not in_rows:
        labels["k"] = labels.groupby(
            ["class_by", "population", "block", "time"], dropna=False
        ).cumcount()
    parts = []
    for place, (column, number) in enumerate(zip(columns, numbered, strict=True)):
        table.require(column, counts := table.numbers(column), NON_NEGATIVE)
        part = labels.assign(count=counts)
        if in_rows:
            part["k"] = int(number[1]) if number else place
        elif len(columns) > 1 or "class_by" not in roles:
            is_plain = "count" in roles or (len(columns) == 1 and not table.names[column])
            name = ALL if is_plain else table.label(column)
            part["class_by"] = part["class_by"] + "_" + name if "class_by" in roles else name
        parts.append(part)
    return pd.concat(parts, ignore_index=True), columns


def _row_names(table: Table, roles: dict[str, int], columns: list[int]) -> list[str] | str:
    """The class of each row, in a table with a column for each entry."""
    for column in range(columns[0]):
        if column not in roles.values() and all(map(is_word, table.text(column))):
            table.used[column] = None
            return table.text(column)
    return ALL


def _entries(table: Table, column: int) -> Int[np.ndarray, " rows"]:
    k = table.numbers(column)
    hint = " A spectrum's entries are whole numbers of copies, and not frequencies."
    table.require(column, k, NON_NEGATIVE, whole=True, hint=hint)
    for row in np.flatnonzero(np.isnan(k) | (k > _MOST_CELLS))[:1]:
        raise ValueError(f"{table.place(row, column)} must be a number of copies, from 0 to n.")
    return k.astype(int)


def _spectra(
    table: Table, records: "pd.DataFrame", kind: str, options: Mapping[str, Any], notes: list[str]
) -> ByKey:
    """The records as spectra. `kind` is the plain name of the column of entries."""
    keys = ["class_by", "population", "time"]
    for row in records["row"][records.duplicated([*keys, "block", "k"])][:1]:
        raise ValueError(
            f"{table.place(row)} repeats an entry of a spectrum. Name the column that tells the "
            "rows apart as `class_by`, `population`, `block` or `time`, or choose with `where`."
        )
    copies, folded = _given_copies(options), option_group(SpectrumOptions, options).folded
    is_minor = kind in _MINOR or (bool(folded) and kind not in _DERIVED)
    blocks, spectra = int(records["block"].to_numpy().max()) + 1, {}
    for (site_class, population, time), own in records.groupby(keys, sort=False, dropna=False):  # pyright: ignore[reportGeneralTypeIssues]
        with error_context(site_class if site_class != ALL else ""):
            k, n = _place_entries(own, copies, is_minor)
            if blocks * (n + 1) > _MOST_CELLS:
                raise ValueError(f"{blocks:,} blocks of {n:,} copies are too many. Merge blocks.")
            counts = np.zeros((blocks, n + 1))
            counts[:, [end for end in (0, n) if end not in k]] = np.nan
            counts[own["block"], k] = own["count"]
            if absent := len({*range(1, n // 2 + 1 if is_minor else n)} - {*k}):
                notes.append(f"{site_class}: {absent:,} entries have no row, and count no sites.")
            is_folded = kind in _MINOR or (is_minor and not (counts[:, n // 2 + 1 :] > 0).any())
            key = Key(site_class, population, None if np.isnan(time) else float(time))
            spectra[key] = Spectrum(counts if blocks > 1 else counts[0], folded=is_folded)
    if copies is None:
        _warn_of_uneven_ends(spectra, notes)
    return spectra


def _warn_of_uneven_ends(spectra: ByKey, notes: list[str]) -> None:
    """Warn if one sample's classes stop at different entries, so that an n may be misjudged."""
    ends = collections.defaultdict[tuple, dict[str, int]](dict)
    for key, one in spectra.items():
        last = np.flatnonzero(~one.masked[:-1]).max(initial=0)
        ends[key.population, key.time][key.site_class] = int(last)
    for own in ends.values():
        if own[short := min(own, key=own.__getitem__)] < own[long := max(own, key=own.__getitem__)]:
            note_and_warn(
                notes,
                f"The counts of {short} end before those of {long}.",
                "If they are of one sample, give its gene copies as `copies`. If not, check the "
                "gene copies that each is read with.",
            )


def _begins_at_zero(first: float, second: float, third: float) -> bool:
    """Whether the second entry looks like singletons, after the sites that do not vary."""
    if first > 0:
        return not first < _INVARIANT_RATIO * second
    return not second > _INVARIANT_RATIO * max(third, 1)


def _given_copies(options: Mapping[str, Any]) -> int | None:
    copies = option_group(Columns, options).copies
    return None if copies is None else as_whole("copies", copies, 2)


def _place_entries(
    records: "pd.DataFrame", copies: int | None, is_minor: bool
) -> tuple[Int[np.ndarray, " records"], int]:
    """The copies that each record of one spectrum is for, and the sample's n."""
    k, counts = records["k"].to_numpy(), records["count"].to_numpy()
    first, last, is_numbered = k.min(), int(k.max()), records["is_numbered"].to_numpy().all()
    runs_down = records["row"].is_unique  # Each entry has a line of its own.
    skips_line = runs_down and records["follows_gap"].to_numpy()[k > 0].any()
    if copies is None:
        if last < 2:
            raise ValueError(
                "A spectrum has entries for 0, 1 and 2 copies at least, but this ends sooner. "
                "Check the spelling of its class, and that each column of numbers holds counts."
            )
        if is_minor and (counts[k > last // 2] > 0).any():
            doubt = "A folded spectrum's entries may end at n/2"
        elif first > 0 or np.unique(k).size <= last:
            doubt = f"The entries run from {first} to {last}, and not from 0 to n without a gap"
        elif not is_numbered and skips_line:
            doubt = "A line with no counts may be a masked entry, which needs NA"
        elif not is_numbered and not _begins_at_zero(*(counts[k == i].sum() for i in range(3))):
            doubt = "It is not clear which entry counts the sites that do not vary"
        else:
            return k, last
        raise ValueError(f"{doubt}. Give the number n of gene copies in the sample as `copies`.")
    if is_numbered and last > copies:
        raise ValueError(f"copies is {copies}, but there is an entry for {last} copies.")
    shifts = {copies // 2 + 1: 0, copies // 2: 1} if is_minor else {}
    shifts |= {copies - 1: 1, copies + 1: 0}
    if not is_numbered and last + 1 not in shifts:
        raise ValueError(
            f"There are {last + 1} entries, but {copies} `copies` give {copies + 1} from 0 to n, "
            f"or {copies - 1} without the ends. If they stop at n/2, set `folded`. Or number them "
            "in a column derived_count."
        )
    return k if is_numbered else k + shifts[last + 1], copies
