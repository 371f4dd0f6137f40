"""A model as plain values: what a model file holds, and what saved results carry."""

import collections
import inspect
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..._errors import wrong
from ..forces import DOMAINS, PLASTICITY, Forces
from ..genetics.classes import CLASSES
from ..genetics.distributions import REST, Distribution, Gamma, LogNormal, Mixture, Normal
from ..genetics.loci import PROPORTIONAL, Loci, is_default
from ..genetics.variances import Variances
from ..migration import Migration, Pulses
from ..model import Model
from ..random_forces import Fluctuating, Wandering
from ..scales import Bounded
from ..schedules import Multiple, Ramp, Spline, Steps, Tracking
from ..selection import Differential, GaussianFitness, Truncation
from ..starts import Averages, Branch, InfiniteSites, NewMutation, Start, Stationary, Uniform
from ..unknowns.free import Entries, Free, FreeCurve, Marker, Rescaled, Value, is_marker

# Each format only adds keys to the one before, so an earlier file is read as it is.
FORMAT_VERSION = 3
SCHEDULES = {"steps": Steps, "ramp": Ramp, "spline": Spline}
LOCI_KEYS = ("effects", "counts", "overdominance_effects")
DISTRIBUTION = "distribution"  # The key that names one of these, in the table of `effects`.
DISTRIBUTIONS = {"gamma": Gamma, "lognormal": LogNormal, "normal": Normal, "mixture": Mixture}
UNIFORM, NEW_MUTATION, INFINITE_SITES = "uniform", "new_mutation", "infinite_sites"
TRAITS = "traits"  # Their names, or a table with a value for each.
MODEL_NUMBERS = ("initial_trait_mean", "environmental_variance")
POPULATION_KEYS = ("ploidy", "inbreeding")
SCALE = "scale"
MIGRATION = "migration"
MIGRATION_KEYS = ("rate", "pulses", "frequency", "trait_mean")
PULSE_KEYS = ("at", "share")
FORCE_NAMES = (*DOMAINS, "scored", MIGRATION)

# These are written as a table of their arguments. The required ones tell them apart.
COMPOUND_FORCES = (
    Differential,
    Truncation,
    GaussianFitness,
    Wandering,
    Fluctuating,
    Tracking,
    Multiple,
)
REQUIRED = inspect.Parameter.empty


def arguments_of(kind: type) -> dict[str, Any]:
    """The keys of a compound's table, each with its default or `REQUIRED`."""
    parameters = list(inspect.signature(kind.__init__).parameters.values())[1:]
    return {parameter.name: parameter.default for parameter in parameters}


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
    given = {key: value for key in MODEL_NUMBERS if (value := getattr(model, key)) is not None}
    tables: dict[str, Any] = {} if model.traits is None else {TRAITS: list(model.traits)}
    tables |= {"ploidy": 1} if model.ploidy == 1 else {}
    given |= {"inbreeding": model.inbreeding} if model.population.is_inbred else {}
    tables |= {key: writer.plain(key, value) for key, value in given.items()}
    if model.plasticity is not None:
        tables[PLASTICITY] = writer.plain(PLASTICITY, model.plasticity)
    tables |= {} if model.scale is None else {SCALE: writer.plain(SCALE, model.scale)}
    tables["forces"] = _forces(model.forces, writer)
    tables["start"] = _start(model.start, writer)
    return tables if is_default(model.loci) else tables | {"loci": _loci(model.loci, writer)}


def _loci(loci: Loci, writer: "ValueWriter") -> dict[str, Any]:
    table: dict[str, Any] = {"effects": writer.plain("effects", loci.effects)}
    for key in ("counts", "overdominance_effects"):
        node = PROPORTIONAL if (value := getattr(loci, key)) is None else writer.plain(key, value)
        if not (isinstance(node, list) and all(x == 1 for x in node)):
            table[key] = node[0] if loci.distribution and value is not None else node
    if loci._classes not in (None, CLASSES):
        table["classes"] = loci._classes
    return table if loci.blocks is None else table | {"blocks": list(loci.blocks)}


def _forces(forces: Forces, writer: "ValueWriter") -> dict[str, Any]:
    for name in forces.selected:
        raise ValueError(
            f"selected[{name!r}] holds a function of your own, and a file never holds code. "
            "Keep this model in Python."
        )
    given = {name: force for name in FORCE_NAMES if (force := getattr(forces, name)) is not None}
    table = {name: writer.plain(name, force) for name, force in given.items()}
    return {name: node for name, node in table.items() if node != 0 or name == "back_mutation"}


def _start(start: Start, writer: "ValueWriter") -> dict[str, Any] | str:
    if isinstance(start, Uniform):
        return UNIFORM
    if isinstance(start, Stationary):
        kind = {INFINITE_SITES: True} if isinstance(start, InfiniteSites) else {}
        return kind | _forces(start.forces, writer)
    if isinstance(start, Variances | Branch):
        return writer.arguments("start", start)
    if isinstance(start, Averages):
        given = {"frequency": start.frequency, "heterozygosity": start.heterozygosity}
    elif isinstance(start, NewMutation):
        given = {NEW_MUTATION: start.at}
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
        """`value` as numbers, text, lists and dictionaries. Infinity is the text "inf"."""
        if type(value) in COMPOUND_FORCES:
            return self.arguments(key, value)
        if isinstance(value, Distribution):
            return self._distribution(key, value)
        if isinstance(value, Bounded):
            return {end: self.plain(key, x) for end, x in vars(value).items() if x is not None}
        if isinstance(value, Migration):
            given = {name: x for name in MIGRATION_KEYS if (x := getattr(value, name)) is not None}
            return {name: self.plain(f"{key}.{name}", x) for name, x in given.items()}
        if isinstance(value, Pulses):
            pairs = zip(self.plain(key, value.at), self.plain(key, value.values), strict=True)
            return [dict(zip(PULSE_KEYS, pair, strict=True)) for pair in pairs]
        if isinstance(value, dict):
            return {TRAITS: {name: self.plain(f"{key}.{name}", x) for name, x in value.items()}}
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
        numbers = np.asarray(value, dtype=float)
        if not (numbers > -math.inf).all():
            raise wrong(key, numbers.tolist(), "finite numbers")
        return np.where(numbers == math.inf, "inf", numbers.astype(object)).tolist()

    def arguments(self, key: str, compound: Any) -> dict[str, Any]:
        """The table of a compound's arguments, less those at their defaults."""
        table = {}
        for name, default in arguments_of(type(compound)).items():
            value = getattr(compound, name)
            is_plain = value is None or isinstance(value, str | int)
            node = value if is_plain else self.plain(f"{key}.{name}", value)
            if node != ("inf" if default == math.inf else default):
                table[name] = node
        return table

    def _distribution(self, key: str, distribution: Distribution) -> dict[str, Any]:
        name = next(name for name, kind in DISTRIBUTIONS.items() if isinstance(distribution, kind))
        if not isinstance(distribution, Mixture):
            return {DISTRIBUTION: name} | self.arguments(key, distribution)
        parts = [self.plain(key, x) for x in distribution.parts]
        weights = [REST if x is None else self.plain(key, x) for x in distribution._weights]
        return {DISTRIBUTION: name, "parts": parts, "weights": weights}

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
    shaped = np.array(values, dtype=object).reshape(np.shape(bound)).tolist()
    if np.isinf(bound).all():
        return None
    return values[0] if len(set(values)) == 1 else shaped


def _curve_fields(curve: FreeCurve) -> dict[str, Any]:
    knots = curve.knots if isinstance(curve.knots, int) else list(curve.knots)
    initial = ValueWriter(()).plain("initial", curve.initial)
    return {"free_curve": knots, "smoothness": curve.smoothness, "initial": initial}
