"""Parsing a model file's values into numbers, `Free` values and schedules."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from ..._errors import unknown_name, wrong
from ..._model.genetics.distributions import REST, Mixture
from ..._model.migration import Migration, as_migration
from ..._model.numbers import as_numbers
from ..._model.scales import Bounded
from ..._model.schedules import Multiple
from ..._model.selection import Differential
from ..._model.unknowns.free import Free, FreeCurve, Value, rescale
from ..._model.written.document import (
    COMPOUND_FORCES,
    DISTRIBUTION,
    DISTRIBUTIONS,
    MIGRATION_KEYS,
    PULSE_KEYS,
    REQUIRED,
    SCHEDULES,
    TRAITS,
    arguments_of,
)
from ..plain import as_number, as_table, as_typed
from ..text import error_context
from .columns import ColumnSchedules

_UNIT_KEYS = ("scale", "given_as")
_FREE_KEYS = ("name", "shared", *_UNIT_KEYS)
_KEYS = {
    "column": ("column", "file", "kind"),
    "free": ("free", "lower", "upper", *_FREE_KEYS),
    "free_curve": ("free_curve", "smoothness", "initial", *_FREE_KEYS),
    "steps": ("steps", "at"),
    "ramp": ("ramp", "at", "log"),
    "spline": ("spline", "at", "log"),
}
_COMPOUNDS = {kind: arguments_of(kind) for kind in COMPOUND_FORCES}
_LEADING_KEYS = (*_KEYS, *(next(iter(arguments)) for arguments in _COMPOUNDS.values()))
_SETTINGS = {
    "sexes": (int, "1 or 2"),
    "constant": (bool, "true or false"),
    "shared": (bool, "true or false"),
    "line": (str, "a line's name in quotes"),
}


def compound_kind(node: Any) -> type | None:
    """The class whose arguments a table holds most of, such as `Differential` for `mean`."""
    if not isinstance(node, Mapping) or node.keys() & _KEYS.keys():
        return None
    kind = max(_COMPOUNDS, key=lambda kind: len(node.keys() & _COMPOUNDS[kind].keys()))
    return kind if node.keys() & _COMPOUNDS[kind].keys() else None


def is_distribution(node: Any) -> bool:
    """Whether effects are given as a table other than that of a free value."""
    return isinstance(node, Mapping) and (DISTRIBUTION in node or not node.keys() & _KEYS["free"])


def _numbers(key: str, node: Any) -> Any:
    if isinstance(node, list):
        return [_numbers(f"{key}[{i}]", item) for i, item in enumerate(node)]
    return None if node is None else as_number(key, node)


class ValueReader:
    """Parses values. Places with the same definition or `shared` label get the same `Free`."""

    def __init__(self, columns: ColumnSchedules | None = None) -> None:
        self.columns = columns
        self._free_values: dict[tuple[str, Any], tuple[Any, Value]] = {}

    def force(self, key: str, node: Any, is_differential: bool = False) -> Value:
        """A force: a number, a free value, a schedule, or an object such as a `Differential`."""
        if not isinstance(node, Mapping):
            return self.numbers(key, node)
        if TRAITS in node:
            return self._by_trait(key, node, self.force)
        if compound := compound_kind(node):
            return self.compound(key, node, compound)
        kind = next((kind for kind in _KEYS if kind in node), None)
        if kind is None:
            tables = (*_KEYS.values(), *_COMPOUNDS.values())
            as_table(key, node, {name: None for keys in (*tables, [TRAITS]) for name in keys})
            raise wrong(key, node, f"a table with one of: {', '.join(_LEADING_KEYS)}")
        if kind == "column":
            if self.columns is None:
                raise ValueError(f"{key} names a column. Only a model file's forces may do that.")
            return self.columns(key, node, "differentials" if is_differential else "steps")
        if kind not in SCHEDULES:
            return self._free_value(key, node, kind)
        as_table(key, node, _KEYS[kind], ["at"])
        values = self.numbers(f"{key}.{kind}", node[kind])
        at = self.numbers(f"{key}.at", node["at"])
        log = as_typed(f"{key}.log", node.get("log"), bool, "true or false")
        with error_context(key):
            return SCHEDULES[kind](values, at, **({"log": True} if log else {}))

    def compound(self, key: str, node: Mapping[str, Any], kind: type) -> Any:
        """An instance of `kind` from a table of its arguments.

        `key` is "" for a start, whose arguments are numbers and not schedules.
        """
        known = arguments_of(kind)
        required = [name for name, default in known.items() if default is REQUIRED]
        arguments = {}
        for name, item in as_table(key or "the table", node, known, required).items():
            place = f"{key}.{name}" if key else name
            if name in _SETTINGS:
                arguments[name] = as_typed(place, item, *_SETTINGS[name])
            elif key:
                arguments[name] = self.force(place, item, kind is Differential)
            else:
                arguments[name] = self.numbers(place, item)
        if kind is Multiple:
            arguments["factor"] = as_numbers(f"{key}.factor", arguments["factor"])
        with error_context(key):
            return kind(**arguments)

    def distribution(self, key: str, node: Any) -> Value:
        """A distribution of effects from its table, or the number of a point mass."""
        if not is_distribution(node):
            return self._entry(key, node)
        name = node.get(DISTRIBUTION)
        if name is None:
            raise ValueError(
                f'{key} does not name its kind. Add {DISTRIBUTION} = "gamma", or another of: '
                f"{', '.join(DISTRIBUTIONS)}."
            )
        if not isinstance(name, str) or name not in DISTRIBUTIONS:
            raise unknown_name(f"{DISTRIBUTION} in {key}:", name, DISTRIBUTIONS)
        kind, arguments = DISTRIBUTIONS[name], {}
        known = arguments_of(kind)
        as_table(key, node, (DISTRIBUTION, *known), list(known))
        for field in known:
            place, item = f"{key}.{field}", node[field]
            if kind is Mixture and isinstance(item, list):
                read = self.distribution if field == "parts" else self._entry
                arguments[field] = [
                    x if x == REST else read(f"{place}[{i}]", x) for i, x in enumerate(item)
                ]
            else:
                arguments[field] = self._entry(place, item)
        with error_context(key):
            return kind(**arguments)

    def scale(self, key: str, node: Any) -> Value:
        """A `Bounded` from the table of its bounds, or one for each trait."""
        if isinstance(node, Mapping) and TRAITS in node:
            return self._by_trait(key, node, self.scale)
        table = as_table(key, node, arguments_of(Bounded))
        with error_context(key):
            return Bounded(**{end: self._entry(end, item) for end, item in table.items()})

    def migration(self, node: Any) -> Migration | None:
        """A `Migration` from the table of its arguments. Any other value is refused by name."""
        if isinstance(node, list) and node and all(isinstance(item, Mapping) for item in node):
            flows = [self.migration(item) for item in node]
            return as_migration(flows if flows[1:] else flows[0])
        if not isinstance(node, Mapping) or node.keys() & _KEYS.keys():
            return as_migration(self.force("migration", node))
        given = dict(node)  # `Migration` itself says what is wrong with an unknown key, or a name.
        for name in (name for name in MIGRATION_KEYS if not isinstance(node.get(name, ""), str)):
            read = {"rate": self.force, "pulses": self._pulses}.get(name, self.numbers)
            given[name] = read(f"migration.{name}", node[name])
        return Migration(**given)

    def _pulses(self, key: str, node: Any) -> list[list[Value]]:
        if not isinstance(node, list):
            raise wrong(key, node, "a list of tables, such as [{ at = 50, share = 0.4 }]")
        pulses = []
        for i, item in enumerate(node):
            as_table(f"{key}[{i}]", item, PULSE_KEYS, PULSE_KEYS)
            pulses.append([self._entry(f"{key}[{i}].{name}", item[name]) for name in PULSE_KEYS])
        return pulses

    def numbers(self, key: str, node: Any) -> Value:
        """A number, a list, a matrix or a value for each trait. Any part may be free."""
        if isinstance(node, list):
            return [self.numbers(f"{key}[{i}]", item) for i, item in enumerate(node)]
        if isinstance(node, Mapping) and TRAITS in node:
            return self._by_trait(key, node, self.numbers)
        return self._entry(key, node)

    def _by_trait(self, key: str, node: Mapping, read: Callable[[str, Any], Value]) -> Value:
        table = as_table(key, node, (TRAITS,))[TRAITS]
        if not isinstance(table, Mapping):
            raise wrong(f"{key}.{TRAITS}", table, f"a value for each, as {key}.{TRAITS}.NAME = 0.1")
        values = {}
        for name, item in table.items():
            if self.columns:
                self.columns.trait = name
            values[name] = read(f"{key}.{TRAITS}.{name}", item)
        if self.columns:
            self.columns.trait = None
        return values

    def _entry(self, key: str, node: Any) -> Value:
        if isinstance(node, Mapping):
            return self._free_value(key, node, "free")
        return as_number(key, node)

    def _free_value(self, key: str, node: Mapping, kind: str) -> Value:
        as_table(key, node, _KEYS[kind], [kind])
        name = as_typed(f"{key}.name", node.get("name"), str, "text in quotes")
        shared = as_typed(f"{key}.shared", node.get("shared"), int, "a whole number")
        identity = ("node", id(node)) if shared is None else ("shared", shared)
        definition = {k: v for k, v in node.items() if k not in _UNIT_KEYS}
        if identity not in self._free_values:
            build = _free if kind == "free" else _curve
            self._free_values[identity] = (definition, build(key, node, name))
        first, free_value = self._free_values[identity]
        if definition != first:
            raise ValueError(
                f"{key} has shared = {shared}, but differs from the first value with that label. "
                "Write the two alike, or give them different labels."
            )
        if "scale" not in node:
            return free_value
        scale = as_number(f"{key}.scale", node["scale"])
        if not 0 < scale < math.inf:
            raise wrong(f"{key}.scale", scale, "a finite number above 0")
        given_as = as_typed(f"{key}.given_as", node.get("given_as"), str, "text in quotes")
        return rescale(free_value, scale, given_as or "unscaled")


def _free(key: str, node: Mapping, name: str | None) -> Free:
    parts = [_numbers(f"{key}.{k}", node.get(k)) for k in ("free", "lower", "upper")]
    with error_context(key):
        return Free(*parts, name=name)


def _curve(key: str, node: Mapping, name: str | None) -> FreeCurve:
    knots, smoothness = node["free_curve"], node.get("smoothness", "auto")
    if isinstance(knots, list):
        knots = _numbers(f"{key}.free_curve", knots)
    elif type(knots) is not int:
        raise wrong(f"{key}.free_curve", knots, "the number of knots, or a list of their times")
    if not isinstance(smoothness, str):
        smoothness = as_number(f"{key}.smoothness", smoothness)
    initial = as_number(f"{key}.initial", node.get("initial", 0))
    with error_context(key):
        return FreeCurve(knots, smoothness, initial=initial, name=name)
