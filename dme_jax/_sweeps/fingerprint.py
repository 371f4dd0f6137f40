"""A digest of all that decides a sweep's results, which is the same in every process."""

import dataclasses
import enum
import functools
import hashlib
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._methods.interface import Method
from .._model.functions import Function, Program, array_bytes, detached
from .._model.model import Model
from .._model.numbers import Numbers
from .._model.schedules import breaks_of
from .._model.unknowns.template import fill
from .members import Members
from .template import Template

_WIDEST = {"b": "<i8", "i": "<i8", "u": "<u8", "f": "<f8", "c": "<c16"}
_PROBES = 65


def _counts(value: Any) -> bool:
    """Whether a field matters. Leaving out None lets a later release add an optional one."""
    return value is not None and not getattr(type(value), "is_remark", False)


def _parts(node: Any) -> Iterator[Any]:
    """What a node holds. Only its type is known of an object that is none of these."""
    if isinstance(node, Program):
        yield node.digest
    elif isinstance(node, enum.Enum):
        yield node.name
    elif isinstance(node, functools.partial):
        yield from (node.func, node.args, node.keywords)
    elif hasattr(node, "__qualname__") and not isinstance(node, eqx.Module):
        yield node.__qualname__
    elif dataclasses.is_dataclass(node):
        fields = {field.name: getattr(node, field.name, None) for field in dataclasses.fields(node)}
        yield {name: value for name, value in fields.items() if _counts(value)}
    elif isinstance(node, Mapping | Set):
        yield from sorted(map(_digest, node.items() if isinstance(node, Mapping) else node))
    elif isinstance(node, Sequence):
        yield from node


def _numbers(node: Any) -> bytes:
    """The same for a Python number and for an array of any width that holds it."""
    array = node if eqx.is_array(node) else np.asarray(node)
    kind = getattr(array.dtype, "kind", None)
    return array_bytes(np.asarray(array, _WIDEST[kind]) if kind in _WIDEST else array)


def _digest(node: Any) -> bytes:
    """Types go by their names alone, so that moving one between files changes nothing."""
    if isinstance(node, str | bytes):
        content = ascii(node).encode()
    elif eqx.is_array_like(node):
        content = _numbers(node)
    else:
        content = b"".join([type(node).__qualname__.encode(), *map(_digest, _parts(node))])
    return hashlib.sha256(content).digest()


def _is_users(node: Any) -> bool:
    """Whether this is a schedule whose code is not the package's."""
    is_ours = type(node).__module__.partition(".")[0] == "dme_jax"
    return isinstance(node, Function) or (callable(node) and not is_ours)


def _users_schedules(model: Model) -> list[Any]:
    return list(filter(_is_users, jax.tree.leaves(model.forces.named, is_leaf=_is_users)))


def _traced(schedule: Any, swept: int) -> tuple[str, list[Any]]:
    """What a schedule computes from the swept numbers, whichever code and globals it reaches."""

    def at(values: jax.Array, t: jax.Array) -> Any:
        filled = fill(schedule, values)
        return jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, filled)(t)

    traced = jax.make_jaxpr(at)(np.zeros(swept), np.zeros(()))
    return detached(traced.jaxpr)[1], list(traced.consts)


def _probed(schedule: Any, times: Numbers) -> Numbers:
    """A program does not show what a callback into Python returns, but its values do."""
    heights = eqx.filter_jit(jax.lax.map)(schedule, np.linspace(0, times.max(), _PROBES))
    return np.asarray(heights, dtype=np.float32)  # Machines differ in the last digits.


def fingerprint(
    model: Model,
    method: Method,
    template: Template,
    times: Numbers,
    members: Members,
    variables: Sequence[str],
) -> str:
    """Equal for two sweeps only if they compute the same."""
    schedules = zip(_users_schedules(model), _users_schedules(template.ancestors[-1]), strict=True)
    code = [
        (_traced(blanked, len(template.sources)), breaks_of(given), _probed(given, times))
        for given, blanked in schedules
    ]
    grid = list(members.columns.items()), members.is_grid
    return _digest((model, code, method, times, grid, sorted(variables))).hex()


def joint_fingerprint(by_line: Mapping[str, str]) -> str:
    """That of several lines, whose order is the order of their dimension."""
    return _digest(list(by_line.items())).hex()
