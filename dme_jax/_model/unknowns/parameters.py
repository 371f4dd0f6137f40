"""The leaves of a model's tree, each with its path and role, and the checks of their values."""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..genetics.distributions import WEIGHT, Mixture, mixtures_in
from ..genetics.matrices import COVARIANCE, is_semidefinite, is_table, require_covariance
from ..genetics.variances import Variances
from ..lines import as_lines
from ..model import Model
from ..numbers import NON_NEGATIVE, REAL, Absent, Domain, array_library, is_traced
from ..population import heterozygosity
from ..starts import Averages, Branch, Equilibrium, Frequency, Stationary
from .free import Entries, Marker, Value, guess, holds_marker
from .paths import Entry, ParameterPath, Section, path_of_key
from .roles import SELECTED, TRANSPARENT_FIELDS, Role, declared_role, inner_role

Keys = tuple[Any, ...]  # A key path of JAX.
Step = tuple[Any, str]  # A node of the tree, and the name of the child to go on to.

_SECTIONS = {section.value: section for section in (Section.FORCES, Section.START, Section.LOCI)}


class Leaf(NamedTuple):
    """One number or array of a model.

    Attributes:
        path: Where it lies, in the user's terms.
        role: Its domain, unit and coordinate.
        value: An array, a marker, `Entries` or `Absent`. In a user's module it may be anything.
        keys: Where it lies in the model's tree.
    """

    path: ParameterPath
    role: Role
    value: Value
    keys: Keys = ()

    @property
    def is_matrix(self) -> bool:
        """Whether it is a covariance matrix."""
        return self.role.may_be_matrix and not self.path.trait and is_table(self.value)

    @property
    def domain(self) -> Domain:
        """That of every entry."""
        return COVARIANCE if self.is_matrix else self.role.domain

    def role_at(self, entry: Entry) -> Role:
        """The role of one entry. A matrix has variances on its diagonal, and any numbers off it."""
        if not self.is_matrix:
            return self.role
        return self.role._replace(domain=NON_NEGATIVE if entry[0] == entry[1] else REAL)


def _is_leaf(node: Any) -> bool:
    return isinstance(node, Marker | Entries | Absent)


def _child(node: Any, key: Any) -> Any:
    if isinstance(key, jax.tree_util.GetAttrKey):
        return getattr(node, key.name)
    return node[key.idx if isinstance(key, jax.tree_util.SequenceKey) else key.key]


def _steps(model: Model, keys: Keys) -> list[Step]:
    nodes = itertools.accumulate(keys[:-1], _child, initial=model)
    names = (jax.tree_util.keystr((key,), simple=True) for key in keys)
    return list(zip(nodes, names, strict=True))


def _field(steps: list[Step]) -> tuple[ParameterPath, Role, list[Step]]:
    """The force or argument to which `steps` lead first, with its role, and the steps left."""
    section = _SECTIONS.get(steps[0][1], Section.MODEL)
    if section is not Section.MODEL:
        steps = steps[2:] if isinstance(steps[1][0], Stationary) else steps[1:]
    (owner, field), *rest = steps
    if field == "_population":  # The loci hold it, but it is an argument of the model.
        section, (owner, field), rest = Section.MODEL, rest[0], []
    if field == "selected":
        return ParameterPath(section, rest[0][1]), SELECTED, rest[1:]
    if field == "_keyed":  # A lineage keeps the forces on single traits by their keys.
        _, field, trait, within, _ = path_of_key(rest[0][1])
        rest = [*((None, name) for name in within), *rest[1:]]
    elif rest and isinstance(rest[0][0], dict):
        trait, rest = rest[0][1], rest[1:]
    else:
        trait = ""
    path = ParameterPath(section, "frequency" if isinstance(owner, Frequency) else field, trait)
    return path, declared_role(owner, field) or Role(), rest


def _leaf(model: Model, keys: Keys, value: Value) -> Leaf:
    path, role, steps = _field(_steps(model, keys))
    for owner, field in steps:
        if isinstance(owner, dict) and path.field == "migration":
            path = path._replace(trait=field)
            continue
        if isinstance(owner, tuple) and path.section is Section.LOCI:  # As in `parts[0].mean`.
            path = path._replace(within=(*path.within[:-1], f"{path.within[-1]}[{field}]"))
            continue
        role = inner_role(owner, field, role, path)
        if isinstance(owner, Mixture):
            path = path._replace(within=(*path.within, field.lstrip("_")))
        elif field not in TRANSPARENT_FIELDS:
            path = path._replace(within=(*path.within, field))
    return Leaf(path, role, value, keys)


def leaves_of(model: Model) -> list[Leaf]:
    """Every number or array of the model, in the order of its tree."""
    found = jax.tree.leaves_with_path(model, is_leaf=_is_leaf)
    return [_leaf(model, keys, value) for keys, value in found]


def owner_of(leaf: Leaf, model: Model) -> Any:
    """The object that holds a leaf, in its own model or one that differs only in its numbers."""
    return _steps(model, leaf.keys)[-1][0]


def with_leaves(model: Model, values: list[Any]) -> Model:
    """The model with these values as its leaves. Nothing is checked, so they may be traced."""
    return jax.tree.unflatten(jax.tree.structure(model, is_leaf=_is_leaf), values)


def map_leaves(model: Model, function: Callable[[Leaf], Any]) -> Model:
    return with_leaves(model, [function(leaf) for leaf in leaves_of(model)])


def is_free(value: Value) -> bool:
    """Whether a leaf's value is, or holds, something to fit."""
    return isinstance(value, Marker | Entries)


def at_guess(model: Model) -> Model:
    """The model with every `Free` at its first guess, and every `FreeCurve` flat."""
    return jax.tree.map(guess, model, is_leaf=_is_leaf)


def _leaves_to_check(model: Model) -> list[Leaf]:
    """The numeric leaves, except the inner fields that have no bounds, as in a user's schedule."""
    return [
        leaf
        for leaf in leaves_of(model)
        if isinstance(leaf.value, np.ndarray | np.generic | jax.Array | float | int)
        and (leaf.role.domain is not REAL or not leaf.path.within)
    ]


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
    if holds_marker(model):
        free = [str(leaf.path) for leaf in leaves_of(model) if is_free(leaf.value)]
        raise ValueError(
            f"The model still has Free values: {', '.join(free)}. Put numbers in their place, "
            "or fit the model and use the result's `model`."
        )


def require_values(model: Model) -> None:
    """Raise a `ValueError` for a number that is out of range.

    Constructors check the same, but `equinox.tree_at` and `map_leaves` bypass them.
    """
    for leaf in _leaves_to_check(model):
        name, value = str(leaf.path), leaf.value
        leaf.domain.check(name, value if is_traced(value) else np.asarray(value))
        if leaf.is_matrix:
            require_covariance(name, value)
    for mixture in mixtures_in(model.loci.effects):
        WEIGHT.check("The mixture's weights", mixture.weights)
    if isinstance(model.start, Averages | Equilibrium | Variances):
        model.start.__check_init__()
    model.require_start_on_scale()


def is_valid(model: Model) -> Bool[Array, ""]:
    """The traceable form of `require_values`, for a model with nothing to fit."""
    frozen = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, model)
    leaves = _leaves_to_check(frozen)
    xp = array_library(model)
    valid = [leaf.domain.holds(xp.asarray(leaf.value, float)) for leaf in leaves]
    valid += [is_semidefinite(leaf.value) for leaf in leaves if leaf.is_matrix]
    valid += [WEIGHT.holds(x.weights) for x in mixtures_in(frozen.loci.effects)]
    start = model.start
    if isinstance(start, Equilibrium):
        valid += [jnp.all(rate > 0) for rate in start.supplies.values()]
    if isinstance(start, Averages):
        valid.append(start.heterozygosity < heterozygosity(start.frequency))
    if (link := model.link) is not None:
        valid.append(jnp.all((link.lower < link.origin) & (link.origin < link.upper)))
    return functools.reduce(operator.and_, valid, xp.asarray(True))
