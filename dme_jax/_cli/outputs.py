"""A command's output files: checked before the work, and written after it."""

import contextlib
import os
from pathlib import Path
from typing import Any, NamedTuple

from .._files.writing import table_suffix, whole_file, write_table
from .console import say

_PICTURES = (".png", ".pdf", ".svg")


class Outputs(NamedTuple):
    """Where the table, the picture, the saved fit and its derived values go.

    Without a path, the table is printed.
    """

    table: Path | None
    picture: Path | None = None
    saved: Path | None = None
    derived: Path | None = None

    def check(self, *inputs: Path | None) -> "Outputs":
        """Raise for anything that would go wrong only after the work is done."""
        for path in filter(None, (self.table, self.derived)):
            table_suffix(path)
        if self.picture is not None and self.picture.suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot is {self.picture}. End it in one of: {', '.join(_PICTURES)}.")
        taken = {os.path.realpath(path) for path in inputs if path}
        for path in filter(None, self):
            if os.path.realpath(path) in taken:
                raise ValueError(f"{path} is an input, or another output. Give another name.")
            if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
                raise ValueError(f"{path} cannot be written. Name a file in a folder that exists.")
            taken.add(os.path.realpath(path))
        return self

    def write(self, table: Any, draw: Any = None, fit: Any = None) -> None:
        """Write all the files, or none. `draw` makes the figure. `table` may be None."""
        with contextlib.ExitStack() as drafts:
            if self.picture is not None:
                draw().savefig(drafts.enter_context(whole_file(self.picture)), dpi=150)
            if self.saved is not None:
                from .._files.saving.saved import save

                save(fit, drafts.enter_context(whole_file(self.saved)))
            if self.derived is not None:
                write_table(fit.derived, drafts.enter_context(whole_file(self.derived)))
            if table is not None:
                write_table(table, self.table and drafts.enter_context(whole_file(self.table)))
        for path in filter(None, self):
            say(f"Wrote {path}.")
