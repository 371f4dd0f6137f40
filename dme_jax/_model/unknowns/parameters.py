"""The numbers of a model by their public names, such as `selection.at` or `start.frequency`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..forces import NAMED_DOMAINS, Absent
from ..genetics.matrices import COVARIANCE, is_semidefinite, is_table, require_covariance
from ..genetics.traits import unkeyed
from ..genetics.variances import LOCUS_COUNT, SEGREGATING, VARIANCE_DOMAINS, Variances
from ..lines import as_lines
from ..model import Model
from ..numbers import (
    FREQUENCY,
    HETEROZYGOSITY,
    KNOTS,
    NON_NEGATIVE,
    ORIGIN,
    POSITIVE,
    REAL,
    TIME,
    Domain,
    is_traced,
)
from ..schedules import Tabulated
from ..starts import Averages, Branch, Equilibrium, NewMutation
from .free import Entries, Marker, Value, guess

_DOMAINS = (
    NAMED_DOMAINS
    | VARIANCE_DOMAINS
    | {
        "frequency": FREQUENCY,
        "heterozygosity": HETEROZYGOSITY,
        "loci.counts": POSITIVE,
        "loci": LOCUS_COUNT,
        "mutational": NON_NEGATIVE,
        "at": TIME,
        "scored": POSITIVE,
        "environmental_variance": NON_NEGATIVE,
        "selection.optimum.variance": NON_NEGATIVE,
    }
)
_UNSPOKEN = ("forces", "values", "selected", "strength", "parts")
BY_TRAIT = ("selection", "stabilizing", "optimum", "initial_trait_mean")
_MATRICES = {f"start.{name}" for name in (*VARIANCE_DOMAINS, "mutational", "stabilizing")}
_MATRICES |= {"stabilizing", "environmental_variance"}


class Leaf(NamedTuple):
    """One number or array of a model.

    `value` is an array, a marker, `Entries` or `Absent`. Inside a user's own module it
    may be any leaf, and then `domain` says nothing of the force. One `trait`'s own has a name
    such as `selection.gland.at`. Its `kind` is the name that it would have with one trait.
    """

    name: str
    domain: Domain
    kind: str
    trait: str
    value: Value


@functools.lru_cache(maxsize=256)
def _is_whole(kind: type) -> bool:
    return issubclass(kind, Marker | Entries | Absent)


def _is_slot(node: Any) -> bool:
    return _is_whole(type(node))


@functools.lru_cache(maxsize=256)
def _names_and_domains(structure: Any) -> tuple[tuple[str, Domain, str, str], ...]:
    """All but the value of each slot of the models with this structure."""
    skeleton = jax.tree.unflatten(structure, range(structure.num_leaves))
    found = []
    for path, _ in jax.tree.leaves_with_path(skeleton):
        parts, trait = _without_trait(path)
        kept = [part for part in parts if part not in _UNSPOKEN]
        name = "start.frequency" if kept == ["start", "p"] else ".".join(kept)
        owner, domain = _owner(skeleton, path), _DOMAINS.get(name.removeprefix("start."), REAL)
        if "selected" in parts:  # The user's own name may be any of those.
            domain = REAL
        if isinstance(owner, Variances) and parts[-1] == "frequency":
            domain = SEGREGATING
        elif isinstance(owner, NewMutation):
            domain = ORIGIN
        elif (
            parts[-1] == "at"
            and (isinstance(owner, Tabulated) or len(kept) == 2)
            and kept != ["start", "at"]
        ):
            domain = KNOTS
        elif parts[-1] == "values" and getattr(owner, "log", False):
            domain = Domain("above 0, on a log scale", 0, domain.upper, excludes_lower=True)
        place = 1 + (kept[0] == "start")
        whole = ".".join([*kept[:place], trait, *kept[place:]]) if trait else name
        found.append((whole, domain, name, trait))
    return tuple(found)


def _without_trait(path: tuple[Any, ...]) -> tuple[list[str], str]:
    """The parts of a path, and apart from them any name of a trait."""
    parts = [jax.tree_util.keystr((key,), simple=True) for key in path]
    for i, key in enumerate(path):
        if isinstance(key, jax.tree_util.DictKey) and parts[i - 1] == "_keyed":
            name, trait = unkeyed(parts[i])
            return [*parts[: i - 1], *name.split("."), *parts[i + 1 :]], trait
        if isinstance(key, jax.tree_util.DictKey) and parts[i - 1] in BY_TRAIT:
            return parts[:i] + parts[i + 1 :], parts[i]
    return parts, ""


def _owner(tree: Any, path: tuple[Any, ...]) -> Any:
    for key in path[:-1]:
        is_field = isinstance(key, jax.tree_util.GetAttrKey)
        tree = (
            getattr(tree, key.name)
            if is_field
            else tree[key.key if hasattr(key, "key") else key.idx]
        )
    return tree


def slots(model: Model) -> list[Leaf]:
    """Every number of the model, in a fixed order."""
    values, structure = jax.tree.flatten(model, is_leaf=_is_slot)
    named = zip(_names_and_domains(structure), values, strict=True)
    return [
        Leaf(name, COVARIANCE if name in _MATRICES and is_table(x) else domain, kind, trait, x)
        for (name, domain, kind, trait), x in named
    ]


def with_slots(model: Model, values: list[Any]) -> Model:
    """The model with these values in its `slots`. Nothing is checked, so they may be traced."""
    return jax.tree.unflatten(jax.tree.structure(model, is_leaf=_is_slot), values)


def map_slots(model: Model, function: Callable[[Leaf], Any]) -> Model:
    return with_slots(model, [function(slot) for slot in slots(model)])


def is_free(value: Value) -> bool:
    """Whether a slot's value is, or holds, something to fit."""
    return isinstance(value, Marker | Entries)


def at_guess(model: Model) -> Model:
    """The model with every `Free` at its first guess, and every `FreeCurve` flat."""
    return map_slots(model, lambda slot: guess(slot.value))


def _checked(model: Model) -> list[Leaf]:
    """The slots that have a rule: all but the insides of a user's own schedule."""
    return [
        slot
        for slot in slots(model)
        if isinstance(slot.value, np.ndarray | np.generic | jax.Array | float | int)
        and (slot.domain is not REAL or slot.kind.count(".") <= slot.kind.startswith(_PARTS))
    ]


_PARTS = ("start.", "loci.")


@functools.lru_cache(maxsize=256)
def _has_markers(structure: Any) -> bool:
    node = structure.node_data()
    own = node is not None and issubclass(node[0], Marker)
    return own or any(map(_has_markers, structure.children()))


def require_complete(model: Model) -> None:
    """Raise a `ValueError` unless this is a model with nothing left to fit."""
    if not isinstance(model, Model):
        raise ValueError(f"model is a {type(model).__name__}. Give Model(forces, start).")
    if isinstance(model.start, Branch):
        raise ValueError(
            f"The model branches from the line {model.start.line!r}. Give a dictionary that holds "
            "both."
        )
    _require_known(model)


def complete_lines(models: Mapping[str, Model]) -> dict[str, Model]:
    """`as_lines`, for lines with nothing left to fit."""
    lines = as_lines(models)
    for model in lines.values():
        _require_known(model)
    return lines


def _require_known(model: Model) -> None:
    if _has_markers(jax.tree.structure(model)):
        free = [slot.name for slot in slots(model) if is_free(slot.value)]
        raise ValueError(
            f"The model still has Free values: {', '.join(free)}. Put numbers in their place, "
            "or fit the model and use the result's `model`."
        )


def require_values(model: Model) -> None:
    """Raise a `ValueError` for a number that is out of range.

    Constructors check the same, but `equinox.tree_at` and `map_slots` go round them.
    """
    for name, domain, *_, value in _checked(model):
        domain.check(name, value if is_traced(value) else np.asarray(value))
        if domain is COVARIANCE:
            require_covariance(name, value)
    if isinstance(model.start, Averages | Equilibrium | Variances):
        model.start.__check_init__()


def is_valid(model: Model) -> Bool[Array, ""]:
    """The traceable form of `require_values`, for a model with nothing to fit."""
    frozen = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, model)
    checked = _checked(frozen)
    rows = [(slot.domain, jnp.asarray(slot.value, float).ravel()) for slot in checked]
    rows += [(POSITIVE, jnp.diff(x)) for domain, x in rows if domain.increasing and x.size > 1]
    # One comparison for all compiles far sooner than one for each.
    ends = np.repeat([domain.ends for domain, _ in rows], [x.size for _, x in rows], axis=0)
    numbers = jnp.concatenate([x for _, x in rows])
    valid = [((numbers >= ends[:, 0]) & (numbers <= ends[:, 1])).all()]
    valid += [is_semidefinite(slot.value) for slot in checked if slot.domain is COVARIANCE]
    start = model.start
    if isinstance(start, Equilibrium):
        forces = start.forces.named
        valid += [forces["mutation"] > 0, forces["back_mutation"] > 0]
    if isinstance(start, Averages):
        valid.append(start.heterozygosity < 2 * start.frequency * (1 - start.frequency))
    return functools.reduce(jnp.logical_and, valid, jnp.asarray(True))
