"""Building models from the tables of a model file: forces, start, loci and lines."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._errors import wrong
from ..._model.forces import PLASTICITY, SCALED, Forces
from ..._model.genetics.loci import PROPORTIONAL, Loci
from ..._model.genetics.traits import as_traits, require_traits
from ..._model.genetics.variances import VARIANCE_DOMAINS, Variances
from ..._model.lines import as_lines
from ..._model.model import Model
from ..._model.starts import (
    Averages,
    Branch,
    Equilibrium,
    Frequency,
    InfiniteSites,
    NewMutation,
    Start,
    Uniform,
)
from ..._model.unknowns.free import Value
from ..._model.written.document import (
    FORCE_NAMES,
    INFINITE_SITES,
    LOCI_KEYS,
    MIGRATION,
    MODEL_NUMBERS,
    NEW_MUTATION,
    POPULATION_KEYS,
    SCALE,
    TRAITS,
    UNIFORM,
    arguments_of,
)
from ..genomic.effects import EFFECT_OPTIONS, read_effects
from ..plain import as_table, as_typed, resolve_path
from ..text import error_context
from .demography import Demography, read_demes
from .model_values import ValueReader, compound_kind, is_distribution

MODEL_KEYS = (
    "forces",
    "start",
    "loci",
    *MODEL_NUMBERS,
    PLASTICITY,
    TRAITS,
    *POPULATION_KEYS,
    SCALE,
)

_FORCE_KEYS = (*FORCE_NAMES, *SCALED)
_FREQUENCY_KEYS = ("frequency", "heterozygosity")
_LISTED_LOCI_KEYS = (*LOCI_KEYS, "blocks", "classes")
_EFFECTS_FILE_KEYS = ("file", *EFFECT_OPTIONS)
# `frequency` belongs to two kinds, and stands for the first unless the other's keys are there.
_STARTS: dict[type, tuple[str, ...]] = {
    Frequency: _FREQUENCY_KEYS,
    Equilibrium: (*_FORCE_KEYS, INFINITE_SITES),
    Variances: tuple(arguments_of(Variances)),
    Branch: tuple(arguments_of(Branch)),
    NewMutation: (NEW_MUTATION,),
    Uniform: (UNIFORM,),  # A file has this word in place of the table.
}
_START_NAMES = {
    Frequency: "frequencies",
    Equilibrium: "an equilibrium",
    Variances: "variances",
    Branch: "a branch",
    NewMutation: "a new mutation",
}
_TABLES = {
    "forces": _FORCE_KEYS,
    "start": tuple({key: None for keys in _STARTS.values() for key in keys if key != UNIFORM}),
    "loci": (*_LISTED_LOCI_KEYS, *_EFFECTS_FILE_KEYS),
}
_TOP_LEVEL = (
    *MODEL_NUMBERS,
    PLASTICITY,
    TRAITS,
    *POPULATION_KEYS,
    SCALE,
    "start",
    "times",
    "method",
    "format_version",
)


def build_models(
    document: Mapping[str, Any], folder: Path | None, values: ValueReader | None = None
) -> Model | dict[str, Model]:
    """The document's model, or one for each line. Other files are looked for in `folder`.

    A document without lines gets those for which a column has schedules of their own.
    """
    values = values or ValueReader()
    builder, base, lines = _Builder(folder, values), _parts(document), document.get("lines")
    columns = values.columns
    if "lines" not in document:
        if _start_kind(base["start"]) is Branch:
            raise ValueError("[start] is a branch, but there are no [lines] for it to come from.")
        model = builder.model(base)
        if not (columns and columns.lines):
            return model
        lines = {name: {} for name in columns.lines}
    if not isinstance(lines, Mapping) or not lines:
        raise wrong("lines", lines, "a table [lines.NAME] for each line")
    models = {}
    for name, line in lines.items():
        if columns:
            columns.line = name
        with error_context(f"lines.{name}"):
            for key in line if isinstance(line, Mapping) else ():
                if key in _FORCE_KEYS:
                    raise ValueError(f"`{key}` is a force. Write it as forces.{key}.")
            own = _parts(as_table("the line", line, MODEL_KEYS))
            models[name] = builder.model(_override(base, own))
    return as_lines(models)


def _parts(document: Mapping[str, Any]) -> dict[str, Any]:
    """The parts of a model, with every table present and its keys checked."""
    parts = {key: document[key] for key in MODEL_KEYS if key in document}
    for name, known in _TABLES.items():
        table = parts.get(name, {})
        if name == "start" and not isinstance(table, Mapping):
            if table != UNIFORM:
                raise wrong("start", table, f'"{UNIFORM}", or a table [start]')
            parts[name] = {UNIFORM: True}
            continue
        if name == "start" and UNIFORM in table:
            raise ValueError(
                f'`{UNIFORM}` is inside [start]. Write start = "{UNIFORM}" in place of that table, '
                "above the first one."
            )
        for key in _TOP_LEVEL if isinstance(table, Mapping) else ():
            if key in table and key not in known:
                raise ValueError(f"`{key}` is inside [{name}]. Move it above the first table.")
        parts[name] = as_table(f"[{name}]", table, known)
    with error_context("[start]"):
        _start_kind(parts["start"])
    return parts


def _start_kind(table: Mapping[str, Any]) -> type | None:
    """The kind of start that has all of a table's keys, or None if the table is empty."""
    for kind, keys in _STARTS.items():
        if all(key in keys for key in table):
            return kind if table else None
    kinds = {key: next(k for k in _STARTS if key in _STARTS[k]) for key in table}
    if Variances in kinds.values():
        kinds.pop("frequency", None)
    (first, ours), *others = kinds.items()
    second, theirs = next((key, kind) for key, kind in others if kind is not ours)
    raise ValueError(
        f"`{first}` belongs to {_START_NAMES[ours]}, but `{second}` to "
        f"{_START_NAMES[theirs]}. Keep one kind of start."
    )


def _override(base: dict[str, Any], line: dict[str, Any]) -> dict[str, Any]:
    """The parts of a line's model: the shared `base`, overridden key by key."""
    base = _inherit(base, line["start"])
    parts = base | {
        key: _merge(base.get(key), node) if key in (*MODEL_NUMBERS, PLASTICITY) else node
        for key, node in line.items()
    }
    for name in _TABLES:
        replaced = {other for key in line[name] for other in _alternative_keys(name, key)}
        kept = {key: node for key, node in base[name].items() if key not in replaced}
        own = {
            key: (_merge_tables if key == MIGRATION else _merge)(base[name].get(key), node)
            for key, node in line[name].items()
        }
        parts[name] = kept | own
    return parts


def _inherit(base: dict[str, Any], start: dict[str, Any]) -> dict[str, Any]:
    """The shared parts that a line inherits, less those that its own `start` replaces."""
    shared, kind = _start_kind(base["start"]), _start_kind(start)
    if shared and all(key in _STARTS[shared] for key in start):
        kind = shared
    kept = base["start"] if kind is shared else {}
    if len(start.keys() & VARIANCE_DOMAINS.keys()) > 1:
        kept = {key: node for key, node in kept.items() if key not in VARIANCE_DOMAINS}
    base = base | {"start": kept}
    if kind is Branch or (kind is Variances and shared is not Variances):
        base |= {"loci": {}, "environmental_variance": None}
    inherited = dict.fromkeys(("initial_trait_mean", SCALE, *POPULATION_KEYS))
    return base | inherited if kind is Branch else base


def _merge(shared: Any, own: Any) -> Any:
    """Merge a line's value into the shared one. Arguments that it does not give are kept."""
    if all(isinstance(x, Mapping) and isinstance(x.get(TRAITS), Mapping) for x in (shared, own)):
        merged = {name: _merge(shared[TRAITS].get(name), x) for name, x in own[TRAITS].items()}
        return own | {TRAITS: shared[TRAITS] | merged}
    kind = compound_kind(shared)
    if kind and compound_kind(own) and own.keys() <= arguments_of(kind).keys():
        return _merge_tables(shared, own)
    return own


def _merge_tables(shared: Any, own: Any) -> Any:
    if not (isinstance(shared, dict) and isinstance(own, Mapping)):
        return own
    return shared | {key: _merge(shared.get(key), node) for key, node in own.items()}


def _alternative_keys(table: str, key: str) -> tuple[str, ...]:
    """The keys that `key` overrides, since they set the same thing in another way."""
    if table == "loci":
        return {"file": _LISTED_LOCI_KEYS, "effects": _EFFECTS_FILE_KEYS}.get(key, ())
    pairs = [(scaled, force) for scaled, (force, _) in SCALED.items() if key in (scaled, force)]
    return pairs[0] if pairs else ()


def _block_labels(node: Any) -> list[str | int] | None:
    if node is None or (isinstance(node, list) and all(type(x) in (str, int) for x in node)):
        return node
    raise wrong("blocks", node, "a list with a label for each effect: text, or a whole number")


class _Builder:
    """Builds the models of one document, which share their free values."""

    def __init__(self, folder: Path | None, values: ValueReader) -> None:
        self.folder, self.values = folder, values
        self._scaled: dict[tuple, Value] = {}  # So that lines of one size have one force.

    def model(self, parts: dict[str, Any]) -> Model:
        forces, start = parts["forces"], parts["start"]
        size = forces.get("population_size")
        history = self._history(size) if isinstance(size, Mapping) and "demes" in size else None
        with error_context("[forces]"):
            built = self._forces(forces, history.population_size if history else None)
        with error_context("[loci]"):
            loci, frequencies = self._loci(parts["loci"], parts.get(TRAITS))
        with error_context("[start]"):
            initial_state = (
                frequencies if frequencies and not start else self._start(start, history)
            )
        given = [key for key in (*MODEL_NUMBERS, "inbreeding") if parts.get(key) is not None]
        numbers = {key: self.values.numbers(key, parts[key]) for key in given}
        numbers |= {} if parts.get("ploidy") is None else {"ploidy": parts["ploidy"]}
        if PLASTICITY in parts:
            numbers[PLASTICITY] = self.values.force(PLASTICITY, parts[PLASTICITY])
        if parts.get(SCALE) is not None:
            numbers[SCALE] = self.values.scale(SCALE, parts[SCALE])
        return Model(built, initial_state, loci, **numbers, traits=parts.get(TRAITS))

    def _forces(self, table: dict[str, Any], size: Value = None) -> Forces:
        if size is None:
            as_table("The table", table, _FORCE_KEYS, ["population_size"])
            size = self.values.force("population_size", table["population_size"])
        forces = {"population_size": size}
        for name, node in table.items():
            if name in SCALED:
                force = SCALED[name][0]
                if force in table:
                    raise ValueError(f"{name} and {force} set the same force. Keep one of them.")
                forces[force] = self._per_generation(name, node, size)
            elif name == MIGRATION:
                forces[name] = self.values.migration(node)
            elif name != "population_size":
                forces[name] = self.values.force(name, node)
        return Forces(**forces)

    def _per_generation(self, name: str, node: Any, size: Value) -> Value:
        forces = Forces.scaled(population_size=size, **{name: self.values.force(name, node)})
        return self._scaled.setdefault(
            (name, id(node), str(size)), getattr(forces, SCALED[name][0])
        )

    def _start(self, table: dict[str, Any], history: Demography | None) -> Start:
        kind = _start_kind(table)
        if kind is None:
            raise ValueError(
                "The table is missing or empty. Give variances, such as `heritability` and "
                "`phenotypic`; or `frequency`; or `new_mutation`; or the forces of an equilibrium. "
                'For an unknown frequency, write start = "uniform" above the first table.'
            )
        if kind is Uniform:
            return Uniform()
        if kind is NewMutation:
            return NewMutation(self.values.numbers(NEW_MUTATION, table[NEW_MUTATION]))
        if kind is Equilibrium:
            forces = ({"population_size": history.ancestral_size} if history else {}) | table
            one_way = as_typed(
                INFINITE_SITES, forces.pop(INFINITE_SITES, None), bool, "true or false"
            )
            return (InfiniteSites if one_way else Equilibrium)(self._forces(forces))
        if kind is not Frequency:
            return self.values.compound("", table, kind)
        as_table("The table", table, _FREQUENCY_KEYS, ["frequency"])
        given = [self.values.numbers(key, table[key]) for key in _FREQUENCY_KEYS if key in table]
        return Averages(*given) if "heterozygosity" in table else Frequency(*given)

    def _loci(self, table: dict[str, Any], traits: Any) -> tuple[Loci | None, Frequency | None]:
        joined = self.values.columns.loci() if self.values.columns else None
        if joined is not None and table:
            raise ValueError("The data's `effects` give the loci already. Remove this table.")
        if not table:
            return joined, None
        if "file" not in table:
            as_table("a table without `file`", table, _LISTED_LOCI_KEYS)
            is_proportional = table.get("overdominance_effects") == PROPORTIONAL
            if is_distribution(table.get("effects")) or is_proportional or "classes" in table:
                return self._distributed_loci(table), None
            given = {key: self.values.numbers(key, table[key]) for key in LOCI_KEYS if key in table}
            return Loci(**given, blocks=_block_labels(table.get("blocks"))), None
        options = as_table("a table with `file`", table, _EFFECTS_FILE_KEYS)
        if isinstance(columns := options.get("effect"), Mapping):
            require_traits("effect", columns, traits := as_traits(traits))
            for trait in (trait for trait in traits or () if trait not in columns):
                raise ValueError(f"effect has no column for the trait {trait!r}. Give it one.")
            options["effect"] = [columns[trait] for trait in traits or ()]
        return read_effects(self._path("file", options.pop("file")), **options)

    def _distributed_loci(self, table: dict[str, Any]) -> Loci:
        as_table("a table with a distribution", table, (*LOCI_KEYS, "classes"), LOCI_KEYS[:2])
        if isinstance(table["effects"], list):
            raise ValueError(
                f'`classes` and "{PROPORTIONAL}" are for a distribution, but `effects` is a list. '
                "Leave them out."
            )
        options = {key: node for key, node in table.items() if key not in LOCI_KEYS[:2]}
        if options.get(key := "overdominance_effects", PROPORTIONAL) != PROPORTIONAL:
            options[key] = self.values.numbers(key, options[key])
        effects = self.values.distribution("effects", table["effects"])
        count = self.values.numbers("counts", table["counts"])
        return Loci.from_distribution(effects, count, **options)

    def _history(self, node: Mapping[str, Any]) -> Demography:
        key = "forces.population_size"
        options = as_table(key, node, ("demes", "deme", "generations_ago", "ignore_migration"))
        with error_context(key):
            return read_demes(self._path("demes", options.pop("demes")), **options)

    def _path(self, key: str, node: Any) -> Path:
        if self.folder is None:
            raise ValueError(f"{key} names another file. Only a model file may do that.")
        return resolve_path(self.folder, key, node)
