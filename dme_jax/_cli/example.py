"""`dme example`."""

import importlib.resources
from pathlib import Path

from .._errors import unknown_name
from .._files.writing import atomic_write
from .console import command_line, say
from .outputs import Outputs
from .runs import MethodFlags, RunArguments, fit, predict


def example(name: str, folder: Path, report: Path | None = None) -> None:
    """Copy an example's files to `folder`, and run it. Files that differ are never replaced."""
    shipped = {
        file.name: file for file in (importlib.resources.files("dme_jax") / "examples").iterdir()
    }
    if f"{name}.toml" not in shipped:
        raise unknown_name("example", name, sorted(n[:-5] for n in shipped if n.endswith(".toml")))
    model, data, picture = (folder / f"{name}.{suffix}" for suffix in ("toml", "csv", "png"))
    contents = {
        path: shipped[path.name].read_bytes() for path in (model, data) if path.name in shipped
    }
    if report is not None and data not in contents:
        raise ValueError(f"--report is for a fit, but {name} is a prediction. Leave it out.")
    taken = [
        p
        for p, text in contents.items()
        if p.exists() and not (p.is_file() and p.read_bytes() == text)
    ]
    taken += [picture] if picture.exists() and not model.exists() else []
    if taken:
        raise ValueError(f"{taken[0]} exists, and is left as it is. Give another --directory.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"{folder} cannot be made ({error.strerror}). Give another --directory."
        ) from None
    for path, text in contents.items():
        with atomic_write(path) as draft:
            draft.write_bytes(text)
        say(f"Wrote {path}.")
    if data in contents:
        say(contents[data].decode().partition("\n")[0].removeprefix("# "))  # Where they come from.
        asked = ("--report", report) if report else ()
        command = command_line("fit", model, data, "--plot", picture, *asked)
        say(f"Running: {command}")
        fit(model, data, {}, Outputs(None, picture, report=report), MethodFlags(), command=command)
    else:
        say(f"Running: {command_line('predict', model, '--plot', picture)}")
        predict(RunArguments(model), MethodFlags(), True, Outputs(None, picture))
