"""The members of a sweep: which numbers vary, and the values that each member has."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._batches.runner import Block
from .._model.numbers import as_numbers

# Where a block of members lies: a slice of each axis.
Region = tuple[slice, ...]
Values = Float[np.ndarray, "members names"]

POINTS = "point"
_BLOCK = 2048  # The most members that are solved, and stored, as one piece.
_BLOCK_VALUES = 2**19  # The most members × times.
_MOST_MEMBERS = 10**9


class Members(NamedTuple):
    """The values of each name: along its own axis of a grid, or else along one axis of points."""

    columns: dict[str, Float[np.ndarray, " values"]]
    is_grid: bool

    @classmethod
    def of(cls, grid: Any) -> "Members":
        is_grid = isinstance(grid, Mapping)
        if hasattr(grid, "columns"):  # A DataFrame.
            grid = {name: grid[name].to_numpy() for name in grid.columns}
        elif not is_grid:
            grid = _by_name(grid)
        columns = {str(name): np.asarray(as_numbers(str(name), x)) for name, x in grid.items()}
        if not columns:
            raise ValueError('grid is empty. Give values to try, such as {"selection": [0, 0.01]}.')
        for name, values in columns.items():
            if values.ndim != 1 or not values.size:
                raise ValueError(
                    f"grid[{name!r}] has shape {values.shape}. Give a flat list of values."
                )
        members = cls(columns, is_grid)
        if members.size > _MOST_MEMBERS:
            raise ValueError(
                f"The grid has {members.size:.3g} members, more than {_MOST_MEMBERS:.0e}. Give "
                "fewer values, or a list of points."
            )
        return members

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(self.columns) if self.is_grid else (POINTS,)

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = tuple(values.size for values in self.columns.values())
        return sizes if self.is_grid else sizes[:1]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def block_shape(self, times: int, most: int | None = None) -> tuple[int, ...]:
        """The shape of a block. It takes the last axes whole, as far as they fit."""
        room, sizes = max(1, min(most or _BLOCK, _BLOCK_VALUES // times)), []
        for size in reversed(self.shape):
            sizes.append(min(size, room))
            room = max(1, room // size)
        return tuple(reversed(sizes))

    def regions(self, times: int, most: int | None = None) -> Iterator[Region]:
        axes = [
            [slice(i, min(i + step, size)) for i in range(0, size, step)]
            for size, step in zip(self.shape, self.block_shape(times, most), strict=True)
        ]
        return itertools.product(*axes)

    def blocks(self, times: int, most: int | None = None) -> Iterator[Block]:
        values = self.values
        for region in self.regions(times, most):
            yield Block(region, math.prod(shape_of(region)), functools.partial(values, region))

    def values(self, region: Region) -> Values:
        """A row for each member in the region."""
        if not self.is_grid:
            return np.stack([values[region[0]] for values in self.columns.values()], axis=1)
        axes = [values[part] for values, part in zip(self.columns.values(), region, strict=True)]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    def sample(self, count: int) -> Values:
        """The first and the last member, and `count` at random. A small sweep gives all."""
        random = np.random.default_rng(0).integers(self.size, size=count)
        flat = np.arange(self.size) if self.size <= count else np.r_[0, random, self.size - 1]
        indices = np.unravel_index(flat, self.shape) * (1 if self.is_grid else len(self.columns))
        return np.stack([x[i] for x, i in zip(self.columns.values(), indices, strict=True)], axis=1)

    def corners(self, fewer_than: int) -> Values | None:
        """The members at both extremes of every axis, of a large grid that has few such."""
        if not self.is_grid or not 2 ** len(self.columns) < fewer_than < self.size:
            return None
        return np.array([*itertools.product(*((x.min(), x.max()) for x in self.columns.values()))])


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def _by_name(points: Any) -> dict[str, list]:
    if not (
        isinstance(points, Sequence) and points and all(isinstance(p, Mapping) for p in points)
    ):
        raise ValueError(
            f"grid is a {type(points).__name__}. Give a dictionary of lists for a grid, or a list "
            "of dictionaries for single points."
        )
    for i, point in enumerate(points):
        if point.keys() != points[0].keys():
            raise ValueError(
                f"Point {i} has {sorted(point)}, but point 0 has {sorted(points[0])}. Give every "
                "point the same names."
            )
    return {name: [point[name] for point in points] for name in points[0]}
