"""Converting any layout of a table to long form, with a record for each measurement."""

import dataclasses
import functools
import math
import unicodedata
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._model.data.observations import Labels
from ..._model.genetics.traits import split_key
from ..._model.numbers import NON_NEGATIVE, REAL, Domain
from ..._model.quantities import QUANTITIES
from ..clock import all_generations, to_generations
from ..options.of_tables import Clock, Columns, Trait
from ..options.registry import option_group
from .cells import to_number, without_percent
from .column_choices import Key, Piece
from .grids.grid import TextColumn, factorize
from .percentages import PROPORTIONS, divisors
from .roles import ColumnRoles
from .table import Table
from .times import require_no_calendar, row_times, unit_in_header

if TYPE_CHECKING:
    import pandas as pd

_LOG_DOMAIN = Domain("a finite number above 0, to take its logarithm", 0, excludes_lower=True)
_COUNT = Domain("a whole number of gene copies, 0 or more", 0)
_DOMAINS = {name: quantity.domain for name, quantity in QUANTITIES.items()}
_DOMAINS |= {"trait": REAL, "count": _COUNT, "other_count": _COUNT}
_DOMAINS |= {"schedule": REAL, "covariance": REAL}
_DOMAINS["correlation"] = Domain("a correlation, from −1 to 1", -1, 1)
_HALF_WIDTH = 1.96  # Of a 95% interval, in standard errors.
_YES = ("yes", "y", "true", "t", "x", "parent", "selected", "chosen")
_MARKS: dict[str, float] = {mark: mark in _YES for mark in (*_YES, "no", "n", "false", "f", "")}


def to_records(
    table: Table, roles: ColumnRoles, options: dict[str, Any]
) -> tuple["pd.DataFrame", Labels]:
    """The long-form records that hold measurements, and the table's names for its axes."""
    records, labels = long_form(table, roles, options)
    if options.get("confidence_interval") is not None:
        records[f"{roles.measures[0]}_se"] /= _HALF_WIDTH
        table.notes.append(f"Standard errors are 95% intervals' half-widths over {_HALF_WIDTH}.")
    trait = option_group(Trait, options)
    labels = labels._replace(quantities=_quantity_names(table, roles, trait), log=trait.log or "")
    return _drop_empty(table, roles, records), labels


def _quantity_names(table: Table, roles: ColumnRoles, trait: Trait) -> tuple[tuple[str, str], ...]:
    """Pairs of a quantity and its column's name, for each that comes from a single named column."""
    found = []
    for role in roles.measures:
        quantity = "trait_mean" if role == "trait" else role
        name, *others = {table.names[p.column] for ps in roles.values[role].values() for p in ps}
        if name and not others and quantity in QUANTITIES:
            is_logged = trait.log and quantity == "trait_mean"
            base = "" if trait.log == "e" else trait.log
            found.append((quantity, f"log{base} {name}" if is_logged else name))
    return tuple(found)


def long_form(
    table: Table, roles: ColumnRoles, options: dict[str, Any], *, keeps_outside: bool = False
) -> tuple["pd.DataFrame", Labels]:
    """The table in long form, and its time axis.

    The columns are `row` (in the table), `given` (the file's time), `time`, `line`, `replicate`,
    `site`, and one for each role's values. `time` is in generations. Before the origin and after
    the end it is NaN, as are the values, unless `keeps_outside`. Labels are categories, and one
    that the table lacks is "".
    """
    import pandas as pd

    keys, clock = roles.keys, option_group(Clock, options)
    if roles.time is None and keys[0].time is None:  # A source of migrants has no time.
        axis, zeros = Labels(), np.zeros(len(table.rows))
        clocks = dict.fromkeys(keys, (zeros, zeros))
    elif roles.time is None:
        times = np.array([key.time for key in keys])
        require_no_calendar(times, clock)
        first = roles.values[(roles.measures or ["schedule"])[0]][keys[0]][0].column
        unit = unit_in_header(table.names[first])
        converted, axis = to_generations(times, clock, table.notes, unit)
        clocks = {key: (t, g) for key, t, g in zip(keys, times, converted, strict=True)}
    else:
        times, converted, axis = row_times(table, roles.time, clock, roles.is_native)
        clocks = dict.fromkeys(keys, (times, converted))
    label_roles = dict.fromkeys(["line", "replicate", "site", *roles.labels])
    labels = {role: _labels(table, roles, role) for role in label_roles}
    from_headers = {r: factorize([getattr(key, r, None) or "" for key in keys]) for r in labels}
    scales = divisors(table, roles, option_group(Columns, options).percent)
    is_logged = option_group(Trait, options).log is not None
    reader = _ValueColumns(table, axis.step < 0, is_logged, scales, roles.rows)
    frames = []
    for i, (key, (times, generations)) in enumerate(clocks.items()):
        generations = all_generations(times, axis) if keeps_outside else generations
        named = {}
        for role, (codes, texts) in from_headers.items():
            codes, texts = labels[role] or (np.full(len(table.rows), codes[i]), texts)
            named[role] = pd.Categorical.from_codes(codes, pd.Index(texts), validate=False)
        values = {
            role: reader.read(role, choice.get(key) or choice[Key()], times, generations)
            for role, choice in roles.values.items()
        }
        rows = {
            "row": np.arange(len(table.rows), dtype=np.int32),
            "given": times,
            "time": generations,
        }
        frame = pd.DataFrame(rows | named | values, copy=False)
        frames.append(frame if roles.rows is None else frame.loc[roles.rows])
    return pd.concat(frames, ignore_index=True), axis


def _labels(table: Table, roles: ColumnRoles, role: str) -> TextColumn | None:
    columns = roles.labels.get(role)
    if not columns:
        return None
    labels = functools.reduce(_join_labels, map(table.text_column, columns))
    spellings: dict[str, str] = {}
    for label in labels.texts if role in ("line", "replicate", "trait_name") else ():
        if (other := spellings.setdefault(_normalise_label(label), label)) != label:
            first, second = sorted((other, label), key=labels.first)
            raise ValueError(
                f"{table.place(labels.first(second), columns[0])} is {second!r}, and another row "
                f"has {first!r}. Spell one {role.removesuffix('_name')} in one way, and give two "
                "clearly different names."
            )
    return labels


def _join_labels(left: TextColumn, right: TextColumn) -> TextColumn:
    """Labels such as 2:1045 from their two parts, or "" where either is missing."""
    import pandas as pd

    codes, pairs = pd.factorize(left.codes.astype(np.int64) * len(right.texts) + right.codes)
    firsts, seconds = np.divmod(pairs, len(right.texts))
    parts = zip(
        TextColumn(firsts, left.texts).tolist(),
        TextColumn(seconds, right.texts).tolist(),
        strict=True,
    )
    labels = factorize([a and b and f"{a}:{b}" for a, b in parts])
    return TextColumn(labels.codes[codes], labels.texts)


def _normalise_label(label: str) -> str:
    """A label without case, spaces or a trailing full stop, to detect two spellings of one name."""
    return (
        "".join(unicodedata.normalize("NFKC", label).casefold().split())
        .rstrip(".")
        .removesuffix(".0")
    )


@dataclasses.dataclass
class _ValueColumns:
    """Reads the values of a role from its pieces, and checks those that are used."""

    table: Table
    ages: bool
    is_logged: bool
    divisors: dict[int, float]  # Of the columns that may hold percentages.
    rows: np.ndarray | None  # A mask of the rows to read, or None for all.

    def read(
        self, role: str, pieces: list[Piece], times: np.ndarray, generations: np.ndarray
    ) -> np.ndarray:
        direction = -1 if self.ages else 1
        ends = [-math.inf, *(direction * piece.until for piece in pieces[:-1]), math.inf]
        if ends != sorted(set(ends)):
            raise ValueError(f"{role}: the times after `until` are out of order. Begin earliest.")
        values = None
        for piece, after, until in zip(pieces, ends, ends[1:], strict=False):
            outside = np.isnan(generations)
            if len(pieces) > 1:
                outside |= (direction * times <= after) | (direction * times > until)
            # A row with no time keeps its values, so that it is reported and not lost.
            used = (self._marks if role == "parents" else self._numbers)(piece.column)
            np.copyto(used, np.nan, where=outside & ~np.isnan(times))
            if self.rows is not None:
                used[~self.rows] = np.nan
            if role == "sample_size":
                self.table.warn_if_thousands(piece.column, used)
            if role != "replicates":
                domain, is_bare = self._domain(role), piece.column not in self.divisors
                hint = " For numbers out of 100, set `percent`." * (role in PROPORTIONS and is_bare)
                self.table.require(piece.column, used, domain, domain is _COUNT, hint)
            values = used if values is None else np.where(np.isnan(used), values, used)
        assert values is not None
        return values

    def _numbers(self, column: int) -> np.ndarray:
        if column not in self.divisors:
            return self.table.numbers(column)
        return self.table.numbers(column, without_percent) / self.divisors[column]

    def _marks(self, column: int) -> np.ndarray:
        """1 for a parent, and 0 for any other individual."""
        cells = self.table.text_column(column)
        marks = {t: _MARKS.get(t.casefold(), to_number(t.replace(",", "."))) for t in cells.texts}
        for row in np.flatnonzero(cells.where(lambda text: marks[text] not in (0, 1)))[:1]:
            raise ValueError(
                f"{self.table.place(row, column)} is {cells.at(row)[:40]!r}. Mark a parent with 1, "
                "yes or true, and any other individual with 0, no, false or nothing."
            )
        return cells.where(marks.get).astype(float)

    def _domain(self, role: str) -> Domain:
        if self.is_logged and role in ("trait", "trait_mean"):
            return _LOG_DOMAIN
        return _DOMAINS.get(split_key(role)[0], NON_NEGATIVE)


def require_labels(
    table: Table, roles: ColumnRoles, records: "pd.DataFrame", measured: Any
) -> np.ndarray:
    """A mask of the records with all their labels.

    Raise if a `measured` one lacks a label or time.
    """
    lacking = {role: records[role] == "" for role in roles.labels}
    for role, lacks in ({"time": records["given"].isna()} | lacking).items():
        for row in records["row"].to_numpy()[np.flatnonzero(measured & lacks)[:1]]:
            marked = [
                f"{table.explain_missing(row, column)} Otherwise fill"
                for column in roles.labels.get(role, ())
                if table.raw_column(column).at(row) and not table.text_column(column).at(row)
            ]
            raise ValueError(
                f"{table.place(row)} has a value but no {role}. {[*marked, 'Fill'][0]} that in on "
                "every row, or leave the row out with `where`."
            )
    return ~np.any([np.zeros(len(records), dtype=bool), *lacking.values()], axis=0)


def _drop_empty(table: Table, roles: ColumnRoles, records: "pd.DataFrame") -> "pd.DataFrame":
    """The records in row order, without those that lack a time, a label or any value."""
    measured = records[roles.measures].notna().to_numpy().any(axis=1)
    labelled = require_labels(table, roles, records, measured)
    if not measured.any():
        raise ValueError(f"No row has a value for {roles.measures[0]}. Check its column.")
    timed = records["time"].notna().to_numpy()
    if empty := (timed & ~measured).sum():
        table.notes.append(f"Left out {empty:,} missing values.")
    keeps_gaps = roles.is_native or "site" in roles.labels
    kept = timed & labelled & (measured | keeps_gaps)
    records = records if kept.all() else records.loc[kept]
    return records.sort_values("row", kind="stable") if len(roles.keys) > 1 else records
