"""Model files: TOML that mirrors the Python names. Nothing in one is ever executed."""

import dataclasses
import re
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w

from .._model.forces import DOMAINS, Forces
from .._model.model import Model
from .._model.starts import Averages, Equilibrium, Start
from .model_tables import LOCI_KEYS, MODEL_KEYS, build_models
from .model_values import ValueWriter, as_table, wrong
from .run_settings import read_data_options, read_method, read_sweep, read_times
from .text import MEGABYTE, FilePath, existing_file, located, read_text
from .writing import whole_file

FORMAT_VERSION = 1
MAX_BYTES = 32 * MEGABYTE

_KEYS = ("format_version", *MODEL_KEYS, "lines")
_RUN_KEYS = ("times", "method", "data", "sweep")

Models = Model | dict[str, Model]


@dataclasses.dataclass(frozen=True)
class ModelFile:
    """All that a model file holds. A setting that it lacks is None, or an empty table."""

    model: Models
    times: np.ndarray | None
    method: str | dict[str, Any] | None
    data: dict[str, Any]
    sweep: dict[str, np.ndarray]


def read_model(path: FilePath) -> Models:
    """The model in a TOML file, or a model for each name if the file has `[lines.NAME]` tables.

    A free value outside the lines' own tables is one `Free`, which all the lines share.
    """
    return read_model_file(path).model


def write_model(model: Model | Mapping[str, Model], path: FilePath) -> None:
    """Write a model, or one for each line, as TOML that `read_model` reads back without loss.

    A model that holds a function of your own is refused, and nothing is written.
    """
    content = tomli_w.dumps(model_to_dict(model)).encode()
    with whole_file(path) as temporary:
        temporary.write_bytes(content)


def read_model_file(path: FilePath) -> ModelFile:
    """The model in a TOML file, with the settings for running it."""
    with located(path):
        folder = existing_file(path).parent
        document = _checked(_parse(read_text(path, MAX_BYTES)), (*_KEYS, *_RUN_KEYS))
        return ModelFile(
            model=build_models(document, folder),
            times=read_times(document.get("times")),
            method=read_method(document.get("method")),
            data=read_data_options(document.get("data", {}), folder),
            sweep=read_sweep(document.get("sweep", {})),
        )


def model_from_dict(document: Mapping[str, Any]) -> Models:
    """The inverse of `model_to_dict`. It opens no other file."""
    return build_models(_checked(document, _KEYS), None)


def model_to_dict(model: Model | Mapping[str, Model]) -> dict[str, Any]:
    """A model, or one for each line, in values that strict JSON and TOML both hold."""
    if isinstance(model, Model):
        return {"format_version": FORMAT_VERSION, **_tables(model, ValueWriter(model))}
    named = dict(model) if isinstance(model, Mapping) else {}
    if not named or not all(isinstance(k, str) and isinstance(m, Model) for k, m in named.items()):
        raise ValueError(
            f"model is a {type(model).__name__}. Give a Model, or a Model for each line's name."
        )
    writer = ValueWriter(list(named.values()))
    lines = {name: _tables(line, writer) for name, line in named.items()}
    return {"format_version": FORMAT_VERSION, "lines": lines}


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("Lists or tables nest too deeply. Check the brackets.") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:80] if number else ""
        raise ValueError(
            f"This is not valid TOML: {error}{f': {line!r}' if line else ''}. Write key = value, "
            "with text in straight quotes and numbers with a decimal point, such as 0.5."
        ) from None


def _checked(document: Any, known: tuple[str, ...]) -> dict[str, Any]:
    version = document.get("format_version", 1) if isinstance(document, Mapping) else 1
    if type(version) is not int or version < 1:
        raise wrong("format_version", version, f"{FORMAT_VERSION}, or leave it out")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"format_version is {version}, but this dme-jax reads up to {FORMAT_VERSION}. "
            "Upgrade dme-jax."
        )
    return as_table("the model file", document, known)


def _tables(model: Model, writer: ValueWriter) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    if model.initial_trait_mean is not None:
        tables["initial_trait_mean"] = writer.plain("initial_trait_mean", model.initial_trait_mean)
    tables["forces"] = _forces(model.forces, writer)
    tables["start"] = _start(model.start, writer)
    tables["loci"] = {key: writer.plain(key, getattr(model.loci, key)) for key in LOCI_KEYS}
    for key in ("counts", "overdominance_effects"):
        if isinstance(tables["loci"][key], list) and all(x == 1 for x in tables["loci"][key]):
            del tables["loci"][key]
    return tables


def _forces(forces: Forces, writer: ValueWriter) -> dict[str, Any]:
    for name in forces.selected:
        raise ValueError(
            f"selected[{name!r}] holds a function of your own, and a file never holds code. "
            "Keep this model in Python."
        )
    given = {name: force for name in DOMAINS if (force := getattr(forces, name)) is not None}
    table = {name: writer.plain(name, force) for name, force in given.items()}
    return {name: node for name, node in table.items() if node != 0 or name == "back_mutation"}


def _start(start: Start, writer: ValueWriter) -> dict[str, Any]:
    if isinstance(start, Equilibrium):
        return _forces(start.forces, writer)
    if isinstance(start, Averages):
        given = {"frequency": start.frequency, "heterozygosity": start.heterozygosity}
    else:
        given = {"frequency": start.p}
    return {key: writer.plain(f"start.{key}", value) for key, value in given.items()}
