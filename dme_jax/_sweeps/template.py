"""A model, or a line's whole lineage, with a `ParameterIndex` for each swept number."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._errors import cause_of
from .._methods.interface import Method
from .._methods.registry import method_for
from .._model.genetics.reduction import can_reduce_apart, reduce_loci
from .._model.lines import ancestry, lineage
from .._model.model import Model
from .._model.starts import Branch, Equilibrium
from .._model.unknowns.parameters import Leaf, map_leaves
from .._model.unknowns.paths import ParameterPath, Section, start_path
from .._model.unknowns.template import ParameterIndex
from .members import Values
from .names import EPSILON, Axis, axes_by_line, column_indices, with_defaults

# For a name in the paper's units: its column, its multiple of N, and N's column or value.
Scaling = tuple[int, int, int | float]


class Template(NamedTuple):
    """The method and the model of one line, as templates for `fill`.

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
        sources, scalings, templates, errors = list(range(len(names))), [], {}, {}
        reduces = can_reduce_apart(lines)
        for line, own in axes_by_line(lines, names).items():
            if len(lines) > 1:
                sources, own = [*sources, *own], dict(enumerate(own.values(), len(sources)))
            try:
                templates[line], errors[line] = _line_template(lines[line], own, reduces)
                scalings += [
                    _scaling(lines[line], own, column)
                    for column, axis in own.items()
                    if axis.multiple
                ]
            except ValueError as error:
                raise ValueError(
                    f"In the line {line!r}: " * (len(lines) > 1) + cause_of(error)
                ) from None
        if EPSILON in names:
            method = _with_swept_epsilon(method, templates.values(), names.index(EPSILON))

        def template(line: str) -> Template:
            chain, model = ancestry(templates, line), lineage(templates, line)
            ancestors = tuple(templates[one] for one in chain)
            shared = tuple(sources), tuple(scalings)
            return cls(method_for(method, model), model, ancestors, errors[chain[0]], *shared)

        return {line: template(line) for line in lines}

    def per_generation(self, members: Values) -> Values:
        """The vector for `fill` of each member, with the paper's units converted."""
        values = members[:, list(self.sources)]
        for column, multiple, size in self.scalings:
            with np.errstate(all="ignore"):
                values[:, column] /= multiple * (values[:, size] if isinstance(size, int) else size)
        return values


def _line_template(model: Model, axes: Mapping[int, Axis], reduces: bool) -> tuple[Model, float]:
    """One line's own template, and the error of putting its loci in few classes."""
    error, paths = 0.0, [axis.path for axis in axes.values()]
    if reduces and not any(map(_names_a_class, paths)):
        model, error = reduce_loci(model)
    model = with_defaults(model, paths)
    indices = column_indices(model, axes)
    _require_unshared(model, indices)

    def parametrise(leaf: Leaf) -> Any:
        index = indices.get(leaf.path)
        return leaf.value if index is None else ParameterIndex(np.asarray(leaf.value, float), index)

    return map_leaves(model, parametrise), error


def _names_a_class(path: ParameterPath) -> bool:
    """Whether a number belongs to one class of loci, so that classes must not be merged."""
    is_frequency = path.without_entry == start_path("frequency") or "frequency" in path.within
    return path.section is Section.LOCI or (is_frequency and bool(path.entry))


def _with_swept_epsilon(method: Method, models: Iterable[Model], column: int) -> Method:
    served = [method_for(method, one) for one in models if not isinstance(one.start, Branch)]
    if not any(hasattr(one, EPSILON) for one in served):
        raise ValueError(
            f"Unknown number of this model and method: 'epsilon'. The {served[0].name} method has "
            "none, so leave it out."
        )
    return eqx.tree_at(
        lambda m: m.epsilon, method, ParameterIndex(np.zeros(()), np.asarray(column))
    )


def _require_unshared(model: Model, swept: Iterable[ParameterPath]) -> None:
    """Refuse to sweep a constant of a function that the start shares with the later forces.

    Whether the two are the same function is decided once, and not for each member.
    """
    before = model.start.forces.selected if isinstance(model.start, Equilibrium) else {}
    for path in swept:
        if path.within[:1] == ("function",) and path.field in before.keys() & model.forces.selected:
            raise ValueError(
                f"{path} belongs to selected[{path.field!r}], which both the start and the later "
                "forces have. To sweep it, give the two functions different names."
            )


def _scaling(model: Model, axes: Mapping[int, Axis], column: int) -> Scaling:
    name, path, multiple = axes[column]
    forces = model.start.forces if path.section is Section.START else model.forces  # pyright: ignore[reportAttributeAccessIssue]
    size, size_path = forces.population_size, ParameterPath(path.section, "population_size")
    if callable(size):
        raise ValueError(f"{name} needs one {size_path} to scale by. Sweep {path} instead.")
    columns = {axis.path.without_entry: i for i, axis in axes.items()}
    return column, multiple or 1, columns.get(size_path, float(size))
