"""Model files: TOML that mirrors the Python names. Nothing in one is ever executed."""

import dataclasses
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ..._errors import require_version
from ..._model.lines import lines_for_series
from ..._model.model import Model
from ..._model.written.document import FORMAT_VERSION, model_to_dict
from ..data import DataSource
from ..plain import as_table
from ..text import MEGABYTE, FilePath, error_context, existing_file, read_text
from ..writing import atomic_write
from .columns import ColumnSchedules
from .model_tables import MODEL_KEYS, build_models
from .model_values import ValueReader
from .run_settings import (
    read_data_options,
    read_fit_options,
    read_method,
    read_null,
    read_sweep,
    read_times,
)

MAX_BYTES = 32 * MEGABYTE

_KEYS = ("format_version", *MODEL_KEYS, "lines")
_RUN_KEYS = ("times", "method", "data", "fit", "null", "sweep")

_UNQUOTED = re.compile(r"""^[^"'\n]+""", re.MULTILINE)

Models = Model | dict[str, Model]


@dataclasses.dataclass(frozen=True)
class ModelFile:
    """All that a model file holds. A setting that it lacks is None, or an empty table."""

    model: Models
    times: np.ndarray | None
    method: str | dict[str, Any] | None
    data: dict[str, Any]
    fit: dict[str, Any]
    null: dict[str, float]
    sweep: dict[str, np.ndarray]
    dataset: DataSource
    notes: list[str]  # What was read from columns.
    text: str


def read_model(path: FilePath, data: Any = None) -> Models:
    """The model in a TOML file, or a model for each name if the file has `[lines.NAME]` tables.

    A free value outside the lines' own tables is one `Free`, which all the lines share.

    Args:
        path: The file.
        data: The table, as a path or a DataFrame, from which each `{ column = ... }` is taken. It
            is read as the file's `[data]` say. If a column has values for each of several lines,
            so has the result.
    """
    return read_model_file(path, data).model


def write_model(model: Model | Mapping[str, Model], path: FilePath) -> None:
    """Write a model, or one for each line, as TOML that `read_model` reads back without loss.

    A model that holds a function of your own is refused, and nothing is written.

    Args:
        model: A `Model`, or a dictionary of lines.
        path: The file, which is replaced if it exists.
    """
    content = tomli_w.dumps(model_to_dict(model)).encode()
    with atomic_write(path) as temporary:
        temporary.write_bytes(content)


def read_model_file(
    path: FilePath, data: Any = None, flags: Mapping[str, Any] | None = None
) -> ModelFile:
    """The model in a TOML file, with the settings for running it. `flags` override `[data]`."""
    with error_context(path):
        folder = existing_file(path).parent
        return parse_model_file(read_text(path, MAX_BYTES), folder, data, flags)


def parse_model_file(
    text: str, folder: Path, data: Any = None, flags: Mapping[str, Any] | None = None
) -> ModelFile:
    """Parse a model file's text. Other files that it names are looked for in `folder`."""
    document = _check_document(_parse(text), (*_KEYS, *_RUN_KEYS))
    options = read_data_options(document.get("data", {}), folder)
    given = {name: value for name, value in (flags or {}).items() if value is not None}
    dataset = DataSource(data, options | given)
    columns = ColumnSchedules(folder, dataset, _branch_times(document.get("lines")))
    return ModelFile(
        model=build_models(_with_replicates(document, dataset), folder, ValueReader(columns)),
        times=read_times(document.get("times")),
        method=read_method(document.get("method")),
        data=options,
        null=read_null("[null]", document.get("null", {})),
        fit=read_fit_options(document.get("fit", {})),
        sweep=read_sweep(document.get("sweep", {})),
        dataset=dataset,
        notes=columns.notes,
        text=text,
    )


def model_from_dict(document: Mapping[str, Any], values: ValueReader | None = None) -> Models:
    """The inverse of `model_to_dict`. It opens no other file."""
    return build_models(_check_document(document, _KEYS), None, values)


def _with_replicates(document: dict[str, Any], dataset: DataSource) -> dict[str, Any]:
    """The document, with a copy of `[lines.large]` for each replicate `large/0`, `large/1`, ...

    This is needed only if it takes columns, so that each replicate has its own schedule. Without
    columns, a fit gives them all one model.
    """
    lines = document.get("lines")
    if not isinstance(lines, dict) or not _names_a_column([document.get("forces"), lines]):
        return document
    starts = {name: line.get("start") for name, line in lines.items() if isinstance(line, dict)}
    parents: dict[str, str | None] = dict.fromkeys(lines)
    for name, start in starts.items():
        if isinstance(start, dict) and isinstance(start.get("line"), str):
            parents[name] = start["line"]
    copies = {}
    for name, (given, parent) in lines_for_series(parents, dataset.lines).items():
        copies[name] = lines[given]
        if parent != parents[given]:
            copies[name] = lines[given] | {"start": lines[given]["start"] | {"line": parent}}
    return document | {"lines": copies}


def _branch_times(lines: Any) -> dict[str, float]:
    """The generation at which each branch begins. Malformed tables are reported later."""
    splits = {}
    for name, line in lines.items() if isinstance(lines, dict) else ():
        start = line.get("start") if isinstance(line, dict) else None
        at = start.get("at") if isinstance(start, dict) else None
        if isinstance(at, int | float) and 0 <= at < 1e308:
            splits[name] = float(at)
    return splits


def _names_a_column(nodes: list[Any]) -> bool:
    while nodes:
        if isinstance(node := nodes.pop(), dict):
            if "column" in node:
                return True
            nodes += node.values()
    return False


def _plain_spaces(match: re.Match[str]) -> str:
    """Replace no-break spaces, which text copied from a web page often has."""
    return re.sub("[\xa0\u2009\u202f\u3000]", " ", match[0])


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(_UNQUOTED.sub(_plain_spaces, text))
    except RecursionError:
        raise ValueError("Lists or tables nest too deeply. Check the brackets.") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:80] if number else ""
        raise ValueError(
            f"This is not valid TOML: {error}{f': {line!r}' if line else ''}. Write key = value, "
            "with text in straight quotes and numbers with a decimal point, such as 0.5."
        ) from None


def _check_document(document: Any, known: tuple[str, ...]) -> dict[str, Any]:
    version = document.get("format_version", 1) if isinstance(document, Mapping) else 1
    require_version(version, FORMAT_VERSION)
    return as_table("the model file", document, known)
