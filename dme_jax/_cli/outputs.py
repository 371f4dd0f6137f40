"""A command's output files: checked before the work, and written after it."""

import contextlib
import os
from pathlib import Path
from typing import Any, NamedTuple

from .._files.writing import atomic_write, is_same_file, table_suffix, write_table
from .console import say

_PICTURES = (".png", ".pdf", ".svg")


class Outputs(NamedTuple):
    """Where the table, the pictures, the saved fit and the further tables go.

    Without a path, the table is printed.
    """

    table: Path | None
    picture: Path | None = None
    saved: Path | None = None
    derived: Path | None = None
    responses: Path | None = None
    plane: Path | None = None

    def check(self, *inputs: Path | None) -> "Outputs":
        """Raise for anything that would go wrong only after the work is done."""
        for path in filter(None, (self.table, self.derived, self.responses)):
            table_suffix(path)
        for flag, path in (("--plot", self.picture), ("--plot-plane", self.plane)):
            if path is not None and path.suffix.lower() not in _PICTURES:
                raise ValueError(f"{flag} is {path}. End it in one of: {', '.join(_PICTURES)}.")
        taken = [path for path in inputs if path]
        for path in filter(None, self):
            if any(is_same_file(path, other) for other in taken):
                raise ValueError(f"{path} is an input, or another output. Give another name.")
            if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
                raise ValueError(f"{path} cannot be written. Name a file in a folder that exists.")
            taken.append(path)
        return self

    def write(
        self,
        table: Any,
        draw: Any = None,
        fit: Any = None,
        *,
        responses: Any = None,
        plane: Any = None,
    ) -> None:
        """Write all the files, or none. `table` may be None.

        `draw`, `responses` and `plane` are functions that make the main figure, the table of
        responses and the figure of two traits. Each is called only if its file is wanted.
        """
        with contextlib.ExitStack() as drafts:
            for path, make in ((self.picture, draw), (self.plane, plane)):
                if path is not None:
                    make().savefig(drafts.enter_context(atomic_write(path)), dpi=150)
            if self.responses is not None:
                write_table(responses(), drafts.enter_context(atomic_write(self.responses)))
            if self.saved is not None:
                from .._files.saving.saved import save

                save(fit, drafts.enter_context(atomic_write(self.saved)))
            if self.derived is not None:
                write_table(fit.derived, drafts.enter_context(atomic_write(self.derived)))
            if table is not None:
                write_table(table, self.table and drafts.enter_context(atomic_write(self.table)))
        for path in filter(None, self):
            say(f"Wrote {path}.")
