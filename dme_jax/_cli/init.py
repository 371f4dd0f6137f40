"""`dme init`."""

import os
import re
from pathlib import Path
from typing import Any

from .._files.models.drafts.draft import draft_model
from .._files.models.drafts.findings import examine
from .._files.models.drafts.flags import InitFlags
from .._files.models.drafts.toml_writer import printable
from .._files.models.model_file import parse_model_file
from .._files.options.registry import OPTIONS
from .._files.writing import atomic_write, is_same_file
from .console import command_line, say


def init(
    data: Path, options: dict[str, Any], flags: InitFlags, output: Path | None, force: bool
) -> None:
    """Say what the data hold, and write a model file that is checked to go with them."""
    output = output or Path(Path(data.name.removesuffix(".gz")).stem + ".toml")
    if is_same_file(output, data):
        raise ValueError(f"{output} holds the data. Give another --output.")
    if os.path.lexists(output) and not force:
        raise ValueError(
            f"{output} exists, and is left as it is. Give another --output, or --force."
        )
    try:
        found = examine(data, {k: v for k, v in options.items() if v is not None}, flags)
        say("\n".join(map(printable, found.dataset.summary)))
        file = draft_model(found, flags, output.parent)
        parse_model_file(str(file), output.parent, data)
    except ValueError as error:
        raise ValueError(re.sub(r"`(\w+)`", _as_flag, printable(str(error)))) from None
    for sentence in file.findings:
        say(printable(sentence))
    with atomic_write(output) as draft:
        draft.write_text(str(file), encoding="utf-8", newline="\n")
    last = ["--plot", output.with_suffix(".png")]
    if options.get("per_site"):  # A row for each site is too much for the screen.
        scan = ["--each", *["--estimate-size"] * found.has_source]
        last = [*scan, *last, "--output", output.with_name(f"{output.stem}-scan.csv")]
    say(f"Wrote {printable(str(output))}. Read it, and then run:")
    say(f"  {command_line('fit', output, data, *last)}")


def _as_flag(match: re.Match[str]) -> str:
    return "--" + match[1].replace("_", "-") if match[1] in OPTIONS else match[0]
