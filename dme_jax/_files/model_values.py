"""Numbers, `Free` markers and schedules, to and from the plain values of a model file."""

import collections
import math
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from .._errors import unknown_name
from .._model.free import Entries, Free, FreeCurve, Value
from .._model.schedules import Ramp, Spline, Steps
from .text import located

_SCHEDULES = {"steps": Steps, "ramp": Ramp, "spline": Spline}
_KEYS = {
    "free": ("free", "lower", "upper", "name", "shared"),
    "free_curve": ("free_curve", "smoothness", "initial", "name", "shared"),
    "steps": ("steps", "at"),
    "ramp": ("ramp", "at", "log"),
    "spline": ("spline", "at", "log"),
}


def wrong(key: str, node: Any, wanted: str) -> ValueError:
    """The error for a value of the wrong kind."""
    return ValueError(f"{key} is {reprlib.repr(node)}. Give {wanted}.")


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


def _numbers(key: str, node: Any, scale: float = 1.0) -> Any:
    if isinstance(node, list):
        return [scale * as_number(f"{key}[{i}]", item) for i, item in enumerate(node)]
    return None if node is None else scale * as_number(key, node)


class ValueReader:
    """Reads values, and gives one marker for each definition, name or `shared` label.

    `scale` turns the units of a file into those of a model. It never applies to times.
    """

    def __init__(self) -> None:
        self._markers: dict[tuple[str, Any], tuple[Any, float, Value]] = {}

    def force(self, key: str, node: Any, scale: float = 1.0) -> Value:
        """A number, a marker or a schedule."""
        if not isinstance(node, Mapping):
            return self.numbers(key, node, scale)
        kind = next((kind for kind in _KEYS if kind in node), None)
        if kind is None:
            as_table(key, node, {name: None for keys in _KEYS.values() for name in keys})
            raise wrong(key, node, f"a table with one of: {', '.join(_KEYS)}")
        if kind not in _SCHEDULES:
            return self._marker(key, node, kind, scale)
        as_table(key, node, _KEYS[kind], ["at"])
        values = self.numbers(f"{key}.{kind}", node[kind], scale)
        at = self.numbers(f"{key}.at", node["at"])
        log = as_typed(f"{key}.log", node.get("log"), bool, "true or false")
        with located(key):
            return _SCHEDULES[kind](values, at, **({"log": True} if log else {}))

    def numbers(self, key: str, node: Any, scale: float = 1.0) -> Value:
        """A number or a list, free or fixed in whole or in part."""
        if isinstance(node, list):
            return [self._entry(f"{key}[{i}]", item, scale) for i, item in enumerate(node)]
        return self._entry(key, node, scale)

    def _entry(self, key: str, node: Any, scale: float) -> Value:
        if isinstance(node, Mapping):
            return self._marker(key, node, "free", scale)
        return scale * as_number(key, node)

    def _marker(self, key: str, node: Mapping, kind: str, scale: float) -> Value:
        as_table(key, node, _KEYS[kind], [kind])
        name = as_typed(f"{key}.name", node.get("name"), str, "text in quotes")
        shared = as_typed(f"{key}.shared", node.get("shared"), int, "a whole number")
        identity = ("node", id(node)) if shared is None else ("shared", shared)
        if identity not in self._markers:
            build = _free if kind == "free" else _curve
            self._markers[identity] = (node, scale, build(key, node, name, scale))
        first, first_scale, marker = self._markers[identity]
        if node is not first and node != first:
            raise ValueError(
                f"{key} has shared = {shared}, but differs from the first value with that label. "
                "Write the two alike, or give them different labels."
            )
        if name is not None:
            first_scale = self._markers.setdefault(("name", name), (node, scale, marker))[1]
        if scale != first_scale:
            raise ValueError(
                f"{key} is one free value in several places, but is scaled differently in each. "
                "Give it per generation, or give each place a free value of its own."
            )
        return marker


def _free(key: str, node: Mapping, name: str | None, scale: float) -> Free:
    parts = [_numbers(f"{key}.{k}", node.get(k), scale) for k in ("free", "lower", "upper")]
    with located(key):
        return Free(*parts, name=name)


def _curve(key: str, node: Mapping, name: str | None, scale: float) -> FreeCurve:
    knots, smoothness = node["free_curve"], node.get("smoothness", "auto")
    if isinstance(knots, list):
        knots = _numbers(f"{key}.free_curve", knots)
    elif type(knots) is not int:
        raise wrong(f"{key}.free_curve", knots, "the number of knots, or a list of their times")
    if not isinstance(smoothness, str):
        smoothness = as_number(f"{key}.smoothness", smoothness)
    initial = scale * as_number(f"{key}.initial", node.get("initial", 0))
    with located(key):
        return FreeCurve(knots, smoothness, initial=initial, name=name)


class ValueWriter:
    """Writes the values of some models, labelling each marker that they use more than once."""

    def __init__(self, models: Any) -> None:
        leaves = jax.tree.leaves(models, is_leaf=_is_marker)
        uses = collections.Counter(id(leaf) for leaf in leaves if _is_marker(leaf))
        repeated = (marker for marker, count in uses.items() if count > 1)
        self._labels = {marker: label for label, marker in enumerate(repeated, 1)}

    def plain(self, key: str, value: Value) -> Any:
        """`value` as numbers, text, lists and dictionaries."""
        if isinstance(value, Entries):
            return [self.plain(key, item) for item in value.items]
        if _is_marker(value):
            fields = _free_fields(value) if isinstance(value, Free) else _curve_fields(value)
            fields |= {"name": value.name, "shared": self._labels.get(id(value))}
            return {name: field for name, field in fields.items() if field is not None}
        for kind, schedule in _SCHEDULES.items():
            if type(value) is schedule:
                fields = {kind: self.plain(key, value.values), "at": self.plain(key, value.at)}
                return fields | ({"log": True} if getattr(value, "log", False) else {})
        if callable(value):
            raise ValueError(
                f"{key} is a function of your own, and a file never holds code. Tabulate it as "
                "Steps, Ramp or Spline, or keep this model in Python."
            )
        if not np.isfinite(value).all():
            raise wrong(key, np.asarray(value).tolist(), "finite numbers")
        return np.asarray(value, dtype=float).tolist()


def _is_marker(node: Any) -> bool:
    return isinstance(node, Free | FreeCurve)


def _free_fields(free: Free) -> dict[str, Any]:
    initial = np.asarray(free.initial).tolist()
    return {"free": initial, "lower": _bound(free.lower), "upper": _bound(free.upper)}


def _bound(bound: Any) -> Any:
    values = [x if math.isfinite(x) else str(x) for x in np.ravel(bound).tolist()]
    if np.isinf(bound).all():
        return None
    return values[0] if len(set(values)) == 1 else values


def _curve_fields(curve: FreeCurve) -> dict[str, Any]:
    knots = curve.knots if isinstance(curve.knots, int) else list(curve.knots)
    initial = ValueWriter(()).plain("initial", curve.initial)
    return {"free_curve": knots, "smoothness": curve.smoothness, "initial": initial}
