"""A digest of models, arrays and plain values, which is the same in every process."""

import dataclasses
import enum
import functools
import hashlib
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any

import equinox as eqx
import numpy as np

from ..functions import Program, array_bytes

_WIDEST = {"b": "<i8", "i": "<i8", "u": "<u8", "f": "<f8", "c": "<c16"}


def _counts(value: Any) -> bool:
    """Whether a field matters. Leaving out None lets a later release add an optional one."""
    return value is not None and not getattr(type(value), "is_metadata", False)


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
    """Types go by their names alone, so that moving one between files changes nothing.

    A class that is renamed must keep its old name as `digest_name`, or stores will not resume.
    """
    if isinstance(node, str | bytes):
        content = ascii(node).encode()
    elif eqx.is_array_like(node):
        content = _numbers(node)
    else:
        name = vars(type(node)).get("digest_name", type(node).__qualname__)
        content = b"".join([name.encode(), *map(_digest, _parts(node))])
    return hashlib.sha256(content).digest()


def digest(node: Any) -> str:
    return _digest(node).hex()
