"""The members of a sweep: which numbers vary, and the values that each member has."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._errors import unknown_name
from .._methods.interface import Method
from .._model.forces import SCALED
from .._model.model import Model
from .._model.numbers import as_numbers
from .._model.parameters import Slot, map_slots, slots
from .._model.reduction import reduce_loci
from .._model.starts import Equilibrium
from .._model.template import Blank

Block = tuple[slice, ...]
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

    def block_shape(self, times: int) -> tuple[int, ...]:
        """The last axes whole, as far as they fit."""
        room, sizes = max(1, min(_BLOCK, _BLOCK_VALUES // times)), []
        for size in reversed(self.shape):
            sizes.append(min(size, room))
            room = max(1, room // size)
        return tuple(reversed(sizes))

    def blocks(self, times: int) -> Iterator[Block]:
        axes = [
            [slice(i, min(i + step, size)) for i in range(0, size, step)]
            for size, step in zip(self.shape, self.block_shape(times), strict=True)
        ]
        return itertools.product(*axes)

    def values(self, block: tuple[Any, ...]) -> Values:
        """A row for each member of the block."""
        if not self.is_grid:
            return np.stack([values[block[0]] for values in self.columns.values()], axis=1)
        axes = [values[part] for values, part in zip(self.columns.values(), block, strict=True)]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    def sample(self, count: int) -> Values:
        """The first and last members, and others from all over."""
        drawn = np.random.default_rng(0).integers(self.size, size=count)
        flat = np.arange(self.size) if self.size <= count else np.r_[0, drawn, self.size - 1]
        places = np.unravel_index(flat, self.shape) * (1 if self.is_grid else len(self.columns))
        return np.stack([x[i] for x, i in zip(self.columns.values(), places, strict=True)], axis=1)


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


def _split(name: str) -> tuple[str, str]:
    """The prefix "start.", if there is one, and the rest."""
    return ("start.", name[6:]) if name.startswith("start.") else ("", name)


def _plain(name: str) -> str:
    """The name of the force per generation, for one in the paper's units."""
    prefix, rest = _split(name)
    base, bracket, index = rest.partition("[")
    return prefix + SCALED[base][0] + bracket + index if base in SCALED else name


def _with_defaults_written(model: Model, names: Sequence[str]) -> Model:
    """The model with a slot for each swept number that it leaves unset."""
    places: dict[str, Any] = {
        "initial_trait_mean": (lambda m: m.initial_trait_mean, np.zeros(())),
        "back_mutation": (lambda m: m.forces.back_mutation, model.forces.mutation),
    }
    if isinstance(model.start, Equilibrium):
        places["start.back_mutation"] = (
            lambda m: m.start.forces.back_mutation,
            model.start.forces.mutation,
        )
    for name in {re.sub(r"(\.at)?\[.*", "", name) for name in names} & places.keys():
        where, default = places[name]
        if where(model) is None:
            model = eqx.tree_at(where, model, default, is_leaf=lambda x: x is None)
    return model


class Template(NamedTuple):
    """The method and the model, with a blank for each swept number."""

    method: Method
    model: Model
    reduction_error: float
    # For each name in the paper's units: its column, its multiple of N, and N's column or value.
    scalings: tuple[tuple[int, int, int | float], ...]

    @classmethod
    def of(cls, method: Method, model: Model, names: Sequence[str]) -> "Template":
        plain, error = [_plain(name) for name in names], 0.0
        if not any(name.startswith(("loci.", "start.frequency[")) for name in plain):
            model, error = reduce_loci(model)
        model = _with_defaults_written(model, plain)
        indices = _positions(model, names, plain, hasattr(method, "epsilon"))

        def blank(slot: Slot) -> Any:
            index = indices.get(slot.name)
            return slot.value if index is None else Blank(np.asarray(slot.value, float), index)

        if "epsilon" in plain:
            column = Blank(np.zeros(()), np.asarray(plain.index("epsilon")))
            method = eqx.tree_at(lambda m: m.epsilon, method, column)
        scalings = [
            _scaling(model, plain, i, name) for i, name in enumerate(names) if name != plain[i]
        ]
        return cls(method, map_slots(model, blank), error, tuple(scalings))

    def per_generation(self, values: Values) -> Values:
        values = values.copy()
        for column, multiple, size in self.scalings:
            with np.errstate(all="ignore"):
                values[:, column] /= multiple * (values[:, size] if isinstance(size, int) else size)
        return values


def _positions(model: Model, names: Sequence[str], plain: list[str], has_epsilon: bool) -> dict:
    """For each swept slot, the column that fills each of its entries, or −1."""
    shapes = {s.name: np.shape(s.value) for s in slots(model) if eqx.is_array_like(s.value)}
    indices = {}
    for column, name in enumerate(plain):
        if plain.index(name) != column:
            raise ValueError(
                f"{names[plain.index(name)]} and {names[column]} set one number. Keep one."
            )
        if name == "epsilon" and has_epsilon:
            continue
        match = re.fullmatch(r"(.*)\[(\d+)\]", name)
        base, entry = (match[1], int(match[2])) if match else (name, None)
        if base not in shapes:
            known = [
                *shapes,
                *SCALED,
                "back_mutation",
                "initial_trait_mean",
                *["epsilon"] * has_epsilon,
            ]
            known = [
                one for one in dict.fromkeys(known) if one != base and not one.endswith("breaks")
            ]
            raise unknown_name("number of this model and method:", names[column], known)
        index = indices.setdefault(base, np.full(shapes[base], -1))
        if (entry or 0) >= index.size or (entry is None and index.size > 1):
            raise ValueError(
                f"{names[column]} does not name one number, as {base} has {index.size}. Name one "
                f"of {base}[0] to {base}[{index.size - 1}]."
            )
        index.flat[entry or 0] = column
    return indices


def _scaling(
    model: Model, plain: list[str], column: int, name: str
) -> tuple[int, int, int | float]:
    prefix, rest = _split(name)
    multiple, size_name = SCALED[rest.partition("[")[0]][1], f"{prefix}population_size"
    size = (model.start.forces if prefix else model.forces).population_size  # pyright: ignore[reportAttributeAccessIssue]
    if callable(size):
        raise ValueError(
            f"{name} needs one {size_name} to scale by. Sweep {plain[column]} instead."
        )
    return column, multiple, plain.index(size_name) if size_name in plain else float(size)
