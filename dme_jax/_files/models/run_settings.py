"""What a model file may say about a run: times, method, and options for data, fits and sweeps."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import wrong
from ..._model.forces import DOMAINS
from ..._model.numbers import as_times
from ..._model.quantities import QUANTITIES
from ..options.registry import OPTIONS, check_option
from ..plain import as_number, as_table, as_typed, resolve_path
from ..text import error_context
from .model_values import ValueReader

MAX_COUNT = 1_000_000
VARIANCE_OPTIONS = ("extra_variance", "shared_variance")
_SWITCHES = ("refine", "hold_covariance", "genomic_control", "shared_founders", "distortion")
_MISIDENTIFIED = "misidentified"
_NAMES = ("optimizer", "likelihood")


def read_times(node: Any) -> np.ndarray | None:
    """Output times, from a list or a range."""
    return None if node is None else np.asarray(as_times(_values("times", node)))


def read_method(node: Any) -> str | dict[str, Any] | None:
    """A method's name, or a table of its name and options."""
    if node is None or isinstance(node, str):
        return node
    if not isinstance(node, Mapping) or not isinstance(node.get("name"), str):
        raise wrong("method", node, 'a name, or a table such as { name = "general" }')
    return dict(node)


def read_data_options(node: Any, folder: Path) -> dict[str, Any]:
    """The options for `read_data`, with paths taken from `folder`."""
    options = as_table("[data]", node, OPTIONS)
    with error_context("[data]"):
        for name, value in options.items():
            check_option(name, value)
            if OPTIONS[name].kind == "path":
                options[name] = str(resolve_path(folder, name, value))
            elif OPTIONS[name].kind == "paths":
                paths = check_option(name, value)
                options[name] = [str(resolve_path(folder, name, path)) for path in paths]
    return options


def read_fit_options(node: Any, reader: ValueReader | None = None) -> dict[str, Any]:
    """The options of `fit` and `fit_each`."""
    options = as_table("[fit]", node, (*_SWITCHES, *VARIANCE_OPTIONS, *_NAMES, _MISIDENTIFIED))
    for name in _NAMES:
        as_typed(f"fit.{name}", options.get(name), str, "a name in quotes")
    for name in _SWITCHES:
        as_typed(f"fit.{name}", options.get(name), bool, "true or false")
    reader = reader or ValueReader()
    for option in VARIANCE_OPTIONS:
        if variances := as_table(f"fit.{option}", options.pop(option, {}), QUANTITIES):
            options[option] = {
                name: reader.force(f"fit.{option}.{name}", value)
                for name, value in variances.items()
            }
    share, key = options.get(_MISIDENTIFIED), f"fit.{_MISIDENTIFIED}"
    if isinstance(share, Mapping) and "free" not in share:  # One for each line.
        options[_MISIDENTIFIED] = {k: reader.numbers(f"{key}.{k}", x) for k, x in share.items()}
    elif share is not None:
        options[_MISIDENTIFIED] = reader.numbers(key, share)
    return options


def read_null(key: str, node: Any) -> dict[str, float]:
    """The forces that a scan's null model fixes."""
    return {name: as_number(f"{key} {name}", x) for name, x in as_table(key, node, DOMAINS).items()}


def read_sweep(node: Any) -> dict[str, np.ndarray]:
    """The values of each swept parameter, by its dotted name."""
    if not isinstance(node, Mapping):
        raise wrong("sweep", node, "a table [sweep], with a list of values for each name")
    grid = {}
    for name, values in _flatten(node):
        if name in grid:
            raise ValueError(f"[sweep] gives {name} twice. Keep one.")
        grid[name] = _values(f"sweep.{name}", values)
    return grid


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The entries by dotted name. TOML makes nested tables of one that is not in quotes."""
    for name, node in table.items():
        if isinstance(node, Mapping) and node and not node.keys() & {"start", "stop", "count"}:
            yield from _flatten(node, f"{prefix}{name}.")
        else:
            yield prefix + name, node


def _values(key: str, node: Any) -> np.ndarray:
    if isinstance(node, Mapping):
        return _range(key, node)
    if not isinstance(node, list) or not node:
        raise wrong(key, node, "a list of numbers, or { start = 0, stop = 100, count = 11 }")
    return np.array([as_number(f"{key}[{i}]", item) for i, item in enumerate(node)])


def _range(key: str, node: Mapping[str, Any]) -> np.ndarray:
    as_table(key, node, ("start", "stop", "count", "log"), ("start", "stop", "count"))
    start, stop, count = (as_number(f"{key}.{k}", node[k]) for k in ("start", "stop", "count"))
    if not (count.is_integer() and 2 <= count <= MAX_COUNT):
        raise wrong(f"{key}.count", node["count"], f"a whole number from 2 to {MAX_COUNT:,}")
    if not math.isfinite(stop - start):
        raise wrong(key, node, "a finite start and stop")
    if not as_typed(f"{key}.log", node.get("log"), bool, "true or false"):
        return np.linspace(start, stop, int(count))
    if np.sign(start) * np.sign(stop) <= 0:
        raise wrong(key, node, "a start and a stop of one sign, neither 0, or leave out `log`")
    return np.geomspace(start, stop, int(count))
