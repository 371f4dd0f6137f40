"""A model as plain values: what a model file holds, and what saved results carry."""

import collections
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._errors import wrong
from .forces import DOMAINS, Forces
from .genetics.loci import is_default
from .model import Model
from .schedules import Ramp, Spline, Steps
from .starts import Averages, Equilibrium, Start
from .unknowns.free import Entries, Free, FreeCurve, Marker, Rescaled, Value, is_marker

FORMAT_VERSION = 2
SCHEDULES = {"steps": Steps, "ramp": Ramp, "spline": Spline}
LOCI_KEYS = ("effects", "counts", "overdominance_effects")


def model_to_dict(
    model: Model | Mapping[str, Model], writer: "ValueWriter | None" = None
) -> dict[str, Any]:
    """A model, or one for each line, in values that strict JSON and TOML both hold."""
    if isinstance(model, Model):
        return {"format_version": FORMAT_VERSION, **_tables(model, writer or ValueWriter(model))}
    named = dict(model) if isinstance(model, Mapping) else {}
    if not named or not all(isinstance(k, str) and isinstance(m, Model) for k, m in named.items()):
        raise ValueError(
            f"model is a {type(model).__name__}. Give a Model, or a Model for each line's name."
        )
    writer = writer or ValueWriter(list(named.values()))
    lines = {name: _tables(line, writer) for name, line in named.items()}
    return {"format_version": FORMAT_VERSION, "lines": lines}


def _tables(model: Model, writer: "ValueWriter") -> dict[str, Any]:
    tables: dict[str, Any] = {}
    if model.initial_trait_mean is not None:
        tables["initial_trait_mean"] = writer.plain("initial_trait_mean", model.initial_trait_mean)
    tables["forces"] = _forces(model.forces, writer)
    tables["start"] = _start(model.start, writer)
    if is_default(model.loci):
        return tables
    tables["loci"] = {key: writer.plain(key, getattr(model.loci, key)) for key in LOCI_KEYS}
    for key in ("counts", "overdominance_effects"):
        if isinstance(tables["loci"][key], list) and all(x == 1 for x in tables["loci"][key]):
            del tables["loci"][key]
    return tables


def _forces(forces: Forces, writer: "ValueWriter") -> dict[str, Any]:
    for name in forces.selected:
        raise ValueError(
            f"selected[{name!r}] holds a function of your own, and a file never holds code. "
            "Keep this model in Python."
        )
    given = {name: force for name in DOMAINS if (force := getattr(forces, name)) is not None}
    table = {name: writer.plain(name, force) for name, force in given.items()}
    return {name: node for name, node in table.items() if node != 0 or name == "back_mutation"}


def _start(start: Start, writer: "ValueWriter") -> dict[str, Any]:
    if isinstance(start, Equilibrium):
        return _forces(start.forces, writer)
    if isinstance(start, Averages):
        given = {"frequency": start.frequency, "heterozygosity": start.heterozygosity}
    else:
        given = {"frequency": start.p}
    return {key: writer.plain(f"start.{key}", value) for key, value in given.items()}


class ValueWriter:
    """Writes the values of some models, labelling each marker that they use more than once."""

    def __init__(self, models: Any) -> None:
        leaves = jax.tree.leaves(models, is_leaf=is_marker)
        uses = collections.Counter(leaf.unknown._serial.value for leaf in leaves if is_marker(leaf))
        repeated = (marker for marker, count in uses.items() if count > 1)
        self._labels = {marker: label for label, marker in enumerate(repeated, 1)}

    def plain(self, key: str, value: Value) -> Any:
        """`value` as numbers, text, lists and dictionaries."""
        if isinstance(value, Entries):
            return [self.plain(key, item) for item in value.items]
        if isinstance(value, Marker):
            return self._marker(value)
        for kind, schedule in SCHEDULES.items():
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

    def _marker(self, marker: Marker) -> dict[str, Any]:
        unknown = marker.unknown
        fields = _free_fields(unknown) if isinstance(unknown, Free) else _curve_fields(unknown)
        fields |= {"name": unknown.name, "shared": self._labels.get(unknown._serial.value)}
        if isinstance(marker, Rescaled):
            fields |= {"scale": marker.scale, "given_as": marker.given_as}
        return {name: field for name, field in fields.items() if field is not None}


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
