"""A model file's `{ column = ... }`: a schedule from the data, or from another table."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._model.genetics.loci import Loci
from ..._model.unknowns.free import Value
from ..data import DataSource
from ..options.registry import OPTIONS
from ..plain import as_table, as_typed, resolve_path
from ..tables.observations import open_table
from ..tables.schedules import Schedules, from_column
from ..tables.table import name_of
from ..text import error_context

_TABLE_OPTIONS = [n for n, option in OPTIONS.items() if "table" in option.formats and n != "format"]
_CLOCK = ("generation_time", "ages", "origin")


class ColumnSchedules:
    """Reads each column that a model file names, once for all its lines.

    `splits` gives the generation at which each branch leaves its parent line.

    Attributes:
        line: The line that is being built, if the file has lines.
        trait: The trait whose value is being read, if any.
        lines: The lines for which a column has schedules of their own.
        notes: Sentences that say what was read.
    """

    def __init__(self, folder: Path, data: DataSource, splits: Mapping[str, float]) -> None:
        self.line: str | None = None
        self.trait: str | None = None
        self.lines: list[str] = []
        self.notes: list[str] = []
        self._folder, self._data, self._splits = folder, data, splits
        self._read: dict[int, Schedules] = {}

    def __call__(self, key: str, node: Mapping[str, Any], kind: str) -> Value:
        """The schedule of the current `line`. `kind` applies unless the node gives its own."""
        if id(node) not in self._read:
            own = as_table(key, node, ("column", "file", "kind", "for_trait", *_TABLE_OPTIONS))
            with error_context(key):
                self._read[id(node)] = self._schedules(own, kind)
        found = self._read[id(node)]
        if not isinstance(found, dict):
            return found
        observed = [name for name in self._data.spans if name]
        self.lines = self.lines or observed or list(found)
        line = self.lines[0] if self.line is None else self.line
        if line not in found and line.rpartition("/")[0] in found:
            return found[line.rpartition("/")[0]]
        if line not in found:
            raise ValueError(
                f"{key}: The column has no rows for the line {line!r}, only for "
                f"{', '.join(map(repr, found))}. Check its name, or give it a value of its own."
            )
        return found[line]

    def loci(self) -> Loci | None:
        """The loci that the data give, where they are joined to a table of effects."""
        loci = self._data.loci
        if loci is not None:
            self.notes.append("The model's loci are the sites that were joined to `effects`.")
        return loci

    def _schedules(self, own: dict[str, Any], kind: str) -> Schedules:
        column, data = own.pop("column"), self._data
        kind = as_typed("kind", own.pop("kind", kind), str, "text in quotes")
        trait = as_typed("for_trait", own.pop("for_trait", self.trait), str, "a name in quotes")
        if "file" in own:
            source = resolve_path(self._folder, "file", own.pop("file"))
            shared = {} if own.keys() & set(_CLOCK) else data.clock
        elif data.source is None:
            raise ValueError(
                f"The column {column!r} comes from the data, but there are none. Give them with "
                "--data, or as read_model's `data`; or name a table here with `file`."
            )
        else:
            source, shared = data.source, data.options | data.clock
        options = shared | own
        if "log" in own and "parents" not in options:
            raise ValueError(
                "`log` applies to a trait, not to a column. Add a column of logarithms."
            )
        with error_context(name_of(source)):
            table = open_table(source, options, column)
            schedules = from_column(table, column, kind, options, data.spans, trait, self._splits)
        if source is data.source:
            data.also_used |= {table.label(i) for i in table.used}
        self.notes += [f"Took a schedule from the column {column}.", *table.notes]
        return schedules
