"""Checking the plain values that TOML, JSON and flags give."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from .._errors import unknown_name, wrong


def as_table(key: str, node: Any, known: Iterable[str], required: Iterable[str] = ()) -> dict:
    """`node`, checked to be a table with only the `known` keys and all the `required` ones."""
    known = list(known)
    if not isinstance(node, Mapping):
        raise wrong(key, node, f"a table with keys from: {', '.join(known)}")
    for name in node:
        if name not in known:
            raise unknown_name(f"key in {key}:", name, known)
    for name in required:
        if name not in node:
            raise ValueError(f"{key} has no `{name}`. Add it.")
    return dict(node)


def as_number(key: str, node: Any) -> float:
    """One number. JSON has no infinity, so that may be spelled as text."""
    if node in ("inf", "-inf"):
        return float(node)
    if isinstance(node, bool) or not isinstance(node, int | float):
        raise wrong(key, node, "a number, without quotes")
    if isinstance(node, int) and abs(node) > 1e308:
        raise ValueError(f"{key} is too large. Give a number below 1e308.")
    return float(node)


def as_typed(key: str, node: Any, kind: type, wanted: str) -> Any:
    """`node`, checked to be of exactly this type, or None."""
    if node is not None and type(node) is not kind:
        raise wrong(key, node, wanted)
    return node


def resolve_path(folder: Path, key: str, node: Any) -> Path:
    """The path of a file that a model file in `folder` names, with either kind of slash."""
    return folder / str(as_typed(key, node, str, "a path in quotes")).replace("\\", "/")
