"""Lines whose values are correlated, through a common past or effects that they share."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

import equinox as eqx
import numpy as np

from ..._errors import SolveError
from ..._model.numbers import Lean, Numbers
from ..._numerics.compiled import under_transformation
from .density import Density
from .line import Line
from .occasions import Occasions
from .spread import Kin, LineOutcome, spread_of

# The last small family that was solved, where, and to what. A fit's residuals need it again.
_LAST: dict[str, tuple["Family", tuple[bool, bytes], list[tuple]]] = {}


class Family(Lean):
    """One line, or several that have one joint density."""

    lines: tuple[Line, ...]
    occasions: Occasions | None
    names: tuple[str, ...] = eqx.field(static=True)
    kin: tuple[Kin, ...] = eqx.field(static=True)
    contrasted: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        lines: dict[str, Line],
        kin: Sequence[Kin] = (),
        contrasted: Sequence[str] = (),
        *,
        shares: bool = False,
    ) -> "Family":
        data = [line.data for line in lines.values()]
        occasions = Occasions.of(data, contrasted) if shares or len(lines) > 1 else None
        family = cls((), occasions, tuple(lines), tuple(kin), tuple(contrasted))
        return family.having(lines.values())

    def having(self, lines: Iterable[Line]) -> "Family":
        """With other lines, whose values are missing where these lines' are."""
        lines = list(lines)
        for pair in (*self.kin, *self.kin):  # The second round passes the finest grid to all.
            first, second = lines[pair.first], lines[pair.second]
            lines[pair.first], lines[pair.second] = (
                first.on_grid_of(second),
                second.on_grid_of(first),
            )
        return dataclasses.replace(self, lines=tuple(lines))

    def replacing(self, name: str, line: Line) -> "Family":
        """With a line at other times in place of one."""
        lines = dict(zip(self.names, self.lines, strict=True)) | {name: line}
        return Family.of(lines, self.kin, self.contrasted, shares=self.occasions is not None)

    @property
    def size(self) -> int:
        """How many numbers its density is of."""
        if self.occasions is None:
            return int(self.lines[0].data.seen.sum())
        return self.occasions.owners.size

    @property
    def is_large(self) -> bool:
        """Whether a line has many traits and times, and a covariance that parameters move."""
        return any(x.data.traits[1:] and x.data.is_large and not x.is_steady for x in self.lines)

    def evaluated(self, values: Numbers, *, slopes: bool = True) -> tuple[list[LineOutcome], list]:
        """What is expected of each line, and two statuses for each."""
        key = None if under_transformation() else (slopes, np.asarray(values).tobytes())
        family, last_key, found = _LAST.get("evaluated", (None, None, []))
        if key is None or family is not self or last_key != key:
            found = [line.expected(values, slopes=slopes) for line in self.lines]
            if key is not None and not any(line.data.is_large for line in self.lines):
                _LAST["evaluated"] = self, key, found
        pairs = zip(self.lines, found, strict=True)
        return [LineOutcome(line.data, *one[:2]) for line, one in pairs], [x[2] for x in found]

    def solved(self, values: Numbers) -> tuple["Family", list[LineOutcome]]:
        """The same with whatever plans it needs, and what is expected of each line.

        Raises:
            SolveError: No plans serve.
        """
        outcomes, statuses = self.evaluated(values)
        if not np.any(statuses):
            return self, outcomes
        lines = []
        for line, own in zip(self.lines, statuses, strict=True):
            lines.append(line.enlarge(own))
            if lines[-1] is None:
                raise SolveError(line.explain(own))
        return self.having(lines).solved(values)

    def density(self, outcomes: Sequence[LineOutcome]) -> Density:
        data = [one.data for one in outcomes]
        return Density(data, spread_of(outcomes, self.kin), self.occasions)

    def score(self, outcomes: Sequence[LineOutcome]) -> tuple:
        with np.errstate(all="ignore"):  # A failed solve may give anything.
            return self.density(outcomes).score(spread_of(outcomes, self.kin, slopes=True))

    def by_line(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        """A number for each of the family's values, as those of each line's observed ones."""
        ends = itertools.accumulate(line.data.values.size for line in self.lines)
        return {
            name: flat[end - line.data.values.size : end][line.data.seen.reshape(-1)]
            for name, line, end in zip(self.names, self.lines, ends, strict=True)
        }
