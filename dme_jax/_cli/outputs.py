"""A command's output files: checked before the work, and written after it."""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple

from .._files.writing import atomic_write, is_same_file, require_writable, table_suffix, write_table
from .console import say

_PICTURES = (".png", ".pdf", ".svg")


class PlotFlags(NamedTuple):
    """The flags --panels, --plot-line and --original-scale."""

    panels: list[str] | None = None
    lines: list[str] | None = None
    original_scale: bool = False

    def check(self, outputs: "Outputs", log: str | None) -> dict[str, Any]:
        """The flags that were given, as a plot's arguments. `log` is the data's, if known."""
        if self.panels and not outputs.picture:
            raise ValueError("--panels chooses the panels of --plot. Add that.")
        for flag in ["--plot-line"] * bool(self.lines) + ["--original-scale"] * self.original_scale:
            if not (outputs.picture or outputs.plane):
                raise ValueError(f"{flag} is for --plot or --plot-plane. Add one.")
        if self.original_scale and not log:
            raise ValueError(
                "--original-scale undoes the data's `log`, but they have none. Leave it out."
            )
        given = self._asdict() | {"original_scale": self.original_scale and log}
        return {name: value for name, value in given.items() if value}


def of_plane(choices: dict[str, Any]) -> dict[str, Any]:
    """Those of a plot's arguments that a plane has too."""
    return {name: value for name, value in choices.items() if name != "panels"}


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
    report: Path | None = None  # It comes last, and `write` leaves it to its own code.

    def check(self, *inputs: Path | None) -> "Outputs":
        """Raise for anything that would go wrong only after the work is done."""
        for path in filter(None, (self.table, self.derived, self.responses)):
            table_suffix(path)
        for flag, path in (("--plot", self.picture), ("--plot-plane", self.plane)):
            if path is not None and path.suffix.lower() not in _PICTURES:
                raise ValueError(f"{flag} is {path}. End it in one of: {', '.join(_PICTURES)}.")
        if self.report is not None:
            from .._files.reports.document import template_for

            template_for(self.report)
        taken = [path for path in inputs if path]
        for path in filter(None, self):
            if any(is_same_file(path, other) for other in taken):
                raise ValueError(f"{path} is an input, or another output. Give another name.")
            require_writable(path)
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
        for path in filter(None, self._replace(report=None)):
            say(f"Wrote {path}.")
