"""A model, or a line's whole history, with a blank for each number that a sweep names."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._errors import cause_of
from .._methods.interface import Method
from .._methods.registry import method_for
from .._model.forces import SCALED
from .._model.genetics.reduction import reduce_loci
from .._model.lines import ancestry, lineage
from .._model.model import Model
from .._model.starts import Branch, Equilibrium
from .._model.unknowns.parameters import Leaf, map_slots
from .._model.unknowns.template import ParameterIndex
from .members import Values
from .names import (
    EPSILON,
    base_of,
    names_by_line,
    plain_name,
    positions,
    split_start,
    with_defaults_written,
)

# For a name in the paper's units: its column, its multiple of N, and N's column or value.
Scaling = tuple[int, int, int | float]


class Template(NamedTuple):
    """The method that serves and the model, with a blank for each swept number.

    A name that several lines have fills a column for each, as each scales it by its own N.
    """

    method: Method
    model: Model  # For a branch, its whole lineage.
    ancestors: tuple[Model, ...]  # As they were given, from the founders to the line itself.
    reduction_error: float
    sources: tuple[int, ...]  # For each column, the one of the members from which it comes.
    scalings: tuple[Scaling, ...]

    @classmethod
    def of(cls, method: Method, model: Model, names: Sequence[str]) -> "Template":
        return cls.of_lines(method, {"": model}, names)[""]

    @classmethod
    def of_lines(
        cls, method: Method, lines: Mapping[str, Model], names: Sequence[str]
    ) -> dict[str, "Template"]:
        sources, scalings, blanked, errors = list(range(len(names))), [], {}, {}
        for line, own in names_by_line(lines, names).items():
            if len(lines) > 1:
                sources, own = [*sources, *own], dict(enumerate(own.values(), len(sources)))
            try:
                blanked[line], errors[line] = _blanked(lines[line], own)
                scalings += [
                    _scaling(lines[line], own, column)
                    for column, name in own.items()
                    if name != plain_name(name)
                ]
            except ValueError as error:
                raise ValueError(
                    f"In the line {line!r}: " * (len(lines) > 1) + cause_of(error)
                ) from None
        if EPSILON in names:
            method = _with_blank_epsilon(method, blanked.values(), names.index(EPSILON))

        def template(line: str) -> Template:
            chain, model = ancestry(blanked, line), lineage(blanked, line)
            ancestors = tuple(blanked[one] for one in chain)
            shared = tuple(sources), tuple(scalings)
            return cls(method_for(method, model), model, ancestors, errors[chain[0]], *shared)

        return {line: template(line) for line in lines}

    def per_generation(self, members: Values) -> Values:
        """The values of the blanks."""
        values = members[:, list(self.sources)]
        for column, multiple, size in self.scalings:
            with np.errstate(all="ignore"):
                values[:, column] /= multiple * (values[:, size] if isinstance(size, int) else size)
        return values


def _blanked(model: Model, names: Mapping[int, str]) -> tuple[Model, float]:
    """With the error of putting its loci in few classes."""
    error = 0.0
    if not any(name.startswith(("loci.", "start.frequency[")) for name in names.values()):
        model, error = reduce_loci(model)
    model = with_defaults_written(model, list(names.values()))
    indices = positions(model, names)
    _require_unshared(model, indices)

    def blank(slot: Leaf) -> Any:
        index = indices.get(slot.name)
        return slot.value if index is None else ParameterIndex(np.asarray(slot.value, float), index)

    return map_slots(model, blank), error


def _with_blank_epsilon(method: Method, models: Iterable[Model], column: int) -> Method:
    served = [method_for(method, one) for one in models if not isinstance(one.start, Branch)]
    if not any(hasattr(one, EPSILON) for one in served):
        raise ValueError(
            f"Unknown number of this model and method: 'epsilon'. The {served[0].name} method has "
            "none, so leave it out."
        )
    return eqx.tree_at(
        lambda m: m.epsilon, method, ParameterIndex(np.zeros(()), np.asarray(column))
    )


def _require_unshared(model: Model, swept: Iterable[str]) -> None:
    """Whether a start's function is the later one is settled for the model, not for each member."""
    before = model.start.forces.selected if isinstance(model.start, Equilibrium) else {}
    for slot in swept:
        name, found, _ = split_start(slot)[1].partition(".function.")
        if found and name in before and name in model.forces.selected:
            raise ValueError(
                f"{slot} belongs to selected[{name!r}], which both the start and the later forces "
                "have. To sweep it, give the two functions different names."
            )


def _scaling(model: Model, names: Mapping[int, str], column: int) -> Scaling:
    prefix, rest = split_start(name := names[column])
    multiple, size_name = SCALED[base_of(rest)][1], f"{prefix}population_size"
    size = (model.start.forces if prefix else model.forces).population_size  # pyright: ignore[reportAttributeAccessIssue]
    if callable(size):
        raise ValueError(
            f"{name} needs one {size_name} to scale by. Sweep {plain_name(name)} instead."
        )
    columns = {one: i for i, one in names.items()}
    return column, multiple, columns.get(size_name, float(size))
