"""The ways in which an option can name a table's columns.

One column holds a long table. For a wide one, a list gives replicates, a dictionary or
`NAME=column` gives lines, and a pattern such as `F{time}.R{replicate}` gives any of these and
times. With the option `times`, a list gives those. `A until 48, B` follows one lineage from one
column into the next.
"""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..text import note_and_warn
from .cells import AVERAGE, GENERATION, TOTAL, as_generation
from .table import Table

_FIELDS = {"time": r"-?[0-9]+(?:\.[0-9]+)?", "replicate": ".+?", "line": ".+?"}
_UNTIL = re.compile(r"\s+until\s+(-?[0-9]+(?:\.[0-9]+)?)\s*,\s*")


class Key(NamedTuple):
    """The line, replicate and time that all of a column's values have, where the option says."""

    line: str | None = None
    replicate: str | None = None
    time: float | None = None


class Piece(NamedTuple):
    """A column, and the last time at which it is read. The last piece has no such time."""

    column: int
    until: float = math.nan


Choice = dict[Key, list[Piece]]


class ByTime(tuple):
    """A list of columns that are successive times, and not replicates."""


def choose(table: Table, given: Any) -> Choice:
    """The columns that an option's value names."""
    if isinstance(given, ByTime):
        return _merge([_with_fields(table, c, time=i) for i, c in enumerate(given, 1)])
    if isinstance(given, str) and table.columns_matching(given) and not re.search("[{=#]", given):
        return {Key(): [Piece(table.find(given))]}
    items = list(given) if isinstance(given, list | tuple) else [given]
    if items and all(_names_a_line(table, item) for item in items):
        pairs = [item.split("=", 1) for item in items]
        return _merge([_with_fields(table, c.strip(), line=name.strip()) for name, c in pairs])
    if isinstance(given, Mapping):
        return _merge([_with_fields(table, c, line=str(name)) for name, c in given.items()])
    if len(items) != 1 or items[0] is not given:
        if len(items) == 1:
            return choose(table, items[0])
        return _merge([_with_fields(table, c, replicate=str(i)) for i, c in enumerate(items, 1)])
    if isinstance(given, str) and given not in table.names:
        if re.search(r"\{\w*\}", given):
            return _by_pattern(table, given)
        if _UNTIL.search(given):
            return {Key(): _lineage(table, given)}
    return {Key(): [Piece(table.find(given))]}


def _names_a_line(table: Table, item: Any) -> bool:
    return isinstance(item, str) and "=" in item[1:] and item not in table.names


def _with_fields(table: Table, given: Any, **fields: str | float) -> Choice:
    """The columns that `given` names, with these `fields` set in their keys."""
    choice = choose(table, given)
    for field in fields:
        if any(getattr(key, field) is not None for key in choice):
            raise ValueError(f"{given!r} gives the {field} a second time. Give it in one way.")
    return {key._replace(**fields): pieces for key, pieces in choice.items()}  # pyright: ignore[reportArgumentType]


def _merge(choices: list[Choice]) -> Choice:
    merged = {key: pieces for choice in choices for key, pieces in choice.items()}
    if not merged:
        raise ValueError("No column is given. Give at least one.")
    if len(merged) < sum(map(len, choices)):
        raise ValueError("Two columns have the same line, replicate and time. Tell them apart.")
    if len({tuple(part is None for part in key) for key in merged}) > 1:
        raise ValueError("Some columns have a replicate or a time, and some none. Give all alike.")
    if len({(key.line, *(p.column for p in ps)) for key, ps in merged.items()}) < len(merged):
        raise ValueError("A column is listed twice, as two replicates. List each once.")
    return merged


def _by_pattern(table: Table, pattern: str, spellings: dict[str, str] = _FIELDS) -> Choice:
    parts = re.split(r"\{(\w*)\}", pattern.strip())
    fields = parts[1::2]
    if not set(fields) <= set(_FIELDS) or len(set(fields)) < len(fields):
        raise ValueError(f"In {pattern!r}, use each of {{time}}, {{replicate}} and {{line}} once.")
    parts[0::2] = [r"[\s_]+".join(map(re.escape, re.split(r"[\s_]+", p))) for p in parts[0::2]]
    parts[1::2] = [f"(?P<{field}>{spellings[field]})" for field in fields]
    choices = []
    for column, name in enumerate(table.names):
        match = re.fullmatch("".join(parts), name[:200], re.IGNORECASE)
        if match and column not in table.used:
            found = match.groupdict()
            time = float(as_generation(found["time"])) if "time" in found else None
            if TOTAL.fullmatch(found.get("line", "")) or any(
                kind.fullmatch(found.get("replicate", "")) for kind in (TOTAL, AVERAGE)
            ):
                summary = f"Left out the column {name}, which sums up the others."
                note_and_warn(table.notes, summary, "To read it, name it in place of the pattern.")
                continue
            choices.append({Key(found.get("line"), found.get("replicate"), time): [Piece(column)]})
    if not choices and spellings is _FIELDS:  # Only then, as a column P may be anything.
        return _by_pattern(table, pattern, _FIELDS | {"time": GENERATION})
    if not choices:
        raise ValueError(f"No column is named like {pattern!r}. The table has: {table.labels()}.")
    return _merge(choices)


def _lineage(table: Table, text: str) -> list[Piece]:
    """The pieces of `A until 48, B`."""
    parts = _UNTIL.split(text)
    ends = [*map(float, parts[1::2]), math.nan]
    return [Piece(table.find(name), end) for name, end in zip(parts[0::2], ends, strict=True)]
