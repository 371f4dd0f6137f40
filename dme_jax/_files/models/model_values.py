"""Numbers, `Free` markers and schedules, from the plain values of a model file."""

from collections.abc import Mapping
from typing import Any

from ..._errors import wrong
from ..._model.document import SCHEDULES
from ..._model.free import Free, FreeCurve, Value
from ..plain import as_number, as_table, as_typed
from ..text import located

_KEYS = {
    "free": ("free", "lower", "upper", "name", "shared"),
    "free_curve": ("free_curve", "smoothness", "initial", "name", "shared"),
    "steps": ("steps", "at"),
    "ramp": ("ramp", "at", "log"),
    "spline": ("spline", "at", "log"),
}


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
        if kind not in SCHEDULES:
            return self._marker(key, node, kind, scale)
        as_table(key, node, _KEYS[kind], ["at"])
        values = self.numbers(f"{key}.{kind}", node[kind], scale)
        at = self.numbers(f"{key}.at", node["at"])
        log = as_typed(f"{key}.log", node.get("log"), bool, "true or false")
        with located(key):
            return SCHEDULES[kind](values, at, **({"log": True} if log else {}))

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
