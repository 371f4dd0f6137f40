"""Grouping by keys that hold arrays, and so cannot be hashed."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import equinox as eqx

Item = TypeVar("Item")


def partition_by(items: Iterable[Item], key: Callable[[Item], Any]) -> list[list[Item]]:
    """The items in groups whose keys are equal trees."""
    groups: list[tuple[Any, list[Item]]] = []
    for item in items:
        own = key(item)
        if (group := next((x for other, x in groups if eqx.tree_equal(own, other)), None)) is None:
            groups.append((own, group := []))
        group.append(item)
    return [group for _, group in groups]
