"""Compact storage for the names of millions of sites."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Shaped

NameBytes = Shaped[np.ndarray, " sites"]


def encode_names(names: Iterable[str]) -> NameBytes:
    return np.array([name.encode() for name in names], dtype=bytes)


def decode_names(names: NameBytes) -> Iterator[str]:
    return (name.decode() for name in names)


class Names:
    """Distinct names in order, with a binary search from a name to its row."""

    def __init__(self, names: NameBytes) -> None:
        self._names, self._order = names, np.argsort(names, kind="stable")
        ordered = names[self._order]
        for twice in decode_names(ordered[1:][ordered[1:] == ordered[:-1]][:1]):
            raise ValueError(f"The site {twice} appears twice. Keep one of its records.")

    def __iter__(self) -> Iterator[str]:
        return decode_names(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def row(self, name: object) -> int | None:
        key = name.encode(errors="replace") if isinstance(name, str) else None
        if key is None or len(key) > self._names.itemsize:
            return None
        i = self._names.searchsorted(np.array(key, self._names.dtype), sorter=self._order)
        is_found = i < len(self) and self._names[self._order[i]] == key
        return int(self._order[i]) if is_found else None
