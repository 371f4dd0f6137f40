"""The lines of a fit as a figure shows them: their spans, colours, panels and names."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..._model.data.observations import Observations
from ..._model.lines import ancestry, split_time
from ..._model.model import Model
from ..._model.starts import Branch
from ..._plots.choices import Names, choose_lines
from ..._plots.curves import Curve, Panel

MOST_TOGETHER = 5  # More lines than this get small panels of their own.
_MOST_PANELS = 30


class LineSpan(NamedTuple):
    """A line, with its first and last generation. An unobserved ancestor has no colour."""

    name: str
    first: float
    last: float
    colour: int | None


def spans_of(
    models: Mapping[str, Model], observations: Mapping[str, Observations], lines: Names = None
) -> list[LineSpan]:
    """Each chosen line from its split to its last value or branch, then unobserved ancestors.

    A line keeps its colour whichever are chosen, unless there are too many for one each.
    """
    chosen = choose_lines(list(observations), lines)
    coloured = list(observations) if len(observations) <= MOST_TOGETHER else chosen
    ends = {name: float(observations[name].times.max()) for name in chosen}
    for line in dict.fromkeys(one for name in chosen for one in ancestry(models, name)):
        model = models[line]
        if isinstance(model.start, Branch):
            parent = model.start.line
            ends[parent] = max(ends.get(parent, 0.0), float(split_time(model)))
    spans = []
    for name, last in ends.items():
        first = float(split_time(models[name]))
        if name in chosen:
            spans.append(LineSpan(name, first, max(first, last), coloured.index(name)))
        elif name not in observations and last > first:
            spans.append(LineSpan(name, first, last, None))
    return spans


def group_name(names: Sequence[str], *, by_stem: bool = True) -> str:
    """A short name for several lines, such as "big (10 lines)" for big/0 to big/9."""
    if len(names) == 1 or len(", ".join(names)) <= 24:
        return ", ".join(names)
    columns = itertools.takewhile(lambda x: len(set(x)) == 1, zip(*names, strict=False))
    stem = "".join(x[0] for x in columns).rstrip("0123456789").rstrip("/_-.#: ")
    listed = f"{names[0]} and {len(names) - 1} more"
    return f"{stem} ({len(names)} lines)" if by_stem and len(stem) > 1 else listed


def arrange_panels(curves: Mapping[str, Sequence[Curve]], *, apart: bool) -> list[Panel]:
    """The curves of each name: in one panel with a legend, or `apart` in small titled ones."""
    names = list(curves)
    if not apart and len(names) == 1:
        return [Panel("", curves[names[0]])]
    if not apart or len(names) == 1:
        return [Panel("", [c._replace(label=name) for name in names for c in curves[name]])]
    each = math.ceil(len(names) / _MOST_PANELS)
    panels = []
    for some in (names[i : i + each] for i in range(0, len(names), each)):
        own = [
            curve._replace(colour=i) if each > 1 else curve
            for i, name in enumerate(some)
            for curve in curves[name]
        ]
        panels.append(Panel(f"{some[0]} to {some[-1]}" if len(some) > 2 else ", ".join(some), own))
    return panels
