"""Lines whose values are correlated, through a common past or effects that they share."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

import equinox as eqx
import numpy as np

from ..._model.numbers import HostModule, Numbers
from .dense import Dense
from .density import Density
from .environment import Environment
from .filtered import Filtered
from .kinship import Fork
from .layout import Algorithm, Layout
from .line import Line
from .moments import SolvedLine


class Family(HostModule):
    """One line, or several that have one joint density.

    Attributes:
        lines: Each after its ancestors.
        layout: Of their values.
        environment: The random forces that they share, if any.
        names: Of the lines.
        forks: One for each pair of lines that drift and have a common past.
        contrasted: The quantities of which only differences between lines count.
    """

    lines: tuple[Line, ...]
    layout: Layout
    environment: Environment | None
    names: tuple[str, ...] = eqx.field(static=True)
    forks: tuple[Fork, ...] = eqx.field(static=True)
    contrasted: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        algorithm: Algorithm,
        lines: dict[str, Line],
        forks: Sequence[Fork],
        contrasted: Sequence[str],
        shares: bool,
    ) -> "Family":
        layout = Layout.of(algorithm, [x.data for x in lines.values()], forks, contrasted, shares)
        environment = Environment.of(list(lines.values()))
        family = cls((), layout, environment, tuple(lines), tuple(forks), tuple(contrasted))
        is_filtered = algorithm is Algorithm.BY_TIME
        return family.with_lines(
            x if x.is_filtered == is_filtered else dataclasses.replace(x, is_filtered=is_filtered)
            for x in lines.values()
        )

    def with_lines(self, lines: Iterable[Line]) -> "Family":
        """A copy with other lines, whose values are missing where these lines' are."""
        lines = list(lines)
        for fork in (*self.forks, *self.forks):  # The second round passes the finest grid to all.
            first, second = lines[fork.first], lines[fork.second]
            lines[fork.first] = first.on_grid_of(second)
            lines[fork.second] = second.on_grid_of(first)
        return dataclasses.replace(self, lines=tuple(lines))

    def with_other_times(self, changed: dict[str, Line]) -> "Family":
        """A copy in which some lines are replaced by ones with other times."""
        lines, layout = dict(zip(self.names, self.lines, strict=True)) | changed, self.layout
        return Family.of(layout.algorithm, lines, self.forks, self.contrasted, layout.shares)

    def solve(self, values: Numbers, *, jacobian: bool = True) -> tuple[list[SolvedLine], list]:
        """Each line's moments, and its two statuses."""
        results = [
            line.solve(values, jacobian=jacobian)
            if self.environment is None
            else self.environment.solve(i, line, values, jacobian=jacobian)
            for i, line in enumerate(self.lines)
        ]
        return [solved for solved, _ in results], [statuses for _, statuses in results]

    def density(self, lines: Sequence[SolvedLine]) -> Density:
        kind = Dense if self.layout.algorithm is Algorithm.DENSE else Filtered
        return kind(lines, self.forks, self.layout)

    def density_at(self, values: Numbers) -> Density:
        """The density, solved with whatever plans it needs.

        Raises:
            SolveError: No plans serve.
        """
        solved, statuses = self.solve(values)
        if not np.any(statuses):
            return self.density(solved)
        return self.with_lines(map(Line.require_larger, self.lines, statuses)).density_at(values)

    def by_line(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        """From a number for each of the family's values, those of each line's observed ones."""
        ends = itertools.accumulate(line.data.values.size for line in self.lines)
        return {
            name: flat[end - line.data.values.size : end][line.data.seen.reshape(-1)]
            for name, line, end in zip(self.names, self.lines, ends, strict=True)
        }
