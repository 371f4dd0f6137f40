"""Finding the numbers of a model that a sweep names, and leaving a blank for each."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._errors import unknown_name
from .._methods.interface import Method
from .._model.forces import SCALED
from .._model.genetics.reduction import reduce_loci
from .._model.model import Model
from .._model.starts import Equilibrium
from .._model.unknowns.parameters import Slot, map_slots, slots
from .._model.unknowns.template import Blank
from .members import Values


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
        _require_unshared(model, indices)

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


def _require_unshared(model: Model, swept: Iterable[str]) -> None:
    """Whether a start's function is the later one is settled for the model, not for each member."""
    before = model.start.forces.selected if isinstance(model.start, Equilibrium) else {}
    for slot in swept:
        name, found, _ = _split(slot)[1].partition(".function.")
        if found and name in before and name in model.forces.selected:
            raise ValueError(
                f"{slot} belongs to selected[{name!r}], which both the start and the later forces "
                "have. To sweep it, give the two functions different names."
            )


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
