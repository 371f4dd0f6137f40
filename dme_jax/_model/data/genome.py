"""The places of sites in a genome, which their names give."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int, Shaped

from .many_sites import ManySites, Populations

_PLACE = re.compile(r"(.+):([0-9]{1,18})(?::[A-Za-z]+:[^/]+)?(?:/[^/]*)?")

Rows = Int[np.ndarray, " sites"]


def parse_position(name: str) -> tuple[str, int] | tuple[None, None]:
    """The chromosome and the position in 2L:1045, 2L:1045:AT:A or 2L:1045/replicate."""
    match = _PLACE.fullmatch(name)
    return (match[1], int(match[2])) if match else (None, None)


def by_chromosome(names: Iterable[Any]) -> dict[str | None, Rows]:
    """The rows on each chromosome, by position. Under None are those whose names give no place."""
    found: dict[str | None, list[tuple[int, int]]] = {}
    for row, name in enumerate(names):
        chromosome, position = parse_position(str(name))
        found.setdefault(chromosome, []).append((position or 0, row))
    return {chromosome: np.array(sorted(pairs))[:, 1] for chromosome, pairs in found.items()}


class _SomeSites(ManySites):
    def __init__(self, sites: ManySites, names: list[str], rows: Rows) -> None:
        self._sites, self._names, self._rows = sites, dict.fromkeys(names), rows

    def __getitem__(self, name: str) -> Populations:
        if name not in self._names:
            raise KeyError(name)
        return self._sites[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def stacked(self, rows: Sequence[int]) -> Populations:
        return self._sites.stacked(self._rows[np.asarray(rows)].tolist())

    def substitutions(self) -> Shaped[np.ndarray, " sites"]:
        return self._sites.substitutions()[self._rows]


def take_sites(series: Mapping, keys: Sequence, rows: Rows) -> Mapping:
    """Some of the series, whose `keys` are in order. Those of a file stay in it."""
    names = [keys[row] for row in rows.tolist()]
    if isinstance(series, ManySites):
        return _SomeSites(series, names, rows)
    return {name: series[name] for name in names}
